"""A family's formulas, checked against it and against each other."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written
from jaxcens.data.record import Record
from jaxcens.families.base import Family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.composite import Composite, leaves_of
from jaxcens.families.degradation.base import LIFE, in_form, known_beforehand
from jaxcens.formulas.effects import MOST_EFFECTS, Effect
from jaxcens.formulas.parsing import ONE_VARIABLE, Factor, Formula, parse_formula
from jaxcens.formulas.stress import Stress, life_parameter, life_parameters, parse_stress
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError, unknown

_COLD_IN_KELVIN = 205
# From 0 to 200 degrees Celsius, where the coldest level of most accelerated tests lies.
_MILD_IN_KELVIN = (273, 474)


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
        terms = (term for formula in self.formulas for term in (*formula.terms, *formula.random))
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def texts(self) -> list[str]:
        return list(dict.fromkeys(formula.text for formula in self.formulas))

    @property
    def effects(self) -> tuple[Effect, ...]:
        return tuple(Effect(one.parameter, one.lot or "", term) for one in self.formulas for term in one.random)

    @property
    def lot(self) -> str | None:
        """The variable that the random effects are of."""
        return next((one.lot for one in self.formulas if one.lot), None)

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
        kinds |= {self.lot: str} if self.lot else {}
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
    labels = family.recipe.labels
    own = [
        leaf.names.get((life_parameter(leaf.family) or "") if name == "life" else name, "")
        for leaf in leaves_of(family)
        if label.lower() in ("", labels[leaf.path[0]].lower())
        or any(f"[{label.lower()}]" in x.lower() for x in leaf.names.values())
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
    elif name not in family.parameters or (name == GROUP and issubclass(family, ByGroup)):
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
    if issubclass(family, ByGroup) and any(x.variable.lower() == GROUP for term in formula.terms for x in term):
        raise InputError(f"under by-group, each group has its own {name} already. Leave {GROUP} out of the formula.")
    is_eyring = any("eyring" in dict(factor.steps) for term in formula.terms for factor in term)
    if is_eyring and (name.partition("[")[0] not in ("scale", "mu", life_parameter(family)) or family.traits.real_line):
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


def _check_effects(formulas: Formulas) -> None:
    effects, lot = formulas.effects, formulas.lot
    if len({one.variable for one in effects}) > 1:
        raise InputError(ONE_VARIABLE)
    if len(effects) > MOST_EFFECTS:
        raise InputError(
            f"there are {len(effects)} random effects, on {', '.join(one.label for one in effects)}, and the work of "
            f"their integral grows as a power of their number. Keep at most {MOST_EFFECTS}."
        )
    if any(factor.variable == lot for factor in formulas.factors):
        raise InputError(f"{lot} is both a factor and a random effect. Keep one of the two.")
    if any(factor.variable == formulas.changing for one in effects for factor in one.term):
        raise InputError(f"{formulas.changing} changes with time, so its slope cannot be random. Write (1|{lot}).")


def _degrading_under(parsed: Formulas, family: Any) -> type[Family]:
    """Return the form of a degradation model that these formulas call for."""
    if parsed.stress:
        raise InputError(
            "--stress changes the pace of a life, and has no way to carry wear from one stress to the next. For a "
            "process, give each reading the stress since the one before, in a column that the formula names."
        )
    for name in {x.parameter for x in parsed.formulas} & set(known_beforehand(family)):
        raise InputError(f"{name} is known beforehand, so it cannot follow a formula. Give its value with --{name}.")
    repeated = True if family.form.repeated is None and parsed.lot else family.form.repeated
    return in_form(family, repeated=repeated, stretched=any(x.parameter == LIFE for x in parsed.formulas))  # type: ignore[no-any-return]


def formulas_of(family: type[Family], model: Any, stress: Any = None) -> Formulas | None:
    if (parsed := formulas_for_any_family(model, stress)) is None:
        return None
    family = _degrading_under(parsed, family) if family.traits.degradation else family
    formulas = [_for_a_parameter(own, family) for formula in parsed.formulas for own in _for_each_part(formula, family)]
    names = [formula.parameter for formula in formulas]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} has two formulas. Join their terms with +.")
    if issubclass(family, ByGroup):  # a level's group tells which part it follows
        formulas.append(
            formulas[0]._replace(parameter=GROUP, terms=((Factor(GROUP, GROUP, (), True),),), lot=None, random=())
        )
    formulas.sort(key=lambda formula: list(family.parameters).index(formula.parameter))
    found = Formulas(family, tuple(formulas), parsed.stress)
    _check_effects(found)
    if found.stress:
        moved = [one.parameter for one in formulas if any(x.variable == found.changing for t in one.terms for x in t)]
        if not moved or set(moved) - set(lives := life_parameters(family)):
            raise InputError(
                f"{found.changing} changes with time, so it must be in the formula for life, and in no other. Write, "
                f'for example, --model "life ~ log({found.changing})".'
            )
        for part in (
            x
            for name, x in zip(lives, (leaf.family for leaf in leaves_of(family)), strict=True)
            if name in moved and not stretches_time(cast(Any, x))
        ):
            raise InputError(
                f"cumulative exposure needs a family whose scale stretches all of time, and the {part.name}'s does "
                "not. Fit another, such as the weibull or lognormal."
            )
    return found
