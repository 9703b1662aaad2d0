"""The life of a new unit whose path is smooth: it fails when that path crosses, and paths differ by random effects."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.families.degradation.base import log_hazard_by_autodiff
from jaxcens.families.degradation.paths import normal_at_hazard
from jaxcens.models.lots import Marginal
from jaxcens.numerics.clusters import hermite_grid, log_total
from jaxcens.numerics.derivatives import Vector, gradient
from jaxcens.numerics.logs import log
from jaxcens.numerics.normal import log_normal_tail
from jaxcens.numerics.roots import first_crossing, refined, rising_root
from jaxcens.numerics.rules import exponential_rule
from jaxcens.numerics.special import log_hazard_from_tail
from jaxcens.numerics.tolerances import largest_log
from jaxcens.numerics.vector import column

# The nodes for each further normal, by their number.
_NODES = {0: 1, 1: 15, 2: 9}
# A crossing is sought to 2 to this power standard deviations.
_DOUBLINGS = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Crossings(Marginal):
    """ "Has crossed" is a step in a unit's normals z, which quadrature would blur.

    So z is followed along parallel lines, in the direction that hastens the crossing most. On each line, the share that
    has crossed is a normal tail beyond the point where the path just reaches the threshold. Only the place of the line
    is left to a Gauss-Hermite rule.
    """

    def _beyond(self, z: Vector, time: Time) -> Array:
        """A unit that starts beyond the threshold has failed, whichever way it then moves."""
        unit, direction = self.given(z), lax.stop_gradient(self.central.direction)
        return jnp.where(unit.direction == direction, unit.beyond(time, direction), 1)

    def _lines(self, time: Time) -> tuple[Callable[[Array], Vector], Array]:
        """Return the z at a distance along each line, and the logs of the lines' weights, on a first axis."""
        still, zero = lax.stop_gradient(self), self._zeros(time)
        usual = still.central.log_time_beyond(0.0)
        at = Time.from_log(lax.stop_gradient(jnp.where(jnp.isfinite(usual), usual, time.log)) + zero)
        slopes = gradient(lambda z: still._beyond(z, at), (zero,) * self.normals)
        length = jnp.sqrt(sum(x**2 for x in slopes))
        toward = [jnp.where(length > 0, x / length, i == 0) for i, x in enumerate(slopes)]
        nodes, log_weights = hermite_grid(_NODES[self.normals - 1], self.normals - 1)
        # A reflection takes the first axis to that direction, and the others across it.
        sign = jnp.where(toward[0] < 0, -1, 1)
        mirror = [toward[0] + sign, *toward[1:]]
        plain: list[Any] = [0.0, *(column(x, zero[None]) for x in nodes)]
        share = 2 * sum(a * x for a, x in zip(mirror, plain, strict=True)) / sum(x**2 for x in mirror)
        across = [x - share * a for a, x in zip(mirror, plain, strict=True)]
        return lambda r: tuple(x + r * a for x, a in zip(across, toward, strict=True)), column(log_weights, zero[None])

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        (z_at, log_weights), (still, when) = self._lines(time), lax.stop_gradient((self, time))

        def frozen(r: Array) -> Array:
            return still._beyond(z_at(r), when)

        found = first_crossing(lambda r: ~(frozen(r) < 0), self._zeros(time) + 0 * log_weights, _DOUBLINGS, 20)
        is_root = jnp.isfinite(found)
        r = refined(lambda r: self._beyond(z_at(r), time), frozen, jnp.where(is_root, found, 0), is_root)
        # Where no crossing is within reach, a slope in time is kept, so that a search for a quantile can come back.
        far = jnp.sign(found) * (2.0**_DOUBLINGS + 1) - 1e-3 * (time.log - when.log)
        failed, surviving = (
            log_total(log_weights + log_normal_tail(x * jnp.where(is_root, r, far)))[0] for x in (1, -1)
        )
        return log_hazard_from_tail(jnp.where(failed < surviving, failed, surviving), failed < surviving)

    def log_hazard_at(self, time: Time) -> Array:
        return log_hazard_by_autodiff(self, time)

    def log_density_at(self, time: Time) -> Array:
        return self.log_hazard_at(time) + self.log_survival_at(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        hazard = cumulative_hazard + self._zeros(cumulative_hazard)
        z_at, log_weights = self._lines(Time.of(jnp.ones_like(hazard)))
        unit = self.given(tuple(x[len(log_weights) // 2] for x in z_at(-normal_at_hazard(hazard) + 0 * log_weights)))
        rough = jnp.where(unit.direction == self.central.direction, unit.log_time_beyond(0.0), -jnp.inf)
        if self.normals == 1:  # the units cross in the order of their one normal
            return Time.from_log(rough)
        still, goal, reach = lax.stop_gradient(self), lax.stop_gradient(log(hazard)), largest_log(hazard.dtype, 0.2)
        start = jnp.clip(jnp.nan_to_num(lax.stop_gradient(rough)), -reach / 4, reach / 4)
        found = rising_root(_excess, reach, (still, goal), start)
        y = jnp.where(is_root := jnp.isfinite(found), found, start)
        y = refined(lambda y: _excess((self, log(hazard)), y), lambda y: _excess((still, goal), y), y, is_root)
        first, last = (_excess((still, goal), x + 0 * y) for x in (-reach, reach))
        return Time.from_log(jnp.where(is_root, y, jnp.where(last < 0, jnp.inf, jnp.where(first > 0, -jnp.inf, rough))))

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        if age is None:
            return super().expected_value_of(function)
        nodes, weights = (column(x, self._zeros(age)[None]) for x in exponential_rule(0.25))
        counts = weights > np.finfo(weights.dtype).eps
        lives = self.time_at_hazard(jnp.where(counts, nodes, 1) - self.log_survival_at(age))
        return jnp.where(counts, weights * function(lives), 0).sum(0)


def _excess(given: tuple[Crossings, Array], y: Array) -> Array:
    return given[0].log_cumulative_hazard_at(Time.from_log(y)) - given[1]


def over_new_lots(central: Any, loadings: Vector, moved: tuple[tuple[str, int], ...], normals: int) -> Marginal:
    """Return the life of a unit from a new lot, or of a new unit on a path of its own."""
    is_a_step = central.traits.degradation == "path" and central.form.repeated
    return (Crossings if is_a_step else Marginal)(central, loadings, moved, normals=normals)
