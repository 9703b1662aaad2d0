"""`--without`, which leaves rows out, and `--since` with one date, which adds a column."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcens.data.labels import gist
from jaxcens.reading import cells, dates, statuses
from jaxcens.reading.censoring_types import listed
from jaxcens.reading.columns import position_of
from jaxcens.reading.layout import Table
from jaxcens.reading.values import Options, first_rows
from jaxcens.support.errors import InputError, did_you_mean


class LeftOut(NamedTuple):
    """Marks on the table's `rows` that are to be left out, the same for `each` of the `columns`, and what to say."""

    rows: np.ndarray
    each: list[np.ndarray]
    columns: list[int]
    notes: list[str]
    warnings: list[str]


def left_out_of(table: Table, without: Sequence[str]) -> LeftOut:
    found = LeftOut(np.zeros(len(table.rows), bool), [], [], [], [])
    for text in without:
        name, mark, value = (x.strip() for x in text.partition("="))
        if not (name and mark):
            raise InputError(f"--without takes COLUMN=VALUE, such as type=PM, not {text!r}.")
        column = table.column(i := position_of(table, "without", name))
        is_match = {cell: statuses.code(cell) == statuses.code(value) for cell in first_rows(column)}
        matches = np.array([is_match[cell] for cell in column])
        found.rows[matches] = True
        alike = [
            x
            for x, is_same in is_match.items()
            if not is_same and isinstance(x, str) and not cells.is_value(x) and gist(x) == gist(value) != ""
        ]
        if alike:
            found.warnings.append(
                f"the rows with {listed(alike)} were kept, though that is much like {value!r}. If it is the same, "
                "give it a --without too."
            )
        found.each.append(matches)
        found.columns.append(i)
        if count := int(matches.sum()):
            found.notes.append(f"left out {count:,} row{'s' * (count > 1)} with {table.header[i] or name}={value}")
        else:
            hint = did_you_mean(value, map(cells.as_text, is_match))
            found.warnings.append(
                f"--without {text} had no effect, since that column has only {listed(is_match)}.{hint}"
            )
    if found.rows.all():
        raise InputError("--without leaves no rows. Correct it.")
    return found


def with_rows(table: Table, kept: np.ndarray) -> Table:
    return table if kept.all() else dataclasses.replace(table, rows=[table.rows[i] for i in np.flatnonzero(kept)])


def one_start_in(options: Options) -> str | None:
    """Return the date that `--since` was given in place of a column, if it was."""
    if not dates.is_date(given := options.columns.get("since", "").strip()):
        return None
    dates.stated_moment("--since", given)
    return given


def with_one_start(table: Table, options: Options) -> Table:
    """Add a column that holds that date, and has it as its name."""
    if (date := one_start_in(options)) is None:
        return table
    width = len(table.header)
    rows = [(line, [*row[:width], *[""] * (width - len(row)), date]) for line, row in table.rows]
    return dataclasses.replace(table, header=[*table.header, date], rows=rows)
