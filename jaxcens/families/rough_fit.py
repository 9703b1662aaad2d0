"""A Weibull-like line through the data, in closed form. Every search starts from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Axis, Observations, Time, highest, weighted_sum
from jaxcens.numerics.logs import log


def rough_slope(gap: Array, share_failed: Array) -> Array:
    """A Weibull shape from the gap between the last log time and the failures' mean log time.

    For shape 1 that gap is about 1 when few units have failed and 2 when all have; the polynomial joins the two.
    """
    return (1 + 0.3 * share_failed + 0.7 * share_failed**6) / jnp.where(gap > 0, gap, 1)


class Line(NamedTuple):
    """ln H(y) = slope (y - location), and two points of it within the data."""

    location: Array
    slope: Array
    last: Array

    def anchors(self) -> tuple[Array, Array]:
        """Two values of y on a first axis, early and late among the failures, and ln H at each."""
        late = jnp.minimum(self.slope * (self.last - self.location), 0.4)
        log_hazard = jnp.stack([late - 2, late])
        return self.location + log_hazard / self.slope, log_hazard


def rough_line(data: Observations, axis: Axis, location: Any = None, slope: Any = None) -> Line:
    """Put each interval's failures at its middle; for a given slope the best location then has a closed form."""
    halfway = axis(Time(data.upper.value / 2, data.upper.log - 0.7))
    middle = jnp.where(data.left, halfway, (axis(data.lower) + axis(data.upper)) / 2)
    failed = [(data.exact_count, axis(data.exact)), (data.between_count, middle)]
    failures = jnp.where(data.failures > 0, data.failures, 1)
    last = jnp.maximum(data.last(axis), highest(middle, data.between_count))
    if slope is None:
        gap = sum(weighted_sum(count, last - y) for count, y in failed) / failures
        slope = rough_slope(gap, failures / data.units)
        if location is not None:
            slope = slope / jnp.maximum(slope * jnp.abs(last - location) / 2, 1)
    if location is None:
        rows = [*failed, (data.right_count, axis(data.right))]
        exposure = sum(weighted_sum(count, jnp.exp(slope * (y - last))) for count, y in rows)
        location = last + log(exposure / failures) / slope
    return Line(*jnp.broadcast_arrays(location, slope, last))
