"""Operations written so that XLA's CPU back end turns them into vector instructions.

Inside the package a batch lies on the *last* axes, called lanes, and rows lie on the first. Parameters then
broadcast against rows without reshaping, and a sum over rows is a run of vector adds.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# On while a kernel is traced for speed. Elsewhere, and below `_WIDE` lanes, the plain operations compile much sooner.
tuning = jax.make_user_context(default_value=False)
# On while a kernel is traced for a GPU. What a core would take in turn, to stay in its cache, then goes side by side.
vectorized = jax.make_user_context(default_value=False)
_WIDE = 32
_LONGEST_RUN = 12


def is_wide(x: Array) -> bool:
    return tuning.value and x.ndim > 0 and x.shape[-1] >= _WIDE


def computed_once(tree: Any) -> Any:
    """Store these arrays. Left alone, XLA recomputes a cheap-looking chain of operations in each of its users."""
    return lax.optimization_barrier(tree) if tuning.value else tree


def in_lane_order(x: Array) -> Array:
    """Store a transposed array with its lanes adjacent. XLA would only relabel the axes, and read across them."""
    return computed_once(x.ravel()).reshape(x.shape) if x.ndim > 1 and x.size and is_wide(x) else x


def _by_short_runs(reduce: Callable[..., Array], combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduce the first axis a few rows at a time. A short reduction is unrolled and vectorised; a long one is not."""
    if x.ndim < 2 or not is_wide(x) or len(x) <= _LONGEST_RUN:
        return reduce(x, axis=0)
    run = min(range(_LONGEST_RUN, 4, -1), key=lambda length: len(x) % length)
    whole = len(x) - len(x) % run
    runs = computed_once(reduce(x[:whole].reshape(-1, run, *x.shape[1:]), axis=1))
    result = _by_short_runs(reduce, combine, runs)
    return combine(result, reduce(x[whole:], axis=0)) if whole < len(x) else result


def row_sum(x: Array) -> Array:
    return _by_short_runs(jnp.sum, jnp.add, x)


def row_max(x: Array) -> Array:
    return _by_short_runs(functools.partial(jnp.max, initial=-jnp.inf), jnp.maximum, x)


def row_min(x: Array) -> Array:
    return _by_short_runs(functools.partial(jnp.min, initial=jnp.inf), jnp.minimum, x)


def not_after(a: Array, b: Array, floor: float = 0) -> Array:
    """a <= b, but for rounding: XLA may compute one time twice, by different instructions. On a log scale, give
    a `floor` of 1."""
    return a <= b + 8 * jnp.finfo(b.dtype).eps * (floor + jnp.abs(b))


def column(values: Any, like: Array) -> Array:
    """One value for each row of `like`, shaped to broadcast against its lanes."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
