"""The maximum likelihood estimator."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.estimators import descent, newton, weibull_profile
from jaxcens.estimators.base import Estimate, Estimator, Origin, Traits
from jaxcens.estimators.bias import corrected
from jaxcens.families import Weibull3
from jaxcens.models.edges import Fold, end_exponent
from jaxcens.models.existence import existence
from jaxcens.models.model import Model
from jaxcens.models.status import Status, over_groups, unless
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.support.errors import InputError, unknown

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
        if self.uses_scheme and model.support_moves:
            return "the correction needs a support that does not depend on a parameter"
        return "an optimizer cannot be used with shared parameters" if model.shared and self.optimizer else None

    def thorough(self) -> "MaximumLikelihood | None":
        return None if self.retry or self.optimizer is not None else dataclasses.replace(self, retry=True)

    def estimate(self, model: Model, data: Observations, origin: Origin | None = None) -> Estimate:
        status = existence(model, data)
        exists = (over_groups(status) if model.joined else status) == Status.CONVERGED
        start = model.start(data)

        def degenerate(point: Any) -> Any:
            return (
                "power" in model.free
                and model.family._limits() != ()
                and not model.joined
                and point[model.free.index("power")] < _LEAST_LOG_POWER
            )

        def climb(point: Any, wanted: Array, evaluations: int = 200) -> newton.Optimum:
            return newton.maximise_model(model, data, model.loglik(data), point, wanted, evaluations, degenerate)

        if self.optimizer is not None:
            best = climb(
                descent.descend_all(self.optimizer, model, data, start, exists), exists, _FINISHING_EVALUATIONS
            )
        elif self.tuned and weibull_profile.applies(model, data):
            best = weibull_profile.solve(data, exists)
        else:
            best = climb(start, exists)
        edges = _edges(model, data, degenerate)
        if best.step is None:
            best = best._replace(step=tuple(map(jnp.zeros_like, start)), gain=jnp.zeros_like(start[0]))
        if self.retry and self.optimizer is None and not model.joined:
            lost = exists & (unless(status, *edges(best)) == Status.NOT_CONVERGED)
            again = climb(descent.retry_lost(model, data, start, lost), lost)
            # Far out on a ridge a formula loses its digits, so there only a true maximum can beat the first search.
            higher = (again.value > best.value) & ~_runs_off(best, start)
            best = choose(lost & (again.converged | higher), again, best)
        *faults, failed = edges(best)
        if self.retry:  # only once a second method has found nothing higher
            faults.append((_runs_off(best, start), Status.BEST_IS_A_LIMIT))
        outwards = jnp.sign(linalg.dot(tuple(map(jnp.subtract, best.point, start)), best.step))
        drift = tuple(outwards * dx for dx in best.step)
        estimate = Estimate(best.point, best.covariance, best.value, unless(status, *faults, failed), drift=drift)
        return corrected(model, data, estimate, origin and origin.scheme) if self.uses_scheme else estimate


def _runs_off(best: newton.Optimum, start: Vector) -> Array:
    """Whether the search has gone far, and would go further, on a likelihood that has all but stopped rising.

    Towards an asymptote the Newton step stays about 1 while the rise that it promises dies away. A search that has
    merely failed still promises a real rise, or has not moved.
    """
    gone = tuple(map(jnp.subtract, best.point, start))
    distance, moving = (
        linalg.largest(gone),
        ~best.converged & jnp.isfinite(best.value) & (linalg.largest(best.step) > 0.01),
    )
    outwards = (distance > 4) & (linalg.dot(gone, best.step) > 0) & (best.gain < 1e-4)
    # Further out still, a formula's rounding blurs both the direction and the rise.
    return moving & (outwards | ((distance > 15) & (best.gain < 1e-2)))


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
        for side in model.edges if len(data.exact_count) else ():
            touches = [
                x
                for i, x in Fold.of(model, data).touching(best.point).items()
                if model.slots[i][0] == model.edges[side]
            ]
            soars = end_exponent(model.distribution(best.point), side, data) < 0
            found.append((jnp.stack(touches).any(0) & soars, Status.UNBOUNDED))
        for limit in limits:
            # Either a local maximum that the limit beats, or a search that has crept up on the limit's own maximum.
            behind = jnp.where(limit.status == Status.CONVERGED, limit.loglik - best.value, jnp.nan)
            found.append(
                (jnp.where(best.converged, behind > 1e-9, (behind > -1e-7) & (behind < 0.05)), Status.BEST_IS_A_LIMIT)
            )
        return [*found, (~best.converged, Status.NOT_CONVERGED)]

    return faults
