"""`mle`: the maximum likelihood estimate as a JAX function of the data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.data.sample import Sample, require_sample, transposed
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.families import Family, FamilyLike, as_family
from jaxcens.families.recipes import for_causes
from jaxcens.models.building import model_of_sample
from jaxcens.models.edges import Reparameterisation, without_abrupt_ends
from jaxcens.models.initial import initial_params
from jaxcens.models.model import Model
from jaxcens.models.regression import natural_estimate
from jaxcens.models.status import Status, over_groups
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, composed, second_order
from jaxcens.numerics.structure import Inverse
from jaxcens.numerics.vector import choose
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.support.arguments import Optimizer, Texts


class MLE(NamedTuple):
    """What `mle` returns. Where `status` is not `Status.CONVERGED`, the numbers are NaN.

    Attributes:
        distribution: the fitted distribution, with one value for each sample and group.
        status: a `Status` code for each sample.
        loglik: the log-likelihood there.
        covariance: the inverse observed information in the family's own parameters, with zeros for fixed ones
            and NaN for an abrupt end of the support.
    """

    distribution: Family
    status: Array
    loglik: Array
    covariance: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def _reparameterised_loglik(model: Model, data: Observations) -> Callable[[Vector], Array]:
    """In coordinates in which an estimate on the edge of the support is a root of the score too."""
    return composed(model.group_loglik(data), Reparameterisation.of(model, data).params)


def _inverse_information(model: Model, data: Observations, params: Vector, found: Array) -> Inverse:
    structure, size = model.structure, range(len(etas := model.linear_predictors(params)))
    if model.lots:
        information = structure.curvature(_reparameterised_loglik(model, data), params)[2]
        unit = jnp.eye(len(information.head), dtype=data.dtype)[..., None, None]
        return structure.invert(information._replace(head=jnp.where(found, information.head, unit)))
    hessian = second_order(_reparameterised_loglik(model, data), etas)[2]
    identity = tuple(tuple(float(i == j) for j in size) for i in size)
    return structure.invert(structure.information(choose(found, linalg.negate(hessian), identity)))


@jax.custom_jvp
def _root_of_score(model: Model, data: Observations, params: Vector, found: Array) -> Vector:
    """`params`, known to be a root of the score, with the derivative that the implicit function theorem gives it."""
    return params


@_root_of_score.defjvp
def _root_of_score_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    model, data, _, found = primals
    params = _root_of_score(*primals)

    def score(model: Model, data: Observations) -> Vector:
        return model.structure.gradient(_reparameterised_loglik(model, data), params)

    pull = jax.jvp(score, (model, data), tangents[:2])[1]
    return params, _inverse_information(model, data, params, found).solve(tuple(jnp.where(found, x, 0) for x in pull))


@functools.partial(jitted, static=(2,))
def _mle(model: Model, sample: Sample, estimator: MaximumLikelihood) -> MLE:
    dtype = working_dtype(model, sample)
    index, data = model.lots and model.lots.index, model.observations(sample, dtype)
    model = jax.tree.map(lambda value: value if value is index else jnp.asarray(value, dtype), model)
    plain_model, plain_data = lax.stop_gradient((model, data))
    estimate = estimator.estimate(plain_model, plain_data).checked(plain_model, plain_data)
    status = estimate.status
    found = ~model.structure.any(status != Status.CONVERGED)
    root = Reparameterisation.of(plain_model, plain_data).unbounded(
        choose(found, estimate.params, initial_params(plain_model, plain_data))
    )
    root, reparameterisation = _root_of_score(model, data, root, found), Reparameterisation.of(model, data)
    params, inverse = reparameterisation.params(root), _inverse_information(model, data, root, found).covariance()
    dist, covariance = natural_estimate(
        model,
        params,
        reparameterisation.covariance(root, inverse, model.structure) if reparameterisation.bounds else inverse,
    )
    covariance = without_abrupt_ends(model, model.distribution(params), data, covariance)
    loglik = model.loglik(data)(params)
    if sample.groups:
        status, loglik = over_groups(status), loglik.sum(0)
    dist, loglik, covariance = jax.tree.map(
        lambda x: jnp.where(status == Status.CONVERGED, x, jnp.nan), (dist, loglik, covariance)
    )
    return transposed(MLE(dist, status, loglik, covariance))


def _retried(model: Model, sample: Sample, estimator: MaximumLikelihood) -> MLE:
    found = _mle(model, sample, estimator)
    # The retry is slow to compile, so leave it out when the statuses can be read and none needs it.
    if (thorough := estimator.thorough()) and (is_traced(found) or (found.status == Status.NOT_CONVERGED).any()):
        return _mle(model, sample, thorough)
    return found


def mle(
    family: FamilyLike,
    sample: Sample,
    fix: Mapping[str, Any] | None = None,
    optimizer: Optimizer | None = None,
    *,
    share: Texts = (),
    model: Texts | None = None,
    stress: str | None = None,
) -> MLE:
    """Compute the maximum likelihood estimate as a JAX function of the data. It never raises over the data.

    It is differentiable in the sample's times, counts and covariates and in the fixed values, by the implicit function
    theorem: d(estimate) = information⁻¹ d(score).

    Args:
        family: The family to fit.
        sample: One sample or a batch, which may be traced.
        fix: Known parameters, such as `{"shape": 2}`.
        optimizer: An Optax optimiser to search with in place of Newton's method.
        share: The parameters that all groups, or all causes, have in common.
        model: Formulas, as for `fit`. The fitted distribution is then a `Regression`.
        stress: How a variable changes with time, as for `fit`.

    Returns:
        The estimate, with a `status` that says whether there is one.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxcens as jc
        >>> scale = lambda times: jc.mle(jc.Exponential, jc.Sample.from_times(times)).distribution.scale
        >>> jax.grad(scale)(jnp.array([1.0, 2.0, 3.0, 6.0])).round(3).tolist()  # the estimate is the mean
        [0.25, 0.25, 0.25, 0.25]
    """
    sample, estimator = require_sample(sample), MaximumLikelihood(optimizer=optimizer)
    with broadcasting():
        built, sample = model_of_sample(for_causes(as_family(family), sample.causes), sample, fix, share, model, stress)
    built = built.with_more_nodes() or built  # under jit, no check could send it back for more
    if not built.structure.is_joint:
        return _retried(built, sample, estimator)
    # Groups that are fitted together need exactly one axis of replicates.
    sample, batch = dataclasses.replace(sample, scheme=None, covariates=None), sample.batch_shape
    flat = jax.tree.map(lambda x: jnp.reshape(x, (math.prod(batch), *jnp.shape(x)[len(batch) :])), sample)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), _retried(built, flat, estimator))
