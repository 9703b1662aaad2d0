"""Predictive distributions for the units still running, and for a new one.

Of m running units, the j-th further failure comes within a time s if at least j of them fail in it. With p(s)
the share of the units expected to fail in s, the chance of that is a binomial tail. That is exact for units of one age,
and errs wide for mixed ages (Hoeffding 1956).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcens.data.observations import Observations, Time, highest
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Experiment
from jaxcens.families import Family
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.resampling import for_each_replicate, refitted
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.vector import row_max, row_sum
from jaxcens.runtime.compiling import Kernel

# The log of a wait within which every unit fails that ever will.
FOREVER = 700.0
_MOST_SURPRISE = 1e300
# The age of a new unit. At 0 itself, some families' formulas are undefined.
NEW = 1e-150


class Fleet(NamedTuple):
    """Running units: their ages and counts, with the axes (row, lane)."""

    age: Any
    count: Any  # type: ignore[assignment]

    @property
    def size(self) -> Any:
        return self.count.sum(0)


def _log_odds(given: tuple[Family, Fleet, Any], log_wait: Array) -> Array:
    """Of the share of the fleet that fails within the wait, less a goal."""
    dist, fleet, goal = given
    before = dist.log_survival_at(Time.of(fleet.age))
    # A unit that is older than a resample's fit allows is due to fail at once.
    hazard = jnp.where(
        before == -jnp.inf, jnp.inf, before - dist.log_survival_at(Time.of(fleet.age + jnp.exp(log_wait)))
    )
    return jnp.log(row_sum(fleet.count * -jnp.expm1(-hazard))) - jnp.log(row_sum(fleet.count * jnp.exp(-hazard))) - goal


def _odds_after(_: None, dist: Family, fleet: Fleet, log_wait: Array) -> Array:
    return _log_odds((dist, fleet, 0), log_wait)


def _odds_ever(_: None, dist: Family, fleet: Fleet) -> Array:
    """Finite only if some units never fail. A formula that overflows so far out has none that do not."""
    return jnp.nan_to_num(_log_odds((dist, fleet, 0), jnp.asarray(FOREVER)), nan=jnp.inf, posinf=jnp.inf)


def _wait_for(_: None, dist: Family, fleet: Fleet, log_odds: Array, usual: Array) -> Array:
    start = jnp.where(row_max(fleet.age) > NEW, row_max(fleet.age), usual)
    return rising_root(_log_odds, FOREVER, (dist, fleet, log_odds), jnp.log(start) + 0 * log_odds)


def _hazard_at(_: None, dist: Family, time: Array) -> Array:
    return -dist.log_survival_at(Time.of(time))


def _time_at(_: None, dist: Family, hazard: Array) -> Array:
    return dist.time_at_hazard(hazard).value


def resampled_tests(
    count: int, procedure: Procedure, sample: Sample, experiment: Experiment, estimate: Estimate
) -> Any:
    """Each simulated test's fitted coefficients, its last time, and the number of units running then."""
    model = procedure.model
    inference = procedure.inference(model.observations(sample), experiment)

    def outcome(again: Observations, found: Estimate) -> tuple[Any, ...]:
        last = highest(again.right.value, jnp.ones_like(again.right_count))
        running = row_sum(jnp.where(again.right.value == last, again.right_count, 0))
        return found.params, last, running

    def one(own: Estimate, data: Observations, replicate: Array) -> Any:
        return refitted(inference, model.distribution(own.params), data, replicate, count, outcome)

    return for_each_replicate(inference, estimate, one)


def _standardised(log_odds: Any, j: int, m: Any) -> Any:
    """The j-th of m uniform order statistics has these log odds. Unlike a probability, they never round to 0 or 1."""
    mean = special.digamma(j) - special.digamma(m - j + 1)
    return (log_odds - mean) / np.sqrt(special.polygamma(1, j) + special.polygamma(1, m - j + 1))


def _beyond_the_last(log_odds: Any, fitted: Any, refitted: Any, j: int, m: Any) -> Any:
    """For a j-th failure that never comes: the log odds at the same place in the refit's own share of such futures.

    `fitted` and `refitted` are the log odds of ever failing. Spreading these futures evenly over that share makes the
    score continuous, as in the randomised probability integral transform.
    """
    later, never, never_again = (special.betainc(m - j + 1, j, special.expit(-x)) for x in (log_odds, fitted, refitted))
    with np.errstate(invalid="ignore"):
        return -special.logit(special.betaincinv(m - j + 1, j, later / never * never_again))


def _hazard_ever(dist: Family) -> np.ndarray:
    return np.nan_to_num(Kernel(_hazard_at)(dist, np.exp([FOREVER])), nan=np.inf, posinf=np.inf)


class Calibrated:
    """How surprising a future is under our fit, set against how surprising simulated futures are under their own
    tests' fits (Lawless and Fredette 2005).

    `refits` and `fleets` have a lane for each simulated test, NaN where it had no estimate. The search for a new
    unit's wait starts from the `usual` time.
    """

    def __init__(self, fitted: Family, fleet: Fleet, refits: Family, fleets: Fleet, seed: int, usual: float) -> None:
        self.usual = np.float64(usual)
        self.fitted, self.fleet, self.refits, self.fleets, self.seed = fitted, fleet, refits, fleets, seed
        self.lanes = jax.tree.leaves(refits)[0].shape[-1]
        self._has_estimate = ~np.isnan(np.atleast_2d(sum(jax.tree.leaves(refits)))).any(0)
        self._scores = functools.cache(self._simulated_scores)

    def _simulated_scores(self, j: int) -> np.ndarray:
        rng, m = np.random.default_rng([self.seed, j]), np.broadcast_to(self.fleets.size, self.lanes)
        enough = m >= j
        m = np.where(enough, m, j)
        drawn = np.log(rng.gamma(j, size=self.lanes) / rng.gamma(m - j + 1))
        ever, ever_again = self._odds_ever
        comes = drawn < ever
        future = Kernel(_wait_for)(self.fitted, self.fleets, np.where(comes, drawn, ever - 1), self.usual)
        odds = Kernel(_odds_after)(self.refits, self.fleets, future)
        if not comes.all():
            odds = np.where(comes, odds, _beyond_the_last(drawn, ever, ever_again, j, m))
        scores = np.clip(_standardised(odds, j, m), -_MOST_SURPRISE, _MOST_SURPRISE)
        return np.sort(scores[enough & self._has_estimate & ~np.isnan(scores)])

    @functools.cached_property
    def _odds_ever(self) -> list[np.ndarray]:
        return [Kernel(_odds_ever)(dist, self.fleets) for dist in (self.fitted, self.refits)]

    def chance(self, j: int, wait: float) -> float:
        scores = self._scores(j)
        own = _standardised(Kernel(_odds_after)(self.fitted, self.fleet, np.log([wait]))[0], j, self.fleet.size[0])
        return (
            float(np.interp(own, scores, (np.arange(len(scores)) + 1) / (len(scores) + 1), 0, 1))
            if len(scores)
            else np.nan
        )

    def new_life(self, shares: np.ndarray) -> np.ndarray:
        # Stratified draws, since the future's own randomness need not add to the simulation error.
        draws = -np.log((np.random.default_rng(self.seed).permutation(self.lanes) + 0.5) / self.lanes)
        ever = _hazard_ever(self.fitted)
        hazards = Kernel(_hazard_at)(self.refits, Kernel(_time_at)(self.fitted, draws))
        if np.any(draws >= ever):  # a life that never ends is placed as in `_beyond_the_last`
            hazards = np.where(draws < ever, hazards, _hazard_ever(self.refits) + draws - ever)
        hazards = np.minimum(hazards[self._has_estimate], _MOST_SURPRISE)
        return Kernel(_time_at)(self.fitted, np.nanquantile(hazards, shares, method="weibull"))


class PosteriorPredictive:
    """The average over the posterior's `draws`, one in each lane."""

    def __init__(self, draws: Family, fleet: Fleet) -> None:
        self.draws, self.fleet = draws, fleet

    def chance(self, j: int, wait: float) -> float:
        share = special.expit(Kernel(_odds_after)(self.draws, self.fleet, np.log([wait])))
        return float(special.betainc(j, self.fleet.size[0] - j + 1, np.nan_to_num(share, nan=1)).mean())

    def new_life(self, shares: np.ndarray) -> np.ndarray:
        from scipy.optimize import brentq

        def life(share: float) -> float:
            def excess(x: float) -> float:
                return -np.expm1(-Kernel(_hazard_at)(self.draws, np.array([np.sinh(x) * unit]))).mean() - share

            own = np.clip(Kernel(_time_at)(self.draws, np.array([-np.log1p(-share)])), -1e150, 1e150)
            if own.min() == 1e150:
                return np.inf
            unit = np.median(np.abs(own[own < 1e150])) * 1e-9
            low, high = np.arcsinh([own.min() / unit, own.max() / unit]) + np.array([0, 1e-6])
            return float(np.sinh(brentq(excess, low, high)) * unit) if excess(high) >= 0 else np.inf

        return np.array(list(map(life, shares)))
