from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.families.base import LONG_SEARCH_COST, BuiltIn, Family
from jaxcens.families.normal_and_logistic import SmallestExtremeValue
from jaxcens.families.ranges import TIME, positive
from jaxcens.numerics.logs import log
from jaxcens.observations import Time

# Stands for ln 0 where an infinity would turn a difference into NaN.
_LOG_NOTHING = -1e30


@final
class Weibull3(BuiltIn):
    """S(t) = exp(-((t - threshold)/scale)^shape) beyond the threshold, which may be negative.

    With a shape below 1, its likelihood grows without bound as the threshold nears the first failure. The MLE is
    therefore a local maximum, if there is one. The method `mps` has no such trouble.
    """

    name = "weibull3"
    survival_formula = "exp(-((t - threshold)/scale)^shape)"
    shape: Any = positive()
    scale: Any = positive()
    threshold: Any = TIME
    _real_line = True
    _can_concentrate = True
    _has_density_at_zero = True
    _default_priors: ClassVar = {"shape": "lognormal(1,0.75)"}
    _cost = LONG_SEARCH_COST

    def _log_age(self, time: Time) -> tuple[Array, Array]:
        begun = time.value > self.threshold
        return begun, log(jnp.where(begun, time.value - self.threshold, self.scale)) - self._line("scale")

    def _log_cumulative_hazard(self, time: Time) -> Array:
        begun, log_age = self._log_age(time)
        return jnp.where(begun, self.shape * log_age, _LOG_NOTHING)

    def _log_hazard(self, time: Time) -> Array:
        begun, log_age = self._log_age(time)
        return jnp.where(begun, self._line("shape") - self._line("scale") + (self.shape - 1) * log_age, -jnp.inf)

    def _time_at(self, cumulative_hazard: Array) -> Time:
        return Time.of(self.threshold + jnp.exp(self._line("scale") + log(cumulative_hazard) / self.shape))

    def mean(self) -> Array:
        return self.threshold + jnp.exp(self._line("scale") + gammaln(1 + 1 / self.shape))

    @classmethod
    def _limits(cls) -> tuple[type[Family], ...]:
        return (SmallestExtremeValue,)
