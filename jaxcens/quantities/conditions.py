"""What is asked of a fit: under formulas, coefficients and quantities at stated conditions."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written_condition
from jaxcens.families.copulas import DEPENDENCE
from jaxcens.families.ranges import CORRELATION, SPREAD
from jaxcens.formulas.design import Design
from jaxcens.models.model import Model
from jaxcens.models.regression import Regression, formulas_in
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.names import (
    NamedEstimand,
    estimands_of_groups,
    for_minimal_repair,
    quantity_of,
    split_conditions,
)
from jaxcens.support.errors import InputError, located

Condition = dict[str, Any]
# A quantity's name, or a user's function of the distribution; and one, several or a dict of those.
Asked: TypeAlias = str | Callable[[Any], Any]
Quantities: TypeAlias = Asked | Sequence[Asked] | Mapping[str, Asked]


def parse_condition(given: Any) -> Condition:
    """From a mapping, or from text such as `volts=35,celsius=85`."""
    if isinstance(given, Mapping):
        return {str(name): value for name, value in given.items()}
    pairs = [part.partition("=") for part in re.split(r",(?=[^,]*=)", given)] if isinstance(given, str) else []
    found = {name.strip().strip("`"): value.strip() for name, _, value in pairs}
    if not pairs or not all(found) or not all(found.values()) or len(found) < len(pairs):
        raise InputError(f"cannot read the condition {given!r}. Give each variable once, as in volts=35,celsius=85.")
    return found


def conditions_of(at: Any, model: Model, is_for_others: bool = False) -> list[Condition]:
    """Check one condition or a list of them. If it `is_for_others` too, a model without formulas passes it over."""
    listed = [] if at is None else at if isinstance(at, list | tuple) else [at]
    if not listed or (is_for_others and not model.has_formulas):
        return []
    if not model.has_formulas:
        raise InputError("--at gives conditions for a formula, and there is none. Add --model, or leave it out.")
    return list({written_condition(found): found for found in (checked(model.design, x) for x in listed)}.values())


def checked(design: Design, given: Any, parameters: Any = None) -> Condition:
    with located(f"at {given if isinstance(given, str) else written_condition(parse_condition(given))}"):
        table = design.condition(parse_condition(given), design.variables_of(parameters or design.varying))
        if any(map(np.ndim, table.values.values())):
            raise InputError("give one value of each variable. For several conditions, give a list of them.")
        return table.mapped(np.atleast_1d).row(0)


def rows_at(design: Design, condition: Mapping[str, Any]) -> tuple[tuple[Any, ...], ...]:
    """A formula whose variables are not all given is not needed, and gets zeros."""
    labels = tuple((name, (x,)) for name, x in condition.items() if isinstance(x, str))
    table = Covariates({name: 0.0 if isinstance(x, str) else x for name, x in condition.items()}, labels)
    return tuple(
        tuple(
            float(column.of(table)) if set(design.variables_of([name])) <= set(condition) else 0.0 for column in columns
        )
        for name, columns in design.varying.items()
    )


def _compared_conditions(text: str, label: str | None, at: Sequence[Condition], count: int) -> list[list[Any]]:
    """For a quantity of two, the first condition is compared with each of the others."""
    if len(sides := at if label is None else split_conditions(label)) == count:
        return [list(sides)]
    if label is not None or len(at) < 2 or count > 2:
        wanted = "two" if count == 2 else count
        raise InputError(f"{text} compares {wanted} conditions. Write {text}[temp=50/temp=120], or give --at for each.")
    return [[at[0], other] for other in at[1:]]


def named_lots(text: str, design: Design, conditions: Sequence[Condition]) -> tuple[int, ...]:
    lot = design.formulas.lot
    named = tuple(design.lots.index(one[lot]) for one in conditions if lot in one)
    if 0 < len(named) < len(conditions):
        raise InputError(f"{text} names a lot on one side only. Name one on both sides, or on neither.")
    return named


def _coefficient(design: Design, name: str) -> Estimand:
    """Return the estimand of a coefficient, of a parameter without a formula, or of a spread or a correlation."""
    place = next((x.place for own in design.columns for x in own if x.name == name), None)
    if place is None:
        unit = tuple(tuple(float(x.name == name) for x in own) for own in design.columns)
        return Estimand("parameter", design.reported[name], name, rows=(unit,), owner=design.parameter_of(name))
    numbers = sorted(set(place))
    rows = (
        tuple(tuple(float(x.place is not None and x.place[0] == i) for x in own) for own in design.columns)
        for i in numbers
    )
    owner = tuple((design.formulas.effects[i].parameter, i) for i in numbers)
    return Estimand("parameter", design.reported[name], name, rows=tuple(rows), owner=owner, arity=len(numbers))


def _under_formulas(asked: Any, design: Design, at: Sequence[Condition], name: str | None) -> list[NamedEstimand]:
    steady = design.family.parameters.keys() - design.varying
    if isinstance(asked, str) and (asked in steady or re.match(r"\s*(\w+(\[[^=\]]*\])*\.|correlation\()", asked)):
        spelt = design.reported_name(asked, "name")
        return [NamedEstimand(name or spelt, _coefficient(design, spelt), ((name or spelt, 0),))]
    quantity, text, label = quantity_of(asked, design.family, name)
    parameters = [quantity.argument] if quantity.kind == "parameter" else None
    if quantity.kind == "tau" and DEPENDENCE not in design.varying:
        places: list[list[Any]] = [[{}]]
    elif quantity.is_comparison:
        places = _compared_conditions(text, label, at, quantity.arity)
    elif not (places := [[label]] if label is not None else [[one] for one in at]):
        if needed := design.variables_of(parameters or design.varying):
            example = ",".join(f"{variable}=..." for variable in needed)
            raise InputError(f"{text} depends on the conditions. Give --at {example}, or write {text}[{example}].")
        places = [[{}]]
    requests = []
    for place in places:
        conditions = [checked(design, one, parameters) if one else {} for one in place]
        rows = tuple(rows_at(design, one) for one in conditions)
        column = f"{text}[{'/'.join(map(written_condition, conditions))}]" if any(conditions) else text
        lots = named_lots(column, design, conditions)
        there = dataclasses.replace(quantity, kind="at" if parameters else quantity.kind, rows=rows, lots=lots)
        requests.append(
            NamedEstimand(column, there, ((column, 0),), conditions=tuple(tuple(x.items()) for x in conditions))
        )
    return requests


def named_estimands(
    asked: Any, model: Model, groups: tuple[str, ...], at: Sequence[Condition] = (), repairs: bool = False
) -> list[NamedEstimand]:
    """From one quantity, a list of them, or a mapping from the names to report. The data may be of `repairs`."""
    if isinstance(asked, dict):
        named = [(quantity, name) for name, quantity in asked.items()]
    else:
        named = [(quantity, None) for quantity in (asked if isinstance(asked, list | tuple) else [asked])]

    def estimands(quantity: Any, name: str | None) -> list[NamedEstimand]:
        if not model.has_formulas:
            return estimands_of_groups(quantity, model, groups, name)
        if isinstance(quantity, str) and re.match(r"\s*failure\s*\(", quantity):  # each level has its own survivors
            return estimands_of_groups(quantity, model, groups if len(groups) > 1 else (), name)
        return _under_formulas(quantity, model.design, at, name)

    found = [request for pair in named for request in estimands(*pair)]
    requests = list(dict.fromkeys(found))
    if len({request.columns for request in requests}) < len(requests):
        raise InputError("two quantities have the same name. Give them as a dict from name to function.")
    return for_minimal_repair(requests) if repairs and not model.family.traits.repair else requests


def named_estimand(
    asked: Any, model: Model, groups: tuple[str, ...], at: Sequence[Condition] = (), repairs: bool = False
) -> NamedEstimand:
    first, *others = named_estimands([asked], model, groups, at, repairs)
    if others:
        raise InputError(f"there are several conditions or groups, so name one, as in {first.name}.")
    return first


def _true_coefficient(name: str, truth: Any, design: Design) -> Any:
    """A coefficient means the same in a formula that holds all of the truth's terms. It is 0 if the truth lacks it."""
    parameter = design.parameter_of(name)
    term = name[len(parameter) + 1 :]
    terms = {one.parameter: set(map(frozenset, one.terms)) for one in formulas_in(truth).formulas}
    if design.reported.get(name) in (SPREAD, CORRELATION):
        if not set(formulas_in(truth).effects) <= set(design.formulas.effects):
            return np.nan
        given = {key.replace(" ", ""): x for key, x in truth.parameter_values.items()}
        return given.get(name.replace(" ", ""), 0.0 if design.reported[name] == SPREAD else np.nan)
    if not term:
        return np.nan if parameter in terms else truth.parameter_values.get(name, np.nan)
    if not terms.get(parameter, {frozenset()}) <= {frozenset(one.term) for one in design.varying[parameter]}:
        return np.nan
    if parameter not in terms:
        return design.family.parameters[parameter].to_link(truth.parameter_values[parameter]) * (term == "intercept")
    return {key.replace(" ", ""): x for key, x in truth.parameter_values.items()}.get(name.replace(" ", ""), 0.0)


def true_value(request: NamedEstimand, design: Design, truth: Any) -> Any:
    """Under a truth that is a Regression, or one distribution for all conditions. NaN if it has none."""
    quantity = request.quantity
    if any(map(np.ndim, truth.parameter_values.values())):
        return np.nan
    if quantity.owner:
        return _true_coefficient(quantity.argument, truth, design)
    dists = [truth] * len(request.conditions)
    if isinstance(truth, Regression):
        needed = {factor.variable for factor in truth.formulas.factors}
        if not all(needed <= dict(one).keys() for one in request.conditions):
            return np.nan
        dists = [truth.at({name: x for name, x in one if name in needed}) for one in request.conditions]
    return quantity.unplaced.value(jax.tree.map(lambda *x: jnp.reshape(jnp.array(x), (-1, 1)), *dists))
