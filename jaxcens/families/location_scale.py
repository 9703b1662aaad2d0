"""Families in which z = slope * (ln t - location) has one fixed, log-concave distribution."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.families.base import Family
from jaxcens.numerics.vector import log
from jaxcens.observations import Observations, Time, highest, weighted_sum


class LogLocationScale(Family):
    """Working in z keeps a change of time unit from changing anything, and shapes of 0.1 or 100 from overflowing."""

    _location_parameter: ClassVar[str] = "scale"
    _slope_parameter: ClassVar[str | None] = None

    @property
    def _location(self) -> Array:
        raise NotImplementedError

    @property
    def _slope(self) -> Any:
        raise NotImplementedError

    @classmethod
    def _of_line(cls, location: Array, slope: Any) -> Self:
        """The member with this location and slope. A family with a set slope ignores the one given."""
        raise NotImplementedError

    @staticmethod
    def _standard_log_cumulative_hazard(z: Array) -> Array:
        raise NotImplementedError

    @staticmethod
    def _standard_log_hazard(z: Array) -> Array:
        raise NotImplementedError

    @staticmethod
    def _standard_at(cumulative_hazard: Array) -> Array:
        raise NotImplementedError

    @classmethod
    def _known_line(cls, fixed: Mapping[str, Any]) -> tuple[Any, Any]:
        """The location and the slope, with None for each that has to be estimated."""
        dist = cls._unchecked(**{**dict.fromkeys(cls.parameters, 1.0), **fixed})
        slope_known = cls._slope_parameter is None or cls._slope_parameter in fixed
        return dist._location if cls._location_parameter in fixed else None, dist._slope if slope_known else None

    @classmethod
    def _standard_log_density(cls, z: Array) -> Array:
        return cls._standard_log_hazard(z) - jnp.exp(cls._standard_log_cumulative_hazard(z))

    @staticmethod
    def _axis(time: Time) -> Array:
        return time.log

    def _z(self, time: Time) -> Array:
        return self._slope * (self._axis(time) - self._location)

    def _log_cumulative_hazard(self, time: Time) -> Array:
        return self._standard_log_cumulative_hazard(self._z(time))

    def _log_hazard(self, time: Time) -> Array:
        return self._standard_log_hazard(self._z(time)) + log(self._slope) - time.log

    def _time_at(self, cumulative_hazard: Array) -> Time:
        return Time.from_log(self._location + self._standard_at(cumulative_hazard) * (1 / self._slope))


def rough_slope(gap: Array, share_failed: Array) -> Array:
    """A Weibull shape from the gap between the last log time and the failures' mean log time.

    For shape 1 that gap is about 1 when few units have failed and 2 when all have; the polynomial joins the two.
    """
    return (1 + 0.3 * share_failed + 0.7 * share_failed**6) / jnp.where(gap > 0, gap, 1)


class ExtremeValue(LogLocationScale):
    """The Weibull and its special cases: the cumulative hazard is exp(z)."""

    @staticmethod
    def _standard_log_cumulative_hazard(z: Array) -> Array:
        return z

    @staticmethod
    def _standard_log_hazard(z: Array) -> Array:
        return z

    @staticmethod
    def _standard_at(cumulative_hazard: Array) -> Array:
        return log(cumulative_hazard)

    def _log_hazard(self, time: Time) -> Array:
        return log(self._slope) - self._location + (self._slope - 1) * (time.log - self._location)

    def mean(self) -> Array:
        return jnp.exp(self._location + gammaln(1 + 1 / self._slope))

    @classmethod
    def _start(cls, data: Observations, fixed: Mapping[str, Any]) -> Self:
        """Put each interval's failures at its middle; for a given slope the best location then has a closed form."""
        middle = jnp.where(data.left, data.upper.log - 0.7, (data.lower.log + data.upper.log) / 2)
        failed = [(data.exact_count, data.exact.log), (data.between_count, middle)]
        failures = jnp.where(data.failures > 0, data.failures, 1)
        last = jnp.maximum(data.last_log_time, highest(middle, data.between_count))
        location, slope = cls._known_line(fixed)
        if slope is None:
            gap = sum(weighted_sum(count, last - log_time) for count, log_time in failed) / failures
            slope = rough_slope(gap, failures / data.units)
            if location is not None:
                slope = slope / jnp.maximum(slope * jnp.abs(last - location) / 2, 1)
        if location is None:
            rows = [*failed, (data.right_count, data.right.log)]
            exposure = sum(weighted_sum(count, jnp.exp(slope * (log_time - last))) for count, log_time in rows)
            location = last + log(exposure / failures) / slope
        return cls._of_line(location, slope)
