"""Families whose distribution function is a power of the Weibull's or the exponential's."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jaxcens.data.observations import Time
from jaxcens.families.base import LEAST_POWER, LONG_SEARCH_COST, BuiltIn
from jaxcens.families.ranges import positive
from jaxcens.families.weibull import InverseWeibull
from jaxcens.numerics.logs import log
from jaxcens.numerics.special import log_failure_chance, other_tail


class _Exponentiated(BuiltIn):
    _can_concentrate = True

    @property
    def _log_power_and_slope(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _z(self, time: Time) -> Array:
        return self._log_power_and_slope[1] * (time.log - self._line("scale"))

    def _log_cumulative_hazard(self, time: Time) -> Array:
        return other_tail(self._log_power_and_slope[0] + other_tail(self._z(time)))

    def _log_survival(self, time: Time) -> Array:
        return log_failure_chance(self._log_power_and_slope[0] + other_tail(self._z(time)))

    def _log_density(self, time: Time) -> Array:
        (log_power, slope), z = self._log_power_and_slope, self._z(time)
        return log_power + log(slope) - time.log + z - jnp.exp(z) + jnp.expm1(log_power) * log_failure_chance(z)

    def _time_at(self, cumulative_hazard: Array) -> Time:
        log_power, slope = self._log_power_and_slope
        return Time.from_log(self._line("scale") + other_tail(other_tail(log(cumulative_hazard)) - log_power) / slope)


@final
class GeneralizedExponential(_Exponentiated):
    """S(t) = 1 - (1 - exp(-t/scale))^shape (Gupta and Kundu 1999)."""

    name = "generalized-exponential"
    survival_formula = "1 - (1 - exp(-t/scale))^shape"
    shape: Any = positive()
    scale: Any = positive()

    @property
    def _log_power_and_slope(self) -> tuple[Any, Any]:
        return self._line("shape"), 1.0

    @staticmethod
    def _shapes_like(shape: Array) -> dict[str, Any]:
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
        return self._line("power"), self.shape

    @staticmethod
    def _shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": shape, "power": 1.0}
