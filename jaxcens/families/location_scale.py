"""Families in which z = slope * (y - location) has one fixed, log-concave distribution, where y is ln t or t."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri

from jaxcens.data.observations import Time
from jaxcens.families.base import BuiltIn
from jaxcens.numerics.logs import log
from jaxcens.numerics.replay import replayed
from jaxcens.numerics.special import log_expm1, log_hazard_from_tail, log_normal_tail, log_softplus, softplus


class LocationScale(BuiltIn):
    """Working in z keeps a change of time unit from changing anything, and shapes of 0.1 or 100 from overflowing.

    The defaults suit the parameters (shape, scale) on the log scale. The `_standard` methods describe z.
    """

    _location_parameter: ClassVar[str] = "scale"
    _slope_parameter: ClassVar[str | None] = "shape"
    _can_concentrate = True
    _cost = 2

    @property
    def _location(self) -> Array:
        return self._line(self._location_parameter)

    @property
    def _slope(self) -> Any:
        return vars(self)["shape"]

    @classmethod
    def _of_line(cls, location: Array, slope: Any) -> Self:
        """The member with this location and slope. A family with a set slope ignores the one given."""
        return cls._from_lines({"scale": location}, **({"shape": slope} if cls._slope_parameter else {}))

    @staticmethod
    def _standard_log_cumulative_hazard(z: Array) -> Array:
        raise NotImplementedError

    @classmethod
    def _standard_log_survival(cls, z: Array) -> Array:
        return -jnp.exp(cls._standard_log_cumulative_hazard(z))

    @staticmethod
    def _standard_log_density(z: Array) -> Array:
        raise NotImplementedError

    @classmethod
    def _standard_log_hazard(cls, z: Array) -> Array:
        return cls._standard_log_density(z) - cls._standard_log_survival(z)

    @staticmethod
    def _standard_at(cumulative_hazard: Array) -> Array:
        raise NotImplementedError

    @classmethod
    def _known_line(cls, fixed: Mapping[str, Any]) -> tuple[Any, Any]:
        """The location and the slope, with None for each that has to be estimated."""
        dist = cls._unchecked(**{**dict.fromkeys(cls.parameters, 1.0), **fixed})
        slope_known = cls._slope_parameter is None or cls._slope_parameter in fixed
        return dist._location if cls._location_parameter in fixed else None, dist._slope if slope_known else None

    def _z(self, time: Time) -> Array:
        return self._slope * (self._axis(time) - self._location)

    def _log_stretch(self, time: Time) -> Array:
        """ln dz/dt."""
        return log(self._slope) - (0 if self._real_line else time.log)

    def _log_cumulative_hazard(self, time: Time) -> Array:
        return self._standard_log_cumulative_hazard(self._z(time))

    def _log_survival(self, time: Time) -> Array:
        return self._standard_log_survival(self._z(time))

    def _log_density(self, time: Time) -> Array:
        return self._standard_log_density(self._z(time)) + self._log_stretch(time)

    def _log_hazard(self, time: Time) -> Array:
        return self._standard_log_hazard(self._z(time)) + self._log_stretch(time)

    def _time_at(self, cumulative_hazard: Array) -> Time:
        y = self._location + self._standard_at(cumulative_hazard) * (1 / self._slope)
        return self._time_on_axis(y)


class MuSigma(LocationScale):
    """With the parameters mu, the location, and sigma, one over the slope."""

    _location_parameter = "mu"
    _slope_parameter = "sigma"

    @property
    def _slope(self) -> Any:
        return jnp.exp(-self._line("sigma"))

    @classmethod
    def _of_line(cls, location: Array, slope: Any) -> Self:
        return cls._from_lines({"mu": location, "sigma": -log(slope)})


class ExtremeValueForm(LocationScale):
    """The cumulative hazard is exp(z)."""

    @staticmethod
    def _standard_log_cumulative_hazard(z: Array) -> Array:
        return z

    @staticmethod
    def _standard_log_density(z: Array) -> Array:
        return z - jnp.exp(z)

    @classmethod
    def _standard_log_hazard(cls, z: Array) -> Array:
        return z

    @staticmethod
    def _standard_at(cumulative_hazard: Array) -> Array:
        return log(cumulative_hazard)


class WeibullForm(ExtremeValueForm):
    """The Weibull and its special cases."""

    _cost = 1

    def mean(self) -> Array:
        return jnp.exp(self._location + gammaln(1 + 1 / self._slope))


class NormalForm(LocationScale):
    @staticmethod
    def _standard_log_cumulative_hazard(z: Array) -> Array:
        return log_hazard_from_tail(NormalForm._standard_log_survival(jnp.where(z < 0, -z, z)), z < 0)

    @classmethod
    def _standard_log_survival(cls, z: Array) -> Array:
        return log_normal_tail(jnp.asarray(z))

    @staticmethod
    def _standard_log_density(z: Array) -> Array:
        return -(z**2 + jnp.log(2 * jnp.pi)) / 2

    @staticmethod
    def _standard_at(cumulative_hazard: Array) -> Array:
        early = cumulative_hazard < 0.7
        z = replayed(ndtri, jnp.where(early, -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard))).value
        return jnp.where(early, z, -z)


class LogisticForm(LocationScale):
    _standard_log_cumulative_hazard = staticmethod(log_softplus)

    @classmethod
    def _standard_log_survival(cls, z: Array) -> Array:
        return -softplus(z)

    @staticmethod
    def _standard_log_density(z: Array) -> Array:
        return z - 2 * softplus(z)

    @staticmethod
    def _standard_at(cumulative_hazard: Array) -> Array:
        return log_expm1(log(cumulative_hazard))
