"""A NumPyro support between two ends, either of which may be infinite for some units and finite for others."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints, transforms


class Between(constraints.interval):
    """NumPyro's own interval, whose transform needs both ends to be finite, with a transform that does not."""

    def feasible_like(self, prototype: Any) -> Array:
        return _OnTo(self)(jnp.zeros_like(prototype))


class _OnTo(transforms.Transform):
    """Maps the real line on to each unit's interval: by the logistic, an exponential, or the identity."""

    sign = 1

    def __init__(self, interval: Between) -> None:
        self.interval = interval

    @property
    def domain(self) -> Any:
        return constraints.real

    @property
    def codomain(self) -> Between:
        return self.interval

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """Return which ends are finite, and the ends with harmless numbers in place of the others."""
        lower, upper = self.interval.lower_bound, self.interval.upper_bound
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        return has_lower, has_upper, jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)

    def __call__(self, x: Array) -> Array:
        has_lower, has_upper, lower, upper = self._ends()
        gap = jnp.exp(jnp.where(has_lower == has_upper, 0, jnp.where(has_lower, x, -x)))
        below_upper = jnp.where(has_lower, lower + (upper - lower) * jax.nn.sigmoid(x), upper - gap)
        return jnp.where(has_upper, below_upper, jnp.where(has_lower, lower + gap, x))

    def _inverse(self, y: Array) -> Array:
        has_lower, has_upper, lower, upper = self._ends()
        logit = jnp.log(jnp.where(has_lower, y - lower, 1)) - jnp.log(jnp.where(has_upper, upper - y, 1))
        return jnp.where(has_lower | has_upper, logit, y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        has_lower, has_upper, lower, upper = self._ends()
        logistic = jnp.log(jnp.where(has_lower & has_upper, upper - lower, 1)) + x - 2 * jax.nn.softplus(x)
        return jnp.where(has_upper, jnp.where(has_lower, logistic, -x), jnp.where(has_lower, x, 0))

    def tree_flatten(self) -> Any:
        return (self.interval,), (("interval",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        return self is other


transforms.biject_to.register(Between, _OnTo)
