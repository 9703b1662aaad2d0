"""Frames, series, arrays and dicts of columns as rows of cells."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxcens.reading.cells import MISSING_ROW, as_cell, is_number_like
from jaxcens.reading.grid import Grid, Row, check_size
from jaxcens.reading.headers import MAY_BE_AN_INDEX, STATUS_ROLES, plain_name, role_of
from jaxcens.reading.statuses import could_be_statuses
from jaxcens.support.errors import InputError

Column = tuple[Any, list[Any]]


def _cells(values: Any) -> list[Any]:
    """NumPy would turn a fine duration into a bare integer, and a masked entry into whatever lies under the mask."""
    if str(getattr(values, "dtype", "")).startswith("Duration"):  # Polars, whose lists stop at microseconds
        values = values.to_numpy()
    if hasattr(values, "to_list"):
        return list(map(as_cell, values.to_list()))
    if not isinstance(values, np.ndarray):
        values = values if isinstance(values, list | tuple) else np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim > 1:
        raise InputError(f"a column must have one value in each row, not an array of shape {values.shape}.")
    return list(map(as_cell, values.reshape(-1) if isinstance(values, np.ndarray) else values))


def _body(columns: list[Column]) -> list[Row]:
    """A row in which all is missing is still a row, so it is marked."""
    lengths = {len(cells) for _, cells in columns}
    if len(lengths) != 1:
        raise InputError("its columns must all have the same length." if columns else "it has no columns.")
    check_size(min(lengths), len(columns))
    return [
        (i, [*cells] if any(cell != "" for cell in cells) else [MISSING_ROW] * len(cells))
        for i, cells in enumerate(zip(*(cells for _, cells in columns), strict=True), 1)
    ]


def _numbered(columns: list[Column], first: int, named: Collection[str]) -> Grid:
    """Labels that only number the columns. From 0 they clash with our own numbers, which count from 1."""
    asked = {int(name) for name in named if name.isdigit()}
    if first == 1 or len(columns) == 1 or not asked or len(columns) in asked:
        header = [(0, ["time"])] if len(columns) == 1 else []
        return Grid(rows=header + _body(columns), line_word="row", has_header=len(columns) == 1)
    if 0 not in asked:
        raise InputError(
            f"column {min(asked)} could be the one labelled {min(asked)} or, counting from 1, the one before it. "
            'Give the columns names, as in frame.columns = ["time", "status"].'
        )
    return Grid(rows=[(0, [str(i) for i in range(len(columns))]), *_body(columns)], line_word="row", has_header=True)


def _of_columns(columns: list[Column], named: Collection[str], warnings: tuple[str, ...] = ()) -> Grid:
    labels = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name, _ in columns]
    for first in (0, 1):
        numbers = [str(first + i) for i in range(len(labels))]
        numbered = labels in (numbers, *([prefix + x for x in numbers] for prefix in ("column_", "V")))
        if labels and numbered and not any(label.lower() in named for label in labels if not label.isdigit()):
            return _numbered(columns, first, named)._replace(warnings=warnings)
    if labels and all(isinstance(name, str) and is_number_like(name) for name, _ in columns):
        warning = f"its labels ({', '.join(labels)}) are numbers, so they were read as the first row of data."
        return Grid(
            rows=[(0, labels), *_body(columns)], line_word="row", has_header=False, warnings=(*warnings, warning)
        )
    return Grid(rows=[(0, labels), *_body(columns)], line_word="row", has_header=True, warnings=warnings)


def _index_levels(source: Any) -> list[Column]:
    index = source.index
    if type(index).__name__ == "RangeIndex" and index.name is None:
        return []
    return [(name, _cells(index.get_level_values(i))) for i, name in enumerate(index.names)]


def _telling_levels(levels: list[Column], columns: list[Column], named: Collection[str]) -> tuple[list[Column], Any]:
    """The levels of a pandas index that could change the answer, and any warning about the others."""
    labels, roles = {str(name).lower() for name, _ in columns}, {role_of(name) for name, _ in columns}
    has_status, kept, warnings = bool(roles & set(STATUS_ROLES)), [], []
    for name, cells in levels:
        label, role = "index" if name is None else str(name), role_of(name)
        if label.lower() in labels:
            continue
        new_role = role and role not in roles and not (role in STATUS_ROLES and has_status)
        if label.lower() in named or (new_role and plain_name(label) not in MAY_BE_AN_INDEX):
            kept.append((label, cells))
        elif not has_status and could_be_statuses(cells):
            if not all(isinstance(cell, float) for cell in cells):
                kept.append((label, cells))
            elif len(set(cells)) < len(cells):
                # Joining short frames repeats the row numbers 0 and 1 too.
                if cells[0] == 0 and "1.0, 1.0" not in str(cells):
                    warnings.append(f"the index looks like a status. If it is one, give status={label!r}.")
                else:
                    kept.append((label, cells))
    return kept, tuple(warnings)


def _of_pandas_series(series: Any, named: Collection[str]) -> Grid:
    levels, name = _index_levels(series), series.name
    if name == "proportion" and levels:
        raise InputError("these are shares, not counts of units. Use value_counts() without normalize.")
    if name == "count" and levels:  # from value_counts(): the data are in the index
        if len(levels) == 1 and role_of(levels[0][0]) != "time" and str(levels[0][0]).lower() not in named:
            if role_of(levels[0][0]):
                raise InputError(f"these are counts of {levels[0][0]!r}, and hold no times. Count the times too.")
            levels = [("time", levels[0][1])]
        return _of_columns([*levels, (name, _cells(series))], named)
    if "time" in {role_of(level) for level, _ in levels} and role_of(name) != "time":
        if role_of(name) is None and str(name).lower() not in named:
            raise InputError(
                "its index is named as the times. Say what its values are, as in series.rename('count'), "
                "series.rename('status') or series.rename('time')."
            )
        columns = [(name, _cells(series))]
    else:
        columns = [(name if str(name).lower() in named else "time", _cells(series))]
    kept, warnings = _telling_levels(levels, columns, named)
    return _of_columns(columns + kept, named, warnings)


def grid_of_object(source: Any, named: Collection[str]) -> Grid:
    """`named` holds the column names that the user gave, in lower case."""
    if hasattr(source, "num_censored"):  # SciPy's CensoredData
        exact, left, right, between = source._uncensored, source._left, source._right, source._interval
        lower = np.concatenate([exact, left - np.inf, right, between[:, 0]])
        source = {"lower": lower, "upper": np.concatenate([exact, left, right + np.inf, between[:, 1]])}
    if type(source).__name__ == "LazyFrame":
        source = source.collect()
    if hasattr(source, "to_pydict"):  # Arrow
        source = source.to_pydict()
    if hasattr(source, "iloc") and source.ndim == 1:
        return _of_pandas_series(source, named)
    if hasattr(source, "iloc"):
        columns = [(name, _cells(source.iloc[:, i])) for i, name in enumerate(source.columns)]
        kept, warnings = _telling_levels(_index_levels(source), columns, named)
        if kept and [name for name, _ in columns] == [0]:
            columns = [("time", columns[0][1])]
        return _of_columns(columns + kept, named, warnings)
    if hasattr(source, "columns") or getattr(getattr(source, "dtype", None), "names", None):
        names = source.columns if hasattr(source, "columns") else source.dtype.names
        return _of_columns([(name, _cells(source[name])) for name in names], named)
    if isinstance(source, Mapping):
        if any(not isinstance(name, str) and np.ndim(values) == 0 for name, values in source.items()):
            raise InputError("a dict must map names to columns, as in {'time': [...], 'count': [...]}.")
        return _of_columns([(name, _cells(values)) for name, values in source.items()], named)
    values = source if isinstance(source, np.ndarray) or hasattr(source, "to_list") else np.asarray(source, object)
    if len(values.shape) not in (1, 2):
        raise InputError(f"expected a Sample, a path, a data frame or a list of times, not {type(source).__name__}.")
    if len(values.shape) == 1:
        return _of_columns([("time", _cells(values))], named)
    return Grid(rows=_body([(i, _cells(column)) for i, column in enumerate(values.T)]), line_word="row")
