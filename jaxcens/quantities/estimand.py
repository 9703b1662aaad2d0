"""Functions of a distribution that can be estimated: parameters, reliabilities, quantiles, or a user's own."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families import Family
from jaxcens.families.ranges import CORRELATION, POSITIVE, SPREAD, UNIT, Range
from jaxcens.formulas.effects import angle_between, spread_of
from jaxcens.models.lots import Marginal
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.status import Status
from jaxcens.numerics.logs import log
from jaxcens.quantities import moments, overhaul, replacement
from jaxcens.quantities.renewal import log_number_and_rate
from jaxcens.runtime.tracing import identity_of, is_traced, working_dtype
from jaxcens.support.entries import NO_OVERHAUL, RUN_TO_FAILURE

_VAST = 1e15
# The quantities that some distributions lack, and what each needs.
_NEEDS = {
    "entropy": "a density for every unit's life",
    "cv": "a finite variance",
    "performance-index": "a finite variance",
    "replacement": "a hazard that rises",
    "residual-life": "a finite mean, and units that reach that age",
}
_NO_BEST_AGE = "over some of the posterior it is best to run to failure, so this has no mean. Use the loss absolute."
OF_REPLACEMENT = ("replacement", "replacement-cost")
OF_REPAIRS = ("repairs", "mtbf")
_NEEDS |= dict.fromkeys(OF_REPAIRS, "few enough repairs for a grid of ages. The command predict simulates them instead")


# The kinds whose argument shapes the program. That of any other is data: a time, a probability or costs.
_WITH_A_STATIC_ARGUMENT = ("parameter", "at", "spread", "rate", "function", "failure", "outlives")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Estimand:
    """A function of one distribution, or of several that it compares.

    `link_value` is its value on the link scale, where it neither overflows nor rounds to 1. By default it has a value
    for each group. A comparison of groups has their numbers in `pair` instead. Under formulas, `rows` has the formulas'
    columns under each of its conditions. A formula's coefficient is the link value of its `owner` where that one column
    is 1 and the others are 0. The owner of a random effect's spread, or of two's correlation, has each one's parameter
    and number. A quantity with a `view` is of those parts of a composite family alone. One that is of
    named `lots` has the number of one for each condition.

    It is a pytree whose leaves are the numbers that a user asks about, so other numbers need no other kernel.
    """

    kind: str
    range: Range
    argument: Any = None
    pair: tuple[int, ...] | None = None
    view: tuple[int, ...] | None = None
    rows: tuple[Any, ...] = ()
    owner: Any = None
    lots: tuple[int, ...] = ()
    # How many distributions it is a function of.
    arity: int = 1

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        is_static = self.kind in _WITH_A_STATIC_ARGUMENT
        rows = (
            () if self.owner else tuple(tuple(np.array(x) if type(x) is tuple else x for x in own) for own in self.rows)
        )
        form = self.kind, self.range, self.argument if is_static else None, self.pair, self.view
        return (None if is_static else self.argument, rows), (
            *form,
            self.rows * bool(self.owner),
            self.owner,
            self.lots,
            self.arity,
        )

    @classmethod
    def tree_unflatten(cls, form: tuple[Any, ...], numbers: tuple[Any, Any]) -> "Estimand":
        kind, allowed, argument, pair, view, rows, *others = form
        return cls(kind, allowed, numbers[0] if argument is None else argument, pair, view, rows or numbers[1], *others)

    @functools.cached_property
    def _identity(self) -> Hashable:
        return identity_of(self)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def is_comparison(self) -> bool:
        return self.arity > 1

    @functools.cached_property
    def unplaced(self) -> "Estimand":
        """The same function of a model's first group, or of its first few."""
        kind = "parameter" if self.kind == "at" else self.kind
        pair = tuple(range(self.arity)) if self.pair or (self.rows and self.is_comparison) else None
        if self.range in (SPREAD, CORRELATION):
            return Estimand("spread", self.range, self.owner or self.argument, pair, arity=self.arity)
        return type(self)(kind, self.range, self.owner or self.argument, pair, self.view, arity=self.arity)

    def link_value(self, fitted: FittedModel | Family) -> Array:
        if self.rows and isinstance(fitted, FittedModel):
            there = FittedModel(fitted.model.at_conditions(columns_at(self.rows)), fitted.params).distribution
            if self.lots:
                there = there.given(tuple(x[..., np.array(self.lots), :] for x in fitted.z))
            elif isinstance(fitted.z, int) and self.range not in (SPREAD, CORRELATION):
                there = there.central
            return self.unplaced.link_value(there)
        dist: Any = fitted.distribution if isinstance(fitted, FittedModel) else fitted
        if isinstance(dist, Marginal) and self.kind in ("parameter", "rate", "weight", "tau"):
            dist = dist.central
        if self.pair is not None:
            each = (_of_group(dist, g) for g in self.pair)
            return self.compared(*(x.view(self.view) if self.view else x for x in each))
        if self.is_comparison:  # of groups that each have a family
            return self.compared(*map(dist.part_at, self.view or ()))
        if self.view and self.kind == "incidence":
            return log(-dist.log_incidence(self.view[0], Time.of(self.argument)))
        if self.view and self.kind == "weight":
            return dist.weight_logit(self.view[0])
        return self.link_value_of(dist.view(self.view) if self.view else dist)

    def link_value_of(self, dist: Any) -> Array:
        """Once the one distribution that it is of has been picked out."""
        match self.kind:
            case "parameter":
                return dist.link_value_of(self.argument)
            case "spread":
                return spread_of(_row_of(dist, *self.argument[0]))
            case "tau":
                return self.range.to_link(dist.tau())
            case "rate":
                part = functools.reduce(lambda whole, j: whole.part_at(j), self.argument or (), dist)
                return -part.slope * part.location
            case "mean":
                return self.range.to_link(dist.mean())
            case "quantile":
                return dist.traits.axis(dist.time_at_hazard(-jnp.log1p(-self.argument)))
            case "reliability":
                time = Time.of(self.argument)
                return jnp.where(dist.survival_rises_at(time), jnp.nan, dist.log_cumulative_hazard_at(time))
            case "hazard":
                return dist.log_hazard_at(Time.of(self.argument))
            case "repairs":
                return log_number_and_rate(dist, self.argument)[0]
            case "mtbf":
                return -log_number_and_rate(dist, self.argument)[1]
            case "replacement":
                return policy_of(self.argument).log_best_age(dist, self.argument)
            case "replacement-cost":
                return policy_of(self.argument).log_least_cost(dist, self.argument)
            case "entropy":
                return moments.entropy(dist)
            case "cv":
                return self.range.to_link(moments.variation(dist))
            case "residual-life":
                return log(moments.residual_life(dist, self.argument))
            case "performance-index":
                return moments.performance_index(dist, self.argument)
        return of_each_lane(self.argument, dist)

    @property
    def may_not_exist(self) -> bool:
        return self.kind in _NEEDS

    def why_missing(self, status: Status, bayes: bool) -> str:
        if status != Status.NO_MOMENT or not self.may_not_exist:
            return status.message
        if self.kind == "replacement":
            is_overhaul = isinstance(self.argument, overhaul.Overhaul)
            return _NO_BEST_AGE if bayes else NO_OVERHAUL if is_overhaul else RUN_TO_FAILURE
        where = "over all of the posterior" if bayes else "for the fitted parameters"
        return f"this does not exist {where}, or rests on a tail too far out to compute: it needs {_NEEDS[self.kind]}."

    def compared(self, *dists: Any) -> Array:
        if self.kind == "function":
            return of_each_lane(self.argument, *dists)
        one, other = dists
        if self.kind == "spread":
            rows = [_row_of(dist, *effect) for dist, effect in zip(dists, self.argument, strict=True)]
            return jnp.where(spread_of(rows[0]) * spread_of(rows[1]) == 0, jnp.nan, angle_between(*rows))
        if self.kind == "outlives":
            chance = moments.some_outlive(one, other, *self.argument) if self.argument else moments.outlives(one, other)
            return self.range.to_link(chance)
        return log(one.quantile(self.argument) / other.quantile(self.argument))

    def is_common(self, model: Model) -> bool:
        """Whether it has one value for all groups."""
        return (self.kind == "parameter" and self.argument in model.common) or (
            model.is_by_group and bool(self.view or self.kind == "rate")
        )

    def cost(self, family: type[Family]) -> float:
        """Its work beside that of fitting one lifetime, where that is not negligible."""
        if self.kind in OF_REPAIRS:
            return 100_000 * bool(family.traits.repair)
        if self.kind in OF_REPLACEMENT:
            return 1000 if family.traits.has_quantile_formula else 4000
        if self.may_not_exist or self.kind == "failure":
            return 100 if family.traits.has_quantile_formula else 2000
        if family.traits.has_quantile_formula or self.kind in ("parameter", "rate", "reliability", "hazard"):
            return 0
        return 2000 if self.kind == "outlives" or (self.kind == "mean" and not family.traits.defines("mean")) else 10

    def value(self, dist: FittedModel | Family) -> Array:
        if self.kind == "parameter" and not self.rows:  # a fixed value stays exact
            return jnp.asarray(
                (dist.distribution if isinstance(dist, FittedModel) else dist).parameter_values[self.argument]
            )
        return self.range.from_link(self.link_value(dist))

    def log_size(self, dist: FittedModel | Family) -> Array:
        """ln |value|, without overflow."""
        if self.range == UNIT:
            return -jnp.exp(self.link_value(dist))
        return self.link_value(dist) if self.range == POSITIVE else log(jnp.abs(self.value(dist)))


def policy_of(costs: Any) -> Any:
    """Return the module that works out the costs of replacing units, or of overhauling a system."""
    return overhaul if isinstance(costs, overhaul.Overhaul) else replacement


def columns_at(conditions: Sequence[Any]) -> list[Any]:
    """From each condition's `rows` to an array for each formula, with the axes (column, condition, ...)."""
    xp: Any = jnp if is_traced(conditions) else np
    return [xp.stack([np.array(x) if type(x) is tuple else x for x in own], 1) for own in zip(*conditions, strict=True)]


def _row_of(dist: Marginal, parameter: str, number: int) -> list[Array]:
    """Return an effect's row of L, from the distribution under the condition that has only that effect's columns."""
    return dist.loadings_of(parameter)[: number + 1]


def _of_group(dist: Family, g: int) -> Any:
    """A parameter that is fixed or shared may lack the groups' axis."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(dist)))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape)[..., g : g + 1, :], dist)


def of_each_lane(function: Callable[..., Any], *dists: Any) -> Array:
    """A user's function is written for one distribution, so map it over the lanes.

    Far out in a posterior a parameter overflows. It is then held near the end of floating point, so that a function of
    its log stays finite; one that grows like a power of it does not.
    """
    (values, structure), ends = jax.tree.flatten(dists), jnp.finfo(working_dtype(dists))
    highest = float(ends.max) ** 0.75
    lowest = []
    for dist in dists:
        own = [
            1 / highest if allowed == POSITIVE else -highest for allowed in dist.without_stress().parameters.values()
        ]
        lowest += own + [-highest] * (len(jax.tree.leaves(dist)) - len(own))
    held = [jnp.clip(x, low, highest) for x, low in zip(values, lowest, strict=True)]
    found = jnp.vectorize(lambda *one: jnp.asarray(function(*jax.tree.unflatten(structure, one))) * 1.0)(*held)
    overflowed = sum(x != y for x, y in zip(values, held, strict=True)) > 0
    return jnp.where(overflowed & (jnp.abs(found) > _VAST), jnp.copysign(jnp.inf, found), found)


def family_behind(quantity: Estimand, family: Any) -> Any:
    """Return the family that a quantity is of: the whole, or the parts in its view."""
    return (
        family.family_of(quantity.view[:1] if quantity.is_comparison else quantity.view)
        if quantity.view and quantity.kind != "incidence"
        else family
    )
