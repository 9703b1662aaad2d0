"""Rows of cells, each with the place that an error should name."""

import csv
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxcens.support.errors import InputError
from jaxcens.support.tables import unguarded

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1000
WHITESPACE = " "
# However long a table is, so many of its first and last rows are read cell by cell.
HEAD, TAIL = 200, 5

Row = tuple[int, list[Any]]
# The first and the last (row, column) of a merged cell, counting from 0.
Merge = tuple[tuple[int, int], tuple[int, int]]


class Grid(NamedTuple):
    """Either `text` that has yet to be split, or `rows`. A cell is text, or a float if its source typed it so."""

    text: str | None = None
    rows: list[Row] | None = None
    line_word: str = "line"
    remark: str = ""
    guessed: str | None = None  # the legacy code page, if one had to be guessed
    has_header: bool | None = None  # whether the first row is the header, if the source says
    merges: tuple[Merge, ...] = ()
    warnings: tuple[str, ...] = ()


def split(lines: Iterable[str], delimiter: str | None, first_line: int = 1) -> list[Row]:
    """With no delimiter, a line is one cell."""
    if delimiter is None:
        return [(i, [line.strip().removeprefix('"').removesuffix('"')]) for i, line in enumerate(lines, first_line)]
    if delimiter == WHITESPACE:
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows, line = [], first_line
    try:
        for cells in reader:
            rows.append((line, [unguarded(cell.strip()) for cell in cells]))
            # A note may run over several lines, but one that holds numbers there has swallowed rows of data.
            if first_line + reader.line_num > line + 1 and any(re.search(r"\n.*\d", cell) for cell in cells):
                raise csv.Error("a quoted cell runs on over lines with numbers in them")
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line}: {error}. Check its quotes.") from None
    return rows


def ends_of(length: int) -> list[int]:
    return [*range(min(HEAD, length)), *range(max(HEAD, length - TAIL), length)]


def check_size(rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"it has more than {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Merge equal rows with a count column."
        )
