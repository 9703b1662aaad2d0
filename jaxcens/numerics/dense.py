"""The algebra of coefficients that all serve every group, as a formula's do. Their information is one matrix, X'WX."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Matrix, Vector, second_order, stacked_second_order
from jaxcens.numerics.joint import SHARED, Joint
from jaxcens.numerics.structure import Covariance, Inverse, Objective
from jaxcens.numerics.vector import computed_once

# Up to this size, products written out are faster than a call of the matrix library.
_SMALL = 64
_MOST_PRODUCTS = 2**18
# So that the weighted design stays in cache.
_GROUPS_IN_A_RUN = 1024


def _times(matrix: Any, x: Array) -> Array:
    matrix = jnp.asarray(matrix, x.dtype)
    if matrix.size <= _SMALL:
        return (matrix[..., None] * x[..., None, :, :]).sum(-2)
    return jnp.einsum("ij,...jr->...ir", matrix, x, precision="highest")


def _combined(design: Any, x: Array) -> Array:
    """The design's rows, each times its entry of x. A long design must not be transposed."""
    if design.size <= _MOST_PRODUCTS:
        return _times(design.T, x)
    rows = enumerate(jnp.asarray(design, x.dtype))
    return computed_once(linalg.total(row[:, None] * x[..., i : i + 1, :] for i, row in rows))


def _crossed(left: Any, right: Any, weight: Array) -> Array:
    """The sum over the groups of left * right * weight, with the axes (..., left's, right's, replicate)."""
    if left is SHARED and right is SHARED:
        return weight.sum(-2)[..., None, None, :]
    if left is SHARED or right is SHARED:
        return jnp.expand_dims(_times(right if left is SHARED else left, weight), -3 if left is SHARED else -2)
    if left.size * len(right) <= _MOST_PRODUCTS:
        sums = _times((left[:, None] * right).reshape(-1, left.shape[1]), weight)
        return sums.reshape(*sums.shape[:-2], len(left), len(right), -1)

    def of_run(first: Any, length: int) -> Array:
        a, b, w = (
            lax.dynamic_slice_in_dim(x, first, length, axis) for x, axis in ((left, 1), (right, 1), (weight, -2))
        )
        if w.size == length:
            return jnp.matmul(a, (b * w.ravel()).T, precision="highest").reshape(*w.shape[:-2], len(a), len(b), 1)
        weighted = b * jnp.moveaxis(w, -1, -2)[..., None, :]
        return jnp.moveaxis(jnp.einsum("ag,...bg->...ab", a, weighted, precision="highest"), -3, -1)

    runs, rest = divmod(left.shape[1], _GROUPS_IN_A_RUN)
    sums = of_run(runs * _GROUPS_IN_A_RUN, rest)
    return (
        lax.fori_loop(0, runs, lambda i, x: x + of_run(i * _GROUPS_IN_A_RUN, _GROUPS_IN_A_RUN), sums) if runs else sums
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Joint):
    """Here a design has a row for each coefficient and a column for each group.

    There may be more predictors than the point has arrays: `sources` says which of those each is made from. An `idle`
    entry has a design of zeros, and is given an information of 1.
    """

    sources: tuple[int, ...] = ()
    idle: Any = 0

    def is_own(self, parameter: int) -> bool:
        return False

    @property
    def sizes(self) -> list[int]:
        return [len(design) for design in self.designs[: max(self.sources) + 1]]

    def flat(self, point: Iterable[Array]) -> Array:
        """With the axes (coefficient, ..., 1, replicate)."""
        parts = [jnp.moveaxis(x, -2, 0)[..., None, :] for x in point]
        lanes = jnp.broadcast_shapes(*(x.shape[1:] for x in parts))
        return jnp.concatenate([jnp.broadcast_to(x, (len(x), *lanes)) for x in parts])

    def unflat(self, flat: Array) -> Vector:
        return tuple(jnp.moveaxis(x[..., 0, :], 0, -2) for x in jnp.split(flat, np.cumsum(self.sizes)[:-1]))

    def predictors(self, point: Vector) -> Vector:
        pairs = zip(self.designs, self.sources, strict=True)
        return tuple(point[i] if design is SHARED else _combined(design, point[i]) for design, i in pairs)

    def collect(self, slopes: Vector) -> Vector:
        sums = [self.total(x) if d is SHARED else _times(d, x) for d, x in zip(self.designs, slopes, strict=True)]
        return tuple(
            linalg.total(x for x, source in zip(sums, self.sources, strict=True) if source == i)
            for i in range(len(self.sizes))
        )

    def coefficients(self, predictors: Iterable[Array]) -> Vector:
        """The columns are orthogonal over the groups, unless a stress changes with time."""
        return tuple(x / self.groups for x in self.collect(tuple(predictors)))

    def information(self, of_groups: Matrix) -> Array:
        blocks: dict[tuple[int, int], Any] = {}
        for i, j in itertools.combinations_with_replacement(range(len(self.designs)), 2):
            block, (a, b) = (
                _crossed(self.designs[i], self.designs[j], of_groups[i][j]),
                (self.sources[i], self.sources[j]),
            )
            blocks[a, b] = blocks.get((a, b), 0) + block
            if i != j:
                blocks[b, a] = blocks.get((b, a), 0) + block.swapaxes(-3, -2)
        size = range(len(self.sizes))
        whole = jnp.concatenate([jnp.concatenate([blocks[a, b] for b in size], -2) for a in size], -3)
        whole += jnp.diag(jnp.asarray(self.idle, whole.dtype))[..., None]
        return jnp.moveaxis(whole, (-3, -2), (0, 1))[..., None, :]

    def curvature(self, terms: Objective, point: Vector, penalty: Objective | None = None) -> tuple[Array, Vector, Any]:
        values, slopes, hessian = second_order(terms, self.predictors(point))
        value, score, information = self.total(values), self.collect(slopes), self.information(linalg.negate(hessian))
        if penalty is None:
            return value, score, information
        cost, pull, stiffness = stacked_second_order(lambda flat: penalty(self.unflat(flat)), self.flat(point))
        return value - cost, tuple(map(jnp.subtract, score, self.unflat(pull))), information + stiffness

    def no_information(self, point: Vector) -> Array:
        flat = self.flat(point)
        return jnp.zeros((len(flat), *flat.shape), flat.dtype)

    def invert(self, information: Any) -> Inverse:
        factors = linalg.factor(information)
        return Inverse(
            factors.definite,
            lambda vector: self.unflat(factors.solve(self.flat(vector))),
            lambda: Covariance((), self.unflat(factors.inverse_root().swapaxes(0, 1))),
        )

    def of_groups(self, covariance: Covariance) -> Matrix:
        common = self.predictors(covariance.common or ())
        return tuple(tuple((a * b).sum(0) for b in common) for a in common)
