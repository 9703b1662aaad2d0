"""Control variates from the likelihood.

Under any stopping rule L(θ) / L(θ₀) has the mean 1 at the true θ₀, for every θ. So each of its derivatives there has
the mean 0, and autodiff gives them all. Most of an estimate's error is a combination of the first few, and can be taken
off. The slopes are fitted on the even replicates and applied to the odd ones, and the other way round, so that fitting
them neither biases a measure nor flatters its Monte Carlo error.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations
from jaxcens.families import Family
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector, gradient, second_order, third_order
from jaxcens.numerics.vector import computed_once
from jaxcens.runtime.user_state import users_code_in
from jaxcens.schemes.base import Scheme, with_lanes
from jaxcens.simulation.contaminated import Contaminated
from jaxcens.studies.truths import Setting

_MOST_CONTROLS = 40
_FORMULAS = ("cumulative_hazard", "log_survival", "hazard", "log_density", "quantile")
_REPLICATES_FOR_EACH = 100
# A control's mean that lies further from 0 than this many standard errors is not 0.
_TOO_FAR = 7.0
# The terms of each row whose products with the controls are kept.
TERMS = ("used", "error", "square", "fourth", "intervals", "too_low", "too_high", "width", "width_square")


class Controls(NamedTuple):
    """The truth's own model. Under formulas, `values` has its coefficients."""

    model: Model
    values: Any = None


def _doubt_about_the_likelihood(setting: Setting) -> str | None:
    """Say why the samples may not follow the likelihood. No test of the controls' means is precise enough to tell."""
    if any(issubclass(x, Scheme) for x in _users_classes(jax.tree.structure(setting.scheme))):
        return "the samples of your own scheme are not known to follow the likelihood"
    for family in _users_classes(jax.tree.structure(setting.dist)):
        if issubclass(family, Family) and sum(map(family.traits.defines, _FORMULAS)) > 1:
            return f"{family.__name__} has several formulas, and they are not known to agree exactly"
    if setting.model().lots:
        return "the likelihood of lots is only approximated"
    return None


def _users_classes(structure: Any) -> list[type]:
    return [x if isinstance(x, type) else type(x) for x in users_code_in(structure)]


def controls_for(setting: Setting) -> Controls | str:
    """Or the reason why there are none. A parameter that moves the support is left out, since its mean is not 0."""
    family, values = setting.family, setting.truth.parameter_values
    if doubt := _doubt_about_the_likelihood(setting):
        return doubt
    moving = {name for end in family.traits.support[:2] for name in end.moved_by}  # type: ignore[attr-defined]
    if len(moving) == len(family.parameters) or any(np.ndim(values.get(name, [])) for name in moving):
        return "the support moves with the parameters, so the likelihood's derivatives do not have the mean 0"
    model = setting.model(fix={name: float(values[name]) for name in moving})
    if model.size(len(setting.scheme.group_labels) or 1) > _MOST_CONTROLS:
        return f"the truth has more than {_MOST_CONTROLS} parameters"
    return Controls(model.as_data(), jax.tree.map(np.float64, setting.coefficients_of(model)))


def _counts(parameters: int) -> list[int]:
    """How many controls there are up to each order that is used."""
    return [x for order in (1, 2, 3) if (x := math.comb(parameters + order, order) - 1) <= _MOST_CONTROLS]


def controls_of(controls: Controls, truth: Any, data: Observations) -> Array:
    """With the axes (control, replicate), in rising order. The first is the constant 1."""
    model, clean = controls.model, truth.clean if isinstance(truth, Contaminated) else truth
    one = (*data.lanes[:-1], 1)
    if controls.values is None:
        params = model.params_of(jax.tree.map(lambda x: jnp.broadcast_to(x, one), with_lanes(clean)))
    else:
        params = model.params_from_values({name: jnp.reshape(x, (1, 1)) for name, x in controls.values.items()})
    params = tuple(jnp.broadcast_to(x, (*x.shape[:-1], data.lanes[-1])) for x in params)
    shortcut = model.shortcut(data) if clean is truth and data.ends_record is None else None
    near = shortcut and shortcut.near_maximum(model.distribution(params))
    ends = np.cumsum([0, *(math.prod(x.shape[:-1]) for x in params)])

    def loglik(steps: Vector) -> Array:
        moves = (jnp.stack(steps[a:b]) for a, b in itertools.pairwise(ends))
        dist = model.distribution(tuple(x + move.reshape(x.shape) for x, move in zip(params, moves, strict=True)))
        if clean is not truth:
            mixed: Any = with_lanes(truth)
            dist = dataclasses.replace(mixed, clean=dist)
        return jnp.atleast_2d(near(dist) if near else summed_loglik(dist, data)).sum(0)

    zeros, order = (jnp.zeros(data.lanes[-1], data.dtype),) * ends[-1], len(_counts(ends[-1]))
    s = computed_once(gradient(loglik, zeros))
    found, tuples = [zeros[0] + 1, *s], itertools.combinations_with_replacement
    if order > 1:
        h, third = computed_once(third_order(loglik, zeros) if order > 2 else (second_order(loglik, zeros)[2], {}))
        found += [h[i][j] + s[i] * s[j] for i, j in tuples(range(len(s)), 2)]
    if order > 2:
        found += [
            third[i, j, k] + h[i][j] * s[k] + h[i][k] * s[j] + h[j][k] * s[i] + s[i] * s[j] * s[k]
            for i, j, k in tuples(range(len(s)), 3)
        ]
    return computed_once(jnp.stack(found))


def products(terms: Array, controls: Array, is_odd: Array) -> Array:
    """Sums over each half of the replicates, with the axes (..., half, control, 1)."""
    halves = jnp.stack([jnp.where(is_odd, 0, controls), jnp.where(is_odd, controls, 0)])
    return jnp.einsum("...r,hkr->...hk", terms, halves, precision="highest")[..., None]


class Regressor(NamedTuple):
    """A cell's sums of products of its controls, with the axes (half, control, control), each in its own `unit`."""

    sums: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, parameters: int) -> "Regressor | str":
        """Or the reason why they cannot be used. With few replicates it takes only the lower orders."""
        count = sums[0, :, 0].sum()
        if not (kept := max((x for x in _counts(parameters) if x * _REPLICATES_FOR_EACH <= count), default=0)):
            return f"they need {_REPLICATES_FOR_EACH} replicates for each parameter"
        sums = sums.swapaxes(0, 1)[:, : kept + 1, : kept + 1]
        unit = np.sqrt(np.diag(sums.sum(0)) / count)
        sums = sums / np.outer(unit := np.where(unit == 0, 1, unit), unit)
        if not (np.abs(sums.sum(0)[0, 1:]) < _TOO_FAR * np.sqrt(count)).all():
            return "their means are not 0, so the likelihood of these samples is not that of the scheme"
        return cls(sums, unit)

    def ratio(self, top: np.ndarray, bottom: np.ndarray, square: np.ndarray) -> tuple[float, float]:
        """The mean of a term over the replicates that have it, and its error. Each argument has a row's products.

        `bottom` is of the indicator of those replicates, and `square` of the term's square.
        """
        top, bottom, square = (x[:, : len(self.unit)] / self.unit for x in (top, bottom, square))
        inverses = np.linalg.pinv(self.sums, 1e-11, hermitian=True)

        def slopes(own: np.ndarray) -> np.ndarray:
            """For each half, from the other."""
            return np.einsum("hij,hj->hi", inverses, own)[::-1] * (np.arange(len(self.unit)) > 0)

        def total(own: np.ndarray) -> float:
            return float(own[:, 0].sum() - (slopes(own) * self.sums[:, 0]).sum())

        ratio = total(top) / total(bottom)
        centred = top - ratio * bottom
        plain, fitted = (square - 2 * ratio * top + ratio**2 * bottom)[:, 0].sum(), slopes(centred)
        left = plain - 2 * (fitted * centred).sum() + np.einsum("hi,hij,hj->", fitted, self.sums, fitted)
        return ratio, math.sqrt(max(left, 1e-14 * plain, 0)) / abs(total(bottom))
