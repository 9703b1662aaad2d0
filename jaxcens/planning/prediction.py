"""`predict`: limits for failures that have not happened yet."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxcens.data.sample import has_readings, has_repairs
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.fitting.wear import doubts_about_the_model
from jaxcens.planning.counts import simulated_counts, with_pools
from jaxcens.planning.forecast import Horizon, forecast
from jaxcens.planning.futures import Future, futures_among, futures_of, under
from jaxcens.planning.plausible import Plausible, plausible_for
from jaxcens.planning.prediction_result import Prediction, limits_of_draws, shares_of, with_limits
from jaxcens.planning.predictive import NEW, Calibrated, Fleet, PosteriorPredictive
from jaxcens.planning.remaining_lives import wear_predictions
from jaxcens.planning.service import doubts_about_service, running_units, units_that_left
from jaxcens.quantities.future import Among
from jaxcens.support.errors import InputError, located, positive_number, unknown, warn, whole_number

_PERIODS = 6
_MOST_PERIODS = 240
# In times the oldest age: the waits at which pooled units must fail as the whole fleet does.
_WAITS = np.geomspace(1e-5, 30, 12)


def _usual_time(fit: Fit, future: Future) -> float:
    """Return a time of about the size of the waits."""
    return (fit.solution.record.lower.max() or 1.0) if future.among.new else future.fleet.age.max(initial=0)


def _law(fit: Fit, future: Future, plausible: Plausible) -> Calibrated | PosteriorPredictive:
    """Return the predictive distribution of the times of the future's failures."""
    future = with_pools(fit, future, plausible, _WAITS * future.fleet.age.max(initial=0))
    if plausible.is_posterior or future.is_of_known_lots(fit):
        return PosteriorPredictive(under(fit, future, plausible.with_estimates()), future.fleet)
    fleets = future.fleet
    if plausible.last is not None and len(fleets.age) and not any(future.among):
        fleets = Fleet(plausible.last[future.pick][None], plausible.running[future.pick][None])
    fitted, refits = (under(fit, future, x) for x in (Plausible(fit.solution.estimate.params, False), plausible))
    return Calibrated(fitted, future.fleet, refits, fleets, fit.solution.batch.seed, _usual_time(fit, future))


def _wait(law: Calibrated | PosteriorPredictive, j: int, share: float, usual: float) -> float:
    from scipy.optimize import brentq

    def excess(log_wait: float) -> float:
        return law.chance(j, np.exp(log_wait)) - share

    low, high = np.log(usual) + np.array([-30, 1])
    while law.fleet.age.max() == NEW and excess(low) >= 0 and low > -300:
        low -= 30
    while excess(high) < 0 and high < 600:
        high += 5
    if not excess(low) < 0 <= excess(high):
        return 0.0 if excess(low) >= 0 else np.inf if excess(high) < 0 else np.nan
    return float(np.exp(brentq(excess, low, high, xtol=1e-7)))


def _shortest(quantiles: Callable[[list[float]], Any], level: float) -> list[float]:
    """Return the shares below the ends of the shortest interval, with the median's between them."""
    from scipy.optimize import minimize_scalar

    def width(below: float) -> float:
        lower, upper = quantiles([below, below + level])
        return float(np.nan_to_num(upper - lower, nan=1e300, posinf=1e300))

    room = 1 - level
    best = minimize_scalar(width, bounds=(0, room), method="bounded", options={"xatol": 1e-4 * room})
    below = 0.0 if width(0.0) <= best.fun else best.x
    return [below, 0.5, below + level]


def _rows(
    fit: Fit, future: Future, plausible: Plausible, asked: Procedure, failures: list[int], times: list[float]
) -> Iterator[Any]:
    new_unit = future.rows is not None or not (fit.solution.conditions or np.ndim(future.pick))
    law = functools.cache(lambda: _law(fit, future, plausible))

    def limits(quantiles: Callable[[list[float]], Any]) -> Any:
        return quantiles(_shortest(quantiles, asked.level) if asked.interval_method.name == "hpd" else shares_of(asked))

    def times_of(j: int, shares: list[float]) -> list[float]:
        return [now + (share and _wait(law(), j, share, _usual_time(fit, future))) for share in shares]

    def lives(shares: list[float]) -> np.ndarray:
        floor = -np.inf if fit.solution.family.traits.real_line else 0
        return np.where(np.array(shares) > 0, law().new_life(np.array([x or 0.5 for x in shares])), floor)

    running, one_age = int(future.fleet.size[0]), _has_one_age(future)
    now = float(future.fleet.age[0, 0]) if one_age else 0.0
    facts = {"running": running, "clock": "age" if one_age else "from-now"}
    facts |= {key: x for key, x in zip(("of", "withdrawn"), future.among, strict=True) if x}
    kind = {"interval": "hpd"} if asked.interval_method.name == "hpd" else {}
    for j in failures:
        if j > running:
            raise InputError(
                f"there can be no further failure {j}, with {running} units "
                f"{'to predict for' if any(future.among) else 'still running'}."
            )
        yield {"target": "failure", "at": j, **facts, **kind}, limits(functools.partial(times_of, j))
    for time in times:
        if time <= now or not running:
            raise InputError(
                f"time {time:g} is not after the test's end at {now:g}." if running else "no unit is still running."
            )
        (drawn,) = simulated_counts(fit, future, plausible, [time - now])
        yield {"target": "count", "at": time, **facts, "method": plausible.method}, limits_of_draws(drawn, asked)
    if new_unit and not any(future.among):
        yield {"target": "new-unit", "at": None, "running": 1, "clock": "age", **kind}, limits(lives)


def _has_one_age(future: Future) -> bool:
    return len(future.fleet.age) == 1


def _can_see(future: Future, failure: int, time: float = np.inf) -> bool:
    return future.fleet.size[0] >= failure and (not _has_one_age(future) or time > future.fleet.age[0, 0])


def predict(
    fit: Fit,
    failure: int | Sequence[int] | None = None,
    by: float | Sequence[float] = (),
    *,
    level: float | None = None,
    side: str | None = None,
    resamples: int | None = None,
    periods: int | None = None,
    warranty: float | None = None,
    shipments: Sequence[int] = (),
    period: float | None = None,
    cost: float | None = None,
    of: int | None = None,
    withdrawn: int | None = None,
    interval: str | None = None,
    replace: bool = False,
) -> Prediction:
    """Predict further failures among the units still running, and the life of a new unit.

    The limits come from simulated tests and their refits. They come from the posterior after a sampler, with lots, and
    with many failures. Under formulas, the new unit is at the fit's conditions if it has any.

    After a fit to measurements, each unit that is short of the threshold gets its remaining life from its own readings.

    Args:
        fit: One sample's fit.
        failure: Which further failures to time: 1, the next, by default.
        by: Times by which to count the further failures. If the running units differ in age, all times are counted from
            now.
        level: The confidence level; by default, the fit's.
        side: "lower", "upper" or "both"; by default, the fit's.
        resamples: How many tests to simulate, or draws to take: 9,999 by default, and fewer for large data.
        periods: Forecast the returns in each of so many coming periods instead. Each unit ages on from where it is.
        warranty: The age at which cover ends, for that forecast.
        shipments: The units that will enter service as each of those periods begins. With groups or levels, it is a
            dict of such lists by label.
        period: The length of each period, which is 1 by default. For repairable systems the forecast is of repairs,
            and the default is about a tenth of the longest record.
        cost: The cost of one failure, for that forecast.
        of: Predict for another test, of so many new units, in place of the units still running.
        withdrawn: Predict for the units that were withdrawn at the failure of this number.
        interval: For a Bayes fit, "hpd" gives each time its shortest limits. The default is "equal-tailed".
        replace: In a forecast, each unit that fails is replaced by a new one, so the count is of spares.

    Returns:
        A row for each prediction, with its median and limits.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, jc.Type2(n=20, r=4).observe([1, 2, 3, 6]), interval="wald")
        >>> [row["target"] for row in jc.predict(fit, by=10, resamples=199).rows]
        ['failure', 'count', 'new-unit']
    """
    fit.solution.require_one("predict")
    fit.solution.require_a_distribution("a prediction")
    if fit.status != "converged":
        raise InputError(
            "there is no estimate to predict from. With a proper prior, the method importance, gibbs or nuts gives one."
        )
    if fit.solution.model.changing_ranks:
        raise InputError("a prediction needs the stress to come. Give the times at which it changed, as changes=[...].")
    if interval not in (None, "equal-tailed", "hpd"):
        raise unknown("interval for a prediction", interval, ("equal-tailed", "hpd"))
    if interval == "hpd" and not fit.solution.procedure.bayes_settings:
        raise InputError("hpd limits need a posterior. Use the method quadrature, importance, gibbs or nuts.")
    kind = (interval or "equal-tailed") if fit.solution.procedure.bayes_settings else None
    asked = fit.solution.procedure.with_interval(kind, level, side)
    failures = None if failure is None else [whole_number("failure", j, 1) for j in np.atleast_1d(failure)]
    times, rows = [positive_number("each time in by", time) for time in np.atleast_1d(by)], []
    for warning in fit.solution.model.design.formulas.warnings(fit.sample.covariates, fit.solution.conditions):
        warn(warning)
    resamples = None if resamples is None else whole_number("resamples", resamples, 39, 10**6)
    among = Among(*(0 if x is None else whole_number(name, x, 1) for name, x in (("of", of), ("withdrawn", withdrawn))))
    if all(among):
        raise InputError("give --of for new units or --withdrawn for old ones, not both.")
    is_forecast = replace or np.size(shipments) or any(x is not None for x in (periods, period, warranty, cost))
    if fit.sample.usage and not is_forecast and (failures or times or any(among)):
        raise InputError("the running units' usage is not known, so their failures have no order. Give --periods.")
    if has_repairs(fit.sample) or fit.sample.usage or is_forecast:
        if interval == "hpd":
            raise InputError("hpd limits are for times. A forecast's counts have equal tails, so leave --interval out.")
        if failures or times or any(among) or (fit.solution.conditions and not has_repairs(fit.sample)):
            raise InputError(
                "for repairable systems, predict counts the repairs. Give only --periods, --period and --cost."
                if has_repairs(fit.sample)
                else (
                    "a forecast is for the units on record, and goes without --failure, --by, --at, --of and "
                    "--withdrawn."
                )
            )
        periods = whole_number("periods", _PERIODS if periods is None else periods, 1, _MOST_PERIODS)
        return forecast(
            fit, Horizon.of(fit, periods, period, warranty, shipments, cost, bool(replace)), asked, resamples
        )
    if has_readings(fit.sample):
        if any(among) or interval == "hpd":
            raise InputError("--of, --withdrawn and hpd limits are for a test of lives. Leave them out.")
        plausible = plausible_for(fit, resamples)
        for doubt in (doubts := [*plausible.doubts, *doubts_about_the_model(fit.solution)]):
            warn(doubt)
        drawn = wear_predictions(fit, plausible, failures or (), times)
        rows = [with_limits(row, limits_of_draws(x, asked), asked.side) for row, x in drawn]
        return Prediction(plausible.method, asked.level, asked.side, rows, [], fit, doubts)
    futures = futures_among(fit, among) if any(among) else futures_of(fit, running_units(fit))
    plausible = plausible_for(fit, resamples)
    for doubt in (doubts := [*plausible.doubts, *(() if any(among) else doubts_about_service(fit))]):
        warn(doubt)
    for future in futures:
        wanted, own_times, label = (
            [1] * bool(future.fleet.size[0]) if failures is None else failures,
            times,
            future.label,
        )
        if future.is_of_levels:  # they stop at different times, so each is asked only what it can answer, if any can
            wanted = [j for j in wanted if _can_see(future, j) or not any(_can_see(x, j) for x in futures)]
            own_times = [t for t in times if _can_see(future, 1, t) or not any(_can_see(x, 1, t) for x in futures)]
        with located(f"group {label!r}" if label else "predict"):
            found = _rows(fit, future, plausible, asked, wanted, own_times)
            rows += [with_limits({"group": label, **row}, quantiles, asked.side) for row, quantiles in found]
    method = plausible.method if plausible.is_posterior or fit.solution.model.lots else "calibrated"
    return Prediction(method, asked.level, asked.side, rows, [], fit, doubts, 0 if any(among) else units_that_left(fit))
