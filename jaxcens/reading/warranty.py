"""From a warranty chart to lifetimes: each lot's age in each column, and how long it was watched."""

import dataclasses
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxcens.data.calendars import Period, Periods
from jaxcens.data.record import Record
from jaxcens.reading.charts import Chart, chart_of
from jaxcens.reading.grid import Grid
from jaxcens.reading.periods import Calendar, period_of, places_of
from jaxcens.support.errors import InputError

RETURNS = ("interval", "end")
# If so many returns were due at the later ages and none came, the lots were probably no longer watched.
_SUSPICIOUSLY_MANY = 5


class _Ages(NamedTuple):
    """The age of each lot at the end of each column's period, and at the end of the chart."""

    in_columns: np.ndarray
    now: np.ndarray
    by_age: bool = False


def _is_by_age(chart: Chart, returns: np.ndarray) -> bool:
    """Columns numbered from 1 may be ages. Then the newer lots lack their last cells, and not their first."""
    calendar = chart.calendar
    if not calendar or Period(calendar.kind, 0).is_dated or (calendar.first, calendar.step) != (1, 1):
        return False
    is_said = re.search(r"\b(age|mis|after|service|old)\b", calendar.kind)
    return bool(is_said or (np.nan_to_num(returns[:, 0]) > 0).sum() > 1)


def _by_age(chart: Chart, returns: np.ndarray) -> _Ages:
    ages = np.arange(1, returns.shape[1] + 1)
    now = np.where(np.isnan(returns), 0, ages).max(1)
    if (places := places_of([lot.label for lot in chart.lots])) is not None:
        # Zeros may stand in the cells that a lot has not reached, so the newest lots' returns say when the chart ends.
        seen = now if np.isnan(returns).any() else np.where(returns > 0, ages, 0).max(1)
        now = (places + seen)[seen > 0].max(initial=0) - places
    elif not np.isnan(returns).any() and (returns[:, -1] == 0).mean() > 0.5:
        raise InputError(
            "its columns are ages, and a 0 could mean no returns or an age that the lot has not reached. Leave those "
            "cells empty, or label each lot with its month."
        )
    return _Ages(np.broadcast_to(ages, returns.shape), now, by_age=True)


def _shipping_columns(chart: Chart, returns: np.ndarray) -> np.ndarray:
    """The column of each lot's own period: -1 for that before the first. Without labels to go by, lots come in turn."""
    labels, names = [lot.label.lower() for lot in chart.lots], [name.lower() for name in chart.periods]
    if chart.calendar and (found := chart.calendar.columns_of(labels)) is not None:
        return found
    begins = np.where(np.nan_to_num(returns) > 0, np.arange(len(names)), len(names)).min(1)
    turns = np.arange(len(labels))
    if (begins < turns).any() and not (begins < turns[::-1]).any():  # the newest lot comes first
        turns = turns[::-1]
    known = {turn: names.index(label) for turn, label in zip(turns, labels, strict=True) if names.count(label) == 1}
    anchors = (min(known, key=lambda k: abs(k - turn), default=None) for turn in turns)
    return np.array([turn - 1 if k is None else known[k] + turn - k for turn, k in zip(turns, anchors, strict=True)])


def _by_calendar(chart: Chart, returns: np.ndarray) -> _Ages:
    shipped_in = _shipping_columns(chart, returns)
    if shipped_in.min() < -1:
        raise InputError(
            f"{chart.lots[shipped_in.argmin()].name} was shipped {-shipped_in.min()} periods before "
            f"{chart.periods[0]!r}. Add a column for each period since."
        )
    # Columns at the end that hold no number, but only dashes or nothing, have yet to come.
    is_filled = ~np.isnan(returns).all(0)
    last = np.flatnonzero(is_filled).max() if is_filled.any() else returns.shape[1] - 1
    chart.skipped.extend([f"the empty columns after {chart.periods[last]!r}"] * int(last < returns.shape[1] - 1))
    return _Ages(np.arange(returns.shape[1]) - shipped_in[:, None], last - shipped_in)


def _calendar(chart: Chart, ages: np.ndarray, now: np.ndarray, by_age: bool) -> Periods | None:
    """From the columns' headers, or if those are ages, from the lots' labels."""
    if chart.calendar and not by_age:
        return chart.calendar.ending_with(int(now[0] - ages[0, 0]))
    with suppress(InputError):
        lots = Calendar.of([lot.label for lot in chart.lots])
        if by_age and lots and Period(lots.kind, 0).is_dated:
            return lots.ending_with(int(now.max()))
    return None


def _place(chart: Chart, cells: np.ndarray) -> str:
    row, column = np.argwhere(cells)[0]
    return f"{chart.lots[row].name}, column {chart.periods[column]!r}"


def _check(chart: Chart, returns: np.ndarray, ages: np.ndarray, shipped: np.ndarray) -> None:
    if (early := (returns > 0) & (ages <= 0)).any():
        raise InputError(
            f"{_place(chart, early)}: {returns[early][0]:g} returns "
            f"{'in the period of' if ages[early][0] == 0 else 'before'} shipment. Each column is a calendar period, "
            "and a lot's returns begin in the one after its own. Correct the cell or the label."
        )
    if (excess := returns.cumsum(1) > shipped[:, None]).any():
        raise InputError(
            f"{_place(chart, excess)}: that makes {returns.cumsum(1)[excess][0]:g} returns of "
            f"{shipped[excess.any(1)][0]:g} shipped. Correct one."
        )


def _sudden_end(returns: np.ndarray, ages: np.ndarray, exposure: np.ndarray) -> list[str]:
    """`exposure` is the units that were watched in each cell."""
    last = ages[returns > 0].max(initial=0)
    recent = (ages > max(last - 2, 0)) & (ages <= last)
    due = returns[recent].sum() / max(exposure[recent].sum(), 1) * exposure[ages > last].sum()
    # Returns that were dying away may simply have ceased.
    at_last = returns[ages == last].sum() / max(exposure[ages == last].sum(), 1) * exposure[ages > last].sum()
    if min(due, at_last) < _SUSPICIOUSLY_MANY:
        return []
    return [
        f"no lot has a return after the age of {last} periods, though about {min(due, at_last):,.0f} were due at the "
        f"rate before. If the warranty ends there, give --warranty {last}."
    ]


def warranty_record(
    grid: Grid, decimal: str | None, when: str, warranty: float
) -> tuple[Record, str, list[str], tuple[int, ...]]:
    """With a summary, the warnings, and the units that will enter service as each coming period begins.

    A return k periods after shipment failed between k - 1 and k, or if `when` is "end", at k.
    """
    chart, warnings = chart_of(grid, decimal), list(grid.warnings)
    given = np.array([lot.returns for lot in chart.lots])
    ages, now, by_age = (_by_age if _is_by_age(chart, given) else _by_calendar)(chart, given)
    returns, shipped = np.nan_to_num(given), np.array([lot.shipped for lot in chart.lots], float)
    _check(chart, returns, ages, shipped)
    dated = [(period := period_of(lot.label)) is not None and period.is_dated for lot in chart.lots]
    if len(dated) / 2 < sum(dated) < len(dated):
        warnings.append(
            f"{chart.lots[dated.index(False)].name} is not labelled with a period as the others are, so the lots were "
            "taken to come in turn. If a period had no lot, correct that label."
        )
    if (late := (returns > 0) & (ages > np.ceil(warranty))).any():
        warnings.append(
            f"{_place(chart, late)} has returns after the warranty of {warranty:g} periods, so every lot was taken to "
            "be watched to the end of the chart. If only some such failures are on record, delete them."
        )
        warranty = np.inf
    if by_age and min(now.max(), warranty) > ages.max():
        warnings.append(
            f"the older lots were watched to the age of {ages.max()} periods, and count as running at that age."
        )
    watched = np.minimum(np.minimum(now, ages.max(1)), warranty)
    is_watched = (ages > 0) & (ages <= np.ceil(watched)[:, None])
    if (blanks := is_watched & np.array([lot.blank for lot in chart.lots])).any():
        warnings.append(
            f"{blanks.sum():,} empty cells after shipment were read as no returns, the first at "
            f"{_place(chart, blanks)}."
        )
    warnings += _sudden_end(returns, ages, is_watched * (shipped[:, None] - returns.cumsum(1) + returns))
    ends = np.minimum(ages, warranty)
    lower, upper, counts = (
        np.column_stack(parts)
        for parts in (
            (ages - 1 if when == "interval" else ends, watched),
            (ends, np.inf + now),
            (returns, shipped - returns.sum(1)),
        )
    )
    kept = ((counts > 0) | (upper == np.inf)) & (now >= 0)[:, None]
    lines = np.broadcast_to([[lot.line] for lot in chart.lots], kept.shape)
    record = Record.of_intervals(lower[kept] * 1.0, upper[kept], counts[kept], None, lines[kept], grid.line_word)
    ago = np.column_stack([now[:, None] - ages, 0 * now])[kept]
    record = dataclasses.replace(record, ago=ago, calendar=_calendar(chart, ages, now, by_age), time_label="periods")
    planned = np.bincount(-now[now < 0], shipped[now < 0]).astype(int)
    read_as = "as failures within their period" if when == "interval" else "as failures at the end of their period"
    parts = [
        f"{(now >= 0).sum():,} lots over {len(chart.periods):,} {'ages' if by_age else 'periods'}",
        *(f"skipped {what}" for what in chart.skipped),
        *[f"each watched for {warranty:g} periods at most"] * int(warranty < now.max()),
        f"{record.units:,} shipped, {returns.sum():,.0f} returned, {read_as}",
    ]
    return record, "; ".join(parts), warnings, tuple(planned.tolist()) if planned.any() else ()
