"""One point of a quantity's profile likelihood.

The quantity is held near a value by a quadratic penalty. The penalised maximum falls a little short of that value,
but lies exactly on the profile, and the penalty's pull there is the profile's slope. So no constraint has to be
solved for a parameter, and the quantity can be any function.
"""

from typing import NamedTuple

from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.intervals.estimands import Estimands
from jaxcens.models.search import maximise_likelihood
from jaxcens.numerics.derivatives import Vector

STIFFNESS = 100.0


class ProfilePoint(NamedTuple):
    """A point of the profile: the estimand's value there, the log-likelihood, and its slope in the estimand."""

    params: Vector
    value: Array
    loglik: Array
    slope: Array
    found: Array


def profile_point_near(
    estimands: Estimands, data: Observations, start: Vector, aim: Array, width: Array, wanted: Array
) -> ProfilePoint:
    """Each estimand has its own coefficients, along the first axis. The penalty gives way by about `width` squared."""
    stiffness, structure = STIFFNESS / width**2, estimands.structure(start[0].ndim)
    penalty = estimands.penalty(lambda value: stiffness * (value - aim) ** 2 / 2)
    best = maximise_likelihood(estimands.model, data, start, wanted, 100, penalty=penalty, structure=structure)
    miss = (value := estimands.link_value(best.params, each_its_own=True)) - aim
    return ProfilePoint(
        best.params, value, best.value + stiffness * miss**2 / 2, stiffness * miss, best.converged | best.level
    )
