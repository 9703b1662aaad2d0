"""The coefficients at which a search begins."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, weighted_sum
from jaxcens.families import Family
from jaxcens.families.rough_fit import rough_line
from jaxcens.formulas.predictor import Predictor
from jaxcens.formulas.stress import life_parameter
from jaxcens.models import spread, starts
from jaxcens.models.model import Model
from jaxcens.models.steps import pooled_levels, rough_wear
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.derivatives import Vector

_FEW_ROWS = 4


def _rough_lives(family: type[Family], data: Observations) -> tuple[Array, Array]:
    """For each level, a rough place on the family's axis, and how much to trust it."""
    axis, failures = family.traits.axis, data.failures
    total = weighted_sum(data.exact_count, axis(data.exact)) + weighted_sum(data.between_count, axis(data.upper))
    place = jnp.where(failures > 0, total / jnp.maximum(failures, 1e-30), data.last(axis))
    width = 1 / rough_line(pooled_levels(family, data), axis).slope if family.traits.real_line else 0.5
    # The fewer that failed, the earlier in their distribution they came.
    place += width * jnp.log((data.units + 1) / (failures + 1)) * (data.units > 2)
    if len(data.exact_count) > _FEW_ROWS:  # enough for a line through each level's own data
        slope = 1 / weighted_sum(failures / failures.sum(0), 1 / rough_line(data, axis).slope)
        place = jnp.where(failures > 0, rough_line(data, axis, slope=slope).location, place)
    return jnp.where(jnp.isfinite(place), place, 0), jnp.where(jnp.isfinite(place), failures + 0.01, 0)


def _least_squares(own: Predictor, etas: Array, weight: Array) -> Array:
    alone = Arrowhead(len(weight), (own.design,), idle=~own.basis.mixing.any(1) + 1e-6)  # type: ignore[union-attr]
    pull = alone.collect((weight * (etas - own.offset[:, None]),))
    return alone.invert(alone.information(((weight,),))).solve(pull)[0]


def _level(own: Predictor, eta: Array) -> Array:
    """As near as may be to a life that the stress does not move."""
    return own.design.mean(1)[:, None] * (np.arange(len(own.design)) == 0)[:, None] * (eta - own.offset.mean())


def _from_all_groups(model: Model, data: Observations, which: Any) -> Vector:
    """Least squares for life, and then the family's own start on what that leaves, with the groups pooled."""
    family, life, shift = model.family, life_parameter(model.family), jnp.zeros((), data.dtype)
    (lives, weight), stressed = _rough_lives(family, data), [name for name, _, _ in model.design.changing_columns]
    if life in model.design.varying and not (stressed or family.traits.has_ends):
        own = model.predictors[life]
        shift = own.with_offset(jnp.einsum("kg,kr->gr", own.design, _least_squares(own, lives, weight)))
        shift -= (weight * shift).sum(0) / weight.sum(0)
    pooled = starts.start(family, pooled_levels(family, data, shift), model.fixed, which)

    def entries(name: str, own: Predictor) -> Array:
        eta = jnp.broadcast_to(pooled.link_value_of(name), (1, *data.lanes[1:])).astype(data.dtype)
        if own.design is None:
            return eta
        return _level(own, eta) if name in stressed else _least_squares(own, eta + shift * (name == life), weight)

    return tuple(jnp.nan_to_num(entries(x, model.predictors[x]), posinf=0, neginf=0) for x in model.free)


def _from_readings(model: Model, data: Observations) -> Vector:
    rough = rough_wear(model, data)
    etas = [
        jnp.nan_to_num(rough.link_values[x] + jnp.zeros(data.lanes, data.dtype), posinf=0, neginf=0) for x in model.free
    ]
    if not model.structure.is_dense:
        return model.structure.coefficients(x.astype(data.dtype) for x in etas)
    weight = jnp.nan_to_num(rough.weight) + 1e-12

    def entries(own: Predictor, eta: Array) -> Array:
        mean = (weight * eta).sum(0, keepdims=True) / weight.sum(0)
        return (mean if own.design is None else _least_squares(own, eta, weight)).astype(data.dtype)

    return spread.at_first(model, data, tuple(map(entries, map(model.predictors.__getitem__, model.free), etas)))


def initial_params(model: Model, data: Observations, which: Any = 0) -> Vector:
    """Return start number `which` of the family's. It is finite in every lane, so that no lane can spread NaN."""
    if data.readings is not None:
        return _from_readings(model, data)
    if model.is_by_group:
        dist = starts.start(model.family, data, model.fixed)
        return tuple(jnp.nan_to_num(dist.link_value_of(x), posinf=0, neginf=0).astype(data.dtype) for x in model.free)
    if model.structure.is_dense:
        return spread.at_first(model, data, _from_all_groups(model, data, which))
    dist = starts.start(model.family, data, model.fixed, which)
    if model.common:  # start each group's own parameters afresh, given the common ones' mean
        known = {name: model.distribution(model.params_of(dist)).parameter_values[name] for name in model.common}
        dist = model.family.from_unchecked(
            **starts.start(model.family, data, model.fixed | known, which).parameter_values | known
        )
    etas = [jnp.where(jnp.isfinite(x := dist.link_value_of(name)), x, 0) for name in model.free]
    return model.structure.coefficients(jnp.broadcast_to(x, data.lanes).astype(data.dtype) for x in etas)
