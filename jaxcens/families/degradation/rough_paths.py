"""Rough fits of a path to its readings, from which a search begins."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time, weighted_sum
from jaxcens.families.degradation.base import LIFE, Pool, Rough
from jaxcens.families.ranges import POSITIVE, REAL
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, gradient
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import column

_MOST_CANDIDATES = 1500
_STAND_INS = 6
_STEPS = 12


def _mean(data: Observations, pool: Pool, values: Array) -> Array:
    return pool(weighted_sum(data.exact_count, values)) / (pool(data.exact_count.sum(0)) + 1e-30)


def spread(data: Observations, pool: Pool) -> Array:
    """Return the standard deviation of all the readings."""
    value = data.readings.value
    return jnp.sqrt(_mean(data, pool, (value - _mean(data, pool, value)) ** 2)) + 1e-30


def with_sigma(family: Any, rough: Rough, data: Observations, fixed: Mapping[str, Any], pool: Pool) -> Rough:
    """Add the spread of the readings about the rough path."""
    etas = {name: x for name, x in rough.link_values.items() if name in family.parameters and name not in fixed}
    dist = family.from_link_values(etas | {"sigma": jnp.zeros(())}, **{x: fixed[x] for x in fixed if x != "sigma"})
    squares = dist.residuals_of_readings(data.exact, data.readings) ** 2
    return rough._replace(link_values=rough.link_values | {"sigma": log(_mean(data, pool, squares) + 1e-30) / 2})


def best_lines(data: Observations, y: Array, powers: Array, start: Any, pool: Pool) -> tuple[Array, ...]:
    """Fit y = start + slope (t / last)^power by least squares, with a slope and a last time for each group.

    It returns the start, the slopes, the best of the `powers`, the logs of the last times, and each slope's weight.
    """
    count, last = data.exact_count, jnp.where(data.exact_count > 0, data.exact.log, -200).max(0)
    centre = _mean(data, pool, y) if start is None else start + 0 * last

    def fitted(power: Array) -> tuple[Array, ...]:
        u, v = jnp.exp(power * jnp.minimum(data.exact.log - last, 0)), y - centre
        n, su, suu, sv, suv, svv = (weighted_sum(count, x) for x in (1 + 0 * u, u, u * u, v, u * v, v * v))
        suu, shift = suu + 1e-30, 0 * last
        if start is None:  # a group that was read at one time says nothing of the start, so all times get a small say
            lead = data.exact.log - _mean(data, pool, data.exact.log)
            w = jnp.exp(jnp.minimum(power * jnp.maximum(lead, -30), 30))
            w -= (mean := _mean(data, pool, w))
            together = -mean * _mean(data, pool, w * v) / (_mean(data, pool, w * w) + 1e-12)
            shift += (pool(sv - suv * su / suu) + 0.05 * together) / (pool(n - su**2 / suu) + 0.05)
        slope = (suv - shift * su) / suu
        misfit = pool(svv - 2 * shift * sv + n * shift**2 - slope**2 * suu + 1e-6 * svv * (1 + jnp.abs(power - 1)))
        weight = slope**2 * suu / (misfit / pool(n + 1e-30) + 1e-30)
        return misfit + 0 * last, centre + shift, slope, power + 0 * last, jnp.minimum(weight, 10) + 1e-3 * (n > 0)

    misfit, *each = jax.vmap(fitted)(powers)
    *found, weight = (jnp.take_along_axis(x, jnp.argmin(misfit, 0)[None], 0)[0] for x in each)
    return *found, last, weight


def _stand_ins(data: Observations, pool: Pool) -> tuple[Array, Array, Array]:
    """Return the mean times, mean values and shares of the readings in a few stretches of time."""
    time, value = data.exact.value, data.readings.value
    place = jnp.minimum(jnp.floor(time / _mean(data, pool, time) * _STAND_INS / 2), _STAND_INS - 1)
    inside = [1.0 * (place == i) for i in range(_STAND_INS)]
    share, times, values = (jnp.stack([_mean(data, pool, x * own) for own in inside]) for x in (1, time, value))
    safe = jnp.where(share > 0, share, 1)
    return jnp.where(share > 0, times / safe, _mean(data, pool, time)), values / safe, share


def _plausible(allowed: Any, late: Array, first: Array, move: Array) -> list[Array]:
    """Return link values that a parameter may have, if it is in the unit of time or in that of the measure."""
    if allowed == POSITIVE:
        return [log(abs(x) + 1e-30) for x in (1 + 0 * late, 1 / late, move, move / late, late, first, 0.1 / late)]
    if allowed == REAL:
        return [first, move / late, -move / late, move, -move, 1 / late, -1 / late, 1 + 0 * late, -log(late)]
    return [0 * late + x for x in (0, -2, 2)]


def best_of_a_range(family: Any, data: Observations, fixed: Mapping[str, Any], pool: Pool) -> Rough:
    """For a user's path. Nothing says which units its parameters have, so a range of values is tried on a few rows.

    A candidate must also respond to each parameter, or a search could not move from it (compare Jeffreys's prior).
    """
    time, value, share = _stand_ins(data, pool)
    free, width = [x for x in family.parameters if x not in (*fixed, "sigma", LIFE)], spread(data, pool)
    others = {"sigma": 1.0, LIFE: 1.0} | dict(fixed)
    late, middle = (share * time).sum(0) * 2, (share * value).sum(0)
    move = (share * (time - late / 2) * value).sum(0) / ((share * (time - late / 2) ** 2).sum(0) + 1e-30) * late
    weight = 1.0 * (data.exact_count > 0).any(0)
    if not free:
        return with_sigma(family, Rough({LIFE: 0 * late}, weight), data, fixed, pool)

    def misses(etas: Vector) -> Array:
        dist = family.from_link_values(dict(zip(free, etas, strict=True)), **others)
        extra = tuple(range(1, etas[0].ndim - late.ndim + 1))
        at, aim, own = (jnp.expand_dims(x, extra) for x in (time, value, share))
        return jnp.where(own > 0, jnp.sqrt(own) * (dist.level_at(Time.of(at)) - aim) / width, 0)

    def products(slopes: Vector) -> Any:
        return tuple(tuple((a * b).sum(0) for b in slopes) for a in slopes)

    most = max(int(_MOST_CANDIDATES ** (1 / len(free))), 2)
    options = [
        jnp.stack(_plausible(family.parameters[x], late, middle - move / 2, abs(move) + width)[:most]) for x in free
    ]
    grid = np.array(list(itertools.product(*(range(len(x)) for x in options))))
    etas = tuple(own[grid[:, i]] for i, own in enumerate(options))
    units = [
        jnp.where(x == 0, 1, abs(x)) if family.parameters[name] == REAL else 1
        for name, x in zip(free, etas, strict=True)
    ]
    response = products(tuple(unit * x for unit, x in zip(units, gradient(misses, etas), strict=True)))
    factors: Any = linalg.factor(response)
    volume = linalg.total(jnp.log(jnp.clip(x, 1e-12, 1e-2)) for x in factors.pivots)
    score = volume / 2 - (len(free) + 1) * jnp.log((misses(etas) ** 2).sum(0) + 0.1)
    best = jnp.argmax(jnp.where(jnp.isfinite(score), score, -jnp.inf), 0)[None]
    first = tuple(jnp.take_along_axis(x, best, 0)[0] for x in etas)
    lengths = [jnp.sqrt((x**2).sum(0)) for x in gradient(misses, first)]
    steps = [1 / (x + 1e-30) if family.parameters[name] == REAL else 1 for name, x in zip(free, lengths, strict=True)]

    def improved(_: Array, now: Vector) -> Vector:
        """Take the best of a few lengths of Gauss and Newton's step, under a weak pull toward the candidate."""
        slopes, miss = tuple(x * step for x, step in zip(gradient(misses, now), steps, strict=True)), misses(now)
        away = [(x - origin) / step for x, origin, step in zip(now, first, steps, strict=True)]
        matrix = tuple(tuple(x + 0.02 * (i == j) for j, x in enumerate(row)) for i, row in enumerate(products(slopes)))
        change = linalg.factor(matrix).solve(
            tuple((x * miss).sum(0) + 0.02 * a for x, a in zip(slopes, away, strict=True))
        )
        moves = [column([0, 0.1, 0.4, 1], late[None]) * jnp.nan_to_num(dx) for dx in change]
        tried = tuple(x - step * dx for x, step, dx in zip(now, steps, moves, strict=True))
        cost = (misses(tried) ** 2).sum(0) + 0.02 * sum((a - dx) ** 2 for a, dx in zip(away, moves, strict=True))
        chosen = jnp.argmin(jnp.where(jnp.isnan(cost), jnp.inf, cost), 0)[None]
        return tuple(jnp.take_along_axis(x, chosen, 0)[0] for x in tried)

    found = dict(zip(free, jax.lax.fori_loop(0, _STEPS, improved, first), strict=True)) | {LIFE: 0 * late}
    return with_sigma(family, Rough(found, weight, dict(zip(free, steps, strict=True))), data, fixed, pool)  # type: ignore[arg-type]
