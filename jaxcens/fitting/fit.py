"""`fit`: from a sample to estimates and limits."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcens.data.sample import Sample
from jaxcens.families import FAMILIES, Family, as_family
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.models.model import Model
from jaxcens.models.quantities import B10_LIFE, as_requests
from jaxcens.models.status import Status
from jaxcens.reading.read import as_sample
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError, NoEstimateError, whole_number

DEFAULT_SEED = 0


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**53)


def with_zeros_settled(sample: Sample, family: type[Family] | None, zero_below: float | None) -> Sample:
    if sample.batch_shape:
        if zero_below is not None:
            raise InputError("zero_below is for one sample, not a batch.")
        return sample
    if family is not None and not family._real_line:
        sample._to_record().refuse_negatives(family.name)
    if zero_below is not None:
        return sample._with_rows(sample._to_record().with_zeros_below(zero_below))
    if family is not None and not family._has_density_at_zero:
        sample._to_record().refuse_zeros(family.name)
    return sample


def _runaways(found: Fit, group: int) -> str:
    """Which parameters were still running off when the search ended, and where to."""
    model = found._procedure.model
    if found._estimate.drift is None:
        return ""
    drifts = [np.ravel(x) for x in found._estimate.drift]
    drift = np.array([x[np.abs(x).argmax() if model.structure.is_joint else group] for x in drifts])
    ends = [
        f"{name} goes to {(allowed.highest if step > 0 else allowed.lowest):g}".replace("to inf", "to infinity")
        for name, allowed, step in zip(
            model.free, map(model.family.parameters.__getitem__, model.free), drift, strict=True
        )
        if abs(step) > max(np.abs(drift).max() / 10, 1e-3)
    ]
    return f" It rises as {' and '.join(ends)}." if ends else ""


def _refuse_outside_support(sample: Sample, model: Model) -> None:
    if sample.batch_shape or not model.family._defines("support"):
        return
    with own_settings():
        lower, upper = map(float, model.known_ends())
    record = sample._to_record()
    early = (record.upper < lower) | (record.is_between & (record.upper == lower))
    late = (record.lower > upper) | (
        (record.lower == upper) & ~(record.is_exact & bool(model.family._support().upper.moved_by))
    )
    if (early | late).any():
        time = np.where(early, record.upper, record.lower)[np.argmax(early | late)]
        raise InputError(
            f"the time {time:.12g} lies outside this {model.family.name}'s support, from {lower:g} to {upper:g}. "
            "Rescale the data, change what is fixed, or fit another family."
        )


def _raise_without_estimate(found: Fit) -> None:
    """Unless what was asked for is the one-sided limit that a test without failures does have."""
    procedure, sample = found._procedure, found.sample
    group, code = next((g, Status(code)) for g, code in enumerate(np.ravel(found._estimate.status)) if code)
    of_all = procedure.model.structure.is_joint and np.all(found._estimate.status == code)
    message = (f"group {sample.groups[group]!r}: " if sample.groups and not of_all else "") + code.message
    family = procedure.model.family
    if code == Status.BEST_IS_A_LIMIT:
        limits = " or ".join(limit.family.name for limit in procedure.model.limiting_models)
        message += _runaways(found, group) + (
            f" Fit the {limits}." if limits else " Fix one of them, or fit that family."
        )
    if code in (Status.NOT_CONVERGED, Status.IMPROPER_POSTERIOR) and family not in FAMILIES.values():
        if not family._defines("support"):
            message += " If this family's lifetimes do not fill all positive times, give it a method support(self)."
        elif procedure.model.support_moves and not procedure.model.ends:
            message += " An estimate on the edge of the support is found only if that end is itself a parameter."
    if code == Status.NO_FAILURES and not sample.groups and procedure.level > 0.5:
        if np.isnan(life := found.interval(B10_LIFE, "none", side="lower").lower):
            message += " With the shape fixed, --side lower gives a lower limit on life."
        elif procedure.side != "both":
            return
        else:
            message += f" With {100 * procedure.level:g}% confidence B10 life is at least {life:.5g}: see --side lower."
    raise NoEstimateError(message, code.label)


def fit(
    family: Any,
    sample: Any,
    method: Any = "mle",
    *,
    fix: Mapping[str, float] | None = None,
    share: Any = (),
    prior: Mapping[str, Any] | None = None,
    loss: str | None = None,
    interval: str | None = None,
    level: float = 0.95,
    side: str = "both",
    quantities: Any = (),
    zero_below: float | None = None,
    optimizer: Any = None,
    seed: int = DEFAULT_SEED,
) -> Fit:
    """Fit a family to one sample or to each of a batch, in float64. Groups get parameters of their own.

    Args:
        family: a class such as `Weibull`, or its name.
        sample: a Sample, one or a batch; or anything that `read` takes.
        method: the estimator's name, or your own JAX function from a sample to a distribution.
        fix: known parameters, such as `{"shape": 2}`.
        share: the parameters that all groups have in common, such as "shape".
        prior: for a Bayes method, such as `{"shape": "gamma(2,1)"}`; NumPyro distributions serve too.
        loss: for a Bayes method: "squared", "linex(c)", "entropy(q)" or "absolute".
        interval: the method for the limits. For the MLE it is "profile" for one sample and "log-wald" for a batch.
        level: their confidence level.
        side: "lower" or "upper" for a one-sided limit.
        quantities: what the table shows beside the parameters: names or functions, or a dict of them.
        zero_below: read each failure at time 0 as a failure before this time.
        optimizer: an Optax optimiser for `mle` to search with in place of Newton's method.
        seed: for methods that draw random numbers.

    Raises:
        InputError: the input is wrong.
        NoEstimateError: one sample has no estimate. A batch has a status for each sample instead.

    >>> import jaxcens as jc
    >>> sample = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100).observe(jc.datasets.bearings())
    >>> round(jc.fit(jc.Weibull, sample).estimate("shape"), 4)
    2.2523
    """
    if is_traced(sample := as_sample(sample, as_family(family)), fix):
        raise InputError("fit cannot run under jit, grad or vmap. Use jc.mle there, or give fit the whole batch.")
    procedure = Procedure.of(family, method, fix, share, interval, level, side, prior, loss, optimizer)
    procedure, single = procedure.for_groups(sample.groups), not sample.batch_shape
    if single and interval is None:
        procedure = procedure.with_interval(procedure.estimator.interval_for_one_sample)
    asked = as_requests(quantities, procedure.model, sample.groups)
    sample = with_zeros_settled(jax.tree.map(np.asarray, sample), procedure.model.family, zero_below)
    _refuse_outside_support(sample, procedure.model)
    batch = Batch(sample, procedure, checked_seed(seed))
    procedure.check(batch.pattern, asked)
    procedure.limits.scheme_for(sample)
    found = Fit(sample, batch, procedure, batch.estimate(procedure), asked)
    if single and found.status != Status.CONVERGED.label:
        _raise_without_estimate(found)
    return found
