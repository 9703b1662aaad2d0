"""A grid that follows the ridge of a posterior in one or two parameters, out to where it is negligible."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.marginal import Stretch
from jaxcens.bayes.posterior import Posterior
from jaxcens.estimators.base import Estimate
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.logs import log, or_impossible
from jaxcens.numerics.vector import choose, column, computed_once, row_max, row_sum

EVEN_WITHIN = 3.0
# A grid with fewer nodes than this is a first attempt, which does not reach as far.
FINE = 40
_FALL_AT_THE_EDGE = {False: 25.0, True: 45.0}
_MOST_PASSES, _FARTHEST = 10, 2000.0
# Halving the spacing about squares the trapezoid rule's error, so half the nodes need only be roughly right.
_MOST_ERROR_OF_HALF = {False: 5e-3, True: 3e-4}


class Grid(NamedTuple):
    """Coordinates and weights with the axes (last coordinate, first coordinate, lanes...)."""

    u: Vector
    weight: Array
    log_weight: Array
    is_too_coarse: Array


def sums(x: Array, *masks: np.ndarray) -> Array:
    """Sum over the points of a grid that each mask has, in one matrix product. The sums lie on a first axis."""
    matrix = jnp.asarray(np.reshape(masks, (len(masks), -1)), x.dtype)
    flat = computed_once(x).reshape(matrix.shape[1], -1)
    return jnp.matmul(matrix, flat, precision="highest").reshape(len(masks), *x.shape[2:])


class _Nodes(NamedTuple):
    """Offsets from the mode in standard deviations, their spacings, and what was found at them."""

    offsets: Array
    spacing: Array
    found: Any
    is_open_ended: Any = False


def _better_ends(offsets: Array, log_density: Array, edge: float) -> tuple[Array, Array, Array]:
    """Return how far to go on each side for the density to fall by `edge`, and if the nodes do about that already.

    Last comes whether they stop short of it.
    """
    top = row_max(log_density)
    # Like the distance itself for a normal density, and 1 where the fall is enough.
    depth = jnp.sqrt(jnp.where(top > -jnp.inf, top - log_density, 0) / edge)
    away, depth = jnp.stack([-offsets[::-1], offsets], 1), jnp.stack([depth[::-1], depth], 1)
    share = jnp.where(depth[1:] < 2, jnp.clip((1 - depth[:-1]) / (depth[1:] - depth[:-1]), 0, 1), 1)
    crossing = jnp.where(depth[:-1] < 1, away[:-1] + share * (away[1:] - away[:-1]), 1).max(0)
    is_short = (depth[-1] < 0.92) & (top > -jnp.inf)
    ends = jnp.where(is_short, jnp.minimum(away[-1] * jnp.minimum(depth[-1] ** -2, 4), _FARTHEST), crossing)
    fits = jnp.where(is_short, away[-1] > 0.9 * _FARTHEST, (away[-1] < 1.2 * crossing) | (top == -jnp.inf))
    return ends, fits.all(0), is_short.any(0)


def _likely_ends(log_density: Callable[[Array], Array], like: Array, size: int) -> Array:
    """Guess the ends from the density along one line, which costs little beside a whole grid."""
    offsets = column(EVEN_WITHIN * np.sinh(np.linspace(-3, 3, 15)), like[None]) + jnp.zeros_like(like)
    found = log_density(offsets)
    found = computed_once(or_impossible(found))
    return 1.05 * _better_ends(offsets, found, _FALL_AT_THE_EDGE[size >= FINE])[0]


def _fitted_nodes(
    evaluate: Callable[[Array, _Nodes], tuple[Array, Any]], nothing_found: Any, like: Array, size: int, ends: Any = None
) -> _Nodes:
    """Move the ends of the nodes until they lie about where the density has become negligible.

    `evaluate(offsets, before)` returns the log density and what else it found there. `before` are the nodes of the last
    pass, whose spacing is 0 if there was none. The first `ends` are those of a normal.
    """
    edge = _FALL_AT_THE_EDGE[size >= FINE]

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, ends, fits, before = state
        offsets, spacing = Stretch.between(-ends[0] / EVEN_WITHIN, ends[1] / EVEN_WITHIN, size).nodes(size)
        log_density, found = evaluate(offsets := EVEN_WITHIN * offsets, before)
        log_density = computed_once(or_impossible(log_density))
        *after, is_short = _better_ends(offsets, log_density, edge)
        return count + 1, *choose(fits, state[1:], (*after, _Nodes(offsets, spacing, found, is_short)))

    nothing, no = jnp.zeros((size, *like.shape), like.dtype), jnp.zeros(like.shape, bool)
    ends = nothing[:2] + (1.1 * (2 * edge) ** 0.5 if ends is None else ends)
    first = 0, ends, no | jnp.isnan(like), _Nodes(nothing, nothing, nothing_found, ~no)
    return lax.while_loop(lambda state: (state[0] < _MOST_PASSES) & ~state[2].all(), advance, first)[3]


def _between_nodes(nodes: Array, values: Vector, places: Array) -> Vector:
    """Interpolate each of the values along the first axis by straight lines, and hold it level beyond the nodes."""
    shares = jnp.clip((places - nodes[:-1, None]) / (nodes[1:] - nodes[:-1])[:, None], 0, 1)
    both = computed_once(jnp.stack(values, 1))
    return tuple(both[0][:, None] + row_sum(shares[:, None] * (both[1:] - both[:-1])[:, :, None]))


def _of_two(posterior: Posterior, mode: Estimate, covariance: Any, size: int) -> tuple[Vector, Array, Array]:
    """Return the coordinates, the log of the density times the spacing, and whether the nodes stop short."""
    centre, spread = mode.params[0], jnp.sqrt(covariance[0][0])
    tilt, within = covariance[0][1] / spread, jnp.sqrt(covariance[1][1] - covariance[0][1] ** 2 / covariance[0][0])

    def along_the_ridge(offsets: Array, before: _Nodes) -> tuple[Array, Any]:
        # The first guess follows the ridge near the mode only, since the ridge bends.
        guess = mode.params[1] + jnp.clip(offsets, -4, 4) * tilt, within + jnp.zeros_like(offsets)
        if posterior.searches_for_peaks:
            known = _between_nodes(before.offsets, before.found[:2], offsets)
            guess = choose((before.spacing > 0) & jnp.isfinite(sum(known)) & (known[1] > 0), known, guess)
        peak = posterior.peaks(centre + offsets * spread, *guess, 8 / size**2)
        return posterior.structure.total(peak.height + log(peak.spread)), peak[:3]

    like = mode.params[1]
    outer = _fitted_nodes(along_the_ridge, (jnp.zeros((size, *like.shape), like.dtype),) * 3, centre, size)
    first, (ridge, width, height) = computed_once(centre + outer.offsets * spread), outer.found
    is_shared = posterior.structure.is_joint and bool(posterior.own)
    top = posterior.local_density(mode.params) if is_shared else mode.loglik

    def of_others(each: Array) -> Array:
        """Return for each group the sum of the other groups' terms, which may be minus infinity."""
        return jnp.where(np.eye(each.shape[-2], dtype=bool)[..., None], 0, each[..., None, :, :]).sum(-2)

    def across_it(offsets: Array, _: _Nodes) -> tuple[Array, Any]:
        values = posterior.across(first, (ridge, width, height), offsets[:, None]) - top + log(width)
        values = computed_once(or_impossible(values))
        return (values + of_others(or_impossible(height + log(width)))).max(1) if is_shared else values.max(1), values

    at_the_mode = mode.params[1][None], within[None], top[None]
    ends = _likely_ends(lambda offsets: posterior.across(centre[None], at_the_mode, offsets[:, None])[:, 0], like, size)
    inner = _fitted_nodes(across_it, jnp.zeros((size, *ridge.shape), first.dtype), like, size, ends)
    log_weight = inner.found + computed_once(log(outer.spacing)) + computed_once(log(inner.spacing))[:, None]
    if is_shared:  # given what they share the groups are independent, so the others' own coordinates are summed out
        log_weight += of_others(jax.nn.logsumexp(inner.found + log(inner.spacing)[:, None], 0))
    u = first, computed_once(ridge + inner.offsets[:, None] * width)
    return u, log_weight, outer.is_open_ended | inner.is_open_ended


def grid_of(posterior: Posterior, mode: Estimate, size: int) -> Grid:
    """Lay `size` nodes along each coordinate, and check the rule against that of every other node."""
    covariance: Any = posterior.structure.of_groups(mode.covariance)
    covariance = [[x[: len(mode.params[max(i, j)])] for j, x in enumerate(row)] for i, row in enumerate(covariance)]
    u: Vector
    if len(mode.params) == 2:
        u, log_weight, is_open_ended = _of_two(posterior, mode, covariance, size)
    else:
        centre, spread = mode.params[0], jnp.sqrt(covariance[0][0])

        def evaluate(offsets: Array, _: _Nodes) -> tuple[Array, Any]:
            return (values := posterior.at_many((centre + offsets * spread,)) - mode.loglik), values

        nodes = _fitted_nodes(evaluate, jnp.zeros((size, *centre.shape), centre.dtype), centre, size)
        u, is_open_ended = ((centre + nodes.offsets * spread)[None],), nodes.is_open_ended
        log_weight = (nodes.found + log(nodes.spacing))[None]
    log_weight = computed_once(or_impossible(log_weight))
    weight, every = computed_once(jnp.exp(log_weight)), np.ones(log_weight.shape[:2])
    is_even = np.indices(every.shape) % 2 == 0
    total, *halves = sums(weight, every, *(2 * is_even[-len(u) :]))
    is_rough = ~(jnp.abs(jnp.stack(halves) / total - 1) < _MOST_ERROR_OF_HALF[size >= FINE]).all(0)
    weight, log_weight = computed_once((weight / total, log_weight - computed_once(log(total))))
    return Grid(u, weight, log_weight, is_open_ended | is_rough)
