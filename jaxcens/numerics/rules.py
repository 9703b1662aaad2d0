"""Quadrature rules for integrals over a probability p, taken on the logit scale where the tails are tame."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.numerics.logs import log

_BACKBONE = (-40.0, -28.0, -18.0, -11.0, -6.0, -3.0, 0.0, 3.0, 6.0, 11.0, 18.0, 28.0, 40.0)
_STANDARD_STEPS = (-13.0, -8.0, -5.0, -2.5, 0.0, 2.5, 5.0, 8.0, 13.0)


def panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights between successive sorted edges, along the first axis."""
    nodes, weights = (
        jnp.asarray(part, edges.dtype).reshape(1, -1, *[1] * (edges.ndim - 1))
        for part in np.polynomial.legendre.leggauss(order)
    )
    middle, half = (edges[1:, None] + edges[:-1, None]) / 2, (edges[1:, None] - edges[:-1, None]) / 2
    flat = (-1, *edges.shape[1:])
    return (middle + half * nodes).reshape(flat), (half * weights).reshape(flat)


def rank_edges(rank: Any, n: int, dtype: Any) -> Array:
    """Logits that bracket where the `rank`-th of n uniform order statistics falls."""
    below, above = jnp.asarray(rank, dtype), jnp.asarray(n + 1 - rank, dtype)
    return jnp.log(below / above) + jnp.sqrt(1 / below + 1 / above) * jnp.asarray(_STANDARD_STEPS, dtype)


def logit_rule(edges: list[Array], dtype: Any) -> tuple[Array, Array]:
    """Logits y and weights that integrate over y, with a panel edge wherever the integrand jumps or turns."""
    every = jnp.concatenate([jnp.asarray(_BACKBONE, dtype), *map(jnp.atleast_1d, edges)])
    return panels(jnp.sort(jnp.clip(every, _BACKBONE[0], _BACKBONE[-1])), 16)


def log_beta_kernel(logit: Array, a: Any, b: Any) -> Array:
    """The log-density of the logit of a Beta(a, b) variable, less its constant."""
    return a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)


def beta_rule(a: Array, b: Array, size: int = 49) -> tuple[Array, Array]:
    """Logits and weights, on a new first axis, for expectations under Beta(a, b): a trapezoid rule after sinh."""
    steps = jnp.linspace(-3.0, 3.0, size, dtype=a.dtype).reshape(-1, *[1] * a.ndim)
    logit = jnp.log(a / b) + 2 * jnp.sqrt(1 / a + 1 / b) * jnp.sinh(steps)
    return logit, jax.nn.softmax(log_beta_kernel(logit, a, b) + jnp.log(jnp.cosh(steps)), axis=0)


def tanh_sinh(step: float = 1 / 14, reach: int = 45) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes v in (0, 1), 1 - v without rounding, and weights. Singularities at either end do it no harm."""
    t = step * np.arange(-reach, reach + 1)
    node, rest = 1 / (1 + np.exp(-np.pi * np.sinh(t))), 1 / (1 + np.exp(np.pi * np.sinh(t)))
    weight = np.cosh(t) * node * rest
    return node, rest, weight / weight.sum()


def cut_exponential_rule(span: Array) -> tuple[Array, Array]:
    """Nodes and weights, on a new first axis, for expectations under a unit exponential that is cut off at `span`."""
    share, rest, weight = (jnp.asarray(x, span.dtype).reshape(-1, *[1] * span.ndim) for x in tanh_sinh())
    failed = share * -jnp.expm1(-span)
    early = -jnp.log1p(-jnp.minimum(failed, 0.5))
    return jnp.where(failed < 0.5, early, -log(rest + share * jnp.exp(-span))), weight


def exponential_rule(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for expectations under a unit exponential: the trapezoid rule in its log."""
    nodes = np.exp(np.arange(-36, 6.5, step))
    return nodes, step * nodes * np.exp(-nodes)


@functools.cache
def normal_points(count: int, size: int) -> np.ndarray:
    """Return points of so many standard normals, with the axes (normal, point), that are spread far more evenly than
    by chance.

    Each normal takes the middle of each of `count` equally likely cells once. The first takes them in order, and the
    others in the orders of irrational steps.
    """
    from scipy import special

    root = functools.reduce(lambda x, _: (1 + x) ** (1 / max(size, 2)), range(60), 2.0)
    steps = np.append(1 / count, root ** -np.arange(1.0, size))
    ranks = np.argsort(np.argsort(np.outer(steps, np.arange(count) + 0.5) % 1))
    return special.ndtri((ranks + 0.5) / count)
