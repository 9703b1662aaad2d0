"""Calendars that name the moment which lies a given time after the data were taken."""

import calendar
import datetime
import math
from typing import Any, NamedTuple

import numpy as np

DAY = 86400.0
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Dates(NamedTuple):
    """The data were taken at `now`, in seconds since 1970, and their `unit` of time has so many seconds.

    Unless that day `is_stated` by the user, it is only the last date in the data.
    """

    now: float
    unit: float
    is_stated: bool

    def name_after(self, time: float) -> str:
        """Return the date as YYYY-MM-DD."""
        seconds = min(max(self.now + time * self.unit, -6e10), 2.5e11)  # the years that Python can write
        return (EPOCH + datetime.timedelta(seconds=seconds)).date().isoformat()

    def shows_a_withdrawal(self, ago: np.ndarray) -> np.ndarray:
        """Tell which of the records that ended so long `ago` are of units that have left service.

        A file may give the day on which each running unit was last seen, so only a stated day can show that.
        """
        return (ago * self.unit >= DAY * (1 - 1e-6)) & self.is_stated


class Period(NamedTuple):
    """The `number`-th period of its `kind`. A kind such as "week {}" is how the label was written."""

    kind: str
    number: int

    def __str__(self) -> str:
        match self.kind:
            case "day":
                return str(datetime.date.fromordinal(self.number))
            case "month":
                return f"{self.number // 12}-{self.number % 12 + 1:02}"
            case "quarter":
                return f"{self.number // 4}-Q{self.number % 4 + 1}"
            case "month name":
                return calendar.month_abbr[self.number % 12 + 1]
            case "quarter name":
                return f"Q{self.number % 4 + 1}"
        return str(self.number) if self.kind == "year" else self.kind.replace("{}", str(self.number))

    @property
    def is_dated(self) -> bool:
        return "{}" not in self.kind


class Periods(NamedTuple):
    """A chart's periods are of one `kind` and lie `step` apart. The data were taken as number `last` ended."""

    kind: str
    last: int
    step: int

    def name_after(self, time: float) -> str:
        """Return the name of the period that is then under way."""
        return str(Period(self.kind, self.last + self.step * math.ceil(round(time, 9))))


def calendar_of(saved: dict[str, Any] | None) -> Dates | Periods | None:
    """Restore a calendar from its `_asdict`."""
    return None if saved is None else (Dates if "now" in saved else Periods)(**saved)
