"""The one-sided limit of a test without failures: the worst distribution that would still pass it often enough."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.models.model import Model
from jaxcens.numerics.roots import rising_root


def applies(model: Model, data: Observations) -> bool:
    """With only the scale or location left to estimate, and no groups."""
    return model.free == (getattr(model.family, "location_parameter", "scale"),) and len(data.lanes) == 1


def _at(model: Model, data: Observations, x: Array) -> tuple[Array]:
    family: Any = model.family
    slope = family.known_line(model.fixed)[1] if hasattr(family, "known_line") else 1
    last = data.last(family.traits.axis)
    if family.traits.real_line and family.parameters[model.free[0]] == POSITIVE:
        last = jnp.log(jnp.maximum(jnp.abs(last), 1e-30))
    return (last + x / slope,)


def _surprise(given: tuple[Model, Observations, Array], x: Array) -> Array:
    model, data, log_tail = given
    return jnp.log(-log_tail) - jnp.log(-model.loglik(data)(_at(model, data, x)))


def worst_and_best(model: Model, data: Observations, tail: float) -> tuple[Family, Family]:
    """The distribution under which no failure has the chance `tail`, and one a little better, to show the direction.

    For the Weibull its scale is (Σ t^shape / -ln tail)^(1/shape).
    """
    zero = jnp.where(data.failures == 0, 0, jnp.nan).astype(data.dtype)
    x = rising_root(_surprise, 500.0, (model, data, jnp.log(jnp.asarray(tail, data.dtype))), zero)
    return model.distribution(_at(model, data, x)), model.distribution(_at(model, data, x + 0.01))
