"""Points with equal weights that are spread evenly over a grid's posterior, for quantities of several groups.

The product of the groups' grids would be too large. So evenly spread normal scores are carried through each grid's
quantiles: first the first coordinate's, and then the last one's given that (Rosenblatt 1952).
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcens.bayes.grid import Grid
from jaxcens.bayes.marginal import mass_in_cells, places_of_scores
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import column

_FARTHEST, _SCORES = 4.6, 47


def _at(table: Array, places: Array) -> Array:
    """Interpolate along the first axis by parabolas. `places` has as many axes as the table."""
    middle = jnp.clip(jnp.round(places), 1, len(table) - 2)
    shape = jnp.broadcast_shapes(table.shape[1:], places.shape[1:])
    table, f = jnp.broadcast_to(table, (len(table), *shape)), places - middle
    low, own, high = (
        jnp.take_along_axis(table, jnp.broadcast_to(middle, (len(places), *shape)).astype(jnp.int32) + i, 0)
        for i in (-1, 0, 1)
    )
    return own + f * (high - low) / 2 + f**2 * (high + low - 2 * own) / 2


def _places(log_weight: Array) -> Array:
    """Return the place among the nodes on the first axis of the quantile at each of the tabled normal scores."""
    below = jnp.cumsum(mass_in_cells(jnp.nan_to_num(jax.nn.softmax(log_weight, 0), nan=1.0)), 0)
    score = ndtri(jnp.clip(jnp.concatenate([0 * below[:1], below / below[-1]]), 1e-13, 1 - 1e-13))
    wanted = column(np.linspace(-_FARTHEST, _FARTHEST, _SCORES), score) + jnp.zeros_like(score[0])
    return places_of_scores(score, wanted)[0]


def points_in(grid: Grid, normals: Sequence[np.ndarray]) -> Vector:
    """Return each coordinate at the points, on a first axis.

    `normals` has its scores, with the axes (point, group, 1).
    """
    rows = [
        jnp.asarray((np.clip(z, -_FARTHEST, _FARTHEST) / _FARTHEST + 1) * (_SCORES - 1) / 2, grid.weight.dtype)
        for z in normals
    ]
    if len(grid.u) == 1:
        return (_at(_at(grid.u[0][0], _places(grid.log_weight[0])), rows[0]),)
    first = grid.u[0]
    outer = _places(jax.nn.logsumexp(grid.log_weight, 0)[:, : first.shape[1]])
    # With the axes (first's score, last's score, lanes).
    table = _at(_at(grid.u[1], _places(grid.log_weight)).swapaxes(0, 1), outer[:, None])
    nearest = jnp.clip(jnp.round(rows[0]), 1, _SCORES - 2)
    flat, f = table.reshape(-1, *table.shape[2:]), rows[0] - nearest
    low, own, high = (_at(flat, (nearest + i) * _SCORES + jnp.clip(rows[1], 0.51, _SCORES - 1.51)) for i in (-1, 0, 1))
    return _at(_at(first, outer), rows[0]), own + f * (high - low) / 2 + f**2 * (high + low - 2 * own) / 2
