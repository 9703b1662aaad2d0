"""A study's tables as journals lay them out: a row for each design, and a column for each estimator."""

import collections
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcens.bayes.losses import LOSSES
from jaxcens.formulas.stress import parse_stress
from jaxcens.models.status import Status
from jaxcens.schemes.catalogue.inspections import ProgressiveType1Interval
from jaxcens.schemes.levels import EachGroup
from jaxcens.schemes.removals import removal_plan
from jaxcens.studies.text import informed_priors, replicates_of
from jaxcens.support import notation
from jaxcens.support.latex import as_latex
from jaxcens.support.symbols import escaped, typeset
from jaxcens.support.tables import MISSING, Table, markdown_text, rounded_to

_PAIRS = (("mse", "bias", "MSE (bias)"), ("coverage", "width", "Coverage (mean width)"))
_LONGEST_PLAN = 20
# Quantities share a table as long as it has no more rows than this, which is about a page.
_MOST_ROWS = 40


def flat_settings(cell: dict[str, Any]) -> dict[str, Any]:
    scheme, truth = dict(cell["scheme"]), dict(cell["truth"])
    flat = {"scheme": scheme.pop("kind"), **scheme, "distribution": truth.pop("distribution")}
    flat |= {f"true_{name}": value for name, value in truth.items()}
    return {key: notation.write_value(x) if isinstance(x, list) else x for key, x in flat.items()}


def _of_each_group(cell: dict[str, Any]) -> dict[str, Any]:
    """Return each term of each group's own scheme, under a name such as n[X]."""
    found: dict[str, Any] = {}
    for label, text in list(cell["scheme"].items())[1:]:
        call = notation.parse(text)
        own = _as_papers_write({"scheme": {"kind": call.name, **call.kwargs}, "truth": {"distribution": ""}})
        found |= {f"{key}[{label}]": x for key, x in own.items() if key != "distribution"}
    return found


def _as_papers_write(cell: dict[str, Any]) -> dict[str, Any]:
    """With m after n, and the removals in the short form."""
    flat, removals = flat_settings(cell), cell["scheme"].get("removals")
    if stress := flat.pop("stress", None):  # its terms are shorter columns than the whole is
        own = parse_stress(stress)
        terms = {"stresses" if key == "levels" else key: notation.write_value(x) for key, x in own.terms.items()}
        flat |= {"stress": f"{own.kind} in {own.variable}", **terms}
    if cell["scheme"]["kind"] == EachGroup.name:
        return _of_each_group(cell) | {key: x for key, x in flat.items() if key not in (*cell["scheme"], "scheme")}
    if removals is None:  # but a scheme within it may have some
        return {key: notation.shortened(x) if isinstance(x, str) else x for key, x in flat.items()}
    plan = notation.short_list(removals)
    if cell["scheme"]["kind"] == ProgressiveType1Interval.name:
        return flat | {"removals": plan}
    if (
        len(plan) > _LONGEST_PLAN
        and tuple(removals) == removal_plan("even", len(removals) + sum(removals), len(removals))[1]
    ):
        plan = "even"
    leading = {key: flat.pop(key) for key in ("scheme", "n", "sizes") if key in flat}
    return leading | {"m": len(removals), "removals": plan} | {key: x for key, x in flat.items() if key != "removals"}


def settings_of(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each cell, the settings in which the cells differ; if they differ in none, its scheme."""
    flats = list(map(_as_papers_write, cells))
    keys = [
        key
        for key in dict.fromkeys(key for flat in flats for key in flat)
        if len({flat.get(key) for flat in flats}) > 1
    ]
    return [{key: flat.get(key) for key in keys or list(flats[0])[:1]} for flat in flats]


def in_groups(settings: list[dict[str, Any]]) -> list[int]:
    """The cells' numbers, with those together that agree in the first settings. Values keep the order they came in."""
    firsts: dict[tuple[Any, ...], int] = {}
    places = [
        [firsts.setdefault(tuple(cell.values())[: k + 1], i) for k in range(len(cell))]
        for i, cell in enumerate(settings)
    ]
    return sorted(range(len(settings)), key=places.__getitem__)


def _entry(row: dict[str, Any] | None, main: str, aside: str) -> str:
    if row is None or (row[main] is None and row[aside] is None):
        return MISSING
    return "{} ({})".format(*(rounded_to(row[name], row[f"{name}_mcse"]) for name in (main, aside)))


def _bears_on(word: str, row: dict[str, Any], measure: str) -> bool:
    """Tell whether this word of an estimator's label can change the measure."""
    if measure == "mse":
        return word not in (row["interval"], row["side"], f"{100 * row['level']:g}%")
    return word.partition("(")[0] not in LOSSES


def _columns(rows: list[dict[str, Any]], main: str, aside: str) -> dict[str, dict[tuple[str, int], str]]:
    """Return each column's entries by quantity and cell.

    Estimators that differ only in their limits have one MSE, and those that differ only in their loss one coverage.
    """
    alike: dict[str, dict[str, Any]] = collections.defaultdict(lambda: collections.defaultdict(dict))
    for row in (row for row in rows if _entry(row, main, aside) != MISSING):
        short = " ".join(word for word in row["estimator"].split(" ") if _bears_on(word, row, main))
        alike[short or row["estimator"]][row["estimator"]][row["quantity"], row["cell"]] = _entry(row, main, aside)
    columns: dict[str, Any] = {}
    for short, own in alike.items():
        merged = collections.ChainMap(*own.values())
        is_one = all(merged[place] == x for entries in own.values() for place, x in entries.items())
        columns |= {short: dict(merged)} if is_one and len(own) > 1 else own
    return columns


def _why_missing(rows: list[dict[str, Any]], main: str) -> Iterator[str]:
    """Yield a sentence for each reason why some of these rows lack a figure."""
    without_moment = [row for row in rows if Status.NO_MOMENT.label in row["statuses"] and main == "mse"]
    if names := dict.fromkeys(f"{row['quantity']} by {row['estimator']}" for row in without_moment):
        yield (
            f"The posterior moment that the loss needs does not exist for {', '.join(names)}. Such replicates are left "
            "out. The posterior median, which is the estimate under the loss absolute, always exists."
        )
    gaps = ("mse", "bias") if main == "mse" else ("width",)
    if any(row["used"] and row["note"] and any(row[x] is None for x in gaps) for row in rows):
        yield "A dash marks a figure that has no true value, or whose tail is too heavy for it to settle."


def _short(label: str) -> str:
    """Name a bootstrap by its kind alone."""
    return re.sub(r"bootstrap\((?:[^)]*kind=(\w+))?[^)]*\)", lambda x: f"{x[1] or 'percentile'} bootstrap", label)


class _Laid(NamedTuple):
    """A table, whose caption names the `measures` for the `quantities` and goes on with the `facts`."""

    measures: str
    quantities: list[str]
    facts: str
    table: Table


def _tables(rows: list[dict[str, Any]], cells: list[dict[str, Any]]) -> Iterator[_Laid]:
    settings = settings_of(cells)
    designs = {
        i: ["" if x is None else notation.write_value(x) for x in settings[i].values()] for i in in_groups(settings)
    }
    common = ", ".join(
        f"{key.replace('_', ' ')} {notation.write_value(x)}"
        for key, x in _as_papers_write(cells[0]).items()
        if key not in settings[0]
    )
    for main, aside, title in _PAIRS:
        columns = _columns(rows, main, aside)
        shown = {name for own in columns.values() for name, _ in own}
        every = [name for name in dict.fromkeys(row["quantity"] for row in rows) if name in shown]
        count = -(-len(every) // max(_MOST_ROWS // (len(cells) + 2), 1))
        for quantities in (x.tolist() for x in np.array_split(every, count)) if every else ():
            own = {label: x for label, x in columns.items() if any(name in quantities for name, _ in x)}
            lines = [
                [*[name] * (len(quantities) > 1), *design, *(x.get((name, i), MISSING) for x in own.values())]
                for name in quantities
                for i, design in designs.items()
            ]
            left = [*["quantity"] * (len(quantities) > 1), *(key.replace("_", " ") for key in settings[0])]
            gaps = _why_missing([row for row in rows if row["quantity"] in quantities], main)
            titles = short if len(short := dict.fromkeys(map(_short, own))) == len(own) else own
            notes = [*gaps, *filter(None, [informed_priors(rows)])]
            table = Table([*left, *titles], lines, len(left), notes=notes, has_panels=len(quantities) > 1)
            yield _Laid(title, quantities, f", from {replicates_of(rows)} replicates ({common}).", table)


def markdown(rows: list[dict[str, Any]], cells: list[dict[str, Any]]) -> str:
    def written(one: _Laid) -> str:
        caption = f"{one.measures} for {', '.join(one.quantities)}{one.facts}"
        return f"{markdown_text(caption)}\n\n{one.table.markdown()}"

    return "\n\n".join(map(written, _tables(rows, cells))) + "\n"


def latex(rows: list[dict[str, Any]], cells: list[dict[str, Any]], style: dict[str, Any]) -> str:
    given, opening = style.get("symbols", {}), typeset(style.get("caption", "")).rstrip(". ")
    symbols = {name.replace("_", " "): x for name, x in given.items()} | given
    symbols = {f"true {name}": x for name, x in symbols.items()} | symbols

    def captioned(one: _Laid) -> str:
        names = ", ".join(typeset(given[name]) if name in given else escaped(name) for name in one.quantities)
        facts = re.sub(r"(?<=[})]),(?=\S)", r",\\allowbreak ", escaped(one.facts))  # a list has no space to break at
        return f"{opening}. " * bool(opening) + f"{escaped(one.measures)} for {names}{facts}"

    tables = list(_tables(rows, cells))
    keys = [key.partition("[")[0] for key in settings_of(cells)[0]]
    grouped = max((i + 1 for i, key in enumerate(keys[:-1]) if key in ("scheme", "n", "sizes", "m")), default=0)
    remark = "Each figure ends at the first digit of its Monte Carlo error."
    captioned_tables = [(captioned(one), one.table) for one in tables]
    return as_latex(captioned_tables, remark, grouped, style.get("label", ""), symbols, is_typeset=True)
