"""Deciding which column of a maintenance log holds what. Its rows repeat for each system, and that tells much."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jaxcens.reading import cells, dates, statuses
from jaxcens.reading.columns import Choice, columns_of
from jaxcens.reading.grid import HEAD
from jaxcens.reading.headers import STATUS_ROLES, date_role, hint_of, plain_name, speaks_of_gaps, words_of
from jaxcens.reading.layout import Table
from jaxcens.reading.unused_columns import flag_with
from jaxcens.reading.values import Options
from jaxcens.support.errors import InputError

_STARTS = re.compile(r"(start|begin|entry|enter|install|commission|resume)\w*( of)?( observ\w+| record| watch\w*)?")
_ENDS = re.compile(r"(end|stop|exit|retire|scrap|sold|decommission)\w*( of)?( observ\w+| record| watch\w*| history)?|e")
_REPAIRS = re.compile(r"f|(fail|repair|replace|breakdown|recurrence|event|claim)\w*")
_OF_RESTORING = re.compile(r"\b(end|restor|repaired|closed|complet|finish|fixed|back|up\b|return|resum|restart)")
_OF_COST = re.compile(r"\b(costs?|price|expenses?|spend|kosten)\b")
# Stretches that fill less than this share of a system's time are outages, and not runs.
MOSTLY = 0.5


def _numbers(table: Table, i: int) -> np.ndarray | None:
    column, mark = table.column(i), "," if table.delimiter == ";" else "."
    filled = [("", cell) for cell in dict.fromkeys(column) if not cells.is_missing(cell)]
    if not filled or not all(cells.is_value(cell) for _, cell in filled[:HEAD]):
        return None
    if table.holds_dates(i):
        try:
            day_first = dates.is_day_first(filled)
            found = {cell: dates.moment(cell, day_first) for _, cell in filled}
        except InputError:
            return None
    else:
        with suppress(InputError):  # these numbers only show a pattern, so a guess at the decimal mark will do
            mark = cells.decimal_mark(filled, table.delimiter)
        found = {cell: cells.number(cells.without_mark(cell)[0], mark) for _, cell in filled}
    return None if np.isnan(list(found.values())).any() else np.array([found.get(cell, np.nan) for cell in column])


class Fleet:
    """A log's rows by system. `place` numbers each row's system from 0."""

    def __init__(self, table: Table, chosen: dict[str, int]) -> None:
        column = table.column(chosen["system"]) if "system" in chosen else [""] * len(table.rows)
        self.table, self.labels = table, np.array(list(map(cells.as_text, column)), object)
        self.place = np.unique(self.labels.astype(str), return_inverse=True)[1]
        self.size = int(self.place.max()) + 1

    def numbers(self, i: int) -> np.ndarray | None:
        """Return a column's numbers, or its dates in seconds, with NaN for empty cells. Other text gives None."""
        if i not in self.table.parsed:
            self.table.parsed[i] = _numbers(self.table, i)
        return self.table.parsed[i]

    def greatest(self, x: np.ndarray) -> np.ndarray:
        """Return each system's greatest value, or NaN if it has none."""
        found = np.full(self.size, np.nan)
        np.fmax.at(found, self.place, x)
        return found

    def varies(self, x: np.ndarray) -> bool:
        """Tell whether some system has two values."""
        return bool((self.greatest(x) > -self.greatest(-x)).any())

    def share_filled(self, start: np.ndarray, end: np.ndarray) -> float:
        """Return the share of the systems' time that lies between their rows' starts and ends."""
        return float(np.nansum(end - start) / np.nansum(self.greatest(np.fmax(start, end)) + self.greatest(-start)))


def is_start(code: str, codes: Collection[str]) -> bool:
    """Tell whether a status says that watching began. Beside E for the end, S does."""
    return bool(_STARTS.fullmatch(code)) or (code == "s" and "e" in codes and "r" not in codes)


def _kinds_of_event(choice: Choice, options: Options) -> Options:
    """Read a column of words such as Start, Fail and End. One that only says what failed is not the status."""
    named = [choice.chosen["status"]] if choice.has("status") else choice.free(*STATUS_ROLES)
    for i in (named or choice.free()) if "status" in choice.chosen or choice.is_open("status") else ():
        codes = choice.table.codes(i)
        repairs, ends = list(filter(_REPAIRS.fullmatch, codes)), list(filter(_ENDS.fullmatch, codes))
        starts = [x for x in codes if is_start(x, codes)]
        if repairs and (ends or starts) and codes == {*repairs, *ends, *starts}:
            choice.chosen["status"] = i
            return options._replace(failed_values=options.failed_values or tuple(repairs))
        is_unknown = set(statuses.by_convention(codes, "status").values()) == {None} and not (ends or starts)
        is_text = all(len(x) > 2 and not (cells.is_value(x) or statuses.hints_running(x)) for x in codes)
        if (
            named == [i]
            and is_unknown
            and is_text
            and plain_name(choice.table.header[i]) == "failure"
            and not (choice.has("status") or options.failed_values)
        ):
            choice.asked = {**choice.asked, "status": "none"}
    return options


def _outages(choice: Choice, fleet: Fleet, varying: dict[int, np.ndarray]) -> Iterator[tuple[int, int]]:
    """Yield each pair of columns of dates that could be the two ends of each outage."""
    for a in [choice.chosen["until"]] if choice.has("until") else varying:
        start = fleet.numbers(a)
        for b, end in varying.items():
            is_named = len(varying) == 2 or _OF_RESTORING.search(words_of(choice.table.header[b]))
            if (
                start is not None
                and a != b
                and is_named
                and not (end < start).any()
                and fleet.share_filled(start, end) < MOSTLY
            ):
                yield a, b


def _take_dates(choice: Choice, fleet: Fleet, options: Options) -> None:
    """A date that is the same in all of a system's rows is its start or its end. One that varies is of the repair."""
    table = choice.table
    has_ages = choice.has("time", "lower", "upper") or not all(map(table.holds_dates, choice.free("time")))
    if has_ages and not (choice.has("since", "until") or options.as_of):
        return
    dated = {i: x for i in choice.free() if table.holds_dates(i) and (x := fleet.numbers(i)) is not None}
    varying = {i: x for i, x in dated.items() if fleet.varies(x)}
    starts_vary = choice.has("since") and (x := fleet.numbers(choice.chosen["since"])) is not None and fleet.varies(x)
    if choice.has("time", "lower", "upper") or starts_vary or options.gaps:
        return
    if choice.is_open("restored") and len(pairs := list(_outages(choice, fleet, varying))) == 1:
        choice.chosen |= dict(zip(("until", "restored"), pairs[0], strict=True))
    elif len(varying) == 1 and not has_ages:
        choice.take("until", list(varying))
    if not choice.has("until") or choice.has("since") or not table.holds_dates(choice.chosen["until"]):
        return
    times = fleet.numbers(choice.chosen["until"])
    steady = [i for i, x in dated.items() if i not in varying and times is not None and not (x > times).any()]
    choice.take("since", [i for i in choice.free("since", by=date_role) if i in dated] or steady)
    if not choice.has("since"):
        what = f"{choice.name('until')!r} holds the date of each repair"
        if choice.has("restored"):
            what = f"{choice.name('until')!r} and {choice.name('restored')!r} look like the two ends of each outage"
        raise InputError(
            f"{what}, and nothing says when the systems entered service. Give that day with --since YYYY-MM-DD, or "
            "name a column. Give the day on which the log ends with --as-of."
        )


def could_be_ends(fleet: Fleet, i: int, chosen: dict[str, int]) -> bool:
    """Tell whether a column has one value for each system, which none of its repairs comes after."""
    own = chosen.get("time", chosen.get("until"))
    if own is None or fleet.table.holds_dates(i) != fleet.table.holds_dates(own):
        return False
    ends, times = fleet.numbers(i), fleet.numbers(own)
    if ends is None or fleet.varies(ends):
        return False
    return times is None or not (fleet.greatest(ends) < fleet.greatest(times)).any()


def _take_end(choice: Choice, fleet: Fleet) -> None:
    if choice.has("withdrawn") and (
        choice.has("end") or could_be_ends(fleet, choice.chosen["withdrawn"], choice.chosen)
    ):
        own = choice.chosen.pop("withdrawn")
        choice.take("end", [own])
    header = choice.table.header
    named = [
        i
        for i in choice.free()
        if hint_of(header[i]) in ("end", "stop") or date_role(header[i]) in ("end", "withdrawn")
    ]
    choice.take("end", [i for i in named if could_be_ends(fleet, i, choice.chosen)])


def log_choice(table: Table, options: Options, covariates: Collection[str]) -> Choice:
    """Begin the choice of columns, with those that the user named and that of the systems."""
    asked = dict(options.columns)
    if len(named := [x for x in table.header if plain_name(x) == "system"]) == 1:
        asked.setdefault("system", named[0])
    return Choice(table, asked, covariates)


def log_columns(choice: Choice, options: Options) -> tuple[dict[str, int], Options]:
    """Complete the choice for a log that has a row for each repair. The options gain any codes that mean a repair."""
    fleet, header = Fleet(choice.table, choice.chosen), choice.table.header
    options = _kinds_of_event(choice, options)
    _take_dates(choice, fleet, options)
    if not (choice.has("until", "lower", "upper") or choice.free("time")):
        choice.take("time", choice.free(True, by=speaks_of_gaps))  # type: ignore[arg-type]
    costs = [i for i in choice.free() if _OF_COST.search(words_of(header[i]))]
    choice.take("repair_cost", costs * (len(costs) == 1))
    columns_of(choice, options.as_of is not None)
    _take_end(choice, fleet)
    return choice.chosen, options


def outage_flags(start: Any, end: Any, is_dated: bool) -> str:
    """Return the flags that read two columns as the ends of each outage."""
    flags = f"{flag_with('until' if is_dated else 'time', start)} {flag_with('restored', end)}"
    return flags + " and the day on which the systems entered service, with --since" * is_dated
