"""A family, a method and an interval, checked against each other. Fits and studies run the same procedure."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens import notation
from jaxcens.errors import InputError, probability, unknown
from jaxcens.estimators.base import Estimate, Estimator, Origin
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.intervals import wald
from jaxcens.model import Model
from jaxcens.observations import Observations
from jaxcens.quantities import Quantity
from jaxcens.status import over_groups

METHODS: dict[str, type[Estimator]] = {method.name: method for method in (MaximumLikelihood,)}
_LIMITS = {"wald": wald.wald, "log-wald": wald.log_wald}


class Summary(NamedTuple):
    value: Array
    se: Array
    lower: Array
    upper: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Procedure:
    model: Model
    estimator: Estimator = dataclasses.field(metadata={"static": True})
    interval: str = dataclasses.field(metadata={"static": True})
    level: float = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        distribution: Any,
        method: str = "mle",
        fix: Mapping[str, Any] | None = None,
        interval: str | None = None,
        level: float = 0.95,
        optimizer: Any = None,
    ) -> "Procedure":
        model, estimator = Model.of(distribution, fix), notation.build("method", method, METHODS)
        if optimizer is not None:
            if not isinstance(estimator, MaximumLikelihood):
                raise InputError(f"optimizer= is for the method mle, not {estimator.name}. Leave it out.")
            estimator = dataclasses.replace(estimator, optimizer=optimizer)
        return cls(model, estimator, estimator.intervals[0], 0.95).with_interval(interval, level)

    def with_interval(self, interval: str | None, level: float | None) -> "Procedure":
        if interval is not None and interval not in self.estimator.intervals:
            raise unknown("interval", interval, self.estimator.intervals)
        level = self.level if level is None else probability("level", level)
        return dataclasses.replace(self, interval=interval or self.interval, level=level)

    def traits(self) -> dict[str, str]:
        """Short texts for the settings in which two procedures can differ."""
        return {
            "method": str(self.estimator),
            "distribution": self.model.family.name,
            "fix": ",".join(f"{name}={notation.write_value(value)}" for name, value in self.model.fixed.items()),
            "interval": self.interval,
            "level": f"{100 * self.level:g}%",
        }

    def thorough(self) -> "Procedure | None":
        estimator = self.estimator.thorough()
        return None if estimator is None else dataclasses.replace(self, estimator=estimator)

    def estimate(self, data: Observations, origin: Origin) -> Estimate:
        return self.estimator.estimate(self.model, data, origin)

    def summarise(self, data: Observations, origin: Origin, estimate: Estimate, quantity: Quantity) -> Summary:
        """The lanes are (replicate) or (group, replicate). If one group has no estimate, none has."""
        status = over_groups(estimate.status) if len(data.lanes) == 2 else estimate.status
        delta = wald.delta_method(self.model, estimate, quantity)
        limits = _LIMITS[self.interval](delta, quantity, self.level)
        return Summary(*(jnp.broadcast_to(x, data.lanes) for x in (delta.value, delta.se, *limits, status)))
