"""From a quantity's name, such as `quantile(0.1)[wear]`, or from a user's function, to its estimand."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxcens.families.base import Family
from jaxcens.families.by_group import ByGroup
from jaxcens.families.composite import Composite, Leaf, leaves_of
from jaxcens.families.copulas import Dependent
from jaxcens.families.location_scale import WeibullForm
from jaxcens.families.mixtures import SHARE
from jaxcens.families.ranges import FAILED, POSITIVE, REAL, UNIT
from jaxcens.models.model import Model
from jaxcens.quantities.estimand import OF_REPLACEMENT, Estimand, of_each_lane
from jaxcens.quantities.future import Among, Coming
from jaxcens.quantities.overhaul import Overhaul
from jaxcens.quantities.replacement import Costs
from jaxcens.runtime.settings import broadcasting
from jaxcens.support import notation, user_code
from jaxcens.support.errors import (
    InputError,
    finite_number,
    look_up,
    positive_number,
    probability,
    unknown,
    whole_number,
)
from jaxcens.support.user_code import blamed

B10_LIFE = "quantile(0.1)"
_MOST_COMPONENTS = 200


def _makers(family: type[Family]) -> dict[str, Callable[..., Estimand]]:
    def parameter(name: str) -> Callable[[], Estimand]:
        return lambda: Estimand("parameter", family.parameters[name], name)

    def of_repairs(kind: str, t: Any) -> Estimand:
        if family.traits.repair == "kijima2":
            raise InputError(
                f"under kijima2 the rate rests on the whole history, so {kind}(t) has no equation. The command "
                "predict simulates the repairs to come."
            )
        return Estimand(kind, POSITIVE, positive_number(f"t in {kind}(t)", t))

    def of_replacement(kind: str, planned: Any, unplanned: Any) -> Estimand:
        costs = Costs(positive_number("the planned cost", planned), positive_number("the unplanned cost", unplanned))
        if family.traits.real_line or family.traits.has_ends or family.traits.may_never_fail:
            raise InputError(
                f"{kind} needs lives that fill all positive times and all end, unlike the {family.name}'s."
            )
        return Estimand(kind, POSITIVE, costs)

    def outlives(s: Any = 1, k: Any = 1) -> Estimand:
        k = whole_number("k in outlives(s,k)", k, 1, _MOST_COMPONENTS)
        s = whole_number("s in outlives(s,k)", s, 1, k)
        if k > 1 and family.traits.may_never_fail:
            raise InputError("units that never fail have no order, so outlives(s,k) is not for a limited population.")
        return Estimand("outlives", UNIT, (s, k) if k > 1 else None, arity=2)

    def coming(form: str, k: Any, among: Among) -> Estimand:
        rank = whole_number(f"k in {form}", k, 1, min(among.new or _MOST_COMPONENTS, _MOST_COMPONENTS))
        return Estimand("failure", times, Coming(rank, among))

    def failure(k: Any, of: Any = None) -> Estimand:
        if of is None:
            return coming("failure(k)", k, Among())
        if family.traits.real_line:
            raise InputError(f"failure(k,of=m) is of new units, whose lives start at 0, unlike the {family.name}'s.")
        return coming("failure(k,of=m)", k, Among(new=whole_number("m in failure(k,of=m)", of, 1)))

    def ratio(p: float) -> Estimand:
        return Estimand("quantile-ratio", POSITIVE, p, arity=2)

    times, time = (REAL, finite_number) if family.traits.real_line else (POSITIVE, positive_number)
    return {
        "repairs": lambda t: of_repairs("repairs", t),
        "mtbf": lambda t: of_repairs("mtbf", t),
        "replacement": lambda planned, unplanned: of_replacement("replacement", planned, unplanned),
        "replacement-cost": lambda planned, unplanned: of_replacement("replacement-cost", planned, unplanned),
        "entropy": lambda: Estimand("entropy", REAL),
        "cv": lambda: Estimand("cv", times),
        "residual-life": lambda t: Estimand("residual-life", POSITIVE, time("t in residual-life(t)", t)),
        "performance-index": lambda limit: Estimand("performance-index", REAL, finite_number("the limit", limit)),
        **{name.lower(): parameter(name) for name in family.parameters},
        **({"rate": lambda: Estimand("rate", POSITIVE)} if has_rate(family) else {}),
        "mean": lambda: Estimand("mean", times),
        "median": lambda: Estimand("quantile", times, 0.5),
        "reliability": lambda t: Estimand("reliability", UNIT, time("t in reliability(t)", t)),
        "unreliability": lambda t: Estimand("reliability", FAILED, time("t in unreliability(t)", t)),
        "hazard": lambda t: Estimand("hazard", POSITIVE, time("t in hazard(t)", t)),
        "quantile": lambda p: Estimand("quantile", times, probability("p in quantile(p)", p)),
        "quantile-ratio": lambda p: ratio(probability("p in quantile-ratio(p)", p)),
        "acceleration": lambda: ratio(0.5),
        "outlives": outlives,
        "failure": failure,
        "withdrawn": lambda i, k: coming(
            "withdrawn(i,k)", k, Among(withdrawn=whole_number("i in withdrawn(i,k)", i, 1))
        ),
        **({"tau": lambda: Estimand("tau", family.tau_range)} if issubclass(family, Dependent) else {}),
    }


def has_rate(family: type[Family]) -> bool:
    return issubclass(family, WeibullForm) and hasattr(family, "rate")


def _own_quantity(name: str, function: Callable[..., Any], families: Sequence[type[Family]]) -> Estimand:
    takes = " and ".join(f"a {family.__name__}" for family in families)
    with blamed(f"the quantity {name}, which must take {takes} and return one number,"), broadcasting():
        members = (x.from_unchecked(**dict.fromkeys(x.parameters, 1.0)) for x in families)
        if all(x.parameters for x in families):  # a system has no member to try it on
            jax.eval_shape(functools.partial(of_each_lane, function), *members)
    return Estimand("function", REAL, function, arity=len(families))


@dataclasses.dataclass(frozen=True)
class NamedEstimand:
    """A quantity under the name that asked for it. `columns` are the names to report, each with its group's lane."""

    name: str
    quantity: Estimand
    columns: tuple[tuple[str, int], ...]
    per_group: bool = False
    # Under formulas, the conditions that it is for, each as pairs of a variable and its value.
    conditions: tuple[tuple[tuple[str, Any], ...], ...] = ()


def for_minimal_repair(requests: list[NamedEstimand]) -> list[NamedEstimand]:
    """Read each `replacement` as the overhaul of a system, with its second cost for each repair until then."""

    def changed(quantity: Estimand) -> Estimand:
        is_of_costs = quantity.kind in OF_REPLACEMENT
        return dataclasses.replace(quantity, argument=Overhaul(*quantity.argument)) if is_of_costs else quantity

    return [dataclasses.replace(x, quantity=changed(x.quantity)) for x in requests]


def check_costs(quantity: Estimand) -> None:
    if isinstance(costs := quantity.argument, Costs) and costs.unplanned <= costs.planned:
        raise InputError(
            f"in {quantity.kind}(planned,unplanned) a failure must cost the more, or it is best to run to failure."
        )


def _named_groups(label: str, groups: Sequence[str]) -> list[tuple[int, ...]]:
    """Each way to read it as labels with a slash between them. A label may hold a slash itself."""
    found: list[tuple[int, ...]] = [(g,) for g, group in enumerate(groups) if label == group]
    for g, group in enumerate(groups):
        if label.startswith(f"{group}/"):
            found += [(g, *rest) for rest in _named_groups(label[len(group) + 1 :], groups)]
    return found


def _compared_groups(text: str, label: str | None, groups: Sequence[str], count: int) -> tuple[int, ...]:
    if len(groups) < count:
        raise InputError(
            f"{text} compares {count} groups, and there are not {count}. Add a group column, or a joint scheme."
        )
    if label is None and len(groups) > count:
        raise InputError(f"say which {count} groups to compare, as in {text}[{'/'.join(groups[:count])}].")
    readings = [tuple(range(count))] if label is None else _named_groups(label, groups)
    if not (found := [x for x in readings if len(set(x)) == len(x) == count]):
        valid = itertools.islice(itertools.permutations(groups, count), 200)
        raise unknown("pair of groups" if count == 2 else "list of groups", label, map("/".join, valid))
    return found[0]


def _arity(label: str | None, groups: Sequence[str]) -> int | None:
    """Of a user's function, if what is in brackets after it says so. Without groups, that holds conditions."""
    if label is None:
        return None
    readings = _named_groups(label, groups)
    return len(readings[0]) if readings else len(split_conditions(label) if "=" in label else label.split("/"))


def split_conditions(label: str) -> list[str]:
    return re.split(r"/(?=[^/]*=)", label)


def quantity_of(
    asked: Any, family: type[Family], name: str | None = None, groups: Sequence[str] = ()
) -> tuple[Estimand, str, str | None]:
    """With the name to report it under, and what was written in brackets after it."""
    if callable(asked) or user_code.is_reference(asked):
        text, label = _split(str(name or getattr(asked, "__name__", "function")) if callable(asked) else asked)
        if callable(asked) and not (label and (_named_groups(label, groups) or "=" in label)):
            text, label = str(name or text), None
        function = asked if callable(asked) else user_code.load_function(text, _arity(label, groups))
        arity = _arity(label, groups) or user_code.arguments_needed(function)
        families = [family] * arity
        if issubclass(family, ByGroup) and groups:
            chosen = _compared_groups(text, label, groups, arity) if label or arity > 1 else [0]
            families = [family.recipe.parts[g] for g in chosen]
        return _own_quantity(text, function, families), text if callable(asked) else name or text, label
    if not isinstance(asked, str):
        raise InputError(f"a quantity is a name such as 'quantile(0.1)' or a function, not {asked!r}.")
    if issubclass(family, Composite) and (found := _of_a_parameter(asked, family)):
        return found[0], name or found[1], found[2]
    if issubclass(family, Composite) and (found := _of_a_cause(asked, family) or _of_parts(asked, family)):
        return found[0], name or found[1], found[2]
    text, label = _split(asked)
    call = notation.parse(text)
    return notation.invoke(look_up(f"{family.name} quantity", call.name, _makers(family)), call), name or text, label


def _split(asked: str) -> tuple[str, str | None]:
    labelled = re.fullmatch(r"([^\[]*)\[(.*)\]", asked, re.DOTALL)
    return (labelled[1], labelled[2]) if labelled else (asked, None)


def rates_of(family: type[Family]) -> dict[str, tuple[str, Leaf]]:
    """Return the name of each rate that can stand for a scale, with that scale's name and the leaf that it is of."""
    leaves = [leaf for leaf in leaves_of(family) if has_rate(leaf.family)]
    # Parts that share a scale have one rate only if they share all.
    alike = collections.Counter(dict(x)["scale"] for x in {tuple(leaf.names.items()) for leaf in leaves})
    return {f"rate{name[5:]}": (name, leaf) for leaf in leaves if alike[name := leaf.names["scale"]] == 1}


def _of_a_parameter(asked: str, family: Any) -> tuple[Estimand, str, str | None] | None:
    """Read the name of a composite's parameter, or of a rate within a part. Further brackets may follow it."""
    known = {name: Estimand("parameter", allowed, name) for name, allowed in family.parameters.items()}
    for name, (_, leaf) in rates_of(family).items():
        if len(leaf.path) > 1 or name == "rate" or issubclass(family, ByGroup):
            known.setdefault(name, Estimand("rate", POSITIVE, leaf.path))
    for text in sorted(known, key=len, reverse=True):
        if asked == text or (asked.startswith(f"{text}[") and asked.endswith("]")):
            return known[text], text, asked[len(text) + 1 : -1] or None
    return None


def _of_a_cause(asked: str, family: Any) -> tuple[Estimand, str, str | None] | None:
    """Read an `incidence`, whose first brackets name a cause, however deep in the family the causes lie."""
    text, _, rest = asked.partition("[")
    if not family.traits.causes or (call := notation.parse(text)).name != "incidence":
        return None
    causes = family.traits.causes
    alike = [label for same in (str, str.lower) for label in causes if same(rest).startswith(same(f"{label}]"))]
    if not alike:
        raise unknown(f"part for {text},", rest.partition("]")[0], (f"{text}[{label}]" for label in causes))
    own = notation.invoke(_makers(family)["reliability"], call)
    own = dataclasses.replace(own, kind="incidence", view=(causes.index(alike[0]),))
    return own, f"{text}[{alike[0]}]", _split(rest[len(alike[0]) + 1 :])[1]


def _of_parts(asked: str, family: Any) -> tuple[Estimand, str, str | None] | None:
    """The first brackets may name a part, as in `shape[wear]` or `mean[without wear][lot A]`."""
    text, _, rest = asked.partition("[")
    views, call = family.views(), notation.parse(text)
    alike = [label for same in (str, str.lower) for label in views if same(rest).startswith(same(f"{label}]"))]
    if not alike:
        if call.name == "incidence" or (f"{text}[{family.recipe.labels[0]}]" in family.parameters):
            raise unknown(
                f"part for {text},", rest.partition("]")[0], (f"{text}[{label}]" for label in family.recipe.labels)
            )
        return None
    text, view, label = f"{text}[{alike[0]}]", views[alike[0]], _split(rest[len(alike[0]) + 1 :])[1]
    if text in family.parameters:
        return Estimand("parameter", family.parameters[text], text), text, label
    part = family.family_of(view)
    makers = {key: x for key, x in _makers(part).items() if key not in part.parameters}
    if family.kind == "mixture":
        makers["weight"] = lambda: Estimand("weight", SHARE)
    return (
        dataclasses.replace(notation.invoke(look_up("quantity of a part", call.name, makers), call), view=view),
        text,
        label,
    )


def estimands_of_groups(
    asked: Any, model: Model, groups: Sequence[str], name: str | None = None
) -> list[NamedEstimand]:
    """There is one, unless each group has a family of its own."""
    groups = model.family.recipe.labels if model.is_by_group else groups  # type: ignore[attr-defined]
    quantity, text, label = quantity_of(asked, model.family, name, groups)
    if quantity.is_comparison:
        chosen = _compared_groups(text, label, groups, quantity.arity)
        placed = dataclasses.replace(quantity, **{"view" if model.is_by_group else "pair": chosen})  # type: ignore[arg-type]
        return [NamedEstimand(text, placed, ((f"{text}[{'/'.join(groups[g] for g in chosen)}]", 0),))]
    if label is not None and label not in groups:
        raise unknown("group", label, groups)
    if label is None and (not groups or quantity.is_common(model)):
        return [NamedEstimand(text, quantity, ((text, 0),))]
    columns = tuple((f"{text}[{group}]", g) for g, group in enumerate(groups) if label in (None, group))
    if model.is_by_group and quantity.kind != "failure":
        return [NamedEstimand(x, dataclasses.replace(quantity, view=(g,)), ((x, 0),)) for x, g in columns]
    return [NamedEstimand(text, quantity, columns, per_group=label is None)]
