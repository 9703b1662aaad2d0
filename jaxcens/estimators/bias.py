"""Cox and Snell's (1968) first-order bias of the MLE, taken off each parameter.

With K the expected Hessian, the bias is K⁻¹ Σ K⁻¹[j,l] (E[L_ij L_l] + E[L_ijl] / 2). It depends on how the test was
stopped: an exponential mean is unbiased under Type-II censoring and not under Type-I.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, weighted_sum
from jaxcens.data.sample import transposed
from jaxcens.estimators.base import Estimate
from jaxcens.models.likelihood import row_terms
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Matrix, Vector, partial, second_order, third_order


def _by_scheme(model: Model, scheme: Any, point: Vector) -> tuple[Matrix, Any, Any]:
    """For one replicate. E[L_ij L_l] is how the expected Hessian changes as the truth moves along l."""
    groups = point[0].shape

    def mean_sample(truth: Vector) -> Observations:
        return model.observations(transposed(scheme._mean_sample(model.distribution(truth))), point[0].dtype)

    def expected_hessian(truth: Vector) -> Array:
        return linalg.stack(second_order(model.loglik(mean_sample(truth)), point)[2])

    changes = [jnp.diagonal(x, axis1=-2, axis2=-1) if groups else x for x in jax.jacfwd(expected_hessian)(point)]
    hessian, third = third_order(model.loglik(mean_sample(point)), point)
    return hessian, third, {(i, j, k): changes[k][i, j] for i, j, k in third}


def _by_units(model: Model, data: Observations, point: Vector) -> tuple[Matrix, Any, Any]:
    """Treat the units as independent and alike, and put their averages in place of the expectations."""
    hessian, third = third_order(model.loglik(data), point)
    counts = [count for count, _ in row_terms(model.distribution(point), data)]

    def terms(at: Vector) -> list[Array]:
        return [values for _, values in row_terms(model.distribution(at), data)]

    def product(i: int, j: int, k: int) -> Array:
        pairs = zip(counts, partial(partial(terms, i), j)(point), partial(terms, k)(point), strict=True)
        return linalg.total(weighted_sum(count, curve * slope) for count, curve, slope in pairs)

    return hessian, third, {index: product(*index) for index in third}


def corrected(model: Model, data: Observations, mle: Estimate, scheme: Any) -> Estimate:
    point = tuple(
        jnp.where(mle.status == Status.CONVERGED, x, y) for x, y in zip(mle.point, model.start(data), strict=True)
    )
    if scheme is not None and scheme._has_exact_mean_sample:
        hessian, third, products = jax.vmap(lambda at: _by_scheme(model, scheme, at), in_axes=-1, out_axes=-1)(point)
    else:
        hessian, third, products = _by_units(model, data, point)
    inverse, size = linalg.factor(linalg.negate(hessian)).inverse(), range(len(point))
    pairs = list(itertools.product(size, size))
    pull = tuple(linalg.total(inverse[j][k] * (products[i, j, k] + third[i, j, k] / 2) for j, k in pairs) for i in size)
    moved = []
    for i, (name, bias) in enumerate(zip(model.free, linalg.apply(inverse, pull), strict=True)):
        allowed = model.family.parameters[name]
        value, (slope,), ((bend,),) = second_order(lambda x, allowed=allowed: allowed.from_line(*x), (point[i],))  # type: ignore[misc]
        moved.append(allowed.to_line(value - slope * bias - bend * inverse[i][i] / 2))
    status = unless(mle.status, (~jnp.isfinite(linalg.largest(moved)), Status.OUT_OF_RANGE))
    return mle._replace(point=tuple(moved), loglik=model.loglik(data)(tuple(moved)), status=status)
