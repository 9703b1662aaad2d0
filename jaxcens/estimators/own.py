"""A user's own function as an estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, piece_by_piece
from jaxcens.estimators.own_numbers import OfSamples, OwnNumbers, numbers_in
from jaxcens.families import Family
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault
from jaxcens.numerics import linalg
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class OwnEstimator(Estimator):
    """`function` takes one Sample, or one group of one, and returns a distribution. NaN means no estimate.

    Any fixed values are given to it as the dict `fix`.
    """

    function: Callable[..., Any]
    name = "own"
    is_general = False
    takes_padded_schemes = False
    title = "your own estimator"
    intervals = ("none", "bootstrap")

    def __str__(self) -> str:
        return OfSamples(self.function).name

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if model.held and not OfSamples(self.function).takes_fixed_values:
            return f"it has no way to learn the fixed values. Give it an argument for them, as in {self}(sample, fix)"
        return OfSamples(self.function).refusal(model, pattern)

    @piece_by_piece
    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        def checked(dist: Any) -> Any:
            if not isinstance(dist, model.family) or any(map(jnp.ndim, dist.parameter_values.values())):
                raise InputError(
                    f"{self} must return one {model.family.__name__}, or set the estimator's distribution."
                )
            return tuple(x.astype(data.dtype) for x in model.params_of(dist))

        params = OfSamples(self.function)(model, data, checked)
        status = first_fault((~jnp.isfinite(linalg.largest(params)), Status.OUT_OF_RANGE))
        return Estimate.without_errors(model, data, params, status)


def own_estimator(
    function: Callable[..., Any], model: Model, groups: tuple[str, ...], example: Callable[[], Observations]
) -> Estimator:
    """Trace a user's function on `example` data, to learn whether it returns a distribution or some numbers."""
    own = OfSamples(function, groups)
    names: list[str] = []

    def noted(found: Any) -> Any:
        if isinstance(found, Family) and own.samples > 1:
            raise InputError(
                f'{own.name} takes every group, so it must return a dict, such as {{"mean[{groups[0]}]": value}}.'
            )
        names.extend(() if isinstance(found, Family) else numbers_in(found, own.name, float))
        return jnp.zeros(())

    if own.samples in (1, len(groups)):
        with own_settings():
            jax.eval_shape(lambda: own(model, example(), noted))
    return OwnNumbers(own, tuple(names)) if names else OwnEstimator(function)
