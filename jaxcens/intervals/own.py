"""A user's own function as an interval method."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimator, Summary
from jaxcens.estimators.own_numbers import OfSamples, numbers_in
from jaxcens.intervals.wald import NoInterval
from jaxcens.models.model import Model
from jaxcens.quantities.estimand import Estimand


@dataclasses.dataclass(frozen=True)
class OwnLimits(NoInterval):
    """`own` returns a dict of lower and upper limits. Its further argument is the level, as a plain number."""

    own: OfSamples
    name = "own"

    @property
    def function(self) -> Callable[..., Any]:
        return self.own.function

    def __str__(self) -> str:
        return self.own.name

    def at_level(self, level: float) -> "OwnLimits":
        return OwnLimits(self.own._replace(further=(level,)))

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        return self.own.refusal(model, pattern)

    def put_into(self, found: dict[Estimand, Summary], model: Model, data: Observations) -> dict[Estimand, Summary]:
        """Return the summaries with its limits, which are NaN for a quantity that it does not name."""
        pairs = self.own(model, data, lambda x: numbers_in(x, self.own.name, data.dtype, are_limits=True))
        lower, upper = ({name: pair[i] for name, pair in pairs.items()} for i in (0, 1))
        return {
            quantity: summary._replace(
                lower=self.own.of_quantity(quantity, lower, model, data),
                upper=self.own.of_quantity(quantity, upper, model, data),
            )
            for quantity, summary in found.items()
        }
