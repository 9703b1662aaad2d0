"""Letting a few units of a large fleet stand for all of them, within a bound that is checked."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

FEWEST_POOLS = 64
# The most that pooling may move an expected count, in standard deviations of the count that is predicted.
TOLERANCE = 0.02
# A count that is far less likely than one failure need not be right in proportion.
_LEAST_SCALE = 0.01
_AXES = 4


def _scale(mean: np.ndarray, variance: np.ndarray, units: float) -> np.ndarray:
    """Return a count's standard deviation, from chance and from the spread of its mean over the probes.

    Where the expected failures or survivors are fewer than that, it is their number.
    """
    spread = np.subtract(*np.quantile(mean, [0.75, 0.25])) / 1.35
    return np.maximum(np.minimum(np.sqrt(variance + spread**2), np.minimum(mean, units - mean)), _LEAST_SCALE)


def _away_from_centres(place: np.ndarray, count: np.ndarray, pool: np.ndarray) -> np.ndarray:
    return place - np.array([np.bincount(pool, count * x) / np.bincount(pool, count) for x in place])[:, pool]


def _with_splits(place: np.ndarray, count: np.ndarray, pool: np.ndarray, most: int) -> np.ndarray:
    """Cut the widest third of the pools in two, each along its widest axis, but make no more than the `most` pools."""
    away = _away_from_centres(place, count, pool)
    widths = np.array([np.bincount(pool, count * x**2) for x in away]) * np.bincount(pool, count)
    widest = np.argsort(-widths.max(0))[: min(-(-widths.shape[1] // 3), most - widths.shape[1])]
    is_beyond = np.isin(pool, widest) & (away[widths.argmax(0)[pool], np.arange(len(pool))] > 0)
    return np.unique(2 * pool + is_beyond, return_inverse=True)[1]


def _central_rows(place: np.ndarray, count: np.ndarray, pool: np.ndarray) -> np.ndarray:
    order = np.lexsort(((_away_from_centres(place, count, pool) ** 2).sum(0), pool))
    return order[np.diff(pool[order], prepend=-1) > 0]


def pooled(count: np.ndarray, chances: Callable[[Any], Iterable[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Choose some of the rows, and the number of units that each stands for.

    `chances(rows)` yields, for each count that is wanted, a unit's chance of being counted. It has the axes (row,
    probe), where a probe is one plausible fit. Rows with like chances are pooled, and the pools are doubled until every
    expected count under every probe is within the `TOLERANCE`. At worst each row stands for itself.
    """
    every = np.arange(len(count))
    if len(count) <= 2 * FEWEST_POOLS:
        return every, count
    rng, place, exact = np.random.default_rng(0), np.zeros((_AXES, len(count))), []
    for chance in chances(every):
        exact.append((mean := count @ chance, scale := _scale(mean, count @ (chance * (1 - chance)), count.sum())))
        # A few random sums of the chances keep apart the rows that differ in any of them.
        place += rng.standard_normal((_AXES, len(mean))) @ (chance / scale).T
    pool, most = np.zeros(len(count), int), FEWEST_POOLS
    while most <= len(count) / 2:
        while (finer := _with_splits(place, count, pool, most)).max() > pool.max():
            pool = finer
        rows, totals = _central_rows(place, count, pool), np.bincount(pool, count)
        pairs = zip(chances(rows), exact, strict=True)
        if all((np.abs(totals @ chance - mean) <= TOLERANCE * scale).all() for chance, (mean, scale) in pairs):
            return rows, totals
        most *= 2
    return every, count
