"""Running an Optax optimiser on the likelihood: the user's own choice, or L-BFGS where Newton has failed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcens.data.observations import Observations
from jaxcens.models.model import Model
from jaxcens.models.steps import natural_steps
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import vectorized

MAX_STEPS = 20_000
MAX_RETRY_STEPS = 100
# The share of the digits that a retry seeks. It has only to find the right hill, which Newton's method then climbs.
_RETRY_DIGITS = 0.22


def _descend(
    optimizer: Any, model: Model, data: Observations, start: Vector, wanted: Array, steps: int, digits: float = 0.4
) -> Vector:
    """One problem. Returns the best point met, since optimisers with momentum overshoot."""
    import optax

    optimizer, (flat, unflatten) = optax.with_extra_args_support(optimizer), ravel_pytree(start)
    weight, tolerance = jnp.maximum(data.failures.sum(), 1), jnp.finfo(flat.dtype).eps ** digits
    scales = ravel_pytree(
        [unit + 0 * x for unit, x in zip(natural_steps(model, data) or [1] * len(start), start, strict=True)]
    )[0]
    flat = flat / scales

    def loss(params: Array) -> Array:
        return -model.loglik(data)(unflatten(params * scales)).sum() / weight

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, params, memory, best, least, _ = state
        value, slope = jax.value_and_grad(loss)(params)
        change, memory = optimizer.update(slope, memory, params, value=value, grad=slope, value_fn=loss)
        best, least = jnp.where(value < least, params, best), jnp.where(value < least, value, least)
        return count + 1, optax.apply_updates(params, change), memory, best, least, jnp.abs(slope).max() > tolerance

    first = (0, flat, optimizer.init(flat), flat, jnp.full_like(flat[0], jnp.inf), wanted.all())
    return unflatten(scales * lax.while_loop(lambda state: (state[0] < steps) & state[-1], advance, first)[3])


def descend_all(optimizer: Any, model: Model, data: Observations, start: Vector, wanted: Array) -> Vector:
    one = functools.partial(_descend, optimizer, model, steps=MAX_STEPS)
    return model.structure.one_by_one(one, data.lanes, data, start, wanted)


def retry_unconverged(model: Model, data: Observations, start: Vector, not_converged: Array) -> Vector:
    """L-BFGS on the problems that did not converge.

    A CPU takes them one after another, so that the others pay nothing.
    """
    import optax

    one = functools.partial(_descend, optax.lbfgs(), model, steps=MAX_RETRY_STEPS, digits=_RETRY_DIGITS)
    if vectorized.value:
        return model.structure.one_by_one(one, data.lanes, data, start, not_converged)
    each_data, each_start = model.structure.apart((data, start), data.lanes)

    def next_problem(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
        points, waiting = state
        i = jnp.argmax(waiting)
        own_data, own_start = jax.tree.map(lambda x: x[i], (each_data, points))
        params = one(own_data, own_start, waiting[i])
        return tuple(x.at[i].set(y) for x, y in zip(points, params, strict=True)), waiting.at[i].set(False)

    points, _ = lax.while_loop(lambda state: state[1].any(), next_problem, (each_start, not_converged.ravel()))
    return model.structure.together(points, data.lanes)
