"""From what a user says is fixed, shared or in a formula, to a model."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written
from jaxcens.data.levels import by_levels, table_of
from jaxcens.data.observations import times_of_ranks
from jaxcens.data.sample import Sample, has_readings, has_repeated_readings
from jaxcens.families import as_family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.causes import EVERY_CAUSE
from jaxcens.families.degradation import DEGRADATION
from jaxcens.families.degradation.base import THRESHOLD, form_for_readings, held_beside_life
from jaxcens.families.ranges import checked_value
from jaxcens.families.recipes import for_groups, tied_of, with_tied
from jaxcens.formulas.basis import Basis, CollinearError, basis_of
from jaxcens.formulas.design import Column, Design
from jaxcens.formulas.effects import check_held, lots_in, require_several
from jaxcens.formulas.formulas import Formulas, formulas_for_any_family, formulas_of
from jaxcens.formulas.parsing import term_name
from jaxcens.formulas.predictor import Predictor
from jaxcens.models.model import Exposure, Model, predictors_at
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes.levels import as_levels
from jaxcens.support.errors import InputError, look_up, unknown


def _stacked(values: list[Any], count: Any, dtype: Any) -> Any:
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
        name = design.reported_name(given, "fix")
        fixed[name] = checked_value(f"fixed {name}", value, design.reported[name])
        if np.ndim(fixed[name]):
            raise InputError(f"fixed {name} must be one number, not {value!r}.")
    if (family := design.family).traits.degradation:
        usual = family._usual_values | held_beside_life(family, design.varying)
        fixed = {name: x for name, x in usual.items() if name in design.reported} | fixed
        if THRESHOLD not in fixed:
            raise InputError(f"{family.name} needs the value at which a unit has failed. Give it with --threshold.")
    if len(fixed) == len(design.reported):
        raise InputError(f"every {design.family.name} parameter is fixed, so nothing is left to estimate. Free one.")
    return fixed


def model_of_groups(family: Any, fix: Mapping[str, Any] | None = None, share: Any = (), groups: int = 0) -> Model:
    """Each of the `groups` has parameters of its own, except those that are fixed or shared."""
    share = share if isinstance(share, list | tuple) else [share]
    if (family := with_tied(as_family(family), share)).traits.causes == (EVERY_CAUSE,):
        raise InputError(f"{family.name} takes its causes from the data. Here, name them: competing(a=...,b=...).")
    fixed = _checked_fixed(Design.without_formulas(family), fix)
    if issubclass(family, ByGroup):
        if strangers := set(share) - set(tied_of(family)):
            raise unknown(
                "parameter to share", min(strangers), {x.partition("[")[0] for x in family.parameters} - {GROUP}
            )
        return Model.of(family, fixed | family.group_numbers(), list(family.parameters), groups)
    for name in share:
        look_up("free parameter to share", name, {key: x for key, x in family.parameters.items() if key not in fixed})
    if groups < 2 and set(share) - set(tied_of(family)):
        raise InputError("sharing a parameter needs two groups or more. Add a group column, or a joint scheme.")
    return Model.of(family, fixed, share, groups) if share and groups > 1 else Model.of(family, fixed)


def _model_of(
    design: Design,
    table: Covariates,
    count: Any,
    fixed: dict[str, Any],
    basis_for: Any,
    horizon: Any,
    dtype: Any,
    path: Any,
) -> Model:
    """`basis_for(parameter, values, table)` returns the basis of a formula whose columns have these values."""
    formulas, stress = design.formulas, design.stress
    tables, reference = [table], None
    if stress:
        path = path or stress.path_at(table)
        if not is_traced(path):
            stress.check(path)
        tables = [Covariates(table.values | {stress.variable: x}, table.labels) for x in stress.values(path, horizon)]
        reference = tables[-1].values[stress.variable]
    for one in tables:
        formulas.check_levels(one)
    bases, last = {}, []
    for name, columns in design.varying.items():
        each = [_stacked([column.of(one) for column in columns], count, dtype) for one in tables]
        bases[name] = basis_for(name, (jnp if is_traced(each) else np).hstack(each) if stress else each[0], tables[-1])
        last.append(each[-1])
    varying, lots = predictors_at(design, bases, last)
    slopes = []
    for name, i, column in design.changing_columns:
        rest = _stacked([column.of(table, formulas.changing)], count, dtype)
        slopes.append(Predictor(design=bases[name].mixing[:, i : i + 1] * rest, offset=bases[name].known[i] * rest[0]))
    if design.lots:
        index = lots_in(table, formulas.lot or "")[1]
        lots = lots._replace(index=None if not is_traced(index) and np.array_equal(index, np.arange(count)) else index)
    predictors = {name: Predictor(fixed.get(name)) for name in design.family.parameters} | varying
    held = tuple(name for name in fixed if name not in predictors)
    return Model(design, predictors, int(np.ravel(count)[0]), held, Exposure(tuple(slopes), path, reference), lots)


def model_of_coefficients(design: Design, table: Covariates, count: Any, dtype: Any) -> Model:
    """Build the model whose `params` are the named coefficients themselves, for values that are given.

    `count` is the number of levels, or the shape (level, replicate) of covariates that differ between replicates.
    """

    def plain(_: str, values: Any, __: Covariates) -> Basis:
        return Basis(np.zeros(len(values), dtype), np.eye(len(values), dtype=dtype), np.zeros(len(values), dtype))

    return _model_of(design, table, count, {}, plain, 1.0, dtype, None)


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
) -> Model:
    """Build the model to fit to `count` levels with these covariates. A ramp runs until about `horizon`.

    The terms `without`, each as PARAMETER.TERM or as the name of an effect's coefficient, are left out.
    """
    fixed = _checked_fixed(design, fix)
    check_held(design.formulas.effects, fixed)
    for factor, levels in design.categories:
        if len(levels) == 1:
            raise _one_level(factor.variable, levels[0])

    def orthogonal(name: str, values: Any, last: Covariates) -> Basis:
        columns = design.varying[name]
        is_out = [(one.name if one.place else f"{name}.{term_name(one.term)}") in without for one in columns]
        known = [
            0.0 if out else 1.0 if one.hidden else fixed.get(one.name) for one, out in zip(columns, is_out, strict=True)
        ]
        try:
            return basis_of(values, known, not columns[0].term, sum(x.place is not None for x in columns))
        except CollinearError as error:
            raise _collinear(error, columns, last.mapped(np.atleast_1d)) from None

    model = _model_of(design, table, count, fixed, orthogonal, horizon, dtype, path)
    require_several(design.lots, design.formulas.lot or "")
    return model


def check_sharing(formulas: Formulas, share: Any) -> None:
    """Check what is said to be shared. Under formulas, each parameter that has none is shared in any case."""
    family, varying = formulas.family, {one.parameter for one in formulas.formulas}
    for name in (x for x in share if x not in tied_of(family)):
        look_up("parameter to share", name, family.parameters)
        if name in varying:
            raise InputError(f"{name} has a formula, so the levels cannot share it. Leave out one of the two.")


def for_its_rows(family: Any, sample: Sample, formulas: Any = None) -> Any:
    """Check that readings go with a degradation model, and give that the form which they call for."""
    if has_readings(sample) and not family.traits.degradation:
        raise InputError(
            f"{family.name} is a family of lives, and these rows are measurements. Choose a degradation model with "
            f"--dist: {', '.join(DEGRADATION)}. The command compare ranks them."
        )
    if not has_readings(sample):
        if family.traits.degradation:
            raise InputError(f"{family.name} is fitted to measurements of wear. Name their column with --measure.")
        return family
    parsed = formulas_for_any_family(formulas)
    return form_for_readings(family, has_repeated_readings(sample), parsed and parsed.lot)


def model_of_sample(
    family: Any, sample: Sample, fix: Any = None, share: Any = (), formulas: Any = None, stress: Any = None
) -> tuple[Model, Sample]:
    """With the sample as that model reads it: under formulas, with a group for each level."""
    share, family = share if isinstance(share, list | tuple) else [share], for_its_rows(family, sample, formulas)
    if (parsed := formulas_of(family := with_tied(family, share), formulas, stress)) is None:
        return model_of_groups(for_groups(family, sample.groups), fix, share, len(sample.groups)), sample
    check_sharing(parsed, share)
    sample = by_levels(sample, parsed.wanted)
    sample = dataclasses.replace(sample, scheme=sample.scheme and as_levels(sample.scheme))
    return model_for(parsed, sample, fix), sample


def model_for(formulas: Formulas, sample: Sample, fix: Any = None, **options: Any) -> Model:
    """For a sample that is by levels."""
    table, horizon = table_of(sample), 1.0
    if formulas.stress and formulas.stress.kind == "ramp":
        kinds = (sample.exact, sample.right, sample.between)
        xp: Any = jnp if is_traced(sample) else np
        horizon = xp.max(xp.concatenate([xp.where(rows.count > 0, rows[0], 0).ravel() for rows in kinds]))
    if formulas.stress and formulas.stress.ranks and not sample.batch_shape:  # so that its curves can be drawn
        times = times_of_ranks(sample.exact.time.T, sample.exact.count.T, formulas.stress.ranks)
        options["path"] = formulas.stress.path_at(table)[0], tuple(times)
    return formula_model(Design.of(formulas, table), table, len(sample.groups), fix, horizon, **options)
