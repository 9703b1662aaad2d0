"""One sample's fit as a JSON document, with what its reader should be warned of."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from jaxcens.data.fleet_curves import warnings_about_gaps
from jaxcens.data.levels import failures_of, table_of
from jaxcens.data.sample import Sample, has_readings, has_repairs
from jaxcens.data.usage import Usage
from jaxcens.estimators.base import Summary
from jaxcens.families.ranges import CORRELATION, LINK_ENDS, SPREAD
from jaxcens.families.recipes import reported_values, tied_of, untied
from jaxcens.fitting.adequacy import chi_square_test, extrapolations, tests_of, warnings_about_the_model
from jaxcens.fitting.estimates import Estimates
from jaxcens.fitting.lots import of_lots, warnings_about_lots
from jaxcens.fitting.parts import failures_by_cause, of_causes
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.systems import of_systems
from jaxcens.fitting.wear import doubts_about_the_model, independent_counts, of_readings
from jaxcens.formulas.formulas import Formulas
from jaxcens.intervals.chi_square import ChiSquare
from jaxcens.intervals.resampling import Simulated
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.quantities.estimand import Estimand, family_behind
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.parallel import on_threads
from jaxcens.runtime.settings import own_settings
from jaxcens.support.tables import FORMAT, plain

_FEW_FAILURES = 10
_MOST_LISTED = 200
_MUCH_BELOW_ZERO = 0.01
_NO_SPREAD = (
    "the lots differ no more than chance would make them. Their spread may still be as high as its upper limit."
)
_ON_BOUNDARY = (
    "the data go against the order, so the estimate lies on its boundary, where {}. The errors and limits are those "
    "without the order, which hold there too."
)
_ABRUPT_WITH_LIMITS = "an estimated end of the support has no standard error, nor has what moves with it."
_ABRUPT = f"{_ABRUPT_WITH_LIMITS} For limits, use the MLE with the interval profile or calibrated."


def _is_no_spread(quantity: Estimand, summary: Summary) -> bool:
    """Whether the lots' spread is estimated at 0, and not held there."""
    return quantity.range == SPREAD and bool(summary.value == 0 != summary.upper)


def _entry(fit: Estimates, quantity: Estimand, summary: Summary) -> dict[str, Any]:
    procedure = fit.solution.procedure
    entry = {field: getattr(summary, field) for field in ("value", "se", "lower", "upper")}
    if procedure.bayes_settings:
        entry["median"] = summary.median
    ends = {"lower": quantity.range.lowest} if quantity.range not in LINK_ENDS else {}
    ends |= {"upper": quantity.range.highest} if quantity.range != CORRELATION else {}
    if unbounded := [name for name, end in ends.items() if entry[name] == end]:
        entry["unbounded"] = unbounded
    if isinstance(procedure.interval_method, Simulated) and not math.isnan(summary.without_estimate):
        entry["resamples_without_estimate"] = int(summary.without_estimate)
    if summary.value == np.inf and family_behind(quantity, fit.solution.family).traits.may_never_fail:
        entry |= {"never_reached": True, "note": "this is never reached, since only a fraction of the units can fail."}
    elif quantity.range == CORRELATION and summary.status == Status.OUT_OF_RANGE:
        entry |= {
            "status": Status.OUT_OF_RANGE.label,
            "note": "one of the two effects has no spread, so they have no correlation.",
        }
    elif quantity.range == CORRELATION and abs(summary.value) > 1 - 1e-12:
        entry |= {
            "se": math.nan,
            "note": "the data cannot tell the two effects apart. Its other limit says how weak it may be.",
        }
    elif summary.status and fit.status == Status.CONVERGED.label:
        status = Status(summary.status)
        entry |= {"status": status.label, "note": quantity.why_missing(status, bool(procedure.bayes_settings))}
    elif _is_no_spread(quantity, summary):
        entry |= {"se": math.nan, "note": _NO_SPREAD}
    elif quantity.lots and procedure.estimator.maximises and procedure.interval_method.name != "none":
        entry["note"] = "a named lot has large-sample limits, which allow for the error in its own effect."
    elif summary.irregular:
        entry["note"] = _ABRUPT if math.isnan(summary.lower) else _ABRUPT_WITH_LIMITS
        if quantity.range.lowest == 0 and entry["value"] in (0, quantity.range.highest):
            entry["note"] = "this lies outside the fitted support, but perhaps not the true one, so it has no limits."
    elif (
        procedure.interval_method.name != "none"
        and math.isnan(summary.lower + 0 * min(float(summary.upper), 1))
        and not summary.status
    ):
        entry["note"] = (
            f"{procedure.interval_method} gives no limits for this."
            if procedure.interval_method.name == "own"
            else "the search for a limit failed, so it is not given. Try the interval bootstrap."
        )
    return entry


def entries_of(fit: Estimates, requests: list[NamedEstimand]) -> dict[str, dict[str, Any]]:
    return {name: _entry(fit, *own) for name, own in fit.solution.columns(requests).items()}


def _on_the_edge(fit: Estimates) -> list[str]:
    """The names of the parameters whose estimate is an end of the support, and lies on a failure."""
    exact, found = fit.sample.exact, []
    if fit.solution.procedure.bayes_settings or not exact.count.any():
        return []
    for name in fit.solution.model.edges.values():
        value = np.asarray(fit.distribution.parameter_values[name])[..., None]
        near = np.abs(exact.time - value) <= 1e-12 * (np.abs(value) + np.ptp(exact.time))
        touches, request = np.atleast_1d((near & (exact.count > 0)).any(-1)), fit.solution.estimand_for(name)
        found += [column for column, g in request.columns if (touches[g] if request.per_group else touches.any())]
    return found


def fewest_failures(fit: Estimates) -> tuple[float, str]:
    """Those of the group or the cause that has the fewest, with its name. A formula rests on all of them.

    Among measurements, whatever is independent takes their place: the units, or the readings.
    """
    model, counts = fit.solution.model, failures_of(fit.sample)
    if has_readings(fit.sample):
        counts = independent_counts(fit.solution)
    if causes := model.family.traits.causes:
        by_cause = failures_by_cause(fit.solution.record, causes)
        return min((count, f"cause {name!r}") for name, count in by_cause.items())
    if model.has_formulas or not fit.sample.groups:
        return counts.sum(), ""
    return counts.min(), f"group {fit.sample.groups[counts.argmin()]!r}"


def evidence(fit: Estimates, count: float) -> str:
    """Say what `fewest_failures` has counted."""
    if not has_readings(fit.sample):
        return f"{count:.0f} failed"
    if not fit.solution.model.lots:
        return f"{count:.0f} readings were taken"
    return f"{count:.0f} {'units' if count == fit.sample.n else 'lots'} were tested"


def warnings_of(fit: Estimates, columns: dict[str, tuple[Estimand, Summary]]) -> list[str]:
    """Return the doubts about the estimate, and about the limits in these `columns`."""
    sample, procedure, limits = fit.sample, fit.solution.procedure, fit.solution.procedure.interval_method
    groups = [f"group {label!r}: " for label in (procedure.model.reported_groups(sample.groups))] or [""]
    own = zip([""] if procedure.model.structure.is_joint else groups, fit.solution.diagnostics, strict=True)
    found = [at + text for at, diagnostics in own for text in procedure.estimator.warnings(diagnostics)]
    if fit.status != Status.CONVERGED.label:
        return [
            "no unit failed, so there is no estimate. The limits are those of the worst life that would pass the test."
        ]
    model, (failures, place) = procedure.model, fewest_failures(fit)
    is_counted = model.has_formulas and not (model.family.traits.causes or has_readings(sample))
    coefficients = len(model.estimated) if is_counted else 0
    is_rough = (limits.large_sample or limits.name == "bootstrap") and not fit.solution.remark
    if is_rough and failures < _FEW_FAILURES * max(coefficients - 1, 1):
        cure = " The interval calibrated holds its level better." if procedure.estimator.maximises else ""
        beside = f", for {len(model.estimated)} coefficients" if failures >= 5 * _FEW_FAILURES else ""
        found.append(
            f"{place and f'{place}: '}only {evidence(fit, failures)}{beside}. The {limits.name} limits rest on a "
            f"large-sample approximation, so they can miss more often than their level says.{cure}"
        )
    if noisy := [name for name, (_, summary) in columns.items() if summary.noisy]:
        found.append(f"the limits of {', '.join(noisy)} are so far out that their simulation error is above 0.5%.")
    if isinstance(limits, Simulated) and any(s.doubtful and not s.noisy for _, s in columns.values()):
        found.append("more than a tenth of the resamples had no estimate. The limits come from the others.")
    with own_settings():
        dist = (
            model.distribution(fit.solution.centre.params)
            if model.family.traits.real_line or model.support_moves
            else None
        )
        below = np.max(-np.expm1(dist.log_survival(0.0))) if dist and model.family.traits.real_line else 0
        irregularity = dist.without_stress().irregularity_note() if dist and model.support_moves else None
    if below > _MUCH_BELOW_ZERO and not fit.solution.record.is_negative.any():
        found.append(f"this fit gives {below:.0%} of the units a negative life. Prefer a family of positive times.")
    if on_edge := _on_the_edge(fit):
        found.append(
            f"the estimate of {', '.join(on_edge)} lies on a failure, at the edge of the support. It errs to one side."
        )
    elif procedure.model.support_moves and "wald" in procedure.estimator.intervals:
        found += filter(None, [irregularity])
    astray = [
        name
        for name, (quantity, summary) in columns.items()
        if summary.lower < quantity.range.lowest or summary.upper > quantity.range.highest
    ]
    if astray:
        better = "profile or log-wald" if procedure.estimator.maximises else "log-wald"
        found.append(f"the {limits.name} limits of {', '.join(astray)} pass the values that it can take. Use {better}.")
    return found


def _about_pooled_groups(fit: Estimates) -> list[str]:
    formulas, table = fit.solution.model.design.formulas, fit.sample.covariates
    if not (formulas.formulas and table and "group" in table.values) or "group" in map(str.lower, formulas.wanted):
        return []
    return [
        "the data have groups, which no formula uses, so the fit takes them to be alike. To let them differ, add "
        f"group to a formula, as in '{formulas.texts[0]} + group'."
    ] * (np.ptp(table.values["group"]) > 0).item()


def _of_the_order(fit: Estimates) -> dict[str, Any]:
    """Return the restrictions, and each two neighbours in them whose estimates have met."""
    procedure, estimate = fit.solution.procedure, fit.solution.without_costly_limits
    pairs = (pair for chain in procedure.order if procedure.ordered for pair in itertools.pairwise(chain))
    met = [f"{a} = {b}" for a, b in pairs if np.isclose(estimate(a).value, estimate(b).value, 1e-8, 0).any()]
    return {"order": procedure.order_texts, "on_boundary": met} if procedure.order else {}


def _of_usage(usage: Usage) -> dict[str, Any]:
    return {"distribution": usage.text, "limit": usage.limit, "warranty": usage.warranty}


def _sharing_test(fit: Estimates) -> dict[str, Any] | None:
    """The likelihood-ratio test against parameters of each group's own, if both maxima exist."""
    procedure = fit.solution.procedure
    model = procedure.model
    if model.has_formulas or not ((model.shared or tied_of(model.family)) and procedure.estimator.maximises):
        return None
    if model.fixed.keys() & set(tied_of(model.family)) or model.is_by_group:
        return None
    alone = Model.of(untied(model.family), model.fixed)
    apart = fit.solution.batch.estimate(dataclasses.replace(procedure, model=alone))
    if apart.status.any():
        return None
    groups = len(fit.sample.groups) or 1
    freedom = (len(alone.free) - len(model.free)) * groups + len(model.shared) * (groups - 1)
    return chi_square_test(2 * (apart.loglik.sum() - fit.loglik), freedom)


def _freedom(limits: ChiSquare, procedure: Procedure, sample: Sample, _: Any) -> Any:
    return limits.degrees_of_freedom(procedure.model, procedure.model.observations(sample))


def _of_chi_square(fit: Estimates) -> dict[str, Any]:
    """Return the degrees of freedom of the limits on life, with a value for each group if there are any."""
    solution, limits = fit.solution, fit.solution.procedure.interval_method.for_sample(fit.sample)
    if not isinstance(limits, ChiSquare) or fit.status != Status.CONVERGED.label:
        return {}
    lower, upper = solution.batch.run(_freedom, limits, solution.procedure)[..., 0].astype(int)
    return {"degrees_of_freedom": {"lower": lower, "upper": upper}}


def _of_formulas(fit: Estimates, formulas: Formulas, requests: list[NamedEstimand]) -> dict[str, Any]:
    sample, table, failures = fit.sample, table_of(fit.sample), failures_of(fit.sample)
    units, listed = failures + sample.right.count.sum(-1), len(failures) <= _MOST_LISTED
    return {
        "groups": [],
        "model": formulas.texts,
        "stress": formulas.stress and str(formulas.stress),
        "at": fit.solution.conditions,
        "levels": [
            {"covariates": table.row(g), "n": int(units[g]), "failures": int(failures[g])}
            for g in range(len(failures) * listed)
        ],
        **of_lots(fit.solution),
        "tests": tests_of(fit),
        "extrapolation": extrapolations(fit, [dict(one) for request in requests for one in request.conditions]),
    }


def document_of(fit: Estimates) -> dict[str, Any]:
    sample, procedure, model = fit.sample, fit.solution.procedure, fit.solution.model
    b10, requests = fit.solution.b10_lives, fit.solution.in_the_table
    if model.has_formulas:  # the tests compile beside the limits
        jobs = [lambda: fit.solution.columns(requests), lambda: _of_formulas(fit, model.design.formulas, requests)]
        every, more = on_threads(lambda job: job(), jobs)
    else:
        every, more = fit.solution.columns(requests), {}
    limits = procedure.interval_method.for_one_sample()
    simulated = limits.scheme_for(fit.solution.observed)
    return plain(
        {
            "format": FORMAT,
            "distribution": fit.solution.family.name,
            "survival": fit.solution.family.survival_formula,
            "method": str(procedure.estimator),
            "status": fit.status,
            "n": int(sample.n),
            "failures": int(sample.failures),
            "exact_failures": int(sample.exact.count.sum()),
            "groups": sample.groups,
            "scheme": sample.scheme and str(sample.scheme),
            "stop": sample.stop,
            "stopped_by": sample.stopped_by,
            "loglik": fit.loglik,
            "interval": str(procedure.interval_method),
            **_of_chi_square(fit),
            "level": procedure.level,
            "side": procedure.side,
            "simulated_scheme": simulated and str(simulated),
            "seed": fit.solution.batch.seed,
            "parameters": reported_values(fit.distribution),
            "on_edge": _on_the_edge(fit) + [name for name, own in every.items() if _is_no_spread(*own)],
            "fixed": model.held,
            "shared": list(dict.fromkeys([*tied_of(model.family), *model.shared])),
            "sharing_test": _sharing_test(fit),
            **(order := _of_the_order(fit)),
            **procedure.bayes_settings,
            "diagnostics": fit.diagnostics,
            "estimates": entries_of(fit, fit.solution.requests),
            "b10_life": entries_of(fit, b10),
            **more,
            **of_causes(fit, requests),
            **({"usage": _of_usage(sample.usage)} if sample.usage else {}),
            **(wear := of_readings(fit, more) if has_readings(sample) else {}),
            **(of_systems(fit.solution.record, model, procedure.level) if has_repairs(sample) else {}),
            "warnings": [
                *warnings_of(fit, every),
                *warnings_about_lots(more.get("lots"), model, limits, fit.solution.batch.pattern),
                *(_ON_BOUNDARY.format(pair) for pair in order.get("on_boundary", ())),
                *_about_pooled_groups(fit),
                *(doubts_about_the_model(fit.solution, wear["residual_checks"]) if wear else ()),
                *(warnings_about_gaps(fit.solution.record) if has_repairs(sample) else ()),
                *model.design.formulas.warnings(sample.covariates, fit.solution.conditions),
                *warnings_about_the_model(more.get("tests", []), more.get("extrapolation", []), bool(wear)),
            ],
        }
    )


def saved_rows(fit: Estimates) -> dict[str, Any]:
    """What a saved fit has beside its document. An open end is null. Under formulas, a row's group is its level."""
    record, sample = fit.solution.record, fit.sample
    data = {name: getattr(record, name) for name in ("lower", "upper", "count", "group", "entry")}
    if not fit.solution.may_have_lost_dates:
        data |= {"ago": record.ago, "calendar": record.calendar and record.calendar._asdict()}
    if record.cause is not None:
        data |= {"cause": record.cause, "causes": record.causes}
    if record.system is not None:
        data |= {"system": record.system, "systems": fit.solution.source.systems if fit.solution.source else ()}
    if record.specimen is not None:
        data |= {"specimen": record.specimen, "specimens": fit.solution.source.specimens if fit.solution.source else ()}
    data |= {
        name: own
        for name in ("cost", "downtime", "value", "side", "age", "vague")
        if (own := getattr(record, name)) is not None
    }
    if record.value is not None and (source := fit.solution.source):
        data["labels"] = {name: getattr(source, name) for name in ("time_label", "value_label", "unit_noun")}
    elif fit.solution.time_label:
        data["labels"] = {"time_label": fit.solution.time_label}
    if record.usage:  # its table, so that a distribution of the user's own need not be given again
        data["usage"] = record.usage
    if record.right_truncation is not None:
        data["right_truncation"] = record.right_truncation
    if fit.solution.model.has_formulas:
        table, parts = table_of(sample), [part for part, _ in sample.scheme.separate_tests] if sample.scheme else ()
        data["levels"] = {"values": table.values, "labels": dict(table.labels), "schemes": list(map(str, parts))}
    return {"data": plain(data)}
