"""From each layout's columns to the limits between which each row's lifetimes lie."""

from typing import Any, NamedTuple

import numpy as np

from jaxcens.reading import cells, statuses
from jaxcens.reading.censoring_types import censoring_types_of
from jaxcens.reading.headers import hint_of, role_of
from jaxcens.reading.statuses import CensoringType
from jaxcens.reading.values import Values


class Lifetimes(NamedTuple):
    """An open end is infinite. `rows` holds the table's row that each comes from."""

    lower: np.ndarray
    upper: np.ndarray
    count: Any  # type: ignore[assignment]
    rows: np.ndarray


def _at(values: Values, time: np.ndarray, censoring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values.refuse_first(
        censoring == CensoringType.INTERVAL,
        "a failure within an interval needs both its limits. Name them with --lower and --upper.",
    )
    return np.where(censoring == CensoringType.LEFT, -np.inf, time), np.where(
        censoring == CensoringType.RUNNING, np.inf, time
    )


def _of_times(values: Values, censoring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bare, marked = zip(*map(cells.without_mark, values.cells["time"]), strict=True)
    is_unknown = np.array(list(map(cells.is_missing, bare))) & (censoring == CensoringType.RUNNING)
    if is_unknown.sum() > 1 and is_unknown.sum() == (censoring == CensoringType.RUNNING).sum():
        values.refuse_first(
            is_unknown,
            f"time is empty, as for every running unit. Fill those in; or if {values.name('time')!r} is a usage, name "
            "the column of their ages with --age, and give --usage.",
        )
    time, marks = values.times("time", given=list(bare)), np.array(marked)
    values.refuse_first(np.isinf(time), "time is inf. It must be a finite number.")
    failed = (censoring != CensoringType.UNSAID) & (censoring != CensoringType.RUNNING)
    clash = np.where(
        marks == ">", failed, (marks == "<") & np.isin(censoring, (CensoringType.RUNNING, CensoringType.EXACT))
    )
    values.refuse_first(clash, "the mark on the time contradicts the status. Remove one.")
    return _at(
        values,
        time,
        np.where(marks == ">", CensoringType.RUNNING, np.where(marks == "<", CensoringType.LEFT, censoring)),
    )


def _of_dates(values: Values, censoring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    said = ["" if statuses.says_running(statuses.code(cell)) else cell for cell in values.cells["until"]]
    time, name = values.times("until", True, said), values.name("until")
    unfailed = np.isnan(time)
    values.refuse_first(
        unfailed & (censoring != CensoringType.UNSAID) & (censoring != CensoringType.RUNNING),
        f"the status says that the unit failed, but {name} is empty. Correct one of them.",
    )
    if "withdrawn" in values.chosen:
        time = np.where(unfailed, values.times("withdrawn", True), time)
    time = np.where(np.isnan(time), values.ages_today(np.isnan(time)), time)
    return _at(values, time, np.where(unfailed, CensoringType.RUNNING, censoring))


def _limits(values: Values) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = values.times("lower", True), values.times("upper", True)
    both = np.append(lower, upper)
    if set(both[(both < 0) & np.isfinite(both)]) == {-1} and not ((lower == -1) & (upper == -1)).any():
        values.notes.append("-1 read as an open end")
        lower, upper = (np.where(x == -1, np.nan, x) for x in (lower, upper))
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    values.refuse_first((lower == -np.inf) & (upper == np.inf), "lower and upper are both empty. Give at least one.")
    return lower, upper


def _of_limits(values: Values) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = _limits(values)
    is_open, equal = upper == np.inf, lower == upper
    censoring, names = censoring_types_of(values, is_open), [values.name(end) for end in ("lower", "upper")]
    running = censoring == CensoringType.RUNNING
    if (
        hint_of(names[0]) == "start"
        and "lower" not in values.named
        and not (is_open | equal | (lower == -np.inf)).any()
    ):
        values.warnings.append(
            f"each unit was taken to have failed between {names[0]!r} and {names[1]!r}. If its life is their "
            f"difference, give --since {names[0]!r} --until {names[1]!r}."
        )
    if role_of(names[1]) == "time":  # Weibull++: a suspension is at its end time, whenever it was last inspected
        lower = np.where(running & ~is_open & (lower < upper), upper, lower)
        equal = lower == upper
    within = ~is_open & ~equal
    if (running & within).any() and (running == ~equal).all() and not within.all():
        codes = values.table.codes(values.chosen["status"])
        if statuses.are_flags(codes) or codes <= {"censored", "uncensored", "exact"}:
            values.warnings.append(
                f"{values.name('status')!r} marks every row without an exact time as censored, intervals too, so the "
                "limits alone were used."
            )
            return lower, upper
    clash = np.select(
        [
            running,
            censoring == CensoringType.EXACT,
            censoring == CensoringType.INTERVAL,
            censoring == CensoringType.LEFT,
            censoring == CensoringType.FAILED,
        ],
        [within, ~equal, ~within, is_open | (within & (lower != 0) & (lower != -np.inf)), is_open],
        False,
    )
    for row in np.flatnonzero(clash & (lower <= upper))[:1]:
        said = ", ".join(
            f"{values.name(part)} is {cells.as_text(values.cells[part][row]) or 'empty'}"
            for part in ("lower", "upper", "status")
        )
        cure = ""
        if running[row]:
            cure = f" If the first is the age at which watching began, give --entry {names[0]!r} --time {names[1]!r}."
        values.refuse(row, f"the status contradicts the limits: {said}. Correct one of them.{cure}")
    sound = lower <= upper
    return np.where(sound & (censoring == CensoringType.LEFT), -np.inf, lower), np.where(sound & running, np.inf, upper)


def _are_all_survivors(time: np.ndarray, failed: np.ndarray, running: np.ndarray) -> bool:
    order = np.argsort(time)
    return bool((failed[order][1:] > 0).sum() > 1 and (-np.diff(running[order]) == failed[order][1:]).all())


def _of_separate_lists(values: Values) -> Lifetimes:
    chosen, size = values.chosen, len(values.lines)
    parts, counted = [part for part in ("failed", "running") if part in chosen], "time" in chosen or "lower" in chosen
    found = np.concatenate([(values.counts if counted else values.times)(part, True) for part in parts])
    rows, failed, kept = np.tile(np.arange(size), len(parts)), np.arange(len(found)) < size, ~np.isnan(found)
    entries = np.bincount(rows[kept], minlength=size)
    values.refuse_first(entries == 0, "it has neither a failure nor a suspension. Correct it, or delete it.")
    lower, upper, count = found, found, found if counted else np.ones(len(rows))
    if "lower" in chosen:
        lower, upper = (x[rows] for x in _limits(values))
        values.refuse_first(((upper == np.inf) & (found > 0))[:size], "these failures have no upper limit. Add it.")
        if (~failed & (found > 0) & (lower < upper) & (upper < np.inf)).any():
            values.warnings.append(f"the units in {values.name('running')!r} were taken to leave at each upper limit.")
        lower = np.where(failed | (upper == np.inf), lower, upper)
    elif counted:
        lower = upper = values.times("time")[rows]
        if len(parts) == 2 and _are_all_survivors(lower[:size], *np.nan_to_num(found).reshape(2, size)):
            values.warnings.append(
                f"{values.name('running')!r} falls by each row's failures, as if it held all the units still on test. "
                "Each row's were taken to be other units, which leave at that time. If they are the same units, keep "
                "only the last of those numbers."
            )
    elif "count" in chosen:
        values.refuse_first(entries > 1, "one count stands beside a failure and a suspension. Give each its own row.")
        count = values.counts("count")[rows]
    return Lifetimes(lower[kept], np.where(failed, upper, np.inf)[kept], count[kept], rows[kept])


def lifetimes_of(values: Values) -> Lifetimes:
    chosen = values.chosen
    if "failed" in chosen:
        censoring_types_of(values)
        return _of_separate_lists(values)
    if "lower" in chosen:
        lower, upper = _of_limits(values)
    else:
        lower, upper = (_of_dates if "until" in chosen else _of_times)(values, censoring_types_of(values))
    return Lifetimes(lower, upper, values.counts("count") if "count" in chosen else 1, np.arange(len(lower)))
