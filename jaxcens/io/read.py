"""Reading data in the forms that people keep them in. What cannot be read with certainty is an error."""

import os
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from jaxcens.errors import InputError, located, look_up
from jaxcens.io import cells
from jaxcens.io.columns import FLAGS, cells_of, columns_of, stray
from jaxcens.io.grid import grid_of
from jaxcens.io.headers import role_of
from jaxcens.io.layout import Table, table_of
from jaxcens.record import Record
from jaxcens.sample import Sample

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class Reading(NamedTuple):
    record: Record
    summary: str
    guessed_encoding: str | None


class _Columns:
    """A table's chosen columns, as numbers."""

    def __init__(self, table: Table, chosen: dict[str, int], decimal: str | None) -> None:
        self.table, self.chosen, self.lines = table, chosen, np.array([line for line, _ in table.rows])
        self.cells = {part: cells_of(table, column) for part, column in chosen.items()}
        numeric = (part for part in chosen if part not in ("status", "group"))
        pairs = ((self.place(i), cell) for part in numeric for cell, i in _first_rows(self.cells[part]).items())
        self.decimal = decimal or cells.decimal_mark(pairs, table.delimiter)

    def place(self, row: int) -> str:
        return f"{self.table.line_word} {self.lines[row]}"

    def numbers(self, part: str, empty: float | None = None, given: list[Any] | None = None) -> Any:
        column = self.cells[part] if given is None else given
        values = np.array([cells.number(cell, self.decimal) for cell in column])
        for row in np.flatnonzero(np.isnan(values)):
            if column[row] != "" or empty is None:
                found = f"{column[row][:60]!r}, not a number" if column[row] else "empty"
                raise InputError(f"{self.place(int(row))}: {part} is {found}. Correct it, or delete the row.")
        return np.where(np.isnan(values), np.nan if empty is None else empty, values).astype(float)

    def failed(self, failed_value: str | None, marks: np.ndarray) -> np.ndarray:
        if "status" not in self.chosen:
            return marks != ">"
        name, column = self.table.header[self.chosen["status"]], self.cells["status"]
        meaning = cells.status_meanings(column, role_of(name) or "status", failed_value)
        for cell, row in _first_rows(column).items():
            if cell == "":
                raise InputError(f"{self.place(row)}: status is empty. Say whether the unit failed.")
            if meaning[cell] is None:
                cure = "Use just two codes." if failed_value else "Say which code means failed, with --failed-value."
                raise InputError(
                    f"{self.place(row)}: {name or 'status'} is {cells.as_text(cell)!r}, "
                    f"which could mean failed or not. {cure}"
                )
        failed = np.array([meaning[cell] for cell in column])
        if (clash := np.where(failed, marks == ">", marks == "<")).any():
            raise InputError(
                f"{self.place(int(clash.argmax()))}: the mark on the time contradicts the status. Remove one."
            )
        return failed


def _first_rows(column: list[Any]) -> dict[Any, int]:
    first: dict[Any, int] = {}
    for row, cell in enumerate(column):
        first.setdefault(cell, row)
    return first


def _limits(columns: _Columns, failed_value: str | None) -> tuple[np.ndarray, np.ndarray, Any, np.ndarray]:
    """The lower and upper limits, the counts, and the table's row that each comes from."""
    chosen, rows = columns.chosen, np.arange(len(columns.lines))
    count = columns.numbers("count") if "count" in chosen else 1
    if "lower" in chosen:
        for row in np.flatnonzero(
            [a == b == "" for a, b in zip(columns.cells["lower"], columns.cells["upper"], strict=True)]
        ):
            raise InputError(f"{columns.place(int(row))}: lower and upper are both empty. Give at least one.")
        return columns.numbers("lower", 0), columns.numbers("upper", np.inf), count, rows
    if "failed" in chosen:
        parts = [part for part in ("failed", "running") if part in chosen]
        values, rows = np.concatenate([columns.numbers(part, np.nan) for part in parts]), np.tile(rows, len(parts))
        time, count = (columns.numbers("time")[rows], values) if "time" in chosen else (values, np.ones(len(rows)))
        kept, failed = ~np.isnan(values), np.arange(len(rows)) < len(columns.lines)
        for row in np.setdiff1d(rows, rows[kept]):
            raise InputError(
                f"{columns.place(row)}: it has neither a failure nor a suspension. Correct it, or delete it."
            )
        return time[kept], np.where(failed, time, np.inf)[kept], count[kept], rows[kept]
    bare, marked = zip(*map(cells.without_mark, columns.cells["time"]), strict=True)
    time, marks = columns.numbers("time", given=list(bare)), np.array(marked)
    return (
        np.where(marks == "<", np.minimum(time, 0), time),
        np.where(columns.failed(failed_value, marks), time, np.inf),
        count,
        rows,
    )


def _summary(table: Table, chosen: dict[str, int], record: Record, remark: str) -> str:
    def called(i: int) -> str:
        return repr(table.header[i]) if table.header[i] else f"column {i + 1}"

    used = ", ".join(part if table.header[i] == part else f"{part} = {called(i)}" for part, i in chosen.items())
    ignored = ", ".join(called(i) for i, name in enumerate(table.header) if name and i not in chosen.values())
    running = int(record.count[record.is_running].sum())
    parts = [
        remark,
        used,
        ignored and f"ignored {ignored}",
        table.comments and f"skipped {table.comments} comment rows",
    ]
    return "; ".join(part for part in [*parts, f"{record.units - running:,} failed, {running:,} censored"] if part)


def reading(
    source: Any, failed_value: Any = None, sheet: Any = None, decimal: Any = None, encoding: Any = None, **named: Any
) -> Reading:
    asked = {flag: str(named[flag]) for flag in FLAGS if named.get(flag) is not None}
    decimal = decimal and look_up("decimal mark", decimal, _DECIMALS)
    grid = grid_of(source, sheet, encoding)
    table = table_of(grid, {name.lower() for name in asked.values()} - {"none"}, decimal == ",")
    if not table.rows:
        raise InputError("there are no rows of data below the header.")
    for line, row in table.rows:
        if len(row) > len(table.header) and (extra := [cell for cell in row[len(table.header) :] if cell != ""]):
            raise stray(table, line, extra[0])
    columns = _Columns(table, chosen := columns_of(table, asked), decimal)
    if failed_value is not None and "status" not in chosen:
        raise InputError("--failed-value needs a column of statuses. Name it with --status.")
    lower, upper, count, rows = _limits(columns, failed_value)
    group = np.array(list(map(cells.as_text, columns.cells["group"])), object)[rows] if "group" in chosen else None
    record = Record.of_intervals(
        lower, upper, count, group, columns.lines[rows], table.line_word, "lower" if "lower" in chosen else "time"
    )
    record = record.entering_at(columns.numbers("entry", 0)[rows] if "entry" in chosen else None)
    remark = f"taken to be {grid.guessed}; --encoding sets another" if grid.guessed else grid.remark
    return Reading(record, _summary(table, chosen, record, remark), grid.guessed)


def read(
    source: Any,
    *,
    time: str | int | None = None,
    status: str | int | None = None,
    count: str | int | None = None,
    group: str | int | None = None,
    entry: str | int | None = None,
    failed_value: Any = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Sample:
    """Read a text file or workbook, a pandas or Polars frame, a dict of columns, a list, or SciPy's CensoredData.

    The options are needed only where the data leave something open, and the error then names the one to give.

    Args:
        time, status, count, group, entry: a column's name, its number from 1, or "none".
        failed_value: the status code that means "failed".
        sheet: a workbook's sheet, by name or by number from 1.
        decimal: "point" or "comma".
        encoding: of a text file that is not Unicode, such as "cp1251".

    >>> import jaxcens as jc
    >>> jc.read([54, 187, "500+"])
    Sample(n=3, failures=2)
    """
    named = {"time": time, "status": status, "count": count, "group": group, "entry": entry}
    with located(str(source)) if isinstance(source, str | os.PathLike) else nullcontext():
        record, _, guessed = reading(source, failed_value, sheet, decimal, encoding, **named)
    if guessed and not all(label.isascii() for label in record.labels):
        warnings.warn(f"the group labels were read as {guessed}. If they look wrong, give encoding=.", stacklevel=2)
    return Sample._from_record(record)


def as_sample(data: Any) -> Sample:
    return data if isinstance(data, Sample) else read(data)
