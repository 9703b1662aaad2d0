"""From an estimate to each quantity's value, standard error and limits."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxcens.estimators.base import Estimate, Summary
from jaxcens.families.support import VAST
from jaxcens.intervals.base import Inference, IntervalMethod
from jaxcens.intervals.resampling import Simulated
from jaxcens.intervals.wald import NoInterval, Wald
from jaxcens.models.lot_effects import with_errors
from jaxcens.models.status import Status, first_fault

_MOST_WITHOUT_ESTIMATE = 0.1


def summaries(inference: Inference, estimate: Estimate, limits: IntervalMethod, tail: float) -> Sequence[Summary]:
    centre = inference.estimands.overall(estimate)
    linear = inference.estimands.linear(centre)
    ends, se = limits.ends(inference, estimate, linear, tail), linear.se
    irregular: Any = False
    if inference.model.support_moves:
        # Outside the fitted support a quantity is flat, though the true support may hold it.
        outside = jnp.abs(linear.value) >= VAST / 2
        irregular = outside | (sum(inference.estimands.abrupt_pulls(centre, inference.data)) > 0)
        # Resampled units can never fall outside the data, so they cannot show an end's error.
        holds = limits.holds_at_an_edge and (
            inference.experiment.scheme is not None or not isinstance(limits, Simulated)
        )
        low, high = (jnp.where(outside if holds else irregular, jnp.nan, x) for x in ends[:2])
        ends, se = ends._replace(low=low, high=high), jnp.where(irregular, jnp.nan, se)
    parts = (linear.value, se, irregular, *ends)
    columns = [inference.estimands.by_quantity(jnp.broadcast_to(part, linear.value.shape)) for part in parts]
    found = []
    for quantity, *own in zip(inference.estimands.quantities, *columns, strict=True):
        link_value, se, irregular, low, high, without_estimate, noisy = own
        value = quantity.range.from_link(link_value)
        slope = jax.jvp(quantity.range.from_link, (link_value,), (jnp.ones_like(link_value),))[1]
        one, other = (
            value + slope * (x - link_value) if type(limits) is Wald else quantity.range.from_link(x)
            for x in (low, high)
        )
        falls = quantity.range.from_link(jnp.ones((), value.dtype)) < quantity.range.from_link(
            jnp.zeros((), value.dtype)
        )
        doubtful = noisy | (without_estimate > _MOST_WITHOUT_ESTIMATE * getattr(limits, "count", 0))
        lower, upper = jnp.where(falls, other, one), jnp.where(falls, one, other)
        absent = quantity.may_not_exist and ~jnp.isfinite(link_value)
        status = first_fault((absent, Status.NO_MOMENT), (jnp.isnan(value), Status.OUT_OF_RANGE))
        checks = {"doubtful": doubtful, "without_estimate": without_estimate, "noisy": noisy, "irregular": irregular}
        found.append(Summary(value, jnp.abs(slope) * se, lower, upper, status, **checks))
    return found


def of_named_lots(inference: Inference, estimate: Estimate, limits: IntervalMethod, tail: float) -> Iterator[Summary]:
    """A lot's effect is a random draw and no coefficient, so every method gives it the same normal limits."""
    z = math.nan if isinstance(limits, NoInterval) else -ndtri(tail)
    for quantity in inference.estimands.quantities:
        link_value, se = with_errors(quantity.link_value, quantity.lots, inference.model, inference.data, *estimate[:2])
        value, slope = jax.jvp(quantity.range.from_link, (link_value,), (se,))
        ends = [quantity.range.from_link(link_value + sign * z * se) for sign in (-1, 1)]
        status = first_fault(
            (~jnp.isfinite(link_value), Status.NO_MOMENT if quantity.may_not_exist else Status.OUT_OF_RANGE)
        )
        yield Summary(value, jnp.abs(slope), jnp.minimum(*ends), jnp.maximum(*ends), status)
