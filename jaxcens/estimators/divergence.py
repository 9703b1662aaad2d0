"""Minimum density power divergence (Basu, Harris, Hjort and Jones 1998), which gives outliers little weight."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, Time, highest, weighted_sum
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.estimators.sandwich import sandwich
from jaxcens.families.rough_fit import rough_line
from jaxcens.models.existence import existence, is_sought
from jaxcens.models.initial import initial_params
from jaxcens.models.likelihood import log_interval_chance
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.models.steps import natural_steps
from jaxcens.numerics import newton
from jaxcens.numerics.derivatives import Vector, gradient
from jaxcens.numerics.logs import log
from jaxcens.numerics.rules import cut_exponential_rule
from jaxcens.numerics.special import log_failure_chance
from jaxcens.numerics.vector import choose, row_sum
from jaxcens.support.errors import InputError, finite_number

_FEWEST_AT_A_LEVEL = 4
_MOST_HAZARD = 36.0


def _product_limit(times: Array, failures: int, count: Array) -> tuple[Array, Array]:
    """The units that each of the first `failures` rows stands for, and those that outlive the last time.

    These are the steps of the Kaplan-Meier estimate, times the number of units.
    """
    order = jnp.argsort(times, axis=0, stable=True)
    own, failed = jnp.take_along_axis(count, order, 0), order < failures
    later = own.sum(0) - jnp.cumsum(own, 0)
    growth = jnp.where(~failed & (later > 0), own / jnp.where(later > 0, later, 1), 0)
    weights = own * jnp.exp(jnp.cumsum(jnp.log1p(growth), 0))
    weights = jnp.take_along_axis(weights, jnp.argsort(order, axis=0), 0)[:failures]
    return weights, count.sum(0) - weights.sum(0)


@dataclasses.dataclass(frozen=True)
class _Divergence:
    """Less the divergence, as a weighted sum of terms.

    The weights rest on the counts, and the terms on the model.
    """

    count: Array
    weights: Callable[[Array], Array]
    terms: Callable[[Any], Array]


def _power(log_x: Array, beta: float) -> Array:
    """(x^β - 1) / β, which tends to ln x."""
    return jnp.expm1(beta * log_x) / beta


def _of_exact_times(data: Observations, beta: float, axis: Any, log_unit: Array) -> _Divergence:
    """All that lies beyond the last running unit is one cell, whose density is its chance over a unit of time."""
    count, failures = jnp.concatenate([data.exact_count, data.right_count]), len(data.exact_count)
    times = jnp.concatenate([axis(data.exact), axis(data.right)])
    is_cut = highest(axis(data.right), data.right_count) >= highest(axis(data.exact), data.exact_count)
    last = jax.tree.map(lambda a, b: highest(jnp.concatenate([a, b]), count)[None], data.exact, data.right)

    def weights(count: Array) -> Array:
        own, beyond = _product_limit(times, failures, count)
        return jnp.concatenate([own, jnp.where(is_cut, beyond, 0)[None], count.sum(0)[None]])

    def terms(dist: Any) -> Array:
        span = jnp.where(is_cut, jnp.clip(-dist.log_survival_at(last)[0], 1e-30, _MOST_HAZARD), _MOST_HAZARD)
        hazards, shares = cut_exponential_rule(span)
        powers = jnp.exp(beta * (dist.log_density_at(dist.time_at_hazard(hazards)) + log_unit))
        whole = -jnp.expm1(-span) * row_sum(shares * powers) + jnp.exp(-(1 + beta) * span)
        own = _power(dist.log_density_at(data.exact) + log_unit, beta)
        return jnp.concatenate([own, _power(-span, beta)[None], -whole[None] / (1 + beta)])

    return _Divergence(count, weights, terms)


def _of_inspections(data: Observations, beta: float, axis: Any) -> _Divergence:
    """If no interval has a lower limit, each unit was inspected once, and has two cells of its own. Otherwise a group's
    units share the cells between all the times on record."""
    count, failures = jnp.concatenate([data.between_count, data.right_count]), len(data.between_count)
    ends = jax.tree.map(lambda *x: jnp.concatenate(x), data.upper, data.right)
    is_one_shot = row_sum(jnp.where(data.left, 0, data.between_count)) == 0
    every = jax.tree.map(lambda *x: jnp.concatenate(x), ends, data.lower)
    is_real = jnp.concatenate([count, data.between_count]) > 0
    every = choose(is_real, every, jax.tree.map(lambda x: highest(x, count), ends))
    edges = jax.tree.map(lambda x: jnp.take_along_axis(x, jnp.argsort(axis(every), axis=0), 0), every)

    def weights(count: Array) -> Array:
        own, beyond = _product_limit(axis(ends), failures, count)
        shared = jnp.concatenate([own, 0 * count[failures:], beyond[None], count.sum(0)[None]])
        return jnp.where(is_one_shot, jnp.concatenate([count, 0 * shared[-2:]]), shared)

    def terms(dist: Any) -> Array:
        limits = dist.log_cumulative_hazard_at(data.lower), dist.log_cumulative_hazard_at(ends)
        surviving, failing = -jnp.exp(limits[1]), log_failure_chance(limits[1])
        own = jnp.concatenate([log_interval_chance(limits[0], limits[1][:failures], data.left), surviving[failures:]])
        pair = (jnp.exp((1 + beta) * surviving) + jnp.exp((1 + beta) * failing)) / (1 + beta)
        at_edges = dist.log_survival_at(edges)
        cells = -jnp.diff(jnp.exp(at_edges), axis=0, prepend=1, append=0)
        whole = row_sum(jnp.where(cells > 1e-13, jnp.exp((1 + beta) * log(jnp.maximum(cells, 1e-13))), 0))
        own = _power(own, beta) - jnp.where(is_one_shot, pair, 0)
        return jnp.concatenate([own, _power(at_edges[-1:], beta), -whole[None] / (1 + beta)])

    return _Divergence(count, weights, terms)


def _without_extremes(data: Observations, axis: Any) -> Observations:
    """For a start that no outlier can drag off: each group's earliest and latest failures are moved inwards."""
    if not len(count := data.exact_count):
        return data
    order = jnp.argsort(axis(data.exact), axis=0)
    share = jnp.cumsum(jnp.take_along_axis(count, order, 0), 0) / jnp.maximum(data.units, 1)

    def at(place: float) -> Time:
        row = jnp.take_along_axis(order, jnp.argmax(share >= jnp.minimum(place, share[-1]), 0)[None], 0)
        return jax.tree.map(lambda x: jnp.take_along_axis(x, row, 0), data.exact)  # type: ignore[no-any-return]

    low, high = at(0.1), at(0.8)
    moved = jax.tree.map(jnp.clip, data.exact, low, high)
    return data._replace(exact=choose(axis(low) < axis(high), moved, data.exact))


@dataclasses.dataclass(frozen=True)
class Divergence(Estimator):
    """Minimises ∫ f^(1+β) - (1 + 1/β) mean(f(x)^β) (Basu, Harris, Hjort and Jones 1998). β = 0 is the MLE.

    For inspections, the cells' chances take the place of the density. Under censoring the mean is over the Kaplan-Meier
    estimate (Basu, Basu and Jones 2006). Groups and levels are weighted by their units. The errors are the sandwich's.
    """

    beta: float
    name = "divergence"
    title = "minimum density power divergence"
    intervals = ("log-wald", "wald", "bootstrap", "none")
    cost = 20

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", finite_number("beta", self.beta))
        if not 0 <= self.beta <= 2:
            raise InputError(f"beta must be from 0 to 2, not {self.beta:g}. Most use 0.1 to 0.5.")

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if pattern.truncated:
            return "it compares the model with the data's own distribution, which late entries and truncation distort"
        if model.family.traits.causes:
            return "its cells are of times alone, so they cannot tell the causes apart"
        if model.family.traits.has_ends:
            return "its derivatives need a support without an end"
        if not (pattern.right_censored_only or pattern.is_inspected):
            return "a density and a chance have different units, so it takes exact times or one plan of inspections"
        if pattern.right_censored_only and pattern.is_censored and pattern.units_in_a_group < _FEWEST_AT_A_LEVEL:
            return "censored times need a Kaplan-Meier estimate at each level, and these levels seldom repeat"
        return None

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        if not self.beta:
            return MaximumLikelihood().estimate(model, data)
        structure, axis, status = model.structure, model.family.traits.axis, existence(model, data)
        sought, inner = is_sought(model, status), _without_extremes(data, axis)
        if data.has_intervals:
            divergence = _of_inspections(data, self.beta, axis)
        else:
            line, units = rough_line(inner, axis), data.units
            unit = -log(line.slope) if model.family.traits.real_line else line.last
            divergence = _of_exact_times(data, self.beta, axis, structure.total(units * unit) / structure.total(units))
        weights, to_counts = jax.vjp(divergence.weights, divergence.count)

        def terms(predictors: Vector) -> Array:
            return divergence.terms(model.at(predictors))

        best = newton.maximise(
            lambda predictors: weighted_sum(weights, terms(predictors)),
            initial_params(model, inner),
            sought,
            structure.total(data.units),
            scales=natural_steps(model, data),
            structure=structure,
        )
        # A unit's influence on the score is the score's derivative in the count of its row.
        slopes = gradient(terms, model.linear_predictors(best.params))
        influences = tuple(to_counts(jnp.nan_to_num(x, posinf=0, neginf=0))[0] for x in slopes)
        covariance = sandwich(structure, best.covariance, divergence.count, influences)
        status = unless(status, (sought & ~best.converged, Status.NOT_CONVERGED))
        return Estimate(best.params, covariance, model.loglik(data)(best.params), status)
