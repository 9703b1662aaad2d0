"""What `study` returns, and its forms as a table, JSON, CSV and a data frame."""

import csv
import dataclasses
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from jaxcens.bayes.priors import CENTRED
from jaxcens.studies import journal
from jaxcens.studies.controls import Controls, Regressor
from jaxcens.studies.design import Cell
from jaxcens.studies.kernel import TrueValues
from jaxcens.studies.replicates import CellRun
from jaxcens.studies.tails import Tail
from jaxcens.studies.tally import Tally, measures
from jaxcens.studies.text import describe_study
from jaxcens.studies.truths import described
from jaxcens.support import textfile
from jaxcens.support.errors import InputError, whole_number
from jaxcens.support.symbols import checked_style
from jaxcens.support.tables import FORMAT, Displayed, plain, spreadsheet_text

if TYPE_CHECKING:
    import pandas

SUFFIXES = (".json", ".csv", ".tex", ".md", ".txt")


def summarise_cell(
    index: int, cell: Cell, replicates: int, true_values: TrueValues, tally: Tally, tails: list[Tail]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    named = [
        (analysis, name) for analysis in cell.analyses for request in analysis.requests for name, _ in request.columns
    ]
    regressor: Any = cell.controls
    if isinstance(regressor, Controls):
        regressor = Regressor.of(tally.cell.control_products, regressor.model.size(len(cell.scheme.group_labels) or 1))
    rows = [
        {"cell": index, "estimator": analysis.label, "quantity": name, "truth": true_values.truth[i]}
        | {"interval": str(analysis.procedure.interval_method), "level": analysis.procedure.level}
        | {"side": analysis.procedure.side, "replicates": replicates}
        | measures(
            jax.tree.map(lambda x, i=i: x[i], tally.rows),
            *(part[i] for part in true_values),
            has_mean=tails[i].has_mean,
            has_mse=tails[i].has_mse,
            two_sided=analysis.procedure.side == "both",
            regressor=None if isinstance(regressor, str) else regressor,
            extremes=tally.extremes[i],
        )
        for i, (analysis, name) in enumerate(named)
    ]
    for row, (analysis, _) in zip(rows, named, strict=True):
        procedure = analysis.procedure
        if any(x.quantity.kind == "failure" and row["quantity"] in dict(x.columns) for x in analysis.requests):
            row |= {"truth": None, "mean": None}
        if CENTRED in procedure.settings()["prior"]:
            row["prior_knew_the_truth"] = True
        if procedure.model.edges and row["used"] and not (row["intervals"] or row["note"] or row["interval"] == "none"):
            row["note"] = "these limits do not hold for what moves with an end of the support; profile limits do"
    facts = {
        "cell": index,
        "scheme": {"kind": cell.scheme.name, **cell.scheme.term_values},
        "truth": described(cell.drawn_from, cell.scheme),
        "mean_failures": tally.cell.failures / replicates,
        "mean_duration": tally.cell.duration / replicates,
        "stopped_by": dict(zip(cell.scheme.stopping_cases, tally.cell.cases / replicates, strict=True)),
    }
    if regressor is not None:
        facts |= (
            {"controls": 0, "without_controls": regressor}
            if isinstance(regressor, str)
            else {"controls": len(regressor.unit) - 1}
        )
    return plain(rows), plain(facts)


@dataclasses.dataclass(frozen=True, repr=False)
class Study(Displayed):
    """The outcome of a study. It prints as a table.

    Attributes:
        rows: a dict for each cell, estimator and quantity, with its bias, MSE and coverage. None marks a
            measure that has no value, and the row's `note` says why.
        cells: a dict for each truth and scheme, with the mean failures and duration and the stopping cases.
        seed: the seed, which alone decides `rows` and `cells`.
        seconds: the time spent compiling and running.
        table: the caption, label and symbols of its LaTeX tables.
    """

    rows: list[dict[str, Any]]
    cells: list[dict[str, Any]]
    seed: int
    seconds: dict[str, float] = dataclasses.field(compare=False)
    table: dict[str, Any] = dataclasses.field(default_factory=dict)

    def with_runs(self, runs: list[CellRun]) -> "Study":
        """Remember how each cell ran. That holds users' code, so it is no field, and is never saved or pickled."""
        vars(self)["_runs"] = runs
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_runs"}

    def replicates(self, cell: int = 0) -> "pandas.DataFrame":
        """Compute one cell's estimates again from the seed, replicate by replicate.

        Args:
            cell: The cell's number, which is its place in `cells`.

        Returns:
            A frame with a row for each replicate, estimator and quantity. Its columns are `replicate`, `estimator`,
            `quantity`, `estimate`, `se`, `lower`, `upper` and `status`. A number that does not exist is NaN.

        Examples:
            >>> import jaxcens as jc
            >>> result = jc.study(truth="exponential(1)", schemes="type2(n=20,r=5)", replicates=100)
            >>> bool(abs(result.replicates()["estimate"].mean() - result.rows[0]["mean"]) < 1e-9)
            True
        """
        cell = whole_number("cell", cell, 0, len(self.cells) - 1)
        if "_runs" not in vars(self):
            raise InputError(
                "a saved study has its results, but not the estimators' settings. Run it again with jc.study, which "
                "takes no time if it has a checkpoint."
            )
        is_plain = not self.cells[cell].get("controls")
        means = [row["mean"] if is_plain else None for row in self.rows if row["cell"] == cell]
        return vars(self)["_runs"][cell].replicates(means)

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcens study --json` prints it."""
        return {"format": FORMAT, "seed": self.seed, "rows": self.rows, "cells": self.cells} | (
            {"table": self.table} if self.table else {}
        )

    def _flat_rows(self) -> list[dict[str, Any]]:
        """Each row with its cell's settings beside it, all as plain values."""
        settings = []
        for cell in self.cells:
            means = {"mean_failures": cell["mean_failures"], "mean_duration": cell["mean_duration"]}
            cases = {f"stopped_by_{term}": share for term, share in cell["stopped_by"].items()}
            settings.append(journal.flat_settings(cell) | means | cases)
        blank = dict.fromkeys(key for flat in (*settings, *self.rows) for key in flat)
        return [
            {"cell": None, **blank, **settings[row["cell"]], **row}
            | {"statuses": "; ".join(f"{label} {count}" for label, count in row["statuses"].items())}
            for row in self.rows
        ]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each cell, estimator and quantity, with the cell's settings in columns of their own."""
        import pandas

        frame = pandas.DataFrame(self._flat_rows())
        empty = [name for name in frame if name != "note" and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def to_csv(self) -> str:
        """The same columns as `to_pandas`."""
        rows, text = self._flat_rows(), io.StringIO()
        lines = [list(rows[0]), *(list(row.values()) for row in rows)]
        csv.writer(text, lineterminator="\n").writerows(map(spreadsheet_text, line) for line in lines)
        return text.getvalue()

    def to_latex(
        self, caption: str | None = None, label: str | None = None, symbols: Mapping[str, str] | None = None
    ) -> str:
        """Make booktabs tables of "MSE (bias)" and "coverage (width)", to the digits that the errors support.

        Each argument replaces that of the study file's `table`. Between dollar signs, they may hold mathematics.

        Args:
            caption: The text that begins each caption.
            label: The first table's label. The others have -2, -3 and so on after it.
            symbols: What to write for a quantity, an estimator or a setting, by its name.

        Returns:
            The LaTeX source, which needs the package booktabs alone.
        """
        given = {key: x for key, x in {"caption": caption, "label": label, "symbols": symbols}.items() if x is not None}
        return journal.latex(self.rows, self.cells, checked_style(self.table | given))

    def to_markdown(self) -> str:
        """The same tables as `to_latex`."""
        return journal.markdown(self.rows, self.cells)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the form that the name ends in: .json (which `jaxcens.load` reads), .csv, .tex, .md or .txt."""
        textfile.check_destination(path, SUFFIXES)
        forms = (
            lambda: json.dumps(self.to_dict(), indent=1),
            self.to_csv,
            self.to_latex,
            self.to_markdown,
            self.__repr__,
        )
        writers = dict(zip(SUFFIXES, forms, strict=True))
        with textfile.atomic_file(path) as file:
            file.write(writers[Path(path).suffix.lower()]().rstrip("\n") + "\n")

    def display_blocks(self) -> list[Any]:
        return describe_study(self.rows, self.cells, self.seed)
