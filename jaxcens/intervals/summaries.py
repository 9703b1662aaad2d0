"""From an estimate to each quantity's value, standard error and limits."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxcens.estimators.base import Estimate, Summary
from jaxcens.intervals.base import Job, Limits
from jaxcens.intervals.wald import Wald

_MOST_LOST = 0.1


def summaries(job: Job, estimate: Estimate, limits: Limits, tail: float) -> Sequence[Summary]:
    centre = job.seen(estimate)
    linear, dist = job.linear(centre), job.model.distribution(centre.point)
    parts = (linear.value, linear.se, *limits.ends(job, estimate, tail))
    columns = [job.by_quantity(jnp.broadcast_to(part, linear.value.shape)) for part in parts]
    found = []
    for quantity, (on_line, se, low, high, lost, rough) in zip(job.quantities, zip(*columns, strict=True), strict=True):
        value = quantity.value(dist)
        slope = jax.jvp(quantity.range.from_line, (on_line,), (jnp.ones_like(on_line),))[1]
        one, other = (
            value + slope * (x - on_line) if type(limits) is Wald else quantity.range.from_line(x) for x in (low, high)
        )
        falls = quantity.range.from_line(jnp.ones((), value.dtype)) < quantity.range.from_line(
            jnp.zeros((), value.dtype)
        )
        doubtful = rough | (lost > _MOST_LOST * getattr(limits, "count", 0))
        lower, upper = jnp.where(falls, other, one), jnp.where(falls, one, other)
        found.append(Summary(value, jnp.abs(slope) * se, lower, upper, doubtful=doubtful, lost=lost, rough=rough))
    return found
