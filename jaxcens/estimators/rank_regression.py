"""Median rank regression: the least-squares line of the probability plot."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxcens.data.observations import Observations, highest, weighted_sum
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, piece_by_piece
from jaxcens.estimators.positions import median_ranks, positions
from jaxcens.families.location_scale import LocationScale
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault
from jaxcens.support.errors import unknown


@dataclasses.dataclass(frozen=True)
class RankRegression(Estimator):
    """The least-squares line through the failures on probability paper, at the median ranks (i - 0.3)/(n + 0.4)
    (Benard and Bos-Levenbach 1953).

    `errors` names the axis along which misfit is measured: "time" is RRX in Weibull++, and "probability" RRY.

    It has no standard errors. The likelihood's would be too small, since it is less efficient than the MLE.
    """

    errors: str = "time"
    name = "rank-regression"
    is_general = False
    title = "median rank regression"
    intervals = ("none", "bootstrap")
    interval_for_one_sample = "bootstrap"
    uses_ranks = True

    def __post_init__(self) -> None:
        if self.errors not in ("time", "probability"):
            raise unknown("axis for the errors", self.errors, ("time", "probability"))

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if not issubclass(model.family, LocationScale):
            return "it needs a family that is a straight line on some probability paper"
        return None if pattern.ranked else "it needs the order of the failures, which these rows leave open"

    @piece_by_piece
    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        family: Any = model.family
        count, y = data.exact_count, family.traits.axis(data.exact)
        z = family.standard_at(-jnp.log1p(-median_ranks(positions(data, experiment, family).exact, data.units)))
        location, slope = family.known_line(model.fixed)
        centre = [weighted_sum(count, x) / data.exact_failures for x in (y, z)] if location is None else [location, 0]
        too_few = data.exact_failures == 0
        if slope is None:
            dy, dz = y - centre[0], z - centre[1]
            across = dz if self.errors == "time" else dy
            slope = weighted_sum(count, across * dz) / weighted_sum(count, across * dy)
            too_few |= (highest(y, count) == -highest(-y, count)) & (location is None)
        params = model.params_of(
            family.from_location_and_slope(centre[0] - centre[1] / slope, slope + jnp.zeros_like(data.units))
        )
        status = first_fault((too_few, Status.TOO_FEW_POINTS), (~(slope > 0), Status.OUT_OF_RANGE))
        return Estimate.without_errors(model, data, params, status)
