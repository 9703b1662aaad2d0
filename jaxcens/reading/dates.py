"""Reading cells as dates and as durations, both in seconds."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from jaxcens.data.calendars import DAY, EPOCH
from jaxcens.support.errors import InputError

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
SECONDS_IN |= {"months": 365.25 * DAY / 12, "years": 365.25 * DAY}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:,?[ t]+(?P<clock>\d\d?:\d\d.*))?"
_DATES = tuple(
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<one>\d\d?)([-/.])(?P<other>\d\d?)\2(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)[-. ]*{_MONTH}[-, ]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
)
_YEAR_FIRST, _YEAR_LAST = _DATES[:2]
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d(:\d\d)?)?", re.ASCII)
_AMOUNT = r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
_ISO_DURATION = re.compile(rf"P(?=.*\d)(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?", re.ASCII)
_CLOCK_DURATION = re.compile(
    r"(?=\d)(?:(\d+) ?(?:days?|d),? ?)?(?:(\d+):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))?)?", re.ASCII
)


def is_date(cell: Any) -> bool:
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in _DATES)


def is_duration(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_ISO_DURATION.fullmatch(cell) or _CLOCK_DURATION.fullmatch(cell))


def written_duration(seconds: float) -> str:
    """A typed duration as the text that `duration` reads back exactly."""
    return f"PT{seconds!r}S"


def duration(cell: str, header: str) -> float:
    """From 36:30:00, 1 days 12:30:00 or P1DT12H30M. Only a header such as "Time (h:mm)" can settle 36:30."""
    found = _ISO_DURATION.fullmatch(cell) or _CLOCK_DURATION.fullmatch(cell)
    assert found
    amounts = [float((text or "0").replace(",", ".")) for text in found.groups()]
    if cell.count(":") == 1 and not found[1] and not re.search(r"h\]?:m", header, re.IGNORECASE):
        if not re.search(r"m\]?:s", header, re.IGNORECASE):
            raise InputError(
                f"{cell!r} could be hours and minutes, or minutes and seconds. Add (h:mm) or (mm:ss) to the header."
            )
        amounts = [0, 0, *amounts[1:3]]
    return sum(amount * unit for amount, unit in zip(amounts, (86400, 3600, 60, 1), strict=True))


def is_day_first(cells: Iterable[tuple[str, Any]]) -> bool:
    """From (place, cell) pairs. Only a date such as 25/03/2024 can show the order, for no convention is safe."""
    proof: dict[bool, str] = {}
    unsure = None
    for place, cell in cells:
        if isinstance(cell, str) and (found := _YEAR_LAST.fullmatch(cell)):
            one, other, shown = int(found["one"]), int(found["other"]), f"{place} has {cell!r}"
            if len(found["year"]) == 2:
                raise InputError(
                    f"{shown}, which could be day-first, month-first or year-first. Write dates as YYYY-MM-DD."
                )
            if (one > 12) != (other > 12):
                proof.setdefault(one > 12, shown)
            elif one != other:
                unsure = unsure or shown
    if len(proof) == 2:
        raise InputError(
            f"{proof[True]}, which is day-first, but {proof[False]}, which is month-first. Write dates as YYYY-MM-DD."
        )
    if unsure and not proof:
        raise InputError(f"{unsure}, which could be day-first or month-first. Write dates as YYYY-MM-DD.")
    return next(iter(proof), True)


def _time_of_day(text: str) -> datetime.time:
    text = re.sub(r" ?(UTC|GMT) ?(?=[-+])", "", text.upper())
    text = re.sub(r" ?(UTC|GMT|UT)$", "Z", re.sub(r"(?<=[-+])(\d)(?=$|:)", r"0\1", text))
    if named := re.search(r"(?<![A-Z])(?![AP]M)[A-Z]{2,5}$", text.removesuffix("Z")):
        raise InputError(
            f"the time zone {named[0]} has no one meaning. Write its offset, such as +01:00, or leave it out."
        )
    hour, rest, half, zone = re.fullmatch(r"(\d+)(.*?) ?(AM|PM)? ?(Z|[-+][\d:]+)?", text).groups()  # type: ignore[union-attr]
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    return datetime.time.fromisoformat(f"{hours:02}{rest.replace(' ', '')}{zone or ''}")


def moment(cell: Any, day_first: bool) -> float:
    """Seconds since 1970. A date without a time zone is taken as UTC, so that every day has 24 hours."""
    if isinstance(cell, str) and _PLAIN_ISO.fullmatch(cell):  # the usual form, some ten times as fast
        with suppress(ValueError):
            return (datetime.datetime.fromisoformat(cell).replace(tzinfo=datetime.UTC) - EPOCH).total_seconds()
    found = next(filter(None, (form.fullmatch(cell) for form in _DATES)), None) if isinstance(cell, str) else None
    if not found:
        raise InputError(f"{cell!r} is not a date. Write it as YYYY-MM-DD.")
    parts = found.groupdict()
    if "one" in parts:
        parts["day"], parts["month"] = (parts["one"], parts["other"])[:: 1 if day_first else -1]
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS.index(parts["month"].lower()) + 1
    year = int(parts["year"])
    if len(parts["year"]) == 2:  # as Excel reads 10-Jan-23
        year += 2000 if year < 30 else 1900
    try:
        when = datetime.datetime.combine(
            datetime.date(year, month, int(parts["day"])), _time_of_day(parts["clock"] or "0:00")
        )
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{cell!r} is not a date that exists. Correct it.") from None
    return (when.replace(tzinfo=when.tzinfo or datetime.UTC) - EPOCH).total_seconds()


def stated_moment(flag: str, given: Any) -> float:
    text = str(given).strip()
    if not _YEAR_FIRST.fullmatch(text):
        raise InputError(f"{flag} takes a date written as YYYY-MM-DD, not {given!r}.")
    return moment(text, True)
