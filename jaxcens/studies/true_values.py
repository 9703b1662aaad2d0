"""The true value of each quantity in a cell of a study."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.families import Family
from jaxcens.models.conditions import true_value
from jaxcens.models.quantities import Estimand
from jaxcens.models.regression import Regression
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.settings import own_settings
from jaxcens.studies.design import Analysis, Cell
from jaxcens.studies.kernel import TrueValues


def _in_each_group(groups: int, quantities: list[list[Estimand]], truth: Family) -> list[list[Any]]:
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, groups)[:, None], truth)
    return [[jnp.broadcast_to(one.value(lanes), (groups, 1))[:, 0] for one in alike] for alike in quantities]


def _agreed(values: list[Any]) -> float:
    """The one value that all have, or NaN."""
    distinct = np.unique(np.concatenate([np.zeros(0), *map(np.ravel, values)]))
    return float(distinct[0]) if len(distinct) == 1 else np.nan


def _true_values(analysis: Analysis, cell: Cell) -> list[float]:
    if (model := analysis.procedure.model).has_formulas:
        with own_settings():
            return [_agreed([true_value(x, model.design, cell.stated) for x in own]) for own in analysis.true_estimands]
    if isinstance(cell.stated, Regression) and cell.stated.formulas.stress:
        return [
            0.0 if request.quantity.kind == "failure" else np.nan
            for request in analysis.requests
            for _ in request.columns
        ]
    known = [[x.quantity for x in own if x.quantity.kind != "failure"] for own in analysis.true_estimands]
    truth = cell.truth.clean if cell.outliers else cell.truth
    values = Kernel(_in_each_group, len(cell.scheme.group_labels) or 1)(known, truth)
    return [
        0.0
        if request.quantity.kind == "failure"
        else _agreed(own if request.quantity.is_common(model) else [x[g] for x in own])
        for own, request in zip(values, analysis.requests, strict=True)
        for _, g in request.columns
    ]


def true_values_of(cell: Cell) -> TrueValues:
    truth = np.array([value for analysis in cell.analyses for value in _true_values(analysis, cell)])
    centre = np.where(np.isfinite(truth), truth, 0)
    return TrueValues(truth, centre, np.where(centre == 0, 1, np.abs(centre)))
