"""Finding the table in a grid: its header, its delimiter, and the rows below."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from jaxcens.errors import InputError, did_you_mean
from jaxcens.io.cells import as_text, is_number_like
from jaxcens.io.grid import WHITESPACE, Grid, Row, check_size, split
from jaxcens.io.headers import is_unit, role_of

_HEADER_WITHIN = 200
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/]+[!?0]*!?\s*($|[,;\t]))|//|```|sep=.$)")
_TIMED = {"time", "lower", "upper", "failures"}


class Table(NamedTuple):
    header: list[str]
    rows: list[Row]
    delimiter: str | None
    line_word: str
    comments: int = 0


def _filled(cells: list[Any]) -> bool:
    return any(cell != "" for cell in cells)


def _is_comment(cells: list[Any]) -> bool:
    """A comment starts with # or //. A spreadsheet's #N/A does not count, nor does a row that holds numbers too."""
    first = cells[0] if cells else ""
    return isinstance(first, str) and bool(_COMMENT.match(first)) and not any(map(is_number_like, cells[1:]))


def _header_score(cells: list[Any], named: Collection[str]) -> int:
    """How many columns it names, if it names one of times and holds no number."""
    roles = [role_of(cell) for cell in cells]
    asked = sum(as_text(cell).lower() in named for cell in cells)
    timed = asked or _TIMED & set(roles) or {"status", "censored"} <= set(roles)
    numbers = any(is_number_like(cell) and as_text(cell).lower() not in named for cell in cells)
    return asked + sum(map(bool, roles)) if timed and not numbers else 0


def _readings(line: str) -> list[tuple[str | None, list[str]]]:
    """The ways to split a line that may be the header, the likelier first."""
    line = line.removeprefix("# ") if not role_of(re.split("[,;\t]", line)[0]) or line.startswith("# ") else line
    readings: list[tuple[str | None, list[str]]] = [
        (mark, split([line], mark)[0][1]) for mark in "\t;,|" if mark in line
    ]
    # "Time, h" is one column with its unit.
    readings = [
        (mark, cells)
        for mark, cells in readings
        if not (mark == "," and len(cells) == 2 and is_unit(cells[1]) and not role_of(cells[1]))
    ]
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', line)
    return [
        *readings,
        (None, [line.strip().strip('"')]),
        *([] if readings else [(WHITESPACE, [word.strip('"') for word in words])]),
    ]


def _is_units_row(cells: list[Any]) -> bool:
    return any(map(is_unit, cells)) and all(cell in ("", "-") or is_unit(cell) for cell in cells)


def _is_data(readings: list[tuple[str | None, list[Any]]], delimiter: str | None, header: list[Any]) -> bool:
    """Whether a line, split as that header is, has a number under a column that the header gives a part to."""
    cells = dict(readings).get(delimiter, readings[-1][1])
    return any(is_number_like(cell) and role_of(name) for name, cell in zip(header, cells, strict=False))


def _find_header(
    candidates: list[list[tuple[str | None, list[Any]]]], named: Collection[str]
) -> tuple[int, Any, Any] | None:
    """The best-scoring line before the data begin; of equals, the last."""
    best, score = None, 0
    for index, readings in enumerate(candidates):
        delimiter, cells = max(readings, key=lambda reading: _header_score(reading[1], named))
        if best and _is_data(readings, *best[1:]):
            break
        if _header_score(cells, named) >= max(score, 1) and not (best and _is_units_row(cells)):
            best, score = (index, delimiter, cells), _header_score(cells, named)
    return best


def _bare_list(lines: list[Row], every_number: bool, decimal_comma: bool) -> list[Row] | None:
    """Times without a header: one to a line, all on one line, or wrapped as in a paragraph."""
    texts = [re.sub(r"\band\b", " ", cells[0]).strip("[](){} ") for _, cells in lines]
    texts[-1] = re.sub(r"(?<=[\d+])\.$", "", texts[-1]) if len(texts[-1].split()) > 1 else texts[-1]
    spaced = decimal_comma or any(re.search(r"[\s;]", text) for text in texts)
    tokens = [
        [x for x in re.split(r",?[\s;]+|,$" if spaced else ",", re.sub(r"([<>])\s+", r"\1", text)) if x]
        for text in texts
    ]
    widths = [len(row) for row in tokens]
    wrapped = widths[0] >= 4 and (len(set(widths)) > 1 or texts[0].endswith(","))
    if (
        every_number
        or max(widths) == 1
        or wrapped
        or (len(widths) == 1 and (spaced or widths[0] > 2 or "." in texts[0]))
    ):
        return [(line, [token]) for (line, _), row in zip(lines, tokens, strict=True) for token in row]
    return None


def _without_header(grid: Grid, named: Collection[str], decimal_comma: bool) -> Table:
    every = grid.rows if grid.text is None else split(grid.text.split("\n"), None)
    rows = [row for row in every or [] if _filled(row[1]) and not _is_comment(row[1])]
    if not rows:
        raise InputError("it is empty. Give a column of times, with the header time.")
    line, first = rows[0]
    words = [word for cell in first for word in re.split(r"[\s,;|]+", as_text(cell).strip('[](){}"')) if word]
    numbered = bool(named) and all(name.isdigit() for name in named)
    if not (is_number_like(words[0].strip('"')) if words else False) and not numbered:
        hint = next(filter(None, (did_you_mean(word, named or ["time"]) for word in words)), "")
        missing = f"no column is called {' or '.join(map(repr, named))}" if named else "no column of times was found"
        raise InputError(f"{grid.line_word} {line}: {missing} in {' '.join(words)[:80]!r}.{hint} Name it with --time.")
    delimiter = None
    if grid.text is not None:
        if not numbered and (listed := _bare_list(rows, "all" in named, decimal_comma)):
            return Table(["time"], listed, None, "line")
        delimiter = next((mark for mark in "\t;,|" if mark in first[0]), WHITESPACE)
        rows = [(line, split(cells, delimiter, line)[0][1]) for line, cells in rows]
    cells = [(line, [cell]) for line, cells in rows for cell in cells if cell != ""]
    columns = {i for _, cells in rows for i, cell in enumerate(cells) if cell != ""}
    if not numbered and (
        "all" in named or len(columns) == 1 or (len(rows) == 1 and grid.text is None and len(columns) > 3)
    ):
        return Table(["time"], cells, delimiter, grid.line_word)
    if not numbered:
        raise InputError(
            f"{grid.line_word} {line}: there is no header, and more than one number in a row. Add a header; or number "
            "the columns, as in --time 1 --status 2; or give --time all if every number is a time, or --decimal comma."
        )
    return Table([""] * (max(columns) + 1), rows, delimiter, grid.line_word)


def table_of(grid: Grid, named: Collection[str], decimal_comma: bool) -> Table:
    """`named` holds the column names that the user gave, in lower case."""
    lines = [] if grid.text is None else grid.text.split("\n")
    candidates = [_readings(line[:100_000]) for line in lines[:_HEADER_WITHIN]] or [
        [(None, cells)] for _, cells in (grid.rows or [])[:_HEADER_WITHIN]
    ]
    if not (found := _find_header(candidates, [name for name in named if not name.isdigit()])):
        return _without_header(grid, named, decimal_comma)
    index, delimiter, header = found
    check_size(0, len(header))
    below = (
        split((f"{line}\n" for line in lines[index + 1 :]), delimiter, index + 2)
        if lines
        else (grid.rows or [])[index + 1 :]
    )
    below = [row for row in below if _filled(row[1])]
    rows = [row for row in below if not _is_comment(row[1])]
    comments = len(below) - len(rows)
    return Table(
        list(map(as_text, header)),
        rows[bool(rows) and _is_units_row(rows[0][1]) :],
        delimiter,
        grid.line_word,
        comments,
    )
