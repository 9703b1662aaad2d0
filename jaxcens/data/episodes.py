"""Units whose lives are in several rows, each from one age to another, as where a covariate changes."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import numbered
from jaxcens.support.errors import InputError


def goes_on(record: Record) -> np.ndarray:
    """Mark the rows after which the same unit has another."""
    marks = np.zeros(len(record.count), bool)
    if record.specimen is not None:
        order = np.lexsort((record.upper < np.inf, record.lower, record.specimen))
        marks[order[:-1]] = np.diff(record.specimen[order]) == 0
    return marks


def as_episodes(record: Record, labels: Any) -> Record:
    """Check each unit's rows, and join those that adjoin and are alike. The others keep their order."""
    specimen, specimens = numbered(record, labels, "specimen")
    record.refuse(
        record.count != 1, "the count is {}, and a row of a specimen is one unit. Give --count none.", record.count
    )
    if len(specimens) == len(specimen):
        return record
    if record.right_truncation is not None:
        raise InputError(
            "a unit that is followed through episodes is on record whether or not it fails. Give --right-truncation "
            "none."
        )
    if record.entry is None:
        raise InputError(
            "a unit has several rows, so each needs the age at which it begins. Name that column with --entry."
        )
    order = np.lexsort((record.upper < np.inf, record.lower, specimen))
    rows = dataclasses.replace(record, specimen=specimen, specimens=specimens).take(order)
    follows, entry, before = np.diff(specimen[order], prepend=0) == 0, record.entry[order], np.roll(rows.lower, 1)
    rows.refuse(
        follows & ~np.roll(rows.is_running, 1),
        "this unit has failed already, at {}. If it was repaired, give --system in place of --specimen.",
        np.roll(rows.upper, 1),
    )
    rows.refuse(
        follows & (entry < before),
        "entry {} lies before {}, where this unit's row before ends. Correct one.",
        entry,
        before,
    )
    columns = [rows.group, *(rows.covariates.values.values() if rows.covariates else ())]
    joins = follows & (entry == before) & np.all([x == np.roll(x, 1) for x in columns], 0)
    rows = dataclasses.replace(rows, entry=entry[np.maximum.accumulate(np.where(joins, 0, np.arange(len(entry))))])
    back = np.argsort(order)
    rows = rows.take(back).take(~np.roll(joins, -1)[back])
    if len(rows.count) > len(specimens):
        return rows
    return dataclasses.replace(rows, specimen=None, specimens=(), entry=rows.entry if np.any(rows.entry) else None)
