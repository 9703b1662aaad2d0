"""What a fit says, in a few sentences for a reader who is no statistician."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcens.checks.goodness import goodness_of_fit
from jaxcens.data.sample import has_repairs
from jaxcens.families.causes import Competing
from jaxcens.fitting.document import fewest_failures
from jaxcens.fitting.few_failures import FEW_FAILURES
from jaxcens.fitting.result import Fit
from jaxcens.fitting.text import costs_and_availability, supported
from jaxcens.quantities.estimand import RUN_TO_FAILURE
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import InputError

_MOST_SENTENCES = 4
_RESAMPLES = 499
_MOST_WORK = 5000
_SIGNIFICANT = 0.05
# The families whose hazard rises at every age if the shape is above 1, and falls if it is below.
_WEARING_BY_SHAPE = ("weibull", "weibull3", "gamma", "generalized-exponential")
_IN_TIME = ("mean", "quantile", "residual-life", "mtbf", "replacement")
# In times the oldest age on record.
_FAR = 1.5


def _subject(request: NamedEstimand, name: str, unit: str) -> str:
    quantity, where = request.quantity, name.partition("[")[2].removesuffix("]").replace("][", ", ")
    where = f" ({where})" * bool(where)
    match quantity.kind:
        case "quantile":
            return f"B{100 * quantity.argument:g} life{where}, the age by which {100 * quantity.argument:g}% fail,"
        case "reliability":
            return f"The share of units that outlast {quantity.argument:g}{unit}{where}"
        case "mean":
            return f"The mean life{where}"
        case "mtbf":
            return f"The mean time between repairs at the age of {quantity.argument:g}{unit}{where}"
        case "repairs":
            return f"A system's number of repairs by the age of {quantity.argument:g}{unit}{where}"
        case "replacement":
            return f"The best age for replacement{where}"
        case "replacement-cost":
            return f"The least long-run cost for each {unit.strip().removesuffix('s') or 'unit of time'}{where}"
    return f"The value of {name}"


def _number(entry: dict[str, Any], field: str) -> str:
    text = supported(entry, field)
    return f"{int(text):,}" if text.isdigit() else text


def _limits(entry: dict[str, Any], table: dict[str, Any], unit: str) -> str:
    ends = [end for end in ("lower", "upper") if entry[end] is not None and end not in entry.get("unbounded", ())]
    how = f"With {100 * table['level']:g}% {'probability' if 'prior' in table else 'confidence'} it is"
    if len(ends) == 2:
        return f" {how} between {_number(entry, 'lower')} and {_number(entry, 'upper')}{unit}."
    if ends:
        return f" {how} {'at least' if ends == ['lower'] else 'at most'} {_number(entry, ends[0])}{unit}."
    return " It has no limits."


def _stated(subject: str, entry: dict[str, Any], table: dict[str, Any], unit: str) -> str:
    if entry["value"] is None and entry.get("median") is not None:  # a posterior without a mean
        entry = entry | {"value": entry["median"]}
    value = "has no estimate" if entry["value"] is None else f"is about {_number(entry, 'value')}{unit}"
    return f"{subject} {value}.{_limits(entry, table, unit)}"


def _answers(fit: Fit, table: dict[str, Any], unit: str) -> Iterator[str]:
    """About what was asked; or else B10 life, with the mean life of an exponential."""
    solution, entries = fit.solution, table["estimates"] | table["b10_life"]
    asked = [x for x in solution.requests if x.quantity.kind not in ("parameter", "rate", "at", "weight", "tau")]
    if not asked and table["distribution"] == "exponential" and "scale" in entries:
        yield _stated("The MTBF", entries["scale"], table, unit)
    if not (asked := asked or [x for x in solution.b10_lives if not x.quantity.view] or solution.b10_lives):
        yield "No conditions of use were given, so there is no life to state. Add them with --at."
    named = [(request, name) for request in asked for name, _ in request.columns]
    for request, name in named[:_MOST_SENTENCES]:
        entry, own = entries[name], unit * (request.quantity.kind in _IN_TIME)
        subject = _subject(request, name, unit)
        if entry.get("note") == RUN_TO_FAILURE:
            yield f"{subject} does not exist, because {RUN_TO_FAILURE}"
        elif entry.get("never_reached"):
            yield f"{subject} is never reached, since only a fraction of the units can fail."
        else:
            yield _stated(subject, entry, table, own)
    if len(named) > _MOST_SENTENCES:
        yield f"The table has {len(named) - _MOST_SENTENCES} more."


def _by_shape(name: str, entry: dict[str, Any], table: dict[str, Any]) -> str:
    where = f" ({name.partition('[')[2].removesuffix(']').replace('][', ', ')})" * ("[" in name)
    shape, lower, upper = f"the shape is about {_number(entry, 'value')}", entry["lower"], entry["upper"]
    if lower is not None and lower > 1:
        return f"The units are wearing out{where}: {shape}, and its lower limit is above 1."
    if upper is not None and upper < 1:
        return f"Failures grow rarer with age{where}, so there is no wear-out: {shape}, and its upper limit is below 1."
    if table["side"] != "both" or lower is None:
        return f"Wear-out is not shown{where}: {shape}, but no lower limit puts it above 1."
    return f"The data do not settle whether the units are wearing out{where}: {shape}, but its limits include 1."


def _by_hazard(fit: Fit) -> Iterator[str]:
    """For a family that has no one parameter for it."""
    record = fit.solution.record
    times = record.upper[~record.is_running & (record.upper > 0)]
    if fit.sample.groups or len(set(times)) < 2:
        yield "This model has no one number for wear-out. The plot of the hazard shows how the rate of failure changes."
        return
    with own_settings():
        first, last = map(float, fit.distribution.hazard(np.array([times.min(), times.max()])))
    course = "rises, as with wear-out" if last > first else "falls, which speaks against wear-out"
    yield f"From the first failure to the last, the fitted rate of failure {course}. That is an estimate, and no test."


def _wear(fit: Fit, table: dict[str, Any]) -> Iterator[str]:
    family: Any = fit.solution.family
    parts = {x.name for x in (family.recipe.parts if issubclass(family, Competing) else [family])}
    shapes = {name: x for name, x in table["estimates"].items() if name.partition("[")[0] == "shape"}
    if "trend" in table and (test := table["trend"]["laplace"])["statistic"] is not None:
        course = "more often" if test["statistic"] > 0 else "less often"
        verdict = f"Repairs come {course} as" if test["p_value"] < _SIGNIFICANT else "Repairs show no clear trend as"
        yield f"{verdict} the systems age (Laplace's test, p = {test['p_value']:.2g})."
    elif parts == {"exponential"}:
        yield "This model assumes a constant rate of failure, so it cannot show wear-out."
    elif "shape" in table["fixed"]:
        yield f"The shape was assumed to be {table['fixed']['shape']:g}, so these data say nothing of wear-out."
    elif parts <= set(_WEARING_BY_SHAPE) and 0 < len(shapes) <= _MOST_SENTENCES:
        yield from (_by_shape(name, entry, table) for name, entry in shapes.items())
    elif "trend" not in table:
        yield from _by_hazard(fit)


def adequacy(fit: Fit) -> str:
    """Whether the model fits, by Anderson and Darling's test."""
    name = fit.solution.family.name
    is_quick = min(fit.sample.n, 100 * fit.solution.batch.rows) * fit.solution.procedure.fitting_cost <= _MOST_WORK
    try:
        p_value = goodness_of_fit(fit, _RESAMPLES)["anderson_darling"]["p_value"] if is_quick else np.nan
    except InputError:
        p_value = np.nan
    if np.isnan(p_value):
        return f"The fit of the {name} model was not tested here. Judge it by how well the data follow it in the plots."
    test = f"Anderson-Darling test, p = {p_value:.2g}"
    if p_value < _SIGNIFICANT:
        return f"The {name} model does not fit these data well ({test}). Try others before you rely on these numbers."
    weak = ", but so few failures would reveal only a gross misfit" * bool(fit.sample.failures < FEW_FAILURES)
    return f"Nothing speaks against the {name} model ({test}){weak}."


def _beyond_the_data(fit: Fit, table: dict[str, Any], unit: str) -> Iterator[str]:
    record, entries = fit.solution.record, table["estimates"] | table["b10_life"]
    oldest, ages = np.where(record.is_running, record.lower, record.upper).max(), [0.0]
    for request in fit.solution.in_the_table:
        if request.quantity.kind in ("reliability", "hazard", "repairs", "mtbf"):
            ages.append(request.quantity.argument)
        elif request.quantity.kind in _IN_TIME and not request.quantity.view:
            ages += [entries[name]["value"] or 0 for name, _ in request.columns]
    if max(ages) > _FAR * oldest > 0:
        yield (
            f"no unit was watched beyond {oldest:.4g}{unit}. What is said of later ages rests on the model's form, "
            "which the limits take as given."
        )


def of_fit(fit: Fit, unit: str) -> tuple[list[str], list[str]]:
    """The findings, and what to doubt. `unit` follows each time, with its space."""
    table, (failures, place) = fit.to_dict(), fewest_failures(fit)
    if has_repairs(fit.sample):
        seen = f"The {table['systems']:,} system{'s' * (table['systems'] > 1)} had {table['failures']:,} repairs."
    else:
        failed = "all" if table["n"] == table["failures"] else f"{table['failures']:,}"
        seen = f"Of {table['n']:,} units, {failed} failed."
    findings, doubts = [" ".join([seen, *_answers(fit, table, unit)])], list(table["warnings"])
    if fit.status == "converged" and fit.solution.has_a_distribution:
        findings += [" ".join(_wear(fit, table)), " ".join(costs_and_availability(table)), adequacy(fit)]
        doubts += _beyond_the_data(fit, table, unit)
    if table["interval"].startswith("calibrated") and failures < FEW_FAILURES:
        findings.append(
            f"Only {failures:.0f} failed{place and f' ({place})'}, so the limits are calibrated by simulation to "
            "keep their confidence."
        )
    elif fit.solution.remark:
        doubts.append(fit.solution.remark)
    return list(filter(None, findings)), doubts
