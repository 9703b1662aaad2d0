"""The one signature that every interval method has, and the job that it is given."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Estimator, Origin, Traits
from jaxcens.models.edges import is_abrupt
from jaxcens.models.model import Model
from jaxcens.models.quantities import Quantity
from jaxcens.models.status import Status, over_groups
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, gradient, partial
from jaxcens.support import notation


class Ends(NamedTuple):
    """Limits on the quantities' real-line scale, with a first axis for the targets. Infinite if unbounded.

    `lost` counts resamples without an estimate. `rough` limits have more simulation error than is promised.
    """

    low: Array
    high: Array
    lost: Any = 0
    rough: Any = False


class Linear(NamedTuple):
    """The targets on the line, their standard errors, and the move of the point that raises each by one of those."""

    value: Array
    se: Array
    direction: Vector


@dataclasses.dataclass(frozen=True)
class Job:
    """Limits to find. A *target* is a quantity, or under a joined model one group's value of it.

    `fitted` is the model that the estimator fits. `model` is the same, or joined so as to compare two groups.
    `only` is the traced number of the one target to keep, so that one compiled loop can take them in turn.
    """

    fitted: Model
    model: Model
    estimator: Estimator
    data: Observations
    origin: Origin
    quantities: Sequence[Quantity]
    only: Array | None = None

    def seen(self, estimate: Estimate) -> Estimate:
        """An estimate of the fitted model as one of `model`, with one status for each replicate."""
        status = over_groups(estimate.status) if estimate.status.ndim == 2 else estimate.status
        if self.model.joined == self.fitted.joined:
            return Estimate(estimate.point, estimate.covariance, estimate.loglik, status)
        slots = [(self.model.free.index(name), g) for name, g in self.model.slots]
        covariance = tuple(tuple(estimate.covariance[i][j][g] * (g == h) for j, h in slots) for i, g in slots)
        return Estimate(tuple(estimate.point[i][g] for i, g in slots), covariance, estimate.loglik.sum(0), status)

    def _groups_of(self, quantity: Quantity) -> Sequence[int | None]:
        if not self.model.joined:
            return [None]
        return range(
            1
            if quantity.pair or (quantity.kind == "parameter" and quantity.argument in self.model.shared)
            else self.model.joined
        )

    def on_line(self, point: Vector, each_its_own: bool = False) -> Array:
        """Every target at one point, or each at its own along the point's first axis."""
        values: list[Array] = []
        for quantity in self.quantities:
            for g in self._groups_of(quantity):
                at = tuple(x[len(values) if self.only is None else 0] for x in point) if each_its_own else point
                value = quantity.on_line(self.model.distribution(at))
                values.append(jnp.broadcast_to(value if g is None else value[..., g, :], at[0].shape))
        return jnp.stack(values) if self.only is None else jnp.stack(values)[self.only][None]

    def by_quantity(self, targets: Array) -> list[Array]:
        rows = iter(targets)
        parts = [[next(rows) for _ in self._groups_of(quantity)] for quantity in self.quantities]
        return [jnp.stack(part) if self.model.joined else part[0] for part in parts]

    def linear(self, estimate: Estimate) -> Linear:
        """The delta method."""
        slopes = gradient(self.on_line, estimate.point)
        pull = linalg.apply(estimate.covariance, slopes)
        se = jnp.sqrt(jnp.maximum(linalg.dot(slopes, pull), 0))
        return Linear(self.on_line(estimate.point), se, jax.tree.map(lambda x: x / jnp.where(se > 0, se, 1), pull))

    def abrupt_pulls(self, estimate: Estimate) -> tuple[Any, Any]:
        """For each target, how many abrupt ends of the support make its estimate too high, and how many too low.

        Such an end is estimated from one side only.
        """
        model, counts = self.model, [0, 0]
        for side, name in model.edges.items():
            abrupt = is_abrupt(model.distribution(estimate.point), side, self.data)
            for i in (i for i, slot in enumerate(model.slots) if slot[0] == name):
                slope = partial(self.on_line, i)(estimate.point) * (1 - 2 * side)
                slope = jnp.where(abrupt.any(0) if model.joined else abrupt, slope, 0)
                counts = [counts[0] + (slope > 0), counts[1] + (slope < 0)]
        return counts[0], counts[1]

    @staticmethod
    def found(estimate: Estimate) -> Array:
        return estimate.status == Status.CONVERGED


@dataclasses.dataclass(frozen=True)
class Limits:
    """An interval method. Its fields are its settings."""

    name: ClassVar[str]
    large_sample: ClassVar[bool] = False
    # Whether it holds for a quantity that moves with an abrupt end of the support.
    holds_at_an_edge: ClassVar[bool] = False

    @property
    def cost(self) -> float:
        """In fits."""
        return 0

    def refusal(self, model: Model, estimator: Estimator, traits: Traits, quantities: Sequence[Quantity]) -> str | None:
        return None

    def scheme_for(self, sample: Sample) -> Any:
        """The scheme that it simulates, if it does."""
        return None

    def for_one_sample(self) -> "Limits":
        return self

    def thorough(self) -> "Limits | None":
        return None

    def ends(self, job: Job, estimate: Estimate, linear: Linear, tail: float) -> Ends:
        """Limits that each miss with the chance `tail`. `linear` is from `estimate`, the estimator's own."""
        raise NotImplementedError

    def __str__(self) -> str:
        return notation.write_changed(self.name, self)


def needs_the_maximum(estimator: Estimator) -> str | None:
    return (
        None if estimator.maximises else "it is built on the maximum of the likelihood, which this method does not give"
    )
