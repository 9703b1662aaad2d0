"""Newton's method over the points of a model whose support holds the data, edges included."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.models.edges import Fold
from jaxcens.models.live_rows import skipping_padding
from jaxcens.models.model import Model
from jaxcens.numerics import newton
from jaxcens.numerics.derivatives import Vector, composed
from jaxcens.numerics.structure import Objective, Structure


def maximise_likelihood(
    model: Model,
    data: Observations,
    start: Vector,
    wanted: Array,
    evaluations: Any = 200,
    hopeless: Callable[[Vector], Any] = lambda _: False,
    penalty: Objective | None = None,
    structure: Structure | None = None,
) -> newton.Optimum:
    """`start` may have further axes in front of the lanes. A `penalty` may need a `structure` that links groups."""
    structure, fold, units = structure or model.structure, Fold.of(model, data), model.units(data)
    rows = data.with_axes(start[0].ndim - len(data.lanes))
    terms = model.quick_terms(rows) or skipping_padding(model.terms, rows)
    weight = structure.total(data.failures)
    if not fold.walls:
        return newton.maximise(terms, start, wanted, weight, evaluations, units, hopeless, structure, penalty)
    best = newton.maximise(
        composed(terms, fold.point),
        fold.folded(start, least_gap=1e-4),
        wanted,
        weight,
        evaluations,
        fold.units(units),
        lambda folded: hopeless(fold.point(folded)),
        structure,
        penalty and (lambda folded: penalty(fold.point(folded))),
    )
    step = tuple(
        jnp.sign(fold.walls[i].away * s) * ds if i in fold.walls else ds
        for i, (s, ds) in enumerate(zip(best.point, best.step, strict=True))
    )
    covariance = fold.covariance(best.point, best.covariance, structure)
    return best._replace(point=fold.point(best.point), covariance=covariance, step=step)
