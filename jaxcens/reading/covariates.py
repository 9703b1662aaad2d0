"""The columns that a formula names: numbers, or labels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcens.reading import cells
from jaxcens.reading.columns import COVARIATE
from jaxcens.reading.values import Values, first_rows

# What a formula needs a column to hold: numbers, or labels of any kind. None leaves it to the cells.
Wanted = Mapping[str, type | None]


def _column(values: Values, name: str, kind: type | None) -> Any:
    column = values.labels(COVARIATE + name)
    distinct = first_rows(column)
    numbers = {cell: cells.number(cell, values.decimal) for cell in distinct}
    for cell, row in distinct.items():
        if cells.is_missing(cell) and cell.lower() != "none":  # as a coating may be
            values.refuse(row, f"{name} is missing. Fill it in, or delete the row: none is dropped unasked.")
    texts = [cell for cell, number in numbers.items() if np.isnan(number)]
    if kind is str and not texts and any(x != int(x) for x in numbers.values() if np.isfinite(x)):
        values.labelled.append(COVARIATE + name)
    # As labels, the versions 1.1 and 1.10 differ, though 20 and 20.0 do not.
    spellings = {re.sub(r"(?<=\d)[.,]0+$", "", cells.as_text(cell)) for cell in distinct}
    if not texts and (kind is not str or len(spellings) == len(set(numbers.values()))):
        return np.array([numbers[cell] for cell in column])
    # A slip among numbers must not turn them into labels, nor must a unit written after each.
    has_numbers = len(texts) < len(numbers) or all(text.lstrip("+-")[:1].isdigit() for text in texts)
    if kind is float or (kind is None and has_numbers):
        cure = "" if kind else f" If the column holds labels, write factor({name})."
        values.refuse(distinct[texts[0]], f"{name} is {texts[0][:60]!r}, not a number. Correct it.{cure}")
    return np.array(list(map(cells.as_text, column)), object)


def covariate_columns(values: Values, wanted: Wanted, rows: np.ndarray) -> dict[str, Any] | None:
    return {name: _column(values, name, kind)[rows] for name, kind in wanted.items()} or None
