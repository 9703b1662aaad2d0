"""A safeguarded Newton ascent on autodiff derivatives, in every lane at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.models.edges import Fold
from jaxcens.models.model import Model
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Matrix, Vector, second_order
from jaxcens.numerics.vector import choose

_FIRST_RADIUS = 2.0


class Optimum(NamedTuple):
    point: Vector
    value: Array
    covariance: Matrix
    converged: Array
    level: Any = False
    # The Newton step that was left, and the rise that it promised.
    step: Any = None
    gain: Any = None


class _Accepted(NamedTuple):
    """The best point so far, and the Newton step from it."""

    point: Vector
    value: Array
    information: Matrix
    step: Vector
    gain: Array
    close: Array
    converged: Array
    level: Array


def maximise(
    objective: Callable[[Vector], Array],
    start: Vector,
    wanted: Array,
    weight: Array,
    evaluations: int = 200,
    units: Any = None,
    hopeless: Callable[[Vector], Any] = lambda _: False,
) -> Optimum:
    """Climb from `start` in the lanes that are `wanted`. `weight` is the objective's size: the number of failures.

    A step is cut to a trust radius, which shrinks when the objective falls; an indefinite Hessian is replaced by a
    definite one. A lane has converged when its information is positive definite and both the score and the step
    vanish. The score alone would not do, since it also vanishes along an asymptote; the search then ends as `level`.
    `units` are natural step sizes, if those are not 1. It also ends at a point that is `hopeless`.
    """
    if units is not None:

        def placed(x: Vector) -> Vector:
            return tuple(origin + unit * dx for origin, unit, dx in zip(start, units, x, strict=True))

        found = maximise(lambda x: objective(placed(x)), tuple(map(jnp.zeros_like, start)), wanted, weight, evaluations)
        covariance = tuple(
            tuple(x * a * b for x, b in zip(row, units, strict=True))
            for row, a in zip(found.covariance, units, strict=True)
        )
        return found._replace(point=placed(found.point), covariance=covariance)
    eps = float(jnp.finfo(start[0].dtype).eps)
    weight = jnp.maximum(weight, 1)

    def examine(point: Vector, was_close: Array) -> _Accepted:
        value, score, hessian = second_order(objective, point)
        information = linalg.negate(hessian)
        factors = linalg.factor(information)
        step = factors.solve(score)
        size = linalg.largest(dx / (1 + jnp.abs(x)) for x, dx in zip(point, step, strict=True))
        close = factors.definite & (linalg.dot(score, step) <= 100 * eps * weight) & (size <= eps ** (1 / 3))
        level = (linalg.dot(score, step) <= eps**0.7 * weight) & (linalg.largest(step) > 0.1)
        value = jnp.where(jnp.isfinite(value) & jnp.isfinite(size), value, -jnp.inf)
        return _Accepted(
            point,
            value,
            information,
            step,
            linalg.dot(score, step),
            close,
            close & (was_close | (size <= eps**0.8)),
            level,
        )

    def running(best: _Accepted, radius: Array) -> Array:
        return wanted & ~best.converged & ~best.level & (radius > eps) & jnp.logical_not(hopeless(best.point))

    def advance(state: tuple[Any, _Accepted, Array]) -> tuple[Any, _Accepted, Array]:
        count, best, radius = state
        length = linalg.largest(best.step)
        share = jnp.where(length > radius, radius / length, 1)
        trial = examine(tuple(x + share * dx for x, dx in zip(best.point, best.step, strict=True)), best.close)
        better = (trial.value > -jnp.inf) & (trial.value >= best.value - 1000 * eps * (weight + jnp.abs(trial.value)))
        better |= best.close & trial.close  # so near the top, rounding in the value says nothing
        resized = jnp.where(better, jnp.where(share < 1, 2 * radius, radius), share * length / 4)
        active = running(best, radius)
        return count + 1, choose(active & better, trial, best), jnp.where(active, resized, radius)

    zero = jnp.zeros_like(start[0])
    zeros, no = (zero,) * len(start), zero > 0
    _, best, _ = lax.while_loop(
        lambda state: (state[0] < evaluations) & running(*state[1:]).any(),
        advance,
        (0, _Accepted(start, zero - jnp.inf, (zeros,) * len(start), zeros, zero, no, no, no), zero + _FIRST_RADIUS),
    )
    covariance = linalg.factor(best.information).inverse()
    return Optimum(best.point, best.value, covariance, best.converged, best.level, best.step, best.gain)


def maximise_model(
    model: Model,
    data: Observations,
    objective: Callable[[Vector], Array],
    start: Vector,
    wanted: Array,
    evaluations: int = 200,
    hopeless: Callable[[Vector], Any] = lambda _: False,
) -> Optimum:
    """`maximise` over the points of a model whose support holds the data, edges included."""
    fold, weight, units = Fold.of(model, data), model.total(data.failures), model.units(data)
    if not fold.walls:
        return maximise(objective, start, wanted, weight, evaluations, units, hopeless)
    start = fold.folded(start, least_gap=1e-4)
    best = maximise(lambda s: objective(fold.point(s)), start, wanted, weight, evaluations, fold.units(units))
    step = tuple(
        jnp.sign(fold.walls[i].away * s) * ds if i in fold.walls else ds
        for i, (s, ds) in enumerate(zip(best.point, best.step, strict=True))
    )
    return best._replace(
        point=fold.point(best.point), covariance=fold.covariance(best.point, best.covariance), step=step
    )
