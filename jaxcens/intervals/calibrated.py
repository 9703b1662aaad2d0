"""Likelihood-ratio limits whose critical values are simulated under the scheme (Jeng and Meeker 2000)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.data.observed import Observed
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.intervals.base import Bounds, Inference, IntervalMethod, needs_the_maximum
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.intervals.profile import large_sample_roots, points_at, where_root_is
from jaxcens.intervals.profile_point import profile_point_near
from jaxcens.intervals.resampling import Simulated, for_each_replicate, order_statistics, refitted
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector
from jaxcens.quantities.estimand import Estimand
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.support.errors import InputError, unknown

_CENSORINGS = ("random", "fixed")


def signed_root_under(inference: Inference, truth: Vector, se: Array) -> Callable[[Observations, Estimate], Array]:
    """Return the function that gives a resample's signed root of the likelihood ratio, for the one estimand.

    The resample is drawn under `truth`, and `se` is the estimand's standard error in the real sample.
    """
    estimands = inference.estimands
    aim = estimands.link_value(truth)

    def signed_root(again: Observations, found: Estimate) -> Array:
        found, value = estimands.overall(found), estimands.link_value(found.params)
        start, wanted = tuple(x + jnp.zeros_like(value) for x in truth), inference.found(found) & (value == value)
        held = profile_point_near(estimands, again, start, aim, jnp.where(se > 0, se, 1), wanted)
        # Carry the profile the short way from where the penalty left it to the true value.
        rest, gone = aim - held.value, held.value - value
        loglik = held.loglik + held.slope * rest * (1 + jnp.where(gone != 0, rest / gone, 0) / 2)
        root = jnp.sign(aim - value) * jnp.sqrt(jnp.maximum(2 * (found.loglik - loglik), 0))
        return jnp.where(held.found, root, jnp.nan)[0]

    return signed_root


@dataclasses.dataclass(frozen=True)
class Calibrated(Simulated):
    """The values q at which the signed root of the likelihood ratio reaches its simulated quantiles (Jeng and Meeker
    2000).

    Each end is calibrated at the best fit that has the estimand at its profile limit.

    That is where the end decides between covering and missing. Calibrating at the MLE is cheaper, but the signed
    root is not pivot enough for that: a reliability's limits then miss too rarely on one side.

    Where the data have no scheme and their units were censored at many ages, `censoring="fixed"` holds each unit's
    age as it is on record. For a large fleet that is far quicker than drawing the ages again.

    `ends` serves studies and batches. One sample takes the same steps in `fitting/calibration.py`.
    """

    censoring: str = "random"
    name = "calibrated"
    holds_at_an_edge = True
    is_patient: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.censoring not in _CENSORINGS:
            raise unknown("censoring", self.censoring, _CENSORINGS)

    def patient(self) -> IntervalMethod | None:
        return None if self.is_patient else dataclasses.replace(self, is_patient=True)

    @property
    def cost(self) -> float:
        return 25 * self.count

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        return needs_the_maximum(estimator)

    def scheme_for(self, observed: Observed) -> Any:
        try:
            return scheme_for_resamples(observed, self.censoring == "fixed")
        except InputError as error:
            raise InputError(
                f"{self.name} limits must simulate the test, but {error}. Use profile or bootstrap."
            ) from None

    def critical_value(
        self, alone: Inference, own: Estimate, data: Observations, replicate: Array, truth: Vector, share: Array
    ) -> tuple[Any, Any]:
        """Return the signed root's quantile at this `share` for one end, and the resamples that had no estimate.

        `alone` has that end's one estimand, `own` and `data` are of one replicate, and `truth` is the fit at the limit.
        """
        statistic = signed_root_under(alone, truth, alone.estimands.linear(own).se)
        roots = refitted(alone, alone.model.distribution(truth), data, replicate, self.count, statistic)
        return order_statistics(roots, share), jnp.isnan(roots).sum(-1)

    def _roots_at(self, inference: Inference, estimate: Estimate, tail: float, limits: Array, points: Vector) -> Vector:
        """The critical values at these provisional limits and their points, and the resamples without an estimate."""

        def critical_values(own: Estimate, data: Observations, replicate: Array, truths: Vector) -> Any:
            def one(number: Array) -> tuple[Array, Array]:
                estimand, end = divmod(number, 2)
                truth, share = tuple(x[estimand, end] for x in truths), jnp.asarray([tail, 1 - tail], data.dtype)[end]
                alone = inference._replace(estimands=inference.estimands.keeping(estimand[None]))
                return self.critical_value(alone, own, data, replicate, truth, share)

            return lax.map(one, jnp.arange(2 * len(limits)))

        roots, lost = for_each_replicate(inference, estimate, critical_values, points_at(limits, points, estimate))
        return roots.reshape(limits.shape), lost.reshape(limits.shape).astype(jnp.int32)

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        centre = inference.estimands.overall(estimate)
        normal = large_sample_roots(inference, centre, linear, tail)

        def search(turn: Array, state: Vector) -> Vector:
            found = where_root_is(inference, centre, linear, state[1], self.is_patient)
            return found[0], *lax.cond(
                turn == 0, lambda: self._roots_at(inference, estimate, tail, *found), lambda: state[1:]
            )

        # First for the large-sample limits and then for the calibrated ones, in a loop so that it is compiled once.
        found, _, without_estimate = lax.fori_loop(0, 2, search, (normal, normal, jnp.zeros(normal.shape, jnp.int32)))
        return Bounds(found[:, 0], found[:, 1], without_estimate.max(1))
