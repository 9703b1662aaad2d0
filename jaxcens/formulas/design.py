"""From formulas to the columns of a design, one for each coefficient."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.covariates import Covariates, written
from jaxcens.families import Family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.ranges import CORRELATION, POSITIVE, REAL, SPREAD, Range
from jaxcens.formulas.effects import Effect, entry_names, lots_in
from jaxcens.formulas.formulas import Formulas
from jaxcens.formulas.parsing import Factor, Formula, Term, term_name
from jaxcens.formulas.stress import Stress, life_parameter
from jaxcens.numerics.clusters import NODES
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError, look_up, unknown

_MOST_COLUMNS = 300


class Part(NamedTuple):
    """One factor of a column: its value, or for a categorical one, whether it is at this level.

    With a tuple of levels, it is the place of the factor's own level among them.
    """

    factor: Factor
    level: Any = None

    def of(self, table: Covariates) -> Any:
        x, labels = table.column(self.factor.variable), table.labels_of(self.factor.variable)
        if self.level is None:
            return self.factor(x)
        if isinstance(self.level, tuple):
            return sum(i * Part(self.factor, level).of(table) for i, level in enumerate(self.level))
        code = self.level if labels is None else labels.index(self.level) if self.level in labels else -1
        return (x == code) * 1.0


class Column(NamedTuple):
    """A `hidden` column has the coefficient 1. Eyring's law brings one, -ln kelvin, and so does `by-group`.

    That of a random effect has a `place` (i, j) in the matrix L of `effects.py`. It is to be multiplied by the lot's
    z number j.
    """

    name: str
    term: Term
    parts: tuple[Part, ...]
    hidden: bool = False
    place: tuple[int, int] | None = None

    @property
    def range(self) -> Range:
        """That of what is reported under its name."""
        return REAL if self.place is None else SPREAD if self.place[0] == self.place[1] else CORRELATION

    def of(self, table: Covariates, without: str | None = None) -> Any:
        values = [part.of(table) for part in self.parts if part.factor.variable != without]
        return functools.reduce(lambda a, b: a * b, values) if values else 1.0

    def uses(self, variable: str | None) -> bool:
        return any(part.factor.variable == variable for part in self.parts)


class Curve(NamedTuple):
    """The part of a column that is a function of one variable."""

    parts: tuple[Part, ...]

    def __call__(self, x: Any) -> Any:
        return math.prod(part.of(Covariates({part.factor.variable: x})) for part in self.parts)


def _columns(
    formula: Formula, categories: Mapping[Factor, tuple[Any, ...]], effects: Sequence[Effect]
) -> Iterator[Column]:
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
    for (i, j), name in entry_names(effects).items():
        if (effect := effects[i]).parameter == formula.parameter:
            if categorical := [factor.text for factor in effect.term if factor in categories]:
                raise InputError(f"a random slope needs a number, and {categorical[0]} has levels. Code it as 0 and 1.")
            yield Column(name, (Factor(name, effect.variable),), tuple(map(Part, effect.term)), place=(i, j))


def _group_number(formula: Formula, family: Any, categories: Mapping[Factor, tuple[Any, ...]]) -> tuple[Column]:
    """Return the one column that says which of a family's parts each level follows."""
    ((factor,),), labels = formula.terms, family.recipe.labels
    spelt = {written(level): level for level in categories[factor]}
    if strangers := [x for x in spelt if x not in labels and x]:
        raise InputError(f"{family.name} has no family for the group {strangers[0]}. Give each group one.")
    return (Column("", (factor,), (Part(factor, tuple(spelt.get(x, x) for x in labels)),), hidden=True),)


class Design(NamedTuple):
    """Formulas whose categorical factors know their levels, and so have columns.

    `lots` has the labels of the random effects' variable, and the rule that integrates them out has so many `nodes`
    for each effect.
    """

    formulas: Formulas
    categories: tuple[tuple[Factor, tuple[Any, ...]], ...]
    columns: tuple[tuple[Column, ...], ...]
    lots: tuple[Any, ...] = ()
    nodes: int = 0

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
        lots = lots_in(table, formulas.lot)[0] if formulas.lot else ()
        return cls.with_categories(formulas, categories)._replace(lots=lots)

    @classmethod
    def with_categories(cls, formulas: Formulas, categories: Mapping[Factor, tuple[Any, ...]]) -> "Design":
        columns = tuple(
            _group_number(formula, formulas.family, categories)
            if formula.parameter == GROUP and issubclass(formulas.family, ByGroup)
            else tuple(_columns(formula, categories, formulas.effects))
            for formula in formulas.formulas
        )
        return cls(formulas, tuple(categories.items()), columns, nodes=NODES[len(formulas.effects)][0])

    @classmethod
    def without_formulas(cls, family: type[Family]) -> "Design":
        return cls(Formulas(family, ()), (), ())

    def with_stress(self, stress: Stress | None) -> "Design":
        return self._replace(formulas=self.formulas._replace(stress=stress))

    def reported_name(self, given: Any, purpose: str) -> str:
        """The spelling in `reported`. Spaces do not matter, and `life` may stand for its parameter."""
        text, names = str(given).replace(" ", ""), {name.replace(" ", ""): name for name in self.reported}
        text = f"{life_parameter(self.family)}{text[4:]}" if text.startswith("life.") and text not in names else text
        if pair := re.fullmatch(r"correlation\((.*),(.*)\)", text):
            labels = [re.sub(r"^life\b", life_parameter(self.family) or "life", x) for x in pair.groups()]
            text = next((x for a, b in (labels, labels[::-1]) if (x := f"correlation({a},{b})") in names), text)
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
            own = {one.name: one.range for one in columns or () if not one.hidden}
            found |= {name: allowed} if columns is None else own
        return found

    @property
    def changing_columns(self) -> list[tuple[str, int, Column]]:
        """Those that move with the stress, each with its parameter and its place among that one's columns."""
        every = ((name, i, column) for name, columns in self.varying.items() for i, column in enumerate(columns))
        return [(name, i, column) for name, i, column in every if column.uses(self.formulas.changing)]

    @property
    def loadings(self) -> list[tuple[str, int]]:
        """Each parameter that has random effects, with the number of each z that moves it."""
        every = ((name, x.place[1]) for name, columns in self.varying.items() for x in columns if x.place)
        return sorted(set(every), key=lambda pair: (list(self.varying).index(pair[0]), pair[1]))

    def curve_of(self, column: Column) -> Curve:
        return Curve(tuple(x for x in column.parts if x.factor.variable == self.formulas.changing))

    def parameter_of(self, name: str) -> str:
        """That which a coefficient belongs to. A parameter belongs to itself."""
        return next((owner for owner, columns in self.varying.items() if name in (x.name for x in columns)), name)

    def variables_of(self, parameters: Any) -> list[str]:
        formulas = [one for one in self.formulas.formulas if one.parameter in parameters]
        return list(
            dict.fromkeys(factor.variable for factor in self.formulas._replace(formulas=tuple(formulas)).factors)
        )

    def condition(self, given: Mapping[str, Any], needed: list[str]) -> Covariates:
        """One value of each variable, checked."""
        every, levels = self.variables_of(self.varying), {factor.variable: own for factor, own in self.categories}
        if lot := self.formulas.lot:
            every, levels = [*every, lot], levels | {lot: self.lots}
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
