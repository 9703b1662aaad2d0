"""`fit`: from a sample to estimates and limits."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcens.bayes.joint_priors import with_groups_joined
from jaxcens.data.observations import Observations
from jaxcens.data.observed import Observed
from jaxcens.data.sample import has_readings, has_repairs, with_rows
from jaxcens.estimators.base import Estimate
from jaxcens.estimators.own_numbers import OwnNumbers
from jaxcens.families import Family, FamilyLike, as_family
from jaxcens.families.recipes import for_causes, repaired
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.few_failures import with_limits_that_hold
from jaxcens.fitting.lots import is_slow_to_profile
from jaxcens.fitting.methods import Method
from jaxcens.fitting.no_estimate import raise_without_estimate, refuse_what_has_no_failures
from jaxcens.fitting.order import chains_of
from jaxcens.fitting.parts import masked_share
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.fitting.solution import Solution
from jaxcens.fitting.systems import check_histories
from jaxcens.fitting.wear_input import for_readings, with_units_named
from jaxcens.formulas.formulas import formulas_for_any_family
from jaxcens.models.building import model_of_sample
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.quantities.conditions import Quantities, conditions_of, named_estimands
from jaxcens.quantities.estimand import OF_REPAIRS
from jaxcens.reading.read import Data, as_sample
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.support.arguments import Conditions, Optimizer, Texts
from jaxcens.support.errors import InputError, whole_number

DEFAULT_SEED = 0


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**53)


def with_zeros_settled(observed: Observed, family: type[Family] | None, zero_below: float | None) -> Observed:
    if (sample := observed.sample).batch_shape or has_readings(sample):
        if zero_below is not None:
            raise InputError("zero_below is for the lives of one sample, not for a batch or for measurements.")
        return observed
    kinds = sample.exact, sample.right, sample.between
    if zero_below is None and not any(((rows[0] <= 0) & (rows.count > 0)).any() for rows in kinds):
        return observed
    if family is not None and not family.traits.real_line:
        observed.record.refuse_negatives(family.name)
    if zero_below is not None:
        source = observed.source and observed.source.with_zeros_below(zero_below)
        return Observed(with_rows(sample, observed.record.with_zeros_below(zero_below)), source)
    if family is not None and not family.traits.has_density_at_zero:
        observed.record.refuse_zeros(family.name)
    return observed


def _refuse_outside_support(observed: Observed, model: Model) -> None:
    if observed.sample.batch_shape or not model.family.traits.has_ends:
        return
    with own_settings():
        lower, upper = map(float, model.known_ends())
    record = observed.record
    early = (record.upper < lower) | (record.is_between & (record.upper == lower))
    late = (record.lower > upper) | (
        (record.lower == upper) & ~(record.is_exact & bool(model.family.traits.support.upper.moved_by))
    )
    if (early | late).any():
        time = np.where(early, record.upper, record.lower)[np.argmax(early | late)]
        raise InputError(
            f"the time {time:.12g} lies outside this {model.family.name}'s support, from {lower:g} to {upper:g}. "
            "Rescale the data, change what is fixed, or fit another family."
        )


def _estimated(batch: Batch, procedure: Procedure) -> tuple[Procedure, Estimate]:
    """With as many nodes for any lots as the maximum likelihood estimate turns out to need."""
    if not procedure.model.lots:
        return procedure, batch.estimate(procedure)
    is_mle = procedure.estimator.maximises
    mle = batch.estimate(procedure if is_mle else Procedure.of(procedure.model))
    nodes = np.max(mle.accuracy[0], where=mle.status == Status.CONVERGED, initial=procedure.model.design.nodes)
    procedure = dataclasses.replace(procedure, model=procedure.model.with_nodes(int(nodes)))
    return procedure, mle if is_mle else batch.estimate(procedure)


def fit(
    family: FamilyLike,
    sample: Data,
    method: Method = "mle",
    *,
    fix: Mapping[str, float] | None = None,
    share: Texts = (),
    model: Texts | None = None,
    stress: str | None = None,
    at: Conditions | None = None,
    prior: Mapping[str, Any] | str | Callable[..., Any] | None = None,
    loss: str | Callable[..., Any] | None = None,
    interval: str | Callable[..., Any] | None = None,
    level: float = 0.95,
    side: str = "both",
    quantities: Quantities = (),
    zero_below: float | None = None,
    optimizer: Optimizer | None = None,
    seed: int = DEFAULT_SEED,
    repair: str | None = None,
    order: Texts = (),
    threshold: float | None = None,
    start: float | None = None,
    errors: str | None = None,
) -> Fit:
    """Fit a family to one sample, or to each of a batch, in float64. Groups get parameters of their own.

    Args:
        family: a class such as `Weibull`, or its name; or one made by `competing`, `mixture` or `limited`.
        sample: a Sample, one or a batch; or anything that `read` takes.
        method: the estimator's name, or your own JAX function from a sample to a distribution or to a dict of
            estimates.
        fix: known parameters, such as `{"shape": 2}`.
        share: the parameters that all groups, causes or parts have in common, such as "shape".
        model: a formula such as "life ~ arrhenius(temp,C)", or a list with one for each parameter that varies. A term
            such as `(1|lot)` gives each lot a random effect.
        stress: how a variable changes with time, such as "steps(volts,levels=[10,20],changes=[5])".
        at: the conditions for quantities, such as `{"temp": 130}`, or a list of them.
        prior: for a Bayes method, such as `{"shape": "gamma(2,1)"}`; NumPyro distributions serve too. One alone is for
            every parameter. A function of a dict of their values is their joint log density.
        loss: for a Bayes method: "squared", "linex(c)", "entropy(q)", "precautionary", "absolute", or your own
            function of an estimate and a value.
        interval: the method for the limits. For the MLE it is "profile" for one sample and "log-wald" for a batch. It
            may be your own JAX function of a sample and the level, which returns a dict of lower and upper limits.
        level: their confidence level.
        side: "lower" or "upper" for a one-sided limit.
        quantities: what the table shows beside the parameters: names or functions, or a dict of them.
        zero_below: read each failure at time 0 as a failure before this time.
        optimizer: an Optax optimiser for `mle` to search with in place of Newton's method.
        seed: for methods that draw random numbers.
        repair: for repairable systems: "minimal", which is the default, "perfect", "kijima1" or "kijima2".
        order: a restriction such as "rate[a]<rate[b]", or a list of them. It restricts the MLE, or truncates the prior.
        threshold: for a degradation model: the value of the measure at which a unit has failed.
        start: the value at which its units begin. A process's is by default the reading at time 0, or else 0.
        errors: for a path: "normal", which is the default, or "lognormal".

    Returns:
        The estimates, which print as a table and give limits for any further quantity.

    Raises:
        InputError: The input is wrong.
        NoEstimateError: One sample has no estimate. A batch has a status for each sample instead.

    Examples:
        >>> import jaxcens as jc
        >>> sample = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100).observe(jc.datasets.bearings())
        >>> round(jc.fit(jc.Weibull, sample).estimate("shape"), 4)
        2.2523
    """
    family = repaired(as_family(family), repair)
    if is_traced(sample := as_sample(sample, family, formulas := formulas_for_any_family(model, stress)), fix):
        raise InputError("fit cannot run under jit, grad or vmap. Use jc.mle there, or give fit the whole batch.")
    if repair is not None and not has_repairs(sample):
        raise InputError("--repair is for a system's repairs. Read them with --system or --layout repairs.")
    observed = with_units_named(Observed(jax.tree.map(np.asarray, sample), Observed.of(sample).source), formulas)
    family, fix = for_readings(family, observed, formulas, fix, threshold, start, errors)
    check_histories(observed, family.traits.repair)
    observed = with_zeros_settled(observed, family, zero_below)
    sample, single = observed.sample, not sample.batch_shape
    family = with_groups_joined(
        for_causes(family, sample.causes, masked_share(sample)), prior, sample.groups, chains_of(order)
    )
    built, sample = model_of_sample(family, sample, fix, share, model, stress)
    observed = Observed(sample, observed.source)

    def example() -> Observations:
        one = sample if single else sample[(0,) * len(sample.batch_shape)]
        return built.observations(jax.tree.map(lambda x: np.asarray(x)[None], one))

    settings = method, interval, level, side, prior, loss, optimizer, order, sample.groups
    procedure = Procedure.of(built, *settings, example, lambda: scheme_for_resamples(observed))
    if single and interval is None:
        procedure = procedure.with_interval(procedure.estimator.interval_for_one_sample)
    conditions = conditions_of(at, procedure.model)
    if (
        single
        and has_repairs(sample)
        and not (quantities or callable(method) or family.traits.repair or (built.needs_conditions and not conditions))
    ):
        quantities = [f"{kind}({observed.record.lower.max():g})" for kind in OF_REPAIRS]
    asked = named_estimands(quantities, procedure.model, sample.groups, conditions, has_repairs(sample))
    _refuse_outside_support(observed, procedure.model)
    batch = Batch(observed, procedure, checked_seed(seed))
    procedure.check(batch.pattern, asked)
    procedure.interval_method.scheme_for(observed)
    if single and not (procedure.bayes_settings or isinstance(procedure.estimator, OwnNumbers)):
        refuse_what_has_no_failures(procedure, observed, batch.pattern)
    procedure, estimate = _estimated(batch, procedure)
    if interval is None and procedure.interval_method.name == "profile" and is_slow_to_profile(procedure.model):
        procedure = procedure.with_interval("log-wald")
    found = Fit(Solution(batch, procedure, estimate, asked, conditions))
    if single and found.status != Status.CONVERGED.label:
        raise_without_estimate(found)
    # Fits of lives have always had profile limits here, and programs rely on that.
    return with_limits_that_hold(found) if single and interval is None and has_readings(sample) else found
