"""Likelihood-ratio limits with Barndorff-Nielsen's (1986) correction r*, in Skovgaard's (1996) form.

The correction needs covariances of the score between the MLE and the limit. They are means over simulated tests, as
in Pierce and Bellio (2017). No simulated test is fitted, so this costs a small part of what calibration does.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.intervals.base import Inference
from jaxcens.intervals.calibrated import Calibrated
from jaxcens.intervals.estimands import JointEstimands
from jaxcens.intervals.resampling import resampled
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.tracing import is_traced

_BLOCK = 16
# The step of the differences, in standard errors.
_STEP = 0.02
# Near an edge of the parameters the correction means nothing, and can be of any size.
_MOST_SHIFT = 1.0
_MOST_COEFFICIENTS = 30


class _Problem:
    """One estimand and its likelihood, as functions of points with the axes (problem, point, coefficient).

    Groups that are fitted apart are a problem each.
    """

    def __init__(self, inference: Inference, like: Vector) -> None:
        self.estimands, self.model, self.like = inference.estimands, inference.model, like
        self.is_joint = isinstance(self.estimands, JointEstimands)
        self.structure = getattr(self.estimands, "joint", self.model.structure)

    def flat(self, params: Vector) -> Array:
        if self.is_joint:
            return jnp.concatenate(params).T[None]
        return jnp.stack([jnp.atleast_2d(x) for x in params], -1)

    def _params(self, points: Array) -> Vector:
        if self.is_joint:
            return tuple(jnp.split(points[0].T, np.cumsum([len(x) for x in self.like])[:-1]))
        return tuple(points[..., i].reshape(*x.shape[:-1], -1) for i, x in enumerate(self.like))

    def value(self, points: Array) -> Array:
        return self.estimands.link_value(self._params(points)).reshape(points.shape[:-1])

    def loglik_and_score(self, data: Observations, points: Array) -> tuple[Array, Array]:
        """The data have a lane for each point."""
        value, score, _ = self.structure.curvature(self.model.group_loglik(data), self._params(points))
        return value.reshape(points.shape[:-1]), self.flat(score)


def _covariance(a: Array, b: Array, is_sound: Array) -> Array:
    """Return that over the points, which are on the last axis but one."""
    share = (is_sound / is_sound.sum(-1, keepdims=True))[..., None]
    a, b = (jnp.where(share > 0, x, 0) for x in (a, b))
    return ((a - (share * a).sum(-2, keepdims=True)) * share).mT @ b


class Geometry(NamedTuple):
    """What the correction needs of the likelihood between the MLE and a limit, whatever quantity that is of.

    Vectors and matrices are in `axes` along which the expected information is the identity. `pull` is Skovgaard's
    S⁻¹q, `size` the part of u that is free of the quantity, and `root` the size of the signed root.
    """

    axes: Array
    pull: Array
    size: Array
    root: Array
    score: Array
    information: Array


def geometry_between(inference: Inference, data: Observations, best: Vector, held: Vector, count: int) -> Geometry:
    """Simulate `count` tests at the `best` fit, and compare it with the one that is `held` at a limit.

    `inference` has the experiment of one replicate, and all else has one replicate on its last axis.
    """
    problem, truth = _Problem(inference, best), inference.model.distribution(best)
    ends = jnp.concatenate([problem.flat(best), problem.flat(held)], 1)

    def block(number: Array) -> tuple[Array, Array]:
        again = resampled(inference.experiment, truth, data, number * _BLOCK + jnp.arange(_BLOCK))[0]
        twice = jax.tree.map(lambda x: jnp.concatenate([x, x], -1), again)
        return problem.loglik_and_score(twice, jnp.repeat(ends, _BLOCK, 1))

    def by_end(x: Array) -> Array:
        """From the axes (block, problem, end and test, ...) to (end, problem, test, ...)."""
        x = x.reshape(*x.shape[:2], 2, _BLOCK, *x.shape[3:]).swapaxes(0, 2)
        return x.reshape(*x.shape[:2], -1, *x.shape[4:])

    logliks, (at_best, at_held) = map(by_end, lax.map(block, jnp.arange(-(-count // _BLOCK))))
    is_sound = jnp.isfinite(logliks.sum(0) + at_best.sum(-1) + at_held.sum(-1))
    expected, size = _covariance(at_best, at_best, is_sound), ends.shape[-1]
    # A coefficient that is held has no score. In the `axes` of the others, the expected information is the identity.
    is_held = jnp.diagonal(expected, axis1=-2, axis2=-1) == 0
    idle = is_held[..., None] * jnp.eye(size, dtype=ends.dtype)
    axes = jnp.linalg.inv(jnp.linalg.cholesky(expected + idle)) * ~is_held[..., None]
    across = axes @ _covariance(at_best, at_held, is_sound) @ axes.mT + idle
    gain = axes @ _covariance(at_best, (logliks[0] - logliks[1])[..., None], is_sound)

    steps = jnp.concatenate([_STEP * axes, -_STEP * axes, 0 * axes[:, :1]], 1)
    near = (ends[:, :, None] + steps[:, None]).reshape(len(ends), -1, size)
    loglik, score = problem.loglik_and_score(jax.tree.map(lambda x: jnp.repeat(x, near.shape[1], -1), data), near)
    score = (score @ axes.mT).reshape(len(ends), 2, -1, size)
    observed = (score[:, :, size:-1] - score[:, :, :size]) / (2 * _STEP) + idle[:, None]

    volume = jnp.linalg.det(across) * jnp.sqrt(jnp.linalg.det(observed[:, 0]))
    root = jnp.sqrt(2 * (loglik[:, 2 * size] - loglik[:, -1]))
    return Geometry(axes, jnp.linalg.solve(across, gain), volume, root, score[:, 1, -1:], observed[:, 1])


def values_near(inference: Inference, best: Vector, held: Vector, axes: Array) -> Array:
    """Return the one estimand at two steps from the limit, along each pair of axes; and last, at the best fit."""
    problem, steps = _Problem(inference, best), jnp.concatenate([_STEP * axes, -_STEP * axes], 1)
    corners = problem.flat(held)[:, None] + steps[:, :, None] + steps[:, None]
    return problem.value(jnp.concatenate([corners.reshape(len(axes), -1, axes.shape[-1]), problem.flat(best)], 1))


@np.errstate(all="ignore")
def root_shift(geometry: Geometry, values: Any) -> Any:
    """Return r* - r for each problem, where r is the signed root of the likelihood ratio. NumPy arrays stay such."""
    xp: Any = jnp if is_traced(geometry, values) else np
    size = geometry.axes.shape[-1]
    grid = values[:, :-1].reshape(len(values), 2, size, 2, size)
    slope = xp.diagonal(grid[:, 0, :, 0] - grid[:, 1, :, 1], axis1=-2, axis2=-1)[..., None] / (4 * _STEP)
    bend = (grid[:, 0, :, 0] + grid[:, 1, :, 1] - grid[:, 0, :, 1] - grid[:, 1, :, 0]) / (2 * _STEP) ** 2
    row = slope.swapaxes(1, 2)
    multiplier = (geometry.score @ slope) / (row @ slope)
    bordered = xp.block([[geometry.information + multiplier * bend, slope], [row, 0 * multiplier]])
    u = (row @ geometry.pull)[:, 0, 0] * geometry.size / xp.sqrt(-xp.linalg.det(bordered))
    root = xp.sign(values[:, -1] - grid[:, 0, 0, 1, 0]) * geometry.root
    shift = xp.clip(xp.log(u / root) / root, -_MOST_SHIFT, _MOST_SHIFT)
    return xp.where(xp.abs(root) > 0.1, xp.nan_to_num(shift), 0)


@dataclasses.dataclass(frozen=True)
class ModifiedProfile(Calibrated):
    """The values q at which r* reaches its normal quantiles. The correction is taken at the profile limit."""

    name = "modified-profile"
    holds_at_an_edge = False
    takes_shortened_schemes = False
    for_one: ClassVar[int] = 999

    @property
    def cost(self) -> float:
        return 200 + self.count / 2

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        if model.support_moves:
            return "its correction needs a support that does not depend on a parameter. Use calibrated"
        if model.structure.is_joint and model.size(pattern.groups or 1) > _MOST_COEFFICIENTS:
            return f"its simulated means are too rough for more than {_MOST_COEFFICIENTS} coefficients. Use calibrated"
        return super().refusal(model, estimator, pattern, quantities)

    def critical_value(
        self, alone: Inference, own: Estimate, data: Observations, replicate: Array, truth: Vector, share: Array
    ) -> tuple[Any, Any]:
        one = alone._replace(experiment=dataclasses.replace(alone.experiment, replicates=replicate))
        geometry = geometry_between(one, data, own.params, truth, self.count)
        shift = root_shift(geometry, values_near(alone, own.params, truth, geometry.axes))
        shift = shift.reshape(alone.estimands.link_value(truth).shape[1:-1])
        return jax.scipy.special.ndtri(share) + shift, jnp.zeros(shift.shape, jnp.int32)
