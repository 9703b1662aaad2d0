"""Repairs that make a system younger than it was. Under minimal repair, which does not, the plain family serves.

As a distribution, each of these is the life of a new system up to its first repair. After a repair it ages on from a
*virtual age* (Kijima 1989).
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations, Time
from jaxcens.families.base import Family
from jaxcens.families.composite import KINDS, Composite, Recipe, made
from jaxcens.families.location_scale import ExtremeValueForm
from jaxcens.families.mixtures import SHARE
from jaxcens.families.ranges import Range

_FIRST_Q = 0.3


def age_at_hazard(dist: Any, cumulative_hazard: Array) -> Time:
    """A system's hazard adds up to thousands, where a formula for the quantile has long since rounded to 1."""
    dist = dist.part_at(0) if dist.traits.repair else dist
    if isinstance(dist, ExtremeValueForm) or dist is not dist.without_stress():
        return dist.time_at_hazard(cumulative_hazard)
    return dist.solved_time_at_hazard(cumulative_hazard)


def hazard_by(dist: Any, age: Array) -> Array:
    """The cumulative hazard, at ages that may be 0."""
    return jnp.where(age > 0, -dist.log_survival_at(Time.of(jnp.where(age > 0, age, 1))), 0)


class Repaired(Composite):
    @staticmethod
    def after_repair(q: Any, virtual: Any, gap: Any) -> Any:
        """Return the virtual age just after a repair.

        `virtual` is that just after the repair before, `gap` is the time since then, and `q` is the `kept_share`.
        """
        raise NotImplementedError

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        (part,) = recipe.parts
        limits = () if cls.kind == Perfect.kind else (part, made(Recipe(Perfect.kind, recipe.labels, recipe.parts)))
        return {
            "name": f"{cls.kind}({part.name})",
            "survival_formula": part.survival_formula,
            "limiting_families": limits,
            "_repair": cls.kind,
            "_cost": 4 * part._cost,
        }

    @classmethod
    def views(cls) -> dict[str, tuple[int, ...]]:
        return {}

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return cls.recipe.parts[0]._has_quantile_formula()

    @property
    def kept_share(self) -> Any:
        """Kijima's q, which is 0 for a perfect repair."""
        return self.parameter_values.get("q", 0.0) if self.kind != Perfect.kind else 0.0

    def log_survival_at(self, time: Time) -> Array:
        return self.part_at(0).log_survival_at(time)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.part_at(0).log_cumulative_hazard_at(time)

    def log_hazard_at(self, time: Time) -> Array:
        return self.part_at(0).log_hazard_at(time)

    def log_density_at(self, time: Time) -> Array:
        return self.part_at(0).log_density_at(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return self.part_at(0).time_at_hazard(cumulative_hazard)

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        return self.part_at(0).expected_value_of(function, age)

    def mean(self) -> Array:
        return self.part_at(0).mean()

    @classmethod
    def _virtual_ages(cls, q: Any, data: Observations, before: Array) -> Array:
        """That at which each row begins, given the real age `before` it. Exact rows come first."""
        return q * before

    @classmethod
    def _aged(cls, q: Any, data: Observations) -> Observations:
        before = jnp.where(data.entry_count > 0, data.entry.value, 0)
        virtual = cls._virtual_ages(q, data, before)
        age = virtual + jnp.concatenate([data.exact.value, data.right.value]) - before
        count = jnp.concatenate([data.exact_count, data.right_count])
        count = jnp.where((before > 0) & (age == 0) & (cls.kind == Perfect.kind), 0, count)
        age, split = jnp.where(age > 0, age, 1), len(data.exact_count)
        late = data.entry_count * (cls.kind != Perfect.kind)
        return data._replace(
            exact=Time.of(age[:split]),
            right=Time.of(age[split:]),
            right_count=count[split:],
            entry=Time.of(jnp.where(late > 0, virtual, age)),
            entry_count=late,
            last_repair=None,
        )

    def at_virtual_ages(self, data: Observations) -> tuple[Family, Observations]:
        """The family, and the systems' rows as it sees them."""
        return self.part_at(0), self._aged(self.kept_share, data)

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        if cls.kind == Perfect.kind:
            return [Perfect._aged(0.0, data)], {}
        return [Kijima1._aged(_FIRST_Q, data)], {"q": SHARE.to_link(jnp.full(data.lanes, _FIRST_Q, data.dtype))}


class Perfect(Repaired):
    """Each repair makes it as good as new, so the gaps are independent lives."""

    kind = "perfect"

    @staticmethod
    def after_repair(q: Any, virtual: Any, gap: Any) -> Any:
        return 0 * gap


class Kijima1(Repaired):
    """A repair takes away a share 1 - q of the age that was gained since the one before."""

    kind: ClassVar[str] = "kijima1"

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {"q": SHARE}

    @staticmethod
    def after_repair(q: Any, virtual: Any, gap: Any) -> Any:
        return virtual + q * gap


class Kijima2(Kijima1):
    """A repair takes away a share 1 - q of the whole virtual age."""

    kind = "kijima2"

    @staticmethod
    def after_repair(q: Any, virtual: Any, gap: Any) -> Any:
        return q * (virtual + gap)

    @classmethod
    def _virtual_ages(cls, q: Any, data: Observations, before: Array) -> Array:
        if not (split := len(data.exact_count)):
            return q * before

        def step(virtual: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            count, age, previous = row
            begun = jnp.where(previous > 0, virtual, 0)
            after = jnp.where(count > 0, cls.after_repair(q, begun, age - previous), virtual)
            return after, (begun, after)

        rows = data.exact_count, data.exact.value, before[:split]
        begun, after = lax.scan(step, jnp.zeros_like(q * before[0]), rows)[1]
        last = jnp.broadcast_to(jnp.maximum(data.last_repair, 0), (len(data.last_repair), *after.shape[1:]))
        return jnp.concatenate([begun, jnp.where(before[split:] > 0, jnp.take_along_axis(after, last, 0), 0)])


REPAIRED = {kind.kind: kind for kind in (Perfect, Kijima1, Kijima2)}
KINDS.update(REPAIRED)
