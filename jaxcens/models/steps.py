"""The size of a natural step in each of a model's coefficients."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcens.data.observations import Observations, Time
from jaxcens.families.base import Family
from jaxcens.families.degradation.base import Rough
from jaxcens.families.rough_fit import rough_line
from jaxcens.models.model import Model


def pooled_levels(family: type[Family], data: Observations, shift: Any = 0) -> Observations:
    """All levels as one, each moved along the family's axis."""

    def moved(x: Any) -> Any:
        if not isinstance(x, Time) or not jnp.ndim(shift):
            return x
        return family.traits.time_on_axis(family.traits.axis(x) - shift)

    data = jax.tree.map(moved, data._replace(adjoining=None), is_leaf=lambda x: isinstance(x, Time))
    return jax.tree.map(lambda x: x.reshape(-1 if len(x) else 0, 1, x.shape[-1]), data)


def rough_wear(model: Model, data: Observations) -> Rough:
    """Return a degradation model's rough fit. Groups that share a coefficient are pooled."""
    is_joint = model.structure.is_joint
    fixed = {name: jnp.asarray(x, data.dtype) for name, x in model.fixed.items()}
    return model.family.rough(data, fixed, lambda x: x.sum(-2, keepdims=True) if is_joint else x)  # type: ignore[attr-defined, no-any-return]


def natural_steps(model: Model, data: Observations) -> tuple[Any, ...] | None:
    """Return one for each entry of `params`, or None if all are 1. A time's step depends on the time unit."""
    family, is_dense = model.family, model.structure.is_dense
    timed = list(map(model.is_in_time_units, model.free))
    if not any(timed):
        return None
    if data.readings is not None:
        own = rough_wear(model, data).steps
        steps = tuple(
            (own[x] if is_timed else 1) + jnp.zeros(data.lanes) for x, is_timed in zip(model.free, timed, strict=True)
        )
        return tuple(x[:1].astype(data.dtype) for x in steps) if is_dense else model.structure.coefficients(steps)
    width = 1 / rough_line(pooled_levels(family, data) if is_dense else data, family.traits.axis).slope
    steps = tuple(width if is_timed else jnp.ones_like(width) for is_timed in timed)
    return steps if is_dense else model.structure.coefficients(steps)
