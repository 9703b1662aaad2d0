"""`fit`: from a sample to estimates and limits."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcens.errors import InputError, NoEstimateError, whole_number
from jaxcens.families import Family
from jaxcens.fitting.batches import Batch, traits_of
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.quantities import as_requests
from jaxcens.sample import Sample, require_sample
from jaxcens.status import Status
from jaxcens.tracing import is_traced

DEFAULT_SEED = 0


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**53)


def _with_zeros_settled(sample: Sample, family: type[Family], zero_below: float | None) -> Sample:
    if sample.batch_shape:
        if zero_below is not None:
            raise InputError("zero_below is for one sample, not a batch.")
        return sample
    record = sample.to_record()
    if zero_below is not None:
        return sample.with_rows(record.with_zeros_below(zero_below))
    if not family._has_density_at_zero:
        record.refuse_zeros(family.name)
    return sample


def fit(
    family: Any,
    sample: Sample,
    method: str = "mle",
    *,
    fix: Mapping[str, float] | None = None,
    prior: Mapping[str, Any] | None = None,
    loss: str | None = None,
    interval: str | None = None,
    level: float = 0.95,
    quantities: Any = (),
    zero_below: float | None = None,
    optimizer: Any = None,
    seed: int = DEFAULT_SEED,
) -> Fit:
    """Fit a family to one sample or to each of a batch, in float64. Groups get parameters of their own.

    Args:
        family: a class such as `Weibull`, or its name.
        sample: from `Sample.from_times`, a scheme's `observe`, `read` or `simulate`.
        method: the estimator's name.
        fix: known parameters, such as `{"shape": 2}`.
        prior: for a Bayes method, such as `{"shape": "gamma(2,1)"}`; NumPyro distributions serve too.
        loss: for a Bayes method: "squared", "linex(c)", "entropy(q)" or "absolute".
        interval: the method for the limits in the table.
        level: their confidence level.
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
    if is_traced(require_sample(sample), fix):
        raise InputError("fit cannot run under jit, grad or vmap. Use jc.mle there, or give fit the whole batch.")
    procedure = Procedure.of(family, method, fix, interval, level, prior, loss, optimizer)
    asked = as_requests(quantities, procedure.model.family)
    for request in asked:
        request.columns(sample.groups)
    sample = _with_zeros_settled(jax.tree.map(np.asarray, sample), procedure.model.family, zero_below)
    procedure.check(traits_of(sample), asked)
    batch = Batch(sample, procedure, checked_seed(seed))
    estimate = batch.estimate(procedure)
    if not sample.batch_shape:
        for group, code in enumerate(np.ravel(estimate.status)):
            if code != Status.CONVERGED:
                place = f"group {sample.groups[group]!r}: " if sample.groups else ""
                raise NoEstimateError(place + Status(code).message, Status(code).label)
    return Fit(sample, batch, procedure, estimate, asked)
