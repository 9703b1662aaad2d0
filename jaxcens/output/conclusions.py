"""The sentences with which each kind of report opens."""

import collections
import math
import re
from typing import Any

from jaxcens.checks.comparison import Comparison
from jaxcens.checks.curve import MEAN_CUMULATIVE, Curves
from jaxcens.checks.group_tests import verdict
from jaxcens.data.sample import has_readings
from jaxcens.evaluation.result import Evaluation
from jaxcens.fitting.few_failures import FEW_FAILURES
from jaxcens.fitting.result import Fit
from jaxcens.output import verdicts
from jaxcens.output.answers import answers
from jaxcens.output.fit_conclusion import adequacy, of_fit, seen_so_far
from jaxcens.planning.prediction_result import Prediction, amount, whose
from jaxcens.planning.result import Plan, deciding_precision
from jaxcens.studies.result import Study
from jaxcens.studies.text import written
from jaxcens.support.tables import MISSING, format_number, readable

# The findings, and what to doubt.
Conclusion = tuple[list[Any], list[str]]
_AS_GOOD = 2.0
_MOST_SENTENCES = 4


def _about(row: dict[str, Any], value: float | None) -> str:
    """To two digits of the distance between the row's limits. Counts stay whole."""
    if value is None or (width := (row["upper"] or 0) - (row["lower"] or 0)) < 100 or value < 100:
        return amount(value)
    return amount(round(value, 1 - math.floor(math.log10(min(width, value)))))


def _between(row: dict[str, Any]) -> str:
    lower, upper = ("never" if end in row.get("never", ()) else _about(row, row[end]) for end in ("lower", "upper"))
    if MISSING in (lower, upper):
        return f"at most {upper}" if lower == MISSING else f"at least {lower}"
    return f"between {lower} and {upper}"


def _of_prediction(result: Prediction, unit: str) -> Conclusion:
    chance, last, found = f"With {100 * result.level:g}% confidence", result.rows[-1], []
    if result.is_forecast:
        unit = f" {result.unit_of_age}" if result.unit_of_age else unit
        what, span = result.noun, f"{readable(last['at'] * last['period'], 9)}{unit or ' units of time'}"
        until = f", to {last['ending']}" if "ending" in last else ""
        found = [
            f"Expect about {_about(last, last['at_estimate'])} {what} in the next {span}{until}. {chance} there "
            "will be "
            f"{_between(last)}."
        ]
        if "stock" in last:
            found.append(f"A stock of {amount(last['stock'])} suffices {chance.lower()}.")
        if "cost" in last:
            found.append(
                f"They will cost about {_about(last['cost'], last['cost']['at_estimate'])}, and {chance.lower()} "
                f"{_between(last['cost'])}."
            )
        if causes := last.get("by_cause"):
            found.append(
                f"By cause, that is about {', '.join(f'{_about(last, x)} for {name}' for name, x in causes.items())}."
            )
    if each := [row for row in result.rows if row["target"] == "remaining-life" and row["median"] is not None]:
        first = min(each, key=lambda row: row["median"])
        found.append(
            f"Of the {len(each):,} units still on test, {first['unit']} is likely to fail first, in about "
            f"{_about(first, first['median'])}{unit} from its last reading. {chance} that is {_between(first)}{unit}."
        )
    others = [row for row in result.rows if row["target"] != "remaining-life"]
    for row in others[: _MOST_SENTENCES * (not result.is_forecast)]:
        where, is_age = f" ({row['group']})" if row["group"] else "", row["clock"] == "age"
        if row["target"] == "count":
            when = f"{'by the age of' if is_age else 'within'} {readable(row['at'], 9)}{unit}"
            found.append(
                f"{chance}, {_between(row)} {f'of {whose(row)}' if whose(row) else 'more units'} will fail "
                f"{when}{where}."
            )
        elif row["target"] == "failure":
            subject = f"the {'age at' if is_age else 'wait for'} further failure {row['at']}"
            subject = f"the age at failure {row['at']} of {whose(row)}" if whose(row) else subject
            found.append(f"{chance}, {subject} is {_between(row)}{unit}{where}.")
        else:
            found.append(f"{chance}, the life of a new unit is {_between(row)}{unit}{where}.")
    if result.fit:
        found.append(f"{seen_so_far(result.fit)} {adequacy(result.fit)}")
    return found, list(result.warnings)


def _of_comparison(result: Comparison, _: str) -> Conclusion:
    best, *others = (row for row in result.rows if row["status"] == "converged")
    found = [f"Of the {len(others) + 1} models that could be fitted, {best['distribution']} fits best."]
    found = found if others else [f"Only {best['distribution']} could be fitted."]
    if alike := [row["distribution"] for row in others if row["delta_aic"] <= _AS_GOOD]:
        found.append(
            f"The data cannot tell it from {', '.join(alike)}. If they differ on what matters to you, report each."
        )
    found += verdicts.without_a_model(next(iter(result.fits.values())))
    doubts = []
    if (p_value := (best.get("anderson_darling") or {}).get("p_value")) is not None and p_value < 0.05:
        doubts.append(f"even the best does not fit well (Anderson-Darling test, p = {p_value:.2g}).")
    if result.sample.failures < FEW_FAILURES and not has_readings(result.sample):
        doubts.append(f"with only {result.sample.failures:.0f} failures, the order may well be due to chance.")
    return found, doubts


def _of_demonstration(row: dict[str, Any], unit: str) -> str:
    allowed = f"at most {row['failures']} fail{'s' * (row['failures'] == 1)}" if row["failures"] else "none fails"
    test = (
        f"test {row['units']:,} unit{'s' * (row['units'] > 1)} for {float(format(row['test_time'], '.5g')):,.12g}{unit}"
    )
    if "mtbf" in row:
        aim = f"an MTBF of {readable(row['mtbf'], 9)}{unit} with {100 * (1 - row['consumer_risk']):g}% confidence"
        test += ", and replace any that fails"
    else:
        aim = f"a reliability of {row['reliability']:g} at {readable(row['time'], 9)}{unit}"
        aim += f" with {100 * row['confidence']:g}% confidence"
    return f"To show {aim}, {test}. The test is passed if {allowed}."


def _of_plan(result: Plan, unit: str) -> Conclusion:
    found, doubts = [], []
    choice = 0 if result.optimum else result.nearest if result.best is None else result.best
    if choice is not None and (row := result.designs[choice])["precision"] is not None:
        scheme = written({key: x for key, x in row["scheme"].items() if key != "levels" or not result.optimum}, "kind")
        which = (
            "The cheapest test that meets the target is"
            if result.best is not None
            else "No test meets the target. The nearest is"
        )
        duration = amount(row["mean_duration"]) + (unit or " units of time")
        precision = row[deciding_precision(row)]
        error = f"{precision:.0%}" if result.relative else format_number(precision, 2)
        found.append(
            f"{'The best test is' if result.optimum else which} {scheme}"
            f"{', with its units shared out as in the plot' * ('levels' in (result.optimum or ()))}. Expect "
            f"{amount(round(row['expected_failures']))} failures in {duration}, "
            f"and a typical error of about {error} in {str(result.quantity).replace('quantile(0.1)', 'B10 life')}."
        )
        if (own := row.get("acceptance")) and own["rule"] == "estimate":
            found.append(
                f"Pass a lot if its estimate is at {'least' if own['good'] > own['bad'] else 'most'} "
                f"{format_number(own['limit'], 4)}. That rejects {own['producer_risk']:.1%} of good lots, and passes "
                f"{own['consumer_risk']:.1%} of bad ones."
            )
    elif result.designs:
        found.append("No target was set, so the plot and the table show what each test would cost and give.")
    if result.designs:
        doubts = ["these figures hold only as far as the planning values do. Try a pessimistic set too."]
    return found + [_of_demonstration(row, unit) for row in result.demonstrations[:_MOST_SENTENCES]], doubts


def _of_study(result: Study, _: str) -> Conclusion:
    rivals: Any = collections.defaultdict(lambda: collections.defaultdict(list))
    for row in (row for row in result.rows if row["mse"] is not None):
        rivals[row["quantity"]][row["cell"]].append(row)
    found = [f"The study has {len(result.cells):,} design{'s' * (len(result.cells) > 1)}."]
    for quantity, cells in list(rivals.items())[:_MOST_SENTENCES]:
        if winners := [min(rows, key=lambda row: row["mse"])["estimator"] for rows in cells.values() if len(rows) > 1]:
            name, wins = collections.Counter(winners).most_common(1)[0]
            found.append(f"For {quantity}, {name} has the least mean squared error in {wins} of {len(winners)}.")
    if covered := [row["coverage"] for row in result.rows if row["coverage"] is not None]:
        found.append(f"The intervals cover the truth in {min(covered):.1%} to {max(covered):.1%} of the tests.")
    return [" ".join(found)], []


def _of_evaluation(result: Evaluation, unit: str) -> Conclusion:
    found: list[Any] = list(answers(result.estimates, result.about, unit))
    if result.gains:
        best = result.gains[0]
        found.append(
            f"The part to improve first is {'number ' * best['part'].isdigit()}{best['part']}. It accounts for "
            f"{best['share']:.0%} of what a longer life of every part would add to the first of these figures."
        )
    if not (fits := result.about.get("fits")):
        found.append("These figures take the distribution as known, so they have no limits.")
    else:
        found.append(" ".join(f"{x['name']} is a fit of the {x['summary']}." for x in fits))
    return found, list(result.warnings)


def _of_curves(result: Curves, unit: str) -> Conclusion:
    found = [verdict(result.test, result.method == MEAN_CUMULATIVE)] if result.test else []
    if spared := [label or "this sample" for label, steps in result.steps.items() if not len(steps["time"])]:
        found.append(f"Nothing failed in {', '.join(spared)}.")
    for label, steps in [x for x in result.steps.items() if len(x[1]["time"])][:_MOST_SENTENCES]:
        place = -1 if result.method == MEAN_CUMULATIVE else min((steps["survival"] > 0.5).sum(), len(steps["time"]) - 1)
        last = {key: x[place] for key, x in steps.items()}
        if result.method == MEAN_CUMULATIVE:
            value, lower, upper = (readable(last[key], 3) for key in ("repairs", "lower", "upper"))
            what = f"a system{label and f' of {label}'} had needed {value} repairs on average"
        else:
            value, lower, upper = (f"{readable(100 - 100 * last[key], 3)}%" for key in ("survival", "upper", "lower"))
            what = f"an estimated {value}{label and f' of {label}'} had failed"
        limits = f" With {100 * result.level:g}% confidence that is between {lower} and {upper}."
        found.append(f"By the age of {readable(last['time'], 6)}{unit}, {what}.{limits * math.isfinite(last['lower'])}")
    return [*found, "No model is assumed, so nothing is said of ages beyond those on record."], list(result.warnings)


_OF_EACH: dict[type, Any] = {
    Fit: of_fit,
    Prediction: _of_prediction,
    Comparison: _of_comparison,
    Plan: _of_plan,
    Study: _of_study,
    Evaluation: _of_evaluation,
    Curves: _of_curves,
}


def conclusion(result: Any, unit: str) -> Conclusion:
    findings, doubts = _OF_EACH[type(result)](result, unit and f" {unit}")
    return findings, [x[0].upper() + x[1:] if re.match(r"[a-z']+[ ,]", x) else x for x in doubts]
