"""Expectations under a lifetime distribution, by quadrature."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.numerics.rules import exponential_rule, panels
from jaxcens.numerics.tolerances import largest_log
from jaxcens.numerics.vector import choose, column
from jaxcens.runtime.tracing import working_dtype

_NODES_IN_A_RUN = 10
_PANEL_ORDER = 10
_SMOOTH_NODES = (72, 400)
# A jump in the density can put the rule out by this much.
_MOST_MISSED = 0.03
# Log cumulative hazards, spaced so that one panel between neighbours integrates a density to about ten digits.
_FAINT = (-36, -30, -24, -19, -15, -11, -8, -6, -4, -3)
_CENTRAL = (-2, -1.25, -0.5, 0, 0.5, 1, 1.5, 2, 2.5, 3)
_FAR = (3.4, 3.8, 4.2, 4.6, 5, 5.3, 5.6, 5.9, 6.2, 6.45)


def _times(dist: Any, hazards: Array) -> Time:
    if not dist._has_quantile_formula():  # a few at a time, so that the far tail's slow searches hold up no others
        runs = hazards.reshape(-1, _NODES_IN_A_RUN, *hazards.shape[1:])
        return jax.tree.map(jnp.concatenate, jax.lax.map(dist.time_at_hazard, runs))
    if dist._real_line or not dist._defines("quantile"):
        return dist.time_at_hazard(hazards)
    # quantile(p) cannot tell a p near 1 from 1. Farther out the tail goes on as a power, which keeps a heavy one heavy.
    reach = -0.7 * jnp.log(jnp.finfo(hazards.dtype).eps)
    nearer, last = (dist.time_at_hazard(x).log for x in (reach - 2, reach))
    beyond = Time.from_log(last + (last - nearer) / 2 * jnp.maximum(hazards - reach, 0))
    return choose(hazards > reach, beyond, dist.time_at_hazard(jnp.minimum(hazards, reach)))


def expectation(dist: Any, function: Callable[[Time], Array], survived: Any = 0) -> Array:
    """E[function(T)] of a unit that has `survived` that cumulative hazard, as an average over the quantiles.

    It is infinite if the far tail counts.
    """
    depth, dtype = max(map(jnp.ndim, jax.tree.leaves(dist))), working_dtype(dist)
    nodes, weights = (x.reshape(-1, *[1] * depth) for x in exponential_rule(0.25))
    values = function(_times(dist, jnp.asarray(nodes, dtype) + survived))
    # A formula may break down where next to nothing survives. The last term before that judges the tail.
    broken = jnp.isnan(values) & (weights < jnp.finfo(dtype).eps ** 0.75)
    terms = jnp.where((weights > jnp.finfo(dtype).tiny) & ~broken, weights * values, 0)
    last = jnp.where(jnp.roll(broken, -1, axis=0).at[-1].set(True) & (nodes > 1), terms, 0).max(0)
    return jnp.where(last > 1e-6 * jnp.abs(terms).sum(0), jnp.inf, terms.sum(0))


def landmark_hazards(dtype: Any, farthest: float = np.inf) -> np.ndarray:
    return np.minimum(np.exp([*_FAINT, *_CENTRAL, *_FAR]), min(farthest, -0.9 * np.log(jnp.finfo(dtype).tiny)))  # type: ignore[no-any-return]


def landmarks(dist: Any, farthest: float = np.inf, survived: Any = 0) -> Time:
    """Times, on a new first axis, between which the distribution is smooth. They end at the hazard `farthest`."""
    dist, survived = jax.lax.stop_gradient((dist, survived))
    depth, dtype = max(map(jnp.ndim, jax.tree.leaves(dist))), working_dtype(dist)
    return _times(dist, jnp.asarray(landmark_hazards(dtype, farthest), dtype).reshape(-1, *[1] * depth) + survived)


def panels_at(edges: Sequence[Array], lowest: Any, highest: Any) -> tuple[Array, Array]:
    """Nodes and weights for an integral between two limits, with a panel edge at each of these."""
    every = jnp.concatenate(jnp.broadcast_arrays(*edges))
    every = jnp.clip(jnp.where(jnp.isnan(every), highest, every), lowest, highest)
    return panels(jnp.sort(jax.lax.stop_gradient(every), axis=0), _PANEL_ORDER)


def expectation_on_panels(
    dist: Any, function: Callable[[Time], Array], edges: Sequence[Array], lowest: Any, highest: Any
) -> Array:
    """E[function(T)] between two places on the family's axis, as an integral of the density.

    This serves a distribution with parts of different widths, whose quantiles turn too sharply for `expectation`.
    """
    reach = np.inf if dist._real_line else largest_log(edges[0].dtype)
    nodes, widths = panels_at(edges, jnp.maximum(lowest, -reach), jnp.minimum(highest, reach))
    times = dist._time_on_axis(nodes)
    log_density = dist.log_density_at(times) + (0 if dist._real_line else nodes)
    weights = widths * jnp.exp(log_density - jax.lax.stop_gradient(jnp.where(widths > 0, log_density, -jnp.inf).max(0)))
    weights /= weights.sum(0)
    terms = jnp.where(weights > jnp.finfo(weights.dtype).tiny, weights * function(times), 0)
    last = jnp.where(nodes >= jnp.where(terms != 0, nodes, -jnp.inf).max(0), terms, 0).max(0)
    return jnp.where(last > 1e-6 * jnp.abs(terms).sum(0), jnp.inf, terms.sum(0))


def smooth_entropy(dist: Any) -> Array:
    """-E[ln f(T)] for a family without ends, by the trapezoid rule on the log of time.

    The nodes are spread about three rough quantiles and carry no derivative, so none is taken of a root. More are used
    where the density does not add up to 1 on them, and the result is NaN if it is still far from that.
    """
    dtype, frozen = working_dtype(dist), jax.lax.stop_gradient(dist)
    like, eps = jnp.asarray(sum(jnp.zeros_like(x, dtype) for x in jax.tree.leaves(frozen)))[None], jnp.finfo(dtype).eps
    low, middle, high = _rough_log_times(frozen, column([0.05, 0.7, 3.0], like) + like)
    unit = 2 * jnp.minimum(middle - low, high - middle)
    first, last = (jnp.arcsinh(12 * (x - middle) / unit) for x in (low, high))

    def on_nodes(count: int) -> tuple[Array, Array]:
        """The entropy, and how far the density is from adding up to 1."""
        stretch = jnp.exp(first + (last - first) * column(np.linspace(0, 1, count), like))
        nodes = middle + unit * (stretch - 1 / stretch) / 2
        widths = unit * (stretch + 1 / stretch) / 2 * (last - first) / (count - 1)
        # Far out, where a formula may have no value, a node is put back among the others, and given no weight.
        mass = widths * jnp.exp(frozen.log_density_at(Time.from_log(nodes)) + nodes)
        nodes, widths = choose((mass > eps) & (mass < 1), (nodes, widths), (middle + 0 * nodes, 0 * widths))
        weights = widths * jnp.exp((log_density := dist.log_density_at(Time.from_log(nodes))) + nodes)
        return -(weights * log_density).sum(0) / weights.sum(0), jax.lax.stop_gradient(jnp.abs(weights.sum(0) - 1))

    few = on_nodes(_SMOOTH_NODES[0])
    is_rough = few[1] > eps**0.5
    found, miss = jax.lax.cond(is_rough.any(), lambda: choose(is_rough, on_nodes(_SMOOTH_NODES[1]), few), lambda: few)
    return jnp.where(miss < _MOST_MISSED, found, jnp.nan)


def _rough_log_times(dist: Any, hazards: Array) -> Array:
    """By a fixed number of bisections, which is a far shorter program than an exact search."""
    start = dist._rough_log_time(jnp.zeros_like(hazards))

    def bisected(x: Array, step: Array) -> tuple[Array, None]:
        excess = dist.log_survival_at(Time.from_log(x)) + hazards
        return x + jnp.where(jnp.where(jnp.isnan(excess), x < start, excess > 0), step, -step), None

    return jax.lax.scan(bisected, start, jnp.asarray(2.0 ** np.arange(8, -18, -1), hazards.dtype))[0]
