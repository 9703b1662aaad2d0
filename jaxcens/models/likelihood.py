"""The one log-likelihood, of any distribution and any rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, Time, weighted_sum
from jaxcens.families.distribution import Distribution
from jaxcens.models.exposure import CumulativeExposure, with_changes
from jaxcens.models.lots import Marginal
from jaxcens.numerics import linalg
from jaxcens.numerics.clusters import integrate
from jaxcens.numerics.logs import log, log1mexp
from jaxcens.numerics.special import log_failure_chance
from jaxcens.numerics.vector import computed_once
from jaxcens.support.errors import InputError


def log_interval_chance(log_lower: Array, log_upper: Array, left: Array, by_quadrature: Any = None) -> Array:
    """ln(S(lower) - S(upper)) from the log cumulative hazards at both limits, which is exact in both tails.

    `by_quadrature` marks the intervals too narrow for a difference, and gives the log of the hazard inside them.
    """
    whole = left if by_quadrature is None else left | by_quadrature[0]
    inside = log_upper + jnp.where(whole, 0, log1mexp(jnp.where(whole, 1, log_upper - log_lower)))
    inside = inside if by_quadrature is None else jnp.where(by_quadrature[0], by_quadrature[1], inside)
    return log_failure_chance(inside) - jnp.where(left, 0, jnp.exp(jnp.where(left, 0, log_lower)))


def _narrow_intervals(dist: Distribution, data: Observations, log_ratio: Array) -> tuple[Array, Array]:
    """Gauss's two-point rule for the hazard, whose error falls as the fourth power of the width."""
    small = float(jnp.finfo(data.dtype).eps) ** 0.2
    nodes = jnp.asarray([0.5 - 12**-0.5, 0.5 + 12**-0.5], data.dtype).reshape(2, *[1] * data.width.ndim)
    narrow = ~data.left & (log_ratio < small)
    one, other = dist.log_hazard_at(Time.of(data.lower.value + nodes * jnp.where(narrow, data.width, 0)))
    narrow &= jnp.abs(one - other) < small
    one, other = (jnp.where(narrow, x, 0) for x in (one, other))
    return narrow, (one + other) / 2 + (one - other) ** 2 / 8 + log(jnp.where(narrow, data.width, 1))


def _log_adjoining_chances(dist: Distribution, data: Observations) -> Array:
    """From one evaluation of each limit. This is exact unless a chance of failing underflows."""
    limits = jax.tree.map(lambda lower, upper: jnp.concatenate([lower[:1], upper]), data.lower, data.upper)
    at_limits = computed_once(dist.log_survival_at(limits))
    before, after = jnp.where(data.left, 0, at_limits[:-1]), at_limits[1:]
    return before + log1mexp(jnp.where(data.between_count > 0, before - after, 1))


def _log_mean_survival(dist: Distribution, times: Time, chances: Array, rows: int) -> Array:
    """Return each row's ln E[S(usage)], from times that have the rows once for each node."""
    log_survival = dist.log_survival_at(times)
    log_survival, chances = (x.reshape(-1, rows, *x.shape[1:]) for x in (log_survival, chances))
    top = jax.lax.stop_gradient(log_survival[0])  # the first node has the least usage
    return top + jnp.log((chances * jnp.exp(log_survival - top)).sum(0))


def logliks_by_kind(dist: Distribution, data: Observations) -> list[tuple[Array, Array]]:
    """The counts and the terms of the log-likelihood, for each kind of row that the data have."""
    if data.readings is not None:
        if not dist.traits.degradation:
            raise InputError("these rows are measurements, so they need a degradation model, such as jc.Wiener.")
        return [(data.exact_count, dist.log_density_of_readings(data.exact, data.readings))]  # type: ignore[attr-defined]
    terms, dist = [], with_changes(dist, data.stress_changes)
    if dist.traits.repair and data.last_repair is not None:
        if isinstance(dist, CumulativeExposure):  # the virtual age is then one of exposure
            (data, log_speed), dist = dist.on_own_clock(data), dist.baseline
            terms.append((data.exact_count, log_speed))
        dist, data = dist.at_virtual_ages(data)  # type: ignore[union-attr]
    by_cause: Any = dist if dist.traits.causes and data.exact_cause is not None else None
    if len(data.exact_count) and by_cause:
        terms.append(
            (data.exact_count, by_cause.log_density_by(data.exact, data.exact_cause, data.sole_causes is not None))
        )
    elif len(data.exact_count):
        terms.append((data.exact_count, dist.log_density_at(data.exact)))
    if len(data.right_count) and data.usage:
        terms.append((data.right_count, _log_mean_survival(dist, *data.usage, len(data.right_count))))  # type: ignore[call-arg]
    elif len(data.right_count):
        terms.append((data.right_count, dist.log_survival_at(data.right)))
    if data.adjoining is not None:
        terms.append((data.between_count, _log_adjoining_chances(dist, data)))
    elif data.has_intervals and data.last_repair is not None:  # each counted repair adds the log of the mean count
        lower, upper = dist.log_cumulative_hazard_at(data.lower), dist.log_cumulative_hazard_at(data.upper)
        rest = jnp.where(data.left, 0, log1mexp(jnp.where(data.left, 1, upper - lower)))
        terms.append((data.between_count, upper + rest))
    elif data.has_intervals:
        limits = dist.log_cumulative_hazard_at(data.lower), dist.log_cumulative_hazard_at(data.upper)
        narrow = None if data.width is None else _narrow_intervals(dist, data, limits[1] - limits[0])
        chances = log_interval_chance(*limits, data.left, narrow)
        terms.append((data.between_count, chances + by_cause.log_share_between(data) if by_cause else chances))
    if data.truncated:
        terms.append((data.entry_count, -dist.log_survival_at(data.entry)))
    if data.right_truncation is not None:  # the chance of failing by then, for a unit that has entered
        at_entry, at_truncation = (
            dist.log_cumulative_hazard_at(data.entry),
            dist.log_cumulative_hazard_at(data.right_truncation),
        )
        from_birth = (data.entry_count == 0) | (data.right_truncation_count == 0)
        inside = at_truncation + jnp.where(from_birth, 0, log1mexp(jnp.where(from_birth, 1, at_truncation - at_entry)))
        terms.append((data.right_truncation_count, -log_failure_chance(inside)))
    return terms


def summed_loglik(dist: Distribution, data: Observations) -> Array:
    if isinstance(dist, Marginal) and dist.lots:
        return _by_lots(dist, data)
    sums = [weighted_sum(count, computed_once(values)) for count, values in logliks_by_kind(dist, data)]
    if not sums:
        return jnp.zeros(jnp.broadcast_shapes(data.lanes, *map(jnp.shape, jax.tree.leaves(dist))), data.dtype)
    return linalg.total(sums)


def _by_lots(dist: Marginal, data: Observations) -> Array:
    """Each group's share of its lot's log-likelihood."""
    clusters, rows = dist.clusters, data.with_axes(1)
    return clusters.shared_out(integrate(lambda z: summed_loglik(dist.given(z), rows), clusters, data.dtype)[0])
