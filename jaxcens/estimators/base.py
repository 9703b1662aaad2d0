"""The one signature that every estimator has."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxcens import notation
from jaxcens.model import Model
from jaxcens.numerics.derivatives import Matrix, Vector
from jaxcens.observations import Observations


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


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A pure function of observations that reports failure as a status. Its fields are its settings."""

    name: ClassVar[str]
    title: ClassVar[str]
    intervals: ClassVar[tuple[str, ...]] = ("log-wald", "wald")

    def estimate(self, model: Model, data: Observations, origin: Origin | None) -> Estimate:
        raise NotImplementedError

    def thorough(self) -> "Estimator | None":
        """A slower-compiling variant for lanes that did not converge. It is compiled only if one turns up."""
        return None

    def __str__(self) -> str:
        settings = [field for field in dataclasses.fields(self) if not field.kw_only]
        changed = {field.name: vars(self)[field.name] for field in settings if vars(self)[field.name] != field.default}
        return notation.write(self.name, changed)
