"""What each lot's own data say of its effects, given the model's coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.data.observations import Observations
from jaxcens.models.model import FittedModel, Model
from jaxcens.numerics import linalg
from jaxcens.numerics.clusters import lower_root
from jaxcens.numerics.derivatives import Matrix, Vector
from jaxcens.numerics.structure import Covariance

_VALUES_AT_ONCE = 2**20
# In standard errors. It matches the normal's fourth moment.
_STEP = math.sqrt(3)
# Irrational steps, by which draws and lots are spread evenly over the normal without a random number.
_ALONG_DRAWS, _ALONG_LOTS = (math.sqrt(5) - 1) / 2, 1 / math.pi


class Moments(NamedTuple):
    """Those of each lot's z: its `mean`, the lower `root` of its covariance, and the `skewness` along that root."""

    mean: Vector
    root: Matrix
    skewness: Vector

    def moved(self, by: Vector) -> Vector:
        """Return the z that lies so many standard deviations from the mean, along each column of the root."""
        return tuple(x + linalg.dot(row, by[: len(row)]) for x, row in zip(self.mean, self.root, strict=True))

    def at(self, normals: Vector) -> Vector:
        """Return the z that goes with standard normals, by Cornish and Fisher's expansion."""
        return self.moved(tuple(x + skew * (x**2 - 1) / 6 for x, skew in zip(normals, self.skewness, strict=True)))


def moments_at(model: Model, data: Observations, points: Vector) -> Moments:
    """Return them for each of the `points`, which are coefficients along a first axis."""

    def one(params: Vector) -> Moments:
        _, z, chances = model.group_loglik(data).posterior(model.structure.predictors(params))  # type: ignore[attr-defined]
        mean = tuple((chances * x).sum(0) for x in z)
        away = tuple(map(jnp.subtract, z, mean))
        root = lower_root(tuple(tuple((chances * a * b).sum(0) for b in away) for a in away))
        standard: Vector = ()
        for x, row in zip(away, root, strict=True):
            standard += ((x - sum(a * b for a, b in zip(row, standard, strict=False))) / row[-1],)
        return Moments(mean, root, tuple((chances * x**3).sum(0) for x in standard))

    rows = data.exact_count.size + data.right_count.size + data.between_count.size
    size = min(max(_VALUES_AT_ONCE // (rows * model.design.nodes ** len(model.effects)), 1), count := len(points[0]))
    # Whole runs only, since a last short one would be compiled apart.
    whole = tuple(jnp.concatenate([x, x[: -count % size]]) for x in points)
    return jax.tree.map(lambda x: x[:count], lax.map(one, whole, batch_size=size))  # type: ignore[no-any-return]


def with_drawn_effects(model: Model, data: Observations, draws: Vector) -> FittedModel:
    """For each draw of the coefficients, give each lot a z from its posterior given those."""
    places = np.arange(1, len(model.effects) * len(model.design.lots) + 1).reshape(len(model.effects), -1, 1, 1)
    steps = jnp.asarray(_ALONG_DRAWS + np.sqrt(places + 0.5) * _ALONG_LOTS, data.dtype).swapaxes(1, 2)
    shares = (jnp.arange(1, len(draws[0]) + 1)[:, None, None] * steps) % 1
    return FittedModel(model, draws, moments_at(model, data, draws).at(tuple(ndtri(jnp.clip(shares, 1e-6, 1 - 1e-6)))))


def with_errors(
    function: Callable[[FittedModel], Array],
    lots: Sequence[int | None],
    model: Model,
    data: Observations,
    params: Vector,
    covariance: Covariance,
) -> tuple[Array, Array]:
    """A function of the coefficients and of the lots' effects at their posterior means, and its error of prediction.

    `lots` are those that it depends on. None stands for all, if each of its values depends on one alone.

    The error counts what the lots' own data leave open, and the error of the coefficients (Booth and Hobert 1998).
    Both come from central differences a real step apart (Nørgaard, Poulsen and Ravn 2000). Derivatives would give an
    error of 0 where the spread's estimate is 0.
    """
    pairs = zip(params, covariance.common or (), strict=True)
    points = tuple(jnp.concatenate([x[None], x + _STEP * along, x - _STEP * along]) for x, along in pairs)
    moments, places = moments_at(model, data, points), np.arange(len(model.design.lots))[:, None]
    marks = np.array([(places == lot) | (lot is None) for lot in dict.fromkeys(lots)], data.dtype)
    moves = np.einsum("ij,k...->ikj...", np.eye(len(model.effects), dtype=data.dtype), marks)
    moves = moves.reshape(-1, *moves.shape[2:])
    moves = np.concatenate([0 * moves[:1], moves, -moves])
    values = lax.map(lambda move: function(FittedModel(model, points, moments.moved(tuple(move)))), moves)
    value, own = values[0], ((jnp.subtract(*jnp.split(values[1:], 2)) / 2) ** 2).sum(0)
    (up, down), (own_up, own_down) = jnp.split(value[1:], 2), jnp.split(own[1:], 2)
    of_coefficients = (up - down) ** 2 / 12 + (up + down - 2 * value[0]) ** 2 / 18
    of_effects = own[0] + jnp.maximum(((own_up + own_down - 2 * own[0]) / 6).sum(0), 0)
    return value[0], jnp.sqrt(of_coefficients.sum(0) + of_effects)
