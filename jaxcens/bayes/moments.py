"""One pass over a posterior's weighted points gives every quantity's estimate under every loss.

The quantities lie side by side on an axis just before the lanes, so the program hardly grows with their number.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.losses import Loss, within_reach
from jaxcens.bayes.tails import Tails
from jaxcens.estimators.base import Summary
from jaxcens.families.ranges import POSITIVE, SHARES, UNIT, Range
from jaxcens.models.model import FittedModel
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics.logs import log
from jaxcens.numerics.minima import least_between
from jaxcens.numerics.vector import computed_once
from jaxcens.quantities.estimand import Estimand

# Shares of the posterior on which a quantity has no value, as where its formula overflows.
_MATTERS_TO_LIMITS, _MATTERS_TO_MEANS = 1e-4, 1e-10
# The points stop short of an integrand if more than this share of it lies on their rim.
_MOST_ON_THE_RIM, _MOST_OF_A_VARIANCE_ON_THE_RIM = 3e-6, 1e-4
# With more than this share there, a wider grid would stop short too.
_HOPELESS_ON_THE_RIM = 1e-3


class WeightedPoints(NamedTuple):
    """A posterior as a grid or as draws, on the axes before the `lanes` last ones.

    `sums` gives the sum over the points and that over their rim, which draws do not have. `largest` gives the maximum.
    """

    dist: FittedModel
    weight: Array
    log_weight: Array
    lanes: int
    sums: Callable[[Array], Any]
    largest: Callable[[Array], Array]

    def total(self, x: Array) -> Array:
        return self.sums(x)[0]  # type: ignore[no-any-return]

    def total_and_rim(self, x: Array) -> tuple[Array, Array]:
        """Return the sum of positive terms, and the share of it that lies on the rim."""
        total, rim = self.sums(x)
        return total, jnp.where(rim > 0, rim / total, 0)


class Stack(NamedTuple):
    """Quantities side by side, on the axis before the `lanes` last ones."""

    quantities: Sequence[Estimand]
    lanes: int

    def widened(self, x: Any) -> Array:
        """Give an array that serves them all an axis for them."""
        return jnp.expand_dims(x, -self.lanes - 1)

    def marks(self, holds: Callable[[Estimand], Any]) -> np.ndarray:
        return np.reshape(list(map(holds, self.quantities)), (-1, *[1] * self.lanes))

    def of(self, arrays: Sequence[Array], like: Array) -> Array:
        return computed_once(jnp.stack(jnp.broadcast_arrays(like, *arrays)[1:], -self.lanes - 1))

    def by_range(self, function: Callable[[Range], Array], ranges: Sequence[Range] | None = None) -> Array:
        """Give each quantity its part of `function(range)`, which is called once for each distinct range."""
        ranges = ranges or [quantity.range for quantity in self.quantities]
        first, *others = dict.fromkeys(ranges)
        found = function(first)
        for other in others:
            found = jnp.where(np.reshape([x == other for x in ranges], (-1, *[1] * self.lanes)), function(other), found)
        return found

    def values(self, link_values: Array) -> Array:
        return computed_once(self.by_range(lambda allowed: allowed.from_link(link_values)))

    def log_sizes(self, link_values: Array) -> Array:
        """Return ln |value|, without overflow."""

        def log_size(allowed: Range) -> Array:
            if allowed in (POSITIVE, UNIT):
                return link_values if allowed == POSITIVE else -jnp.exp(link_values)
            return log(jnp.abs(allowed.from_link(link_values)))

        return computed_once(self.by_range(log_size))


def _least_risk(
    weighted: WeightedPoints, loss: Loss, stack: Stack, values: Array, lower: Array, upper: Array
) -> tuple[Array, Any]:
    """Find the estimate with the least mean loss, and the share of that mean which lies on the rim.

    It is sought well beyond the limits.
    """
    is_positive = stack.marks(lambda quantity: quantity.range in (POSITIVE, *SHARES))
    # `Tails` judges whether what lies out of reach matters.
    values = jnp.where(is_positive, jnp.exp(within_reach(jnp.log(values))), values)

    def terms(x: Array) -> Array:
        return jnp.where(weighted.weight > 0, weighted.weight * loss.of(stack.values(x), values), 0)

    one, other = (stack.by_range(lambda allowed, x=x: allowed.to_link(x)) for x in (lower, upper))  # type: ignore[misc]
    best, is_at_an_end = least_between(lambda x: weighted.total(terms(x)), 3 * one - 2 * other, 3 * other - 2 * one)
    return stack.values(best), jnp.where(is_at_an_end, 1, weighted.total_and_rim(jnp.abs(terms(best)))[1])


def _log_integrands(stack: Stack, link_values: Array, losses: Sequence[Loss]) -> Array:
    """Return the log of what each loss averages, with a further axis for the losses before that of the quantities."""
    values, log_sizes = stack.values(link_values), stack.log_sizes(link_values)
    each = [-loss.constant * (values if loss.kind == "linex" else log_sizes) for loss in losses]
    return jnp.stack(each, -stack.lanes - 2)


def _diverging(
    tails: Tails, stack: Stack, far: Sequence[Estimand], losses: Sequence[Loss], median: Array
) -> list[Array]:
    """Say for each loss which quantities lack the moment that it needs. Last comes the same for the variance."""
    links = stack.of([quantity.link_value(tails.dist) for quantity in far], tails.log_density)
    values, log_sizes = stack.values(links), stack.log_sizes(links)

    def integrand(loss: Loss) -> Array:
        if loss.function is not None:
            is_positive = stack.marks(lambda quantity: quantity.range in (POSITIVE, *SHARES))
            return jnp.where(is_positive, loss.log_size(median, log_sizes), jnp.log(jnp.abs(loss.of(median, values))))
        return (
            -loss.constant * values if loss.kind == "linex" else log_sizes * (-loss.constant if loss.is_a_power else 1)
        )

    found = tails.diverge(jnp.stack([*map(integrand, losses), 2 * log_sizes], -stack.lanes - 2), stack.lanes, 2)
    return [own & ~stack.marks(loss.always_exists) for own, loss in zip(found, [*losses, Loss()], strict=True)]


def summaries_of(
    weighted: WeightedPoints,
    tails: Tails,
    stack: Stack,
    link_values: Array,
    limits: Sequence[Array],
    losses: Sequence[Loss],
    in_tails: Sequence[Estimand] | None = None,
) -> list[Summary]:
    """Return for each loss the estimates and the posterior standard deviations, each only if it exists.

    `link_values` are the quantities' at the points, and `limits` their lower limits, medians and upper limits. A
    summary is `doubtful` if its moment exists, but comes from just beyond the points. `in_tails` stand for the
    quantities in judging whether it does.
    """
    (lower, median, upper), values = limits, stack.values(link_values)
    weight, log_weight = map(stack.widened, weighted[1:3])
    if (may_not_exist := stack.marks(lambda quantity: quantity.may_not_exist)).any():
        undefined = weighted.total(jnp.where(jnp.isnan(values) & may_not_exist, weight, 0))
        lower, median, upper = (jnp.where(undefined > _MATTERS_TO_LIMITS, jnp.nan, x) for x in limits)
        ignored = jnp.isnan(values) & may_not_exist & (undefined < _MATTERS_TO_MEANS)
        weight, log_weight = jnp.where(ignored, 0, weight), jnp.where(ignored, -jnp.inf, log_weight)
    *diverges, no_variance = _diverging(tails, stack, in_tails or stack.quantities, losses, median)
    is_bounded = stack.marks(Loss().always_exists)
    away = jnp.where(weight > 0, values - median, 0)
    shift, (square, on_rim) = weighted.total(weight * away), weighted.total_and_rim(weight * away**2)
    sd = jnp.sqrt(jnp.maximum(square - shift**2, 0))
    sd = jnp.where(
        no_variance | (((on_rim > _MOST_OF_A_VARIANCE_ON_THE_RIM) | jnp.isinf(sd)) & ~is_bounded), jnp.nan, sd
    )
    found: dict[Loss, tuple[Array, Any]] = {}
    if tilted := [loss for loss in losses if loss.kind == "linex" or loss.is_a_power]:
        log_weights = jnp.expand_dims(log_weight, -stack.lanes - 2)
        terms = jnp.where(log_weights > -jnp.inf, log_weights + _log_integrands(stack, link_values, tilted), -jnp.inf)
        top = weighted.largest(terms := computed_once(terms))
        total, on_rim = weighted.total_and_rim(jnp.exp(terms - top))
        log_means = top + log(total)
        found = {loss: (loss.from_log_mean(log_means[i]), on_rim[i]) for i, loss in enumerate(tilted)}

    def under(loss: Loss, diverges: Array) -> Summary:
        if loss.kind == "absolute":
            value, on_rim = median, jnp.zeros_like(median)
        elif loss.function is not None:
            value, on_rim = _least_risk(weighted._replace(weight=weight), loss, stack, values, lower, upper)
        elif loss.kind == "squared":
            value, on_rim = median + shift, weighted.total_and_rim(weight * jnp.abs(away))[1]
        else:
            value, on_rim = found[loss]
        cut_short, missing = on_rim > _MOST_ON_THE_RIM, diverges | ~jnp.isfinite(value)
        if loss.is_a_power and stack.marks(lambda quantity: quantity.range.lowest < 0).any():
            missing |= weighted.total(jnp.where(values < 0, weight, 0)) > 0
        status = first_fault((missing | cut_short, Status.NO_MOMENT))
        return Summary(
            value, sd, lower, upper, status, median, doubtful=cut_short & ~missing & (on_rim < _HOPELESS_ON_THE_RIM)
        )

    return list(map(under, losses, diverges))


def by_quantity(under_losses: Sequence[Summary]) -> list[list[Summary]]:
    """Take the summaries of a stack apart, into a list for each quantity with one for each loss."""
    count = len(under_losses[0].value)
    return [
        [jax.tree.map(lambda x, i=i: x[i] if jnp.ndim(x) else x, summary) for summary in under_losses]
        for i in range(count)
    ]
