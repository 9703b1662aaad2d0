"""Replacement at a set age, or at failure if that comes first (Barlow and Hunter 1960).

For the age t, the long-run cost for each unit of time is C(t) = (planned S(t) + unplanned F(t)) / M(t), where M(t) is
the integral of S up to t. It is least where h(t) M(t) - F(t) = planned / (unplanned - planned).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.numerics.logs import log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.rules import tanh_sinh
from jaxcens.numerics.tolerances import largest_log
from jaxcens.runtime.tracing import working_dtype

# The cumulative hazards between which S is integrated. It is 1 before the first, and 0 after the last.
_FAINT, _SPENT = 1e-9, 32.0
_SCANNED = 48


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
    first, last = jnp.minimum(span[0], lax.stop_gradient(log_age)), jnp.minimum(span[1], log_age)
    share, _, weight = (jnp.asarray(x, last.dtype).reshape(-1, *[1] * last.ndim) for x in tanh_sinh(1 / 12, 32))
    ages = first + (last - first) * share
    return jnp.exp(first) + (last - first) * (weight * jnp.exp(ages + dist.log_survival_at(Time.from_log(ages)))).sum(0)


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


def _best(dist: Any, costs: Costs) -> tuple[Array, Array, Array]:
    """The log of the best age and of its cost, and whether there is one. A scan finds the valley."""
    still, ages = lax.stop_gradient(dist), _log_ages_at(dist, np.geomspace(_FAINT, _SPENT, _SCANNED))
    log_survival = still.log_survival_at(Time.from_log(ages))
    slices = jnp.diff(jnp.exp(ages), axis=0, prepend=0) * jnp.exp(
        (log_survival + jnp.roll(log_survival, 1, 0).at[0].set(0)) / 2
    )
    valley = jnp.argmin(_log_cost(still, costs, jnp.cumsum(slices, 0), ages)[:-2], axis=0)
    span, start = ages[:: _SCANNED - 1], jnp.take_along_axis(ages, valley[None], 0)[0]
    found = rising_root(_excess, reach := largest_log(ages.dtype) / 2, (dist, costs, span), start)
    age = jnp.where(is_found := jnp.abs(found) < 0.99 * reach, found, start)
    cost, never = (_log_cost(dist, costs, _mean_service(dist, span, x), x) for x in (age, span[1]))
    # Past the span both costs are the same but for rounding.
    return age, jnp.where(pays := is_found & ((cost < never) | (age > ages[-2])), cost, never), pays


def log_best_age(dist: Any, costs: Costs) -> Array:
    """Infinite where it is best to run to failure."""
    age, _, pays = _best(dist, costs)
    return jnp.where(pays, age, jnp.inf)


def log_least_cost(dist: Any, costs: Costs) -> Array:
    return _best(dist, costs)[1]
