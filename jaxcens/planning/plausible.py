"""The values that a fit's coefficients may plausibly have: a posterior's draws, or the fits of simulated tests."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.bayes.importance import Importance
from jaxcens.bayes.quadrature import Quadrature
from jaxcens.bayes.sampling import Sampler
from jaxcens.data.sample import has_episodes, has_readings, has_repairs
from jaxcens.estimators.base import Estimate
from jaxcens.fitting.document import fewest_failures
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.planning.predictive import resampled_tests
from jaxcens.planning.service import running_units
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes
from jaxcens.schemes.likely_ranks import with_enough_rows
from jaxcens.support.errors import InputError

MOST_LEVELS = 12
_MOST_WITHOUT_ESTIMATE = 0.1
# With so many failures, and so many more for each coefficient, the posterior covers as well as refits do.
_MANY_FAILURES, _FOR_A_COEFFICIENT = 80, 10
# Beyond this many units, their censoring times are held fixed, since drawing each one's again is slow.
_MOST_CENSORED_AT_RANDOM = 500
# The default number of draws is the first of these whose work, in rows of a plain Weibull, is within the bound.
_COUNTS, _MOST_WORK = (9999, 3999, 1999), 2e7


class Plausible(NamedTuple):
    """Coefficients with a lane for each draw. Those of a simulated test are NaN if it had no estimate.

    If each group's running units are the survivors of one test, each simulated test also has the `last` time and the
    units `running` then, for each group. Limits can then be calibrated on tests that are like the real one.
    """

    points: Any
    is_posterior: bool
    last: Any = None
    running: Any = None
    # Whether the posterior is only its large-sample form.
    is_rough: bool = False

    @property
    def method(self) -> str:
        """Name the way in which counts get their limits."""
        return "posterior-predictive" if self.is_posterior else "bootstrap" if self.last is None else "calibrated"

    @property
    def has_estimate(self) -> np.ndarray:
        return ~np.isnan(self.points[0]).reshape(-1, self.points[0].shape[-1]).any(0)

    @property
    def doubts(self) -> list[str]:
        if self.is_rough:
            return ["the posterior could not be sampled, so these limits are large-sample ones, and may be too narrow."]
        if (share := 1 - self.has_estimate.mean()) <= _MOST_WITHOUT_ESTIMATE:
            return []
        return [
            f"{share:.0%} of the simulated tests had no estimate and were left out, so these limits may be "
            "too narrow. The method nuts, with a proper prior, needs no such estimates."
        ]

    def in_lanes(self, lanes: Any) -> "Plausible":
        points, last, running = jax.tree.map(lambda x: x[..., lanes], (self.points, self.last, self.running))
        return Plausible(points, self.is_posterior, last, running, self.is_rough)

    def with_estimates(self) -> "Plausible":
        if not self.has_estimate.any():
            raise InputError("no resample had an estimate. Fix the shape, or use the method nuts.")
        return self.in_lanes(self.has_estimate)


def _count(resamples: int | None, work: float) -> int:
    return resamples or next((count for count in _COUNTS if count * work <= _MOST_WORK), _COUNTS[-1])


def _draws_of(estimate: Estimate) -> Plausible:
    return Plausible(tuple(x.reshape(-1, *x.shape[2:-1]).T for x in estimate.details.params), is_posterior=True)


def _of_the_grid(count: int, procedure: Any, sample: Any, _: Any, estimate: Estimate) -> Any:
    return procedure.estimator.points(procedure.model, procedure.model.observations(sample), estimate, count)


def _default_posterior(fit: Fit, resamples: int | None) -> Plausible | None:
    """Draw from the posterior under the default priors, where that may stand for refits and can be had.

    It may with many failures. With lots it is better, since a refit often puts their spread at 0.
    """
    solution, model = fit.solution, fit.solution.model
    has_many = fewest_failures(fit)[0] >= _MANY_FAILURES + _FOR_A_COEFFICIENT * len(model.estimated)
    has_many |= has_repairs(fit.sample) and bool(fit.sample.between.count.any())  # these cannot be simulated again
    has_many |= has_readings(fit.sample)  # each reading says far more than a failure does
    has_many |= bool(fit.sample.usage)  # nor can units whose pace is not known
    has_many &= not solution.family.traits.has_weights  # their shares stay vague however many fail
    if not (solution.procedure.estimator.maximises and (has_many or model.lots)):
        return None
    return sampled_posterior(fit, max(_count(resamples, solution.batch.rows * model.cost), 1000))


def sampled_posterior(fit: Fit, draws: int) -> Plausible | None:
    """Draw from the posterior under the default priors, if it has one that importance sampling can reach."""
    solution, model = fit.solution, fit.solution.model
    if model.support_moves:
        return None
    procedure = Procedure.of(model, Importance.name)
    if procedure.estimator.objection(model, solution.batch.pattern):
        return None
    sampler = dataclasses.replace(procedure.estimator, draws=draws)  # type: ignore[call-arg]
    estimate = solution.batch.estimate(dataclasses.replace(procedure, estimator=sampler))
    return None if estimate.status.any() else _draws_of(estimate)


def _large_sample(fit: Fit, resamples: int | None) -> Plausible:
    """Draw the coefficients of a model with formulas from their large-sample normal distribution."""
    estimate = fit.solution.estimate
    axes: Any = estimate.covariance.common
    z = np.random.default_rng(fit.solution.batch.seed).standard_normal((len(axes[0]), resamples or _COUNTS[-1]))
    points = tuple(x + along[..., 0].T @ z for x, along in zip(estimate.params, axes, strict=True))
    return Plausible(points, is_posterior=True, is_rough=True)


def _are_survivors_of_tests(fit: Fit, scheme: Any) -> bool:
    """Tell whether the running units of each group all have the last age that it has on record.

    A limited population is left out: its hazard is bounded, and calibrated counts then miss more often than refits do.
    """
    if (
        fit.solution.family.traits.may_never_fail
        or scheme is None
        or has_repairs(fit.sample)
        or has_readings(fit.sample)
        or fit.solution.model.lots
        or fit.solution.model.groups > MOST_LEVELS
    ):
        return False
    running, whole = running_units(fit), fit.solution.record
    last = np.zeros(len(fit.sample.groups) or 1)
    np.maximum.at(last, whole.group, whole.lower)
    at_random = any(isinstance(part, OwnCensoringTimes) for part in scheme.group_schemes or [scheme])
    return bool((running.lower >= last[running.group]).all()) and not at_random


def _refits(fit: Fit, resamples: int | None, needs_a_scheme: bool) -> Plausible:
    """Where no test can be simulated and none is needed, the units are resampled."""
    procedure, batch = fit.solution.procedure, fit.solution.batch
    try:
        scheme = scheme_for_resamples(fit.solution.observed, fit.sample.n > _MOST_CENSORED_AT_RANDOM)
    except InputError as error:
        if (needs_a_scheme and not has_episodes(fit.sample)) or has_repairs(fit.sample):
            raise InputError(
                f"a calibrated prediction must simulate the test, but {error}. Use the method nuts."
            ) from None
        scheme = None
    short = batch.shortened(scheme, procedure)
    count = _count(resamples, (short.units_on_test if short else batch.rows) * procedure.fitting_cost * 4)
    cost, estimate = procedure.fitting_cost * count / 4, fit.solution.estimate

    def under(scheme: Any) -> tuple[Any, bool]:
        tests = batch.run(resampled_tests, count, procedure, estimate, scheme=scheme, cost=cost)
        return jax.tree.map(lambda x: x[..., 0], tests), np.isnan(tests[1]).all()

    points, last, running = with_enough_rows(short, under)
    return Plausible(
        points, False, *(map(np.atleast_2d, (last, running)) if _are_survivors_of_tests(fit, scheme) else ())
    )


def plausible_for(fit: Fit, resamples: int | None, needs_a_scheme: bool = True) -> Plausible:
    """Choose by the fit alone, so that every question about it is answered from the same draws."""
    if not fit.solution.procedure.bayes_settings:
        if has_readings(fit.sample) and fit.solution.model.lots:  # refits would take minutes
            return _default_posterior(fit, resamples) or _large_sample(fit, resamples)
        return _default_posterior(fit, resamples) or _refits(fit, resamples, needs_a_scheme)
    solution, estimator = fit.solution, fit.solution.procedure.estimator
    if isinstance(estimator, Sampler):
        return _draws_of(solution.estimate)
    if type(estimator) is not Quadrature:
        raise InputError(
            f"{estimator} gives moments and no posterior to predict from. Use quadrature, importance, gibbs or nuts."
        )
    count = resamples or _COUNTS[0]
    points = solution.batch.run(_of_the_grid, count, solution.procedure.for_one_sample(), solution.estimate)
    # Callers take a share of the lanes, which must not follow the order of the first coordinate.
    return Plausible(tuple(x[np.random.RandomState(0).permutation(count), ..., 0].T for x in points), is_posterior=True)
