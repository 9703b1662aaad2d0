"""A user's own function as an estimator."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxcens.data.observations import Observations, lane_by_lane
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, piece_by_piece
from jaxcens.families.by_group import GROUP
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics import linalg
from jaxcens.support.errors import InputError
from jaxcens.support.user_code import blamed


@dataclasses.dataclass(frozen=True)
class OwnEstimator(Estimator):
    """`function` takes one Sample, or one group of one, and returns a distribution. NaN means no estimate.

    Any fixed values are given to it as the dict `fix`.
    """

    function: Callable[[Any], Any]
    name = "own"
    is_general = False
    takes_padded_schemes = False
    title = "your own estimator"
    intervals = ("none", "bootstrap")

    def __str__(self) -> str:
        return getattr(self.function, "__name__", self.name)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if model.fixed.keys() - {GROUP} and "fix" not in inspect.signature(self.function).parameters:
            return f"it has no way to learn the fixed values. Give it an argument for them, as in {self}(sample, fix)"
        return "it is given lives, and not each system's history" if pattern.repairs and pattern.truncated else None

    @piece_by_piece
    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        def one_lane(lane: Observations) -> Any:
            dist = self.function(lane.as_sample(), **({"fix": model.fixed} if model.fixed else {}))
            if not isinstance(dist, model.family) or any(map(jnp.ndim, dist.parameter_values.values())):
                raise InputError(
                    f"{self} must return one {model.family.__name__}, or set the estimator's distribution."
                )
            return tuple(x.astype(data.dtype) for x in model.params_of(dist))

        with blamed(f"the estimator {self}"):
            params = lane_by_lane(one_lane, data.lanes, data)
        status = first_fault((~jnp.isfinite(linalg.largest(params)), Status.OUT_OF_RANGE))
        return Estimate.without_errors(model, data, params, status)
