"""A family, a method and an interval, checked against each other. Fits and studies run the same procedure."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcens import notation
from jaxcens.bayes.base import BayesEstimator
from jaxcens.errors import InputError, probability, unknown
from jaxcens.estimators.base import Estimate, Estimator, Origin, Summary, Traits
from jaxcens.fitting.methods import METHODS, estimator_of, methods_that_serve
from jaxcens.intervals import wald
from jaxcens.model import Model
from jaxcens.observations import Observations
from jaxcens.quantities import Quantity, Request
from jaxcens.status import Status, over_groups, unless

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Procedure:
    model: Model
    estimator: Estimator = dataclasses.field(metadata=_STATIC)
    interval: str = dataclasses.field(metadata=_STATIC)
    level: float = dataclasses.field(metadata=_STATIC)

    @classmethod
    def of(
        cls,
        distribution: Any,
        method: str = "mle",
        fix: Mapping[str, Any] | None = None,
        interval: str | None = None,
        level: float = 0.95,
        prior: Mapping[str, Any] | None = None,
        loss: str | None = None,
        optimizer: Any = None,
    ) -> "Procedure":
        model = Model.of(distribution, fix)
        estimator = estimator_of(method, model, prior, loss, optimizer)
        return cls(model, estimator, estimator.intervals[0], 0.95).with_interval(interval, level)

    def with_interval(self, interval: str | None, level: float | None) -> "Procedure":
        own = self.estimator.intervals
        if interval is not None and interval not in own:
            if others := [name for name, method in METHODS.items() if interval in method.intervals]:
                raise InputError(
                    f"{self.estimator.name} has no {interval} interval. Choose from {', '.join(own)}, or use one of "
                    f"the methods {', '.join(others)}."
                )
            raise unknown("interval", interval, own)
        level = self.level if level is None else probability("level", level)
        return dataclasses.replace(self, interval=interval or self.interval, level=level)

    def check(self, traits: Traits, requests: Sequence[Request]) -> None:
        """Refuse what cannot work on such data, and say what can."""
        if reason := self.estimator.refusal(self.model, traits):
            serving = methods_that_serve(self.model, self.estimator, traits)
            raise InputError(
                f"{self.estimator} cannot be used here: {reason}. These methods can: {', '.join(serving)}."
            )
        if isinstance(self.estimator, BayesEstimator):
            for request in requests:
                self.estimator.loss.check(request.name, request.quantity)

    @property
    def bayes_settings(self) -> dict[str, Any]:
        if not isinstance(self.estimator, BayesEstimator):
            return {}
        return {
            "prior": {prior.target: prior.text for prior in self.estimator.priors},
            "loss": str(self.estimator.loss),
        }

    def settings(self) -> dict[str, str]:
        """Short texts for all in which two procedures can differ."""
        bayes = self.bayes_settings
        return {
            "method": str(self.estimator),
            "distribution": self.model.family.name,
            "fix": ",".join(f"{name}={notation.write_value(value)}" for name, value in self.model.fixed.items()),
            "prior": ",".join(f"{name}={text}" for name, text in bayes.get("prior", {}).items()),
            "loss": bayes.get("loss", ""),
            "interval": self.interval,
            "level": f"{100 * self.level:g}%",
        }

    def thorough(self) -> "Procedure | None":
        estimator = self.estimator.thorough()
        return None if estimator is None else dataclasses.replace(self, estimator=estimator)

    def estimate(self, data: Observations, origin: Origin) -> Estimate:
        return self.estimator.estimate(self.model, data, origin)

    def summarise(
        self, data: Observations, origin: Origin, estimate: Estimate, quantities: Sequence[Quantity]
    ) -> list[Summary]:
        """The lanes are (replicate) or (group, replicate). If one group has no estimate, none has."""
        how = self.interval, self.level
        known = [q for q in quantities if q.kind == "parameter" and q.argument in self.model.fixed]
        wanted = [q for q in quantities if q not in known]
        if isinstance(self.estimator, BayesEstimator):
            summaries = self.estimator.summarise(self.model, data, estimate, wanted, how)
        else:
            summaries = [wald.summary(self.model, estimate, quantity, *how) for quantity in wanted]
        found = dict(zip(wanted, summaries, strict=True))
        for quantity in known:
            value = self.model.fixed[quantity.argument]
            found[quantity] = Summary(value, jnp.zeros((), data.dtype), value, value, median=value)
        status = over_groups(estimate.status) if len(data.lanes) == 2 else estimate.status
        return [_blanked(found[quantity], status, data) for quantity in quantities]


def _blanked(summary: Summary, overall: Any, data: Observations) -> Summary:
    """NaN for all that has no meaning. A quantity without an estimate of its own may still have limits."""
    status = jnp.broadcast_to(unless(overall, (True, summary.status)), data.lanes)
    usable = (overall == Status.CONVERGED) & (status != Status.NOT_CONVERGED)
    numbers = {name: jnp.where(usable, getattr(summary, name), jnp.nan) for name in ("se", "lower", "upper", "median")}
    value = jnp.where(status == Status.CONVERGED, summary.value, jnp.nan)
    return Summary(value=value, status=status, doubtful=usable & summary.doubtful, **numbers)
