"""Evaluating fits: one alone with its own limits, or several as the parts of a system."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.data.covariates import written_condition
from jaxcens.data.sample import has_readings, has_repairs
from jaxcens.evaluation.assemblies import Assembly, FittedPart, simple_parts, with_parts
from jaxcens.evaluation.distributions import (
    LOG_WALD,
    NO_LIMITS,
    POSTERIOR,
    STEP,
    USUAL,
    WALD,
    WIDENED,
    Limits,
    OnLanes,
    named,
    on_one_lane,
)
from jaxcens.evaluation.result import Course, Evaluation, Subject
from jaxcens.families.composite import Composite
from jaxcens.families.systems import checked_part
from jaxcens.fitting.adequacy import extrapolations, warnings_about_the_model
from jaxcens.fitting.bands import limits_along
from jaxcens.fitting.document import entries_of, evidence, fewest_failures, warnings_of
from jaxcens.fitting.few_failures import FEW_FAILURES, with_limits_that_hold
from jaxcens.fitting.result import Fit
from jaxcens.fitting.solution import Solution
from jaxcens.planning.futures import Future, at_the_estimate, under
from jaxcens.planning.plausible import Plausible, plausible_for, sampled_posterior
from jaxcens.planning.predictive import Fleet
from jaxcens.quantities.conditions import (
    checked,
    conditions_of,
    named_estimands,
    named_lots,
    parse_condition,
    rows_at,
)
from jaxcens.support.errors import InputError, located, unknown

_DRAWS = 4000
_MOST_GROUPS = 24
_NO_UNITS = Fleet(None, None)
_IN_A_SYSTEM = (LOG_WALD, WALD, POSTERIOR, WIDENED, NO_LIMITS)


class Choice(NamedTuple):
    """One life among those that a fit describes."""

    group: int = 0
    condition: dict[str, Any] | None = None
    view: tuple[int, ...] | None = None
    label: str = ""

    def distribution(self, fit: Fit, plausible: Plausible) -> Any:
        rows = lot = None
        if self.condition is not None:
            rows = rows_at(fit.solution.model.design, self.condition)
            lot = next(iter(named_lots(self.label, fit.solution.model.design, [self.condition])), None)
        dist = under(fit, Future(None, _NO_UNITS, self.group, rows, lot), plausible)
        return dist.view(self.view) if self.view else dist


def _views(fit: Fit) -> dict[str, tuple[int, ...]]:
    family: Any = fit.solution.family
    return family.views() if issubclass(family, Composite) else {}


def _choices(part: FittedPart, at: Sequence[Any]) -> list[Choice]:
    """Return the lives that the part's brackets leave open: one for each group, or for each condition."""
    fit, model, views = part.fit, part.fit.solution.model, _views(part.fit)
    fit.solution.require_one("evaluate")
    fit.solution.require_a_distribution("evaluate")
    groups = list(enumerate(model.reported_groups(fit.sample.groups) or ("",)))
    view, conditions = None, [parse_condition(x) for x in at] or list(fit.solution.conditions)
    for given in part.choices:
        if own := [(g, "") for g, label in groups if label and label == given]:
            groups = own
        elif alike := [x for same in (str, str.lower) for x in views if same(x) == same(str(given))]:
            view = views[alike[0]]
        elif model.has_formulas and (isinstance(given, Mapping) or "=" in str(given)):
            conditions = [parse_condition(given)]
        else:
            raise unknown("group or cause", given, [*(label for _, label in groups if label), *views])
    if not model.has_formulas:
        return [Choice(g, None, (g,) if model.is_by_group else view, label) for g, label in groups]
    if model.needs_conditions and not conditions:
        example = ",".join(f"{x}=..." for x in model.design.variables_of(model.design.varying))
        raise InputError(f"its life depends on the conditions. Give --at {example}, or write [{example}] after it.")
    places = [checked(model.design, x) for x in conditions] or [{}]
    return [Choice(0, x, view, written_condition(x)) for x in places]


def _standing_doubts(fit: Fit) -> list[str]:
    """Return the fit's warnings about its model. Those about its own limits and conditions do not carry over."""
    own = (f"{fit.solution.procedure.interval_method.name} limits", "far outside the test")
    return [x for x in fit.warnings if not any(words in x for words in own)]


def _about(part: FittedPart) -> dict[str, Any]:
    fit = part.fit
    if has_readings(fit.sample):
        seen = f"{fit.sample.n:,.0f} measured units"
    elif has_repairs(fit.sample):
        seen = f"{fit.sample.failures:,.0f} repairs"
    else:
        seen = f"{fit.sample.n:,.0f} units, of which {fit.sample.failures:,.0f} failed"
    how = f"{fit.solution.family.name} by {fit.solution.procedure.estimator.title}"
    return {"name": part.name or "fit", "distribution": fit.solution.family.name, "summary": f"{how}, from {seen}"}


@dataclasses.dataclass(frozen=True)
class OfAFit:
    """One life of a fit, with the limits that its plots have."""

    fit: Fit
    choice: Choice
    label: str

    def along(self, kind: str, ages: np.ndarray) -> Course:
        choice, side = self.choice, self.fit.solution.procedure.side
        conditions = () if choice.condition is None else [choice.condition] * len(ages)
        fit = self.fit
        if side != "both":  # a band has two sides, each of which is a one-sided limit
            fit = _asking(fit, [], fit.solution.conditions, level=2 * fit.solution.procedure.level - 1, side="both")
        band = limits_along(fit, "reliability" if kind == "unreliability" else kind, ages, conditions, choice.view)
        value, lower, upper = (x[choice.group % len(x)] for x in band[:3])
        if kind == "unreliability":
            value, lower, upper = 1 - value, 1 - upper, 1 - lower
        has_none = self.fit.solution.procedure.interval_method.name == NO_LIMITS
        return Course(
            value, *(x * np.nan if has_none or side == no else x for x, no in ((lower, "upper"), (upper, "lower")))
        )

    def span(self) -> tuple[float, float]:
        if has_repairs(self.fit.sample):
            return 0.0, 1.5 * float(self.fit.solution.record.lower.max())
        return OnLanes(self.choice.distribution(self.fit, at_the_estimate(self.fit))).span()

    def parts(self) -> list[Subject]:
        return []


def _asking(fit: Fit, asked: list[Any], at: Any, interval: Any = None, level: Any = None, side: Any = None) -> Fit:
    """Return the same fit with a table of these quantities alone."""
    old = fit.solution
    procedure = old.procedure.with_interval(interval, level, side, fit.sample.groups)
    procedure.check(old.batch.pattern, asked)
    solution = Solution(old.batch, procedure, old.estimate, asked, at)
    solution.requests, solution.b10_lives, solution.remark = asked, [], old.remark * (interval is None)
    return Fit(solution)


def of_one_fit(
    part: FittedPart, quantities: Any, ages: Any, at: Sequence[Any], limits: dict[str, Any], is_for_people: bool
) -> Evaluation:
    """Answer as the fit itself would have."""
    fit, model = part.fit, part.fit.solution.model
    conditions_of(list(at), model)
    choices, repairs = _choices(part, at), has_repairs(fit.sample)
    groups = model.reported_groups(fit.sample.groups)
    labels = [x for x in part.choices if x in groups or (isinstance(x, str) and "=" not in x)]
    brackets = "".join(f"[{x}]" for x in sorted(labels, key=lambda x: x in groups))
    conditions = [dict(x.condition) for x in choices if x.condition]
    if not (pairs := named(quantities)) and not repairs:
        pairs = named(USUAL[1:] if has_readings(fit.sample) else USUAL)  # there, the mean's limits are slow
    asked = [
        request
        for quantity, name in pairs
        for own in [quantity + brackets if isinstance(quantity, str) else quantity]
        for request in named_estimands({name: own} if name else own, model, fit.sample.groups, conditions, repairs)
    ]
    fit = _asking(fit, list(dict.fromkeys(asked)), conditions, **limits)
    if is_for_people and limits["interval"] is None and asked:
        fit = with_limits_that_hold(fit)
    procedure, beyond = fit.solution.procedure, extrapolations(fit, conditions) if conditions else []
    warnings = [*warnings_of(fit, fit.solution.columns(asked)), *warnings_about_the_model([], beyond)]
    warnings = list(dict.fromkeys(warnings + _standing_doubts(part.fit)))
    if len(choices) > _MOST_GROUPS:
        warnings.append(f"the table by age has the first {_MOST_GROUPS} groups. For another, name it after the fit.")
    if fit.status != "converged" or model.family.traits.repair == "kijima2":
        choices = []
    about: dict[str, Any] = {"distribution": repr(part), "interval": str(procedure.interval_method)}
    about |= {"repair": model.family.traits.repair or "minimal"} if repairs else {}
    about |= {"level": procedure.level, "side": procedure.side, "fits": [_about(part)]}
    about |= {"time_label": part.fit.solution.time_label or None}
    about |= {"prior": procedure.bayes_settings["prior"]} if procedure.bayes_settings else {}
    subjects = [OfAFit(fit, x, x.label) for x in choices[:_MOST_GROUPS]]
    return Evaluation(about, entries_of(fit, asked), subjects, ages, (), warnings, fit.solution.remark)


def _error_axes(fit: Fit, groups: Sequence[int]) -> list[tuple[np.ndarray, ...]]:
    """Return independent moves of the coefficients, each by one standard error, that make up those groups' errors."""
    (within, common), params = fit.solution.estimate.covariance, fit.solution.estimate.params
    axes = list(zip(*common, strict=True)) if common else []
    for g in groups if len(within) else ():
        matrix = np.array([[np.ravel(x)[g % np.size(x)] for x in row] for row in within])
        sizes, directions = np.linalg.eigh(np.nan_to_num(matrix))
        for column in (directions * np.sqrt(np.maximum(sizes, 0)) + 0 * matrix).T:
            places = ((np.arange(x.size) == g).reshape(x.shape) for x in params)
            axes.append(tuple(by * place for by, place in zip(column, places, strict=True)))
    return axes


def _stepped(fits: Mapping[Fit, list[Choice]]) -> Iterator[Plausible]:
    """Yield each fit's lanes for the delta method. It stays at its estimate in those that move another fit."""
    axes = [_error_axes(fit, sorted({x.group for x in own})) for fit, own in fits.items()]
    total, first = 1 + 2 * sum(map(len, axes)), 1
    for fit, own in zip(fits, axes, strict=True):
        points = tuple(np.repeat(x, total, -1) for x in fit.solution.centre.params)
        for axis in own:
            for x, move in zip(points, axis, strict=True):
                x[..., first : first + 2] += STEP * move * np.array([1, -1])
            first += 2
        yield Plausible(points, is_posterior=True)


def _drawn(fit: Fit, number: int) -> Plausible | None:
    """Return the estimate and draws from the posterior, in an order that no other fit's draws share."""
    found = plausible_for(fit, _DRAWS) if fit.solution.procedure.bayes_settings else sampled_posterior(fit, _DRAWS)
    if found is None:
        return None
    order = np.resize(np.random.default_rng(number).permutation(len(found.has_estimate)), _DRAWS)
    pairs = zip(fit.solution.centre.params, found.in_lanes(order).points, strict=True)
    return Plausible(tuple(np.concatenate(pair, -1) for pair in pairs), is_posterior=True)


def _chosen(part: FittedPart, at: Sequence[Any]) -> Choice:
    if part.fit.status != "converged":
        raise InputError("no unit failed, so it has no estimate. Fit it by a Bayes method with a proper prior.")
    if has_repairs(part.fit.sample):
        raise InputError("this is a fit to repairs, and a system's parts fail once. Fit the times to first failure.")
    variables = part.fit.solution.model.design.formulas.wanted
    own = [{name: x for name, x in parse_condition(one).items() if name in variables} for one in at]
    first, *others = _choices(part, list(filter(None, own)))
    if others:
        raise InputError(f"it has several groups or conditions. Name one, as in {part!r}[{first.label}].")
    return first


def _lanes(fits: Mapping[Fit, list[Choice]], interval: str | None) -> tuple[str, list[Plausible], list[str]]:
    """Choose the kind of limits. Return that, each fit's lanes, and any doubts."""
    is_bayes = any(fit.solution.procedure.bayes_settings for fit in fits)
    is_named = any(named_lots("", f.solution.model.design, [x.condition or {}]) for f in fits for x in fits[f])
    if interval not in (None, *_IN_A_SYSTEM):
        raise InputError(f"a system's limits come from several fits. Choose from {', '.join(_IN_A_SYSTEM)}.")
    if (is_bayes or is_named) and interval in (WALD, LOG_WALD):
        raise InputError(f"{interval} limits are not for a Bayes fit or a named lot. Use {POSTERIOR}.")
    count, fit = min(((fewest_failures(fit)[0], fit) for fit in fits), key=lambda pair: pair[0])
    if interval in (POSTERIOR, WIDENED) or (interval is None and (is_bayes or is_named or count < FEW_FAILURES)):
        if all(drawn := [_drawn(fit, number) for number, fit in enumerate(fits)]):
            lives = sum(
                len({repr(x) for x in own}) for fit, own in fits.items() if not fit.solution.procedure.bayes_settings
            )
            return interval or (WIDENED if lives > 1 else POSTERIOR), drawn, []  # type: ignore[return-value]
        if interval or is_bayes or is_named:
            raise InputError("one of the fits has no posterior to draw from. Fit it by the method nuts.")
    if interval == NO_LIMITS:
        return NO_LIMITS, [Plausible(fit.solution.centre.params, True) for fit in fits], []
    lanes = list(_stepped(fits))
    if any(fit.solution.model.edges for fit in fits) or not all(x.has_estimate.all() for x in lanes):
        doubt = "one of the fits has no standard errors, so the system has no limits. Fit it by mle or nuts."
        return NO_LIMITS, _lanes(fits, NO_LIMITS)[1], [doubt]
    rough = f"in one of the fits only {evidence(fit, count)}, so these large-sample limits may be too narrow."
    return interval or LOG_WALD, lanes, [rough] * bool(count < FEW_FAILURES)


def of_a_system(
    whole: Assembly, at: Sequence[Any], limits: dict[str, Any]
) -> tuple[OnLanes, list[dict[str, Any]], list[str]]:
    """Put it on lanes in which each fit errs once, however often it is a part. Also return its fits, and the doubts."""
    parts, chosen, doubts = [part for _, part in simple_parts(whole)], {}, []
    fits: dict[Fit, list[Choice]] = {}
    for i, part in ((i, x) for i, x in enumerate(parts) if isinstance(x, FittedPart)):
        with located(repr(part)):
            chosen[i] = choice = _chosen(part, at)
        fits.setdefault(part.fit, []).append(choice)
        beyond = extrapolations(part.fit, [dict(choice.condition)]) if choice.condition else []
        doubts += [f"{part!r}: {x}" for x in (*_standing_doubts(part.fit), *warnings_about_the_model([], beyond))]
        if part.fit.solution.model.lots and not named_lots(
            "", part.fit.solution.model.design, [choice.condition or {}]
        ):
            doubts.append(f"{part!r}: each such part is taken to come from a new lot of its own.")
    used = {name for x in chosen.values() for name in x.condition or ()}
    if unused := [name for one in at for name in parse_condition(one) if name not in used]:
        raise InputError(f"--at gives {unused[0]}, which no part's formula takes from it. Leave it out.")
    method, each, more = _lanes(fits, limits["interval"])
    lanes = dict(zip(fits, each, strict=True))
    dists = (
        checked_part(chosen[i].distribution(x.fit, lanes[x.fit])) if i in chosen else on_one_lane(x)
        for i, x in enumerate(parts)
    )
    system = jax.tree.map(np.asarray, with_parts(whole, dists))
    about = {id(x.fit): _about(x) for i, x in enumerate(parts) if i in chosen}
    own = [x | {"name": f"fit {k}"} if x["name"] == "fit" else x for k, x in enumerate(about.values(), 1)]
    how = Limits(method, limits["level"] or 0.95, limits["side"] or "both")
    return OnLanes(system, how), own, list(dict.fromkeys(doubts + more))
