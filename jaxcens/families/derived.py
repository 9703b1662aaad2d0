"""The forms that the package calls, derived from whichever methods a family's class has defined.

A formula is replayed with the logs of its positive values beside them, so that products and powers cost no exponential.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.support import VAST, rounding_at, shifted
from jaxcens.numerics.logs import is_wide_double, log
from jaxcens.numerics.replay import Signed, replayed, with_log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.tolerances import half_the_digits, largest_log
from jaxcens.runtime.tracing import working_dtype

# A member of a family. `Family` takes these functions as its methods, so it cannot be imported here.
Member: TypeAlias = Any


def _signed(dist: Member) -> Any:
    """For `replayed`: with the parameters that must be positive marked as such."""
    is_positive = {name: allowed.lowest >= 0 for name, allowed in dist.parameters.items()}
    return dist.from_unchecked(
        **{name: with_log(x) if is_positive[name] else x for name, x in dist.parameter_values.items()}
    )


def _own(dist: Member, method: str, x: Any) -> Signed:
    if isinstance(x, Time):
        x = x.value if dist._real_line else _signed_time(x)
    always = _has_gamma_function(type(dist), method)
    return replayed(lambda dist, x: jnp.asarray(getattr(dist, method)(x)), _signed(dist), x, always=always)


def _has_gamma_function(family: type[Member], method: str) -> bool:
    return "gammaincc" in getattr(getattr(getattr(family, method), "__code__", None), "co_names", ())


def log_survival_at(dist: Member, time: Time) -> Array:
    value, sign, *_ = _own(dist, "log_survival", time)
    return value if sign < 0 else jnp.where(_is_above_one(value), 0, value)


def log_cumulative_hazard_at(dist: Member, time: Time) -> Array:
    if (found := _own(dist, "log_survival", time)).sign < 0 and not found.logs:
        return found.log_size() + jnp.zeros_like(found.value)
    hazard = -found.value
    unbegun, ended = hazard <= 0, hazard == jnp.inf
    # A survival above 1 keeps its slope, which tells a late beginning from a formula that is past its end.
    before = jnp.where(hazard == -jnp.inf, jnp.nan, hazard - VAST)
    return jnp.where(unbegun, before, jnp.where(ended, VAST, _log_of_hazard(jnp.where(unbegun | ended, 1, hazard))))


def _log_of_hazard(hazard: Array) -> Array:
    """A plain log's second derivative overflows for a tiny hazard. That of a ratio does not, but is slower."""
    if is_wide_double(hazard):
        return log(hazard)
    size = jax.lax.stop_gradient(hazard)
    return jnp.log(hazard * (1 / size)) + jnp.log(size)


def survival_rises_at(dist: Member, time: Time) -> Any:
    """Past an end that a family has not declared, its formula can still give numbers, but not a survival."""
    return jax.jvp(lambda t: _own(dist, "log_survival", t).value, (time.value,), (jnp.ones_like(time.value),))[1] > 0


def log_hazard_at(dist: Member, time: Time) -> Array:
    if dist._defines("hazard"):
        hazard = _own(dist, "hazard", time)
        return (hazard.log_size() if hazard.sign > 0 else log(hazard.value)) + jnp.zeros_like(hazard.value + time.value)
    if dist._defines("log_density"):
        return dist.log_density_at(time) - dist.log_survival_at(time)
    return _derived(dist, time)[0]


def log_density_at(dist: Member, time: Time) -> Array:
    if dist._defines("log_density"):
        return _own(dist, "log_density", time).value
    if dist._defines("hazard") or dist._defines("log_hazard_at"):
        return dist.log_hazard_at(time) + dist.log_survival_at(time)
    return jnp.add(*_derived(dist, time))


def _derived(dist: Member, time: Time) -> tuple[Array, Array]:
    """The log hazard by autodiff, and the log survival that the same pass gives."""
    t = time.value
    if dist._support().upper.moved_by:  # right at that end, hazard and survival would cancel to noise
        end, eps = jax.lax.stop_gradient(jnp.asarray(dist.support()[1], t.dtype)), jnp.finfo(t.dtype).eps
        nearest = jnp.where(jnp.isfinite(end), end - eps**0.45 * jnp.abs(end), end)
        t = shifted(t, jnp.where(t <= end + rounding_at(end), jnp.minimum(t, nearest), t))
    elif not dist._real_line and is_wide_double(t) and (found := _derived_in_logs(dist, time)):
        return found
    value, slope = jax.jvp(lambda t: _own(dist, "log_survival", t).value, (t,), (jnp.ones_like(t),))
    if not dist._defines("support"):
        return log(-slope), jnp.where(_is_above_one(value), -jnp.inf, value)
    return jnp.where(slope == 0, -jnp.inf, log(jnp.where(slope == 0, 1, -slope))), value


def _derived_in_logs(dist: Member, time: Time) -> tuple[Array, Array] | None:
    """The same, if the formula shows that the hazard is positive. Its log is then had from those of its factors."""

    def with_slope(dist: Member, t: Array, log_t: Array) -> Any:
        def log_survival(t: Array, log_t: Array) -> Array:
            return replayed(type(dist).log_survival, _signed(dist), with_log(t, log_t)).value

        return jax.jvp(log_survival, (t, log_t), (jnp.ones_like(t), 1 / t))

    if _own(dist, "log_survival", time).sign >= 0:
        return None
    value, slope = replayed(with_slope, _signed(dist), signed := _signed_time(time), signed.log_size())
    return (slope.log_size() + jnp.zeros_like(slope.value), value.value) if slope.sign < 0 else None


def time_at_hazard(dist: Member, cumulative_hazard: Array) -> Time:
    """The inverse of the cumulative hazard: it turns unit exponentials into lifetimes."""
    if dist._defines("quantile"):
        highest = 1 - jnp.finfo(cumulative_hazard.dtype).eps
        return Time.of(_own(dist, "quantile", jnp.minimum(-jnp.expm1(-cumulative_hazard), highest)).value)
    return dist.solved_time_at_hazard(cumulative_hazard)


def solved_time_at_hazard(dist: Member, cumulative_hazard: Array) -> Time:
    dtype = working_dtype(dist, cumulative_hazard)
    given = jax.tree.map(lambda x: jnp.asarray(x, dtype), (dist, log(cumulative_hazard)))
    start = jax.lax.stop_gradient(dist._rough_log_time(given[1]) + sum(map(jnp.zeros_like, jax.tree.leaves(given))))
    return _unwarped(dist, rising_root(_hazard_excess, largest_log(dtype), given, start))


def _is_above_one(log_survival: Array) -> Array:
    """As the formula of a family that begins late is, before it begins."""
    return log_survival > half_the_digits(log_survival.dtype)


def _signed_time(time: Time) -> Signed:
    """With a log that is finite at time 0, so that a power of it has finite derivatives."""
    return with_log(time.value, jnp.maximum(time.log, -VAST) if is_wide_double(time.log) else None)


def _unwarped(dist: Member, x: Array) -> Time:
    """From a scale on which the whole range of floating point is a few hundred units wide."""
    return Time.of(jnp.sinh(x)) if dist._real_line else Time.from_log(x)


def _hazard_excess(given: tuple[Member, Array], x: Array) -> Array:
    return given[0].log_cumulative_hazard_at(_unwarped(given[0], x)) - given[1]
