"""The root of a rising function, elementwise, with derivatives by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.vector import choose

_MAX_STEPS = 200


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def rising_root(function: Callable[[Any, Array], Array], reach: float, given: Any, start: Array) -> Array:
    """The x within ±reach at which function(given, x) is 0: Newton's method, bisecting whenever it stops gaining."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, done, now = state
        x, low, high, last_step, step_before = now
        value, slope = jax.jvp(lambda x: function(given, x), (x,), (jnp.ones_like(x),))
        # Overflow spoils a function far out on the side that it happens on.
        below = jnp.where(jnp.isnan(value), x < start, value < 0)
        low, high, step = jnp.where(below, x, low), jnp.where(below, high, x), -value / slope
        gaining = (x + step >= low) & (x + step <= high) & (2 * jnp.abs(step) <= step_before) & jnp.isfinite(slope)
        step = jnp.where(gaining, step, (low + high) / 2 - x)
        settled = jnp.abs(step) <= jnp.where(gaining, tolerance, tolerance**1.5 * (1 + jnp.abs(x)))
        return count + 1, done | settled, choose(done, now, (x + step, low, high, jnp.abs(step), last_step))

    wide = jnp.full_like(start, reach)
    first = (0, ~jnp.isfinite(start), (jnp.clip(start, -reach, reach), -wide, wide, 4 * wide, 4 * wide))
    return lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~state[1].all(), advance, first)[2][0]


@rising_root.defjvp
def _rising_root_jvp(function: Any, reach: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    given, x = primals[0], rising_root(function, reach, *primals)
    slope = jax.jvp(lambda x: function(given, x), (x,), (jnp.ones_like(x),))[1]
    return x, -jax.jvp(lambda given: function(given, x), (given,), (tangents[0],))[1] / slope
