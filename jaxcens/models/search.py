"""Newton's method over the coefficients of a model whose support holds the data, edges included."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.models import many_causes, spread
from jaxcens.models.edges import Reparameterisation
from jaxcens.models.live_rows import skipping_padding
from jaxcens.models.model import Model
from jaxcens.models.steps import natural_steps
from jaxcens.numerics import newton
from jaxcens.numerics.derivatives import Vector, composed
from jaxcens.numerics.structure import Objective, Structure


def _fast_group_loglik(model: Model, data: Observations) -> Objective | None:
    """Return a faster way to each group's log-likelihood and its first two derivatives, if the family has one."""
    if model.is_whole_family:
        return many_causes.fast_loglik(model, data)
    is_plain = model.structure.is_dense and not model.design.stress
    return model.over_lots(model.family.traits.fast_loglik, data) if is_plain else None


def maximise_likelihood(
    model: Model,
    data: Observations,
    start: Vector,
    wanted: Array,
    evaluations: Any = 200,
    should_stop: Callable[[Vector], Any] = lambda _: False,
    penalty: Objective | None = None,
    structure: Structure | None = None,
) -> newton.Optimum:
    """`start` may have further axes in front of the lanes. A `penalty` may need a `structure` that links groups."""
    structure, reparameterisation, scales = (
        structure or model.structure,
        Reparameterisation.of(model, data),
        natural_steps(model, data),
    )
    rows = data.with_axes(start[0].ndim - len(data.lanes))
    group_loglik = _fast_group_loglik(model, rows) or (
        model.group_loglik(rows) if model.lots else skipping_padding(model.group_loglik, rows)
    )
    weight, start = structure.total(data.failures), spread.off_zero(model, data, start)
    if not reparameterisation.bounds:
        best = newton.maximise(
            group_loglik, start, wanted, weight, evaluations, scales, should_stop, structure, penalty
        )
        return spread.not_negative(model, data, best)
    best = newton.maximise(
        composed(group_loglik, reparameterisation.params),
        reparameterisation.unbounded(start, least_gap=1e-4),
        wanted,
        weight,
        evaluations,
        reparameterisation.scales(scales),
        lambda unbounded: should_stop(reparameterisation.params(unbounded)),
        structure,
        penalty and (lambda unbounded: penalty(reparameterisation.params(unbounded))),
    )
    step = tuple(
        jnp.sign(reparameterisation.bounds[i].away * s) * ds if i in reparameterisation.bounds else ds
        for i, (s, ds) in enumerate(zip(best.params, best.step, strict=True))
    )
    covariance = reparameterisation.covariance(best.params, best.covariance, structure)
    best = best._replace(params=reparameterisation.params(best.params), covariance=covariance, step=step)
    return spread.not_negative(model, data, best)
