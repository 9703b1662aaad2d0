"""Logarithms and powers that XLA's CPU back end can vectorise. Other back ends, and untuned code, keep XLA's own."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.vector import computed_once, is_wide

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _log_of_ratio(s: Array) -> Array:
    """ln((1 + s) / (1 - s)) = 2 artanh(s), by its series, for |s| up to 0.18."""
    series = jnp.full_like(s, 2 / 19)
    for odd in range(17, 0, -2):
        series = series * (s * s) + 2 / odd
    return s * series


def _series_log(x: Array, excess: Array | None = None) -> Array:
    """Split x into 2^e m with m within a factor √2 of 1. `excess` is x - 1, if that is known more exactly."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    above_one = mantissa - 1 if excess is None else jnp.where(exponent == 0, excess, mantissa - 1)
    regular = exponent.astype(jnp.float64) * math.log(2) + _log_of_ratio(above_one / (mantissa + 1))
    return jnp.where((x > 0) & (x < jnp.inf), regular, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


@jax.custom_jvp
@jax.jit
def _wide_log(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_series_log, default=jnp.log)


@jax.custom_jvp
@jax.jit
def _wide_log1p(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=lambda x: _series_log(1 + x, x), default=jnp.log1p)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    """Its derivatives of every order share one division, which costs as much as a dozen products."""
    return 1 / x


_reciprocal.defjvps(lambda tangent, inverse, _: -(tangent * inverse) * inverse)
_wide_log.defjvps(lambda tangent, _, x: tangent * _reciprocal(x))
_wide_log1p.defjvps(lambda tangent, _, x: tangent * _reciprocal(1 + x))


def is_wide_double(x: Array) -> bool:
    return x.dtype == jnp.float64 and is_wide(x)


def log(x: Any) -> Array:
    """The natural logarithm. XLA's float64 one calls libm once for each element; this one is vectorised."""
    x = jnp.asarray(x)
    return _wide_log(x) if is_wide_double(x) else jnp.log(x)


def or_impossible(log_density: Array) -> Array:
    """Take a log density that is not a number to mean a density of 0."""
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


def log1p(x: Any) -> Array:
    x = jnp.asarray(x)
    return _wide_log1p(x) if is_wide_double(x) else jnp.log1p(x)


@jax.jit
def _both_chances(x: Array) -> tuple[Array, Array]:
    """exp(-x) and 1 - exp(-x) for x > 0, from one exponential."""
    series, surviving = jnp.ones_like(x), computed_once(jnp.exp(-x))
    for k in range(13, 1, -1):
        series = 1 - series * x * (1 / k)
    return surviving, computed_once(jnp.where(x < 0.25, x * series, 1 - surviving))


@jax.jit
def _wide_log1mexp(x: Array) -> Array:
    surviving, failing = _both_chances(x)
    return _series_log(failing, -surviving)


@jax.custom_jvp
def log1mexp(x: Array) -> Array:
    """ln(1 - exp(-x)) for x > 0 (Mächler 2012)."""
    if is_wide_double(jnp.asarray(x)):
        return _wide_log1mexp(x)
    return jnp.where(x < math.log(2), jnp.log(-jnp.expm1(-x)), jnp.log1p(-jnp.exp(-x)))


@jax.custom_jvp
def _log1mexp_slope(x: Array) -> Array:
    return jnp.divide(*_both_chances(x)) if is_wide_double(jnp.asarray(x)) else 1 / jnp.expm1(x)


# Autodiff would carry both branches through every order of derivative.
log1mexp.defjvps(lambda tangent, _, x: tangent * _log1mexp_slope(x))
_log1mexp_slope.defjvps(lambda tangent, slope, _: -(tangent * slope) * (1 + slope))


def divide(x: Array, y: Array) -> Array:
    return x * _reciprocal(y) if is_wide_double(jnp.asarray(y)) else lax.div(x, y)


@jax.custom_jvp
def _log_size(x: Array) -> Array:
    return computed_once(log(jnp.where(x == 0, 1, jnp.abs(x))))


@jax.custom_jvp
def _log_size_slope(x: Array) -> Array:
    return computed_once(jnp.where(x == 0, 0, 1 / x))


@jax.custom_jvp
def _wide_power(x: Array, y: Array) -> Array:
    """Unlike XLA's, all its derivatives are products of three stored arrays."""
    sign = jnp.where(y == jnp.floor(y), 1 - 2 * (y - 2 * jnp.floor(y / 2)), jnp.nan)
    at_zero = jnp.where(y > 0, 0, jnp.where(y == 0, 1, jnp.inf))
    return computed_once(jnp.where(x == 0, at_zero, jnp.exp(y * _log_size(x)) * jnp.where(x < 0, sign, 1)))


_log_size.defjvps(lambda tangent, _, x: tangent * _log_size_slope(x))
_log_size_slope.defjvps(lambda tangent, slope, _: -(tangent * slope) * slope)
_wide_power.defjvps(
    lambda tangent, value, x, y: tangent * (value * y * _log_size_slope(x)),
    lambda tangent, value, x, _: tangent * (value * _log_size(x)),
)


def power(x: Array, y: Array) -> Array:
    x, y = jnp.asarray(x), jnp.asarray(y)
    return _wide_power(x, y) if (is_wide_double(x) or is_wide_double(y)) and x.dtype == y.dtype else x**y
