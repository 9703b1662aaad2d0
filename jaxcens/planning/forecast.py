"""Returns or repairs in each coming period, from the units in service and those yet to be shipped."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, places_of
from jaxcens.data.sample import has_readings, has_repairs
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.fitting.wear import doubts_about_the_model
from jaxcens.planning.by_usage import chances_by_period, covered_by_period, in_service
from jaxcens.planning.coming_repairs import coming_repairs, expected_repairs
from jaxcens.planning.counts import expected_counts, simulated_counts
from jaxcens.planning.futures import Future, at_the_estimate, under
from jaxcens.planning.plausible import Plausible, plausible_for
from jaxcens.planning.prediction_result import Prediction, limits_of_draws, with_limits
from jaxcens.planning.predictive import Fleet
from jaxcens.planning.remaining_lives import drawn_waits, expected_crossings, units_to_come
from jaxcens.planning.service import doubts_about_service, running_systems, running_units, units_that_left
from jaxcens.planning.spares import drawn_spares, expected_spares
from jaxcens.support.errors import InputError, look_up, positive_number, warn, whole_number
from jaxcens.support.tables import plain, readable

_MOST_PAST_PERIODS = 120
_MOST_GROUPS, _FEWEST_FUTURES = 50, 2000
# In times the oldest age on record.
_FAR = 2.0


def _by_group(shipments: Any, groups: tuple[str, ...], periods: int) -> dict[int, list[int]]:
    """Check the planned shipments, which are one list, or a list for each of some groups or levels by its label."""
    if isinstance(shipments, Mapping):
        numbers = {label: g for g, label in enumerate(groups) if label}
        given = {look_up("group or level", str(label), numbers): own for label, own in shipments.items()}
    elif np.size(shipments) and len(groups) > 1:
        raise InputError(f'say which group or level the shipments are of, as in --shipments "{groups[0]}:500,500".')
    else:
        given = {0: shipments}
    planned = {
        g: [whole_number("each of shipments", x, 0, 10**15) for x in np.atleast_1d(own)] for g, own in given.items()
    }
    if (most := max(map(len, planned.values()), default=0)) > periods:
        raise InputError(f"there are {most} shipments for {periods} periods. Forecast more periods.")
    return {g: own for g, own in planned.items() if own}


def _check_replacing(fit: Fit, warranty: Any) -> None:
    sample, model = fit.sample, fit.solution.model
    reasons = {
        "repaired systems stay in service already": has_repairs(sample),
        "the readings of a new unit are not known": has_readings(sample),
        "the pace at which a new unit would be used is not known": sample.usage,
        "the cover of a replacement is not known under --warranty": warranty is not None,
        "the lot of a new unit is not known": model.lots,
        "a new unit would start part of the way through the changing stress": model.design.stress,
        "this family has negative lives, so a new unit could fail before it is put in": model.family.traits.real_line,
    }
    for reason in (text for text, holds in reasons.items() if holds):
        raise InputError(f"--replace cannot be used here: {reason}. Leave it out.")


class Horizon(NamedTuple):
    """So many `periods` of this `length`. Cover ends at the age `cover`.

    `shipments` has the units of each group, by its number, that enter service as the periods begin.
    """

    periods: int
    length: float
    cover: float
    shipments: dict[int, list[int]]
    cost: float | None
    # Whether each unit that fails is replaced.
    replaces: bool = False

    @classmethod
    def of(
        cls, fit: Fit, periods: int, length: Any, warranty: Any, shipments: Any, cost: Any, replaces: bool
    ) -> "Horizon":
        planned = _by_group(shipments, fit.sample.groups, periods)
        if has_repairs(fit.sample) and (planned or warranty is not None):
            raise InputError(
                "for repairable systems, predict counts the repairs. Give only --periods, --period and --cost."
            )
        if has_readings(fit.sample) and planned:
            raise InputError("a forecast from readings is of the units that were read, so leave --shipments out.")
        if has_repairs(fit.sample) or has_readings(fit.sample):
            length = float(f"{fit.solution.record.lower.max() / 10:.1g}") if length is None else length
        if replaces:
            _check_replacing(fit, warranty)
        usual = fit.sample.usage.warranty if fit.sample.usage else np.inf
        cover = usual if warranty is None else positive_number("warranty", warranty)
        length = 1.0 if length is None else positive_number("period", length)
        return cls(periods, length, cover, planned, None if cost is None else positive_number("cost", cost), replaces)

    @property
    def waits(self) -> list[float]:
        """The times from now until each period ends."""
        return (self.length * np.arange(1, self.periods + 1)).tolist()

    def with_shipments(self, future: Future) -> Future:
        """A unit that is yet to be shipped has a negative age."""
        (age, count), pick = future.fleet[:2], future.pick
        for g, units in self.shipments.items():
            age, count = np.append(age, -self.length * np.arange(len(units))), np.append(count, units)
            pick = np.append(pick, [g] * len(units)) if np.ndim(pick) else pick
        return future._replace(fleet=Fleet(age.reshape(-1, 1), count.reshape(-1, 1)), pick=pick)

    def covered(self, fleet: Fleet) -> list[int]:
        """Count the units that are in service and under cover in each period."""
        starts = (fleet.age + wait - self.length for wait in self.waits)
        return [int(fleet.count[(age > -self.length / 2) & (age < self.cover * (1 - 1e-12))].sum()) for age in starts]


class _Counts(NamedTuple):
    """For each period: the counts `drawn`, those `expected` of each cause, and the units or systems `covered`."""

    drawn: np.ndarray
    expected: np.ndarray
    covered: list[int]
    # The age of the oldest in service.
    oldest: float


def _doubts(fit: Fit, horizon: Horizon, counts: _Counts) -> Iterator[str]:
    yield from doubts_about_the_model(fit.solution) if has_readings(fit.sample) else doubts_about_service(fit)
    if not any(counts.covered):
        yield "no unit is still running under cover, so none can be returned. Give --shipments, or a longer --warranty."
        return
    record = fit.solution.record
    if record.usage:  # the failures lie within the limits of the cover, and so does the forecast
        return
    oldest = np.where(record.is_running, record.lower, record.upper).max()
    if (reach := min(counts.oldest + horizon.waits[-1], horizon.cover)) > _FAR * oldest:
        yield (
            f"the forecast reaches the age {readable(reach)}, and the data only {readable(oldest)}. Beyond that "
            "it rests on the "
            f"{fit.solution.family.name}'s form, which the limits take as given. Try another --dist too."
        )


def _returns(fit: Fit, horizon: Horizon, plausible: Plausible) -> _Counts:
    is_one_group = len(fit.sample.groups) <= 1
    future = horizon.with_shipments(Future.of(None, running_units(fit), 0 if is_one_group else None))
    drawn = simulated_counts(fit, future, plausible, horizon.waits, horizon.cover)
    expected = expected_counts(fit, future, horizon.waits, horizon.cover)
    return _Counts(drawn, expected, horizon.covered(future.fleet), future.fleet.age.max(initial=0))


def _spares(fit: Fit, horizon: Horizon, plausible: Plausible) -> _Counts:
    running, shape = running_units(fit), (horizon.periods, 1)
    drawn, expected, covered = np.zeros(shape, int), np.zeros(shape), np.zeros(horizon.periods, int)
    if len(groups := sorted({*running.group.tolist(), *horizon.shipments})) > _MOST_GROUPS:
        raise InputError(
            f"spares are followed for at most {_MOST_GROUPS} groups or levels, and there are {len(groups)}."
        )
    for g in groups:
        own = horizon._replace(shipments={g: horizon.shipments.get(g, [])})
        future = own.with_shipments(Future.of(None, running, g))
        mean = expected_spares(fit, future, horizon.length, horizon.periods)
        each = mean.sum() / max(future.fleet.count.sum(), 1)
        drawn = drawn + drawn_spares(fit, future, plausible, horizon.length, horizon.periods, each)
        expected, covered = expected + mean[:, None], covered + own.covered(future.fleet)
    return _Counts(drawn, expected, covered.tolist(), running.lower.max(initial=0))


def _by_usage(fit: Fit, horizon: Horizon, plausible: Plausible) -> _Counts:
    usage, waits = fit.sample.usage._replace(warranty=horizon.cover), horizon.waits
    rows = in_service(running_units(fit), horizon.shipments, horizon.length)
    if not rows.size:
        return _Counts(np.zeros((len(waits), 1), int), np.zeros((len(waits), 1)), [0] * len(waits), 0)
    chances, rng = chances_by_period(fit, rows, usage, waits, plausible), np.random.default_rng(fit.solution.batch.seed)
    chances = np.tile(chances, -(-_FEWEST_FUTURES // chances.shape[-1]))
    running, drawn = np.repeat(rows[3].astype(np.int64)[:, None], chances.shape[-1], 1), []
    for chance in chances:
        running -= (failed := rng.binomial(running, chance))
        drawn.append(failed.sum(0))
    failed_by = 1 - np.cumprod(1 - chances_by_period(fit, rows, usage, waits, at_the_estimate(fit)), 0)
    expected = np.diff(failed_by.mean(-1) @ rows[3], prepend=0)
    return _Counts(np.array(drawn), expected[:, None], covered_by_period(rows, usage, waits), 0)


def _repairs(fit: Fit, horizon: Horizon, plausible: Plausible) -> _Counts:
    record, waits = running_systems(fit), np.array(horizon.waits)
    every, seed = Future(None, Fleet(None, None), slice(None)), fit.solution.batch.seed
    totals = coming_repairs(under(fit, every, plausible.with_estimates()), record, waits, seed)
    expected = np.diff(expected_repairs(under(fit, every, at_the_estimate(fit)), record, waits, seed), prepend=0)
    systems = [len(histories_of(record).end)] * horizon.periods
    return _Counts(np.diff(totals, axis=0, prepend=0), expected[:, None], systems, record.lower.max())


def _crossings(fit: Fit, horizon: Horizon, plausible: Plausible) -> _Counts:
    if not len((units := units_to_come(fit)).count):
        raise InputError("no unit is still on test and short of the threshold. For new units, fit unreliability(t).")
    ends = np.minimum(horizon.waits, horizon.cover - units.lower[:, None])
    waits = drawn_waits(fit, units, plausible)
    totals = np.array([(waits <= end[:, None]).sum(0) for end in ends.T])
    expected = np.diff(expected_crossings(fit, units, ends), prepend=0)
    covered = horizon.covered(Fleet(units.lower, units.count))
    return _Counts(np.diff(totals, axis=0, prepend=0), expected[:, None], covered, units.lower.max())


def _with_calendar(fit: Fit) -> Record:
    """Without dates, the past is known only where the running units have one age, and of repairable systems."""
    if (record := fit.solution.record).ago is not None or has_readings(fit.sample) or record.usage:
        return record
    if has_repairs(fit.sample):
        if record.is_between.any():  # a count may span several periods
            return record
        return dataclasses.replace(record, ago=histories_of(record).end[places_of(record)] - record.lower)
    ages = np.unique(running_units(fit).lower)
    is_one_test = len(ages) == 1 and record.entry is None and (record.upper[~record.is_running] <= ages[0]).all()
    return dataclasses.replace(record, ago=ages[0] - record.upper) if is_one_test else record


def _dated(record: Record, horizon: Horizon, period: int) -> dict[str, Any]:
    return {"at": period} | ({"ending": record.calendar.name_after(period * horizon.length)} if record.calendar else {})


def _past(record: Record, horizon: Horizon) -> list[dict[str, Any]]:
    """The failures in each period so far. The latest has the number 0."""
    if record.ago is None or not len((failed := record.take(~record.is_running)).count):
        return []
    back = np.minimum(np.floor(failed.ago / horizon.length + 1e-9), _MOST_PAST_PERIODS).astype(int)  # type: ignore[operator]
    counts = np.bincount(back, failed.count)[:_MOST_PAST_PERIODS]
    return [_dated(record, horizon, -i) | {"count": int(x)} for i, x in enumerate(counts)][::-1]


def _counted(fit: Fit, horizon: Horizon, plausible: Plausible) -> _Counts:
    ways = {
        _spares: horizon.replaces,
        _repairs: has_repairs(fit.sample),
        _crossings: has_readings(fit.sample),
        _by_usage: fit.sample.usage,
    }
    return next((way for way, applies in ways.items() if applies), _returns)(fit, horizon, plausible)


def forecast(fit: Fit, horizon: Horizon, asked: Procedure, resamples: int | None) -> Prediction:
    what, record, rows = "repairs" if has_repairs(fit.sample) else "returns", _with_calendar(fit), []
    plausible, named = plausible_for(fit, resamples, needs_a_scheme=False), fit.solution.family.traits.causes
    counts = _counted(fit, horizon, plausible)
    for doubt in (doubts := [*plausible.doubts, *_doubts(fit, horizon, counts)]):
        warn(doubt)
    each = {what: counts[:2], f"{what}-by": (counts.drawn.cumsum(0), counts.expected.cumsum(0))}
    for i in range(horizon.periods):
        for target, (drawn, expected) in each.items():
            row = {"group": "" if what == "repairs" else None, "target": target, **_dated(record, horizon, i + 1)}
            row |= {"running": counts.covered[i], "clock": "from-now", "mean": drawn[i].mean()}
            row |= {"period": horizon.length, "at_estimate": expected[i].sum()}
            row = with_limits(row, limits_of_draws(drawn[i], asked), asked.side)
            if horizon.replaces and target != what:
                row["stock"] = np.quantile(drawn[i], asked.level, method="inverted_cdf")
            if len(named) == expected.shape[1] > 1:
                row["by_cause"] = dict(zip(named, expected[i], strict=True))
            if horizon.cost:
                row["cost"] = {x: row[x] and row[x] * horizon.cost for x in ("at_estimate", "lower", "upper")}
            rows.append(plain(row))
    past = _past(record, horizon)
    return Prediction(plausible.method, asked.level, asked.side, rows, past, fit, doubts, units_that_left(fit))
