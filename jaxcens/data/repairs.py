"""Repairable systems as rows. Each repair is a failure that entered at the age of the repair before it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.labels import label_of, merged_spellings, sorted_labels
from jaxcens.data.record import Record
from jaxcens.support.errors import InputError

_MOST_REPAIRS = 10**7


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
    return np.lexsort((record.entry, record.lower, record.is_running, record.system))


def in_history_order(record: Record) -> Record:
    return record.take(history_order(record))


def places_of(record: Record) -> np.ndarray:
    """Each row's system, counted from 0 among those that the record has."""
    return np.unique(np.asarray(record.system), return_inverse=True)[1]


def histories_of(record: Record) -> Histories:
    record = in_history_order(record)
    assert record.entry is not None
    place = places_of(record)
    first = np.flatnonzero(np.diff(place, prepend=-1))
    last = np.append(first[1:], len(place)) - 1
    repairs = np.bincount(place, record.is_exact).astype(int)
    return Histories(record.entry[first], record.lower[last], repairs, record.is_running[last], record.group[first])


def _numbered(record: Record, labels: Any) -> Record:
    if labels is None:
        return dataclasses.replace(record, system=np.ones(len(record.count)), systems=("1",))
    if np.shape(labels) != record.count.shape:
        raise InputError(f"system has {np.size(labels)} values for {len(record.count)} rows. Give one for each row.")
    names = merged_spellings(list(map(label_of, labels)))
    record.refuse(np.array(names) == "", "the system is missing. Give every row its system.")
    systems = sorted_labels(set(names))
    number = {label: i + 1.0 for i, label in enumerate(systems)}
    return dataclasses.replace(record, system=np.array([number[name] for name in names]), systems=systems)


def _check_rows(record: Record, gaps: bool) -> None:
    if record.right_truncation is not None:
        raise InputError("a system is on record whether or not it needed a repair. Give --right-truncation none.")
    record.refuse(record.is_between, "this repair has no exact age. Give the age at which it was made.")
    record.refuse(record.lower < 0, f"the {'gap' if gaps else 'age'} {{}} is negative. Correct it.", record.lower)
    message = "the count is {}. It is the number of repairs at that age; the end of a record is one row with a status."
    record.refuse(np.where(record.is_exact, record.count < 1, record.count > 1), message, record.count)
    if record.count.sum() > _MOST_REPAIRS:
        raise InputError(f"there are more than {_MOST_REPAIRS:,} repairs. Fit a part of the fleet.")


def _check_constant(record: Record, first: np.ndarray) -> None:
    columns = {"the group": record.group} | (record.covariates.values if record.covariates else {})
    for name, values in columns.items():
        called = name.replace("{", "{{").replace("}", "}}")
        record.refuse(values != values[first], f"{called} differs from that in the system's first row. Give it one.")


def as_repairs(record: Record, labels: Any = None, gaps: bool = False) -> Record:
    """From rows that are each a repair or the end of a record, with any `entry` as the age at which the record starts.

    With `gaps`, a time is that since the row before in the same system. The rows keep their order.
    """
    _check_rows(record := _numbered(record, labels), gaps)
    if record.lines is None:
        record = dataclasses.replace(record, lines=np.arange(len(record.count)) + 1)
    keys = (places_of(record),) if gaps else (record.is_running, record.lower, places_of(record))
    rows = np.repeat(np.arange(len(record.count)), np.maximum(record.count, 1).astype(int))
    order = np.lexsort([key[rows] for key in keys])
    is_extra = np.diff(rows, prepend=-1)[order] == 0
    record = record.take(rows[order])
    place = places_of(record)
    is_first = np.diff(place, prepend=-1) > 0
    first = np.flatnonzero(is_first)[place]
    _check_constant(record, first)
    given = np.zeros(len(place)) if record.entry is None else record.entry
    age = record.lower
    if gaps:
        pieces = np.split(np.where(is_extra, 0, age), np.flatnonzero(is_first)[1:])
        age = given[first] + np.concatenate(list(map(np.cumsum, pieces)))
    follows_end = ~is_first & np.roll(record.is_running, 1)
    record.refuse(
        follows_end & record.is_running, "this system's record has ended already, at {}. Keep one end.", np.roll(age, 1)
    )
    record.refuse(
        follows_end, "this repair at {} comes after its record's end at {}. Correct one.", age, np.roll(age, 1)
    )
    entry = np.where(is_first, given, np.roll(age, 1))
    record.refuse(given < 0, "entry {} is negative. It is the age at which the record starts.", given)
    record.refuse(
        (given != given[first]) & (given != entry) & (given != 0) & ~is_extra,
        "entry {} is neither the age at which this system's record starts, nor that of the repair before. A record "
        "cannot have a break: give the two parts as two systems.",
        given,
    )
    record.refuse(
        np.where(record.is_exact, age <= given[first], age < given[first]),
        "the age {} is not after that at which the record starts, {}. Correct it, or delete the row.",
        age,
        given[first],
    )
    upper = np.where(record.is_exact, age, np.inf)
    record = dataclasses.replace(record, lower=age, upper=upper, entry=entry, count=np.ones(len(age)))
    return record.take(np.argsort(order))
