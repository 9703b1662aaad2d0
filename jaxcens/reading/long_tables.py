"""Reading a long table from a few of its rows.

Rows are of one kind if they have the same codes, and numbers that are alike in all that the reader asks of them. The
careful reader makes every decision, on the first row of each kind. The other rows then follow their kind's.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxcens.data.record import MAX_COUNT, Record
from jaxcens.reading import cells
from jaxcens.reading.columns import COVARIATE
from jaxcens.reading.grid import Grid, ends_of
from jaxcens.reading.values import Values
from jaxcens.reading.whole_columns import Column, Columns

_TIMES = ("time", "lower", "upper", "entry", "right_truncation")
_LABELS = ("status", "group", "cause")
# Between two of these, and at each, the reader treats all numbers alike.
_LANDMARKS = np.array([-np.inf, -1, 0, MAX_COUNT, np.inf])
# With more kinds of row than this share, little would be spared.
_MOST_KINDS = 0.2


def _classes(column: Column) -> Any:
    """None if all its cells are alike."""
    if (x := column.numbers) is None:
        return column.codes.astype(np.int64) + 1
    whole = x == np.floor(x)
    if x.min() > 0 and x.max() < MAX_COUNT:
        return None if whole.all() or not whole.any() else whole
    return 2 * sum((x > mark).astype(np.int8) + (x >= mark) for mark in _LANDMARKS) + whole


def _kinds(classes: Iterable[Any], length: int) -> np.ndarray:
    """Each row's combination of these classes, numbered in order of first appearance."""
    import pandas as pd

    kinds = np.zeros(length, np.int64)
    for own in (x for x in classes if x is not None):
        kinds = pd.factorize(kinds * (int(own.max()) + 1) + own)[0]
    return kinds


def _first_rows(kinds: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.maximum.accumulate(kinds), np.arange(kinds.max() + 1))


def _first_of_each(classes: Any) -> np.ndarray:
    if classes is None:
        return np.zeros(0, int)
    first = np.full(int(classes.max()) + 1, len(classes))
    np.minimum.at(first, classes.astype(np.intp, copy=False), np.arange(len(classes)))
    return first[first < len(classes)]


def _can_follow(parts: dict[str, Column], values: Values, length: int) -> bool:
    """Whether each row's reading depends on its kind alone."""
    times = [parts[part] for part in _TIMES if part in parts]
    count = parts.get("count", Column()).numbers
    return (
        all(part in (*_TIMES, *_LABELS, "count") or part.startswith(COVARIATE) for part in parts)
        and not (values.dated or any(column.serials for column in parts.values()))
        and all(parts[part].numbers is None for part in _LABELS if part in parts)
        and all(parts[part].numbers is None for part in values.labelled)
        and (len(times) == 1 or all(column.numbers is not None for column in times))
        and not (count is not None and count[-1] == length)  # it may only number the rows
    )


def _was_parsed_alike(table: Columns, values: Values, rows: np.ndarray) -> bool:
    """Whether the two readers saw the same numbers, and the careful one would keep its decimal mark for all rows."""
    numeric = [i for i in values.chosen.values() if table.columns[i].numbers is not None]
    if table.may_hide_thousands and not values.options.decimal:
        shown = [("", cell) for i in numeric for cell in values.table.column(i)]
        cells.decimal_mark([*shown, ("", "2.000")], values.table.delimiter)
    return all(
        np.array_equal(
            [cells.number(cell, values.decimal) for cell in values.table.column(i)],
            table.columns[i].numbers[rows],
            equal_nan=True,
        )
        for i in numeric
    )


def _carried(found: np.ndarray, like: np.ndarray, rows: np.ndarray, sources: Sequence[Any] = ()) -> np.ndarray:
    """For every row, what was `found` for the row that it is `like`: its own number, if that took one of its own."""
    whole = found[like]
    for source in (x for x in sources if x is not None):
        copied = (found == source[rows]) & (found != 0)
        whole = np.where(copied[like], source, whole) if copied.any() else whole
    return whole


def _whole_record(few: Record, parts: dict[str, Column], like: dict[str, Any], rows: np.ndarray, lines: Any) -> Record:
    """`like[part]` gives, for each row, the place among `rows` of one whose `part` was read in the same way."""

    def of_times(found: Any) -> Any:
        times = [parts[part].numbers for part in _TIMES if part in parts]
        return None if found is None else _carried(found, like[""], rows, times)

    def of_part(part: str, found: Any) -> Any:
        sources = [parts[part].numbers] if part in parts else []
        return None if found is None else _carried(found, like.get(part, like[""]), rows, sources)

    def covariate(name: str, found: np.ndarray) -> np.ndarray:
        numbers = parts[COVARIATE + name].numbers
        return of_part(COVARIATE + name, found) if numbers is None else numbers

    covariates = few.covariates and dataclasses.replace(
        few.covariates, values={name: covariate(name, x) for name, x in few.covariates.values.items()}
    )
    return dataclasses.replace(
        few,
        **{name: of_times(getattr(few, name)) for name in ("lower", "upper", "entry", "right_truncation")},
        **{name: of_part(name, getattr(few, name)) for name in ("count", "group", "cause")},
        covariates=covariates,
        lines=lines,
    )


def read_by_kinds(table: Columns, carefully: Callable[[Grid, np.ndarray], Any]) -> Any:
    """`carefully(grid, lines)` reads rows that have these line numbers. None means that it must read them all.

    So does an error, which only the whole table can place rightly.
    """
    length, classes = table.length, list(map(_classes, table.columns))
    shown = [np.array(ends_of(length)), *map(_first_of_each, classes)]

    def of_those_shown() -> tuple[Any, np.ndarray]:
        rows = np.unique(np.concatenate(shown))
        found = len(rows) <= _MOST_KINDS * length and carefully(table.grid_of(rows), rows + table.first_line)
        return found, rows

    rough, _ = of_those_shown()
    parts = rough and {part: table.columns[i] for part, i in rough.columns.items()}
    if not (parts and _can_follow(parts, rough.values, length)):
        return None
    times = [parts[part].numbers for part in _TIMES if part in parts]
    orders = ((a > b).astype(np.int8) + (a >= b) for a, b in itertools.combinations(times, 2))
    deciding = [i for part, i in rough.columns.items() if part in (*_TIMES, "status", "count")]
    kinds = _kinds([*(classes[i] for i in deciding), *orders], length)
    # What another column's code means, or whether it draws a warning, may depend on the kind of row that it is in.
    coded = [i for i, column in enumerate(table.columns) if column.codes is not None and i not in deciding]
    joint = {None: kinds} | {i: _kinds([kinds, classes[i]], length) for i in coded}
    firsts = {i: _first_rows(own) for i, own in joint.items()}
    shown += firsts.values()
    found, rows = of_those_shown()
    if not (found and found.columns == rough.columns and _was_parsed_alike(table, found.values, rows)):
        return None
    # These warnings quote, or rest on, cells that the kinds do not tell apart.
    if found.warnings and ("lower" in parts or any(column.serials for column in table.columns)):
        return None
    places = {part: i if i in joint else None for part, i in found.columns.items()} | {"": None}
    like = {i: np.searchsorted(rows, firsts[i])[joint[i]] for i in set(places.values())}
    lines = np.arange(length) + table.first_line
    return found._replace(
        record=_whole_record(found.record, parts, {k: like[i] for k, i in places.items()}, rows, lines)
    )
