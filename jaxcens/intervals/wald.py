"""Delta-method standard errors, and the two intervals built on them."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.estimators.base import Estimate, Summary
from jaxcens.model import Model
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import gradient
from jaxcens.quantities import Quantity


class Delta(NamedTuple):
    """A quantity and its standard error, on its own scale and mapped to the real line."""

    value: Array
    se: Array
    on_line: Array
    se_on_line: Array


def delta_method(model: Model, estimate: Estimate, quantity: Quantity) -> Delta:
    dist = model.distribution(estimate.point)
    on_line = quantity.on_line(dist)
    slopes = gradient(lambda point: quantity.on_line(model.distribution(point)), estimate.point)
    se = jnp.sqrt(jnp.maximum(linalg.dot(slopes, linalg.apply(estimate.covariance, slopes)), 0))
    stretched = jax.jvp(quantity.range.from_line, (on_line,), (se,))[1]
    return Delta(quantity.value(dist), jnp.abs(stretched), on_line, se)


def _z(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def wald(delta: Delta, quantity: Quantity, level: float) -> tuple[Array, Array]:
    """estimate ± z se, as in the papers. The limits can leave the quantity's range."""
    return delta.value - _z(level) * delta.se, delta.value + _z(level) * delta.se


def log_wald(delta: Delta, quantity: Quantity, level: float) -> tuple[Array, Array]:
    """The same on the log scale, or on the log(-log) scale for a reliability, mapped back."""
    ends = [quantity.range.from_line(delta.on_line + sign * _z(level) * delta.se_on_line) for sign in (-1, 1)]
    known = delta.se_on_line == 0
    return jnp.where(known, delta.value, jnp.minimum(*ends)), jnp.where(known, delta.value, jnp.maximum(*ends))


def summary(model: Model, estimate: Estimate, quantity: Quantity, interval: str, level: float) -> Summary:
    delta = delta_method(model, estimate, quantity)
    return Summary(delta.value, delta.se, *(wald if interval == "wald" else log_wald)(delta, quantity, level))
