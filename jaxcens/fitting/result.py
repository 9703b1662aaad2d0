"""What `fit` returns."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcens.bayes.sampling import Draws
from jaxcens.compiling import Kernel
from jaxcens.errors import InputError, NoEstimateError
from jaxcens.estimators.base import Estimate, Summary
from jaxcens.families import Family, Weibull
from jaxcens.fitting.batches import Batch, traits_of
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.text import describe_batch, describe_fit
from jaxcens.model import Model
from jaxcens.observations import observations_of
from jaxcens.quantities import B10_LIFE, Quantity, Request, as_request
from jaxcens.sample import Sample
from jaxcens.status import Status
from jaxcens.tables import FORMAT, plain

if TYPE_CHECKING:
    import pandas

_FEW_FAILURES = 10


class Interval(NamedTuple):
    lower: Any
    upper: Any


def _natural(_: None, model: Model, point: Any, covariance: Any) -> tuple[Family, Any]:
    return model.distribution(point), model.natural_covariance(point, covariance)


def _values(quantity: Quantity, model: Model, point: Any) -> Any:
    return quantity.value(model.distribution(point))


def _at_values(_: None, procedure: Procedure, sample: Sample, __: Any, values: Any) -> Estimate:
    model = procedure.model
    point = tuple(model.family.parameters[name].to_line(x) for name, x in zip(model.free, values, strict=True))
    loglik, unknown = model.loglik(observations_of(sample, float))(point), point[0] * np.nan
    return Estimate(point, ((unknown,) * len(point),) * len(point), loglik, np.zeros(loglik.shape, int))


class Fit:
    """The estimates from one sample, or from each of a batch. It prints as a table.

    Numbers come back as floats for one sample, and otherwise as NumPy arrays with the axes ([batch,] [group]).
    A sample of a batch that has no estimate has NaN, and `status` says why.
    """

    def __init__(self, sample: Sample, batch: Batch, procedure: Procedure, estimate: Estimate, asked: list[Request]):
        self.sample = sample
        self._batch, self._procedure, self._estimate = batch, procedure, estimate
        self._family = procedure.model.family
        standing = [*self._family.parameters, *(["rate"] if self._family is Weibull else [])]
        self._requests = list(dict.fromkeys([as_request(name, self._family) for name in standing] + asked))
        codes = np.atleast_2d(estimate.status)
        self._codes = codes[np.argmax(codes != Status.CONVERGED, axis=0), np.arange(batch.count)]
        self._traits = traits_of(sample)
        self._known: dict[tuple[Quantity, str, float], Summary] = {}

    def _public(self, lanes: np.ndarray) -> Any:
        values = np.where(self._codes == Status.CONVERGED, lanes, np.nan).T
        values = values.reshape((*self.sample.batch_shape, *values.shape[1:]))
        return values if values.ndim else float(values)

    def _labels(self, codes: np.ndarray) -> Any:
        labels = np.array([status.label for status in Status])[codes.T]
        labels = labels.reshape((*self.sample.batch_shape, *labels.shape[1:]))
        return labels if labels.ndim else str(labels)

    def _summaries(self, quantities: list[Quantity], procedure: Procedure) -> list[Summary]:
        keys = [(quantity, procedure.interval, procedure.level) for quantity in quantities]
        if new := list(dict.fromkeys(key for key in keys if key not in self._known)):
            found = self._batch.summarise(procedure, self._estimate, tuple(key[0] for key in new))
            self._known.update(zip(new, found, strict=True))
        return [self._known[key] for key in keys]

    def _request(self, quantity: Any) -> Request:
        named = [request for request in self._requests if request.name == quantity and request.group is None]
        return named[0] if named else as_request(quantity, self._family)

    def _of_group(self, request: Request, lanes: Any) -> Any:
        """The one group that the request names, or all."""
        columns = request.columns(self.sample.groups)
        return lanes if request.group is None else jax.tree.map(lambda x: x[..., columns[0][1], :], lanes)

    def _summary(self, quantity: Any, procedure: Procedure | None = None) -> Summary:
        request = self._request(quantity)
        (procedure or self._procedure).check(self._traits, [request])
        return self._of_group(request, self._summaries([request.quantity], procedure or self._procedure)[0])

    def estimate(self, quantity: Any) -> Any:
        """A quantity's estimate. Give a name such as "quantile(0.1)" or "shape[A]", or a function of a Family.

        For one sample, a quantity without an estimate (a posterior mean that is infinite, say) is an error.
        """
        summary = self._summary(quantity)
        if not self.sample.batch_shape and (code := summary.status.max()):
            raise NoEstimateError(f"{self._request(quantity).name}: {Status(code).message}", Status(code).label)
        return self._public(summary.value)

    def se(self, quantity: Any) -> Any:
        """Its standard error by the delta method, or its posterior standard deviation (NaN if there is none)."""
        return self._public(self._summary(quantity).se)

    def interval(self, quantity: Any, method: str | None = None, level: float | None = None) -> Interval:
        """Its (lower, upper) limits, by the fit's own interval method and level unless others are given."""
        summary = self._summary(quantity, self._procedure.with_interval(method, level))
        return Interval(self._public(summary.lower), self._public(summary.upper))

    def status_of(self, quantity: Any) -> Any:
        """Like `status`, but also with the reasons that one quantity alone can have for lacking an estimate."""
        return self._labels(self._summary(quantity).status)

    def draws(self, quantity: Any) -> np.ndarray:
        """Its posterior draws from `gibbs` or `nuts`, with the axes ([batch,] [group,] chain, draw)."""
        if not isinstance(self._estimate.details, Draws):
            raise InputError(f"{self._procedure.estimator.name} makes no draws. Use the method gibbs or nuts.")
        request = self._request(quantity)
        values = Kernel(_values, request.quantity)(self._procedure.model, self._estimate.details.point)
        return self._public(self._of_group(request, values)).swapaxes(-1, -2)

    @property
    def status(self) -> Any:
        """The word "converged", or for a batch an array of that and the reasons for having no estimate."""
        return self._labels(self._codes)

    @functools.cached_property
    def _centre(self) -> Estimate:
        """The estimate as a point of the model. For a Bayes method that is each parameter's posterior median."""
        if not self._procedure.bayes_settings:
            return self._estimate
        quantities = [as_request(name, self._family).quantity for name in self._procedure.model.free]
        medians = tuple(summary.median for summary in self._summaries(quantities, self._procedure))
        return self._batch.run(_at_values, None, self._procedure, medians)

    @property
    def loglik(self) -> Any:
        """At `distribution`."""
        return self._public(np.atleast_2d(self._centre.loglik).sum(axis=0))

    @functools.cached_property
    def _natural(self) -> tuple[Family, Any]:
        found = Kernel(_natural)(self._procedure.model, self._centre.point, self._centre.covariance)
        return jax.tree.map(self._public, found)

    @property
    def distribution(self) -> Family:
        """The fitted distribution. For a Bayes method, each parameter is at its posterior median."""
        return self._natural[0]

    @property
    def covariance(self) -> np.ndarray:
        """Of the family's own parameters, on the last two axes. A fixed parameter has zeros."""
        if self._procedure.bayes_settings:
            raise InputError("a posterior covariance often does not exist, so none is given. Use se() or draws().")
        return self._natural[1]

    @functools.cached_property
    def _diagnostics(self) -> list[dict[str, Any]]:
        """One sample's, for each group."""
        if self.sample.batch_shape:
            raise InputError("diagnostics are for one sample. Fit one with samples[i].")
        lanes = [(..., *lane) for lane in np.ndindex(self._estimate.status.shape)]
        estimates = [jax.tree.map(lambda x, lane=lane: x[lane], self._estimate) for lane in lanes]
        return [self._procedure.estimator.diagnostics(self._procedure.model, estimate) for estimate in estimates]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the method reports of itself, such as R-hat or the missing information. Groups give lists."""
        first = self._diagnostics[0]
        return {key: [group[key] for group in self._diagnostics] for key in first} if self.sample.groups else first

    @property
    def warnings(self) -> list[str]:
        """What a reader of one sample's limits should know."""
        if self.sample.batch_shape:
            return []
        groups = [f"group {label!r}: " for label in self.sample.groups] or [""]
        estimator = self._procedure.estimator
        found = [
            at + text for at, own in zip(groups, self._diagnostics, strict=True) for text in estimator.warnings(own)
        ]
        counts = np.atleast_1d(self.sample.exact.count.sum(axis=-1) + self.sample.between.count.sum(axis=-1))
        if counts.min() < _FEW_FAILURES and self._procedure.interval in ("wald", "log-wald"):
            found.append(
                f"{groups[counts.argmin()]}only {counts.min():.0f} failed. The {self._procedure.interval} limits rest "
                "on a large-sample approximation, so they can miss more often than their level says."
            )
        return found

    def _entries(self, requests: list[Request]) -> dict[str, dict[str, Any]]:
        fields = ("value", "se", "lower", "upper", *(["median"] if self._procedure.bayes_settings else []))
        entries = {}
        summaries = self._summaries([request.quantity for request in requests], self._procedure)
        for request, summary in zip(requests, summaries, strict=True):
            for name, group in request.columns(self.sample.groups):
                own = jax.tree.map(lambda x, g=group: np.atleast_2d(x)[g], summary)
                entries[name] = {field: self._public(getattr(own, field)) for field in fields}
                if not self.sample.batch_shape and (code := own.status[0]):
                    entries[name] |= {"status": Status(code).label, "note": Status(code).message}
        return entries

    def to_dict(self) -> dict[str, Any]:
        """One sample's fit, as `jaxcens fit --json` prints it."""
        sample, procedure = self.sample, self._procedure
        if sample.batch_shape:
            raise InputError("to_dict is for one sample. For a batch, use to_pandas() or estimate().")
        b10 = as_request(B10_LIFE, self._family)
        self._summaries([request.quantity for request in [*self._requests, b10]], procedure)  # one compilation
        return plain(
            {
                "format": FORMAT,
                "distribution": self._family.name,
                "survival": self._family.survival_formula,
                "method": str(procedure.estimator),
                "status": self.status,
                "n": int(sample.n),
                "failures": int(sample.failures),
                "exact_failures": int(sample.exact.count.sum()),
                "groups": sample.groups,
                "scheme": sample.scheme and str(sample.scheme),
                "stop": sample.stop,
                "stopped_by": sample.stopped_by,
                "loglik": self.loglik,
                "interval": procedure.interval,
                "level": procedure.level,
                "fixed": procedure.model.fixed,
                **procedure.bayes_settings,
                "diagnostics": self.diagnostics,
                "estimates": self._entries(self._requests),
                "b10_life": self._entries([b10]),
                "warnings": self.warnings,
            }
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each quantity; for a batch, a row for each sample with its status and estimates."""
        import pandas

        entries = self._entries(self._requests)
        if not self.sample.batch_shape:
            return pandas.DataFrame.from_dict(entries, orient="index").rename_axis("quantity")
        values = {name: entry["value"].ravel() for name, entry in entries.items()}
        return pandas.DataFrame({"status": self.status.ravel(), **values}).rename_axis("replicate")

    def __repr__(self) -> str:
        title = f"{self._family.name.capitalize()} fit by {self._procedure.estimator.title}"
        if self.sample.batch_shape:
            return describe_batch(title, self.status, self._entries(self._requests))
        return describe_fit(title, self.to_dict())
