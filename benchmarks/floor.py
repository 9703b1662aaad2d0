"""How near the tuned path is to what the machine's random bits, exp and log allow."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import CELL, Figure, study

from jaxcens.numerics import logs, streams
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.runtime.parallel import on_threads, thread_count

_WIDTH, _ROUNDS = 2048, 4000
# Each unit takes one draw, a log for its spacing, a log for its time, and an exp in each of three passes.
_NEEDED = {"random draws": 1, "logs": 2, "exps": 3}
_STEPS = {
    "random draws": lambda i, x: x + streams.uniform(np.uint32([1, 2]), jnp.arange(_WIDTH), i, x.dtype),
    "logs": lambda _, x: logs.log(x) + 2,
    "exps": lambda _, x: jnp.exp(-x),
}


def _repeat(step: Callable[..., Any], x: jax.Array) -> jax.Array:
    return jax.lax.fori_loop(0, _ROUNDS, step, x)


def figures() -> Iterator[Figure]:
    seconds_a_unit = 0.0
    for name, step in _STEPS.items():
        kernel, jobs = Kernel(_repeat, step, Effort.TUNED), [np.linspace(1, 2, _WIDTH)] * 40 * thread_count(None)
        kernel(jobs[0])
        began = time.perf_counter()
        rate = len(list(on_threads(kernel, jobs))) * _WIDTH * _ROUNDS / (time.perf_counter() - began)
        seconds_a_unit += _NEEDED[name] / rate
        yield Figure(f"The machine: millions of {name} a second", rate / 1e6)
    yield Figure(
        "Weibull MLE: share of the rate that those alone would allow",
        study(8_000_000).rate * seconds_a_unit * CELL["n"],
    )
