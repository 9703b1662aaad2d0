"""The one signature that every interval method has, and what it is given."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.data.observed import Observed
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, Summary
from jaxcens.intervals.estimands import DeltaMethod, Estimands
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.quantities.estimand import Estimand
from jaxcens.support import notation


class Bounds(NamedTuple):
    """Limits on the quantities' link scale, with a first axis for the estimands. Infinite if unbounded.

    `without_estimate` counts resamples without an estimate. `noisy` limits have more simulation error than is promised.
    """

    low: Array
    high: Array
    without_estimate: Any = 0
    noisy: Any = False


class Inference(NamedTuple):
    """What limits are sought for, and how the estimate came about, so that the test can be run and fitted again."""

    estimands: Estimands
    estimator: Estimator
    data: Observations
    experiment: Experiment
    # The `SharedResamples` of several bootstraps of the same data, if there are several.
    shared: Any = None

    @property
    def model(self) -> Model:
        return self.estimands.model

    def found(self, estimate: Estimate) -> Array:
        """For each replicate."""
        return self.estimands.overall(estimate).status == Status.CONVERGED


@dataclasses.dataclass(frozen=True)
class IntervalMethod:
    """An interval method. Its fields are its settings."""

    name: ClassVar[str]
    large_sample: ClassVar[bool] = False
    # Whether it holds for a quantity that moves with an abrupt end of the support.
    holds_at_an_edge: ClassVar[bool] = False
    # Whether `overflowed` can be relied on.
    takes_shortened_schemes: ClassVar[bool] = True

    @property
    def cost(self) -> float:
        """In fits."""
        return 0

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        return None

    def lanes(self, units: int) -> int:
        """The resamples of one test that a GPU works on at once."""
        return 1

    def overflowed(self, summary: Summary) -> Any:
        """For each lane, whether a resample may have needed more rows than a shortened scheme has."""
        return False

    def scheme_for(self, observed: Observed) -> Any:
        """The scheme that it simulates, if it does."""
        return None

    def for_one_sample(self) -> "IntervalMethod":
        return self

    def for_sample(self, sample: Sample) -> "IntervalMethod":
        """Return the same method with whatever it must know of how this sample or batch came about."""
        return self

    def thorough(self) -> "IntervalMethod | None":
        return None

    def patient(self) -> "IntervalMethod | None":
        """A slower variant, for one sample for which the search for a limit failed."""
        return None

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        """Return limits on the link scale that each miss with the chance `tail`.

        `linear` is from `estimate`, the estimator's own.
        """
        raise NotImplementedError

    def __str__(self) -> str:
        return notation.write_changed(self.name, self)


def needs_the_maximum(estimator: Estimator) -> str | None:
    return (
        None if estimator.maximises else "it is built on the maximum of the likelihood, which this method does not give"
    )
