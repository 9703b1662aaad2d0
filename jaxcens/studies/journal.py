"""A study's tables as journals lay them out: a row for each design, and a column for each estimator."""

import re
from collections.abc import Iterator
from typing import Any

from jaxcens.support import notation
from jaxcens.support.tables import MISSING, Table, markdown_text, printable, rounded_to

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"} | {
    char: f"\\{char}" for char in "&%$#_{}"
}
_PAIRS = (("mse", "bias", "MSE (bias)"), ("coverage", "width", "Coverage (mean width)"))


def flat_settings(cell: dict[str, Any]) -> dict[str, Any]:
    scheme, truth = dict(cell["scheme"]), dict(cell["truth"])
    flat = {"scheme": scheme.pop("kind"), **scheme, "distribution": truth.pop("distribution")}
    flat |= {f"true_{name}": value for name, value in truth.items()}
    return {key: notation.write_value(x) if isinstance(x, list) else x for key, x in flat.items()}


def settings_of(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each cell, the settings in which the cells differ; if they differ in none, its scheme."""
    flats = list(map(flat_settings, cells))
    keys = [
        key
        for key in dict.fromkeys(key for flat in flats for key in flat)
        if len({flat.get(key) for flat in flats}) > 1
    ]
    return [{key: flat.get(key) for key in keys or ["scheme"]} for flat in flats]


def _entry(row: dict[str, Any] | None, main: str, aside: str) -> str:
    if row is None or (row[main] is None and row[aside] is None):
        return MISSING
    return "{} ({})".format(*(rounded_to(row[name], row[f"{name}_mcse"]) for name in (main, aside)))


def _tables(rows: list[dict[str, Any]], cells: list[dict[str, Any]]) -> Iterator[tuple[str, Table]]:
    settings, estimators = settings_of(cells), list(dict.fromkeys(row["estimator"] for row in rows))
    found = {(row["quantity"], row["cell"], row["estimator"]): row for row in rows}
    common = ", ".join(
        f"{key.replace('_', ' ')} {notation.write_value(x)}"
        for key, x in flat_settings(cells[0]).items()
        if key not in settings[0]
    )
    for quantity in dict.fromkeys(row["quantity"] for row in rows):
        for main, aside, title in _PAIRS:
            entries = [
                [_entry(found.get((quantity, i, name)), main, aside) for name in estimators] for i in range(len(cells))
            ]
            if any(entry != MISSING for line in entries for entry in line):
                designs = [["" if x is None else notation.write_value(x) for x in cell.values()] for cell in settings]
                header = [*(key.replace("_", " ") for key in settings[0]), *estimators]
                caption = f"{title} for {quantity}, from {rows[0]['replicates']:,} replicates ({common})."
                yield caption, Table(header, [a + b for a, b in zip(designs, entries, strict=True)], len(settings[0]))


def markdown(rows: list[dict[str, Any]], cells: list[dict[str, Any]]) -> str:
    return (
        "\n\n".join(f"{markdown_text(caption)}\n\n{table.markdown()}" for caption, table in _tables(rows, cells)) + "\n"
    )


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in printable(text))


def _latex_numbers(entry: str) -> str:
    """A hyphen becomes a minus sign, and a lone one a dash."""
    entry = re.sub(r"e([-+]\d+)", lambda found: rf"{{\times}}10^{{{int(found[1])}}}", entry)
    return re.sub(r"[^ ()]+", lambda found: "--" if found[0] == MISSING else f"${found[0]}$", entry)


def latex(rows: list[dict[str, Any]], cells: list[dict[str, Any]]) -> str:
    lines = [r"% Needs \usepackage{booktabs}. Each figure ends at the first digit of its Monte Carlo error."]
    for caption, table in _tables(rows, cells):
        body = [[*map(_latex_text, row[: table.left]), *map(_latex_numbers, row[table.left :])] for row in table.rows]
        lines += [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex_text(caption)}}}",
            rf"\begin{{tabular}}{{{'l' * table.left}{'r' * (len(table.header) - table.left)}}}",
            r"\toprule",
            " & ".join(map(_latex_text, table.header)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in body),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
