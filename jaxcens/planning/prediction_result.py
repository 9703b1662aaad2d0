"""What `predict` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxcens.support.tables import FORMAT, Displayed, Heading, Table, format_number

if TYPE_CHECKING:
    import pandas

_FORECASTS = {
    "returns": (
        "Returns",
        "covered",
        "The units covered are those now running or planned. One that is returned is not replaced.",
    ),
    "repairs": ("Repairs", "systems", "Every system stays in service, and ages on from the end of its record."),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Prediction(Displayed):
    """It prints as a table.

    Attributes:
        rows: a dict for each prediction, with its `median`, `lower` and `upper`. Its `target` is "failure" (the
            time of the further failure number `at`), "count" (the further failures by time `at`) or "new-unit".
            A forecast has "returns" in the period `at` and "returns-by" its end, each with its `mean` too.
            For repairable systems those are "repairs" and "repairs-by", and `running` counts the systems.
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
        what, who, remark = _FORECASTS[self.rows[0]["target"]]
        return [
            Heading(f"{what} in each coming period of {self.rows[0]['period']:g}, {self.method}"),
            Table(["period", who, "expected", *limits, "expected in all", *limits], lines, left=0),
            remark,
        ]

    def display_blocks(self) -> list[Any]:
        ends, lines = [end for end in ("lower", "upper") if self.side in ("both", end)], []
        if self.rows and self.rows[0]["target"] in _FORECASTS:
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
