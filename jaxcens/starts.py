"""Where a search for a family's parameters begins. Every start comes from a rough Weibull fit."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.families import Family, Weibull, Weibull3
from jaxcens.families.base import BuiltIn
from jaxcens.families.location_scale import ExtremeValueForm, LocationScale
from jaxcens.families.ranges import POSITIVE
from jaxcens.likelihood import lane_loglik
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import row_sum
from jaxcens.observations import Axis, Observations, Time, highest, weighted_sum

_MOST_CANDIDATES = 243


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


def _location_scale(family: type[LocationScale], data: Observations, fixed: Mapping[str, Any]) -> Family:
    location, slope = family._known_line(fixed)
    line = rough_line(data, family._axis, location, slope)
    if issubclass(family, ExtremeValueForm):
        return family._of_line(line.location, line.slope)
    y, log_hazard = line.anchors()
    z = family._standard_at(jnp.exp(log_hazard))
    if slope is None:
        slope = (z[1] - z[0]) / (y[1] - y[0]) if location is None else line.slope
    return family._of_line((y - z / slope).mean(0), slope)


def _with_threshold(data: Observations, fixed: Mapping[str, Any]) -> Family:
    first = data.first_failure(Weibull3._axis)
    threshold = fixed.get("threshold", first - (data.last(Weibull3._axis) - first) / 4)

    def aged(time: Time) -> Time:
        return Time.of(jnp.maximum(time.value - threshold, (first - threshold) / 100))

    later = data._replace(**{name: aged(getattr(data, name)) for name in ("exact", "right", "lower", "upper")})
    line = rough_line(later, Weibull._axis, slope=fixed.get("shape"))
    return Weibull3._from_lines({"scale": line.location}, shape=line.slope, threshold=threshold)


def _scale_family(family: type[BuiltIn], line: Line, fixed: Mapping[str, Any]) -> Family:
    shapes = {name: fixed.get(name, value) for name, value in family._shapes_like(line.slope).items()}
    y, log_hazard = line.anchors()
    at_unit_scale = family._unchecked(scale=1.0, **shapes)._time_at(jnp.exp(log_hazard[1])).log
    return family._from_lines({"scale": y[1] - at_unit_scale}, **shapes)


def _best_of_a_range(family: type[Family], line: Line, data: Observations, fixed: Mapping[str, Any]) -> Family:
    """Nothing says which parameters carry the time unit, so try each with several powers of a typical time.

    They are judged on three rows that stand in for the data, which costs little however many rows there are.
    """
    y, _ = line.anchors()
    typical, free = y.mean(0), [name for name in family.parameters if name not in fixed]
    powers = next(p for p in ((0, 1, -1, 2, -2), (0, 1, -1), (0,)) if len(p) ** len(free) <= _MOST_CANDIDATES)
    grid = np.array(list(itertools.product(powers, repeat=len(free))), float)
    lines = {}
    for name, power in zip(free, grid.T.reshape(len(free), -1, *[1] * typical.ndim), strict=True):
        # A power of -2 stands for the Weibull's rate, and of 2 for a plain number other than 1 or a time itself.
        other = log(line.slope) if family.parameters[name] == POSITIVE else jnp.exp(typical)
        lines[name] = jnp.where(power == 2, other, jnp.where(power == -2, -line.slope, power) * typical).astype(y.dtype)
    none = jax.tree.map(lambda x: x[:0], data)
    summary = none._replace(
        exact=Time.from_log(y),
        exact_count=jnp.broadcast_to(data.failures / 2, y.shape),
        right=Time.from_log(line.last[None]),
        right_count=row_sum(data.right_count)[None],
    )
    values = lane_loglik(family._from_lines(lines, **fixed), summary.with_axes(1))
    best = jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf), axis=0)[None]
    return family._from_lines({name: jnp.take_along_axis(x, best, axis=0)[0] for name, x in lines.items()}, **fixed)


def start(family: type[Family], data: Observations, fixed: Mapping[str, Any]) -> Family:
    if issubclass(family, LocationScale):
        return _location_scale(family, data, fixed)
    if family is Weibull3:
        return _with_threshold(data, fixed)
    line = rough_line(data, family._axis)
    if issubclass(family, BuiltIn):
        return _scale_family(family, line, fixed)
    return family.start(Weibull._of_line(line.location, line.slope)) or _best_of_a_range(family, line, data, fixed)
