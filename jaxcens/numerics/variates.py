"""Normal, gamma and inverse Gaussian variates from counter-based uniforms."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import computed_once

# Gives an array of uniforms for each number, and independent ones for different numbers.
Uniforms = Callable[[Any], Array]


def normal_variates(uniforms: Uniforms, number: Any = 0) -> Array:
    return computed_once(ndtri(uniforms(number)))  # type: ignore[no-any-return]


def gamma_variates(uniforms: Uniforms, shape: Array) -> Array:
    """Draw with a scale of 1, by Marsaglia and Tsang's (2000) method at the shape plus 1."""
    first = uniforms(0)
    size = lax.stop_gradient(shape) + 2 / 3 + 0 * first

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = state
        z = normal_variates(uniforms, number)
        cube = jnp.maximum(1 + z * lax.rsqrt(9 * size), 1e-10) ** 3
        is_refused = log(uniforms(number + 1)) >= z**2 / 2 + size * (1 - cube + log(cube))
        return number + 2, jnp.where((found == 0) & ~is_refused, cube, found)

    cube = lax.while_loop(lambda state: (state[1] == 0).any(), attempt, (jnp.int32(1), jnp.zeros_like(size)))[1]
    return (shape + 2 / 3) * cube * jnp.exp(log(first) / shape)


def inverse_gaussian_variates(uniforms: Uniforms, shape: Array) -> Array:
    """Draw with a mean of 1, by Michael, Schucany and Haas's (1976) method."""
    half = normal_variates(uniforms) ** 2 / (2 * shape)
    larger = 1 + half + jnp.sqrt(half * (half + 2))
    return jnp.where(uniforms(1) * (1 + larger) < 1, larger, 1 / larger)
