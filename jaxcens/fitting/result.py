"""What `fit` returns."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcens.compiling import Kernel
from jaxcens.errors import InputError
from jaxcens.estimators.base import Estimate
from jaxcens.families import Family, Weibull
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.procedure import Procedure, Summary
from jaxcens.fitting.text import describe_batch, describe_fit
from jaxcens.model import Model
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
        self._known: dict[tuple[Quantity, str, float], Summary] = {}

    def _public(self, lanes: np.ndarray, found: Any = True) -> Any:
        values = np.where(found & (self._codes == Status.CONVERGED), lanes, np.nan).T
        values = values.reshape((*self.sample.batch_shape, *values.shape[1:]))
        return values if values.ndim else float(values)

    def _summaries(self, quantities: list[Quantity], procedure: Procedure) -> list[Summary]:
        keys = [(quantity, procedure.interval, procedure.level) for quantity in quantities]
        if new := list(dict.fromkeys(key for key in keys if key not in self._known)):
            found = self._batch.summarise(procedure, self._estimate, tuple(key[0] for key in new))
            self._known.update(zip(new, found, strict=True))
        return [self._known[key] for key in keys]

    def _look_up(self, quantity: Any, procedure: Procedure, *fields: str) -> list[Any]:
        named = [request for request in self._requests if request.name == quantity and request.group is None]
        request = named[0] if named else as_request(quantity, self._family)
        columns = request.columns(self.sample.groups)
        summary = self._summaries([request.quantity], procedure)[0]
        if request.group is not None:
            summary = jax.tree.map(lambda x: x[columns[0][1]], summary)
        return [self._public(getattr(summary, field), summary.status == Status.CONVERGED) for field in fields]

    def estimate(self, quantity: Any) -> Any:
        """A quantity's estimate. Give a name such as "quantile(0.1)" or "shape[A]", or a function of a Family."""
        return self._look_up(quantity, self._procedure, "value")[0]

    def se(self, quantity: Any) -> Any:
        """Its standard error, by the delta method."""
        return self._look_up(quantity, self._procedure, "se")[0]

    def interval(self, quantity: Any, method: str | None = None, level: float | None = None) -> Interval:
        """Its (lower, upper) limits, by the fit's own interval method and level unless others are given."""
        return Interval(*self._look_up(quantity, self._procedure.with_interval(method, level), "lower", "upper"))

    @property
    def status(self) -> Any:
        """ "converged", or for a batch an array of that and the reasons for having no estimate."""
        labels = np.array([status.label for status in Status])[self._codes].reshape(self.sample.batch_shape)
        return labels if labels.ndim else str(labels)

    @property
    def loglik(self) -> Any:
        return self._public(np.atleast_2d(self._estimate.loglik).sum(axis=0))

    @functools.cached_property
    def _natural(self) -> tuple[Family, Any]:
        found = Kernel(_natural)(self._procedure.model, self._estimate.point, self._estimate.covariance)
        return jax.tree.map(self._public, found)

    @property
    def distribution(self) -> Family:
        return self._natural[0]

    @property
    def covariance(self) -> np.ndarray:
        """Of the family's own parameters, on the last two axes. A fixed parameter has zeros."""
        return self._natural[1]

    @property
    def warnings(self) -> list[str]:
        """What a reader of one sample's limits should know."""
        if self.sample.batch_shape:
            return []
        counts = np.atleast_1d(self.sample.exact.count.sum(axis=-1) + self.sample.between.count.sum(axis=-1))
        if counts.min() >= _FEW_FAILURES:
            return []
        where = f" in group {self.sample.groups[counts.argmin()]!r}" if self.sample.groups else ""
        return [
            f"only {counts.min():.0f} failed{where}. The {self._procedure.interval} limits rest on a large-sample "
            "approximation, and with so few failures they can miss more often than their level says."
        ]

    def _entries(self, requests: list[Request]) -> dict[str, dict[str, Any]]:
        entries = {}
        summaries = self._summaries([request.quantity for request in requests], self._procedure)
        for request, summary in zip(requests, summaries, strict=True):
            for name, group in request.columns(self.sample.groups):
                *numbers, status = (np.atleast_2d(field)[group] for field in summary)
                values = (self._public(lanes, status == Status.CONVERGED) for lanes in numbers)
                entries[name] = dict(zip(("value", "se", "lower", "upper"), values, strict=True))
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
