"""A table's chosen columns as numbers, whether they hold numbers, durations or dates."""

import dataclasses
import functools
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxcens.data.calendars import Dates
from jaxcens.data.record import Record
from jaxcens.reading import cells, dates
from jaxcens.reading.layout import Table
from jaxcens.support.errors import InputError, located
from jaxcens.support.units import unit_in

_OF_TIMES = ("time", "lower", "upper", "entry", "since", "until", "withdrawn", "right_truncation", "end", "restored")


def first_rows(column: list[Any]) -> dict[Any, int]:
    """Each distinct cell, with the row in which it first stands."""
    first: dict[Any, int] = {}
    for row, cell in enumerate(column):
        first.setdefault(cell, row)
    return first


class Options(NamedTuple):
    """What the user said, checked. `columns` maps each flag to the name or number that it was given."""

    columns: dict[str, str]
    failed_values: tuple[Any, ...]
    decimal: str | None
    unit: str | None
    as_of: float | None
    layout: str | None = None
    gaps: bool = False
    without: tuple[str, ...] = ()
    usage: Any = None

    @property
    def are_readings(self) -> bool:
        """Whether the rows are measurements of wear."""
        return self.layout == "paths" or self.columns.get("measure", "none").lower() != "none"


class Values:
    """`notes` gathers what the summary should say of how the cells were read, and `warnings` the warnings."""

    def __init__(self, table: Table, chosen: dict[str, int], options: Options) -> None:
        self.table, self.chosen, self.lines = table, chosen, np.array([line for line, _ in table.rows])
        self.cells = {part: table.column(column) for part, column in chosen.items()}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        # The covariates whose numbers are labels, so that their spelling matters.
        self.labelled: list[str] = []
        self.options, self.named, self.as_of = options, options.columns, options.as_of
        counts = "time" in chosen or "lower" in chosen
        self._timed = [part for part in chosen if part in _OF_TIMES or (part in ("failed", "running") and not counts)]
        self.dated = "since" in chosen and table.holds_dates(chosen["since"])
        self._durations = any(table.holds_durations(chosen[part]) for part in self._timed if part != "entry")
        self._check_kinds()
        self._unit = options.unit or ("days" if self.dated else "hours")
        if self.dated or self._durations:
            self.notes.append(f"times in {self._unit}")
        numeric = [part for part in chosen if part not in ("status", "group", "system", "specimen")]
        if self.dated or self._durations:
            numeric = [part for part in numeric if part not in self._timed]
        self.decimal = options.decimal or cells.decimal_mark(self._distinct(numeric), table.delimiter)

    def _check_kinds(self) -> None:
        if self.as_of is not None and not (self.dated and "until" in self.chosen):
            raise InputError("--as-of is for lives from dates. Name their two columns with --since and --until.")
        if self.options.unit and not (self.dated or self._durations):
            raise InputError("--unit is for dates and durations, and these times are plain numbers. Leave it out.")
        if "since" in self.chosen and not self.dated:
            if all(cells.is_compact_date(cell) for cell in self.cells["since"]):
                self.refuse(0, f"{self.name('since')} looks like a date. Write dates as YYYY-MM-DD.")
            if "until" not in self.chosen:
                raise InputError("--since needs a column of dates, or --until beside it.")

    def _distinct(self, parts: list[str]) -> Any:
        return ((self.place(row), cell) for part in parts for cell, row in first_rows(self.cells[part]).items())

    def place(self, row: int) -> str:
        return f"{self.table.line_word} {self.lines[row]}"

    def name(self, part: str) -> str:
        return self.table.header[self.chosen[part]] or part

    def refuse(self, row: Any, problem: str) -> NoReturn:
        raise InputError(f"{self.place(int(row))}: {problem}")

    def refuse_first(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            self.refuse(wrong.argmax(), problem)

    def labels(self, part: str) -> list[Any]:
        """Cells that are taken as text."""
        for cell, row in first_rows(self.cells[part]).items():
            if cells.is_error(cell):
                self.refuse(row, f"{self.name(part)} is {cell!r}, a spreadsheet's error. Correct it.")
        return self.cells[part]

    def _checked(self, part: str, column: list[Any], values: np.ndarray, may_be_empty: bool, wanted: str) -> np.ndarray:
        for row in np.flatnonzero(np.isnan(values)):
            cell = column[row]
            if dates.is_date(cell) and part != "count":
                cure = "Name the column in which lives begin with --since, and that in which they end with --until."
                if cell.startswith(("1899", "190")):
                    cure = (
                        "A spreadsheet stores a duration of 24 hours or more so. Give the column the format [h]:mm:ss."
                    )
                self.refuse(row, f"{part} is {cell!r}, a date. {cure}")
            if not (may_be_empty and cells.is_missing(cell)):
                found = f"{cells.as_text(cell)[:60]!r}, not {wanted}" if cell != "" else "empty"
                self.refuse(row, f"{part} is {found}. Correct it, or delete the row.")
        return values

    def numbers(self, part: str, may_be_empty: bool = False, given: list[Any] | None = None) -> np.ndarray:
        """NaN where a cell that `may_be_empty` is so."""
        column = self.cells[part] if given is None else given
        values = np.array([cells.number(cell, self.decimal) for cell in column], float)
        return self._checked(part, column, values, may_be_empty, "a number")

    def counts(self, part: str, may_be_empty: bool = False) -> np.ndarray:
        merged = np.isin(self.lines, [line for line, column in self.table.copied if column == self.chosen[part]])
        self.refuse_first(merged, f"{self.name(part)} is a merged cell, so it may count each row or all. Unmerge it.")
        return self.numbers(part, may_be_empty)

    def _converted(self, part: str, column: list[Any], convert: Any, may_be_empty: bool, wanted: str) -> np.ndarray:
        found = {}
        for cell, row in first_rows(column).items():
            with located(f"{self.place(row)}: {part}"):
                found[cell] = convert(cell)
        return self._checked(part, column, np.array([found[cell] for cell in column]), may_be_empty, wanted)

    @functools.cached_property
    def _day_first(self) -> bool:
        return dates.is_day_first(self._distinct(self._timed))

    def _moments(self, part: str, may_be_empty: bool, column: list[Any]) -> np.ndarray:
        day_first = self._day_first

        def convert(cell: Any) -> float:
            return dates.moment(cell, day_first) if dates.is_date(cell) else np.nan

        return self._converted(part, column, convert, may_be_empty, "a date")

    @functools.cached_property
    def _beginnings(self) -> np.ndarray:
        return self._moments("since", False, self.cells["since"]) if self.dated else self._lengths("since", False, None)

    @property
    def clock_at_beginning(self) -> np.ndarray:
        """Each row's `since`, in the unit of the ages."""
        return self._beginnings / (dates.SECONDS_IN[self._unit] if self.dated else 1)

    def _lengths(self, part: str, may_be_empty: bool, given: list[Any] | None) -> np.ndarray:
        if not self._durations:
            return self.numbers(part, may_be_empty, given)

        def convert(cell: Any) -> float:
            if dates.is_duration(cell):
                return dates.duration(cell, self.name(part)) / dates.SECONDS_IN[self._unit]
            number = cells.number(cell, ".")  # only these mean the same in every unit
            return number if number == 0 or np.isinf(number) else np.nan

        column = self.cells[part] if given is None else given
        return self._converted(part, column, convert, may_be_empty, "a duration like the others")

    def times(self, part: str, may_be_empty: bool = False, given: list[Any] | None = None) -> np.ndarray:
        """Ages in one unit: measured from `since`, if there is such a column."""
        if "since" not in self.chosen or (
            part in ("entry", "right_truncation") and not self.table.holds_dates(self.chosen[part])
        ):
            return self._lengths(part, may_be_empty, given)
        if self.dated:
            moments = self._moments(part, may_be_empty, self.cells[part] if given is None else given)
            if self.as_of is not None and part not in ("right_truncation", "restored"):
                late = moments >= self.as_of + dates.SECONDS_IN["days"]
                self.refuse_first(late, f"{self.name(part)} is after --as-of. Correct it, or give a later --as-of.")
            ages = (moments - self._beginnings) / dates.SECONDS_IN[self._unit]
        else:
            ages = self._lengths(part, may_be_empty, given) - self._beginnings
        if part == "entry":  # watching began before the unit's life did
            return np.maximum(ages, 0)
        self.refuse_first(ages < 0, f"{self.name(part)} comes before {self.name('since')}. Correct one of them.")
        return ages

    def ages_today(self, wanted: np.ndarray) -> np.ndarray:
        """On the day that the data were taken, for the rows that have no end of their own."""
        empty = f"{self.name('until')} is empty"
        if not self.dated:
            self.refuse_first(wanted, f"{empty}. Fill it in, and give a status for the units still running.")
        if self.as_of is None:
            self.refuse_first(
                wanted, f"{empty}, so the unit is still running. Say on which day, with --as-of YYYY-MM-DD."
            )
            return np.zeros(len(wanted))
        seconds = self.as_of - self._beginnings
        late = wanted & (seconds <= -dates.SECONDS_IN["days"])
        self.refuse_first(late, f"{self.name('since')} is after --as-of. Correct it, or give a later --as-of.")
        return np.maximum(seconds, 0) / dates.SECONDS_IN[self._unit]

    @property
    def time_label(self) -> str:
        if self.dated or self._durations:
            return self._unit
        if "time" not in self.chosen:
            return unit_in(self.name("upper")) if "upper" in self.chosen else ""
        return self.table.header[self.chosen["time"]]

    def with_calendar(self, record: Record, rows: np.ndarray, earlier: Any = 0) -> Record:
        """Give lives from dates their calendar. `earlier` is the part of each age that came before its row's `since`.

        Without --as-of, the data were taken on the last date in them.
        """
        if not self.dated:
            return record
        unit = dates.SECONDS_IN[self._unit]
        ends = self._beginnings[rows] + unit * (np.where(record.is_running, record.lower, record.upper) - earlier)
        now = ends.max() if self.as_of is None else self.as_of
        calendar = Dates(float(now), unit, is_stated=self.as_of is not None)
        return dataclasses.replace(record, ago=np.maximum(now - ends, 0) / unit, calendar=calendar)
