"""Functions of a distribution that can be estimated: parameters, reliabilities, quantiles, or a user's own."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families import Family
from jaxcens.families.by_group import ByGroup
from jaxcens.families.composite import Composite
from jaxcens.families.copulas import Dependent
from jaxcens.families.location_scale import WeibullForm
from jaxcens.families.mixtures import SHARE, Limited
from jaxcens.families.ranges import POSITIVE, REAL, UNIT, Range
from jaxcens.models import moments, replacement
from jaxcens.models.lots import Marginal
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.renewal import log_number_and_rate
from jaxcens.models.status import Status
from jaxcens.numerics.logs import log
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import identity_of, is_traced, working_dtype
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
_VAST = 1e15
# The quantities that some distributions lack, and what each needs.
_NEEDS = {
    "entropy": "a density for every unit's life",
    "cv": "a finite variance",
    "performance-index": "a finite variance",
    "replacement": "a hazard that rises",
    "residual-life": "a finite mean, and units that reach that age",
}
RUN_TO_FAILURE = "it is best to run to failure: the fitted hazard does not rise enough to repay replacing at any age."
_NO_BEST_AGE = "over some of the posterior it is best to run to failure, so this has no mean. Use the loss absolute."
OF_REPLACEMENT = ("replacement", "replacement-cost")
OF_REPAIRS = ("repairs", "mtbf")
_NEEDS |= dict.fromkeys(OF_REPAIRS, "few enough repairs for a grid of ages. The command predict simulates them instead")


# The kinds whose argument shapes the program. That of any other is data: a time, a probability or costs.
_WITH_A_STATIC_ARGUMENT = ("parameter", "at", "function", "failure", "outlives")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Estimand:
    """A function of one distribution, or of several that it compares.

    `link_value` is its value on the link scale, where it neither overflows nor rounds to 1. By default it has a value
    for each group. A comparison of groups has their numbers in `pair` instead. Under formulas, `rows` has the formulas'
    columns under each of its conditions. A formula's coefficient is the link value of its `owner` where that one column
    is 1 and the others are 0. A quantity with a `view` is of those parts of a composite family alone. One that is of
    named `lots` has the number of one for each condition.

    It is a pytree whose leaves are the numbers that a user asks about, so other numbers need no other kernel.
    """

    kind: str
    range: Range
    argument: Any = None
    pair: tuple[int, ...] | None = None
    view: tuple[int, ...] | None = None
    rows: tuple[Any, ...] = ()
    owner: str | None = None
    lots: tuple[int, ...] = ()
    # How many distributions it is a function of.
    arity: int = 1

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        is_static = self.kind in _WITH_A_STATIC_ARGUMENT
        rows = (
            () if self.owner else tuple(tuple(np.array(x) if type(x) is tuple else x for x in own) for own in self.rows)
        )
        form = self.kind, self.range, self.argument if is_static else None, self.pair, self.view
        return (None if is_static else self.argument, rows), (
            *form,
            self.rows * bool(self.owner),
            self.owner,
            self.lots,
            self.arity,
        )

    @classmethod
    def tree_unflatten(cls, form: tuple[Any, ...], numbers: tuple[Any, Any]) -> "Estimand":
        kind, allowed, argument, pair, view, rows, *others = form
        return cls(kind, allowed, numbers[0] if argument is None else argument, pair, view, rows or numbers[1], *others)

    @functools.cached_property
    def _identity(self) -> Hashable:
        return identity_of(self)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def is_comparison(self) -> bool:
        return self.arity > 1

    @functools.cached_property
    def unplaced(self) -> "Estimand":
        """The same function of a model's first group, or of its first few."""
        kind = "parameter" if self.kind == "at" else self.kind
        pair = tuple(range(self.arity)) if self.pair or (self.rows and self.is_comparison) else None
        return type(self)(kind, self.range, self.owner or self.argument, pair, self.view, arity=self.arity)

    def link_value(self, fitted: FittedModel | Family) -> Array:
        if self.rows and isinstance(fitted, FittedModel):
            there = FittedModel(fitted.model.at_conditions(columns_at(self.rows)), fitted.params).distribution
            if fitted.effects is not None and not np.ndim(fitted.effects):
                there = there.given(fitted.effects)
            elif self.lots:
                there = there.given(fitted.effects[..., np.array(self.lots), :])
            return self.unplaced.link_value(there)
        dist: Any = fitted.distribution if isinstance(fitted, FittedModel) else fitted
        if isinstance(dist, Marginal) and self.kind in ("parameter", "rate", "weight", "tau"):
            dist = dist.central
        if self.pair is not None:
            each = (_of_group(dist, g) for g in self.pair)
            return self.compared(*(x.view(self.view) if self.view else x for x in each))
        if self.is_comparison:  # of groups that each have a family
            return self.compared(*map(dist.part_at, self.view or ()))
        if self.view and self.kind == "incidence":
            return log(-dist.log_incidence(self.view[0], Time.of(self.argument)))
        if self.view and self.kind == "weight":
            return dist.weight_logit(self.view[0])
        return self.link_value_of(dist.view(self.view) if self.view else dist)

    def link_value_of(self, dist: Any) -> Array:
        """Once the one distribution that it is of has been picked out."""
        match self.kind:
            case "parameter":
                return dist.link_value_of(self.argument)
            case "tau":
                return self.range.to_link(dist.tau())
            case "rate":
                return -dist.slope * dist.location
            case "mean":
                return self.range.to_link(dist.mean())
            case "quantile":
                return dist.traits.axis(dist.time_at_hazard(-jnp.log1p(-self.argument)))
            case "reliability":
                time = Time.of(self.argument)
                return jnp.where(dist.survival_rises_at(time), jnp.nan, dist.log_cumulative_hazard_at(time))
            case "hazard":
                return dist.log_hazard_at(Time.of(self.argument))
            case "repairs":
                return log_number_and_rate(dist, self.argument)[0]
            case "mtbf":
                return -log_number_and_rate(dist, self.argument)[1]
            case "replacement":
                return replacement.log_best_age(dist, self.argument)
            case "replacement-cost":
                return replacement.log_least_cost(dist, self.argument)
            case "entropy":
                return moments.entropy(dist)
            case "cv":
                return self.range.to_link(moments.variation(dist))
            case "residual-life":
                return log(moments.residual_life(dist, self.argument))
            case "performance-index":
                return moments.performance_index(dist, self.argument)
        return _elementwise(self.argument, dist)

    @property
    def may_not_exist(self) -> bool:
        return self.kind in _NEEDS

    def why_missing(self, status: Status, bayes: bool) -> str:
        if status != Status.NO_MOMENT or not self.may_not_exist:
            return status.message
        if self.kind == "replacement":
            return _NO_BEST_AGE if bayes else RUN_TO_FAILURE
        where = "over all of the posterior" if bayes else "for the fitted parameters"
        return f"this does not exist {where}, or rests on a tail too far out to compute: it needs {_NEEDS[self.kind]}."

    def compared(self, *dists: Any) -> Array:
        if self.kind == "function":
            return _elementwise(self.argument, *dists)
        one, other = dists
        if self.kind == "outlives":
            chance = moments.some_outlive(one, other, *self.argument) if self.argument else moments.outlives(one, other)
            return self.range.to_link(chance)
        return log(one.quantile(self.argument) / other.quantile(self.argument))

    def is_common(self, model: Model) -> bool:
        """Whether it has one value for all groups."""
        return (self.kind == "parameter" and self.argument in model.common) or (model.is_by_group and bool(self.view))

    def cost(self, family: type[Family]) -> float:
        """Its work beside that of fitting one lifetime, where that is not negligible."""
        if self.kind in OF_REPAIRS:
            return 100_000 * bool(family.traits.repair)
        if self.kind in OF_REPLACEMENT:
            return 1000 if family.traits.has_quantile_formula else 4000
        if self.may_not_exist or self.kind == "failure":
            return 100 if family.traits.has_quantile_formula else 2000
        if family.traits.has_quantile_formula or self.kind in ("parameter", "rate", "reliability", "hazard"):
            return 0
        return 2000 if self.kind == "outlives" or (self.kind == "mean" and not family.traits.defines("mean")) else 10

    def value(self, dist: FittedModel | Family) -> Array:
        if self.kind == "parameter" and not self.rows:  # a fixed value stays exact
            return jnp.asarray(
                (dist.distribution if isinstance(dist, FittedModel) else dist).parameter_values[self.argument]
            )
        return self.range.from_link(self.link_value(dist))

    def log_size(self, dist: FittedModel | Family) -> Array:
        """ln |value|, without overflow."""
        if self.range == UNIT:
            return -jnp.exp(self.link_value(dist))
        return self.link_value(dist) if self.range == POSITIVE else log(jnp.abs(self.value(dist)))


def columns_at(conditions: Sequence[Any]) -> list[Any]:
    """From each condition's `rows` to an array for each formula, with the axes (column, condition, ...)."""
    xp: Any = jnp if is_traced(conditions) else np
    return [xp.stack([np.array(x) if type(x) is tuple else x for x in own], 1) for own in zip(*conditions, strict=True)]


def _of_group(dist: Family, g: int) -> Any:
    """A parameter that is fixed or shared may lack the groups' axis."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(dist)))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape)[..., g : g + 1, :], dist)


def _elementwise(function: Callable[..., Any], *dists: Any) -> Array:
    """A user's function is written for one distribution, so map it over the lanes.

    Far out in a posterior a parameter overflows. It is then held near the end of floating point, so that a function of
    its log stays finite; one that grows like a power of it does not.
    """
    (values, structure), ends = jax.tree.flatten(dists), jnp.finfo(working_dtype(dists))
    highest = float(ends.max) ** 0.75
    lowest = []
    for dist in dists:
        own = [
            1 / highest if allowed == POSITIVE else -highest for allowed in dist.without_stress().parameters.values()
        ]
        lowest += own + [-highest] * (len(jax.tree.leaves(dist)) - len(own))
    held = [jnp.clip(x, low, highest) for x, low in zip(values, lowest, strict=True)]
    found = jnp.vectorize(lambda *one: jnp.asarray(function(*jax.tree.unflatten(structure, one))) * 1.0)(*held)
    overflowed = sum(x != y for x, y in zip(values, held, strict=True)) > 0
    return jnp.where(overflowed & (jnp.abs(found) > _VAST), jnp.copysign(jnp.inf, found), found)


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
        costs = replacement.Costs(
            positive_number("the planned cost", planned), positive_number("the unplanned cost", unplanned)
        )
        if costs.unplanned <= costs.planned:
            raise InputError(
                f"in {kind}(planned,unplanned) a failure must cost the more, or it is best to run to failure."
            )
        if family.traits.real_line or family.traits.has_ends or issubclass(family, Limited):
            raise InputError(
                f"{kind} needs lives that fill all positive times and all end, unlike the {family.name}'s."
            )
        return Estimand(kind, POSITIVE, costs)

    def outlives(s: Any = 1, k: Any = 1) -> Estimand:
        k = whole_number("k in outlives(s,k)", k, 1, _MOST_COMPONENTS)
        s = whole_number("s in outlives(s,k)", s, 1, k)
        if k > 1 and issubclass(family, Limited):
            raise InputError("units that never fail have no order, so outlives(s,k) is not for a limited population.")
        return Estimand("outlives", UNIT, (s, k) if k > 1 else None, arity=2)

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
        "hazard": lambda t: Estimand("hazard", POSITIVE, time("t in hazard(t)", t)),
        "quantile": lambda p: Estimand("quantile", times, probability("p in quantile(p)", p)),
        "quantile-ratio": lambda p: ratio(probability("p in quantile-ratio(p)", p)),
        "acceleration": lambda: ratio(0.5),
        "outlives": outlives,
        "failure": lambda k: Estimand("failure", times, whole_number("k in failure(k)", k, 1, _MOST_COMPONENTS)),
        **({"tau": lambda: Estimand("tau", family.tau_range)} if issubclass(family, Dependent) else {}),
    }


def has_rate(family: type[Family]) -> bool:
    return issubclass(family, WeibullForm) and hasattr(family, "rate")


def _own_quantity(name: str, function: Callable[..., Any], families: Sequence[type[Family]]) -> Estimand:
    takes = " and ".join(f"a {family.__name__}" for family in families)
    with blamed(f"the quantity {name}, which must take {takes} and return one number,"), broadcasting():
        members = (x.from_unchecked(**dict.fromkeys(x.parameters, 1.0)) for x in families)
        jax.eval_shape(functools.partial(_elementwise, function), *members)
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
        if issubclass(family, ByGroup):
            chosen = _compared_groups(text, label, groups, arity) if label or arity > 1 else [0]
            families = [family.recipe.parts[g] for g in chosen]
        return _own_quantity(text, function, families), text if callable(asked) else name or text, label
    if not isinstance(asked, str):
        raise InputError(f"a quantity is a name such as 'quantile(0.1)' or a function, not {asked!r}.")
    if issubclass(family, Composite) and asked in family.parameters:
        return Estimand("parameter", family.parameters[asked], asked), name or asked, None
    if issubclass(family, Composite) and (found := _of_parts(asked, family)):
        return found[0], name or found[1], found[2]
    text, label = _split(asked)
    call = notation.parse(text)
    if issubclass(family, Composite) and text in family.parameters:
        return Estimand("parameter", family.parameters[text], text), name or text, label
    return notation.invoke(look_up(f"{family.name} quantity", call.name, _makers(family)), call), name or text, label


def _split(asked: str) -> tuple[str, str | None]:
    labelled = re.fullmatch(r"([^\[]*)\[(.*)\]", asked, re.DOTALL)
    return (labelled[1], labelled[2]) if labelled else (asked, None)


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
    if len(view) == 1 and family.traits.causes:
        makers["incidence"] = lambda t: dataclasses.replace(makers["reliability"](t), kind="incidence")
    elif family.kind == "mixture":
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
