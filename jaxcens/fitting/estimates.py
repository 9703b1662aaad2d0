"""The numbers of a fit, each computed when it is first asked for."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.bayes.sampling import Draws
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Summary
from jaxcens.families import Family
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.conditions import Condition, one_request, requests_of
from jaxcens.models.edges import without_abrupt_ends
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.quantities import Quantity, Request
from jaxcens.models.status import Status
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.user_state import users_code_in, versions_of
from jaxcens.support.errors import InputError, NoEstimateError


class Interval(NamedTuple):
    lower: Any
    upper: Any


def _natural(_: None, model: Model, point: Any, covariance: Any) -> tuple[Family, Any]:
    return model.natural(point, covariance)


def _without_abrupt_ends(_: None, procedure: Procedure, sample: Sample, __: Any, estimate: Estimate) -> Any:
    model = procedure.model
    covariance = model.natural(estimate.point, estimate.covariance)[1]
    return without_abrupt_ends(model, model.distribution(estimate.point), model.observations(sample), covariance)


def _values(quantity: Quantity, model: Model, point: Any) -> Any:
    value = quantity.value(FittedModel(model, point))
    return value if quantity.rows else value + 0 * model.linear_predictors(point)[0]


def _at_values(_: None, procedure: Procedure, sample: Sample, __: Any, values: Any) -> Estimate:
    model = procedure.model
    return Estimate.without_errors(model, model.observations(sample), model.point_at(values), np.int32(0))


class Estimates:
    def __init__(
        self,
        sample: Sample,
        batch: Batch,
        procedure: Procedure,
        estimate: Estimate,
        asked: list[Request],
        at: Sequence[Condition] = (),
    ):
        self.sample, self._conditions = sample, at
        self._batch, self._procedure, self._estimate = batch, procedure, estimate
        self._family, model = procedure.model.family, procedure.model
        standing = [*model.reported, *(() if model.has_formulas else self._family._also_reported)]
        self._requests = list(dict.fromkeys(requests_of(standing, model, sample.groups) + asked))
        codes = np.atleast_2d(estimate.status)
        self._codes = codes[np.argmax(codes != Status.CONVERGED, axis=0), np.arange(batch.count)]
        self._known: dict[tuple[Any, ...], Summary] = {}

    def _public(self, lanes: Any) -> Any:
        values = lanes.T.reshape((*self.sample.batch_shape, *lanes.T.shape[1:]))
        return values if values.ndim else values.item()

    def _if_found(self, lanes: Any) -> Any:
        return self._public(np.where(self._codes == Status.CONVERGED, lanes, np.nan))

    def _labels(self, codes: np.ndarray) -> Any:
        return self._public(np.array([status.label for status in Status])[codes])

    def _summaries(self, quantities: list[Quantity], procedure: Procedure) -> list[Summary]:
        how = procedure.limits, procedure.level, procedure.side
        keys = [(quantity, versions_of(users_code_in(quantity.argument)), how) for quantity in quantities]
        if new := list(dict.fromkeys(key for key in keys if key not in self._known)):
            found = self._batch.summarise(procedure, self._estimate, tuple(key[0] for key in new))
            self._known.update(zip(new, found, strict=True))
        return [self._known[key] for key in keys]

    def _request(self, quantity: Any) -> Request:
        whole = len(self._procedure.model.reported_groups(self.sample.groups)) or 1
        named = [r for r in self._requests if r.name == quantity and (len(r.columns) == whole or r.quantity.pair)]
        return named[0] if named else one_request(quantity, self._procedure.model, self.sample.groups, self._conditions)

    def _of_group(self, request: Request, lanes: Any) -> Any:
        """The one group that the request is for, or all."""
        if request.per_group or not self.sample.groups:
            return lanes
        return jax.tree.map(lambda x: x[..., request.columns[0][1], :], lanes)

    def _summary(self, quantity: Any, procedure: Procedure) -> Summary:
        request = self._request(quantity)
        procedure.check(self._batch.pattern, [request])
        return self._of_group(request, self._summaries([request.quantity], procedure)[0])

    def _without_costly_limits(self, quantity: Any) -> Summary:
        procedure = self._procedure
        if procedure.limits.cost:
            procedure = procedure.with_interval("none")
        return self._summary(quantity, procedure)

    def estimate(self, quantity: Any) -> Any:
        """A quantity's estimate. Give a name such as "quantile(0.1)", "shape[A]" or "mean[temp=50]", or a function.

        For one sample, a quantity without an estimate (a posterior mean that is infinite, say) is an error.
        """
        summary = self._without_costly_limits(quantity)
        if not self.sample.batch_shape and (code := summary.status.max()):
            request = self._request(quantity)
            why = request.quantity.why_missing(Status(code), bool(self._procedure.bayes_settings))
            raise NoEstimateError(f"{request.name}: {why}", Status(code).label)
        return self._public(summary.value)

    def se(self, quantity: Any) -> Any:
        """Its standard error by the delta method, or its posterior standard deviation (NaN if there is none)."""
        return self._public(self._without_costly_limits(quantity).se)

    def interval(
        self, quantity: Any, method: str | None = None, level: float | None = None, side: str | None = None
    ) -> Interval:
        """Its (lower, upper) limits, by the fit's own method, level and side unless others are given.

        An unbounded limit is the end of the quantity's range, such as 0 or infinity. One that was not found is NaN.
        """
        summary = self._summary(quantity, self._procedure.with_interval(method, level, side))
        return Interval(self._public(summary.lower), self._public(summary.upper))

    def status_of(self, quantity: Any) -> Any:
        """Like `status`, but also with the reasons that one quantity alone can have for lacking an estimate."""
        return self._labels(self._without_costly_limits(quantity).status)

    def draws(self, quantity: Any) -> np.ndarray:
        """Its posterior draws from `gibbs` or `nuts`, with the axes ([batch,] [group,] chain, draw)."""
        if not isinstance(self._estimate.details, Draws):
            raise InputError(f"{self._procedure.estimator} makes no draws. Use the method gibbs or nuts.")
        request = self._request(quantity)
        values = Kernel(_values, request.quantity)(self._procedure.model, self._estimate.details.point)
        return self._if_found(self._of_group(request, values)).swapaxes(-1, -2)

    @property
    def status(self) -> Any:
        """The word "converged", or for a batch an array of that and the reasons for having no estimate."""
        return self._labels(self._codes)

    @functools.cached_property
    def _centre(self) -> Estimate:
        """The estimate as a point of the model. For a Bayes method that is each parameter's posterior median."""
        if not self._procedure.bayes_settings:
            return self._estimate
        names = self._procedure.model.estimated
        summaries = self._summaries([self._request(name).quantity for name in names], self._procedure)
        medians = {name: summary.median for name, summary in zip(names, summaries, strict=True)}
        return self._batch.run(_at_values, None, self._procedure, medians)

    @property
    def loglik(self) -> Any:
        """At `distribution`."""
        return self._if_found(np.atleast_2d(self._centre.loglik).sum(axis=0))

    @functools.cached_property
    def _natural(self) -> tuple[Family, Any]:
        found = Kernel(_natural)(self._procedure.model, self._centre.point, self._centre.covariance)
        return jax.tree.map(self._if_found, found)

    @property
    def distribution(self) -> Any:
        """The fitted distribution, or under formulas a `Regression`.

        For a Bayes method, each parameter is at its posterior median.
        """
        return self._natural[0]

    @property
    def covariance(self) -> np.ndarray:
        """Of the family's own parameters in each group, on the last two axes. A fixed parameter has zeros.

        An abrupt end of the support has NaN. Under formulas it is of the coefficients and the other parameters, in
        the table's order.
        """
        if self._procedure.bayes_settings:
            raise InputError("a posterior covariance often does not exist, so none is given. Use se() or draws().")
        if self._procedure.model.edges:
            return self._if_found(self._batch.run(_without_abrupt_ends, None, self._procedure, self._estimate))
        return self._natural[1]

    @functools.cached_property
    def _diagnostics(self) -> list[dict[str, Any]]:
        """One sample's, for each group; or for all at once, if they were fitted together."""
        self._require_one("diagnostics")
        lanes = [(..., *lane) for lane in np.ndindex(self._estimate.status.shape)]
        lanes = [(..., 0)] if self._procedure.model.structure.is_joint else lanes
        details = [jax.tree.map(lambda x, lane=lane: x[lane], self._estimate.details) for lane in lanes]
        return list(map(self._procedure.estimator.diagnostics, details))

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the method reports of itself, such as R-hat or the missing information. Separate groups give lists."""
        first = self._diagnostics[0]
        if not self.sample.groups or self._procedure.model.structure.is_joint:
            return first
        return {key: [group[key] for group in self._diagnostics] for key in first}

    def _require_one(self, what: str) -> None:
        if self.sample.batch_shape:
            raise InputError(f"{what} is for one sample, not a batch. Fit one with samples[i], or use to_pandas().")

    def _columns(self, requests: list[Request]) -> dict[str, tuple[Quantity, Summary]]:
        """Each name to report, with its quantity and its numbers in their public form."""
        summaries = self._summaries([request.quantity for request in requests], self._procedure)
        return {
            name: (request.quantity, jax.tree.map(lambda x, g=group: self._public(np.atleast_2d(x)[g]), summary))
            for request, summary in zip(requests, summaries, strict=True)
            for name, group in request.columns
        }
