"""The JAX settings that our code needs, whatever the user has set for theirs."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """Parameters broadcast against rows throughout, and counts are mixed with truth values."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For the everyday layer: float64, NaN and infinity as ordinary values, and the released random numbers."""
    with (
        jax.enable_x64(True),
        broadcasting(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.threefry_partitionable(True),
    ):
        yield


def chosen_device() -> Any:
    """The user's `jax.default_device` on this thread, or None."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device
