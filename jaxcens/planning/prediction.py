"""`predict`: limits for failures that have not happened yet."""

import bisect
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcens.data.sample import has_repairs
from jaxcens.fitting.result import Fit
from jaxcens.planning.forecast import Horizon, forecast
from jaxcens.planning.futures import Future, doubts_about, futures_of, plausible_params, running_units, under
from jaxcens.planning.prediction_result import Prediction, shares_of, with_limits
from jaxcens.planning.predictive import Calibrated, Fleet, PosteriorPredictive
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes
from jaxcens.support.errors import InputError, located, positive_number, warn, whole_number

_PERIODS = 6
_MOST_PERIODS = 240


def _predictives(fit: Fit, futures: list[Future], resamples: int) -> Iterator[Calibrated | PosteriorPredictive]:
    procedure = fit.solution.procedure
    points, scheme, last, running = plausible_params(fit, resamples)
    for doubt in doubts_about(points):
        warn(doubt)
    for future in futures:
        fleet, fleets, g = future.fleet, future.fleet, future.pick
        if procedure.bayes_settings or (procedure.model.effect and (future.rows is None or future.lot is not None)):
            yield PosteriorPredictive(under(fit, future, points), fleet)
            continue
        own = scheme.group_schemes[g] if scheme.group_schemes and not np.ndim(g) else scheme
        if len(fleet.age) == 1 and not np.ndim(g) and not isinstance(own, OwnCensoringTimes):
            fleets = Fleet(*(np.atleast_2d(x)[g : g + 1] for x in (last, running)))
        fitted, refits = (under(fit, future, x) for x in (fit.solution.estimate.params, points))
        yield Calibrated(fitted, fleet, refits, fleets, fit.solution.batch.seed)


def _wait(law: Calibrated | PosteriorPredictive, j: int, share: float) -> float:
    from scipy.optimize import brentq

    def excess(log_wait: float) -> float:
        return law.chance(j, np.exp(log_wait)) - share

    low, high = np.log(law.fleet.age.max()) + np.array([-30, 1])
    while excess(high) < 0 and high < 600:
        high += 5
    if not excess(low) < 0 <= excess(high):
        return 0.0 if excess(low) >= 0 else np.inf if excess(high) < 0 else np.nan
    return float(np.exp(brentq(excess, low, high, xtol=1e-7)))


def _count(law: Calibrated | PosteriorPredictive, wait: float, share: float) -> int:
    """The smallest count that the failures stay within with at least the chance `share`."""
    return bisect.bisect(range(1, int(law.fleet.size[0]) + 1), False, key=lambda j: not law.chance(j, wait) > 1 - share)


def _rows(
    law: Calibrated | PosteriorPredictive, failures: list[int], times: list[float], shares: list[float], new_unit: bool
) -> Iterator[Any]:
    running, one_age = int(law.fleet.size[0]), len(law.fleet.age) == 1
    now = float(law.fleet.age[0, 0]) if one_age else 0.0
    facts = {"running": running, "clock": "age" if one_age else "from-now"}
    for j in failures:
        if j > running:
            raise InputError(f"there can be no further failure {j}, with {running} units still running.")
        yield {"target": "failure", "at": j, **facts}, [now + _wait(law, j, share) for share in shares]
    for time in times:
        if time <= now or not running:
            raise InputError(
                f"time {time:g} is not after the test's end at {now:g}." if running else "no unit is still running."
            )
        yield {"target": "count", "at": time, **facts}, [_count(law, time - now, share) for share in shares]
    if new_unit:
        yield {"target": "new-unit", "at": None, "running": 1, "clock": "age"}, law.new_life(np.array(shares))


def _can_see(future: Future, failure: int, time: float = np.inf) -> bool:
    ages = future.fleet.age
    return future.fleet.size[0] >= failure and (len(ages) > 1 or time > ages[0, 0])


def predict(
    fit: Fit,
    failure: int | Sequence[int] | None = None,
    by: float | Sequence[float] = (),
    *,
    level: float | None = None,
    side: str | None = None,
    resamples: int = 9999,
    periods: int | None = None,
    warranty: float | None = None,
    shipments: Sequence[int] = (),
    period: float | None = None,
    cost: float | None = None,
) -> Prediction:
    """Predict further failures among the units still running, and the life of a new unit.

    The limits are calibrated by simulation (Lawless and Fredette 2005), or come from the posterior after `gibbs` or
    `nuts`. Under formulas, the new unit is at the fit's conditions if it has any.

    Args:
        fit: One sample's fit.
        failure: Which further failures to time: 1, the next, by default.
        by: Times by which to count the further failures. If the running units differ in age, all times are counted from
            now.
        level: The confidence level; by default, the fit's.
        side: "lower", "upper" or "both"; by default, the fit's.
        resamples: How many tests to simulate.
        periods: Forecast the returns in each of so many coming periods instead. Each unit ages on from where it is.
        warranty: The age at which cover ends, for that forecast.
        shipments: The units that will enter service as each of those periods begins.
        period: The length of each period, which is 1 by default. For repairable systems the forecast is of repairs,
            and the default is about a tenth of the longest record.
        cost: The cost of one failure, for that forecast.

    Returns:
        A row for each prediction, with its median and limits.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, jc.Type2(n=20, r=4).observe([1, 2, 3, 6]), interval="wald")
        >>> [row["target"] for row in jc.predict(fit, by=10, resamples=199).rows]
        ['failure', 'count', 'new-unit']
    """
    fit.solution.require_one("predict")
    if fit.status != "converged":
        raise InputError(
            "there is no estimate to predict from. With a proper prior, the method importance, gibbs or nuts gives one."
        )
    asked = fit.solution.procedure.with_interval(
        "equal-tailed" if fit.solution.procedure.bayes_settings else None, level, side
    )
    failures = None if failure is None else [whole_number("failure", j, 1) for j in np.atleast_1d(failure)]
    times, rows = [positive_number("each time in by", time) for time in np.atleast_1d(by)], []
    for warning in fit.solution.model.design.formulas.warnings(fit.sample.covariates, fit.solution.conditions):
        warn(warning)
    resamples = whole_number("resamples", resamples, 39, 10**6)
    if has_repairs(fit.sample) or np.size(shipments) or any(x is not None for x in (periods, period, warranty, cost)):
        if failures or times or (fit.solution.conditions and not has_repairs(fit.sample)):
            raise InputError(
                "for repairable systems, predict counts the repairs. Give only --periods, --period and --cost."
                if has_repairs(fit.sample)
                else "a forecast is for the units on record, and goes without --failure, --by and --at."
            )
        periods = whole_number("periods", _PERIODS if periods is None else periods, 1, _MOST_PERIODS)
        return forecast(fit, Horizon.of(fit, periods, period, warranty, shipments, cost), asked, resamples)
    futures, has_formulas = list(futures_of(fit, running_units(fit))), fit.solution.model.has_formulas
    for future, law in zip(futures, _predictives(fit, futures, resamples), strict=True):
        wanted, own_times, label = [1] * bool(law.fleet.size[0]) if failures is None else failures, times, future.label
        if has_formulas:  # levels stop at different times, so each is asked only what it can answer, if any can
            wanted = [j for j in wanted if _can_see(future, j) or not any(_can_see(x, j) for x in futures)]
            own_times = [t for t in times if _can_see(future, 1, t) or not any(_can_see(x, 1, t) for x in futures)]
        new_unit = future.rows is not None or not (fit.solution.conditions or np.ndim(future.pick))
        with located(f"group {label!r}" if label else "predict"):
            found = _rows(law, wanted, own_times, shares_of(asked), new_unit)
            rows += [with_limits({"group": label, **row}, quantiles, asked.side) for row, quantiles in found]
    method = (
        "posterior-predictive" if asked.bayes_settings else "bootstrap" if fit.solution.model.effect else "calibrated"
    )
    return Prediction(method, asked.level, asked.side, rows, fit=fit)
