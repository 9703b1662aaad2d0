"""Where a family's lifetimes can lie, and what its formulas give outside that."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import InputError
from jaxcens.support.user_code import blamed

# Stands for an infinite log, where an infinity would turn a difference or a derivative into NaN.
VAST = 1e30
# What each method gives before the support and after it.
OUTSIDE = {
    "log_survival": (0.0, -np.inf),
    "cumulative_hazard": (0.0, np.inf),
    "reliability": (1.0, 0.0),
    "hazard": (0.0, 0.0),
    "log_density": (-np.inf, -np.inf),
}


class End(NamedTuple):
    """One end of a support: the parameters that move it, and the one that it simply is, if any."""

    moved_by: frozenset[str] = frozenset()
    parameter: str | None = None
    is_finite: bool = False


class Support(NamedTuple):
    lower: End
    upper: End
    reaches_below_zero: bool


def _ends_at(family: Any, etas: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
    values = {name: float(kind.from_link(x)) for (name, kind), x in zip(family.parameters.items(), etas, strict=True)}
    with blamed(f"{family.__name__}.support, which must return its two ends,"):
        lower, upper = family.from_unchecked(**{name: jnp.asarray(x) for name, x in values.items()}).support()
        return values, np.array([float(lower), float(upper)])


@functools.cache
def probed_support(family: Any) -> Support:
    """Found by asking a few members for their ends."""
    size = len(family.parameters)
    with own_settings(), jax.ensure_compile_time_eval():
        centres = [sign * (0.3 + 0.2 * np.arange(size)) for sign in (1, -1)]
        members = [[_ends_at(family, etas + step) for step in (0, *(0.11 * np.eye(size)))] for etas in centres]
    every = [member for near in members for member in near]
    if not any(ends[0] < ends[1] for _, ends in every):
        raise InputError(f"{family.__name__}.support must return its lower end and then its upper end.")

    def end(side: int) -> End:
        names = list(family.parameters)
        moved = {names[i] for centre, *moves in members for i, x in enumerate(moves) if x[1][side] != centre[1][side]}
        same = [name for name in moved if all(values[name] == ends[side] for values, ends in every)]
        return End(frozenset(moved), next(iter(same), None), all(np.isfinite(ends[side]) for _, ends in every))

    return Support(end(0), end(1), any(ends[0] < 0 for _, ends in every))


def shifted(t: Array, to: Array) -> Array:
    """The value `to` with the derivative of `t`: for a move so small that only rounding should notice it."""
    return t + lax.stop_gradient(to - t)


def rounding_at(end: Array) -> Array:
    precision = jnp.finfo(end.dtype)
    return lax.stop_gradient(jnp.where(jnp.isfinite(end), 8 * precision.eps * jnp.abs(end), 0) + precision.tiny**0.25)


def confined(method: Callable[[Any, Any], Array], name: str) -> Callable[[Any, Any], Array]:
    """A formula that holds inside the support, as one that holds everywhere.

    An end that is estimated can lie on a failure. So it counts as inside, to within rounding.
    """

    @functools.wraps(method)
    def everywhere(dist: Any, t: Any) -> Array:
        t, support = jnp.asarray(t) * 1.0, dist._support()
        lower, upper = (lax.stop_gradient(jnp.asarray(end, t.dtype)) for end in dist.support())
        below, above = (rounding_at(x) * bool(end.moved_by) for x, end in zip((lower, upper), support, strict=False))
        before = (t < lower - below) if support.lower.moved_by else (t <= lower)
        after = t > upper + above if support.upper.moved_by and name in ("hazard", "log_density") else t >= upper
        from_lower, from_upper = lower + jnp.abs(lower) + 1, jnp.where(upper < jnp.inf, upper - 1, 0)
        middle = jnp.where(lower > -jnp.inf, jnp.minimum(from_lower, (lower + upper) / 2), from_upper)
        inside = jnp.where(before | after, middle, shifted(t, jnp.clip(t, lower + below, upper - above)))
        return jnp.where(before, OUTSIDE[name][0], jnp.where(after, OUTSIDE[name][1], method(dist, inside)))

    everywhere.is_confined = True  # type: ignore[attr-defined]
    return everywhere
