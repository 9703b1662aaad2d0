"""Repairs that were counted by interval: of one system, of several, or of a fleet whose systems are not told apart."""

import dataclasses
import re
from collections.abc import Callable, Iterator

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import check_constant, numbered
from jaxcens.reading import statuses
from jaxcens.reading.columns import Choice
from jaxcens.reading.headers import AT_RISK, STATUS_ROLES, counted_in, hint_of, role_of, words_of
from jaxcens.reading.lifetimes import Lifetimes
from jaxcens.reading.log_columns import Fleet
from jaxcens.reading.unused_columns import flag_with
from jaxcens.reading.values import Values
from jaxcens.support.errors import InputError

_OF_REPAIRS = re.compile(r"\b(recurren\w+|repairs?|fail\w*|events|claims|breakdowns|faults|replacements)\b")
_OF_SYSTEMS = re.compile(rf"\b({AT_RISK}|systems|units|fleet|vehicles|machines|in service|watched|observed)\b")
_MOST_SYSTEMS = 10**6


def _step_of(choice: Choice) -> float | None:
    """Return the one step by which every system's times rise, if they have one."""
    fleet = Fleet(choice.table, choice.chosen)
    if (times := fleet.numbers(choice.chosen["time"])) is None or choice.table.holds_dates(choice.chosen["time"]):
        return None
    order = np.lexsort((times, fleet.place))
    steps = np.diff(times[order])[np.diff(fleet.place[order]) == 0]
    is_even = (
        len(steps) > 1
        and steps[0] > 0
        and np.allclose(steps, steps[0])
        and np.allclose(-fleet.greatest(-times), steps[0])
    )
    return float(steps[0]) if is_even else None


def counted_columns(choice: Choice) -> tuple[dict[str, int], list[str]] | None:
    """Return the columns of a table of counts by interval, with any warning; or None if it has a row for each repair.

    The part "running" counts the systems that leave as an interval ends, and "at risk" those watched throughout it.
    """
    table, trial = choice.table, Choice(choice.table, choice.asked, ())
    trial.chosen = dict(choice.chosen)
    counts = {i: x for i in trial.free() if table.codes(i) - {""} and (x := table.whole_numbers(i)) is not None}

    def named(test: Callable[[str], object]) -> list[int]:
        return [i for i in trial.free() if i in counts and test(table.header[i])]

    if trial.has("failed"):
        trial.chosen["count"] = trial.chosen.pop("failed")
    is_status = [i for i in trial.free(*STATUS_ROLES) if statuses.are_flags(table.codes(i))]
    of_repairs = [
        i
        for i in named(lambda x: _OF_REPAIRS.search(words_of(x)) and not re.search(r"\bno\b(?! of)|cum", words_of(x)))
        if i not in is_status
    ]
    trial.take(
        "count", (of_repairs or named(lambda x: role_of(x) == "count" and not _OF_SYSTEMS.search(words_of(x))))[:1]
    )
    if not trial.has("time", "until"):
        for end, other in (("lower", "start"), ("upper", "end")):
            trial.take(end, trial.free(end) or trial.free(end, other, by=hint_of))
    warnings = []
    if not trial.has("upper"):
        trial.take("time", trial.free("time") or trial.free("time", by=hint_of))
        if (
            not (trial.has("time") and trial.has("count"))
            or trial.has("status", "lower")
            or is_status
            or not _step_of(trial)
        ):
            return None
        if table.codes(trial.chosen["count"]) == {"1"} or trial.has("entry", "since"):
            return None
        name, trial.chosen["upper"] = trial.name("time"), trial.chosen.pop("time")
        warnings.append(
            f"the times in {name!r} are evenly spaced, so each count was read as of the interval that ends there. If "
            f"the repairs were made at exactly those ages, give {flag_with('lower', name)} {flag_with('upper', name)}."
        )
    lower, upper = (trial.chosen.get(end) for end in ("lower", "upper"))
    if (
        not trial.has("count")
        or trial.has("status")
        or (lower is not None and table.column(lower) == table.column(upper or 0))
    ):
        return None
    if any(role_of(table.header[i]) == "status" for i in is_status):
        return None
    trial.take("running", named(lambda x: counted_in(x) == "running"))
    trial.take("at risk", named(lambda x: _OF_SYSTEMS.search(words_of(x))))
    trial.take("group", trial.free("group"))
    if others := trial.chosen.keys() & {"entry", "end", "restored", "repair_cost", "right_truncation"}:
        raise InputError(
            f"--{min(others).replace('_', '-')} does not go with repairs that are counted by interval. Leave it out."
        )
    return trial.chosen, warnings


def _whole(values: Values, part: str) -> np.ndarray:
    x = np.nan_to_num(values.counts(part, part == "running"), posinf=-1)
    values.refuse_first((x < 0) | (x != np.floor(x)), f"{values.name(part)} must be a whole number, from 0.")
    return x


def _windows(lower: np.ndarray, upper: np.ndarray, watched: np.ndarray) -> Iterator[tuple[float, float, int]]:
    """Yield the first and last ages of systems, with their number, such that so many are `watched` in each interval."""
    layers: list[tuple[float, int]] = []
    for i, (start, wanted) in enumerate([*zip(lower, watched, strict=True), (np.inf, 0)]):
        staying = wanted if i and start == upper[i - 1] else 0
        while (excess := sum(size for _, size in layers) - staying) > 0:
            first, size = layers.pop()
            yield first, upper[i - 1], int(min(size, excess))
            layers += [(first, int(size - excess))] * bool(size > excess)
        if (joining := int(wanted - sum(size for _, size in layers))) > 0:
            layers.append((start, joining))


def _watched(values: Values, own: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the number of systems that were watched throughout each of one fleet's intervals."""
    if "at risk" in values.chosen:
        watched = _whole(values, "at risk")[own]
    elif "running" in values.chosen:
        watched = np.cumsum(_whole(values, "running")[own][::-1])[::-1]
    else:
        return np.ones(len(own))
    for row in own[(watched == 0) & (count[own] > 0)][:1]:
        values.refuse(
            row, "there are repairs here, and no system is left. The last row must count all that were still watched."
        )
    return watched


def counted_record(values: Values, record_of: Callable[[Lifetimes], Record]) -> Record:
    """`record_of` makes a record with the groups and covariates of some rows."""
    upper, count, every = values.times("upper"), _whole(values, "count"), np.arange(len(values.lines))
    lower = values.times("lower") if "lower" in values.chosen else np.zeros(len(upper))
    table = record_of(Lifetimes(np.minimum(lower, upper), upper, 1, every)).without_causes()
    labels = np.array(values.labels("system"), object) if "system" in values.chosen else None
    (system, systems), is_fleet = numbered(table, labels, "system"), bool(values.chosen.keys() & {"running", "at risk"})
    keys = [system, table.group, *(table.covariates.values.values() if table.covariates else ())]
    series = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    if labels is not None and not is_fleet:
        check_constant(table, np.unique(system, return_index=True)[1][system.astype(int) - 1])
    elif not is_fleet:
        system, systems = series + 1.0, tuple(str(i + 1) for i in range(series.max() + 1))
    order, windows = np.lexsort((upper, series)), []
    for own in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        if "lower" not in values.chosen:
            lower[own[1:]] = upper[own[:-1]]
        for row in own[
            (lower[own] < np.append(0, upper[own[:-1]])) | (upper[own] <= lower[own]) | np.isinf(upper[own])
        ][:1]:
            values.refuse(
                row,
                f"the interval from {lower[row]:g} to {upper[row]:g} is empty, endless or overlaps another. Correct "
                "it; or tell several systems apart with --system.",
            )
        for row, before in zip(own[1:], own[:-1], strict=True):
            if lower[row] > upper[before] and not any("was taken to be unwatched" in x for x in values.warnings):
                values.warnings.append(
                    f"no row covers the ages from {upper[before]:g} to {lower[row]:g}, before {values.place(row)}, so "
                    "that time was taken to be unwatched. If it had no repair, add a row with the count 0."
                )
        windows += [(*x, own[0]) for x in _windows(lower[own], upper[own], _watched(values, own, count))]
    if sum(x[2] for x in windows) > _MOST_SYSTEMS or not windows:
        raise InputError(
            f"a fleet must have from 1 to {_MOST_SYSTEMS:,} systems. Correct the counts, or fit a part of it."
        )
    start, end, _, row = np.repeat(windows, [x[2] for x in windows], 0).T
    done, row = np.flatnonzero(count), row.astype(int)
    return dataclasses.replace(
        table.take(np.append(done, row)),
        lower=np.append(lower[done], end),
        upper=np.append(upper[done], end + np.inf),
        count=np.append(count[done], np.ones(len(row))),
        entry=np.append(0 * done, start),
        system=np.append(0 * done, np.arange(len(row)) + 1.0) if is_fleet else system[np.append(done, row)],
        systems=() if is_fleet else systems,
    )
