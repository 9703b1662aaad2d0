from typing import Any, Self, final

import jax.numpy as jnp
from jax import Array

from jaxcens.families.base import positive
from jaxcens.families.location_scale import ExtremeValue
from jaxcens.observations import Time


@final
class Exponential(ExtremeValue):
    """S(t) = exp(-t/scale). The scale is the mean life."""

    name = "exponential"
    survival_formula = "exp(-t/scale)"
    scale: Any = positive()
    _slope = 1.0
    _has_density_at_zero = True

    @property
    def rate(self) -> Array:
        return jnp.exp(-self._location)

    @property
    def _location(self) -> Array:
        return self._line("scale")

    @classmethod
    def _of_line(cls, location: Array, slope: Any) -> Self:
        return cls._from_lines({"scale": location})

    # Written without ln t, so that a failure at time 0 keeps its likelihood.
    def _log_hazard(self, time: Time) -> Array:
        return jnp.zeros_like(time.value) - self._location

    def _log_survival(self, time: Time) -> Array:
        return -time.value * jnp.exp(-self._location)
