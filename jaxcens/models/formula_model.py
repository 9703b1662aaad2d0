"""The model of a regression: each level is a group, and formulas tie the groups' parameters together."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.covariates import Covariates, written
from jaxcens.data.levels import table_of
from jaxcens.data.observations import Observations, Time, weighted_sum
from jaxcens.data.sample import Sample
from jaxcens.families import Family
from jaxcens.families.ranges import REAL, TIME, Range, checked_value
from jaxcens.families.rough_fit import rough_line
from jaxcens.models import starts
from jaxcens.models.basis import Basis, CollinearError, basis_of
from jaxcens.models.columns import Column, Design, Formulas, life_parameter
from jaxcens.models.formula import term_name
from jaxcens.models.model import Model
from jaxcens.models.regression import Regression
from jaxcens.models.stress import Exposed
from jaxcens.numerics.dense import Dense
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.joint import SHARED
from jaxcens.numerics.structure import Covariance, Objective
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError, look_up

_STATIC = {"static": True}
_FEW_ROWS = 4


class Predictor(NamedTuple):
    """Each level's value is its column of `design` times the point's entries, plus its `offset`."""

    design: Any
    offset: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FormulaModel(Model):
    """`shared` are the free parameters without a formula, and `known` the coefficients that are fixed.

    Under a stress that changes with time, the `lines` are at the stress `reference`, and `slopes` are further
    predictors: each level's slope of ln life in each function of the stress.
    """

    design: Design = dataclasses.field(kw_only=True, metadata=_STATIC)
    known: tuple[str, ...] = dataclasses.field(kw_only=True, metadata=_STATIC)
    bases: dict[str, Basis] = dataclasses.field(kw_only=True)
    lines: dict[str, Predictor] = dataclasses.field(kw_only=True)
    slopes: tuple[Predictor, ...] = dataclasses.field(default=(), kw_only=True)
    path: Any = dataclasses.field(default=None, kw_only=True)
    reference: Any = dataclasses.field(default=None, kw_only=True)

    has_formulas = True

    def __eq__(self, other: object) -> bool:
        (own, structure), (others, other_structure) = map(jax.tree.flatten, (self, other))
        return structure == other_structure and all(map(np.array_equal, own, others))  # type: ignore[operator]

    def for_groups(self, labels: tuple[str, ...]) -> Model:
        return self

    def as_data(self) -> Model:
        if (stress := self.design.stress) is None:
            return self
        formulas = self.design.formulas._replace(stress=stress._replace(path=((), ())))
        return dataclasses.replace(self, design=self.design._replace(formulas=formulas))

    @property
    def _is_whole_family(self) -> bool:
        return False

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(name for name in self.design.reported if name not in (*self.fixed, *self.known))

    @property
    def held(self) -> dict[str, Any]:
        values = {
            column.name: self.bases[name].known[i]
            for name, columns in self.design.varying.items()
            for i, column in enumerate(columns)
            if column.name in self.known
        }
        return self.fixed | values

    @property
    def reported(self) -> dict[str, Range]:
        return self.design.reported

    @property
    def structure(self) -> Dense:
        designs = [self.lines[name].design if name in self.lines else SHARED for name in self.free]
        life = self.free.index(life_parameter(self.family)) if self.slopes else 0
        sources = (*range(len(designs)), *[life] * len(self.slopes))
        xp = jnp if is_traced(self.bases) else np
        idle = [~self.bases[name].mixing.any(1) if name in self.bases else np.zeros(1, bool) for name in self.free]
        designs += [slope.design for slope in self.slopes]
        return Dense(self.groups, tuple(designs), sources=sources, idle=xp.concatenate(idle))

    def lanes_of_results(self, data: Observations) -> tuple[int, ...]:
        return (1, *data.lanes[1:])

    def at(self, predictors: Vector) -> Any:
        def per_level(x: Any) -> Array:
            x = jnp.asarray(x, predictors[0].dtype)
            return x[:, None] if x.ndim and predictors[0].ndim > 1 else x

        size = len(self.free)
        steady = super().at(
            tuple(
                x + per_level(self.lines[name].offset) if name in self.lines else x
                for name, x in zip(self.free, predictors[:size], strict=True)
            )
        )
        if (stress := self.design.stress) is None:
            return steady
        slopes = tuple(x + per_level(slope.offset) for x, slope in zip(predictors[size:], self.slopes, strict=True))
        reference, path = jax.tree.map(per_level, (self.reference, self.path))
        return Exposed(steady, reference, slopes, path, stress.kind, self.design.curves)

    def distribution(self, point: Vector) -> Any:
        dist: Any = super().distribution(point)
        if isinstance(dist, Exposed):  # a scheme takes each level's share of every array
            dist = jax.tree.map(lambda x: jnp.broadcast_to(x, dist.slopes[0].shape), dist)
        return dist

    def quick_terms(self, data: Observations) -> Objective | None:
        quick = None if self.design.stress else self.family._quick_terms(data)
        return quick and (lambda predictors: quick(self.at(predictors)))

    def subject(self, point: Vector) -> "Coefficients":
        return Coefficients(self, point)

    def is_degenerate(self, point: Vector) -> Any:
        dist, found = self.distribution(point), self.has_collapsed(point)
        for name, least in self.family.degenerate_below.items():
            found |= self.structure.any(dist._values[name] < least) if name in self.free else False
        return found

    def to_lines(self) -> tuple[Any, Any]:
        """The matrix and the shift that take a flat point to the coefficients and the other parameters' lines."""
        maps = [
            (self.bases[name].to_coefficients, self.bases[name].known)
            if name in self.bases
            else (np.eye(1), np.zeros(1))
            for name in self.free
        ]
        return jax.scipy.linalg.block_diag(*(matrix for matrix, _ in maps)), jnp.concatenate([x for _, x in maps])

    @property
    def entries(self) -> list[str]:
        """The name that goes with each entry of a flat point. A hidden column's is empty."""
        varying = self.design.varying
        return [x for name in self.free for x in ([one.name for one in varying[name]] if name in varying else [name])]

    def point_at(self, values: Mapping[str, Any]) -> Vector:
        """From the reported values, each with an axis of replicates."""
        (matrix, shift), structure, ranges = self.to_lines(), self.structure, self.design.reported
        like = jnp.zeros_like(values[self.estimated[0]])
        lines = jnp.stack([like + (ranges[x].to_line(values[x]) if x in self.estimated else 0) for x in self.entries])
        free = ~jnp.asarray(structure.idle)[:, None]
        flat = jnp.linalg.solve(matrix + jnp.diag(structure.idle * 1.0), (lines - shift[:, None]) * free)
        return structure.unflat((flat * free)[:, None])

    def natural(self, point: Vector, covariance: Covariance) -> tuple[Regression, Array]:
        def values(at: Vector) -> Array:
            return jnp.stack([self.subject(at).value(name)[0] for name in self.design.reported])

        moves = jax.vmap(lambda direction: jax.jvp(values, (point,), (direction,))[1])(covariance.common)
        found = dict(zip(self.design.reported, values(point), strict=True))
        return Regression._of(self.design.formulas, self.design, found), (moves[:, :, None] * moves[:, None]).sum(0)

    def _pooled(self, data: Observations, shift: Any = 0) -> Observations:
        """All levels as one, each moved along the family's axis."""

        def moved(x: Any) -> Any:
            if not isinstance(x, Time) or not jnp.ndim(shift):
                return x
            return self.family._time_on_axis(self.family._axis(x) - shift)

        data = jax.tree.map(moved, data._replace(adjoining=None), is_leaf=lambda x: isinstance(x, Time))
        return jax.tree.map(lambda x: x.reshape(-1 if len(x) else 0, 1, x.shape[-1]), data)

    def _rough_lives(self, data: Observations) -> tuple[Array, Array]:
        """For each level, a rough place on the family's axis, and how much to trust it."""
        axis, failures = self.family._axis, data.failures
        total = weighted_sum(data.exact_count, axis(data.exact)) + weighted_sum(data.between_count, axis(data.upper))
        place = jnp.where(failures > 0, total / jnp.maximum(failures, 1e-30), data.last(axis))
        spread = 1 / rough_line(self._pooled(data), axis).slope if self.family._real_line else 0.5
        # The fewer that failed, the earlier in their distribution they came.
        place += spread * jnp.log((data.units + 1) / (failures + 1)) * (data.units > 2)
        if len(data.exact_count) > _FEW_ROWS:  # enough for a line through each level's own data
            slope = 1 / weighted_sum(failures / failures.sum(0), 1 / rough_line(data, axis).slope)
            place = jnp.where(failures > 0, rough_line(data, axis, slope=slope).location, place)
        return jnp.where(jnp.isfinite(place), place, 0), jnp.where(jnp.isfinite(place), failures + 0.01, 0)

    def _fitted_to(self, name: str, lines: Array, weight: Array) -> Array:
        """By weighted least squares."""
        design, offset = self.lines[name]
        alone = Dense(self.groups, (design,), sources=(0,), idle=~self.bases[name].mixing.any(1) + 1e-6)
        pull = alone.collect((weight * (lines - offset[:, None]),))
        return alone.invert(alone.information(((weight,),))).solve(pull)[0]

    def start(self, data: Observations, which: Any = 0) -> Vector:
        """Least squares for life, and then the family's own start on what that leaves, with the levels pooled."""
        life, shift = life_parameter(self.family), jnp.zeros((), data.dtype)
        lives, weight = self._rough_lives(data)
        if life in self.lines and not (self.slopes or self.family._defines("support")):
            design, offset = self.lines[life]
            shift = jnp.einsum("kg,kr->gr", design, self._fitted_to(life, lives, weight)) + offset[:, None]
            shift -= (weight * shift).sum(0) / weight.sum(0)
        pooled, point = starts.start(self.family, self._pooled(data, shift), self.fixed, which), []
        for name in self.free:
            line = jnp.broadcast_to(pooled._line(name), self.lanes_of_results(data)).astype(data.dtype)
            if name in self.lines and self.slopes and name == life:
                point.append(self._level_start(name, line))
            else:
                point.append(
                    self._fitted_to(name, line + shift * (name == life), weight) if name in self.lines else line
                )
        return tuple(jnp.where(jnp.isfinite(x), x, 0) for x in point)

    def _level_start(self, name: str, line: Array) -> Array:
        """As near as may be to a life that the stress does not move."""
        design, offset = self.lines[name]
        return design.mean(1)[:, None] * (np.arange(len(design)) == 0)[:, None] * (line - offset.mean())

    def units(self, data: Observations) -> tuple[Any, ...] | None:
        timed = (TIME, REAL) if self.family._real_line else (TIME,)
        if all(self.family.parameters[name] not in timed for name in self.free):
            return None
        spread = 1 / rough_line(self._pooled(data), self.family._axis).slope
        return tuple(spread if self.family.parameters[name] in timed else jnp.ones_like(spread) for name in self.free)


class Coefficients(NamedTuple):
    """A point of a formula model, as what quantities are functions of. Each answer has a group axis of length 1."""

    model: FormulaModel
    point: Vector

    def _entries(self, parameter: str) -> Array:
        return self.point[self.model.free.index(parameter)]

    def line(self, name: str) -> Array:
        model, like = self.model, self.point[0][..., :1, :]
        if name in model.fixed:
            return model.family.parameters[name].to_line(jnp.full_like(like, model.fixed[name]))
        if name in model.shared:
            return self._entries(name)
        parameter = model.design.parameter_of(name)
        basis, i = model.bases[parameter], [column.name for column in model.design.varying[parameter]].index(name)
        return (basis.to_coefficients[i][:, None] * self._entries(parameter)).sum(-2, keepdims=True) + basis.known[i]

    def value(self, name: str) -> Array:
        if name in self.model.fixed:
            return jnp.full_like(self.point[0][..., :1, :], self.model.fixed[name])
        return self.model.design.reported[name].from_line(self.line(name))

    def at(self, rows: Any) -> Family:
        """`rows` has each formula's columns under one steady condition, or under one for each replicate."""
        model, lines = self.model, dict(zip(self.model.free, self.point, strict=True))
        for name, own in zip(model.design.varying, rows, strict=True):
            basis, own = model.bases[name], jnp.asarray(own, lines[name].dtype).reshape(len(own), -1)
            lines[name] = (basis.rows(own) * lines[name]).sum(-2, keepdims=True) + basis.known @ own
        return Model.at(model, tuple(jnp.broadcast_arrays(*lines.values())))


def _stacked(values: list[Any], count: int, dtype: Any) -> Any:
    xp: Any = jnp if is_traced(values) else np
    return xp.stack([xp.broadcast_to(xp.asarray(x, dtype), count) for x in values])


def _collinear(error: CollinearError, columns: tuple[Column, ...], table: Covariates) -> InputError:
    column = columns[error.column]
    others = [term_name(columns[i].term) for i in error.others if columns[i].term]
    if len(column.term) == 1 and not others and (name := column.term[0].variable) in table.values:
        return _one_level(name, table.row(0)[name])
    partners = f"a combination of {' and '.join(dict.fromkeys(others))}" if others else "constant"
    return InputError(
        f"in these data {column.name} is {partners}, so its effect cannot be told apart. Leave one term out, hold a "
        "coefficient with --fix, or test more levels."
    )


def _one_level(variable: str, value: Any) -> InputError:
    return InputError(
        f"every unit has {variable}={written(value)}, so its effect cannot be estimated. Test a second level, leave "
        "the term out, or hold its coefficient with --fix."
    )


def _checked_fixed(design: Design, fix: Any) -> dict[str, Any]:
    if not isinstance(fix, Mapping | None):
        raise InputError(f"fix must map parameters to values, such as {{shape = 2}}, not {fix!r}.")
    fixed = {}
    for given, value in (fix or {}).items():
        name = reported_name(design, given, "fix")
        fixed[name] = checked_value(f"fixed {name}", value, design.reported[name])
        if np.ndim(fixed[name]):
            raise InputError(f"fixed {name} must be one number, not {value!r}.")
    if len(fixed) == len(design.reported):
        raise InputError("every coefficient and parameter is fixed, so nothing is left to estimate. Free one.")
    return fixed


def reported_name(design: Design, given: Any, purpose: str) -> str:
    """Spaces do not matter, and `life` may stand for its parameter."""
    text, names = str(given).replace(" ", ""), {name.replace(" ", ""): name for name in design.reported}
    text = f"{life_parameter(design.family)}{text[4:]}" if text.startswith("life.") and text not in names else text
    if text in design.varying:
        own = [name for name in design.reported if name.startswith(f"{text}.")]
        raise InputError(f"{text} has a formula, so {purpose} its coefficients: {', '.join(own)}.")
    return look_up("parameter or coefficient", text, names)


def formula_model(
    design: Design,
    table: Covariates,
    count: int,
    fix: Any = None,
    horizon: Any = 1.0,
    *,
    dtype: Any = float,
    path: Any = None,
    without: Collection[str] = (),
) -> FormulaModel:
    """For `count` levels with these covariates. A ramp runs until about `horizon`.

    The terms `without`, each as PARAMETER.TERM, are left out.
    """
    formulas, stress, fixed, tables, reference = (
        design.formulas,
        design.stress,
        _checked_fixed(design, fix),
        [table],
        None,
    )
    if stress:
        path = path or stress.path_at(table)
        if not is_traced(path):
            stress.check(path)
        tables = [Covariates(table.values | {stress.variable: x}, table.labels) for x in stress.values(path, horizon)]
        reference = tables[-1].values[stress.variable]
    for one in tables:
        formulas.check_levels(one)
    for factor, levels in design.categories:
        if len(levels) == 1:
            raise _one_level(factor.variable, levels[0])
    bases, lines, slopes = {}, {}, []
    for name, columns in design.varying.items():
        each = [_stacked([column.of(one) for column in columns], count, dtype) for one in tables]
        known = [
            0.0 if f"{name}.{term_name(one.term)}" in without else 1.0 if one.hidden else fixed.get(one.name)
            for one in columns
        ]
        try:
            every = (jnp if is_traced(each) else np).hstack(each) if stress else each[0]
            basis = bases[name] = basis_of(every, known, not columns[0].term)
        except CollinearError as error:
            raise _collinear(error, columns, tables[-1].mapped(np.atleast_1d)) from None
        lines[name] = Predictor(basis.rows(each[-1]), basis.known @ each[-1])
    for i, column in design.changing_columns:
        basis = bases[life_parameter(design.family) or ""]
        rest = _stacked([column.of(table, formulas.changing)], count, dtype)
        slopes.append(Predictor(basis.mixing[:, i : i + 1] * rest, basis.known[i] * rest[0]))
    steady = [name for name in design.family.parameters if name not in design.varying]
    return FormulaModel(
        design.family,
        {name: fixed[name] for name in steady if name in fixed},
        tuple(name for name in steady if name not in fixed),
        count,
        design=design,
        known=tuple(name for name in fixed if name not in steady),
        bases=bases,
        lines=lines,
        slopes=tuple(slopes),
        path=path,
        reference=reference,
    )


def model_for(formulas: Formulas, sample: Sample, fix: Any = None, **options: Any) -> FormulaModel:
    """For a sample that is by levels."""
    table, horizon = table_of(sample), 1.0
    if formulas.stress and formulas.stress.kind == "ramp":
        kinds = (sample.exact, sample.right, sample.between)
        xp: Any = jnp if is_traced(sample) else np
        horizon = xp.max(xp.concatenate([xp.where(rows.count > 0, rows[0], 0).ravel() for rows in kinds]))
    return formula_model(Design.of(formulas, table), table, len(sample.groups), fix, horizon, **options)
