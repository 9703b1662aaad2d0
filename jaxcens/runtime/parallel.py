"""Running compiled blocks on every core. XLA leaves a small batch on one core, so host threads supply the rest."""

import collections
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxcens.runtime.compiling import Effort, effort_for
from jaxcens.runtime.settings import chosen_device
from jaxcens.support.errors import whole_number

# A block's arrays should stay in a core's own cache, and must not exhaust memory however long the test.
_CACHED_VALUES = 2**15
_MOST_VALUES = 2**22
# A GPU wants hundreds of thousands of replicates at once.
_MOST_GPU_VALUES = 2**24
# Enough work in one call of a batch's kernel that Python's share of the time is small.
_VALUES_IN_A_CALL = 2**19


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return whole_number("threads", threads, 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def next_power_of_two(count: float) -> int:
    return 1 << (math.ceil(count) - 1).bit_length()


def block_size(values_per_replicate: float, device: str = "cpu") -> int:
    """A power of two that depends on the work alone, never on the number of threads."""
    values = max(int(values_per_replicate), 1)
    size = min(max(_CACHED_VALUES // values, 32), 512, max(_MOST_VALUES // values, 1))
    if device == "gpu":
        size = min(max(_MOST_GPU_VALUES // values, 1), 2**19)
    return 1 << (size.bit_length() - 1)


def batch_layout(values_per_replicate: float, count: int, block: int | None = None) -> tuple[int, int, Effort]:
    """For a batch: the blocks in one call of its kernel, their size, and how hard to compile it."""
    size = min(block or block_size(values_per_replicate), next_power_of_two(count))
    effort = effort_for(values_per_replicate * count, "again" if count > 1 else "once")
    blocks = max(int(_VALUES_IN_A_CALL // (size * values_per_replicate)), 1) if effort == Effort.TUNED else 1
    return blocks, size, effort


def in_order(submit: Callable[[Any], Any], jobs: Iterable[Any], window: Callable[[], int]) -> Iterator[Any]:
    """Results in the order of the jobs, with at most `window()` of them in flight. `submit` returns a future."""
    waiting: collections.deque[Any] = collections.deque()
    try:
        for job in jobs:
            waiting.append(submit(job))
            while len(waiting) >= window():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def on_threads(function: Callable[[Any], Any], jobs: Iterable[Any], threads: int | None = None) -> Iterator[Any]:
    count, device = thread_count(threads), chosen_device()

    def on_the_callers_device(job: Any) -> Any:
        with jax.default_device(device):
            return function(job)

    with ThreadPoolExecutor(count) as pool:
        yield from in_order(lambda job: pool.submit(on_the_callers_device, job), jobs, lambda: 4 * count)
