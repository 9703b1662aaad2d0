"""The numbers of a fit, each computed when it is first asked for."""

from typing import Any, NamedTuple

import numpy as np

from jaxcens.bayes.sampling import Draws
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.solution import Solution
from jaxcens.models.edges import without_abrupt_ends
from jaxcens.models.lot_effects import with_drawn_effects
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.regression import natural_estimate
from jaxcens.models.status import Status
from jaxcens.quantities.conditions import Asked
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.compiling import Kernel
from jaxcens.support.errors import InputError, NoEstimateError


class Interval(NamedTuple):
    lower: Any
    upper: Any


def _without_abrupt_ends(_: None, procedure: Procedure, sample: Sample, __: Any, estimate: Estimate) -> Any:
    model = procedure.model
    covariance = natural_estimate(model, estimate.params, estimate.covariance)[1]
    return without_abrupt_ends(model, model.distribution(estimate.params), model.observations(sample), covariance)


def _values(_: None, quantity: Estimand, model: Model, params: Any) -> Any:
    value = quantity.value(FittedModel(model, params))
    return value if quantity.rows else value + 0 * model.linear_predictors(params)[0]


def _values_in_a_lot(quantity: Estimand, procedure: Procedure, sample: Sample, _: Any, params: Any) -> Any:
    model, draws = procedure.model, tuple(x.reshape(-1, *x.shape[2:]) for x in params)
    value = quantity.value(with_drawn_effects(model, model.observations(sample), draws))
    return value.reshape(*params[0].shape[:2], *value.shape[1:])


class Estimates:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.sample = solution, solution.sample

    def estimate(self, quantity: Asked) -> Any:
        """Estimate a quantity.

        Args:
            quantity: A name such as "quantile(0.1)", "shape[A]" or "mean[temp=50]", or a function of the distribution.

        Returns:
            The estimate. For one sample, a quantity without one (an infinite posterior mean, say) raises
            `NoEstimateError`.
        """
        summary = self.solution.without_costly_limits(quantity)
        if not self.sample.batch_shape and (code := summary.status.max()):
            request = self.solution.estimand_for(quantity)
            why = request.quantity.why_missing(Status(code), bool(self.solution.procedure.bayes_settings))
            raise NoEstimateError(f"{request.name}: {why}", Status(code).label)
        return self.solution.public(summary.value)

    def se(self, quantity: Asked) -> Any:
        """Compute a quantity's standard error by the delta method, or its posterior standard deviation.

        Args:
            quantity: As for `estimate`.

        Returns:
            The standard error, or NaN if there is none.
        """
        return self.solution.public(self.solution.without_costly_limits(quantity).se)

    def interval(
        self, quantity: Asked, method: str | None = None, level: float | None = None, side: str | None = None
    ) -> Interval:
        """Compute a quantity's limits.

        Args:
            quantity: As for `estimate`.
            method: The interval method; by default, the fit's.
            level: The confidence level; by default, the fit's.
            side: "lower", "upper" or "both"; by default, the fit's.

        Returns:
            The `lower` and `upper` limits. An unbounded one is the end of the quantity's range, such as 0 or infinity,
            and one that was not found is NaN.
        """
        summary = self.solution.summary(
            quantity, self.solution.procedure.with_interval(method, level, side, self.sample.groups)
        )
        return Interval(self.solution.public(summary.lower), self.solution.public(summary.upper))

    def status_of(self, quantity: Asked) -> Any:
        """Say whether a quantity has an estimate.

        Args:
            quantity: As for `estimate`.

        Returns:
            As `status` does, but also the reasons that one quantity alone can have for lacking an estimate.
        """
        return self.solution.labels(self.solution.without_costly_limits(quantity).status)

    def draws(self, quantity: Asked) -> np.ndarray:
        """Compute a quantity at each posterior draw from `importance`, `gibbs` or `nuts`.

        Args:
            quantity: As for `estimate`.

        Returns:
            An array with the axes `([batch,] [group,] chain, draw)`.
        """
        if not isinstance(self.solution.estimate.details, Draws):
            raise InputError(
                f"{self.solution.procedure.estimator} makes no draws. Use the method importance, gibbs or nuts."
            )
        request = self.solution.estimand_for(quantity)
        params = self.solution.estimate.details.params
        if request.quantity.lots:
            values = self.solution.batch.run(_values_in_a_lot, request.quantity, self.solution.procedure, params)
        else:
            values = Kernel(_values)(request.quantity, self.solution.model, params)
        return self.solution.if_found(self.solution.of_group(request, values)).swapaxes(-1, -2)

    @property
    def status(self) -> Any:
        """The word "converged", or for a batch an array of that and the reasons for having no estimate."""
        return self.solution.labels(self.solution.codes)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at `distribution`."""
        return self.solution.if_found(np.atleast_2d(self.solution.centre.loglik).sum(axis=0))

    @property
    def distribution(self) -> Any:
        """The fitted distribution, or under formulas a `Regression`.

        For a Bayes method, each parameter is at its posterior median.
        """
        return self.solution.natural[0]

    @property
    def covariance(self) -> np.ndarray:
        """Of the family's own parameters in each group, on the last two axes. A fixed parameter has zeros.

        An abrupt end of the support has NaN. Under formulas it is of the coefficients and the other parameters, in
        the table's order.
        """
        if self.solution.procedure.bayes_settings:
            raise InputError("a posterior covariance often does not exist, so none is given. Use se() or draws().")
        if self.solution.model.edges:
            return self.solution.if_found(
                self.solution.batch.run(_without_abrupt_ends, None, self.solution.procedure, self.solution.estimate)
            )
        return self.solution.natural[1]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the method reports of itself, such as R-hat or the missing information. Separate groups give lists."""
        first = self.solution.diagnostics[0]
        if not self.sample.groups or self.solution.model.structure.is_joint:
            return first
        return {key: [group[key] for group in self.solution.diagnostics] for key in first}
