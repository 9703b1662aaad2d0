"""The gamma and Stacy's generalized gamma."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxcens.data.observations import Time
from jaxcens.families.base import LEAST_POWER, BuiltIn
from jaxcens.families.catalogue.normal_and_logistic import Lognormal
from jaxcens.families.location_scale import NormalForm
from jaxcens.families.ranges import positive
from jaxcens.numerics.logs import log, log1mexp
from jaxcens.numerics.special import log_failure_chance, log_gamma_tail, log_hazard_from_tail
from jaxcens.numerics.vector import computed_once, is_wide

_SERIES_TERMS = 56


def _refined(order: Any, start: Array, log_cumulative_hazard: Array) -> Array:
    """Halley's steps on the power series of P(order, e^z), which costs a tenth of the tail's quadrature.

    Where the series settles, the root-finder then needs only to confirm the result.
    """
    goal, constant = computed_once((log_failure_chance(log_cumulative_hazard), gammaln(order + 1.0)))
    shares = computed_once(
        1 / (order + jnp.arange(1, _SERIES_TERMS + 1).reshape(-1, *[1] * jnp.ndim(order))).astype(start.dtype)
    )

    def step(_: Any, z: Array) -> Array:
        x, series = computed_once(jnp.exp(z)), jnp.ones_like(z)
        for k in reversed(range(_SERIES_TERMS)):
            series = 1 + series * x * shares[k]
        series = computed_once(series)
        slope = computed_once(order / series)
        newton = computed_once((goal - (order * z - x - constant + log(series))) / slope)
        move = newton / jnp.maximum(1 + newton * (order - x - slope) / 2, 0.5)
        return jnp.where((x < 0.3 * (order + _SERIES_TERMS)) & (jnp.abs(move) < 1), z + move, z)

    return lax.fori_loop(0, 3, step, start)


class _GammaForm(BuiltIn):
    """(t/scale)^slope has a unit gamma distribution of shape `order`."""

    _can_concentrate = True
    _cost = 40

    @property
    def _order_and_slope(self) -> tuple[Any, Any]:
        """Return the unit gamma's shape, and the power of t/scale that has that distribution."""
        raise NotImplementedError

    def _z(self, time: Time) -> Array:
        return self._order_and_slope[1] * (time.log - self.link_value_of("scale"))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return log_hazard_from_tail(*log_gamma_tail(self._order_and_slope[0], self._z(time)))

    def log_survival_at(self, time: Time) -> Array:
        log_tail, lower = log_gamma_tail(self._order_and_slope[0], self._z(time))
        return jnp.where(lower, log1mexp(jnp.where(lower, -log_tail, 1)), log_tail)

    def log_density_at(self, time: Time) -> Array:
        (order, slope), z = self._order_and_slope, self._z(time)
        return order * z - jnp.exp(z) - gammaln(order) + log(slope) - time.log

    def _rough_log_time(self, log_cumulative_hazard: Array) -> Array:
        """The larger of Wilson and Hilferty's approximation and the lower tail's power law."""
        order, slope = self._order_and_slope
        cube_root = 1 - 1 / (9 * order) + NormalForm.standard_at(jnp.exp(log_cumulative_hazard)) / (3 * order**0.5)
        early = (log_failure_chance(log_cumulative_hazard) + gammaln(order + 1)) / order
        z = jnp.maximum(early, log(order * jnp.maximum(cube_root, 0) ** 3))
        return self.link_value_of("scale") + (_refined(order, z, log_cumulative_hazard) if is_wide(z) else z) / slope

    def mean(self) -> Array:
        order, slope = self._order_and_slope
        return jnp.exp(self.link_value_of("scale") + gammaln(order + 1 / slope) - gammaln(order))


@final
class Gamma(_GammaForm):
    """S(t) = Q(shape, t/scale), the regularised upper incomplete gamma function (Lawless 2003)."""

    name = "gamma"
    survival_formula = "Q(shape, t/scale)"
    shape: Any = positive()
    scale: Any = positive()
    _cost = 16

    @property
    def _order_and_slope(self) -> tuple[Any, Any]:
        return self.shape, 1.0

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": shape * (1 + shape) / 2}


@final
class GeneralizedGamma(_GammaForm):
    """S(t) = Q(power, (t/scale)^shape) (Stacy 1962). Power 1 is the Weibull, and shape 1 the gamma."""

    name = "generalized-gamma"
    survival_formula = "Q(power, (t/scale)^shape)"
    shape: Any = positive()
    power: Any = positive()
    scale: Any = positive()
    limiting_families = (Lognormal,)
    degenerate_below: ClassVar = {"power": LEAST_POWER}
    _default_priors: ClassVar = {"shape": "lognormal(0,1.5)", "power": "lognormal(0,1.5)"}

    @property
    def _order_and_slope(self) -> tuple[Any, Any]:
        return self.power, self.shape

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        return {"shape": shape, "power": 1.0}
