"""Functions that stay accurate, with finite derivatives, where the obvious formula does not."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, gammaln

from jaxcens.numerics.logs import divide, log, log1mexp, log1p
from jaxcens.numerics.normal import log_normal_tail, normal_hazard
from jaxcens.numerics.vector import computed_once, row_sum

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_NEGLIGIBLE = 45.0
_SHIFT = 3
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_failure_chance(log_hazard: Array) -> Array:
    """ln(1 - exp(-H)) from ln H, also where H itself would underflow or overflow."""
    tiny = log_hazard < -9
    hazard = jnp.exp(jnp.where(log_hazard > 7, 7.0, log_hazard))
    return jnp.where(tiny, log_hazard - hazard / 2 + hazard**2 / 24, log1mexp(jnp.where(tiny, 1.0, hazard)))


def other_tail(y: Array) -> Array:
    """From ln(-ln S) to ln(-ln F), or back: the map is its own inverse."""
    far = y > 3.5
    return jnp.where(far, -jnp.exp(jnp.where(far, y, 0)), log(-log_failure_chance(jnp.where(far, 0, y))))


def log_hazard_from_tail(log_tail: Array, lower: Array) -> Array:
    """ln(-ln S), from ln F where `lower` and from ln S elsewhere."""
    y = log(-log_tail)
    return jnp.where(lower, other_tail(jnp.where(lower, y, 0)), y)


def softplus(z: Array) -> Array:
    """ln(1 + exp(z))."""
    return jnp.where(z > 0, z, 0) + log1p(jnp.exp(jnp.where(z > 0, -z, z)))


def log_softplus(z: Array) -> Array:
    far = z < -36
    return jnp.where(far, z, log(softplus(jnp.where(far, 0, z))))


def log_expm1(log_x: Array) -> Array:
    """ln(exp(x) - 1) from ln x."""
    return jnp.exp(log_x) + log_failure_chance(log_x)


def log_gamma_tail(a: Array, log_x: Array) -> tuple[Array, Array]:
    """ln P(a, x) below x = a + 1 and ln Q(a, x) above, and which of the two it is.

    JAX's own has no second derivative in a. Either tail is x^a exp(-x) / Γ(a) times the integral over s > 0 of
    exp(±a s - x expm1(±s)), which falls smoothly from 1, so a fixed rule gives it and all its derivatives. For P,
    a is first raised by the usual recurrence, so that the fall is never slow.
    """
    a, log_x = jnp.broadcast_arrays(a, log_x)
    x = jnp.exp(log_x)
    lower = x < a + 1
    sign, raised = jnp.where(lower, -1, 1).astype(x.dtype), jnp.where(lower, a + _SHIFT, a)

    def exponent(s: Array, a: Array, x: Array) -> Array:
        return sign * a * s - x * jnp.expm1(sign * s)

    fixed_a, fixed_x = lax.stop_gradient((raised, x))
    gap = jnp.abs(fixed_x - fixed_a)
    reach = 2 * _NEGLIGIBLE / (gap + jnp.hypot(gap, jnp.sqrt(2 * _NEGLIGIBLE * fixed_x)))
    reach = jnp.where(
        lower, reach, jnp.minimum(reach, log1p((_NEGLIGIBLE + fixed_a * reach) / jnp.maximum(fixed_x, 1)))
    )
    reach -= (exponent(reach, fixed_a, fixed_x) + _NEGLIGIBLE) / (sign * (fixed_a - fixed_x * jnp.exp(sign * reach)))

    nodes, weights = (
        jnp.asarray(part, x.dtype).reshape(-1, *[1] * x.ndim) for part in ((_NODES + 1) / 2, _WEIGHTS / 2)
    )
    average = row_sum(weights * jnp.exp(exponent(reach * nodes, raised, x)))
    series = reach * average
    for i in reversed(range(_SHIFT)):
        series = (1 + jnp.where(lower, x, 0) * series) / (a + i)
    return a * log_x - x - gammaln(a) + log(jnp.where(lower, series, average)) + jnp.where(lower, 0, log(reach)), lower


def _log_gamma_peak(log_a: Array) -> Array:
    a = jnp.exp(log_a)
    inverse = divide(jnp.ones_like(a), a + 8)
    terms: Any = _STIRLING
    series = functools.reduce(lambda total, x: total * inverse**2 + x, terms)
    pairs = ((a + k) * (a + 8 - k) * inverse**2 for k in (1, 2, 3))
    shifted = log(functools.reduce(jnp.multiply, pairs, (a + 4) * inverse))
    return (a + 1) * log_a - (a + 0.5) * log(a + 8) + shifted - series * inverse + (8 - math.log(2 * math.pi) / 2)


def _with_stored_slopes(function: Callable[[Array], Array], orders: int) -> Callable[[Array], Array]:
    """Make an elementwise function work out each of its first derivatives once, however many parameters move it."""
    if not orders:
        return lambda x: computed_once(function(x))
    slope = _with_stored_slopes(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], orders - 1)
    stored = jax.custom_jvp(lambda x: computed_once(function(x)))
    stored.defjvps(lambda tangent, _, x: tangent * slope(x))
    return stored


# a ln a - a - ln Γ(a), from ln a, by Stirling's series at a + 8. Its derivatives need no slow special function.
log_gamma_peak = _with_stored_slopes(_log_gamma_peak, 2)


def log_inverse_gaussian_tail(x: Array, mean: Array, dispersion: Array) -> tuple[Array, Array]:
    """Return ln F(x) below the mean and ln S(x) above, and which of the two it is. The variance is mean * dispersion.

    The usual formula has exp(2 mean / dispersion), which overflows. Here that is part of a ratio of normal hazards.
    """
    inverse = lax.rsqrt(dispersion * x)
    a, b, lower = (x - mean) * inverse, (x + mean) * inverse, x < mean
    near = jnp.where(lower, -a, a)
    gap, middle = log(normal_hazard(b) / normal_hazard(near)), x * inverse
    slope = jnp.where(middle > 1e4, 1 / jnp.maximum(middle, 1), normal_hazard(middle) - middle)
    gap = jnp.where(lower | (gap > 1e-5), gap, 2 * mean * inverse * slope)
    beside = jnp.where(lower, log1p(jnp.exp(-gap)), log1mexp(jnp.where(lower, 1, gap)))
    return log_normal_tail(near) + beside, lower


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def chi_square_survival(freedom: int, half: Array) -> Array:
    """Q(freedom / 2, half) as a finite sum, which needs none of the loops of the general function."""
    odd, x = freedom % 2 / 2, jnp.minimum(half, 1e4)
    terms = [1 / math.gamma(k + odd + 1) for k in reversed(range(freedom // 2))]
    series = functools.reduce(lambda total, term: total * x + term, terms, jnp.zeros_like(x)) * jnp.exp(-x)
    found = lax.erfc(jnp.sqrt(x)) + jnp.sqrt(x) * series if odd else series
    return jnp.where(x < 0, jnp.nan, jnp.minimum(found, 1))


@chi_square_survival.defjvp
def _chi_square_survival_jvp(freedom: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    density = jnp.exp((freedom / 2 - 1) * log(x) - x - math.lgamma(freedom / 2)) if freedom != 2 else jnp.exp(-x)
    return chi_square_survival(freedom, x), -density * dx


def log_beta(a: Array, b: Array) -> Array:
    """JAX's own is off by 2e-7 for arguments near 20, but avoids the cancellation that spoils this one for large."""
    return jnp.where(a + b < 1000, gammaln(a) + gammaln(b) - gammaln(a + b), betaln(a, b))


def chi_square_tail(statistic: float, freedom: int) -> float:
    """On the host, and without SciPy, whose import is a tenth of a first fit's time."""
    if not statistic > 0:
        return 1.0 if statistic == 0 else math.nan
    half, odd = statistic / 2, freedom % 2 / 2
    terms = (math.exp((k + odd) * math.log(half) - half - math.lgamma(k + odd + 1)) for k in range(freedom // 2))
    return min(math.fsum(terms) + (math.erfc(math.sqrt(half)) if odd else 0), 1.0)


def binomial_below(count: int, units: Any, hazard: Array) -> Array:
    """The chance that fewer than `count` of so many units fail, each with this cumulative hazard."""
    hazard = jnp.clip(hazard, jnp.finfo(hazard.dtype).tiny ** 0.25, 1e4)
    j = jnp.arange(count, dtype=hazard.dtype).reshape(-1, *[1] * max(hazard.ndim, jnp.ndim(units)))
    log_ways = jnp.cumsum(jnp.log(jnp.where(j > 0, jnp.maximum(units - j + 1, 0) / jnp.maximum(j, 1), 1)), 0)
    return jnp.exp(log_ways + j * log1mexp(hazard) - (units - j) * hazard).sum(0)


def log_sum(terms: Sequence[Array]) -> Array:
    """ln Σ exp(term). A negligible term is dropped, for its derivatives may have overflowed."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    top = jnp.where(jnp.isfinite(top), top, 0)
    shares = (jnp.where(x - top < -80, 0, jnp.exp(jnp.where(x - top < -80, 0, x - top))) for x in terms)
    return top + log(functools.reduce(jnp.add, shares))
