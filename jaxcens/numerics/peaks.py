"""The peak and the width of a function of one number, elementwise, from its values alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.logs import or_impossible
from jaxcens.numerics.vector import choose, column, computed_once

_MAX_STEPS = 70
# The three points lie this many spreads apart.
_SPACING = 0.5


class Peak(NamedTuple):
    """Where a log density is greatest, its `height` there, and the `spread` of the normal that has its curvature."""

    place: Array
    spread: Array
    height: Array
    found: Array


def peak_near(log_density: Callable[[Array], Array], guess: Array, spread: Array, tolerance: float) -> Peak:
    """Find each element's peak to within a `tolerance` of its spread. `log_density` gets three points on a first axis.

    The points stride uphill, ever faster, until the middle one is highest. They then close in on their parabola's top.
    This needs no derivative, so its program is far shorter than that of Newton's method.
    """

    def advance(state: tuple[Any, Peak]) -> tuple[Any, Peak]:
        count, now = state
        step = _SPACING * now.spread
        values = log_density(computed_once(now.place + column([-1, 0, 1], step[None]) * step))
        left, middle, right = computed_once(or_impossible(values))
        bend, slope = 2 * middle - left - right, (right - left) / 2
        is_inside = (middle >= left) & (middle >= right) & (middle > -jnp.inf)
        # Where the three are nearly as far apart as the parabola's spread asks, it is trusted beyond them too.
        growth = _SPACING * lax.rsqrt(bend)
        is_trusted = is_inside | ((growth > 0.5) & (growth < 2) & (jnp.abs(slope) < 8 * bend))
        move = jnp.where(is_trusted, jnp.where(jnp.abs(slope) < jnp.inf, slope / bend, 0), jnp.sign(right - left))
        move = jnp.where(jnp.isnan(move), 0, move)
        growth = jnp.where(is_trusted, jnp.clip(growth, 1 / 16, 4), jnp.where(move == 0, 4, 2))
        # Beside a steep wall the parabola would overshoot and be far too narrow, so the points only close in.
        is_by_a_wall = is_inside & (bend > 30) & (jnp.abs(slope) >= 0.3 * bend)
        move, growth = jnp.where(is_by_a_wall, 0, move), jnp.where(is_by_a_wall, 1 / 4, growth)
        found = is_inside & (jnp.abs(move) * _SPACING < tolerance) & (jnp.abs(growth - 1) < tolerance)
        height = middle + jnp.where(found, slope * move / 2, 0)
        after = Peak(now.place + move * step, now.spread * growth, height, found)
        return count + 1, choose(now.found, now, after)

    first = Peak(guess, spread + jnp.zeros_like(guess), jnp.full_like(guess, -jnp.inf), jnp.zeros(guess.shape, bool))
    return lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~state[1].found.all(), advance, (0, first))[1]
