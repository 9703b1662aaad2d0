from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcens.data.observations import Time
from jaxcens.families.base import Family
from jaxcens.families.location_scale import NormalForm
from jaxcens.families.ranges import positive
from jaxcens.numerics.normal import log_normal_tail


@final
class BirnbaumSaunders(Family):
    """S(t) = Φ((√(scale/t) - √(t/scale))/shape), the life of a part in fatigue (Birnbaum and Saunders 1969).

    The scale is the median.
    """

    name = "birnbaum-saunders"
    survival_formula = "Phi((sqrt(scale/t) - sqrt(t/scale))/shape)"
    shape: Any = positive()
    scale: Any = positive()
    _default_priors: ClassVar = {"shape": "lognormal(0,1)"}
    _can_concentrate = True

    def _z(self, t: Any) -> Array:
        return 2 * jnp.sinh(jnp.log(t / self.scale) / 2) / self.shape

    def log_survival(self, t: Any) -> Array:
        return log_normal_tail(self._z(t))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return NormalForm.standard_log_cumulative_hazard(self._z(time.value))

    def log_density(self, t: Any) -> Array:
        half = jnp.log(t / self.scale) / 2
        stretch = jnp.cosh(half) / (self.shape * t * (2 * jnp.pi) ** 0.5)
        return jnp.log(stretch) - 2 * (jnp.sinh(half) / self.shape) ** 2

    def quantile(self, p: Any) -> Array:
        return self.scale * jnp.exp(2 * jnp.arcsinh(self.shape * ndtri(p) / 2))

    def mean(self) -> Array:
        return jnp.asarray(self.scale * (1 + self.shape**2 / 2))
