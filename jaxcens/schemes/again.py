"""The one rule for the scheme under which a sample's test is simulated again."""

from jaxcens.data.observed import Observed
from jaxcens.data.sample import has_episodes, has_readings, has_repairs
from jaxcens.schemes.as_watched import as_watched
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, Scheme
from jaxcens.schemes.cohorts import Cohorts, OneShot
from jaxcens.schemes.implied import RecordedCensoring, implied_scheme
from jaxcens.schemes.levels import Separately
from jaxcens.schemes.measuring import RecordedReadings
from jaxcens.schemes.repairing import RecordedRepairs
from jaxcens.support.errors import InputError


def _of_repairs(observed: Observed) -> Scheme:
    """A scheme that real data were observed under has yet to be given rows, and takes them from the record."""
    sample = observed.sample
    if sample.scheme is not None and all(part.length for part in sample.scheme.group_schemes or [sample.scheme]):
        return sample.scheme  # type: ignore[no-any-return]
    recorded = RecordedRepairs.of(observed.record)
    return (
        recorded if sample.scheme is None or sample.scheme.group_schemes else sample.scheme.with_length(recorded.length)
    )


def scheme_for_resamples(observed: Observed, fixed_censoring: bool = False) -> Scheme:
    """Return the sample's own scheme, or one that its censoring implies, or one that watches each unit as it was.

    With `fixed_censoring` the last also replaces a random censoring, which takes a draw for every unit. The error says
    why there is none.
    """
    if has_episodes(sample := observed.sample):
        raise InputError("the data do not say what episodes a unit that failed would have had later")
    if sample.usage:
        raise InputError("the data do not say at what age or pace the units that failed were used")
    if has_readings(sample) and sample.scheme is None and not sample.batch_shape:
        parts = RecordedReadings.of_each_group(observed.record)
        return Separately(tuple(parts)) if sample.groups else parts[0]
    if has_repairs(sample) and sample.between.count.any():
        raise InputError("repairs that were counted by interval do not show the intervals that had none")
    if sample.n.max() > MAX_SIMULATED_UNITS and (sample.exact.count.any() or sample.scheme is not None):
        if sample.scheme is None and not (sample.batch_shape or has_repairs(sample)):
            return as_watched(observed)
        raise InputError(f"there are more than the {MAX_SIMULATED_UNITS:,} units that can be simulated")
    if has_repairs(sample) and not sample.batch_shape:
        return _of_repairs(observed)
    if sample.scheme is not None:
        return sample.scheme  # type: ignore[no-any-return]
    if sample.batch_shape:
        raise InputError("this batch has no scheme")
    try:
        scheme = implied_scheme(observed)
    except InputError:
        return as_watched(observed)
    return as_watched(observed) if fixed_censoring and is_censored_at_random(scheme) else scheme


def is_censored_at_random(scheme: Scheme) -> bool:
    return any(isinstance(part, RecordedCensoring) for part in scheme.group_schemes or [scheme])


def is_as_watched(scheme: Scheme) -> bool:
    return any(isinstance(part, Cohorts | OneShot) for part in scheme.group_schemes or [scheme])
