"""NumPyro's No-U-Turn sampler, and the likelihood for a user's own NumPyro model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.sampling import Sampler
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate
from jaxcens.families import DistributionLike
from jaxcens.models.loglik import loglik, one_value_for_each_row
from jaxcens.models.model import Model
from jaxcens.models.regression import Regression
from jaxcens.models.status import Status
from jaxcens.numerics.derivatives import Vector
from jaxcens.support.errors import InputError, whole_number

_MOST_R_HAT = 1.01
_LEAST_EFFECTIVE = 400
# Within a study the chains may be short, so only plainly unmixed ones are counted as doubtful.
_PLAINLY_UNMIXED = 1.1
# A warm-up is too short to estimate the covariance of more coefficients than this.
_MOST_FOR_A_DENSE_MASS = 12


def factor(name: str, dist: DistributionLike | Regression, sample: Sample) -> None:
    """Add a sample's log-likelihood to the NumPyro model that calls this.

    Unlike NumPyro's own censored distributions, it keeps its value and gradient far into the tails.

    Args:
        name: The name of the site.
        dist: A distribution or a `Regression` whose values NumPyro has sampled. A parameter may have a value for each
            group. For a value in each row, use `Censored`.
        sample: The data.

    Examples:
        >>> import jaxcens as jc, numpyro
        >>> with numpyro.handlers.trace() as sites:
        ...     jc.factor("life", jc.Exponential(scale=1.0), jc.Sample.from_times([1.0, 2.0]))
        >>> float(sites["life"]["fn"].log_factor)
        -3.0
    """
    import numpyro

    if problem := one_value_for_each_row(dist, sample):
        raise InputError(problem)
    numpyro.factor(name, loglik(dist, sample).sum())


def _split_r_hat(draws: Array) -> Array:
    """Of the draws and of their distances from the centre, so that chains which differ only in spread are seen too."""
    half, draws = draws.shape[1] // 2, jnp.concatenate([draws, jnp.abs(draws - draws.mean((0, 1)))], axis=-1)
    halves = jnp.concatenate([draws[:, :half], draws[:, -half:]])
    return jnp.sqrt((half - 1) / half + halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0))


@dataclasses.dataclass(frozen=True)
class NUTS(Sampler):
    """Hamiltonian Monte Carlo that ends each path where it turns back (Hoffman and Gelman 2014).

    It samples in units of the posterior's own curvature about its mode, so no time unit can trouble it.
    """

    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    name = "nuts"
    title = "the No-U-Turn sampler"
    cost = 16_000
    serves_lots = needs_only_the_likelihood = takes_an_order = True
    least_lanes = 2**12

    def __post_init__(self) -> None:
        for name, least, most in (("draws", 10, 10**7), ("warmup", 0, 10**7), ("chains", 1, 1000)):
            object.__setattr__(self, name, whole_number(name, vars(self)[name], least, most))

    def lanes(self, model: Model) -> int:
        return self.chains

    def draw(self, posterior: Posterior, mode: Estimate, key: Array) -> tuple[Vector, Array, Array]:
        from numpyro.infer.hmc import hmc

        wanted, (centre, unflatten) = jnp.all(mode.status == Status.CONVERGED), ravel_pytree(mode.params)
        correlated, dense = posterior.structure.correlating(mode.covariance), centre.size <= _MOST_FOR_A_DENSE_MASS

        def placed(x: Array) -> Vector:
            return tuple(map(jnp.add, mode.params, correlated(unflatten(x))))

        def potential(x: Array) -> Array:
            # A lane without a posterior samples a plain normal, so that it cannot hold up its block.
            energy = mode.loglik - posterior.log_density(placed(jnp.where(wanted, x, 0)))
            return jnp.where(wanted, energy.sum(), x @ x / 2)

        def chain(key: Array) -> tuple[Array, Array]:
            for_start, for_steps = jax.random.split(key)
            begin, advance = hmc(potential, algo="NUTS")
            start = jax.random.uniform(for_start, centre.shape, centre.dtype, -1.5, 1.5)
            state = begin(
                start, self.warmup, step_size=0.5, dense_mass=dense, target_accept_prob=0.9, rng_key=for_steps
            )

            def step(state: Any, _: None) -> tuple[Any, Any]:
                state = advance(state)
                return state, (state.z, state.diverging)

            x, diverging = lax.scan(step, state, length=self.warmup + self.draws)[1]
            return x[self.warmup :], diverging[self.warmup :]

        x, divergences = jax.vmap(chain)(jax.random.split(key, self.chains))
        doubtful = (divergences.sum() > 0) | ~(_split_r_hat(x).max() < _PLAINLY_UNMIXED)
        # Groups that are sampled together keep an axis of one replicate.
        return jax.vmap(jax.vmap(placed))(x), divergences[..., None] if mode.status.ndim else divergences, doubtful

    def diagnostics(self, details: Any) -> dict[str, Any]:
        """The worst over the parameters, on normal scores of the ranks so that heavy tails cannot hide anything.

        R-hat is the greater of that of the draws and that of their distances from the median (Vehtari and others 2021).
        """
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
        from scipy import special, stats

        chains = np.concatenate([x.reshape(*x.shape[:2], -1) for x in details.params], axis=-1).transpose(2, 0, 1)
        scores, folded = (
            [special.ndtri((stats.rankdata(x).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4)) for x in own]
            for own in (chains, np.abs(chains - np.median(chains, (1, 2), keepdims=True)))
        )
        return {
            "draws": self.draws * self.chains,
            "r_hat": float(max(map(split_gelman_rubin, scores + folded))),
            "effective_sample_size": float(min(map(effective_sample_size, scores))),
            "divergences": int(np.sum(details.divergences)),
        }

    def warnings(self, diagnostics: dict[str, Any]) -> list[str]:
        r_hat, effective, divergences = (diagnostics[key] for key in ("r_hat", "effective_sample_size", "divergences"))
        problems = [
            (not r_hat <= _MOST_R_HAT, f"R-hat is {r_hat:.3f}, above {_MOST_R_HAT}: the chains disagree."),
            (not effective >= _LEAST_EFFECTIVE, f"the effective sample size is only {effective:.0f}."),
            (divergences, f"{divergences} transitions diverged, so part of the posterior may be missed."),
        ]
        cure = "Raise draws and warmup, as in nuts(draws=4000,warmup=2000), or use a tighter prior or quadrature."
        return [f"{problem} {cure}" for found, problem in problems if found]
