"""What the samplers share: random keys, and summaries of draws."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.moments import Stack, WeightedPoints, by_quantity, summaries_of
from jaxcens.bayes.posterior import Posterior, posterior_of
from jaxcens.bayes.predictive import predicted
from jaxcens.bayes.tails import Tails
from jaxcens.bayes.weights import weighted_limits
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate, Experiment, Summary
from jaxcens.models.lot_effects import with_drawn_effects
from jaxcens.models.model import FittedModel, Model
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import column, computed_once, in_lane_order, row_max, row_sum
from jaxcens.quantities.estimand import Estimand


class Draws(NamedTuple):
    """Draws of the coefficients, with the axes (chain, draw, lanes...).

    If they were resampled from points with weights, `weighted` has those points and the logs of their weights.
    """

    params: Vector
    divergences: Array
    doubtful: Array
    weighted: Any = None
    quality: Any = None


def limits_of_draws(values: Array, interval: str, level: float) -> tuple[Array, Array, Array]:
    """The lower limit, the median and the upper limit."""
    ordered, count = jnp.sort(values, axis=0), len(values)

    def quantile(p: Any) -> Array:
        place = jnp.clip(jnp.asarray(p, values.dtype) * (count + 1) - 1, 0, count - 1)
        share, below = place % 1, place.astype(jnp.int32)
        return (1 - share) * ordered[below] + jnp.where(
            share > 0, share * ordered[jnp.minimum(below + 1, count - 1)], 0
        )

    if interval != "hpd":
        return quantile((1 - level) / 2), quantile(0.5), quantile((1 + level) / 2)
    span = jnp.minimum(jnp.ceil(level * (count + 1)).astype(jnp.int32), count - 1)
    widths = jnp.nan_to_num(jnp.roll(ordered, -span, 0) - ordered, nan=jnp.inf)
    first = jnp.argmin(jnp.where(column(np.arange(count), values) < count - span, widths, jnp.inf), axis=0)[None]
    lower, upper = (jnp.take_along_axis(ordered, first + shift, axis=0)[0] for shift in (0, span))
    return lower, quantile(0.5), upper


@dataclasses.dataclass(frozen=True)
class Sampler(BayesEstimator):
    cost = 4000

    def draw(self, posterior: Any, mode: Estimate, key: Array) -> tuple[Vector, Array, Array]:
        """Return one problem's coordinates on the axes (chain, draw), which diverged, and whether to distrust them."""
        raise NotImplementedError

    def draws_of(self, posterior: Posterior, mode: Estimate, key: Array) -> Draws:
        u, *checks = self.draw(posterior, mode, key)
        return Draws(posterior.params(u), *checks)

    def explore(self, posterior: Posterior, mode: Estimate, experiment: Experiment) -> Estimate:
        model, lanes = posterior.model, posterior.data.lanes

        def one_problem(data: Observations, mode: Estimate, replicate: Array, group: Array) -> Draws:
            key = jax.random.wrap_key_data(experiment.stream, impl="threefry2x32")
            key = jax.random.fold_in(jax.random.fold_in(key, replicate.ravel()[0]), group.ravel()[0])
            priors = tuple(prior.in_groups(group) for prior in self.priors)
            return self.draws_of(posterior_of(model, priors, data), mode, key)

        replicate = jnp.broadcast_to(experiment.replicates, lanes)
        group = jax.lax.broadcasted_iota(jnp.int32, lanes, 0) * (len(lanes) - 1)
        draws = model.structure.one_by_one(one_problem, lanes, posterior.data, mode, replicate, group)
        return mode._replace(details=draws)

    def summarise(
        self,
        model: Model,
        data: Observations,
        estimate: Estimate,
        quantities: Sequence[Estimand],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> list[list[Summary]]:
        draws: Draws = estimate.details
        params = tuple(x.reshape(-1, *x.shape[2:]) for x in draws.params)
        tails = Tails(posterior_of(model, self.priors, data), estimate.params)
        found = summaries_of_draws(model, data, tails, draws.weighted or (params, None), quantities, how, losses)
        return [[summary._replace(doubtful=draws.doubtful) for summary in found[quantity]] for quantity in quantities]


def summaries_of_draws(
    model: Model,
    data: Observations,
    tails: Tails,
    draws: tuple[Vector, Array | None],
    quantities: Sequence[Estimand],
    how: tuple[str, float],
    losses: Sequence[Loss],
) -> dict[Estimand, list[Summary]]:
    """Summarise coefficients that lie on a first axis.

    With them come the logs of their weights, unless all are equal.
    """
    params, given = draws
    weight = jnp.full((len(params[0]), *model.lanes_of_results(data)), 1 / len(params[0]), data.dtype)
    log_weight = jnp.log(weight)
    if given is not None:
        params, log_weight = jax.tree.map(in_lane_order, draws)
        log_weight += jnp.zeros_like(weight)
        weight = computed_once(jnp.exp(log_weight))
    names_a_lot = any(quantity.lots for quantity in quantities)
    fitted = with_drawn_effects(model, data, params) if names_a_lot else FittedModel(model, params)
    weighted = WeightedPoints(fitted, weight, log_weight, weight.ndim - 1, lambda x: (row_sum(x), 0), row_max)
    found = predicted(weighted, tails, data, quantities, how, losses)
    if others := [quantity for quantity in quantities if quantity not in found]:
        stack = Stack(others, weighted.lanes)
        values = stack.values(links := stack.of([quantity.link_value(fitted) for quantity in others], weight))
        if given is None:
            limits = limits_of_draws(values, *how)
        else:
            limits = weighted_limits(values, jnp.broadcast_to(stack.widened(weight), values.shape), *how)
        found |= zip(others, by_quantity(summaries_of(weighted, tails, stack, links, limits, losses)), strict=True)
    return found
