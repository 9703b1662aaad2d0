"""Tables of measurements: a row for each reading, or a column for each unit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcens.data.readings import UNIT_NAMES, as_readings, rows_before
from jaxcens.data.record import Record
from jaxcens.reading import cells, statuses
from jaxcens.reading.columns import Choice
from jaxcens.reading.covariates import Wanted, covariate_columns
from jaxcens.reading.headers import STATUS_ROLES, hint_of, role_of, words_of
from jaxcens.reading.layout import Table
from jaxcens.reading.statuses import CensoringType
from jaxcens.reading.unused_columns import SUMMARY_ROWS
from jaxcens.reading.values import Options, Values, first_rows
from jaxcens.support.errors import InputError

PATHS = "paths"
_FLAGS = ("time", "status", "count", "group", "since", "specimen", "measure")
_SIDES = {CensoringType.FAILED: 0, CensoringType.EXACT: 0, CensoringType.RUNNING: 1, CensoringType.LEFT: -1}
_WORDS = {"": 0, "=": 0, "above": 1, ">": 1, "below": -1, "<": -1}
_SUMMARIES = {
    "mean",
    "average",
    "avg",
    "median",
    "total",
    "sum",
    "sd",
    "std",
    "stdev",
    "min",
    "max",
    "threshold",
    "limit",
}


def _holds_numbers(table: Table, i: int) -> bool:
    filled = [x for x in first_rows(table.column(i)) if not cells.is_missing(x)]
    return bool(filled) and all(map(cells.is_value, filled))


def _take_the_time(choice: Choice) -> None:
    choice.take("time", choice.free("time") or choice.free("time", by=hint_of))
    if not choice.has("time") and len(left := [i for i in choice.free() if _holds_numbers(choice.table, i)]) == 1:
        choice.take("time", left)
    if not choice.has("time"):
        raise InputError("no column was found with the time of each reading. Name it with --time.")


def _one_reading_a_row(table: Table, options: Options, wanted: Wanted) -> tuple[Table, Options]:
    """Turn a column for each unit into a row for each reading. The units go by the name that a formula gives them."""
    if given := [x for x in options.columns if x not in ("time", "since")]:
        raise InputError(f"under --layout paths each column is one unit's readings, so leave --{given[0]} out.")
    lower = [name.lower() for name in table.header]
    unit, *more = [name for name in wanted if name.lower() not in lower] or ["unit"]
    if more or wanted.get(unit, str) is not str:
        raise InputError(
            f"under --layout paths the units have no {(more or [unit])[0]}. Give each reading a row, with that column."
        )
    choice = Choice(table, options.columns, [name for name in wanted if name != unit])
    choice.take("time", choice.free("time")[:1] or [i for i in choice.free() if _holds_numbers(table, i)][:1])
    units = [i for i in choice.free() if table.codes(i) != {""}]
    if not (choice.has("time") and units):
        raise InputError("--layout paths needs a column of times, and beside it a column of readings for each unit.")
    labels = {i: table.header[i] or f"column {i + 1}" for i in units}
    for i, label in labels.items():
        if label.lower() in _SUMMARIES:
            raise InputError(f"the column {label!r} seems to be no unit's readings. Delete it, or rename it.")
        if not any(cells.is_number_like(cells.without_mark(x)[0]) for x in table.column(i)):
            raise InputError(f"under --layout paths each column is a unit, and {label!r} has no readings. Delete it.")
        if list(labels.values()).index(label) != units.index(i):
            raise InputError(f"two columns are both called {label!r}. Give each unit a name of its own.")
    kept = sorted(choice.chosen.values())
    rows = [
        (line, [*(table.column(j)[row] for j in kept), labels[i], table.column(i)[row]])
        for i in units
        for row, (line, _) in enumerate(table.rows)
    ]
    places = {part: kept.index(choice.chosen[part]) for part in ("time", "since") if choice.has(part)}
    places |= {"specimen": len(kept), "measure": len(kept) + 1}
    long = dataclasses.replace(table, header=[*(table.header[j] for j in kept), unit, "the reading"], rows=rows)
    named = {part: long.header[i] or str(i + 1) for part, i in places.items()}
    return long, options._replace(columns=named | dict.fromkeys(("status", "count", "group"), "none"))


def _sides(values: Values, marks: list[str]) -> np.ndarray:
    """Return 1 for each reading whose true value is above it, -1 if that is below, and 0 if it is exact."""
    sides = np.array([_WORDS[mark] for mark in marks])
    if "status" not in values.chosen:
        return sides
    column, role = values.labels("status"), role_of(values.name("status"))
    usual = statuses.by_convention(
        values.table.codes(values.chosen["status"]), role if role in STATUS_ROLES else "status"
    )
    exact, known = set(map(statuses.code, values.options.failed_values)), {}
    for cell, row in first_rows(column).items():
        code = statuses.code(cell)
        known[cell] = _WORDS.get(cells.as_text(cell).lower(), _SIDES.get(usual.get(code)))  # type: ignore[arg-type]
        known[cell] = 0 if code in exact else known[cell] or 1 if exact else known[cell]
        if known[cell] is None:
            values.refuse(
                row,
                f"{values.name('status')} is {cells.as_text(cell)!r}. For a reading, write exact; or right if the true "
                "value is above it, and left if it is below. To ignore the column, give --status none.",
            )
    return np.where(sides != 0, sides, np.array([known[cell] for cell in column]))


def _doubts(values: Values, record: Record) -> Iterator[str]:
    """Warn of a column that seems to tell the units apart, or their conditions."""
    table, used = values.table, set(values.chosen.values())
    if record.specimen is not None and (rows_before(record) < 0).all():
        yield f"no label in {values.name('specimen')!r} repeats, so each unit was read once. Leave --specimen out."
    if "specimen" in (*values.chosen, *values.named):
        return
    for i, name in enumerate(table.header):
        if i == values.chosen["time"] or i == values.chosen["measure"] or i == values.chosen.get("status"):
            continue
        labels = table.column(i)
        if 2 <= len(set(labels)) <= len(labels) / 2 and len(set(zip(labels, record.lower, strict=True))) == len(labels):
            yield (
                f"each label in {name!r} has one reading at each time, but every reading was taken to be of another "
                f"unit. If the same units were read again, give --specimen {name!r}; if not, --specimen none."
            )
            return
    for name in (table.header[i] for i in set(range(len(table.header))) - used):
        if {"unit", "specimen", "serial", "device", "id"} & set(words_of(name).split()) and (
            len(set(table.column(table.header.index(name)))) < len(table.rows)
        ):
            yield f"{name!r} was left out. If it says which unit each reading is of, give --specimen {name!r}."
            return


def _about_conditions(values: Values, record: Record) -> Iterator[str]:
    """Warn of a column that has a few values, and one for each unit, as a stress would."""
    table = values.table
    for i in set(range(len(table.header))) - set(values.chosen.values()):
        column, owners = table.column(i), np.arange(len(table.rows)) if record.specimen is None else record.specimen
        units = len(set(owners))
        is_a_few = _holds_numbers(table, i) and 2 <= len(set(column)) <= min(units / 2, 8)
        if is_a_few and len(set(zip(owners, column, strict=True))) == units:
            yield (
                f"{table.header[i]!r} was left out, so all its levels were pooled. If it is a stress, put it in a "
                f'formula, as in --model "life ~ {table.header[i]}".'
            )


def readings_of(table: Table, options: Options, wanted: Wanted) -> tuple[Values, Record]:
    """Read a table whose rows are measurements. One whose reading is empty is a missed inspection."""
    if options.layout == PATHS:
        table, options = _one_reading_a_row(table, options, wanted)
    if others := [x for x, name in options.columns.items() if x not in _FLAGS and name.lower() != "none"]:
        raise InputError(f"--{others[0].replace('_', '-')} is for lives, so it cannot go with --measure. Leave it out.")
    if options.columns.get("specimen", "none").lower() != "none":  # a fit gives the specimens those names itself
        columns = set(map(str.lower, table.header))
        wanted = {name: x for name, x in wanted.items() if name.lower() in columns or name.lower() not in UNIT_NAMES}
    choice = Choice(table, options.columns, wanted)
    choice.take("status", choice.free(*STATUS_ROLES))
    choice.take("group", choice.free("group"))
    choice.take("count", [i for i in choice.free("count") if not choice.has("specimen")])
    _take_the_time(choice)
    is_read = [not cells.is_missing(cell) for cell in table.column(choice.chosen["measure"])]
    if not any(is_read):
        raise InputError(f"the column {choice.name('measure')!r} has no readings.")
    read = dataclasses.replace(table, rows=[row for row, kept in zip(table.rows, is_read, strict=True) if kept])
    values, rows = Values(read, choice.chosen, options), np.arange(len(read.rows))
    if missed := len(is_read) - len(rows):
        values.notes.append(f"{missed:,} reading{'s were' if missed > 1 else ' was'} missing")
    for i in {0, choice.chosen.get("specimen", 0)} - {choice.chosen.get("group")}:
        values.refuse_first(
            np.array([cells.as_text(x).lower().rstrip(":") in SUMMARY_ROWS for x in read.column(i)]),
            "this row seems to sum up the others, and to be no reading. Delete it, or rename its unit.",
        )
    plain, marks = zip(*map(cells.without_mark, values.cells["measure"]), strict=True)
    time, count = values.times("time"), values.counts("count") if choice.has("count") else 1
    group: Any = np.array(list(map(cells.as_text, values.labels("group"))), object) if choice.has("group") else None
    values.refuse_first(time < 0, "the time is negative. Measure times from the start of the test.")
    record = Record.of_intervals(time, time, count, group, values.lines, table.line_word, "time")
    record = record.with_covariates(covariate_columns(values, wanted, rows))
    labels = None
    if choice.has("specimen"):
        labels = np.array(["" if cells.is_missing(x) else cells.as_text(x) for x in values.labels("specimen")], object)
    record = as_readings(record, values.numbers("measure", given=list(plain)), _sides(values, list(marks)), labels)
    values.warnings += [*_doubts(values, record), *_about_conditions(values, record)]
    return values, dataclasses.replace(record, value_label="" if options.layout == PATHS else values.name("measure"))
