"""The root of a rising function, elementwise, with derivatives by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.vector import choose, computed_once, is_wide, row_max, vectorized

_MAX_STEPS = 300
_MOST_PROBES = 24
_PLAIN_STEPS = 10
_NO_REAL_VALUE = 1e29
_WIDEST_LOG = 1000


class _Search(NamedTuple):
    """The root is sought between `low` and `high`. An end is `unsigned` if it only marks where the function stops
    being a number, which says nothing of the side that the root is on.

    The root is taken to be on the same side of such a region as `signed`, a point with a sign. If that `attempt` ends
    at the region's edge, the second looks below every such region, and the third above. `best` is the last point with
    a finite value, and `miss` the Newton step from it.
    """

    x: Array
    low: Array
    high: Array
    unsigned: tuple[Array, Array]
    steps: tuple[Array, Array]
    signed: Array
    best: Array
    miss: Array
    root: Array
    done: Array
    attempt: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def rising_root(function: Callable[[Any, Array], Array], reach: float, given: Any, start: Array) -> Array:
    """The x within ±reach at which function(given, x) is 0, or NaN if that cannot be shown.

    It is Newton's method, bisecting whenever that stops gaining. Where the function is NaN or falls, it is taken to
    be undefined. A root at the edge of such a region stands only if a Newton step puts it within rounding of there.
    """
    tolerance, start = float(jnp.finfo(start.dtype).eps) ** 0.6, jnp.clip(start, -reach, reach)
    guarded = functools.partial(_guarded, function, reach, tolerance, given)
    if not is_wide(start) or vectorized.value:
        return guarded(start)

    def advance(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, x, _ = state
        value, slope = jax.jvp(lambda x: function(given, x), (x,), (jnp.ones_like(x),))
        step = computed_once(jnp.where((slope > 0) & (slope < jnp.inf), -value / slope, jnp.nan))
        miss = jnp.maximum(jnp.abs(step), jnp.abs(value) * tolerance**0.45)
        return count + 1, x + jnp.clip(step, -4, 4), row_max(miss.reshape(-1, miss.shape[-1])).max()

    # The safeguards cost more than the steps, and few blocks need them.
    first = jnp.int32(0), start, jnp.asarray(jnp.inf, start.dtype)
    _, x, miss = lax.while_loop(lambda state: (state[0] < _PLAIN_STEPS) & (state[2] > tolerance), advance, first)
    return lax.cond((miss <= tolerance) & (jnp.abs(x) <= reach).all(), lambda: x, lambda: guarded(start))


def _guarded(
    function: Callable[[Any, Array], Array], reach: float, tolerance: float, given: Any, start: Array
) -> Array:
    def advance(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        count, now = state
        x = now.x
        value, slope = jax.jvp(lambda x: function(given, x), (x,), (jnp.ones_like(x),))
        # XLA turns log(u**b) into b log|u|, so past its end a formula may be NaN only in its slope.
        defined = ~jnp.isnan(value) & ((slope >= 0) | jnp.isinf(value))
        finite, has_no_sign = defined & (jnp.abs(value) < _NO_REAL_VALUE), ~defined & jnp.isnan(now.signed)
        is_below = jnp.where(defined, value < 0, jnp.where(now.attempt == 0, x < now.signed, now.attempt == 2))
        raises_low, lowers_high = is_below & ~has_no_sign, ~is_below & ~has_no_sign
        low, high = jnp.where(raises_low, x, now.low), jnp.where(lowers_high, x, now.high)
        unsigned = jnp.where(raises_low, ~defined, now.unsigned[0]), jnp.where(lowers_high, ~defined, now.unsigned[1])
        newton = -value / slope
        gaining = finite & (x + newton >= low) & (x + newton <= high) & (2 * jnp.abs(newton) <= now.steps[1])
        gaining &= jnp.isfinite(slope)
        # Until the function has been a number, look ever further to each side.
        probe = start + (2 * (count % 2) - 1) * jnp.exp2((count // 2 - 2).astype(x.dtype))
        # A formula is least reliable far from the data, so a bisection strays from the start by degrees.
        stride = jnp.maximum(2 * jnp.abs(x - start), 4 if reach < _WIDEST_LOG else reach)
        step = jnp.where(
            has_no_sign, probe - x, jnp.where(gaining, newton, jnp.clip((low + high) / 2 - x, -stride, stride))
        )
        best, miss = jnp.where(finite, x, now.best), jnp.where(finite, jnp.abs(newton), now.miss)
        converged = gaining & (jnp.abs(step) <= tolerance) & (jnp.abs(value) <= tolerance**0.55)
        closed = ~has_no_sign & (high - low <= 2 * tolerance**1.5 * (1 + jnp.abs(x)))
        beside = jnp.abs(best - x) <= tolerance * (1 + jnp.abs(x))
        shown = ~(unsigned[0] | unsigned[1]) | (beside & (miss <= tolerance))
        root = jnp.where(converged, x + step, jnp.where(closed & shown, jnp.where(beside, best, x), jnp.nan))
        done = converged | closed | (has_no_sign & (count >= _MOST_PROBES))
        signed = jnp.where(finite | (defined & jnp.isnan(now.signed)), x, now.signed)
        steps = choose(has_no_sign, now.steps, (jnp.abs(step), now.steps[0]))
        after = _Search(x + step, low, high, unsigned, steps, signed, best, miss, root, done, now.attempt)
        again = first._replace(x=signed, attempt=now.attempt + 1)
        after = choose(closed & jnp.isnan(root) & (now.attempt < 2), again, after)
        return count + 1, choose(now.done, now, after)

    wide, unknown, no = jnp.full_like(start, reach), jnp.full_like(start, jnp.nan), jnp.zeros(start.shape, bool)
    unsigned, steps, attempt = (no, no), (4 * wide, 4 * wide), jnp.zeros(start.shape, jnp.int32)
    first = _Search(start, -wide, wide, unsigned, steps, unknown, unknown, unknown, unknown, jnp.isnan(start), attempt)
    _, last = lax.while_loop(lambda now: (now[0] < _MAX_STEPS) & ~now[1].done.all(), advance, (jnp.int32(0), first))
    return last.root


@rising_root.defjvp
def _rising_root_jvp(function: Any, reach: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    given, x = primals[0], rising_root(function, reach, *primals)
    slope = jax.jvp(lambda x: function(given, x), (x,), (jnp.ones_like(x),))[1]
    return x, -jax.jvp(lambda given: function(given, x), (given,), (tangents[0],))[1] / slope


def refined(excess: Callable[[Array], Array], frozen: Callable[[Array], Array], x: Array, is_root: Array) -> Array:
    """Give a root its last digits and three orders of derivatives, by chord steps.

    `frozen` is `excess` with nothing to differentiate. Where `x` is no root, it is left as it is.
    """
    slope = jax.jvp(frozen, (x,), (jnp.ones_like(x),))[1]
    is_root &= (jnp.abs(slope) > 1e-25) & jnp.isfinite(slope)
    inverse = jnp.where(is_root, 1 / jnp.where(is_root, slope, 1), 0)
    return lax.fori_loop(0, 3, lambda _, x: x - jnp.where(is_root, excess(x), 0) * inverse, x)  # type: ignore[no-any-return]


def first_crossing(has_crossed: Callable[[Array], Array], zero: Array, doublings: int, halvings: int) -> Array:
    """Return the x nearest to 0 at which a condition turns from false to true as x rises. It is infinite if none does.

    The search goes out from 0 in steps that double, as far as 2^`doublings`, so it never looks much beyond the answer.
    """
    at_zero = has_crossed(zero)

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = state
        trial = jnp.where(far < jnp.inf, (near + far) / 2, jnp.minimum(2 * near + 1, 2.0**doublings))
        turned = has_crossed(jnp.where(at_zero, -trial, trial)) != at_zero
        return jnp.where(turned, near, trial), jnp.where(turned, trial, far)

    near, far = lax.fori_loop(0, doublings + 1 + halvings, advance, (zero, zero + jnp.inf))
    return jnp.where(at_zero, -1, 1) * (near + far) / 2
