"""Measurements of wear: checking their rows, and finding each one's move since the unit's reading before."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.arrays import column_of
from jaxcens.data.record import Record
from jaxcens.data.repairs import numbered

# What a formula may call the specimens, whatever their column is called.
UNIT_NAMES = ("unit", "specimen")


def in_reading_order(record: Record) -> np.ndarray:
    """Return the order that puts each unit's readings together, from its first to its last."""
    return np.arange(len(record.count)) if record.specimen is None else np.lexsort((record.lower, record.specimen))


def rows_before(record: Record) -> np.ndarray:
    """Return the row of each unit's reading before, or -1 for its first."""
    before, order = np.full(len(record.count), -1), in_reading_order(record)
    if record.specimen is not None:
        before[order[1:]] = np.where(np.diff(record.specimen[order]) == 0, order[:-1], -1)
    return before


def last_readings(record: Record) -> Record:
    """Return each unit's last reading, in the order of the units' numbers."""
    order = in_reading_order(record)
    return record.take(order[~np.isin(order, rows_before(record))])


def since_and_change(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return those two fields of `RepeatedReadings`."""
    value: Any = record.value
    since = np.where((before := rows_before(record)) < 0, 0, record.lower[before])
    return since, value - np.where(since > 0, value[before], 0)


def as_readings(record: Record, value: Any, side: Any = None, labels: Any = None) -> Record:
    """Turn a record of exact times into one of the values read at them. `labels` name each row's unit."""
    value = column_of("value", value, len(record.count))
    side = column_of("censored", 0 if side is None else side, len(value))
    record.refuse(~np.isfinite(value), "the reading is {}. It must be a finite number.", value)
    record.refuse(record.lower < 0, "time {} is negative. Measure times from the start of the test.", record.lower)
    record.refuse(~np.isin(side, (-1, 0, 1)), "censored is {}. Use 1 for above, -1 for below and 0 for exact.", side)
    record = dataclasses.replace(record, value=value, side=side if side.any() else None)
    if labels is None:
        return record
    specimen, specimens = numbered(record, labels, "specimen")
    record.refuse(
        record.count != 1,
        "the count is {}, and a reading of a specimen is of one unit. Give --count none.",
        record.count,
    )
    record = dataclasses.replace(record, specimen=specimen, specimens=specimens)
    before, places = rows_before(record), np.arange(1, len(value) + 1) if record.lines is None else record.lines
    word = "row" if record.lines is None else record.line_word
    record.refuse(
        (before >= 0) & (record.lower == record.lower[before]),
        f"this unit was read at time {{}} in {word} {{}} too. Keep one of the two, or their mean. If they are of "
        "different units, give each its own label.",
        record.lower,
        places[before],
    )
    record.refuse(
        (before >= 0) & (record.group != record.group[before]),
        f"this unit is in another group in {word} {{}}. If they are different units, give each its own label.",
        places[before],
    )
    return record


def specimen_label(record: Record, number: float) -> str:
    """Return the user's name for the unit of this number."""
    return record.specimens[int(number) - 1] if record.specimens else str(int(number))
