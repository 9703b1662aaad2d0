"""Two estimates that assume no family, and that a fit's own table needs: for causes, and for right truncation."""

import numpy as np

from jaxcens.data.record import Record


def count_before(times: np.ndarray, counts: np.ndarray, at: np.ndarray) -> np.ndarray:
    order = np.argsort(times)
    return np.append(0, np.cumsum(counts[order]))[np.searchsorted(times[order], at)]


def failures_and_risks(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each time of failure, the failures then, and the units that were being watched."""
    time, position = np.unique(record.lower[record.is_exact], return_inverse=True)
    failed = np.bincount(position, record.count[record.is_exact], len(time))
    entered = record.units if record.entry is None else count_before(record.entry, record.count, time)
    return time, failed, np.maximum(entered - count_before(record.lower, record.count, time), failed)


def aalen_johansen(record: Record, chosen: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The chance of having failed as the `chosen` rows did, by each time (Aalen and Johansen 1978)."""
    time, failed, running = failures_and_risks(record)
    before = np.append(1, np.cumprod(1 - failed / running)[:-1])
    own = record.take(chosen & record.is_exact)
    steps = before * np.bincount(np.searchsorted(time, own.lower), own.count, len(time)) / running
    return np.append(0, np.cumsum(steps))[np.searchsorted(time, at, side="right")]


def lynden_bell(record: Record) -> tuple[np.ndarray, np.ndarray] | None:
    """Each time of failure, and the share failed by then of those that fail by the last truncation age (Lynden-Bell
    1971).

    It needs exact times and no late entries.
    """
    if record.right_truncation is None or not record.is_exact.all() or np.any(record.entry):
        return None
    time, failed, _ = failures_and_risks(record)
    could_be_seen = np.cumsum(failed) - count_before(record.right_truncation, record.count, time)
    return time, np.append(np.cumprod((1 - failed / could_be_seen)[:0:-1])[::-1], 1)
