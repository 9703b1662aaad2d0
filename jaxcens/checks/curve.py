"""`curve`: what the data show without any model, as a table with limits and a test between the groups."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcens.checks.group_tests import MOST_GROUPS, group_test, verdict
from jaxcens.checks.nonparametric import check_has_a_curve, product_limit, self_consistent
from jaxcens.checks.turnbull_errors import with_limits
from jaxcens.data.curves import failures_and_risks
from jaxcens.data.fleet_curves import mean_cumulative, warnings_about_gaps
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of
from jaxcens.data.usage import spread_out
from jaxcens.reading.read import Data, as_sample
from jaxcens.support.errors import InputError, finite_number, probability
from jaxcens.support.exporting import Tabulated
from jaxcens.support.tables import FORMAT, MISSING, Heading, Table, format_number, plain

if TYPE_CHECKING:
    import pandas

KAPLAN_MEIER, TURNBULL, MEAN_CUMULATIVE = "kaplan-meier", "turnbull", "mean-cumulative"
TITLES = {KAPLAN_MEIER: "Kaplan-Meier", TURNBULL: "Turnbull", MEAN_CUMULATIVE: "Mean cumulative"}
_MOST_PRINTED, _FEWEST_PRINTED = 60, 5
_LIMITS = ("lower", "upper")
Steps = dict[str, np.ndarray]


def _steps(record: Record, method: str, level: float) -> Steps:
    """Return the columns of one group's table, with a row for each step of its curve."""
    if method == MEAN_CUMULATIVE:
        rows = mean_cumulative(record, level)
        names = {"time": "time", "repairs": "value", "se": "se", "lower": "lower", "upper": "upper"}
        return {name: np.array([row[key] for row in rows]) for name, key in names.items()}
    if method == KAPLAN_MEIER or record.is_running.all():
        found, (_, failed, running) = product_limit(record, level), failures_and_risks(record)
    else:
        found = with_limits(record, self_consistent(record), level)
    own = {"at_risk": running, "failed": failed} if method == KAPLAN_MEIER else {"after": found.start}
    survival = np.where(found.survival > 1e-9, found.survival, 0)
    return {"time": found.time, **own, "survival": survival, "lower": found.lower, "upper": found.upper}


def _median(steps: Steps) -> dict[str, float]:
    """Return the age at which the curve first falls to a half, and those at which its limits do."""
    ends = {"value": "survival", "lower": "lower", "upper": "upper"}
    times = steps["time"], steps.get("after", steps["time"])
    below = {name: np.nan_to_num(steps[key], nan=name == "upper") <= 0.5 + 1e-9 for name, key in ends.items()}
    return {name: float(times[name == "lower"][x.argmax()]) if x.any() else np.nan for name, x in below.items()}


def _at_ages(steps: Steps, ages: np.ndarray, oldest: float) -> Steps:
    """Read the curve off at these ages. It is unknown within a step of Turnbull's, and after the last unit was seen."""
    name, place = "repairs" if "repairs" in steps else "survival", np.searchsorted(steps["time"], ages, "right")
    found = {
        key: np.append(float(name == "survival") if key == name else np.nan, steps[key])[place]
        for key in (name, *_LIMITS)
    }
    is_unknown = (ages > oldest) & ((found[name] > 0) | (name == "repairs"))
    if "after" in steps:
        is_unknown |= ages > np.append(steps["after"], np.inf)[place]
    return {"time": ages} | {key: np.where(is_unknown, np.nan, x) for key, x in found.items()}


def _oldest(record: Record) -> float:
    return float(np.where(record.is_running, record.lower, record.upper).max(initial=0))


class Curves(Tabulated):
    """Each group's curve without a model. It prints as tables.

    Attributes:
        method: "kaplan-meier", "turnbull" or "mean-cumulative".
        rows: A dict for each step of each curve, or for each of the ages that were asked for.
        test: The test that all groups have one curve, or None.
        warnings: What a reader should know.
        sample: The data.

    Examples:
        >>> import jaxcens as jc
        >>> [row["survival"] for row in jc.curve([1, "2+", 3, "4+"]).rows]
        [0.75, 0.375]
    """

    def __init__(self, sample: Any, level: float, ages: np.ndarray | None) -> None:
        self.sample, self.level, self._has_ages = sample, level, ages is not None
        whole = Observed.of(sample).record
        if whole.system is None:
            check_has_a_curve(whole)
        record = spread_out(whole)
        self.method = (
            MEAN_CUMULATIVE if record.system is not None else TURNBULL if record.is_between.any() else KAPLAN_MEIER
        )
        self.records = {label: record.take(record.group == g) for g, label in enumerate(record.labels or [""])}
        self.steps = {label: _steps(own, self.method, level) for label, own in self.records.items()}
        self._tables = {
            label: own if ages is None else _at_ages(own, ages, _oldest(self.records[label]))
            for label, own in self.steps.items()
        }
        self.test = group_test(record)
        self.groups = plain([self._about(label, whole.take(whole.group == g)) for g, label in enumerate(self.steps)])
        self.warnings = self._doubts(whole)

    def _about(self, label: str, record: Record) -> dict[str, Any]:
        failures = int(record.count[~record.is_running].sum())
        if self.method == MEAN_CUMULATIVE:
            return {"group": label or None, "systems": len(histories_of(record).start), "repairs": failures}
        return {
            "group": label or None,
            "units": int(record.units),
            "failures": failures,
            "median": _median(self.steps[label]),
        }

    def _doubts(self, whole: Record) -> list[str]:
        found = warnings_about_gaps(whole) if self.method == MEAN_CUMULATIVE else []
        if whole.is_running.all():
            found.append("nothing failed, so the curve is flat and has no limits. The command fit gives a lower limit.")
        elif len(self.steps) > 1 and self.test is None:
            needs = (
                "two systems in each, with repairs that name their system"
                if whole.system is not None
                else "units of two groups on test at once"
            )
            found.append(f"the groups were not tested. That needs at most {MOST_GROUPS} groups, and {needs}.")
        if self.test and self.test["is_rough"]:
            found.append("a group has few failures or systems, so the test's p is only approximate.")
        if whole.usage:
            found.append("each running unit is shared out over the usages that it may have had, which are assumed.")
        if whole.system is None and len(whole.causes) > 1:
            found.append("the causes of failure are pooled. A fit of competing causes gives each one's share.")
        for label, own in self.steps.items() if whole.system is None and np.any(whole.entry) else ():
            if (is_zero := own["survival"] == 0).any() and own["time"][is_zero][0] < _oldest(self.records[label]):
                found.append(
                    f"all the units on watch at {own['time'][is_zero][0]:g} failed, so the curve"
                    f"{label and f' of {label}'} falls to 0 although others entered later. A fit has no such gap."
                )
        return found

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [
            {"group": label or None} | dict(zip(own, values, strict=True))
            for label, own in self._tables.items()
            for values in zip(*plain(list(own.values())), strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `jaxcens curve --json` prints it."""
        about = {"format": FORMAT, "method": self.method, "level": self.level, "groups": self.groups}
        return about | {"rows": self.rows, "test": plain(self.test), "warnings": self.warnings}

    def _records(self) -> list[dict[str, Any]]:
        return [{key: x for key, x in row.items() if key != "group" or x} for row in self.rows]

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows as a frame."""
        import pandas

        return pandas.DataFrame(self._records())

    def _summary(self) -> Table:
        def median(own: dict[str, Any]) -> list[str]:
            return [f"{own[x]:.6g}" if own[x] is not None else "not reached" for x in ("value", *_LIMITS)]

        counted = ("systems", "repairs") if self.method == MEAN_CUMULATIVE else ("units", "failures")
        medians = ["median", *(f"{100 * self.level:g}% {end}" for end in _LIMITS)] * ("units" in counted)
        lines = [
            [
                x["group"] or "all",
                *(f"{x[key]:,}" for key in counted),
                *([f"{self.test['excess'][x['group']]:+,.1f}"] if self.test else ()),
                *(median(x["median"]) if medians else ()),
            ]
            for x in self.groups
        ]
        return Table(["group", *counted, *["beyond those expected"] * bool(self.test), *medians], lines)

    def _table(self, label: str) -> list[Any]:
        own, most = self._tables[label], max(_MOST_PRINTED // len(self._tables), _FEWEST_PRINTED)
        if not (size := len(own["time"])):
            return []
        shown = np.arange(size) if self._has_ages else np.unique(np.linspace(0, size - 1, most).round().astype(int))
        heads = {"after": "after", "time": "by" if "after" in own else "age", "at_risk": "at risk", "failed": "failed"}
        heads |= {"survival": "survival", "repairs": "mean repairs"} | {
            x: f"{100 * self.level:g}% {x}" for x in _LIMITS
        }
        heads = {key: head for key, head in heads.items() if key in own}

        def cell(key: str, x: Any) -> str:
            if key in ("after", "time", "at_risk", "failed"):
                return f"{round(x, 1) if key == 'at_risk' else x:,.10g}" if np.isfinite(x) else MISSING
            is_near_one = "survival" in own and 0.999 < x < 1
            return f"{x:.{min(2 - int(np.log10(1 - x)), 12)}f}" if is_near_one else format_number(x, 4)

        lines = [[cell(key, own[key][i]) for key in heads] for i in shown]
        more = [f"These are {len(shown)} of the {size:,} steps. A saved table has them all."] * (len(shown) < size)
        return [*[Heading(f"Group {label}")] * bool(label), Table(list(heads.values()), lines, left=0), *more]

    def result_blocks(self) -> list[Any]:
        said = {
            KAPLAN_MEIER: "The limits are pointwise, from Greenwood's variance.",
            TURNBULL: "The curve falls somewhere within each interval. The limits are pointwise and large-sample.",
            MEAN_CUMULATIVE: "The limits are pointwise, from the differences between the systems.",
        }[self.method]
        return [
            Heading(f"{TITLES[self.method]} estimate"),
            self._summary(),
            *([verdict(self.test, self.method == MEAN_CUMULATIVE)] if self.test else ()),
            *(block for label in self._tables for block in self._table(label)),
            said + " A dash stands for what the data do not show." * self._has_ages,
        ]

    def display_blocks(self) -> list[Any]:
        return [*self.result_blocks(), *(f"Warning: {warning}" for warning in self.warnings)]


def curve(sample: Data, *, ages: Any = None, level: float = 0.95) -> Curves:
    """Estimate each group's curve without a model, and test whether the groups differ.

    The curve is Kaplan and Meier's for exact times, Turnbull's if some failures lie in intervals, and the mean
    cumulative function for repairs. The test is the log-rank test, its score test for intervals, or for fleets one
    that allows for the differences between systems.

    Args:
        sample: One sample, or anything that `read` takes.
        ages: The ages for the table. By default it has every step.
        level: The confidence level of the pointwise limits.

    Returns:
        The curves, which print as tables. They have `rows`, `test`, `to_dict()`, `to_pandas()` and `save(path)`.

    Examples:
        >>> import jaxcens as jc
        >>> found = jc.curve({"time": [1, 2, 3, 4, 5, 6], "group": list("aaabbb")})
        >>> round(found.test["p_value"], 3)
        0.025
    """
    if (sample := as_sample(sample)).batch_shape:
        raise InputError("a curve is of one sample, not a batch. Choose one with samples[i].")
    if ages is not None:
        ages = np.array([finite_number("each age", x) for x in np.ravel(np.asarray(ages, object))])
    return Curves(sample, probability("level", level), ages)
