"""The scheme that data without one suggest, for the methods that must simulate the test again."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.sample import is_by_levels
from jaxcens.schemes.base import Plan, Scheme, TimeScale, padded
from jaxcens.schemes.catalogue.hybrid import Complete, Type1, Type2
from jaxcens.schemes.catalogue.inspections import ProgressiveType1Interval
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes
from jaxcens.schemes.levels import Separately
from jaxcens.support.errors import InputError

MOST_LEVELS = 2000
_FEWEST_AT_A_LEVEL = 3
_MOST_TIMES = 32


@dataclasses.dataclass(frozen=True, eq=False)
class RecordedCensoring(OwnCensoringTimes):
    """Censoring times from their own Kaplan-Meier estimate: the share `beyond` exceeds each of `times`."""

    n: int
    times: np.ndarray
    beyond: np.ndarray
    name = "recorded-censoring"
    _static = ("n",)

    def __str__(self) -> str:
        return f"random censoring of {self.n} units, like that on record"

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.n, len(self.times)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return {
            "sizes": self.n,
            "times": padded(self.times, rows[1] + 1, np.inf),
            "beyond": padded(self.beyond, rows[1]),
        }

    @staticmethod
    def _censoring_times(plan: Plan, share: Array, time_scale: TimeScale) -> Array:
        place = jnp.searchsorted(-jnp.asarray(plan.terms["beyond"], share.dtype), -share)
        return time_scale.of_time(jnp.asarray(plan.terms["times"], share.dtype))[place]


def _of_one_group(record: Record) -> Scheme:
    # Among positive lives, a unit censored at 0 was never on test.
    idle = record.is_running & (record.lower == 0) & ~record.is_negative.any()
    n, running = record.units, record.take(record.is_running & ~idle)
    if record.is_between.any():
        if record.is_negative.any():
            raise InputError("a plan of inspections needs positive times")
        if record.is_exact.any() or not record.is_ranked:
            raise InputError("these intervals do not follow one plan of inspections")
        times = np.setdiff1d(np.append(record.lower, record.upper), [0, np.inf])
        removals = [running.count[running.lower == time].sum() for time in times[:-1]]
        return ProgressiveType1Interval(n, tuple(times), tuple(removals))
    n, last = n - int(record.count[idle].sum()), record.lower[record.is_exact].max(initial=-np.inf)
    if not running.units:
        return Complete(n)
    times = np.unique(running.lower)
    if len(times) == 1 and (times[0] == last or times[0] > max(last, 0)):
        return Type2(n, n - running.units) if times[0] == last else Type1(n, times[0])
    return RecordedCensoring(n, *censoring_curve(record, running))


def censoring_curve(record: Record, running: Record) -> tuple[np.ndarray, np.ndarray]:
    times = np.unique(running.lower)
    leaving = np.bincount(np.searchsorted(times, running.lower), running.count)
    gone = record.take(np.argsort(record.lower))
    later = record.units - np.cumsum(gone.count)[np.searchsorted(gone.lower, times, side="right") - 1]
    return times, np.cumprod(later / (later + leaving))


def _of_levels(record: Record, count: int) -> list[Scheme]:
    """A level in which every unit failed does not show how it would have been stopped, so the others must.

    It would have been stopped with them, if they all were at one time. Among units that each have covariates of their
    own, it would have been censored as the others were that outlived it.
    """
    if count > MOST_LEVELS:
        raise InputError(f"there are more than {MOST_LEVELS:,} levels, and so enough for large-sample limits")
    sparse, running = record.units < _FEWEST_AT_A_LEVEL * count, record.take(record.is_running)
    if sparse and record.is_between.any():
        raise InputError("units with covariates of their own do not show when they would have been inspected")
    levels = [record.take(record.group == g) for g in range(count)]
    parts = list(map(_of_one_group, levels))
    if not running.units or not (sparse or len(np.unique(running.lower)) == 1):
        return parts
    times, beyond = censoring_curve(record, running)
    for g, level in enumerate(levels):
        later = np.flatnonzero(times >= level.lower.max())
        if isinstance(parts[g], Complete) and len(later):
            if len(times) == 1 and not beyond[0] and times[0] > max(record.lower[record.is_exact].max(), 0):
                parts[g] = Type1(level.units, times[0])
            elif sparse:
                kept = np.unique(later[np.linspace(0, len(later) - 1, _MOST_TIMES).astype(int)])
                parts[g] = RecordedCensoring(level.units, times[kept], beyond[kept] / np.append(1, beyond)[later[0]])
    return parts


def implied_scheme(observed: Observed) -> Scheme:
    """Infer a scheme from one sample's pattern of censoring. The error says why there is none."""
    sample, record = observed.sample, observed.record
    if record.entry is not None:
        raise InputError("the data do not say how late entries or truncation would fall in another test")
    if is_by_levels(sample):
        return Separately(tuple(_of_levels(record, len(sample.groups))))
    parts = [_of_one_group(record.take(record.group == g)) for g in range(len(sample.groups) or 1)]
    return Separately(tuple(parts)) if sample.groups else parts[0]
