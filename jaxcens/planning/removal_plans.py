"""The optimal removal plan: of all plans where they are few enough, and otherwise the best that a search finds."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxcens.families.tampered import Tampered
from jaxcens.planning.appraisal import Question
from jaxcens.planning.costs import cost_of
from jaxcens.planning.criteria import Criterion
from jaxcens.planning.removal_criteria import PlanJudge
from jaxcens.planning.simulated_figures import SimulatedJudge
from jaxcens.runtime.parallel import on_threads
from jaxcens.schemes import Scheme
from jaxcens.schemes.levels import kind_and_terms
from jaxcens.schemes.removals import removal_plan
from jaxcens.schemes.withdrawing import ProgressiveRule
from jaxcens.studies.truths import Setting
from jaxcens.support import notation
from jaxcens.support.errors import InputError, positive_number
from jaxcens.support.progress import activity
from jaxcens.support.tables import readable

LIMITS = ("max_duration", "max_cost")
_BESIDE = ("first", "last", "even")
_BEST_SHOWN = 5
_MOST_UNITS = 1000
# In steps of the Markov chain: for trying every plan, for a search, and for one batch of plans.
_MOST_STEPS, _STEPS_IN_A_SEARCH, _STEPS_IN_A_BATCH = 1.5e9, 1.5e9, 4e5
_MOVES_IN_A_ROUND = 1500
_IDLE_ROUNDS = 12
SIMULATED = "The information is a mean over simulated tests, so plans within about 0.5% of the best may be as good."


def leaves_removals_open(search: Mapping[str, Any]) -> bool:
    kind, terms = kind_and_terms(search["scheme"])
    return issubclass(kind, ProgressiveRule) and "removals" in kind._static and "removals" not in terms


def excess_over(limits: Mapping[str, float], duration: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return the share by which each plan passes its limits, or 0."""
    spent = dict(zip(LIMITS, (duration, cost), strict=True))
    return np.max([0 * duration, *(spent[name] / limit - 1 for name, limit in limits.items())], axis=0)  # type: ignore[no-any-return]


def scheme_by_removals(search: Mapping[str, Any]) -> Callable[[Any], Any]:
    """The scheme to search, as a function of its removals."""
    example = 'scheme = "progressive-type2(n=20,m=10)"'
    kind, terms = kind_and_terms(search["scheme"])
    if not (issubclass(kind, ProgressiveRule) and "removals" in kind._static):
        raise InputError(
            f"{kind.name} has no removal plan to search. Write, for example, {example}; or to search stresses, give "
            "the truth a model and add ranges."
        )
    if "removals" in terms or not {"n", "m"} <= terms.keys():
        raise InputError(f"give n and m, and leave the removals to the search, as in {example}")
    return lambda removals: notation.invoke(kind, notation.Call(kind.name, (), terms | {"removals": removals}))


def _all_plans(n: int, m: int, size: int) -> Iterator[np.ndarray]:
    """In batches. A plan is a choice of places, in a row of n units, for the failures after the first."""
    places = itertools.combinations(range(1, n), m - 1)
    while batch := list(itertools.islice(places, size)):
        yield np.diff(np.array(batch, int).reshape(len(batch), m - 1), prepend=0, append=n) - 1


def _moved(plans: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each with one unit, some or all moved from one of its failures to the next, the first, the last or any."""
    plans, rows, m = plans.copy(), np.arange(len(plans)), plans.shape[1]
    source = np.argmax(rng.uniform(size=plans.shape) * (plans > 0), axis=1)
    targets = [source - 1, source + 1, 0 * source, 0 * source + m - 1, rng.integers(m, size=len(plans))]
    target, there = np.clip(np.choose(rng.integers(5, size=len(plans)), targets), 0, m - 1), plans[rows, source]
    amount = np.choose(rng.integers(3, size=len(plans)), [1, rng.integers(1, there + 1), there])
    plans[rows, source] -= amount
    plans[rows, target] += amount
    return plans


class _Search:
    def __init__(self, judge: Any, criterion: Criterion, limits: dict[str, float], prices: Any, units: int) -> None:
        self.judge, self.criterion, self.limits, self.prices, self.units = judge, criterion, limits, prices, units
        self.steps = judge.steps
        self.batch = max(int(_STEPS_IN_A_BATCH // self.steps), 64)

    def figures(self, plans: np.ndarray) -> dict[str, np.ndarray]:
        found = self.judge(plans)
        cost = cost_of(self.prices, self.units, found.failures, found.duration) + 0 * found.failures
        return {
            "value": self.criterion.values(found, units=self.units, cost=cost),
            "expected_duration": found.duration,
            "cost": cost,
            "excess": excess_over(self.limits, found.duration, cost),
        }

    def best_of(self, plans: np.ndarray, count: int = _BEST_SHOWN) -> np.ndarray:
        batches = [self.figures(plans[i : i + self.batch]) for i in range(0, len(plans), self.batch)]
        keys = [np.concatenate([batch[key] for batch in batches]) for key in ("expected_duration", "value", "excess")]
        # Of plans that differ in the criterion only by rounding, the quickest is the best.
        return plans[np.lexsort((keys[0], np.log(keys[1]).round(10), keys[2]))[:count]]

    def through_all(self, total: int, threads: int | None) -> np.ndarray:
        kept, batches = [], _all_plans(self.judge.n, self.judge.m, self.batch)
        with activity("plans", total) as advance:
            for best, count in on_threads(lambda plans: (self.best_of(plans), len(plans)), batches, threads):
                kept.append(best)
                advance(count)
        return self.best_of(np.concatenate(kept))

    def from_starts(self, named: np.ndarray) -> tuple[np.ndarray, int]:
        """From the named plans and those that withdraw all at once, by random moves among the best so far."""
        n, m, rng = self.judge.n, self.judge.m, np.random.default_rng(0)
        at_once = (n - m) * np.eye(m, dtype=int)[:: -(-m // 50)]
        moves = int(np.clip(_STEPS_IN_A_SEARCH / self.steps / 40, 60, _MOVES_IN_A_ROUND))
        best, new, idle = named[:0], np.concatenate([named, at_once]), 0
        tried: set[bytes] = set()
        with activity("plans", budget := int(_STEPS_IN_A_SEARCH // self.steps)) as advance:
            while idle < _IDLE_ROUNDS and len(tried) < budget:
                fresh = {plan.tobytes(): plan for plan in new if plan.tobytes() not in tried}
                tried |= fresh.keys()
                before, best = best[:1], self.best_of(np.array([*best, *fresh.values()]), 4 * _BEST_SHOWN)
                idle = idle + 1 if np.array_equal(before, best[:1]) else 0
                once = _moved(best[(rng.uniform(size=moves // 2) ** 3 * len(best)).astype(int)], rng)
                new = np.concatenate([once, _moved(once, rng)])
                advance(len(fresh))
        return best[:_BEST_SHOWN], len(tried)


def _check(question: Question, scheme: Any) -> None:
    if question.procedure.model.support_moves:
        raise InputError(
            "a search of removals rests on Fisher's information, which an estimated end of the support lacks. Compare "
            "plans in [[schemes]] instead."
        )
    if scheme.n > _MOST_UNITS:
        raise InputError(f"a search of removals is for at most {_MOST_UNITS:,} units. Compare plans in [[schemes]].")


def best_removal_plan(
    fields: Mapping[str, Any], truth: Any, prices: dict[str, float], threads: int | None
) -> tuple[Scheme, dict[str, Any]]:
    """The scheme with the best removals, and what to report of the search."""
    given = fields["search"]
    criterion = Criterion.of(given.get("criterion", "quantity"))
    limits = {name: positive_number(name, given[name]) for name in LIMITS if name in given}
    with_removals = scheme_by_removals(given)
    question = Question.of(Setting.of(truth, scheme := with_removals("last")), fields)
    _check(question, scheme)
    is_simulated = "pause" in scheme.term_roles or question.values is not None or isinstance(truth, Tampered)
    judge: Any = SimulatedJudge(with_removals, question) if is_simulated else PlanJudge(scheme, question)
    search = _Search(judge, criterion, limits, prices, scheme.units_on_test)
    named = {name: removal_plan(name, judge.n, judge.m)[1] for name in _BESIDE}
    tried = math.comb(judge.n - 1, judge.m - 1)
    if exhaustive := tried * search.steps <= _MOST_STEPS:
        best = search.through_all(tried, threads)
    else:
        best, tried = search.from_starts(np.array(list(named.values())))
    plans = list(dict.fromkeys([*map(tuple, best.tolist()), *named.values()]))
    figures = search.figures(np.array(plans))
    excess, values = figures.pop("excess"), figures["value"]
    if not np.isfinite(values[0]):
        raise InputError("no plan can estimate every parameter and the quantity. Raise m, or fix a parameter.")
    if excess[0] > 0:
        raise InputError(
            f"no plan keeps to {' and '.join(limits)}: the nearest has an expected duration of "
            f"{readable(figures['expected_duration'][0])} and a cost of {readable(figures['cost'][0])}. "
            "Raise the limit, or lower m."
        )
    figures["efficiency"] = (values[0] / values) ** (
        1 / len(question.procedure.model.estimated) if criterion.name == "D" else 1
    )
    ranking = [
        {"removals": plan, "names": [name for name in named if named[name] == plan], "allowed": bool(excess[i] <= 0)}
        | {key: column[i] for key, column in figures.items()}
        for i, plan in enumerate(plans)
        if excess[i] <= 0 or plan in named.values()
    ]
    found = {"removals": plans[0], "limits": limits, "plans_tried": tried, "exhaustive": exhaustive, "ranking": ranking}
    return with_removals(plans[0]), {"criterion": criterion.name, **found, "notes": [SIMULATED] * is_simulated}
