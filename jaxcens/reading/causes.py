"""The column of causes. It may be the status too, as where a unit still running has the mode `Suspended`."""

import numpy as np

from jaxcens.data.record import Record
from jaxcens.reading import cells
from jaxcens.reading.columns import position_of
from jaxcens.reading.headers import hint_of, plain_name
from jaxcens.reading.values import Values, first_rows
from jaxcens.support.errors import InputError


def _column(values: Values, asked: str | None) -> int | None:
    header = values.table.header
    if asked is not None:
        return None if asked.lower() == "none" else position_of(values.table, "cause", asked)
    free = [i for i in range(len(header)) if i not in values.chosen.values() or i == values.chosen.get("status")]
    found = [i for i in free if hint_of(header[i]) == "mode"]
    found = [i for i in found if plain_name(header[i]) == "cause"] or found
    if len(found) > 1:
        raise InputError(
            f"{' and '.join(repr(header[i]) for i in found)} could each be the cause. Choose one with --cause."
        )
    return found[0] if found else None


def _with_column(record: Record, values: Values, rows: np.ndarray, i: int) -> Record:
    column = values.table.column(i)
    for cell, row in first_rows(column).items():
        if cells.is_error(cell):
            values.refuse(row, f"the cause is {cell!r}, a spreadsheet's error. Correct it.")
    return record.with_causes(np.array(["" if cells.is_missing(x) else cells.as_text(x) for x in column], object)[rows])


def with_causes(
    record: Record, values: Values, rows: np.ndarray, asked: str | None, needed: bool
) -> tuple[Record, int | None]:
    """With its column. One that was neither asked for nor is needed is taken only if it plainly holds causes."""
    try:
        if (i := _column(values, asked)) is None:
            return record, None
        found = _with_column(record, values, rows, i)
    except InputError:
        if needed or asked:
            raise
        return record, None
    return (found, i) if needed or asked or len(found.causes) > 1 else (record, None)
