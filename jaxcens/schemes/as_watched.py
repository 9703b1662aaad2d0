"""From a sample's rows to a scheme that watches each unit as it was watched."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.schemes.base import Scheme
from jaxcens.schemes.cohorts import Cohorts, OneShot
from jaxcens.schemes.implied import MOST_LEVELS, censoring_curve
from jaxcens.schemes.levels import Separately
from jaxcens.support.errors import InputError

_FEWEST_COHORTS = 32
# An age, in times the oldest on record, that stands for "until it fails".
_ENDLESS = 1e12
_GOLDEN = (5**0.5 - 1) / 2


def _limits(record: Record) -> np.ndarray:
    """The age until which each row's units would have been watched.

    A failure hides that, so it gets one of the later limits, by their Kaplan-Meier estimate (Davison and Hinkley 1997,
    section 3.5). With late entries these count from the entry, if that makes them more alike.
    """
    is_running, last = record.is_running, np.where(record.is_running, record.lower, record.upper)
    endless = _ENDLESS * np.abs(last).max()
    if not is_running.any():
        return np.full(len(last), endless)
    origin: Any = 0
    if record.entry is not None and np.std((last - record.entry)[is_running]) < np.std(last[is_running]):
        origin = record.entry
    # A unit that failed at an age was watched until then, so it comes just before those that were censored then.
    spans = (last - origin) * np.where(is_running, 1, 1 - 1e-9)
    moved = dataclasses.replace(record, lower=spans)
    times, beyond = censoring_curve(moved, moved.take(is_running))
    shares = np.append(1, beyond)[np.searchsorted(times, spans)] * ((0.5 + _GOLDEN * np.arange(len(last))) % 1)
    drawn = origin + np.append(times, endless)[np.searchsorted(-beyond, -shares)]
    if record.right_truncation is not None:
        drawn = np.where(record.right_truncation < np.inf, endless, drawn)
    return np.where(is_running, last, drawn)


def _pooled(ages: np.ndarray, count: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `ages`, with their counts.

    Beyond `most`, neighbours of one kind are pooled at their mean.
    """
    ages, place = np.unique(ages, axis=0, return_inverse=True)
    count = np.bincount(place.ravel(), count)
    if len(ages) <= most:
        return ages, count
    finite = np.abs(ages[np.isfinite(ages)])
    is_open = np.isinf(ages) | (ages > 1e-3 * _ENDLESS * np.median(finite[finite > 0]))
    kinds = np.column_stack([is_open, ages == 0, np.arange(len(ages)) * (most - 4) // len(ages)])
    pool = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    total = np.bincount(pool, count)
    return np.column_stack([np.bincount(pool, x * count) / total for x in ages.T]), total


def _inspections(record: Record) -> np.ndarray | None:
    """The ages at which all the units were inspected, if their failures have no exact times."""
    if not record.is_between.any():
        return None
    if record.is_negative.any():
        raise InputError("a plan of inspections needs positive times")
    between = record.take(record.is_between)
    lower = between.lower if between.entry is None else between.lower[between.lower > between.entry]
    upper = (
        between.upper if between.right_truncation is None else between.upper[between.upper < between.right_truncation]
    )
    ages = np.setdiff1d(np.append(lower, upper), 0)
    if (
        record.is_exact.any()
        or (np.searchsorted(ages, between.upper) > np.searchsorted(ages, between.lower, "right")).any()
    ):
        raise InputError("these intervals do not follow one plan of inspections")
    return ages


def _watched(record: Record, limits: np.ndarray, whole: Record) -> Scheme:
    """Of one group of the `whole` record."""
    most = max(_FEWEST_COHORTS, 2 * int(record.count[~record.is_running].sum()))
    if _is_one_shot(whole):
        ages, count = _pooled(np.where(record.is_running, record.lower, record.upper)[:, None], record.count, most)
        return OneShot(count, ages[:, 0])
    optional = {"entry": record.entry, "truncation": record.right_truncation}
    given = {"limit": limits} | {name: x for name, x in optional.items() if x is not None}
    ages, count = _pooled(np.column_stack(list(given.values())), record.count, most)
    return Cohorts(count, **dict(zip(given, ages.T, strict=True)), inspections=_inspections(whole))


def _is_one_shot(record: Record) -> bool:
    return record.entry is None and not (record.is_exact.any() or record.lower[record.is_between].any())


def as_watched(observed: Observed) -> Scheme:
    sample = observed.sample
    if len(sample.groups) > MOST_LEVELS:
        raise InputError(f"there are more than {MOST_LEVELS:,} levels, and so enough for large-sample limits")
    record, parts = observed.record, []
    of_all = _limits(record)
    for g in range(len(sample.groups) or 1):
        own = record.take(record.group == g)
        parts.append(_watched(own, _limits(own) if own.is_running.any() else of_all[record.group == g], record))
    return Separately(tuple(parts)) if sample.groups else parts[0]
