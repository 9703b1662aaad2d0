"""Exact draws from a Weibull posterior in which the rate is conjugate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.posterior import ConjugatePosterior, Posterior, is_conjugate
from jaxcens.bayes.priors import Prior, flat
from jaxcens.bayes.sampling import Draws, Sampler
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment
from jaxcens.models.model import Model
from jaxcens.models.splitting import Piece, joined, pieces_of
from jaxcens.models.status import Status
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.streams import substream
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import whole_number

_TANGENTS = np.linspace(-3.6, 3.6, 16)
_MAX_ROUNDS = 200
_FOR_PIECES = 17


def _is_log_concave(prior: Prior) -> bool:
    """As far as the sampler needs. A gamma prior's power of the shape is offset by that of the likelihood."""
    if prior.source is None:
        return True
    with own_settings():
        x = prior.reach.from_link(jnp.linspace(-6, 6, 241))
        slopes = jnp.diff(prior.source.log_prob(x)) / jnp.diff(x)
        return bool((jnp.diff(slopes) <= 1e-6 * (1 + jnp.abs(slopes[1:]))).all())


def _rejection_draws(
    key: Array,
    log_density: Callable[[Array], Array],
    touch: Array,
    support: tuple[float, float],
    count: int,
    wanted: Array,
) -> tuple[Array, Array]:
    """Draws from a log-concave density under its tangents at `touch`, and whether they cannot be trusted."""
    value, slope = jax.jvp(log_density, (touch,), (jnp.ones_like(touch),))
    meet = (jnp.diff(value) - jnp.diff(slope * touch)) / -jnp.diff(slope)
    meet = jnp.clip(jnp.where(jnp.isfinite(meet), meet, touch[1:]), touch[:-1], touch[1:])
    low, high = jnp.append(support[0], meet), jnp.append(meet, support[1])
    top, steep = jnp.where(slope > 0, high, low), jnp.maximum(jnp.abs(slope), 1e-100)
    reach = -jnp.expm1(-steep * (high - low))
    mass = jnp.cumsum(jax.nn.softmax(value + slope * (top - touch) + jnp.log(reach / steep)))

    def propose(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, draws, waiting, exceeded = state
        pick, place, test = jax.random.uniform(jax.random.fold_in(key, rounds), (3, count), touch.dtype)
        i = (pick[:, None] > mass[:-1]).sum(axis=1)
        x = top[i] + jnp.where(slope[i] > 0, 1, -1) * jnp.log1p(-place * reach[i]) / steep[i]
        gap = log_density(x) - (value[i] + slope[i] * (x - touch[i]))
        return rounds + 1, jnp.where(waiting, x, draws), waiting & ~(jnp.log(test) < gap), exceeded | (gap > 1e-6).any()

    first = (0, jnp.zeros(count, touch.dtype), jnp.full(count, wanted), False)
    _, draws, waiting, exceeded = lax.while_loop(
        lambda state: (state[0] < _MAX_ROUNDS) & state[2].any(), propose, first
    )
    return draws, waiting.any() | exceeded


@dataclasses.dataclass(frozen=True)
class Gibbs(Sampler):
    """Draws the shape from its marginal, and then the rate given the shape (Habibi Rad and Yousefzadeh 2014).

    The marginal is log-concave, so rejection under its tangents gives exact and independent draws.
    """

    draws: int = 4000
    name = "gibbs"
    is_general = False
    title = "Gibbs sampling"

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", whole_number("draws", self.draws, 10, 10**7))

    def lanes(self, model: Model) -> int:
        return self.draws

    def objection(self, model: Model, pattern: DataPattern) -> str | None:
        if any(not prior.is_flat for prior in self.priors if prior.parameter not in model.family.parameters):
            return "it needs the rate to be conjugate, and a prior on a formula's coefficient is not"
        return super().objection(model, pattern)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if not is_conjugate(model, self.priors, pattern.right_censored_only):
            return (
                "it needs the rate to be conjugate: a Weibull, exponential or Rayleigh family, exact and "
                "right-censored times, and a gamma prior on the rate or gamma(0,0) on the scale"
            )
        shapes = getattr(self.priors[0], "each", self.priors[:1]) if len(model.free) > 1 else ()
        is_sound = all(map(_is_log_concave, shapes)) and len({x.support for x in shapes}) < 2
        return None if is_sound else "it needs a log-concave prior for the shape, over one range in every group"

    def for_piece(self, model: Model, piece: Piece) -> Estimator:
        """The flat priors of a formula's coefficients are flat on each level's link value."""
        given = dict(zip(model.estimated, self.priors, strict=True))

        def of(name: str) -> Prior:
            if prior := given.get(piece.names[name]):
                return dataclasses.replace(prior, target=name, rate_of=prior.rate_of and (name, ()))
            return flat(name, piece.model.family.parameters[name])

        return dataclasses.replace(self, priors=tuple(map(of, piece.model.free)))

    def explore(self, posterior: Posterior, mode: Estimate, experiment: Experiment) -> Estimate:
        if not (model := posterior.model).structure.is_joint:
            return super().explore(posterior, mode, experiment)
        pieces, found = pieces_of(model), []
        for i, piece in enumerate(pieces):
            own = dataclasses.replace(
                experiment, stream=substream(experiment.stream, i, _FOR_PIECES) if i else experiment.stream
            )
            found.append(self.for_piece(model, piece).estimate(piece.model, piece.rows_in(posterior.data), own).details)
        doubtful = jnp.concatenate([x.doubtful for x in found]).any(0, keepdims=True)
        return mode._replace(details=Draws(joined(model, pieces, [x.params for x in found]), 0 * doubtful, doubtful))

    def draw(self, posterior: ConjugatePosterior, mode: Estimate, key: Array) -> tuple[Vector, Array, Array]:
        for_shape, for_rate = jax.random.split(key)
        wanted, failed = mode.status == Status.CONVERGED, jnp.asarray(False)
        others: Vector = ()
        if len(mode.params) == 2:
            reach = posterior.priors["shape"].reach

            def log_marginal(shape: Array) -> Array:
                u, stretch = jax.jvp(reach.to_link, (shape,), (jnp.ones_like(shape),))
                return posterior.conditional((u,))[1] + jnp.log(stretch)

            touch = reach.from_link(mode.params[0] + jnp.sqrt(mode.covariance.within[0][0]) * _TANGENTS)
            shapes, failed = _rejection_draws(
                for_shape, log_marginal, touch, (reach.lowest, reach.highest), self.draws, wanted
            )
            others = (reach.to_link(shapes),)
        strength = jnp.where(wanted, posterior.strength, 1)
        noise = jax.random.loggamma(for_rate, strength, (self.draws,), strength.dtype) - jnp.log(strength)
        return tuple(x[None] for x in (*others, posterior.conditional(others)[0] + noise)), jnp.zeros((), int), failed

    def diagnostics(self, details: Any) -> dict[str, Any]:
        return {"draws": self.draws, "exact": not details.doubtful}

    def warnings(self, diagnostics: dict[str, Any]) -> list[str]:
        problem = "the shape's marginal is not log-concave for these data, so the draws are not exact. Use quadrature."
        return [] if diagnostics["exact"] else [problem]
