"""The intervals that need no more than a standard error, and those that the estimator itself supplies."""

import dataclasses

import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxcens.estimators.base import Estimate
from jaxcens.intervals.base import Bounds, Inference, IntervalMethod
from jaxcens.intervals.estimands import DeltaMethod


@dataclasses.dataclass(frozen=True)
class LogWald(IntervalMethod):
    """The estimate ± z standard errors on a scale without bounds (Meeker and Escobar 1998).

    That is the log for a positive quantity, and log(-log) for a reliability.
    """

    name = "log-wald"
    large_sample = True

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        z = -ndtri(tail)
        return Bounds(linear.value - z * linear.se, linear.value + z * linear.se)


@dataclasses.dataclass(frozen=True)
class Wald(LogWald):
    """The estimate ± z standard errors, as papers give it (Wald 1943). These limits can leave the quantity's range."""

    name = "wald"


@dataclasses.dataclass(frozen=True)
class NoInterval(IntervalMethod):
    """Estimates and standard errors only."""

    name = "none"

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        unknown = jnp.nan * linear.value
        return Bounds(unknown, unknown)


@dataclasses.dataclass(frozen=True)
class EqualTailed(IntervalMethod):
    """The posterior's quantiles at (1 - level)/2 and (1 + level)/2 (Berger 1985)."""

    name = "equal-tailed"


@dataclasses.dataclass(frozen=True)
class HighestDensity(IntervalMethod):
    """The shortest interval that holds the share `level` of the posterior (for draws, Chen and Shao 1999)."""

    name = "hpd"
