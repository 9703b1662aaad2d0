"""The warranty chart: a row for each lot, with its label, the number shipped, and the returns in each period."""

import calendar
import re
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.record import Record
from jaxcens.reading import cells
from jaxcens.reading.grid import WHITESPACE, Grid, Row, check_size, split
from jaxcens.reading.layout import without_comments
from jaxcens.support.errors import InputError

RETURNS = ("interval", "end")
_TOTAL = re.compile(r"(grand )?(totals?|sum)\b.*", re.IGNORECASE)
_MONTHS = {name.lower(): i for names in (calendar.month_abbr, calendar.month_name) for i, name in enumerate(names) if i}
_EXAMPLE = "The header is a label, the number shipped and each period, as in: Month,Shipped,July,August"


class _Chart(NamedTuple):
    periods: list[str]
    lots: list[Row]
    delimiter: str | None
    totals: bool


def _first_lot(rows: list[Row]) -> int:
    """The first row with a number shipped, or one before it that has returns, and a name above each of them."""
    first = next((i for i, (_, own) in enumerate(rows) if len(own) > 1 and cells.is_number_like(own[1])), 0)
    for i in range(first - 1, 0, -1):
        own, above = rows[i][1], rows[i - 1][1]
        if not all(cells.is_missing(cell) or cells.is_number_like(cell) for cell in own[2:]):
            break
        last = max((k for k, cell in enumerate(own) if k > 1 and cell != ""), default=2)
        if len(set(above[1 : last + 1]) - {""}) == last:
            first = i
    return first


def _chart_in(rows: list[Row], delimiter: str | None) -> _Chart | None:
    rows = without_comments([row for row in rows if any(cell != "" for cell in row[1])], 3)
    margin = min(
        (next(i for i, x in enumerate(own) if x != "") for _, own in rows if sum(x != "" for x in own) > 2), default=0
    )
    rows = [(line, own[margin:]) for line, own in rows]
    first = _first_lot(rows)
    if not first or len(header := list(map(cells.as_text, rows[first - 1][1]))) < 3:
        return None
    check_size(len(rows), len(header))
    width = next((i for i, name in enumerate(header) if i > 1 and _TOTAL.fullmatch(name)), None)
    lots = [(line, own[:width]) for line, own in rows[first:] if not (own and _TOTAL.fullmatch(cells.as_text(own[0])))]
    periods = header[2:width]
    while periods and not periods[-1]:
        periods.pop()
    return (
        _Chart(periods, lots, delimiter, width is not None or len(lots) < len(rows) - first)
        if periods and lots
        else None
    )


def _chart(grid: Grid) -> _Chart:
    if grid.text is None:
        found = [_chart_in(grid.rows or [], None)]
    else:
        lines = grid.text.split("\n")
        marks = [mark for mark in "\t;,|" if mark in grid.text] or [WHITESPACE]
        found = [_chart_in(split((f"{line}\n" for line in lines), mark), mark) for mark in marks]
    if not any(found):
        raise InputError(f"no warranty chart was found. {_EXAMPLE}")
    return max(filter(None, found), key=lambda chart: len(chart.periods))


def _month(label: str) -> tuple[int | None, int] | None:
    """Its year, if it has one, and its month."""
    if found := re.fullmatch(r"(\d{4})[-/](\d\d?)([-/]\d\d?( 00:00:00)?)?", label):
        return int(found[1]), int(found[2])
    if (found := re.fullmatch(r"([a-z]+)\.?[ ,/-]*(\d\d|\d{4})?", label.lower())) and found[1] in _MONTHS:
        return found[2] and int(found[2]) % 100, _MONTHS[found[1]]  # type: ignore[return-value]
    return None


def _by_months(lots: list[str], periods: list[str]) -> list[int] | None:
    months = list(map(_month, [*periods, *lots]))
    if None in months or len({x[0] is None for x in months if x}) > 1:
        return None
    counted, has_years = np.array([12 * ((x[0] or 0) % 100) + x[1] for x in months if x]), months[0][0] is not None  # type: ignore[index]
    columns, shipped = counted[: len(periods)], counted[len(periods) :] - counted[0]
    if not (np.diff(columns) % (10**6 if has_years else 12) == 1).all():
        return None
    return (
        shipped.tolist()
        if has_years
        else np.cumsum(np.append((shipped[0] + 6) % 12 - 6, np.diff(shipped) % 12)).tolist()
    )


def _shipping_columns(lots: list[str], periods: list[str]) -> list[int]:
    """The column of each lot's own period: -1 for that before the first. Without labels to go by, lots come in turn."""
    if found := _by_months(lots, periods):
        return found
    names, places = [name.lower() for name in periods], []
    known = {i: names.index(lot.lower()) for i, lot in enumerate(lots) if names.count(lot.lower()) == 1}
    for i in range(len(lots)):
        anchor = min(known, key=lambda k: abs(k - i), default=None)
        places.append(i - 1 if anchor is None else known[anchor] + i - anchor)
    return places


def _units(cell: Any, decimal: str, place: str) -> float:
    number = cells.number(cell, decimal)
    if not (0 <= number < 1e15 and number == int(number)):
        raise InputError(f"{place} is {cells.as_text(cell)[:40] or 'empty'!r}. It must be a whole number of units.")
    return number


def warranty_record(grid: Grid, decimal: str | None, returns: str) -> tuple[Record, str, list[str]]:
    """With a summary and the doubts. A return k periods after shipment failed between k - 1 and k, or at its `end`."""
    chart, blanks = _chart(grid), []
    rows: list[tuple[float, ...]] = []
    every = ((f"{grid.line_word} {line}", cell) for line, own in chart.lots for cell in own[1:])
    decimal, labels = (
        decimal or cells.decimal_mark(every, chart.delimiter),
        [cells.as_text(own[0]) if own else "" for _, own in chart.lots],
    )
    for (line, own), label, shipped_in in zip(
        chart.lots, labels, _shipping_columns(labels, chart.periods), strict=True
    ):
        lot, own = f"{grid.line_word} {line} (lot {label!r})", [*own, *[""] * (len(chart.periods) + 2)]
        left = shipped = _units(own[1], decimal, f"{lot}: the number shipped")
        if stray := [cell for cell in own[len(chart.periods) + 2 :] if cell != ""]:
            raise InputError(f"{lot}: {cells.as_text(stray[0])!r} is under no period. Name its column, or delete it.")
        if shipped_in < -1:
            raise InputError(
                f"{lot} was shipped {-shipped_in} periods before {chart.periods[0]!r}. Add a column for each period "
                "since."
            )
        for i, (period, cell) in enumerate(zip(chart.periods, own[2:], strict=False)):
            place, age = f"{lot}, column {period or i + 3!r}", i - shipped_in
            count = 0 if cells.is_missing(cell) else _units(cell, decimal, place)
            blanks += [place] * (cell == "" and age > 0)
            if count and age <= 0:
                raise InputError(
                    f"{place}: {count:g} returns {'in the period of' if age == 0 else 'before'} shipment. Each "
                    "column is a calendar period, and a lot's returns begin in the one after its own. Correct the cell "
                    "or the label."
                )
            if (left := left - count) < 0:
                raise InputError(f"{place}: that makes {shipped - left:g} returns of {shipped:g} shipped. Correct one.")
            rows += [(age - (returns == "interval"), age, count, line)] * bool(count)
        rows.append((max(len(chart.periods) - 1 - shipped_in, 0), np.inf, left, line))
    lower, upper, counts, lines = map(np.array, zip(*rows, strict=True))
    record = Record.of_intervals(lower * 1.0, upper, counts, lines=lines, line_word=grid.line_word)
    read_as = "as failures within their period" if returns == "interval" else "as failures at the end of their period"
    summary = (
        f"{len(labels):,} lots over {len(chart.periods):,} periods{'; skipped the totals' * chart.totals}; "
        f"{record.units:,} shipped, {counts[upper < np.inf].sum():,.0f} returned, {read_as}"
    )
    doubts = (
        [f"{len(blanks):,} empty cells after shipment were read as no returns, the first at {blanks[0]}."]
        if blanks
        else []
    )
    return record, summary, [*grid.doubts, *doubts]
