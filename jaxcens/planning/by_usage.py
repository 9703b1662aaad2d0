"""Returns in each calendar period, where life is in usage and cover ends at an age or at a usage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.usage import Usage
from jaxcens.fitting.result import Fit
from jaxcens.planning.futures import Future, under
from jaxcens.planning.plausible import Plausible
from jaxcens.planning.predictive import Fleet
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.runtime.parallel import on_threads

# A fleet with more rows is pooled to this many steps of age, and of usage.
_MOST_ROWS, _STEPS = 300, 100
_VALUES_AT_ONCE = 2**20
_MOST_WORK, _FEWEST_DRAWS = 3e8, 500


def in_service(running: Record, shipments: dict[int, list[int]], length: float) -> np.ndarray:
    """Return the rows group, age, rate and count. The rate is 0 if it is unknown, and a unit to be shipped has an age
    below 0."""
    age: Any = running.age
    rate = np.where((running.vague > 0) | (age == 0), 0, running.lower / np.where(age > 0, age, 1))  # type: ignore[operator]
    rows = np.stack([running.group, age, rate, running.count])[:, running.count > 0]
    if rows.shape[1] > _MOST_ROWS:
        steps = np.ceil(rows[1:3] / np.maximum(rows[1:3].max(1, keepdims=True), 1e-300) * [[_STEPS], [_STEPS / 5]])
        place = np.unique([rows[0], *steps], axis=1, return_inverse=True)[1].ravel()
        count = np.bincount(place, rows[3])
        rows = np.stack([*(np.bincount(place, x * rows[3]) / count for x in rows[:3]), count])
    planned = [[g, -length * i, 0, units] for g, own in shipments.items() for i, units in enumerate(own)]
    return np.hstack([rows, np.reshape(planned, (-1, 4)).T])


def _surviving(_: None, dists: Any, usage: Any, weights: Any) -> Any:
    return (weights * jnp.exp(dists.log_survival_at(Time.of(usage)))).sum(0)


def chances_by_period(fit: Fit, rows: np.ndarray, usage: Usage, waits: list[float], plausible: Plausible) -> np.ndarray:
    """Return each unit's chance of a return in each period, given none before it: with the axes (period, row, lane)."""
    ages = np.maximum(rows[1] + np.append(0, waits)[:, None], 1e-9 * waits[0])
    nodes, weights = usage.covered(ages)
    known = np.minimum(rows[2] * np.minimum(ages, usage.warranty), usage.limit)
    nodes, weights = np.where(rows[2] > 0, known, nodes), weights / weights.sum(0)
    plausible = plausible.with_estimates()
    lanes = min(len(plausible.has_estimate), max(int(_MOST_WORK / nodes.size), _FEWEST_DRAWS))
    plausible = plausible.in_lanes(np.linspace(0, len(plausible.has_estimate) - 1, lanes).astype(int))
    dists = under(fit, Future(None, Fleet(None, None), np.round(rows[0]).astype(int)), plausible)
    size = min(max(_VALUES_AT_ONCE // nodes.size, 1), lanes)
    kernel = Kernel(_surviving, None, effort_for(nodes.size * lanes).for_one_call)

    def some(chosen: np.ndarray) -> np.ndarray:
        return kernel(jax.tree.map(lambda x: x[:, chosen], dists), nodes[..., None], weights[..., None])  # type: ignore[no-any-return]

    blocks = np.resize(np.arange(lanes), (-(-lanes // size), size))
    surviving = np.concatenate(list(on_threads(some, blocks)), -1)[..., :lanes]
    return np.clip(np.nan_to_num(1 - surviving[1:] / surviving[:-1]), 0, 1)  # type: ignore[no-any-return]


def covered_by_period(rows: np.ndarray, usage: Usage, waits: list[float]) -> list[int]:
    """Return the expected number that are in service and short of both limits as each period begins."""
    ages = rows[1] + np.append(0, waits[:-1])[:, None]
    weights = usage.covered(np.maximum(ages, 1e-9 * waits[0]))[1]
    within = np.where(rows[2] > 0, rows[2] * ages < usage.limit, 1 - weights[-1] / weights.sum(0))
    return np.round((rows[3] * within * ((ages > -waits[0] / 2) & (ages < usage.warranty))).sum(1)).astype(int).tolist()  # type: ignore[no-any-return]
