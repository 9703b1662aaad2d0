"""Parameters that are an end of the support, and so cannot pass the nearest failure.

The likelihood may rise right up to that bound, with no zero of the score. Writing the parameter as bound - s² turns
such a point into an ordinary maximum at s = 0, and leaves an interior one as it was. So one search finds either.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, Time, highest
from jaxcens.families import Family
from jaxcens.families.ranges import REAL, TIME, Range
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.structure import Covariance, Structure
from jaxcens.numerics.tolerances import half_the_digits


def _plain(time: Time) -> Array:
    return time.value


class Bound(NamedTuple):
    """Where a parameter must stop, on its link scale, and a natural step away from there.

    Not finite if there is none.
    """

    place: Array
    away: Array

    @classmethod
    def at(cls, time: Array, side: int, allowed: Range, data: Observations, shared: bool) -> "Bound":
        """`side` is 0 for the lower end of the support and 1 for the upper. A `shared` end stops at the first bound."""
        spread = jax.lax.stop_gradient(data.last(_plain) - data.first_failure(_plain))
        unit = jnp.where(spread > 0, spread, 1) if allowed in (REAL, TIME) else jnp.ones_like(spread)
        if shared:
            time, unit = (jnp.max if side else jnp.min)(time, axis=0, keepdims=True), unit.mean(0, keepdims=True)
        return cls(allowed.to_link(time), unit if side else -unit)

    def eta(self, gap: Array, otherwise: Array) -> Array:
        stands = jnp.isfinite(self.place)
        return jnp.where(stands, jnp.where(stands, self.place, 0) + self.away * gap, otherwise)

    def gap(self, eta: Array) -> Array:
        return (eta - self.place) / self.away

    def log_gap(self, eta: Array) -> Array:
        stands, least = jnp.isfinite(self.place), jnp.finfo(self.away.dtype).eps
        return jnp.where(stands, jnp.log(jnp.where(stands, jnp.maximum(self.gap(eta), least), 1)), eta)

    def at_log_gap(self, u: Array) -> Array:
        return self.eta(jnp.exp(jnp.where(jnp.isfinite(self.place), u, 0)), u)


def nearest_times(data: Observations) -> tuple[Array, Array]:
    """No support can begin after the first of these, or end before the second."""
    return data.first_failure(_plain), data.last(_plain)


def _exact_extremes(data: Observations) -> tuple[Array, Array]:
    return -highest(-data.exact.value, data.exact_count), highest(data.exact.value, data.exact_count)


class Reparameterisation(NamedTuple):
    """The map from the coordinates of a search to the model's coefficients. `bounds` is by position in `params`."""

    bounds: dict[int, Bound]

    @classmethod
    def of(cls, model: Model, data: Observations) -> "Reparameterisation":
        """Only an exact failure makes a bound that can be touched: the chance of an interval falls to 0 at its own."""
        bounds = {}
        for side, name in model.edges.items() if len(data.exact_count) else ():
            time, allowed = _exact_extremes(data)[side], model.family.parameters[name]
            bounds[model.free.index(name)] = Bound.at(time, side, allowed, data, name in model.common)
        return cls(bounds)

    def params(self, unbounded: Vector) -> Vector:
        return tuple(self.bounds[i].eta(x * x, x) if i in self.bounds else x for i, x in enumerate(unbounded))

    def unbounded(self, params: Vector, least_gap: float = 0) -> Vector:
        """A search must not start on the bound itself, where the slope in s is always 0."""

        def one(bound: Bound, x: Array) -> Array:
            return jnp.where(jnp.isfinite(bound.place), jnp.sqrt(jnp.maximum(bound.gap(x), least_gap)), x)

        return tuple(one(self.bounds[i], x) if i in self.bounds else x for i, x in enumerate(params))

    def scales(self, scales: Any) -> Any:
        if scales is None:
            return None
        return tuple(
            jnp.where(jnp.isfinite(self.bounds[i].place), 1, unit) if i in self.bounds else unit
            for i, unit in enumerate(scales)
        )

    def touching(self, params: Vector) -> dict[int, Array]:
        return {
            i: jnp.isfinite(bound.place) & (bound.gap(params[i]) < half_the_digits(params[i].dtype))
            for i, bound in self.bounds.items()
        }

    def covariance(self, unbounded: Vector, covariance: Covariance, structure: Structure) -> Covariance:
        """Of the model's coefficients.

        On a bound, one over the score stands in for the standard error: it is the mean overshoot.
        """
        gradients = jax.jvp(self.params, (unbounded,), (tuple(map(jnp.ones_like, unbounded)),))[1]
        scaled, of_groups = covariance.scaled(gradients), structure.of_groups(covariance)
        rows = list(map(list, scaled.within))
        if not rows:
            return self._with_a_direction_for_each_bound(unbounded, scaled, of_groups)
        for i, touches in self.touching(self.params(unbounded)).items():
            rows[i][i] = jnp.where(touches, (2 * self.bounds[i].away * of_groups[i][i]) ** 2, rows[i][i])
        return scaled._replace(within=tuple(map(tuple, rows)))

    def _with_a_direction_for_each_bound(self, unbounded: Vector, scaled: Covariance, of_groups: Any) -> Covariance:
        common = scaled.common or ()
        for i, touches in self.touching(self.params(unbounded)).items():
            error = jnp.where(touches, 2 * self.bounds[i].away * of_groups[i][i], 0)
            common = tuple(jnp.concatenate([x, jnp.zeros_like(x[:1]) + error * (i == j)]) for j, x in enumerate(common))
        return scaled._replace(common=common)


def end_exponent(dist: Family, side: int, data: Observations) -> Array:
    """The c in f(t) ~ distance^c near that end of the support: 0 for a jump, and below 0 for an infinite density."""
    end, eps = jnp.asarray(dist.support()[side], data.dtype), float(jnp.finfo(data.dtype).eps)
    span = nearest_times(data)[1 - side] - end
    span = jnp.where(jnp.abs(span) > 0, span, (1 - 2 * side) * jnp.abs(end))
    span = span if dist.traits.real_line else jnp.clip(span, -end, end)
    near, far = (dist.log_density_at(Time.of(end + span * eps**power)) for power in (0.62, 0.44))
    exponent = (far - near) / (-0.18 * jnp.log(eps))
    return jnp.where(jnp.abs(exponent) < eps**0.22, 0, exponent)


def is_abrupt(dist: Family, side: int, data: Observations) -> Array:
    """Whether timed failures pin that end down faster than the usual theory of standard errors allows for."""
    return (end_exponent(dist, side, data) <= 0) & (data.exact_failures > 0)


def without_abrupt_ends(model: Model, dist: Family, data: Observations, matrix: Array) -> Array:
    """A covariance or information in the family's parameters, on the first two axes, with NaN for such an end."""
    for side, name in model.edges.items():
        abrupt = is_abrupt(dist, side, data)
        i, blank = (
            list(model.reported).index(name),
            jnp.where(abrupt.any(0) if abrupt.ndim > matrix.ndim - 2 else abrupt, jnp.nan, 0),
        )
        matrix = matrix.at[i].add(blank).at[:, i].add(blank)
    return matrix


def outside_support(model: Model, data: Observations) -> Any:
    """Lanes with a row that lies beyond an end which no free parameter moves."""
    lower, upper = model.known_ends()
    first, last = nearest_times(data)
    return (first < lower) | (last > upper)


def is_unbounded(model: Model, data: Observations, params: Vector, converged: Array) -> Any:
    """Whether a search has ended where the density is infinite at a failure."""
    dist, found = model.distribution(params), False
    touching = Reparameterisation.of(model, data).touching(params)
    for side, name in model.ends.items():
        found |= ~converged & dist.nears_a_pole(data)
        if (i := model.free.index(name)) in touching:
            found |= touching[i] & (end_exponent(dist, side, data) < 0)
    return model.structure.any(found)
