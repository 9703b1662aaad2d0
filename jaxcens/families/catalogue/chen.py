from typing import Any, final

import jax.numpy as jnp
from jax import Array

from jaxcens.families.base import Family
from jaxcens.families.ranges import positive


@final
class Chen(Family):
    """S(t) = exp(-level (exp(t^shape) - 1)) (Chen 2000).

    Its hazard is a bathtub if the shape is below 1. It has no scale, so its fit depends on the time unit.
    """

    name = "chen"
    survival_formula = "exp(-level (exp(t^shape) - 1))"
    level: Any = positive()
    shape: Any = positive()
    _can_concentrate = True

    def cumulative_hazard(self, t: Any) -> Array:
        return self.level * jnp.expm1(t**self.shape)

    def quantile(self, p: Any) -> Array:
        return jnp.log1p(-jnp.log1p(-p) / self.level) ** (1 / self.shape)
