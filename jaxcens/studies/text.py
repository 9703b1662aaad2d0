"""A study as blocks of text and tables."""

import itertools
from typing import Any

from jaxcens.schemes.catalogue.measured import Measured
from jaxcens.schemes.catalogue.progressive import AdaptiveProgressiveType2
from jaxcens.support import notation
from jaxcens.support.tables import Facts, Heading, Table, format_number, format_with_error

_HEADER = ("estimator", "quantity", "truth", "bias", "MSE", "coverage", "width", "used")


def written(table: dict[str, Any], key: str) -> str:
    """A cell's scheme or truth in the `name(...)` notation."""
    return notation.shortened(notation.write(table[key], {name: x for name, x in table.items() if name != key}))


def _line(row: dict[str, Any]) -> list[str]:
    with_errors = [format_with_error(row[name], row[f"{name}_mcse"]) for name in ("bias", "mse", "coverage")]
    truth, width = format_number(row["truth"], 4), format_number(row["width"], 4)
    return [row["estimator"], row["quantity"], truth, *with_errors, width, f"{row['used']:,}"]


def _remarks(rows: list[dict[str, Any]]) -> list[str]:
    about: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        without_estimate = ", ".join(f"{count:,} {label}" for label, count in row["statuses"].items())
        mean = row["note"] and row["note"] + f": the mean is {format_number(row['mean'], 4)}" * (row["truth"] is None)
        doubt = row["doubtful"] and f"{row['doubtful']:,} replicates would have drawn a warning as single fits"
        for remark in filter(None, [without_estimate and f"no estimate in {without_estimate}", doubt, mean]):
            about.setdefault((row["estimator"], remark), []).append(row["quantity"])
    return [f"{label} ({', '.join(names)}): {remark}" for (label, remark), names in about.items()]


def informed_priors(rows: list[dict[str, Any]]) -> str:
    labels = dict.fromkeys(row["estimator"] for row in rows if row.get("prior_knew_the_truth"))
    return f"The prior knew the truth, as no real analysis would, for: {'; '.join(labels)}." if labels else ""


def _endings(cell: dict[str, Any]) -> str:
    shares = cell["stopped_by"]
    if list(shares) == ["draw"]:
        return "the duration is the last time on record"
    if cell["scheme"]["kind"] == Measured.name:
        return "a failure is a unit whose last reading is beyond the threshold"
    if "levels" in shares:
        return "each level stopped by its own rule, and the duration is the longest's"
    if cell["scheme"]["kind"] == AdaptiveProgressiveType2.name:
        return f"all stopped at the last planned failure, {shares['t']:.1%} of them after t, when withdrawals cease"
    return "stopped by " + ", ".join(f"{term} {share:.1%}" for term, share in shares.items() if term != "draw")


def replicates_of(rows: list[dict[str, Any]]) -> str:
    counts = sorted({row["replicates"] for row in rows})
    return " to ".join(f"{x:,}" for x in dict.fromkeys([counts[0], counts[-1]]))


def _precision(cell: dict[str, Any], replicates: int) -> dict[str, str]:
    facts = {"replicates": f"{replicates:,}"} if "is_precise" in cell else {}
    if "controls" in cell:
        facts["controls"] = str(cell["controls"] or f"none, because {cell['without_controls']}")
    return facts


def describe_study(rows: list[dict[str, Any]], cells: list[dict[str, Any]], seed: int) -> list[Any]:
    widths = Table(_HEADER, list(map(_line, rows))).natural_widths()
    blocks: list[Any] = [
        f"{replicates_of(rows)} replicates in each cell, seed {seed}. Monte Carlo standard errors in brackets."
    ]
    for index, group in itertools.groupby(rows, lambda row: row["cell"]):
        cell, own = cells[index], list(group)
        means = f"{cell['mean_failures']:.2f} failures, duration {format_number(cell['mean_duration'], 4)}"
        blocks += [
            Heading(f"Cell {index}: {written(cell['truth'], 'distribution')} under {written(cell['scheme'], 'kind')}"),
            Facts({"on average": f"{means}; {_endings(cell)}"} | _precision(cell, own[0]["replicates"])),
            Table(_HEADER, list(map(_line, own)), 2, widths),
            *_remarks(own),
        ]
    short = ", ".join(str(cell["cell"]) for cell in cells if not cell.get("is_precise", True))
    ran_out = short and f"These cells ran out of replicates before they reached the relative error: {short}."
    return [*blocks, *filter(None, [informed_priors(rows), ran_out])]
