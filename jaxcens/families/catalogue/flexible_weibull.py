from typing import Any, final

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.base import Family
from jaxcens.families.ranges import positive


@final
class FlexibleWeibull(Family):
    """S(t) = exp(-exp(rate t - delay / t)) (Bebbington, Lai and Zitikis 2007).

    Its hazard rises throughout if rate times delay is above 27/64. Otherwise it rises, falls and rises again.
    """

    name = "flexible-weibull"
    survival_formula = "exp(-exp(rate t - delay/t))"
    rate: Any = positive()
    delay: Any = positive()
    _can_concentrate = True

    def cumulative_hazard(self, t: Any) -> Array:
        return jnp.exp(self.rate * t - jnp.divide(self.delay, t))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.rate * time.value - self.delay / time.value

    def log_hazard_at(self, time: Time) -> Array:
        return jnp.log(self.rate + self.delay / time.value**2) + self.log_cumulative_hazard_at(time)

    def quantile(self, p: Any) -> Array:
        middle = jnp.sqrt(self.delay / self.rate)
        return middle * jnp.exp(jnp.arcsinh(jnp.log(-jnp.log1p(-p)) / (2 * self.rate * middle)))
