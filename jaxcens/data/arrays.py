"""From whatever a user calls a column to an array of floats, refusing what NumPy would convert without a word."""

import datetime
import re
from typing import Any

import numpy as np

from jaxcens.support.errors import InputError


def refuse_disguised(name: str, values: Any) -> None:
    """What NumPy would turn into plain numbers without a word."""
    if np.ma.isMaskedArray(values) and values.mask.any():
        row = int(np.argmax(np.ravel(values.mask)))
        raise InputError(f"row {row + 1}: {name} is masked. Give its value, or leave the row out of every column.")
    dtype = getattr(values, "dtype", None)
    kind = getattr(dtype, "kind", {"Dura": "m", "Date": "M", "Time": "m"}.get(str(dtype)[:4]))
    if kind in (None, "O") and (dtype is not None or isinstance(values, list | tuple | np.generic)):
        types = set(map(type, values)) if np.iterable(values) else {type(values)}
        kind = "m" if any(issubclass(t, datetime.timedelta | np.timedelta64) for t in types) else None
        kind = "M" if any(issubclass(t, datetime.date | np.datetime64) for t in types) else kind
    if kind == "m":
        raise InputError(
            f"{name} holds durations, not numbers. Use jc.read, which converts them, or divide them by a unit such as "
            "np.timedelta64(1, 'h')."
        )
    if kind == "M":
        raise InputError(f"{name} holds dates, not numbers. Use jc.read with since= and until=.")
    if kind == "c":
        raise InputError(f"{name} holds complex numbers. Give real ones.")


def refuse_telling_index(time: Any, failed: Any) -> None:
    """A pandas Series of times whose index holds part of the data."""
    if not hasattr(time, "iloc") or time.ndim != 1 or type(time.index).__name__ == "RangeIndex":
        return
    if time.name in ("count", "proportion"):
        raise InputError("these look like counts, with the times in the index. Give time=s.index and count=s.")
    for level in map(time.index.get_level_values, range(time.index.nlevels)) if failed is True else ():
        codes = {str(value).lower().removesuffix(".0") for value in level.unique()}
        named = re.match("status|state|event|fail|cens|suspen", str(level.name).lower())
        worded = codes <= {"true", "false", "f", "s", "failed", "suspended", "censored", "running"}
        if named or worded or (codes == {"0", "1"} and len(level) > 2):
            raise InputError("the index of the times may hold their status. Give it as failed=, or use jc.read.")


def column_of(name: str, values: Any, length: int | None = None) -> np.ndarray:
    """`values` as one column of floats; a single value is repeated."""
    if type(values).__name__ == "LazyFrame":
        raise InputError(f"{name} must be one column of numbers, not a frame. For a whole frame, use jc.read.")
    refuse_disguised(name, values)
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        cells = np.array(values, dtype=object).ravel()
        row = next((i for i, cell in enumerate(cells) if not is_number(cell)), 0)
        raise InputError(f"row {row + 1}: {name} is {cells[row]!r}, which is not a number.") from None
    if array.ndim > 1:
        raise InputError(f"{name} must be one column of numbers, not an array of shape {array.shape}.")
    if length is not None and array.ndim and len(array) != length:
        raise InputError(f"{name} has {len(array)} values for {length} rows. Give one for each row.")
    return np.atleast_1d(array) if length is None else np.broadcast_to(array, length)


def is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
