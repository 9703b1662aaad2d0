"""Burr XII, and the Lomax that is its case of shape 1."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.data.observations import Time
from jaxcens.families.base import LEAST_POWER, LONG_SEARCH_COST, BuiltIn
from jaxcens.families.catalogue.weibull import Exponential, Weibull
from jaxcens.families.ranges import positive
from jaxcens.numerics.logs import log, log1p
from jaxcens.numerics.special import log_expm1, log_softplus, softplus


@final
class Burr12(BuiltIn):
    """S(t) = (1 + (t/scale)^shape)^-power (Burr 1942). It has a mean only if shape * power is above 1."""

    name = "burr12"
    survival_formula = "(1 + (t/scale)^shape)^-power"
    shape: Any = positive()
    power: Any = positive()
    scale: Any = positive()
    limiting_families = (Weibull,)
    degenerate_below: ClassVar = {"power": LEAST_POWER}
    _can_concentrate = True
    _default_priors: ClassVar = {"shape": "lognormal(0,1.5)", "power": "lognormal(0,1.5)"}
    _cost = LONG_SEARCH_COST

    def _z(self, time: Time) -> Array:
        return self.shape * (time.log - self.link_value_of("scale"))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.link_value_of("power") + log_softplus(self._z(time))

    def log_survival_at(self, time: Time) -> Array:
        return -self.power * softplus(self._z(time))

    def log_hazard_at(self, time: Time) -> Array:
        return self.link_value_of("power") + self.link_value_of("shape") - time.log - softplus(-self._z(time))

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.from_log(
            self.link_value_of("scale") + log_expm1(log(cumulative_hazard) - self.link_value_of("power")) / self.shape
        )

    def mean(self) -> Array:
        log_ratio = gammaln(1 + 1 / self.shape) + gammaln(self.power - 1 / self.shape) - gammaln(self.power)
        return jnp.where(self.shape * self.power > 1, self.scale * jnp.exp(log_ratio), jnp.inf)

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": 1.2 * shape, "power": 2.0}


@final
class Lomax(BuiltIn):
    """S(t) = (1 + t/scale)^-shape (Lomax 1954). Its hazard falls. It has a mean only if the shape is above 1."""

    name = "lomax"
    survival_formula = "(1 + t/scale)^-shape"
    shape: Any = positive()
    scale: Any = positive()
    limiting_families = (Exponential,)
    _has_density_at_zero = True
    _default_priors: ClassVar = {"shape": "lognormal(0,1.5)"}
    _cost = LONG_SEARCH_COST

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.link_value_of("shape") + log_softplus(time.log - self.link_value_of("scale"))

    def log_survival_at(self, time: Time) -> Array:
        return -self.shape * log1p(time.value * jnp.exp(-self.link_value_of("scale")))

    def log_hazard_at(self, time: Time) -> Array:
        return (
            self.link_value_of("shape")
            - self.link_value_of("scale")
            - log1p(time.value * jnp.exp(-self.link_value_of("scale")))
        )

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.from_log(
            self.link_value_of("scale") + log_expm1(log(cumulative_hazard) - self.link_value_of("shape"))
        )

    def mean(self) -> Array:
        return jnp.where(self.shape > 1, self.scale / jnp.asarray(self.shape - 1), jnp.inf)

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": 2 * jnp.minimum(shape, 1) ** 2}
