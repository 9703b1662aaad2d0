"""Linear algebra in every lane at once, because a batch of 2x2 LAPACK calls costs more than the fits.

Up to three rows it is written out. Beyond that it is a loop, so that the program does not grow with the matrix.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.derivatives import WRITTEN_OUT, Matrix, Vector


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    return total(x * y for x, y in zip(a, b, strict=True))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return tuple(dot(row, vector) for row in matrix)


def negate(matrix: Matrix) -> Matrix:
    return tuple(tuple(-x for x in row) for row in matrix)


def largest(vector: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, vector))


def stack(matrix: Matrix) -> Array:
    """One array with the matrix on its first two axes."""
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
        return tuple(map(tuple, (self.root[:, :, None] * self.root[:, None]).sum(0)))

    def inverse_root(self) -> Array:
        return self.root


# Both can `solve` for a tuple or an array, and give the `inverse`, or an `inverse_root` W with W'W the inverse.
Factors = _WrittenOut | _Looped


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


def factor(matrix: Matrix | Array, diagonal: Any = None) -> Factors:
    """L D L' of a symmetric matrix. Where it is not `definite`, these are the factors of a nearby matrix that is.

    If it is what an elimination has left of a larger matrix, give its `diagonal` from before that.
    """
    if len(matrix) <= WRITTEN_OUT:
        return _written_out(matrix, diagonal)
    return _looped(stack(matrix) if isinstance(matrix, tuple) else matrix, diagonal)
