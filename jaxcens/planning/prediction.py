"""`predict`: limits for failures that have not happened yet."""

import bisect
import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcens.bayes.sampling import Sampler
from jaxcens.data.covariates import written_condition
from jaxcens.data.record import Record
from jaxcens.data.sample import record_of
from jaxcens.fitting.result import Fit
from jaxcens.models.conditions import rows_at
from jaxcens.models.model import Model
from jaxcens.models.quantities import columns_at
from jaxcens.planning.forecast import forecast_rows
from jaxcens.planning.predictive import Calibrated, Fleet, PosteriorPredictive, resampled_tests
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes
from jaxcens.schemes.implied import scheme_to_repeat
from jaxcens.support.errors import InputError, located, positive_number, warn, whole_number
from jaxcens.support.tables import FORMAT, Displayed, Heading, Table, format_number, plain

if TYPE_CHECKING:
    import pandas

_MOST_AGES = 200
_PERIODS = 6
_MOST_WITHOUT_ESTIMATE = 0.1
_MOST_LEVELS = 12
_MOST_IN_A_MIXED_FLEET = 2000


@dataclasses.dataclass(frozen=True, repr=False)
class Prediction(Displayed):
    """It prints as a table.

    Attributes:
        rows: a dict for each prediction, with its `median`, `lower` and `upper`. Its `target` is "failure" (the
            time of the further failure number `at`), "count" (the further failures by time `at`) or "new-unit".
            A forecast has "returns" in the period `at` and "returns-by" its end, each with its `mean` too.
            `clock` is "age" if the running units are all of one age, and otherwise "from-now". If a failure may
            not come at all, `never` lists the row's infinite fields, which are None.
    """

    method: str
    level: float
    side: str
    rows: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcens predict --json` prints it."""
        return {
            "format": FORMAT,
            "method": self.method,
            "level": self.level,
            "side": self.side,
            "predictions": self.rows,
        }

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.rows)

    def _forecast_blocks(self, ends: list[str]) -> list[Any]:
        def cells(row: dict[str, Any]) -> list[str]:
            return [format_number(row["mean"], 3), *(f"{row[key]:,}" for key in ("median", *ends))]

        pairs = zip(self.rows[::2], self.rows[1::2], strict=True)
        lines = [[str(one["at"]), f"{one['running']:,}", *cells(one), *cells(total)] for one, total in pairs]
        limits = ["median", *(f"{100 * self.level:g}% {end}" for end in ends)]
        return [
            Heading(f"Returns in each coming period, {self.method}"),
            Table(["period", "covered", "expected", *limits, "expected in all", *limits], lines, left=0),
            "The units covered are those now running or planned. One that is returned is not replaced.",
        ]

    def display_blocks(self) -> list[Any]:
        ends, lines = [end for end in ("lower", "upper") if self.side in ("both", end)], []
        if self.rows and self.rows[0]["target"] == "returns":
            return self._forecast_blocks(ends)
        for row in self.rows:
            now = row["clock"] == "from-now"
            what = {
                "failure": f"{'wait for' if now else 'time of'} further failure "
                f"{row['at']} of {row['running']:,} running",
                "count": f"failures of {row['running']:,} running {'within' if now else 'by time'} {row['at'] or 0:g}",
                "new-unit": "life of a new unit",
            }[row["target"]]
            cells = [_written(row, key) for key in ("median", *ends)]
            lines.append([what + (f" [{row['group']}]" if row["group"] else ""), *cells])
        mixed = any(row["clock"] == "from-now" and row["target"] != "new-unit" for row in self.rows)
        notes = {
            "The running units differ in age, so their times are further service, counted from now.": mixed,
            "Never: there is at least that chance that the failure does not come at all.": any(
                "never" in row for row in self.rows
            ),
        }
        return [
            Heading(f"Predictions, {self.method}"),
            Table(["", "median", *(f"{100 * self.level:g}% {end}" for end in ends)], lines),
            *(note for note, applies in notes.items() if applies),
        ]


def _written(row: dict[str, Any], key: str) -> str:
    if key in row.get("never", ()):
        return "never"
    return str(row[key]) if isinstance(row[key], int) else format_number(row[key])


def _running(fit: Fit) -> Record:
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


def _fleet(record: Record) -> Fleet:
    ages, position = np.unique(record.lower, return_inverse=True)
    counts = np.bincount(position, record.count)
    if len(ages) > _MOST_AGES:  # pool neighbours, at their mean age
        pool = np.arange(len(ages)) * _MOST_AGES // len(ages)
        ages, counts = np.bincount(pool, ages * counts) / np.bincount(pool, counts), np.bincount(pool, counts)
    return Fleet(ages[:, None], counts[:, None].astype(float))


def _distributions(rows: Any, model: Model, params: Any) -> Any:
    """With the axes (group, lane): of each group, or under the one condition that has these `rows`."""
    return (model if rows is None else model.at_conditions(columns_at([rows]))).distribution(params)


class _Future(NamedTuple):
    """Units to predict for. `pick` takes their part of an array that has a row for each group."""

    label: str | None
    fleet: Fleet
    pick: Any = 0
    rows: Any = None


def _futures(fit: Fit) -> Iterator[_Future]:
    """Each group's units. Many levels make one fleet, in which every unit keeps its own distribution."""
    model, running = fit.solution.model, _running(fit)
    if model.has_formulas and model.groups > _MOST_LEVELS:
        if len(running.count) > _MOST_IN_A_MIXED_FLEET and not fit.solution.conditions:
            raise InputError(f"more than {_MOST_IN_A_MIXED_FLEET:,} rows are still running. Give --at, for a new unit.")
        if 0 < len(running.count) <= _MOST_IN_A_MIXED_FLEET:
            yield _Future("all levels", Fleet(running.lower[:, None], running.count[:, None]), running.group)
        elif not fit.solution.conditions:
            raise InputError("no unit is still running. Give --at, for a new unit.")
    else:
        for g, label in enumerate(fit.sample.groups or [""]):
            yield _Future(label or None, _fleet(running.take(running.group == g)), g)
    for condition in fit.solution.conditions:
        rows = rows_at(model.design, condition)
        yield _Future(written_condition(condition), _fleet(running.take(running.count < 0)), rows=rows)


def _predictives(fit: Fit, futures: list[_Future], resamples: int) -> Iterator[Calibrated | PosteriorPredictive]:
    procedure = fit.solution.procedure

    def under(future: _Future, params: Any) -> Any:
        return jax.tree.map(
            lambda x: np.atleast_2d(x)[future.pick], Kernel(_distributions, future.rows)(procedure.model, params)
        )

    if procedure.bayes_settings:
        if not isinstance(procedure.estimator, Sampler):
            raise InputError("a posterior prediction needs draws. Use the method gibbs or nuts.")
        draws = tuple(x.reshape(-1, *x.shape[2:-1]).T for x in fit.solution.estimate.details.params)
        yield from (PosteriorPredictive(under(future, draws), future.fleet) for future in futures)
        return
    try:
        scheme = scheme_to_repeat(fit.sample)
    except InputError as error:
        raise InputError(f"a calibrated prediction must simulate the test, but {error}. Use the method nuts.") from None
    cost = procedure.fitting_cost * resamples / 4
    tests = fit.solution.batch.run(
        resampled_tests, resamples, procedure, fit.solution.estimate, scheme=scheme, cost=cost
    )
    points, last, running = jax.tree.map(lambda x: x[..., 0], tests)
    if (without_estimate := np.isnan(points[0]).reshape(-1, resamples).any(0).mean()) > _MOST_WITHOUT_ESTIMATE:
        warn(
            f"{without_estimate:.0%} of the simulated tests had no estimate and were left out, so these limits may be "
            "too narrow. The method nuts, with a proper prior, needs no such estimates."
        )
    for future in futures:
        fleet, fleets, g = future.fleet, future.fleet, future.pick
        own = scheme.group_schemes[g] if scheme.group_schemes and not np.ndim(g) else scheme
        if len(fleet.age) == 1 and not np.ndim(g) and not isinstance(own, OwnCensoringTimes):
            fleets = Fleet(*(np.atleast_2d(x)[g : g + 1] for x in (last, running)))
        yield Calibrated(
            under(future, fit.solution.estimate.params), fleet, under(future, points), fleets, fit.solution.batch.seed
        )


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


def _can_see(future: _Future, failure: int, time: float = np.inf) -> bool:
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
        periods: Forecast the returns in each of so many coming periods instead. A period is one unit of time.
        warranty: The age at which cover ends, for that forecast.
        shipments: The units that will enter service as each of those periods begins.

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
            "there is no estimate to predict from. With a proper prior, the method gibbs or nuts gives one."
        )
    asked = fit.solution.procedure.with_interval(
        "equal-tailed" if fit.solution.procedure.bayes_settings else None, level, side
    )
    tail = (1 - asked.level) / (2 if asked.side == "both" else 1)
    failures = None if failure is None else [whole_number("failure", j, 1) for j in np.atleast_1d(failure)]
    times, rows = [positive_number("each time in by", time) for time in np.atleast_1d(by)], []
    for warning in fit.solution.model.design.formulas.warnings(fit.sample.covariates, fit.solution.conditions):
        warn(warning)
    futures, has_formulas = list(_futures(fit)), fit.solution.model.has_formulas
    laws = _predictives(fit, futures, whole_number("resamples", resamples, 39, 10**6))
    shares, is_forecast = [tail, 0.5, 1 - tail], periods is not None or warranty is not None or np.size(shipments) > 0
    if is_forecast and (len(futures) > 1 or failures or times):
        raise InputError("a forecast of returns is for one population, and goes without --failure, --by and --at.")
    if is_forecast and np.size(shipments) and has_formulas:
        raise InputError("planned shipments have no covariates, so they cannot go with a formula.")
    for future, law in zip(futures, laws, strict=True):
        wanted, own_times, label = [1] * bool(law.fleet.size[0]) if failures is None else failures, times, future.label
        if has_formulas:  # levels stop at different times, so each is asked only what it can answer, if any can
            wanted = [j for j in wanted if _can_see(future, j) or not any(_can_see(x, j) for x in futures)]
            own_times = [t for t in times if _can_see(future, 1, t) or not any(_can_see(x, 1, t) for x in futures)]
        new_unit = future.rows is not None or not (fit.solution.conditions or np.ndim(future.pick))
        with located(f"group {label!r}" if label else "predict"):
            found: Any = _rows(law, wanted, own_times, shares, new_unit)
            if is_forecast:
                fits = law.refits if isinstance(law, Calibrated) else law.draws
                found = forecast_rows(
                    fits,
                    law.fleet,
                    _PERIODS if periods is None else periods,
                    warranty,
                    shipments,
                    shares,
                    fit.solution.batch.seed,
                )
            for row, (lower, median, upper) in found:
                limits = {
                    "lower": None if asked.side == "upper" else lower,
                    "upper": None if asked.side == "lower" else upper,
                }
                values = {"median": median, **limits}
                never = [key for key, x in values.items() if x == np.inf]
                rows.append(plain({"group": label, **row, **values, **({"never": never} if never else {})}))
    method = "posterior-predictive" if asked.bayes_settings else "bootstrap" if is_forecast else "calibrated"
    return Prediction(method, asked.level, asked.side, rows)
