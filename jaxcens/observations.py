"""A sample as the likelihood and the estimators read it: rows first, logs taken once, and padding made harmless."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.numerics.vector import choose, log, row_max, row_sum
from jaxcens.sample import Sample, transposed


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


class Observations(NamedTuple):
    """Arrays with the axes (row, lanes...). Each lane is one sample, or one group of one.

    A row with count 0 holds a time at which the likelihood's terms are finite, so that it cannot poison a
    gradient. A row that is `left`-censored repeats its upper limit as its lower one, for the same reason.
    """

    exact: Time
    exact_count: Array
    right: Time
    right_count: Array
    lower: Time
    upper: Time
    between_count: Array
    left: Array

    @property
    def lanes(self) -> tuple[int, ...]:
        return self.exact_count.shape[1:]

    @property
    def dtype(self) -> Any:
        return self.exact_count.dtype

    @property
    def right_censored_only(self) -> bool:
        return len(self.between_count) == 0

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

    @property
    def last_log_time(self) -> Array:
        """The log of the latest time that a unit is known to have reached."""
        return jnp.maximum(
            jnp.maximum(highest(self.exact.log, self.exact_count), highest(self.right.log, self.right_count)),
            highest(self.lower.log, jnp.where(self.left, 0, self.between_count)),
        )


def highest(values: Array, count: Array) -> Array:
    return row_max(jnp.where(count > 0, values, -jnp.inf))


def lowest(values: Array, count: Array) -> Array:
    return -highest(-values, count)


def weighted_sum(count: Array, values: Array) -> Array:
    return row_sum(jnp.where(count != 0, count * values, 0))


def lane_by_lane(function: Callable[..., Any], lanes: tuple[int, ...], *args: Any) -> Any:
    """Map a function that is written for one lane over arrays that end in `lanes`."""
    for _ in lanes:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(*args)


def observations_of(sample: Sample, dtype: Any) -> Observations:
    """From a sample with the public axes."""
    sample = transposed(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), sample))
    exact, right, between = sample.exact, sample.right, sample.between
    right_count = jnp.where(right.time == 0, 0, right.count)  # surviving no time at all says nothing
    latest = jnp.maximum(
        jnp.maximum(highest(exact.time, exact.count), highest(right.time, right_count)),
        highest(between.upper, between.count),
    )
    filler = jax.lax.stop_gradient(jnp.where(latest > 0, latest, 1))

    def padded(time: Array, count: Array) -> Array:
        return jnp.where(count != 0, time, filler)

    left = (between.lower == 0) | (between.count == 0)
    upper = padded(between.upper, between.count)
    return Observations(
        Time.of(padded(exact.time, exact.count)),
        exact.count,
        Time.of(padded(right.time, right_count)),
        right_count,
        Time.of(jnp.where(left, upper, between.lower)),
        Time.of(upper),
        between.count,
        left,
    )


def observations_of_log_sample(sample: Sample) -> Observations:
    """From a rows-first sample that a scheme cut on the log scale. Its padding is harmless already."""
    exact, right, between = sample.exact, sample.right, sample.between
    left = (between.lower == -jnp.inf) | (between.count == 0)
    upper = Time.from_log(between.upper)
    lower = choose(left, upper, Time.from_log(between.lower))
    return Observations(
        Time.from_log(exact.time),
        exact.count,
        Time.from_log(right.time),
        right.count,
        lower,
        upper,
        between.count,
        left,
    )
