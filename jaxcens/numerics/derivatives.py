"""Exact derivatives of a function of a few parameters, for every lane at once.

The argument `params` is a tuple of arrays, one for each parameter, and a matrix a tuple of such tuples. Lanes are
independent, so a forward pass with a tangent of ones gives each lane's own partial derivative.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.numerics import taylor
from jaxcens.numerics.vector import tuning

Vector = tuple[Array, ...]
Matrix = tuple[Vector, ...]
# Up to this many parameters, a pass or a line of algebra for each entry runs fastest and compiles soon enough.
WRITTEN_OUT = 3
_MOST_IN_ONE_PASS = 5
# Beyond this many, a search keeps them in one array. A loop that carried each apart would compile for a minute.
MANY = 8


def _along(function: Callable[[Vector], Any], params: Vector, i: int) -> tuple[Any, Any]:
    return jax.jvp(lambda x: function((*params[:i], x, *params[i + 1 :])), (params[i],), (jnp.ones_like(params[i]),))


def partial(function: Callable[[Vector], Any], i: int) -> Callable[[Vector], Any]:
    return lambda params: _along(function, params, i)[1]


def _all_at_once(function: Callable[[Vector], Any]) -> Callable[[Vector], Any]:
    """To a function that also gives every partial derivative, on a new first axis.

    Its program does not grow with the number of parameters, but it runs more slowly than a pass for each.
    """

    def with_slopes(params: Vector) -> Any:
        def along(direction: Array) -> Any:
            return jax.jvp(function, (params,), (tuple(jnp.full_like(x, direction[i]) for i, x in enumerate(params)),))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(params), dtype=params[0].dtype))

    return with_slopes


def gradient(function: Callable[[Vector], Array], params: Vector) -> Vector:
    if not tuning.value or len(params) > WRITTEN_OUT:
        return tuple(_all_at_once(function)(params)[1])
    return tuple(partial(function, i)(params) for i in range(len(params)))


class InRuns(NamedTuple):
    """A `whole` function that is also `rest` plus `run(i, params)` for each i below the traced `count`.

    Its derivatives then cost only as many runs as there are, though the program is the same for any number.
    """

    whole: Callable[[Vector], Array]
    rest: Callable[[Vector], Array]
    run: Callable[[Array, Vector], Array]
    count: Array  # type: ignore[assignment]

    def __call__(self, params: Vector) -> Array:
        return self.whole(params)


@dataclasses.dataclass(frozen=True)
class WithDerivatives:
    """A function that has its own way to `stacked_second_order`."""

    whole: Callable[[Vector], Array]
    stacked: Callable[[Array], tuple[Array, Array, Array]]

    def __call__(self, params: Vector) -> Array:
        return self.whole(params)


@dataclasses.dataclass(frozen=True)
class ThroughFew:
    """outer(inner(params)), where `inner` is affine and gives a few values.

    Its Hessian has no higher rank than that.
    """

    inner: Callable[[Vector], Vector]
    outer: Callable[[Vector], Array]

    def __call__(self, params: Vector) -> Array:
        return self.outer(self.inner(params))

    def after(self, before: Callable[[Vector], Vector]) -> "ThroughFew":
        """`before` must be affine too."""
        return ThroughFew(lambda params: self.inner(before(params)), self.outer)


def composed(
    function: Callable[[Vector], Array],
    before: Callable[[Vector], Vector] = lambda params: params,
    less: Callable[[Vector], Array] | None = None,
) -> Any:
    """function(before(point)) - less(point), still in runs if it was, and still an integral if it was one."""
    if hasattr(function, "after") and less is None:
        return function.after(before)
    if isinstance(function, InRuns):
        whole, rest = (composed(part, before, less) for part in function[:2])
        return InRuns(whole, rest, lambda i, params: function.run(i, before(params)), function.count)
    return lambda params: function(before(params)) - less(params) if less else function(before(params))


def second_order(function: Callable[[Vector], Array], params: Vector) -> tuple[Array, Vector, Matrix]:
    """The value, the gradient and the Hessian."""
    if isinstance(function, InRuns):

        def add(i: Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, second_order(lambda at: function.run(i, at), params))

        return jax.lax.fori_loop(0, function.count, add, second_order(function.rest, params))
    if len(params) > (_MOST_IN_ONE_PASS if tuning.value else WRITTEN_OUT):
        return compact_second_order(function, params)
    return taylor.expand(function, params)


def compact_second_order(function: Callable[[Vector], Array], params: Vector) -> tuple[Array, Vector, Matrix]:
    """The same by a program that does not grow with the number of parameters."""
    (value, gradients), (_, curves) = _all_at_once(_all_at_once(function))(params)
    return value, tuple(gradients), tuple(map(tuple, curves))


def _units(params: Array) -> Array:
    return jnp.eye(len(params), dtype=params.dtype).reshape(len(params), len(params), *[1] * (params.ndim - 1))


def stacked_second_order(function: Callable[[Array], Array], params: Array) -> tuple[Array, Array, Array]:
    """`second_order` for `params` that are one array, with any number of entries on its first axis."""

    def with_slopes(inner: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def along(at: Array, unit: Array) -> Any:
            return jax.jvp(inner, (at,), (jnp.broadcast_to(unit, at.shape),))

        return lambda at: jax.vmap(along, (None, 0), (None, 0))(at, _units(params))

    (value, gradients), (_, curves) = with_slopes(with_slopes(function))(params)
    return value, gradients, curves


def reverse_second_order(function: Callable[[Array], Array], params: Array) -> tuple[Array, Array, Array]:
    """The same by reverse mode, whose work grows as the number of entries does, and not as its square."""

    def slopes(at: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(function, at)
        return value, pull_back(jnp.ones_like(value))[0]

    def along(unit: Array) -> Any:
        return jax.jvp(slopes, (params,), (jnp.broadcast_to(unit, params.shape),))

    try:
        (value, gradients), (_, curves) = jax.vmap(along, out_axes=(None, 0))(_units(params))
    except ValueError:  # a user's formula may hold a loop, which only forward mode can differentiate
        return stacked_second_order(function, params)
    return value, gradients, curves


def third_order(function: Callable[[Vector], Array], params: Vector) -> tuple[Matrix, dict[tuple[int, ...], Array]]:
    """The Hessian, and the third derivatives by their indices."""
    size = range(len(params))
    if not tuning.value or len(params) > WRITTEN_OUT:
        hessian, third = _all_at_once(lambda at: second_order(function, at)[2])(params)
        return hessian, {(i, j, k): third[i][j][k] for i, j, k in itertools.product(size, repeat=3)}
    function = jax.jit(function)
    passes: dict[tuple[int, ...], Any] = {
        (i, j, k): _along(partial(partial(function, i), j), params, k)
        for i, j, k in itertools.combinations_with_replacement(size, 3)
    }
    hessian = tuple(tuple(passes[min(i, j), max(i, j), size[-1]][0] for j in size) for i in size)
    return hessian, {index: passes[tuple(sorted(index))][1] for index in itertools.product(size, repeat=3)}
