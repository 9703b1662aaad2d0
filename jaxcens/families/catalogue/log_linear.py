from collections.abc import Mapping
from typing import Any, final

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, Time, weighted_sum
from jaxcens.families.base import Family
from jaxcens.families.ranges import real

_NEAR_ZERO = 1e-3


def _log_mean_of_exp(x: Array) -> Array:
    """Return ln((exp(x) - 1) / x), with its derivatives at 0 too."""
    is_small = jnp.abs(x) < _NEAR_ZERO
    small, size = jnp.where(is_small, x, 0), jnp.abs(jnp.where(is_small, 1, x))
    return jnp.where(
        is_small,
        small / 2 + small**2 / 24 - small**4 / 2880,
        jnp.maximum(x, 0) + jnp.log(-jnp.expm1(-size)) - jnp.log(size),
    )


@final
class LogLinear(Family):
    """The hazard, or the rate of repairs, is exp(a + b t) (Cox and Lewis 1966).

    Where b is negative the rate falls, and a share exp(exp(a) / b) of the units never fail.
    """

    name = "log-linear"
    survival_formula = "exp(-exp(a) (exp(b t) - 1) / b)"
    a: Any = real()
    b: Any = real()
    _can_concentrate = _has_density_at_zero = _may_never_fail = True

    @classmethod
    def _start_from(cls, data: Observations, fixed: Mapping[str, Any]) -> "LogLinear":
        kinds = (data.exact_count, data.exact), (data.right_count, data.right), (data.between_count, data.upper)
        if data.last_repair is not None:  # counted repairs add no time on test
            kinds = kinds[:2]  # type: ignore[assignment]
        exposure = sum(weighted_sum(count, x.value) for count, x in kinds) - weighted_sum(
            data.entry_count, data.entry.value
        )
        a = jnp.log(jnp.maximum(data.failures, 0.5) / exposure)
        return cls.from_unchecked(**{"a": a, "b": 0 * a} | dict(fixed))

    def cumulative_hazard(self, t: Any) -> Array:
        return t * jnp.exp(self.a + _log_mean_of_exp(self.b * jnp.asarray(t)))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.a + time.log + _log_mean_of_exp(self.b * time.value)

    def log_hazard_at(self, time: Time) -> Array:
        return self.a + self.b * time.value

    def lifelong_hazard(self) -> Any:
        return jnp.where(self.b < 0, -jnp.exp(self.a) / jnp.where(self.b < 0, self.b, -1), jnp.inf)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        x = self.b * (steady := cumulative_hazard * jnp.exp(-self.a))
        is_small, never = jnp.abs(x) < _NEAR_ZERO, x <= -1
        small, large = jnp.where(is_small, x, 0), jnp.where(is_small | never, 1, x)
        stretch = jnp.where(is_small, sum((-small) ** k / (k + 1) for k in range(6)), jnp.log1p(large) / large)
        return Time.of(jnp.where(never | jnp.isinf(steady), jnp.inf, steady * stretch))

    solved_time_at_hazard = time_at_hazard

    def quantile(self, p: Any) -> Array:
        return self.time_at_hazard(-jnp.log1p(-jnp.asarray(p))).value

    def mean(self) -> Array:
        rising = self.from_unchecked(a=self.a, b=jnp.abs(self.b))
        return jnp.where(self.b < 0, jnp.inf, Family.mean(rising))
