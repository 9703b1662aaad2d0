"""A fit as text for the terminal."""

import textwrap
from typing import Any

import numpy as np

from jaxcens.quantities import B10_LIFE
from jaxcens.tables import format_number, format_table, printable

_STOPPED_BY = {
    "n": "at the last failure",
    "r": "at the r-th failure",
    "k": "at the k-th failure",
    "ranks": "at the last of its ranks",
    "t": "by the clock, at t",
    "t1": "by the clock, at t1",
    "t2": "by the clock, at t2",
}
_DIAGNOSTICS = {
    "draws": ("draws", ",d"),
    "r_hat": ("R-hat", ".3f"),
    "effective_sample_size": ("effective size", ",.0f"),
    "divergences": ("divergences", "d"),
}


def _units(fit: dict[str, Any]) -> str:
    untimed = fit["failures"] - fit["exact_failures"]
    groups = f" in {len(fit['groups'])} groups" if len(fit["groups"]) > 1 else ""
    failed = f"{fit['failures']:,} failed" + (f" ({untimed:,} without an exact time)" if untimed else "")
    return f"{fit['n']:,}{groups}: {failed}, {fit['n'] - fit['failures']:,} still running"


def describe_fit(title: str, fit: dict[str, Any]) -> str:
    """From the fit's JSON form, so that the two cannot differ."""
    facts = {"survival": f"S(t) = {fit['survival']}", "units": _units(fit)}
    if fit["scheme"]:
        facts |= {"scheme": fit["scheme"], "stopped": f"{_STOPPED_BY[fit['stopped_by']]}: time {fit['stop']:.8g}"}
    bayes = "prior" in fit
    if bayes:
        facts["prior"] = ", ".join(f"{name} ~ {text}" for name, text in fit["prior"].items())
        facts["loss"] = fit["loss"]
    elif fit["loglik"] is not None:
        facts["log-likelihood"] = f"{fit['loglik']:.4f}"
    for key, (label, form) in _DIAGNOSTICS.items():
        if key in fit["diagnostics"]:
            facts[label] = ", ".join(format(x or 0, form) for x in np.atleast_1d(fit["diagnostics"][key]))
    b10 = {name.replace(B10_LIFE, "B10 life", 1): entry for name, entry in fit["b10_life"].items()}
    percent = f"{100 * fit['level']:g}%"
    columns = {"value": "estimate", "se": "std. dev." if bayes else "std. error"} | (
        {"median": "median"} if bayes else {}
    )
    columns |= {"lower": f"{percent} lower", "upper": f"{percent} upper"}
    rows = []
    notes: dict[str, list[str]] = {}
    for name, entry in (fit["estimates"] | b10).items():
        cells = [format_number(entry[field]) for field in columns]
        fixed = name.partition("[")[0] in fit["fixed"]
        rows.append([name, cells[0], "fixed", *[""] * (len(cells) - 2)] if fixed else [name, *cells])
        if "note" in entry:
            notes.setdefault(entry["note"], []).append(name)
    about = " about the MLE" if fit["method"] == "lindley" else ""
    return "\n".join(
        [
            title,
            *(f"  {label:<16}{text}" for label, text in facts.items()),
            "",
            format_table(["quantity", *columns.values()], rows),
            "",
            f"Limits: {fit['interval']}{about}. B10 life is the time by which 10% have failed.",
            *(textwrap.fill(printable(f"{', '.join(names)}: {note}"), 110) for note, names in notes.items()),
        ]
    )


def describe_batch(title: str, status: np.ndarray, entries: dict[str, dict[str, Any]]) -> str:
    counts = ", ".join(
        f"{count:,} {label}" for label, count in zip(*np.unique(status, return_counts=True), strict=True)
    )
    rows = []
    for name, entry in entries.items():
        found = entry["value"][~np.isnan(entry["value"])]
        spread = np.quantile(found, [0.05, 0.5, 0.95], method="nearest") if len(found) else [None] * 3
        rows.append([name, *map(format_number, spread)])
    return f"{title}: {status.size:,} samples ({counts})\n\n" + format_table(
        ["estimates of", "5%", "median", "95%"], rows
    )
