"""Why one sample has no estimate, and what its owner can do about it."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.causes import has_cause
from jaxcens.data.covariates import written
from jaxcens.data.curves import lynden_bell
from jaxcens.data.levels import failures_of, table_of
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.families import FAMILIES
from jaxcens.families.composite import Composite
from jaxcens.families.mixtures import Mixture
from jaxcens.fitting.parts import failures_by_cause
from jaxcens.fitting.result import Fit
from jaxcens.models.columns import Part
from jaxcens.models.formula_model import FormulaModel
from jaxcens.models.model import Model
from jaxcens.models.quantities import B10_LIFE
from jaxcens.models.status import Status
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import NoEstimateError

_MOST_NAMED = 6


def _refuse_levels_without_failures(model: FormulaModel, sample: Sample) -> None:
    """A level of a factor has a coefficient to itself, which would run off."""
    table, failures, categories = table_of(sample), failures_of(sample), dict(model.design.categories)
    for formula in model.design.formulas.formulas if failures.any() else ():
        for factor in (term[0] for term in formula.terms if len(term) == 1 and term[0] in categories):
            if factor.variable == model.design.formulas.changing or any(factor.text in name for name in model.known):
                continue
            if empty := [x for x in categories[factor] if not (Part(factor, x).of(table) * failures).any()]:
                numeric = "" if isinstance(empty[0], str) else f", use {factor.variable} as a number"
                raise NoEstimateError(
                    f"no unit failed at {factor.variable}={', '.join(map(written, empty[:_MOST_NAMED]))}, so the "
                    f"{formula.parameter} there has no estimate. Merge that level with another{numeric}, leave its "
                    "rows out, or give priors to the method nuts.",
                    Status.NO_FAILURES.label,
                )


def _refuse_causes_without_failures(model: Model, sample: Sample) -> None:
    family: Any = model.family
    record = sample._to_record()
    for j, (cause, count) in enumerate(failures_by_cause(record, family._causes).items()):
        is_free = len(family._of_part(j, model.fixed)) < len(family._recipe.parts[j].parameters)
        if (
            not count
            and is_free
            and record.cause is not None
            and not has_cause(record.cause, j)[~record.is_running].any()
        ):
            message = (
                f"no unit failed by the cause {cause!r}, so it has no estimate. Leave it out, or fix its parameters."
            )
            raise NoEstimateError(message, Status.NO_FAILURES.label)


def refuse_what_has_no_failures(model: Model, sample: Sample) -> None:
    if model.family._causes and sample.failures:
        _refuse_causes_without_failures(model, sample)
    if isinstance(model, FormulaModel):
        _refuse_levels_without_failures(model, sample)


def _under_truncation(found: Fit, record: Record) -> str:
    """As life grows, the density over the window tends to a power of the time, which the data do measure."""
    message = (
        "the MLE does not exist, because of the right truncation: these data are as likely, or more so, if nearly all "
        "units fail after the last cutoff. So they cannot tell how many are missing. What they do show is life among "
        f"the units that fail by {record.cutoff.max():g}"  # type: ignore[union-attr]
    )
    if not record.labels and (curve := lynden_bell(record)):
        message += f", whose median is {curve[0][np.searchsorted(curve[1], 0.5)]:g}"
    return f"{message}. To go further, fix the scale or location with --fix, or give it a prior."


def _of_simpler(found: Fit) -> str:
    """The fit of the family that a mixture or a limited population has turned into."""
    model, family = found._procedure.model, found._family
    for simpler in model.limiting_models if not found.sample.groups else ():
        estimate = found._batch.estimate(dataclasses.replace(found._procedure, model=simpler))
        if not estimate.status.any() and estimate.loglik.item() > found._estimate.loglik.item() - 1e-3:
            with own_settings():
                values = ", ".join(
                    f"{name}={float(x[0]):.5g}" for name, x in simpler.distribution(estimate.point)._values.items()
                )
            return f" The best is the {simpler.family.name} with {values}. Fit that."
    if issubclass(family, Mixture):
        return " A part's life grows without end, or its weight goes to 0. Try limited(...), or fewer parts."
    return " The fraction goes to 1. Fit the plain family."


def _of_parts(found: Fit, code: Status) -> str:
    family: Any = found._family
    if family._causes:
        counts = failures_by_cause(found.sample._to_record(), family._causes)
        fewest = min(counts, key=counts.__getitem__)
        return (
            f"{code.message.partition(':')[0]}: the cause {fewest!r} has too few failures ({counts[fewest]}). "
            "Give --share shape, fix its shape, or give it a one-parameter family."
        )
    if code == Status.DEGENERATE:
        order = ", or puts the parts out of the order of their medians" * (len(set(family._recipe.parts)) > 1)
        return (
            f"no estimate was found: each maximum shrinks a part on to a few failures that lie close together{order}. "
            "Fit fewer parts, or give --share shape."
        )
    return code.message + (_of_simpler(found) if code == Status.BEST_IS_A_LIMIT else "")


def _under_formulas(code: Status, sample: Sample) -> str:
    failures = failures_of(sample)
    if code != Status.NO_FAILURES or not failures.any():
        return code.message
    named = "; ".join(filter(None, (sample.groups[g] for g in np.flatnonzero(failures)[:_MOST_NAMED])))
    where = f"only at {named}" if named and np.count_nonzero(failures) <= _MOST_NAMED else "at too few stresses"
    return (
        f"the MLE does not exist: units failed {where}, so the likelihood grows as life elsewhere does, without end. "
        "Hold a coefficient with --fix, leave a term out, or give priors to the method nuts."
    )


def _runaways(found: Fit, group: int) -> str:
    """Which parameters were still running off when the search ended, and where to."""
    model = found._procedure.model
    if found._estimate.drift is None or model.has_formulas:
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


def raise_without_estimate(found: Fit) -> None:
    """Unless what was asked for is the one-sided limit that a test without failures does have."""
    procedure, sample = found._procedure, found.sample
    group, code = next((g, Status(code)) for g, code in enumerate(np.ravel(found._estimate.status)) if code)
    of_all = procedure.model.structure.is_joint and np.all(found._estimate.status == code)
    place, family = f"group {sample.groups[group]!r}: " if sample.groups and not of_all else "", procedure.model.family
    message = _under_formulas(code, sample) if procedure.model.has_formulas else place + code.message
    if sample.exact.cutoff is not None and code in (Status.BEST_IS_A_LIMIT, Status.NOT_CONVERGED):
        raise NoEstimateError(place + _under_truncation(found, sample._to_record()), code.label)
    if issubclass(family, Composite):
        is_about_parts = sample.failures and not procedure.bayes_settings
        raise NoEstimateError(place + _of_parts(found, code) if is_about_parts else message, code.label)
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
