"""The calendar of a warranty chart: what its labels say of the periods and of when each lot was shipped."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxcens.data.calendars import Period, Periods
from jaxcens.reading import cells
from jaxcens.support.errors import InputError

_MONTHS = {name.lower(): i for names in (calendar.month_abbr, calendar.month_name) for i, name in enumerate(names) if i}
_MONTHS["sept"] = 9
_FILLER = re.compile(r"\b(return\w*|fail\w*|claims?|ship\w*|sold|sales|in|of)\b|00:00:00|[()]")
_CYCLES = {"month name": 12, "quarter name": 4}


def _year(digits: str) -> int:
    return int(digits) + 2000 * (len(digits) == 2)


def period_of(label: str, by_days: bool = False) -> Period | None:
    label = unicodedata.normalize("NFKC", label)
    if (number := cells.number(label, ".")) % 1 == 0:
        label = f"{number:.0f}"
    text = " ".join(_FILLER.sub(" ", label.lower().replace("_", " ")).split())
    if found := re.fullmatch(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?", text):
        with suppress(ValueError):
            day = datetime.date(int(found[1]), int(found[2]), int(found[3] or 1))
            return Period("day", day.toordinal()) if by_days else Period("month", 12 * day.year + day.month - 1)
    if (found := re.fullmatch(r"(\d\d?)[-/.](\d{4})", text)) and 1 <= int(found[1]) <= 12:
        return Period("month", 12 * int(found[2]) + int(found[1]) - 1)
    if (found := re.fullmatch(r"([a-z]+)\.?[ ,/'-]*(\d\d|\d{4})?", text)) and (month := _MONTHS.get(found[1])):
        return Period("month", 12 * _year(found[2]) + month - 1) if found[2] else Period("month name", month - 1)
    if found := re.fullmatch(r"(\d{4})?[ /-]?q([1-4])[ /'-]*(\d\d|\d{4})?", text):
        year, quarter = found[1] or found[3], int(found[2]) - 1
        return Period("quarter", 4 * _year(year) + quarter) if year else Period("quarter name", quarter)
    if found := re.fullmatch(r"(?:year |fy ?)?((?:19|20)\d\d)", text):
        return Period("year", int(found[1]))
    found = re.fullmatch(r"(\D*)(\d{1,6})(\D*)", text)
    return Period(f"{found[1]}{{}}{found[3]}", int(found[2])) if found else None


def _series(labels: Sequence[str], by_days: bool) -> tuple[str, np.ndarray] | None:
    """Their one kind, and their numbers. Names without a year run on from one to the next, the shorter way round."""
    periods = [period for label in labels if (period := period_of(label, by_days))]
    if len(periods) < len(labels) or len({period.kind for period in periods}) != 1:
        return None
    kind, numbers = periods[0].kind, np.array([period.number for period in periods])
    if cycle := _CYCLES.get(kind):
        steps = np.diff(numbers) % cycle
        steps = -(-steps % cycle) if len(steps) and np.median(steps) > cycle / 2 else steps
        numbers = np.cumsum(np.append(numbers[0], steps))
    return kind, numbers


class Calendar(NamedTuple):
    """The chart's columns are periods of one `kind`, `step` apart, from the `first`."""

    kind: str
    first: int
    step: int
    is_reversed: bool

    @classmethod
    def of(cls, headers: Sequence[str]) -> "Calendar | None":
        found = _series(headers, by_days=False)
        if found and found[0] == "month" and not np.diff(found[1]).all():
            found = _series(headers, by_days=True)
        if not found or not (steps := np.diff(found[1])).all() or len(set(np.sign(steps))) > 1:
            return None
        kind, numbers = found[0], np.sort(found[1])
        step = int(np.abs(steps).min()) if len(steps) else 1
        if len(gaps := np.flatnonzero(np.diff(numbers) != step)):
            raise InputError(
                f"there is no column for {Period(kind, int(numbers[gaps[0]]) + step)}, so its returns are unknown. Add "
                "a column for every period, with zeros if nothing was returned."
            )
        return cls(kind, int(numbers[0]), step, bool(len(steps) and steps[0] < 0))

    def ending_with(self, column: int) -> Periods:
        """Return the calendar of data that were taken at the end of that column's period."""
        return Periods(self.kind, self.first + self.step * column, self.step)

    def columns_of(self, lots: Sequence[str]) -> np.ndarray | None:
        """The column of each lot's own period, which is -1 for that before the first. None if the labels do not say."""
        found = _series(lots, self.kind == "day")
        if not found or found[0] != self.kind or not Period(self.kind, 0).is_dated:
            return None
        since = found[1] - self.first
        if cycle := _CYCLES.get(self.kind):  # the oldest lot is the one nearest to the first column
            since += (since.min() + cycle // 2) % cycle - cycle // 2 - since.min()
        return None if (since % self.step).any() else since // self.step


def places_of(lots: Sequence[str]) -> np.ndarray | None:
    """The periods from the oldest lot to each, if their labels are dates."""
    found = _series(lots, by_days=False)
    if not found or not Period(found[0], 0).is_dated or len(set(found[1])) < len(lots):
        return None
    since = found[1] - found[1].min()
    return since // max(np.gcd.reduce(since), 1)
