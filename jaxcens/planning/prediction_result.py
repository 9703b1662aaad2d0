"""What `predict` returns."""

import dataclasses
import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcens.data.sample import has_readings
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.support.tables import FORMAT, MISSING, Displayed, Heading, Table, format_number, plain, readable
from jaxcens.support.units import unit_in

if TYPE_CHECKING:
    import pandas

_MOST_UNITS = 40
_FORECASTS = {
    "returns": (
        "Returns",
        "covered",
        "The units covered are those now running or planned. One that is returned is not replaced.",
    ),
    "failures": (
        "Failures",
        "running",
        "A unit fails when it crosses the threshold. Each goes on from its last reading.",
    ),
    "spares": ("Spares", "in service", "Each unit that fails is replaced by a new one, which may fail in its turn."),
    "repairs": ("Repairs", "systems", "Each system in service stays so, and ages on from the end of its record."),
}


def shares_of(asked: Procedure) -> list[float]:
    """The shares of futures that lie below the lower limit, the median and the upper limit."""
    return [asked.tail, 0.5, 1 - asked.tail]


def limits_of_draws(drawn: Any, asked: Procedure) -> list[int]:
    """Return the simulated values at those shares. Those of counts are whole numbers."""
    return np.quantile(drawn, shares_of(asked), method="inverted_cdf").tolist()  # type: ignore[no-any-return]


def with_limits(row: dict[str, Any], quantiles: Any, side: str) -> dict[str, Any]:
    lower, median, upper = quantiles
    values = {
        "median": median,
        "lower": None if side == "upper" else lower,
        "upper": None if side == "lower" else upper,
    }
    never = [key for key, x in values.items() if x == math.inf]
    return plain(row | values | ({"never": never} if never else {}))


def amount(value: float | None) -> str:
    """An expected count or a cost, to three digits or to the nearest whole number."""
    if value is None:
        return MISSING
    return f"{value:,.0f}" if value >= 100 or value == int(value) else format_number(value, 3)


def whose(row: dict[str, Any]) -> str:
    """Name the units that a row is for, unless they are those still running."""
    if "withdrawn" in row:
        return f"the {row['running']:,} withdrawn at failure {row['withdrawn']}"
    return f"{row['of']:,} new units" if "of" in row else ""


@dataclasses.dataclass(frozen=True, repr=False)
class Prediction(Displayed):
    """It prints as a table.

    Attributes:
        rows: a dict for each prediction, with its `median`, `lower` and `upper`. Its `target` is "failure" (the
            time of the further failure number `at`), "count" (the further failures by time `at`) or "new-unit".
            After a fit to measurements, "remaining-life" is that of a `unit`, from its last `reading` `at` that age.
            A count names its own `method`. A row with `of` or `withdrawn` is for those units, which `running` counts.
            A forecast has "returns" in the period `at` and "returns-by" its end. Each also has
            `at_estimate`, its mean at the fitted values, and `mean`, its mean over the resamples or the posterior.
            With `replace`, the second has the `stock` of spares that suffices until then with the chance `level`.
            Where they apply it has the date `ending` the period, its `cost`, and `at_estimate` again `by_cause`. For
            repairable systems those are "repairs" and "repairs-by", and `running` counts the systems. `clock` is "age"
            if the running units are all of one age, and otherwise "from-now". If a failure may not come at all, `never`
            lists the row's infinite fields, which are None.
        past: for a forecast, the `count` of failures in each earlier period, if the data show it. The latest is `at` 0.
        fit: the fit that it rests on.
        warnings: what its reader should doubt.
        left_service: the units or systems that were left out, because their dates show that they have left service.
    """

    method: str
    level: float
    side: str
    rows: list[dict[str, Any]]
    past: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    fit: Fit | None = dataclasses.field(default=None, compare=False)
    warnings: list[str] = dataclasses.field(default_factory=list)
    left_service: int = 0

    @property
    def is_forecast(self) -> bool:
        return bool(self.rows) and self.rows[0]["target"] in _FORECASTS

    @property
    def noun(self) -> str:
        """What a forecast counts."""
        if "stock" in self.rows[-1]:
            return "spares"
        return "failures" if self.fit and has_readings(self.fit.sample) else self.rows[0]["target"]

    @property
    def unit_of_age(self) -> str:
        """Where life is in usage, what the periods are counted in. Otherwise it is empty."""
        if not (self.fit and self.fit.sample.usage):
            return ""
        return unit_in((self.fit.solution.source or self.fit.solution.record).value_label) or "units of age"

    @property
    def length_of_a_period(self) -> str:
        """Such as "500 hours"."""
        length, unit = self.rows[0]["period"], self.unit_of_age or unit_in(self.fit and self.fit.solution.time_label)  # type: ignore[arg-type]
        unit = unit or "units of time"
        return f"{readable(length, 9)} {re.sub(r's(?= of |$)', '', unit, count=1) if length == 1 else unit}"

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcens predict --json` prints it."""
        return {
            "format": FORMAT,
            "method": self.method,
            "level": self.level,
            "side": self.side,
            "predictions": self.rows,
            **({"past": self.past} if self.is_forecast else {}),
            "warnings": self.warnings,
            "left_service": self.left_service,
        }

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.rows)

    def _forecast_blocks(self, ends: list[str]) -> list[Any]:
        first, limits = self.rows[0], [f"{100 * self.level:g}% {end}" for end in ends]
        what, who, remark = _FORECASTS[self.noun]
        when = "ending" if "ending" in first else "at"

        def table(header: list[str], cells: Any) -> Table:
            pairs = zip(self.rows[::2], self.rows[1::2], strict=True)
            lines = [[str(one[when]), *cells(one, total)] for one, total in pairs]
            return Table(["period" if when == "at" else "period ending", *header], lines)

        def numbers(*rows: dict[str, Any]) -> list[str]:
            return [amount(row[key]) for row in rows for key in ("at_estimate", *ends)]

        header = ["expected", *limits, "expected in all", *limits]
        blocks = [
            Heading(f"{what} in each coming period, {self.method}"),
            table([who, *header], lambda one, total: [f"{one['running']:,}", *numbers(one, total)]),
            f"Each period is {self.length_of_a_period}. {remark} What is expected is at the fitted values. The "
            "limits allow for their error, and for chance.",
        ]
        if what == "Spares":
            stock = table(
                [f"stock that suffices with {100 * self.level:g}% confidence"],
                lambda _, total: [amount(total["stock"])],
            )
            blocks += [Heading("The stock to hold now, to last until each period ends"), stock]
        if "cost" in first:
            blocks += [Heading("Their cost"), table(header, lambda one, total: numbers(one["cost"], total["cost"]))]
        if "by_cause" in first:
            causes = table(list(first["by_cause"]), lambda one, _: map(amount, one["by_cause"].values()))
            in_all = ["in all", *map(amount, self.rows[-1]["by_cause"].values())]
            blocks += [Heading("Expected by each cause"), causes._replace(rows=[*causes.rows, in_all])]
        elif self.fit and len(self.fit.sample.causes) > 1:
            blocks.append(f"The causes are pooled. competing({self.fit.solution.family.name}) would part them.")
        return blocks

    def display_blocks(self) -> list[Any]:
        ends, lines = [end for end in ("lower", "upper") if self.side in ("both", end)], []
        gone = [f"The dates show that {self.left_service:,} more have left service."] * bool(self.left_service)
        if self.is_forecast:
            return [*self._forecast_blocks(ends), *gone]
        each = [row for row in self.rows if row["target"] == "remaining-life"]
        for row in (row for row in self.rows if row["target"] != "remaining-life"):
            now, units = row["clock"] == "from-now", whose(row) or f"{row['running']:,} running"
            what = {
                "failure": f"{'wait for' if now else 'time of'} {'further ' * (not whose(row))}failure "
                f"{row['at']} of {units}",
                "count": f"failures of {units} {'within' if now else 'by time'} {row['at'] or 0:g}",
                "new-unit": "life of a new unit",
            }[row["target"]]
            cells = [_written(row, key) for key in ("median", *ends)]
            lines.append([what + (f" [{row['group']}]" if row["group"] else ""), *cells])
        mixed = any(row["clock"] == "from-now" and row["target"] != "new-unit" for row in self.rows)
        notes = {
            "The running units differ in age, so their times are further service, counted from now.": mixed
            and not each,
            "The counts' limits are from the bootstrap, as those of a forecast are.": any(
                row.get("method", self.method) != self.method for row in self.rows
            ),
            "The limits on each time are the shortest (HPD).": any("interval" in row for row in self.rows),
            "Never: there is at least that chance that the failure does not come at all.": any(
                "never" in row for row in self.rows
            ),
        }
        header = ["median", *(f"{100 * self.level:g}% {end}" for end in ends)]
        return [
            Heading(f"Predictions, {self.method}"),
            *[Table(["", *header], lines)] * bool(lines),
            *_of_each_unit(each, header, ends),
            *(note for note, applies in notes.items() if applies),
            *gone,
        ]


def _of_each_unit(rows: list[dict[str, Any]], header: list[str], ends: list[str]) -> list[Any]:
    soonest = sorted(rows, key=lambda row: math.inf if row["median"] is None else row["median"])[:_MOST_UNITS]
    lines = [
        [row["unit"], f"{row['at']:g}", f"{row['reading']:g}", *(_written(row, key) for key in ("median", *ends))]
        for row in soonest
    ]
    more = f" These are the {_MOST_UNITS} that fail soonest. The JSON has all {len(rows):,}." * (
        len(rows) > _MOST_UNITS
    )
    blocks = [Heading("Each unit's remaining life"), Table(["unit", "last read at", "reading", *header], lines)]
    return [*blocks, f"Every time is counted from the unit's own last reading.{more}"] * bool(rows)


def _written(row: dict[str, Any], key: str) -> str:
    if key in row.get("never", ()):
        return "never"
    return str(row[key]) if isinstance(row[key], int) else format_number(row[key])
