"""A description of a GPU, for which XLA's CUDA plug-in can compile on a machine that has none."""

import functools
import os
from typing import Any

import jax

from jaxcens.runtime.devices import advice_on_cuda
from jaxcens.support.errors import InputError

NAME = "A100"
_UNCHECKED = "JAX_SKIP_CUDA_CONSTRAINTS_CHECK"
# NVIDIA's figures for the A100 with 80 GB, under XLA's names for them.
_FIGURES = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def start_without_a_driver() -> None:
    """JAX looks for plug-ins once, and would drop this one for want of CUDA's libraries."""
    is_ours = _UNCHECKED not in os.environ
    os.environ.setdefault(_UNCHECKED, "1")
    try:
        jax.devices()
    finally:
        if is_ours:
            del os.environ[_UNCHECKED]


@functools.cache
def absent_card() -> Any:
    from jax.experimental import topologies

    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "{NAME}" dnn_version_info {{ major: 9 minor: 8 }} '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {figures} }}"
    )
    try:
        return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError):
        raise InputError(
            f"compiling for a GPU needs JAX's CUDA plug-in. {advice_on_cuda()}. "
            f"If JAX was in use before this call, also set {_UNCHECKED}=1."
        ) from None
