"""Where a search for a family's parameters begins. Every start comes from a rough Weibull fit."""

import collections
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families import Family
from jaxcens.families.base import BuiltIn
from jaxcens.families.catalogue.weibull import Weibull
from jaxcens.families.composite import Composite
from jaxcens.families.location_scale import ExtremeValueForm, LocationScale
from jaxcens.families.ranges import REAL, TIME
from jaxcens.families.rough_fit import Line, rough_line
from jaxcens.families.support import VAST
from jaxcens.models.likelihood import summed_loglik
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import WRITTEN_OUT, Vector, gradient
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import row_sum

_MOST_CANDIDATES = 243


def _location_scale(family: type[LocationScale], data: Observations, fixed: Mapping[str, Any]) -> Family:
    location, slope = family.known_line(fixed)
    line = rough_line(data, family.traits.axis, location, slope)
    if issubclass(family, ExtremeValueForm):
        return family.from_location_and_slope(line.location, line.slope)
    y, log_hazard = line.anchors()
    z = family.standard_at(jnp.exp(log_hazard))
    if slope is None:
        slope = (z[1] - z[0]) / (y[1] - y[0]) if location is None else line.slope
    return family.from_location_and_slope((y - z / slope).mean(0), slope)


def _scale_family(family: type[BuiltIn], line: Line, fixed: Mapping[str, Any]) -> Family:
    shapes = {name: fixed.get(name, value) for name, value in family.shapes_like(line.slope).items()}
    y, log_hazard = line.anchors()
    at_unit_scale = family.from_unchecked(scale=1.0, **shapes).time_at_hazard(jnp.exp(log_hazard[1])).log
    return family.from_link_values({"scale": y[1] - at_unit_scale}, **shapes)


def _roughly_solved(excess: Callable[[Array], Array], first: Array, others: Array, longest: Array) -> Array:
    """A few Newton steps. Where the formula gives no number, step half way back, or begin at one of the `others`."""

    def newton(count: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, last_good = state
        value, slope = jax.jvp(excess, (x,), (jnp.ones_like(x),))
        is_good = (jnp.abs(value) < VAST / 10) & ~jnp.isnan(slope)
        instead = jnp.where(jnp.isnan(last_good), others[(count + 2) % len(others)], (x + last_good) / 2)
        step = jnp.clip(jnp.nan_to_num(value / slope), -longest, longest)
        return jnp.where(is_good, x - step, instead), jnp.where(is_good, x, last_good)

    return jax.lax.fori_loop(0, 4, newton, (first, first * jnp.nan))[0]


def _candidates(
    family: type[Family], line: Line, y: Array, log_hazard: Array, fixed: Mapping[str, Any]
) -> dict[str, Array]:
    """Nothing says which parameters carry the time unit. So each in turn is solved for, to match the rough hazard,
    while the others take a few plausible values: 1, the rough shape, a typical time, or one over that."""
    free, late = [name for name in family.parameters if name not in fixed], family.traits.time_on_axis(y)

    def plausible(name: str) -> Array:
        allowed = family.parameters[name]
        values = [0 * y, jnp.nan_to_num(allowed.to_link(line.slope)), y, late.value if allowed == REAL else -y]
        if family.traits.real_line and allowed in (REAL, TIME):
            values = [0 * y, y, y * line.slope, -y * line.slope]
        elif family.traits.real_line:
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
            return family.from_link_values({**others, level: x}, **fixed).log_cumulative_hazard_at(late) - log_hazard

        first, longest = y if level == "scale" else 0 * y, jnp.asarray(60.0, y.dtype)
        if family.traits.real_line and family.parameters[level] in (REAL, TIME):
            first, longest = y, 60 / line.slope
        elif family.traits.real_line:
            first = -log(line.slope) if level in ("scale", "sigma") else 0 * y

        first = jnp.broadcast_to(first, (len(grid), *y.shape))
        solved.append({**others, level: _roughly_solved(excess, first, options[level], longest)})
    return {name: jnp.concatenate([etas[name] for etas in solved]) for name in free}


def _ends_clear_of(family: type[Family], first: Array, line: Line) -> dict[str, Array]:
    """A value a little outside the data for each parameter that is an end of the support."""
    margin, support = 0.1 / line.slope, family.traits.support
    places = {support.lower.parameter: first - margin, support.upper.parameter: line.last + margin}
    return {name: family.traits.time_on_axis(y).value for name, y in places.items() if name}


def _log_volume(family: type[Family], etas: dict[str, Array], fixed: Mapping[str, Any], times: Time) -> Array:
    """How well the hazard at these times tells the parameters apart, as in Jeffreys's prior.

    Far out on a ridge a candidate may fit as well as any, but a search could not find its way back from there.
    """

    def hazards(params: Vector) -> Array:
        dist = family.from_link_values(dict(zip(etas, params, strict=True)), **fixed)
        return jnp.concatenate([dist.log_cumulative_hazard_at(times), dist.log_hazard_at(times)])

    gradients = gradient(hazards, tuple(etas.values()))
    factors: Any = linalg.factor(tuple(tuple((a * b).sum(0) for b in gradients) for a in gradients))
    return jnp.nan_to_num(linalg.total(map(jnp.log, factors.pivots)), nan=-100.0, posinf=0.0)


def _best_of_a_range(family: type[Family], line: Line, data: Observations, fixed: Mapping[str, Any]) -> Family:
    """The candidates are judged on three rows that stand in for the data, which costs little however many there are."""
    y, log_hazard = line.anchors()
    if family.traits.has_ends:  # so that a candidate which holds these rows holds all the data
        first = data.first_failure(family.traits.axis)
        y = jnp.stack([first, jnp.maximum(y[1], first)])
        fixed = {**_ends_clear_of(family, first, line), **fixed}
    if len(fixed) == len(family.parameters):
        return family.from_unchecked(**fixed)
    etas = _candidates(family, line, y[1], log_hazard[1], fixed)
    none = jax.tree.map(lambda x: x[:0], data._replace(usage=None))
    summary = none._replace(
        exact=family.traits.time_on_axis(y),
        exact_count=jnp.broadcast_to(data.failures / 2, y.shape),
        right=family.traits.time_on_axis(line.last[None]),
        right_count=jnp.maximum(row_sum(data.right_count), 1e-3 * family.traits.has_ends)[None],
    )
    values = summed_loglik(family.from_link_values(etas, **fixed), summary.with_axes(1))
    if 1 < len(etas) <= WRITTEN_OUT:
        values += (0.5 + data.failures / 50) * _log_volume(family, etas, fixed, summary.with_axes(1).exact)
    best = jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf), axis=0)[None]
    return family.from_link_values({name: jnp.take_along_axis(x, best, axis=0)[0] for name, x in etas.items()}, **fixed)


def _of_parts(family: Any, data: Observations, fixed: Mapping[str, Any], which: Any) -> Family:
    """Each part starts from its own share of the rows. What is common to them starts at their mean."""
    recipe, (rows, etas) = family.recipe, family.shared_out(data, which)
    found = collections.defaultdict(list)
    for j, (part, own) in enumerate(zip(recipe.parts, rows, strict=True)):
        known = family.of_part(j, fixed)
        dist = part.from_unchecked(**known) if len(known) == len(part.parameters) else start(part, own, known, which)
        for name in part.parameters:
            found[family.called(recipe, j, name)].append(dist.link_value_of(name))
    return family.from_link_values(etas | {name: sum(each) / len(each) for name, each in found.items()})


def start(family: type[Family], data: Observations, fixed: Mapping[str, Any], which: Any = 0) -> Family:
    if issubclass(family, Composite):
        return _of_parts(family, data, fixed, which)
    if issubclass(family, LocationScale):
        return _location_scale(family, data, fixed)
    if (own := family.traits.start_from(data, fixed)) is not None:
        return own
    line = rough_line(data, family.traits.axis)
    if issubclass(family, BuiltIn):
        return _scale_family(family, line, fixed)
    weibull = rough_line(data, Weibull.traits.axis) if family.traits.real_line else line
    return family.start(Weibull.from_location_and_slope(weibull.location, weibull.slope)) or _best_of_a_range(
        family, line, data, fixed
    )
