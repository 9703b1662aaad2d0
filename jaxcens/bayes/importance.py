"""Importance sampling from a multivariate t about the posterior's mode (Geweke 1989)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.sampling import Draws, Sampler
from jaxcens.bayes.weights import effective_size, pareto_k, resampled_places
from jaxcens.estimators.base import Estimate, Estimator, Experiment
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import computed_once
from jaxcens.support.errors import whole_number

_IN_A_BATCH, _FOR_ONE = 1000, 20_000
# Weights are poor if their tail is heavier than this (Vehtari and others 2024), unless none is far above their mean.
_MOST_K, _HARMLESS = 0.7, 10.0
_LEAST_SHARE = 0.2
# Each further attempt takes this many times the points, and first moves its proposal so many times.
_MORE, _MOVES, _ATTEMPTS = 4, 4, 3
_MOST_EVENLY_SPREAD = 8


@functools.cache
def _standard_points(count: int, size: int, freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """Points of a standard t on the last axis, and the log of its density at each.

    They come in opposite pairs, with evenly spread lengths and directions, which is far more exact than chance.
    """
    from scipy import special

    half, random = -(-count // 2), np.random.RandomState(0)
    if size <= _MOST_EVENLY_SPREAD:
        root = functools.reduce(lambda x, _: (1 + x) ** (1 / (size + 1)), range(60), 2.0)
        directions = special.ndtri((0.3 + np.outer(root ** -np.arange(1.0, size + 1), np.arange(1, half + 1))) % 1)
    else:
        directions = random.standard_normal((size, half))
    share = special.betaincinv(size / 2, freedom / 2, (np.arange(half) + 0.5) / half)
    points = directions / np.linalg.norm(directions, axis=0) * np.sqrt(freedom * share / (1 - share))
    points = np.hstack([points, -points])[:, random.permutation(2 * half)[:count]]
    return points, -(freedom + size) / 2 * np.log1p((points**2).sum(0) / freedom)


def _turned(points: Array, key: Array) -> Array:
    """By two random reflections, so that no two replicates share the error of one set of points."""
    for normal in jax.random.normal(key, (2, len(points), 1), points.dtype):
        points = points - 2 * normal * (normal * points).sum(0) / (normal**2).sum()
    return points


@dataclasses.dataclass(frozen=True)
class Importance(Sampler):
    """Weights draws from a t distribution by the posterior's density over the t's (Geweke 1989).

    The t is centred on the mode and scaled by the curvature there. If the weights are poor, it is moved to their mean
    and covariance and more points are taken. Unless `draws` is set, one sample gets 20,000, and each of a batch 1,000.
    """

    draws: Any = None
    name = "importance"
    title = "importance sampling"
    cost = 800
    serves_lots = needs_only_the_likelihood = takes_an_order = True
    attempt: int = dataclasses.field(default=0, kw_only=True)
    is_alone: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.draws is not None:
            object.__setattr__(self, "draws", whole_number("draws", self.draws, 100, 10**6))

    @property
    def count(self) -> int:
        return self.draws or (_FOR_ONE if self.is_alone else _IN_A_BATCH)

    def lanes(self, model: Model) -> int:
        return self.count * _MORE**self.attempt

    def for_one_sample(self) -> Estimator:
        return dataclasses.replace(self, is_alone=True)

    def thorough(self) -> Estimator | None:
        return dataclasses.replace(self, attempt=self.attempt + 1) if self.attempt + 1 < _ATTEMPTS else None

    def _weighted(self, posterior: Posterior, mode: Estimate, key: Array) -> tuple[Vector, Array]:
        """Coordinates with the points on their last axis, and the logs of their weights, which add up to 1."""
        centre, unflatten = ravel_pytree(mode.params)
        correlated, size = posterior.structure.correlating(mode.covariance), centre.size
        found = _standard_points(self.lanes(posterior.model), size, (4.0 if self.attempt else 7.0) + size / 2)
        points, log_proposal = (jnp.asarray(x, centre.dtype) for x in found)

        def placed(x: Array) -> Vector:
            u = tuple(map(jnp.add, mode.params, correlated(unflatten(x))))
            return tuple(own[..., 0] for own in u) if mode.status.ndim else u

        def weighed(x: Array) -> tuple[Vector, Array]:
            u = computed_once(jax.vmap(placed, 1, -1)(x))
            log_ratio = computed_once(posterior.log_density(u).ravel() - log_proposal)
            return u, jax.nn.log_softmax(jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio))

        def moved(x: Array, key: Array) -> tuple[Array, None]:
            weights = jnp.exp(weighed(x)[1])
            # Few points that count give a noisy covariance, so the old proposal keeps a share.
            trust = effective_size(weights) / (effective_size(weights) + 3 * size)
            weights = trust * weights + (1 - trust) / len(weights)
            away = x - (mean := (x * weights).sum(1, keepdims=True))
            root = jnp.linalg.cholesky(jnp.matmul(away * weights, away.T, precision="highest"))
            return mean + jnp.matmul(root, _turned(points, key), precision="highest"), None

        x = _turned(points, key)
        return weighed(lax.scan(moved, x, jax.random.split(key, _MOVES))[0] if self.attempt else x)

    def draws_of(self, posterior: Posterior, mode: Estimate, key: Array) -> Draws:
        u, log_weights = self._weighted(posterior, mode, key)
        u = tuple(jnp.moveaxis(x, -1, 0)[..., None] for x in u) if mode.status.ndim else u
        points, weights = posterior.params(u), jnp.exp(log_weights)
        draws = tuple(x[resampled_places(weights, self.count)] for x in points)
        if self.attempt:  # each attempt's results must have the same size
            points, log_weights = draws, jnp.full(self.count, -np.log(self.count), weights.dtype)
        effective, k = effective_size(weights), pareto_k(weights)
        is_poor = ~(effective >= _LEAST_SHARE * self.count) | (weights.max() * len(weights) > _HARMLESS) & (k > _MOST_K)
        facts = (log_weights, effective, k, is_poor)
        log_weights, effective, k, is_poor = (x[..., None, None] if mode.status.ndim else x for x in facts)
        return Draws(
            tuple(x[None] for x in draws),
            jnp.zeros((), int),
            jnp.asarray(False),
            (points, log_weights),
            (effective, k, is_poor),
        )

    def explore(self, posterior: Posterior, mode: Estimate, experiment: Experiment) -> Estimate:
        found = super().explore(posterior, mode, experiment)
        return found._replace(status=unless(found.status, (found.details.quality[2], Status.NOT_CONVERGED)))

    def diagnostics(self, details: Any) -> dict[str, Any]:
        effective, k, _ = (float(np.max(x)) for x in details.quality)
        return {"draws": len(details.params[0][0]), "effective_sample_size": effective, "pareto_k": k}
