"""Whether the MLE exists, as far as the data alone decide it.

A location-scale likelihood is concave in (slope, slope * location). It has a maximum unless it keeps rising towards
an edge: the location at either end, the slope at infinity, or the slope at 0. Each edge has a simple test. For other
families only some of the tests hold, and the search finds out the rest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.causes import has_cause
from jaxcens.data.observations import Observations, weighted_sum
from jaxcens.families.causes import Competing
from jaxcens.families.location_scale import LocationScale
from jaxcens.models.edges import outside_support
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault, over_groups
from jaxcens.numerics.special import log_failure_chance
from jaxcens.numerics.vector import not_after, row_sum


def existence(model: Model, data: Observations) -> Array:
    """CONVERGED in each lane that has an MLE to look for, and the reason in each that has none."""
    if data.readings is not None:
        return checked(model, data, first_fault((_in_each_problem(model, data.failures == 0), Status.TOO_FEW_POINTS)))
    family, failures, last = model.family, data.failures, data.last(model.family.traits.axis)
    first, timed = data.first_failure(family.traits.axis), data.exact_failures
    lone = jnp.where(timed == 1, Status.ONLY_FAILURE_IS_LAST, Status.FAILURES_TIED)
    one_time = jnp.where(timed == failures, lone, Status.ONE_TIME_FITS_ALL)
    edges = [(failures == 0, Status.NO_FAILURES), (last == -jnp.inf, Status.NO_SURVIVAL)]
    if family.traits.has_ends:
        edges.insert(0, (outside_support(model, data), Status.INVALID_DATA))
    tied = not_after(last, first, floor=0 if family.traits.real_line else 1)
    if model.is_by_group and not (model.held or family.recipe.tied):  # type: ignore[attr-defined]
        can = np.array([x.traits.can_concentrate for x in family.recipe.parts])[:, None]  # type: ignore[attr-defined]
        return over_groups(first_fault(*edges, (tied & can, one_time)))[None]
    if model.structure.is_dense:
        every = [(holds.all(0, keepdims=True), code) for holds, code in edges[-2:]]
        return first_fault(*[(holds.any(0, keepdims=True), code) for holds, code in edges[:-2]], *every)
    if model.common:
        return _with_sharing(model, edges, tied, one_time)
    if issubclass(family, Competing) and data.exact_cause is not None:
        return first_fault(
            *edges, *(fault for j in range(len(family.traits.causes)) for fault in _of_a_cause(model, data, j))
        )
    if not issubclass(family, LocationScale):
        return first_fault(*edges, (tied & family.traits.can_concentrate & (not model.fixed), one_time))
    location, slope = family.known_line(model.fixed)
    if slope is not None:
        return first_fault(*edges)

    no_trend: Any = False
    if not data.truncated:
        no_trend = (timed == 0) & _inspected_once(data) & ~_failing_rises(family, data, location)
    if location is None:
        return first_fault(*edges, (tied, one_time), (no_trend, Status.NO_TREND))
    status = first_fault(((last <= location) & (location <= first), one_time), (no_trend, Status.NO_TREND))
    return jnp.where((status != Status.CONVERGED) & (failures == 0), Status.NO_FAILURES, status).astype(jnp.int32)


def _in_each_problem(model: Model, holds: Array) -> Array:
    return holds.all(0, keepdims=True) if model.structure.is_dense else holds


def _of_a_cause(model: Model, data: Observations, j: int) -> list[tuple[Array, Any]]:
    family: Any = model.family
    part, known = family.recipe.parts[j], family.of_part(j, model.fixed)
    exact, between = has_cause(data.exact_cause, j), has_cause(data.between_cause, j)
    own = data._replace(exact_count=data.exact_count * exact, between_count=data.between_count * between)
    faults: list[tuple[Array, Any]] = [((own.failures == 0) & (len(known) < len(part.parameters)), Status.NO_FAILURES)]
    if part.traits.can_concentrate and len(part.parameters) > 1 and not (known or family.recipe.tied):
        tied = not_after(
            data.last(family.traits.axis),
            own.first_failure(family.traits.axis),
            floor=0 if family.traits.real_line else 1,
        )
        faults.append((tied, jnp.where(own.failures == 1, Status.ONLY_FAILURE_IS_LAST, Status.FAILURES_TIED)))
    return faults


def _with_sharing(model: Model, edges: list[tuple[Array, Status]], concentrated: Array, reason: Array) -> Array:
    """A group may lean on the others for what it shares with them."""
    family: Any = model.family
    if getattr(family, "location_parameter", "scale") in (*model.common, *model.fixed):
        return first_fault(*[(jnp.broadcast_to(holds.all(0), holds.shape), code) for holds, code in edges])
    free_slope = family.traits.can_concentrate and len(model.free) == len(family.parameters) > 1
    return first_fault(*edges, (concentrated.all(0) & free_slope, reason))


def _inspected_once(data: Observations) -> Array:
    return row_sum(jnp.where(data.left, 0, data.between_count)) == 0


def _failing_rises(family: type[LocationScale], data: Observations, location: Any) -> Array:
    """The sign of the likelihood's derivative at slope 0, for data that are all left- or right-censored."""
    if not data.has_intervals and location is None:
        return jnp.asarray(True)
    failed = weighted_sum(data.between_count, family.traits.axis(data.upper) - (0 if location is None else location))
    running = weighted_sum(data.right_count, family.traits.axis(data.right) - (0 if location is None else location))
    if location is None:
        failed, running = failed / row_sum(data.between_count), running / row_sum(data.right_count)
    else:
        centre = jnp.zeros((), data.dtype)
        failed *= jax.grad(lambda z: log_failure_chance(family.standard_log_cumulative_hazard(z)))(centre)
        running *= jnp.exp(family.standard_log_hazard(centre))
    return failed - running > 16 * jnp.finfo(data.dtype).eps * (jnp.abs(failed) + jnp.abs(running))


def unsound(model: Model, data: Observations) -> Array:
    """Lanes whose numbers have no likelihood. Only traced or simulated data, which nobody checked, get this far."""
    family: Any = model.family
    if (readings := data.readings) is not None:
        member = family.from_unchecked(**dict.fromkeys(model.free, 1.0), **model.fixed)
        return (member.impossible_readings(readings) | ~(jnp.isfinite(readings.value) | readings.idle)).any(0)
    floor = -jnp.inf if family.traits.real_line else 0
    timed = (data.exact.value > floor) | ((data.exact.value == 0) & family.traits.has_density_at_zero)
    good = [
        timed & (data.exact.value < jnp.inf) & (data.exact_count >= 0),
        (data.right.value > floor) & (data.right.value < jnp.inf) & (data.right_count >= 0),
        (data.lower.value > floor) & (data.left | (data.lower.value < data.upper.value)) & (data.between_count >= 0),
    ]
    return ~jnp.concatenate(good).all(axis=0)


def checked(model: Model, data: Observations, status: Array) -> Array:
    wrong = model.structure.any(unsound(model, data)) if model.structure.is_dense else unsound(model, data)
    return first_fault((wrong, Status.INVALID_DATA), (True, status))


def is_sought(model: Model, status: Array) -> Array:
    """Whether there is an estimate to look for, in each problem, given `existence` in each lane."""
    return ~model.structure.any(status != Status.CONVERGED)


def why_a_formula_runs_off(model: Any, data: Observations) -> Array:
    """What in the data explains a search that did not end. None of these alone rules an MLE out."""
    if data.readings is not None:
        return jnp.asarray(Status.CONVERGED, jnp.int32)
    structure, axis, failed = model.structure, model.family.traits.axis, (data.failures > 0).astype(data.dtype)
    size = range(len(structure.designs))
    among_failures = structure.information(tuple(tuple(failed * (i == j) for j in size) for i in size))
    tied = (failed == 0) | not_after(data.last(axis), data.first_failure(axis), floor=1)
    few = structure.total(failed) < sum(structure.sizes)
    return first_fault(
        (~structure.invert(among_failures).definite, Status.NO_FAILURES),
        (
            few & ~structure.any(~tied) & model.family.traits.can_concentrate & (not model.design.stress),
            Status.ONE_TIME_FITS_ALL,
        ),
    )
