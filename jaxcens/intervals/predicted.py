"""Predictions of a further failure from a point estimate, for studies of predictors."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate, Summary
from jaxcens.intervals.base import Inference, IntervalMethod
from jaxcens.intervals.resampling import Simulated, both_tails, for_each_replicate, order_statistics, refitted
from jaxcens.intervals.wald import NoInterval
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics.streams import substream
from jaxcens.numerics.vector import column
from jaxcens.quantities.future import Coming, Survivors

_FOR_RESAMPLES = 16


def _calibrated_shares(inference: Inference, estimate: Estimate, coming: Coming, count: int, tail: float) -> Array:
    """Simulated quantiles of the fitted distribution function at the future (Lawless and Fredette 2005)."""
    model, traits, k = inference.model, inference.model.family.traits, coming.rank

    def one(own: Estimate, data: Observations, replicate: Array) -> Array:
        truth = model.distribution(own.params)

        def outcome(again: Observations, found: Estimate) -> Any:
            return Survivors.of(again, traits, coming.among), found.params

        left, params = refitted(inference, truth, data, replicate, count, outcome)
        stream = substream(inference.experiment.stream, replicate, _FOR_RESAMPLES)
        future = left.time_after(truth, left.drawn_hazard(k, stream, jnp.arange(count)))
        pivots = 1 - left.chances_of_later([k], left.hazard_until(model.distribution(params), future)[None])[0]
        return order_statistics(jnp.where(left.units >= k, pivots, jnp.nan), both_tails(tail, pivots))

    return for_each_replicate(inference, estimate, one)  # type: ignore[no-any-return]


def predictions(inference: Inference, estimate: Estimate, limits: IntervalMethod, tail: float) -> Iterator[Summary]:
    """The fitted median, with the fitted quantiles as limits. An interval that simulates the test calibrates those.

    The failures must all be among the same units.
    """
    dist = inference.model.distribution(estimate.params)
    asked = [quantity.argument for quantity in inference.estimands.quantities]
    left, ranks = Survivors.of(inference.data, dist.traits, asked[0].among), [coming.rank for coming in asked]
    shares = column([tail, 1 - tail], left.units[None, None]) + jnp.zeros(
        (len(ranks), *left.units.shape), left.units.dtype
    )
    if isinstance(limits, Simulated):
        each = [_calibrated_shares(inference, estimate, coming, limits.count, tail) for coming in asked]
        shares = jnp.clip(jnp.stack(each, 1), 1e-6, 1 - 1e-7)
    times = left.time_after(
        dist, left.hazards_at(ranks, jnp.concatenate([shares, jnp.full_like(shares[:1], 0.5)]))
    ).value
    for k, (lower, upper, median) in zip(ranks, times.swapaxes(0, 1), strict=True):
        known = (left.units >= k) & (not isinstance(limits, NoInterval))
        lower, upper = (jnp.where(known, x, jnp.nan) for x in (lower, upper))
        yield Summary(median, jnp.nan * median, lower, upper, first_fault((left.units < k, Status.TOO_FEW_POINTS)))
