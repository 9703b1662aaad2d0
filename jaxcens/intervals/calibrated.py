"""Likelihood-ratio limits whose critical values are simulated under the scheme (Jeng and Meeker 2000)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.intervals.base import Ends, Inference, needs_the_maximum
from jaxcens.intervals.profile import held_near, large_sample_roots, where_root_is
from jaxcens.intervals.resampling import Simulated, for_each_replicate, order_statistics, refitted
from jaxcens.intervals.targets import Linear
from jaxcens.models.model import Model
from jaxcens.models.quantities import Quantity
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.schemes.implied import scheme_to_repeat
from jaxcens.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class Calibrated(Simulated):
    """The values q at which the signed root of the likelihood ratio reaches its simulated quantiles (Jeng and Meeker
    2000).

    Each end is calibrated at the best fit that has the target at its profile limit.

    That is where the end decides between covering and missing. Calibrating at the MLE is cheaper, but the signed
    root is not pivot enough for that: a reliability's limits then miss too rarely on one side.
    """

    name = "calibrated"
    holds_at_an_edge = True

    @property
    def cost(self) -> float:
        return 25 * self.count

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Quantity]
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
        """A quantile of the signed root for the one target, and how many resamples were without one."""
        targets = inference.targets
        aim, se = targets.on_line(truth), targets.linear(own).se

        def signed_root(again: Observations, found: Estimate) -> Array:
            found, value = targets.overall(found), targets.on_line(found.point)
            start, wanted = tuple(x + jnp.zeros_like(value) for x in truth), inference.found(found) & (value == value)
            held = held_near(targets, again, start, aim, jnp.where(se > 0, se, 1), wanted)
            # Carry the profile the short way from where the penalty left it to the true value.
            rest, gone = aim - held.value, held.value - value
            loglik = held.loglik + held.slope * rest * (1 + jnp.where(gone != 0, rest / gone, 0) / 2)
            root = jnp.sign(aim - value) * jnp.sqrt(jnp.maximum(2 * (found.loglik - loglik), 0))
            return jnp.where(held.found, root, jnp.nan)[0]

        roots = refitted(inference, inference.model.distribution(truth), data, replicate, self.count, signed_root)
        return order_statistics(roots, share), jnp.isnan(roots).sum(-1)

    def ends(self, inference: Inference, estimate: Estimate, linear: Linear, tail: float) -> Ends:
        centre = inference.targets.overall(estimate)
        normal = large_sample_roots(inference, centre, linear, tail)

        def critical_values(own: Estimate, data: Observations, replicate: Array, truths: Vector) -> Any:
            def one(number: Array) -> tuple[Array, Array]:
                target, end = divmod(number, 2)
                truth, share = tuple(x[target, end] for x in truths), jnp.asarray([tail, 1 - tail], data.dtype)[end]
                alone = inference._replace(targets=inference.targets.keeping(target[None]))
                return self._critical_value(alone, truth, share, own, data, replicate)

            return lax.map(one, jnp.arange(2 * len(normal)))

        def calibrated(provisional: Array, points: Vector) -> tuple[Array, Array]:
            points = choose(jnp.isfinite(provisional), points, tuple(x + jnp.zeros_like(normal) for x in centre.point))
            roots, lost = for_each_replicate(inference, estimate, critical_values, points)
            return roots.reshape(normal.shape), lost.reshape(normal.shape).astype(jnp.int32)

        def search(turn: Array, state: Vector) -> Vector:
            found, points = where_root_is(inference, centre, linear, state[1])
            return found, *lax.cond(turn == 0, lambda: calibrated(found, points), lambda: state[1:])

        # First for the large-sample limits and then for the calibrated ones, in a loop so that it is compiled once.
        found, _, lost = lax.fori_loop(0, 2, search, (normal, normal, jnp.zeros(normal.shape, jnp.int32)))
        return Ends(found[:, 0], found[:, 1], lost.max(1))
