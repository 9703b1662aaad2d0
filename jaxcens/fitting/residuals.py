"""Each row's residual and log-likelihood, in the order of the user's data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.causes import recoded
from jaxcens.data.covariates import Covariates
from jaxcens.data.episodes import goes_on
from jaxcens.data.levels import levels_of_record
from jaxcens.data.observations import Time, observations_of, times_of_ranks
from jaxcens.data.record import Record
from jaxcens.data.repairs import history_order
from jaxcens.data.sample import Sample, sample_of
from jaxcens.families.distribution import Distribution
from jaxcens.families.virtual_age import hazard_by
from jaxcens.models.exposure import CumulativeExposure, changing_ranks, with_changes
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.lots import Marginal
from jaxcens.models.regression import Regression, formulas_in
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import InputError


def _of_rows(_: None, dist: Distribution, one_row_each: Sample, times: Any) -> Any:
    data = observations_of(one_row_each, float, dist.traits.real_line, dist.traits.causes)
    is_open = jnp.isinf(times) | ((times == 0) & (not dist.traits.real_line))
    hazards = -dist.log_survival_at(Time.of(jnp.where(is_open, 1, times)))
    return jnp.where(is_open, jnp.maximum(times, 0), hazards), summed_loglik(dist, data)


def _for_each_row(fitted: Any, rows: Record) -> Any:
    """`fitted` is a fit's distribution or regression."""
    if isinstance(fitted, Regression):
        table = (rows.covariates or Covariates({})).with_groups(rows.labels, rows.group).only(fitted.formulas.wanted)
        dist = fitted.under_levels(table, len(rows.count))
        if ranks := changing_ranks(dist):
            level, failed = levels_of_record(rows, fitted.formulas.wanted)[1], rows.count * rows.is_exact
            each = [times_of_ranks(rows.lower[level == g], failed[level == g], ranks) for g in range(level.max() + 1)]
            dist = with_changes(dist, np.array(each)[level].T)
        return dataclasses.replace(dist, lots=0) if isinstance(dist, Marginal) else dist  # each unit on its own
    return jax.tree.map(lambda x: jnp.broadcast_to(x, len(rows.labels) or 1)[rows.group], fitted)


def _one_row_each(rows: Record) -> Sample:
    """Each row as a group of one unit, so that it can have a distribution of its own."""
    size = len(rows.count)
    apart = dataclasses.replace(rows, count=np.ones(size), group=np.arange(size), labels=("",) * size, covariates=None)
    return dataclasses.replace(sample_of(apart), groups=())


def by_unit(values: np.ndarray, rows: Record) -> np.ndarray:
    """Add up each unit's episodes along the last axis, with the units in the order of their first rows."""
    if rows.specimen is None:
        return values
    _, first, place = np.unique(rows.specimen, return_index=True, return_inverse=True)
    totals = np.zeros((len(first), *values.shape[:-1]))
    np.add.at(totals, place, np.moveaxis(values, -1, 0))
    return np.moveaxis(totals[np.argsort(first)], 0, -1)


def _at_virtual_ages(_: None, dist: Any, begin: Any, end: Any, is_repair: Any, cause: Any) -> tuple[Any, Any]:
    """Return the hazard within each row and its log-likelihood. The rows are in the order of the systems' histories."""
    log_speed, gap = 0 * end, end - begin
    if isinstance(dist, CumulativeExposure):
        before, (by_end, log_speed) = dist.exposure_and_log_speed(begin)[0], dist.exposure_and_log_speed(end)
        dist, gap = dist.baseline, by_end - before

    def step(virtual: Any, row: Any) -> tuple[Any, Any]:
        begun = jnp.where(row[0] > 0, virtual, 0)
        return dist.after_repair(row[1], begun, row[2]), begun

    begun = jax.lax.scan(step, 0 * gap[0], (begin, dist.kept_share + 0 * gap, gap))[1]
    hazard, age = hazard_by(dist, begun + gap) - hazard_by(dist, begun), Time.of(jnp.where(is_repair, begun + gap, 1))
    log_density = dist.log_density_at(age) if cause is None else dist.log_density_by(age, cause, False)
    return hazard, jnp.where(is_repair, log_density - dist.log_survival_at(age) + log_speed, 0) - hazard


def _of_repaired_systems(fitted: Any, rows: Record) -> dict[str, np.ndarray]:
    order = history_order(rows)
    dist, back = jax.tree.map(np.asarray, _for_each_row(fitted, own := rows.take(order))), np.argsort(order)
    cause = recoded(own.cause, own.causes, dist.traits.causes) if dist.traits.causes else None
    hazard, loglik = (x[back] for x in Kernel(_at_virtual_ages)(dist, own.entry, own.lower, own.is_exact, cause))
    return {"lower": hazard, "upper": np.where(rows.is_exact, hazard, np.inf), "count": rows.count, "loglik": loglik}


@own_settings()
def residuals_of(fitted: Any, rows: Record) -> dict[str, np.ndarray]:
    if rows.usage:
        raise InputError("a running unit whose usage is not known has no residual. See the probability plot instead.")
    if rows.system is not None and formulas_in(fitted).family.traits.repair:
        return _of_repaired_systems(fitted, rows)
    if rows.system is not None and rows.is_between.any():
        raise InputError("repairs that were counted by interval have no residuals. Plot the mean cumulative function.")
    entry = np.zeros(len(rows.count)) if rows.entry is None else rows.entry
    before = np.where((rows.lower == 0) & rows.is_between, -np.inf, rows.lower)
    times = np.stack([before, rows.upper, np.where(entry == 0, -np.inf, entry)])
    dist = jax.tree.map(np.asarray, _for_each_row(fitted, rows))
    (lower, upper, at_entry), loglik = Kernel(_of_rows)(dist, _one_row_each(rows), times)
    lower, upper, loglik = (
        by_unit(x, rows) for x in (lower - at_entry, np.where(goes_on(rows), lower, upper) - at_entry, loglik)
    )
    return {
        "lower": lower,
        "upper": upper,
        "count": rows.count if rows.specimen is None else np.ones(len(lower)),
        "loglik": loglik,
    }


@own_settings()
def pointwise_loglik(draws: Any, rows: Record) -> np.ndarray:
    """With the axes (draw, row), for a distribution or regression that has its draws on a first axis."""
    sample = _one_row_each(rows)

    def at_one_draw(fitted: Any) -> Any:
        dist = _for_each_row(fitted, rows)
        return summed_loglik(dist, observations_of(sample, float, dist.traits.real_line, dist.traits.causes))

    return np.asarray(jitted(lambda draws: jax.lax.map(at_one_draw, draws))(draws))
