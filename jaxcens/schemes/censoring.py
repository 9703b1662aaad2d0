"""Running a scheme on a complete data set, as the real-data section of a paper does."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.runtime.settings import own_settings
from jaxcens.schemes import as_scheme
from jaxcens.support.errors import InputError, whole_number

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


def censored(record: Record, scheme: Any, seed: int) -> Sample:
    scheme, seed = as_scheme(scheme), whole_number("seed", seed, 0, 2**53)
    record.refuse(~record.is_exact & (record.count > 0), "this unit has no failure time. Give a complete data set.")
    if record.units != scheme.units_on_test:
        raise InputError(
            f"the data have {record.units:,} units, and {scheme} is for {scheme.units_on_test:,}. Correct n or the "
            "removals."
        )
    if not getattr(scheme, "_withdraws", False) or record.entry is not None:
        return scheme.observe_record(record)
    if len(record.labels) > 1 or record.units > _MOST_UNITS:
        raise InputError(
            f"units are withdrawn from one group of at most {_MOST_UNITS:,}. Censor each group on its own."
        )
    record = record.in_order()  # so that the order of the file's rows does not matter
    units = record.take(np.repeat(np.arange(len(record.count)), record.count.astype(int)))
    with own_settings():  # NumPy keeps the numbers of RandomState from release to release, unlike Generator's
        time, failed = _run(scheme, units.lower, np.random.RandomState(np.random.PCG64(seed)))
    rows = {"lower": time, "upper": np.where(failed, time, np.inf), "count": np.ones(len(time))}
    return scheme.observe_record(dataclasses.replace(units, **rows))  # type: ignore[arg-type]
