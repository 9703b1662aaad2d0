"""The limits that the command shows when it is not told which. With few failures, large-sample ones miss too often."""

import copy

from jaxcens.data.sample import has_readings
from jaxcens.fitting.document import evidence, fewest_failures
from jaxcens.fitting.result import Fit
from jaxcens.intervals.calibrated import Calibrated
from jaxcens.intervals.modified_profile import ModifiedProfile
from jaxcens.models.status import Status
from jaxcens.schemes.again import is_censored_at_random, scheme_for_resamples
from jaxcens.schemes.padding import LEAST_ROWS, rounded_up
from jaxcens.support.errors import InputError

FEW_FAILURES = 20
# For each number of resamples, the most work that it is used for. A million is a fraction of a second.
_RESAMPLES = {None: 5e6, 1999: 5e6, 999: 6e7}
_MOST_CENSORED_AT_RANDOM = 64


def _work_in_a_resample(fit: Fit, limits: Calibrated) -> float:
    """In rows of a plain Weibull, for all the ends that the table has."""
    solution = fit.solution
    scheme = rounded_up(solution.batch.shortened(limits.scheme_for(solution.observed), solution.procedure))
    slowness = solution.batch.slowness * (30 if solution.model.lots else 3 if solution.model.structure.is_joint else 1)
    requests = solution.in_the_table
    quantities = sum(request.quantity.cost(solution.family) for request in requests)
    return 2 * len(requests) * (max(scheme.units_on_test, LEAST_ROWS) * solution.model.cost * slowness + quantities)


def _affordable(fit: Fit, resamples: int | None) -> Calibrated:
    """Choose the resamples, unless their number is given. The error says why there are no such limits."""
    if not fit.solution.procedure.estimator.maximises:
        raise InputError("calibration needs the method mle")
    if has_readings(fit.sample):  # it needs no refits, each of which may integrate over every unit many times
        return ModifiedProfile(resamples)
    scheme = scheme_for_resamples(fit.solution.observed)
    censoring = "fixed" if is_censored_at_random(scheme) and fit.sample.n > _MOST_CENSORED_AT_RANDOM else "random"
    if resamples is not None:
        return Calibrated(resamples, censoring)
    work = _work_in_a_resample(fit, Calibrated(censoring=censoring))
    for count, most in _RESAMPLES.items():
        if work * (count or Calibrated.for_one) <= most:
            return Calibrated(count, censoring)
    raise InputError(f'calibrating them is slow here. Ask for it with --interval "{Calibrated(999, censoring)}"')


def _with_remark(fit: Fit, remark: str, interval: str | None = None) -> Fit:
    solution = copy.copy(fit.solution)
    solution.procedure, solution.document, solution.remark = solution.procedure.with_interval(interval), None, remark
    return Fit(solution)


def _lacks_a_limit(fit: Fit) -> bool:
    return any(summary.lacks_a_limit for _, summary in fit.solution.columns(fit.solution.in_the_table).values())


def with_limits_that_hold(fit: Fit, resamples: int | None = None) -> Fit:
    """The same fit with calibrated limits, if few units failed; or else with a remark on why it has none."""
    procedure, (failures, place) = fit.solution.procedure, fewest_failures(fit)
    is_settled = fit.solution.remark or not procedure.interval_method.large_sample
    if failures >= FEW_FAILURES or fit.status != Status.CONVERGED.label or is_settled:
        return fit
    few = f"only {evidence(fit, failures)}{place and f' ({place})'}"
    try:
        limits = _affordable(fit, resamples)
        asking = f'"{limits}"' if "(" in str(limits) else limits
        how = "calibrated" if limits.name == Calibrated.name else "corrected"
        remark = f"Since {few}, the limits are {how} by simulating the test."
        if has_readings(fit.sample):  # these are the default everywhere, and are found when they are asked for
            return _with_remark(fit, remark, str(limits))
        remark += f' JSON and Python give the same with --interval {asking} or interval="{limits}".'
        calibrated = _with_remark(fit, remark, str(limits))
        calibrated.solution.procedure.check(fit.solution.batch.pattern, fit.solution.in_the_table)
        if _lacks_a_limit(calibrated) and not _lacks_a_limit(fit):
            raise InputError("the search for a calibrated limit failed")
        return calibrated
    except InputError as error:
        why = str(error).partition(". Use ")[0].removesuffix(".")
        return _with_remark(fit, f"Since {few}, these limits may be too narrow. They are not calibrated: {why}.")
