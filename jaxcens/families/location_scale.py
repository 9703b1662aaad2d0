"""Families in which z = slope * (y - location) has one fixed, log-concave distribution, where y is ln t or t."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri

from jaxcens.data.observations import Time
from jaxcens.families.base import BuiltIn
from jaxcens.numerics.logs import log
from jaxcens.numerics.normal import log_normal_tail
from jaxcens.numerics.replay import replayed
from jaxcens.numerics.special import log_expm1, log_hazard_from_tail, log_softplus, softplus


class LocationScale(BuiltIn):
    """Working in z keeps a change of time unit from changing anything, and shapes of 0.1 or 100 from overflowing.

    The defaults suit the parameters (shape, scale) on the log scale. The `_standard` methods describe z.
    """

    location_parameter: ClassVar[str] = "scale"
    slope_parameter: ClassVar[str | None] = "shape"
    _can_concentrate = True
    _cost = 2

    @property
    def location(self) -> Array:
        return self.link_value_of(self.location_parameter)

    @property
    def slope(self) -> Any:
        return vars(self)["shape"]

    @classmethod
    def from_location_and_slope(cls, location: Array, slope: Any) -> Self:
        """The member with this location and slope. A family with a set slope ignores the one given."""
        return cls.from_link_values({"scale": location}, **({"shape": slope} if cls.slope_parameter else {}))

    @staticmethod
    def standard_log_cumulative_hazard(z: Array) -> Array:
        """Return ln(-ln S(z)) for the member whose location is 0 and whose slope is 1."""
        raise NotImplementedError

    @classmethod
    def standard_log_survival(cls, z: Array) -> Array:
        return -jnp.exp(cls.standard_log_cumulative_hazard(z))

    @staticmethod
    def standard_log_density(z: Array) -> Array:
        """Return that member's log density at z."""
        raise NotImplementedError

    @classmethod
    def standard_log_hazard(cls, z: Array) -> Array:
        return cls.standard_log_density(z) - cls.standard_log_survival(z)

    @staticmethod
    def standard_at(cumulative_hazard: Array) -> Array:
        """Return the z at which that member has this cumulative hazard."""
        raise NotImplementedError

    @classmethod
    def known_line(cls, fixed: Mapping[str, Any]) -> tuple[Any, Any]:
        """The location and the slope, with None for each that has to be estimated."""
        dist = cls.from_unchecked(**{**dict.fromkeys(cls.parameters, 1.0), **fixed})
        slope_known = cls.slope_parameter is None or cls.slope_parameter in fixed
        return dist.location if cls.location_parameter in fixed else None, dist.slope if slope_known else None

    def _z(self, time: Time) -> Array:
        return self.slope * (self._axis(time) - self.location)

    def _log_stretch(self, time: Time) -> Array:
        """ln dz/dt."""
        return log(self.slope) - (0 if self._real_line else time.log)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.standard_log_cumulative_hazard(self._z(time))

    def log_survival_at(self, time: Time) -> Array:
        return self.standard_log_survival(self._z(time))

    def log_density_at(self, time: Time) -> Array:
        return self.standard_log_density(self._z(time)) + self._log_stretch(time)

    def log_hazard_at(self, time: Time) -> Array:
        return self.standard_log_hazard(self._z(time)) + self._log_stretch(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        y = self.location + self.standard_at(cumulative_hazard) * (1 / self.slope)
        return self._time_on_axis(y)


class MuSigma(LocationScale):
    """With the parameters mu, the location, and sigma, one over the slope."""

    location_parameter = "mu"
    slope_parameter = "sigma"

    @property
    def slope(self) -> Any:
        return jnp.exp(-self.link_value_of("sigma"))

    @classmethod
    def from_location_and_slope(cls, location: Array, slope: Any) -> Self:
        return cls.from_link_values({"mu": location, "sigma": -log(slope)})


class ExtremeValueForm(LocationScale):
    """The cumulative hazard is exp(z)."""

    @staticmethod
    def standard_log_cumulative_hazard(z: Array) -> Array:
        return z

    @staticmethod
    def standard_log_density(z: Array) -> Array:
        return z - jnp.exp(z)

    @classmethod
    def standard_log_hazard(cls, z: Array) -> Array:
        return z

    @staticmethod
    def standard_at(cumulative_hazard: Array) -> Array:
        return log(cumulative_hazard)


class WeibullForm(ExtremeValueForm):
    """The Weibull and its special cases."""

    _cost = 1

    def mean(self) -> Array:
        return jnp.exp(self.location + gammaln(1 + 1 / self.slope))


class NormalForm(LocationScale):
    @staticmethod
    def standard_log_cumulative_hazard(z: Array) -> Array:
        return log_hazard_from_tail(NormalForm.standard_log_survival(jnp.where(z < 0, -z, z)), z < 0)

    @classmethod
    def standard_log_survival(cls, z: Array) -> Array:
        return log_normal_tail(jnp.asarray(z))

    @staticmethod
    def standard_log_density(z: Array) -> Array:
        return -(z**2 + jnp.log(2 * jnp.pi)) / 2

    @staticmethod
    def standard_at(cumulative_hazard: Array) -> Array:
        early = cumulative_hazard < 0.7
        z = replayed(ndtri, jnp.where(early, -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard))).value
        return jnp.where(early, z, -z)


class LogisticForm(LocationScale):
    standard_log_cumulative_hazard = staticmethod(log_softplus)

    @classmethod
    def standard_log_survival(cls, z: Array) -> Array:
        return -softplus(z)

    @staticmethod
    def standard_log_density(z: Array) -> Array:
        return z - 2 * softplus(z)

    @staticmethod
    def standard_at(cumulative_hazard: Array) -> Array:
        return log_expm1(log(cumulative_hazard))
