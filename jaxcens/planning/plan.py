"""`plan`: appraise candidate designs, and find the cheapest that meets a target."""

import math
import os
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcens.families import as_family
from jaxcens.families.ranges import POSITIVE
from jaxcens.fitting.fit import DEFAULT_SEED, checked_seed
from jaxcens.models.regression import formulas_in
from jaxcens.numerics.streams import host_stream
from jaxcens.planning.acceptance import Acceptance
from jaxcens.planning.appraisal import Appraiser, Question
from jaxcens.planning.bayesian import Preposterior
from jaxcens.planning.costs import PRICES, cost_of
from jaxcens.planning.criteria import Criterion, Figures
from jaxcens.planning.demonstration import demonstrations
from jaxcens.planning.prior_truths import PriorTruth
from jaxcens.planning.result import Plan, deciding_precision
from jaxcens.planning.searching import best_plan
from jaxcens.quantities.conditions import parse_condition
from jaxcens.runtime.compiling import KERNELS
from jaxcens.runtime.parallel import on_threads
from jaxcens.schemes import Scheme
from jaxcens.studies import design
from jaxcens.studies.fields import check_keys, entries_of, fields_of
from jaxcens.studies.truths import TRUTH_EXAMPLE, Setting, WithOutliers, described, truths_of
from jaxcens.support.errors import InputError, finite_number, located, positive_number, probability, whole_number
from jaxcens.support.progress import activity
from jaxcens.support.progress import shown as showing
from jaxcens.support.tables import plain

_FIELDS = (
    "seed",
    "replicates",
    "quantity",
    "truth",
    "fix",
    "share",
    "at",
    "schemes",
    "search",
    "criterion",
    "cost",
    "target",
    "acceptance",
    "demonstration",
    "format",
)
_LIMITS = {"precision": "precision", "deadline": "duration_95", "no_estimate": "no_estimate"}
_OF_THE_OPTIMUM = ("scheme", "large_sample_precision", "precision", "precision_mcse", "no_estimate")
_MOST_NO_ESTIMATE = 0.01
_MOST_CONFIRMATIONS = 50


def _planning_values(fields: Mapping[str, Any], grouped: bool) -> Any:
    (place, entry), *more = entries_of(fields, "truth", TRUTH_EXAMPLE)
    with located(place):
        if more or len(truths := truths_of(entry, grouped)) > 1:
            raise InputError("a plan takes one set of planning values, not a sweep.")
        if isinstance(truths[0], WithOutliers):
            raise InputError("a plan's theory takes the model to be right, so it has no contamination. Use a study.")
    return truths[0]


def _prior_truth(fields: Mapping[str, Any], schemes: list[Scheme]) -> PriorTruth | None:
    if not (isinstance(entry := fields.get("truth"), Mapping) and "prior" in entry):
        return None
    with located("truth"):
        if others := sorted(fields.keys() & {"search", "acceptance", "demonstration"}):
            raise InputError(
                f"{others[0]} needs one set of planning values. Under a prior, list [[schemes]] to compare."
            )
        if fields.keys() & {"fix", "share", "at"} or any(x.group_labels or x.watches_repairs for x in schemes):
            raise InputError("a prior is for the lives of one group. Give each known parameter's value in the truth.")
        return PriorTruth.of(entry)


def _missing_life(fields: Mapping[str, Any]) -> str | None:
    """The name of the scale or location, if only a demonstration is planned and its truth leaves that out."""
    truth = fields.get("truth")
    if fields.keys() & {"schemes", "search"} or not isinstance(truth, Mapping) or "distribution" not in truth:
        return None
    with located("truth"):
        family = as_family(truth["distribution"])
    life = getattr(family, "location_parameter", "scale")
    return life if life in family.parameters and truth.keys() <= {"distribution", *family.parameters} - {life} else None


def _demonstrations(fields: Mapping[str, Any], truth: Any, is_shape_alone: bool) -> list[dict[str, Any]]:
    with located("demonstration"):
        if (formulas := formulas_in(truth)).formulas:
            if "at" not in fields and formulas.factors:
                raise InputError(
                    "under a model it needs the conditions of the test. Add, for example: at = { temp = 50 }"
                )
            truth = truth.at(parse_condition(fields.get("at", {})))
        return demonstrations(fields["demonstration"], truth, is_shape_alone)


def _numbers(fields: Mapping[str, Any], key: str, valid: Any) -> dict[str, float]:
    with located(key):
        if not isinstance(table := fields.get(key, {}), Mapping):
            raise InputError(f"it must be a table with the keys {', '.join(valid)}.")
        check_keys(table, tuple(valid))
        for name, value in table.items():
            check = probability if name == "no_estimate" else positive_number if key == "target" else finite_number
            if check(name, value) < 0:
                raise InputError(f"{name} must not be negative.")
    return {name: float(value) for name, value in table.items()}


def _shortfall(row: dict[str, Any], target: dict[str, float]) -> float:
    """The largest ratio of a figure to its limit. A design meets the target if this is at most 1."""
    figures = {name: row[key] for name, key in _LIMITS.items()} | row.get("acceptance", {})
    figures["precision"] = row[deciding_precision(row)]
    return max(math.inf if math.isnan(figures[name]) else figures[name] / limit for name, limit in target.items())


def _mark_frontier(rows: list[dict[str, Any]], target: dict[str, float]) -> None:
    """Of the designs that meet the other limits, those that none beats in both cost and precision."""
    best, others = math.inf, {name: limit for name, limit in target.items() if name != "precision"}
    for row in sorted(rows, key=lambda row: (row["cost"], row[deciding_precision(row)])):
        row["on_frontier"] = bool(_shortfall(row, others) <= 1 and row[deciding_precision(row)] < best)
        best = row[deciding_precision(row)] if row["on_frontier"] else best


def _add_criterion(rows: list[dict[str, Any]], criterion: Criterion, schemes: list[Scheme]) -> None:
    for row, scheme in zip(rows, schemes, strict=True):
        own = *row["criteria"].values(), row["mean_duration"], row["expected_failures"], row["covariance"]
        more = {key: row[key] for key in ("cost", "precision", "posterior_precision") if key in row}
        figures = Figures(*(np.asarray(x)[None] for x in own))
        row["criteria"][criterion.name] = criterion.values(figures, units=scheme.units_to_buy, **more)[0]


def _questions(fields: Mapping[str, Any], settings: list[Setting]) -> list[Question]:
    if not settings[0].formulas and len({one.scheme.group_labels for one in settings}) > 1:
        raise InputError("the schemes must all have the same number of groups.")
    alike = {setting.kind: setting for setting in settings}
    questions = {kind: Question.of(setting, fields) for kind, setting in alike.items()}
    return [questions[setting.kind] for setting in settings]


def plan(
    file: str | os.PathLike[str] | None = None,
    /,
    *,
    threads: int | None = None,
    progress: bool | None = None,
    **fields: Any,
) -> Plan:
    """Plan a test: find the cheapest design that meets a target, the best of a search, or a demonstration test.

    Args:
        file: A plan file in TOML.
        threads: How many to use; all cores by default.
        progress: Whether to show a bar on standard error; by default, only on a terminal.
        **fields: The file's fields, which replace those in it: `truth` (planning values, a `Fit`, or a saved fit's
            path),
            `schemes` as in a study or a `search`, `quantity`, `criterion`, `at`, `fix`, `share`, `cost`, `target`,
            `acceptance`, `demonstration`, `seed` and `replicates`.

    Returns:
        Each design's cost and precision, and the choice among them.

    Examples:
        >>> import jaxcens as jc
        >>> jc.plan(demonstration={"reliability": 0.9, "time": 100, "confidence": 0.9}).demonstrations[0]["units"]
        22
    """
    began, compiled_before = time.perf_counter(), KERNELS.seconds
    with fields_of(file, fields) as fields:
        check_keys(fields, _FIELDS)
        seed = checked_seed(fields.get("seed", DEFAULT_SEED))
        replicates = whole_number("replicates", fields.get("replicates", design.DEFAULT_REPLICATES), 2, 10**7)
        prices, target = _numbers(fields, "cost", PRICES) or {"unit": 1.0}, _numbers(fields, "target", _LIMITS)
        acceptance = Acceptance.of(fields["acceptance"], replicates) if "acceptance" in fields else None
        if "schemes" in fields and "search" in fields:
            raise InputError("give [[schemes]] to compare, or a [search] for the best, not both.")
        wanted = (
            "schemes" in fields
            or bool(acceptance and "search" not in fields)
            or not fields.keys() & {"demonstration", "search"}
        )
        schemes, impossible = design.possible_schemes(fields) if wanted else ([], 0)
        truth, optimum, criterion = None, None, Criterion.of(fields["criterion"]) if "criterion" in fields else None
        if criterion and not (schemes and criterion.function):
            raise InputError("criterion here is your own function for [[schemes]]. That of a search goes in [search].")
        if prior := _prior_truth(fields, schemes):
            fields = {**fields, "truth": prior.centre(), "fix": prior.model.held}
        if life := _missing_life(fields):  # any value serves, since it cancels
            fields = {**fields, "truth": {**fields["truth"], life: 1.0}}
        if schemes or fields.keys() & {"truth", "search"}:
            truth = _planning_values(fields, bool(schemes and schemes[0].group_labels))
        if truth and formulas_in(truth).family.traits.degradation and (prior or acceptance or "search" in fields):
            raise InputError(
                "a search, a prior and acceptance sampling all work on the times of failures. For a degradation test, "
                "list the numbers of units, the times and the levels to compare under [[schemes]]."
            )
        shown = _demonstrations(fields, truth, bool(life)) if "demonstration" in fields else []
        if "search" in fields:
            with located("search"), showing(progress):
                scheme, truth, optimum, held = best_plan(fields, truth, prices, threads)
            schemes, fields = [scheme], {**fields, "fix": held}
        settings = [Setting.of(truth, scheme) for scheme in schemes]
        questions = _questions(fields, settings) if settings else []
        bayes = prior and Preposterior.of(prior, questions[0].request, settings[0].pattern)
    for row in shown:
        row["cost"] = cost_of(prices, row["units"], np.nan_to_num(row["expected_failures"]), row["test_time"])
    found: dict[str, Any] = {
        "quantity": None,
        "relative": False,
        "designs": [],
        "best": None,
        "nearest": None,
        "confirmation": None,
    }
    if questions:
        # A test that passes a lot need not estimate anything, as when no unit fails.
        target = (
            {"consumer_risk": acceptance.consumer_risk} if acceptance else {"no_estimate": _MOST_NO_ESTIMATE}
        ) | target
        appraise = Appraiser(questions, candidates := [one.scheme for one in settings], replicates, acceptance, bayes)
        found |= _search(appraise, candidates, seed, prices, target, threads, progress)
    if criterion:
        _add_criterion(found["designs"], criterion, candidates)
    if optimum:
        row = found["designs"][0]
        found["optimum"] = optimum | {key: row[key] for key in _OF_THE_OPTIMUM}
        for level, expected in zip(optimum.get("levels", ()), row.get("failures_by_level", ()), strict=False):
            level["expected_failures"] = expected
    values = truth and {key: x for key, x in described(truth, schemes[0] if schemes else None).items() if key != life}
    if prior:
        values = {
            "distribution": prior.model.family.name,
            **prior.model.held,
            "prior": {x.name: x.text for x in prior.priors},
        }
    seconds = {
        "compiling": (compiling := KERNELS.seconds - compiled_before),
        "running": time.perf_counter() - began - compiling,
    }
    facts = {
        "seed": seed,
        "replicates": replicates,
        "truth": values,
        "cost": prices,
        "is_priced": "cost" in fields,
        "target": target,
        "impossible": impossible,
    }
    return Plan(**plain(facts | found | {"demonstrations": shown}), seconds=seconds)


def _search(
    appraise: Appraiser,
    schemes: list[Scheme],
    seed: int,
    prices: dict[str, float],
    target: dict[str, float],
    threads: int | None,
    progress: bool | None,
) -> dict[str, Any]:
    questions, question, replicates = appraise.questions, appraise.questions[0], appraise.replicates

    def row_of(index: int, stream: np.ndarray) -> dict[str, Any]:
        scheme, row = schemes[index], appraise(index, stream)
        lots = len(questions[index].procedure.model.design.lots) or 1
        row |= {"units": scheme.units_to_buy, "readings": scheme.units_on_test} if scheme.takes_readings else {}
        amounts = row["expected_failures"], row["mean_duration"], lots, row.get("readings", 0)
        row["cost"] = cost_of(prices, scheme.units_to_buy, *amounts)
        return {
            "design": index,
            "scheme": {"kind": scheme.name, **scheme.term_values},
            **row,
            "meets": _shortfall(row, target) <= 1,
        }

    rows = []
    with showing(progress), activity("replicates", len(schemes) * replicates) as advance:
        for row in on_threads(lambda index: row_of(index, host_stream(seed)), range(len(schemes)), threads):
            rows.append(row)
            advance(replicates)
    _mark_frontier(rows, target)
    found = {
        "quantity": question.request.columns[0][0],
        "relative": question.request.quantity.range == POSITIVE,
        "designs": rows,
    }
    if target.keys() == {"no_estimate"}:
        return found
    # The cheapest of many may have met the target by luck, so it must do so again on numbers that it was not chosen on.
    ranked = sorted((row for row in rows if row["meets"]), key=lambda row: (row["cost"], row[deciding_precision(row)]))
    for attempt, row in enumerate(ranked[:_MOST_CONFIRMATIONS], 1):
        fresh = row_of(row["design"], host_stream(seed + (attempt << 54)))
        row["confirmed"] = fresh["meets"]
        if fresh["meets"]:
            return found | {"best": row["design"], "confirmation": fresh}
    return found | {"nearest": min(rows, key=lambda row: _shortfall(row, target))["design"]}
