"""One quantity's posterior distribution, from its values on a grid: quantiles and the shortest interval.

A weighted count of grid points would be a staircase. Instead the mass along each grid line is interpolated as a
cubic in the quantity, and the lines are added up. All of it is on the quantity's real-line scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.families.base import Range
from jaxcens.numerics.vector import column, computed_once, log, row_sum

_SPLITS = (-16, -12, -9, -6.5, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6.5, 9, 12, 16)
_HALVINGS = 22


def stretched(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    """Nodes from `low` to `high` that are even near 0 and spread out beyond about 1, and the spacing at each."""
    begin, end = jnp.arcsinh(low), jnp.arcsinh(high)
    step = (end - begin) / (size - 1)
    growth = jnp.exp(computed_once(begin) + computed_once(step) * column(range(size), begin[None]))
    return (growth - 1 / growth) / 2, step * (growth + 1 / growth) / 2


def _line_cdf(values: Array, weights: Array, at: Array) -> tuple[Array, Array]:
    """One line's mass below each of `at`, and its density there."""
    edges = [(2, 2)] + [(0, 0)] * (values.ndim - 1)
    w, q = jnp.pad(weights, edges), jnp.pad(values, edges, mode="edge")
    mass = jnp.maximum(802 * (w[2:-3] + w[3:-2]) - 93 * (w[1:-4] + w[4:-1]) + 11 * (w[:-5] + w[5:]), 0) / 1440
    speed = jnp.abs(8 * (q[3:-1] - q[1:-3]) - (q[4:] - q[:-4])) / 12
    rising, width = values[1:] >= values[:-1], jnp.maximum(jnp.abs(values[1:] - values[:-1]), 1e-150)
    # Limiting the end slopes keeps each cubic rising, also where the quantity turns.
    one, other = (jnp.fmin(weights[s] * width / speed[s], 3 * mass) for s in (slice(-1), slice(1, None)))
    start, end = jnp.where(rising, one, other), jnp.where(rising, other, one)
    pieces = jnp.minimum(values[1:], values[:-1]), 1 / width, start, 3 * mass - 2 * start - end, start + end - 2 * mass
    low, scale, a, b, c = (x[:, None] for x in computed_once(pieces))
    f = jnp.clip((at - low) * scale, 0, 1)
    density = jnp.where((at >= low) & (f < 1), scale * (a + f * (2 * b + 3 * c * f)), 0)
    return row_sum(f * (a + f * (b + f * c))), row_sum(density)


class Marginal(NamedTuple):
    """A table along the first axis: values, their normal scores, and the log density."""

    at: Array
    score: Array
    log_density: Array

    @classmethod
    def of(cls, values: Array, weights: Array, at: Array) -> "Marginal":
        """`values` and `weights` have the axes (line, node, lanes...)."""

        def add(sums: Any, line: Any) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, sums, _line_cdf(*line, jnp.concatenate([at, at[-1:] + jnp.inf]))), None

        zero = jnp.zeros((len(at) + 1, *at.shape[1:]), at.dtype)
        (below, density), _ = lax.scan(add, (zero, zero), (values, weights))
        score = ndtri(jnp.clip(below[:-1] / below[-1], 1e-13, 1 - 1e-13))
        return computed_once(cls(at, score, log(jnp.maximum(density[:-1] / below[-1], 1e-300))))

    def quantile(self, p: Array) -> tuple[Array, Array]:
        """The quantiles for shares `p` on a first axis, and the log density at each.

        The value is nearly linear in its normal score, so a cubic through that is very accurate.
        """
        z, size = ndtri(p), len(self.at)
        below = jnp.clip(row_sum((self.score[:, None] <= z).astype(z.dtype)).astype(jnp.int32) - 1, 0, size - 2)

        def take(table: Array, index: Array) -> Array:
            return jnp.take_along_axis(table, index, axis=0, mode="clip")

        (x0, z0, d0), (x1, z1, d1) = ([take(table, below + i) for table in self] for i in (0, 1))
        f = jnp.clip((z - z0) / jnp.maximum(z1 - z0, 1e-300), 0, 1)
        start, end = (
            jnp.fmin((z1 - z0) * jnp.exp(-(score**2) / 2 - d) / (2 * jnp.pi) ** 0.5, 3 * (x1 - x0))
            for score, d in ((z0, d0), (z1, d1))
        )
        value = x0 + f * (start + f * (3 * (x1 - x0) - 2 * start - end + f * (start + end - 2 * (x1 - x0))))
        first = jnp.clip(below - 1, 0, size - 4)
        xs, ds = ([take(table, first + i) for i in range(4)] for table in (self.at, self.log_density))
        for order in range(1, 4):  # Neville's scheme
            ds = [
                ((value - xs[i]) * ds[i + 1] - (value - xs[i + order]) * ds[i]) / (xs[i + order] - xs[i])
                for i in range(4 - order)
            ]
        return value, jnp.clip(ds[0], jnp.minimum(d0, d1) - 0.1, jnp.maximum(d0, d1) + 0.1)

    def shortest_split(self, level: float, scale: Range) -> Array:
        """The share of the posterior below the interval that is shortest on the quantity's own scale."""

        def ends(splits: Array) -> tuple[Array, Array]:
            below = (1 - level) * jax.nn.sigmoid(splits)
            x, log_density = self.quantile(jnp.concatenate([below, below + level]))
            value, stretch = jax.jvp(scale.from_line, (x,), (jnp.ones_like(x),))
            natural = log_density - log(jnp.abs(stretch))
            return jnp.abs(value[len(splits) :] - value[: len(splits)]), natural[len(splits) :] > natural[: len(splits)]

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            move_up = ends(middle[None])[1][0]
            return jnp.where(move_up, middle, bracket[0]), jnp.where(move_up, bracket[1], middle)

        splits = jnp.asarray(_SPLITS, self.at.dtype)
        best = jnp.argmin(ends(jnp.broadcast_to(column(splits, self.at), (len(splits), *self.at.shape[1:])))[0], axis=0)
        bracket = splits[jnp.maximum(best - 1, 0)], splits[jnp.minimum(best + 1, len(splits) - 1)]
        return (1 - level) * jax.nn.sigmoid(lax.fori_loop(0, _HALVINGS, halve, bracket)[0])
