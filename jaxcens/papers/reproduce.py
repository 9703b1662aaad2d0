"""`reproduce`: recompute a paper's example and simulation tables."""

import collections
import csv
import dataclasses
import functools
import itertools
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcens import datasets
from jaxcens.fitting.fit import fit
from jaxcens.papers import PAPERS
from jaxcens.papers.verdicts import known_reason, measured, verdict
from jaxcens.reading.read import reading
from jaxcens.schemes import as_scheme
from jaxcens.studies.result import Study
from jaxcens.studies.run import study
from jaxcens.support import notation
from jaxcens.support.errors import unknown
from jaxcens.support.tables import Displayed, Heading, Table, as_text, format_number

if TYPE_CHECKING:
    import pandas


def study_files(paper: str) -> list[Path]:
    if paper not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    return sorted(file for file in (Path(__file__).parent / paper).glob("*.toml") if file.stem != "paper")


@dataclasses.dataclass(frozen=True, repr=False)
class Reproduction(Displayed):
    """A paper's figures beside ours. It prints as tables.

    Attributes:
        figures: a dict for each, with `published`, `ours`, their combined Monte Carlo error `mcse`, a `verdict`
            (agrees, differs, unstable or unpublished), and the `reason` for a known discrepancy.
        studies: the result of each study file.
    """

    paper: str
    citation: str
    note: str
    figures: list[dict[str, Any]]
    studies: dict[str, Study]

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "studies": {name: result.to_dict() for name, result in self.studies.items()}}

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.figures)

    def _heading(self) -> list[Any]:
        return [Heading(f"{self.paper}. {self.citation}"), self.note]

    def _tables(self) -> Any:
        return itertools.groupby(self.figures, lambda figure: figure["table"])

    def _counts(self) -> Any:
        verdicts = ("agrees", "differs", "unstable")
        rows = []
        for table, figures in self._tables():
            counts = collections.Counter(figure["verdict"] for figure in figures)
            rows += [] if counts["unpublished"] else [[table, *(str(counts[name]) for name in verdicts)]]
        return Table(["", *verdicts], rows) if rows else "No published figures to compare."

    def summary(self) -> str:
        """How many figures of each table agree."""
        return as_text([*self._heading(), self._counts()])

    def display_blocks(self) -> list[Any]:
        parts = self._heading()
        labels = ("setting", "estimator", "quantity", "measure")
        for table, figures in self._tables():
            reasons: dict[str, int] = {}
            rows = []
            for figure in figures:
                mark = f" [{reasons.setdefault(figure['reason'], len(reasons) + 1)}]" if figure["reason"] else "    "
                numbers = [figure["printed"] or "-", format_number(figure["ours"], 4), format_number(figure["mcse"], 2)]
                rows.append([*(figure[key] for key in labels), *numbers, figure["verdict"] + mark])
            parts += [Heading(table), Table([*labels, "published", "ours", "MC error", "verdict    "], rows, left=4)]
            parts += [f"[{number}] {reason}" for reason, number in reasons.items()]
        compared = {figure["source"] for figure in self.figures}
        parts += [
            block for name, result in self.studies.items() if name not in compared for block in result.display_blocks()
        ]
        return [*parts, self._counts()]


def _example_fitter(example: dict[str, Any]) -> Any:
    @functools.cache
    def fitted(scheme: str, estimator: str) -> Any:
        record = reading(Path(datasets.__file__).with_name(example["data"])).record
        times = np.where(record.lower == 0, example.get("zero_as", 0), record.lower)
        sample = as_scheme(scheme).observe_record(dataclasses.replace(record, lower=times, upper=times))
        return fit(example["distribution"], sample, **example["estimators"][estimator])

    return fitted


def _example_value(fitted: Any, quantity: str, measure: str) -> float:
    if measure in ("lower", "upper"):
        return max(getattr(fitted.interval(quantity), measure), 0.0)
    return fitted.se(quantity) if measure == "se" else fitted.estimate(quantity)


def setting_of(figure: dict[str, str]) -> dict[str, Any]:
    return notation.parse(f"cell({figure['setting'].replace(' ', ',')})").kwargs


def _row_of(result: Study, figure: dict[str, str]) -> dict[str, Any]:
    setting = setting_of(figure)
    (cell,) = [c["cell"] for c in result.cells if setting.items() <= (c["scheme"] | c["truth"]).items()]
    wanted = {"cell": cell, "estimator": figure["estimator"], "quantity": figure["quantity"]}
    (row,) = [row for row in result.rows if wanted.items() <= row.items()]
    return row


def reproduce(paper: str, replicates: int | None = None) -> Reproduction:
    """Recompute the tables of one of five papers, and set them beside the published figures.

    Args:
        paper: "generalized-hybrid", "unified-hybrid", "rayleigh-hybrid", "multiply-censored" or "joint-censored".
        replicates: How many tests to simulate in each cell; by default, the paper's own number.

    Returns:
        Each published figure beside ours, with a verdict.

    Examples:
        >>> import jaxcens as jc
        >>> jc.reproduce("rayleigh-hybrid", replicates=20).paper
        'rayleigh-hybrid'
    """
    files = study_files(paper)
    about = tomllib.loads(files[0].with_name("paper.toml").read_text("utf-8"))
    changes: dict[str, Any] = {} if replicates is None else {"replicates": replicates}
    studies = {file.stem: study(file, **changes) for file in files}
    fitted, figures = _example_fitter(about.get("example", {})), []
    for figure in csv.DictReader(files[0].with_name("published.csv").read_text("utf-8").splitlines()):
        ours: float | None
        printed, why = figure["published"], None
        if figure["source"] == "example":
            ours = _example_value(fitted(figure["setting"], figure["estimator"]), figure["quantity"], figure["measure"])
            error = None
        else:
            row = _row_of(studies[figure["source"]], figure)
            ours, error = measured(row, figure["measure"], about["replicates"])
            why = row["note"] if ours is None else None
        outcome = verdict(printed, ours, error)
        if outcome == "differs":
            why = known_reason(figure | {"printed": printed}, about.get("discrepancies", []))
        numbers = {"printed": printed, "published": float(printed) if printed else None, "ours": ours, "mcse": error}
        figures.append(figure | numbers | {"verdict": outcome, "reason": why})
    return Reproduction(paper, about["citation"], about["note"], figures, studies)
