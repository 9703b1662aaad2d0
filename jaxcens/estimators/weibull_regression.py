"""The tuned path for a Weibull whose life has a few coefficients, at a few levels, under right censoring.

For a given shape a, each level's rows enter only through S(a) = Σ count exp(a u), where u is a log time less the
level's last. One pass over the rows gives ln S and three derivatives. What is left is a tiny Poisson regression, which
is concave in a and in the products aβ. Lanes that this leaves unsolved go to the general search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.families.catalogue.weibull import Weibull
from jaxcens.families.rough_fit import rough_slope
from jaxcens.families.weibull_profile import Profile, WeightedCumulants
from jaxcens.models.model import Model
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import WRITTEN_OUT, Vector
from jaxcens.numerics.logs import log
from jaxcens.numerics.newton import Optimum
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.vector import choose, computed_once, is_wide

_MOST_LEVELS = 12
_ROUGH_PASSES, _MOST_PASSES = 3, 6
_STEPS_IN_A_PASS = 2


def serves(model: Model, data: Observations) -> bool:
    if model.family is not Weibull or list(model.design.varying) != ["scale"] or model.held:
        return False
    columns = model.design.varying["scale"]
    is_small = len(columns) < WRITTEN_OUT and model.groups <= _MOST_LEVELS
    is_plain = not (columns[0].term or any(x.hidden for x in columns) or model.design.stress or model.lots)
    return is_small and is_plain and data.right_censored_only and is_wide(data.exact_count)


class _Levels(NamedTuple):
    """A point is the shape and then its products with the coefficients.

    A level's ln H at its last time is its `columns` times that.
    """

    profile: Profile
    columns: Vector

    def step(
        self, point: Vector, at: WeightedCumulants, log_total: Array, move: Array
    ) -> tuple[Vector, linalg.Factors]:
        """Newton's, where the cumulants are from a shape that is lower by `move`."""
        shape, failures, mean_failure = point[0], self.profile.failures, self.profile.mean_failure
        log_total += move * (at.mean + move * (at.variance / 2 + move * at.skew / 6))
        mean, variance = at.mean + move * (at.variance + move * at.skew / 2), at.variance + move * at.skew
        expected = computed_once(jnp.exp(linalg.dot(self.columns, point) + log_total))
        slopes, whole = (self.columns[0] + mean, *self.columns[1:]), sum(failures)
        score = [sum((failures - expected) * x) for x in slopes]
        score[0] += whole / shape + sum(failures * (mean_failure - mean))
        information = [[sum(expected * a * b) for b in slopes] for a in slopes]
        information[0][0] += whole / shape**2 + sum(expected * jnp.maximum(variance, 0))
        factors = linalg.factor(computed_once(tuple(map(tuple, information))))
        return computed_once(factors.solve(tuple(score))), factors

    def start(self) -> Vector:
        """A shape from the gaps within the levels, and least squares through each level's own best life."""
        failures, units = self.profile.failures, linalg.total(count.sum(0) for count, _ in self.profile.rows)
        gaps = -self.profile.mean_failure * failures / rough_slope(jnp.ones_like(failures), failures / units)
        shape, weight, rest = jnp.clip(sum(failures) / sum(gaps), 0.05, 50), failures + 0.2, self.columns[1:]
        aims = log(weight) - self.profile.log_total(shape[None]) - shape * self.columns[0]
        normal: Any = tuple(tuple(sum(weight * a * b) for b in rest) for a in rest)
        return shape, *linalg.factor(normal).solve(tuple(sum(weight * x * aims) for x in rest))

    def after_a_pass(self, point: Vector) -> "_Pass":
        at, shape, sizes = computed_once(self.profile.tilted(point[0])), point[0], []
        log_total = computed_once(log(at.total))
        for _ in range(_STEPS_IN_A_PASS):
            step = self.step(point, at, log_total, point[0] - shape)[0]
            sizes.append(linalg.largest((2 * step[0] / point[0], *(x / 4 for x in step[1:]))))
            point = computed_once(tuple(x + dx / jnp.maximum(sizes[-1], 1) for x, dx in zip(point, step, strict=True)))
        return _Pass(point, sizes[0], at, log_total, point[0] - shape)


class _Pass(NamedTuple):
    """Where it ended, the size of its first step, which had exact derivatives, and what `step` needs there."""

    point: Vector
    size: Array
    at: WeightedCumulants
    log_total: Array
    move: Array


def solve(model: Model, data: Observations, wanted: Array) -> Optimum:
    life, profile = model.predictors["scale"], computed_once(Profile.of(data))
    design, offset = (jnp.asarray(x, data.dtype)[..., None] for x in (life.design, life.offset))
    # Times are taken from their mean, lest the shape's column be nearly the intercept's. Its row of the design is 1.
    centre = (profile.last - offset).mean(0)
    levels = _Levels(profile, computed_once((profile.last - offset - centre, *-design)))
    rough = computed_once(jax.tree.map(lambda x: x.astype(jnp.float32), levels))
    near = lax.fori_loop(0, _ROUGH_PASSES, lambda _, point: rough.after_a_pass(point).point, rough.start())
    # Two of Newton's steps raise an error to the fourth power, and the expansion of ln S'(a) to the third.
    tolerance, zero = float(jnp.finfo(data.dtype).eps) ** (1 / 3), jnp.zeros_like(profile.last)

    def advance(state: tuple[Any, _Pass]) -> tuple[Any, _Pass]:
        count, now = state
        return count + 1, choose(now.size > tolerance, levels.after_a_pass(now.point), now)

    point = tuple(x.astype(data.dtype) for x in near)
    first = _Pass(point, zero[0] + 1, WeightedCumulants(*[zero] * 4), zero, zero[0])
    _, end = lax.while_loop(
        lambda x: (x[0] < _MOST_PASSES) & (wanted & (x[1].size > tolerance)).any(), advance, (0, first)
    )
    shape, *slopes = end.point
    factors, betas = levels.step(end.point, *end[2:])[1], jnp.stack(slopes) / shape
    root, level = factors.inverse_root(), linalg.dot(levels.columns, end.point)
    directions = root[:, :1] / shape, (root[:, 1:] - betas * root[:, :1]) / shape
    # At the maximum the expected failures are as many as those seen.
    terms = profile.failures * (log(shape) + level + (shape - 1) * profile.mean_failure - profile.last - 1)
    params = log(shape)[None], betas.at[0].add(centre)
    converged = wanted & (end.size <= tolerance) & factors.definite
    still = tuple(map(jnp.zeros_like, params))
    return Optimum(
        params, terms.sum(0)[None], Covariance((), directions), converged, jnp.zeros_like(wanted), still, zero[:1]
    )
