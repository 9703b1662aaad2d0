"""What the Bayes estimators share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxcens.bayes.losses import Loss
from jaxcens.bayes.posterior import Posterior, posterior_of
from jaxcens.bayes.priors import Prior
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, Summary
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault
from jaxcens.quantities.estimand import Estimand


@dataclasses.dataclass(frozen=True)
class BayesEstimator(Estimator):
    """Its `Estimate` holds the posterior's mode and curvature in the posterior's own coordinates."""

    priors: tuple[Prior, ...] = dataclasses.field(default=(), kw_only=True)
    loss: Loss = dataclasses.field(default=Loss(), kw_only=True)
    intervals = ("equal-tailed", "hpd")
    takes_an_order: ClassVar[bool] = False

    def objection(self, model: Model, pattern: DataPattern) -> str | None:
        own = [model.structure.is_own(i) for i in range(len(model.free))]
        if any(own) and any(x.rate_of and x.parameter in model.common for x in self.priors):
            return "groups that share a scale but not a shape have no one rate. Put the prior on the scale"
        if any(x.above for x in self.priors) and not self.takes_an_order:
            return "it needs a prior that is smooth or conjugate, and an order cuts it off"
        if "mixture(" in model.family.name and (vague := [x.target for x in self.priors if not x.is_proper]):
            return f"a part may have no units, so a mixture needs proper priors on {', '.join(vague)}"
        spreads = [x.name for x in model.effects if self.serves_lots]
        if vague := [x.target for x in self.priors if x.target in spreads and not x.is_proper]:
            return f"{vague[0]} needs a proper prior, such as halfnormal(s) with s the widest spread in question"
        return super().objection(model, pattern)

    def improper(self, tails: Tails, has_mode: Any = True) -> Any:
        if all(prior.is_proper for prior in self.priors):
            return False
        return tails.diverges(lambda _: 0) | jnp.logical_not(has_mode)

    @staticmethod
    def no_moment(tails: Tails, quantity: Estimand, loss: Loss) -> Any:
        if loss.always_exists(quantity):
            return False
        return tails.diverges(lambda dist: loss.log_integrand(quantity, dist))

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
        """Return for each quantity a summary under each loss. `how` is the kind of interval and its level."""
        raise NotImplementedError
