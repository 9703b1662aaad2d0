"""Plotting positions: the value that F is expected to have at each row's time, from the ranks alone.

Without withdrawals the i-th of n failures has i/(n+1); with them, the Herd-Johnson product. A time between two
failures has the middle of their positions.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations, Time, highest, lane_by_lane
from jaxcens.estimators.base import Experiment
from jaxcens.families import Family
from jaxcens.numerics.vector import computed_once


class Positions(NamedTuple):
    exact: Array
    right: Array
    lower: Array
    upper: Array
    # The variance of F at each exact failure.
    variance: Array


def _of_one_lane(data: Observations) -> Positions:
    # At one time, hidden failures come first, then timed ones, then withdrawals. The sort is stable.
    time = jnp.concatenate([data.upper.value, data.exact.value, data.right.value])
    count = jnp.concatenate([data.between_count, data.exact_count, data.right_count])
    kind = jnp.concatenate([jnp.full(len(x), k) for k, x in enumerate((data.left, data.exact_count, data.right_count))])
    order = jnp.argsort(time)
    time, count, kind = time[order], count[order], kind[order]
    failing, running = jnp.where(kind < 2, count, 0), data.units - jnp.cumsum(count) + count
    surviving = jnp.cumprod(1 - failing / (running + 1))
    own = 1 - surviving * (running + 1 - (failing + 1) / 2) / (running + 1 - failing)

    def excess(failed: Array) -> Array:
        """ln (E[S²] / E[S]²) over this many failures in a row."""
        return jnp.log1p(failed / ((running + 2) * (running + 1 - failed)))

    spread = (1 - own) ** 2 * jnp.expm1(jnp.cumsum(excess(failing)) - excess(failing) + excess((failing + 1) / 2))

    def total(values: Array, at: Array, side: Any) -> Array:
        return jnp.append(0, jnp.cumsum(values))[jnp.searchsorted(time, at, side=side)]

    def around(at: Array) -> tuple[Array, Array, Array]:
        """The position reached by this time, the step to the next failure, and the timed failures right at it."""
        reached = jnp.append(1, surviving)[jnp.searchsorted(time, at, side="right")]
        left_running = data.units - total(failing, at, "right") - total(count - failing, at, "left")
        timed = jnp.where(kind == 1, count, 0)
        return 1 - reached, reached / (left_running + 1), total(timed, at, "right") - total(timed, at, "left")

    def after(at: Array) -> Array:
        reached, step, timed = around(at)
        return jnp.where(timed > 0, reached, reached + step / 2)

    reached, step, timed = around(data.upper.value)
    exact, variance = (
        x[jnp.argsort(order)][len(data.left) : len(data.left) + len(data.exact_count)] for x in (own, spread)
    )
    upper = jnp.where(timed > 0, reached - (timed - 1) * step, reached + step / 2)
    found = Positions(
        exact, after(data.right.value), jnp.where(data.left, upper, after(data.lower.value)), upper, variance
    )
    counts = (data.exact_count, data.right_count, data.between_count, data.between_count, data.exact_count)
    return Positions(*(jnp.where(count > 0, p, 0.5) for count, p in zip(counts, found, strict=True)))


def _with_ties_restored(family: type[Family], data: Observations) -> Observations:
    """One lane with each time replaced by its place in order. Those that differ only by rounding share a place.

    A drawn withdrawal, or the end of a gap, is at a failure's time. XLA may compute each copy by other instructions.
    """
    times = [family.traits.axis(time) for time in (data.exact, data.right, data.lower, data.upper)]
    every = jnp.concatenate(times)
    count = jnp.concatenate([data.exact_count, data.right_count, data.between_count, data.between_count])
    rounding = 8 * jnp.finfo(data.dtype).eps * (highest(jnp.abs(every), count) + (not family.traits.real_line))
    ordered, order = lax.sort_key_val(every, jnp.arange(len(every)))
    places = jnp.cumsum(jnp.diff(ordered, prepend=ordered[0]) > rounding, dtype=data.dtype)
    parts = jnp.split(jnp.zeros_like(every).at[order].set(places), np.cumsum([len(x) for x in times[:-1]]))
    exact, right, lower, upper = (Time.of(1 + part) for part in parts)
    return data._replace(exact=exact, right=right, lower=lower, upper=upper)


def positions(data: Observations, experiment: Experiment | None, family: type[Family]) -> Positions:
    """Samples straight from a simple scheme have their ranks in their layout, which spares the sort."""
    if experiment is None or not experiment.drawn:
        return lane_by_lane(_of_one_lane, data.lanes, data)
    if (known := experiment.scheme.failure_positions()) is None:
        return lane_by_lane(lambda lane: _of_one_lane(_with_ties_restored(family, lane)), data.lanes, data)
    axis = family.traits.axis
    exact = computed_once(jnp.asarray(known, data.dtype)[..., None])
    # A stop at the last failure may be computed apart from it, and so differ from it by rounding.
    stop = axis(data.right)
    rounding = 64 * jnp.finfo(data.dtype).eps * (1 + jnp.abs(stop))
    by_clock = stop - rounding > highest(axis(data.exact), data.exact_count)
    right = (data.failures + by_clock / 2) / (data.units + 1)
    return Positions(exact, right, right[:0], right[:0], exact * (1 - exact) / (data.units + 2))


def median_ranks(position: Any, units: Any) -> Any:
    """Benard's approximation, on Johnson's adjusted ranks."""
    return (position * (units + 1) - 0.3) / (units + 0.4)
