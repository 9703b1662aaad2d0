"""From formulas to the columns of a design, one for each coefficient."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written
from jaxcens.data.record import Record
from jaxcens.families import Family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.composite import Composite
from jaxcens.families.ranges import POSITIVE, REAL, SPREAD, Range
from jaxcens.models.formula import ONE_EFFECT, Factor, Formula, Term, parse_formula, term_name
from jaxcens.models.lots import Effect, lots_in
from jaxcens.models.stress import Stress, life_parameter, life_parameters, parse_stress, parts_of
from jaxcens.numerics.clusters import NODES
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError, look_up, unknown

_MOST_COLUMNS = 300
_COLD_IN_KELVIN = 205
# From 0 to 200 degrees Celsius, where the coldest level of most accelerated tests lies.
_MILD_IN_KELVIN = (273, 474)


class Part(NamedTuple):
    """One factor of a column: its value, or for a categorical one, whether it is at this level."""

    factor: Factor
    level: Any = None

    def of(self, table: Covariates) -> Any:
        x, labels = table.column(self.factor.variable), table.labels_of(self.factor.variable)
        if self.level is None:
            return self.factor(x)
        code = self.level if labels is None else labels.index(self.level) if self.level in labels else -1
        return (x == code) * 1.0


class Column(NamedTuple):
    """Eyring's law brings a `hidden` one, -ln kelvin, whose coefficient is 1. That of the lots'
    spread `is_effect`. It is the lot's z, and so 0 in the design.
    """

    name: str
    term: Term
    parts: tuple[Part, ...]
    hidden: bool = False
    is_effect: bool = False

    def of(self, table: Covariates, without: str | None = None) -> Any:
        values = [part.of(table) for part in self.parts if part.factor.variable != without]
        return functools.reduce(lambda a, b: a * b, values) if values else float(not self.is_effect)

    def uses(self, variable: str | None) -> bool:
        return any(part.factor.variable == variable for part in self.parts)


class Curve(NamedTuple):
    """The part of a column that is a function of one variable."""

    parts: tuple[Part, ...]

    def __call__(self, x: Any) -> Any:
        return math.prod(part.of(Covariates({part.factor.variable: x})) for part in self.parts)


@functools.cache
def stretches_time(family: Any) -> bool:
    """Whether a step of 1 in its life parameter, on the link scale, multiplies every lifetime by e."""
    if (
        (life := life_parameter(family)) is None
        or family.traits.real_line
        or family.traits.support.lower.parameter not in (None, life)
    ):
        return False
    if (
        family.__module__.startswith("jaxcens.")
        and not family.traits.defines("start")
        and hasattr(family, "shapes_like")
    ):
        return True
    with own_settings(), jax.ensure_compile_time_eval():
        shares = [
            family.from_link_values(
                {name: jnp.asarray(0.2 + step * (name == life)) for name in family.parameters}
            ).reliability(jnp.asarray([0.7, 1.9]) * math.exp(step))
            for step in (0, 1)
        ]
        return bool(np.allclose(shares[0], shares[1], rtol=1e-9, atol=0))


class Formulas(NamedTuple):
    """A family's formulas, under its own names for the parameters, and any stress that changes with time."""

    family: type[Family]
    formulas: tuple[Formula, ...]
    stress: Stress | None = None

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for formula in self.formulas for term in formula.terms for factor in term))

    @property
    def texts(self) -> list[str]:
        return list(dict.fromkeys(formula.text for formula in self.formulas))

    @property
    def effect(self) -> Effect | None:
        return next((Effect(one.parameter, one.lot) for one in self.formulas if one.lot), None)

    @property
    def changing(self) -> str | None:
        return self.stress and self.stress.variable

    @property
    def wanted(self) -> dict[str, type | None]:
        """The covariates that the data must have, and what each must hold."""
        kinds: dict[str, type | None] = {}
        for factor in self.factors:
            kind = float if factor.steps else str if factor.is_categorical else None
            kinds[factor.variable] = float if kinds.get(factor.variable) is float else kind
        kinds.pop(self.changing or "", None)
        kinds |= {self.effect.variable: str} if self.effect else {}
        return kinds | dict.fromkeys(self.stress.covariates if self.stress else (), float)

    def check(self, table: Covariates, refuse: Callable[..., None]) -> None:
        """`refuse(wrong, message, values)` raises for the first value that a transform cannot take."""
        known = {name.lower() for name in table.values}
        for factor in (factor for factor in self.factors if factor.steps and factor.variable.lower() in known):
            if table.labels_of(factor.variable):
                raise InputError(f"{factor.variable} holds text, and {factor.text} needs numbers.")
            if not is_traced(x := table.column(factor.variable)):
                factor.check(np.atleast_1d(x), lambda wrong, text, x=x: refuse(wrong, text, np.atleast_1d(x)))  # type: ignore[misc]

    def warnings(self, table: Covariates | None, conditions: Iterable[Mapping[str, Any]] = ()) -> list[str]:
        """Warn of temperatures that are said to be in kelvin and look like degrees Celsius, or the reverse."""
        found = []
        for factor in (x for x in self.factors if x.steps and x.steps[0][0] in ("arrhenius", "eyring")):
            name, unit, tested = factor.variable, factor.steps[0][1], []
            if name != self.changing:
                tested = [np.min(table.column(name))] if table else []
            elif self.stress and self.stress.kind == "steps":
                tested = [x for x in self.stress.path[0] if not isinstance(x, str)]
            given = [*tested, *(one[name] for one in conditions if name in one)]
            if unit == "K" and (coldest := min(given, default=np.inf)) < _COLD_IN_KELVIN:
                found.append(
                    f"{factor.text} reads {name}={written(coldest)} as kelvin, which is "
                    f"{coldest - 273.15:.0f} degrees Celsius. If the value is in Celsius, write C in place of K."
                )
            elif unit == "C" and _MILD_IN_KELVIN[0] <= (coldest := min(tested, default=0)) <= _MILD_IN_KELVIN[1]:
                found.append(
                    f"{factor.text} reads even the coldest test, {name}={written(coldest)}, as degrees Celsius. If "
                    f"it is in kelvin, and so {coldest - 273.15:.0f} degrees Celsius, write K in place of C."
                )
        return found

    def check_rows(self, record: Record) -> None:
        self.check(record.covariates or Covariates({}), record.refuse)

    def check_levels(self, table: Covariates) -> None:
        def refuse(wrong: np.ndarray, message: str, values: np.ndarray) -> None:
            if wrong.any():
                raise InputError(message.format(written(values[wrong.argmax()])))

        self.check(table, refuse)


def _for_each_part(formula: Formula, family: Any) -> list[Formula]:
    """`life` or `shape` stands for that of every part, and `life[wear]` for that of one."""
    name, _, label = formula.parameter.removesuffix("]").partition("[")
    if formula.parameter in family.parameters or not issubclass(family, Composite):
        return [formula]
    recipe = family.recipe
    own = [
        family.called(recipe, j, life_parameter(part) if name == "life" else name)
        for j, part in enumerate(recipe.parts)
        if label.lower() in ("", recipe.labels[j].lower())
    ]
    is_known = own and all(one in family.parameters for one in own)
    return [formula._replace(parameter=one) for one in dict.fromkeys(own)] if is_known else [formula]


def _for_a_parameter(formula: Formula, family: type[Family]) -> Formula:
    name = formula.parameter
    if name == "life" and name not in family.parameters:
        if (life := life_parameter(family)) is None:
            raise InputError(
                f"the {family.name} family has no scale or mu for life to stand for. Name one of its parameters: "
                f"{', '.join(family.parameters)}."
            )
        name = life
    elif name not in family.parameters:
        raise unknown(f"{family.name} parameter in a formula,", name, ["life", *family.parameters])
    if name in (end.parameter for end in family.traits.support[:2]):  # type: ignore[attr-defined]
        raise InputError(
            f"{name} is an end of the {family.name} family's support, whose estimate would lie on the failures. It "
            "cannot follow a formula: fit another family, or put the formula on another parameter."
        )
    if formula.lot and any(name in end.moved_by for end in family.traits.support[:2]):  # type: ignore[attr-defined]
        raise InputError(
            f"{name} moves an end of the {family.name} family's support, so a lot's likelihood would not be smooth in "
            "its effect. Fit another family, or put the effect on another parameter."
        )
    is_eyring = any("eyring" in dict(factor.steps) for term in formula.terms for factor in term)
    if is_eyring and (name.partition("[")[0] not in ("scale", "mu") or family.traits.real_line):
        raise InputError("eyring is a law for the log of life, in a family of positive times. Use arrhenius here.")
    return formula._replace(parameter=name)


def formulas_for_any_family(model: Any, stress: Any = None) -> Formulas | None:
    """Enough to read the data by."""
    texts = [] if model is None else model if isinstance(model, list | tuple) else [model]
    stress = stress if isinstance(stress, Stress | None) else parse_stress(stress)
    if stress and not texts:
        raise InputError(
            f'a stress needs a formula for life. Add, for example, --model "life ~ log({stress.variable})".'
        )
    return Formulas(Family, tuple(map(parse_formula, texts)), stress) if texts else None


def formulas_of(family: type[Family], model: Any, stress: Any = None) -> Formulas | None:
    if (parsed := formulas_for_any_family(model, stress)) is None:
        return None
    if issubclass(family, ByGroup):
        raise InputError(
            "a formula's levels take the place of the groups, so by-group cannot have one. Fit each group alone."
        )
    formulas = [_for_a_parameter(own, family) for formula in parsed.formulas for own in _for_each_part(formula, family)]
    names = [formula.parameter for formula in formulas]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} has two formulas. Join their terms with +.")
    if len(with_lots := [one for one in formulas if one.lot]) > 1:
        if len({one.text for one in with_lots}) > 1:
            raise InputError(ONE_EFFECT)
        raise InputError(
            f"a lot's effect is on one parameter, and {with_lots[0].text!r} stands for {len(with_lots)}. Name one, "
            f"as in {with_lots[0].parameter} ~ 1 + (1|{with_lots[0].lot})."
        )
    if with_lots and any(x.variable == with_lots[0].lot for one in formulas for term in one.terms for x in term):
        raise InputError(f"{with_lots[0].lot} is both a factor and a random effect. Keep one of the two.")
    formulas.sort(key=lambda formula: list(family.parameters).index(formula.parameter))
    found = Formulas(family, tuple(formulas), parsed.stress)
    if found.stress:
        moved = [one.parameter for one in formulas if any(x.variable == found.changing for t in one.terms for x in t)]
        if not moved or set(moved) - set(lives := life_parameters(family)):
            raise InputError(
                f"{found.changing} changes with time, so it must be in the formula for life, and in no other. Write, "
                f'for example, --model "life ~ log({found.changing})".'
            )
        for part in (
            x
            for name, x in zip(lives, parts_of(family), strict=True)
            if name in moved and not stretches_time(cast(Any, x))
        ):
            raise InputError(
                f"cumulative exposure needs a family whose scale stretches all of time, and the {part.name}'s does "
                "not. Fit another, such as the weibull or lognormal."
            )
    return found


def _columns(formula: Formula, categories: Mapping[Factor, tuple[Any, ...]]) -> Iterator[Column]:
    """A categorical factor leaves out its first level wherever the term without it is in the formula."""
    present = set(map(frozenset, formula.terms))
    for term in formula.terms:
        choices = [
            [Part(factor, level) for level in categories[factor][frozenset(term) - {factor} in present :]]
            if factor in categories
            else [Part(factor)]
            for factor in term
        ]
        if math.prod(map(len, choices)) > _MOST_COLUMNS:
            raise InputError(f"{term_name(term)} has more than {_MOST_COLUMNS} coefficients. Use fewer levels.")
        for parts in itertools.product(*choices):
            names = (one.factor.text + (f"[{written(one.level)}]" if one.level is not None else "") for one in parts)
            yield Column(f"{formula.parameter}.{':'.join(names) or 'intercept'}", term, parts)
        if len(term) == 1 and term[0] in categories:
            present.add(frozenset())
        if len(term) == 1 and term[0].steps and term[0].steps[-1][0] == "eyring":
            cold = term[0]._replace(steps=(*term[0].steps[:-1], ("coldness", term[0].steps[-1][1])))
            yield Column("", term, (Part(cold),), hidden=True)
    if formula.lot:
        spread = Factor(f"sd({formula.lot})", formula.lot)
        yield Column(Effect(formula.parameter, formula.lot).name, (spread,), (), is_effect=True)


class Design(NamedTuple):
    """Formulas whose categorical factors know their levels, and so have columns.

    `lots` has the labels of the random effect's variable, and `nodes` is the size of the rule that integrates it out.
    """

    formulas: Formulas
    categories: tuple[tuple[Factor, tuple[Any, ...]], ...]
    columns: tuple[tuple[Column, ...], ...]
    lots: tuple[Any, ...] = ()
    nodes: int = NODES[0]

    @classmethod
    def of(cls, formulas: Formulas, table: Covariates) -> "Design":
        categories: dict[Factor, Any] = {}
        for factor in formulas.factors:
            if factor.variable == formulas.changing:
                if (
                    factor.is_categorical
                    and formulas.stress
                    and (formulas.stress.kind == "ramp" or formulas.stress.covariates)
                ):
                    raise InputError(f"{factor.text} needs steps whose levels are plain numbers.")
                x, labels = np.array(formulas.stress.path[0]), None  # type: ignore[union-attr]
            else:
                x, labels = table.column(factor.variable), table.labels_of(factor.variable)
            if is_traced(x) and (labels or factor.is_categorical):
                if not labels:
                    raise InputError(
                        f"{factor.text} needs plain values. Keep the covariates outside jit, grad and vmap."
                    )
                categories[factor] = labels
            elif labels or factor.is_categorical:
                categories[factor] = tuple(labels[int(code)] if labels else float(code) for code in np.unique(x))
        lots = lots_in(table, formulas.effect.variable)[0] if formulas.effect else ()
        return cls.with_categories(formulas, categories)._replace(lots=lots)

    @classmethod
    def with_categories(cls, formulas: Formulas, categories: Mapping[Factor, tuple[Any, ...]]) -> "Design":
        columns = tuple(tuple(_columns(formula, categories)) for formula in formulas.formulas)
        return cls(formulas, tuple(categories.items()), columns)

    @classmethod
    def without_formulas(cls, family: type[Family]) -> "Design":
        return cls(Formulas(family, ()), (), ())

    def with_stress(self, stress: Stress | None) -> "Design":
        return self._replace(formulas=self.formulas._replace(stress=stress))

    def reported_name(self, given: Any, purpose: str) -> str:
        """The spelling in `reported`. Spaces do not matter, and `life` may stand for its parameter."""
        text, names = str(given).replace(" ", ""), {name.replace(" ", ""): name for name in self.reported}
        text = f"{life_parameter(self.family)}{text[4:]}" if text.startswith("life.") and text not in names else text
        if text in self.varying:
            own = [name for name in self.reported if name.startswith(f"{text}.")]
            raise InputError(f"{text} has a formula, so {purpose} its coefficients: {', '.join(own)}.")
        return look_up("parameter" + " or coefficient" * bool(self.columns), text, names)

    @property
    def family(self) -> type[Family]:
        return self.formulas.family

    @property
    def stress(self) -> Stress | None:
        return self.formulas.stress

    @property
    def varying(self) -> dict[str, tuple[Column, ...]]:
        return {one.parameter: own for one, own in zip(self.formulas.formulas, self.columns, strict=True)}

    @property
    def reported(self) -> dict[str, Range]:
        """In the family's order: each parameter that has no formula, or the coefficients of one that has."""
        found: dict[str, Range] = {}
        for name, allowed in self.family.parameters.items():
            if name == GROUP and issubclass(self.family, ByGroup):
                continue
            columns = self.varying.get(name)
            own = {one.name: SPREAD if one.is_effect else REAL for one in columns or () if not one.hidden}
            found |= {name: allowed} if columns is None else own
        return found

    @property
    def changing_columns(self) -> list[tuple[str, int, Column]]:
        """Those that move with the stress, each with its parameter and its place among that one's columns."""
        every = ((name, i, column) for name, columns in self.varying.items() for i, column in enumerate(columns))
        return [(name, i, column) for name, i, column in every if column.uses(self.formulas.changing)]

    def curve_of(self, column: Column) -> Curve:
        return Curve(tuple(x for x in column.parts if x.factor.variable == self.formulas.changing))

    def parameter_of(self, name: str) -> str:
        """That which a coefficient belongs to. A parameter belongs to itself."""
        return next((owner for owner, columns in self.varying.items() if name in (x.name for x in columns)), name)

    def variables_of(self, parameters: Any) -> list[str]:
        formulas = [one for one in self.formulas.formulas if one.parameter in parameters]
        return list(dict.fromkeys(factor.variable for one in formulas for term in one.terms for factor in term))

    def condition(self, given: Mapping[str, Any], needed: list[str]) -> Covariates:
        """One value of each variable, checked."""
        every, levels = self.variables_of(self.varying), {factor.variable: own for factor, own in self.categories}
        if effect := self.formulas.effect:
            every, levels = [*every, effect.variable], levels | {effect.variable: self.lots}
        spelt = {name.lower(): name for name in every} | {name: name for name in every}
        values = {}
        for key, value in given.items():
            name = spelt.get(key) or spelt.get(key.lower()) or look_up("variable", key, dict.fromkeys(every, ""))
            values[name] = _checked_value(name, value, levels.get(name))
        if missing := [name for name in needed if name not in values]:
            raise InputError(f"no value for {', '.join(missing)}. A condition needs {', '.join(needed)}.")
        labels = tuple((name, (x,)) for name, x in values.items() if isinstance(x, str))
        table = Covariates({name: 0.0 if isinstance(x, str) else x for name, x in values.items()}, labels)
        self.formulas.check_levels(table)
        return table


def _checked_value(name: str, value: Any, levels: tuple[Any, ...] | None) -> Any:
    if is_traced(value):
        return value
    if levels and isinstance(levels[0], str):
        if written(value) not in levels:
            raise unknown(f"level of {name},", written(value), levels)
        return written(value)
    try:
        number = np.asarray(value, float)
    except (TypeError, ValueError):
        number = np.asarray(np.nan)
    if not np.isfinite(number).all():
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if levels and not np.isin(number, levels).all():
        raise InputError(f"no unit was tested at {name}={value}. Its levels are {', '.join(map(written, levels))}.")
    return number if number.ndim else float(number)


def link_of(allowed: Range) -> str:
    return "log" if allowed == POSITIVE else "" if allowed.lowest == -allowed.highest == -math.inf else "logit"
