"""Estimates with their limits, as the rows of a table. An entry has the fields that it has in JSON."""

import math
from collections.abc import Mapping
from typing import Any

from jaxcens.support.tables import MISSING, Table, format_number, rounded_to

RUN_TO_FAILURE = "it is best to run to failure: the fitted hazard does not rise enough to repay replacing at any age."
NO_OVERHAUL = "it is best never to overhaul: the fitted rate of repairs does not rise enough to repay that at any age."


def _to_two_digits_of(error: float, value: float) -> str:
    text = rounded_to(value, error, 2)
    if not text.lstrip("-").startswith("0.0000") or not float(text):
        return text
    return f"{value:.{max(len(text.lstrip('-0.')) - 1, 0)}e}"


def supported(entry: dict[str, Any], field: str) -> str:
    """One of its numbers, to two digits of the distance to the nearest limit. A limit near 0 or 1 keeps its own two."""
    value, own = entry["value"], entry[field]
    if value is None or own is None:
        return format_number(own, 3)
    if field == "se":
        return _to_two_digits_of(own, own)
    ends = [
        entry[x] for x in ("lower", "upper") if field in (x, "value", "median") and x not in entry.get("unbounded", ())
    ]
    if not (gaps := [abs(end - value) for end in ends if end is not None] or [entry["se"] or 0])[0]:
        return format_number(own, 3)
    is_share = all(0 <= (entry[x] or 0) <= 1 for x in ("value", "lower")) and (entry["upper"] or 2) <= 1
    return _to_two_digits_of(min(*gaps, abs(own) or math.inf, 1 - own if is_share and own < 1 else math.inf), own)


def _cell(entry: dict[str, Any], field: str, is_rounded: bool) -> str:
    if entry.get("never_reached") or entry.get("note") in (RUN_TO_FAILURE, NO_OVERHAUL):
        return "never" if field == "value" else MISSING
    if field in entry.get("unbounded", ()) and entry[field] != 1:
        return "unbounded"
    if entry["value"] is None and field == "se":
        return MISSING
    return supported(entry, field) if is_rounded else format_number(entry[field])


def table_of_entries(entries: Mapping[str, Any], about: Mapping[str, Any], is_rounded: bool = False) -> list[Any]:
    """Return the table, and then the notes on its rows. `about` has a fit's fields for its limits and fixed values."""
    fixed, columns = about.get("fixed", {}), {"value": "estimate" if "fits" in about or "method" in about else "value"}
    if columns["value"] == "estimate":
        columns |= {"se": "std. dev.", "median": "median"} if "prior" in about else {"se": "std. error"}
    ends = [] if about["interval"] == "none" else [end for end in ("lower", "upper") if about["side"] in ("both", end)]
    columns |= {end: f"{100 * about['level']:g}% {end}" for end in ends}
    rows = []
    notes: dict[str, list[str]] = {}
    for name, entry in entries.items():
        cells = [_cell(entry, field, is_rounded) for field in columns]
        if parameter := next((x for x in fixed if f"{name}[".startswith(f"{x}[")), None):
            cells = [format_number(fixed[parameter]), "fixed", *[""] * (len(cells) - 2)]
        rows.append([name, *cells])
        if "note" in entry:
            notes.setdefault(entry["note"], []).append(name)
    return [Table(["quantity", *columns.values()], rows), *(f"{', '.join(x)}: {note}" for note, x in notes.items())]
