"""A family whose parameters follow formulas, with a value for every coefficient."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.covariates import Covariates, written
from jaxcens.families import Family, FamilyLike, as_family
from jaxcens.families.degradation.base import LIFE, held_beside_life
from jaxcens.families.ranges import CORRELATION, REAL, SPREAD, checked_value
from jaxcens.formulas.design import Design
from jaxcens.formulas.effects import as_entries, check_correlations, entry_names, lots_in
from jaxcens.formulas.formulas import Formulas, formulas_of
from jaxcens.formulas.predictor import Predictor
from jaxcens.models.building import model_of_coefficients
from jaxcens.models.model import Model
from jaxcens.numerics import linalg
from jaxcens.numerics.clusters import NODES
from jaxcens.numerics.derivatives import Vector, gradient
from jaxcens.numerics.structure import Covariance
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import Scheme
from jaxcens.schemes.each_unit import with_each_unit
from jaxcens.schemes.levels import as_levels, covariates_under
from jaxcens.support.arguments import Texts
from jaxcens.support.errors import InputError, located, unknown


class Regression:
    """A family whose parameters follow formulas, with a value for every coefficient.

    `loglik` and `simulate` take one in place of a distribution, and a fit with a formula gives one. It is a pytree of
    its `coefficients` and of the parameters that have no formula, which are its attributes.

    Args:
        family: The family.
        model: A formula such as "life ~ log(volts)", or a list with one for each parameter that varies.
        coefficients: Their values on the link scale, by the names in a fit's table.
        stress: How a variable changes with time, such as "steps(volts,levels=[10,20],changes=[5])".
        **parameters: The values of the parameters that have no formula.

    Examples:
        >>> import jaxcens as jc
        >>> coefficients = {"scale.intercept": 9.0, "scale.log(volts)": -2.0}
        >>> life = jc.Regression(jc.Weibull, "life ~ log(volts)", coefficients, shape=2.0)
        >>> round(float(life.at(volts=10).scale), 2)  # e⁹ / 10²
        81.03
    """

    def __init__(
        self,
        family: FamilyLike,
        model: Texts,
        coefficients: Mapping[str, Any],
        *,
        stress: str | None = None,
        **parameters: Any,
    ) -> None:
        formulas = formulas_of(family := as_family(family), model, stress)
        if formulas is None or not isinstance(coefficients, Mapping):
            raise InputError("a regression needs a model, such as 'life ~ log(volts)', and a table of coefficients.")
        family, parameters = formulas.family, family._usual_values | parameters
        varying = [formula.parameter for formula in formulas.formulas]
        parameters = (held_beside_life(family, varying) if family.traits.degradation else {}) | parameters
        parameters.pop(f"{LIFE}.intercept", None)
        steady = {name: allowed for name, allowed in family.parameters.items() if name not in varying}
        with located(family.name):
            for name in parameters.keys() - steady.keys():
                if name in varying:
                    raise InputError(f"{name} has a formula, so give its coefficients in place of a value.")
                raise unknown("key", name, steady)
            if missing := [name for name in steady if name not in parameters]:
                raise InputError(f"no value for {', '.join(missing)}.")
            values = {name: checked_value(name, parameters[name], allowed) for name, allowed in steady.items()}
            names = {place: name.replace(" ", "") for place, name in entry_names(formulas.effects).items()}
            ranges = {name: SPREAD if i == j else CORRELATION for (i, j), name in names.items()}
            for name, x in coefficients.items():
                key = str(name).replace(" ", "")
                values[key] = checked_value(name, x, ranges.get(key, REAL))
        self.formulas, self.parameter_values = formulas, values
        # Once it is fitted, it knows the levels of its factors.
        self._design: Design | None = None

    @classmethod
    def _of(cls, formulas: Formulas, design: Design | None, values: dict[str, Any]) -> "Regression":
        made = object.__new__(cls)
        made.formulas, made._design, made.parameter_values = formulas, design, values
        return made

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("parameter_values", ()):
            raise AttributeError(f"this regression has no {name}. For a parameter that has a formula, use at().")
        return self.parameter_values[name]

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.parameter_values.items())
        return f"Regression({self.name}; {'; '.join(self.formulas.texts)}; {values})"

    @property
    def name(self) -> str:
        """The family's."""
        return self.formulas.family.name

    @property
    def coefficients(self) -> dict[str, Any]:
        return {
            name: value for name, value in self.parameter_values.items() if name not in self.formulas.family.parameters
        }

    def with_stress(self, stress: Any) -> "Regression":
        formulas = formulas_of(self.formulas.family, self.formulas.texts, stress)
        assert formulas is not None
        return self._of(formulas, self._design and self._design.with_stress(formulas.stress), self.parameter_values)

    def in_family(self, family: Any) -> "Regression":
        """Return it with another form of its family, which has the same parameters."""
        formulas = self.formulas._replace(family=family)
        return self._of(formulas, self._design and self._design._replace(formulas=formulas), self.parameter_values)

    def _design_for(self, table: Covariates) -> Design:
        """A factor's levels are those that it was fitted to, or else those on test and those with a coefficient."""
        fixed_terms = tuple(
            one._replace(lot=None, random=(), terms=(*one.terms, *one.random)) for one in self.formulas.formulas
        )
        own, design = Design.of(self.formulas._replace(formulas=fixed_terms), table), self._design
        if design is None:
            categories = {factor: self._all_levels(factor.text, levels) for factor, levels in own.categories}
            design = Design.with_categories(self.formulas, categories)
        for factor, levels in own.categories:
            for level in (x for x in levels if x not in dict(design.categories).get(factor, ())):
                raise InputError(f"{factor.text} has no coefficient for {written(level)}, which it was not fitted to.")
        wanted, given = (
            {name.replace(" ", ""): name for name in names} for names in (design.reported, self.parameter_values)
        )
        for name in given.keys() - wanted.keys():
            raise unknown("coefficient", name, [key for key in wanted if key not in design.family.parameters])
        if missing := [name for name in wanted if name not in given]:
            raise InputError(f"no value for the coefficient {missing[0]}. The formulas need {', '.join(wanted)}.")
        return design

    def _all_levels(self, factor: str, seen: tuple[Any, ...]) -> tuple[Any, ...]:
        """The baseline, which has no coefficient, comes first."""
        mark, spelt = factor.replace(" ", "") + "[", {written(level).replace(" ", ""): level for level in seen}
        named = dict.fromkeys(
            name.partition(mark)[2].partition("]")[0] for name in self.parameter_values if mark in name
        )
        others = [level for text, level in spelt.items() if text not in named]
        whole = any(name.endswith(".intercept") for name in self.parameter_values) or others
        is_text = isinstance(seen[0], str)
        levels = [spelt.get(text, text if is_text else _number(text)) for text in named]
        return (*(others or (["" if is_text else np.inf] if whole else [])), *levels)

    def values_by_name(self, design: Design) -> dict[str, Any]:
        given = {name.replace(" ", ""): value for name, value in self.parameter_values.items()}
        return {name: given[name.replace(" ", "")] for name in design.reported}

    def _with_values(self, design: Design, table: Covariates, count: int, is_paired: bool = False) -> Any:
        """Return the model's distribution at `count` levels, with the axes (level, every axis of the values as one).

        If the table `is_paired`, there is one level, and its covariates broadcast against the values.
        """
        values = self.values_by_name(design)
        check_correlations(self.formulas.effects, values)
        etas = {name: design.reported[name].to_link(jnp.asarray(x) * 1.0) for name, x in values.items()}
        etas |= as_entries(self.formulas.effects, values)
        dtype = working_dtype(values)
        batch = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((values, table.values if is_paired else ()))))
        table = table.mapped(lambda x: jnp.broadcast_to(x, batch).reshape(1, -1)) if is_paired else table
        model = model_of_coefficients(design, table, (1, math.prod(batch)) if is_paired else count, dtype)
        # A parameter that has no formula is held, so that it stays exact.
        steady = {name: Predictor(jnp.broadcast_to(values[name], batch).ravel()) for name in model.common}
        model = dataclasses.replace(model, predictors=model.predictors | steady)
        rows = ([jnp.broadcast_to(etas.get(x, 1.0), batch).ravel() for x in model.entries(name)] for name in model.free)
        dist = model.distribution(tuple(jnp.stack(own).astype(dtype) for own in rows))
        shape = (*batch, *[count] * (not is_paired))
        return jax.tree.map(lambda x: jnp.broadcast_to(x * 1.0, (count, math.prod(batch))).T.reshape(shape), dist)

    def under_levels(self, table: Covariates, count: int) -> Any:
        """Return the distribution at each of `count` levels, on the last axis of every parameter."""
        design = self._design_for(table)
        if lot := self.formulas.lot:
            nodes = max(design.nodes, NODES[len(self.formulas.effects)][1])
            design = design._replace(lots=lots_in(table, lot)[0], nodes=nodes)
        return self._with_values(design, table, count)

    def _on_test(self, scheme: Any) -> tuple["Regression", Scheme, Any]:
        """Itself under the scheme's stress, the scheme by levels, and the distribution at each level."""
        scheme = as_levels(scheme)
        scheme = with_each_unit(scheme, self.formulas.lot) if self.formulas.lot and scheme.takes_readings else scheme
        own = self.with_stress(stress) if (stress := getattr(scheme, "stress", None)) else self
        table = covariates_under(scheme)
        if missing := [name for name in own.formulas.wanted if name.lower() not in map(str.lower, table.values)]:
            if missing[0] == own.formulas.lot:
                raise InputError(
                    f"the model needs {missing[0]}, which {scheme} does not give. Give each level its {missing[0]}, or "
                    "write (1|lot) and give the scheme lots = 8, say."
                )
            raise InputError(
                f"the model needs {missing[0]}, which {scheme} does not give. Give the scheme levels, such as "
                f"[{{{missing[0]} = 60, n = 25}}, {{{missing[0]} = 80, n = 15}}], or a stress."
            )
        return own, scheme, own.under_levels(table, len(scheme.group_labels))

    def at(self, conditions: Mapping[str, Any] | None = None, /, **more: Any) -> Family:
        """Give the distribution under steady conditions.

        Args:
            conditions: A value for each of the formulas' variables, by name.
            **more: The same as keywords, such as `temp=130`.

        Returns:
            A member of the family. With a term (1|lot), it is the distribution of a unit from a new lot, which has
            the same methods.
        """
        given, steady = {**(conditions or {}), **more}, self.with_stress(None)
        labels = tuple((name, (x,)) for name, x in given.items() if isinstance(x, str))
        table = Covariates({name: 0.0 if isinstance(x, str) else x for name, x in given.items()}, labels)
        design = steady._design or steady._design_for(table)
        if (lot := self.formulas.lot) in given:
            raise InputError(
                f"a lot's own effect rests on its data, so ask the fit: fit.estimate('median[{lot}=...]')."
            )
        table = design.condition(given, design.variables_of(design.varying))

        def found() -> Any:
            return steady._with_values(design._replace(lots=()), table, 1, is_paired=True)

        if is_traced(self, table):
            return found()
        with own_settings():
            return jax.tree.map(np.asarray, found())


jax.tree_util.register_pytree_node(
    Regression,
    lambda life: (list(life.parameter_values.values()), (life.formulas, life._design, tuple(life.parameter_values))),
    lambda static, leaves: Regression._of(static[0], static[1], dict(zip(static[2], leaves, strict=True))),
)


def formulas_in(truth: Any) -> Formulas:
    """Return the family and the formulas of a regression. A plain distribution has its family and no formulas."""
    return truth.formulas if isinstance(truth, Regression) else Formulas(type(truth), ())


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"a coefficient names the level {text!r}, and that factor's levels are numbers.") from None


def natural_estimate(model: Model, params: Vector, covariance: Covariance) -> tuple[Any, Array]:
    """Return the estimate as users get it, and the covariance of what is `reported`, on the first two axes."""
    if not model.has_formulas:
        etas, of_groups = model.linear_predictors(params), model.structure.of_groups(covariance)
        slopes = jnp.stack(gradient(lambda at: jnp.stack(jax.tree.leaves(model.member(at))), etas))
        pulls = (linalg.stack(of_groups)[:, :, None] * slopes).sum(1)
        found = (slopes[:, :, None] * pulls[:, None]).sum(0)
        if model.is_by_group:  # its first parameter only numbers the groups, and the others are the same in all
            found = found[1:, 1:, 0]
        return model.distribution(params), found

    def values(at: Vector) -> Array:
        found = {name: x[0] for name, x in model.values(at).items()}
        return jnp.stack([found.get(x, jnp.full_like(at[0][0], model.fixed.get(x, 0))) for x in model.reported])

    along = jax.vmap(lambda direction: jax.jvp(values, (params,), (direction,))[1])(covariance.common)
    named = dict(zip(model.reported, values(params), strict=True))
    return Regression._of(model.design.formulas, model.design, named), (along[:, :, None] * along[:, None]).sum(0)
