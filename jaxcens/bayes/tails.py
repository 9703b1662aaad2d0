"""Whether a posterior integral converges, judged by whether its integrand still falls very far out.

No sample and no grid can show this: the Weibull scale's mean is infinite through shapes of 1e-9.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.formulas.stress import life_parameter
from jaxcens.models.model import FittedModel
from jaxcens.numerics.logs import or_impossible
from jaxcens.numerics.vector import column

_ACROSS = (-20.0, -10.0, 0.0, 10.0, 20.0)
_ALONG = (-40.0, -20.0, -0.5, 0.0, 0.5, 20.0, 40.0)
_RADII = (15.0, 30.0)
_LEVEL = 1e-3
_TOLERANCE = 0.01
_NEGLIGIBLE = 20.0
_MOST_FOR_ALL_RAYS = 5


def _not_falling(near: Array, far: Array) -> Array:
    return (far > -jnp.inf) & (near > -jnp.inf) & (far >= near - _LEVEL)


def _rays(size: int) -> np.ndarray:
    """Among many parameters, only those that move two at a time."""
    if size <= _MOST_FOR_ALL_RAYS:
        return np.array([ray for ray in itertools.product((-1, 0, 1), repeat=size) if any(ray)])
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    return np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2) if (a + b).any())])


def _along_coefficients(posterior: Any, centre: tuple[Array, ...], scales: Any) -> tuple[Any, Array]:
    """Far points with the axes (radius, ray), and the log of the mass around each.

    Beside each axis, there are the ridges on which the spread grows without end and life may lie as far off as the
    spread allows. Those decide whether life has a posterior mean.
    """
    life, structure = life_parameter(posterior.family), posterior.structure
    is_life, axes = np.repeat(posterior.names, structure.sizes) == life, np.eye(sum(structure.sizes))
    straight = [(sign * axis, 0 * axis) for axis in axes for sign in (-1, 1)]
    ridges = itertools.product([*axes[~is_life], *-axes[~is_life]], [*axes[is_life], *-axes[is_life]])
    near, far = (np.stack(x, axis=1)[:, None] for x in zip(*straight, *ridges, strict=True))
    radius = np.array(_RADII)[:, None]
    steps = structure.unflat(jnp.asarray(near * radius + far * np.exp(radius), centre[0].dtype)[..., None, None])
    u = tuple(x + unit * dx for x, unit, dx in zip(centre, scales, steps, strict=True))
    priors = (
        posterior.of_coefficients[life].priors if life in posterior.of_coefficients else [posterior.priors.get(life)]
    )
    unconfined = sum(not prior.is_proper for prior in priors if prior)
    return u, posterior.log_density(u) + (unconfined * radius * far.any(0))[..., None, None]


class Tails:
    """Two parameters are probed along the posterior's ridge and across it; any other number along straight rays.

    Each group's own parameters are probed in turn, with the other groups' at their best.
    """

    def __init__(self, posterior: Any, centre: tuple[Array, ...]) -> None:
        self.on_ridge = len(centre) == 2 and not posterior.of_coefficients and posterior.own != [0]
        u: Any
        scales = posterior.scales or [1] * len(centre)
        if posterior.of_coefficients:
            u, self.log_density = _along_coefficients(posterior, centre, scales)
        elif self.on_ridge:
            first = centre[0] + scales[0] * column(_ACROSS, centre[0][None])
            peak = posterior.peaks(first, centre[1] + jnp.zeros_like(first), scales[1], _TOLERANCE)
            spread = jnp.where(peak.found, peak.spread, 1)
            offsets = column(_ALONG, first[None]) * jnp.maximum(scales[1] / spread, 1)
            u = first, peak.place + offsets * spread
            # A slice whose peak is beyond floating point looks flat from here, and so proves nothing.
            self.log_density = jnp.where(peak.found, posterior.across(first, peak[:3], offsets), -jnp.inf)
            self.log_density += posterior.others_at(peak.height, peak.found)
        else:
            rays = _rays(len(centre))
            steps = np.multiply.outer(_RADII, rays).reshape(2, len(rays), len(centre), *[1] * centre[0].ndim)
            u = tuple(x + scales[i] * jnp.asarray(steps[:, :, i], x.dtype) for i, x in enumerate(centre))
            self.log_density = posterior.local_density(u) + posterior.others_at_their_best(u, centre)
        if posterior.family.traits.degradation:
            # As the rate goes to 0 the likelihood of readings levels off. Where that is far below its peak, a prior
            # that is flat is taken to end before it.
            is_negligible = self.log_density < posterior.log_density(centre) - _NEGLIGIBLE
            self.log_density = jnp.where(is_negligible, -jnp.inf, self.log_density)
        self.dist = posterior.fitted(u)
        if posterior.model.lots:  # so far out a new lot's integral fails, and the central lot has the same tails
            self.dist = dataclasses.replace(self.dist, z=0)

    def diverges(self, log_integrand: Callable[[FittedModel], Any]) -> Array:
        return self.diverge(log_integrand(self.dist), 0, 0)

    def diverge(self, log_integrands: Array, lanes: int, axes: int) -> Array:
        """Judge several integrands, which lie on so many further `axes` before the `lanes` last ones."""
        values = jnp.expand_dims(self.log_density, range(-lanes - axes, -lanes)) + log_integrands
        values = or_impossible(values)
        if not self.on_ridge:
            return _not_falling(values[0], values[1]).any(axis=0)
        ridge = values.max(axis=0)
        along = _not_falling(values[1], values[0]) | _not_falling(values[-2], values[-1])
        return along.any(axis=0) | _not_falling(ridge[1], ridge[0]) | _not_falling(ridge[-2], ridge[-1])
