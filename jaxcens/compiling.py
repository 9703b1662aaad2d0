"""Compiling the everyday layer's kernels: once each, in float64, with effort in proportion to the work."""

import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.numerics.vector import computed_once

FAST_CODE = {
    "xla_cpu_prefer_vector_width": 512,
    # The first pass would discard `computed_once` before fusion; the second would compete with our own threads.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    # The library that XLA would hand our short reductions to takes three times as long over them.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# These compile about five times as fast, into code that runs about ten times as slowly.
FAST_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_LITTLE_WORK = 2**18
_KEPT_KERNELS = 256


@functools.cache
def accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the CPU options that this release of XLA knows. None changes a result beyond rounding."""
    try:
        jax.jit(computed_once, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else dict(item for option in options for item in accepted(option).items())
    return dict(options)


class Kernel(NamedTuple):
    """`function(static, *args)`. A `brief` one has so little to do that compiling is most of its cost."""

    function: Callable[..., Any]
    static: Hashable = None
    brief: bool = True

    def __call__(self, *args: Any) -> Any:
        """NumPy in and out, because a float64 JAX array loses its precision outside `enable_x64`."""
        compiled = KERNELS.get(self, *args)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(*args))


def is_brief(work: float) -> bool:
    """`work` counts the lifetimes to be fitted, weighted by the method's cost beside the tuned MLE's."""
    return work <= _LITTLE_WORK


class Kernels:
    def __init__(self) -> None:
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()
        self.compilations = 0
        self.seconds = 0.0

    def get(self, kernel: Kernel, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        key = (kernel, structure, tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves))
        with self._lock:
            if key not in self._compiled:
                if len(self._compiled) >= _KEPT_KERNELS:
                    del self._compiled[next(iter(self._compiled))]
                self._compiled[key] = self._compile(kernel, args)
            return self._compiled[key]

    def _compile(self, kernel: Kernel, args: tuple[Any, ...]) -> Any:
        began = time.perf_counter()
        wanted = FAST_COMPILE if kernel.brief else FAST_CODE
        options = accepted(*wanted.items()) if jax.default_backend() == "cpu" else {}
        with jax.enable_x64(True):
            compiled = jax.jit(functools.partial(kernel.function, kernel.static)).lower(*args).compile(options)
        self.compilations += 1
        self.seconds += time.perf_counter() - began
        return compiled


KERNELS = Kernels()
