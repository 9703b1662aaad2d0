"""The spares that a fleet needs, if each unit that fails is replaced by a new one, which may fail in its turn.

Time is cut into short cells. The units that are put in during a cell start at its middle, and are followed together,
so the work does not grow with the fleet.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcens.families.virtual_age import hazard_by
from jaxcens.fitting.result import Fit
from jaxcens.planning.counts import hazards_after, with_pools
from jaxcens.planning.futures import Future, at_the_estimate, under
from jaxcens.planning.plausible import Plausible
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.parallel import on_threads
from jaxcens.support.errors import InputError

_FEWEST_CELLS, _MOST_CELLS, _CELLS_FOR_THE_MEAN = 96, 512, 2048
# The most chance that a new unit may have of failing within half a cell, at the fitted values.
_MOST_AT_ONCE = 0.3
_MOST_DRAWS, _DRAWS_AT_ONCE = 4000, 500


def _hazards(_: None, dist: Any, ages: Any) -> Any:
    return hazard_by(dist, ages)


def _new_unit(fit: Fit, future: Future, plausible: Plausible, width: float, cells: int) -> np.ndarray:
    """Return a new unit's chance of failing in its own cell and in each later one, with the axes (lane, cell)."""
    dist = jax.tree.map(np.atleast_1d, under(fit, future, plausible))
    hazards = np.nan_to_num(Kernel(_hazards)(dist, width * (np.arange(cells)[:, None] + 0.5)), nan=np.inf)
    return np.maximum(np.diff(-np.expm1(-hazards), axis=0, prepend=0), 0).T  # type: ignore[no-any-return]


def _first_failures(fit: Fit, future: Future, plausible: Plausible, width: float, cells: int) -> Iterator[np.ndarray]:
    """Yield, for each cell, the chance that a unit now in service fails in it if it has not yet: (row, lane)."""
    borne = np.zeros(())
    for hazard in hazards_after(under(fit, future, plausible), future, width * np.arange(1, cells + 1)):
        yield -np.expm1(np.minimum(borne - hazard, 0))
        borne = np.maximum(borne, hazard)


def _cells(least: float, periods: int) -> int:
    return periods * math.ceil(least / periods)


def expected_spares(fit: Fit, future: Future, length: float, periods: int) -> np.ndarray:
    """Return one group's mean need in each period at the fitted values, from the renewal equation."""
    cells, centre = _cells(_CELLS_FOR_THE_MEAN, periods), at_the_estimate(fit)
    width = length * periods / cells
    edges = width * np.arange(cells + 1)
    own = Kernel(_hazards)(under(fit, future, centre), np.maximum(future.fleet.age + edges, 0))
    first = (future.fleet.count * -np.diff(np.exp(own[:, :1] - np.nan_to_num(own, nan=np.inf)))).sum(0)
    chances, need = _new_unit(fit, future, centre, width, cells)[0], np.zeros(cells)
    for j in range(cells):
        need[j] = (first[j] + need[:j] @ chances[j:0:-1]) / (1 - chances[0])
    return need.reshape(periods, -1).sum(1)  # type: ignore[no-any-return]


def drawn_spares(
    fit: Fit, future: Future, plausible: Plausible, length: float, periods: int, each: float
) -> np.ndarray:
    """Draw one group's need, with the axes (period, draw). A unit's place is expected to need `each` spares in all."""
    cells = _cells(max(_FEWEST_CELLS, 8 * each), periods)
    width = length * periods / cells
    if 8 * each > _MOST_CELLS or _new_unit(fit, future, at_the_estimate(fit), width, 1).max() > _MOST_AT_ONCE:
        raise InputError("the units would be replaced too often to follow. Forecast a shorter time.")
    plausible = plausible.with_estimates()
    future = with_pools(fit, future, plausible, (length * np.arange(1, periods + 1)).tolist())
    lanes = np.linspace(0, len(plausible.has_estimate) - 1, _MOST_DRAWS).astype(int)

    def some(first: int) -> np.ndarray:
        own = plausible.in_lanes(lanes[first :: _MOST_DRAWS // _DRAWS_AT_ONCE])
        rng = np.random.default_rng([fit.solution.batch.seed, future.pick, first])
        running = np.repeat(future.fleet.count.astype(np.int64), _DRAWS_AT_ONCE, 1)
        chances, need = _new_unit(fit, future, own, width, cells), np.zeros((_DRAWS_AT_ONCE, cells), np.int64)
        at_once = np.minimum(chances[:, 0], 0.9)
        later = chances[:, 1:] / np.maximum(
            1 - chances[:, :1], chances[:, 1:].sum(1, keepdims=True) * (1 + 1e-12) + 1e-300
        )
        for j, chance in enumerate(_first_failures(fit, future, own, width, cells)):
            running -= (failed := rng.binomial(running, chance))
            lasting = need[:, j] + failed.sum(0)
            need[:, j] = lasting + rng.negative_binomial(np.maximum(lasting, 1), 1 - at_once) * (lasting > 0)
            need[:, j + 1 :] += rng.multinomial(lasting, np.pad(later[:, : cells - j - 1], ((0, 0), (0, 1))))[:, :-1]
        return need.reshape(_DRAWS_AT_ONCE, periods, -1).sum(2).T  # type: ignore[no-any-return]

    return np.hstack(list(on_threads(some, range(_MOST_DRAWS // _DRAWS_AT_ONCE))))
