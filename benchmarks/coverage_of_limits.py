"""How often the limits hold the truth. NumPy draws each data set, and jaxcens sees only its rows, as a user's file."""

import sys
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from measuring import Figure

import jaxcens as jc
from jaxcens.runtime import compiling
from jaxcens.runtime.parallel import on_threads

_SHAPE, _TESTS, _FORECASTS = 2.0, 2000, 1000
_TRUTHS = {"shape": _SHAPE, "quantile(0.1)": (-np.log(0.9)) ** (1 / _SHAPE)}
_CALIBRATED = "calibrated(resamples=199,censoring=fixed)"
Draw = Callable[[np.random.Generator], jc.Sample]


def _counted(lower: np.ndarray, upper: np.ndarray) -> jc.Sample:
    rows, count = np.unique(np.column_stack([lower, upper]), axis=0, return_counts=True)
    return jc.Sample.from_intervals(*rows.T, count)


def _one_shot(rng: np.random.Generator) -> jc.Sample:
    times = np.repeat([0.3, 0.5, 0.8, 1.2], 10)
    failed = rng.weibull(_SHAPE, len(times)) <= times
    return _counted(np.where(failed, 0, times), np.where(failed, times, np.inf))


def _late_entry(rng: np.random.Generator) -> jc.Sample:
    entry = rng.uniform(0, 1, 30)
    life = (entry**_SHAPE + rng.exponential(size=30)) ** (1 / _SHAPE)
    return jc.Sample.from_times(np.minimum(life, entry + 0.25), life <= entry + 0.25, entry=entry)


def _truncated(rng: np.random.Generator) -> jc.Sample:
    life, limit = rng.weibull(_SHAPE, 60), rng.uniform(0.5, 2.5, 60)
    seen = np.flatnonzero(life <= limit)[:15]
    return jc.Sample.from_times(life[seen], right_truncation=limit[seen])


def _lots(rng: np.random.Generator, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The ages and the lives of six lots, which were shipped 0.04 apart."""
    ages = np.repeat(0.04 * np.arange(1, 7), each)
    return ages, rng.weibull(_SHAPE, len(ages))


def _as_chart(ages: np.ndarray, life: np.ndarray) -> jc.Sample:
    period = np.ceil(life / 0.04)
    return _counted(np.where(life <= ages, 0.04 * (period - 1), ages), np.where(life <= ages, 0.04 * period, np.inf))


def _as_field_data(ages: np.ndarray, life: np.ndarray) -> jc.Sample:
    return _counted(np.minimum(life, ages), np.where(life <= ages, life, np.inf))


DESIGNS: dict[str, Draw] = {
    "Type-II, 3 failures of 20": lambda rng: jc.Type2(20, 3).observe(rng.weibull(_SHAPE, 20)),
    "Type-I, 3 expected of 20": lambda rng: jc.Type1(20, 0.403).observe(rng.weibull(_SHAPE, 20)),
    "One-shot, 16 expected of 40": _one_shot,
    "Late entry, 8 expected of 30": _late_entry,
    "Right truncation, 15 failures": _truncated,
    "Warranty chart, 10 expected of 420": lambda rng: _as_chart(*_lots(rng, 70)),
}


def _share(
    what: str, covers: Callable[[np.random.Generator], list[bool]], names: list[str], count: int
) -> Iterator[Figure]:
    """Of the data sets that have an estimate. A limit that was not found counts as a miss."""

    def one(seed: int) -> list[bool] | None:
        try:
            return covers(np.random.default_rng(seed))
        except jc.NoEstimateError:
            return None

    # Each fit alone would be compiled the quick way, but thousands repay more effort.
    with mock.patch.dict(compiling._REPAYING_WORK, once=(10_000, np.inf)):
        found = [x for x in on_threads(one, range(count)) if x is not None]
    print(f"{what}: {len(found):,} of {count:,} had an estimate", file=sys.stderr)
    for name, share in zip(names, np.mean(found, 0), strict=True):
        yield Figure(f"{what}: {name}", 100 * share)


def of_design(what: str) -> Iterator[Figure]:
    def covers(rng: np.random.Generator) -> list[bool]:
        # With one seed for all, they would share the error of one set of resamples.
        sample, options = DESIGNS[what](rng), {"quantities": "quantile(0.1)", "seed": int(rng.integers(2**31))}
        tables = (jc.fit(jc.Weibull, sample, interval=x, **options) for x in (_CALIBRATED, "profile"))
        return [
            x.lower <= truth <= x.upper
            for fit in tables
            for name, truth in _TRUTHS.items()
            for x in [fit.interval(name)]
        ]

    names = [f"{name}, {how}" for how in ("calibrated", "profile") for name in ("shape", "B10 life")]
    return _share(what, covers, names, _TESTS)


def of_forecasts(what: str, rows: Callable[..., jc.Sample], each: int) -> Iterator[Figure]:
    def covers(rng: np.random.Generator) -> list[bool]:
        ages, life = _lots(rng, each)
        fit = jc.fit(jc.Weibull, rows(ages, life), seed=int(rng.integers(2**31)))
        found = jc.predict(fit, periods=6, period=0.04, resamples=399).rows
        later = [((life > ages) & (life <= ages + 0.04 * periods)).sum() for periods in (1, 6)]
        return [row["lower"] <= x <= row["upper"] for row, x in zip((found[0], found[-1]), later, strict=True)]

    return _share(what, covers, ["the next period", "six periods in all"], _FORECASTS)


def _survivors(rng: np.random.Generator, scheme: jc.Scheme) -> tuple[jc.Fit, float, int]:
    """A test, and the failures among its survivors if it went on for as long again."""
    life = rng.weibull(_SHAPE, scheme.n)
    stop = float((sample := scheme.observe(life)).stop)
    return jc.fit(jc.Weibull, sample, seed=int(rng.integers(2**31))), stop, ((life > stop) & (life <= 2 * stop)).sum()


def _large_fleet(rng: np.random.Generator) -> tuple[jc.Fit, float, int]:
    ages, life = _lots(rng, 1000)
    fit = jc.fit(jc.Weibull, _as_field_data(ages, life), seed=int(rng.integers(2**31)))
    return fit, 0.24, ((life > ages) & (life <= ages + 0.24)).sum()


def _repaired_fleet(rng: np.random.Generator) -> tuple[jc.Fit, float, int]:
    """Twenty systems with scales of their own, watched to the age 1.5, and their repairs in the next 0.5."""
    scales = np.exp(0.25 * rng.normal(size=(20, 1)))
    ages = scales * rng.exponential(size=(20, 60)).cumsum(1) ** (1 / _SHAPE)
    system, time = np.nonzero(ages <= 1.5)[0], ages[ages <= 1.5]
    log = {"unit": np.r_[system, :20], "time": np.r_[time, [1.5] * 20], "status": [1] * len(time) + [0] * 20}
    sample = jc.read(log, system="unit", covariates="unit")
    fit = jc.fit(jc.Weibull, sample, model="life ~ (1|unit)", seed=int(rng.integers(2**31)))
    return fit, 0.5, ((ages > 1.5) & (ages <= 2)).sum()


COUNTS = {
    "Forecast after Type-II, 5 failures of 200": lambda rng: _survivors(rng, jc.Type2(200, 5)),
    "Forecast after Type-I, 8 expected of 200": lambda rng: _survivors(rng, jc.Type1(200, 0.2)),
    "Forecast from the posterior, 140 expected": _large_fleet,
    "Forecast of repairs, 20 systems that differ": _repaired_fleet,
}


def of_counts(what: str, count: int = _FORECASTS) -> Iterator[Figure]:
    def holds(rng: np.random.Generator) -> list[bool]:
        fit, wait, later = COUNTS[what](rng)
        row = jc.predict(fit, periods=1, period=wait, resamples=399).rows[0]
        return [later >= row["lower"], later <= row["upper"]]

    return _share(what, holds, ["the lower limit alone, of 97.5", "the upper limit alone, of 97.5"], count)


def of_every_forecast() -> Iterator[Figure]:
    for failures, each in ((10, 70), (100, 700)):
        yield from of_forecasts(f"Forecast from a chart, {failures} expected", _as_chart, each)
    yield from of_forecasts("Forecast from exact times, 10 expected", _as_field_data, 70)
    for what in COUNTS:
        yield from of_counts(what, _FORECASTS // 5 if "repairs" in what else _FORECASTS)  # lots are slow to fit


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    for what in DESIGNS:
        yield from of_design(what)
    yield from of_every_forecast()
