"""Why one sample has no estimate, and what its owner can do about it."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.bayes.importance import Importance
from jaxcens.data.causes import has_cause
from jaxcens.data.covariates import written
from jaxcens.data.curves import lynden_bell
from jaxcens.data.levels import failures_of, table_of
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import DataPattern
from jaxcens.families import FAMILIES
from jaxcens.families.by_group import ByGroup
from jaxcens.families.composite import Composite
from jaxcens.families.copulas import Dependent
from jaxcens.families.tampered import Tampered
from jaxcens.fitting.blame import blamed_level, named
from jaxcens.fitting.cures import Cures, offered
from jaxcens.fitting.parts import failures_by_cause
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.formulas.design import Part
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.quantities.names import B10_LIFE
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import NoEstimateError

_MOST_NAMED = 6
_WITHOUT_SPREAD = (Status.ONLY_FAILURE_IS_LAST, Status.FAILURES_TIED, Status.ONE_TIME_FITS_ALL, Status.NO_TREND)


def _refuse_levels_without_failures(model: Model, sample: Sample, cures: Cures) -> None:
    """A level of a factor has a coefficient to itself, which would run off."""
    failures, categories = failures_of(sample), dict(model.design.categories)
    for formula in model.design.formulas.formulas if failures.any() else ():
        for factor in (term[0] for term in formula.terms if len(term) == 1 and term[0] in categories):
            if factor.variable == model.design.formulas.changing or any(factor.text in name for name in model.known):
                continue
            if empty := [x for x in categories[factor] if not (Part(factor, x).of(table_of(sample)) * failures).any()]:
                numeric = None if isinstance(empty[0], str) else f"use {factor.variable} as a number"
                raise NoEstimateError(
                    f"no unit failed at {factor.variable}={', '.join(map(written, empty[:_MOST_NAMED]))}, so the "
                    f"{formula.parameter} there has no estimate."
                    + offered("merge that level with another", numeric, "leave its rows out", cures.method("nuts")),
                    Status.NO_FAILURES.label,
                )


def _refuse_causes_without_failures(model: Model, record: Record) -> None:
    family: Any = model.family
    for j, (cause, count) in enumerate(failures_by_cause(record, family.traits.causes).items()):
        is_free = not set(family.parameters_of_cause(j)) <= model.fixed.keys()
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


def refuse_what_has_no_failures(procedure: Procedure, observed: Observed, pattern: DataPattern) -> None:
    model, sample = procedure.model, observed.sample
    if model.family.traits.causes and sample.failures:
        _refuse_causes_without_failures(model, observed.record)
    _refuse_levels_without_failures(model, sample, Cures(procedure, pattern))


def _under_truncation(found: Fit, record: Record, cures: Cures) -> str:
    """As life grows, the density over the window tends to a power of the time, which the data do measure."""
    message = (
        "the MLE does not exist, because of the right truncation: these data are as likely, or more so, if nearly all "
        "units fail after the last truncation age. So they cannot tell how many are missing. What they do show is "
        "life among "
        f"the units that fail by {record.right_truncation.max():g}"  # type: ignore[union-attr]
    )
    if not record.labels and (curve := lynden_bell(record)):
        message += f", whose median is {curve[0][np.searchsorted(curve[1], 0.5)]:g}"
    is_free = {"scale", "mu"} & set(found.solution.model.estimated)
    return f"{message}." + offered(
        "to go further, fix the scale or location with --fix" if is_free else None, cures.method("nuts")
    )


def _of_simpler(found: Fit) -> str:
    """The fit of the family that a mixture or a limited population has turned into."""
    model, family = found.solution.model, found.solution.family
    for simpler in model.limiting_models if not found.sample.groups else ():
        estimate = found.solution.batch.estimate(dataclasses.replace(found.solution.procedure, model=simpler))
        if not estimate.status.any() and estimate.loglik.item() > found.solution.estimate.loglik.item() - 1e-3:
            with own_settings():
                values = ", ".join(
                    f"{name}={float(x[0]):.5g}"
                    for name, x in simpler.distribution(estimate.params).parameter_values.items()
                )
            return f" The best is the {simpler.family.name} with {values}. Fit that."
    if "mixture(" in family.name:
        return " A part's life grows without end, or its weight goes to 0. Try limited(...), or fewer parts."
    return " The fraction goes to 1. Fit the plain family."


def _of_parts(found: Fit, code: Status, group: int | None, cures: Cures) -> str:
    family: Any = found.solution.family
    if issubclass(family, ByGroup):
        return _with_cures(code, cures)
    if issubclass(family, Tampered):
        return f"{code.reason} Each step needs failures, or else a fixed acceleration."
    if issubclass(family, Dependent) and code in (Status.BEST_IS_A_LIMIT, Status.NOT_CONVERGED):
        return (
            "the MLE does not exist: the dependence goes to an end of its range, where the causes are independent "
            "or act "
            "as one. Leave the copula out, try another, or hold it with --fix dependence=VALUE."
        )
    is_of_a_weight = family.traits.has_weights and code in (Status.BEST_IS_A_LIMIT, Status.DEGENERATE)
    if family.traits.causes and not (is_of_a_weight or (family.traits.repair and code == Status.BEST_IS_A_LIMIT)):
        record = found.solution.record
        counts = failures_by_cause(
            record if group is None else record.take(record.group == group), family.traits.causes
        )
        fewest = min(counts, key=counts.__getitem__)
        simpler = len(family.parameters_of_cause(family.traits.causes.index(fewest))) > 1
        return f"{code.message.partition(':')[0]}: the cause {fewest!r} has too few failures ({counts[fewest]})." + (
            offered(
                cures.share_spread(), cures.fix_spread(fewest), "give it a one-parameter family" if simpler else None
            )
            if counts[fewest]
            else offered(
                "merge it with another cause", "pool the groups with --group none" if group is not None else None
            )
        )
    if family.traits.repair:
        record = found.solution.record
        if code == Status.NOT_CONVERGED and (record.is_exact & (record.lower == record.entry)).any():
            return (
                "no maximum was found: with two repairs at one age, the likelihood can grow without end as q goes to "
                "0. Count them as one, or use minimal repair."
            )
        if code == Status.BEST_IS_A_LIMIT and len(found.solution.model.free) > len(family.recipe.parts[0].parameters):
            return "q goes to an end of its range, 0 or 1. Give --repair perfect or minimal: compare ranks them."
        return _with_cures(code, cures)
    if code == Status.DEGENERATE:
        order = ", or puts the parts out of the order of their medians" * (len(set(family.recipe.parts)) > 1)
        return (
            f"no estimate was found: each maximum shrinks a part on to a few failures that lie close together{order}."
        ) + offered("fit fewer parts", cures.share_spread())
    return _with_cures(code, cures) + (_of_simpler(found) if code == Status.BEST_IS_A_LIMIT else "")


def _with_cures(code: Status, cures: Cures) -> str:
    """The status's reason, with those of its usual cures that apply to this fit."""
    if code in _WITHOUT_SPREAD:
        return code.reason + offered(cures.fix_spread(), cures.one_parameter())
    if code == Status.UNBOUNDED:
        return code.reason + offered(cures.method("mps") or cures.fix_spread())
    if code == Status.DEGENERATE:
        return code.reason + offered(cures.fix_any(), "fit a simpler family")
    return code.message


def _under_formulas(found: Fit, code: Status, cures: Cures) -> str | None:
    model: Any = found.solution.model
    failures = failures_of(found.sample)
    if code in _WITHOUT_SPREAD or found.solution.procedure.bayes_settings or not failures.any():
        return None
    reason = blamed_level(model, found.sample, found.solution.record)
    if reason is None and code == Status.NO_FAILURES:
        places = named(np.array(found.sample.groups)[failures > 0])
        where = f"only at {places}" if places else "at too few stresses"
        reason = f"units failed {where}, so the likelihood grows as life elsewhere does, without end"
    if reason is None:
        return None
    fewer = "fit it without the formula and the stress" if model.design.stress else "leave a term out"
    return f"the MLE does not exist: {reason}." + offered(cures.fix_any(), fewer, cures.method("nuts"))


def _runaways(found: Fit, group: int) -> str:
    """Which parameters were still running off when the search ended, and where to."""
    model = found.solution.model
    if found.solution.estimate.drift is None or model.estimated != model.free:
        return ""
    drifts = [np.ravel(x) for x in found.solution.estimate.drift]
    drift = np.array([x[np.abs(x).argmax() if model.structure.is_joint else group] for x in drifts])
    ends = [
        f"{name} goes to {(allowed.highest if step > 0 else allowed.lowest):g}".replace("to inf", "to infinity")
        for name, allowed, step in zip(
            model.free, map(model.family.parameters.__getitem__, model.free), drift, strict=True
        )
        if abs(step) > max(np.abs(drift).max() / 10, 1e-3)
    ]
    return f" It rises as {' and '.join(ends)}." if ends else ""


def _of_readings(found: Fit, code: Status, cures: Cures) -> str:
    model, rows = found.solution.model, found.solution.record
    bends = "hold the power, as with --fix power=1" if "power" in model.free else cures.fix_any()
    if code == Status.INVALID_DATA:
        return f"some readings are impossible under {model.family.name}."
    if rows.units <= model.size(len(rows.labels) or 1) or (
        len(set(rows.lower[rows.lower > 0])) < 2 and "power" in model.free
    ):
        return "the MLE does not exist: there are too few readings or times to tell the parameters apart." + offered(
            bends
        )
    return (
        "no estimate was found. The readings may show too little wear, or too little scatter, to tell the parameters "
        f"apart; or they may not have this model's shape.{_runaways(found, 0)}"
    ) + offered(bends, "let compare try the other models", cures.method("nuts"))


def raise_without_estimate(found: Fit) -> None:
    """Unless what was asked for is the one-sided limit that a test without failures does have."""
    procedure, sample = found.solution.procedure, found.sample
    group, code = next((g, Status(code)) for g, code in enumerate(np.ravel(found.solution.estimate.status)) if code)
    of_all = procedure.model.structure.is_joint and np.all(found.solution.estimate.status == code)
    place, family = f"group {sample.groups[group]!r}: " if sample.groups and not of_all else "", procedure.model.family
    cures = Cures(procedure, found.solution.batch.pattern)
    message = place + _with_cures(code, cures)
    if code == Status.NOT_CONVERGED and isinstance(procedure.estimator, Importance):
        raise NoEstimateError(
            f"{place}no estimate was found: the posterior has no mode, or is so far from a t distribution that the "
            "importance weights stayed poor. Use nuts, or tighter priors.",
            code.label,
        )
    if family.traits.degradation and not procedure.bayes_settings:
        raise NoEstimateError(place + _of_readings(found, code, cures), code.label)
    if procedure.model.structure.is_dense and (blamed := _under_formulas(found, code, cures)):
        raise NoEstimateError(blamed, code.label)
    if sample.exact.right_truncation is not None and code in (Status.BEST_IS_A_LIMIT, Status.NOT_CONVERGED):
        raise NoEstimateError(place + _under_truncation(found, found.solution.record, cures), code.label)
    if issubclass(family, Composite):
        if failures_of(sample)[group if place else slice(None)].any() and not procedure.bayes_settings:
            message = place + _of_parts(found, code, group if place else None, cures)
        raise NoEstimateError(message, code.label)
    if code == Status.BEST_IS_A_LIMIT:
        limits = " or ".join(limit.family.name for limit in procedure.model.limiting_models)
        cure = offered(f"fit the {limits}") if limits else offered(cures.fix_any(), "fit a simpler family")
        message += _runaways(found, group) + cure
    if code in (Status.NOT_CONVERGED, Status.IMPROPER_POSTERIOR) and not (
        family in FAMILIES.values() or family.traits.degradation
    ):
        if not family.traits.has_ends:
            message += " If this family's lifetimes do not fill all positive times, give it a method support(self)."
        elif procedure.model.support_moves and not procedure.model.ends:
            message += " An estimate on the edge of the support is found only if that end is itself a parameter."
    if code == Status.NO_FAILURES and not sample.groups and procedure.level > 0.5:
        if np.isnan(life := found.interval(B10_LIFE, "none", side="lower").lower):
            asking = " and give --side lower" * (procedure.side != "lower")
            message += offered((fix := cures.fix_spread()) and f"for a lower limit on life, {fix}{asking}")
        elif procedure.side != "both":
            return
        else:
            message += f" With {100 * procedure.level:g}% confidence B10 life is at least {life:.5g}: see --side lower."
    raise NoEstimateError(message, code.label)
