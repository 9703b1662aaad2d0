"""One quantity's posterior distribution, from its values on a grid: quantiles and the shortest interval.

A weighted count of grid points would be a staircase. Instead the mass along each grid line is interpolated as a
quintic in the quantity, and the lines are added up. All of it is on the quantity's link scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.numerics import linalg
from jaxcens.numerics.logs import log
from jaxcens.numerics.vector import column, computed_once, row_sum

# The shortest interval is sought over logits of the lower tail's share, from -16 to 16, in three ever finer passes.
_PASSES = (64, 8, 1)
_TRIALS = np.arange(-8, 9)
# From six successive table entries to the coefficients of the quintic through them, highest power first.
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4.0)))
# From the ten nearest nodes to the integral of the polynomial through them, over the cell in their middle.
_OVER_A_CELL = np.linalg.solve(np.vander(np.arange(-4.0, 6.0), increasing=True).T, 1 / np.arange(1, 11))


class Stretch(NamedTuple):
    """Nodes sinh(begin + i step): even near 0, and spreading out beyond about 1."""

    begin: Array
    step: Array

    @classmethod
    def between(cls, low: Array, high: Array, size: int) -> "Stretch":
        begin = jnp.arcsinh(low)
        return computed_once(cls(begin, (jnp.arcsinh(high) - begin) / (size - 1)))

    def at(self, index: Array) -> tuple[Array, Array]:
        """The node, and the spacing there."""
        growth = jnp.exp(self.begin + self.step * index)
        return (growth - 1 / growth) / 2, self.step * (growth + 1 / growth) / 2

    def nodes(self, size: int) -> tuple[Array, Array]:
        return computed_once(self.at(column(range(size), self.begin[None])))


def _slopes(x: Array) -> Array:
    """Differentiate along the first axis, from five nodes at a time."""
    x = computed_once(x[np.clip(np.arange(-2, len(x) + 2), 0, len(x) - 1)])
    return (8 * (x[3:-1] - x[1:-3]) - (x[4:] - x[:-4])) / 12


def mass_in_cells(weights: Array) -> Array:
    """Return the mass between each node on the first axis and the next."""
    size, reach = len(weights), len(_OVER_A_CELL) // 2 - 1
    w = computed_once(weights[np.clip(np.arange(-reach, size + reach), 0, size - 1)])
    return jnp.maximum(linalg.total(float(share) * w[k : k + size - 1] for k, share in enumerate(_OVER_A_CELL)), 0)


def _line_cdf(values: Array, weights: Array, at: Array) -> Array:
    """Return one line's mass below each of `at`."""
    mass, speed = computed_once((mass_in_cells(weights), _slopes(values)))
    density = computed_once(weights / jnp.maximum(jnp.abs(speed), 1e-150))
    bend = density * _slopes(log(density)) / speed
    bend = computed_once(jnp.where(jnp.abs(bend) < jnp.inf, bend, 0))
    rising, width = values[1:] >= values[:-1], jnp.maximum(jnp.abs(values[1:] - values[:-1]), 1e-150)

    def at_the_ends(x: Array) -> tuple[Array, Array]:
        return jnp.where(rising, x[:-1], x[1:]), jnp.where(rising, x[1:], x[:-1])

    # Limiting the end slopes keeps each cubic rising, also where the quantity turns.
    start, end = (jnp.minimum(x * width, 3 * mass) for x in at_the_ends(density))
    square, cube = 3 * mass - 2 * start - end, start + end - 2 * mass
    # Two further terms give it the right curvature at its ends, wherever that is a small change.
    first, last = (
        x * width**2 / 2 - own for x, own in zip(at_the_ends(bend), (square, square + 3 * cube), strict=True)
    )
    is_small = jnp.abs(first) + jnp.abs(last) < 2 * mass
    pieces = start, square, cube, jnp.where(is_small, first, 0), jnp.where(is_small, last - first, 0)
    low, scale, a, b, c, d, e = computed_once(jnp.stack([jnp.minimum(values[1:], values[:-1]), 1 / width, *pieces]))[
        :, :, None
    ]
    f = jnp.clip((at - low) * scale, 0, 1)
    return row_sum(f * (a + f * (b + f * c + (1 - f) ** 2 * (d + f * e))))


def places_of_scores(score: Array, z: Array) -> tuple[Array, Array]:
    """Return where among its nodes a rising table of scores reaches each of `z`, and its slope there."""
    size = len(score)
    cell = jnp.clip(row_sum((score[:, None] <= z).astype(z.dtype)).astype(jnp.int32) - 1, 0, size - 2)
    middle = jnp.clip(cell, 2, size - 4)
    window = jnp.arange(-2, 4, dtype=jnp.int32).reshape(-1, *[1] * z.ndim)
    near = jnp.take_along_axis(score, (middle + window).reshape(-1, *z.shape[1:]), axis=0, mode="clip")
    near = computed_once(near).reshape(6, *z.shape)
    powers = computed_once((jnp.asarray(_QUINTIC.T, z.dtype).reshape(6, 6, *[1] * z.ndim) * near[:, None]).sum(axis=0))
    low = (cell - middle).astype(z.dtype)

    def newton(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        f, value, rise = state[0], powers[0], jnp.zeros_like(state[0])
        for coefficient in powers[1:]:
            value, rise = value * f + coefficient, rise * f + value
        rise = jnp.maximum(rise, 1e-3)
        return jnp.clip(f + (z - value) / rise, low, low + 1), rise

    f, rise = lax.fori_loop(0, 4, newton, (low + 0.5, low))
    return middle + f, rise


class Marginal(NamedTuple):
    """The normal score of the distribution function at each node of a stretch, which is close to a straight line."""

    stretch: Stretch
    score: Array

    @classmethod
    def of(cls, values: Array, weights: Array, stretch: Stretch, size: int) -> "Marginal":
        """`values` and `weights` have the axes (line, node, lanes...)."""
        at = stretch.nodes(size + 1)[0].at[-1].set(jnp.inf)

        def add(sums: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
            return sums + _line_cdf(*line, at), None

        below, _ = lax.scan(add, jnp.zeros_like(at), (values, weights))
        return cls(stretch, computed_once(ndtri(jnp.clip(below[:-1] / below[-1], 1e-13, 1 - 1e-13))))

    def at_scores(self, z: Array) -> tuple[Array, Array]:
        """The quantiles with normal scores `z`, on a first axis, and the log density at each, up to a constant."""
        place, rise = places_of_scores(self.score, z)
        value, spacing = self.stretch.at(place)
        return value, log(rise / spacing) - z**2 / 2

    def _shaped(self, values: Any) -> Array:
        return jnp.broadcast_to(column(values, self.score), (len(values), *self.score.shape[1:]))

    def equal_tailed(self, level: float) -> Array:
        """The lower limit, the median and the upper limit, on a first axis."""
        return self.at_scores(self._shaped(ndtri(0.5 + level * jnp.array([-0.5, 0, 0.5], self.score.dtype))))[0]

    def shortest(self, level: float, natural: Callable[[Array], Array]) -> Array:
        """The same for the interval that is shortest on the `natural` scale, whose ends have equal density there."""
        middle, count = _PASSES[0] * _TRIALS[-1], len(_TRIALS)
        shares = jnp.asarray(1 / (1 + np.exp(-np.linspace(-16, 16, 2 * middle + 1))), self.score.dtype)
        lower_scores = computed_once(ndtri((1 - level) * shares))

        def refine(state: tuple[Array, Array], stride: Array) -> tuple[tuple[Array, Array], None]:
            index = jnp.clip(state[0] + stride * self._shaped(_TRIALS).astype(jnp.int32), 0, 2 * middle)
            scores = jnp.concatenate([lower_scores[index], -lower_scores[2 * middle - index], self._shaped([0])])
            x, log_density = computed_once(self.at_scores(computed_once(scores)))
            value, stretch = jax.jvp(natural, (x,), (jnp.ones_like(x),))
            width, tilt = (y[count:-1] - y[:count] for y in computed_once((value, log_density - log(jnp.abs(stretch)))))
            # Widths find the right valley, but are too flat at its bottom to find that.
            loss = jnp.abs(jnp.where(stride == _PASSES[0], width, tilt))
            best = jnp.argmin(jnp.where(jnp.isnan(loss), jnp.inf, loss), axis=0)
            pair = jnp.stack([best, jnp.where(best == count - 1, best - 1, best + 1)])
            table = jnp.stack([x[:count], x[count:-1], tilt, index.astype(x.dtype)], axis=1)
            found, beside = jnp.take_along_axis(table, pair[:, None], axis=0, mode="clip")
            share = jnp.clip(jnp.nan_to_num(found[2] / (found[2] - beside[2])), -1, 1)
            lower, upper = found[:2] + share * (beside[:2] - found[:2])
            return (found[3].astype(jnp.int32), jnp.stack([lower, x[-1], upper])), None

        start = jnp.full(self.score.shape[1:], middle, jnp.int32), self._shaped([0, 0, 0])
        return lax.scan(refine, start, jnp.asarray(_PASSES, jnp.int32))[0][1]
