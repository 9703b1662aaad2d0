"""The maximum likelihood estimator."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.errors import InputError, unknown
from jaxcens.estimators import descent, newton, weibull_profile
from jaxcens.estimators.base import Estimate, Estimator, Origin, Traits
from jaxcens.estimators.bias import corrected
from jaxcens.estimators.existence import existence
from jaxcens.families import Weibull3
from jaxcens.model import Model
from jaxcens.numerics.vector import choose
from jaxcens.observations import Observations
from jaxcens.status import Status, over_groups, unless

# After a user's optimiser, Newton only adds the last digits and checks the result.
_FINISHING_EVALUATIONS = 5
_LEAST_LOG_POWER = math.log(0.02)


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """Newton's method from the family's start, or the tuned path where there is one."""

    bias: str = "uncorrected"
    name = "mle"
    shares = True
    optimizer: Any = dataclasses.field(default=None, kw_only=True)
    tuned: bool = dataclasses.field(default=True, kw_only=True)
    retry: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.bias not in ("corrected", "uncorrected"):
            raise unknown("bias", self.bias, ("corrected", "uncorrected"))
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise InputError(f"optimizer must be an Optax optimiser, such as optax.lbfgs(), not {self.optimizer!r}.")

    @property
    def title(self) -> str:  # type: ignore[override]
        return "maximum likelihood" + (", corrected for bias" if self.uses_scheme else "")

    @property
    def uses_scheme(self) -> bool:  # type: ignore[override]
        return self.bias == "corrected"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 200 if self.uses_scheme else 1

    @property
    def maximises(self) -> bool:  # type: ignore[override]
        return self.bias == "uncorrected"

    def refusal(self, model: Model, traits: Traits) -> str | None:
        if self.uses_scheme and (model.shared or traits.truncated):
            return "the correction is not available with shared parameters or late entries"
        if self.uses_scheme and model.family is Weibull3 and "threshold" in model.free:
            return "the correction needs a support that does not depend on a parameter"
        return "an optimizer cannot be used with shared parameters" if model.shared and self.optimizer else None

    def thorough(self) -> "MaximumLikelihood | None":
        return None if self.retry or self.optimizer is not None else dataclasses.replace(self, retry=True)

    def estimate(self, model: Model, data: Observations, origin: Origin | None = None) -> Estimate:
        status = existence(model, data)
        exists = (over_groups(status) if model.joined else status) == Status.CONVERGED
        start, units = model.start(data), model.units(data)

        def degenerate(point: Any) -> Any:
            return (
                "power" in model.free
                and model.family._limits() != ()
                and not model.joined
                and point[model.free.index("power")] < _LEAST_LOG_POWER
            )

        def climb(point: Any, wanted: Array, evaluations: int = 200) -> newton.Optimum:
            return newton.maximise(
                model.loglik(data), point, wanted, model.total(data.failures), evaluations, units, degenerate
            )

        if self.optimizer is not None:
            best = climb(
                descent.descend_all(self.optimizer, model, data, start, exists), exists, _FINISHING_EVALUATIONS
            )
        elif self.tuned and weibull_profile.applies(model, data):
            best = weibull_profile.solve(data, exists)
        else:
            best = climb(start, exists)
        edges = _edges(model, data, degenerate)
        if self.retry and self.optimizer is None and not model.joined:
            lost = exists & (unless(status, *edges(best)) == Status.NOT_CONVERGED)
            again = climb(descent.retry_lost(model, data, start, lost), lost)
            best = choose(lost & (again.converged | (again.value > best.value)), again, best)
        estimate = Estimate(best.point, best.covariance, best.value, unless(status, *edges(best)))
        return corrected(model, data, estimate, origin and origin.scheme) if self.uses_scheme else estimate


def _edges(model: Model, data: Observations, degenerate: Any) -> Any:
    """A function that gives the faults of a search's end: the edge that it ran to, or that it found nothing."""
    family, limits = model.family, []
    if not model.fixed and not model.shared:
        limits = [MaximumLikelihood().estimate(Model(limit, {}), data) for limit in family._limits()]

    def faults(best: newton.Optimum) -> list[tuple[Any, Status]]:
        found: list[tuple[Any, Status]] = [(degenerate(best.point), Status.DEGENERATE)]
        if family is Weibull3 and "threshold" in model.free:
            dist: Any = model.distribution(best.point)
            touching = data.first_failure(family._axis) - dist.threshold < 1e-3 * dist.scale
            found.append((~best.converged & touching & (dist.shape < 1.01), Status.UNBOUNDED))
        for limit in limits:
            # Either a local maximum that the limit beats, or a search that has crept up on the limit's own maximum.
            behind = jnp.where(limit.status == Status.CONVERGED, limit.loglik - best.value, jnp.nan)
            found.append(
                (jnp.where(best.converged, behind > 1e-9, (behind > -1e-7) & (behind < 0.05)), Status.BEST_IS_A_LIMIT)
            )
        return [*found, (~best.converged, Status.NOT_CONVERGED)]

    return faults
