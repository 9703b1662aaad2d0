"""The one signature that every estimator has."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.models import existence
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.structure import Covariance
from jaxcens.support import notation


class Estimate(NamedTuple):
    """One estimate for each lane. `params` and `covariance` are on the model's link scale.

    `drift` is the direction in which a search was still heading when it ended. Where lots are integrated out,
    `accuracy` has the rule's number of nodes and its error in the log-likelihood.
    """

    params: Vector
    covariance: Covariance
    loglik: Array
    status: Array
    details: Any = None
    drift: Any = None
    accuracy: Any = None

    @classmethod
    def without_errors(cls, model: Model, data: Observations, params: Vector, status: Any) -> "Estimate":
        loglik = model.loglik(data)(params)
        return cls(params, model.structure.unknown_covariance(params), loglik, jnp.broadcast_to(status, loglik.shape))

    def checked(self, model: Model, data: Observations) -> "Estimate":
        return self._replace(status=existence.checked(model, data, self.status))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Experiment:
    """Where the lanes came from: their scheme, and the random stream and replicate numbers that are theirs.

    The scheme may be None if the method has no use for it. `drawn` rows are still as the scheme laid them out.
    """

    scheme: Any
    stream: Any
    replicates: Any
    drawn: bool = dataclasses.field(default=False, metadata={"static": True})


class Summary(NamedTuple):
    """One quantity in each lane. `status` is that of `value`; limits that could not be had are NaN.

    An `irregular` quantity moves with an abrupt end of the support, so the usual theory of its error does not hold.
    """

    value: Array
    se: Array
    lower: Array
    upper: Array
    status: Any = Status.CONVERGED
    median: Any = math.nan
    doubtful: Any = False
    without_estimate: Any = 0
    noisy: Any = False
    irregular: Any = False

    @property
    def lacks_a_limit(self) -> bool:
        """Whether the search for one failed. This runs on the host."""
        return bool(
            np.any((np.isnan(self.lower) | np.isnan(self.upper)) & (self.status == 0) & np.logical_not(self.irregular))
        )


class DataPattern(NamedTuple):
    """What an estimator may need to know of the data before it runs."""

    right_censored_only: bool
    ranked: bool = True
    truncated: bool = False
    groups: int = 0
    scheme: Any = None
    units_in_a_group: float = math.inf
    right_truncated: bool = False
    repairs: bool = False
    is_simulated: bool = False
    # Whether no failure has an exact time, and the intervals follow one plan or each unit's one inspection.
    is_inspected: bool = False
    is_censored: bool = True
    has_intervals: bool = False


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A pure function of observations that reports failure as a status. Its fields are its settings."""

    name: ClassVar[str]
    title: ClassVar[str]
    intervals: ClassVar[tuple[str, ...]] = (
        "log-wald",
        "wald",
        "profile",
        "calibrated",
        "exact",
        "chi-square",
        "bootstrap",
        "none",
    )
    # Its work on one lifetime beside the tuned MLE's. This sizes blocks and tasks.
    cost: ClassVar[float] = 1
    # Whether that work comes from many values held at once, such as nodes or draws, which makes its blocks narrow.
    is_broad: ClassVar[bool] = True
    # Whether nearly all of that work is on one large grid for each sample.
    has_a_grid: ClassVar[bool] = False
    uses_ranks: ClassVar[bool] = False
    uses_scheme: ClassVar[bool] = False
    # Whether it needs no more than a log-likelihood, and so serves coefficients that span groups.
    is_general: ClassVar[bool] = True
    maximises: ClassVar[bool] = False
    # Whether it holds for units that are not independent, because they share a lot.
    serves_lots: ClassVar[bool] = False
    # The fewest lanes that keep a GPU busy with it.
    least_lanes: ClassVar[int] = 2**16

    def lanes(self, model: Model) -> int:
        """The nodes, draws or chains that it works on at once for each sample."""
        return 1

    @property
    def interval_for_one_sample(self) -> str:
        """The default for one sample. A batch's is the first of `intervals`, which is cheap."""
        return "profile" if self.maximises else self.intervals[0]

    def objection(self, model: Model, pattern: DataPattern) -> str | None:
        if model.structure.is_joint and not self.is_general:
            return "it treats each group alone, so it cannot share coefficients between groups or levels"
        if model.effect and not self.serves_lots:
            return "it works unit by unit or level by level, and the units of one lot are not independent"
        return self.refusal(model, pattern)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        """Why this method cannot serve this model or these data, if it cannot."""
        return None

    def diagnostics(self, details: Any) -> dict[str, Any]:
        """What else to report, from one lane's `Estimate.details`. This runs on the host."""
        return {}

    def warnings(self, diagnostics: dict[str, Any]) -> list[str]:
        return []

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        raise NotImplementedError

    def builds_on(self) -> "Estimator | None":
        """The method whose estimate `built_on` takes further. Estimators in one study share it."""
        return None

    def built_on(self, base: Estimate, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        raise NotImplementedError

    def gains_from(self, model: Model) -> "Estimator | None":
        """A method whose estimate, if a study has it anyway, `built_on` takes to the same result sooner."""
        return None

    @property
    def takes_padded_schemes(self) -> bool:
        """Whether it needs no more of a scheme than its samples, and minds no further rows of count 0."""
        return not self.uses_scheme

    def for_one_sample(self) -> "Estimator":
        """The settings to use when there is no batch to hurry for."""
        return self

    def thorough(self) -> "Estimator | None":
        """A slower-compiling variant for lanes that did not converge. It is compiled only if one turns up."""
        return None

    def __str__(self) -> str:
        return notation.write_changed(self.name, self)
