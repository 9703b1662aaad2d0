"""The posterior prediction of a further failure, for studies of predictors."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.losses import Loss
from jaxcens.bayes.moments import Stack, WeightedPoints, by_quantity, summaries_of
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations, Time
from jaxcens.estimators.base import Summary
from jaxcens.models.model import FittedModel
from jaxcens.models.status import Status, unless
from jaxcens.numerics.logs import log
from jaxcens.numerics.rules import tanh_sinh
from jaxcens.numerics.vector import column, computed_once, row_max, row_sum
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.future import Survivors, log_hazard_of

_MAX_STEPS, _TRIED = 60, 8
_SHARES_AND_WEIGHTS = tanh_sinh(1 / 3, 7)[::2]


@jax.tree_util.register_pytree_node_class
class _Future(Estimand):
    """The time at which the survivors have borne a further hazard. Its argument holds both."""

    def link_value(self, fitted: Any) -> Array:
        left, hazard = self.argument
        return fitted.distribution.traits.axis(left.time_after(fitted.distribution, hazard))  # type: ignore[no-any-return]


def _quantiles(weighted: WeightedPoints, left: Survivors, ranks: list[int], shares: Array, start: Array) -> Array:
    """Find the logs of the waits within which each failure comes with each chance, on the axes (share, rank, lanes).

    On the scale of `log_hazard_of` the chance is nearly a straight line, so secants within a bracket need few steps.
    """
    axes = -weighted.lanes - 2, -weighted.lanes - 1
    dist, weight = jax.tree.map(
        lambda x: jnp.expand_dims(x, axes) if jnp.ndim(x) > weighted.lanes else x,
        (weighted.dist.params, weighted.weight),
    )
    dist, tolerance = FittedModel(weighted.dist.model, dist).distribution, float(jnp.finfo(start.dtype).eps) ** 0.4
    goal, borne = log_hazard_of(1 - shares), computed_once(dist.log_survival_at(left.age))

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, (before, was), low, high, done = state
        hazard = borne - dist.log_survival_at(computed_once(Time.of(left.age.value + jnp.exp(x))))
        later = jnp.nan_to_num(left.chances_of_later(ranks, computed_once(hazard)))
        excess = log_hazard_of(weighted.total(jnp.where(weight > 0, weight * later, 0))) - goal
        low, high = jnp.where(excess < 0, x, low), jnp.where(excess < 0, high, x)
        slope = (excess - was) / (x - before)
        trial = x - jnp.clip(excess / jnp.where((slope > 0) & (slope < jnp.inf), slope, 1), -8, 8)
        trial = jnp.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
        return count + 1, jnp.where(done, x, trial), (x, excess), low, high, done | ~(jnp.abs(trial - x) > tolerance)

    far = jnp.full_like(start, jnp.inf)
    first = 0, start, (start, start * jnp.nan), -far, far, jnp.zeros(start.shape, bool)
    _, x, *_, done = lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~state[-1].all(), advance, first)
    return jnp.where(done, x, jnp.nan)


def _shortest(waits_at: Callable[[Array], Array], level: Any, units: Array) -> Array:
    """Return the chance below the shortest limits. It lies where a parabola through the best three of a few tried does.

    The widths are smoothest against the root of that chance's share of the whole tail.
    """
    least = max(1e-7, 100 * float(jnp.finfo(units.dtype).eps))
    below = jnp.maximum((1 - level) * column(np.linspace(0, 0.98, _TRIED), units[None, None]) ** 2, least)
    lower, upper = jnp.split(waits_at(jnp.concatenate([below, below + level])), 2)
    widths = jnp.nan_to_num(upper - lower, nan=jnp.inf)
    best = jnp.argmin(widths, 0)
    middle = jnp.clip(best, 1, _TRIED - 2)
    before, at, after = (jnp.take_along_axis(widths, middle[None] + i, 0)[0] for i in (-1, 0, 1))
    bend = before - 2 * at + after
    place = jnp.where((bend > 0) & (bend < jnp.inf), middle + (before - after) / (2 * bend), best)
    return jnp.maximum((1 - level) * (0.98 * jnp.clip(place, 0, _TRIED - 1) / (_TRIED - 1)) ** 2, least).astype(
        units.dtype
    )


def predicted(
    weighted: WeightedPoints,
    tails: Tails,
    data: Observations,
    quantities: Sequence[Estimand],
    how: tuple[str, Any],
    losses: Sequence[Loss],
) -> dict[Estimand, list[Summary]]:
    """Summarise those of the quantities that are failures to come. `how` is the kind of interval and its level."""
    failures = [quantity for quantity in quantities if quantity.kind == "failure"]
    found: dict[Estimand, list[Summary]] = {}
    for among in dict.fromkeys(x.argument.among for x in failures):
        left = Survivors.of(data, weighted.dist.model.family.traits, among)
        found |= _among(left, weighted, tails, [x for x in failures if x.argument.among == among], how, losses)
    return found


def _among(
    left: Survivors,
    weighted: WeightedPoints,
    tails: Tails,
    failures: list[Estimand],
    how: tuple[str, Any],
    losses: Sequence[Loss],
) -> dict[Estimand, list[Summary]]:
    """The future's own chance is one more axis of the weighted points, so each loss treats it as any quantity."""
    stack, dist, ranks = Stack(failures, weighted.lanes), weighted.dist, [x.argument.rank for x in failures]
    nodes, weights = (column(x, weighted.weight[None]) for x in _SHARES_AND_WEIGHTS)
    shares = 0.5 + how[1] * jnp.array([-0.5, 0, 0.5], left.units.dtype)
    every = column(jnp.concatenate([nodes.ravel(), shares]), left.units[None, None])
    hazards = left.hazards_at(ranks, every)
    at_nodes = jnp.expand_dims(hazards[: len(nodes)], range(1, 1 + weighted.weight.ndim - weighted.lanes))
    widened = FittedModel(dist.model, tuple(map(stack.widened, dist.params)))
    links = computed_once(_Future("future", failures[0].range, (left, at_nodes)).link_value(widened))
    middle = stack.values(links[len(nodes) // 2]) - left.age.value
    weight = stack.widened(weighted.weight)
    typical = jnp.nan_to_num(weighted.total(jnp.where(weight > 0, weight * log(middle), 0)), posinf=0, neginf=0)

    def waits_at(shares: Array, own: Array | None = None) -> Array:
        own = left.hazards_at(ranks, shares) if own is None else own
        return jnp.exp(_quantiles(weighted, left, ranks, shares, typical + log(own / hazards[-2])))

    if how[0] == "hpd":
        below = _shortest(waits_at, how[1], left.units)
        limits = left.age.value + waits_at(jnp.stack([below, 0.5 + 0 * below, below + how[1]]))
    else:
        limits = left.age.value + waits_at(every[len(nodes) :], hazards[len(nodes) :])
    with_futures = weighted._replace(
        weight=weights * weighted.weight,
        log_weight=jnp.log(weights) + weighted.log_weight,
        sums=lambda x: weighted.sums(row_sum(x)),
        largest=lambda x: weighted.largest(row_max(x)),
    )
    usual = [
        _Future("future", x.range, (left, k / jnp.maximum(left.units, k))) for x, k in zip(failures, ranks, strict=True)
    ]
    too_few = left.units < stack.marks(lambda quantity: quantity.argument.rank)
    blank = {name: jnp.where(too_few, jnp.nan, x) for name, x in zip(("lower", "upper"), limits[::2], strict=True)}
    found = [
        x._replace(
            status=unless(too_few * jnp.int32(Status.TOO_FEW_POINTS), (True, x.status)),
            doubtful=x.doubtful & ~too_few,
            **blank,
        )
        for x in summaries_of(with_futures, tails, stack, links, list(limits), losses, usual)
    ]
    return dict(zip(failures, by_quantity(found), strict=True))
