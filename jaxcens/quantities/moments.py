"""Quantities that are integrals over the whole lifetime. Each is not finite where it does not exist."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.causes import Competing
from jaxcens.families.composite import Composite
from jaxcens.families.expectation import expectation_on_panels, landmarks, panels_at, smooth_entropy
from jaxcens.families.location_scale import LocationScale
from jaxcens.families.mixtures import Limited, Mixture
from jaxcens.families.systems import System
from jaxcens.families.tampered import Tampered
from jaxcens.families.virtual_age import Repaired
from jaxcens.numerics import linalg
from jaxcens.numerics.logs import log
from jaxcens.numerics.rules import exponential_rule
from jaxcens.numerics.special import binomial_below
from jaxcens.numerics.vector import choose, row_sum
from jaxcens.runtime.tracing import working_dtype

# The cumulative hazards between which the entropy is summed. What lies outside is below 1e-10 of the whole, and times
# there may round to an end of the support, where the hazard has no value.
_FAINT, _FAR = 1e-12, 29.0


def entropy(dist: Any) -> Array:
    """Shannon's -E[ln f(T)], which is 1 - E[ln h(T)] since the cumulative hazard has the mean 1."""
    if isinstance(dist, Repaired):
        return entropy(dist.part_at(0))
    if isinstance(dist, Competing | Tampered | System):
        return -dist.expected_value_of(dist.log_density_at)
    if isinstance(dist, Mixture):
        edges = [dist.traits.axis(landmarks(part, _FAR)) for part in dist.simple_parts()]
        found = -expectation_on_panels(dist, dist.log_density_at, edges, -jnp.inf, jnp.inf)
        return found * jnp.nan if dist.traits.may_never_fail else found
    traits = dist.traits
    if not (traits.has_quantile_formula or traits.has_ends or traits.real_line or isinstance(dist, LocationScale)):
        return smooth_entropy(dist)
    rule = exponential_rule(0.25)
    nodes, weights = (jnp.asarray(x[(rule[0] > _FAINT) & (rule[0] < _FAR)], working_dtype(dist)) for x in rule)
    if isinstance(dist, LocationScale):  # only the standard member needs the sum
        z = dist.standard_at(nodes)
        stretch = 0 if dist.traits.real_line else dist.location + weights @ z / dist.slope
        return 1 - weights @ dist.standard_log_hazard(z) - log(dist.slope + 0 * dist.location) + stretch
    shape = (-1, *[1] * max(map(jnp.ndim, jax.tree.leaves(dist))))
    nodes, weights = nodes.reshape(shape), weights.reshape(shape)
    times = dist.time_at_hazard(nodes)
    # A time that has rounded to an end of the support is put back among the others, and given no weight.
    inside = jnp.isfinite(jax.lax.stop_gradient(dist.log_hazard_at(times))) | (weights > 1e-7)
    times = jax.tree.map(lambda x: jnp.where(inside, x, x[-len(x) // 8]), times)
    found = 1 - jnp.where(inside, weights * dist.log_hazard_at(times), 0).sum(0)
    return jnp.where(jnp.isinf(found), jnp.nan, found)  # an overflow, which must not pass for a heavy tail


def variation(dist: Any) -> Array:
    """The standard deviation over the mean."""
    if isinstance(dist, LocationScale) and dist.slope_parameter and not dist.traits.real_line:
        # The square of such a lifetime is the member with half the slope.
        mean, square = (dist.from_location_and_slope(0 * dist.location, dist.slope / power).mean() for power in (1, 2))
        return jnp.where(square < jnp.inf, jnp.sqrt(square / mean**2 - 1), jnp.inf)
    mean = dist.mean()
    return jnp.where(mean < jnp.inf, deviation(dist, mean) / mean, jnp.inf)


def deviation(dist: Any, mean: Array) -> Array:
    unit = jnp.abs(dist.quantile(0.75) - dist.quantile(0.25))  # so that no square overflows
    return unit * jnp.sqrt(dist.expected_value_of(lambda time: ((time.value - mean) / unit) ** 2))


def performance_index(dist: Any, limit: float) -> Array:
    """(mean - limit) / standard deviation (Montgomery 1985)."""
    mean = dist.mean()
    spread = deviation(dist, mean) if dist.traits.real_line else mean * variation(dist)
    return jnp.where(spread < jnp.inf, (mean - limit) / spread, jnp.nan)


def residual_life(dist: Any, age: float) -> Array:
    """E[T - age | T > age]."""
    reached = Time.of(jnp.asarray(age, working_dtype(dist)))
    further = dist.expected_value_of(lambda time: time.value - age, reached)
    return jnp.where(dist.log_survival_at(reached) > -jnp.inf, further, jnp.nan)


def outlives(one: Any, other: Any) -> Array:
    """P(X > Y) for independent lives. Of two units that never fail, neither outlives the other."""
    if isinstance(other, Mixture | Limited):
        return linalg.total(jnp.exp(w) * outlives(one, y) for w, y in zip(other.log_weights, other.parts, strict=False))
    if isinstance(one, Mixture | Limited):
        chances = [*(outlives(x, other) for x in one.parts), -jnp.expm1(-other.without_stress().lifelong_hazard())]
        return linalg.total(jnp.exp(w) * chance for w, chance in zip(one.log_weights, chances, strict=False))
    if type(one) is not type(other) or isinstance(one, Composite) or one.traits.has_ends:
        return _outlives_on_panels(one, other)

    def width(dist: Any) -> Array:
        return dist.traits.axis(dist.time_at_hazard(jnp.asarray(1.0))) - dist.traits.axis(
            dist.time_at_hazard(jnp.asarray(0.3))
        )

    # An average over the narrower of the two, across which the wider's survival is smooth.
    other_is_narrower = width(other) < width(one)
    narrow, wide = choose(other_is_narrower, (other, one), (one, other))
    nodes, weights = (x[:-8].reshape(-1, *[1] * other_is_narrower.ndim) for x in exponential_rule(0.25))
    chance = row_sum(weights * jnp.exp(wide.log_survival_at(narrow.time_at_hazard(jnp.asarray(nodes)))))
    return jnp.where(other_is_narrower, chance, 1 - chance)


def some_outlive(one: Any, other: Any, s: int, k: int) -> Array:
    """The chance that at least s of k independent lives X outlast one Y (Bhattacharyya and Johnson 1974)."""
    return _outlives_on_panels(one, other, lambda log_survival: binomial_below(k - s + 1, k, -log_survival))


def _outlives_on_panels(one: Any, other: Any, chance: Callable[[Array], Array] = jnp.exp) -> Array:
    """An average over the log of Y's cumulative hazard, with panel edges wherever either distribution turns.

    What is averaged is the `chance` that goes with X's log survival.
    """

    def edges_of(dist: Any) -> list[Array]:
        parts = dist.simple_parts() if isinstance(dist, Composite) else [dist]
        return [jax.lax.stop_gradient(other.log_cumulative_hazard_at(landmarks(part, _FAR))) for part in parts]

    edges, is_weighted = edges_of(one) + edges_of(other), one.traits.has_weights or other.traits.has_weights
    spent = functools.reduce(jnp.fmin, (own[-1] for own in edges if not is_weighted), jnp.log(_FAR))
    spent = jnp.minimum(spent, jnp.log(other.without_stress().lifelong_hazard()))
    for change in (*one.stress_changes(), *other.stress_changes()):
        at_change = jax.lax.stop_gradient(other.log_cumulative_hazard_at(Time.of(change)))
        edges.append(at_change + jnp.zeros_like(edges[0]))
    nodes, widths = panels_at(edges, jnp.log(_FAINT), jnp.maximum(spent, jnp.log(_FAINT)))
    chances = chance(one.log_survival_at(other.time_at_hazard(jnp.exp(nodes))))
    return row_sum(widths * jnp.exp(nodes - jnp.exp(nodes)) * chances)
