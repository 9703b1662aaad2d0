"""The fixed-point iteration for the Weibull shape (Lee 2021, equation 2.5)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, piece_by_piece
from jaxcens.families.catalogue.weibull import Weibull
from jaxcens.families.weibull_profile import Profile
from jaxcens.models.existence import existence
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.numerics.vector import choose

_MAX_STEPS = 200


def shape_map(profile: Profile, shape: Array) -> Array:
    """k(a) = 1 / (S'(a)/S(a) - ū). Its fixed point is the MLE of the shape."""
    return 1 / jnp.maximum(profile.tilted(shape).mean - profile.mean_failure, jnp.finfo(shape.dtype).tiny ** 0.25)


@dataclasses.dataclass(frozen=True)
class FixedPoint(Estimator):
    """The MLE of the Weibull shape, as the fixed point of a <- k(a) = 1 / (Σ t^a ln t / Σ t^a - mean ln failure) (Lee
    2021).

    k falls as a rises, so the plain iteration swings about the root, and diverges once |k'| > 1. Here each step is
    damped by the slope of k so far (Wegstein's method), and kept inside the bracket that a and k(a) always form.
    """

    name = "fixed-point"
    is_general = False
    title = "fixed-point iteration"
    maximises = True

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if model.family is not Weibull or model.fixed:
            return "it is an iteration for the Weibull with both parameters free"
        return None if pattern.right_censored_only else "its equation holds for exact and right-censored times only"

    @piece_by_piece
    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        status, profile = existence(model, data), Profile.of(data)
        tolerance = float(jnp.finfo(data.dtype).eps) ** 0.75

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, done, now = state
            shape, earlier, earlier_image, low, high = now
            image = shape_map(profile, shape)
            low, high = jnp.maximum(low, jnp.minimum(shape, image)), jnp.minimum(high, jnp.maximum(shape, image))
            slope = jnp.where(shape != earlier, jnp.minimum((image - earlier_image) / (shape - earlier), 0), -1)
            damped = shape + (image - shape) / (1 - slope)
            settled = jnp.abs(image - shape) <= tolerance * shape
            following = jnp.where(settled | ((damped > low) & (damped < high)), damped, jnp.sqrt(low * high))
            return count + 1, done | settled, choose(done, now, (following, shape, image, low, high))

        least = -1 / profile.mean_failure
        first = (0, status != Status.CONVERGED, (least, least, least, least, jnp.full_like(least, jnp.inf)))
        _, done, (shape, *_) = lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~state[1].all(), advance, first)
        best = profile.optimum(shape, profile.tilted(shape), done)
        return Estimate(best.params, best.covariance, best.value, unless(status, (~done, Status.NOT_CONVERGED)))
