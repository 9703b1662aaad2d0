"""When each measured unit will cross its threshold, given its own readings so far."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import written_condition
from jaxcens.data.observations import Time
from jaxcens.data.readings import last_readings, specimen_label
from jaxcens.data.record import Record
from jaxcens.fitting.result import Fit
from jaxcens.fitting.wear import has_crossed
from jaxcens.planning.futures import Future, at_the_estimate, under
from jaxcens.planning.plausible import Plausible
from jaxcens.planning.predictive import Fleet
from jaxcens.quantities.conditions import named_lots, rows_at
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.runtime.parallel import next_power_of_two, on_threads
from jaxcens.support.errors import InputError

_VALUES_AT_ONCE = 2**16
# The most lives that are drawn in all, unless that would leave each unit fewer than the second number.
_MOST_LIVES, _FEWEST_DRAWS = 2 * 10**6, 500
# The work of drawing one, in lifetimes of a plain Weibull.
_COST = 20


def units_to_come(fit: Fit) -> Record:
    """Return the last reading of each unit that has none at the threshold or beyond it."""
    rows = fit.solution.record
    if rows.specimen is None:
        return rows.take(np.arange(0))
    last = last_readings(rows)
    return last.take(~np.isin(last.specimen, rows.specimen[has_crossed(fit.solution, rows)]))  # type: ignore[arg-type]


def _waits(_: None, dist: Any, age: Any, value: Any, hazard: Any) -> Any:
    if dist.traits.degradation == "path":
        return jnp.maximum(jnp.exp(dist.log_time_beyond(0.0)) - age, 0) + 0 * hazard
    rest, clock = dist.going_on(age, value)
    return dist.age_at_clock(clock + rest.time_at_hazard(hazard).value) - age


def _chances(_: None, dist: Any, age: Any, value: Any, wait: Any) -> Any:
    if dist.traits.degradation == "path":
        return 1.0 * (jnp.exp(dist.log_time_beyond(0.0)) - age <= wait)
    (rest, clock), later = dist.going_on(age, value), dist.going_on(age + wait, value)[1]
    return jnp.where(
        later > clock, -jnp.expm1(rest.log_survival_at(Time.of(jnp.where(later > clock, later - clock, 1)))), 0
    )


def _unit_by_unit(
    function: Any, fit: Fit, units: Record, plausible: Plausible, given: Sequence[Any]
) -> list[np.ndarray]:
    """Run it on each of the `given`, which like its results have the axes (unit, lane)."""
    dists = under(fit, Future(None, Fleet(None, None), units.group), plausible)
    count, lanes = len(units.count), plausible.points[0].shape[-1]
    size = min(next_power_of_two(count), max(_VALUES_AT_ONCE // lanes, 1))
    kernel = Kernel(function, None, effort_for(count * lanes * len(given) * _COST).for_one_call)

    def some(rows: np.ndarray) -> list[np.ndarray]:
        own = jax.tree.map(lambda x: x[rows], (dists, units.lower[:, None], units.value[:, None]))  # type: ignore[index]
        return [kernel(*own, x[rows]) for x in given]

    parts = on_threads(some, np.resize(np.arange(count), (-(-count // size), size)))
    return [np.concatenate(own)[:count] for own in zip(*parts, strict=True)]


def _even_hazards(rng: np.random.Generator, rows: int, lanes: int) -> np.ndarray:
    """Return unit exponentials that are spread evenly along each row, in an order of that row's own."""
    return -np.log(rng.permuted(np.tile((np.arange(lanes) + 0.5) / lanes, (rows, 1)), axis=1))


def drawn_waits(fit: Fit, units: Record, plausible: Plausible) -> np.ndarray:
    """Draw each unit's time from its last reading until it crosses, with the axes (unit, draw)."""
    if not (count := len(units.count)):
        return np.zeros((0, 1))
    plausible = plausible.with_estimates()
    lanes = min(len(plausible.has_estimate), max(_MOST_LIVES // count, _FEWEST_DRAWS))
    plausible = plausible.in_lanes(np.linspace(0, len(plausible.has_estimate) - 1, lanes).astype(int))
    hazards = _even_hazards(np.random.default_rng(fit.solution.batch.seed), count, lanes)
    waits = _unit_by_unit(_waits, fit, units, plausible, [hazards])[0]
    return waits[:, ~np.isnan(waits).any(0)]


def expected_crossings(fit: Fit, units: Record, waits: np.ndarray) -> np.ndarray:
    """Return how many cross within each column of `waits`, at the fitted values. It has a row for each unit."""
    if not len(units.count):
        return np.zeros(waits.shape[1])
    chances = _unit_by_unit(_chances, fit, units, at_the_estimate(fit), list(waits.T[..., None]))
    return np.array([x.mean(1).sum() for x in chances])


def _new_lives(_: None, dist: Any, z: Any, hazard: Any) -> Any:
    return (dist.given(z) if z else dist).time_at_hazard(hazard).value


def _of_new_units(fit: Fit, plausible: Plausible) -> Iterator[tuple[str | None, np.ndarray]]:
    """Yield the drawn lives of a new unit at each stated condition, or else in each group."""
    model, rng, none = fit.solution.model, np.random.default_rng(fit.solution.batch.seed), Fleet(None, None)
    if model.has_formulas:
        conditions = fit.solution.conditions or [{}] * (not model.needs_conditions)
        if any(named_lots("", model.design, [x]) for x in conditions):
            raise InputError("each unit on record has its own row already. Leave its name out of --at.")
        futures = [Future(written_condition(x) or None, none, rows=rows_at(model.design, x)) for x in conditions]
    else:
        futures = [Future(label or None, none, g) for g, label in enumerate(fit.sample.groups or [""])]
    plausible = plausible.with_estimates()
    for future in futures:
        lanes = len(plausible.has_estimate)
        z = tuple(rng.standard_normal((len(model.effects), lanes)))
        lives = Kernel(_new_lives)(under(fit, future, plausible), z, _even_hazards(rng, 1, lanes)[0])
        yield future.label, lives[~np.isnan(lives)]


def wear_predictions(
    fit: Fit, plausible: Plausible, failures: Sequence[int], times: Sequence[float]
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yield each row of a prediction with the draws that its limits are to come from."""
    units, source = units_to_come(fit), fit.solution.source or fit.solution.record
    if (running := len(units.count)) < max([*failures, 1] if failures or times else [0]):
        raise InputError(
            f"only {running} units are still on test and short of the threshold. Ask about fewer, or none."
        )
    waits, facts = drawn_waits(fit, units, plausible), {"group": None, "running": running, "clock": "from-now"}
    for j in failures:
        yield facts | {"target": "failure", "at": j}, np.partition(waits, j - 1, axis=0)[j - 1]
    for time in times:
        yield facts | {"target": "count", "at": time, "method": plausible.method}, (waits <= time).sum(0)
    for i, own in enumerate(waits):
        last = {"unit": specimen_label(source, units.specimen[i]), "at": units.lower[i], "reading": units.value[i]}  # type: ignore[index]
        yield facts | {"target": "remaining-life", "running": 1} | last, own
    new = list(_of_new_units(fit, plausible))
    if not (new or running):
        raise InputError("no unit is still on test. Give --at, for a new unit.")
    for label, lives in new:
        yield {"group": label, "target": "new-unit", "at": None, "running": 1, "clock": "age"}, lives
