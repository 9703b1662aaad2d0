"""Tests of fit for censored samples, with p-values from simulating and refitting under the very scheme.

With u the fitted F and G the Kaplan-Meier estimate of F, over the times that the test watched:

    Kolmogorov-Smirnov   max |G - u|
    Cramér-von Mises     n ∫ (G - u)² du
    Anderson-Darling     n ∫ (G - u)² / (u (1 - u)) du

These are the usual statistics for a complete sample, and Pettitt and Stephens's (1976) for a singly censored one.
Across an interval that hides failures, G is taken to be linear in u.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Experiment
from jaxcens.families import Family
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.intervals.resampling import for_each_replicate, refitted
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import row_max, row_sum
from jaxcens.schemes.implied import scheme_to_repeat
from jaxcens.support.errors import InputError, whole_number

STATISTICS = ("anderson_darling", "cramer_von_mises", "kolmogorov_smirnov")
_MOST_SIMULATED = 2 * 10**8


def statistics(dist: Family, data: Observations) -> Array:
    """On a first axis. Groups are added up, and the largest of their distances is taken."""
    # At one time: hidden failures, then timed ones, then withdrawals, and then an interval opens.
    rows = [(data.upper, data.between_count), (data.exact, data.exact_count), (data.right, data.right_count)]
    rows.append((data.lower, jnp.where(data.left, 0, data.between_count)))
    hazard = jnp.concatenate([jnp.where(count > 0, -dist._log_survival(time), 0) for time, count in rows if len(count)])
    kind = jnp.concatenate([jnp.full(count.shape, k, jnp.int32) for k, (_, count) in enumerate(rows)])
    count = jnp.concatenate([count * (k < 3) for k, (_, count) in enumerate(rows)])
    hazard, kind, count = lax.sort((hazard, kind, count), dimension=0, num_keys=2)
    running = data.units - jnp.cumsum(count, axis=0) + count
    after = 1 - jnp.cumprod(1 - jnp.where(kind < 2, count, 0) / jnp.maximum(running, 1), axis=0)

    def earlier(x: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])

    u, before = -jnp.expm1(-hazard), earlier(after)
    start, width = earlier(u), u - earlier(u)
    low, high = before - start, jnp.where(kind == 0, after, before) - u
    slope = jnp.where(width > 0, (high - low) / jnp.where(width > 0, width, 1), 0)
    at_zero, at_one = low - slope * start, low + slope * (1 - start)
    logs = at_zero**2 * jnp.where(start > 0, log(u / start), 0) + at_one**2 * (hazard - earlier(hazard))
    # Once every unit has failed, G is known to stay at 1.
    rest, ended = jnp.exp(-hazard[-1]), after[-1] > 1 - 1e-12
    anderson = row_sum(jnp.where(width > 0, logs - slope**2 * width, 0)) + jnp.where(ended, -log(u[-1]) - rest, 0)
    cramer = row_sum(width * (low**2 + low * high + high**2) / 3) + jnp.where(ended, rest**3 / 3, 0)
    distance = row_max(jnp.maximum(jnp.abs(high), jnp.abs(after - u)))
    sums = [jnp.atleast_2d(data.units * x).sum(0) for x in (anderson, cramer)]
    return jnp.stack([*sums, jnp.atleast_2d(distance).max(0)])


def _tested(
    count: int, procedure: Procedure, sample: Sample, experiment: Experiment, estimate: Estimate
) -> tuple[Array, Any]:
    model = procedure.model
    inference = procedure.inference(model.observations(sample), experiment)

    def of(data: Observations, found: Estimate) -> Array:
        return statistics(model.distribution(found.point), data)

    def p_values(own: Estimate, data: Observations, replicate: Array, observed: Array) -> tuple[Array, Array]:
        simulated = refitted(inference, model.distribution(own.point), data, replicate, count, of)
        used = (~jnp.isnan(simulated[0])).sum()
        return ((simulated >= observed * (1 - 1e-9)).sum(-1) + 1) / (used + 1), used

    found = of(inference.data, estimate)
    return found, for_each_replicate(inference, estimate, p_values, found) if count else None


def goodness_of_fit(fit: Fit, resamples: int = 999) -> dict[str, Any]:
    """The three statistics of a fit, each as {"statistic": ..., "p_value": ...}; arrays for a batch.

    `scheme` says what was simulated: the sample's own, or without one the plainest that gives such data.
    `resamples` counts the simulated tests that had an estimate. If none could be run, `note` says why.

    >>> import jaxcens as jc
    >>> tests = jc.goodness_of_fit(jc.fit(jc.Weibull, jc.datasets.bearings()), resamples=0)
    >>> round(tests["anderson_darling"]["statistic"], 4)
    0.3257
    """
    count, procedure, scheme, note = whole_number("resamples", resamples, 0, 10**7), fit._procedure, None, None
    if procedure.bayes_settings:
        raise InputError("tests of fit are for a fit by mle or a like method, not a Bayes one.")
    if not fit._batch.pattern.ranked:
        raise InputError(
            "tests of fit need the order of events, which overlapping intervals and late entries leave open."
        )
    try:
        scheme = scheme_to_repeat(fit.sample) if count else None
        if scheme and count * scheme._units > _MOST_SIMULATED:
            raise InputError(f"{count:,} tests of {scheme._units:,} units would take too long; ask for fewer resamples")
    except InputError as error:
        count, scheme, note = 0, None, f"there are no p-values, because {error}."
    found, tested = fit._batch.run(
        _tested, count, procedure, fit._estimate, scheme=scheme, cost=procedure.fitting_cost * (1 + 3 * count)
    )
    p_values, used = tested or (np.full_like(found, np.nan), np.zeros(found.shape[1:], int))
    tests = {
        name: {"statistic": fit._if_found(x), "p_value": fit._if_found(p)}
        for name, x, p in zip(STATISTICS, found, p_values, strict=True)
    }
    return {**tests, "scheme": scheme and str(scheme), "resamples": fit._public(used), "note": note}
