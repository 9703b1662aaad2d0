"""`evaluate`: from a distribution, a saved fit or a system in the notation, to its quantities."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcens.evaluation.assemblies import Assembly, FittedPart, as_part, assembled, simple_parts
from jaxcens.evaluation.distributions import NO_LIMITS, POSTERIOR, USUAL, WIDENED, OnLanes, named, on_one_lane
from jaxcens.evaluation.result import Evaluation
from jaxcens.families.systems import System, is_system, parse_system, written_part
from jaxcens.support.errors import InputError, finite_number, located, probability, unknown
from jaxcens.support.units import unit_in

_SAVED = re.compile(r"\s*(.*?\.json)((?:\[.*\])?)\s*", re.IGNORECASE | re.DOTALL)
_MOST_AGES = 1000
_SIDES = ("both", "lower", "upper")


def _with_fits_loaded(given: Any, own: dict[str, Any], loaded: dict[Any, Any]) -> Any:
    """Read the notation. Files with the same contents are one fit, and so share its error."""
    if isinstance(given, os.PathLike):
        given = os.fspath(given)
    if is_system(given):
        structure, parts = parse_system(given)
        return assembled(structure, [_with_fits_loaded(part, own, loaded) for part in parts])
    if not (isinstance(given, str) and (saved := _SAVED.fullmatch(given))):
        if isinstance(given, str) and Path(given[:200]).suffix.lower() in (".csv", ".xlsx", ".txt", ".tsv"):
            raise InputError(f"{given} looks like data. Fit them first: jaxcens fit {given} --out fit.json")
        return as_part(given)
    from jaxcens.output.load import load_fit
    from jaxcens.support.textfile import read_bytes

    with located(saved[1]):
        contents = read_bytes(saved[1])
    if contents not in loaded:
        loaded[contents] = load_fit(saved[1], own)
    return FittedPart(loaded[contents], tuple(saved[2][1:-1].split("][")) if saved[2] else (), saved[1])


def _ages(ages: Any, is_real: bool) -> np.ndarray | None:
    if ages is None:
        return None
    found = np.array([finite_number("each age", x) for x in np.ravel(np.asarray(ages, object))])
    if not 0 < len(found) <= _MOST_AGES or not (is_real or found.min() > 0):
        raise InputError(f"give 1 to {_MOST_AGES:,} ages{'' if is_real else ', each above 0'}.")
    return found


def _known(dist: Any, at: Sequence[Any]) -> list[OnLanes]:
    if at:
        raise InputError("--at gives conditions for a fit with a formula, and there is none. Leave it out.")
    if getattr(dist, "kind", None) == "by-group":
        return [OnLanes(on_one_lane(dist.part(x)), label=x) for x in dist.recipe.labels]
    return [OnLanes(on_one_lane(dist))]


def evaluated(
    dist: Any, quantities: Any, ages: Any, at: Any, limits: dict[str, Any], own: dict[str, Any], for_people: bool
) -> Evaluation:
    """A table `for_people` has calibrated limits where one fit has few failures, as that of the command fit does."""
    whole = _with_fits_loaded(dist, own, {})
    at = [] if at is None else list(at) if isinstance(at, list | tuple) else [at]
    if limits["side"] not in (None, *_SIDES):
        raise unknown("side", limits["side"], _SIDES)
    if limits["level"] is not None and probability("level", limits["level"]) <= 0.5 and limits["side"] in _SIDES[1:]:
        raise InputError("a one-sided limit needs a level above 0.5.")
    about: dict[str, Any] = {"distribution": written_part(whole)}
    warnings: Sequence[str] = ()
    remark = ""
    if isinstance(whole, Assembly | FittedPart):
        from jaxcens.evaluation import fits  # a known distribution need not wait for all that fitting needs

        if isinstance(whole, FittedPart):
            ages = _ages(ages, whole.fit.solution.family.traits.real_line)
            with located(whole.name or "the fit"):
                return fits.of_one_fit(whole, quantities, ages, at, limits, for_people)
        if len(at) > 1:
            raise InputError("a system has one set of conditions. Give --at once, with all its variables.")
        system, sources, warnings = fits.of_a_system(whole, at, limits)
        subjects, about = [system], about | {"fits": sources}
        labels = {x.fit.solution.time_label for _, x in simple_parts(whole) if isinstance(x, FittedPart)}
        if len(units := sorted(set(map(unit_in, labels)) - {""})) > 1:
            raise InputError(f"the parts were fitted in {' and in '.join(units)}. Put their data in one unit of time.")
        about |= {"time_label": units[0]} if units else {}
        is_drawn = system.limits.method in (POSTERIOR, WIDENED)
        remark = f"They carry each fit's error{', as drawn from its posterior' * is_drawn}."
    elif limits["interval"] not in (None, NO_LIMITS):
        raise InputError("a known distribution has no error, and so no limits. Leave --interval out.")
    else:
        subjects = _known(whole, at)
    first, traits = subjects[0], subjects[0].dist.traits
    pairs = named(quantities) or named(() if traits.repair else USUAL)
    asked = [(subject, *subject.asked(*pair)) for pair in pairs for subject in subjects]
    estimates = {name: subject.entry(of, quantity) for subject, name, of, quantity in asked}
    ranked = [(name, x) for _, name, of, x in asked if of is first.dist and estimates[name].get("note") is None]
    gains = first.gains(*ranked[0]) if isinstance(first.dist, System) and ranked else []
    about |= {"interval": first.limits.method, "level": first.limits.level, "side": first.limits.side}
    about |= {"repair": traits.repair} if traits.repair else {}
    shown = subjects * (traits.repair != "kijima2")
    return Evaluation(about, estimates, shown, _ages(ages, traits.real_line), gains, warnings, remark)


def evaluate(
    dist: Any,
    quantities: Any = (),
    *,
    ages: Any = None,
    at: Any = None,
    interval: str | None = None,
    level: float | None = None,
    side: str | None = None,
    **own: Any,
) -> Evaluation:
    """Compute quantities and a table by age, for a known distribution, a fit, or a system of either.

    A fit's quantities have its own limits. A system's limits carry the error of each fit among its parts, and its
    parts are ranked by what a longer life of each would add to the first quantity.

    Args:
        dist: A distribution, a fit, a system, or any of these in the notation. There, a saved fit is its file's name,
            and brackets after that choose a group, a cause or a condition, as in "pump.json[temp=50]".
        quantities: Names or functions, or a dict of them. By default they are the mean, the median and B10 life.
        ages: The ages for the table. By default they are round numbers that span the life.
        at: The conditions for a fit with a formula, such as `{"temp": 50}`.
        interval: The kind of limits. A system's are "log-wald"; or if a part is a Bayes fit or has under 20
            failures, "equal-tailed" or "widened" from the posteriors.
        level: Their confidence level; by default the fit's, or 0.95.
        side: "lower" or "upper" for one-sided limits.
        **own: Any code of your own that a saved fit used, as for `load`.

    Returns:
        The evaluation, which prints as tables. It has `estimate(name)`, `to_dict()`, `to_pandas()` and `save(path)`.

    Examples:
        >>> import jaxcens as jc
        >>> pump = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> found = jc.evaluate(jc.series(pump, valve=jc.Exponential(6.0)), "mean", interval="wald")
        >>> round(found.estimate("mean"), 4), found.gains[0]["part"]
        (2.0, '1')
    """
    limits = {"interval": interval, "level": level, "side": side}
    return evaluated(dist, quantities, ages, at, limits, own, for_people=False)
