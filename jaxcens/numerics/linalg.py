"""Linear algebra in every lane at once, because a batch of 2x2 LAPACK calls costs more than the fits.

Up to three rows it is written out. Beyond that it is a loop, so that the program does not grow with the matrix. Only a
matrix of dozens of rows repays a call of LAPACK.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcens.numerics.derivatives import WRITTEN_OUT, Matrix, Vector

LARGE = 24


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    return total(x * y for x, y in zip(a, b, strict=True))


def apply(matrix: Matrix | Array, vector: Vector) -> Vector:
    if isinstance(matrix, Array):
        x = jnp.stack(jnp.broadcast_arrays(*vector))
        return tuple((jnp.expand_dims(matrix, tuple(range(2, x.ndim - matrix.ndim + 3))) * x).sum(1))
    return tuple(dot(row, vector) for row in matrix)


def gram(root: Array) -> Array:
    return (root[:, :, None] * root[:, None]).sum(0)


def negate(matrix: Matrix) -> Matrix:
    return tuple(tuple(-x for x in row) for row in matrix)


def largest(vector: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, vector))


def stack(matrix: Matrix | Array) -> Array:
    """One array with the matrix on its first two axes."""
    if isinstance(matrix, Array):
        return matrix
    entries = jnp.stack(jnp.broadcast_arrays(*(x for row in matrix for x in row)))
    return entries.reshape(len(matrix), -1, *entries.shape[1:])


class _WrittenOut(NamedTuple):
    lower: list[list[Array]]
    pivots: list[Array]
    definite: Array

    def _back(self, x: list[Array]) -> Vector:
        for i in reversed(range(len(x))):
            x[i] = x[i] - sum(self.lower[j][i] * x[j] for j in range(i + 1, len(x)))
        return tuple(x)

    def _units(self) -> list[Vector]:
        size = range(len(self.pivots))
        return [tuple(jnp.full_like(self.pivots[-1], i == j) for j in size) for i in size]

    def solve(self, vector: Any) -> Any:
        x = list(vector)
        for i in range(len(x)):
            x[i] = x[i] - sum(self.lower[i][j] * x[j] for j in range(i))
        found = self._back([y / pivot for y, pivot in zip(x, self.pivots, strict=True)])
        return found if isinstance(vector, tuple) else jnp.stack(found)

    def inverse(self) -> Matrix:
        return tuple(map(self.solve, self._units()))

    def inverse_root(self) -> Array:
        rows = zip(self._units(), self.pivots, strict=True)
        return stack(tuple(self._back([x * lax.rsqrt(pivot) for x in unit]) for unit, pivot in rows))


class _Looped(NamedTuple):
    root: Array
    definite: Array

    def solve(self, vector: Any) -> Any:
        x = jnp.stack(jnp.broadcast_arrays(*vector)) if isinstance(vector, tuple) else vector
        root = jnp.expand_dims(self.root, tuple(range(2, x.ndim - self.root.ndim + 3)))
        found = (root * (root * x).sum(1, keepdims=True)).sum(0)
        return tuple(found) if isinstance(vector, tuple) else found

    def inverse(self) -> Matrix:
        return tuple(map(tuple, gram(self.root)))

    def inverse_root(self) -> Array:
        return self.root


class _Cholesky(NamedTuple):
    """The factor `lower` has its matrix on the last two axes, as LAPACK wants it."""

    lower: Array
    definite: Array

    def solve(self, vector: Any) -> Any:
        x = jnp.stack(jnp.broadcast_arrays(*vector)) if isinstance(vector, tuple) else vector
        x = jnp.moveaxis(x, 0, -1)[..., None]
        lanes = jnp.broadcast_shapes(self.lower.shape[:-2], x.shape[:-2])
        lower, x = (jnp.broadcast_to(y, (*lanes, *y.shape[-2:])) for y in (self.lower, x))
        found = solve_triangular(lower, solve_triangular(lower, x, lower=True), trans=1, lower=True)
        found = jnp.moveaxis(found[..., 0], -1, 0)
        return tuple(found) if isinstance(vector, tuple) else found

    def inverse(self) -> Matrix:
        return tuple(map(tuple, gram(self.inverse_root())))

    def inverse_root(self) -> Array:
        identity = jnp.broadcast_to(jnp.eye(self.lower.shape[-1], dtype=self.lower.dtype), self.lower.shape)
        return jnp.moveaxis(solve_triangular(self.lower, identity, lower=True), (-2, -1), (0, 1))


# All can `solve` for a tuple or an array, and give the `inverse`, or an `inverse_root` W with W'W the inverse.
Factors = _WrittenOut | _Looped | _Cholesky


def _judged(pivot: Array, diagonal: Array) -> tuple[Array, Array]:
    """A positive pivot, and whether the given one was so already.

    It is judged against its own diagonal entry, so that the parameters' units do not matter.
    """
    precision = jnp.finfo(pivot.dtype)
    noise = 100 * precision.eps * jnp.abs(diagonal) + precision.tiny**0.5
    # Along a ridge of maxima the pivot is not 0 but as small as the score, so ask for well more than rounding.
    return jnp.maximum(jnp.abs(pivot), noise), pivot > noise + precision.eps**0.5 / 10 * jnp.abs(diagonal)


def _written_out(matrix: Any, diagonal: Any) -> _WrittenOut:
    lower: list[list[Array]] = []
    pivots: list[Array] = []
    definite = jnp.asarray(True)
    for i, row in enumerate(matrix):
        lower.append([])
        for j in range(i):
            lower[i].append((row[j] - sum(lower[i][k] * lower[j][k] * pivots[k] for k in range(j))) / pivots[j])
        left = row[i] - sum(lower[i][k] ** 2 * pivots[k] for k in range(i))
        pivot, positive = _judged(left, row[i] if diagonal is None else diagonal[i])
        pivots.append(pivot)
        definite &= positive
    return _WrittenOut(lower, pivots, definite)


def _looped(matrix: Array, diagonal: Any) -> _Looped:
    """Gaussian elimination, with the same steps taken on the identity."""
    index = jnp.arange(len(matrix)).reshape(-1, 1, *[1] * (matrix.ndim - 2))
    identity = jnp.broadcast_to(index == index.swapaxes(0, 1), matrix.shape).astype(matrix.dtype)
    diagonal = (matrix * identity).sum(1) if diagonal is None else diagonal

    def eliminate(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, root, definite = state
        pivot, positive = _judged(rest[i, i], diagonal[i])
        share = jnp.where(index > i, rest[i][:, None] / pivot, 0)
        root = jnp.where(index == i, root * lax.rsqrt(pivot), root - share * root[i])
        return rest - share * rest[i], root, definite & positive

    return _Looped(*lax.fori_loop(0, len(matrix), eliminate, (matrix, identity, jnp.ones(matrix.shape[2:], bool)))[1:])


def _by_lapack(matrix: Array, diagonal: Any) -> _Cholesky:
    """LAPACK gives up on a matrix that is not definite. If there is one, the loop finds a nearby one that is."""
    whole = jnp.moveaxis(matrix, (0, 1), (-2, -1))
    lower = lax.linalg.cholesky(whole, symmetrize_input=False)
    judged_by = jnp.diagonal(whole, axis1=-2, axis2=-1) if diagonal is None else jnp.moveaxis(diagonal, 0, -1)
    definite = _judged(jnp.diagonal(lower, axis1=-2, axis2=-1) ** 2, judged_by)[1].all(-1)

    def repaired() -> Array:
        root = jnp.moveaxis(_looped(matrix, diagonal).root, (0, 1), (-2, -1))
        return solve_triangular(root, jnp.broadcast_to(jnp.eye(len(matrix), dtype=root.dtype), root.shape), lower=True)

    return _Cholesky(lax.cond(definite.all(), lambda: lower, repaired), definite)


def factor(matrix: Matrix | Array, diagonal: Any = None) -> Factors:
    """L D L' of a symmetric matrix. Where it is not `definite`, these are the factors of a nearby matrix that is.

    If it is what an elimination has left of a larger matrix, give its `diagonal` from before that.
    """
    if len(matrix) <= WRITTEN_OUT:
        return _written_out(matrix, diagonal)
    method = _by_lapack if len(matrix) > LARGE else _looped
    return method(stack(matrix), diagonal)
