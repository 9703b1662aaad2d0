"""Repairable systems as rows. Each repair is a failure that entered at the age of the repair before it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.labels import label_of, merged_spellings, sorted_labels
from jaxcens.data.record import Record
from jaxcens.support.errors import InputError

MOST_REPAIRS = 10**7


class Histories(NamedTuple):
    """For each system: the ages at which its record starts and ends, its repairs, and its group.

    A record that `is_timed` ended at an age of its own. The others ended with their last repair.
    """

    start: np.ndarray
    end: np.ndarray
    repairs: np.ndarray
    is_timed: np.ndarray
    group: np.ndarray


def history_order(record: Record) -> np.ndarray:
    """Return the rows' order by system, and then by age, with the end of each record last."""
    assert record.system is not None
    assert record.entry is not None
    return np.lexsort((record.entry, record.is_running, record.lower, record.system))


def in_history_order(record: Record) -> Record:
    return record.take(history_order(record))


def places_of(record: Record) -> np.ndarray:
    """Each row's system, counted from 0 among those that the record has."""
    return np.unique(np.asarray(record.system), return_inverse=True)[1]


def histories_of(record: Record) -> Histories:
    counted, record = record.take(record.is_between), in_history_order(record.take(~record.is_between))
    assert record.entry is not None
    assert record.system is not None
    place = places_of(record)
    first = np.flatnonzero(np.diff(place, prepend=-1))
    last = np.append(first[1:], len(place)) - 1
    counted = counted.take(np.asarray(counted.system) != 0)
    repairs = np.bincount(place, record.is_exact)
    repairs += np.bincount(np.searchsorted(record.system[first], counted.system), counted.count, len(first))  # type: ignore[arg-type]
    return Histories(
        record.entry[first], record.lower[last], repairs.astype(int), record.is_running[last], record.group[first]
    )


def in_windows(record: Record) -> tuple[Record, np.ndarray]:
    """Give each unbroken stretch of watching a system's number of its own, and return each one's true system too.

    Repairs that were counted by interval are left out.
    """
    record = in_history_order(record.take(~record.is_between))
    is_first = (np.diff(places_of(record), prepend=-1) > 0) | (record.entry > np.roll(record.lower, 1))
    return dataclasses.replace(record, system=np.cumsum(is_first) * 1.0, systems=()), np.asarray(record.system)[
        is_first
    ]


def last_rows(record: Record) -> Record:
    """Return the last row of each system."""
    record = in_history_order(record.take(~record.is_between))
    return record.take(np.diff(places_of(record), append=-1) != 0)


def numbered(record: Record, labels: Any, what: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's number from 1 among the sorted labels, and those. `what` they are of is for messages."""
    if labels is None:
        return np.ones(len(record.count)), ("1",)
    if np.shape(labels) != record.count.shape:
        raise InputError(f"{what} has {np.size(labels)} values for {len(record.count)} rows. Give one for each row.")
    names = merged_spellings(list(map(label_of, labels)))
    record.refuse(np.array(names) == "", f"the {what} is missing. Give every row its {what}.")
    distinct = sorted_labels(set(names))
    number = {label: i + 1.0 for i, label in enumerate(distinct)}
    return np.array([number[name] for name in names]), distinct


def _check_rows(record: Record) -> None:
    if record.right_truncation is not None:
        raise InputError("a system is on record whether or not it needed a repair. Give --right-truncation none.")
    record.refuse(record.is_between, "this repair has no exact age. Give the age at which it was made.")
    record.refuse(record.lower < 0, "the age {} is negative. Correct it.", record.lower)
    message = "the count is {}. It is the number of repairs at that age; the end of a record is one row with a status."
    record.refuse(np.where(record.is_exact, record.count < 1, record.count > 1), message, record.count)
    if record.count.sum() > MOST_REPAIRS:
        raise InputError(f"there are more than {MOST_REPAIRS:,} repairs. Fit a part of the fleet.")


def check_constant(record: Record, first: np.ndarray) -> None:
    """Refuse a group or a covariate that differs from that in the row `first` of the same system."""
    columns = {"the group": record.group} | (record.covariates.values if record.covariates else {})
    for name, values in columns.items():
        called = name.replace("{", "{{").replace("}", "}}")
        record.refuse(values != values[first], f"{called} differs from that in the system's first row. Give it one.")


def as_repairs(record: Record, labels: Any = None, cure: str = "") -> Record:
    """Read rows that are each a repair or the end of a stretch of watching. The rows keep their order.

    An `entry` is the age at which the record starts, or at which it goes on after a break. `cure` is added to the
    message about a row that follows an end.
    """
    system, systems = numbered(record, labels, "system")
    _check_rows(record := dataclasses.replace(record, system=system, systems=systems))
    if record.lines is None:
        record = dataclasses.replace(record, lines=np.arange(len(record.count)) + 1)
    shared = {
        x: own / np.maximum(record.count, 1) for x in ("cost", "downtime") if (own := getattr(record, x)) is not None
    }
    rows = np.repeat(np.arange(len(record.count)), np.maximum(record.count, 1).astype(int))
    order = np.lexsort([key[rows] for key in (record.is_running, record.lower, places_of(record))])
    record = dataclasses.replace(record, **shared).take(rows[order])
    place, age = places_of(record), record.lower
    is_first, before = np.diff(place, prepend=-1) > 0, np.roll(age, 1)
    first = np.flatnonzero(is_first)[place]
    check_constant(record, first)
    given = np.zeros(len(place)) if record.entry is None else record.entry
    record.refuse(given < 0, "entry {} is negative. It is the age at which the record starts.", given)
    # A row says when its own stretch began, or repeats when its record or its window did, or says nothing.
    is_own = ~is_first & (given >= before) & (given > 0) & (given != np.roll(given, 1))
    follows_end, cure = ~is_first & np.roll(record.is_running, 1) & ~is_own, cure.replace("{", "{{").replace("}", "}}")
    record.refuse(
        follows_end & record.is_running, f"this system's record has ended already, at {{}}. Keep one end.{cure}", before
    )
    record.refuse(
        follows_end, f"this repair at {{}} comes after its record's end at {{}}. Correct one.{cure}", age, before
    )
    entry = np.where(is_first | is_own, given, before)
    began = np.maximum.accumulate(np.where(is_first | (is_own & (given > before)), np.arange(len(age)), 0))
    record.refuse(
        ~is_own & (given != 0) & (given != given[first]) & (given != given[began]) & (age != before) & (given != entry),
        "entry {} lies before {}, the age in this system's row before, so the two overlap. Correct one.",
        given,
        before,
    )
    record.refuse(
        np.where(record.is_exact, age <= given[began], age < given[began]),
        "the age {} is not after that at which the record starts, {}. Correct it, or delete the row.",
        age,
        given[began],
    )
    # Where the watching went on at once, an end in the middle of a record says nothing.
    is_idle = record.is_running & np.roll(is_own & (entry == before), -1)
    entry = entry[np.maximum.accumulate(np.where(np.roll(is_idle, 1), 0, np.arange(len(age))))]
    record = dataclasses.replace(record, entry=entry, count=np.ones(len(age)))
    return record.take(np.argsort(order)).take(~is_idle[np.argsort(order)])
