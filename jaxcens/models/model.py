"""The model: a family, and a linear predictor for each of its parameters."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, observations_of
from jaxcens.data.sample import Sample
from jaxcens.families import Family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.ranges import REAL, TIME, Range
from jaxcens.families.traits import Shortcut
from jaxcens.models import initial, many_causes
from jaxcens.models.columns import Design
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.lots import Effect, Marginal
from jaxcens.models.predictor import Predictor, along_groups
from jaxcens.models.regression import Regression
from jaxcens.models.stress import under_stress
from jaxcens.numerics import linalg
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.clusters import NODES, Clusters, Integrated
from jaxcens.numerics.derivatives import Vector, gradient
from jaxcens.numerics.structure import SEPARATE, Covariance, Objective, Structure
from jaxcens.runtime.tracing import is_traced

_STATIC = {"static": True}
# Quadrature's nodes move with the coefficients, so its values can mislead by about this much.
_RESOLUTION = 1e-3


class Exposure(NamedTuple):
    """A stress that follows a `path` in time. The parameters' predictors are then those at the stress `reference`.

    `slopes` are further predictors: each group's slope of ln life in each of the design's `changing_columns`.
    """

    slopes: tuple[Predictor, ...] = ()
    path: Any = None
    reference: Any = None


class Lots(NamedTuple):
    """The `spread` of a random effect, as a further predictor, and the `index` of each group's lot for `Clusters`."""

    spread: Predictor
    index: Any = None

    @classmethod
    def of(cls, basis: Any, groups: int, index: Any = None) -> "Lots":
        ones = np.ones(groups, basis.mixing.dtype)
        return cls(Predictor(design=basis.mixing[:, -1:] * ones, offset=basis.known[-1] * ones), index)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The map from `params`, an array of coefficients for each free parameter, to each group's distribution.

    `design` has the family and any formulas, and `known` names the formulas' coefficients that are held. `structure`
    does all the algebra that depends on the predictors. Groups that share nothing are lanes like any other, and are not
    counted in `groups`. The functions in `building` make a model.
    """

    design: Design = dataclasses.field(metadata=_STATIC)
    predictors: dict[str, Predictor]
    groups: int = dataclasses.field(default=0, metadata=_STATIC)
    known: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    exposure: Exposure = Exposure()  # noqa: RUF009
    lots: Lots | None = None

    @classmethod
    def of(
        cls, family: type[Family], fixed: Mapping[str, Any] | None = None, shared: Sequence[str] = (), groups: int = 0
    ) -> "Model":
        """Without formulas, from values that have been checked."""
        predictors = {x: Predictor((fixed or {}).get(x), is_block=x not in shared) for x in family.parameters}
        return cls(Design.without_formulas(family), predictors, groups)

    def __eq__(self, other: object) -> bool:
        (own, structure), (others, other_structure) = map(jax.tree.flatten, (self, other))
        return structure == other_structure and all(map(np.array_equal, own, others))  # type: ignore[operator]

    @property
    def family(self) -> type[Family]:
        return self.design.family

    @property
    def has_formulas(self) -> bool:
        return bool(self.design.columns)

    @property
    def is_by_group(self) -> bool:
        return issubclass(self.family, ByGroup)

    @property
    def needs_conditions(self) -> bool:
        """Whether a quantity has no value until it is given the covariates'."""
        return bool(self.design.formulas.factors)

    @property
    def effect(self) -> Effect | None:
        return self.design.formulas.effect

    @property
    def clusters(self) -> Clusters:
        return Clusters(self.lots and self.lots.index, len(self.design.lots), self.design.nodes)

    @property
    def cost(self) -> float:
        """Its work on one lifetime, beside the Weibull's."""
        return self.family.traits.cost * (2 * self.design.nodes if self.effect else 1)

    def with_nodes(self, nodes: int) -> "Model":
        return dataclasses.replace(self, design=self.design._replace(nodes=nodes))

    def with_more_nodes(self) -> "Model | None":
        more = [x for x in NODES if x > self.design.nodes and self.effect]
        return self.with_nodes(more[0]) if more else None

    @property
    def fixed(self) -> dict[str, Any]:
        return {name: x for name in self.family.parameters if (x := self.predictors[name].value) is not None}

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.parameters if self.predictors[name].value is None)

    @property
    def common(self) -> tuple[str, ...]:
        """The free parameters that have one value for all groups."""
        return tuple(x for x in self.free if not self.predictors[x].is_block and self.predictors[x].design is None)

    @property
    def shared(self) -> tuple[str, ...]:
        """Those of them that the user asked to share."""
        return () if self.has_formulas or self.is_by_group else self.common

    @property
    def reported(self) -> dict[str, Range]:
        return self.design.reported

    @property
    def held(self) -> dict[str, Any]:
        """What a fit reports and holds fixed."""
        return {name: x for name, x in self.fixed.items() if name in self.reported} | {
            column.name: self.predictors[name].basis.known[i]  # type: ignore[union-attr]
            for name, columns in self.design.varying.items()
            for i, column in enumerate(columns)
            if column.name in self.known
        }

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of what a fit reports and does not hold fixed."""
        return tuple(name for name in self.reported if name not in (*self.fixed, *self.known))

    def entries(self, parameter: str) -> list[str]:
        """The name of each of a parameter's coefficients. A hidden column's is empty."""
        return [column.name for column in self.design.varying.get(parameter, ())] or [parameter]

    @property
    def links(self) -> list[Range]:
        """For each free parameter, the link of its coefficients. A formula's are on the link scale already."""
        return [REAL if name in self.design.varying else self.family.parameters[name] for name in self.free]

    def size(self, groups: int) -> int:
        """How many numbers are estimated from so many groups."""
        return sum(groups if name in self.free and self.predictors[name].is_block else 1 for name in self.estimated)

    def reported_groups(self, labels: tuple[str, ...]) -> tuple[str, ...]:
        """The groups that get estimates of their own. A formula's levels do not: its estimates are at conditions."""
        return () if self.has_formulas else labels

    def lanes_of_results(self, data: Observations) -> tuple[int, ...]:
        return (1, *data.lanes[1:]) if self.has_formulas else data.lanes

    @property
    def structure(self) -> Structure:
        return self.structure_of(self.free)

    def structure_of(self, names: Sequence[str]) -> Structure:
        """For `params` that have the free parameters in this order."""
        own = [self.predictors[name] for name in names]
        if all(x.is_block for x in own):
            return SEPARATE
        idle = [np.zeros(1, bool) if x.basis is None else ~x.basis.mixing.any(1) for x in own]
        sources = [name for name, _, _ in self.design.changing_columns] + list((self.effect or ())[:1])
        return Arrowhead(
            self.groups,
            tuple(x.matrix for x in (*own, *self.exposure.slopes, *(self.lots or ())[:1])),
            sources=tuple(map(names.index, sources)),
            idle=(jnp if is_traced(idle) else np).concatenate(idle),
            resolution=_RESOLUTION * bool(self.lots),
        )

    def as_data(self) -> "Model":
        """Without what only describes it, so that others like it can share its kernel."""
        stress = self.design.stress
        return dataclasses.replace(self, design=self.design.with_stress(stress and stress._replace(path=((), ()))))

    def at_conditions(self, columns: Sequence[Any]) -> "Model":
        """With the same coefficients, and a group for each steady condition.

        `columns` has an array for each formula, with the axes (column, condition[, replicate]).
        """
        at = {
            name: Predictor.of_columns(self.predictors[name].basis, own)  # type: ignore[arg-type]
            for name, own in zip(self.design.varying, columns, strict=True)
        }
        count = columns[0].shape[1]
        lots = self.effect and Lots.of(self.predictors[self.effect.parameter].basis, count)
        design = self.design.with_stress(None)._replace(lots=())
        return Model(design, self.predictors | at, count, self.known, lots=lots)

    @property
    def _is_whole_family(self) -> bool:
        return not (self.fixed or self.structure.is_joint)

    @property
    def limiting_models(self) -> list["Model"]:
        """Those that it tends to as a coefficient runs off."""
        return [Model.of(family) for family in self.family.limiting_families] if self._is_whole_family else []

    def shortcut(self, data: Observations) -> Shortcut | None:
        """The family's own faster way to the maximum of the likelihood, if it has one for this model and these data."""
        return self.family.traits.shortcut(data) if self._is_whole_family else None

    def has_collapsed(self, params: Vector, data: Observations | None = None) -> Any:
        if self.family.traits.starts == 1:
            return False
        dist = self.distribution(params)
        # Where the groups are fitted together, a part may rest on the failures of them all.
        return self.structure.any(dist.without_stress().has_collapsed(None if self.structure.is_joint else data))

    def in_order(self, params: Vector) -> tuple[Vector, Any]:
        """With a mixture's parts in the order of their medians, if they can be swapped; and whether they are."""
        dist: Any = self.distribution(params)
        if not hasattr(dist, "in_order") or self.design.varying:
            return params, True
        dist, is_in_order = dist.in_order(self.free if self.shared else self.fixed)
        return (params if self.shared else self.params_of(dist)), ~self.structure.any(jnp.logical_not(is_in_order))

    def is_degenerate(self, params: Vector) -> Any:
        least, found = self.family.degenerate_below, self.has_collapsed(params)
        for name, eta in zip(self.free, self.link_values(self.structure.predictors(params)), strict=False):
            if name in least:
                found |= self.structure.any(eta < self.family.parameters[name].to_link(jnp.asarray(least[name])))
        return found

    @property
    def support_moves(self) -> bool:
        return any(end.moved_by & set(self.free) for end in self.family.traits.support[:2])

    @property
    def ends(self) -> dict[int, str]:
        """The free parameters that are an end of the support: 0 for the lower, and 1 for the upper."""
        ends: Any = self.family.traits.support[:2]
        return {side: end.parameter for side, end in enumerate(ends) if end.parameter in self.free}

    @property
    def edges(self) -> dict[int, str]:
        """Those of the `ends` whose estimate can lie on a failure."""
        return self.ends if self.family.traits.can_end_abruptly(self.fixed) else {}

    def known_ends(self) -> tuple[Any, Any]:
        """The ends of the support, or an infinity for each that a free parameter moves."""
        family = self.family
        ends = family.from_unchecked(**dict.fromkeys(self.free, 1.0), **self.fixed).support()
        moves = [bool(end.moved_by & set(self.free)) for end in family.traits.support[:2]]  # type: ignore[attr-defined]
        return -np.inf if moves[0] else ends[0], np.inf if moves[1] else ends[1]

    def observations(self, sample: Sample, dtype: Any = float) -> Observations:
        return observations_of(sample, dtype, self.family.traits.real_line, self.family.traits.causes)

    def link_values(self, predictors: Vector) -> Vector:
        """The free parameters on the link scale, which are the products Xβ with their offsets. A spread comes last."""
        found = tuple(self.predictors[name].with_offset(x) for name, x in zip(self.free, predictors, strict=False))
        return (*found, self.lots.spread.with_offset(predictors[-1])) if self.lots else found

    def _central(self, link_values: Vector, in_groups: bool = False) -> Family:
        """Unless it is `in_groups`, a family for each group is good only for taking its parts."""
        fixed = {name: jnp.full_like(link_values[0], 0 if np.ndim(x) else x) for name, x in self.fixed.items()}
        if self.is_by_group and in_groups:
            fixed[GROUP] = along_groups(self.fixed[GROUP], link_values[0])
        return self.family.from_link_values(dict(zip(self.free, link_values, strict=False)), **fixed)

    def member(self, link_values: Vector) -> Any:
        """The distribution under a steady stress, of a unit from a new lot if there are lots."""
        dist = self._central(link_values)
        return Marginal(dist, link_values[-1], self.effect.parameter) if self.effect else dist

    def at(self, predictors: Vector) -> Any:
        """The distribution for these products Xβ. A parameter that all groups have in common may lack their axis."""
        (further, path, reference), etas = self.exposure, self.link_values(predictors)
        slopes = tuple(own.with_offset(x) for own, x in zip(further, predictors[len(self.free) :], strict=False))
        reference, path = jax.tree.map(lambda x: along_groups(x, predictors[0]), (reference, path))
        dist = under_stress(self._central(etas, in_groups=True), self.design, reference, slopes, path)
        if not (self.effect and self.design.lots):
            return Marginal(dist, etas[-1], self.effect.parameter) if self.effect else dist
        index = np.arange(self.groups) if self.clusters.index is None else self.clusters.index
        lot = along_groups(index, etas[-1])
        return Marginal(dist, etas[-1], self.effect.parameter, lot, len(self.design.lots), self.design.nodes)

    def linear_predictors(self, params: Vector) -> Vector:
        """The products Xβ, each with a value for every group."""
        found = self.structure.predictors(params)
        return tuple(
            jnp.broadcast_to(x, (*x.shape[:-2], self.groups, x.shape[-1])) if self.groups else x for x in found
        )

    def distribution(self, params: Vector) -> Any:
        dist = self.at(predictors := self.linear_predictors(params))
        # A scheme takes each group's share of every array, those of a stress's path too.
        return (
            jax.tree.map(lambda x: jnp.broadcast_to(x, predictors[0].shape), dist)
            if self.design.stress or self.lots or self.is_by_group
            else dist
        )

    def coefficients(self, params: Vector) -> dict[str, Array]:
        """What is `estimated` or `known`, by name, on the link scale."""
        each = (
            zip(self.entries(x), self.predictors[x].coefficients(own), strict=True)
            for x, own in zip(self.free, params, strict=True)
        )
        return {name: x for pairs in each for name, x in pairs if name}

    def params_of(self, dist: Family) -> Vector:
        return self.structure.coefficients(jnp.broadcast_arrays(*map(dist.link_value_of, self.free)))

    def params_from_values(self, values: Mapping[str, Any]) -> Vector:
        """From the values of what is `estimated`, each with the lanes of a result."""
        like = jnp.zeros_like(values[self.estimated[0]])
        etas = {name: self.reported[name].to_link(values[name]) + like for name in self.estimated}

        def of(name: str, own: Predictor) -> Array:
            if own.basis is not None:
                return own.basis.entries_for(jnp.concatenate([etas.get(x, like) for x in self.entries(name)]))
            return etas[name] if own.is_block else etas[name].mean(-2, keepdims=True)

        return tuple(of(name, self.predictors[name]) for name in self.free)

    def init(self, data: Observations, which: Any = 0) -> Vector:
        """Where a search begins. A family may have several starts, of which this is number `which`."""
        return initial.initial_params(self, data, which)

    def is_in_time_units(self, parameter: str) -> bool:
        """Whether its link value changes in proportion to the unit of time."""
        return self.family.parameters[parameter] in ((TIME, REAL) if self.family.traits.real_line else (TIME,))

    def scales(self, data: Observations) -> tuple[Any, ...] | None:
        """A natural step in each entry of `params`, or None if all are 1. A time's step depends on the time unit."""
        return initial.scales(self, data)

    def group_loglik(self, data: Observations) -> Objective:
        """Each group's log-likelihood, as a function of its predictors."""
        return self._over_lots(lambda rows: functools.partial(summed_loglik, data=rows), data)

    def fast_group_loglik(self, data: Observations) -> Objective | None:
        """The same up to its second derivatives, if the family has a faster way to them."""
        if self._is_whole_family:
            return many_causes.fast_loglik(self, data)
        is_plain = self.structure.is_dense and not self.design.stress
        return self._over_lots(self.family.traits.fast_loglik, data) if is_plain else None

    def _over_lots(self, loglik_for: Callable[[Observations], Any], data: Observations) -> Any:
        """`loglik_for(data)` is a function of the groups' distribution. The lots' effects are integrated out of it."""
        if (loglik := loglik_for(data.with_axes(1) if self.lots else data)) is None:
            return None
        if not self.lots:
            return lambda predictors: loglik(self.at(predictors))
        repeats = 1 if data.lot_repeats is None else data.lot_repeats[0, ..., : len(self.design.lots), :]
        return Integrated(lambda predictors, z: loglik(self.at(predictors).given(z)), self.clusters, repeats)

    def quadrature_error(self, data: Observations, params: Vector, loglik: Array) -> Array:
        """How far a rule of twice the size moves the log-likelihood."""
        return jnp.abs(self.with_nodes(2 * self.design.nodes + 1).loglik(data)(params) - loglik)

    def loglik(self, data: Observations) -> Objective:
        return lambda params: self.structure.total(self.group_loglik(data)(self.structure.predictors(params)))

    def natural(self, params: Vector, covariance: Covariance) -> tuple[Any, Array]:
        """The estimate as users get it, and the covariance of what is `reported`, on the first two axes."""
        if not self.has_formulas:
            etas, of_groups = self.linear_predictors(params), self.structure.of_groups(covariance)
            slopes = jnp.stack(gradient(lambda at: jnp.stack(jax.tree.leaves(self.member(at))), etas))
            pulls = (linalg.stack(of_groups)[:, :, None] * slopes).sum(1)
            found = (slopes[:, :, None] * pulls[:, None]).sum(0)
            if self.is_by_group:  # its first parameter only numbers the groups, and the others are the same in all
                found = found[1:, 1:, 0]
            return self.distribution(params), found

        def values(at: Vector) -> Array:
            found = {name: self.reported[name].from_link(x[0]) for name, x in self.coefficients(at).items()}
            return jnp.stack([found.get(x, jnp.full_like(at[0][0], self.fixed.get(x, 0))) for x in self.reported])

        along = jax.vmap(lambda direction: jax.jvp(values, (params,), (direction,))[1])(covariance.common)
        named = dict(zip(self.reported, values(params), strict=True))
        return Regression._of(self.design.formulas, self.design, named), (along[:, :, None] * along[:, None]).sum(0)


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    """A model with values for its coefficients, or with many along further axes: what an estimand is a function of."""

    model: Model
    params: Vector
    # If the data are at hand: each lot's z, on the axis of the groups. One number stands for new lots too.
    effects: Any = None

    @functools.cached_property
    def distribution(self) -> Any:
        return self.model.at(self.model.structure.predictors(self.params))
