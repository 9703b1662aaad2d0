"""The errors that jaxcens raises on purpose, and help with wording them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

T = TypeVar("T")


class InputError(ValueError):
    """The input is wrong. The message names the place and the cure. The command exits with 2."""


class ImpossibleSchemeError(InputError):
    """A scheme's terms are each sound, but no test can meet them all. A search over terms passes such schemes by."""


class UnsuitableIntervalError(InputError):
    """An interval cannot serve this method or these data. A table of several passes it by."""


class NoEstimateError(RuntimeError):
    """The data are sound, but no estimate exists or none was found. The command exits with 3."""

    def __init__(self, message: str, status: str = "") -> None:
        super().__init__(message)
        self.status = status


def warn(message: str) -> None:
    """Warn at the line of the first caller outside the package, so that each such line warns once."""
    frame, depth, package = inspect.currentframe(), 1, __name__.partition(".")[0]
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (package, "contextlib"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def did_you_mean(name: object, valid: Iterable[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, offering the nearest valid one."""
    choices = list(valid)
    listed = f"Choose from: {', '.join(choices)}." if choices else "None is taken here."
    return InputError(f"unknown {kind} {name!r}.{did_you_mean(name, choices)} {listed}")


def look_up(kind: str, name: object, table: Mapping[str, T]) -> T:
    if not isinstance(name, str) or name not in table:
        raise unknown(kind, name, table)
    return table[name]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def finite_number(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not -1.79e308 <= cast(float, value) <= 1.79e308
    ):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    return number


def probability(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if not 0 < number < 1:
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number < 100 else ""
        raise InputError(f"{name} must lie between 0 and 1, not {number:g}.{hint}")
    return number


def whole_number(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    number = finite_number(name, value)
    if number != int(number) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {number:g}.")
    if number > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(number):,}.")
    return int(number)
