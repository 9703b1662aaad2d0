"""Least squares on the distribution function (Swain, Venkatraman and Wilson 1988)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, highest, weighted_sum
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, piece_by_piece
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.estimators.positions import positions
from jaxcens.models.existence import is_sought
from jaxcens.models.initial import initial_params
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault
from jaxcens.models.steps import natural_steps
from jaxcens.numerics import newton
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose, computed_once
from jaxcens.support.errors import unknown

_FORMS = ("plain", "weighted")


@dataclasses.dataclass(frozen=True)
class LeastSquares(Estimator):
    """Minimises Σ w (F(x) - E[F(X)])² over the timed failures, with E[F(X)] from the ranks and the removals.

    In the form `weighted`, w is 1 / Var[F(X)]. It has no standard errors, since it is less efficient than the MLE.
    """

    form: str = "plain"
    name = "least-squares"
    title = "least squares on the distribution function"
    intervals = ("none", "bootstrap")
    interval_for_one_sample = "bootstrap"
    cost = 4
    is_broad = False
    is_general = False
    uses_ranks = True

    def __post_init__(self) -> None:
        if self.form not in _FORMS:
            raise unknown("form of least-squares", self.form, _FORMS)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if model.family.traits.causes:
            return "the distribution function takes no account of causes"
        if model.support_moves:
            return "it could put an end of the support among the failures"
        return None if pattern.ranked else "it needs the order of the failures, which these rows leave open"

    def builds_on(self) -> Estimator:
        return MaximumLikelihood()

    @piece_by_piece
    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        return self.built_on(self.builds_on().estimate(model, data, None), model, data, experiment)

    def built_on(self, base: Estimate, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        count, axis = data.exact_count, model.family.traits.axis
        expected = positions(data, experiment, model.family)
        weight = count / jnp.where(count > 0, expected.variance, 1) if self.form == "weighted" else count
        # On the scale of a log-likelihood, for which the search's tolerances are set.
        weight *= data.exact_failures / jnp.maximum(weighted_sum(weight, expected.variance), 1e-30)
        weight, position = computed_once((weight, expected.exact))

        def terms(params: Vector) -> Array:
            misfit = jnp.expm1(model.at(params).log_survival_at(data.exact)) + position
            return -weighted_sum(weight, misfit**2) / 2

        tied = highest(axis(data.exact), count) == -highest(-axis(data.exact), count)
        too_few = (data.exact_failures < len(model.free)) | (tied & (len(model.free) > 1))
        start = choose(is_sought(model, base.status), base.params, initial_params(model, data))
        found = newton.maximise(terms, start, ~too_few, data.exact_failures, scales=natural_steps(model, data))
        status = first_fault((too_few, Status.TOO_FEW_POINTS), (~found.converged, Status.NOT_CONVERGED))
        return Estimate.without_errors(model, data, found.params, status)
