"""The maximum likelihood estimator."""

import dataclasses
from typing import Any

from jaxcens.errors import InputError
from jaxcens.estimators import descent, newton, weibull_profile
from jaxcens.estimators.base import Estimate, Estimator, Origin
from jaxcens.estimators.existence import existence
from jaxcens.model import Model
from jaxcens.numerics.vector import choose
from jaxcens.observations import Observations
from jaxcens.status import Status, unless

# After a user's optimiser, Newton only adds the last digits and checks the result.
_FINISHING_EVALUATIONS = 5


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """Newton's method from the family's start, or the tuned path where there is one."""

    name = "mle"
    title = "maximum likelihood"
    optimizer: Any = dataclasses.field(default=None, kw_only=True)
    tuned: bool = dataclasses.field(default=True, kw_only=True)
    retry: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise InputError(f"optimizer must be an Optax optimiser, such as optax.lbfgs(), not {self.optimizer!r}.")

    def thorough(self) -> "MaximumLikelihood | None":
        return None if self.retry or self.optimizer is not None else dataclasses.replace(self, retry=True)

    def estimate(self, model: Model, data: Observations, origin: Origin | None = None) -> Estimate:
        status = existence(model, data)
        exists, loglik, start = status == Status.CONVERGED, model.loglik(data), model.start(data)
        if self.optimizer is not None:
            near = descent.descend_all(self.optimizer, model, data, start, exists)
            best = newton.maximise(loglik, near, exists, data.failures, _FINISHING_EVALUATIONS)
        elif self.tuned and weibull_profile.applies(model, data):
            best = weibull_profile.solve(data, exists)
        else:
            best = newton.maximise(loglik, start, exists, data.failures)
        if self.retry and self.optimizer is None:
            lost = exists & ~best.converged
            again = newton.maximise(loglik, descent.retry_lost(model, data, start, lost), lost, data.failures)
            best = choose(lost, again, best)
        status = unless(status, (~best.converged, Status.NOT_CONVERGED))
        return Estimate(best.point, best.covariance, best.value, status)
