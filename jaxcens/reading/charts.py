"""Finding a warranty chart in a grid: a row for each lot, with the number shipped and the returns in each period."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxcens.reading import cells
from jaxcens.reading.grid import WHITESPACE, Grid, Row, check_size, split
from jaxcens.reading.headers import hint_of
from jaxcens.reading.layout import without_comments
from jaxcens.reading.periods import Calendar, period_of
from jaxcens.support.errors import InputError

_TOTAL = re.compile(r"(grand )?(totals?|sum)\b.*|.* totals?|all( lots| months)?", re.IGNORECASE)
_SHIPPED = re.compile(
    r"((units?|qty|quantity|number|no\.?|total) )?(ship(ped|ments?)?|sold|sales|produced|units|qty|quantity|volume)"
    r"( (units?|qty|quantity))?",
    re.IGNORECASE,
)
_SHIPPING = re.compile(r"\b(ship(ped|ments?)?|sold|sales|produced|built|lot|batch|cohort)\b", re.IGNORECASE)
_HEADER_WITHIN = 50
_EXAMPLE = "The header is a label, the number shipped and each period, as in: Month,Shipped,July,August"


class Lot(NamedTuple):
    """`returns` is NaN where the cell is empty, or holds a mark such as a dash. `blank` marks the empty ones."""

    line: int
    name: str
    label: str
    shipped: float
    returns: np.ndarray
    blank: np.ndarray


class Chart(NamedTuple):
    """Its periods are in order, oldest first. `skipped` names what was not data."""

    periods: list[str]
    lots: list[Lot]
    calendar: Calendar | None
    skipped: list[str]


def _first_lot(rows: list[Row]) -> int:
    """The first row with a number shipped, or one before it that has returns, and a name above each of them."""
    numbered = [i for i, (_, own) in enumerate(rows) if len(own) > 1 and cells.is_number_like(own[1])]
    if numbered[:1] == [0] and not cells.is_number_like(rows[0][1][0]) and _counts_up(rows[0][1][1:]):
        return 1
    first = next(iter(numbered), 0)
    for i in range(first - 1, 0, -1):
        own, above = rows[i][1], rows[i - 1][1]
        if not all(cells.is_missing(cell) or cells.is_number_like(cell) for cell in own[2:]):
            break
        last = max((k for k, cell in enumerate(own) if k > 1 and cell != ""), default=2)
        if len(set(above[1 : last + 1]) - {""}) == last:
            first = i
    return first


def _counts_up(row: list[Any]) -> bool:
    return len(row) > 1 and bool((np.diff([cells.number(cell, ".") for cell in row]) == 1).all())


def _lacks_labels(header: list[str], rows: list[Row]) -> bool:
    """Then the number shipped comes first, and the second column is already a period."""
    kinds = [period and period.kind for period in map(period_of, header[1:3])]
    is_named = _SHIPPED.fullmatch(header[0]) and any(cells.is_missing(own[1]) for _, own in rows if len(own) > 1)
    return bool(is_named or (kinds[0] and kinds[0] == kinds[-1])) and all(
        cells.is_number_like(own[0]) or _TOTAL.fullmatch(own[0]) for _, own in rows
    )


def _table_in(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """The header and the rows below it. Each begins with a label."""
    rows = without_comments([row for row in rows if any(cell != "" for cell in row[1])], 3)
    margin = min(
        (next(i for i, x in enumerate(own) if x != "") for _, own in rows if sum(x != "" for x in own) > 2), default=0
    )
    rows = [(line, own[margin:] or [""]) for line, own in rows]
    if not (first := _first_lot(rows)) or len(header := list(map(cells.as_text, rows[first - 1][1]))) < 3:
        return None
    check_size(len(rows), len(header))
    rows = rows[first:]
    if _lacks_labels(header, rows):
        header, rows = (
            ["", *header],
            [(line, ["" if cells.is_number_like(own[0]) else own[0], *own]) for line, own in rows],
        )
    while header and not header[-1]:
        header.pop()
    return (header, rows) if rows and len(header) > 2 else None


def _names_a_lot(cell: Any) -> bool:
    """Tell whether a header is like "Shipped 2020" or "Jan sales"."""
    text = cells.as_text(cell).replace("_", " ")
    return bool(_SHIPPING.search(text)) and period_of(_SHIPPING.sub(" ", text)) is not None


def _table(grid: Grid) -> tuple[list[str], list[Row], str | None]:
    found: dict[str | None, Any] = {None: grid.rows or []}
    if grid.text is not None:
        marks = [mark for mark in "\t;,|" if mark in grid.text] or [WHITESPACE]
        found = {mark: split((f"{line}\n" for line in grid.text.split("\n")), mark) for mark in marks}
    tables = [(*table, mark) for mark, rows in found.items() if (table := _table_in(rows))]
    starts = (own[0] for rows in found.values() for _, own in rows if sum(map(cells.is_number_like, own)) > 1)
    best = max(tables, key=lambda table: len(table[0]), default=None)
    is_a_row = any(_SHIPPED.fullmatch(cells.as_text(x)) for x in starts)
    names_lots = any(sum(map(_names_a_lot, own)) > 1 for rows in found.values() for _, own in rows[:_HEADER_WITHIN])
    if names_lots or (is_a_row and not (best and _SHIPPED.fullmatch(best[0][1]))):
        raise InputError(f"its lots seem to be in columns. Transpose it, to give a row for each lot. {_EXAMPLE}")
    if best is None:
        raise InputError(f"no warranty chart was found. It needs a row for each lot. {_EXAMPLE}")
    return best


def _units(cell: Any, decimal: str, place: str) -> float:
    number = cells.number(cell, decimal)
    if not (0 <= number < 1e15 and number == int(number)):
        raise InputError(f"{place} is {cells.as_text(cell)[:40] or 'empty'!r}. It must be a whole number of units.")
    return number


def _columns_of_periods(header: list[str], numbers: np.ndarray) -> list[int]:
    """All but a column of totals, whatever it is called, and whatever follows that."""
    columns = list(range(2, len(header)))
    for i in (*columns[:1], *columns[2:], *columns[1:2]):
        others = [k for k in columns if k < i or i == 2 != k]
        is_sum = len(others) > 1 and numbers[:, i].any() and (numbers[:, others].sum(1) == numbers[:, i]).all()
        if _TOTAL.fullmatch(header[i]) or (is_sum and not period_of(header[i])):
            columns = others
    return columns


def _holds_remarks(name: str, column: list[Any]) -> bool:
    return hint_of(name) == "remark" and not any(map(cells.is_number_like, column))


def chart_of(grid: Grid, decimal: str | None) -> Chart:
    header, rows, delimiter = _table(grid)
    lots = [(line, own + [""] * (len(header) - len(own))) for line, own in rows]
    lots = [(line, own) for line, own in lots if not _TOTAL.fullmatch(cells.as_text(own[0]))]
    width = next((i for i, name in enumerate(header) if i > 2 and _TOTAL.fullmatch(name)), None)
    every = ((f"{grid.line_word} {line}", cell) for line, own in lots for cell in own[1:width])
    decimal = decimal or cells.decimal_mark(every, delimiter)
    numbers = np.nan_to_num([[cells.number(cell, decimal) for cell in own[: len(header)]] for _, own in lots])
    if not lots or not (columns := _columns_of_periods(header[:width], numbers)):
        raise InputError(f"no warranty chart was found. It needs a row for each lot. {_EXAMPLE}")
    remarks = [i for i in columns if _holds_remarks(header[i], [own[i] for _, own in lots]) and i > columns[0]]
    columns = [i for i in columns if i not in remarks]
    sums = numbers[:, [1, *columns]]
    if (
        len(lots) > 2
        and sums[-1, 1:].any()
        and (sums[:-1, 1:].sum(0) == sums[-1, 1:]).all()
        and sums[-1, 0] in (0, sums[:-1, 0].sum())
    ):
        lots.pop()
    has_totals = len(lots) < len(rows) or len(columns + remarks) < len(header) - 2
    if (calendar := Calendar.of([header[i] for i in columns])) and calendar.is_reversed:
        columns.reverse()
    found = []
    for line, own in lots:
        name = f"{grid.line_word} {line}" + f" (lot {(label := cells.as_text(own[0]))!r})" * bool(own[0] != "")
        if not width and (stray := [cell for cell in own[len(header) :] if cell != ""]):
            raise InputError(f"{name}: {cells.as_text(stray[0])!r} is under no period. Name its column, or delete it.")
        is_dash = own[1] != "" and set(cells.as_text(own[1])) <= set("-\u2013\u2014")
        shipped = 0 if is_dash else _units(own[1], decimal, f"{name}: the number shipped")
        returns = [
            np.nan if cells.is_missing(own[i]) else _units(own[i], decimal, f"{name}, column {header[i] or i + 1!r}")
            for i in columns
        ]
        found.append(Lot(line, name, label, shipped, np.array(returns), np.array([own[i] == "" for i in columns])))
    return Chart(
        [header[i] or str(i + 1) for i in columns],
        found,
        calendar,
        ["the totals"] * has_totals + [repr(header[i]) for i in remarks],
    )
