"""The best regular maximum of a likelihood that has several, from searches side by side in lanes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.descent import descend_all
from jaxcens.models.initial import initial_params
from jaxcens.models.model import Model
from jaxcens.models.search import maximise_likelihood
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics.newton import Optimum
from jaxcens.numerics.structure import Covariance

_AT_ONCE = 3
# In a batch every start gets a short search, and the most promising then get a long one. One sample has time for all.
_SHORT, _LONG = 7, 50
# Log-likelihoods this close belong to one maximum, and a search that promises no more than this has levelled off.
_SAME, _LEVEL = 1e-5, 1e-3


class SecondMode(NamedTuple):
    """How far the log-likelihood of the next best regular maximum lies below the best. Infinite if there is none."""

    gap: Array


def _picked(tree: Any, best: Array) -> Any:
    """The starts lie on the axis in front of the lanes."""

    def pick(x: Array) -> Array:
        axis = x.ndim - best.ndim - 1
        return jnp.take_along_axis(x, best.reshape(*[1] * (axis + 1), *best.shape), axis).squeeze(axis)

    return jax.tree.map(pick, tree)


def _promising(found: Optimum, collapsed: Array) -> Array:
    """The starts to go on with: each maximum that was reached, once, and then the highest of the other searches."""
    value, places = found.value, jnp.arange(len(found.value)).reshape(-1, *[1] * found.value.ndim)
    repeats = ((jnp.abs(value[:, None] - value) < _LEVEL) & (places > places.swapaxes(0, 1))).any(1)
    merit = value - value.max(0) + jnp.where(found.converged, 0, -1e3) + jnp.where(repeats | collapsed, -1e6, 0)
    return jnp.argsort(-jnp.nan_to_num(merit, nan=-jnp.inf), axis=0)[:_AT_ONCE]


def _searches(model: Model, data: Observations, wanted: Array, optimizer: Any) -> tuple[Optimum, Optimum, Array]:
    """The long searches; the same again with the parts in order, for the covariance; and which have collapsed.

    All are turns of one loop, so that Newton's method is compiled once.
    """
    count, rows = model.family.traits.starts // _AT_ONCE, data.with_axes(1)
    starts = jax.vmap(lambda which: initial_params(model, data, which))(jnp.arange(model.family.traits.starts))
    if optimizer is not None:
        starts = lax.map(lambda start: descend_all(optimizer, model, data, start, wanted), starts)
    wanted = jnp.broadcast_to(wanted, (_AT_ONCE, *model.structure.total(data.failures).shape))
    unknown = jnp.zeros((model.family.traits.starts, *wanted.shape[1:]), data.dtype)

    def turn(state: tuple[Optimum, Array], i: Array) -> tuple[tuple[Optimum, Array], Any]:
        pool, collapsed = state
        first = jnp.where(i < count, i * _AT_ONCE, 0)
        in_turn = first + jnp.arange(_AT_ONCE).reshape(-1, *[1] * (unknown.ndim - 1))
        chosen = jnp.where(i == count, _promising(pool, collapsed), in_turn)
        start = tuple(jnp.take_along_axis(x, chosen, 0) for x in pool.params)
        going = wanted & ((i <= count) | pool.converged[:_AT_ONCE])
        found = maximise_likelihood(
            model,
            data,
            start,
            going,
            jnp.where((i < count) & (data.lanes[-1:] > (1,)), _SHORT, _LONG),
            model.is_degenerate,
        )
        params, is_in_order = model.in_order(found.params)
        collapsed = model.has_collapsed(found.params, rows) | model.is_degenerate(found.params) | ~wanted
        new = Optimum(params, found.value, pool.covariance, found.converged, None), collapsed
        state = jax.tree.map(lambda old, own: lax.dynamic_update_slice_in_dim(old, own, first, 0), state, new)
        return state, (found, collapsed, is_in_order & wanted)

    pool = Optimum(starts, unknown, Covariance(()), unknown > 0, None)
    found, collapsed, is_in_order = lax.scan(turn, (pool, unknown > 0), jnp.arange(count + 2))[1]
    long, again = (jax.tree.map(lambda x, i=i: x[i], found) for i in (-2, -1))
    return long, again._replace(converged=again.converged & is_in_order[-1]), collapsed[-2]


def best_of_several(
    model: Model, data: Observations, wanted: Array, simpler: Array, optimizer: Any = None
) -> tuple[Optimum, Array, SecondMode]:
    """With its status. `simpler` is the best log-likelihood of the families that the model tends to.

    A user's `optimizer` searches from each start, and Newton's method goes on from where it ends.
    """
    first, again, collapsed = _searches(model, data, wanted, optimizer)
    regular = jnp.where(again.converged & ~collapsed, again.value, -jnp.inf)
    top, best = regular.max(0), _picked(again, regular.argmax(0))
    levelled = jnp.where(~first.converged & ~collapsed & (first.gain < _LEVEL), first.value, -jnp.inf).max(0)
    limit = jnp.maximum(levelled, simpler)
    status = first_fault(
        ((top == -jnp.inf) & (collapsed | first.converged).any(0) & (levelled < simpler + _LEVEL), Status.DEGENERATE),
        ((limit > -jnp.inf) & (limit > top - _SAME), Status.BEST_IS_A_LIMIT),
        (top == -jnp.inf, Status.NOT_CONVERGED),
    )
    second_mode = SecondMode(top - jnp.where(regular < top - _SAME, regular, -jnp.inf).max(0))
    return best._replace(value=jnp.where(status == Status.CONVERGED, top, limit)), status, second_mode
