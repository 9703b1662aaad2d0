"""Linear algebra for a few parameters, written out, because a batch of 2x2 LAPACK calls costs more than the fits."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcens.numerics.derivatives import Matrix, Vector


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
    return jnp.stack([jnp.stack(jnp.broadcast_arrays(*row)) for row in matrix])


class Factors(NamedTuple):
    """L D L' of a symmetric matrix. Where it is not `definite`, these factor a nearby matrix that is."""

    lower: list[list[Array]]
    pivots: list[Array]
    definite: Array

    def solve(self, vector: Vector) -> Vector:
        size = len(vector)
        x = list(vector)
        for i in range(size):
            x[i] = x[i] - sum(self.lower[i][j] * x[j] for j in range(i))
        for i in reversed(range(size)):
            x[i] = x[i] / self.pivots[i] - sum(self.lower[j][i] * x[j] for j in range(i + 1, size))
        return tuple(x)

    def inverse(self) -> Matrix:
        size = range(len(self.pivots))
        return tuple(self.solve(tuple(jnp.full_like(self.pivots[0], i == j) for j in size)) for i in size)


def factor(matrix: Matrix) -> Factors:
    precision = jnp.finfo(matrix[0][0].dtype)
    lower: list[list[Array]] = []
    pivots: list[Array] = []
    definite = jnp.asarray(True)
    for i, row in enumerate(matrix):
        lower.append([])
        for j in range(i):
            lower[i].append((row[j] - sum(lower[i][k] * lower[j][k] * pivots[k] for k in range(j))) / pivots[j])
        pivot = row[i] - sum(lower[i][k] ** 2 * pivots[k] for k in range(i))
        # Judged against its own diagonal entry, so that the parameters' units do not matter.
        noise = 100 * precision.eps * jnp.abs(row[i]) + precision.tiny**0.5
        # Along a ridge of maxima the pivot is not 0 but as small as the score, so ask for well more than rounding.
        definite = definite & (pivot > noise + precision.eps**0.5 / 10 * jnp.abs(row[i]))
        pivots.append(jnp.maximum(jnp.abs(pivot), noise))
    return Factors(lower, pivots, definite)
