"""Tests of fit for censored samples, with p-values from simulating and refitting under the very scheme.

With u the fitted F and G the Kaplan-Meier estimate of F, over the times that the test watched:

    Kolmogorov-Smirnov   max |G - u|
    Cramér-von Mises     n ∫ (G - u)² du
    Anderson-Darling     n ∫ (G - u)² / (u (1 - u)) du

These are the usual statistics for a complete sample, and Pettitt and Stephens's (1976) for a singly censored one.
Across an interval that hides failures, G is taken to be linear in u. Under formulas all levels are pooled, since u has
one meaning at each; with intervals, which would then overlap, the levels' statistics are added up.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Experiment
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.fitting.solution import Solution
from jaxcens.intervals.resampling import resampled, resamples_in_a_block
from jaxcens.models.exposure import with_changes
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.numerics.streams import host_stream
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.schemes.likely_ranks import ranks_for_resamples, with_enough_rows
from jaxcens.schemes.padding import rounded_up
from jaxcens.support.errors import InputError, whole_number

STATISTICS = ("anderson_darling", "cramer_von_mises", "kolmogorov_smirnov")
_MOST_SIMULATED = 2 * 10**8
_MOST_WITH_SEVERAL_STARTS = 499
# Events at one time are computed apart, so their hazards may differ by a little. Their kinds must decide their order.
_ROUNDING = 1e-10


class _Events(NamedTuple):
    """The fitted cumulative hazards and the counts of hidden failures, timed ones, withdrawals and intervals' starts.

    That is their order where they fall at one time. The statistics are the same work for every family, so they are
    left to the host, and not compiled for each.
    """

    hazards: list[Any]
    counts: list[Any]


def _events(model: Model, data: Observations, estimate: Estimate) -> _Events:
    dist = with_changes(model.distribution(estimate.params), data.stress_changes)
    times = (data.upper, data.exact, data.right, data.lower)
    counts = [data.between_count, data.exact_count, data.right_count, jnp.where(data.left, 0, data.between_count)]
    hazards = [
        jnp.where(count > 0, -dist.log_survival_at(time), 0) if len(count) else count
        for time, count in zip(times, counts, strict=True)
    ]
    if model.has_formulas and not data.has_intervals:
        return _Events(*jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], x.shape[2]), (hazards, counts)))
    return _Events(hazards, counts)


@np.errstate(all="ignore")
def _statistics(events: _Events) -> np.ndarray:
    """On a first axis. Groups are added up, and the largest of their distances is taken."""
    kind = np.repeat(np.arange(4), list(map(len, events.counts)))
    hazard, count = map(np.concatenate, events)
    used = count.any(tuple(range(1, count.ndim)))
    order = np.argsort((hazard.T * (1 + _ROUNDING * kind)).T[used], axis=0, kind="stable")
    kind, hazard, count = kind[used][order], *(np.take_along_axis(x[used], order, 0) for x in (hazard, count))
    count = count * (kind < 3)
    units = count.sum(0)
    running = units - np.cumsum(count, axis=0) + count
    after = 1 - np.cumprod(1 - np.where(kind < 2, count, 0) / np.maximum(running, 1), axis=0)
    # Several rows may have one interval, across which G rises by all of their failures.
    goes_on = (kind[:-1] == 0) & (kind[1:] == 0) & (np.abs(np.diff(hazard, axis=0)) <= _ROUNDING / 10 * hazard[1:])
    places = np.indices(after.shape)[0]
    places[:-1][goes_on] = len(after) - 1
    after = np.take_along_axis(after, np.minimum.accumulate(places[::-1])[::-1], 0)

    def earlier(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros_like(x[:1]), x[:-1]])

    u, before = -np.expm1(-hazard), earlier(after)
    start, width = earlier(u), u - earlier(u)
    low, high = before - start, np.where(kind == 0, after, before) - u
    slope = np.where(width > 0, (high - low) / width, 0)
    at_zero, at_one = low - slope * start, low + slope * (1 - start)
    logs = at_zero**2 * np.where(start > 0, np.log(u / start), 0) + at_one**2 * (hazard - earlier(hazard))
    # Once every unit has failed, G is known to stay at 1.
    rest, ended = np.exp(-hazard[-1]), after[-1] > 1 - 1e-12
    anderson = np.where(width > 0, logs - slope**2 * width, 0).sum(0) + np.where(ended, -np.log(u[-1]) - rest, 0)
    cramer = (width * (low**2 + low * high + high**2) / 3).sum(0) + np.where(ended, rest**3 / 3, 0)
    distance = np.maximum(np.abs(high), np.abs(after - u)).max(0)
    sums = [np.atleast_2d(units * x).sum(0) for x in (anderson, cramer)]
    return np.stack([*sums, np.atleast_2d(distance).max(0)])


def _observed(_: None, procedure: Procedure, sample: Sample, __: Any, estimate: Estimate) -> _Events:
    return _events(procedure.model, procedure.model.observations(sample), estimate)


def _simulated(
    size: int, procedure: Procedure, experiment: Experiment, params: Any, block: Array
) -> tuple[_Events, Array, Array]:
    """One block of the resamples of one replicate, the status of each, and whether any overflowed its scheme."""
    truth = procedure.model.distribution(params)
    data, again, overflowed = resampled(experiment, truth, None, block * size + jnp.arange(size))
    estimate = procedure.estimate(data, again)
    return _events(procedure.model, data, estimate), estimate.status, overflowed


def _p_values(fit: Fit, scheme: Any, count: int, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the number of resamples that had an estimate."""
    count = min(count, _MOST_WITH_SEVERAL_STARTS) if fit.solution.family.traits.starts > 1 else count
    procedure, ranks = (
        fit.solution.procedure.with_interval("none"),
        ranks_for_resamples(scheme, fit.solution.batch.most_failures),
    )
    units, scheme = scheme.units_on_test, rounded_up(scheme, ranks) if procedure.takes_padded_schemes else scheme
    work = min(units, scheme.units_on_test) * count * procedure.fitting_cost
    size, stream = resamples_in_a_block(scheme.units_on_test), host_stream(fit.solution.batch.seed)
    effort = effort_for(3 * work * fit.solution.batch.count)
    is_brief = fit.solution.batch.count == 1 and not fit.solution.batch.has_long_searches(procedure.model)
    simulate = Kernel(_simulated, size, effort.for_one_call if is_brief else effort, title=procedure.title)
    as_large, used = np.zeros(observed.shape), np.zeros(fit.solution.batch.count, int)

    def block(i: Any, first: int, scheme: Any) -> tuple[Any, Any]:
        params = jax.tree.map(lambda x: x[..., i : i + 1], fit.solution.estimate.params)
        *found, overflowed = simulate(procedure, Experiment(scheme, stream, i), params, np.int64(first // size))
        return found, overflowed

    for i, first in itertools.product(np.flatnonzero(fit.solution.codes == Status.CONVERGED), range(0, count, size)):
        events, status = with_enough_rows(scheme, functools.partial(block, i, first))
        simulated = _statistics(events)[:, : count - first]
        found = (np.atleast_2d(status).max(0)[: count - first] == 0) & ~np.isnan(simulated[0])
        as_large[:, i] += (simulated[:, found] >= observed[:, i : i + 1] * (1 - 1e-9)).sum(-1)
        used[i] += found.sum()
    return (as_large + 1) / (used + 1), used


def _at_the_mle(fit: Fit, resamples: int) -> dict[str, Any]:
    own, procedure = fit.solution, Procedure.of(fit.solution.model)
    found = goodness_of_fit(Fit(Solution(own.batch, procedure, own.batch.estimate(procedure), [])), resamples)
    return found | {
        "note": found["note"] or "these test the family at its maximum likelihood estimate, and not the prior."
    }


def goodness_of_fit(fit: Fit, resamples: int = 999) -> dict[str, Any]:
    """Test a fit by the Anderson-Darling, Cramér-von Mises and Kolmogorov-Smirnov statistics.

    The p-values come from tests that are simulated under the fit and fitted again. If the sample has no scheme, jaxcens
    infers one from its censoring pattern.

    Args:
        fit: A fit of one sample or of a batch. A Bayes fit is tested at the maximum likelihood estimate.
        resamples: How many tests to simulate. 0 leaves the p-values out.

    Returns:
        A dict with a `statistic` and a `p_value` under the name of each test. `scheme` says what was simulated, and
        `resamples` counts the simulated tests that had an estimate. If none could be run, `note` says why.

    Examples:
        >>> import jaxcens as jc
        >>> tests = jc.goodness_of_fit(jc.fit(jc.Weibull, jc.datasets.bearings()), resamples=0)
        >>> round(tests["anderson_darling"]["statistic"], 4)
        0.3257
    """
    count, procedure, scheme, note = whole_number("resamples", resamples, 0, 10**7), fit.solution.procedure, None, None
    fit.solution.require_a_distribution("a test of fit")
    if fit.solution.family.traits.degradation:
        raise InputError("these tests of fit are for lives. A fit to measurements has its residual_checks instead.")
    if procedure.bayes_settings:
        return _at_the_mle(fit, resamples)
    if fit.solution.batch.pattern.repairs:
        raise InputError("the tests of fit are for lives. For repairs, plot the fit on the mean cumulative function.")
    if not fit.solution.batch.pattern.ranked:
        raise InputError(
            "tests of fit need the order of events, which overlapping intervals, late entries and truncation leave "
            "open."
        )
    try:
        scheme = scheme_for_resamples(fit.solution.observed) if count else None
        if scheme and count * scheme.units_on_test > _MOST_SIMULATED:
            raise InputError(
                f"{count:,} tests of {scheme.units_on_test:,} units would take too long; ask for fewer resamples"
            )
    except InputError as error:
        count, scheme, note = 0, None, f"there are no p-values, because {error}."
    found = _statistics(fit.solution.batch.run(_observed, None, procedure, fit.solution.estimate))
    p_values, used = np.full_like(found, np.nan), np.zeros(found.shape[1:], int)
    if count:
        p_values, used = _p_values(fit, scheme, count, found)
    tests = {
        name: {"statistic": fit.solution.if_found(x), "p_value": fit.solution.if_found(p)}
        for name, x, p in zip(STATISTICS, found, p_values, strict=True)
    }
    return {**tests, "scheme": scheme and str(scheme), "resamples": fit.solution.public(used), "note": note}
