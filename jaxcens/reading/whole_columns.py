"""Long files and frames taken a column at a time, by a compiled parser. Anything unusual gives None."""

import functools
import io
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcens.reading.frames import grid_of_object
from jaxcens.reading.grid import HEAD, MAX_ROWS, Grid
from jaxcens.reading.headers import STATUS_ROLES, hint_of, role_of
from jaxcens.reading.layout import table_of
from jaxcens.reading.values import Options

LONG = 5000
_MOST_CODES = 16
_NO_DELIMITER = "\x1f"
_WITHOUT_DIGITS = bytes.maketrans(b"0123456789", b"1" * 10)
_OF_TIMES = ("time", "lower", "upper", "entry", "start", "end", "stop", "right truncation")
_OF_LABELS = ("group", "mode")


class Column(NamedTuple):
    """`numbers`, which are NaN for an empty cell; or else `codes`, which are equal where the cells are.

    The codes of a column of `serials` are equal wherever the cells differ in their digits alone.
    """

    numbers: Any = None
    codes: Any = None
    serials: bool = False


class Columns(NamedTuple):
    """`grid_of(rows)` gives those rows as the careful reader takes them. `first_line` is the number of row 0."""

    columns: list[Column]
    length: int
    first_line: int
    grid_of: Callable[[np.ndarray], Grid]
    # Whether a whole number may be written as 2.000, between semicolons, where that could be two thousand.
    may_hide_thousands: bool = False


def _named_for(options: Options, name: str, position: int) -> set[str]:
    return {flag for flag, asked in options.columns.items() if asked.lower() in (name.lower(), str(position + 1))}


def _wants_numbers(name: str, position: int, head: Any, options: Options) -> bool:
    """For a column that begins with nothing but numbers."""
    parts: Any = _named_for(options, name, position) or {role_of(name), hint_of(name)}
    return not parts & set(_OF_LABELS) and bool(parts & set(_OF_TIMES) or len(set(head)) > _MOST_CODES)


@functools.cache
def _exact_parsing() -> dict[str, str]:
    """Older releases of pandas round a long number correctly only on request."""
    import pandas as pd

    hard = ["0.1234567890123456789", "2.2250738585072011e-308", "0.30000000000000004", "123456.78901234567"]
    found = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0]
    return {} if list(found) == list(map(float, hard)) else {"float_precision": "round_trip"}


def _parsed(body: bytes, delimiter: str, width: int, **options: Any) -> Any:
    import pandas as pd

    return pd.read_csv(
        io.BytesIO(body),
        sep=delimiter,
        header=None,
        names=range(width),
        skipinitialspace=delimiter != "\t",
        skip_blank_lines=False,
        keep_default_na=False,
        # In one piece, pandas sees each column whole, and checks the width of every line against the first.
        low_memory=False,
        **options,
        **_exact_parsing(),
    )


def _decimal_mark(head: list[list[str]], delimiter: str, options: Options) -> str:
    commas = delimiter != "," and any(re.fullmatch(r"-?\d+,\d+", cell) for column in head for cell in column)
    return options.decimal or ("," if commas else ".")


def columns_of_text(grid: Grid, named: Collection[str], options: Options) -> Columns | None:
    raw = (grid.text or "").rstrip("\n").encode()
    ends = np.append(np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n")), len(raw))
    if len(ends) < LONG:
        return None
    top = table_of(Grid(text=raw[: ends[2 * HEAD]].decode()), named, options.decimal == ",")
    header, delimiter = top.header, top.delimiter or _NO_DELIMITER
    if not top.rows or delimiter == " " or any(len(row) != len(header) for _, row in top.rows):
        return None
    first, head = top.rows[0][0] - 1, [top.column(i) for i in range(len(header))]
    # Without a header the layout is judged from all the rows. So it is where tabs may only line the columns up.
    if not first or (delimiter == "\t" and "" in header):
        return None
    mark, start = _decimal_mark(head, delimiter, options), ends[first - 1] + 1
    plain = re.compile(rf"([-+]?(\d*{re.escape(mark)}?\d+(e[-+]?\d+)?|inf))?", re.IGNORECASE | re.ASCII)
    if mark == delimiter:
        return None
    numeric = [
        i for i, own in enumerate(head) if all(map(plain.fullmatch, own)) and _wants_numbers(header[i], i, own, options)
    ]
    serials = [i for i, own in enumerate(head) if i not in numeric and _are_serials(header[i], own)]
    # A serial number is read as its first letter alone here, since its column would hold a text for every row.
    types: dict[int, Any] = {
        i: float if i in numeric else "S1" if i in serials else "category" for i in range(len(header))
    }
    # Since pandas 3.1, categories that look like numbers are numbers, which would merge the labels 1.1 and 1.10.
    spelt = [i for i, own in enumerate(head) if types[i] == "category" and _may_be_labels(header[i], own, plain)]
    types |= dict.fromkeys(spelt, object)
    frame = _parsed(
        raw[start:], delimiter, len(header), dtype=types, na_values={i: [""] for i in numeric}, decimal=mark
    )
    if len(frame) != len(ends) - first:  # a quoted cell runs over several lines
        return None
    frame[spelt] = frame[spelt].astype("category")
    if serials:
        blanked = raw[start:].translate(_WITHOUT_DIGITS)
        frame[serials] = _parsed(blanked, delimiter, len(header), dtype="category", usecols=serials)

    def grid_of(rows: np.ndarray) -> Grid:
        lines = (raw[ends[first + row - 1] + 1 : ends[first + row]] for row in rows)
        return grid._replace(text=(raw[:start] + b"\n".join(lines)).decode())

    columns = [
        Column(frame[i].to_numpy()) if i in numeric else Column(None, frame[i].cat.codes.to_numpy(), i in serials)
        for i in range(len(header))
    ]
    return Columns(columns, len(frame), first + 1, grid_of, delimiter == ";" and mark == "." and b".000" in raw)


def _may_be_labels(name: str, head: list[str], number: re.Pattern[str]) -> bool:
    return role_of(name) not in (*STATUS_ROLES, "count") and all(map(number.fullmatch, head))


def _are_serials(name: str, head: list[str]) -> bool:
    return len(set(head)) > len(head) / 2 and "" not in head and hint_of(name) not in _OF_LABELS


def _column_of_array(name: str, position: int, values: np.ndarray, options: Options) -> Column | None:
    if values.dtype.kind in "iuf" and _wants_numbers(name, position, values[:HEAD].tolist(), options):
        return Column(values.astype(float, copy=False))
    import pandas as pd

    if values.dtype.kind not in "biufU" and pd.api.types.infer_dtype(values) != "string":
        return None
    return Column(None, pd.factorize(values)[0])


def columns_of_frame(source: Any, named: Collection[str], options: Options) -> Columns | None:
    is_frame = type(source).__name__ == "DataFrame"
    if not (is_frame or isinstance(source, Mapping)):
        return None
    if hasattr(source, "iloc") and (type(source.index).__name__ != "RangeIndex" or source.index.name is not None):
        return None
    names = list(source.columns if is_frame else source)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        return None
    if not all(hasattr(source[name], "dtype") and not np.ma.isMaskedArray(source[name]) for name in names):
        return None
    arrays = {name: np.asarray(source[name]) for name in names}
    shapes = {x.shape for x in arrays.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not LONG <= shape[0] <= MAX_ROWS:
        return None
    columns = [_column_of_array(name, i, x, options) for i, (name, x) in enumerate(arrays.items())]
    if any(column is None for column in columns):
        return None
    return Columns(columns, shape[0], 1, lambda rows: grid_of_object({k: x[rows] for k, x in arrays.items()}, named))  # type: ignore[arg-type]
