"""The bootstrap: parametric under the sample's scheme, and by resampling units where there is none."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxcens.data.observations import Observations
from jaxcens.data.observed import Observed
from jaxcens.data.sample import has_readings, has_repairs, is_by_levels
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.intervals.base import Bounds, Inference
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.intervals.resampling import Simulated, both_tails, for_each_replicate, order_statistics, refitted
from jaxcens.models.model import Model
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.tracing import identity_of
from jaxcens.schemes.again import is_as_watched, scheme_for_resamples
from jaxcens.support.errors import InputError, located, unknown

KINDS = ("percentile", "studentised", "bca")


class SharedResamples(NamedTuple):
    """Bootstraps of these `kinds` refit the same resamples, so the first to be traced finds the `bounds` of all."""

    kinds: tuple[str, ...]
    bounds: dict[Any, dict[str, Bounds]]


@dataclasses.dataclass(frozen=True, init=False)  # its own __init__ puts kind first in the notation
class Bootstrap(Simulated):
    """Limits from the estimates q* of resamples (Efron and Tibshirani 1993).

    `percentile` takes the quantiles of q*. `studentised` takes q - se t, at the quantiles of t = (q* - q)/se*.
    `bca` shifts the percentiles for bias and skewness, with the acceleration from the score in the quantity's
    direction (Efron 1987). All three work on the quantity's link scale, so their limits stay in range.
    """

    kind: str = "percentile"
    name = "bootstrap"

    def __init__(self, kind: str = "percentile", resamples: Any = None) -> None:
        vars(self).update(
            kind={"studentized": "studentised"}.get(kind, kind) if isinstance(kind, str) else kind, resamples=resamples
        )
        self.__post_init__()
        if self.kind not in KINDS:
            raise unknown("kind of bootstrap", kind, KINDS)

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        if self.kind != "percentile" and "wald" not in estimator.intervals:
            return "this kind needs standard errors, which the method lacks"
        return None

    @property
    def holds_at_an_edge(self) -> bool:  # type: ignore[override]
        return self.kind == "studentised"

    def scheme_for(self, observed: Observed) -> Any:
        """Without a scheme or levels, or where the units were watched too unevenly for one, they are resampled."""
        if has_repairs(sample := observed.sample):  # one system's rows are not independent units
            with located("the bootstrap must simulate the systems again"):
                return scheme_for_resamples(observed)
        if has_readings(sample):
            return scheme_for_resamples(observed)
        if sample.scheme is None and is_by_levels(sample):  # so that each level keeps its units and its stopping rule
            with suppress(InputError):
                return None if is_as_watched(scheme := scheme_for_resamples(observed)) else scheme
        return sample.scheme

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        shared, key = inference.shared or SharedResamples((self.kind,), {}), identity_of(inference.estimands.quantities)
        if key not in shared.bounds:
            shared.bounds[key] = self._of_kinds(shared.kinds, inference, estimate, tail)
        return shared.bounds[key][self.kind]

    def _of_kinds(self, kinds: Sequence[str], inference: Inference, estimate: Estimate, tail: float) -> Any:
        estimands = inference.estimands

        def one(own: Estimate, data: Observations, replicate: Array) -> dict[str, Bounds]:
            linear, truth = estimands.linear(own), inference.model.distribution(own.params)

            def statistic(again: Observations, found: Estimate) -> tuple[Any, ...]:
                refit = estimands.linear(found)
                return (
                    refit.value - linear.value,
                    refit.se,
                    estimands.score_along(own, again) if "bca" in kinds else None,
                )

            moves, errors, scores = refitted(inference, truth, data, replicate, self.count, statistic)
            shares, valid = both_tails(tail, moves), (~jnp.isnan(moves)).sum(-1)

            def offsets(kind: str) -> Array:
                if kind == "studentised":
                    pivots = jnp.where(errors == 0, 0, moves / errors)
                    return -linear.se[..., 0] * order_statistics(pivots, shares)[::-1]
                return order_statistics(moves, _accelerated(shares, moves, scores) if kind == "bca" else shares)

            ends = {kind: linear.value[..., 0] + offsets(kind) for kind in kinds}
            return {kind: Bounds(low, high, self.count - valid, valid < 0) for kind, (low, high) in ends.items()}

        return for_each_replicate(inference, estimate, one)


def _accelerated(shares: Array, moves: Array, scores: Array) -> Array:
    below = ((moves < 0).sum(-1) + (moves == 0).sum(-1) / 2 + 0.5) / ((~jnp.isnan(moves)).sum(-1) + 1)
    centred = scores - jnp.nanmean(scores, axis=-1, keepdims=True)
    acceleration = jnp.nan_to_num(jnp.nanmean(centred**3, axis=-1) / jnp.nanmean(centred**2, axis=-1) ** 1.5 / 6)
    z = (bias := ndtri(below)) + ndtri(shares)
    return ndtr(bias + z / jnp.maximum(1 - acceleration * z, 1e-9))
