"""Finding the table in a grid: its header, its delimiter, and the rows below."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jaxcens.reading.cells import as_text, is_error, is_missing, is_value, number, without_mark
from jaxcens.reading.dates import is_date, is_duration
from jaxcens.reading.grid import WHITESPACE, Grid, Merge, Row, check_size, ends_of, split
from jaxcens.reading.headers import STATUS_ROLES, date_role, hint_of, is_plain_unit, is_unit, role_of, speaks_of_gaps
from jaxcens.reading.statuses import code
from jaxcens.support.errors import InputError, did_you_mean

_HEADER_WITHIN = 200
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/]+[!?0]*!?\s*($|[,;\t]))|//|```|sep=.$)")
_TIMED = {"time", "lower", "upper", "failures"}
_FILLERS = re.compile(r"[-\u2013\u2014:=]*|#|n/a|code|text|count|units?|pcs|qty|\w+/\w+|yyyy-mm-dd|date", re.IGNORECASE)


@dataclasses.dataclass
class Table:
    """`copied` holds the (line, column) of each cell that got its value from a merged cell above it."""

    header: list[str]
    rows: list[Row]
    delimiter: str | None
    line_word: str
    comments: int = 0
    copied: frozenset[tuple[int, int]] = frozenset()

    def __post_init__(self) -> None:
        self.column, self.codes = functools.cache(self._column), functools.cache(self._codes)
        # Each column as numbers, once that has been worked out.
        self.parsed: dict[int, np.ndarray | None] = {}

    def _column(self, i: int) -> list[Any]:
        return [cells[i] if i < len(cells) else "" for _, cells in self.rows]

    def _codes(self, i: int) -> set[str]:
        return set(map(code, set(self.column(i))))

    def _first_filled(self, i: int) -> Iterator[Any]:
        return itertools.islice((cell for cell in self.column(i) if not is_missing(cell)), _HEADER_WITHIN)

    def whole_numbers(self, i: int) -> np.ndarray | None:
        """Return the column's first and last rows, if they are all counts. An empty cell is 0."""
        column = [self.column(i)[row] for row in ends_of(len(self.rows))]
        x = np.array([0 if is_missing(cell) else number(cell, ".") for cell in column])
        return x if np.all((x >= 0) & (x < np.inf) & (x == np.floor(x))) else None

    def holds_dates(self, i: int) -> bool:
        return any(map(is_date, self._first_filled(i)))

    def holds_durations(self, i: int) -> bool:
        return any(is_duration(without_mark(cell)[0]) for cell in self._first_filled(i))


def _filled(cells: list[Any]) -> bool:
    return any(cell != "" for cell in cells)


def _is_comment(cells: list[Any]) -> bool:
    """A comment starts with # or //. A spreadsheet's #N/A does not count, nor does a row that holds data too."""
    first = cells[0] if cells else ""
    if not isinstance(first, str) or not _COMMENT.match(first) or any(map(is_value, cells[1:])):
        return False
    return not is_error(first.strip('"')) or (set(first) == {"#"} and len(cells) > 1 and not _filled(cells[1:]))


def without_comments(rows: list[Row], width: int) -> list[Row]:
    """A line of nothing but # is a ruler, unless it could be a number that was too wide for a lone column."""
    comments = {line for line, cells in rows if _is_comment(cells)}
    rulers = {line for line, cells in rows if len(cells) == 1 and set(as_text(cells[0])) == {"#"}}
    comments |= {line for line in rulers if width > 1 or comments & {line - 1, line + 1}}
    return [row for row in rows if row[0] not in comments] if comments else rows


def _any_role(cell: Any) -> str | None:
    """For a second look, with the rarer names of times."""
    timed = hint_of(cell) in ("time", "lower", "upper", "start", "end", "stop") or date_role(cell) == "since"
    timed = timed or (isinstance(cell, str) and speaks_of_gaps(cell) and len(cell.split()) < 7)
    return role_of(cell) or ("time" if timed else "other" if date_role(cell) else None)


def _header_score(cells: list[Any], named: Collection[str], role: Any) -> int:
    """How many columns it names, if it names one of times and holds no data."""
    roles = [role(cell) for cell in cells]
    asked = sum(as_text(cell).lower() in named for cell in cells)
    timed = asked or _TIMED & set(roles) or {"status", "censored"} <= set(roles)
    data = any((is_value(cell) or is_error(cell)) and as_text(cell).lower() not in named for cell in cells)
    return asked + sum(map(bool, roles)) if timed and not data else 0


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
        if not (mark == "," and len(cells) == 2 and is_plain_unit(cells[1]) and not role_of(cells[1]))
    ]
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', line)
    return [
        *readings,
        (None, [line.strip().strip('"')]),
        *([] if readings else [(WHITESPACE, [word.strip('"') for word in words])]),
    ]


def _is_units_row(cells: list[Any], header: list[Any]) -> bool:
    """Or the rule under a Markdown header. Under a status, S is a suspension and not seconds."""
    texts = list(map(as_text, cells))
    if all(re.fullmatch(r"(:?-{3,}:?)?", text) for text in texts):
        return True
    units = [is_unit(text) for text in texts]
    timed = [unit for unit, name in zip(units, header, strict=False) if role_of(name) not in (*STATUS_ROLES, "group")]
    return (
        any(timed)
        and not any(map(is_value, cells))
        and all(unit or _FILLERS.fullmatch(text) for unit, text in zip(units, texts, strict=True))
    )


def _find_header(
    candidates: list[list[tuple[str | None, list[Any]]]], named: Collection[str], role: Any
) -> tuple[int, Any, Any] | None:
    """The best-scoring line before the data begin; of equals, the last."""
    best, score = None, 0
    for index, readings in enumerate(candidates):
        delimiter, cells = max(readings, key=lambda reading: _header_score(reading[1], named, role))
        if best:
            below = dict(readings).get(best[1], readings[-1][1])
            if any(is_value(cell) and role(name) for name, cell in zip(best[2], below, strict=False)):
                break
        if _header_score(cells, named, role) >= max(score, 1) and not (best and _is_units_row(cells, best[2])):
            best, score = (index, delimiter, cells), _header_score(cells, named, role)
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
    rows = [row for row in every or [] if _filled(row[1])]
    rows = without_comments(rows, 2 if any(re.search(r"[,;\t|]", as_text(row[1][0])) for row in rows[:50]) else 1)
    if not rows:
        raise InputError("it is empty. Give a column of times, with the header time.")
    line, first = rows[0]
    words = [word for cell in first for word in re.split(r"[\s,;|]+", as_text(cell).strip('[](){}"')) if word]
    numbered = bool(named) and all(name.isdigit() for name in named)
    if not (is_value(words[0].strip('"')) if words else False) and not numbered:
        if words and is_error(words[0]):
            raise InputError(f"{grid.line_word} {line}: time is {words[0]!r}, not a number. Correct it.")
        hint = next(filter(None, (did_you_mean(word, named or ["time"]) for word in words)), "")
        is_wide = len(words) > 2 and all(map(is_value, words[1:]))
        cure = (
            "If each further column has a unit's measurements, give --layout paths."
            if is_wide
            else "Name it with --time."
        )
        missing = f"no column is called {' or '.join(map(repr, named))}" if named else "no column of times was found"
        raise InputError(f"{grid.line_word} {line}: {missing} in {' '.join(words)[:80]!r}.{hint} {cure}")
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
    header = [""] * (max(columns) + 1)
    # The numbers may be those of columns whose names are unknown here. Above the data, such a row has no value in it.
    while len(rows) > 1 and not any(is_value(cell) or is_error(cell) for cell in rows[0][1]):
        names = list(map(as_text, rows.pop(0)[1]))
        header = header if any(header) and _is_units_row(names, header) else names + [""] * (len(header) - len(names))
    return _with_merges(Table(header, rows, delimiter, grid.line_word), grid.merges)


def _with_merges(table: Table, merges: tuple[Merge, ...]) -> Table:
    """A merged cell stands in each row and named column that it covers. Rows that it merely makes taller are gone."""
    rows, copied = dict(table.rows), set()
    for (top, left), (bottom, right) in merges:
        if left >= len(rows.get(top + 1, ())):
            continue
        value = rows[top + 1][left]
        columns = [left, *(i for i in range(left + 1, min(right + 1, len(table.header))) if table.header[i])]
        for line in filter(rows.__contains__, range(top + 1, min(bottom + 1, table.rows[-1][0]) + 1)):
            rows[line] += [""] * (columns[-1] + 1 - len(rows[line]))
            for column in columns if is_value(value) else columns[:1]:
                rows[line][column] = value
                copied |= {(line, column)} if line > top + 1 else set()
    return dataclasses.replace(table, copied=frozenset(copied))


def _lined_up(header: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Where tabs only line the columns up, some cell lies under no name, and every row has one cell for each name."""
    named = [i for i, name in enumerate(header) if name]
    filled = [[i for i, cell in enumerate(cells) if cell != ""] for _, cells in rows]
    astray = any(i > named[0] and i not in named for places in filled for i in places)
    if not astray or any(len(places) != len(named) for places in filled):
        return header, rows
    return [name for name in header if name], [(line, [x for x in cells if x != ""]) for line, cells in rows]


def _header_above_the_numbers(candidates: list[list[tuple[str | None, list[Any]]]]) -> tuple[int, Any, Any]:
    """Find the header of a table whose other columns may be named by numbers. Its first cell is no value."""
    found = None
    for index, (delimiter, cells) in enumerate(max(readings, key=lambda x: len(x[1])) for readings in candidates):
        if sum(cell != "" for cell in cells) < 2 or _is_comment(cells):
            continue
        if is_value(cells[0]) or (found and _is_units_row(cells, found[2])):
            break
        found = index, delimiter, cells
    if found is None:
        raise InputError("--layout paths needs a header: a name for the column of times, and then one for each unit.")
    return found


def table_of(grid: Grid, named: Collection[str], decimal_comma: bool, has_numbered_columns: bool = False) -> Table:
    """`named` holds the column names that the user gave, in lower case."""
    lines = [] if grid.text is None else grid.text.split("\n")
    candidates = [_readings(line[:100_000]) for line in lines[:_HEADER_WITHIN]] or [
        [(None, cells)] for _, cells in (grid.rows or [])[:_HEADER_WITHIN]
    ]
    names = [name for name in named if not name.isdigit()]
    found: Any
    if grid.has_header is None and has_numbered_columns:
        found = _header_above_the_numbers(candidates)
    elif grid.has_header is None:
        found = _find_header(candidates, names, role_of) or _find_header(candidates, names, _any_role)
    else:
        found = (0, *candidates[0][0]) if grid.has_header else None
    if not found:
        return _without_header(grid, named, decimal_comma)
    index, delimiter, header = found
    check_size(0, len(header := list(map(as_text, header))))
    below = (
        split((f"{line}\n" for line in lines[index + 1 :]), delimiter, index + 2)
        if lines
        else (grid.rows or [])[index + 1 :]
    )
    below = [row for row in below if _filled(row[1])]
    rows = below if grid.has_header else without_comments(below, len(header))
    comments = len(below) - len(rows)
    rows = rows[bool(rows) and _is_units_row(rows[0][1], header) :]
    if delimiter == "\t" and any(len(cells) != len(header) or "" in header for _, cells in rows):
        header, rows = _lined_up(header, rows)
    return _with_merges(Table(header, rows, delimiter, grid.line_word, comments), grid.merges)
