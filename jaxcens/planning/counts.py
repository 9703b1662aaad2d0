"""How many of a fleet's units fail in each coming period: at the fitted values, and in a future for each plausible fit.

For units of mixed ages, the futures are drawn from the refits as they are: the direct bootstrap of Tian, Meng, Nordman
and Meeker (2022). For the survivors of one test they are calibrated (Lawless and Fredette 2005), since there the
refits' bias would count twice.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observations import Time
from jaxcens.families.virtual_age import hazard_by
from jaxcens.fitting.result import Fit
from jaxcens.planning.futures import Future, at_the_estimate, under
from jaxcens.planning.plausible import Plausible
from jaxcens.planning.pooling import pooled
from jaxcens.planning.predictive import FOREVER
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.runtime.parallel import next_power_of_two, on_threads
from jaxcens.support.errors import InputError

_PROBES = 24
_VALUES_AT_ONCE = 2**19
_FEWEST_ROWS = 8
_FEWEST_FUTURES = 2000


def _borne(_: None, dists: Any, tests: Any, start: Any, end: Any) -> Any:
    """Return the cumulative hazard that a unit bears from one age to another, with the axes (row, lane).

    With `tests`, which are the fit and the age from which each simulated test goes on, `dists` are their refits. The
    fit's hazard is then taken to err as each refit's does: the result is the true hazard that a simulated test has
    borne by the time that its refit expects as much as the fit expects here.
    """
    if tests is None:
        return hazard_by(dists, end) - hazard_by(dists, start)
    (fitted, last), forever = tests, jnp.exp(jnp.full_like(start, FOREVER))
    goal = hazard_by(dists, last) + hazard_by(fitted, end) - hazard_by(fitted, start)
    ever, ever_again = (jnp.nan_to_num(hazard_by(x, forever), nan=jnp.inf, posinf=jnp.inf) for x in (fitted, dists))
    comes = (goal > 0) & (goal < ever_again)
    reached = -fitted.log_survival_at(dists.time_at_hazard(jnp.where(comes, goal, jnp.minimum(ever_again / 2, 1))))
    # In a limited population, what lies beyond a refit's last failure is laid beyond the truth's.
    beyond = jnp.where(goal > 0, ever + jnp.nan_to_num(goal - ever_again), 0)
    return jnp.where(end > start, jnp.where(comes, reached, beyond) - hazard_by(fitted, last), 0)


def _ages_after(future: Future, waits: Sequence[float], cover: float) -> list[np.ndarray]:
    """Now and after each wait. A unit that is yet to be shipped has a negative age, and cover ends at an age."""
    return [np.clip(future.fleet.age + wait, 0, cover) for wait in (0, *waits)]


def _hazards(dists: Any, ages: list[np.ndarray], tests: Any = None, work: float = 0) -> Iterator[np.ndarray]:
    """From the first of the ages to each of the others.

    A unit that is older than a fit allows is due to fail at once.
    """
    rows, kernel = len(ages[0]), Kernel(_borne, None, effort_for(work).for_one_call)
    size = max(next_power_of_two(rows), _FEWEST_ROWS)

    def padded(x: np.ndarray) -> np.ndarray:
        return np.resize(x, (size, x.shape[1])) if x.ndim > 1 and len(x) == rows else x

    dists, tests, start = jax.tree.map(padded, (dists, tests, ages[0]))
    for end in ages[1:]:
        yield np.where(end > ages[0], np.nan_to_num(kernel(dists, tests, start, padded(end))[:rows], nan=1e300), 0)


def hazards_after(dists: Any, future: Future, waits: Any) -> Iterator[np.ndarray]:
    """Yield the hazard that each of the fleet's rows bears from now until each wait."""
    return _hazards(dists, _ages_after(future, waits, np.inf))


def _chances_in_each_period(hazards: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """For a unit that is running now."""
    surviving = (np.exp(-np.maximum(x, 0)) for x in itertools.chain([np.zeros(())], hazards))
    return (np.maximum(before - after, 0) for before, after in itertools.pairwise(surviving))


def with_pools(fit: Fit, future: Future, plausible: Plausible, waits: Sequence[float], cover: float = np.inf) -> Future:
    """Return fewer rows that give the same counts, both between the waits and by each of them."""
    count = future.fleet.count[:, 0]

    @functools.cache
    def probes() -> Any:
        usable = np.flatnonzero(plausible.has_estimate)
        return under(fit, future, plausible.in_lanes(usable[np.linspace(0, len(usable) - 1, _PROBES).astype(int)]))

    def chances(rows: np.ndarray) -> Iterator[np.ndarray]:
        dists, total = jax.tree.map(lambda x: x[rows] if x.ndim > 1 else x, probes()), np.zeros(())
        ages = _ages_after(future.of_rows(rows, count[rows]), waits, cover)
        for chance in _chances_in_each_period(_hazards(dists, ages)):
            yield from (chance, total := np.minimum(total + chance, 1))

    return future.of_rows(*pooled(count, chances))


def simulated_counts(
    fit: Fit, future: Future, plausible: Plausible, waits: Sequence[float], cover: float = np.inf
) -> np.ndarray:
    """Draw the failures between each of the rising `waits` and the one before, with the axes (wait, draw)."""
    if not len(future.fleet.age):
        return np.zeros((len(waits), 1), int)
    plausible = plausible.with_estimates()
    future = with_pools(fit, future, plausible, waits, cover)
    dists, ages, count = under(fit, future, plausible), _ages_after(future, waits, cover), future.fleet.count
    if not (usable := np.flatnonzero(~np.isnan(np.atleast_2d(sum(jax.tree.leaves(dists)))).any(0))).size:
        raise InputError("no draw gave these units a distribution. Use the method nuts.")
    fitted: Any = None
    if plausible.last is not None:  # a unit that is yet to be shipped goes on from age 0
        fitted, last = under(fit, future, at_the_estimate(fit)), np.where(ages[0] > 0, plausible.last[future.pick], 0)
        if any(future.among):  # their ages do not rest on when a simulated test stops
            last = np.broadcast_to(ages[0], last.shape)
    # Futures cost little beside refits, so a few refits get several each.
    usable = np.tile(usable, max(_FEWEST_FUTURES // len(plausible.has_estimate), 1))
    size = next_power_of_two(min(max(_VALUES_AT_ONCE // len(count), 16), len(usable)))

    def one_block(first: int) -> np.ndarray:
        lanes, rng = (
            np.resize(usable[first : first + size], size),
            np.random.default_rng([fit.solution.batch.seed, first]),
        )
        own, tests = jax.tree.map(lambda x: x[..., lanes], dists), fitted and (fitted, last[:, lanes])
        running, borne, counts = np.repeat(count.astype(np.int64), size, 1), np.zeros(()), []
        for hazard in _hazards(own, ages, tests, len(count) * len(usable) * len(waits)):
            running -= (failed := rng.binomial(running, -np.expm1(np.minimum(borne - hazard, 0))))
            borne = np.maximum(borne, hazard)
            counts.append(failed.sum(0))
        return np.array(counts)

    return np.hstack(list(on_threads(one_block, range(0, len(usable), size))))[:, : len(usable)]


def _shares_between(_: None, dist: Any, lower: Any, upper: Any) -> Any:
    upper = jnp.where(is_open := upper > lower, upper, 1)
    left = ~is_open | (lower <= 0)
    return jnp.exp(jnp.stack(dist.log_shares_between(Time.of(jnp.where(left, upper, lower)), Time.of(upper), left)))


def expected_counts(fit: Fit, future: Future, waits: Sequence[float], cover: float = np.inf) -> np.ndarray:
    """Return the mean failures at the fitted values, with the axes (wait, cause). Without causes there is one."""
    causes, centre = len(fit.solution.family.traits.causes), at_the_estimate(fit)
    if not len(future.fleet.age):
        return np.zeros((len(waits), causes or 1))
    future = with_pools(fit, future, centre, waits, cover) if future.is_of_known_lots(fit) else future
    dist, ages, found = under(fit, future, centre), _ages_after(future, waits, cover), []
    for chance, between in zip(_chances_in_each_period(_hazards(dist, ages)), itertools.pairwise(ages), strict=True):
        shares = Kernel(_shares_between)(dist, *between) if causes else np.ones((1, 1, 1))
        shares = shares / np.maximum(shares.sum(0), 1e-300)
        found.append(np.where(chance > 0, future.fleet.count * chance * shares, 0).sum(1).mean(-1))
    return np.array(found)
