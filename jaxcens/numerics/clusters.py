"""A likelihood whose groups lie in clusters, each with up to three standard normals z that are integrated out.

The rule is adaptive Gauss-Hermite quadrature (Liu and Pierce 1994): each cluster's nodes are centred on its own mode,
and spaced by the curvature there. They are held still while the sum is differentiated, which gives Louis's (1982)
formulas. Arrays end in the axes (group or cluster, replicate), and nodes lie on a new first axis. A `z` is a
tuple with an array for each normal.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Matrix, Vector, second_order
from jaxcens.numerics.logs import log
from jaxcens.numerics.structure import Objective
from jaxcens.numerics.vector import choose, column, computed_once, row_max, row_sum

# For each number of normals, the numbers of nodes along each to try in turn.
NODES = {0: (0,), 1: (15, 45, 135), 2: (7, 15, 31), 3: (5, 9, 15)}
# The error in the log-likelihood that is allowed.
TOLERANCE = 1e-4
_MOST_STEPS = 100
# In posterior standard deviations. The rule is as good a little way off the mode.
_NEAR_ENOUGH = 1e-2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Clusters:
    """`index` has each group's cluster, of `count`. It is None if group i is cluster i.

    Each cluster has so many `normals`, and the rule has so many `nodes` along each.
    """

    index: Any
    count: int = dataclasses.field(metadata={"static": True})
    nodes: int = dataclasses.field(metadata={"static": True})
    normals: int = dataclasses.field(metadata={"static": True})

    def of_groups(self, tree: Any) -> Any:
        if self.index is None:
            return tree
        return jax.tree.map(lambda x: x.at[..., self.index, :].get(mode="promise_in_bounds"), tree)

    def total(self, x: Array) -> Array:
        if self.index is None:
            return x
        sums = jnp.zeros((*x.shape[:-2], self.count, x.shape[-1]), x.dtype)
        return sums.at[..., self.index, :].add(x, mode="promise_in_bounds")

    def shared_out(self, x: Array) -> Array:
        """Equally among each cluster's groups."""
        if self.index is None:
            return x
        return self.of_groups(x) / self.of_groups(self.total(jnp.ones((len(self.index), 1), x.dtype)))


@functools.cache
def hermite_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the logs of the weights, for a mean over the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, np.log(weights / weights.sum())


def hermite_grid(size: int, normals: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the product of so many rules: its nodes with the axes (normal, node), and the logs of their weights."""
    places = np.array(list(itertools.product(range(size), repeat=normals)), int).reshape(size**normals, normals).T
    nodes, log_weights = hermite_rule(size)
    return nodes[places], log_weights[places].sum(0)


def _without_derivatives(function: Objective, like: Vector) -> Objective:
    """The same function, with all that it closes over held constant, so that a search in it is not differentiated."""
    program = jax.make_jaxpr(function)(like)
    constants = lax.stop_gradient(program.consts)
    return lambda z: jax.core.eval_jaxpr(program.jaxpr, constants, *z)[0]


def lower_root(matrix: Matrix) -> Matrix:
    """Return the rows of Cholesky's factor, each as far as the diagonal."""
    rows: list[Vector] = []
    for i, own in enumerate(matrix):
        row: Vector = ()
        for j in range(i):
            row += ((own[j] - sum(a * b for a, b in zip(row, rows[j], strict=False))) / rows[j][j],)
        rows.append((*row, jnp.sqrt(jnp.maximum(own[i] - sum(x**2 for x in row), 1e-30))))
    return tuple(rows)


def _modes_of_several(function: Objective, clusters: Clusters, zero: Array) -> tuple[Vector, Matrix]:
    """Return each cluster's likeliest z, and the root of the covariance that has the curvature there."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, share, (z, value, step, _, done) = state
        trial = tuple(x + share * dx for x, dx in zip(z, step, strict=True))
        found, slopes, bends = jax.tree.map(clusters.total, second_order(function, clusters.of_groups(trial)))
        found, slopes = found - linalg.dot(trial, trial) / 2, tuple(map(jnp.subtract, slopes, trial))
        factors = linalg.factor(tuple(tuple((i == j) - x for j, x in enumerate(row)) for i, row in enumerate(bends)))
        newton = factors.solve(slopes)
        is_near = factors.definite & (linalg.dot(newton, slopes) < _NEAR_ENOUGH**2)
        newton = tuple(x / jnp.maximum(linalg.largest(newton) / 2, 1) for x in newton)
        is_better = (found >= value) & jnp.isfinite(linalg.largest(newton)) & ~done
        best = choose(is_better, (trial, found, newton, factors.inverse(), is_near), state[2])
        return count + 1, jnp.where(is_better, 1, share / 4), (*best[:-1], best[-1] | (share < 1e-6))

    size = range(clusters.normals)
    still, unit = (zero,) * len(size), tuple(tuple(zero + (i == j) for j in size) for i in size)
    first = jnp.int32(0), zero + 1, (still, zero - jnp.inf, still, unit, zero > 0)
    z, _, step, covariance, _ = lax.while_loop(lambda x: (x[0] < _MOST_STEPS) & ~x[2][-1].all(), advance, first)[2]
    return tuple(map(jnp.add, z, step)), lower_root(covariance)


def _modes_of_one(function: Objective, clusters: Clusters, zero: Array) -> tuple[Vector, Matrix]:
    """Do the same for one normal, by Newton's method, which here can bisect if it stops gaining."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, z, spread, low, high, last_step, done = state
        _, (slope,), ((bend,),) = second_order(function, (clusters.of_groups(z),))
        slope, precision = clusters.total(slope) - z, 1 - clusters.total(bend)
        precision = jnp.where(precision > 0.25, precision, 1)
        low, high = jnp.where(slope > 0, z, low), jnp.where(slope < 0, z, high)
        newton = slope / precision
        found = jnp.abs(newton) * jnp.sqrt(precision) < _NEAR_ENOUGH
        gaining = found | (z + newton > low) & (z + newton < high) & (jnp.abs(newton) < 0.7 * last_step)
        # The prior alone pulls harder than a slope that has overflowed, so such a point is left for one nearer 0.
        middle = jnp.where(jnp.isnan(slope), z / 2, (jnp.maximum(low, z - 4) + jnp.minimum(high, z + 4)) / 2)
        step = jnp.where(done, 0, jnp.where(gaining, newton, middle - z))
        spread = jnp.where(done, spread, lax.rsqrt(precision))
        return count + 1, z + step, spread, low, high, jnp.abs(step), done | found | (step == 0)

    first = jnp.int32(0), zero, zero + 1, zero - jnp.inf, zero + jnp.inf, zero + 4, zero > 0
    mode, spread = lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & ~state[-1].all(), advance, first)[1:3]
    return (mode,), ((spread,),)


def adapted_rule(group_loglik: Objective, clusters: Clusters, dtype: Any) -> tuple[Vector, Array]:
    """Return each cluster's nodes, and the logs of their weights. `group_loglik` takes each group's z."""
    like = jax.eval_shape(group_loglik, (jnp.zeros((), dtype),) * clusters.normals)
    zero = jnp.zeros((1, *like.shape[1:-2], clusters.count, like.shape[-1]), like.dtype)
    function = _without_derivatives(group_loglik, clusters.of_groups((zero,) * clusters.normals))
    mode, root = (_modes_of_one if clusters.normals == 1 else _modes_of_several)(function, clusters, zero)
    nodes, log_weights = hermite_grid(clusters.nodes, clusters.normals)
    standard = tuple(column(x, zero) for x in nodes)
    z = tuple(centre + linalg.dot(row, standard[: len(row)]) for centre, row in zip(mode, root, strict=True))
    stretch = linalg.total(log(row[-1]) for row in root)
    return computed_once(
        (z, column(log_weights, zero) + stretch + (linalg.dot(standard, standard) - linalg.dot(z, z)) / 2)
    )


def log_total(terms: Array) -> tuple[Array, Array]:
    """The log of the sum of exponentials along the first axis, and each one's share of that sum."""
    terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)
    top = lax.stop_gradient(row_max(terms))
    top = jnp.where(jnp.isfinite(top), top, 0)
    # A term that counts for nothing may have overflowed in its derivatives.
    parts = computed_once(jnp.exp(jnp.where(terms - top > np.log(jnp.finfo(terms.dtype).tiny), terms - top, -jnp.inf)))
    total = row_sum(parts)
    return top + jnp.log(total), parts / total


def integrate(group_loglik: Objective, clusters: Clusters, dtype: Any) -> tuple[Array, Vector, Array]:
    """Each cluster's log-likelihood, and the posterior of its z as nodes and their chances."""
    z, log_weights = adapted_rule(group_loglik, clusters, dtype)
    loglik, chances = log_total(clusters.total(group_loglik(clusters.of_groups(z))) + log_weights)
    return loglik, z, chances


class Integrated(NamedTuple):
    """Each group's share of its cluster's log-likelihood, as a function of the groups' predictors.

    `conditional(predictors, z)` is each group's log-likelihood given z, and has a first axis for the nodes. In a
    resample of whole clusters, `repeats` says how often each was drawn.
    """

    conditional: Callable[[Vector, Vector], Array]
    clusters: Clusters
    repeats: Any = 1

    def after(self, before: Callable[[Vector], Vector]) -> "Integrated":
        return self._replace(conditional=lambda predictors, z: self.conditional(before(predictors), z))

    def posterior(self, predictors: Vector) -> tuple[Array, Vector, Array]:
        return integrate(functools.partial(self.conditional, predictors), self.clusters, predictors[0].dtype)

    def __call__(self, predictors: Vector) -> Array:
        return self.clusters.shared_out(self.repeats * self.posterior(predictors)[0])

    def derivatives(self, predictors: Vector) -> tuple[Array, Vector, Matrix, Vector]:
        """The clusters' log-likelihoods, and the posterior means of each group's gradient and Hessian.

        Last come the gradients' deviations at each node, scaled so that their products add up to a covariance.
        """
        clusters = self.clusters
        z, log_weights = adapted_rule(functools.partial(self.conditional, predictors), clusters, predictors[0].dtype)
        values, gradients, hessian = second_order(lambda at: self.conditional(at, clusters.of_groups(z)), predictors)
        loglik, chances = log_total(clusters.total(values) + log_weights)
        chances, repeats = computed_once(clusters.of_groups(chances)), self.repeats
        repeats = clusters.of_groups(repeats) if jnp.ndim(repeats) else repeats

        def mean(x: Array) -> Array:
            return row_sum(jnp.where(chances > 0, chances * x, 0))

        means, root = computed_once(tuple(map(mean, gradients))), jnp.sqrt(repeats * chances)
        deviations = tuple(jnp.where(root > 0, root * (x - m), 0) for x, m in zip(gradients, means, strict=True))
        curves = jax.tree.map(lambda x: repeats * mean(x), hessian)
        return self.repeats * loglik, tuple(repeats * x for x in means), curves, deviations
