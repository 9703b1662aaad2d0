"""A parameter's linear predictor: its value in each group, on the link scale, as a function of its coefficients."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.formulas.basis import Basis
from jaxcens.numerics.design_products import SHARED


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """η = offset + Xβ. Each way to tie a parameter down is one case of this.

    A fixed parameter has a `value` alone, which is kept on its own scale so that it stays exact. One that `is_block`
    has a coefficient in each group. A formula gives a `design` X and an `offset`, and its `basis` says how β maps to
    the coefficients that the user named. With none of these, all groups share one coefficient.
    """

    value: Any = None
    design: Any = None
    offset: Any = None
    basis: Basis | None = None
    is_block: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of_columns(cls, basis: Basis, columns: Any, kept: Sequence[bool] | None = None) -> "Predictor":
        """`columns` holds a formula's columns, with the axes (column, group[, replicate]). Only those `kept` count."""
        if kept is not None and not all(kept):
            columns = columns * np.reshape(kept, (-1, *[1] * (columns.ndim - 1)))
        return cls(design=basis.rows(columns), offset=(columns.T @ basis.known).T, basis=basis)

    @property
    def matrix(self) -> Any:
        """Its design, as `Arrowhead` takes it."""
        return self.design if self.design is not None else None if self.is_block else SHARED

    def with_offset(self, x: Array) -> Array:
        return x if self.offset is None else x + along_groups(self.offset, x)

    def coefficients(self, entries: Array) -> list[Array]:
        """Those that the user named, each with a group axis of length 1. Without a formula, the entries themselves."""
        if self.basis is None:
            return [entries]
        found = jnp.einsum(
            "ij,...jr->i...r", self.basis.to_coefficients.astype(entries.dtype), entries, precision="highest"
        )
        return [x[..., None, :] + known for x, known in zip(found, self.basis.known, strict=True)]


def along_groups(x: Any, like: Array) -> Array:
    """One value for each group, ready to broadcast against an array that may have an axis of replicates."""
    x = jnp.asarray(x, like.dtype)
    return x[:, None] if x.ndim == 1 and like.ndim > 1 else x
