"""The normal's log-survival and hazard, from one polynomial for Mills's ratio.

R(z) = Φ(-z) / φ(z), times z + c, is smooth in (z - c) / (z + c) for all z from 0 to infinity (Shepherd and Laframboise
1981). JAX's `log_ndtr` is a far longer program, and its logarithm is not vectorised.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import computed_once

_CENTRE = 5.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _mills_ratio_on_the_host(z: float) -> float:
    if z < 2:
        return math.erfc(z / math.sqrt(2)) / 2 * _ROOT_TWO_PI * math.exp(z * z / 2)
    return 1 / functools.reduce(lambda rest, k: z + k / rest, range(200, 0, -1), z)  # Laplace's continued fraction


@functools.cache
def _coefficients(degree: int) -> list[float]:
    def scaled(y: Any) -> Any:
        return np.array([(z + _CENTRE) * _mills_ratio_on_the_host(z) for z in _CENTRE * (1 + y) / (1 - y)])

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree))[::-1].tolist()


def _ratio_and_density(z: Array) -> tuple[Array, Array]:
    """R(|z|) and φ(z)."""
    inverse = 1 / (jnp.abs(z) + _CENTRE)
    y = 1 - 2 * _CENTRE * inverse
    first, *rest = _coefficients(22 if z.dtype == jnp.float64 else 9)
    scaled = functools.reduce(lambda total, x: total * y + x, rest, jnp.full_like(z, first))
    return computed_once((scaled * inverse, jnp.exp(-z * z / 2) * (1 / _ROOT_TWO_PI)))


@jax.custom_jvp
@jax.jit
def log_normal_tail(z: Array) -> Array:
    """ln Φ(-z)."""
    ratio, density = _ratio_and_density(z)
    tail = ratio * density
    logged = log(jnp.where(z > 0, ratio * (1 / _ROOT_TWO_PI), 1 - tail))
    series = -tail * (1 + tail * (1 / 2 + tail * (1 / 3 + tail * (1 / 4 + tail * (1 / 5 + tail / 6)))))
    return jnp.where(
        z > 0, logged - z * z / 2, jnp.where(tail < (2e-3 if z.dtype == jnp.float64 else 0.05), series, logged)
    )


@jax.custom_jvp
@jax.jit
def normal_hazard(z: Array) -> Array:
    ratio, density = _ratio_and_density(z)
    return computed_once(jnp.where(z > 0, 1, density) / jnp.where(z > 0, ratio, 1 - ratio * density))


def _slope_of_hazard(hazard: Array, z: Array) -> Array:
    """Far out, the hazard is too near z for their difference to have any digits."""
    far = z > jnp.finfo(z.dtype).eps ** (-1 / 6)
    return jnp.where(far, 1 - 1 / jnp.where(far, z * z, 1), hazard * (hazard - z))


log_normal_tail.defjvps(lambda tangent, _, z: -tangent * normal_hazard(z))
normal_hazard.defjvps(lambda tangent, hazard, z: tangent * _slope_of_hazard(hazard, z))
