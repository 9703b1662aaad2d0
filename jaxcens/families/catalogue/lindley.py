"""Mixtures of an exponential and a gamma of shape 2, and their powers."""

from typing import Any, final

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.families.base import Family
from jaxcens.families.ranges import positive


def _cumulative_hazard(theta: Any, t: Any) -> Array:
    return theta * t - jnp.log1p(theta * t / (1 + theta))


def _hazard(theta: Any, t: Any) -> Array:
    return jnp.asarray(theta**2 * (1 + t) / (1 + theta + theta * t))


@final
class Lindley(Family):
    """S(t) = (1 + theta t/(1 + theta)) exp(-theta t) (Lindley 1958).

    Its hazard rises to theta. It has no scale, so its fit depends on the time unit.
    """

    name = "lindley"
    survival_formula = "(1 + theta t/(1 + theta)) exp(-theta t)"
    theta: Any = positive()

    def cumulative_hazard(self, t: Any) -> Array:
        return _cumulative_hazard(self.theta, t)

    def hazard(self, t: Any) -> Array:
        return _hazard(self.theta, t)

    def mean(self) -> Array:
        return jnp.asarray((self.theta + 2) / (self.theta * (self.theta + 1)))


@final
class PowerLindley(Family):
    """S(t) = (1 + theta t^shape/(1 + theta)) exp(-theta t^shape) (Ghitany et al. 2013).

    The life to the power `shape` is a Lindley. It has no scale, so its fit depends on the time unit.
    """

    name = "power-lindley"
    survival_formula = "(1 + theta t^shape/(1 + theta)) exp(-theta t^shape)"
    shape: Any = positive()
    theta: Any = positive()
    _can_concentrate = True

    def cumulative_hazard(self, t: Any) -> Array:
        return _cumulative_hazard(self.theta, t**self.shape)

    def hazard(self, t: Any) -> Array:
        return _hazard(self.theta, t**self.shape) * self.shape * t ** (self.shape - 1)

    def mean(self) -> Array:
        power = 1 / self.shape
        return jnp.exp(gammaln(1 + power) - power * jnp.log(self.theta)) * (1 + power / (1 + self.theta))
