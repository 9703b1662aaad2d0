"""Sparing a search the rows of failures that no lane has reached.

A block of simulated tests has a row for every failure that could be seen, by the largest scheme of its layout.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.lots import Marginal
from jaxcens.numerics.derivatives import InRuns, Vector
from jaxcens.numerics.structure import Objective
from jaxcens.numerics.vector import vectorized

_RUN = 8
# With fewer lanes, a turn of the loop costs more than the rows that it spares.
_LEAST_LANES = 32
_VALUES_IN_A_RUN = 2**13
# The fields of each kind of row, with the count first.
_KINDS = (
    ("exact_count", "exact", "exact_cause", "readings"),
    ("right_count", "right"),
    ("between_count", "lower", "upper", "left", "width", "between_cause"),
)


def row_by_row(dist: Any, data: Observations) -> Array:
    """Return the log-likelihood at many points, taking a few rows at a time and passing over those that no lane has.

    All the rows at all the points would not stay in a core's cache.
    """
    shape = jnp.broadcast_shapes(data.lanes, *map(jnp.shape, jax.tree.leaves(dist)))
    if not data.rows_stand_alone or isinstance(dist, Marginal) or vectorized.value:
        return summed_loglik(dist, data)
    size, none = min(max(_VALUES_IN_A_RUN // math.prod(shape), 1), _RUN), jax.tree.map(lambda x: x[:0], data)
    kinds = [names for names in _KINDS if len(getattr(data, names[0])) > size and data.adjoining is None]
    rest = data._replace(**{name: getattr(none, name) for names in kinds for name in names})
    total = jnp.broadcast_to(summed_loglik(dist, rest), shape)
    for names in kinds:
        rows = _in_whole_runs(data, names, size)
        runs = len(rows[names[0]]) // size
        is_live = (rows[names[0]] != 0).reshape(runs, -1).any(1)
        # The number of the first live run at or after each, and at the end the number of runs.
        following = lax.cummin(jnp.where(jnp.append(is_live, True), jnp.arange(runs + 1), runs), reverse=True)

        def add(state: tuple[Array, Array], rows: Any = rows, following: Array = following) -> tuple[Array, Array]:
            own = none._replace(**_run_of(rows, state[0], size))
            return following[state[0] + 1], state[1] + summed_loglik(dist, own)

        total = lax.while_loop(functools.partial(_is_before, runs), add, (following[0], total))[1]
    return total


def _is_before(runs: int, state: tuple[Array, Array]) -> Array:
    return state[0] < runs


def _in_whole_runs(data: Observations, names: Sequence[str], size: int) -> dict[str, Any]:
    """Pad these fields with harmless rows. The first is the count."""
    count = getattr(data, names[0])
    rows = jax.tree.map(
        lambda x: jnp.concatenate([x, *[x[-1:]] * (-len(x) % size)]), {name: getattr(data, name) for name in names[1:]}
    )
    return rows | {names[0]: jnp.pad(count, [(0, -len(count) % size), *[(0, 0)] * (count.ndim - 1)])}  # type: ignore[no-any-return]


def _run_of(rows: dict[str, Any], i: Array, size: int) -> dict[str, Any]:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, i * size, size, allow_negative_indices=False), rows)  # type: ignore[no-any-return]


def skipping_padding(group_loglik: Callable[[Observations], Objective], data: Observations) -> Any:
    names = _KINDS[0] if data.adjoining is None else _KINDS[2]
    count = getattr(data, names[0])
    if not data.rows_stand_alone:
        return group_loglik(data)
    if len(count) <= _RUN or data.lanes[-1:] < (_LEAST_LANES,) or vectorized.value:
        return group_loglik(data)
    rows, none = _in_whole_runs(data, names, _RUN), jax.tree.map(lambda x: x[:0], data)

    def run(i: Array, params: Vector) -> Array:
        return group_loglik(none._replace(**_run_of(rows, i, _RUN)))(params)

    is_live = (count != 0).any(tuple(range(1, count.ndim)))
    runs = jnp.where(is_live, jnp.arange(len(count), dtype=jnp.int32) // _RUN + 1, 0).max()
    rest = data._replace(**{name: getattr(none, name) for name in names}, adjoining=None)
    return InRuns(group_loglik(data), group_loglik(rest), run, runs)
