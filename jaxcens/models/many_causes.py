"""The tuned path for many independent causes of one family, whose program is the same for any number of them.

If every failure's cause were known, the log-likelihood would be a sum of one term for each cause. So the causes lie
side by side in lanes. A masked failure is shared among them by their hazards, which gives the exact score, and the
information that its cause would have added is then taken off (Louis 1982).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.causes import has_cause
from jaxcens.data.observations import Observations, weighted_sum
from jaxcens.families.causes import Competing
from jaxcens.models.model import Model
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import MANY, Vector, WithDerivatives, gradient, second_order


def _derivatives(part: Any, causes: int, data: Observations, params: Array) -> tuple[Array, Array, Array]:
    etas, rows = tuple(params.reshape(causes, -1, *params.shape[1:]).swapaxes(0, 1)), data.with_axes(1)

    def dist(at: Vector) -> Any:
        return part.from_link_values(dict(zip(part.parameters, at, strict=True)))

    def hazards(at: Vector) -> Array:
        return dist(at).log_hazard_at(rows.exact)

    is_possible = has_cause(rows.exact_cause, np.arange(causes).reshape(-1, *[1] * (params.ndim - 1)))
    possible = jnp.where(is_possible, hazards(etas), -jnp.inf)
    shares = jnp.exp(possible - possible.max(1, keepdims=True))
    shares /= shares.sum(1, keepdims=True)
    counts = rows.exact_count * shares

    def if_known(at: Vector) -> Array:
        kinds = (rows.exact_count, rows.exact), (rows.right_count, rows.right), (-rows.entry_count, rows.entry)
        survivals = (weighted_sum(count, dist(at).log_survival_at(time)) for count, time in kinds if len(count))
        return weighted_sum(counts, hazards(at)) + linalg.total(survivals)

    values, scores, curves = second_order(if_known, etas)
    slopes = jnp.where(shares[:, :, None] > 0, jnp.stack(gradient(hazards, etas), 2), 0)
    pulls = counts[:, :, None] * slopes
    within = jnp.moveaxis(linalg.stack(curves), 2, 0) + (pulls[:, :, :, None] * slopes[:, :, None]).sum(0)
    hessian = jnp.einsum("jk,jab...->jakb...", np.eye(causes, dtype=params.dtype), within)
    hessian -= jnp.einsum("ija...,ikb...->jakb...", pulls, shares[:, :, None] * slopes, precision="highest")
    value = (values - weighted_sum(counts, jnp.log(jnp.where(shares > 0, shares, 1)))).sum(0)
    return value, jnp.stack(scores, 1).reshape(params.shape), hessian.reshape(len(params), *params.shape)


def fast_loglik(model: Model, data: Observations) -> WithDerivatives | None:
    """For a model in which every parameter is free. None if this path does not serve it, or these data."""
    family: Any = model.family
    if len(model.free) <= MANY or getattr(family, "kind", None) != Competing.kind or family.recipe.tied:
        return None
    parts = family.recipe.parts
    if (
        len(set(parts)) > 1
        or parts[0].traits.starts > 1
        or data.exact_cause is None
        or data.has_intervals
        or data.usage
        or data.right_truncation is not None
    ):
        return None
    return WithDerivatives(model.group_loglik(data), lambda params: _derivatives(parts[0], len(parts), data, params))
