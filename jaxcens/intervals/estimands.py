"""The numbers that limits are sought for, as functions of a model's coefficients."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate
from jaxcens.families.ranges import LINK_ENDS
from jaxcens.models.edges import is_abrupt
from jaxcens.models.model import Model
from jaxcens.models.status import over_groups
from jaxcens.numerics import linalg
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.derivatives import ThroughFew, Vector, gradient
from jaxcens.numerics.structure import Objective, Structure
from jaxcens.quantities.estimand import OF_REPLACEMENT, Estimand
from jaxcens.runtime.tracing import identity_of

# The rows that one run of estimands may fit at once. This bounds the memory that many groups need.
_ROWS_IN_A_RUN = 2**15


class DeltaMethod(NamedTuple):
    """The estimands on the link scale, and their standard errors by the delta method."""

    value: Array
    se: Array


@dataclasses.dataclass(frozen=True)
class Estimands:
    """One for each quantity, on a first axis. Each lane has its own.

    `only` holds the traced numbers of those to keep, so that one compiled loop can take them in turn.
    """

    model: Model
    quantities: Sequence[Estimand]
    only: Array | None = None

    @property
    def of_each(self) -> list[Estimand]:
        """The quantity that each estimand is of."""
        return list(self.quantities)

    def keeping(self, numbers: Array) -> "Estimands":
        return dataclasses.replace(self, only=numbers)

    def structure(self, depth: int) -> Structure:
        """For points with this many axes, each under a penalty on its own estimand."""
        return self.model.structure

    def link_value(self, params: Vector, each_its_own: bool = False) -> Array:
        """Every estimand at the same coefficients, or each at its own along their first axis."""
        values = []
        for i, quantity in enumerate(self.quantities):
            at = tuple(x[i if self.only is None else 0] for x in params) if each_its_own else params

            def value(quantity: Estimand = quantity, at: Vector = at) -> Array:
                return jnp.broadcast_to(quantity.link_value(self.model.distribution(at)), at[0].shape)

            is_skipped = self.only is not None and quantity.kind in OF_REPLACEMENT  # too costly to compute in vain
            values.append(lax.cond((self.only == i).any(), value, lambda at=at: 0 * at[0]) if is_skipped else value())  # type: ignore[union-attr]
        return jnp.stack(values) if self.only is None else jnp.stack(values)[self.only]

    def penalty(self, cost_at: Callable[[Array], Array]) -> Objective:
        """A cost of each estimand's link value, as a function of its own coefficients."""
        return lambda params: cost_at(self.link_value(params, each_its_own=True))

    def by_quantity(self, estimands: Array) -> list[Array]:
        return list(estimands)

    def link_ends(self) -> Array | None:
        """Return the least and the greatest link value of each estimand, on a last axis, if any has such an end."""
        return None

    def in_runs(self, function: Callable[..., Any], data: Observations, *of_estimands: Any) -> Any:
        """`function(estimands, *of_estimands)`, on as many of them at a time as is best."""
        return function(self, *of_estimands)

    def overall(self, estimate: Estimate) -> Estimate:
        """With one status for each replicate, and the log-likelihood of all that an estimand's search will move."""
        status = over_groups(estimate.status) if estimate.status.ndim == 2 else estimate.status
        return Estimate(estimate.params, estimate.covariance, estimate.loglik, status)

    def _gradients(self, params: Vector) -> Vector:
        return gradient(self.link_value, params)

    def linear(self, estimate: Estimate) -> DeltaMethod:
        gradients = self._gradients(estimate.params)
        variance = linalg.dot(gradients, linalg.apply(estimate.covariance.within, gradients))
        return DeltaMethod(self.link_value(estimate.params), jnp.sqrt(jnp.maximum(variance, 0)))

    def score_along(self, estimate: Estimate, data: Observations) -> Array:
        """The score of these data at the estimate, in the direction that is least favourable for each estimand."""
        params = tuple(jnp.broadcast_to(x, data.lanes) for x in estimate.params)
        pull = linalg.apply(estimate.covariance.within, self._gradients(estimate.params))
        return linalg.dot(gradient(self.model.group_loglik(data), params), pull)

    def abrupt_pulls(self, estimate: Estimate, data: Observations) -> tuple[Any, Any]:
        """For each estimand, how many abrupt ends of the support make its estimate too high, and how many too low.

        Such an end is estimated from one side only.
        """
        model = self.model
        counts: list[Any] = [0, 0]
        for side, name in model.edges.items():
            abrupt = is_abrupt(model.distribution(estimate.params), side, data)
            slope = self._gradients_if(abrupt, estimate.params, model.free.index(name)) * (1 - 2 * side)
            counts = [counts[0] + (slope > 0).sum(0), counts[1] + (slope < 0).sum(0)]
        return counts[0], counts[1]

    def _gradients_if(self, holds: Array, params: Vector, parameter: int) -> Array:
        """In each coefficient of that parameter which an estimand moves with, on a new first axis."""
        return jnp.where(holds, self._gradients(params)[parameter], 0)[None]


def _form(quantity: Estimand) -> Any:
    return jax.tree.structure(quantity.unplaced)


@dataclasses.dataclass(frozen=True)
class JointEstimands(Estimands):
    """Where one set of coefficients describes all the groups: an estimand for each group's value of a quantity, or for
    a comparison.

    The estimands look at the groups of `places`, which is the model itself or the same at the quantities' conditions,
    each of which has its `identity_of` in `conditions`.
    Which groups an estimand looks at is data, so the program is the same for any number of them.
    """

    joint: Arrowhead = dataclasses.field(kw_only=True)
    places: Model = dataclasses.field(kw_only=True)
    conditions: tuple[Any, ...] = dataclasses.field(default=(), kw_only=True)

    def _groups_of(self, quantity: Estimand) -> np.ndarray:
        """A row for each of its estimands."""
        if quantity.rows:
            width = max(len(other.rows) for other in self.quantities)
            return np.resize([self.conditions.index(identity_of(rows)) for rows in quantity.rows], (1, width))
        if quantity.pair:
            return np.array([quantity.pair])
        return np.arange(1 if quantity.is_common(self.model) else self.joint.groups)[:, None]

    @property
    def of_each(self) -> list[Estimand]:
        return [quantity for quantity in self.quantities for _ in self._groups_of(quantity)]

    @property
    def _functions(self) -> list[Estimand]:
        """One of each form. Quantities that differ only in their numbers share a program."""
        return list({_form(quantity): quantity.unplaced for quantity in self.quantities}.values())

    def _with_each_argument(self, function: Estimand, like: Array) -> Estimand:
        """Give it the argument of each estimand that has its form, on a first axis."""
        alike = {quantity.unplaced for quantity in self.quantities if _form(quantity) == _form(function)}
        if len(alike) == 1:
            return function
        each = [x.unplaced if x.unplaced in alike else function for x in self.quantities]
        places = np.repeat(np.arange(len(each)), [len(self._groups_of(x)) for x in self.quantities])
        chosen = places if self.only is None else jnp.asarray(places)[self.only]
        return jax.tree.map(lambda *x: jnp.asarray(x, like.dtype)[chosen].reshape(-1, *[1] * (like.ndim - 1)), *each)

    def _table(self) -> tuple[Array, Array]:
        """Each estimand's place among the `_functions`, and its groups."""
        parts, forms = list(map(self._groups_of, self.quantities)), list(map(_form, self._functions))
        numbers = [forms.index(_form(quantity)) for quantity in self.quantities]
        which, groups = (
            jnp.asarray(x, jnp.int32) for x in (np.repeat(numbers, list(map(len, parts))), np.concatenate(parts))
        )
        return (which, groups) if self.only is None else (which[self.only], groups[self.only])

    def link_ends(self) -> Array | None:
        ends = np.array([LINK_ENDS.get(function.range, (-np.inf, np.inf)) for function in self._functions])
        return jnp.asarray(ends)[self._table()[0]] if np.isfinite(ends).any() else None

    def _marks(self, depth: int) -> Array:
        """With the axes (an estimand's groups, estimand, ..., group, 1)."""
        groups, every = self._table()[1].T, jnp.arange(len(self.conditions) or self.joint.groups, dtype=jnp.int32)
        return groups.reshape(*groups.shape, *[1] * (depth - 1)) == every[:, None]

    def structure(self, depth: int) -> Structure:
        return self.joint if self.joint.is_dense else dataclasses.replace(self.joint, linked=self._marks(depth))

    def _link_values(self, params: Vector, each_its_own: bool = False) -> Vector:
        values = self.places.link_values(self.places.structure.predictors(params))
        return tuple(self._picked(x, each_its_own) for x in values)

    def _picked(self, lanes: Array, each_its_own: bool = False) -> Array:
        """Each estimand's own groups, with the axes (estimand, ..., its groups, replicate)."""
        lanes, groups = lanes if each_its_own else lanes[None], self._table()[1]
        index = groups.reshape(len(groups), *[1] * (lanes.ndim - 3), -1, 1)
        if lanes.shape[-2] == 1:
            return jnp.broadcast_to(lanes, jnp.broadcast_shapes(lanes.shape, index.shape))
        return jnp.take_along_axis(lanes, index, axis=-2, mode="promise_in_bounds")

    def _of_picked(self, etas: Vector) -> Array:
        which, first = self._table()[0].reshape(-1, *[1] * (etas[0].ndim - 1)), tuple(x[..., :1, :] for x in etas)
        value, alone, both = jnp.zeros_like(first[0]), self.model.member(first), self.model.member(etas)
        for i, function in enumerate(self._functions):
            own = self._with_each_argument(function, value).link_value(both if function.pair else alone)
            value = jnp.where(which == i, own, value)
        return value

    def link_value(self, params: Vector, each_its_own: bool = False) -> Array:
        return self._of_picked(self._link_values(params, each_its_own))

    def penalty(self, cost_at: Callable[[Array], Array]) -> Objective:
        return ThroughFew(
            lambda params: self._split(self._link_values(params, each_its_own=True)),
            lambda entries: cost_at(self._of_picked(self._joined(entries))),
        )

    @property
    def _width(self) -> int:
        """How many groups each estimand looks at."""
        return self._groups_of(self.quantities[0]).shape[1]

    def _split(self, etas: Vector) -> Vector:
        """An entry for each predictor in each of an estimand's groups."""
        return tuple(part for x in etas for part in jnp.split(x, self._width, axis=-2))

    def _joined(self, entries: Vector) -> Vector:
        return tuple(jnp.concatenate(entries[i : i + self._width], -2) for i in range(0, len(entries), self._width))

    def by_quantity(self, estimands: Array) -> list[Array]:
        ends = np.cumsum([len(self._groups_of(quantity)) for quantity in self.quantities])
        return jnp.split(estimands[:, 0], ends[:-1])

    def in_runs(self, function: Callable[..., Any], data: Observations, *of_estimands: Any) -> Any:
        count, rows = len(self._table()[0]), data.exact_count.size + data.right_count.size + data.between_count.size
        runs = -(-count // max(_ROWS_IN_A_RUN // rows, 1))
        numbers = np.minimum(np.arange(runs * -(-count // runs), dtype=np.int32), count - 1).reshape(runs, -1)
        found = lax.map(lambda run: function(self.keeping(run), *jax.tree.map(lambda x: x[run], of_estimands)), numbers)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)

    def overall(self, estimate: Estimate) -> Estimate:
        return super().overall(estimate)._replace(loglik=self.joint.total(estimate.loglik))

    def _gradients(self, params: Vector) -> Vector:
        """In the predictors of each estimand's own groups."""
        entries = self._split(self._link_values(params))
        return self._joined(gradient(lambda at: self._of_picked(self._joined(at)), entries))

    def linear(self, estimate: Estimate) -> DeltaMethod:
        gradients, (within, common) = self._gradients(estimate.params), estimate.covariance
        within = jax.tree.map(self._picked, tuple(map(tuple, within)))
        variance = self.joint.dot(gradients, linalg.apply(within, gradients)) if within else 0
        if common is not None:
            along = self.joint.dot(
                tuple(x[:, None] for x in gradients), tuple(map(self._picked, self.places.structure.predictors(common)))
            )
            variance += (along**2).sum(1)
        return DeltaMethod(self.link_value(estimate.params), jnp.sqrt(jnp.maximum(variance, 0)))

    def score_along(self, estimate: Estimate, data: Observations) -> Array:
        joint, marks = self.joint, self._marks(3)
        gradients = [jnp.where(marks, x.swapaxes(0, 1)[:, :, None], 0).sum(0) for x in self._gradients(estimate.params)]
        params = tuple(jnp.broadcast_to(x, (len(x), data.lanes[-1])) for x in estimate.params)
        pull = joint.apply(estimate.covariance, self.places.structure.collect(tuple(gradients)))
        return joint.dot(joint.gradient(self.model.group_loglik(data), params), pull)

    def _gradients_if(self, holds: Array, params: Vector, parameter: int) -> Array:
        gradients = self._gradients(params)[parameter]
        if self.joint.is_own(parameter):
            return jnp.where(self._picked(holds), gradients, 0).swapaxes(0, 1)[:, :, None]
        return jnp.where(self.joint.any(holds), self.joint.total(gradients), 0)[None]
