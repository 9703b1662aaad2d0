"""Whether the MLE exists, decided from the data alone.

A log-location-scale likelihood is concave in (slope, slope * location). It has a maximum unless it keeps rising
towards an edge: the location at either end, the slope at infinity, or the slope at 0. Each edge has a simple test.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.families.location_scale import LogLocationScale
from jaxcens.model import Model
from jaxcens.numerics.special import log_failure_chance
from jaxcens.numerics.vector import row_sum
from jaxcens.observations import Observations, lowest, weighted_sum
from jaxcens.status import Status, first_fault


def existence(model: Model, data: Observations) -> Array:
    """CONVERGED in each lane that has an MLE to look for, and the reason in each that has none."""
    family, failures, last = model.family, data.failures, data.last_log_time
    edges = [(failures == 0, Status.NO_FAILURES), (last == -jnp.inf, Status.NO_SURVIVAL)]
    if not issubclass(family, LogLocationScale):
        return first_fault(*edges)
    location, slope = family._known_line(model.fixed)
    if slope is not None:
        return first_fault(*edges)

    first = jnp.minimum(lowest(data.exact.log, data.exact_count), lowest(data.upper.log, data.between_count))
    timed = data.exact_failures
    lone = jnp.where(timed == 1, Status.ONLY_FAILURE_IS_LAST, Status.FAILURES_TIED)
    one_time = jnp.where(timed == failures, lone, Status.ONE_TIME_FITS_ALL)
    no_trend = (timed == 0) & _inspected_once(data) & ~_failing_rises(family, data, location)
    if location is None:
        return first_fault(*edges, (last <= first, one_time), (no_trend, Status.NO_TREND))
    status = first_fault(((last <= location) & (location <= first), one_time), (no_trend, Status.NO_TREND))
    return jnp.where((status != Status.CONVERGED) & (failures == 0), Status.NO_FAILURES, status).astype(jnp.int32)


def _inspected_once(data: Observations) -> Array:
    return row_sum(jnp.where(data.left, 0, data.between_count)) == 0


def _failing_rises(family: type[LogLocationScale], data: Observations, location: Any) -> Array:
    """The sign of the likelihood's derivative at slope 0, for data that are all left- or right-censored."""
    if data.right_censored_only and location is None:
        return jnp.asarray(True)
    failed = weighted_sum(data.between_count, data.upper.log - (0 if location is None else location))
    running = weighted_sum(data.right_count, data.right.log - (0 if location is None else location))
    if location is None:
        failed, running = failed / row_sum(data.between_count), running / row_sum(data.right_count)
    else:
        centre = jnp.zeros((), data.dtype)
        failed *= jax.grad(lambda z: log_failure_chance(family._standard_log_cumulative_hazard(z)))(centre)
        running *= jnp.exp(family._standard_log_hazard(centre))
    return failed - running > 16 * jnp.finfo(data.dtype).eps * (jnp.abs(failed) + jnp.abs(running))


def unsound(model: Model, data: Observations) -> Array:
    """Lanes whose numbers have no likelihood. Only traced data, which nobody could check, get this far."""
    least = 0.0 if model.family._has_density_at_zero else jnp.finfo(data.dtype).tiny
    good = [
        (data.exact.value >= least) & (data.exact.value < jnp.inf) & (data.exact_count >= 0),
        (data.right.value > 0) & (data.right.value < jnp.inf) & (data.right_count >= 0),
        (data.lower.value > 0) & (data.left | (data.lower.value < data.upper.value)) & (data.between_count >= 0),
    ]
    return ~jnp.concatenate(good).all(axis=0)
