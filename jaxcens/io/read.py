"""Reading a data file. Whatever cannot be read with certainty is an error that names its line."""

import csv
import io
import os
import re
from typing import Any

import numpy as np

from jaxcens import textfile
from jaxcens.errors import InputError, located, unknown
from jaxcens.record import Record
from jaxcens.sample import Sample

_COLUMNS = ("time", "status", "count", "group", "lower", "upper", "entry")
_LAYOUTS = "The header is time[,status][,count][,group] or lower,upper[,count][,group]."
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\+?inf(inity)?", re.IGNORECASE | re.ASCII)


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, each with its line."""
    header = next((line for line in text.split("\n") if line.strip()), "")
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=header.count), skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _columns(text: str) -> tuple[np.ndarray, dict[str, list[str]]]:
    if not (rows := _rows(text)):
        raise InputError(f"the file is empty. {_LAYOUTS}")
    (header_line, header), *rows = rows
    names = [name.lower() for name in header]
    with located(f"line {header_line}"):
        for name in filter(None, names):
            if _NUMBER.fullmatch(name):
                raise InputError(f"the header is missing. {_LAYOUTS}")
            if name not in _COLUMNS:
                raise unknown("column", name, _COLUMNS)
            if names.count(name) > 1:
                raise InputError(f"the column {name!r} is there twice. Remove one.")
        if set(names) - {"count", "group", "entry", ""} not in ({"time"}, {"time", "status"}, {"lower", "upper"}):
            raise InputError(f"the columns {', '.join(names)} do not go together. {_LAYOUTS}")
    for line, cells in rows:
        if stray := [cell for i, cell in enumerate(cells) if cell and (i >= len(names) or not names[i])]:
            raise InputError(
                f"line {line}: {stray[0]!r} is under no column of the header. Write numbers with a decimal point and "
                "no thousands separator."
            )
    columns = {name: [cells[i] if i < len(cells) else "" for _, cells in rows] for i, name in enumerate(names) if name}
    return np.array([line for line, _ in rows]), columns


def read_record(path: str | os.PathLike[str]) -> Record:
    lines, columns = _columns(textfile.decode(textfile.read_bytes(path)))

    def numbers(name: str, absent: Any = None, empty: str = "") -> Any:
        if name not in columns:
            return absent
        cells = [cell or empty for cell in columns[name]]
        for line, cell in zip(lines, cells, strict=True):
            if not _NUMBER.fullmatch(cell):
                cure = "Use 1 for failed and 0 for still running." if name == "status" else "Write it like 12.5."
                raise InputError(f"line {line}: {name} is {f'{cell!r}, not a number' if cell else 'empty'}. {cure}")
        return np.array(cells, float)

    count, group, entry = numbers("count", 1), columns.get("group"), numbers("entry")
    if "time" in columns:
        return Record.of_times(numbers("time"), numbers("status", 1), count, group, lines).entering_at(entry)
    record = Record.of_intervals(numbers("lower", empty="0"), numbers("upper", empty="inf"), count, group, lines)
    neither = np.array([not (low or high) for low, high in zip(columns["lower"], columns["upper"], strict=True)])
    record.refuse(neither, "lower and upper are both empty. Give at least one.")
    return record.entering_at(entry)


def read(path: str | os.PathLike[str]) -> Sample:
    """Read a CSV file with the columns `time[,status][,count][,group]` or `lower,upper[,count][,group]`."""
    with located(str(path)):
        return Sample.from_record(read_record(path))
