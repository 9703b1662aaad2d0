"""Functions that stay accurate, with finite derivatives, where the obvious formula does not."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcens.numerics.vector import log


def log1mexp(x: Array) -> Array:
    """ln(1 - exp(-x)) for x > 0 (Mächler 2012)."""
    near = x < math.log(2)
    return jnp.where(near, log(-jnp.expm1(-jnp.where(near, x, 0.5))), jnp.log1p(-jnp.exp(-jnp.where(near, 1.0, x))))


def log_failure_chance(log_hazard: Array) -> Array:
    """ln(1 - exp(-H)) from ln H, also where H itself would underflow or overflow."""
    tiny = log_hazard < -9
    hazard = jnp.exp(jnp.where(log_hazard > 7, 7.0, log_hazard))
    return jnp.where(tiny, log_hazard - hazard / 2 + hazard**2 / 24, log1mexp(jnp.where(tiny, 1.0, hazard)))
