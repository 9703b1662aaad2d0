"""Likelihood-ratio limits whose critical values are simulated under the scheme (Jeng and Meeker 2000)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.errors import InputError
from jaxcens.estimators.base import Estimate, Estimator, Traits
from jaxcens.intervals.base import Ends, Job, needs_the_maximum
from jaxcens.intervals.profile import held_near, where_root_is
from jaxcens.intervals.resampling import Simulated, both_tails, for_each_replicate, order_statistics, refitted
from jaxcens.model import Model
from jaxcens.observations import Observations
from jaxcens.quantities import Quantity
from jaxcens.sample import Sample
from jaxcens.schemes.implied import scheme_to_repeat


@dataclasses.dataclass(frozen=True)
class Calibrated(Simulated):
    """The signed root of the likelihood ratio is nearly a pivot, so its law at the MLE serves for the truth."""

    name = "calibrated"

    @property
    def cost(self) -> float:
        return 10 * self.count

    def refusal(self, model: Model, estimator: Estimator, traits: Traits, quantities: Sequence[Quantity]) -> str | None:
        return needs_the_maximum(estimator)

    def scheme_for(self, sample: Sample) -> Any:
        try:
            return scheme_to_repeat(sample)
        except InputError as error:
            raise InputError(
                f"calibrated limits must simulate the test, but {error}. Use profile or bootstrap."
            ) from None

    def ends(self, job: Job, estimate: Estimate, tail: float) -> Ends:
        def critical_values(own: Estimate, data: Observations, replicate: Array) -> tuple[Array, Array]:
            centre = job.seen(own)
            linear = job.linear(centre)

            def signed_root(again: Observations, found: Estimate) -> Array:
                found = job.seen(found)
                value = job.on_line(found.point)
                start, width = (
                    tuple(x + jnp.zeros_like(value) for x in centre.point),
                    jnp.where(linear.se > 0, linear.se, 1),
                )
                held = held_near(job, again, start, linear.value, width, job.found(found) & (value == value))
                # Carry the profile the short way from where the penalty left it to the true value.
                rest, gone = linear.value - held.value, held.value - value
                loglik = held.loglik + held.slope * rest * (1 + jnp.where(gone != 0, rest / gone, 0) / 2)
                root = jnp.sign(linear.value - value) * jnp.sqrt(jnp.maximum(2 * (found.loglik - loglik), 0))
                return jnp.where(held.found, root, jnp.nan)

            roots = refitted(job, job.fitted.distribution(own.point), data, replicate, self.count, signed_root)
            return jnp.moveaxis(order_statistics(roots, both_tails(tail, roots)), 0, 1), jnp.isnan(roots).sum(-1)

        roots, lost = for_each_replicate(job, estimate, critical_values)
        found = where_root_is(job, job.seen(estimate), roots)
        return Ends(found[:, 0], found[:, 1], lost)
