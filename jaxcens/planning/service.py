"""Which units and systems are still in service, and so have a future to predict."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxcens.data.calendars import Dates
from jaxcens.data.episodes import goes_on
from jaxcens.data.record import Record
from jaxcens.data.repairs import last_rows
from jaxcens.data.sample import has_repairs
from jaxcens.fitting.result import Fit
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes
from jaxcens.support.errors import InputError

# A record is stale if it ended longer ago than this share of the oldest age.
_STALE = 0.1


def _has_left(record: Record) -> np.ndarray:
    """Mark the censored rows whose dates show that their units have left service."""
    if record.ago is None or not isinstance(record.calendar, Dates):
        return np.zeros(len(record.count), bool)
    return record.is_running & ~goes_on(record) & record.calendar.shows_a_withdrawal(record.ago)


def running_units(fit: Fit) -> Record:
    """Return the censored units, less those that a scheme withdrew before its end or that the dates show to be gone."""
    record, scheme = fit.solution.record, fit.sample.scheme
    stops = np.full(len(fit.sample.groups) or 1, np.nan if isinstance(scheme, OwnCensoringTimes) else fit.sample.stop)
    for part, groups in scheme.separate_tests if scheme else ():
        is_own = (groups.start <= record.group) & (record.group < groups.stop)
        stops[groups] = np.nan if isinstance(part, OwnCensoringTimes) else record.lower[is_own].max()
    record = record.take(
        record.is_running & ~goes_on(record) & ~(record.lower < stops[record.group]) & ~_has_left(record)
    )
    if record.is_negative.any():
        raise InputError("a prediction needs the ages of the running units, and some are negative. Shift the values.")
    return dataclasses.replace(record, lower=np.maximum(record.lower, 1e-12 * record.lower.max(initial=0)))


def running_systems(fit: Fit) -> Record:
    """Return every row of the repairable systems that are still in service."""
    record = fit.solution.record
    assert record.system is not None
    last = last_rows(record)
    if not (is_kept := np.isin(record.system, last.take(~_has_left(last)).system)).any():  # type: ignore[arg-type]
        raise InputError(
            "every system's record ended before --as-of, so none is in service. Leave the end's date empty for each "
            "that still runs."
        )
    return record.take(is_kept & ~record.is_between)


def doubts_about_service(fit: Fit) -> Iterator[str]:
    """Warn of units that are taken to be in service and may not be."""
    what, whole = "systems" if has_repairs(fit.sample) else "units", fit.solution.record
    kept = last_rows(running_systems(fit)) if has_repairs(fit.sample) else running_units(fit)
    if fit.solution.may_have_lost_dates and fit.sample.scheme is None and kept.units:
        yield (
            f"this fit was saved by jaxcens 0.3 or earlier, which kept no dates, so all {kept.units:,} {what} are "
            "taken to be in service. If the file showed some to have left, fit it and save it again."
        )
    if kept.ago is not None and isinstance(kept.calendar, Dates):
        stale = kept.take(kept.ago > _STALE * whole.lower.max())
        cure = "an end with its date" if kept.calendar.is_stated else "the day that the data were taken, with --as-of"
        if stale.units:
            yield (
                f"the records of {stale.units:,} {what} end as early as {kept.calendar.name_after(-kept.ago.max())}, "
                f"and they are taken to go on from there. If they have left service, give {cure}."
            )


def units_that_left(fit: Fit) -> int:
    """Count the units or systems that the dates show to have left service."""
    record = last_rows(fit.solution.record) if has_repairs(fit.sample) else fit.solution.record
    return record.take(_has_left(record)).units
