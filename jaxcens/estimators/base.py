"""The one signature that every estimator has."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.models import existence
from jaxcens.models.model import Model
from jaxcens.models.splitting import Piece, joined, joined_covariance, pieces_of
from jaxcens.models.status import Status, over_groups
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
    # Whether some running units have only an age, and no usage.
    has_vague_times: bool = False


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
        "modified-profile",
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
    # Whether it needs no more of the rows than their likelihood, and so takes measurements and usage.
    needs_only_the_likelihood: ClassVar[bool] = False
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
        if model.family.traits.degradation and not self.needs_only_the_likelihood:
            return "it is built on the times of failures, and these rows are measurements"
        if pattern.has_vague_times and not self.needs_only_the_likelihood:
            return "it needs each running unit's time, and here only their ages are known"
        if model.structure.is_joint and not self.is_general:
            if not (pieces := pieces_of(model)):
                return "it treats each group alone, and here some coefficient is shared between groups or levels"
            return next(filter(None, (self.for_piece(model, x).objection(x.model, pattern) for x in pieces)), None)
        if model.lots and not self.serves_lots:
            return "it works unit by unit or level by level, and the units of one lot are not independent"
        if model.changing_ranks and not (self.serves_lots or self.has_a_grid):
            return "it takes the stress's path as known beforehand, and here it rests on the failures"
        if model.changing_ranks and (pattern.has_intervals or pattern.truncated):
            return "a stress that changes at a failure needs the time of every failure since the test began"
        return self.refusal(model, pattern)

    def for_piece(self, model: Model, piece: Piece) -> "Estimator":
        """Return the settings with which to estimate one piece of a model that splits."""
        return self

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        """Why this method cannot serve this model or these data, if it cannot."""
        return None

    def diagnostics(self, details: Any) -> dict[str, Any]:
        """What else to report, from one lane's `Estimate.details`. This runs on the host."""
        return {}

    def warnings(self, diagnostics: dict[str, Any]) -> list[str]:
        return []

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        """Estimate the model's coefficients in every lane at once. This is traced, so it must not raise over the data.

        Args:
            model: What to estimate. `objection` has passed it.
            data: The rows, with the axes (row, [group,] replicate). A row whose count is 0 must have no effect.
            experiment: The scheme and the random stream that the lanes came from, for a method that needs them.

        Returns:
            The `params` on the model's link scale, with a `status` for each lane. A lane without an estimate must still
            have finite numbers. A method without standard errors returns `Estimate.without_errors`.
        """
        raise NotImplementedError

    def builds_on(self) -> "Estimator | None":
        """The method whose estimate `built_on` takes further. Estimators in one study share it."""
        return None

    def built_on(self, base: Estimate, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        """Return what `estimate` would. `base` is the estimate by the method in `builds_on` or `gains_from`."""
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


def piece_by_piece(estimate: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """Make an `estimate` that treats each group alone serve any model that splits."""

    @functools.wraps(estimate)
    def of_pieces(self: Estimator, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        if not model.structure.is_joint:
            return estimate(self, model, data, experiment)
        pieces = pieces_of(model)
        own = experiment if len(pieces) == 1 and not model.is_by_group else None  # a scheme is for all the groups
        found = [estimate(self, piece.model, piece.rows_in(data), own) for piece in pieces]
        params = joined(model, pieces, [x.params for x in found])
        covariance = joined_covariance(model, pieces, [x.covariance for x in found])
        status = over_groups(jnp.concatenate([x.status for x in found]))[None]
        details = found[0].details and jax.tree.map(
            lambda *x: jnp.concatenate(x, -2).max(-2, keepdims=True), *(x.details for x in found)
        )
        return Estimate(params, covariance, model.loglik(data)(params), status, details)

    return of_pieces
