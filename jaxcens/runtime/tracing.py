"""Telling values that can be checked now from those that JAX is tracing."""

from typing import Any

import jax
import jax.numpy as jnp


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def working_dtype(*trees: Any) -> Any:
    """The caller's precision: that of the arrays given, as far as JAX's settings allow."""
    return jnp.result_type(float, *jax.tree.leaves(trees))
