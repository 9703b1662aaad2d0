"""The tuned path: the Weibull MLE under right censoring, as one equation in the shape.

With u the log times less the last one, d failures of mean ū, and S(a) = Σ count exp(a u) over all units, the best
scale for shape a is known, and the shape solves 1/a + ū = S'(a)/S(a). One pass over the rows gives S and three
derivatives, which is enough for a Halley step. Tests hold the result equal to the general path's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.families.rough_fit import rough_slope
from jaxcens.numerics.logs import is_wide_double, log
from jaxcens.numerics.newton import Optimum
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.tolerances import last_cubic_step
from jaxcens.numerics.vector import choose, computed_once, row_sum

_MAX_PASSES = 100
_ROUGH_PASSES = 6
# One over the shape is at most the gap, and equals it for systems that all end at one age. This leaves room to round.
_SLACK = 1.001


class WeightedCumulants(NamedTuple):
    """S(a), and the first three cumulants of u under the weights count exp(a u)."""

    total: Array
    mean: Array
    variance: Array
    skew: Array


class Profile(NamedTuple):
    """What the Weibull likelihood needs of right-censored data."""

    last: Array
    failures: Array
    mean_failure: Array
    rows: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, data: Observations, own: Any = None) -> "Profile":
        """If only some of the exact failures are its `own`, the others count as censored."""
        own = data.exact_count if own is None else own
        last, failures = data.last(lambda time: time.log), row_sum(own)
        exact, right = jnp.minimum(data.exact.log - last, 0), jnp.minimum(data.right.log - last, 0)
        mean = row_sum(own * exact) / jnp.where(failures > 0, failures, 1)
        return cls(last, failures, mean, ((data.exact_count, exact), (data.right_count, right)))

    def tilted(self, shape: Array) -> WeightedCumulants:
        sums: list[Any] = [0, 0, 0, 0]
        for count, u in self.rows:
            term = count * jnp.exp(shape * u)
            for power in range(4):
                sums[power] += row_sum(term)
                term = term * u
        first, second, third = (moment * (1 / sums[0]) for moment in sums[1:])
        variance = second - first**2
        return WeightedCumulants(sums[0], first, variance, third - 3 * first * variance - first**3)

    def log_total(self, shape: Array) -> Array:
        """ln S(a), for shapes that may have further axes in front of the lanes."""
        axes = tuple(range(1, shape.ndim - self.last.ndim + 1))
        rows = jax.tree.map(lambda x: jnp.expand_dims(x, axes), self.rows)
        return log(sum(row_sum(count * jnp.exp(shape * u)) for count, u in rows))

    def loglik(self, shape: Array, level: Array, log_total: Array) -> Array:
        """At this shape and this log cumulative hazard of the last time, given ln S(shape)."""
        per_failure = log(shape) + level + (shape - 1) * self.mean_failure - self.last
        return self.failures * per_failure - jnp.exp(level + log_total)

    def optimum(self, shape: Array, at: WeightedCumulants, converged: Array) -> Optimum:
        """The estimate, likelihood and inverse information in (ln shape, ln scale), given the shape that solves."""
        log_shape, level = log(shape), log(at.total / self.failures)
        mean_z = shape * at.mean - level
        variance = 1 / (self.failures * (1 + shape**2 * at.variance))
        cross = variance * mean_z / shape
        covariance = ((variance, cross), (cross, (1 / self.failures + variance * mean_z**2) / shape**2))
        value = self.failures * (log_shape + (shape - 1) * self.mean_failure - level - 1 - self.last)
        return Optimum((log_shape, self.last + level / shape), value, Covariance(covariance), converged)


class _Search(NamedTuple):
    """In terms of 1/shape, where the equation is nearly linear. The root lies between `low` and `high`."""

    spread: Array
    low: Array
    high: Array
    at: WeightedCumulants
    done: Array


def solve(data: Observations, wanted: Array, own: Any = None) -> Optimum:
    profile = Profile.of(data, own)
    gap = -profile.mean_failure
    spread = 1 / rough_slope(gap, jnp.minimum(profile.failures / data.units, 1))
    if is_wide_double(gap):  # in float32 a pass costs half as much, and it comes close enough to leave only one more
        rough, start = computed_once(jax.tree.map(lambda x: x.astype(jnp.float32), (profile, spread)))
        near = _search(rough, start, wanted, _ROUGH_PASSES).spread.astype(gap.dtype)
        spread = jnp.where((near > 0) & (near < _SLACK * gap), near, spread)
    end = _search(profile, spread, wanted, _MAX_PASSES)
    return profile.optimum(1 / end.spread, end.at, end.done & wanted)


def _search(profile: Profile, start: Array, wanted: Array, passes: int) -> _Search:
    # Halley's method cubes the error, so a step this small leaves none that can be seen.
    tolerance = last_cubic_step(start.dtype)

    def advance(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        count, now = state
        shape = 1 / now.spread
        at = profile.tilted(shape)
        excess = now.spread + profile.mean_failure - at.mean
        slope = 1 + shape**2 * at.variance
        bend = -(shape**3) * (2 * at.variance + shape * at.skew)
        step = -excess / jnp.maximum(slope - excess * bend / (2 * slope), slope / 2)
        low, high = jnp.where(excess < 0, now.spread, now.low), jnp.where(excess > 0, now.spread, now.high)
        done = jnp.abs(step) <= tolerance * now.spread
        spread = now.spread + step
        spread = jnp.where(done | ((spread > low) & (spread <= high)), spread, (low + high) / 2)
        move = 1 / spread - shape
        moved = WeightedCumulants(
            at.total * (1 + move * (at.mean + move * (at.variance + at.mean**2) / 2)),
            at.mean + move * (at.variance + move * at.skew / 2),
            at.variance + move * at.skew,
            at.skew,
        )
        return count + 1, choose(now.done, now, _Search(spread, low, high, moved, done))

    zero = jnp.zeros_like(start)
    first = _Search(start, zero, -_SLACK * profile.mean_failure, WeightedCumulants(*[zero] * 4), ~wanted)
    return lax.while_loop(lambda state: (state[0] < passes) & ~state[1].done.all(), advance, (0, first))[1]


def near_maximum(data: Observations, mle: Any, own: Any = None) -> Callable[[Any], Array]:
    """A function of a Weibull with the log-likelihood's first three derivatives at the MLE, from one pass."""
    profile = Profile.of(data, own)
    sums = computed_once(profile.tilted(mle.shape))

    def loglik(dist: Any) -> Array:
        step = dist.shape - mle.shape
        log_total = log(sums.total) + step * (sums.mean + step * (sums.variance / 2 + step * sums.skew / 6))
        return profile.loglik(dist.shape, dist.shape * (profile.last - dist.location), log_total)

    return loglik


def fast_group_loglik(data: Observations) -> Callable[[Any], Array]:
    """The log-likelihood of any Weibull with its first two derivatives, from sums that are not differentiated."""
    profile = computed_once(Profile.of(data))

    def loglik(dist: Any) -> Array:
        shape = lax.stop_gradient(dist.shape)
        sums, step = computed_once(profile.tilted(shape)), dist.shape - shape
        log_total = log(sums.total) + step * (sums.mean + step * sums.variance / 2)
        return profile.loglik(dist.shape, dist.shape * (profile.last - dist.location), log_total)

    return loglik
