"""Products with a design matrix, which has a row for each coefficient and a column for each group."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.numerics import linalg
from jaxcens.numerics.vector import computed_once

# The design of a parameter that has one value for all groups. Its single column broadcasts.
SHARED = np.ones((1, 1))
# Up to this size, products written out are faster than a call of the matrix library.
_SMALL = 64
_MOST_PRODUCTS = 2**18
# So that the weighted design stays in cache.
_GROUPS_IN_A_RUN = 1024


def times(matrix: Any, x: Array) -> Array:
    matrix = jnp.asarray(matrix, x.dtype)
    if matrix.size <= _SMALL:
        return (matrix[..., None] * x[..., None, :, :]).sum(-2)
    return jnp.einsum("ij,...jr->...ir", matrix, x, precision="highest")


def combined(design: Any, x: Array) -> Array:
    """The design's rows, each times its entry of x. A long design must not be transposed."""
    if design.ndim > 2:  # each replicate has its own
        return (design * x[..., None, :]).sum(-3)
    if design.size <= _MOST_PRODUCTS:
        return times(design.T, x)
    rows = enumerate(jnp.asarray(design, x.dtype))
    return computed_once(linalg.total(row[:, None] * x[..., i : i + 1, :] for i, row in rows))


def crossed(left: Any, right: Any, weight: Array) -> Array:
    """The sum over the groups of left * right * weight, with the axes (..., left's, right's, replicate)."""
    if left is SHARED and right is SHARED:
        return weight.sum(-2)[..., None, None, :]
    if left is SHARED or right is SHARED:
        return jnp.expand_dims(times(right if left is SHARED else left, weight), -3 if left is SHARED else -2)
    if left.size * len(right) <= _MOST_PRODUCTS:
        sums = times((left[:, None] * right).reshape(-1, left.shape[1]), weight)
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
