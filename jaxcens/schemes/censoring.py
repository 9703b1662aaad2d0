"""Running a scheme on a complete data set, as the real-data section of a paper does."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.runtime.settings import own_settings
from jaxcens.schemes import as_scheme
from jaxcens.schemes.levels import EachGroup
from jaxcens.support.errors import InputError, located, whole_number

_MOST_UNITS = 100_000


def _run(scheme: Any, lifetimes: np.ndarray, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's time and whether it failed. One shuffle makes the sets, and the order in which they are withdrawn."""
    sets = random.permutation(len(lifetimes)).reshape(-1, scheme.set_size)
    first = sets[np.arange(len(sets)), lifetimes[sets].argmin(1)]
    time, failed = np.full(len(lifetimes), np.nan), np.zeros(len(lifetimes), bool)
    running, seen = np.ones(len(sets), bool), np.zeros(0)
    for one in np.argsort(first):
        if not running[one]:
            continue
        if not scheme._sees_next(seen, now := lifetimes[first[one]]):
            break
        running[one], failed[first[one]], seen = False, True, np.append(seen, now)
        leaving = np.flatnonzero(running)[: scheme._leaving(seen, int(running.sum()), random)]
        running[leaving], time[sets[[one, *leaving]]] = False, now
    return np.where(np.isnan(time), scheme._stop_after(seen)[0], time), failed


def _run_jointly(scheme: Any, units: Record, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Do the same under a joint progressive scheme. The units are in order of time."""
    time, failed, waiting = units.lower.copy(), np.zeros(len(units.count), bool), random.permutation(len(units.count))
    for removed in scheme.removals:
        first = waiting.min()
        failed[first], waiting = True, waiting[waiting != first]
        leaving = scheme.leaving(units.group[waiting], units.group[first], removed)
        time[waiting[leaving]], waiting = time[first], np.delete(waiting, leaving)
    return time, failed


def _with_withdrawals(record: Record, scheme: Any, seed: Any) -> Record:
    """Return the rows with the scheme's withdrawals made, if it makes any. Any other cut is left to `observe`."""
    if hasattr(scheme, "with_withdrawals") and hasattr(scheme, "withdraw"):
        with own_settings():
            return scheme.with_withdrawals(record, np.random.RandomState(np.random.PCG64(seed)))  # type: ignore[no-any-return]
    is_joint = hasattr(scheme, "leaving")
    if not (is_joint or getattr(scheme, "_withdraws", False)) or record.entry is not None:
        return record
    if record.units > _MOST_UNITS:
        raise InputError(f"units are withdrawn one by one, from at most {_MOST_UNITS:,}. Use simulate for more.")
    if len(record.labels) > 1 and not is_joint:
        raise InputError(f"{scheme.name} is for one group. Use a joint scheme, or by-group(A=...,B=...).")
    record = scheme._with_every_group(record) if is_joint else record
    # The order of the file's rows must not matter.
    record = record.take(np.lexsort((record.group, record.lower)))
    units = record.take(np.repeat(np.arange(len(record.count)), record.count.astype(int)))
    with own_settings():  # NumPy keeps the numbers of RandomState from release to release, unlike Generator's
        random = np.random.RandomState(np.random.PCG64(seed))
        time, failed = _run_jointly(scheme, units, random) if is_joint else _run(scheme, units.lower, random)
    return dataclasses.replace(units, lower=time, upper=np.where(failed, time, np.inf), count=np.ones(len(time)))


def _check_size(record: Record, scheme: Any) -> None:
    if record.units != scheme.units_on_test:
        raise InputError(
            f"the data have {record.units:,} units, and {scheme} is for {scheme.units_on_test:,}. Correct n or the "
            "removals."
        )


def censored(record: Record, scheme: Any, seed: int) -> Sample:
    scheme, seed = as_scheme(scheme), whole_number("seed", seed, 0, 2**53)
    if record.value is not None:
        raise InputError(
            "censor cuts lives, and these rows are measurements. Leave the later readings out with --without."
        )
    record.refuse(~record.is_exact & (record.count > 0), "this unit has no failure time. Give a complete data set.")
    if not isinstance(scheme, EachGroup) or scheme.group_labels != record.labels:
        _check_size(record, scheme)
        return scheme.observe_record(_with_withdrawals(record, scheme, seed))  # type: ignore[no-any-return]
    parts = []
    for g, (label, part) in enumerate(zip(record.labels, scheme.parts, strict=True)):
        with located(f"group {label!r}"):
            _check_size(own := record.take(record.group == g).ungrouped(), part)
            own = _with_withdrawals(own, part, [seed, g])
        parts.append(dataclasses.replace(own, group=own.group + g, labels=record.labels))
    return scheme.observe_record(Record.joined(parts))
