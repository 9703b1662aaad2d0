"""The best regular maximum of a likelihood that has several, from searches side by side in lanes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.models.model import Model
from jaxcens.models.search import maximise_likelihood
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.newton import Optimum

_EVALUATIONS = 60
# Log-likelihoods this close belong to one maximum, and a search that promises no more than this has levelled off.
_SAME, _LEVEL = 1e-5, 1e-3


class Rival(NamedTuple):
    """How far the log-likelihood of the next best regular maximum lies below the best. Infinite if there is none."""

    gap: Array


def _picked(tree: Any, best: Array) -> Any:
    """The starts lie on the axis in front of the lanes."""

    def pick(x: Array) -> Array:
        axis = x.ndim - best.ndim - 1
        return jnp.take_along_axis(x, best.reshape(*[1] * (axis + 1), *best.shape), axis).squeeze(axis)

    return jax.tree.map(pick, tree)


def best_of_several(model: Model, data: Observations, wanted: Array, simpler: Array) -> tuple[Optimum, Array, Rival]:
    """With its status. `simpler` is the best log-likelihood of the families that the model tends to."""

    def search(state: tuple[Vector, Any], _: None) -> tuple[tuple[Vector, Any], Any]:
        start, going = state
        found = maximise_likelihood(model, data, start, going, _EVALUATIONS, model.is_degenerate)
        point, is_in_order = model.in_order(found.point)
        return (point, going & found.converged), (found, is_in_order | jnp.zeros_like(going))

    # A second, short search gives each maximum's covariance with its parts in order.
    starts = jax.vmap(lambda which: model.start(data, which))(jnp.arange(model.family._starts))
    going = jnp.broadcast_to(wanted, (model.family._starts, *model.structure.total(data.failures).shape))
    both, is_in_order = lax.scan(search, (starts, going), length=2)[1]
    first, again = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    collapsed = model.has_collapsed(first.point, data.with_axes(1)) | model.is_degenerate(first.point)
    regular = jnp.where(again.converged & is_in_order[1] & ~collapsed, again.value, -jnp.inf)
    top, best = regular.max(0), _picked(again, regular.argmax(0))
    levelled = jnp.where(~first.converged & ~collapsed & (first.gain < _LEVEL), first.value, -jnp.inf).max(0)
    limit = jnp.maximum(levelled, simpler)
    status = first_fault(
        ((top == -jnp.inf) & (collapsed | first.converged).any(0) & (levelled < simpler + _LEVEL), Status.DEGENERATE),
        ((limit > -jnp.inf) & (limit > top - _SAME), Status.BEST_IS_A_LIMIT),
        (top == -jnp.inf, Status.NOT_CONVERGED),
    )
    rival = Rival(top - jnp.where(regular < top - _SAME, regular, -jnp.inf).max(0))
    return best._replace(value=jnp.where(status == Status.CONVERGED, top, limit)), status, rival
