"""Dependent causes of failure. An Archimedean copula C joins their survivals: S(t) = C(S₁(t), S₂(t), ...).

A cause's rate among the survivors is then its own hazard times Sⱼ ∂C/∂Sⱼ / C (Zheng and Klein 1995). The copulas are as
in Nelsen (2006). The times and causes alone cannot show a dependence (Tsiatis 1975): the margins' families do.
"""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families.causes import Competing
from jaxcens.families.composite import KINDS, Recipe, made
from jaxcens.families.ranges import POSITIVE, REAL, Range, bounded
from jaxcens.families.traits import Shortcut
from jaxcens.families.with_causes import WithCauses
from jaxcens.numerics import linalg
from jaxcens.numerics.special import log_sum
from jaxcens.numerics.vector import column

DEPENDENCE = "dependence"
_SERIES_BELOW = 1e-3


class Dependent(Competing):
    tau_range: ClassVar[Range] = bounded(0, 1)
    # The searches start from a weak, a middling and a strong dependence.
    _first_values: ClassVar[tuple[float, float, float]]

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        own = super()._attributes(recipe)
        return own | {
            "name": f"{own['name'][:-1]},copula={cls.kind})",
            "survival_formula": own["survival_formula"].replace("the product", f"{cls.kind.title()}'s copula"),
            "limiting_families": (made(recipe._replace(kind=Competing.kind)),)
            * (cls.kind != Frank.kind or len(recipe.parts) > 2),
            "_also_reported": ("tau",),
            "_starts": len(cls._first_values),
            "_cost": 6 * own["_cost"],
        }

    @property
    def theta(self) -> Array:
        return jnp.asarray(self.parameter_values[DEPENDENCE])

    def tau(self) -> Array:
        """Kendall's rank correlation between the lives under any two causes."""
        raise NotImplementedError

    def _joined(self, log_hazards: list[Array]) -> tuple[Array, list[Array]]:
        """From the logs of the causes' cumulative hazards: that of the whole, and the logs of the factors above."""
        raise NotImplementedError

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self._joined([part.log_cumulative_hazard_at(time) for part in self.parts])[0]

    def log_survival_at(self, time: Time) -> Array:
        return -jnp.exp(self.log_cumulative_hazard_at(time))

    def log_cause_hazards_at(self, time: Time) -> list[Array]:
        factors = self._joined([part.log_cumulative_hazard_at(time) for part in self.parts])[1]
        return [part.log_hazard_at(time) + x for part, x in zip(self.parts, factors, strict=True)]

    log_shares_between = WithCauses.log_shares_between

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return self.solved_time_at_hazard(cumulative_hazard)

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        first = cls.parameters[DEPENDENCE].to_link(jnp.asarray(cls._first_values, data.dtype))[
            which % len(cls._first_values)
        ]
        return super().shared_out(data, which)[0], {DEPENDENCE: first + jnp.zeros(data.lanes, data.dtype)}

    @classmethod
    def _shortcut(cls, data: Observations) -> Shortcut | None:
        return None


class Clayton(Dependent):
    """C = (Σ Sⱼ^-θ - d + 1)^(-1/θ), for θ > 0. The late failures are the most alike."""

    kind = "clayton"
    _first_values = (0.3, 1.5, 5.0)

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {DEPENDENCE: POSITIVE}

    @classmethod
    def _own_prior(cls, recipe: Recipe) -> str:
        return "lognormal(0.5,1)"

    def tau(self) -> Array:
        return self.theta / (self.theta + 2)

    def _joined(self, log_hazards: list[Array]) -> tuple[Array, list[Array]]:
        powers = [self.theta * jnp.exp(x) for x in log_hazards]
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, powers))
        is_small = top < 1
        early = jnp.log1p(linalg.total(jnp.expm1(jnp.where(is_small, x, 0)) for x in powers))
        late = top + jnp.log(linalg.total(jnp.exp(x - top) for x in powers) - (len(powers) - 1) * jnp.exp(-top))
        whole = jnp.where(is_small, early, late)
        return jnp.log(whole / self.theta), [x - whole for x in powers]


class Gumbel(Dependent):
    """C = exp(-(Σ Hⱼ^θ)^(1/θ)), for θ > 1. The early failures are the most alike."""

    kind = "gumbel"
    _first_values = (1.15, 1.7, 3.5)

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {DEPENDENCE: bounded(1, np.inf)}

    @classmethod
    def _own_prior(cls, recipe: Recipe) -> str:
        return "pareto(1,3)"

    def tau(self) -> Array:
        return 1 - 1 / self.theta

    def _joined(self, log_hazards: list[Array]) -> tuple[Array, list[Array]]:
        whole = log_sum([self.theta * x for x in log_hazards]) / self.theta
        return whole, [(self.theta - 1) * (x - whole) for x in log_hazards]


def _exp_ratio(x: Array) -> Array:
    """expm1(x) / x, which is smooth through 0."""
    safe = jnp.where(is_small := jnp.abs(x) < _SERIES_BELOW, 1, x)
    return jnp.where(is_small, 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))), jnp.expm1(safe) / safe)


def _log_ratio(x: Array) -> Array:
    """log1p(x) / x, likewise."""
    safe = jnp.where(is_small := jnp.abs(x) < _SERIES_BELOW, 1, x)
    return jnp.where(is_small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), jnp.log1p(safe) / safe)


class Frank(Dependent):
    """C has the generator -ln(expm1(-θ S) / expm1(-θ)). For two causes θ may be negative, and 0 is independence."""

    kind = "frank"
    tau_range = bounded(-1, 1)
    _first_values = (0.5, 4.0, 11.0)

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {DEPENDENCE: POSITIVE if len(recipe.parts) > 2 else REAL}

    @classmethod
    def _own_prior(cls, recipe: Recipe) -> str:
        return "normal(0,8)"

    def tau(self) -> Array:
        """1 - 4 (1 - D₁(θ)) / θ with Debye's function, written as the integral of what is left of its series."""
        nodes, weights = (column(x, self.theta[None]) for x in np.polynomial.legendre.leggauss(64))
        x = self.theta * (share := (nodes + 1) / 2)
        safe = jnp.where(is_small := jnp.abs(x) < 0.03, 1, x)
        rest = jnp.where(is_small, 1 / 12 - x**2 / 720 + x**4 / 30240, (safe / 2 / jnp.tanh(safe / 2) - 1) / safe**2)
        return 2 * self.theta * (weights * share**2 * rest).sum(0)

    def _joined(self, log_hazards: list[Array]) -> tuple[Array, list[Array]]:
        """The generator and its inverse each have one form for the early times and one for the late."""
        theta, hazards = self.theta, list(map(jnp.exp, log_hazards))
        bends = [jnp.log(_exp_ratio(theta * jnp.exp(-x))) for x in hazards]
        level = jnp.log(_exp_ratio(theta))

        def generator(hazard: Array, bend: Array) -> Array:
            early = (failed := -jnp.expm1(-hazard)) * _exp_ratio(theta * failed) * jnp.exp(-level)
            late = hazard - bend + level + theta * jnp.expm1(-hazard)
            return jnp.where(early < 0.5, -jnp.log1p(-jnp.minimum(early, 0.5)), late)

        total = linalg.total(map(generator, hazards, bends))
        share = -jnp.expm1(-jnp.minimum(total, 0.7)) * jnp.exp(level)
        early = -jnp.log1p(-share * _log_ratio(theta * share))
        late = total - level + theta - jnp.log(_log_ratio(jnp.expm1(-theta) * jnp.exp(-jnp.maximum(total, 0.7))))
        whole = jnp.where(total < 0.7, early, late)
        return jnp.log(whole), [jnp.log(_exp_ratio(theta * jnp.exp(-whole))) - x for x in bends]


COPULAS = {kind.kind: kind for kind in (Clayton, Gumbel, Frank)}
KINDS.update(COPULAS)
