"""Quantities that are integrals over the whole lifetime. Each is not finite where it does not exist."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.expectation import expectation
from jaxcens.families.location_scale import LocationScale
from jaxcens.numerics.logs import log
from jaxcens.numerics.rules import exponential_rule
from jaxcens.runtime.tracing import working_dtype

# The cumulative hazards between which the entropy is summed. What lies outside is below 1e-10 of the whole, and times
# there may round to an end of the support, where the hazard has no value.
_FAINT, _FAR = 1e-12, 29.0


def entropy(dist: Any) -> Array:
    """Shannon's -E[ln f(T)], which is 1 - E[ln h(T)] since the cumulative hazard has the mean 1."""
    rule = exponential_rule(0.25)
    nodes, weights = (jnp.asarray(x[(rule[0] > _FAINT) & (rule[0] < _FAR)], working_dtype(dist)) for x in rule)
    if isinstance(dist, LocationScale):  # only the standard member needs the sum
        z = dist._standard_at(nodes)
        stretch = 0 if dist._real_line else dist._location + weights @ z / dist._slope
        return 1 - weights @ dist._standard_log_hazard(z) - log(dist._slope + 0 * dist._location) + stretch
    shape = (-1, *[1] * max(map(jnp.ndim, jax.tree.leaves(dist))))
    nodes, weights = nodes.reshape(shape), weights.reshape(shape)
    times = dist._time_at(nodes)
    # A time that has rounded to an end of the support is put back among the others, and given no weight.
    inside = jnp.isfinite(jax.lax.stop_gradient(dist._log_hazard(times))) | (weights > 1e-7)
    times = jax.tree.map(lambda x: jnp.where(inside, x, x[-len(x) // 8]), times)
    found = 1 - jnp.where(inside, weights * dist._log_hazard(times), 0).sum(0)
    return jnp.where(jnp.isinf(found), jnp.nan, found)  # an overflow, which must not pass for a heavy tail


def variation(dist: Any) -> Array:
    """The standard deviation over the mean."""
    if isinstance(dist, LocationScale) and dist._slope_parameter and not dist._real_line:
        # The square of such a lifetime is the member with half the slope.
        mean, square = (dist._of_line(0 * dist._location, dist._slope / power).mean() for power in (1, 2))
        return jnp.where(square < jnp.inf, jnp.sqrt(square / mean**2 - 1), jnp.inf)
    mean = dist.mean()
    return jnp.where(mean < jnp.inf, deviation(dist, mean) / mean, jnp.inf)


def deviation(dist: Any, mean: Array) -> Array:
    unit = jnp.abs(dist.quantile(0.75) - dist.quantile(0.25))  # so that no square overflows
    return unit * jnp.sqrt(expectation(dist, lambda time: ((time.value - mean) / unit) ** 2))


def performance_index(dist: Any, limit: float) -> Array:
    """(mean - limit) / standard deviation (Montgomery 1985)."""
    mean = dist.mean()
    spread = deviation(dist, mean) if dist._real_line else mean * variation(dist)
    return jnp.where(spread < jnp.inf, (mean - limit) / spread, jnp.nan)


def residual_life(dist: Any, age: float) -> Array:
    """E[T - age | T > age]."""
    survived = -dist._log_survival(Time.of(jnp.asarray(age, working_dtype(dist))))
    return jnp.where(survived < jnp.inf, expectation(dist, lambda time: time.value - age, survived), jnp.nan)
