"""The workings of a fit: what plots, checks and predictions need beside its public numbers."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, has_repairs
from jaxcens.estimators.base import Estimate, Summary
from jaxcens.estimators.own_numbers import OwnNumbers
from jaxcens.families import Family
from jaxcens.families.composite import Composite
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.calibration import summarise
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.run_to_failure import shapes_behind, unbounded_if_allowed
from jaxcens.models.model import Model
from jaxcens.models.regression import natural_estimate
from jaxcens.models.status import Status
from jaxcens.quantities.conditions import Condition, named_estimand, named_estimands
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.names import B10_LIFE, NamedEstimand
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.user_state import users_code_in, versions_of
from jaxcens.support.errors import InputError


def _natural(_: None, model: Model, params: Any, covariance: Any) -> tuple[Family, Any]:
    return natural_estimate(model, params, covariance)


def _at_values(_: None, procedure: Procedure, sample: Sample, __: Any, values: Any) -> Estimate:
    model = procedure.model
    return Estimate.without_errors(model, model.observations(sample), model.params_from_values(values), np.int32(0))


def _within_the_order(_: None, procedure: Procedure, sample: Sample, __: Any, estimate: Estimate) -> Estimate:
    return procedure.within_the_order(procedure.model.observations(sample), estimate)


def _lives_to_report(family: Any) -> list[str]:
    """B10 life: of the whole, of each part, and with each cause designed out."""
    views = family.views() if issubclass(family, Composite) else {}
    return [
        B10_LIFE,
        *(f"{B10_LIFE}[{label}]" for label in sorted(views, key=lambda x: x not in family.recipe.labels)),
    ]


class Solution:
    """A procedure's estimate for a batch of samples, on the internal axes. Summaries are computed on first use."""

    def __init__(
        self,
        batch: Batch,
        procedure: Procedure,
        estimate: Estimate,
        asked: list[NamedEstimand],
        at: Sequence[Condition] = (),
    ):
        self.observed, self.conditions = batch.observed, at
        self.sample, self.source = (sample := batch.given), batch.observed.source
        self.batch, self.procedure, self.estimate = batch, procedure, estimate
        self.family, model = procedure.model.family, procedure.model
        standing = [*model.reported, *(() if model.has_formulas else self.family.traits.also_reported)]
        standing += [prior.target for prior in getattr(procedure.estimator, "priors", ()) if prior.rate_of]
        standing = list(getattr(procedure.estimator, "names", standing))
        self.requests = list(dict.fromkeys(named_estimands(standing, model, sample.groups) + asked))
        codes = np.atleast_2d(estimate.status)
        self.codes = codes[np.argmax(codes != Status.CONVERGED, axis=0), np.arange(batch.count)]
        self.model = model
        # The table of one sample's fit, once it has been made or loaded.
        self.document: dict[str, Any] | None = None
        # What the command says of the limits that it chose.
        self.remark = ""
        # Whether it was loaded from a file that is older than the keeping of dates.
        self.may_have_lost_dates = False
        self.time_label = self.source.time_label if self.source else ""
        self._known: dict[tuple[Any, ...], Summary] = {}

    @property
    def record(self) -> Record:
        """One sample's rows, in the model's groups, with any dates that they had."""
        return self.observed.record

    @functools.cached_property
    def b10_lives(self) -> list[NamedEstimand]:
        has_lives = (self.conditions or not self.model.needs_conditions) and not has_repairs(self.sample)
        lives = _lives_to_report(self.family) if has_lives and self.has_a_distribution else []
        return named_estimands(lives, self.model, self.sample.groups, self.conditions)

    @property
    def has_a_distribution(self) -> bool:
        return not isinstance(self.procedure.estimator, OwnNumbers)

    def require_a_distribution(self, what: str) -> None:
        if not self.has_a_distribution:
            raise InputError(f"{what} needs a fitted distribution, and {self.procedure.estimator} gives only numbers.")

    @property
    def in_the_table(self) -> list[NamedEstimand]:
        return [*self.requests, *self.b10_lives]

    def public(self, lanes: Any) -> Any:
        values = lanes.T.reshape((*self.sample.batch_shape, *lanes.T.shape[1:]))
        return values if values.ndim else values.item()

    def if_found(self, lanes: Any) -> Any:
        return self.public(np.where(self.codes == Status.CONVERGED, lanes, np.nan))

    def labels(self, codes: np.ndarray) -> Any:
        return self.public(np.array([status.label for status in Status])[codes])

    def summaries(self, quantities: list[Estimand], procedure: Procedure) -> list[Summary]:
        how = procedure.interval_method, procedure.level, procedure.side
        keys = [(quantity, versions_of(users_code_in(quantity.argument)), how) for quantity in quantities]
        if new := list(dict.fromkeys(key for key in keys if key not in self._known)):
            found = summarise(self.batch, procedure, self.estimate, [key[0] for key in new])
            self._known.update(zip(new, found, strict=True))
            for key in new:
                if key[0].kind == "replacement" and not (procedure.bayes_settings or procedure.side == "lower"):
                    self._known[key] = self._in_step_with_the_shape(self._known[key], key[0], procedure)
        return [self._known[key] for key in keys]

    def _in_step_with_the_shape(self, summary: Summary, quantity: Estimand, procedure: Procedure) -> Summary:
        if procedure.side == "upper":
            procedure = procedure.with_interval(None, 2 * procedure.level - 1, "both")
        shapes = shapes_behind(quantity, self.model) if np.isfinite(summary.upper).any() else {}
        found = dict(zip(shapes, self.summaries(list(shapes.values()), procedure), strict=True))
        return unbounded_if_allowed(summary, quantity, self.model, self.estimate, found)

    def estimand_for(self, quantity: Any) -> NamedEstimand:
        whole = len(self.model.reported_groups(self.sample.groups)) or 1
        named = [
            r for r in self.requests if r.name == quantity and (len(r.columns) == whole or r.quantity.is_comparison)
        ]
        if named:
            return named[0]
        return named_estimand(quantity, self.model, self.sample.groups, self.conditions, has_repairs(self.sample))

    def of_group(self, request: NamedEstimand, lanes: Any) -> Any:
        """The one group that the request is for, or all."""
        if request.per_group or not self.sample.groups:
            return lanes
        return jax.tree.map(lambda x: x[..., request.columns[0][1], :], lanes)

    def summary(self, quantity: Any, procedure: Procedure) -> Summary:
        request = self.estimand_for(quantity)
        procedure.check(self.batch.pattern, [request])
        return self.of_group(request, self.summaries([request.quantity], procedure)[0])

    def without_costly_limits(self, quantity: Any) -> Summary:
        procedure = self.procedure
        if procedure.interval_method.cost:
            procedure = procedure.with_interval("none")
        return self.summary(quantity, procedure)

    @functools.cached_property
    def centre(self) -> Estimate:
        """The estimate as the model's coefficients. For a Bayes method that is each parameter's posterior median."""
        if self.procedure.ordered:
            return self.batch.run(_within_the_order, None, self.procedure.with_interval("none"), self.estimate)
        if not self.procedure.bayes_settings:
            return self.estimate
        names = self.model.estimated
        summaries = self.summaries([self.estimand_for(name).quantity for name in names], self.procedure)
        medians = {name: summary.median for name, summary in zip(names, summaries, strict=True)}
        return self.batch.run(_at_values, None, self.procedure, medians)

    @functools.cached_property
    def natural(self) -> tuple[Family, Any]:
        found = Kernel(_natural)(self.model, self.centre.params, self.centre.covariance)
        return jax.tree.map(self.if_found, found)

    @functools.cached_property
    def diagnostics(self) -> list[dict[str, Any]]:
        """One sample's, for each group; or for all at once, if they were fitted together."""
        self.require_one("diagnostics")
        lanes = [(..., *lane) for lane in np.ndindex(self.estimate.status.shape)]
        lanes = [(..., 0)] if self.model.structure.is_joint else lanes
        details = [jax.tree.map(lambda x, lane=lane: x[lane], self.estimate.details) for lane in lanes]
        return list(map(self.procedure.estimator.diagnostics, details))

    def require_one(self, what: str) -> None:
        if self.sample.batch_shape:
            raise InputError(f"{what} is for one sample, not a batch. Fit one with samples[i], or use to_pandas().")

    def columns(self, requests: list[NamedEstimand]) -> dict[str, tuple[Estimand, Summary]]:
        """Each name to report, with its quantity and its numbers in their public form."""
        summaries = self.summaries([request.quantity for request in requests], self.procedure)
        return {
            name: (request.quantity, jax.tree.map(lambda x, g=group: self.public(np.atleast_2d(x)[g]), summary))
            for request, summary in zip(requests, summaries, strict=True)
            for name, group in request.columns
        }
