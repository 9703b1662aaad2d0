"""The normal and the logistic, on the log scale and on the time scale, with the smallest extreme value."""

import math
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.location_scale import ExtremeValueForm, LocationScale, LogisticForm, MuSigma, NormalForm
from jaxcens.families.ranges import TIME, positive, real
from jaxcens.numerics.logs import log, log1p
from jaxcens.numerics.special import log_expm1, log_failure_chance, log_softplus, softplus


@final
class Lognormal(MuSigma, NormalForm):
    """S(t) = Φ((mu - ln t)/sigma) (Aitchison and Brown 1957)."""

    name = "lognormal"
    survival_formula = "Phi((mu - ln t)/sigma)"
    mu: Any = real()
    sigma: Any = positive()

    def mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)


@final
class Loglogistic(LogisticForm):
    """S(t) = 1/(1 + (t/scale)^shape) (Fisk 1961). It has a mean only if the shape is above 1."""

    name = "loglogistic"
    survival_formula = "1/(1 + (t/scale)^shape)"
    shape: Any = positive()
    scale: Any = positive()

    def mean(self) -> Array:
        return jnp.where(self.shape > 1, self.scale / jnp.sinc(1 / self.shape), jnp.inf)


@final
class HalfLogistic(LocationScale):
    """S(t) = 2/(1 + exp(t/scale)) (Balakrishnan 1985)."""

    name = "half-logistic"
    survival_formula = "2/(1 + exp(t/scale))"
    scale: Any = positive()
    slope_parameter = None
    slope = 1.0
    _has_density_at_zero = True

    @staticmethod
    def standard_log_cumulative_hazard(z: Array) -> Array:
        return log_softplus(log_expm1(z) - math.log(2))

    @staticmethod
    def standard_log_density(z: Array) -> Array:
        return z + _half_logistic_log_density(jnp.exp(z))

    @staticmethod
    def standard_at(cumulative_hazard: Array) -> Array:
        return log(cumulative_hazard + log1p(jnp.exp(log_failure_chance(log(cumulative_hazard)))))

    def log_density_at(self, time: Time) -> Array:
        return _half_logistic_log_density(time.value * jnp.exp(-self.location)) - self.location

    def mean(self) -> Array:
        return jnp.log(4.0) * self.scale


def _half_logistic_log_density(x: Array) -> Array:
    return math.log(2) - x - 2 * softplus(-x)


class _OnTheTimeScale(MuSigma):
    """Lifetimes can be negative, so these suit data that lie several sigma above 0."""

    mu: Any = TIME
    sigma: Any = positive()
    _real_line = True
    _has_density_at_zero = True

    def mean(self) -> Array:
        return jnp.asarray(self.mu)


@final
class Normal(_OnTheTimeScale, NormalForm):
    """S(t) = Φ((mu - t)/sigma) (Meeker and Escobar 1998)."""

    name = "normal"
    survival_formula = "Phi((mu - t)/sigma)"


@final
class Logistic(_OnTheTimeScale, LogisticForm):
    """S(t) = 1/(1 + exp((t - mu)/sigma)) (Meeker and Escobar 1998)."""

    name = "logistic"
    survival_formula = "1/(1 + exp((t - mu)/sigma))"


@final
class SmallestExtremeValue(_OnTheTimeScale, ExtremeValueForm):
    """S(t) = exp(-exp((t - mu)/sigma)) (Gumbel 1958)."""

    name = "smallest-extreme-value"
    survival_formula = "exp(-exp((t - mu)/sigma))"

    def mean(self) -> Array:
        return jnp.asarray(self.mu - np.euler_gamma * self.sigma)
