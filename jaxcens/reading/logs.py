"""From the rows of a maintenance log to each system's history of repairs."""

import dataclasses
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import as_repairs
from jaxcens.reading import cells, statuses
from jaxcens.reading.headers import speaks_of_gaps
from jaxcens.reading.lifetimes import Lifetimes, lifetimes_of
from jaxcens.reading.log_columns import MOSTLY, Fleet, is_start, outage_flags
from jaxcens.reading.log_doubts import doubts_about_log
from jaxcens.reading.rows_left_out import with_rows
from jaxcens.reading.values import Values
from jaxcens.support.errors import InputError

_CURRENCY = re.compile(r"[$\u00a3\u00a5\u20ac]|\b[A-Z]{3}\b")


class Events(NamedTuple):
    """The repairs and ends.

    `row` has the table's row that each comes from, and `earlier` any age before its `since`.
    """

    age: np.ndarray
    is_end: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    entry: np.ndarray
    earlier: np.ndarray
    row: np.ndarray

    def take(self, chosen: np.ndarray) -> "Events":
        return Events(*(x[chosen] for x in self))


def _costs(values: Values, i: int, is_named: bool) -> np.ndarray | None:
    """Return the costs, with NaN for empty cells.

    A column that was found by its header is passed over if it has text.
    """
    column = [_CURRENCY.sub("", x).strip() if isinstance(x, str) else x for x in values.table.column(i)]
    try:
        mark = values.options.decimal or cells.decimal_mark(
            zip(map(values.place, range(len(column))), column, strict=True), values.table.delimiter
        )
        found = np.array([cells.number(x, mark) for x in column])
        wrong = ~np.isfinite(found) & ~np.array(list(map(cells.is_missing, column)))
        values.refuse_first(wrong, f"{values.table.header[i]} is not a number. Correct it, or give --repair-cost none.")
    except InputError:
        if is_named:
            raise
        return None
    return found


def _ends_by_cost(values: Values, events: Events, fleet: Fleet, cost: np.ndarray, name: str) -> Events:
    """Some programs mark the end of a record by a cost of -1, and others by a last cost of 0."""
    if "status" in {*values.chosen, *values.named} or events.is_end.any():
        return events
    cost, place = cost[events.row], fleet.place[events.row]
    is_last = events.age == fleet.greatest(_spread(events, events.age, len(fleet.place)))[place]
    is_free = cost == 0
    if (marks := cost == -1).any():
        values.notes.append(f"a {name!r} of -1 ends a record")
    elif is_last[is_free].all() and 2 * len(set(place[is_free])) >= fleet.size:
        marks = is_free
        values.warnings.append(
            f"a last row with a {name!r} of 0 was read as the end of that system's record. If those rows are repairs, "
            "give --status none."
        )
    elif (is_free & is_last).sum() > 1:
        values.warnings.append(
            f"each row with a {name!r} of 0 was read as a repair. If some mark the end of a record, write -1 there."
        )
    return events._replace(is_end=marks)


def _spread(events: Events, x: np.ndarray, length: int) -> np.ndarray:
    """Return a value for each of the table's rows, which is NaN for those that hold no event."""
    found = np.full(length, np.nan)
    found[events.row] = x
    return found


def _added_up(values: Values, events: Events, place: np.ndarray, key: np.ndarray) -> Events:
    """Turn each system's gaps into ages, in the order of `key`."""
    for i in np.flatnonzero(events.age < 0)[:1]:
        values.refuse(events.row[i], f"the gap {events.age[i]:g} is negative. Correct it.")
    order, ages = np.lexsort((key, place)), np.empty(len(place))
    for own in np.split(order, np.flatnonzero(np.diff(place[order])) + 1):
        ages[own] = events.entry[own[0]] + np.cumsum(events.age[own])
    return events._replace(age=ages, earlier=ages - events.age)


def _check_runs(values: Values, events: Events, fleet: Fleet, began: np.ndarray) -> None:
    place, since, until = fleet.place[events.row], values.name("since"), values.name("until")
    order = np.lexsort((events.age, began, place))
    overlaps = (np.diff(place[order]) == 0) & (began[order][1:] < (began + events.age * (1 - 1e-9))[order][:-1] - 1e-6)
    for i in order[1:][overlaps][:1]:
        values.refuse(
            events.row[i],
            f"{since} differs between this system's rows, and this one begins before the one before it ends. Give the "
            "day on which the system entered service in every row, or that on which each run began.",
        )
    if fleet.share_filled(*(_spread(events, x, len(fleet.place)) for x in (began, began + events.age))) < MOSTLY:
        raise InputError(
            f"{since!r} and {until!r} cover only a small part of each system's time. If they are the two ends of each "
            f"outage, give {outage_flags(since, until, values.dated)}. If each row is a run that ended in a failure, "
            "give --gaps."
        )


def _as_ages(values: Values, events: Events, fleet: Fleet) -> tuple[Events, bool]:
    """Return the events at their systems' ages, and whether the file had times between failures instead."""
    place, gaps = fleet.place[events.row], values.options.gaps
    if "since" in values.chosen and fleet.varies(
        _spread(events, began := values.clock_at_beginning[events.row], len(fleet.place))
    ):
        if not gaps:
            _check_runs(values, events, fleet, began)
        values.notes.append("each row is a run, and a system's age is the sum of its runs")
        return _added_up(values, events, place, began), True
    if not gaps and "time" in values.chosen and speaks_of_gaps(values.name("time")):
        values.notes.append("each time is since the repair before, as the header says")
    elif not gaps:
        return events, False
    elif fleet.size == len(place):
        values.warnings.append("--gaps had no effect, since no system has two rows.")
    return _added_up(values, events, place, events.row), True


def _without_start_rows(values: Values, events: Events, place: np.ndarray) -> Events:
    """Make each row that says "start" the entry of its system's next row."""
    if "status" not in values.chosen:
        return events
    codes = values.table.codes(values.chosen["status"])
    starts = {x for x in set(values.cells["status"]) if is_start(statuses.code(x), codes)}
    if not (marks := events.is_end & np.array([values.cells["status"][i] in starts for i in events.row])).any():
        return events
    order = np.lexsort((marks, events.is_end, events.age, place))
    for i in order[marks[order] & ((np.diff(place[order], append=-1) != 0) | np.roll(marks[order], -1))][:1]:
        values.refuse(
            events.row[i], "watching starts here, and no repair or end follows. Add the end, or delete the row."
        )
    entry = events.entry.copy()
    entry[order[1:][marks[order][:-1]]] = events.age[order][marks[order]]
    values.notes.append(f"watching starts at the {marks.sum():,} rows that say so")
    return events._replace(entry=entry).take(~marks)


def _with_ends(values: Values, events: Events, fleet: Fleet, stated: np.ndarray) -> Events:
    """End each record that has no end of its own: at its `stated` end, which each row may have, or else on --as-of."""
    order = np.lexsort((events.is_end, events.age, fleet.place[events.row]))
    last = events.take(order[np.diff(fleet.place[events.row][order], append=-1) != 0])
    row, earlier, has_end, age = (
        np.unique(fleet.place, return_index=True)[1],
        np.zeros(fleet.size),
        np.zeros(fleet.size, bool),
        np.zeros(fleet.size),
    )
    own = fleet.place[last.row]
    row[own], earlier[own], has_end[own], age[own] = last.row, last.earlier, last.is_end, last.age
    began = values.clock_at_beginning if "since" in values.chosen else np.zeros(len(stated))
    if "end" in values.chosen:
        differs = np.abs(stated + began - fleet.greatest(stated + began)[fleet.place]) > 1e-6
        values.refuse_first(differs, f"{values.name('end')} differs between this system's rows. Give it one end.")
    end = fleet.greatest(stated + began) - began[row] + earlier * ("since" in values.chosen)
    end = np.where(np.isclose(end, age, 1e-9), age, end)
    for i in np.flatnonzero((end < age) | (has_end & (end > age)))[:1]:
        values.refuse(
            row[i],
            f"this row is at the age {age[i]:g}, and {values.name('end')} ends the record at {end[i]:g}. Correct one.",
        )
    if values.as_of is not None:
        by_today = np.isnan(end) & ~has_end
        today = values.ages_today(np.isin(np.arange(len(stated)), row[by_today]))[row] + earlier
        end = np.where(by_today, np.maximum(today, age), end)
        values.notes += [f"{by_today.sum():,} records end on --as-of"] * bool(by_today.any())
    added, none = ~np.isnan(end) & ~has_end, np.zeros(fleet.size)
    ends = Events(end, none == 0, none + 1, none, earlier, row).take(added)
    return Events(*map(np.concatenate, zip(events, ends, strict=True)))


def _own_events(values: Values, has_event: np.ndarray) -> tuple[Values, Lifetimes, Events]:
    """Read the rows that hold a repair or an end of their own."""
    own = values if has_event.all() else Values(with_rows(values.table, has_event), values.chosen, values.options)
    own.notes, own.warnings = values.notes, values.warnings
    lives = lifetimes_of(own)
    for i in np.flatnonzero((lives.lower != lives.upper) & (lives.upper < np.inf))[:1]:
        cure = "Give the age at which it was made."
        if "lower" in own.chosen:
            start, end = own.name("lower"), own.name("upper")
            cure += (
                f" If the two are the ends of an outage, give {outage_flags(start, end, own.dated)}. If repairs were "
                "counted in each interval, name the counts with --count."
            )
        own.refuse(lives.rows[i], f"this repair has no exact age. {cure}")
    entry = (
        np.nan_to_num(own.times("entry", True), posinf=np.inf)[lives.rows] if "entry" in own.chosen else 0 * lives.lower
    )
    count, row = np.broadcast_to(lives.count, len(entry)), np.flatnonzero(has_event)[lives.rows]
    return own, lives, Events(lives.lower, lives.upper == np.inf, count, entry, np.zeros(len(row)), row)


def _downtimes(values: Values, events: Events) -> np.ndarray | None:
    if "restored" not in values.chosen:
        return None
    found = np.where(
        events.is_end,
        0,
        values.times("restored", True)[events.row] - events.age + events.earlier * ("since" in values.chosen),
    )
    for i in np.flatnonzero(found < 0)[:1]:
        values.refuse(events.row[i], f"{values.name('restored')} comes before the failure. Correct one of the two.")
    if (is_open := np.isnan(found)).any():
        values.warnings.append(
            f"{values.name('restored')!r} is empty for {is_open.sum():,} repairs, first on "
            f"{values.place(events.row[is_open.argmax()])}, so there is no availability. Fill it in."
        )
        return None
    return found


def log_record(
    values: Values,
    cost_column: int | None,
    has_event: np.ndarray,
    explained: list[int],
    record_of: Callable[[Lifetimes], Record],
) -> Record:
    """Read a log. A row that is not marked in `has_event` shows only that its system exists.

    `record_of` makes a record with the groups, causes and covariates of some rows. The columns `explained` are in use.
    """
    fleet, table = Fleet(values.table, values.chosen), values.table
    stated = values.times("end", True) if "end" in values.chosen else np.full(len(has_event), np.nan)
    if "end" in values.chosen and np.isnan(stated).all():
        values.warnings.append(f"--end had no effect, since {values.name('end')!r} is empty.")
    for part in values.chosen.keys() & {"time", "until"}:
        is_empty = np.array(list(map(cells.is_missing, values.cells[part])))
        is_only_an_end = has_event & is_empty & ~np.isnan(fleet.greatest(stated))[fleet.place]
        # Where its other rows give the end too, such a row is more likely a repair that has lost its time.
        repeats = np.bincount(fleet.place, ~is_empty & ~np.isnan(stated))[fleet.place] > 0
        for row in np.flatnonzero(is_only_an_end & repeats & (part == "time"))[:1]:
            values.warnings.append(
                f"{values.place(row)} has no time, so it was not counted as a repair. If it is one, fill that in."
            )
        has_event = has_event & ~is_only_an_end
    if not has_event.any():
        raise InputError("no row holds a repair.")
    own, lives, events = _own_events(values, has_event)
    events, are_gaps = _as_ages(values, events, fleet)
    is_named = "repair_cost" in values.named
    cost = None if cost_column is None else _costs(values, cost_column, is_named)
    if cost is not None:
        events = _ends_by_cost(values, events, fleet, cost, table.header[cost_column or 0])
    events = _with_ends(values, _without_start_rows(values, events, fleet.place[events.row]), fleet, stated)
    record = record_of(Lifetimes(events.age, np.where(events.is_end, np.inf, events.age), events.count, events.row))
    if cost is not None:
        cost = np.where(events.is_end, 0, cost[events.row])
        with suppress(*[InputError] * (not is_named)):
            record.refuse(
                ~(cost >= 0), "the cost is {}. Give each repair one, from 0; or give --repair-cost none.", cost
            )
            record = dataclasses.replace(record, cost=cost)
    record = dataclasses.replace(record, entry=events.entry, downtime=_downtimes(values, events))
    if absent := sorted(set(fleet.labels) - set(fleet.labels[events.row])):
        values.warnings.append(
            f"--without left no row of {len(absent):,} systems, such as {absent[0]!r}. Leaving out systems that "
            "needed no repair overstates the rate. Give their ends with --end, or with --as-of for dates."
        )
    labels: Any = (
        np.where(list(map(cells.is_missing, values.labels("system"))), "", fleet.labels)[events.row]
        if "system" in values.chosen
        else None
    )
    doubts = doubts_about_log(own, lives, record, events.row, fleet, are_gaps, explained)
    values.warnings += doubts.warnings
    return as_repairs(values.with_calendar(record, events.row, events.earlier), labels, doubts.cure)
