"""A slow and sure search for the profile limits that the quick one lost.

The quick search steps by standard errors and slopes, which mislead where the likelihood is nearly flat, or where a
quantity runs off to infinity at finite parameters. This one asks only whether a value lies inside the limits. It walks
outwards until one does not, and then bisects.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate
from jaxcens.families.ranges import UNIT
from jaxcens.intervals.estimands import DeltaMethod, Estimands
from jaxcens.intervals.profile_point import ProfilePoint, profile_point_near
from jaxcens.models.status import Status
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose

_MAX_STEPS = 70
# In steps of the link scale, or in standard errors if those are the longer and the lives lie on the real line.
_UNBOUNDED = 60.0


def _held_at(
    estimands: Estimands, data: Observations, start: Vector, aim: Array, unit: Array, wanted: Array
) -> ProfilePoint:
    """With the distance from the aim as its value.

    A quantile is held by the share that has failed at the aim, which is finite even where the quantile is not.
    """
    goals, widths, quantities = list(aim), list(unit + 0 * aim), list(estimands.quantities)
    if type(estimands) is Estimands and not estimands.model.family.traits.real_line:
        for i, quantity in enumerate(estimands.quantities):
            if quantity.kind == "quantile":
                quantities[i] = dataclasses.replace(quantity, kind="reliability", range=UNIT, argument=jnp.exp(aim[i]))
                goals[i], widths[i] = jnp.full_like(aim[i], jnp.log(-jnp.log1p(-quantity.argument))), 0 * aim[i] + 0.3
    goal, width = jnp.stack(goals), jnp.stack(widths)
    held = profile_point_near(
        dataclasses.replace(estimands, quantities=quantities), data, start, goal, width / 10, wanted
    )
    return held._replace(value=(held.value - goal) / width, loglik=held.loglik + held.slope * (goal - held.value))


class _Bracket(NamedTuple):
    """Distances from the estimate that lie `inside` and `outside`, and whether the latter is a true maximum."""

    params: Vector
    inside: Array
    outside: Array
    is_sure: Array


def by_bisection(
    data: Observations,
    estimate: Estimate,
    estimands: Estimands,
    linear: DeltaMethod,
    roots: Array,
    quick: tuple[Array, Vector],
) -> tuple[Array, Vector]:
    """The `quick` search's limits and points, with those that are NaN filled in where they can be found."""
    value, se, side = linear.value[:, None], linear.se[:, None], jnp.sign(roots)
    is_real = estimands.model.family.traits.real_line
    unit = se if is_real else jnp.minimum(se, 1)
    farthest, least = _UNBOUNDED * (jnp.maximum(se, 1) if is_real else 1), estimate.loglik - roots**2 / 2
    lost = jnp.isnan(quick[0]) & jnp.isfinite(value + unit + roots) & (estimate.status == Status.CONVERGED)

    def is_open(now: _Bracket) -> Array:
        return lost & (now.outside - now.inside > 1e-6 * unit) & (now.inside < farthest)

    def advance(state: tuple[Any, _Bracket]) -> tuple[Any, _Bracket]:
        count, now = state
        trial = jnp.minimum(1.5 * now.inside + unit / 4, (now.inside + now.outside) / 2)
        held = _held_at(estimands, data, now.params, value + side * trial, unit, is_open(now))
        is_there = jnp.abs(held.value) < 0.05
        # Any point that is there and high enough shows that the value lies inside, whether or not it is a maximum.
        further = _Bracket(held.params, trial, now.outside, now.is_sure)
        nearer = now._replace(outside=trial, is_sure=is_there & held.found)
        return count + 1, choose(is_open(now), choose(is_there & (held.loglik >= least), further, nearer), now)

    zero = jnp.zeros_like(roots)
    first = _Bracket(tuple(x + zero for x in estimate.params), zero, zero + jnp.inf, zero > 0)
    _, end = lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & is_open(state[1]).any(), advance, (0, first))
    distance = jnp.where(end.inside >= farthest, jnp.inf, jnp.where(end.is_sure & ~is_open(end), end.inside, jnp.nan))
    return choose(lost, (value + side * distance, end.params), quick)
