"""The overhaul of a system that is minimally repaired until then (Barlow and Hunter 1960).

For the age t, the long-run cost for each unit of time is C(t) = (planned + unplanned M(t)) / t, where M(t) is the
expected number of repairs by t. It is least where the rate of repairs costs as much as C(t).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.roots import first_crossing, refined
from jaxcens.numerics.special import softplus
from jaxcens.quantities.renewal import log_number_and_rate
from jaxcens.runtime.tracing import working_dtype

# In log age beyond the median life: where never to overhaul is judged. The search reaches 2 to the second number.
_NEVER, _DOUBLINGS = 40.0, 5


class Overhaul(NamedTuple):
    """The cost of an overhaul, which makes the system new, and that of each repair."""

    planned: Any
    unplanned: Any


def log_cost_at(dist: Any, costs: Overhaul, log_age: Array) -> Array:
    """Return ln C(t)."""
    repairs = log_number_and_rate(dist, jnp.exp(log_age))[0] + jnp.log(costs.unplanned / costs.planned)
    return jnp.log(costs.planned) + softplus(repairs) - log_age


def _excess(dist: Any, costs: Overhaul, log_age: Array) -> Array:
    rate = log_number_and_rate(dist, jnp.exp(log_age))[1]
    return rate + jnp.log(costs.unplanned) - log_cost_at(dist, costs, log_age)


def _best(dist: Any, costs: Overhaul) -> tuple[Array, Array]:
    """Return the best log age, or a very late one where no overhaul pays; and where one does."""
    still, prices = lax.stop_gradient((dist, costs))
    zero: Any = sum(jnp.zeros_like(x, working_dtype(dist)) for x in jax.tree.leaves((still, prices)))
    usual, reach = still.without_stress().time_at_hazard(zero + 0.7).log, _NEVER / (1 + (zero.dtype != jnp.float64))
    found = usual + first_crossing(lambda x: _excess(still, prices, usual + x) > 1e-9, zero, _DOUBLINGS, 24)
    age = jnp.where(jnp.isfinite(found), found, usual)
    pays = jnp.isfinite(found) & ~(log_cost_at(still, prices, usual + reach) < log_cost_at(still, prices, age))
    age = refined(lambda y: _excess(dist, costs, y), lambda y: _excess(still, prices, y), age, pays)
    return jnp.where(pays, age, usual + reach), pays


def log_best_age(dist: Any, costs: Overhaul) -> Array:
    """It is infinite where it is best never to overhaul."""
    age, pays = _best(dist, costs)
    return jnp.where(pays, age, jnp.inf)


def log_least_cost(dist: Any, costs: Overhaul) -> Array:
    return log_cost_at(dist, costs, _best(dist, costs)[0])
