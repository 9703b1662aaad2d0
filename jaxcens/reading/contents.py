"""What a column of numbers or labels looks like, judged by its cells, for a header that says little.

No list of headers is ever whole. These tests only decide whether to warn, so each asks for a pattern that a stress or a
lot's label seldom has.
"""

import collections
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcens.reading.headers import words_of

_CONDITION = re.compile(
    r"\b(temp|celsius|kelvin|deg|volt|kv\b|load|stress|pressure|humid|rh\b|speed|rpm|dose|current|level|weight|mass"
    r"|lot|batch|group|type|kind|class|model|supplier|vendor|maker|manufacturer|brand|material|design"
    r"|version|mode|cause|site|plant|line|year|treat|arm\b|sex|litter|spool|stand|replicate)"
)
_SYSTEM = re.compile(
    r"\b(id|serial|sn|system|engine|machine|unit|vehicle|asset|equipment|device|aircraft|plane|truck|car|bus|pump"
    r"|turbine|compressor|motor|robot|subject|patient|item|specimen|sample|part|index|row|obs)\b"
)
_COUNTS = re.compile(r"\b(counts?|freq\w*|qty|quantit\w+|pieces|pcs|units|items|parts|(number|no|num) (of|in|at))\b")
_BEGINS = re.compile(r"\b(entry|enter\w*|start\w*|begin\w*|initial|trunc\w*|prior|enrol\w*|age in|in age)\b")
_UNLIKELY = np.log(0.02)
_FEW = 10


class Rows(NamedTuple):
    """How the rows were read: their limits, infinite at an open end, and the units in each."""

    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray

    @property
    def is_running(self) -> np.ndarray:
        return self.upper == np.inf

    @property
    def time(self) -> np.ndarray:
        return np.where(self.is_running, self.lower, self.upper)


def _are_whole(x: np.ndarray) -> bool:
    return bool(np.all((x >= 0) & (x < np.inf) & (x == np.floor(x))))


def _numbers_the_rows(x: np.ndarray) -> bool:
    return len(set(x)) == len(x) > 2 and np.median(np.diff(np.sort(x))) == 1 and np.ptp(x) < 2 * len(x)


def numbers_the_rows_of(owners: list[Any], texts: list[str]) -> bool:
    """Tell whether a column counts 1, 2, 3 among the rows of each owner, as the number of a system's repair does."""
    own: dict[Any, list[str]] = collections.defaultdict(list)
    for owner, text in zip(owners, texts, strict=True):
        own[owner] += [text] * bool(text)
    return max(map(len, own.values())) > 1 and all(set(x) == {str(i + 1) for i in range(len(x))} for x in own.values())


def could_be_counts(name: str, x: np.ndarray, rows: Rows) -> bool:
    """A tally has each time once. It is mostly ones, or has a block of survivors, or a row for each interval."""
    if not _are_whole(x) or x.max() <= 1 or _numbers_the_rows(x):
        return False
    if _COUNTS.search(words := words_of(name)):
        return True
    repeats = len(set(zip(rows.lower, rows.upper, strict=True))) < 0.8 * len(x)
    if repeats or np.ptp(x) == 0 or _CONDITION.search(words) or _SYSTEM.search(words):
        return False
    running, failed = x[rows.is_running], x[~rows.is_running]
    typical = max(np.median(failed), 1) if len(failed) else 1
    has_survivors = running.max(initial=0) >= max(3 * typical, failed.max(initial=0))
    is_inspected = len(failed) > 1 and (rows.lower < rows.upper)[~rows.is_running].all()
    intervals_adjoin = is_inspected and np.isin(rows.upper[~rows.is_running], rows.lower).mean() >= 0.5
    tally = np.unique(x[x > 1], return_counts=True)[1]
    mostly_ones = x.min() == 1 and (x == 1).mean() >= 0.4 and (x == 1).sum() >= 1.5 * tally.max(initial=0)
    in_blocks = np.count_nonzero(np.diff(x)) < len(set(x))
    return bool(
        (has_survivors and (typical <= _FEW or 3 * len(running) <= len(x)))
        or intervals_adjoin
        or (mostly_ones and not in_blocks)
    )


def could_be_a_tally(name: str, x: np.ndarray) -> bool:
    """Tell whether whole numbers could count each row's failures, or its survivors."""
    words = words_of(name)
    is_a_condition = (_CONDITION.search(words) or _SYSTEM.search(words)) and not _COUNTS.search(words)
    return bool(x.max() > 1 and np.ptp(x) and not (is_a_condition or (x == x[0] + np.arange(len(x))).all()))


def could_be_entries(name: str, x: np.ndarray, rows: Rows) -> bool:
    """An entry age is below its own row's time, though not below every row's; or many are 0 and the rest are late."""
    x, time = np.nan_to_num(x), rows.time
    if not np.all((x >= 0) & (x <= time)) or not x.any() or (x == time).mean() > 0.2 or _numbers_the_rows(x):
        return False
    if _BEGINS.search(words := words_of(name)):
        return True
    late = x > 0
    shares = x[late] / time[late]
    if _CONDITION.search(words) or np.ptp(shares) < 0.1 * shares.max():  # the latter is the time in another unit
        return False
    # The log of the chance that each row would be below its time, had the column been shuffled.
    room = np.searchsorted(np.sort(x), np.sort(time), "right") - np.arange(len(x))
    by_chance = np.log(room / np.arange(len(x), 0, -1)).sum()
    is_varied = len(set(x[late])) >= np.clip(late.sum() / 2, 3, _FEW)
    return bool(is_varied and (by_chance < _UNLIKELY or (late.mean() <= 0.8 and np.median(shares) >= 0.1)))


def could_be_systems(name: str, labels: list[str], is_numeric: bool, rows: Rows) -> bool:
    """A system's rows have different ages, and only the oldest can be running. They may come in any order."""
    names, which, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    order, words = np.lexsort((rows.is_running, rows.time, which)), words_of(name)
    same, steps = np.diff(which[order]) == 0, np.diff(rows.time[order])
    if "" in names or len(names) < 2 or (rows.units > 1).any() or (steps[same] > 0).sum() < 3:
        return False
    if rows.is_running[order][:-1][same].any():
        return False
    each_has_an_end = rows.is_running.sum() >= max(0.8 * len(sizes), 3)
    if _SYSTEM.search(words) or (each_has_an_end and not _CONDITION.search(words)):
        return True
    if _CONDITION.search(words) or is_numeric or (steps[same] > 0).sum() < 6:
        return False
    # A test has a few groups of many units, and a fleet has many systems with a few repairs each.
    rises = (np.diff(rows.time[np.argsort(which, kind="stable")])[same] >= 0).all()
    return bool((rises and (np.diff(rows.time) < 0).any()) or len(sizes) > max(np.median(sizes), 4))


def could_be_episodes(labels: list[str], entries: Callable[[], np.ndarray], rows: Rows) -> bool:
    """A unit's episodes follow each other, and only its last can be a failure."""
    which = np.unique(labels, return_inverse=True)[1]
    order = np.lexsort((rows.time, which))
    same = np.diff(which[order]) == 0
    if "" in labels or not same.any() or not rows.is_running[order][:-1][same].all():
        return False
    waits = (entries()[order][1:] - rows.time[order][:-1])[same]
    return bool((waits >= 0).all() and ((waits == 0).mean() >= 0.5 or len(waits) >= 5))


def could_be_readings(x: np.ndarray, times: np.ndarray) -> bool:
    """Tell whether a column of many values stands beside a few times that repeat, as measurements do."""
    x, times = x[~np.isnan(x)], times[~np.isnan(x)]
    if (
        len(x) < 8
        or len(set(times)) > 0.6 * len(x)
        or len(set(times)) < 2
        or len(set(x)) <= max(len(set(times)), 0.3 * len(x))
    ):
        return False
    is_whole, steps = (x == np.floor(x)).all(), np.diff(np.unique(x))
    return not is_whole or bool(steps.max() > 1 and abs(np.corrcoef(x, times)[0, 1]) > 0.3 and (np.diff(x) < 0).any())
