"""The algebra of coefficients that serve several groups.

Their information is an arrowhead matrix: a small block for each group's own coefficients, and a dense *head* X'WX for
the common ones. Either may be empty. The blocks are eliminated side by side, which leaves the head's Schur complement
to solve. So the work grows as the number of groups does, and the program not at all.

Arrays end in the axes (group or coefficient, replicate). What belongs to all the groups keeps that axis, of length 1.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.numerics import linalg
from jaxcens.numerics.clusters import Clusters, Integrated
from jaxcens.numerics.derivatives import (
    Matrix,
    ThroughFew,
    Vector,
    compact_second_order,
    second_order,
    stacked_second_order,
)
from jaxcens.numerics.design_products import SHARED, combined, crossed, times
from jaxcens.numerics.structure import Covariance, Inverse, Objective, Structure
from jaxcens.numerics.vector import computed_once, row_sum

# Up to this many coefficients, products written out are faster than a call of the matrix library.
_FEW = 8


class _Information(NamedTuple):
    """Each group's information in its predictors, and what is added to the head. Without blocks, all is in the head."""

    of_groups: Matrix = ()
    head: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Arrowhead(Structure):
    """Each predictor has a design: None for a coefficient in each group, `SHARED` for one in all, or a matrix.

    There may be more predictors than parameters. `sources` then names the parameter whose coefficients make each of
    the further ones. An `idle` coefficient has a design of zeros, and is given an information of 1.

    A penalty may depend only on the head. So the own coefficients of the groups that it looks at are `linked` into
    the head: each entry on the first axis marks one such group, and broadcasts against `params`.
    """

    groups: int
    designs: tuple[Any, ...]
    linked: Array | None = None
    sources: tuple[int, ...] = ()
    idle: Any = None
    resolution: float = 0.0
    is_joint = True

    def is_own(self, parameter: int) -> bool:
        return self.designs[parameter] is None

    @property
    def _own(self) -> list[int]:
        return [i for i, design in enumerate(self.designs) if design is None]

    @property
    def is_dense(self) -> bool:  # type: ignore[override]
        return not self._own

    @property
    def _sources(self) -> tuple[int, ...]:
        return (*range(len(self.designs) - len(self.sources)), *self.sources)

    @property
    def sizes(self) -> list[int]:
        """How many of each parameter's coefficients are in the head."""
        links = 0 if self.linked is None else len(self.linked)
        return [links if x is None else len(x) for x in self.designs[: len(self.designs) - len(self.sources)]]

    def flat(self, params: Iterable[Array]) -> Array:
        """With the axes (coefficient, ..., 1, replicate)."""
        parts = [jnp.moveaxis(x, -2, 0)[..., None, :] for x in params]
        lanes = jnp.broadcast_shapes(*(x.shape[1:] for x in parts))
        return jnp.concatenate([jnp.broadcast_to(x, (len(x), *lanes)) for x in parts])

    def unflat(self, flat: Array) -> Vector:
        return tuple(jnp.moveaxis(x[..., 0, :], 0, -2) for x in jnp.split(flat, np.cumsum(self.sizes)[:-1]))

    def for_predictors(self, values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(values[i] for i in self._sources)

    def predictors(self, params: Vector) -> Vector:
        pairs = zip(self.designs, self._sources, strict=True)
        return tuple(params[i] if x is None or x is SHARED else combined(x, params[i]) for x, i in pairs)

    def collect(self, gradients: Vector) -> Vector:
        pairs = zip(self.designs, gradients, strict=True)
        sums = [x if design is None else self.total(x) if design is SHARED else times(design, x) for design, x in pairs]
        return tuple(
            linalg.total(x for x, source in zip(sums, self._sources, strict=True) if source == i)
            for i in range(len(self.sizes))
        )

    def coefficients(self, predictors: Iterable[Array]) -> Vector:
        """A design's rows must be orthogonal over the groups, with a mean square of 1."""
        return tuple(
            x if design is None else x.mean(-2, keepdims=True) if design is SHARED else times(design, x) / self.groups
            for design, x in zip(self.designs, predictors, strict=True)
        )

    def total(self, group_loglik: Array) -> Array:
        return group_loglik.sum(-2, keepdims=True)

    def any(self, holds: Any) -> Any:
        return holds.any(-2, keepdims=True) if jnp.ndim(holds) > 1 else holds

    def dot(self, a: Vector, b: Vector) -> Array:
        return linalg.total(self.total(x * y) for x, y in zip(a, b, strict=True))

    def largest(self, vector: Iterable[Array]) -> Array:
        return functools.reduce(jnp.maximum, (jnp.abs(x).max(-2, keepdims=True) for x in vector))

    def _head_directions(self, like: Array) -> Vector:
        """For each entry of the head, on a first axis, the `params` that have a 1 there and 0 elsewhere."""
        sizes = self.sizes
        units = np.split(np.eye(sum(sizes), dtype=like.dtype), np.cumsum(sizes)[:-1], axis=1)

        def placed(unit: np.ndarray, design: Any) -> Array:
            if design is not None:
                return jnp.asarray(unit).reshape(len(unit), *[1] * (like.ndim - 2), -1, 1)
            if self.linked is None:
                return jnp.zeros((len(unit), *[1] * like.ndim), like.dtype)
            return (unit.reshape(*unit.shape, *[1] * like.ndim) * self.linked).sum(1)

        return tuple(map(placed, units, self.designs))

    def gradient(self, group_loglik: Objective, params: Vector) -> Vector:
        if isinstance(group_loglik, Integrated):
            return self.collect(group_loglik.derivatives(self.predictors(params))[1])
        return super().gradient(group_loglik, params)

    def _missing_information(self, deviations: Vector, clusters: Clusters) -> Array:
        """The posterior covariance of the score, summed over the clusters."""
        each = [
            clusters.total(jnp.asarray(design, x.dtype).reshape(len(design), *[1] * (x.ndim - 2), -1, 1) * x)
            for design, x in zip(self.designs, deviations, strict=True)
        ]
        pairs = list(zip(each, self._sources, strict=True))
        scores = jnp.concatenate([linalg.total(x for x, own in pairs if own == i) for i in range(len(self.sizes))])
        if len(scores) > _FEW:
            return jnp.einsum("aj...cr,bj...cr->ab...r", scores, scores, precision="highest")[..., None, :]
        scores = computed_once(scores.swapaxes(0, 1))
        return self.total(row_sum(scores[:, :, None] * scores[:, None]))

    def _of_likelihood(self, group_loglik: Objective, params: Vector) -> tuple[Array, Vector, _Information]:
        if not isinstance(group_loglik, Integrated):
            values, gradients, hessian = second_order(group_loglik, self.predictors(params))
            return self.total(values), self.collect(gradients), self.information(linalg.negate(hessian))
        values, gradients, hessian, deviations = group_loglik.derivatives(self.predictors(params))
        missing = self._missing_information(deviations, group_loglik.clusters)
        head = self.information(linalg.negate(hessian)).head - missing
        return self.total(values), self.collect(gradients), _Information(head=head)

    def _of_low_rank(self, penalty: ThroughFew, params: Vector) -> tuple[Array, Array, Array]:
        """The penalty and its derivatives in the head, by the chain rule through its few inner values."""
        few, pull_back = jax.vjp(penalty.inner, params)
        cost, slopes, curves = compact_second_order(penalty.outer, few)
        units = (tuple(jnp.full_like(x, i == j) for j, x in enumerate(few)) for i in range(len(few)))
        rows = tuple(self.flat(pull_back(unit)[0]) for unit in units)
        bent = tuple(x[:, None] for x in linalg.apply(curves, rows))
        return cost, linalg.dot(slopes, rows), linalg.dot(bent, rows)

    def curvature(
        self, group_loglik: Objective, params: Vector, penalty: Objective | None = None
    ) -> tuple[Array, Vector, Any]:
        value, score, information = self._of_likelihood(group_loglik, params)
        if penalty is None:
            return value, score, information

        def moved(vector: Vector, by: Array) -> Vector:
            steps = self.unflat(by) if self.is_dense else ((x * by).sum(0) for x in self._head_directions(value))
            return tuple(map(jnp.add, vector, steps))

        if isinstance(penalty, ThroughFew) and self.is_dense and sum(self.sizes) > linalg.LARGE:
            cost, pull, stiffness = self._of_low_rank(penalty, params)
        else:
            still = jnp.zeros((sum(self.sizes), *value.shape), value.dtype)
            cost, pull, stiffness = stacked_second_order(lambda by: penalty(moved(params, by)), still)
        head = stiffness if information.head is None else stiffness + information.head
        return value - cost, moved(score, -pull), information._replace(head=head)

    def information(self, of_groups: Matrix) -> _Information:
        if not self.is_dense:
            return _Information(of_groups)
        blocks: dict[tuple[int, int], Any] = {}
        for i, j in itertools.combinations_with_replacement(range(len(self.designs)), 2):
            a, b = self._sources[i], self._sources[j]
            block = crossed(self.designs[i], self.designs[j], of_groups[i][j])
            blocks[a, b] = blocks.get((a, b), 0) + block
            if i != j:
                blocks[b, a] = blocks.get((b, a), 0) + block.swapaxes(-3, -2)
        size = range(len(self.sizes))
        whole = jnp.concatenate([jnp.concatenate([blocks[a, b] for b in size], -2) for a in size], -3)
        if self.idle is not None:
            whole += jnp.diag(jnp.asarray(self.idle, whole.dtype))[..., None]
        return _Information(head=jnp.moveaxis(whole, (-3, -2), (0, 1))[..., None, :])

    def no_information(self, params: Vector) -> _Information:
        *leading, _, replicates = params[0].shape
        zero, size = jnp.zeros((*leading, self.groups, replicates), params[0].dtype), len(params) * (not self.is_dense)
        head = jnp.zeros((sum(self.sizes), sum(self.sizes), *leading, 1, replicates), zero.dtype)
        return _Information(((zero,) * size,) * size, head if self.is_dense or self.linked is not None else None)

    def invert(self, information: Any) -> Inverse:
        if not self.is_dense:
            return self._by_elimination(*information)
        factors = linalg.factor(information.head)
        return Inverse(
            factors.definite,
            lambda vector: self.unflat(factors.solve(self.flat(vector))),
            lambda: Covariance((), self.unflat(factors.inverse_root().swapaxes(0, 1))),
        )

    def _by_elimination(self, of_groups: Matrix, penalised: Any) -> Inverse:
        own = self._own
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

    def unknown_covariance(self, params: Vector) -> Covariance:
        return (
            Covariance((), tuple(x[None] * np.nan for x in params))
            if self.is_dense
            else super().unknown_covariance(params)
        )

    def log_determinant(self, covariance: Covariance) -> Array:
        """Of one without blocks."""
        return 2 * jnp.linalg.slogdet(jnp.moveaxis(self.flat(covariance.common or ()), (0, 1), (-2, -1)))[1]

    def of_groups(self, covariance: Covariance) -> Matrix:
        if covariance.common is None:
            return covariance.within
        common, within = self.predictors(covariance.common), covariance.within
        return tuple(
            tuple((a * b).sum(0) + (within[i][j] if within else 0) for j, b in enumerate(common))
            for i, a in enumerate(common)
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

    def over_pulls(self, function: Objective, covariance: Covariance, gradients: Vector) -> Array:
        alone = jnp.eye(self.groups, dtype=bool)[..., None]
        pulls = self.apply(covariance, self.collect(tuple(jnp.where(alone, x, 0) for x in gradients)))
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
