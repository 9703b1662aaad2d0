"""How a model's coefficients reach its groups, and the algebra that this allows.

`params` holds the coefficients, as a tuple with one array for each free parameter of the family. The
*predictors* are those parameters' values in each group, on the link scale. An objective is a sum of log-likelihoods,
one for each group, and each of those is differentiated only in its own few predictors.

`Structure` is the case in which no coefficient serves two groups. `Arrowhead` is the general one.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import (
    WRITTEN_OUT,
    Matrix,
    Vector,
    WithDerivatives,
    compact_second_order,
    composed,
    gradient,
    reverse_second_order,
    second_order,
)

Objective = Callable[[Vector], Array]


class Covariance(NamedTuple):
    """Of the coefficients. Each group varies on its own `within`, and all together along the directions in `common`.

    Those lie on a first axis, and each adds its outer product. So the size grows only as the number of groups does.
    Where no group has a coefficient of its own, `within` may be empty. For many parameters it may be one array.
    """

    within: Any
    common: Vector | None = None

    def scaled(self, factors: Any) -> "Covariance":
        within = tuple(
            tuple(x * a * b for x, b in zip(row, factors, strict=True))
            for row, a in zip(self.within, factors, strict=False)
        )
        return Covariance(within, self.common and tuple(map(jnp.multiply, self.common, factors)))


class Inverse(NamedTuple):
    """Of an information, or of a nearby one where that is not `definite`."""

    definite: Array
    solve: Callable[[Vector], Vector]
    covariance: Callable[[], Covariance]


class Structure:
    """Every lane is a problem of its own, and its coefficients are its predictors."""

    is_joint = False
    # Whether every coefficient serves all the groups.
    is_dense = False
    # The least rise in an objective that its values can show, if they come from quadrature.
    resolution = 0.0

    def is_own(self, parameter: int) -> bool:
        """Whether each group has a coefficient of its own for this entry of `params`."""
        return True

    def for_predictors(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """From a value for each entry of `params` to one for each predictor."""
        return tuple(values)

    def predictors(self, params: Vector) -> Vector:
        return params

    def coefficients(self, predictors: Iterable[Array]) -> Vector:
        """The coefficients whose predictors are nearest to these."""
        return tuple(predictors)

    def collect(self, gradients: Vector) -> Vector:
        """From each group's slopes in its predictors to those of their total in the coefficients."""
        return gradients

    def total(self, group_loglik: Array) -> Array:
        """Over the groups that one set of coefficients describes."""
        return group_loglik

    def any(self, holds: Any) -> Any:
        return holds

    def dot(self, a: Vector, b: Vector) -> Array:
        return linalg.dot(a, b)

    def largest(self, vector: Iterable[Array]) -> Array:
        return linalg.largest(vector)

    def gradient(self, group_loglik: Objective, params: Vector) -> Vector:
        return self.collect(gradient(group_loglik, self.predictors(params)))

    def curvature(
        self, group_loglik: Objective, params: Vector, penalty: Objective | None = None
    ) -> tuple[Array, Vector, Any]:
        """The value, score and information of the total, less a `penalty` that is a function of `params`."""
        if penalty and len(params) > WRITTEN_OUT:  # it is no sum over rows, so its speed hardly matters
            parts = second_order(group_loglik, params), compact_second_order(penalty, params)
            value, score, hessian = jax.tree.map(jnp.subtract, *parts)
        else:
            value, score, hessian = second_order(composed(group_loglik, less=penalty), params)
        return value, score, linalg.negate(hessian)

    def information(self, of_groups: Matrix) -> Any:
        """From each group's own, in its predictors."""
        return of_groups

    def no_information(self, params: Vector) -> Any:
        return ((jnp.zeros_like(params[0]),) * len(params),) * len(params)

    def invert(self, information: Any) -> Inverse:
        factors = linalg.factor(information)
        return Inverse(factors.definite, factors.solve, lambda: Covariance(factors.inverse()))

    def unknown_covariance(self, params: Vector) -> Covariance:
        return Covariance(((params[0] * math.nan,) * len(params),) * len(params))

    def log_determinant(self, covariance: Covariance) -> Array:
        return _log_determinant(covariance.within)

    def of_groups(self, covariance: Covariance) -> Matrix:
        """The covariance of each group's predictors."""
        return covariance.within

    def apply(self, covariance: Covariance, vector: Vector) -> Vector:
        return linalg.apply(covariance.within, vector)

    def over_pulls(self, function: Objective, covariance: Covariance, gradients: Vector) -> Array:
        """For each group's quantity with these `gradients`: the total of `function` of the predictors' covariances
        with it."""
        return function(linalg.apply(covariance.within, gradients))

    def correlating(self, covariance: Covariance) -> Callable[[Vector], Vector]:
        """For one problem, the linear map that gives this covariance to standard normals."""
        root = jnp.linalg.cholesky(linalg.stack(covariance.within))
        return lambda normals: tuple(root @ jnp.stack(normals))

    def apart(self, tree: Any, lanes: tuple[int, ...]) -> Any:
        """With the problems on one first axis."""
        count, depth = math.prod(lanes), len(lanes)
        return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[: x.ndim - depth], count), -1, 0), tree)

    def together(self, tree: Any, lanes: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape((*x.shape[1:], *lanes)), tree)

    def one_by_one(self, function: Callable[..., Any], lanes: tuple[int, ...], *args: Any) -> Any:
        """Map a function that is written for one problem."""
        return self.together(jax.vmap(function)(*self.apart(args, lanes)), lanes)


class InOneArray(Structure):
    """For a search over many parameters: its `params` is one array, which has them on its first axis."""

    def dot(self, a: Vector, b: Vector) -> Array:
        return (a[0] * b[0]).sum(0)

    def largest(self, vector: Iterable[Array]) -> Array:
        return jnp.abs(next(iter(vector))).max(0)

    def curvature(
        self, group_loglik: Objective, params: Vector, penalty: Objective | None = None
    ) -> tuple[Array, Vector, Any]:
        def derivatives(function: Objective) -> tuple[Array, Array, Array]:
            if isinstance(function, WithDerivatives):
                return function.stacked(params[0])
            return reverse_second_order(lambda at: function(tuple(at)), params[0])

        found = derivatives(group_loglik)
        value, score, hessian = jax.tree.map(jnp.subtract, found, derivatives(penalty)) if penalty else found
        return value, (score,), -hessian

    def no_information(self, params: Vector) -> Any:
        return jnp.zeros((len(params[0]), *params[0].shape), params[0].dtype)

    def invert(self, information: Any) -> Inverse:
        factors = linalg.factor(information)
        return Inverse(
            factors.definite, lambda x: (factors.solve(x[0]),), lambda: Covariance(linalg.gram(factors.inverse_root()))
        )


def _log_determinant(matrix: Sequence[Sequence[Array]]) -> Array:
    """Of a positive definite matrix, by elimination."""
    pivot, *rest = range(len(matrix))
    corner = matrix[pivot][pivot]
    smaller = [[matrix[i][j] - matrix[i][pivot] * matrix[pivot][j] / corner for j in rest] for i in rest]
    return jnp.log(corner) + (_log_determinant(smaller) if rest else 0)


SEPARATE = Structure()
