from typing import Any, Self, final

import jax.numpy as jnp
from jax import Array

from jaxcens.families.base import positive
from jaxcens.families.location_scale import ExtremeValue


@final
class Weibull(ExtremeValue):
    """S(t) = exp(-(t/scale)^shape).

    >>> round(float(Weibull(shape=2.0, scale=80.0).quantile(0.1)), 2)
    25.97
    """

    name = "weibull"
    survival_formula = "exp(-(t/scale)^shape)"
    shape: Any = positive()
    scale: Any = positive()
    _slope_parameter = "shape"

    @property
    def rate(self) -> Array:
        """scale^-shape, so that S(t) = exp(-rate t^shape)."""
        return jnp.exp(-self.shape * self._location)

    @property
    def _location(self) -> Array:
        return self._line("scale")

    @property
    def _slope(self) -> Any:
        return self.shape

    @classmethod
    def _of_line(cls, location: Array, slope: Any) -> Self:
        return cls._from_lines({"scale": location}, shape=slope)
