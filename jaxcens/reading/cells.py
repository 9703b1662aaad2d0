"""Reading cells as numbers, without ever guessing where two readings are open."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from jaxcens.reading.dates import is_date, is_duration, written_duration
from jaxcens.support.errors import InputError

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
_NUMBER_LIKE = re.compile(r"[<>]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*\+?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
_OTHER = {".": ",", ",": "."}
_MISSING = {
    "",
    "*",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nat",
    "<na>",
    ".",
    "-",
    "--",
    "---",
    "\u2013",
    "\u2014",
}
# As Excel and LibreOffice show them, in any language, and as a column that is too narrow shows a number.
_ERROR = re.compile(
    r"#{3,}|#[¡¿]?[^\W\d_][\w/.]*[!?]|#(N/A|N/D|N/B|NV|ND|I/T|Н/Д|GETTING_DATA|ERROR|Error)( .*)?|Err:\d{3}"  # noqa: RUF001
)
_SECONDS_IN_NUMPY_UNIT = {"W": 604800.0, "D": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0}
_SECONDS_IN_NUMPY_UNIT |= {f"{prefix}s": 1000.0**-power for power, prefix in enumerate("munpfa", 1)}
NO_VALUE = "a formula without a value"
MISSING_ROW = "missing"


def as_cell(value: Any) -> Any:
    """A typed value as a cell: a float, or text. Dates and durations become the text that stands for them."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | np.bool_):
        return str(value)
    if value is np.ma.masked:
        return "masked"
    if value is None or str(value) in ("<NA>", "NaT"):
        return ""
    if hasattr(value, "to_timedelta64"):  # pandas keeps nanoseconds, which total_seconds would drop
        value = value.to_timedelta64()
    if isinstance(value, np.timedelta64):
        unit, step = np.datetime_data(value.dtype)
        if unit not in _SECONDS_IN_NUMPY_UNIT:
            raise InputError(f"the duration {value!r} has no fixed length. Give it in days or a finer unit.")
        return written_duration(int(value.astype(np.int64)) * step * _SECONDS_IN_NUMPY_UNIT[unit])
    if isinstance(value, datetime.timedelta):
        return written_duration(value.total_seconds())
    if isinstance(value, int | float | np.integer | np.floating | Decimal):
        return "" if math.isnan(value) else float(value)
    return str(value).strip()


def is_missing(cell: Any) -> bool:
    """Empty, or a mark that programs write for no value."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_error(cell: Any) -> bool:
    return isinstance(cell, str) and (cell == NO_VALUE or bool(_ERROR.fullmatch(cell)))


def is_value(cell: Any) -> bool:
    """A number, a date or a duration: data, and not a heading or a comment."""
    return is_number_like(cell) or is_date(cell) or is_duration(without_mark(cell)[0])


def is_compact_date(cell: Any) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", as_text(cell)))


def is_number_like(cell: Any) -> bool:
    return isinstance(cell, float) or bool(_NUMBER_LIKE.fullmatch(cell))


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("∞", "inf")
    return re.sub("[ '\u2019]", "", text) if not _PLAIN.fullmatch(text) and _SPACED.fullmatch(text) else text


def without_mark(cell: Any) -> tuple[Any, str]:
    """A time, and ">" if it is written 120+ or >120, or "<" if it is written <120."""
    if isinstance(cell, float) or (cell[-1:] != "+" and cell[:1] not in ("<", ">")):
        return cell, ""
    return (cell[:-1].strip(), ">") if cell.endswith("+") else (cell[1:].strip(), cell[0])


def _shown_decimal(text: str) -> str | None:
    """The decimal mark that this number proves, if any. 1,234 and 1.234 prove nothing."""
    if "." in text and "," in text:
        return "." if text.rindex(".") > text.rindex(",") else ","
    mark = "." if "." in text else ","
    if mark not in text or (text.count(mark) == 1 and _GROUPED[mark].fullmatch(text)):
        return None
    return mark if text.count(mark) == 1 else _OTHER[mark]


def decimal_mark(cells: Iterable[tuple[str, Any]], delimiter: str | None) -> str:
    """From (place, cell) pairs. Where the numbers prove nothing, only a firm convention may decide."""
    proof: dict[str, str] = {}
    unsure: dict[str, str] = {}
    unmarked = False
    for place, cell in cells:
        if isinstance(cell, str) and is_number_like(cell):
            text = _tidy(without_mark(cell)[0])
            if mark := _shown_decimal(text):
                proof.setdefault(mark, f"{place} has {cell!r}")
            elif "." in text or "," in text:
                unsure.setdefault("." if "." in text else ",", f"{place} has {cell!r}")
            else:
                unmarked = True
    if len(proof) == 2:
        raise InputError(f"{proof['.']}, but {proof[',']}. Use one decimal mark throughout.")
    if proof:
        return next(iter(proof))
    if ("," in unsure and not (delimiter == "," and unmarked and "." not in unsure)) or (
        "." in unsure and delimiter == ";"
    ):
        raise InputError(
            f"{next(iter(unsure.values()))}, whose mark could set off decimals or thousands. Say which is the decimal "
            "mark: --decimal point or --decimal comma."
        )
    return "."


def number(cell: Any, decimal: str) -> float:
    """NaN if it is not one."""
    if isinstance(cell, float):
        return cell
    if decimal != "." or not _PLAIN.fullmatch(cell):
        whole, mark, fraction = _tidy(cell).partition(decimal)
        if _OTHER[decimal] in whole + fraction and not _GROUPED[_OTHER[decimal]].fullmatch(whole):
            return np.nan
        cell = whole.replace(_OTHER[decimal], "") + ("." if mark else "") + fraction
    return float(cell) if _PLAIN.fullmatch(cell) else np.nan
