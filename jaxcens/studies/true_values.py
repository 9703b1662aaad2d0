"""The true value of each quantity in a cell of a study."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.families import Family
from jaxcens.models.regression import formulas_in
from jaxcens.quantities.conditions import true_value
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.settings import own_settings
from jaxcens.studies.design import Analysis, Cell
from jaxcens.studies.kernel import TrueValues
from jaxcens.studies.respelling import TruthByGroup, agreed


def _in_each_group(groups: int, quantities: list[list[Estimand]], truth: Family) -> list[list[Any]]:
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, groups)[:, None], truth)
    return [[jnp.broadcast_to(one.value(lanes), (groups, 1))[:, 0] for one in alike] for alike in quantities]


def _true_values(analysis: Analysis, cell: Cell) -> list[float]:
    if (model := analysis.procedure.model).has_formulas:
        with own_settings():
            return [
                0.0
                if request.quantity.kind == "failure"
                else agreed([true_value(x, model.design, cell.stated) for x in own])
                for own, request in zip(analysis.true_estimands, analysis.requests, strict=True)
                for _ in request.columns
            ]
    if formulas_in(cell.stated).stress:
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
        else agreed(own if request.quantity.is_common(model) else [x[g] for x in own])
        for own, request in zip(values, analysis.requests, strict=True)
        for _, g in request.columns
    ]


def _as_spelt_and_respelt(cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's true value by the truth's own spelling, and that again with its gaps filled group by group."""
    found = np.array([value for analysis in cell.analyses for value in _true_values(analysis, cell)])
    if not np.isnan(found).any():
        return found, found
    truth = TruthByGroup(cell.truth.clean if cell.outliers else cell.truth, cell.scheme)
    rows = ((x, g, one.procedure.model) for one in cell.analyses for x in one.requests for _, g in x.columns)
    return found, np.array([truth.value_of(*row) if np.isnan(x) else x for x, row in zip(found, rows, strict=True)])


def is_respelt(cell: Cell) -> bool:
    """Tell whether some row has a true value that versions up to 0.3 did not find."""
    return not np.array_equal(*_as_spelt_and_respelt(cell), equal_nan=True)


def true_values_of(cell: Cell) -> TrueValues:
    truth = _as_spelt_and_respelt(cell)[1]
    centre = np.where(np.isfinite(truth), truth, 0)
    return TrueValues(truth, centre, np.where(centre == 0, 1, np.abs(centre)))
