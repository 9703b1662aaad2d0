"""Which `Estimands` serve a model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.families.causes import Competing
from jaxcens.families.location_scale import LocationScale
from jaxcens.intervals.estimands import Estimands, JointEstimands
from jaxcens.models.model import Model
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.derivatives import MANY, Vector
from jaxcens.numerics.tolerances import largest_log
from jaxcens.quantities.estimand import Estimand, columns_at
from jaxcens.runtime.tracing import identity_of


@dataclasses.dataclass(frozen=True)
class OfManyCauses(Estimands):
    """One program finds a quantile for every choice of the causes, with each choice in a lane of its own.

    A cause is left out by moving its life so far off that it never strikes.
    """

    @staticmethod
    def serves(model: Model) -> bool:
        family: Any = model.family
        if len(model.free) <= MANY or getattr(family, "kind", None) != Competing.kind or family.traits.real_line:
            return False
        lives = _lives(family) if all(issubclass(part, LocationScale) for part in family.recipe.parts) else []
        return len(set(lives) & set(model.free)) == len(family.recipe.parts)

    def _quantiles(self, at: Vector, chosen: list[Estimand]) -> Array:
        lives, moved = _lives(self.model.family), list(at)
        for j, name in enumerate(lives):
            is_kept = np.array([x.view is None or j in x.view for x in chosen]).reshape(-1, *[1] * (at[0].ndim - 1))
            place = self.model.free.index(name)
            moved[place] = jnp.where(is_kept, at[place], 0.9 * largest_log(at[0].dtype))
        share = jnp.stack([jnp.asarray(x.argument, at[0].dtype) for x in chosen]).reshape(is_kept.shape)
        return dataclasses.replace(chosen[0], argument=share, view=None).link_value(
            self.model.distribution(tuple(moved))
        )

    def link_value(self, params: Vector, each_its_own: bool = False) -> Array:
        params = params if each_its_own else tuple(x[None] for x in params)
        row = np.arange(len(self.quantities)) * (each_its_own and self.only is None)
        quantiles, values = [], {}
        for i, quantity in enumerate(self.quantities):
            if quantity.kind == "quantile":
                quantiles.append(i)
            elif quantity.kind == "parameter":
                values[i] = params[self.model.free.index(quantity.argument)][row[i]]
            else:
                values[i] = quantity.link_value(self.model.distribution(tuple(x[row[i]] for x in params)))
        if quantiles:
            found = self._quantiles(tuple(x[row[quantiles]] for x in params), [self.quantities[i] for i in quantiles])
            values |= zip(quantiles, found, strict=True)
        stacked = jnp.stack([jnp.broadcast_to(values[i], params[0].shape[1:]) for i in sorted(values)])
        return stacked if self.only is None else stacked[self.only]


def _lives(family: Any) -> list[str]:
    """The name of each part's location."""
    return [family.called(family.recipe, j, x.location_parameter) for j, x in enumerate(family.recipe.parts)]


def estimands_of(model: Model, quantities: Sequence[Estimand], data: Observations) -> Estimands:
    """Either all the quantities have a `pair` of as many groups, or none does."""
    structure = model.structure
    if not isinstance(structure, Arrowhead):
        if not any(quantity.pair for quantity in quantities):
            return (OfManyCauses if OfManyCauses.serves(model) else Estimands)(model, quantities)
        structure = Arrowhead(data.lanes[0], (None,) * len(model.free))
    conditions = {identity_of(rows): rows for quantity in quantities for rows in quantity.rows}
    places = model.at_conditions(columns_at(list(conditions.values()))) if conditions else model
    return JointEstimands(model, quantities, joint=structure, places=places, conditions=tuple(conditions))
