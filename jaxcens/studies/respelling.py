"""A quantity's true value where the estimator spells the model in another way than the truth does.

Groups, a family for each group and a formula's levels all come down to one distribution in each group.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.families.base import Family
from jaxcens.families.by_group import ByGroup
from jaxcens.families.ranges import SPREAD
from jaxcens.families.recipes import counterparts, untied
from jaxcens.models.model import Model
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.settings import own_settings
from jaxcens.schemes.base import Scheme
from jaxcens.schemes.levels import covariates_under


def _value(_: None, quantity: Estimand, dists: list[Any]) -> Any:
    return quantity.range.from_link(quantity.compared(*dists)) if quantity.is_comparison else quantity.value(dists[0])


def agreed(values: Sequence[Any]) -> float:
    """Return the one value that all have, or NaN."""
    distinct = np.unique(np.concatenate([np.zeros(0), *map(np.ravel, values)]))
    return float(distinct[0]) if len(distinct) == 1 else np.nan


class TruthByGroup:
    """The true distribution in each group of a scheme. Under lots or a changing stress there is no such thing."""

    def __init__(self, dist: Any, scheme: Scheme) -> None:
        self.table, count = covariates_under(scheme), len(scheme.group_labels) or 1
        each = (jax.tree.map(lambda x, g=g: np.broadcast_to(x, count)[g].astype(float), dist) for g in range(count))
        self.dists = [
            x.part_at(g) if isinstance(x, ByGroup) else x for g, x in enumerate(each) if isinstance(x, Family)
        ]

    def _of_groups(self, quantity: Estimand, family: Any, groups: Sequence[int]) -> float:
        """Evaluate a quantity of `family` on these groups, if it means the same for theirs."""
        dists = [self.dists[g] for g in groups]
        if not (quantity.kind in ("parameter", "rate", "tau") or quantity.view):
            return float(Kernel(_value)(quantity, dists))
        if any(untied(type(dist)) is not untied(family) for dist in dists):
            return np.nan
        if quantity.kind == "parameter":
            return agreed(
                [dists[0].parameter_values[x] for x in counterparts(quantity.argument, family, type(dists[0]))]
            )
        dists = [dist.view(quantity.view) for dist in dists] if quantity.view and quantity.is_comparison else dists  # type: ignore[attr-defined]
        return float(Kernel(_value)(quantity, dists))

    def _of_a_family_for_each(self, quantity: Estimand, family: Any) -> float:
        places: list[tuple[Estimand, tuple[int, ...]]]
        if quantity.kind == "parameter":
            names = (family.of_part(g, {quantity.argument: 0}) for g in range(len(self.dists)))
            places = [(dataclasses.replace(quantity, argument=x), (g,)) for g, own in enumerate(names) for x in own]
        elif quantity.view:
            places = [(dataclasses.replace(quantity, view=None), quantity.view)]
        else:  # a rate within a part
            places = [(dataclasses.replace(quantity, argument=quantity.argument[1:]), quantity.argument[:1])]
        return agreed([self._of_groups(own, family.recipe.parts[groups[0]], groups) for own, groups in places])

    def _coefficient(self, quantity: Estimand, model: Model) -> float:
        """Solve for the coefficients that give every level its true parameter, if any do."""
        if not isinstance(name := quantity.owner, str):
            return 0.0 if quantity.range == SPREAD else np.nan
        allowed, levels = model.family.parameters[name], range(len(self.dists))
        values = [self._of_groups(Estimand("parameter", allowed, name), model.family, [g]) for g in levels]
        if name not in model.design.varying or np.isnan(values).any():
            return agreed(values)
        with own_settings():
            etas = np.asarray(allowed.to_link(jnp.array(values)))
        columns = {x: np.broadcast_to(x.of(self.table), len(etas)) for x in model.design.varying[name] if not x.place}
        etas = etas - sum(own for x, own in columns.items() if x.hidden)
        names, design = zip(*((x.name, own) for x, own in columns.items() if not x.hidden), strict=True)
        found, _, rank, _ = np.linalg.lstsq(np.transpose(design), etas)
        is_exact = rank == len(names) and np.allclose(found @ design, etas, 1e-10, 1e-10)
        return float(np.round(found[names.index(quantity.argument)], 12)) + 0.0 if is_exact else np.nan

    def _levels_at(self, condition: Any) -> list[int]:
        rows = ({name.lower(): x for name, x in self.table.row(g).items()} for g in range(len(self.dists)))
        return [g for g, row in enumerate(rows) if all(row.get(name.lower()) == x for name, x in condition)]

    def value_of(self, request: NamedEstimand, group: int, model: Model) -> float:
        """Return the true value of the request's column for that group, or NaN if it has none."""
        quantity = request.quantity
        if not self.dists or quantity.lots or model.design.stress:
            return np.nan
        if model.is_by_group:
            return self._of_a_family_for_each(quantity, model.family)
        if quantity.owner:
            return self._coefficient(quantity, model)
        if quantity.rows:
            places = list(itertools.product(*map(self._levels_at, request.conditions)))
        else:
            places = (
                [(g,) for g in range(len(self.dists))] if quantity.is_common(model) else [quantity.pair or (group,)]
            )
        plain = dataclasses.replace(quantity.unplaced, pair=None)
        return agreed([self._of_groups(plain, model.family, groups) for groups in places])
