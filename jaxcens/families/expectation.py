"""Expectations under a lifetime distribution, by quadrature over its quantiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.numerics.rules import exponential_rule
from jaxcens.numerics.vector import choose
from jaxcens.runtime.tracing import working_dtype

_NODES_IN_A_RUN = 10


def _times(dist: Any, hazards: Array) -> Time:
    if not dist._has_quantile_formula():  # a few at a time, so that the far tail's slow searches hold up no others
        runs = hazards.reshape(-1, _NODES_IN_A_RUN, *hazards.shape[1:])
        return jax.tree.map(jnp.concatenate, jax.lax.map(dist._time_at, runs))
    if dist._real_line or not dist._defines("quantile"):
        return dist._time_at(hazards)
    # quantile(p) cannot tell a p near 1 from 1. Farther out the tail goes on as a power, which keeps a heavy one heavy.
    reach = -0.7 * jnp.log(jnp.finfo(hazards.dtype).eps)
    nearer, last = (dist._time_at(x).log for x in (reach - 2, reach))
    beyond = Time.from_log(last + (last - nearer) / 2 * jnp.maximum(hazards - reach, 0))
    return choose(hazards > reach, beyond, dist._time_at(jnp.minimum(hazards, reach)))


def expectation(dist: Any, function: Callable[[Time], Array], survived: Any = 0) -> Array:
    """E[function(T)] of a unit that has `survived` that cumulative hazard. It is infinite if the far tail counts."""
    depth, dtype = max(map(jnp.ndim, jax.tree.leaves(dist))), working_dtype(dist)
    nodes, weights = (x.reshape(-1, *[1] * depth) for x in exponential_rule(0.25))
    values = function(_times(dist, jnp.asarray(nodes, dtype) + survived))
    # A formula may break down where next to nothing survives. The last term before that judges the tail.
    broken = jnp.isnan(values) & (weights < jnp.finfo(dtype).eps ** 0.75)
    terms = jnp.where((weights > jnp.finfo(dtype).tiny) & ~broken, weights * values, 0)
    last = jnp.where(jnp.roll(broken, -1, axis=0).at[-1].set(True) & (nodes > 1), terms, 0).max(0)
    return jnp.where(last > 1e-6 * jnp.abs(terms).sum(0), jnp.inf, terms.sum(0))
