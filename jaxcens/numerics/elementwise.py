"""Differentiating a function that treats each element of its arrays alone.

Its partial derivatives are taken in forward mode, to every order. There, unlike in reverse mode, a branch that `where`
does not choose cannot turn an overflow into NaN.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def _with_partials(function: Callable[..., Any], moving: list[int], *arrays: Array) -> tuple[Any, list[Any]]:
    def along(steps: dict[int, Any]) -> Any:
        def moved(own: dict[int, Array]) -> Any:
            return function(*(own.get(i, x) for i, x in enumerate(arrays)))

        return jax.jvp(
            moved, ({i: arrays[i] for i in steps},), ({i: jnp.full_like(arrays[i], x) for i, x in steps.items()},)
        )

    if len(moving) <= 2:
        values, partials = zip(*(along({i: 1}) for i in moving), strict=True)
        return values[0], list(partials)
    # All directions at once keep the program short.
    value, stacked = jax.vmap(along, out_axes=(None, 0))(dict(zip(moving, jnp.eye(len(moving)), strict=True)))
    return value, [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(moving))]


def elementwise(function: Callable[..., Any], arrays: Sequence[Array]) -> Any:
    """`function(*arrays)`, which must be a pytree of arrays of their broadcast shape."""
    whole = jax.custom_jvp(lambda *arrays: function(*arrays))

    def with_tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0]
        value, partials = elementwise(functools.partial(_with_partials, function, moving), primals)

        def tangent(*own: Array) -> Any:
            return sum(
                x * jnp.broadcast_to(tangents[i], x.shape).astype(x.dtype) for i, x in zip(moving, own, strict=True)
            )

        return value, jax.tree.map(tangent, *partials)

    whole.defjvp(with_tangent, symbolic_zeros=True)
    return whole(*arrays)
