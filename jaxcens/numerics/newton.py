"""A safeguarded Newton ascent on autodiff derivatives, in every lane at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.derivatives import MANY, Vector, composed
from jaxcens.numerics.structure import SEPARATE, Covariance, InOneArray, Objective, Structure
from jaxcens.numerics.vector import choose

_FIRST_RADIUS = 2.0


class Optimum(NamedTuple):
    params: Vector
    value: Array
    covariance: Covariance
    converged: Array
    level: Any = False
    # The Newton step that was left, and the rise that it promised.
    step: Any = None
    gain: Any = None


class _Accepted(NamedTuple):
    """The best point so far, and the Newton step from it."""

    params: Vector
    value: Array
    information: Any
    step: Vector
    gain: Array
    close: Array
    converged: Array
    level: Array


def maximise(
    group_loglik: Objective,
    start: Vector,
    wanted: Array,
    weight: Array,
    evaluations: int = 200,
    scales: Any = None,
    should_stop: Callable[[Vector], Any] = lambda _: False,
    structure: Structure = SEPARATE,
    penalty: Objective | None = None,
) -> Optimum:
    """Maximise the total of `group_loglik`, less any `penalty`, from `start` in the lanes that are `wanted`.

    `weight` is the objective's size: the number of failures.
    A step is cut to a trust radius, which shrinks when the objective falls; an indefinite Hessian is replaced by a
    definite one. A lane has converged when its information is positive definite and both the score and the step
    vanish. The score alone would not do, since it also vanishes along an asymptote; the search then ends as `level`.
    `scales` are natural step sizes, if those are not 1. It also ends wherever `should_stop` holds.
    """
    if scales is not None:

        def placed(x: Vector, origins: Vector = start, units: Any = scales) -> Vector:
            return tuple(origin + unit * dx for origin, unit, dx in zip(origins, units, x, strict=True))

        found = maximise(
            composed(group_loglik, lambda x: placed(x, structure.predictors(start), structure.for_predictors(scales))),
            tuple(map(jnp.zeros_like, start)),
            wanted,
            weight,
            evaluations,
            should_stop=lambda x: should_stop(placed(x)),
            structure=structure,
            penalty=penalty and composed(penalty, placed),
        )
        return found._replace(params=placed(found.params), covariance=found.covariance.scaled(scales))
    if structure is SEPARATE and len(start) > MANY:
        found = maximise(
            group_loglik,
            (jnp.stack(jnp.broadcast_arrays(*start)),),
            wanted,
            weight,
            evaluations,
            should_stop=lambda x: should_stop(tuple(x[0])),
            structure=InOneArray(),
            penalty=penalty,
        )
        return found._replace(params=tuple(found.params[0]), step=tuple(found.step[0]))
    eps = float(jnp.finfo(start[0].dtype).eps)
    weight = jnp.maximum(weight, 1)

    def examine(params: Vector, was_close: Array) -> _Accepted:
        value, score, information = structure.curvature(group_loglik, params, penalty)
        inverse = structure.invert(information)
        step = inverse.solve(score)
        gain = structure.dot(score, step)
        size = structure.largest(dx / (1 + jnp.abs(x)) for x, dx in zip(params, step, strict=True))
        close = inverse.definite & (gain <= 100 * eps * weight) & (size <= eps ** (1 / 3))
        level = (gain <= eps**0.7 * weight) & (structure.largest(step) > 0.1)
        value = jnp.where(jnp.isfinite(value) & jnp.isfinite(size), value, -jnp.inf)
        return _Accepted(params, value, information, step, gain, close, close & (was_close | (size <= eps**0.8)), level)

    def running(best: _Accepted, radius: Array) -> Array:
        return wanted & ~best.converged & ~best.level & (radius > eps) & jnp.logical_not(should_stop(best.params))

    def advance(state: tuple[Any, _Accepted, Array]) -> tuple[Any, _Accepted, Array]:
        count, best, radius = state
        length = structure.largest(best.step)
        share = jnp.where(length > radius, radius / length, 1)
        trial = examine(tuple(x + share * dx for x, dx in zip(best.params, best.step, strict=True)), best.close)
        better = (trial.value > -jnp.inf) & (trial.value >= best.value - 1000 * eps * (weight + jnp.abs(trial.value)))
        # So near the top, rounding in the value says nothing, and the score is the better guide.
        better |= trial.close & (best.close | (best.gain < eps**0.5 * weight) & (best.value > -jnp.inf))
        if structure.resolution:
            better |= (trial.gain < best.gain) & (best.gain < structure.resolution) & (trial.value > -jnp.inf)
        resized = jnp.where(better, jnp.where(share < 1, 2 * radius, radius), share * length / 4)
        active = running(best, radius)
        return count + 1, choose(active & better, trial, best), jnp.where(active, resized, radius)

    zeros = tuple(map(jnp.zeros_like, start))
    zero = jnp.zeros_like(structure.largest(start))
    first = _Accepted(start, zero - jnp.inf, structure.no_information(start), zeros, zero, *[zero > 0] * 3)
    _, best, _ = lax.while_loop(
        lambda state: (state[0] < evaluations) & running(*state[1:]).any(), advance, (0, first, zero + _FIRST_RADIUS)
    )
    covariance = structure.invert(best.information).covariance()
    return Optimum(best.params, best.value, covariance, best.converged, best.level, best.step, best.gain)
