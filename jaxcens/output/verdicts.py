"""What a fit settles: which group lasts longer, whether lots differ, and what replacing would save."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcens.checks.group_tests import SIGNIFICANT, group_test, verdict
from jaxcens.data.covariates import written_condition
from jaxcens.data.sample import has_readings
from jaxcens.data.usage import spread_out
from jaxcens.fitting.document import entries_of
from jaxcens.fitting.result import Fit
from jaxcens.fitting.text import laws_in
from jaxcens.output.answers import each, place_in, stated
from jaxcens.quantities.conditions import named_estimands
from jaxcens.quantities.overhaul import Overhaul
from jaxcens.support.errors import InputError
from jaxcens.support.tables import p_text, readable

_MOST_SENTENCES = 4
# The value of each kind of comparison at which neither side lasts longer.
_EVEN = {"quantile-ratio": 1.0, "outlives": 0.5}


def _of_a_pair(request: Any, fit: Fit, entry: dict[str, Any]) -> str:
    quantity, even = request.quantity, _EVEN[request.quantity.kind]
    if request.conditions:
        first, second = (written_condition(dict(own)) for own in request.conditions)
    else:
        first, second = (fit.sample.groups[g] for g in quantity.pair or quantity.view)
    by = (
        f"the ratio of their B{100 * quantity.argument:g} lives"
        if even == 1
        else "the chance that one outlives the other"
    )
    if entry["lower"] is not None and entry["lower"] > even:
        return f"{first} lasts longer than {second}: the limits on {by} lie above {even:g}."
    if entry["upper"] is not None and entry["upper"] < even:
        return f"{second} lasts longer than {first}: the limits on {by} lie below {even:g}."
    return f"The data cannot tell whether {first} or {second} lasts longer: the limits on {by} allow {even:g}."


def of_groups(fit: Fit, table: dict[str, Any]) -> Iterator[str]:
    """Judge by the comparisons that were asked for, or else by a test that needs no model."""
    solution, entries = fit.solution, table["estimates"]
    asked = [x for x in solution.requests if x.quantity.kind in _EVEN and not isinstance(x.quantity.argument, tuple)]
    if not asked and has_readings(fit.sample) and len(solution.model.reported_groups(fit.sample.groups)) == 2:
        entries = entries_of(fit, asked := named_estimands("quantile-ratio(0.5)", solution.model, fit.sample.groups))
    if asked and table["interval"] != "none":
        yield from (_of_a_pair(x, fit, entries[x.columns[0][0]]) for x in asked[:_MOST_SENTENCES])
    else:
        yield from without_a_model(fit)


def without_a_model(fit: Fit) -> Iterator[str]:
    record, groups = fit.solution.record, fit.solution.model.reported_groups(fit.sample.groups)
    if groups and record.value is None and record.right_truncation is None and (test := group_test(spread_out(record))):
        yield verdict(test, record.system is not None)


def of_terms(table: dict[str, Any]) -> Iterator[str]:
    """State each activation energy and each power of a stress, and say which other terms matter."""
    tests = {
        x["term"]: x["p_value"] for x in table.get("tests", ()) if x["test"] == "term" and x["p_value"] is not None
    }
    laws = laws_in(table)
    for name, subject in laws.items():
        entry, is_energy = table["estimates"][name], subject.startswith("The activation")
        if is_energy and name.startswith("rate"):  # a rate of wear falls where a life would rise
            pairs = ("value", "value"), ("lower", "upper"), ("upper", "lower")
            entry = {"se": entry["se"]} | {own: entry[other] and -entry[other] for own, other in pairs}
        yield stated(subject, entry, table, " eV" * is_energy)
    for term, p in [x for x in tests.items() if x[0] not in laws][:_MOST_SENTENCES]:
        parameter, _, what = term.partition(".")
        what = re.sub(r"factor\((.*)\)", r"\1", what)
        claim = f"{'life' if parameter in ('mu', 'scale') else parameter} depends on {what} ({p_text(p)})."
        yield f"The {claim}" if p < SIGNIFICANT else f"The data cannot tell whether the {claim}"


def of_lots(fit: Fit, table: dict[str, Any]) -> Iterator[str]:
    if "lots" not in table:
        return
    name, count = table["lots"]["variable"], len(table["lots"]["effects"])
    whose = f"The {count:,} values of {name}"
    if tests := [x["p_value"] for x in table["tests"] if x["test"] == "lots" and x["p_value"] is not None]:
        p = min(min(tests) * len(tests), 1)  # any of several spreads would show it
        how = (
            "differ more than chance would make them"
            if p < SIGNIFICANT
            else "differ no more than chance might make them"
        )
        yield f"{whose} {how} ({p_text(p)})."
    elif spreads := [(key, x) for key, x in table["estimates"].items() if re.search(r"\.sd\(", key)]:
        yield stated(f"The spread among {whose.lower()}, on the scale of the formula,", spreads[0][1], table)
    if not all(x.quantity.lots for x in fit.solution.in_the_table if x.conditions):
        yield f"Unless it names one, each answer is for a new {name}, and so allows for the differences between them."


def of_replacement(fit: Fit, table: dict[str, Any], unit: str) -> Iterator[str]:
    """Set the least cost beside that of running to failure, which is a failure's cost over the mean life."""
    centre = "median" if "prior" in table else "value"
    asked = [(x, name) for x in fit.solution.requests for name, _ in x.columns if x.quantity.kind == "replacement"]
    for request, name in asked[:_MOST_SENTENCES]:
        costs, brackets = request.quantity.argument, "".join(name.partition("[")[1:])
        if table["estimates"][name].get(centre) is None:
            continue
        with contextlib.suppress(InputError):
            least, life = (
                getattr(fit.solution.without_costly_limits(text + brackets), centre).item()
                for text in (f"replacement-cost({costs.planned!r},{costs.unplanned!r})", "mean")
            )
            rate = f"at that age{place_in(name)} costs about {readable(least, 3)} for each {each(unit)} in the long run"
            if isinstance(costs, Overhaul):
                yield f"An overhaul {rate}, with the repairs until then."
            elif np.isfinite(without := costs.unplanned / life):
                saving = max(1 - least / without, 0)
                yield (
                    f"Replacing {rate}, against {readable(without, 3)} for running to failure. That is a saving of "
                    f"{f'{saving:.0%}' if saving >= 0.005 else 'under 1%'}."
                )
