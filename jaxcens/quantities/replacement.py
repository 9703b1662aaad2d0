"""Replacement at a set age, or at failure if that comes first (Barlow and Hunter 1960).

For the age t, the long-run cost for each unit of time is C(t) = (planned S(t) + unplanned F(t)) / M(t), where M(t) is
the integral of S up to t. It is least where h(t) M(t) - F(t) = planned / (unplanned - planned).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.numerics.logs import log
from jaxcens.numerics.rules import panels
from jaxcens.numerics.tolerances import largest_log
from jaxcens.numerics.vector import choose
from jaxcens.runtime.tracing import working_dtype

# The cumulative hazards between which S is integrated. It is 1 before the first, and 0 after the last.
_FAINT, _SPENT = 1e-9, 32.0
_SCANNED, _MAX_STEPS, _NODES = 32, 40, 40
# In log age. What lies further below an age adds nothing to the service by then.
_WIDEST = 30.0


class Costs(NamedTuple):
    planned: Any
    unplanned: Any


def _log_ages_at(dist: Any, hazards: Any) -> Array:
    """On a first axis. They only place a rule's nodes, so they need no derivatives."""
    dist = lax.stop_gradient(dist)
    lanes: Any = sum(map(jnp.zeros_like, jax.tree.leaves(dist)))
    return dist.time_at_hazard(jnp.asarray(hazards, working_dtype(dist)).reshape(-1, *[1] * lanes.ndim)).log + lanes


def _mean_service(dist: Any, span: Array, log_age: Array) -> Array:
    """M(t), where `span` has the log ages at which the hazard is faint and spent."""
    last = jnp.minimum(span[1], log_age)
    first = lax.stop_gradient(jnp.clip(span[0], last - _WIDEST, last))
    ages, weights = panels(jnp.stack([first, last]), _NODES)
    return jnp.exp(first) + (weights * jnp.exp(ages + dist.log_survival_at(Time.from_log(ages)))).sum(0)


def _log_cost(dist: Any, costs: Costs, service: Array, log_age: Array) -> Array:
    failed = -jnp.expm1(dist.log_survival_at(Time.from_log(log_age)))
    return log((costs.planned + (costs.unplanned - costs.planned) * failed) / service)


def log_cost_at(dist: Any, costs: Costs, log_age: Array) -> Array:
    """ln C(t)."""
    return _log_cost(dist, costs, _mean_service(dist, _log_ages_at(dist, [_FAINT, _SPENT]), log_age), log_age)


def _excess(given: tuple[Any, Costs, Array], log_age: Array) -> Array:
    """The log of the hazard over that at which it pays to replace."""
    dist, costs, span = given
    gain = jnp.log(costs.unplanned - costs.planned) + dist.log_hazard_at(Time.from_log(log_age))
    return gain - _log_cost(dist, costs, _mean_service(dist, span, log_age), log_age)


class _Best(NamedTuple):
    """Where it does not pay to replace, the log age is that at which the hazard is spent.

    `slope` is that of `_excess` there. It is infinite where the age does not move with the parameters.
    """

    log_age: Array
    slope: Array
    span: Array
    pays: Array


def _root(excess: Callable[[Array], Array], low: Array, start: Array, high: Array) -> tuple[Array, Array, Array]:
    """Newton's method within a bracket, with the value and the slope at its end. `high` may be infinite.

    A general search would spend most of its time on the many resamples whose hazard does not rise.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, low, x, high, _, _, done = state
        value, slope = jax.jvp(excess, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        trial = x - value / slope
        following = jnp.where((slope > 0) & (trial >= low) & (trial <= high), trial, (low + high) / 2)
        done |= ~(jnp.abs(following - x) > tolerance) | (following > largest_log(x.dtype) / 2)
        return count + 1, low, jnp.where(done, x, following), high, value, slope, done

    first = 0, low, start, high, 0 * start, 0 * start, jnp.isnan(start)
    last = lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~state[-1].all(), advance, first)
    return last[2], last[4], last[5]


def _best(dist: Any, costs: Costs) -> _Best:
    """Without derivatives. A scan finds the valley, and a search its bottom."""
    dist, ages = lax.stop_gradient(dist), _log_ages_at(dist, np.geomspace(_FAINT, _SPENT, _SCANNED))
    log_survival, span = dist.log_survival_at(Time.from_log(ages)), ages[:: _SCANNED - 1]
    before = jnp.concatenate([0 * log_survival[:1], log_survival[:-1]])
    services = jnp.cumsum(jnp.diff(jnp.exp(ages), axis=0, prepend=0) * jnp.exp((before + log_survival) / 2), 0)
    # The valley ends at a node where the hazard has risen enough to pay. Of several, the cheapest counts.
    log_costs = _log_cost(dist, costs, services, ages)
    is_past = jnp.log(costs.unplanned - costs.planned) + dist.log_hazard_at(Time.from_log(ages)) > log_costs
    place = jnp.argmin(jnp.where(is_past, log_costs, jnp.inf), 0)
    near = jnp.clip(place + np.array([-2, 0, 2]).reshape(-1, *[1] * place.ndim), 0, _SCANNED - 1)
    low, start, high = jnp.take_along_axis(ages, near, 0)
    low = jnp.where(place == 0, low - _WIDEST, low)
    bracket = choose(is_past.any(0), (low, start, high), (ages[-6], span[1], jnp.inf))
    age, miss, slope = _root(lambda x: _excess((dist, costs, span), x), *bracket)
    both = jnp.stack([age, span[1]])
    cost, never = _log_cost(dist, costs, _mean_service(dist, span[:, None], both), both)
    # Near the end of the span both costs are the same but for rounding. A hazard that jumps has no root there.
    is_root = (jnp.abs(miss) < float(jnp.finfo(age.dtype).eps) ** 0.4) & (slope > 0)
    pays = jnp.where(age > ages[-3], is_root, cost < never)
    return _Best(jnp.where(pays, age, span[1]), jnp.where(pays & is_root, slope, jnp.inf), span, pays)


def _followed(dist: Any, costs: Costs, best: _Best, order: int) -> Array:
    """The best log age with its derivatives up to this order. Each of Newton's steps from the root adds one."""
    age = best.log_age
    for _ in range(order):
        age -= _excess((dist, costs, best.span), age) / best.slope
    return age


def log_best_age(dist: Any, costs: Costs) -> Array:
    """Infinite where it is best to run to failure."""
    best = _best(dist, costs)
    return jnp.where(best.pays, _followed(dist, costs, best, 2), jnp.inf)


def log_least_cost(dist: Any, costs: Costs) -> Array:
    """The cost is level at the best age, so it needs one derivative fewer of that."""
    age = _followed(dist, costs, best := _best(dist, costs), 1)
    return _log_cost(dist, costs, _mean_service(dist, best.span, age), age)
