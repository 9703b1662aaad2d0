"""Families whose distribution function is a power of the Weibull's or the exponential's."""

import math
from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jaxcens.data.observations import Time
from jaxcens.families.base import LEAST_POWER, LONG_SEARCH_COST, BuiltIn
from jaxcens.families.catalogue.weibull import InverseWeibull
from jaxcens.families.ranges import positive
from jaxcens.numerics.logs import log, log1mexp
from jaxcens.numerics.special import log_failure_chance, other_tail


class _Exponentiated(BuiltIn):
    _can_concentrate = True

    @property
    def _log_power_and_slope(self) -> tuple[Any, Any]:
        """Return the log of the power of the Weibull's distribution function, and that Weibull's shape."""
        raise NotImplementedError

    def _z(self, time: Time) -> Array:
        return self._log_power_and_slope[1] * (time.log - self.link_value_of("scale"))

    def _inner(self, time: Time) -> tuple[Array, Array]:
        """The cumulative hazard and the log distribution function of the family whose power this is."""
        return jnp.exp(z := self._z(time)), log_failure_chance(z)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return other_tail(self._log_power_and_slope[0] + other_tail(self._z(time)))

    def log_survival_at(self, time: Time) -> Array:
        log_power, (hazard, log_share) = self._log_power_and_slope[0], self._inner(time)
        # So far out, ln F would underflow, and 1 - F^power is the power times 1 - F.
        far = hazard > jnp.maximum(log_power, 0) - math.log(jnp.finfo(hazard.dtype).eps)
        return jnp.where(far, log_power - hazard, log1mexp(jnp.where(far, 1, -jnp.exp(log_power) * log_share)))

    def log_density_at(self, time: Time) -> Array:
        (log_power, slope), (hazard, log_share) = self._log_power_and_slope, self._inner(time)
        return log_power + log(slope) - time.log + self._z(time) - hazard + jnp.expm1(log_power) * log_share

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        log_power, slope = self._log_power_and_slope
        return Time.from_log(
            self.link_value_of("scale") + other_tail(other_tail(log(cumulative_hazard)) - log_power) / slope
        )


@final
class GeneralizedExponential(_Exponentiated):
    """S(t) = 1 - (1 - exp(-t/scale))^shape (Gupta and Kundu 1999)."""

    name = "generalized-exponential"
    survival_formula = "1 - (1 - exp(-t/scale))^shape"
    shape: Any = positive()
    scale: Any = positive()

    @property
    def _log_power_and_slope(self) -> tuple[Any, Any]:
        return self.link_value_of("shape"), 1.0

    def _inner(self, time: Time) -> tuple[Array, Array]:
        hazard = time.value * jnp.exp(-self.link_value_of("scale"))
        tiny = hazard < jnp.finfo(hazard.dtype).eps
        return hazard, jnp.where(tiny, self._z(time), log1mexp(jnp.where(tiny, 1, hazard)))

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": shape * (1 + shape) / 2}

    def mean(self) -> Array:
        return self.scale * (digamma(self.shape + 1.0) - digamma(1.0))


@final
class ExponentiatedWeibull(_Exponentiated):
    """S(t) = 1 - (1 - exp(-(t/scale)^shape))^power (Mudholkar and Srivastava 1993)."""

    name = "exponentiated-weibull"
    survival_formula = "1 - (1 - exp(-(t/scale)^shape))^power"
    shape: Any = positive()
    power: Any = positive()
    scale: Any = positive()
    limiting_families = (InverseWeibull,)
    degenerate_below: ClassVar = {"power": LEAST_POWER}
    _default_priors: ClassVar = {"shape": "lognormal(0,1.5)", "power": "lognormal(0,1.5)"}
    _cost = LONG_SEARCH_COST

    @property
    def _log_power_and_slope(self) -> tuple[Any, Any]:
        return self.link_value_of("power"), self.shape

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": shape, "power": 1.0}
