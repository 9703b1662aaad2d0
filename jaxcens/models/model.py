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
from jaxcens.families.by_group import GROUP
from jaxcens.families.traits import Shortcut
from jaxcens.formulas.design import Design
from jaxcens.formulas.effects import as_entries, as_reported
from jaxcens.formulas.predictor import Predictor, along_groups
from jaxcens.models.crossings import over_new_lots
from jaxcens.models.description import Description
from jaxcens.models.exposure import under_stress
from jaxcens.models.likelihood import summed_loglik
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.clusters import NODES, Clusters, Integrated
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.structure import SEPARATE, Objective, Structure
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
    """The design's `loadings` as further predictors, and the `index` of each group's lot for `Clusters`."""

    loadings: tuple[Predictor, ...]
    index: Any = None


def predictors_at(design: Design, bases: Mapping[str, Any], columns: Sequence[Any]) -> tuple[dict[str, Any], Any]:
    """Return the predictor of each parameter that has a formula, and the `Lots` if there are random effects.

    `columns` has an array for each formula, with the axes (column, group[, replicate]).
    """
    by_name = dict(zip(design.varying, columns, strict=True))

    def of(name: str, normal: int | None) -> Predictor:
        kept = [(x.place and x.place[1]) == normal for x in design.varying[name]]
        return Predictor.of_columns(bases[name], by_name[name], kept)

    loadings = tuple(dataclasses.replace(of(*pair), basis=None) for pair in design.loadings)
    return {name: of(name, None) for name in design.varying}, Lots(loadings) if loadings else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model(Description):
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
    def clusters(self) -> Clusters:
        return Clusters(self.lots and self.lots.index, len(self.design.lots), self.design.nodes, len(self.effects))

    @property
    def cost(self) -> float:
        """Its work on one lifetime, beside the Weibull's."""
        return self.family.traits.cost * (2 * self.design.nodes ** len(self.effects) if self.lots else 1)

    def with_nodes(self, nodes: int) -> "Model":
        return dataclasses.replace(self, design=self.design._replace(nodes=nodes))

    def with_more_nodes(self) -> "Model | None":
        more = [x for x in NODES[len(self.effects)] if x > self.design.nodes]
        return self.with_nodes(more[0]) if more else None

    def lanes_of_results(self, data: Observations) -> tuple[int, ...]:
        return (1, *data.lanes[1:]) if self.has_formulas else data.lanes

    @property
    def _loadings(self) -> tuple[Predictor, ...]:
        return self.lots.loadings if self.lots else ()

    @property
    def structure(self) -> Structure:
        return self.structure_of(self.free)

    def structure_of(self, names: Sequence[str]) -> Structure:
        """For `params` that have the free parameters in this order."""
        own = [self.predictors[name] for name in names]
        if all(x.is_block for x in own):
            return SEPARATE
        idle = [np.zeros(1, bool) if x.basis is None else ~x.basis.mixing.any(1) for x in own]
        sources = [name for name, *_ in (*self.design.changing_columns, *self.design.loadings)]
        return Arrowhead(
            self.groups,
            tuple(x.matrix for x in (*own, *self.exposure.slopes, *self._loadings)),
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
        design = self.design.with_stress(None)._replace(lots=())
        at, lots = predictors_at(design, {name: x.basis for name, x in self.predictors.items()}, columns)
        return Model(design, self.predictors | at, columns[0].shape[1], self.known, lots=lots)

    @property
    def is_whole_family(self) -> bool:
        return not (self.fixed or self.structure.is_joint)

    @property
    def limiting_models(self) -> list["Model"]:
        """Those that it tends to as a coefficient runs off."""
        return [Model.of(family) for family in self.family.limiting_families] if self.is_whole_family else []

    def shortcut(self, data: Observations) -> Shortcut | None:
        """The family's own faster way to the maximum of the likelihood, if it has one for this model and these data."""
        return self.family.traits.shortcut(data) if self.is_whole_family else None

    def has_collapsed(self, params: Vector, data: Observations | None = None) -> Any:
        if self.family.traits.starts == 1:
            return False
        dist = self.distribution(params)
        # Where the groups are fitted together, a part may rest on the failures of them all.
        return self.structure.any(dist.without_stress().has_collapsed(None if self.structure.is_joint else data))

    def in_order(self, params: Vector) -> tuple[Vector, Any]:
        """With a mixture's parts in the order of their medians, if they can be swapped; and whether they are."""
        dist: Any = self.distribution(params)
        if not self.family.traits.has_weights or self.design.varying or self.is_by_group:
            return params, True
        dist, is_in_order = dist.in_order(self.free if self.shared else self.fixed)
        return (params if self.shared else self.params_of(dist)), ~self.structure.any(jnp.logical_not(is_in_order))

    def is_degenerate(self, params: Vector) -> Any:
        least, found = self.family.degenerate_below, self.has_collapsed(params)
        for name, eta in zip(self.free, self.link_values(self.structure.predictors(params)), strict=False):
            if name in least:
                found |= self.structure.any(eta < self.family.parameters[name].to_link(jnp.asarray(least[name])))
        return found

    def observations(self, sample: Sample, dtype: Any = float) -> Observations:
        traits = self.family.traits
        return observations_of(sample, dtype, traits.real_line, traits.causes).changing_at(self.changing_ranks)

    def link_values(self, predictors: Vector) -> Vector:
        """The free parameters on the link scale, which are the products Xβ with their offsets. Loadings come last."""
        found = tuple(self.predictors[name].with_offset(x) for name, x in zip(self.free, predictors, strict=False))
        return *found, *map(Predictor.with_offset, self._loadings, predictors[-len(self._loadings) :])

    def _central(self, link_values: Vector, in_groups: bool = False) -> Family:
        """Unless it is `in_groups`, a family for each group is good only for taking its parts."""
        numbers = {GROUP: self.fixed[GROUP]} if self.is_by_group else {}
        fixed = {name: jnp.full_like(link_values[0], x) for name, x in self.fixed.items() if name not in numbers}
        fixed |= {
            name: along_groups(x, link_values[0]) if in_groups else 0 * link_values[0] for name, x in numbers.items()
        }
        return self.family.from_link_values(dict(zip(self.free, link_values, strict=False)), **fixed)

    def _over_new_lots(self, dist: Any, link_values: Vector) -> Any:
        moved = tuple(self.design.loadings)
        return over_new_lots(dist, tuple(link_values[-len(moved) :]), moved, len(self.effects)) if moved else dist

    def member(self, link_values: Vector) -> Any:
        """The distribution under a steady stress, of a unit from a new lot if there are lots."""
        return self._over_new_lots(self._central(link_values), link_values)

    def at(self, predictors: Vector) -> Any:
        """The distribution for these products Xβ. A parameter that all groups have in common may lack their axis."""
        (further, path, reference), etas = self.exposure, self.link_values(predictors)
        slopes = tuple(own.with_offset(x) for own, x in zip(further, predictors[len(self.free) :], strict=False))
        reference, path = jax.tree.map(lambda x: along_groups(x, predictors[0]), (reference, path))
        dist = under_stress(self._central(etas, in_groups=True), self.design, reference, slopes, path)
        dist = self._over_new_lots(dist, etas)
        if not self.design.lots:
            return dist
        lot = along_groups(np.arange(self.groups) if self.clusters.index is None else self.clusters.index, etas[-1])
        return dataclasses.replace(dist, lot=lot, lots=len(self.design.lots), nodes=self.design.nodes)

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
        """What is `estimated` or `known`, by name, on the link scale. Random effects have their entries of L."""
        each = (
            zip(self.entries(x), self.predictors[x].coefficients(own), strict=True)
            for x, own in zip(self.free, params, strict=True)
        )
        return {name: x for pairs in each for name, x in pairs if name}

    def values(self, params: Vector) -> dict[str, Array]:
        """Return the same on their own scales, as a fit reports them."""
        found = self.coefficients(params)
        values = {name: self.reported[name].from_link(x) for name, x in found.items()}
        return values | as_reported(self.effects, found) if len(self.effects) > 1 else values

    def with_coefficients(self, params: Vector, changed: Mapping[str, Array]) -> Vector:
        """Return `params` with these coefficients of random effects changed, unless they are held."""

        def of(name: str, own: Array) -> Array:
            for i, entry in enumerate(self.entries(name)):
                if entry in changed and entry not in self.known:
                    mixing = self.predictors[name].basis.mixing[i, i]  # type: ignore[union-attr]
                    is_changed = (np.arange(own.shape[-2]) == i)[:, None] & (mixing != 0)
                    own = jnp.where(is_changed, changed[entry] / jnp.where(mixing != 0, mixing, 1), own)
            return own

        return tuple(map(of, self.free, params))

    def params_at(self, link_values: Sequence[Array], are_changes: bool = False) -> Vector:
        """Return the coefficients that come nearest to these link values of the free parameters, or changes in them."""
        etas = jnp.broadcast_arrays(*link_values)
        offsets = (
            0 if are_changes else self.predictors[name].with_offset(0 * x)
            for name, x in zip(self.free, etas, strict=True)
        )
        return self.structure.coefficients(
            x - offset if self.design.columns else x for x, offset in zip(etas, offsets, strict=True)
        )

    def params_of(self, dist: Family) -> Vector:
        return self.params_at(list(map(dist.link_value_of, self.free)))

    def params_from_values(self, values: Mapping[str, Any]) -> Vector:
        """From the values of what is `estimated`, each with the lanes of a result."""
        like = jnp.zeros_like(values[self.estimated[0]])
        etas = {name: self.reported[name].to_link(values[name]) + like for name in self.estimated}
        etas |= {name: x + like for name, x in as_entries(self.effects, self.held | dict(values)).items()}

        def of(name: str, own: Predictor) -> Array:
            if own.basis is not None:
                return own.basis.entries_for(jnp.concatenate([etas.get(x, like) for x in self.entries(name)]))
            return etas[name] if own.is_block else etas[name].mean(-2, keepdims=True)

        return tuple(of(name, self.predictors[name]) for name in self.free)

    def group_loglik(self, data: Observations) -> Objective:
        """Each group's log-likelihood, as a function of its predictors."""
        return self.over_lots(lambda rows: functools.partial(summed_loglik, data=rows), data)

    def over_lots(self, loglik_for: Callable[[Observations], Any], data: Observations) -> Any:
        """`loglik_for(data)` is a function of the groups' distribution. The lots' effects are integrated out of it."""
        if (loglik := loglik_for(data.with_axes(1) if self.lots else data)) is None:
            return None
        if not self.lots:
            return lambda predictors: loglik(self.at(predictors))
        repeats = 1 if data.lot_repeats is None else data.lot_repeats[0, ..., : len(self.design.lots), :]
        return Integrated(lambda predictors, z: loglik(self.at(predictors).given(z)), self.clusters, repeats)

    def quadrature_error(self, data: Observations, params: Vector, loglik: Array) -> Array:
        """How far a rule of at least twice the size moves the log-likelihood."""
        nodes = self.design.nodes + 1 + self.design.nodes // len(self.effects)
        return jnp.abs(self.with_nodes(nodes).loglik(data)(params) - loglik)

    def loglik(self, data: Observations) -> Objective:
        return lambda params: self.structure.total(self.group_loglik(data)(self.structure.predictors(params)))


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    """A model with values for its coefficients, or with many along further axes: what an estimand is a function of."""

    model: Model
    params: Vector
    # If the data are at hand: each lot's z, on the axis of the groups. The number 0 stands for the central lot.
    z: Any = None

    @functools.cached_property
    def distribution(self) -> Any:
        return self.model.at(self.model.structure.predictors(self.params))
