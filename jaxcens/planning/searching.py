"""A plan's `[search]`: which search serves it, and that for the times at which a stress changes under any scheme."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcens.families.tampered import Tampered
from jaxcens.formulas.stress import parse_stress
from jaxcens.models.regression import formulas_in
from jaxcens.planning.appraisal import Question
from jaxcens.planning.costs import cost_of
from jaxcens.planning.criteria import Criterion
from jaxcens.planning.removal_plans import (
    LIMITS,
    SIMULATED,
    best_removal_plan,
    excess_over,
    leaves_removals_open,
    scheme_by_removals,
)
from jaxcens.planning.simulated_figures import simulated_figures
from jaxcens.planning.stress_plans import best_stress_plan
from jaxcens.runtime.settings import own_settings
from jaxcens.schemes import Scheme, as_scheme
from jaxcens.schemes.levels import kind_and_terms
from jaxcens.schemes.stopping import StoppingRule
from jaxcens.studies.fields import check_keys
from jaxcens.studies.truths import Setting
from jaxcens.support.errors import InputError, positive_number

# Each pass tries so many times for each change, within a step of the best so far.
_TIMES, _PASSES = 17, 3


class Found(NamedTuple):
    """The best scheme, the truth under its stress, what to report, and what to hold fixed while it is appraised."""

    scheme: Scheme
    truth: Any
    optimum: dict[str, Any]
    held: Any


def _changing_at(truth: Any, times: np.ndarray) -> Any:
    rounded = tuple(float(f"{x:.5g}") for x in times)
    if isinstance(truth, Tampered):
        return truth.changing_at(rounded)
    stress = truth.formulas.stress
    return truth.with_stress(stress._replace(path=(stress.path[0], rounded), ranks=()))


def _range_of_changes(search: Mapping[str, Any], truth: Any) -> tuple[float, float]:
    """By default it spans nearly all lives at the first stress."""
    if (given := search.get("changes", True)) is True:
        stress = formulas_in(truth).stress
        with own_settings():
            first = truth.at({stress.variable: stress.path[0][0]}) if stress else truth.part()
            given = [float(first.quantile(x)) for x in (0.001, 0.99)]
    ends = [positive_number("each of changes", x) for x in given] if isinstance(given, list | tuple) else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"changes must be true, or the first and the last time to try, not {given!r}.")
    return ends[0], ends[1]


def _best_changes(fields: Mapping[str, Any], truth: Any, scheme: Scheme, prices: Any) -> tuple[np.ndarray, float]:
    """Return the times and the criterion there. Each time in turn is the best of a grid, which narrows at each pass."""
    search = fields["search"]
    criterion, (low, high) = Criterion.of(search.get("criterion", "quantity")), _range_of_changes(search, truth)
    limits = {name: positive_number(name, search[name]) for name in LIMITS if name in search}
    count = len(truth.stress_changes()) if isinstance(truth, Tampered) else len(truth.formulas.stress.path[0]) - 1
    times, reach = low * (high / low) ** np.linspace(0.5, 0.9, count), np.log(high / low)
    question = Question.of(Setting.of(_changing_at(truth, times), scheme), fields)
    for _ in range(_PASSES):
        for i in np.tile(np.arange(count), min(count, 3)):
            before, after = np.concatenate([[low], times, [high]])[[i, i + 2]] * [1 + 1e-3 * (i > 0), 1 - 1e-3]
            tried = np.tile(times, (_TIMES + 1, 1))
            first, last = np.clip(times[i] * np.exp([-reach, reach]), before, after)
            tried[1:, i] = np.geomspace(first, last, _TIMES)
            found = simulated_figures(question, [(scheme, x) for x in tried])
            cost = cost_of(prices, scheme.units_on_test, found.failures, found.duration) + 0 * found.failures
            values = criterion.values(found, units=scheme.units_on_test, cost=cost)
            excess = excess_over(limits, found.duration, cost)
            times = tried[best := np.lexsort((values, excess))[0]]
        reach /= _TIMES / 3
    if not np.isfinite(values[best]):
        raise InputError("no times of change in this range let the test estimate everything. Widen changes.")
    if excess[best] > 0 and not leaves_removals_open(search):
        raise InputError(f"no times of change keep to {' and '.join(limits)}. Raise the limit, or widen changes.")
    return times, float(values[best])


def _opens_changes(search: Mapping[str, Any], truth: Any) -> tuple[Any, bool]:
    """Return the truth under the search's stress, and whether the times of change are to be found."""
    is_open = bool(search.get("changes"))
    if "stress" in search and formulas_in(truth).formulas:
        stress = parse_stress(search["stress"], open_changes=True)
        truth, is_open = truth.with_stress(stress), is_open or not (stress.path[1] or stress.ranks)
    if is_open and not (isinstance(truth, Tampered) or getattr(formulas_in(truth).stress, "kind", None) == "steps"):
        raise InputError("changes are those of a tampered truth, or of a model whose stress goes in steps.")
    return truth, is_open


def best_plan(fields: Mapping[str, Any], truth: Any, prices: dict[str, float], threads: int | None) -> Found:
    if not isinstance(search := fields["search"], Mapping) or "scheme" not in search:
        raise InputError('it must be a table with a scheme, such as scheme = "progressive-type2(n=20,m=10)".')
    has_formulas = bool(formulas_in(truth).formulas)
    is_smooth = has_formulas and issubclass(kind_and_terms(search["scheme"])[0], StoppingRule)
    if "ranges" in search or (is_smooth and "changes" not in search):
        scheme, optimum, held = best_stress_plan(fields, truth)
        return Found(scheme, truth, optimum, held)
    check_keys(search, ("scheme", "criterion", "changes", *["stress"] * has_formulas, *LIMITS))
    truth, is_open = _opens_changes(search, truth)
    changes, has_removals = {}, leaves_removals_open(search) or not is_open
    rule = scheme_by_removals(search)("even") if has_removals else as_scheme(search["scheme"])
    optimum = {"criterion": Criterion.of(search.get("criterion", "quantity")).name, "notes": [SIMULATED]}
    # The best times rest on the removals and the best removals on the times, so where both are open they take turns.
    for _ in range(2 if is_open and has_removals else 1):
        if is_open:
            times, value = _best_changes(fields, truth, rule, prices)
            truth, changes = _changing_at(truth, times), {"changes": [float(f"{x:.5g}") for x in times]}
            optimum["value"] = value
        if has_removals:
            rule, optimum = best_removal_plan(fields, truth, prices, threads)
    return Found(rule, truth, optimum | changes, fields.get("fix"))
