"""What `evaluate` returns."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from jaxcens.support.entries import table_of_entries
from jaxcens.support.errors import look_up
from jaxcens.support.exporting import Tabulated
from jaxcens.support.tables import FORMAT, Facts, Heading, Table, format_number, plain

if TYPE_CHECKING:
    import pandas

_ROWS = 10
_HEADS = {"unreliability": "share failed", "reliability": "reliability", "hazard": "hazard", "repairs": "repairs"}


class Course(NamedTuple):
    """A quantity and its limits at some ages. Limits that it lacks are NaN."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Subject(Protocol):
    """The life that is evaluated, in one group or under one condition."""

    @property
    def label(self) -> str:
        """Name its group or condition, if there are several."""

    def along(self, kind: str, ages: np.ndarray) -> Course:
        """Compute the "unreliability", the "hazard" or the "repairs" at each age."""

    def span(self) -> tuple[float, float]:
        """Return the ages between which nearly all that is of interest happens."""

    def parts(self) -> list["Subject"]:
        """Return a system's parts, each without limits."""


def round_ages(first: float, last: float) -> np.ndarray:
    """Return about ten evenly spaced round numbers that reach from after `first` to `last`."""
    rough = (last - first) / _ROWS
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * x for x in (1, 2, 2.5, 5, 10) if power * x >= 0.8 * rough)
    steps = np.arange(math.floor(first / step) + 1, math.ceil(last / step - 1e-9) + 1)
    return np.array([float(f"{x:.12g}") for x in step * steps])


class Evaluation(Tabulated):
    """Quantities of a distribution, a fit or a system, and its table by age. It prints as tables.

    Attributes:
        estimates: For each quantity's name, its `value`, `se`, `lower` and `upper`. What it lacks is None.
        gains: A system's parts, in the order of what a longer life of each would add to the first quantity.
        warnings: What a reader should know.

    Examples:
        >>> import jaxcens as jc
        >>> round(jc.evaluate("weibull(2,1000)", "unreliability(500)").estimate("unreliability(500)"), 4)
        0.2212
    """

    def __init__(
        self,
        about: dict[str, Any],
        estimates: dict[str, dict[str, Any]],
        subjects: Sequence[Subject],
        ages: np.ndarray | None,
        gains: Sequence[dict[str, Any]] = (),
        warnings: Sequence[str] = (),
        remark: str = "",
    ) -> None:
        self.about, self.subjects, self.remark, self._ages = about, subjects, remark, ages
        self.estimates, self.gains, self.warnings = plain(estimates), plain(list(gains)), list(warnings)

    def estimate(self, quantity: str) -> float:
        """Give one quantity's value, or NaN if it has none.

        Args:
            quantity: Its name in the table.

        Returns:
            The value.
        """
        value = look_up("quantity in this table", quantity, self.estimates)["value"]
        return math.nan if value is None else float(value)

    @property
    def is_of_repairs(self) -> bool:
        return "repair" in self.about

    @property
    def has_limits(self) -> bool:
        return bool(self.about["interval"] != "none")

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        firsts, lasts = zip(*(x.span() for x in self.subjects), strict=True)
        return min(firsts), max(lasts)

    @functools.cached_property
    def table(self) -> list[dict[str, Any]]:
        """A row for each age, and for each group or condition."""
        rows: list[dict[str, Any]] = []
        for subject in self.subjects:
            ages = round_ages(*subject.span()) if self._ages is None else self._ages
            kinds = ("repairs",) if self.is_of_repairs else ("unreliability", "hazard")
            courses = {kind: subject.along(kind, ages) for kind in kinds}
            if failed := courses.get("unreliability"):
                alive = Course(1 - failed.value, 1 - failed.upper, 1 - failed.lower)
                courses = {"unreliability": failed, "reliability": alive} | courses
            for i, age in enumerate(ages):
                own = {kind: dict(zip(x._fields, (y[i] for y in x), strict=True)) for kind, x in courses.items()}
                rows.append({"group": subject.label or None, "age": age, **own})
        return plain(rows)  # type: ignore[no-any-return]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `jaxcens evaluate --json` prints it."""
        own = {"estimates": self.estimates, "table": self.table, "gains": self.gains, "warnings": self.warnings}
        return plain({"format": FORMAT, **self.about, **own})  # type: ignore[no-any-return]

    def _records(self) -> list[dict[str, Any]]:
        fields = {"value": ""} | ({"lower": "_lower", "upper": "_upper"} if self.has_limits else {})
        places = ("group", "age") if any(row["group"] for row in self.table) else ("age",)
        return [
            {name: row[name] for name in places}
            | {kind + end: row[kind][field] for kind in _HEADS if kind in row for field, end in fields.items()}
            for row in self.table
        ]

    def to_pandas(self) -> "pandas.DataFrame":
        """The table by age."""
        import pandas

        return pandas.DataFrame(self._records())

    def _by_age(self) -> list[Any]:
        if not self.table:
            return []
        kinds, percent = [x for x in _HEADS if x in self.table[0]], f"{100 * self.about['level']:g}%"
        columns = [
            (kind, field)
            for kind in kinds
            for field in ("value", *("lower", "upper") * (self.has_limits and kind != "reliability"))
            if field == "value" or any(row[kind][field] is not None for row in self.table)
        ]
        has_groups = any(row["group"] for row in self.table)
        header = [
            *["group"] * has_groups,
            "age",
            *(_HEADS[k] if f == "value" else f"{percent} {f}" for k, f in columns),
        ]
        lines = [
            [
                *[row["group"] or ""] * has_groups,
                f"{row['age']:,.10g}",
                *(_cell(kind, row[kind][field]) for kind, field in columns),
            ]
            for row in self.table
        ]
        said = "The hazard is the rate of failure, for each unit of time, among the units that have reached that age."
        return [Heading("By age"), Table(header, lines, left=has_groups), *[said] * ("hazard" in kinds)]

    def _of_gains(self) -> list[Any]:
        if not self.gains:
            return []
        lines = [[x["part"], f"{0.01 * x['gradient']:+.3g}", f"{x['share']:.1%}"] for x in self.gains]
        return [
            Heading("What improving each part would gain"),
            Table(["part", f"change in {self.gains[0]['quantity']}", "share"], lines),
            "Each change is for a life of that part that is longer by 1%. It comes from the gradient.",
        ]

    def result_blocks(self, is_rounded: bool = False) -> list[Any]:
        sources = {x["name"]: x["summary"] for x in self.about.get("fits", ())}
        limits = f"Limits: {self.about['interval']}{', one-sided' * (self.about['side'] != 'both')}."
        return [
            Heading(f"Evaluation of {self.about['distribution']}"),
            *[Facts(sources)] * bool(sources),
            *(table_of_entries(self.estimates, self.about, is_rounded) if self.estimates else ()),
            *[f"{limits} {self.remark}".strip()] * self.has_limits,
            *self._of_gains(),
            *self._by_age(),
        ]

    def display_blocks(self) -> list[Any]:
        return [*self.result_blocks(), *(f"Warning: {warning}" for warning in self.warnings)]


def _cell(kind: str, value: float | None) -> str:
    """A reliability near 1 keeps three digits of its distance from there."""
    if kind == "reliability" and value is not None and 0.9 < value < 1:
        return f"{value:.{min(2 - math.floor(math.log10(1 - value)), 12)}f}"
    return format_number(value, 4)
