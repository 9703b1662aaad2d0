from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.base import LONG_SEARCH_COST, BuiltIn
from jaxcens.families.catalogue.weibull import Exponential
from jaxcens.families.ranges import positive
from jaxcens.numerics.logs import log
from jaxcens.numerics.special import log_expm1, log_softplus


@final
class Gompertz(BuiltIn):
    """S(t) = exp(-shape (exp(t/scale) - 1)) (Gompertz 1825). Its hazard rises exponentially from shape/scale."""

    name = "gompertz"
    survival_formula = "exp(-shape (exp(t/scale) - 1))"
    shape: Any = positive()
    scale: Any = positive()
    limiting_families = (Exponential,)
    _can_concentrate = True
    _has_density_at_zero = True
    _default_priors: ClassVar = {"shape": "lognormal(0,4)"}
    _cost = LONG_SEARCH_COST

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.link_value_of("shape") + log_expm1(time.log - self.link_value_of("scale"))

    def log_survival_at(self, time: Time) -> Array:
        x = time.value * jnp.exp(-self.link_value_of("scale"))
        return jnp.exp(self.link_value_of("shape") + x) * jnp.expm1(-x)

    def log_hazard_at(self, time: Time) -> Array:
        return (
            self.link_value_of("shape")
            - self.link_value_of("scale")
            + time.value * jnp.exp(-self.link_value_of("scale"))
        )

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.from_log(
            self.link_value_of("scale") + log_softplus(log(cumulative_hazard) - self.link_value_of("shape"))
        )

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": 2 * jnp.exp(-jnp.minimum(shape, 500))}
