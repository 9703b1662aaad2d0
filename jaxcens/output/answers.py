"""The estimates that a report opens with: one in a sentence, or several in a table."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from jaxcens.support.entries import NO_OVERHAUL, RUN_TO_FAILURE, supported
from jaxcens.support.tables import MISSING, Table, readable

IN_TIME = ("mean", "median", "quantile", "residual-life", "mtbf", "replacement")
_MOST_ROWS = 12
_NAME = re.compile(r"([a-z-]+)(?:\(([^()]*)\))?((?:\[.*\])?)", re.DOTALL)
_SUBJECTS = {
    "median": "The median life",
    "mean": "The mean life",
    "reliability": "The share of units that outlast {at}",
    "unreliability": "The share of units that fail by {at}",
    "hazard": "The rate of failure at the age of {at}, for each {one}",
    "residual-life": "The mean life left at the age of {at}",
    "mtbf": "The mean time between repairs at the age of {at}",
    "repairs": "A system's number of repairs by the age of {at}",
    "replacement": "The best age for {renewal}",
    "replacement-cost": "The least long-run cost for each {one}",
    "acceleration": "The factor of acceleration",
    "outlives": "The chance that a unit of the first outlives one of the second",
}


def place_in(name: str) -> str:
    """Return what a quantity's brackets hold, in parentheses after a space."""
    where = name.partition("[")[2].removesuffix("]").replace("][", ", ")
    return f" ({where})" * bool(where)


def each(unit: str) -> str:
    return unit.strip().removesuffix("s") or "unit of time"


def _subject(name: str, unit: str, is_overhaul: bool) -> tuple[str, str, str]:
    """Return what to call the quantity, a gloss on that, and its kind."""
    found = _NAME.fullmatch(name)
    kind, argument = (found[1], found[2]) if found else ("", None)
    try:
        number = float((argument or "0").rpartition("=")[2].partition(",")[0])
    except ValueError:
        kind, number = "", 0.0
    if kind == "quantile":
        return f"B{100 * number:g} life{place_in(name)}", f", the age by which {100 * number:g}% fail,", kind
    if kind == "quantile-ratio":
        return f"The ratio of B{100 * number:g} lives{place_in(name)}", "", kind
    if kind not in _SUBJECTS or (kind == "outlives" and argument):
        return f"The value of {name}", "", kind
    renewal = "an overhaul" if is_overhaul else "replacement"
    subject = _SUBJECTS[kind].format(at=f"{readable(number, 9)}{unit}", one=each(unit), renewal=renewal)
    return subject + place_in(name), "", kind


def number(entry: Mapping[str, Any], field: str) -> str:
    if entry["lower"] is None and entry["upper"] is None and entry[field] is not None:
        return readable(entry[field])
    text = supported(dict(entry), field)
    return f"{float(text):,.0f}" if re.fullmatch(r"-?\d+|.*e\+(0\d|1[0-4])", text) else text


def _ends(entry: Mapping[str, Any]) -> list[str]:
    return [end for end in ("lower", "upper") if entry[end] is not None and end not in entry.get("unbounded", ())]


def limits(entry: Mapping[str, Any], about: Mapping[str, Any], unit: str = "") -> str:
    ends, is_bayes = _ends(entry), "prior" in about
    how = f"With {100 * about['level']:g}% {'probability' if is_bayes else 'confidence'} it is"
    if len(ends) == 2:
        return f" {how} between {number(entry, 'lower')} and {number(entry, 'upper')}{unit}."
    if ends:
        return f" {how} {'at least' if ends == ['lower'] else 'at most'} {number(entry, ends[0])}{unit}."
    return " It has no limits." * (about["interval"] != "none")


def _centred(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """A posterior without a mean has its median in that place."""
    return {**entry, "value": entry["median"]} if entry["value"] is None and entry.get("median") is not None else entry


def stated(subject: str, entry: Mapping[str, Any], about: Mapping[str, Any], unit: str = "") -> str:
    entry = _centred(entry)
    value = "has no estimate" if entry["value"] is None else f"is about {number(entry, 'value')}{unit}"
    return f"{subject} {value}.{limits(entry, about, unit)}"


def answers(entries: Mapping[str, Any], about: Mapping[str, Any], unit: str) -> Iterator[str | Table]:
    """`about` has a fit's fields for its limits. `unit` follows each time, with its space."""
    rows, is_overhaul = [], about.get("repair") == "minimal"
    ends = [end for end in ("lower", "upper") if about["side"] in ("both", end) and about["interval"] != "none"]
    for name, entry in list(entries.items())[:_MOST_ROWS]:
        subject, gloss, kind = _subject(name, unit, is_overhaul)
        entry, own = _centred(entry), unit * (kind in IN_TIME)
        if entry.get("note") in (RUN_TO_FAILURE, NO_OVERHAUL):
            yield f"{subject} does not exist, because {entry['note']}"
        elif entry.get("never_reached"):
            yield f"{subject}{gloss} is never reached, since only a fraction of the units can fail."
        elif len(entries) == 1:
            yield stated(subject + gloss, entry, about, own)
        else:
            cells = [number(entry, x) if x == "value" or x in _ends(entry) else MISSING for x in ("value", *ends)]
            rows.append([subject + gloss.removesuffix(",") + f", in{own}" * bool(own), *cells])
    if rows:
        yield Table(["", "estimate" if ends else "value", *(f"{100 * about['level']:g}% {end}" for end in ends)], rows)
    if len(entries) > _MOST_ROWS:
        yield f"The results have {len(entries) - _MOST_ROWS} more."
