"""From a file, a frame or a list to rows of cells, each with the place that an error should name."""

import csv
import io
import math
import os
import re
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcens import textfile
from jaxcens.errors import InputError, unknown

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1000
MAX_UNPACKED_BYTES = 10**9
WHITESPACE = " "
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_WITHOUT_A_VALUE = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*?(?: t="e"|><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>)')

Row = tuple[int, list[Any]]


class Grid(NamedTuple):
    """Either `text` that has yet to be split, or `rows`. A cell is text, or a float if its source typed it so."""

    text: str | None = None
    rows: list[Row] | None = None
    line_word: str = "line"
    remark: str = ""
    guessed: str | None = None  # the legacy code page, if one had to be guessed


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
            rows.append((line, [cell.strip() for cell in cells]))
            # A note may run over several lines, but one that holds numbers there has swallowed rows of data.
            if first_line + reader.line_num > line + 1 and any(re.search(r"\n.*\d", cell) for cell in cells):
                raise csv.Error("a quoted cell runs on over lines with numbers in them")
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line}: {error}. Check its quotes.") from None
    return rows


def check_size(rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"it has more than {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Merge equal rows with a count column."
        )


def _cell(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, np.timedelta64):
        return "" if math.isnan(value) else float(value)
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value).strip()


def _of_workbook(raw: bytes, sheet: str | int | None) -> Grid:
    import python_calamine

    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
        if parts and sum(part.file_size for part in parts.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes. Save the data sheet alone, as CSV."
            )
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if sheet is None:
            filled = [name for name in names if book.get_sheet_by_name(name).height] or names
            if len(filled) > 1:
                raise InputError(f"it has data on the sheets {', '.join(map(repr, filled))}. Choose one with --sheet.")
            sheet = filled[0]
        name = str(sheet) if str(sheet) in names else {str(i + 1): name for i, name in enumerate(names)}.get(str(sheet))
        if name is None:
            raise unknown("sheet", sheet, names)
        page = book.get_sheet_by_name(name)
        check_size(page.total_height, page.total_width)
        rows = [(i + 1, list(map(_cell, cells))) for i, cells in enumerate(page.to_python(skip_empty_area=False))]
        if parts and (xml := f"xl/worksheets/sheet{names.index(name) + 1}.xml") in parts.namelist():
            _mark_failed_formulas(rows, parts.read(xml))
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"it is not a workbook that can be read ({error}). Save it again as xlsx or CSV.") from None
    return Grid(rows=rows, line_word="row", remark=f"sheet {name!r}")


def _mark_failed_formulas(rows: list[Row], xml: bytes) -> None:
    """They are read as empty, and so would pass for a blank row."""
    for letters, number in _WITHOUT_A_VALUE.findall(xml):
        column = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters))) - 1
        rows += [(line + 1, []) for line in range(len(rows), int(number))]
        cells = rows[int(number) - 1][1]
        cells += [""] * (column + 1 - len(cells))
        cells[column] = "a formula without a value" if cells[column] == "" else cells[column]


def _of_columns(columns: list[tuple[Any, Any]]) -> Grid:
    """A row in which all is missing is still a row, so it gets a mark in a column of its own."""
    lengths = {len(values) for _, values in columns}
    if len(lengths) != 1:
        raise InputError("its columns must all have the same length.")
    check_size(min(lengths, default=0), len(columns))
    body = zip(*(map(_cell, values) for _, values in columns), strict=True)
    rows = [
        (i, [*cells] if any(cell != "" for cell in cells) else ["missing"] * len(cells))
        for i, cells in enumerate(body, 1)
    ]
    return Grid(rows=[(0, [str(name) for name, _ in columns]), *rows], line_word="row")


def grid_of(source: Any, sheet: str | int | None = None, encoding: str | None = None) -> Grid:
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        raw = source.read() if hasattr(source, "read") else textfile.read_bytes(source)
        if isinstance(raw, bytes) and raw.startswith(_WORKBOOK_MARKS):
            return _of_workbook(raw, sheet)
        if sheet is not None:
            raise InputError("--sheet is for a workbook, and this is text.")
        text, guessed = textfile.decode(raw.encode() if isinstance(raw, str) else raw, encoding)
        check_size(text.count("\n"))
        return Grid(text=text, guessed=guessed)
    if hasattr(source, "num_censored"):  # SciPy's CensoredData
        exact, left, right, between = source._uncensored, source._left, source._right, source._interval
        lower = np.concatenate([exact, np.zeros_like(left), right, between[:, 0]])
        return _of_columns([("lower", lower), ("upper", np.concatenate([exact, left, right + np.inf, between[:, 1]]))])
    if hasattr(source, "columns"):  # pandas or Polars
        names = list(source.columns)
        series = [source.iloc[:, i] if hasattr(source, "iloc") else source[name] for i, name in enumerate(names)]
        return _of_columns([(name, values.to_list()) for name, values in zip(names, series, strict=True)])
    if isinstance(source, Mapping):
        return _of_columns([(name, np.atleast_1d(np.asarray(values, object))) for name, values in source.items()])
    if getattr(getattr(source, "dtype", None), "names", None):
        return _of_columns([(name, source[name]) for name in source.dtype.names])
    if np.ma.isMaskedArray(source):
        source = np.ma.filled(source.astype(object), "masked")
    values = np.asarray(source.to_list() if hasattr(source, "to_list") else source, object)
    if values.ndim not in (1, 2):
        raise InputError(f"expected a Sample, a path, a data frame or a list of times, not {type(source).__name__}.")
    if values.ndim == 1:
        return _of_columns([("time", values)])
    return Grid(rows=_of_columns(list(enumerate(values.T))).rows[1:], line_word="row")  # type: ignore[index]
