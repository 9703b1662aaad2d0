"""Telling values that can be checked now from those that JAX is tracing."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def identity_of(tree: Any) -> Hashable:
    """Return a key that is equal for pytrees of one structure with equal numbers, or the very same traced arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(id(x) if isinstance(x, jax.core.Tracer) else np.asarray(x, float).tobytes() for x in leaves)


def on_differentiation(tree: Any, action: Callable[[], None]) -> Any:
    """The same values. JAX calls `action` when it traces a derivative in one of them."""

    @jax.custom_jvp
    def watched(x: Any) -> Any:
        return x

    @watched.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        action()
        return primals[0], tangents[0]

    return jax.tree.map(lambda x: watched(x) if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def working_dtype(*trees: Any) -> Any:
    """The caller's precision: that of the arrays given, as far as JAX's settings allow."""
    return jnp.result_type(float, *jax.tree.leaves(trees))
