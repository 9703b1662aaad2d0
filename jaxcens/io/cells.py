"""Reading cells as numbers and as statuses, without ever guessing where two readings are open."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcens.errors import InputError

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\+?inf(inity)?", re.IGNORECASE | re.ASCII)
_NUMBER_LIKE = re.compile(r"[<>]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*\+?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
_OTHER = {".": ",", ",": "."}
_TRUE, _FALSE = {"1", "true", "t", "yes", "y"}, {"0", "false", "no", "n"}
_FAILED = {"f", "fail", "failed", "failure", "event", "dead", "died", "uncensored", "exact"}
_RUNNING = {
    "s",
    "c",
    "susp",
    "suspended",
    "suspension",
    "censored",
    "right",
    "right censored",
    "running",
    "survived",
    "alive",
}


def is_number_like(cell: Any) -> bool:
    return isinstance(cell, float) or bool(_NUMBER_LIKE.fullmatch(cell))


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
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
    doubt: dict[str, str] = {}
    unmarked = False
    for place, cell in cells:
        if isinstance(cell, str) and is_number_like(cell):
            text = _tidy(without_mark(cell)[0])
            if mark := _shown_decimal(text):
                proof.setdefault(mark, f"{place} has {cell!r}")
            elif "." in text or "," in text:
                doubt.setdefault("." if "." in text else ",", f"{place} has {cell!r}")
            else:
                unmarked = True
    if len(proof) == 2:
        raise InputError(f"{proof['.']}, but {proof[',']}. Use one decimal mark throughout.")
    if proof:
        return next(iter(proof))
    if ("," in doubt and not (delimiter == "," and unmarked and "." not in doubt)) or (
        "." in doubt and delimiter == ";"
    ):
        raise InputError(
            f"{next(iter(doubt.values()))}, whose mark could set off decimals or thousands. Say which is the decimal "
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


def code(cell: Any) -> str:
    text = as_text(cell).lower().replace("_", " ").replace("-", " ") if not is_number_like(cell) else as_text(cell)
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text.strip())


def could_be_statuses(cells: Sequence[Any]) -> bool:
    codes = {code(cell) for cell in set(cells)} - {""}
    flags = codes <= _TRUE | _FALSE and bool(codes & _FALSE or codes - {"1"})
    return flags or codes == {"1", "2"} or (codes <= _FAILED | _RUNNING and bool(codes & _RUNNING))


def status_meanings(cells: Sequence[Any], sense: str, failed_value: str | None) -> dict[Any, bool | None]:
    """Whether each distinct cell means "failed", or None if that is open. `sense` is the column's role."""
    codes = {cell: code(cell) for cell in set(cells)}
    if failed_value is not None:
        wanted = code(str(failed_value))
        others = set(codes.values()) - {wanted, ""}
        running = others if len(others) == 1 and others.isdisjoint(_FAILED - {"f"}) else others & _RUNNING
        return {cell: True if text == wanted else False if text in running else None for cell, text in codes.items()}
    known = dict.fromkeys(_FAILED, True) | dict.fromkeys(_RUNNING, False)
    if sense != "either":
        false = _FALSE | ({"f"} if "t" in codes.values() else set())
        known |= dict.fromkeys(_TRUE, sense != "censored") | dict.fromkeys(false, sense == "censored")
    elif "t" in codes.values():
        del known["f"]
    return {cell: known.get(text) for cell, text in codes.items()}
