"""The scheme that data without one suggest, for the methods that must simulate the test again."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.families import Family
from jaxcens.numerics.streams import substream
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, Clock, Plan, Scheme, padded
from jaxcens.schemes.hybrid import Complete, Type1, Type2
from jaxcens.schemes.inspections import ProgressiveType1Interval
from jaxcens.schemes.random_censoring import OwnCensoringTimes
from jaxcens.support.errors import InputError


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
    def _censoring_times(plan: Plan, share: Array, clock: Clock) -> Array:
        place = jnp.searchsorted(-jnp.asarray(plan.terms["beyond"], share.dtype), -share)
        return clock.of_time(jnp.asarray(plan.terms["times"], share.dtype))[place]


@dataclasses.dataclass(frozen=True, eq=False)
class Separately(Scheme):
    """Each group on a test of its own."""

    parts: tuple[Scheme, ...]
    name = "separately"
    _draws_in_order = False
    _static = ()

    def __str__(self) -> str:
        return "; ".join(map(str, self.parts))

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(part._units for part in self.parts)

    def _draw(self, stream: Array, replicates: Array, dist: Family, clock: Clock) -> Sample:
        own = [
            jax.tree.map(lambda x, g=g: jnp.broadcast_to(x, len(self.parts))[g], dist) for g in range(len(self.parts))
        ]
        drawn = [part._draw(substream(stream, g), replicates, own[g], clock) for g, part in enumerate(self.parts)]

        def side_by_side(kind: str) -> Any:
            length = max(len(getattr(sample, kind).count) for sample in drawn)

            def padded(sample: Sample) -> Any:
                rows = getattr(sample, kind)
                filler = jnp.broadcast_to(sample.stop, (length - len(rows.count), len(replicates)))
                longer = jax.tree.map(lambda x: jnp.concatenate([x, filler]), rows)
                return longer._replace(count=jnp.concatenate([rows.count, jnp.zeros_like(filler)]))

            return jax.tree.map(lambda *x: jnp.stack(x, axis=1), *map(padded, drawn))

        stop = jnp.stack([sample.stop for sample in drawn]).max(0)
        return Sample(side_by_side("exact"), side_by_side("right"), side_by_side("between"), stop, jnp.zeros_like(stop))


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
    leaving = np.bincount(np.searchsorted(times, running.lower), running.count)
    gone = record.take(np.argsort(record.lower))
    later = record.units - np.cumsum(gone.count)[np.searchsorted(gone.lower, times, side="right") - 1]
    return RecordedCensoring(n, times, np.cumprod(later / (later + leaving)))


def scheme_to_repeat(sample: Sample) -> Scheme:
    """The sample's own scheme, or else the plainest one that gives such data. The error says why there is none."""
    if sample.n.max() > MAX_SIMULATED_UNITS:
        raise InputError(f"there are more than the {MAX_SIMULATED_UNITS:,} units that can be simulated")
    if sample.scheme is not None:
        return sample.scheme
    if sample.batch_shape:
        raise InputError("this batch has no scheme")
    record = sample._to_record()
    if record.entry is not None:
        raise InputError("the data do not say how late entries would fall in another test")
    parts = [_of_one_group(record.take(record.group == g)) for g in range(len(sample.groups) or 1)]
    return Separately(tuple(parts)) if sample.groups else parts[0]
