"""Operations written so that XLA's CPU back end turns them into vector instructions.

Inside the package a batch lies on the *last* axes, called lanes, and rows lie on the first. Parameters then
broadcast against rows without reshaping, and a sum over rows is a run of vector adds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Below this many lanes the plain operations compile sooner and run as fast.
_WIDE = 32
_LONGEST_RUN = 12
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def computed_once(tree: Any) -> Any:
    """Store these arrays. Left alone, XLA recomputes a cheap-looking chain of operations in each of its users."""
    return lax.optimization_barrier(tree)


def _series_log(x: Array) -> Array:
    """Split x into 2^e m with m within a factor √2 of 1, and sum the series of ln m = 2 artanh((m-1)/(m+1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.full_like(x, 2 / 19)
    for odd in range(17, 0, -2):
        series = series * (ratio * ratio) + 2 / odd
    regular = exponent.astype(jnp.float64) * math.log(2) + ratio * series
    return jnp.where((x > 0) & (x < jnp.inf), regular, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


@jax.custom_jvp
@jax.jit
def _wide_log(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_series_log, default=jnp.log)


_wide_log.defjvps(lambda tangent, _, x: tangent / x)


def log(x: Any) -> Array:
    """The natural logarithm. XLA's float64 one calls libm once for each element; this one is vectorised."""
    x = jnp.asarray(x)
    return _wide_log(x) if x.dtype == jnp.float64 and x.ndim and x.shape[-1] >= _WIDE else jnp.log(x)


def _by_short_runs(reduce: Callable[..., Array], combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduce the first axis a few rows at a time. A short reduction is unrolled and vectorised; a long one is not."""
    if x.ndim < 2 or x.shape[-1] < _WIDE or len(x) <= _LONGEST_RUN:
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


def column(values: Any, like: Array) -> Array:
    """One value for each row of `like`, shaped to broadcast against its lanes."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
