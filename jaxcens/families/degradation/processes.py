"""Wear that adds up in independent steps: the Wiener, gamma and inverse Gaussian processes."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.data.observations import Observations, Time, Values, just_after_zero, weighted_sum
from jaxcens.families.degradation.base import LIFE, START, THRESHOLD, Degradation, Pool, Rough, toward
from jaxcens.families.ranges import positive, real
from jaxcens.numerics.logs import log, log1mexp
from jaxcens.numerics.normal import log_normal_tail
from jaxcens.numerics.roots import refined
from jaxcens.numerics.special import log_gamma_peak, log_gamma_tail, log_hazard_from_tail, log_inverse_gaussian_tail
from jaxcens.numerics.variates import Uniforms, gamma_variates, inverse_gaussian_variates, normal_variates

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
# The clock is followed to this far from the distance, in its log.
_REACH = 60.0


class Process(Degradation):
    """Over a step of the clock rate·t^power, the move toward the threshold has that step as its mean.

    Its variance is `dispersion` times the step. Life is the first passage.
    """

    _degradation = "process"
    _trailing = THRESHOLD, LIFE, START
    _usual_values: ClassVar[dict[str, float]] = {START: 0.0}
    _speed = "rate"
    is_monotone: ClassVar[bool] = True
    rate = positive()
    power = positive()
    dispersion = positive()
    threshold = real()
    start = real()  # type: ignore[assignment]

    def _log_density_of_move(self, move: Array, log_step: Array) -> Array:
        raise NotImplementedError

    def _drawn_move(self, step: Array, uniforms: Uniforms) -> Array:
        raise NotImplementedError

    def _log_tail_of_move(self, move: Array, step: Array) -> tuple[Array, Array]:
        """Return the log of the nearer tail of a move over this step of the clock, and whether that is the lower."""
        raise NotImplementedError

    def log_hazard_over(self, step: Array, distance: Array) -> Array:
        """Return the log cumulative hazard of covering a distance within this step of the clock."""
        log_tail, lower = self._log_tail_of_move(distance, step)
        return log_hazard_from_tail(log_tail, ~lower)

    @property
    def direction(self) -> Array:
        return toward(self.start, self.threshold)

    @property
    def distance(self) -> Array:
        return self.direction * (self.threshold - self.start)

    def _moves(self, readings: Values) -> Array:
        return self.direction * (readings.change - jnp.where(readings.first, self.start, 0))

    def _log_steps(self, time: Time, readings: Values) -> Array:
        return self._log_clock(time) + jnp.where(readings.first, 0, log1mexp(self.power * readings.log_gap))

    def log_density_of_readings(self, time: Time, readings: Values) -> Array:
        idle = _say_nothing(time, readings)
        move, log_step = jnp.where(idle, 1, self._moves(readings)), jnp.where(idle, 0, self._log_steps(time, readings))
        return jnp.where(idle, 0, self._log_density_of_move(move, log_step))

    def impossible_readings(self, readings: Values) -> Array:
        return (self._moves(readings) < 0) & ~readings.idle & self.is_monotone

    def drawn_readings(self, time: Time, readings: Values, uniforms: Uniforms) -> Array:
        idle = _say_nothing(time, readings)
        move = self._drawn_move(jnp.exp(jnp.where(idle, 0, self._log_steps(time, readings))), uniforms)
        # A move that rounds to nothing would have no density.
        least = jnp.maximum(
            jnp.finfo(move.dtype).tiny ** 0.5, readings.first * jnp.finfo(move.dtype).eps * abs(self.start)
        )
        move = jnp.where(idle, 0, jnp.maximum(move, least) if self.is_monotone else move)
        return self.direction * move + jnp.where(readings.first, self.start, 0)

    def residuals_of_readings(self, time: Time, readings: Values) -> Array:
        log_tail, lower = self._log_tail_of_move(self._moves(readings), jnp.exp(self._log_steps(time, readings)))
        size = jnp.where(log_tail > -600, ndtri(jnp.exp(log_tail)), -jnp.sqrt(jnp.abs(2 * log_tail)))
        return jnp.where(_say_nothing(time, readings), jnp.nan, self.direction * jnp.where(lower, size, -size))

    def level_at(self, time: Time) -> Array:
        return self.start + self.direction * jnp.exp(self._log_clock(time))  # type: ignore[operator]

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        beside = self._log_clock(time) - log(self.distance)
        within = jnp.clip(beside, -_REACH, _REACH)
        # Beyond its reach the hazard goes on as a power, so that a search for a quantile always has a slope.
        return self.log_hazard_over(self.distance * jnp.exp(within), self.distance) + (beside - within)

    def _rough_log_time(self, log_cumulative_hazard: Array) -> Array:
        """Take the move to be normal, which gives Birnbaum and Saunders's distribution."""
        hazard = jnp.exp(jnp.clip(log_cumulative_hazard, -80, 4))
        z = jnp.where(hazard < 1, ndtri(-jnp.expm1(-hazard)), -ndtri(jnp.exp(-hazard)))
        half = z * jnp.sqrt(self.dispersion / self.distance) / 2
        return self._log_time_at_clock(log(self.distance) + 2 * jnp.sign(half) * log(abs(half) + jnp.sqrt(1 + half**2)))

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        """Only the last steps of the search are differentiated, which keeps the program short."""
        (still, goal), aim = lax.stop_gradient((self, cumulative_hazard)), log(cumulative_hazard)
        found = still.solved_time_at_hazard(goal).log
        y = refined(
            lambda y: self.log_cumulative_hazard_at(Time.from_log(y)) - aim,
            lambda y: still.log_cumulative_hazard_at(Time.from_log(y)),
            jnp.where(is_root := jnp.isfinite(found), found, 0),
            is_root,
        )
        return Time.from_log(jnp.where(is_root, y, found))

    def going_on(self, age: Array, value: Array) -> tuple["Process", Array]:
        """Return a unit's process from this value on, with plain time for its clock; and its clock at this age."""
        own = self.parameter_values | {"rate": 1.0, "power": 1.0, LIFE: 1.0, START: value}
        return self.from_unchecked(**own), jnp.exp(self._log_clock(Time.of(just_after_zero(age))))

    def age_at_clock(self, clock: Array) -> Array:
        return jnp.exp(self._log_time_at_clock(log(clock)))

    @classmethod
    def rough(cls, data: Observations, fixed: Mapping[str, Any], pool: Pool) -> Rough:
        """The power is found from how early the moves came, beside how early the time passed."""
        time, readings = data.exact, data.readings
        count = jnp.where(_say_nothing(time, readings), 0, data.exact_count)
        move = cls.from_unchecked(**dict.fromkeys(cls.parameters, 1.0) | dict(fixed))._moves(readings)
        total = jnp.maximum(weighted_sum(count, move), 0.05 * weighted_sum(count, abs(move))) + 1e-30

        def shares(power: Any) -> Array:
            return jnp.where(readings.first, 1, -jnp.expm1(-power * readings.log_gap))

        if (power := fixed.get("power")) is None:
            when, passed = time.log - jnp.where(readings.first, 1, readings.log_gap / 2), time.value * shares(1)
            steady = weighted_sum(count, passed * when) / (weighted_sum(count, passed) + 1e-30)
            early = pool(weighted_sum(count, move * (steady - when))) / pool(total)
            power = 1 / jnp.clip(1 + 1.2 * early, 0.25, 5)
        last = jnp.where(count > 0, time.log, -200).max(0)
        steps = jnp.exp(power * jnp.minimum(time.log - last, 0)) * shares(power)
        pace = total / (weighted_sum(count, steps) + 1e-30)
        within = pool(weighted_sum(count, (move - pace * steps) ** 2)) / pool(total)
        dispersion = jnp.maximum(within, 1e-3 * pool(total) / pool(count.sum(0) + 1e-30))
        found = cls._with_speed(log(pace) - power * last, power, fixed) | {"dispersion": log(dispersion)}
        return Rough(found, jnp.minimum(total / dispersion, 10) * (count > 0).any(0))


def _say_nothing(time: Time, readings: Values) -> Array:
    """Mark the padding, and the readings at time 0, which only show the start."""
    return readings.idle | (time.value <= just_after_zero(0 * time.value))


class Wiener(Process):
    """Wear whose moves are normal, so that it can go back. Life is inverse Gaussian on the clock (Whitmore 1995).

    Examples:
        >>> import jaxcens as jc
        >>> round(float(jc.Wiener(rate=2.0, power=1.0, dispersion=0.5, threshold=20.0).mean()), 2)
        10.0
    """

    name = "wiener"
    survival_formula = "the chance that a Wiener process on the clock rate t^power has not reached the threshold"
    is_monotone = False

    def _log_density_of_move(self, move: Array, log_step: Array) -> Array:
        log_variance = log_step + self.link_value_of("dispersion")
        return -((move - jnp.exp(log_step)) ** 2 * jnp.exp(-log_variance) + log_variance) / 2 - _HALF_LOG_TWO_PI

    def _drawn_move(self, step: Array, uniforms: Uniforms) -> Array:
        return step + jnp.sqrt(self.dispersion * step) * normal_variates(uniforms)

    def _log_tail_of_move(self, move: Array, step: Array) -> tuple[Array, Array]:
        return log_normal_tail(abs(move - step) * lax.rsqrt(self.dispersion * step)), move < step

    def log_hazard_over(self, step: Array, distance: Array) -> Array:
        return log_hazard_from_tail(*log_inverse_gaussian_tail(step, distance, self.dispersion))


class GammaProcess(Process):
    """Wear that only grows, by moves that have a gamma distribution (van Noortwijk 2009).

    Examples:
        >>> import jaxcens as jc
        >>> life = jc.GammaProcess(rate=2.0, power=1.0, dispersion=0.5, threshold=20.0)
        >>> round(float(life.reliability(10.0)), 3)
        0.521
    """

    name = "gamma-process"
    survival_formula = "the chance that a gamma process on the clock rate t^power has not reached the threshold"

    def _log_density_of_move(self, move: Array, log_step: Array) -> Array:
        log_shape, log_move = log_step - self.link_value_of("dispersion"), log(move)
        shape = jnp.exp(log_shape)
        return shape * (log_move - log_step + 1) - move / self.dispersion - log_move + log_gamma_peak(log_shape)

    def _drawn_move(self, step: Array, uniforms: Uniforms) -> Array:
        return self.dispersion * gamma_variates(uniforms, step / self.dispersion)

    def _log_tail_of_move(self, move: Array, step: Array) -> tuple[Array, Array]:
        return log_gamma_tail(step / self.dispersion, log(move / self.dispersion))


class InverseGaussianProcess(Process):
    """Wear that only grows, by moves that have an inverse Gaussian distribution (Wang and Xu 2010).

    Examples:
        >>> import jaxcens as jc
        >>> life = jc.InverseGaussianProcess(rate=2.0, power=1.0, dispersion=0.5, threshold=20.0)
        >>> round(float(life.reliability(10.0)), 3)
        0.531
    """

    name = "inverse-gaussian-process"
    survival_formula = (
        "the chance that an inverse Gaussian process on the clock rate t^power has not reached the threshold"
    )

    def _log_density_of_move(self, move: Array, log_step: Array) -> Array:
        spread = (move - jnp.exp(log_step)) ** 2 / (self.dispersion * move)
        return log_step - (self.link_value_of("dispersion") + 3 * log(move) + spread) / 2 - _HALF_LOG_TWO_PI

    def _drawn_move(self, step: Array, uniforms: Uniforms) -> Array:
        return step * inverse_gaussian_variates(uniforms, step / self.dispersion)

    def _log_tail_of_move(self, move: Array, step: Array) -> tuple[Array, Array]:
        return log_inverse_gaussian_tail(move, step, self.dispersion)
