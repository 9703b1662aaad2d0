"""Sparing a search the rows of failures that no lane has reached.

A block of simulated tests has a row for every failure that could be seen, by the largest scheme of its layout.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.numerics.derivatives import InRuns, Vector
from jaxcens.numerics.structure import Objective
from jaxcens.numerics.vector import vectorized

_RUN = 8
# With fewer lanes, a turn of the loop costs more than the rows that it spares.
_LEAST_LANES = 32


def skipping_padding(group_loglik: Callable[[Observations], Objective], data: Observations) -> Any:
    names = (
        ["exact", "exact_cause", "exact_count"]
        if data.adjoining is None
        else ["lower", "upper", "left", "between_count"]
    )
    count = getattr(data, names[-1])
    if data.last_repair is not None:  # a system's rows rest on each other, so they cannot be taken a run at a time
        return group_loglik(data)
    if len(count) <= _RUN or data.lanes[-1:] < (_LEAST_LANES,) or vectorized.value:
        return group_loglik(data)

    def whole_runs(x: Array) -> Array:
        return jnp.concatenate([x, *[x[-1:]] * (-len(x) % _RUN)])

    rows: dict[str, Any] = jax.tree.map(whole_runs, {name: getattr(data, name) for name in names[:-1]})
    rows[names[-1]] = jnp.pad(count, [(0, -len(count) % _RUN), *[(0, 0)] * (count.ndim - 1)])
    none = jax.tree.map(lambda x: x[:0], data)

    def run(i: Array, params: Vector) -> Array:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, i * _RUN, _RUN, allow_negative_indices=False), rows)
        return group_loglik(none._replace(**own))(params)

    is_live = (count != 0).any(tuple(range(1, count.ndim)))
    runs = jnp.where(is_live, jnp.arange(len(count), dtype=jnp.int32) // _RUN + 1, 0).max()
    rest = data._replace(**{name: getattr(none, name) for name in names}, adjoining=None)
    return InRuns(group_loglik(data), group_loglik(rest), run, runs)
