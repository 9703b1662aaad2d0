"""`predict`: limits for failures that have not happened yet."""

import bisect
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcens.bayes.sampling import Sampler
from jaxcens.fitting.result import Fit
from jaxcens.planning.predictive import Calibrated, Fleet, PosteriorPredictive, resampled_tests
from jaxcens.schemes.implied import scheme_to_repeat
from jaxcens.schemes.random_censoring import OwnCensoringTimes
from jaxcens.support.errors import InputError, located, positive_number, whole_number
from jaxcens.support.tables import FORMAT, Displayed, Heading, Table, format_number, plain

if TYPE_CHECKING:
    import pandas

_MOST_AGES = 200


@dataclasses.dataclass(frozen=True, repr=False)
class Prediction(Displayed):
    """It prints as a table.

    Attributes:
        rows: a dict for each prediction, with its `median`, `lower` and `upper`. Its `target` is "failure" (the
            time of the further failure number `at`), "count" (the further failures by time `at`) or "new-unit".
            `clock` is "age" if the running units are all of one age, and otherwise "from-now".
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

    def _blocks(self) -> list[Any]:
        ends, lines = [end for end in ("lower", "upper") if self.side in ("both", end)], []
        for row in self.rows:
            now = row["clock"] == "from-now"
            what = {
                "failure": f"{'wait for' if now else 'time of'} further failure "
                f"{row['at']} of {row['running']:,} running",
                "count": f"failures of {row['running']:,} running {'within' if now else 'by time'} {row['at'] or 0:g}",
                "new-unit": "life of a new unit",
            }[row["target"]]
            cells = [
                str(row[key]) if isinstance(row[key], int) else format_number(row[key]) for key in ("median", *ends)
            ]
            lines.append([what + (f" [{row['group']}]" if row["group"] else ""), *cells])
        mixed = any(row["clock"] == "from-now" and row["target"] != "new-unit" for row in self.rows)
        return [
            Heading(f"Predictions, {self.method}"),
            Table(["", "median", *(f"{100 * self.level:g}% {end}" for end in ends)], lines),
            *(
                ["The running units differ in age, so their times are further service, counted from now."]
                if mixed
                else []
            ),
        ]


def _fleet(fit: Fit, group: int) -> Fleet:
    """Under a scheme, units that were withdrawn before the end are no longer running."""
    record, scheme = fit.sample._to_record(), fit.sample.scheme
    record = record.take(record.is_running & (record.group == group))
    if scheme is not None and not isinstance(scheme, OwnCensoringTimes):
        record = record.take(record.lower >= fit.sample.stop)
    if record.is_negative.any():
        raise InputError("a prediction needs the ages of the running units, and some are negative. Shift the values.")
    ages, position = np.unique(np.maximum(record.lower, 1e-12 * record.lower.max(initial=0)), return_inverse=True)
    counts = np.bincount(position, record.count)
    if len(ages) > _MOST_AGES:  # pool neighbours, at their mean age
        pool = np.arange(len(ages)) * _MOST_AGES // len(ages)
        ages, counts = np.bincount(pool, ages * counts) / np.bincount(pool, counts), np.bincount(pool, counts)
    return Fleet(ages[:, None], counts[:, None].astype(float))


def _predictives(fit: Fit, resamples: int) -> Iterator[Calibrated | PosteriorPredictive]:
    """One for each group."""
    procedure, groups = fit._procedure, range(len(fit.sample.groups) or 1)
    if procedure.bayes_settings:
        if not isinstance(procedure.estimator, Sampler):
            raise InputError("a posterior prediction needs draws. Use the method gibbs or nuts.")
        draws = {name: np.reshape(fit.draws(name), (len(groups), -1)) for name in fit._family.parameters}
        for g in groups:
            yield PosteriorPredictive(
                fit._family._unchecked(**{name: x[g] for name, x in draws.items()}), _fleet(fit, g)
            )
        return
    try:
        scheme = scheme_to_repeat(fit.sample)
    except InputError as error:
        raise InputError(f"a calibrated prediction must simulate the test, but {error}. Use the method nuts.") from None
    cost = procedure.fitting_cost * resamples / 4
    tests = fit._batch.run(resampled_tests, resamples, procedure, fit._estimate, scheme=scheme, cost=cost)
    for g in groups:
        refits, last, running = jax.tree.map(lambda x, g=g: x.reshape(len(groups), -1)[g], tests)
        fleet, own = _fleet(fit, g), getattr(scheme, "parts", [scheme] * len(groups))[g]
        fleets = (
            fleet if isinstance(own, OwnCensoringTimes) or len(fleet.age) != 1 else Fleet(last[None], running[None])
        )
        fitted = jax.tree.map(lambda x, g=g: np.ravel(x)[g], fit.distribution)
        yield Calibrated(fitted, fleet, refits, fleets, fit._batch.seed)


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
    law: Calibrated | PosteriorPredictive, failures: list[int], times: list[float], shares: list[float]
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
    yield {"target": "new-unit", "at": None, "running": 1, "clock": "age"}, law.new_life(np.array(shares))


def predict(
    fit: Fit,
    failure: Any = None,
    by: Any = (),
    *,
    level: float | None = None,
    side: str | None = None,
    resamples: int = 9999,
) -> Prediction:
    """Predict from one sample's fit: calibrated by simulation, or from the posterior after `gibbs` or `nuts`.

    A new unit's life is always predicted. The level and the side are the fit's unless given.

    Args:
        failure: which further failures to time: 1, the next, by default.
        by: times by which to count the further failures. If the running units differ in age, all times are
            counted from now.
    """
    fit._require_one("predict")
    if fit.status != "converged":
        raise InputError(
            "there is no estimate to predict from. With a proper prior, the method gibbs or nuts gives one."
        )
    asked = fit._procedure.with_interval("equal-tailed" if fit._procedure.bayes_settings else None, level, side)
    tail = (1 - asked.level) / (2 if asked.side == "both" else 1)
    failures = None if failure is None else [whole_number("failure", j, 1) for j in np.atleast_1d(failure)]
    times, rows = [positive_number("each time in by", time) for time in np.atleast_1d(by)], []
    laws = _predictives(fit, whole_number("resamples", resamples, 39, 10**6))
    for label, law in zip(fit.sample.groups or [None], laws, strict=True):
        wanted = [1] * bool(law.fleet.size[0]) if failures is None else failures
        with located(f"group {label!r}" if label else "predict"):
            for row, (lower, median, upper) in _rows(law, wanted, times, [tail, 0.5, 1 - tail]):
                limits = {
                    "lower": None if asked.side == "upper" else lower,
                    "upper": None if asked.side == "lower" else upper,
                }
                rows.append(plain({"group": label, **row, "median": median, **limits}))
    return Prediction("posterior-predictive" if asked.bayes_settings else "calibrated", asked.level, asked.side, rows)
