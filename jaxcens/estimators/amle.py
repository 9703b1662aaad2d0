"""Approximate MLEs: the likelihood equations, linearised about the quantiles at which the ranks are expected.

Autodiff supplies the Taylor coefficients, and what is left is a linear or a quadratic equation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, piece_by_piece
from jaxcens.estimators.positions import Positions, positions
from jaxcens.families import Family
from jaxcens.families.catalogue.weibull import Rayleigh
from jaxcens.families.location_scale import LocationScale
from jaxcens.models.existence import existence
from jaxcens.models.likelihood import log_interval_chance, summed_loglik
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, partial, second_order
from jaxcens.numerics.logs import log
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.vector import computed_once, row_sum
from jaxcens.support.errors import unknown

RAYLEIGH_EXPANSIONS = ("ratio", "density", "weighted-ratio", "weighted-density")
EXPANSIONS = ("log", "scale", *RAYLEIGH_EXPANSIONS)


class _Expanded(NamedTuple):
    """One kind of row. Its term of the log-likelihood depends on one z, or on two for an interval."""

    count: Array  # type: ignore[assignment]
    y: Vector
    z: Vector
    slopes: Vector
    curvature: tuple[Vector, ...]


def _expand(family: Any, data: Observations, at: Positions, experiment: Array) -> list[_Expanded]:
    log_hazard = family.standard_log_cumulative_hazard
    kinds: list[tuple[Any, Any, Any, Callable[[Vector], Array]]] = [
        (data.exact_count, [data.exact], [at.exact], lambda z: family.standard_log_density(*z)),
        (data.right_count, [data.right], [at.right], lambda z: family.standard_log_survival(*z)),
        (
            data.between_count,
            [data.lower, data.upper],
            [at.lower, at.upper],
            lambda z: log_interval_chance(log_hazard(z[0]), log_hazard(z[1]), data.left),
        ),
    ]
    expanded = []
    for count, times, shares, term in kinds:
        if len(count):
            z = tuple(family.standard_at(-jnp.log1p(-p)) for p in shares)
            z, (_, slopes, hessian) = computed_once((z, second_order(term, z)))
            y = tuple(family.traits.axis(time) - experiment for time in times)
            expanded.append(_Expanded(count, y, z, slopes, linalg.negate(hessian)))
    return expanded


def _total(rows: list[_Expanded], term: Callable[[_Expanded], Array]) -> Array:
    return linalg.total(row_sum(kind.count * term(kind)) for kind in rows)


def _positive_root(a: Array, b: Array, c: Array) -> Array:
    """Of a x² = b x + c."""
    root = jnp.sqrt(b * b + 4 * a * c)
    return jnp.where(b >= 0, (b + root) / (2 * a), 2 * c / (root - b))


def _by_log_expansion(rows: list[_Expanded], timed: Array, location: Any, slope: Any) -> tuple[Array, Array]:
    """With z = slope y - b, the expanded log-likelihood is timed ln(slope) + c'z - z'Qz/2."""

    def c(kind: _Expanded) -> Vector:
        return jax.tree.map(jnp.add, kind.slopes, linalg.apply(kind.curvature, kind.z))

    c0, c1 = _total(rows, lambda k: linalg.total(c(k))), _total(rows, lambda k: linalg.dot(c(k), k.y))
    q0 = _total(rows, lambda k: linalg.total(map(linalg.total, k.curvature)))
    q1 = _total(rows, lambda k: linalg.total(linalg.apply(k.curvature, k.y)))
    q2 = _total(rows, lambda k: linalg.dot(k.y, linalg.apply(k.curvature, k.y)))
    if slope is None:
        centre = q1 / q0 if location is None else location
        slope = _positive_root(q2 - 2 * centre * q1 + centre**2 * q0, c1 - centre * c0, timed)
    return (q1 - c0 / slope) / q0 if location is None else location, slope


def _by_scale_expansion(rows: list[_Expanded], slope: Any) -> Array:
    """The same equation for the location, made linear in t / scale instead of in its log."""
    level = _total(rows, lambda k: linalg.total(k.slopes) + slope * linalg.total(map(linalg.total, k.curvature)))

    def relative_times(kind: _Expanded) -> Vector:
        return tuple(jnp.exp(y - z / slope) for y, z in zip(kind.y, kind.z, strict=True))

    return log(slope * _total(rows, lambda k: linalg.total(linalg.apply(k.curvature, relative_times(k)))) / level)


def _by_rayleigh_expansion(expansion: str, data: Observations, at: Positions, experiment: Array) -> Array:
    """The log scale by Kwon, Lee and Cho (2014). With z = t / scale and P a hidden failure's probability, the equation

        2 timed + Σ hidden (z f(z) at upper - z f(z) at lower) / P = Σ z² over the other units

    becomes a quadratic when f/P, f, z f/P or z f is replaced by its tangent.
    """
    standard = Rayleigh(1.0)
    limits = tuple(jnp.exp(time.log - experiment) for time in (data.lower, data.upper))
    centre = tuple(standard.quantile(p) for p in (at.lower, at.upper))
    signs = (jnp.where(data.left, 0, -1), 1)

    def chance(z: Vector) -> Array:
        return jnp.where(data.left, 1, standard.reliability(z[0])) - standard.reliability(z[1])

    def expanded(z: Vector, i: int) -> Array:
        weight = z[i] if expansion.startswith("weighted") else 1
        return signs[i] * weight * jnp.exp(standard.log_density(z[i])) / chance(z if "ratio" in expansion else centre)

    squares = [(data.exact_count, data.exact), (data.right_count, data.right)]
    powers: list[Any] = [
        2 * data.exact_failures,
        0,
        -sum(row_sum(n * jnp.exp(2 * (t.log - experiment))) for n, t in squares),
    ]
    for i in range(2):
        value, from_centre = jax.jvp(lambda z, i=i: expanded(z, i), (centre,), (centre,))
        tangent = value - from_centre, jax.jvp(lambda z, i=i: expanded(z, i), (centre,), (limits,))[1]
        lift = 0 if expansion.startswith("weighted") else 1
        for power, coefficient in enumerate(tangent):
            powers[power + lift] += row_sum(data.between_count * coefficient * limits[i] ** lift)
    return log(_positive_root(powers[0], -powers[1], -powers[2]))


def estimate_at(model: Model, data: Observations, dist: Any, status: Array) -> Estimate:
    """Adds the exact likelihood's information at an estimate that is not its maximum.

    It is taken in (slope, slope * location), where it is positive definite everywhere.
    """
    family: Any = model.family
    location, slope = (jnp.broadcast_to(x, data.lanes) for x in (dist.location, dist.slope))
    free_location, free_slope = (known is None for known in family.known_line(model.fixed))

    def moved(by: Vector) -> Family:
        stretch = 1 + by[0] if free_slope else 1
        return family.from_location_and_slope(
            location + (by[-1] / (slope * stretch) if free_location else 0), slope * stretch
        )

    zero = (jnp.zeros_like(location),) * len(model.free)
    value, _, hessian = second_order(lambda by: summed_loglik(moved(by), data), zero)
    factors = linalg.factor(linalg.negate(hessian))
    jacobian = list(
        zip(*(partial(lambda by: model.params_of(moved(by)), i)(zero) for i in range(len(zero))), strict=True)
    )
    covariance = tuple(tuple(linalg.dot(a, factors.solve(b)) for b in jacobian) for a in jacobian)
    found = jnp.isfinite(location) & (slope > 0) & factors.definite
    return Estimate(
        model.params_of(moved(zero)), Covariance(covariance), value, unless(status, (~found, Status.OUT_OF_RANGE))
    )


@dataclasses.dataclass(frozen=True)
class ApproximateMLE(Estimator):
    """The root of the likelihood equations after each of their terms is replaced by its tangent (Balakrishnan 1989).

    The tangents touch at the quantiles of i/(n + 1), which leaves a linear or quadratic equation. `expansion`
    chooses among the forms of Lee (2021), of Han, Kang and Lee, and of Kwon, Lee and Cho (2014).
    """

    expansion: str = "log"
    name = "amle"
    is_general = False
    title = "approximate maximum likelihood"
    uses_ranks = True

    def __post_init__(self) -> None:
        if self.expansion not in EXPANSIONS:
            raise unknown("expansion", self.expansion, EXPANSIONS)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if not issubclass(model.family, LocationScale):
            return "it needs a location-scale or log-location-scale family"
        if self.expansion in RAYLEIGH_EXPANSIONS and model.family is not Rayleigh:
            return "this expansion is for the Rayleigh family"
        if self.expansion == "scale" and (
            model.family.known_line(model.fixed)[1] is None or model.family.traits.real_line
        ):
            return "this expansion needs a scale to estimate and a known shape"
        return None if pattern.ranked else "it needs the order of the failures, which these rows leave open"

    @piece_by_piece
    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        family: Any = model.family
        at, last = positions(data, experiment, family), data.last(family.traits.axis)
        location, slope = family.known_line(model.fixed)
        if self.expansion in RAYLEIGH_EXPANSIONS:
            dist = family.from_link_values({"scale": last + _by_rayleigh_expansion(self.expansion, data, at, last)})
        elif self.expansion == "scale":
            dist = family.from_location_and_slope(
                last + _by_scale_expansion(_expand(family, data, at, last), slope), slope
            )
        else:
            known = None if location is None else location - last
            location, slope = _by_log_expansion(_expand(family, data, at, last), data.exact_failures, known, slope)
            dist = family.from_location_and_slope(last + location, slope)
        return estimate_at(model, data, dist, existence(model, data))
