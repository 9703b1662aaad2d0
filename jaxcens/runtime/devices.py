"""Choosing where a kernel runs, and keeping it within a GPU's memory."""

import itertools
import math
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcens.runtime.settings import chosen_device
from jaxcens.support.errors import InputError

MOST_BYTES = 4 * 10**9
# Two threads feed each card, and JAX needs some room of its own.
_SHARE_OF_A_CARD = 0.45
# Less work than this is done sooner than a GPU's compiler is.
_WORK_WORTH_A_GPU = 2**22
_turns = itertools.count()
_thread = threading.local()
_Result = TypeVar("_Result")


class TooLargeError(Exception):
    """A kernel needs `excess` times the memory that it may have."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


def _local_devices(kind: str) -> list[Any]:
    with suppress(RuntimeError):
        return jax.local_devices(backend=kind)
    return []


def _default_backend() -> str:
    return jax.default_backend()


def default_device() -> str:
    return "gpu" if getattr(chosen_device(), "platform", _default_backend()) == "gpu" else "cpu"


def device_for(work: float) -> str:
    """The kind of device for work that is counted as in `effort_for`."""
    return default_device() if chosen_device() or work >= _WORK_WORTH_A_GPU else "cpu"


def device_for_small_work() -> Any:
    """The user's choice, or else the CPU. None where that is JAX's default anyway."""
    return chosen_device() or (None if _default_backend() == "cpu" else next(iter(_local_devices("cpu")), None))


def has_a_gpu() -> bool:
    return bool(_local_devices("gpu"))


def advice_on_cuda() -> str:
    """Say how to get JAX's CUDA plug-in, which is built for Linux alone."""
    if sys.platform == "linux":
        return 'In the jaxcens folder run pip install ".[cuda]"'
    return "JAX serves CUDA on Linux only, so install jaxcens there" + " or under WSL2" * (sys.platform == "win32")


def devices_of(kind: str) -> list[Any]:
    """List the devices of that kind to work on: the user's default, or else every local GPU, or one CPU.

    The CPU devices that `numpyro.set_host_device_count` makes all share the same cores.
    """
    if (chosen := chosen_device()) is not None and chosen.platform == kind:
        return [chosen]
    if found := _local_devices(kind):
        return found[:1] if kind == "cpu" else found
    if kind == "cpu":
        raise InputError("JAX has been told not to use the CPU. Add cpu to JAX_PLATFORMS.")
    raise InputError(f"JAX finds no GPU. {advice_on_cuda()}, or use --device cpu.")


def own_device(kind: str) -> Any:
    """Threads take the local devices in turn, and each keeps its own."""
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_turns)
    devices = devices_of(kind)
    return devices[_thread.turn % len(devices)]


def bytes_needed(executable: Any) -> int:
    """The compiler's own figure: the arguments, the results and the scratch space."""
    found = executable.memory_analysis()
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def check_room(needed: int, device: Any = None) -> None:
    card = (device and device.memory_stats()) or {}
    if needed > (room := min(MOST_BYTES, _SHARE_OF_A_CARD * card.get("bytes_limit", math.inf))):
        raise TooLargeError(needed / room)


def within_memory(run: Callable[[int], _Result], block: int) -> _Result:
    """`run(block)`, halving that power of two for as long as its kernel is too large."""
    while True:
        try:
            return run(block)
        except TooLargeError as error:
            if block == 1:
                raise InputError(
                    "one replicate alone needs more of the GPU's memory than it may have. Use the CPU."
                ) from None
            block = max(block >> math.ceil(math.log2(error.excess)), 1)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX takes over a host array without copying it only if it starts on such a boundary."""
    boundary, size = 64, math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + boundary, np.uint8)
    return raw[-raw.ctypes.data % boundary :][:size].view(dtype).reshape(shape)
