"""The random effects' matrix L in a search. Each of its columns may have either sign, and 0 is a root of the score."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.models.model import Model
from jaxcens.models.steps import natural_steps
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.newton import Optimum

# In natural steps of the parameter that has the effect.
_FIRST, _LEAST_START, _AS_GOOD_AS_ZERO = 0.3, 0.02, 1e-7


def _changed(model: Model, data: Observations, vector: Vector, change: Callable[[Array, int, int, Any], Any]) -> Vector:
    """Apply `change(entries, i, j, natural step)` to the entry of each place (i, j) in L that is not held."""
    steps = natural_steps(model, data) or [1] * len(vector)

    def of(name: str, x: Array, step: Any) -> Array:
        for k, column in enumerate(model.design.varying.get(name, ())):
            if column.place:
                is_free = model.predictors[name].basis.mixing[k, k] != 0  # type: ignore[union-attr]
                x = jnp.where((np.arange(x.shape[-2]) == k)[:, None] & is_free, change(x, *column.place, step), x)
        return x

    return tuple(map(of, model.free, vector, steps))


def at_first(model: Model, data: Observations, params: Vector) -> Vector:
    return _changed(model, data, params, lambda _, i, j, step: (i == j) * _FIRST * step) if model.lots else params


def off_zero(model: Model, data: Observations, params: Vector) -> Vector:
    """Move L's diagonal away from 0, where a search would stay."""
    if not model.lots:
        return params
    return _changed(model, data, params, lambda x, i, j, step: jnp.maximum(x, _LEAST_START * step) if i == j else x)


def not_negative(model: Model, data: Observations, best: Optimum) -> Optimum:
    """Return the same maximum with a diagonal of L that is positive, and with entries that are all but 0 set to 0."""
    if not model.lots:
        return best
    entries = model.coefficients(best.params)
    signs = [jnp.where(entries[effect.name] < 0, -1, 1) for effect in model.effects]

    def turned(vector: Vector) -> Vector:
        return _changed(model, data, vector, lambda x, _, j, __: signs[j] * x)

    return best._replace(
        params=_changed(
            model,
            data,
            turned(best.params),
            lambda x, _, __, step: jnp.where(jnp.abs(x) < _AS_GOOD_AS_ZERO * step, 0, x),
        ),
        covariance=best.covariance._replace(common=turned(best.covariance.common or ())),
        step=turned(best.step),
    )
