"""The algebra of coefficients that serve several groups.

Their information is an arrow: a small block for each group's own coefficients, and a dense *head* X'WX for the common
ones. The blocks are eliminated side by side, which leaves the head's Schur complement to solve. So the work grows as
the number of groups does, and the program not at all.

Arrays end in the axes (group or coefficient, replicate). What belongs to all the groups keeps that axis, of length 1.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Matrix, Vector, second_order, stacked_second_order
from jaxcens.numerics.structure import Covariance, Inverse, Objective, Structure

# The design of a parameter that has one value for all groups. Its single row broadcasts.
SHARED = np.ones((1, 1))


class _Arrow(NamedTuple):
    """Each group's information in its predictors, and what a penalty adds to the head."""

    of_groups: Matrix
    head: Any = None


def _times(matrix: Any, x: Array) -> Array:
    return jnp.einsum("ij,...jr->...ir", jnp.asarray(matrix, x.dtype), x, precision="highest")


@dataclasses.dataclass(frozen=True, eq=False)
class Joint(Structure):
    """A parameter's design has a row for each group and a column for each coefficient. None gives each group its own.

    A penalty may depend only on the head. So the own coefficients of the groups that it looks at are `linked` into
    the head: each entry on the first axis marks one such group, and broadcasts against the point.
    """

    groups: int
    designs: tuple[Any, ...]
    linked: Array | None = None
    is_joint = True

    def is_own(self, parameter: int) -> bool:
        return self.designs[parameter] is None

    @property
    def _own(self) -> list[int]:
        return [i for i, design in enumerate(self.designs) if design is None]

    def _each(
        self, vector: Iterable[Array], if_shared: Callable[..., Array], otherwise: Callable[..., Array]
    ) -> Vector:
        return tuple(
            x if design is None else if_shared(x) if design is SHARED else otherwise(design, x)
            for design, x in zip(self.designs, vector, strict=True)
        )

    def predictors(self, point: Vector) -> Vector:
        return self._each(point, lambda x: x, _times)

    def coefficients(self, predictors: Iterable[Array]) -> Vector:
        return self._each(predictors, lambda x: x.mean(-2, keepdims=True), lambda d, x: _times(jnp.linalg.pinv(d), x))

    def collect(self, slopes: Vector) -> Vector:
        return self._each(slopes, self.total, lambda design, x: _times(design.T, x))

    def total(self, terms: Array) -> Array:
        return terms.sum(-2, keepdims=True)

    def any(self, holds: Any) -> Any:
        return holds.any(-2, keepdims=True) if jnp.ndim(holds) > 1 else holds

    def dot(self, a: Vector, b: Vector) -> Array:
        return linalg.total(self.total(x * y) for x, y in zip(a, b, strict=True))

    def largest(self, vector: Iterable[Array]) -> Array:
        return functools.reduce(jnp.maximum, (jnp.abs(x).max(-2, keepdims=True) for x in vector))

    def _head_directions(self, like: Array) -> Vector:
        """For each entry of the head, on a first axis, the point that has a 1 there and 0 elsewhere."""
        links = 0 if self.linked is None else len(self.linked)
        sizes = [links if design is None else design.shape[1] for design in self.designs]
        units = np.split(np.eye(sum(sizes), dtype=like.dtype), np.cumsum(sizes)[:-1], axis=1)

        def placed(unit: np.ndarray, design: Any) -> Array:
            if design is not None:
                return jnp.asarray(unit).reshape(len(unit), *[1] * (like.ndim - 2), -1, 1)
            if self.linked is None:
                return jnp.zeros((len(unit), *[1] * like.ndim), like.dtype)
            return (unit.reshape(*unit.shape, *[1] * like.ndim) * self.linked).sum(1)

        return tuple(map(placed, units, self.designs))

    def curvature(self, terms: Objective, point: Vector, penalty: Objective | None = None) -> tuple[Array, Vector, Any]:
        values, slopes, hessian = second_order(terms, self.predictors(point))
        value, score, information = self.total(values), self.collect(slopes), _Arrow(linalg.negate(hessian))
        if penalty is None:
            return value, score, information
        directions = self._head_directions(value)

        def moved(vector: Vector, by: Array) -> Vector:
            return tuple(x + (unit * by).sum(0) for x, unit in zip(vector, directions, strict=True))

        still = jnp.zeros((len(directions[0]), *value.shape), value.dtype)
        cost, pull, stiffness = stacked_second_order(lambda by: penalty(moved(point, by)), still)
        return value - cost, moved(score, -pull), information._replace(head=stiffness)

    def information(self, of_groups: Matrix) -> Any:
        return _Arrow(of_groups)

    def no_information(self, point: Vector) -> Any:
        *leading, _, replicates = point[0].shape
        zero, size = jnp.zeros((*leading, self.groups, replicates), point[0].dtype), len(point)
        if self.linked is None:
            return _Arrow(((zero,) * size,) * size)
        head = len(self._head_directions(zero)[0])
        return _Arrow(((zero,) * size,) * size, jnp.zeros((head, head, *leading, 1, replicates), zero.dtype))

    def invert(self, information: Any) -> Inverse:
        (of_groups, penalised), own = information, self._own
        zero, size = jnp.zeros_like(of_groups[0][0]), range(len(of_groups))
        apart = True if self.linked is None else ~self.linked.any(0)
        blocks = linalg.factor(tuple(tuple(jnp.where(apart, of_groups[i][j], i == j) for j in own) for i in own))

        def in_blocks(vector: Vector) -> Vector:
            solved = dict(zip(own, blocks.solve(tuple(jnp.where(apart, vector[i], 0) for i in own)), strict=True))
            return tuple(solved.get(i, jnp.zeros((), zero.dtype)) for i in size)

        units = self._head_directions(zero)
        pulls = linalg.apply(of_groups, self.predictors(units))
        # A step in the head, after which each group's own coefficients have found their best again.
        steps = tuple(map(jnp.subtract, units, in_blocks(pulls)))
        schur = self.total(linalg.dot(tuple(x[:, None] for x in self.predictors(steps)), pulls))
        diagonal = self.total(linalg.dot(self.predictors(units), pulls))
        if penalised is not None:
            schur, diagonal = schur + penalised, diagonal + jnp.einsum("kk...->k...", penalised)
        head = linalg.factor(schur, diagonal)

        def solve(vector: Vector) -> Vector:
            by = head.solve(self.dot(steps, vector))
            return tuple(x + (step * by).sum(0) for x, step in zip(in_blocks(vector), steps, strict=True))

        def covariance() -> Covariance:
            within = [in_blocks(tuple(zero + (i == j) for j in size)) for i in size]
            common = tuple((head.inverse_root() * step).sum(1) for step in steps)
            return Covariance(tuple(tuple(x + zero for x in row) for row in within), common)

        return Inverse(head.definite & ~self.any(~blocks.definite), solve, covariance)

    def of_groups(self, covariance: Covariance) -> Matrix:
        if covariance.common is None:
            return covariance.within
        common = self.predictors(covariance.common)
        return tuple(
            tuple(x + (a * b).sum(0) for x, b in zip(row, common, strict=True))
            for row, a in zip(covariance.within, common, strict=True)
        )

    def apply(self, covariance: Covariance, vector: Vector) -> Vector:
        own = self._own
        found = [
            linalg.total(covariance.within[i][j] * vector[j] for j in own) if i in own else jnp.zeros_like(x)
            for i, x in enumerate(vector)
        ]
        if covariance.common is None:
            return tuple(found)
        common = tuple(jnp.expand_dims(x, tuple(range(1, vector[0].ndim - x.ndim + 2))) for x in covariance.common)
        along = self.dot(common, vector)
        return tuple(x + (direction * along).sum(0) for x, direction in zip(found, common, strict=True))

    def over_pulls(self, function: Objective, covariance: Covariance, slopes: Vector) -> Array:
        alone = jnp.eye(self.groups, dtype=bool)[..., None]
        pulls = self.apply(covariance, self.collect(tuple(jnp.where(alone, x, 0) for x in slopes)))
        return function(self.predictors(pulls)).sum(-2)

    def correlating(self, covariance: Covariance) -> Callable[[Vector], Vector]:
        own, common = self._own, covariance.common
        assert common is not None
        block = tuple(tuple(covariance.within[i][j] for j in own) for i in own)
        root = linalg.factor(linalg.factor(block).inverse()).inverse_root() if own else None

        def correlated(normals: Vector) -> Vector:
            along = jnp.concatenate([x for i, x in enumerate(normals) if i not in own])[:, None]
            found = [(direction * along).sum(0) for direction in common]
            if root is not None:
                for i, x in zip(own, (root * jnp.stack([normals[i] for i in own])[:, None]).sum(0), strict=True):
                    found[i] += x
            return tuple(found)

        return correlated

    def apart(self, tree: Any, lanes: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[..., None], tree)

    def together(self, tree: Any, lanes: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0] if x.ndim > 1 else x[:, None], 0, -1), tree)
