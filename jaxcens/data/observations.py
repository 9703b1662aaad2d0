"""A sample as the likelihood and the estimators read it: rows first, logs taken once, and padding made harmless."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.causes import recoded
from jaxcens.data.rows import Intervals, Rows, marked
from jaxcens.data.sample import (
    Sample,
    has_episodes,
    has_readings,
    has_repairs,
    has_repeated_readings,
    transposed,
    without_scheme,
)
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import choose, in_lane_order, row_max, row_sum
from jaxcens.runtime.tracing import is_traced

# A time that no test reaches, and that float32 can still compute with.
NEVER = 1e25


class Time(NamedTuple):
    """Times beside their logs. The compiler drops whichever a family does not use."""

    value: Array
    log: Array

    @classmethod
    def of(cls, value: Any) -> "Time":
        value = jnp.asarray(value) * 1.0
        return cls(value, log(value))

    @classmethod
    def from_log(cls, log_value: Array) -> "Time":
        return cls(jnp.exp(log_value), log_value)


Axis = Callable[[Time], Array]


class Values(NamedTuple):
    """What was read at each time. An `idle` row is padding, and its numbers mean nothing.

    `log_gap` is the log of a reading's time over that of the one
    before. A unit's `first` reading has none before it, and its `change` is its value.
    """

    value: Array
    side: Any
    idle: Array
    change: Any
    log_gap: Array
    first: Array

    @classmethod
    def at(cls, time: Time, value: Array, side: Any, idle: Array, since: Array, change: Any = None) -> "Values":
        first = idle | (since == 0)
        return cls(value, side, idle, change, jnp.where(first, 1, time.log - log(jnp.where(first, 1, since))), first)


def just_after_zero(time: Array) -> Array:
    """Move time 0 by next to nothing, so that a power of it has finite derivatives."""
    return jnp.maximum(time, jnp.finfo(time.dtype).tiny ** (1 / 3))


class Observations(NamedTuple):
    """Arrays with the axes (row, lanes...). Each lane is one sample, or one group of one.

    A row with count 0 holds a time at which the likelihood's terms are finite, so that it cannot poison a
    gradient. A row that is `left`-censored repeats its upper limit as its lower one, for the same reason.
    `entry` holds the ages at which units came under observation, if those are not all 0.
    `width` is that of each interval. Simulated tests go without, for theirs are almost never narrow enough to need it.
    `adjoining` is an array without rows if the intervals follow each other with no gap.
    `exact_cause` and `between_cause` are masks. `sole_causes` is an array without rows if each allows one cause only.
    `right_truncation` holds the ages by which units had to fail to be on record, with the same rows as `entry`.
    For repairable systems, `last_repair` holds the exact row that comes before each right-censored one.
    Where every record is known to start at age 0, `ends_record` is 1 in each exact row that ends one.
    In a resample of whole lots, `lot_repeats` has one row, which says how often the lot of each number was drawn.
    `specimen` has the unit that each exact, right and between row is of, if some unit has several.
    Where the stress changes at failures, `stress_changes` has a row for the time of each change.
    If the rows are measurements, `exact` has their times and `readings` their values.
    Where running units have only an age, `usage` has the times that each may have reached and their chances: the rows
    of `right` once for each node.
    """

    exact: Time
    exact_count: Array
    right: Time
    right_count: Array
    lower: Time
    upper: Time
    between_count: Array
    left: Array
    entry: Time
    entry_count: Array
    width: Any = None
    adjoining: Any = None
    exact_cause: Any = None
    between_cause: Any = None
    sole_causes: Any = None
    right_truncation: Any = None
    right_truncation_count: Any = None
    last_repair: Any = None
    ends_record: Any = None
    lot_repeats: Any = None
    specimen: Any = None
    stress_changes: Any = None
    readings: Any = None
    usage: Any = None

    @property
    def lanes(self) -> tuple[int, ...]:
        return self.exact_count.shape[1:]

    @property
    def dtype(self) -> Any:
        return self.exact_count.dtype

    @property
    def has_intervals(self) -> bool:
        return len(self.between_count) > 0

    @property
    def truncated(self) -> bool:
        return len(self.entry_count) > 0

    @property
    def right_censored_only(self) -> bool:
        return not (self.has_intervals or self.truncated or self.readings or self.usage)

    def with_axes(self, count: int) -> "Observations":
        """Ready to broadcast against parameters that have `count` more axes in front of the lanes."""
        return jax.tree.map(lambda x: jnp.expand_dims(x, tuple(range(1, count + 1))), self)

    @property
    def exact_failures(self) -> Array:
        return row_sum(self.exact_count)

    @property
    def failures(self) -> Array:
        return self.exact_failures + row_sum(self.between_count)

    @property
    def units(self) -> Array:
        return self.failures + row_sum(self.right_count)

    def last(self, axis: Axis) -> Array:
        """The latest time that a unit is known to have reached."""
        return jnp.maximum(
            jnp.maximum(highest(axis(self.exact), self.exact_count), highest(axis(self.right), self.right_count)),
            highest(axis(self.lower), jnp.where(self.left, 0, self.between_count)),
        )

    def first_failure(self, axis: Axis) -> Array:
        """The earliest time by which a unit is known to have failed."""
        return -jnp.maximum(
            highest(-axis(self.exact), self.exact_count), highest(-axis(self.upper), self.between_count)
        )

    @property
    def rows_stand_alone(self) -> bool:
        """Whether the likelihood can take its rows a few at a time."""
        return self.last_repair is None and self.stress_changes is None and self.usage is None

    def changing_at(self, ranks: tuple[int, ...]) -> "Observations":
        """Return it with a change of stress at the failure of each of these ranks."""
        if not ranks:
            return self
        return self._replace(stress_changes=times_of_ranks(self.exact.value, self.exact_count, ranks))

    def as_sample(self) -> Sample:
        """One lane in the public form, for a user's function."""
        cuts = [len(self.exact_count), len(self.exact_count) + len(self.right_count)]
        entries = (
            jnp.split(jnp.where(self.entry_count > 0, self.entry.value, 0), cuts) if self.truncated else [None] * 3
        )
        limits: Any = [None] * 3
        if self.right_truncation is not None:
            limits = jnp.split(jnp.where(self.right_truncation_count > 0, self.right_truncation.value, jnp.inf), cuts)
        between = Intervals(jnp.where(self.left, 0, self.lower.value), self.upper.value, self.between_count, entries[2])
        return without_scheme(
            marked(Rows(self.exact.value, self.exact_count, entries[0]), self.exact_cause, limits[0]),
            marked(Rows(self.right.value, self.right_count, entries[1]), None, limits[1]),
            marked(between, self.between_cause, limits[2]),
        )


def highest(values: Array, count: Array) -> Array:
    return row_max(jnp.where(count > 0, values, -jnp.inf))


def times_of_ranks(time: Array, count: Array, ranks: tuple[int, ...]) -> Array:
    """Return the time of the failure of each rank, on a first axis. One that never came lies beyond any test."""
    xp: Any = jnp if is_traced(time, count) else np
    order = xp.argsort(time, axis=0)
    time, total = xp.take_along_axis(time, order, 0), xp.cumsum(xp.take_along_axis(count, order, 0), 0)
    return xp.stack([xp.where(total >= x, time, NEVER * x).min(0, initial=NEVER * x) for x in ranks])


def weighted_sum(count: Array, values: Array) -> Array:
    return row_sum(jnp.where(count != 0, count * values, 0))


def lane_by_lane(function: Callable[..., Any], lanes: tuple[int, ...], *args: Any) -> Any:
    """Map a function that is written for one lane over arrays that end in `lanes`."""
    for _ in lanes:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(*args)


def _last_repairs(of_repairs: Array, of_ends: Array) -> Array:
    """From the rows' systems. The padding after the last repair has the number 0, so it joins the last system."""
    if not (len(of_repairs) and len(of_ends)):
        return jnp.zeros(of_ends.shape, jnp.int32)
    find = functools.partial(jnp.searchsorted, side="right")
    return lane_by_lane(find, of_ends.shape[1:], jax.lax.cummax(of_repairs), of_ends).astype(jnp.int32) - 1


def observations_of(sample: Sample, dtype: Any, real_line: bool = False, causes: tuple[str, ...] = ()) -> Observations:
    """From a sample with the public axes. Unless lifetimes cover the `real_line`, surviving to 0 says nothing.

    The masks are over a family's `causes`, and without those are left out.
    """
    sample = transposed(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), sample))
    exact, right, between = jax.tree.map(in_lane_order, (sample.exact, sample.right, sample.between))
    right_count = right.count if real_line else jnp.where(right.time == 0, 0, right.count)
    latest = jnp.maximum(
        jnp.maximum(highest(exact.time, exact.count), highest(right.time, right_count)),
        highest(between.upper, between.count),
    )
    filler = jax.lax.stop_gradient(jnp.where(latest > (-jnp.inf if real_line else 0), latest, 1))

    def padded(time: Array, count: Array) -> Time:
        return Time.of(jnp.where(count != 0, time, filler))

    entry, entry_count = exact.time[:0], exact.count[:0]
    if has_readings(sample):
        time, never = padded(just_after_zero(exact.time), exact.count), Time(entry, entry)
        steps = (exact.since, exact.change) if has_repeated_readings(sample) else (0 * exact.time, exact.value)
        values = Values.at(time, exact.value, exact.side, exact.count == 0, *steps)
        none = Observations(time, exact.count, never, entry, never, never, entry, entry > 0, never, entry)
        return none._replace(readings=values)
    if exact.entry is not None:
        entry = jnp.concatenate([exact.entry, right.entry, between.entry])
        entry_count = jnp.where(entry == 0, 0, jnp.concatenate([exact.count, right.count, between.count]))
    marks = {}
    if causes and exact.cause is not None:
        masks = (recoded(rows.cause, sample.causes or causes, causes) for rows in (exact, between))
        marks = dict(zip(("exact_cause", "between_cause"), masks, strict=True))
    if exact.right_truncation is not None:
        right_truncation = jnp.concatenate([exact.right_truncation, right.right_truncation, between.right_truncation])
        count = jnp.where(right_truncation == jnp.inf, 0, jnp.concatenate([exact.count, right.count, between.count]))
        marks |= {"right_truncation": padded(right_truncation, count), "right_truncation_count": count}
    if has_repairs(sample):
        marks["last_repair"] = _last_repairs(exact.system, right.system)
    if has_episodes(sample):
        marks["specimen"] = jnp.concatenate([exact.specimen, right.specimen, between.specimen])
    if sample.usage:
        is_vague = (right.vague > 0) & (right_count != 0)
        usage, weights = sample.usage.covered(jnp.where(is_vague, right.age, 1))
        nodes = jnp.where(is_vague, usage, padded(right.time, right_count).value), weights / weights.sum(0)
        usage, weights = (x.reshape(-1, *x.shape[2:]) for x in nodes)
        marks["usage"] = Time.of(usage), weights
    left = (between.lower == 0) | (between.lower == -jnp.inf) | (between.count == 0)
    return Observations(
        padded(exact.time, exact.count),
        exact.count,
        padded(right.time, right_count),
        right_count,
        padded(jnp.where(left, between.upper, between.lower), between.count),
        padded(between.upper, between.count),
        between.count,
        left,
        padded(entry, entry_count),
        entry_count,
        jnp.where(left, 0, between.upper - between.lower),
        **marks,
    )


def observations_of_log_sample(sample: Sample) -> Observations:
    """From a rows-first sample that a scheme cut on the log scale. Its padding is harmless already."""
    exact, right, between = sample.exact, sample.right, sample.between
    left = (between.lower == -jnp.inf) | (between.count == 0)
    upper, none = Time.from_log(between.upper), exact.count[:0]
    lower = choose(left, upper, Time.from_log(between.lower))
    timed = Time.from_log(exact.time), exact.count, Time.from_log(right.time), right.count
    causes = {"exact_cause": exact.cause, "between_cause": between.cause}
    return Observations(*timed, lower, upper, between.count, left, Time(none, none), none, **causes)
