"""Normal, gamma and inverse Gaussian variates from counter-based uniforms."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import computed_once, row_sum

# `uniforms(number)` has the axes (row, lane), and is independent for each number. `uniforms(number, rows)` has only
# one row of each lane.
Uniforms = Callable[..., Array]
_MOST_ONE_AT_A_TIME = 12


def normal_variates(uniforms: Uniforms, number: Any = 0) -> Array:
    return computed_once(ndtri(uniforms(number)))  # type: ignore[no-any-return]


def _attempted(uniforms: Uniforms, size: Array, number: Any, found: Array, is_enough: Any) -> tuple[Array, Array]:
    """Try again for each cube that is not yet `found`, until what is left `is_enough` done."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = state
        z = normal_variates(uniforms, number)
        cube = jnp.maximum(1 + z * lax.rsqrt(9 * size), 1e-10) ** 3
        is_refused = log(uniforms(number + 1)) >= z**2 / 2 + size * (1 - cube + log(cube))
        return number + 2, jnp.where((found == 0) & ~is_refused, cube, found)

    return lax.while_loop(lambda state: ~is_enough(state[1]), attempt, (number, found))


def gamma_variates(uniforms: Uniforms, shape: Array) -> Array:
    """Draw with a scale of 1, by Marsaglia and Tsang's (2000) method at the shape plus 1.

    Few draws are refused, so each lane takes up its last few one at a time. That does not change what is drawn.
    """
    first = uniforms(0)
    size, rows = lax.stop_gradient(shape) + 2 / 3 + 0 * first, jnp.arange(len(first), dtype=jnp.int32)[:, None]
    few = min(len(first) // 16, _MOST_ONE_AT_A_TIME)
    number, cube = _attempted(uniforms, size, jnp.int32(1), 0 * first, lambda x: row_sum(1 * (x == 0)).max() <= few)

    def next_rows(cube: Array) -> Array:
        return jnp.where(cube == 0, rows, -1).max(0, keepdims=True)

    def one_more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        row, cube = state
        own = jnp.take_along_axis(size, jnp.maximum(row, 0), 0)
        found = _attempted(lambda x: uniforms(x, row), own, number, (row < 0).astype(own.dtype), jnp.all)[1]
        return next_rows(cube := jnp.where(rows == row, found, cube)), cube

    if few:
        cube = lax.while_loop(lambda state: (state[0] >= 0).any(), one_more, (next_rows(cube), cube))[1]
    return (shape + 2 / 3) * cube * jnp.exp(log(first) / shape)


def inverse_gaussian_variates(uniforms: Uniforms, shape: Array) -> Array:
    """Draw with a mean of 1, by Michael, Schucany and Haas's (1976) method."""
    half = normal_variates(uniforms) ** 2 / (2 * shape)
    larger = 1 + half + jnp.sqrt(half * (half + 2))
    return jnp.where(uniforms(1) * (1 + larger) < 1, larger, 1 / larger)
