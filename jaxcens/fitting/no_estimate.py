"""Why one sample has no estimate, and what its owner can do about it."""

import numpy as np

from jaxcens.data.covariates import written
from jaxcens.data.levels import failures_of, table_of
from jaxcens.data.sample import Sample
from jaxcens.families import FAMILIES
from jaxcens.fitting.result import Fit
from jaxcens.models.columns import Part
from jaxcens.models.formula_model import FormulaModel
from jaxcens.models.quantities import B10_LIFE
from jaxcens.models.status import Status
from jaxcens.support.errors import NoEstimateError

_MOST_NAMED = 6


def refuse_levels_without_failures(model: FormulaModel, sample: Sample) -> None:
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
    message = (f"group {sample.groups[group]!r}: " if sample.groups and not of_all else "") + code.message
    message = _under_formulas(code, sample) if procedure.model.has_formulas else message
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
