from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array

from jaxcens.families.base import Family
from jaxcens.families.ranges import positive


@final
class NadarajahHaghighi(Family):
    """S(t) = exp(1 - (1 + t/scale)^shape) (Nadarajah and Haghighi 2011).

    Papers write 1/scale as a rate. Where the hazard rises steeply, both parameters run off and there is no MLE.
    """

    name = "nadarajah-haghighi"
    survival_formula = "exp(1 - (1 + t/scale)^shape)"
    shape: Any = positive()
    scale: Any = positive()
    _default_priors: ClassVar = {"shape": "lognormal(0,1)"}
    _cost = 12

    def cumulative_hazard(self, t: Any) -> Array:
        return jnp.expm1(self.shape * jnp.log1p(t / self.scale))

    def quantile(self, p: Any) -> Array:
        return self.scale * jnp.expm1(jnp.log1p(-jnp.log1p(-p)) / self.shape)
