"""A family for each group."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families.causes import written_label
from jaxcens.families.composite import KINDS, Composite, Recipe
from jaxcens.families.ranges import REAL, Range

# The number of the part that a lane follows. It is a parameter so that it goes wherever a group's values go.
GROUP = "group"


class ByGroup(Composite):
    """It has every part's parameters in every group, and each group follows its own part."""

    kind = "by-group"

    def __init__(self, **named: Any) -> None:
        super().__init__(**self.group_numbers() | named)

    @classmethod
    def group_numbers(cls) -> dict[str, Any]:
        return {GROUP: np.arange(len(cls.recipe.parts), dtype=float)}

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {GROUP: REAL}

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        pairs = list(zip(recipe.labels, recipe.parts, strict=True))
        return {
            "name": f"by-group({','.join(f'{written_label(x)}={part.name}' for x, part in pairs)})",
            "survival_formula": "; ".join(f"{part.survival_formula} for {x}" for x, part in pairs),
            "_cost": len(pairs) * sum(part._cost for part in recipe.parts),
        }

    @classmethod
    def views(cls) -> dict[str, tuple[int, ...]]:
        return {}

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return all(part._has_quantile_formula() for part in cls.recipe.parts)

    def _own(self, function: Callable[[Any], Any]) -> Any:
        def chosen(so_far: Any, j: int) -> Any:
            is_own = self.parameter_values[GROUP] == j
            return jax.tree.map(lambda a, b: jnp.where(is_own, b, a), so_far, function(self.part_at(j)))

        return functools.reduce(chosen, range(1, len(self.recipe.parts)), function(self.part_at(0)))

    def log_survival_at(self, time: Time) -> Array:
        return self._own(lambda part: part.log_survival_at(time))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self._own(lambda part: part.log_cumulative_hazard_at(time))

    def log_hazard_at(self, time: Time) -> Array:
        return self._own(lambda part: part.log_hazard_at(time))

    def log_density_at(self, time: Time) -> Array:
        return self._own(lambda part: part.log_density_at(time))

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return self._own(lambda part: part.time_at_hazard(cumulative_hazard))

    def log_shares_at(self, time: Time) -> list[Array]:
        return self._own(lambda part: part.log_shares_at(time))

    def log_shares_between(self, lower: Time, upper: Time, left: Any) -> list[Array]:
        return self._own(lambda part: part.log_shares_between(lower, upper, left))

    def mean(self) -> Array:
        return self._own(lambda part: part.mean())

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        own = (min(g, data.lanes[0] - 1) for g in range(len(cls.recipe.parts)))  # a formula starts from pooled rows
        rows = [jax.tree.map(lambda x, g=g: x[:, g : g + 1], data) for g in own]
        return rows, {GROUP: jnp.zeros((), data.dtype)}


KINDS[ByGroup.kind] = ByGroup
