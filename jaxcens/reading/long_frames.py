"""Long frames of plain numbers, taken a column at a time.

The careful reader still makes every decision, on a few rows that show it all that the others hold.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.reading.columns import COVARIATE

LONG = 5000
_HEAD = 200
_MOST_CODES = 16


def _plain_columns(source: Any) -> dict[str, np.ndarray] | None:
    is_frame = type(source).__name__ == "DataFrame"
    if not (is_frame or isinstance(source, Mapping)):
        return None
    if hasattr(source, "iloc") and (type(source.index).__name__ != "RangeIndex" or source.index.name is not None):
        return None
    names = list(source.columns if is_frame else source)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        return None
    if not all(hasattr(source[name], "dtype") and not np.ma.isMaskedArray(source[name]) for name in names):
        return None
    columns = {name: np.asarray(source[name]) for name in names}
    shapes = {x.shape for x in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape[0] < LONG:
        return None
    return columns if all(x.dtype.kind in "biuf" and np.isfinite(x).all() for x in columns.values()) else None


def _telling_rows(values: np.ndarray) -> list[int]:
    """Its extremes; and if it holds a few codes, the first row of each."""
    rows = [int(values.argmin()), int(values.argmax())]
    if len(np.unique(values[:_HEAD])) <= _MOST_CODES:
        rows += np.unique(values, return_index=True)[1][: 2 * _MOST_CODES].tolist()
    return rows


def read_quickly(source: Any, carefully: Callable[[Any], Any]) -> Any:
    """`carefully` gives a Reading. None means that the frame must be read that way throughout."""
    if (columns := _plain_columns(source)) is None:
        return None
    rows = np.unique([*range(_HEAD), *(row for values in columns.values() for row in _telling_rows(values))])
    try:
        found = carefully({name: values[rows] for name, values in columns.items()})
    except ValueError:  # the careful reader will name the right row
        return None
    parts = {part: list(columns.values())[i] for part, i in found.chosen.items()}
    covariates = {part.removeprefix(COVARIATE): parts.pop(part) for part in list(parts) if part.startswith(COVARIATE)}
    few, status = found.record, parts.get("status", np.zeros(len(next(iter(columns.values())))))
    if (
        found.doubts
        or few.cause is not None
        or not {"time"} <= set(parts) <= {"time", "status", "count"}
        or few.is_between.any()
    ):
        return None
    running = np.isin(status, status[rows][few.is_running])
    if not (running | np.isin(status, status[rows][few.is_exact])).all() or (running[rows] != few.is_running).any():
        return None
    if any(x.dtype == bool for x in covariates.values()):  # the careful reader takes these as labels
        return None
    time = parts["time"].astype(float)
    record = Record.of_intervals(time, np.where(running, np.inf, time), parts.get("count", 1), name="time")
    record = dataclasses.replace(record, lines=np.arange(1, len(time) + 1)).with_covariates(covariates or None)
    return found._replace(record=record)
