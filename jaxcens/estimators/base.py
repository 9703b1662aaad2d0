"""The one signature that every estimator has."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxcens import notation
from jaxcens.model import Model
from jaxcens.numerics.derivatives import Matrix, Vector
from jaxcens.observations import Observations
from jaxcens.status import Status


class Estimate(NamedTuple):
    """One estimate for each lane. `point` and `covariance` are on the model's real-line scale."""

    point: Vector
    covariance: Matrix
    loglik: Array
    status: Array
    details: Any = None


class Origin(NamedTuple):
    """Where the lanes came from: their scheme if any, and the random stream and replicate numbers that are theirs."""

    scheme: Any
    stream: Any
    replicates: Any


class Summary(NamedTuple):
    """One quantity in each lane. `status` is that of `value`; limits that could not be had are NaN."""

    value: Array
    se: Array
    lower: Array
    upper: Array
    status: Any = Status.CONVERGED
    median: Any = math.nan
    doubtful: Any = False


class Traits(NamedTuple):
    """What an estimator may need to know of the data before it runs."""

    right_censored_only: bool
    ranked: bool = True


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A pure function of observations that reports failure as a status. Its fields are its settings."""

    name: ClassVar[str]
    title: ClassVar[str]
    intervals: ClassVar[tuple[str, ...]] = ("log-wald", "wald")
    # Its work on one lifetime beside the tuned MLE's. This sizes blocks and tasks.
    cost: ClassVar[float] = 1
    uses_ranks: ClassVar[bool] = False

    def refusal(self, model: Model, traits: Traits) -> str | None:
        """Why this method cannot serve this model or these data, if it cannot."""
        return None

    def diagnostics(self, model: Model, estimate: Estimate) -> dict[str, Any]:
        """What else to report of one lane's estimate. This runs on the host."""
        return {}

    def warnings(self, diagnostics: dict[str, Any]) -> list[str]:
        return []

    def estimate(self, model: Model, data: Observations, origin: Origin | None) -> Estimate:
        raise NotImplementedError

    def for_one_sample(self) -> "Estimator":
        """The settings to use when there is no batch to hurry for."""
        return self

    def thorough(self) -> "Estimator | None":
        """A slower-compiling variant for lanes that did not converge. It is compiled only if one turns up."""
        return None

    def __str__(self) -> str:
        settings = [field for field in dataclasses.fields(self) if not field.kw_only]
        changed = {field.name: vars(self)[field.name] for field in settings if vars(self)[field.name] != field.default}
        return notation.write(self.name, changed)
