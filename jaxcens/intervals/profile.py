"""Likelihood-ratio limits for any quantity."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.intervals.base import Bounds, Inference, IntervalMethod, needs_the_maximum
from jaxcens.intervals.bisection import by_bisection
from jaxcens.intervals.estimands import DeltaMethod, Estimands
from jaxcens.intervals.profile_point import STIFFNESS, profile_point_near
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.quantities.estimand import Estimand

_MAX_STEPS = 60
_FARTHEST = 1e9


class _Search(NamedTuple):
    """Distances are from the estimate, in standard errors. The limit lies between `near` and `far`."""

    params: Vector
    distance: Array
    pull: Array
    near: Array
    far: Array
    limit: Array
    done: Array


def where_root_is(
    inference: Inference, estimate: Estimate, linear: DeltaMethod, roots: Array, is_patient: bool = False
) -> tuple[Array, Vector]:
    """The estimands' values at which the signed root of the likelihood ratio, rising with the value, equals `roots`.

    `roots` has the axes (estimand, end, lanes...). The result is infinite if the profile levels off first, and NaN if
    the search fails. With it come the points of the profile where the search ended. A patient search goes on by
    bisection.
    """

    def search(*given: Any) -> tuple[Array, Vector]:
        quick = _search(inference.data, estimate, *given)
        return by_bisection(inference.data, estimate, given[0], given[1], given[2], quick) if is_patient else quick

    return inference.estimands.in_runs(search, inference.data, linear, roots)


def _search(
    data: Observations, estimate: Estimate, estimands: Estimands, linear: DeltaMethod, roots: Array
) -> tuple[Array, Vector]:
    linear = jax.tree.map(lambda x: x[:, None], linear)
    side, goal, se = jnp.sign(roots), jnp.abs(roots), linear.se
    room = None
    if (ends := estimands.link_ends()) is not None:
        least, greatest = ends.T.reshape(2, -1, *[1] * (se.ndim - 1))
        room = jnp.where(side < 0, linear.value - least, greatest - linear.value) / se

    def advance(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        count, now = state
        width = jnp.maximum(now.distance, 1)
        aim = now.distance + now.pull * width**2 / STIFFNESS
        aim = aim if room is None else jnp.minimum(aim, room)
        held = profile_point_near(estimands, data, now.params, linear.value + side * se * aim, se * width, ~now.done)
        reached, pull = side * (held.value - linear.value) / se, -side * held.slope * se
        root = jnp.sqrt(jnp.maximum(2 * (estimate.loglik - held.loglik), 1e-300))
        near = jnp.where(held.found & (root < goal), jnp.maximum(now.near, reached), now.near)
        far = jnp.where(held.found & (root > goal), jnp.minimum(now.far, reached), now.far)
        step = reached + (goal - root) * root / jnp.maximum(pull, 1e-300)
        close = held.found & (jnp.abs(root - goal) < 1e-5) & (pull > 0)
        level = (reached > 20) & (root + 50 * reached * pull / root < goal) | (reached > _FARTHEST) & (root < goal)
        unbounded = held.found & level & (far == jnp.inf)
        following = jnp.where((step > near) & (step < far), step, (near + jnp.minimum(far, 8 * width)) / 2)
        following = jnp.where(held.found, jnp.minimum(following, 4 * width), (near + now.distance) / 2)
        limit = jnp.where(close, step, jnp.where(unbounded, jnp.inf, jnp.nan))
        if estimands.model.edges:  # an end of the support that lies on a failure can go no further
            at_bound = held.found & (jnp.abs(reached) < 1e-6)
            limit, close = jnp.where(at_bound, 0, limit), close | at_bound
        if room is not None:  # a limit is put just beyond the end, so that it rounds to that
            at_the_end = held.found & (reached > room - 1e-4) & (root < goal)
            limit, close = jnp.where(at_the_end, room + 1e-9, limit), close | at_the_end
        pull = jnp.where(held.found, pull * jnp.minimum(reached / following, 1), 0)
        after = _Search(
            choose(held.found, held.params, now.params), following, pull, near, far, limit, close | unbounded
        )
        return count + 1, choose(now.done, now, after)

    zero, trivial = jnp.zeros_like(roots), (se == 0) | (goal < 1e-3)
    start = tuple(x + zero for x in estimate.params)
    skipped = trivial | (estimate.status != Status.CONVERGED) | ~jnp.isfinite(roots + se)
    first = _Search(
        start, goal, goal, zero, zero + jnp.inf, jnp.where(trivial | jnp.isinf(goal), goal, jnp.nan), skipped
    )
    _, end = lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~state[1].done.all(), advance, (0, first))
    return linear.value + side * se * end.limit, end.params


def large_sample_roots(inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Array:
    """The normal quantile, except on a side to which an abrupt end of the support errs.

    Each such end adds 2 degrees of freedom, all on that side. For the end itself this is the limiting law of the
    likelihood ratio, and for a quantity that other parameters move too it is conservative.
    """
    ones, z = jnp.ones_like(linear.value), -ndtri(tail)
    if not inference.model.edges:
        return jnp.stack([-z * ones, z * ones], axis=1)
    # Half a chi-square with 4 degrees of freedom exceeds x with the chance (1 + x) exp(-x).
    of_one = -jnp.log(tail)
    of_two = lax.fori_loop(0, 40, lambda _, x: of_one + jnp.log1p(x), of_one)
    roots = jnp.asarray([z, jnp.sqrt(2 * of_one), jnp.sqrt(2 * of_two)], ones.dtype)
    below, above = (
        roots[jnp.minimum(count, 2)] * ones for count in inference.estimands.abrupt_pulls(estimate, inference.data)
    )
    return jnp.stack([-below, above], axis=1)


@dataclasses.dataclass(frozen=True)
class Profile(IntervalMethod):
    """The values q at which 2 (greatest log-likelihood - greatest with the quantity at q) reaches z² (Wilks 1938)."""

    name = "profile"
    large_sample = True
    holds_at_an_edge = True
    is_patient: bool = dataclasses.field(default=False, kw_only=True)

    def patient(self) -> IntervalMethod | None:
        return None if self.is_patient else dataclasses.replace(self, is_patient=True)

    @property
    def cost(self) -> float:
        return 100

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        return needs_the_maximum(estimator)

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        centre = inference.estimands.overall(estimate)
        found, _ = where_root_is(
            inference, centre, linear, large_sample_roots(inference, centre, linear, tail), self.is_patient
        )
        return Bounds(found[:, 0], found[:, 1])


class Searched(NamedTuple):
    """The coefficients at each limit, or the estimate's where there is none; and the estimands' standard errors."""

    points: Vector
    se: Array


def points_at(limits: Array, points: Vector, estimate: Estimate) -> Vector:
    return choose(jnp.isfinite(limits), points, tuple(x + jnp.zeros_like(limits) for x in estimate.params))  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True, eq=False)
class AtRoots(Profile):
    """Profile limits at critical values that were simulated apart, from `count` resamples, of which some were `lost`.

    Those two arrays are flat, and may be longer than is needed. With a count of 0 the large-sample values are taken.
    Each call of `ends` adds to `searched`.
    """

    roots: Array
    lost: Array
    count: Array
    searched: list[Searched] = dataclasses.field(default_factory=list)

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        centre = inference.estimands.overall(estimate)
        normal = large_sample_roots(inference, centre, linear, tail)
        roots, lost = (x[: normal.size].reshape(normal.shape) for x in (self.roots, self.lost))
        found, points = where_root_is(inference, centre, linear, jnp.where(self.count, roots, normal), self.is_patient)
        self.searched.append(Searched(points_at(found, points, estimate), linear.se))
        return Bounds(found[:, 0], found[:, 1], lost.max(1))
