"""What the Bayes estimators share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.losses import Loss, within_reach
from jaxcens.bayes.posterior import Posterior, posterior_of
from jaxcens.bayes.priors import Prior
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, Summary
from jaxcens.families.mixtures import Mixture
from jaxcens.families.ranges import POSITIVE, UNIT
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.quantities import Estimand
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics.logs import log
from jaxcens.numerics.minima import least_between

# Shares of the posterior on which a quantity has no value, as where its formula overflows.
_MATTERS_TO_LIMITS, _MATTERS_TO_MEANS = 1e-4, 1e-10


class WeightedDraws(NamedTuple):
    """A posterior as weighted points: a grid or draws. `total` sums over them, and `largest` takes the maximum."""

    dist: FittedModel
    weight: Array
    log_weight: Array
    total: Callable[[Array], Array]
    largest: Callable[[Array], Array]
    truncated: Callable[[Array], Any]

    def log_mean(self, log_values: Array) -> tuple[Array, Any]:
        """ln E[exp(values)], and whether the points stop short of where that mean comes from."""
        terms = jnp.where(self.log_weight > -jnp.inf, self.log_weight + log_values, -jnp.inf)
        top = self.largest(terms)
        shares = jnp.exp(terms - top)
        return top + log(self.total(shares)), self.truncated(shares)


def _least_risk(
    weighted: WeightedDraws, loss: Loss, values: Array, quantity: Estimand, lower: Array, upper: Array
) -> tuple[Array, Any]:
    """The estimate with the least mean loss, and whether that was out of reach. It is sought well beyond the limits."""
    allowed = quantity.range
    if allowed in (POSITIVE, UNIT):  # `Tails` judges whether what lies beyond matters
        values = jnp.exp(within_reach(jnp.log(values)))

    def terms(x: Array) -> Array:
        return jnp.where(weighted.weight > 0, weighted.weight * loss.of(allowed.from_link(x), values), 0)

    one, other = map(allowed.to_link, (lower, upper))
    best, is_at_an_end = least_between(lambda x: weighted.total(terms(x)), 3 * one - 2 * other, 3 * other - 2 * one)
    return allowed.from_link(best), is_at_an_end | weighted.truncated(jnp.abs(terms(best)))


@dataclasses.dataclass(frozen=True)
class BayesEstimator(Estimator):
    """Its `Estimate` holds the posterior's mode and curvature in the posterior's own coordinates."""

    priors: tuple[Prior, ...] = dataclasses.field(default=(), kw_only=True)
    loss: Loss = dataclasses.field(default=Loss(), kw_only=True)
    intervals = ("equal-tailed", "hpd")

    def objection(self, model: Model, pattern: DataPattern) -> str | None:
        own = [model.structure.is_own(i) for i in range(len(model.free))]
        if self.priors[-1].target == "rate" and any(own) and not own[-1]:
            return "groups that share a scale but not a shape have no one rate. Put the prior on the scale"
        if issubclass(model.family, Mixture) and (vague := [x.target for x in self.priors if not x.is_proper]):
            return f"a part may have no units, so a mixture needs proper priors on {', '.join(vague)}"
        if (
            self.serves_lots
            and model.effect
            and any(x.target == model.effect.name and not x.is_proper for x in self.priors)
        ):
            return (
                f"{model.effect.name} needs a proper prior, such as halfnormal(s) with s the widest spread in question"
            )
        return super().objection(model, pattern)

    def improper(self, tails: Tails, has_mode: Any = True) -> Any:
        if all(prior.is_proper for prior in self.priors):
            return False
        return tails.diverges(lambda _: 0) | jnp.logical_not(has_mode)

    @staticmethod
    def no_moment(tails: Tails, quantity: Estimand, loss: Loss, estimate: Any = None) -> Any:
        if loss.always_exists(quantity):
            return False
        return tails.diverges(lambda dist: loss.log_integrand(quantity, dist, estimate))

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        posterior = posterior_of(model, self.priors, data)
        mode = posterior.mode()
        status = first_fault(
            (self.improper(Tails(posterior, mode.params), mode.converged), Status.IMPROPER_POSTERIOR),
            (~mode.converged, Status.NOT_CONVERGED),
        )
        return self.explore(posterior, Estimate(mode.params, mode.covariance, mode.value, status), experiment)

    def explore(self, posterior: Posterior, mode: Estimate, experiment: Any) -> Estimate:
        """Add what is costly and serves every quantity: a sampler's draws."""
        return mode

    def summarise(
        self,
        model: Model,
        data: Observations,
        estimate: Estimate,
        quantities: Sequence[Estimand],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> list[list[Summary]]:
        """For each quantity, a summary under each loss. `how` is the kind of interval and its level."""
        raise NotImplementedError

    def summaries(
        self,
        weighted: WeightedDraws,
        tails: Tails,
        quantity: Estimand,
        limits: Any,
        losses: Sequence[Loss],
        in_tails: Estimand | None = None,
    ) -> list[Summary]:
        """The estimate under each loss and the posterior standard deviation, each only if it exists.

        `in_tails` stands for the quantity in judging that.
        """
        (lower, median, upper), far = limits, in_tails or quantity
        weight, values = weighted.weight, quantity.value(weighted.dist)
        if quantity.may_not_exist:
            undefined = weighted.total(jnp.where(jnp.isnan(values), weight, 0))
            lower, median, upper = (jnp.where(undefined > _MATTERS_TO_LIMITS, jnp.nan, x) for x in limits)
            ignored = jnp.isnan(values) & (undefined < _MATTERS_TO_MEANS)
            weight, weighted = (
                jnp.where(ignored, 0, weight),
                weighted._replace(log_weight=jnp.where(ignored, -jnp.inf, weighted.log_weight)),
            )
        away = jnp.where(weight > 0, values - median, 0)
        shift = weighted.total(weight * away)
        squares = weight * away**2
        sd = jnp.sqrt(jnp.maximum(weighted.total(squares) - shift**2, 0))
        if not Loss().always_exists(quantity):
            no_variance = tails.diverges(lambda dist: 2 * far.log_size(dist)) | weighted.truncated(squares)
            sd = jnp.where(no_variance | jnp.isinf(sd), jnp.nan, sd)

        def under(loss: Loss) -> Summary:
            if loss.kind == "absolute":
                value, cut_short = median, False
            elif loss.function is not None:
                value, cut_short = _least_risk(weighted._replace(weight=weight), loss, values, quantity, lower, upper)
            elif loss.kind == "squared":
                value, cut_short = median + shift, weighted.truncated(weight * jnp.abs(away))
            else:
                log_mean, cut_short = weighted.log_mean(loss.log_integrand(quantity, weighted.dist))
                value = loss.from_log_mean(log_mean)
            missing = self.no_moment(tails, far, loss, median) | cut_short | ~jnp.isfinite(value)
            if loss.is_a_power:
                missing |= weighted.total(jnp.where(values < 0, weight, 0)) > 0
            return Summary(value, sd, lower, upper, first_fault((missing, Status.NO_MOMENT)), median)

        return list(map(under, losses))
