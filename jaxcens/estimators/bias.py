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
from jaxcens.estimators.base import Estimate
from jaxcens.models.existence import is_sought
from jaxcens.models.initial import initial_params
from jaxcens.models.likelihood import logliks_by_kind
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Matrix, Vector, partial, second_order, third_order
from jaxcens.numerics.structure import Covariance, Objective, Structure
from jaxcens.numerics.vector import choose
from jaxcens.simulation.drawing import mean_sample

# The expectations under a scheme need a program for each level.
_MOST_LEVELS = 12


def _expected_hessian(model: Model, scheme: Any, at: Vector, truth: Vector) -> Array:
    return linalg.stack(second_order(_mean_terms(model, scheme, truth), at)[2])


def _mean_terms(model: Model, scheme: Any, truth: Vector) -> Objective:
    return model.group_loglik(model.observations(mean_sample(scheme, model.at(truth)), truth[0].dtype))


def _by_scheme(model: Model, scheme: Any, etas: Vector) -> tuple[Matrix, Any, Any]:
    """For one replicate. E[L_ij L_l] is how the expected Hessian changes as the truth moves along l.

    Under a joint scheme, one group's truth moves the others' Hessians too. So with groups, each change has two axes
    for them: that of the Hessian, and that of the truth.
    """
    changes = jax.jacfwd(lambda truth: _expected_hessian(model, scheme, etas, truth))(etas)
    return *third_order(_mean_terms(model, scheme, etas), etas), changes


def _by_units(model: Model, data: Observations, etas: Vector) -> tuple[Matrix, Any, Any]:
    """Treat the units as independent, and put the sums over them in place of the expectations."""

    def by_unit(at: Vector) -> list[tuple[Array, Array]]:
        found = logliks_by_kind(model.at(at), data)
        if not data.truncated:
            return found
        # The terms of truncation have a row for each row of the other kinds, and belong to the same units.
        split = len(found) - 1 - (data.right_truncation is not None)
        count = jnp.concatenate([count for count, _ in found[:split]])
        own = jnp.concatenate([jnp.broadcast_to(x, count.shape) for count, x in found[:split]])
        return [(count, own + sum(jnp.where(counted > 0, x, 0) for counted, x in found[split:]))]

    counts, size = [count for count, _ in by_unit(etas)], range(len(etas))

    def terms(at: Vector) -> list[Array]:
        return [values for _, values in by_unit(at)]

    def product(i: int, j: int, k: int) -> Array:
        pairs = zip(counts, partial(partial(terms, i), j)(etas), partial(terms, k)(etas), strict=True)
        return linalg.total(weighted_sum(count, curve * slope) for count, curve, slope in pairs)

    changes = [tuple(tuple(product(i, j, k) for j in size) for i in size) for k in size]
    return *third_order(model.group_loglik(data), etas), changes


def _between_groups(structure: Structure, covariance: Covariance, changes: Any) -> Vector:
    """What each group's pull gains from the other groups' truths, through the coefficients that they share."""
    common = structure.predictors(covariance.common or ())
    others = ~jnp.eye(changes[0].shape[2], dtype=bool)[..., None]
    moved = linalg.total(
        (x * others * along[:, None, None, None]).sum(-2) for x, along in zip(changes, common, strict=True)
    )
    return tuple(
        linalg.total((moved[:, i, j] * along).sum(0) for j, along in enumerate(common)) for i in range(len(common))
    )


def corrected(model: Model, data: Observations, mle: Estimate, scheme: Any) -> Estimate:
    etas = model.linear_predictors(choose(is_sought(model, mle.status), mle.params, initial_params(model, data)))
    structure, size, scheme = model.structure, range(len(etas)), None if data.truncated else scheme
    by_scheme = scheme is not None and scheme.has_exact_mean_sample and len(scheme.group_schemes) <= _MOST_LEVELS
    if by_scheme:
        hessian, third, changes = jax.vmap(lambda at: _by_scheme(model, scheme, at), in_axes=-1, out_axes=-1)(etas)
        own = [jnp.einsum("ijggr->ijgr", x) for x in changes] if len(data.lanes) == 2 else changes
    else:
        hessian, third, own = _by_units(model, data, etas)
    covariance = structure.invert(structure.information(linalg.negate(hessian))).covariance()
    inverse, pairs = structure.of_groups(covariance), list(itertools.product(size, size))
    pull = tuple(linalg.total(inverse[j][k] * (own[k][i][j] + third[i, j, k] / 2) for j, k in pairs) for i in size)
    if by_scheme and covariance.common:
        pull = tuple(map(jnp.add, pull, _between_groups(structure, covariance, changes)))
    of_params, moved = structure.apply(covariance, structure.collect(pull)), []
    for i, (allowed, bias) in enumerate(zip(model.links, structure.predictors(of_params), strict=False)):
        value, (slope,), ((bend,),) = second_order(lambda x, allowed=allowed: allowed.from_link(*x), (etas[i],))  # type: ignore[misc]
        moved.append(allowed.to_link(value - slope * bias - bend * inverse[i][i] / 2))
    params = tuple(
        own - bias if name in model.design.varying else x.mean(-2, keepdims=True) if name in model.common else x
        for name, own, bias, x in zip(model.free, mle.params, of_params, moved, strict=True)
    )
    status = unless(
        mle.status, (is_sought(model, mle.status) & ~jnp.isfinite(linalg.largest(moved)), Status.OUT_OF_RANGE)
    )
    return mle._replace(params=params, loglik=model.loglik(data)(params), status=status)
