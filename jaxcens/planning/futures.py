"""The units that a prediction is for, and the distributions that they may have."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.bayes.sampling import Sampler
from jaxcens.data.covariates import written_condition
from jaxcens.data.record import Record
from jaxcens.data.sample import has_repairs, record_of
from jaxcens.fitting.result import Fit
from jaxcens.models.conditions import named_lots, rows_at
from jaxcens.models.lot_effects import with_drawn_effects
from jaxcens.models.model import Model
from jaxcens.models.quantities import columns_at
from jaxcens.planning.predictive import Fleet, resampled_tests
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.as_watched import scheme_for_resamples
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes
from jaxcens.support.errors import InputError

_MOST_AGES = 200
_MOST_WITHOUT_ESTIMATE = 0.1
_MOST_LEVELS = 12
_MOST_IN_A_MIXED_FLEET = 2000
# Beyond this many units, drawing each one's censoring time again would take minutes.
_MOST_CENSORED_AT_RANDOM = 5000


def running_units(fit: Fit) -> Record:
    """Under a scheme, units that were withdrawn before the end are no longer running."""
    record, scheme = record_of(fit.sample), fit.sample.scheme
    stops = np.full(len(fit.sample.groups) or 1, fit.sample.stop)
    for g, part in enumerate(scheme.group_schemes if scheme else ()):
        stops[g] = np.nan if isinstance(part, OwnCensoringTimes) else record.lower[record.group == g].max()
    record = record.take(
        record.is_running & ~(record.lower < stops[record.group])
        if not isinstance(scheme, OwnCensoringTimes)
        else record.is_running
    )
    if record.is_negative.any():
        raise InputError("a prediction needs the ages of the running units, and some are negative. Shift the values.")
    return dataclasses.replace(record, lower=np.maximum(record.lower, 1e-12 * record.lower.max(initial=0)))


def fleet_of(record: Record) -> Fleet:
    ages, position = np.unique(record.lower, return_inverse=True)
    counts = np.bincount(position, record.count)
    if len(ages) > _MOST_AGES:  # pool neighbours, at their mean age
        pool = np.arange(len(ages)) * _MOST_AGES // len(ages)
        ages, counts = np.bincount(pool, ages * counts) / np.bincount(pool, counts), np.bincount(pool, counts)
    return Fleet(ages[:, None], counts[:, None].astype(float))


def distributions(rows: Any, model: Model, params: Any) -> Any:
    """With the axes (group, lane): of each group, or under the one condition that has these `rows`."""
    return (model if rows is None else model.at_conditions(columns_at([rows]))).distribution(params)


def _drawn_effects(_: None, procedure: Any, sample: Any, __: Any, points: Any) -> Any:
    return with_drawn_effects(procedure.model, procedure.model.observations(sample), points).effects


def _given_effects(rows: Any, model: Model, params: Any, z: Any) -> Any:
    return distributions(rows, model, params).given(model.clusters.of_groups(z) if rows is None else z)


def in_known_lots(fit: Fit, points: Any, rows: Any = None, lot: int | None = None) -> Any:
    """As `distributions`, for lots on record. Each lane draws their effects, given their data and its coefficients."""
    if not fit.solution.procedure.bayes_settings:
        # A refit's spread is often 0, which would pool the lots. The truth is as likely to be that far the other way.
        points = tuple(2 * own - x for own, x in zip(fit.solution.estimate.params, points, strict=True))
    draws = tuple(x.T[..., None] for x in points)
    z = fit.solution.batch.run(_drawn_effects, None, fit.solution.procedure, draws)[..., 0].T
    return Kernel(_given_effects, rows)(fit.solution.model, points, z if lot is None else z[lot : lot + 1])


class Future(NamedTuple):
    """Units to predict for. `pick` takes their part of an array that has a row for each group."""

    label: str | None
    fleet: Fleet
    pick: Any = 0
    rows: Any = None
    lot: int | None = None


def futures_of(fit: Fit, running: Record) -> Iterator[Future]:
    """Each group's units. Many levels make one fleet, in which every unit keeps its own distribution."""
    model = fit.solution.model
    conditions = fit.solution.conditions or [{}] * bool(model.effect and not model.needs_conditions)
    if model.effect or (model.has_formulas and model.groups > _MOST_LEVELS):
        if len(running.count) > _MOST_IN_A_MIXED_FLEET and not conditions:
            raise InputError(f"more than {_MOST_IN_A_MIXED_FLEET:,} rows are still running. Give --at, for a new unit.")
        if 0 < len(running.count) <= _MOST_IN_A_MIXED_FLEET:
            yield Future("all levels", Fleet(running.lower[:, None], running.count[:, None]), running.group)
        elif not conditions:
            raise InputError("no unit is still running. Give --at, for a new unit.")
    else:
        for g, label in enumerate(fit.sample.groups or [""]):
            yield Future(label or None, fleet_of(running.take(running.group == g)), g)
    for condition in conditions:
        rows, label = rows_at(model.design, condition), written_condition(condition) or "a new lot"
        lots = named_lots(label, model.design, [condition])
        yield Future(label, fleet_of(running.take(running.count < 0)), rows=rows, lot=lots[0] if lots else None)


def plausible_params(fit: Fit, resamples: int, needs_a_scheme: bool = True) -> tuple[Any, ...]:
    """A posterior's draws; or else each simulated test's fit, with the scheme, its last time and its running units.

    Where no test can be simulated and none is needed, the units are resampled.
    """
    procedure = fit.solution.procedure
    if procedure.bayes_settings:
        if not isinstance(procedure.estimator, Sampler):
            raise InputError("a posterior prediction needs draws. Use the method importance, gibbs or nuts.")
        return tuple(x.reshape(-1, *x.shape[2:-1]).T for x in fit.solution.estimate.details.params), None, None, None
    try:
        scheme = scheme_for_resamples(fit.sample, fit.sample.n > _MOST_CENSORED_AT_RANDOM)
    except InputError as error:
        if needs_a_scheme or has_repairs(fit.sample):
            raise InputError(
                f"a calibrated prediction must simulate the test, but {error}. Use the method nuts."
            ) from None
        scheme = None
    batch, cost = fit.solution.batch, procedure.fitting_cost * resamples / 4
    short = batch.shortened(scheme, procedure)
    while True:
        tests = batch.run(resampled_tests, resamples, procedure, fit.solution.estimate, scheme=short, cost=cost)
        points, last, running = jax.tree.map(lambda x: x[..., 0], tests)
        if not (short and short.is_shortened and np.isnan(last).all()):
            break
        short = short.lengthened()
    return points, scheme, last, running


def doubts_about(points: Any) -> list[str]:
    if (share := np.isnan(points[0]).reshape(-1, points[0].shape[-1]).any(0).mean()) <= _MOST_WITHOUT_ESTIMATE:
        return []
    return [
        f"{share:.0%} of the simulated tests had no estimate and were left out, so these limits may be "
        "too narrow. The method nuts, with a proper prior, needs no such estimates."
    ]


def picked(future: Future, dists: Any) -> Any:
    """Its part of distributions that have the axes (group, lane)."""
    return jax.tree.map(lambda x: np.atleast_2d(x)[future.pick], dists)


def under(fit: Fit, future: Future, params: Any) -> Any:
    """Its units' distribution in each lane of `params`. For lots on record, lanes without an estimate are left out."""
    if fit.solution.model.effect and (future.rows is None or future.lot is not None):
        found = tuple(x[:, ~np.isnan(params[0]).any(0)] for x in params)
        return picked(future, in_known_lots(fit, found, future.rows, future.lot))
    return picked(future, Kernel(distributions, future.rows)(fit.solution.model, params))
