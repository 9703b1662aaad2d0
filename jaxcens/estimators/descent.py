"""Running an Optax optimiser on the likelihood: the user's own choice, or L-BFGS where Newton has failed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations, lane_by_lane
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector

MAX_STEPS = 20_000
MAX_RETRY_STEPS = 100


def _descend(optimizer: Any, model: Model, data: Observations, start: Array, wanted: Array, steps: int) -> Array:
    """One lane. Returns the best point met, since optimisers with momentum overshoot."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    weight, tolerance = jnp.maximum(data.failures, 1), jnp.finfo(start.dtype).eps ** 0.4

    units = jnp.stack(model.units(data) or [jnp.ones_like(start[0])])
    start = start / units

    def loss(point: Array) -> Array:
        return -model.loglik(data)(tuple(point * units)) / weight

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, memory, best, least, _ = state
        value, slope = jax.value_and_grad(loss)(point)
        change, memory = optimizer.update(slope, memory, point, value=value, grad=slope, value_fn=loss)
        best, least = jnp.where(value < least, point, best), jnp.where(value < least, value, least)
        return count + 1, optax.apply_updates(point, change), memory, best, least, jnp.abs(slope).max() > tolerance

    first = (0, start, optimizer.init(start), start, jnp.full_like(start[0], jnp.inf), wanted)
    return units * lax.while_loop(lambda state: (state[0] < steps) & state[-1], advance, first)[3]


def descend_all(optimizer: Any, model: Model, data: Observations, start: Vector, wanted: Array) -> Vector:
    def one(lane: Observations, point: Array, wanted: Array) -> Array:
        return _descend(optimizer, model, lane, point, wanted, MAX_STEPS)

    return tuple(lane_by_lane(one, data.lanes, data, jnp.stack(start), wanted))


def retry_lost(model: Model, data: Observations, start: Vector, lost: Array) -> Vector:
    """L-BFGS on the lost lanes, one after another, so that the others pay nothing."""
    import optax

    flat = jax.tree.map(lambda x: x.reshape(len(x), lost.size), data)

    def next_lane(state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, waiting = state
        i = jnp.argmax(waiting)
        lane = jax.tree.map(lambda x: x[:, i], flat)
        point = _descend(optax.lbfgs(), model, lane, points[:, i], waiting[i], MAX_RETRY_STEPS)
        return points.at[:, i].set(point), waiting.at[i].set(False)

    first = jnp.stack(start).reshape(len(start), -1), lost.ravel()
    return tuple(lax.while_loop(lambda state: state[1].any(), next_lane, first)[0].reshape(len(start), *data.lanes))
