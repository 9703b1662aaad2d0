"""The numbers of a fit that plots draw without limits. Each function gives NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcens.bayes.model_priors import joint_log_density, with_rates
from jaxcens.data.observations import Time, observations_of
from jaxcens.data.sample import Sample
from jaxcens.estimators.positions import median_ranks, positions
from jaxcens.families import Family
from jaxcens.families.catalogue.weibull import Weibull
from jaxcens.families.composite import Leaf
from jaxcens.families.virtual_age import hazard_by
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.lots import Marginal
from jaxcens.models.model import Model
from jaxcens.numerics.rules import normal_points
from jaxcens.runtime.compiling import Kernel

_SIMULATED_SYSTEMS = 4000
# The points along each side of a surface of coefficients.
SIDE = 49


def _apply(function: Callable[..., Any], *args: Any) -> Any:
    return function.__wrapped__(*args)  # type: ignore[attr-defined]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of pytrees run as a kernel."""

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        return Kernel(_apply, run)(*args)

    return run


@kernel
def distributions(model: Model, params: Any) -> Any:
    """Return each group's distribution, with the axes (group, 1)."""
    return jax.tree.map(jnp.atleast_2d, model.distribution(params))


@kernel
def log_survival_and_hazard(dist: Any, times: Any) -> Any:
    return dist.log_survival_at(Time.of(times)), dist.log_hazard_at(Time.of(times))


@kernel
def hazards_and_medians(dists: Any, group: Any, times: Any) -> Any:
    """Return the cumulative hazard by each time, and the median life, under the distribution of that time's group."""
    dist = jax.tree.map(lambda x: x[group, 0], dists)
    return -dist.log_survival_at(Time.of(times)), dist.time_at_hazard(jnp.log(2.0)).value


@kernel
def quantiles_at(model: Model, params: Any, columns: Any, shares: Any) -> Any:
    """Return the quantiles at some conditions, with the axes (share, condition)."""
    return model.at_conditions(columns).distribution(params).quantile(shares[:, None, None])[..., 0]


@kernel
def on_probability_paper(dist: Family, share: Any) -> Any:
    return dist.traits.axis(dist.time_at_hazard(-jnp.log1p(-share)))


@kernel
def shares_of_parts(dist: Any, times: Any) -> list[Any]:
    """Return the share that each cause alone would have failed by each time, or each part's share of the failures."""
    weights = getattr(dist, "log_weights", [0.0] * len(dist.parts))
    return [jnp.exp(weight) * (1 - part.reliability(times)) for weight, part in zip(weights, dist.parts, strict=False)]


@kernel
def ranks_of_failures(sample: Sample) -> Any:
    """Return the median rank of each exact failure."""
    data = observations_of(sample, float, real_line=True)
    return median_ranks(positions(data, None, Weibull).exact, data.units)


@kernel
def log_density_surface(procedure: Procedure, sample: Sample, group: Any, etas: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return the log-likelihood plus any log prior at points of one group's parameters, and those points' values."""
    model = Model.of(procedure.model.family, procedure.model.fixed)
    dist: Any = model.distribution(etas)
    total = model.loglik(model.observations(sample).with_axes(1))(etas)
    priors = [prior.in_groups(group) for prior in getattr(procedure.in_a_kernel().estimator, "priors", ())]
    for prior, x in zip(
        priors, with_rates(model, priors, dict(zip(model.free, etas, strict=True))).values(), strict=False
    ):
        stretch = jnp.log(Leaf(model.family, {}, prior.rate_of[1]).within(dist).slope) if prior.rate_of else 0
        total += jnp.where(prior.allows(x), prior.log_density(x) + stretch, -jnp.inf)
    total += joint_log_density(model, priors, etas)
    links = with_rates(model, priors, dict(zip(model.free, etas, strict=True)))
    total += sum(jnp.where(links[x.parameter] > links[x.above], 0, -jnp.inf) for x in priors if x.above)
    return jnp.nan_to_num(total, nan=-1e300, neginf=-1e300), [dist.parameter_values[name] for name in model.free]


@kernel
def coefficient_surface(model: Model, sample: Sample, mle: Any, chosen: Any, steps: Any) -> tuple[Any, Any]:
    """Return the log-likelihood at points around the MLE, and the values there of the `chosen` of what is estimated.

    The `steps` are in standard errors, along axes on which the chosen are uncorrelated. The other coefficients follow
    them as the covariance says, which is their best value to first order.
    """

    def values(params: Any) -> Any:
        return jnp.concatenate([model.values(params)[name] for name in model.estimated])[chosen]

    slopes = jax.vmap(lambda along: jax.jvp(values, (mle.params,), (along,))[1])(mle.covariance.common)[..., 0]
    first = slopes[:, 0] / jnp.linalg.norm(slopes[:, 0])
    second = slopes[:, -1] - (slopes[:, -1] @ first) * first
    axes = jnp.stack([first, second / jnp.linalg.norm(second)][: len(steps)], 1) @ jnp.stack(steps)
    points = tuple(x + along[..., 0].T @ axes for x, along in zip(mle.params, mle.covariance.common, strict=True))
    loglik = model.loglik(jax.tree.map(lambda x: x[..., None], model.observations(sample)))
    found = jax.lax.map(loglik, tuple(x.reshape(len(x), -1, SIDE).swapaxes(0, 1) for x in points))
    return jnp.nan_to_num(found.ravel(), nan=-1e300, neginf=-1e300), values(points)


@kernel
def mean_cumulative_hazard(dist: Any, ages: Any) -> Any:
    """Return a new system's expected repairs under minimal repair, averaged over systems that differ."""
    if isinstance(dist, Marginal):
        every = jax.tree.map(lambda x: x + 0 * ages, dist)
        return jnp.exp(every.log_mean(lambda system: jnp.log(hazard_by(system, ages))))
    return hazard_by(dist, ages)


@kernel
def many_systems(dist: Any) -> Any:
    """Return the distributions of some thousand systems, whose effects are evenly spread over their law."""
    z = tuple(normal_points(_SIMULATED_SYSTEMS, dist.normals if isinstance(dist, Marginal) else 1))
    return jax.tree.map(lambda x: (x + 0 * z[0])[None], dist.given(z) if isinstance(dist, Marginal) else dist)
