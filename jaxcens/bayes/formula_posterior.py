"""The posterior of a formula's coefficients, whose priors are on the user's scale while the search is on its own."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.priors import Prior
from jaxcens.data.observations import Observations
from jaxcens.estimators.maximum_likelihood import start_of
from jaxcens.models.columns import life_parameter
from jaxcens.models.formula_model import FormulaModel
from jaxcens.numerics import linalg, newton
from jaxcens.numerics.derivatives import Vector


def _applied(matrix: Array, flat: Array) -> Array:
    return jnp.tensordot(matrix.astype(flat.dtype), flat, 1, precision="highest")


class FormulaPosterior:
    """Its coordinates are the model's point, sheared so that each coefficient with a bounded prior stays inside it."""

    def __init__(self, model: FormulaModel, priors: tuple[Prior, ...], data: Observations) -> None:
        self.model, self.data, self.structure, self.units = model, data, model.structure, model.units(data)
        self.priors = {model.entries.index(prior.target): prior for prior in priors}
        self.bounded = [i for i, prior in self.priors.items() if prior.is_bounded]
        self.matrix, self.shift = model.to_lines()
        rows = self.matrix[np.array(self.bounded, int)]
        self.lengths = jnp.linalg.norm(rows, axis=1)
        self.directions = rows / self.lengths[:, None]

    def _moved(self, flat: Array, wanted: list[Array]) -> Array:
        """By the shortest way to where these are its lengths along the bounded coefficients' directions."""
        back = jnp.linalg.solve(self.directions @ self.directions.T, self.directions).T
        return flat + _applied(back, jnp.stack(wanted) - _applied(self.directions, flat))

    def _located(self, u: Vector) -> tuple[Vector, Array]:
        """The model's point, and the log prior density of `u`."""
        flat = self.structure.flat(u)
        lines = [x + shift for x, shift in zip(_applied(self.matrix, flat), self.shift, strict=True)]
        parts = [-(x**2) / 2 for i, x in enumerate(flat) if i not in self.priors]
        for i, x in zip(self.bounded, _applied(self.directions, flat), strict=True):
            prior = self.priors[i]
            lines[i], stretch = jax.jvp(
                lambda x, p=prior: p.range.to_line(p.reach.from_line(x)), (x,), (jnp.ones_like(x),)
            )
            parts.append(jnp.log(stretch))
        if self.bounded:
            flat = self._moved(
                flat, [(lines[i] - self.shift[i]) / x for i, x in zip(self.bounded, self.lengths, strict=True)]
            )
        parts += [prior.log_density(lines[i]) for i, prior in self.priors.items()]
        return self.structure.unflat(flat), linalg.total(parts)

    def point(self, u: Vector) -> Vector:
        return self._located(u)[0]

    def distribution(self, u: Vector) -> Any:
        return self.model.subject(self.point(u))

    def log_density(self, u: Vector) -> Array:
        """Up to a constant."""
        point, log_prior = self._located(u)
        return self.model.loglik(self.data.with_axes(point[0].ndim - 2))(point) + log_prior

    def _start(self) -> Vector:
        flat = self.structure.flat(start := start_of(self.model, self.data))
        if not self.bounded:
            return start
        lines = _applied(self.matrix, flat)
        inside = [
            self.priors[i].reach.to_line(self.priors[i].range.from_line(lines[i] + self.shift[i])) for i in self.bounded
        ]
        return self.structure.unflat(self._moved(flat, [jnp.where(jnp.isfinite(x), x, 0) for x in inside]))

    def mode(self) -> newton.Optimum:
        """The shear is not linear, so the whole density enters as a penalty, which may be any function of a point."""
        weight = self.structure.total(self.data.failures)
        return newton.maximise(
            lambda lines: 0 * linalg.total(lines),
            self._start(),
            jnp.ones(weight.shape, bool),
            weight,
            units=self.units,
            structure=self.structure,
            penalty=lambda u: -self.log_density(u),
        )

    def far_points(self, centre: Vector, radii: tuple[float, ...]) -> tuple[Vector, Array]:
        """With the axes (radius, ray), and the log of the mass around each.

        Beside each axis, there are the ridges on which the spread grows without end and life may lie as far off as
        the spread allows. Those decide whether life has a posterior mean.
        """
        owners = np.repeat(self.model.free, self.structure.sizes)
        is_life, axes = owners == life_parameter(self.model.family), np.eye(len(owners))
        straight = [(sign * axis, 0 * axis) for axis in axes for sign in (-1, 1)]
        ridges = [
            (sign * spread, side * life)
            for spread, life, sign, side in itertools.product(axes[~is_life], axes[is_life], (-1, 1), (-1, 1))
        ]
        near, far = (np.stack(x, axis=1)[:, None] for x in zip(*straight, *ridges, strict=True))
        radius = np.array(radii)[:, None]
        steps = self.structure.unflat(
            jnp.asarray(near * radius + far * np.exp(radius), self.data.dtype)[..., None, None]
        )
        u = tuple(x + unit * dx for x, unit, dx in zip(centre, self.units or [1] * len(centre), steps, strict=True))
        unconfined = sum(is_life[i] and not prior.is_proper for i, prior in self.priors.items())
        return u, self.log_density(u) + (unconfined * radius * far.any(0))[..., None, None]
