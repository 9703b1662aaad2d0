"""The intervals that need no more than a standard error, and those that the estimator itself supplies."""

import dataclasses
from statistics import NormalDist

import jax.numpy as jnp

from jaxcens.estimators.base import Estimate
from jaxcens.intervals.base import Ends, Inference, Limits
from jaxcens.intervals.targets import Linear


@dataclasses.dataclass(frozen=True)
class LogWald(Limits):
    """estimate ± z se on the log scale, or on the log(-log) scale for a reliability."""

    name = "log-wald"
    large_sample = True

    def ends(self, inference: Inference, estimate: Estimate, linear: Linear, tail: float) -> Ends:
        z = -NormalDist().inv_cdf(tail)
        return Ends(linear.value - z * linear.se, linear.value + z * linear.se)


@dataclasses.dataclass(frozen=True)
class Wald(LogWald):
    """estimate ± z se, as in the papers: the same ends, mapped back along the tangent. They can leave the range."""

    name = "wald"


@dataclasses.dataclass(frozen=True)
class NoLimits(Limits):
    name = "none"

    def ends(self, inference: Inference, estimate: Estimate, linear: Linear, tail: float) -> Ends:
        unknown = jnp.nan * linear.value
        return Ends(unknown, unknown)


@dataclasses.dataclass(frozen=True)
class EqualTailed(Limits):
    name = "equal-tailed"


@dataclasses.dataclass(frozen=True)
class HighestDensity(Limits):
    name = "hpd"
