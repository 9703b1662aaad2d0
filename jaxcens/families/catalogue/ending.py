"""Families whose support ends."""

from typing import Any, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.data.observations import Time
from jaxcens.families.base import Family
from jaxcens.families.ranges import TIME, positive
from jaxcens.numerics.logs import log1mexp


@final
class Kumaraswamy(Family):
    """S(t) = (1 - t^a)^b between 0 and 1, for shares and other bounded values (Kumaraswamy 1980)."""

    name = "kumaraswamy"
    survival_formula = "(1 - t^a)^b, for 0 < t < 1"
    a: Any = positive()
    b: Any = positive()
    _can_concentrate = True

    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def log_survival(self, t: Any) -> Array:
        return self.b * log1mexp(-self.a * jnp.log(t))

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        last_below_one = -jnp.finfo(cumulative_hazard.dtype).eps  # a small b puts much of the weight closer than this
        return Time.from_log(jnp.minimum(log1mexp(cumulative_hazard / self.b) / self.a, last_below_one))

    def mean(self) -> Array:
        return jnp.exp(gammaln(1 + 1 / self.a) + gammaln(1.0 + self.b) - gammaln(1 + 1 / self.a + self.b))


@final
class Pareto(Family):
    """S(t) = (scale/t)^shape from the scale on: Pareto's first kind (Arnold 1983). It has a mean only if the shape is
    above 1.

    The MLE of the scale is the first failure, if that was timed.
    """

    name = "pareto"
    survival_formula = "(scale/t)^shape, for t >= scale"
    shape: Any = positive()
    scale: Any = positive()
    _can_concentrate = True

    def support(self) -> tuple[Any, Any]:
        return self.scale, jnp.inf

    def cumulative_hazard(self, t: Any) -> Array:
        return self.shape * jnp.log(t / self.scale)

    def hazard(self, t: Any) -> Array:
        return self.shape / t

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.from_log(self.link_value_of("scale") + cumulative_hazard / self.shape)

    def mean(self) -> Array:
        return jnp.where(self.shape > 1, self.scale * self.shape / jnp.asarray(self.shape - 1), jnp.inf)


@final
class Exponential2(Family):
    """S(t) = exp(-(t - threshold)/scale) from the threshold on: the two-parameter exponential (Epstein and Sobel 1954).

    The threshold may be negative. Its MLE is the first failure, if that was timed.
    """

    name = "exponential2"
    survival_formula = "exp(-(t - threshold)/scale), for t >= threshold"
    scale: Any = positive()
    threshold: Any = TIME
    _can_concentrate = True

    def support(self) -> tuple[Any, Any]:
        return self.threshold, jnp.inf

    def cumulative_hazard(self, t: Any) -> Array:
        return (t - self.threshold) / self.scale

    def hazard(self, t: Any) -> Array:
        return jnp.ones_like(t) / self.scale

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.of(self.threshold + self.scale * cumulative_hazard)

    def mean(self) -> Array:
        return jnp.asarray(self.threshold + self.scale)
