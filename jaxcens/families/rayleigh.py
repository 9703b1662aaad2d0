import math
from typing import Any, Self, final

from jax import Array

from jaxcens.families.base import positive
from jaxcens.families.location_scale import ExtremeValue

_LOG_ROOT_TWO = math.log(2) / 2


@final
class Rayleigh(ExtremeValue):
    """S(t) = exp(-t²/(2 scale²)): a Weibull with shape 2 and √2 times the scale."""

    name = "rayleigh"
    survival_formula = "exp(-t^2/(2 scale^2))"
    scale: Any = positive()
    _slope = 2.0

    @property
    def _location(self) -> Array:
        return self._line("scale") + _LOG_ROOT_TWO

    @classmethod
    def _of_line(cls, location: Array, slope: Any) -> Self:
        return cls._from_lines({"scale": location - _LOG_ROOT_TWO})
