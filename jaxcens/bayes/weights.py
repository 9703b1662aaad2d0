"""Importance weights: how good they are, and what they give. They lie on a first axis, and add up to 1."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.numerics.vector import column, computed_once, row_sum

_TRIED_INTERVALS = 41


def effective_size(weights: Array) -> Array:
    return 1 / (weights**2).sum(0)


def pareto_k(weights: Array) -> Array:
    """The shape of a generalized Pareto distribution for the largest weights, by Zhang and Stephens's (2009) method."""
    size = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    largest = lax.top_k(weights.astype(jnp.float32), size + 1)[0]
    excess = jnp.maximum(largest[:-1] / largest[-1] - 1, 1e-7)
    grid = 1 - np.sqrt(30 / (np.arange(30, dtype=np.float32) + 0.5))
    thetas = 1 / excess[0] + grid / (3 * excess[size * 3 // 4])
    shapes = jnp.log1p(-thetas[:, None] * excess).mean(1)
    heights = jnp.nan_to_num(size * (jnp.log(-thetas / shapes) - shapes), nan=-jnp.inf)
    chances = jnp.exp(heights - heights.max())
    shape = jnp.log1p(-(chances * thetas).sum() / chances.sum() * excess).mean()
    return ((size * shape + 5) / (size + 10)).astype(weights.dtype)


def resampled_places(weights: Array, count: int) -> Array:
    """Of so many points with equal weights, by systematic resampling."""
    places = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(count, dtype=weights.dtype) + 0.5) / count)
    return jnp.minimum(places, len(weights) - 1)


def _in_order(values: Array, weights: Array) -> tuple[Array, ...]:
    """XLA sorts one array of integers far faster than a pair, so each value's last bits give way to its place."""
    if values.dtype != jnp.float64:
        return tuple(lax.sort((values, weights), dimension=0, is_stable=False, num_keys=1))
    bits, places = lax.bitcast_convert_type(values, jnp.int64), 2 ** len(values).bit_length() - 1
    keys = jnp.where(bits < 0, bits ^ (2**63 - 1), bits) & ~places | lax.broadcasted_iota(jnp.int64, bits.shape, 0)
    order = jnp.moveaxis(lax.sort(jnp.moveaxis(keys, 0, -1), is_stable=False), -1, 0) & places
    return tuple(jnp.take_along_axis(x, order, 0, mode="promise_in_bounds") for x in (values, weights))


def weighted_limits(values: Array, weights: Array, interval: str, level: float) -> tuple[Array, Array, Array]:
    """The lower limit, the median and the upper limit."""
    values, weights = computed_once(_in_order(values, weights))
    middles = computed_once(jnp.cumsum(weights, 0) - weights / 2)

    def quantiles(shares: Array) -> Array:
        wanted = column(shares, values)
        above = jnp.clip(
            row_sum((middles[:, None] < wanted).astype(values.dtype)).astype(jnp.int32), 1, len(values) - 1
        )
        (low, high), (first, last) = ([jnp.take_along_axis(x, above - i, 0) for i in (1, 0)] for x in (values, middles))
        return jnp.where(high > low, low + (high - low) * jnp.clip((wanted - first) / (last - first), 0, 1), low)

    lower, median, upper = quantiles(jnp.array([1 - level, 1, 1 + level]) / 2)
    if interval == "hpd":
        below = (1 - level) * (1 - np.cos(np.linspace(0.02, np.pi - 0.02, _TRIED_INTERVALS))) / 2
        lowers, uppers = jnp.split(quantiles(jnp.concatenate([below, below + level])), 2)
        best = jnp.argmin(jnp.nan_to_num(uppers - lowers, nan=jnp.inf), 0)[None]
        lower, upper = (jnp.take_along_axis(x, best, 0)[0] for x in (lowers, uppers))
    return lower, median, upper
