from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.data.observations import Observations, Time
from jaxcens.families.base import LONG_SEARCH_COST, BuiltIn
from jaxcens.families.catalogue.normal_and_logistic import SmallestExtremeValue
from jaxcens.families.ranges import TIME, positive
from jaxcens.families.rough_fit import rough_line
from jaxcens.families.support import VAST, End, Support, rounding_at, shifted
from jaxcens.numerics.logs import log


@final
class Weibull3(BuiltIn):
    """S(t) = exp(-((t - threshold)/scale)^shape) beyond the threshold, which may be negative (Weibull 1951; Smith
    1985).

    With a shape below 1, its likelihood grows without bound as the threshold nears the first failure. The MLE is
    therefore a local maximum, if there is one. The method `mps` has no such trouble.
    """

    name = "weibull3"
    survival_formula = "exp(-((t - threshold)/scale)^shape)"
    shape: Any = positive()
    scale: Any = positive()
    threshold: Any = TIME
    limiting_families = (SmallestExtremeValue,)
    _real_line = True
    _can_concentrate = True
    _has_density_at_zero = True
    _default_priors: ClassVar = {"shape": "lognormal(1,0.75)"}
    _cost = LONG_SEARCH_COST

    def support(self) -> tuple[Any, Any]:
        return self.threshold, jnp.inf

    @classmethod
    def _support(cls) -> Support:
        return Support(End(frozenset({"threshold"}), "threshold", is_finite=True), End(), reaches_below_zero=True)

    @classmethod
    def _can_end_abruptly(cls, fixed: Collection[str]) -> bool:
        return "shape" in fixed

    def _log_age(self, time: Time) -> tuple[Array, Array]:
        """The threshold itself counts as begun, to within rounding, for an estimate of it can lie on a failure."""
        age = time.value - self.threshold
        least = rounding_at(jnp.abs(self.threshold) + self.scale + jnp.zeros((), age.dtype))
        begun = age > -least
        return begun, log(jnp.where(begun, shifted(age, jnp.maximum(age, least)), self.scale)) - self.link_value_of(
            "scale"
        )

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        begun, log_age = self._log_age(time)
        return jnp.where(begun, self.shape * log_age, -VAST)

    def log_hazard_at(self, time: Time) -> Array:
        begun, log_age = self._log_age(time)
        return jnp.where(
            begun, self.link_value_of("shape") - self.link_value_of("scale") + (self.shape - 1) * log_age, -jnp.inf
        )

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.of(self.threshold + jnp.exp(self.link_value_of("scale") + log(cumulative_hazard) / self.shape))

    def mean(self) -> Array:
        return self.threshold + jnp.exp(self.link_value_of("scale") + gammaln(1 + 1 / self.shape))

    @classmethod
    def _start_from(cls, data: Observations, fixed: Mapping[str, Any]) -> Self:
        first = data.first_failure(cls._axis)
        threshold = fixed.get("threshold", first - (data.last(cls._axis) - first) / 4)

        def aged(time: Time) -> Time:
            return Time.of(jnp.maximum(time.value - threshold, (first - threshold) / 100))

        times: dict[str, Any] = {name: aged(getattr(data, name)) for name in ("exact", "right", "lower", "upper")}
        line = rough_line(data._replace(**times), lambda time: time.log, slope=fixed.get("shape"))
        return cls.from_link_values({"scale": line.location}, shape=line.slope, threshold=threshold)

    def nears_a_pole(self, data: Observations) -> Any:
        return (data.first_failure(self._axis) - self.threshold < 1e-3 * self.scale) & (self.shape < 1.01)

    def irregularity_note(self) -> str | None:
        if np.min(self.shape) > 2:
            return None
        return "with a threshold and a shape of 2 or less, standard errors and large-sample limits do not hold."
