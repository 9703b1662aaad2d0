"""Tables that count the units on test and those that failed: readouts, life tables and one-shot tests."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from jaxcens.reading import cells
from jaxcens.reading.columns import COVARIATE, Choice
from jaxcens.reading.headers import AT_RISK, counted_in, hint_of, role_of, words_of
from jaxcens.reading.layout import Table
from jaxcens.reading.lifetimes import Lifetimes
from jaxcens.reading.values import Values
from jaxcens.support.errors import InputError

TALLIES = {
    "readout": "if the failures were found at each inspection",
    "life-table": "if they happened at exactly those times",
    "one-shot": "if each row is of other units, inspected once",
}
_CALLED = {"count": "the units on test, with --count", "failed": "those that failed, with --status"}


def tally_columns(table: Table, asked: Mapping[str, str], covariates: Collection[str], layout: str) -> dict[str, int]:
    """The part "count" is the units on test, and "running" those censored or, in a one-shot test, that survived."""
    if others := [flag for flag in asked if flag not in ("time", "count", "status", "group", "failed", "running")]:
        raise InputError(f"--{others[0].replace('_', '-')} does not go with --layout {layout}. Leave it out.")
    choice = Choice(table, asked, covariates)
    if choice.has("status"):
        if choice.has("failed"):
            raise InputError(f"with --layout {layout}, --status and --failed both name the failures. Give one.")
        choice.chosen["failed"] = choice.chosen.pop("status")
    choice.take("time", choice.free("time") or choice.free("time", "end", by=hint_of))
    choice.take("group", choice.free("group"))
    if not choice.has("time"):
        raise InputError("no column of times was found. Name it with --time.")
    for part in ("failed", "running", "count"):
        found = [
            i for i in choice.free(part, by=counted_in) if not re.search("%|cum|percent|rate", table.header[i].lower())
        ]
        if part in _CALLED and len(found) > 1 and not choice.has(part):
            names = " and ".join(repr(table.header[i]) for i in found)
            raise InputError(f"the columns {names} could each be {_CALLED[part].replace(', with', '. Choose with')}.")
        choice.take(part, found)
    needed = ["failed"] if layout == "one-shot" and choice.has("running") else list(_CALLED)
    if missing := [part for part in needed if not choice.has(part)]:
        raise InputError(
            f"--layout {layout} needs a column of {_CALLED[missing[0]].replace(', with', '. Name it with')}."
        )
    return choice.chosen


def _counts(values: Values, part: str) -> np.ndarray:
    """An empty cell among the failures, or among those censored, means none."""
    x = np.nan_to_num(values.counts(part, part != "count"), posinf=-1)
    values.refuse_first((x < 0) | (x != np.floor(x)), f"{values.name(part)} must be a whole number of units, from 0.")
    return x


def _series(values: Values, time: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each group and condition, in the order of their times."""
    keys = [values.cells[part] for part in values.chosen if part == "group" or part.startswith(COVARIATE)]
    found: dict[tuple[str, ...], list[int]] = {}
    for row in np.argsort(time, kind="stable"):
        found.setdefault(tuple(cells.as_text(key[row]) for key in keys), []).append(row)
    return map(np.array, found.values())


def _followed_up(values: Values, time: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the time of the one before it, and the units that were last seen running at its own."""
    units, name = _counts(values, "count"), values.name("count")
    listed = _counts(values, "running") if "running" in values.chosen else np.zeros(len(time))
    # Such a column may instead hold all the survivors, who stay on test.
    listed *= not np.array_equal(listed, units - failed)
    values.refuse_first(failed + listed > units, f"more units leave than {name!r} has. Correct one of the numbers.")
    before, running = np.zeros(len(time)), units - failed
    for rows in _series(values, time):
        before[rows[1:]] = time[rows[:-1]]
        running[rows[:-1]] -= units[rows[1:]]
        cure = "If the table holds several tests, tell them apart with --group or a formula."
        for row in rows[1:][np.diff(time[rows]) == 0]:
            values.refuse(row, f"the time {time[row]:g} is there twice. {cure}")
        for row in rows[1:][(running < listed)[rows[:-1]]]:
            values.refuse(
                row,
                f"{name!r} has {units[row]:g} units, more than were left at the time before. {cure} If each row is of "
                "other units, give --layout one-shot.",
            )
    return before, running


def tally_lifetimes(values: Values, layout: str) -> Lifetimes:
    """Units that leave the count without failing were withdrawn at the earlier time. Those left at the end run on."""
    time, failed = values.times("time"), _counts(values, "failed")
    values.refuse_first(np.isinf(time), "time is inf. It must be a finite number.")
    if layout != "one-shot":
        before, running = _followed_up(values, time, failed)
    elif "count" in values.chosen:
        before, running = 0 * time, _counts(values, "count") - failed
        values.refuse_first(running < 0, "more units failed than were tested. Correct one of the numbers.")
        if "running" in values.chosen:
            wrong = running != _counts(values, "running")
            values.refuse_first(wrong, "the failures and the survivors do not add up to those tested. Correct one.")
    else:
        before, running = 0 * time, _counts(values, "running")
    lower = time if layout == "life-table" else before
    count, rows = np.append(failed, running), np.tile(np.arange(len(time)), 2)
    kept = np.flatnonzero(count > 0)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    return Lifetimes(np.append(lower, time)[kept], np.append(time, np.inf + time)[kept], count[kept], rows[kept])


def _falls_by_its_failures(units: np.ndarray, failed: np.ndarray) -> bool:
    """As a count of the units at risk does, but for where a new test begins."""
    fall = -np.diff(units) - failed[:-1]
    telling = (fall == 0) & (failed[:-1] > 0)
    return len(fall) > 2 and (fall >= 0).mean() >= 0.75 and (fall == 0).mean() >= 0.4 and telling.sum() > 1


def resemblance(table: Table) -> tuple[str, bool] | None:
    """If two columns look like units on test and their failures: advice, and whether nothing else can be meant."""
    whole = {
        i: x
        for i in range(len(table.header))
        if role_of(table.header[i]) != "time" and (x := table.whole_numbers(i)) is not None
    }
    parts = {i: counted_in(table.header[i]) for i in whole}
    for i, units in whole.items():
        for j, failed in whole.items():
            if i == j or (failed > units).any() or not failed.any() or parts[i] in ("failed", "running"):
                continue
            is_named = parts[j] == "failed" and bool(re.search(rf"\b({AT_RISK})\b", words_of(table.header[i])))
            has_counts = parts[j] == "failed" and parts[i] == "count" and failed.max() > 1 and (failed < units).any()
            leaving = sum(x.sum() for k, x in whole.items() if parts[k] in ("failed", "running"))
            if leaving == units[0] and _falls_by_its_failures(units, failed) and "running" in parts.values():
                continue  # every unit is listed as it leaves, so the count adds nothing
            if is_named or has_counts or (units.min() > 1 and _falls_by_its_failures(units, failed)):
                ways = ", ".join(f"--layout {layout} {meaning}" for layout, meaning in TALLIES.items())
                names = (repr(table.header[k] or str(k + 1)) for k in (i, j))
                return "{} and {} look like the units on test and those of them that failed. ".format(
                    *names
                ) + f"If so, give {ways}.", is_named and units.max() > 1
    return None
