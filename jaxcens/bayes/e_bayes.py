"""E-Bayes estimates (Han 2009)."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcens.bayes.hierarchy import Hierarchy
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.priors import Prior
from jaxcens.bayes.quadrature import Quadrature
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Summary
from jaxcens.models.model import Model
from jaxcens.quantities.estimand import Estimand


@dataclasses.dataclass(frozen=True)
class EBayes(Quadrature):
    """The Bayes estimate under each gamma(a,b) prior, averaged over the priors of a and b (Han 2009).

    Unlike a hierarchical posterior, it does not let the data weigh those priors. The limits, the median and the
    variance are averaged in the same way.
    """

    name = "e-bayes"
    takes_an_order = False
    title = "the expected Bayes estimate"
    cost = 400

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if any(isinstance(x.source, Hierarchy) for prior in self.priors for x in getattr(prior, "each", ())):
            return "a prior with a prior of its own must be the same for every group"
        if not any(isinstance(prior.source, Hierarchy) for prior in self.priors):
            return "it averages over a prior's own values, so it needs one such as gamma(2,uniform(0,20))"
        return super().refusal(model, pattern)

    def summarise(
        self,
        model: Model,
        data: Observations,
        estimate: Estimate,
        quantities: Sequence[Estimand],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> list[list[Summary]]:
        rules = {i: jnp.asarray(x.source.gammas) for i, x in enumerate(self.priors) if isinstance(x.source, Hierarchy)}
        places = jnp.meshgrid(*(jnp.arange(x.shape[1]) for x in rules.values()))
        rules = {i: rule[:, place.ravel()].T for (i, rule), place in zip(rules.items(), places, strict=True)}

        def under(gammas: dict[int, Any]) -> Any:
            priors = tuple(
                Prior(x.target, x.range, "", 1.0, 1.0, traced=tuple(gammas[i][:2]), rate_of=x.rate_of)
                if i in gammas
                else x
                for i, x in enumerate(self.priors)
            )
            bayes = Quadrature(self.nodes, priors=priors)
            mode = bayes.estimate(model, data, None)
            found = bayes.summarise(model, data, mode, quantities, how, losses)
            return [[x._replace(status=jnp.where(mode.status, mode.status, x.status)) for x in own] for own in found]

        weights = functools.reduce(operator.mul, (rule[:, 2] for rule in rules.values()))

        def averaged(each: Summary) -> Summary:
            value, variance, lower, upper, median = jax.tree.map(
                lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest"),
                (each.value, each.se**2, each.lower, each.upper, each.median),
            )
            return Summary(value, jnp.sqrt(variance), lower, upper, each.status.max(0), median)

        return [list(map(averaged, own)) for own in lax.map(under, rules)]
