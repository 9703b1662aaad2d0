"""What a fit says, in a few sentences for a reader who is no statistician."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcens.checks.goodness import goodness_of_fit
from jaxcens.data.sample import has_readings, has_repairs
from jaxcens.families.causes import Competing
from jaxcens.fitting.document import evidence, fewest_failures
from jaxcens.fitting.few_failures import FEW_FAILURES
from jaxcens.fitting.result import Fit
from jaxcens.fitting.text import costs_and_availability, is_power_law, trend_verdict
from jaxcens.fitting.wear import CLAIMS, SIGNIFICANT
from jaxcens.output import verdicts
from jaxcens.output.answers import IN_TIME, answers, number, place_in, stated
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import InputError
from jaxcens.support.tables import p_text, readable

_MOST_SENTENCES = 4
_RESAMPLES = 499
_MOST_WORK = 5000
_SIGNIFICANT = 0.05
# The families whose hazard rises at every age if the shape is above 1, and falls if it is below.
_WEARING_BY_SHAPE = ("weibull", "weibull3", "gamma", "generalized-exponential")
# In times the oldest age on record.
_FAR = 1.5


def _answers(fit: Fit, table: dict[str, Any], unit: str) -> Iterator[Any]:
    """State what was asked; or else B10 life, with the mean life of an exponential."""
    solution, entries = fit.solution, table["estimates"] | table["b10_life"]
    asked = [x for x in solution.requests if x.quantity.kind not in ("parameter", "rate", "at", "weight", "tau")]
    if not asked and table["distribution"] == "exponential" and "scale" in entries:
        yield stated("The MTBF", entries["scale"], table, unit)
    asked = asked or [x for x in solution.b10_lives if not x.quantity.view] or solution.b10_lives
    if not asked and solution.model.needs_conditions:
        yield "No conditions of use were given, so there is no life to state."
    yield from answers({name: entries[name] for request in asked for name, _ in request.columns}, table, unit)


def _by_shape(name: str, entry: dict[str, Any], table: dict[str, Any]) -> str:
    where = place_in(name)
    shape, lower, upper = f"the shape is about {number(entry, 'value')}", entry["lower"], entry["upper"]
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
    if "trend" in table and table["trend"]["laplace"]["statistic"] is not None:
        yield trend_verdict(table["trend"])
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
    if has_readings(fit.sample):
        checks = fit.to_dict()["residual_checks"]
        if failed := [CLAIMS[key] for key, test in checks.items() if test["p_value"] < SIGNIFICANT]:
            return f"The {name} model does not fit well: the residuals speak against the claim that {failed[0]}."
        return f"Nothing in the residuals speaks against the {name} model." if checks else ""
    name = (
        "power law" if is_power_law(name, has_repairs(fit.sample) and not fit.solution.family.traits.repair) else name
    )
    is_quick = min(fit.sample.n, 100 * fit.solution.batch.rows) * fit.solution.procedure.fitting_cost <= _MOST_WORK
    try:
        p_value = goodness_of_fit(fit, _RESAMPLES)["anderson_darling"]["p_value"] if is_quick else np.nan
    except InputError:
        p_value = np.nan
    if np.isnan(p_value):
        return f"The fit of the {name} model was not tested here. Judge it by how well the data follow it in the plots."
    test = f"Anderson-Darling test, {p_text(p_value)}"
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
        elif request.quantity.kind in IN_TIME and not request.quantity.view:
            ages += [entries[name]["value"] or 0 for name, _ in request.columns]
    if max(ages) > _FAR * oldest > 0:
        yield (
            f"no unit was watched beyond {readable(oldest)}{unit}. What is said of later ages rests on the model's "
            "form, which the limits take as given."
        )


def seen_so_far(fit: Fit) -> str:
    """Say what the data hold."""
    table = fit.to_dict()
    if has_repairs(fit.sample):
        systems = f"{table['systems']:,} systems" if table["systems"] > 1 else "system"
        return f"The {systems} had {table['failures']:,} repairs."
    if has_readings(fit.sample):
        return (
            f"There are {table['readings']:,} readings of {table['n']:,} units. A unit has failed when "
            f"{table['measure'] or 'the measure'} reaches {table['threshold']:g}, and {table['failures'] or 'none'} "
            f"{'have' if table['failures'] > 1 else 'has'} so far."
        )
    failed = "all" if table["n"] == table["failures"] else f"{table['failures']:,}"
    return f"Of {table['n']:,} units, {failed} failed."


def of_fit(fit: Fit, unit: str) -> tuple[list[Any], list[str]]:
    """Return the findings, and what to doubt. `unit` follows each time, with its space."""
    table, (failures, place) = fit.to_dict(), fewest_failures(fit)
    stated_first = list(_answers(fit, table, unit))
    findings = [" ".join([seen_so_far(fit), *(x for x in stated_first if isinstance(x, str))])]
    findings, doubts = findings + [x for x in stated_first if not isinstance(x, str)], list(table["warnings"])
    if fit.status == "converged" and fit.solution.has_a_distribution:
        findings.insert(0, " ".join(verdicts.of_groups(fit, table)))
        paragraphs = (
            verdicts.of_replacement(fit, table, unit),
            verdicts.of_lots(fit, table),
            verdicts.of_terms(table),
            () if has_readings(fit.sample) else _wear(fit, table),
            costs_and_availability(table),
        )
        findings += [*map(" ".join, paragraphs), adequacy(fit)]
        doubts += _beyond_the_data(fit, table, unit)
    if table["interval"].startswith(("calibrated", "modified-profile")) and failures < FEW_FAILURES:
        how = "calibrated" if table["interval"].startswith("calibrated") else "corrected"
        findings.append(
            f"Only {evidence(fit, failures)}{place and f' ({place})'}, so the limits are {how} by simulation to keep "
            "their confidence."
        )
    elif fit.solution.remark:
        doubts.append(fit.solution.remark)
    return list(filter(None, findings)), doubts
