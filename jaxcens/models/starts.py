"""Where a search for a family's parameters begins. Every start comes from a rough Weibull fit."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Axis, Observations, Time, highest, weighted_sum
from jaxcens.families import Family, Weibull, Weibull3
from jaxcens.families.base import BuiltIn
from jaxcens.families.location_scale import ExtremeValueForm, LocationScale
from jaxcens.families.ranges import REAL, TIME
from jaxcens.models.likelihood import lane_loglik
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import row_sum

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

    times: dict[str, Any] = {name: aged(getattr(data, name)) for name in ("exact", "right", "lower", "upper")}
    later = data._replace(**times)
    line = rough_line(later, Weibull._axis, slope=fixed.get("shape"))
    return Weibull3._from_lines({"scale": line.location}, shape=line.slope, threshold=threshold)


def _scale_family(family: type[BuiltIn], line: Line, fixed: Mapping[str, Any]) -> Family:
    shapes = {name: fixed.get(name, value) for name, value in family._shapes_like(line.slope).items()}
    y, log_hazard = line.anchors()
    at_unit_scale = family._unchecked(scale=1.0, **shapes)._time_at(jnp.exp(log_hazard[1])).log
    return family._from_lines({"scale": y[1] - at_unit_scale}, **shapes)


def _candidates(
    family: type[Family], line: Line, y: Array, log_hazard: Array, fixed: Mapping[str, Any]
) -> dict[str, Array]:
    """Nothing says which parameters carry the time unit. So each in turn is solved for, to match the rough hazard,
    while the others take a few plausible values: 1, the rough shape, a typical time, or one over that."""
    free, late = [name for name in family.parameters if name not in fixed], family._time_on_axis(y)

    def plausible(name: str) -> Array:
        allowed = family.parameters[name]
        values = [0 * y, jnp.nan_to_num(allowed.to_line(line.slope)), y, late.value if allowed == REAL else -y]
        if family._real_line and allowed in (REAL, TIME):
            values = [0 * y, y, y * line.slope, -y * line.slope]
        elif family._real_line:
            values = [0 * y, -log(line.slope), log(line.slope), 0 * y + 1]
        return jnp.stack(
            values[: next(k for k in (4, 2, 1) if k ** (len(free) - 1) * len(free) <= _MOST_CANDIDATES or k == 1)]
        )

    options = {name: plausible(name) for name in free}
    grid = np.array(list(itertools.product(range(len(options[free[0]])), repeat=len(free) - 1)), int)
    solved = []
    for level in free:
        others = {name: options[name][grid[:, i]] for i, name in enumerate(name for name in free if name != level)}

        def excess(x: Array, others: dict[str, Array] = others, level: str = level) -> Array:
            return family._from_lines({**others, level: x}, **fixed)._log_cumulative_hazard(late) - log_hazard

        first, longest = y if level == "scale" else 0 * y, 60
        if family._real_line and family.parameters[level] in (REAL, TIME):
            first, longest = y, 60 / line.slope
        elif family._real_line:
            first = -log(line.slope) if level in ("scale", "sigma") else 0 * y

        def newton(_: Any, x: Array, excess: Any = excess, longest: Any = longest) -> Array:
            value, slope = jax.jvp(excess, (x,), (jnp.ones_like(x),))
            return x - jnp.clip(jnp.nan_to_num(value / slope), -longest, longest)

        first = jnp.broadcast_to(first, (len(grid), *y.shape))
        solved.append({**others, level: jax.lax.fori_loop(0, 4, newton, first)})
    return {name: jnp.concatenate([lines[name] for lines in solved]) for name in free}


def _ends_clear_of(family: type[Family], first: Array, line: Line) -> dict[str, Array]:
    """A value a little outside the data for each parameter that is an end of the support."""
    margin, support = 0.1 / line.slope, family._support()
    places = {support.lower.parameter: first - margin, support.upper.parameter: line.last + margin}
    return {name: family._time_on_axis(y).value for name, y in places.items() if name}


def _best_of_a_range(family: type[Family], line: Line, data: Observations, fixed: Mapping[str, Any]) -> Family:
    """The candidates are judged on three rows that stand in for the data, which costs little however many there are."""
    y, log_hazard = line.anchors()
    if family._defines("support"):  # so that a candidate which holds these rows holds all the data
        first = data.first_failure(family._axis)
        y = jnp.stack([first, jnp.maximum(y[1], first)])
        fixed = {**_ends_clear_of(family, first, line), **fixed}
    if len(fixed) == len(family.parameters):
        return family._unchecked(**fixed)
    lines = _candidates(family, line, y[1], log_hazard[1], fixed)
    none = jax.tree.map(lambda x: x[:0], data)
    summary = none._replace(
        exact=family._time_on_axis(y),
        exact_count=jnp.broadcast_to(data.failures / 2, y.shape),
        right=family._time_on_axis(line.last[None]),
        right_count=jnp.maximum(row_sum(data.right_count), 1e-3 * family._defines("support"))[None],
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
    weibull = rough_line(data, Weibull._axis) if family._real_line else line
    return family.start(Weibull._of_line(weibull.location, weibull.slope)) or _best_of_a_range(
        family, line, data, fixed
    )
