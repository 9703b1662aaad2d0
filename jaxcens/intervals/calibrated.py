"""Likelihood-ratio limits whose critical values are simulated under the scheme (Jeng and Meeker 2000)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.intervals.base import Bounds, Inference, needs_the_maximum
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.intervals.profile import large_sample_roots, profile_point_near, where_root_is
from jaxcens.intervals.resampling import Simulated, for_each_replicate, order_statistics, refitted
from jaxcens.models.model import Model
from jaxcens.models.quantities import Estimand
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.schemes.implied import scheme_to_repeat
from jaxcens.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class Calibrated(Simulated):
    """The values q at which the signed root of the likelihood ratio reaches its simulated quantiles (Jeng and Meeker
    2000).

    Each end is calibrated at the best fit that has the estimand at its profile limit.

    That is where the end decides between covering and missing. Calibrating at the MLE is cheaper, but the signed
    root is not pivot enough for that: a reliability's limits then miss too rarely on one side.
    """

    name = "calibrated"
    holds_at_an_edge = True

    @property
    def cost(self) -> float:
        return 25 * self.count

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        return needs_the_maximum(estimator)

    def scheme_for(self, sample: Sample) -> Any:
        try:
            return scheme_to_repeat(sample)
        except InputError as error:
            raise InputError(
                f"calibrated limits must simulate the test, but {error}. Use profile or bootstrap."
            ) from None

    def _critical_value(
        self, inference: Inference, truth: Vector, share: Array, own: Estimate, data: Observations, replicate: Array
    ) -> tuple[Array, Array]:
        """A quantile of the signed root for the one estimand, and how many resamples were without one."""
        estimands = inference.estimands
        aim, se = estimands.link_value(truth), estimands.linear(own).se

        def signed_root(again: Observations, found: Estimate) -> Array:
            found, value = estimands.overall(found), estimands.link_value(found.params)
            start, wanted = tuple(x + jnp.zeros_like(value) for x in truth), inference.found(found) & (value == value)
            held = profile_point_near(estimands, again, start, aim, jnp.where(se > 0, se, 1), wanted)
            # Carry the profile the short way from where the penalty left it to the true value.
            rest, gone = aim - held.value, held.value - value
            loglik = held.loglik + held.slope * rest * (1 + jnp.where(gone != 0, rest / gone, 0) / 2)
            root = jnp.sign(aim - value) * jnp.sqrt(jnp.maximum(2 * (found.loglik - loglik), 0))
            return jnp.where(held.found, root, jnp.nan)[0]

        roots = refitted(inference, inference.model.distribution(truth), data, replicate, self.count, signed_root)
        return order_statistics(roots, share), jnp.isnan(roots).sum(-1)

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        centre = inference.estimands.overall(estimate)
        normal = large_sample_roots(inference, centre, linear, tail)

        def critical_values(own: Estimate, data: Observations, replicate: Array, truths: Vector) -> Any:
            def one(number: Array) -> tuple[Array, Array]:
                estimand, end = divmod(number, 2)
                truth, share = tuple(x[estimand, end] for x in truths), jnp.asarray([tail, 1 - tail], data.dtype)[end]
                alone = inference._replace(estimands=inference.estimands.keeping(estimand[None]))
                return self._critical_value(alone, truth, share, own, data, replicate)

            return lax.map(one, jnp.arange(2 * len(normal)))

        def calibrated(provisional: Array, points: Vector) -> tuple[Array, Array]:
            points = choose(jnp.isfinite(provisional), points, tuple(x + jnp.zeros_like(normal) for x in centre.params))
            roots, without_estimate = for_each_replicate(inference, estimate, critical_values, points)
            return roots.reshape(normal.shape), without_estimate.reshape(normal.shape).astype(jnp.int32)

        def search(turn: Array, state: Vector) -> Vector:
            found, points = where_root_is(inference, centre, linear, state[1])
            return found, *lax.cond(turn == 0, lambda: calibrated(found, points), lambda: state[1:])

        # First for the large-sample limits and then for the calibrated ones, in a loop so that it is compiled once.
        found, _, without_estimate = lax.fori_loop(0, 2, search, (normal, normal, jnp.zeros(normal.shape, jnp.int32)))
        return Bounds(found[:, 0], found[:, 1], without_estimate.max(1))
