"""Returns or repairs in each coming period, from the units in service and those yet to be shipped.

Each resample's fit, or each posterior draw, is given a simulated future, and the limits are their quantiles: the
direct bootstrap of Tian, Meng, Nordman and Meeker (2022).
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, places_of
from jaxcens.data.sample import has_repairs, record_of
from jaxcens.families import Family
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.planning.coming_repairs import coming_repairs, expected_repairs
from jaxcens.planning.futures import Future, doubts_about, futures_of, plausible_params, running_units, under
from jaxcens.planning.prediction_result import Prediction, shares_of, with_limits
from jaxcens.planning.predictive import Fleet
from jaxcens.runtime.compiling import Kernel
from jaxcens.support.errors import InputError, positive_number, warn, whole_number
from jaxcens.support.tables import plain

_MOST_PAST_PERIODS = 120
# In times the oldest age on record.
_FAR = 2.0
# The expected count is a mean over so many draws of the lots' effects.
_DRAWS_OF_EFFECTS = 1000


class Horizon(NamedTuple):
    """So many `periods` of this `length`. Cover ends at the age `cover`. Shipments enter service as periods begin."""

    periods: int
    length: float
    cover: float
    shipments: list[int]
    cost: float | None

    @classmethod
    def of(cls, fit: Fit, periods: int, length: Any, warranty: Any, shipments: Any, cost: Any) -> "Horizon":
        planned = [whole_number("each of shipments", x, 0, 10**15) for x in np.atleast_1d(shipments)]
        if len(planned) > periods:
            raise InputError(f"there are {len(planned)} shipments for {periods} periods. Forecast more periods.")
        if has_repairs(fit.sample):
            if planned or warranty is not None:
                raise InputError(
                    "for repairable systems, predict counts the repairs. Give only --periods, --period and --cost."
                )
            length = float(f"{record_of(fit.sample).lower.max() / 10:.1g}") if length is None else length
        if planned and len(fit.sample.groups) + fit.solution.model.has_formulas > 1:
            raise InputError(
                "planned shipments have no covariates or group, so they cannot go with a formula or groups."
            )
        cover = np.inf if warranty is None else positive_number("warranty", warranty)
        length = 1.0 if length is None else positive_number("period", length)
        return cls(periods, length, cover, planned, None if cost is None else positive_number("cost", cost))

    def with_shipments(self, fleet: Fleet) -> Fleet:
        """A unit that is yet to be shipped has a negative age."""
        ages = np.append(fleet.age, -self.length * np.arange(len(self.shipments)))
        return Fleet(ages[:, None], np.append(fleet.count, self.shipments).astype(np.int64)[:, None])

    def ages_after(self, fleet: Fleet, period: int) -> np.ndarray:
        return np.clip(fleet.age + self.length * period, 0, self.cover)

    def covered(self, fleet: Fleet, period: int) -> int:
        return int(fleet.count[self.ages_after(fleet, period) > self.ages_after(fleet, period - 1)].sum())


def _hazard_by(_: None, dist: Family, ages: Any) -> Any:
    return jnp.where(ages > 0, -dist.log_survival_at(Time.of(jnp.where(ages > 0, ages, 1))), 0)


def _chances(dists: Family, fleet: Fleet, horizon: Horizon) -> Iterator[np.ndarray]:
    """In each period, of failing for a unit that has lasted until then, with the axes (row, lane)."""
    before = Kernel(_hazard_by)(dists, horizon.ages_after(fleet, 0))
    for period in range(1, horizon.periods + 1):
        after = Kernel(_hazard_by)(dists, horizon.ages_after(fleet, period))
        with np.errstate(invalid="ignore"):
            chance = np.nan_to_num(-np.expm1(np.minimum(before - after, 0)), nan=1.0)
        yield chance * (horizon.ages_after(fleet, period) > horizon.ages_after(fleet, period - 1))
        before = after


def _expected(dists: Family, fleet: Fleet, horizon: Horizon) -> Iterator[np.ndarray]:
    running = fleet.count
    for chance in _chances(dists, fleet, horizon):
        yield running * chance
        running = running * (1 - chance)


def _simulated(fits: Family, fleet: Fleet, horizon: Horizon, seed: int) -> np.ndarray:
    """With the axes (period, draw)."""
    usable = ~np.isnan(Kernel(_hazard_by)(fits, horizon.ages_after(fleet, 1))).any(0)
    if not (usable := usable & ~np.isnan(np.atleast_2d(jax.tree.leaves(fits)[0])).any(0)).any():
        raise InputError("no resample had an estimate. Fix the shape, or use the method nuts.")
    rng, running, counts = np.random.default_rng(seed), np.repeat(fleet.count, usable.sum(), 1), []
    for chance in _chances(fits, fleet, horizon):
        running = running - (returned := rng.binomial(running, chance[:, usable]))
        counts.append(returned.sum(0))
    return np.array(counts)


def _shares_between(_: None, dist: Any, lower: Any, upper: Any) -> Any:
    upper = jnp.where(is_open := upper > lower, upper, 1)
    left = ~is_open | (lower <= 0)
    return jnp.exp(jnp.stack(dist.log_shares_between(Time.of(jnp.where(left, upper, lower)), Time.of(upper), left)))


def _shares_of_causes(dist: Family, fleet: Fleet, horizon: Horizon) -> np.ndarray:
    """Of the expected returns, with the axes (period, cause)."""
    counts = []
    for period, expected in enumerate(_expected(dist, fleet, horizon)):
        shares = Kernel(_shares_between)(dist, *(horizon.ages_after(fleet, period + i) for i in (0, 1)))
        counts.append(np.where(expected > 0, expected * shares, 0).sum((1, 2)))
    return np.array(counts) / np.maximum(np.sum(counts, 1, keepdims=True), 1e-300)


def _withdrawn(fit: Fit) -> int:
    """The censored units that the file's dates show to have left service."""
    source = fit.solution.source
    return 0 if source is None or source.ago is None else source.take(source.is_running & (source.ago > 0)).units


def _in_service(fit: Fit) -> Record:
    source: Any = fit.solution.source
    if not _withdrawn(fit) or fit.solution.model.has_formulas:
        return running_units(fit)
    return source.take(source.is_running & (source.ago == 0))


def _doubts(fit: Fit, horizon: Horizon, covered: list[int]) -> Iterator[str]:
    if not any(covered):
        yield "no unit is still running under cover, so none can be returned. Give --shipments, or a longer --warranty."
        return
    if _withdrawn(fit) and fit.solution.model.has_formulas:
        yield f"{_withdrawn(fit):,} units were withdrawn, but under a formula they are forecast as if in service."
    record = record_of(fit.sample)
    oldest = np.where(record.is_running, record.lower, record.upper).max()
    ages = record.lower if has_repairs(fit.sample) else _in_service(fit).lower
    if (reach := min(ages.max(initial=0) + horizon.periods * horizon.length, horizon.cover)) > _FAR * oldest:
        yield (
            f"the forecast reaches the age {reach:.4g}, and the data only {oldest:.4g}. Beyond that it rests on the "
            f"{fit.solution.family.name}'s form, which the limits take as given. Try another --dist too."
        )


def _at_the_estimate(fit: Fit, future: Future) -> Any:
    lanes = _DRAWS_OF_EFFECTS if fit.solution.model.effect else 1
    return under(fit, future, tuple(np.repeat(x, lanes, -1) for x in fit.solution.centre.params))


def _returns(fit: Fit, horizon: Horizon, points: Any) -> tuple[np.ndarray, np.ndarray, list[int], Any]:
    """The simulated and the expected counts in each period, the units covered, and the causes' shares."""
    running = _in_service(fit)
    whole = every = Future(None, Fleet(running.lower[:, None], running.count[:, None]), running.group)
    if len(futures := [x for x in futures_of(fit, running) if x.rows is None]) == 1:
        whole, every = futures[0], every._replace(pick=running.group if np.ndim(futures[0].pick) else 0)
    elif futures:
        picks = np.concatenate([np.full(len(x.fleet.age), x.pick) for x in futures])
        whole = Future(None, Fleet(*map(np.concatenate, zip(*(x.fleet for x in futures), strict=True))), picks)
    pooled, exact = horizon.with_shipments(whole.fleet), horizon.with_shipments(every.fleet)
    covered = [horizon.covered(exact, period + 1) for period in range(horizon.periods)]
    fits = under(fit, whole, points)
    expected = np.array([x.sum(0).mean() for x in _expected(_at_the_estimate(fit, every), exact, horizon)])
    shares = _shares_of_causes(_at_the_estimate(fit, whole), pooled, horizon) if fits.traits.causes else None
    return _simulated(fits, pooled, horizon, fit.solution.batch.seed), expected, covered, shares


def _repairs(fit: Fit, horizon: Horizon, points: Any) -> tuple[np.ndarray, np.ndarray, list[int], Any]:
    record, waits = record_of(fit.sample), horizon.length * np.arange(1, horizon.periods + 1)
    every, seed = Future(None, Fleet(None, None), slice(None)), fit.solution.batch.seed
    totals = coming_repairs(under(fit, every, points), record, waits, seed)
    expected = expected_repairs(_at_the_estimate(fit, every), record, waits, seed)
    systems = [len(histories_of(record).end)] * horizon.periods
    return np.diff(totals, axis=0, prepend=0), np.diff(expected, prepend=0), systems, None


def _with_calendar(fit: Fit) -> Record:
    """Without dates, the past is known only where the running units have one age, and of repairable systems."""
    if (source := fit.solution.source) is not None and source.ago is not None:
        return source
    record = record_of(fit.sample)
    if has_repairs(fit.sample):
        return dataclasses.replace(record, ago=histories_of(record).end[places_of(record)] - record.lower)
    ages = np.unique(running_units(fit).lower)
    is_one_test = len(ages) == 1 and record.entry is None and (record.upper[~record.is_running] <= ages[0]).all()
    return dataclasses.replace(record, ago=ages[0] - record.upper) if is_one_test else record


def _dated(record: Record, horizon: Horizon, period: int) -> dict[str, Any]:
    return {"at": period} | ({"ending": record.calendar(period * horizon.length)} if record.calendar else {})


def _past(record: Record, horizon: Horizon) -> list[dict[str, Any]]:
    """The failures in each period so far. The latest has the number 0."""
    if record.ago is None or not len((failed := record.take(~record.is_running)).count):
        return []
    back = np.minimum(np.floor(failed.ago / horizon.length + 1e-9), _MOST_PAST_PERIODS).astype(int)  # type: ignore[operator]
    counts = np.bincount(back, failed.count)[:_MOST_PAST_PERIODS]
    return [_dated(record, horizon, -i) | {"count": int(x)} for i, x in enumerate(counts)][::-1]


def forecast(fit: Fit, horizon: Horizon, asked: Procedure, resamples: int) -> Prediction:
    what, record, rows = "repairs" if has_repairs(fit.sample) else "returns", _with_calendar(fit), []
    points = plausible_params(fit, resamples, needs_a_scheme=False)[0]
    counts, expected, covered, shares = (_repairs if what == "repairs" else _returns)(fit, horizon, points)
    for doubt in (doubts := [*doubts_about(points), *_doubts(fit, horizon, covered)]):
        warn(doubt)
    by_cause = np.zeros((horizon.periods, 0)) if shares is None else shares * expected[:, None]
    each = {what: (counts, expected, by_cause)}
    each[f"{what}-by"] = counts.cumsum(0), expected.cumsum(0), by_cause.cumsum(0)
    for i in range(horizon.periods):
        for target, (drawn, mean, causes) in each.items():
            row = {"group": "" if what == "repairs" else None, "target": target, **_dated(record, horizon, i + 1)}
            row |= {"running": covered[i], "clock": "from-now", "mean": drawn[i].mean(), "period": horizon.length}
            row["at_estimate"] = mean[i]
            row = with_limits(row, np.quantile(drawn[i], shares_of(asked), method="inverted_cdf").tolist(), asked.side)
            if shares is not None:
                row["by_cause"] = dict(zip(fit.solution.family.traits.causes, causes[i], strict=True))
            if horizon.cost:
                row["cost"] = {x: row[x] and row[x] * horizon.cost for x in ("at_estimate", "lower", "upper")}
            rows.append(plain(row))
    method = "posterior-predictive" if asked.bayes_settings else "bootstrap"
    return Prediction(method, asked.level, asked.side, rows, _past(record, horizon), fit, doubts)
