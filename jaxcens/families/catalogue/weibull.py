"""The Weibull, its special cases and its mirror image."""

import math
from functools import partial
from typing import Any, Self, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.data.observations import Observations, Time
from jaxcens.families import weibull_profile
from jaxcens.families.location_scale import LocationScale, WeibullForm
from jaxcens.families.ranges import positive
from jaxcens.families.traits import Shortcut
from jaxcens.numerics.logs import log
from jaxcens.numerics.special import log_failure_chance, other_tail

_LOG_ROOT_TWO = math.log(2) / 2


@final
class Weibull(WeibullForm):
    """S(t) = exp(-(t/scale)^shape) (Weibull 1951).

    >>> round(float(Weibull(shape=2.0, scale=80.0).quantile(0.1)), 2)
    25.97
    """

    name = "weibull"
    survival_formula = "exp(-(t/scale)^shape)"
    shape: Any = positive()
    scale: Any = positive()
    _also_reported = ("rate",)

    @property
    def rate(self) -> Array:
        """scale^-shape, so that S(t) = exp(-rate t^shape)."""
        return jnp.exp(-self.shape * self.location)

    @classmethod
    def _shortcut(cls, data: Observations) -> Shortcut | None:
        if data.ends_record is not None:  # a system's cumulative hazards cancel, but for that at its record's end
            own, ends = data.exact_count, data._replace(exact_count=data.ends_record)
            return Shortcut(
                partial(weibull_profile.solve, ends, own=own), partial(weibull_profile.near_maximum, ends, own=own)
            )
        if not data.right_censored_only:
            return None
        return Shortcut(partial(weibull_profile.solve, data), partial(weibull_profile.near_maximum, data))

    @classmethod
    def _fast_loglik(cls, data: Observations) -> Any:
        return (
            weibull_profile.fast_group_loglik(data) if data.right_censored_only and len(data.exact_count) > 1 else None
        )


@final
class Exponential(WeibullForm):
    """S(t) = exp(-t/scale) (Epstein and Sobel 1953). The scale is the mean life."""

    name = "exponential"
    survival_formula = "exp(-t/scale)"
    scale: Any = positive()
    slope_parameter = None
    slope = 1.0
    _has_density_at_zero = True

    @property
    def rate(self) -> Array:
        return jnp.exp(-self.location)

    # Written without ln t, so that a failure at time 0 keeps its likelihood.
    def log_hazard_at(self, time: Time) -> Array:
        return jnp.zeros_like(time.value) - self.location

    def log_survival_at(self, time: Time) -> Array:
        return -time.value * jnp.exp(-self.location)

    def log_density_at(self, time: Time) -> Array:
        return self.log_survival_at(time) - self.location


@final
class Rayleigh(WeibullForm):
    """S(t) = exp(-t²/(2 scale²)): a Weibull with shape 2 and √2 times the scale (Rayleigh 1880)."""

    name = "rayleigh"
    survival_formula = "exp(-t^2/(2 scale^2))"
    scale: Any = positive()
    slope_parameter = None
    slope = 2.0

    @property
    def location(self) -> Array:
        return self.link_value_of("scale") + _LOG_ROOT_TWO

    @classmethod
    def from_location_and_slope(cls, location: Array, slope: Any) -> Self:
        return cls.from_link_values({"scale": location - _LOG_ROOT_TWO})


@final
class InverseWeibull(LocationScale):
    """S(t) = 1 - exp(-(t/scale)^-shape), also called the Fréchet (Fréchet 1927).

    It has a mean only if the shape is above 1.
    """

    name = "inverse-weibull"
    survival_formula = "1 - exp(-(t/scale)^-shape)"
    shape: Any = positive()
    scale: Any = positive()

    @staticmethod
    def standard_log_cumulative_hazard(z: Array) -> Array:
        return other_tail(-z)

    @classmethod
    def standard_log_survival(cls, z: Array) -> Array:
        return log_failure_chance(-z)

    @staticmethod
    def standard_log_density(z: Array) -> Array:
        return -z - jnp.exp(-z)

    @staticmethod
    def standard_at(cumulative_hazard: Array) -> Array:
        return -other_tail(log(cumulative_hazard))

    def mean(self) -> Array:
        return jnp.where(self.shape > 1, jnp.exp(self.location + gammaln(1 - 1 / self.shape)), jnp.inf)
