"""Warnings about the columns that were left out, where one of them could change the answer."""

import re
import shlex
from collections.abc import Collection, Iterator

import numpy as np

from jaxcens.reading import cells, statuses
from jaxcens.reading.censoring_types import listed
from jaxcens.reading.columns import COVARIATE
from jaxcens.reading.contents import (
    Rows,
    could_be_a_tally,
    could_be_counts,
    could_be_entries,
    could_be_episodes,
    could_be_readings,
    could_be_systems,
)
from jaxcens.reading.grid import ends_of
from jaxcens.reading.headers import STATUS_ROLES, date_role, hint_of, plain_name, role_of, status_role_of
from jaxcens.reading.layout import Table
from jaxcens.reading.lifetimes import Lifetimes
from jaxcens.reading.statuses import CensoringType
from jaxcens.reading.values import Values, first_rows

SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "mean", "average", "median", "std dev", "mtbf", "mttf"}
_SPEAKS_OF_STATUS = re.compile(r"\b(status|censor|suspen|surviv|running|alive|failed\b)")
_MOST_MODES = 20


def flag_with(name: str, value: str) -> str:
    return f"--{name} {shlex.quote(value)}"


def _of_statuses(values: Values, i: int, failed: np.ndarray) -> Iterator[str]:
    """`failed` marks the table's rows that were read as failures."""
    table, name = values.table, values.table.header[i] or str(i + 1)
    rows = first_rows([cell if counts else None for cell, counts in zip(table.column(i), failed, strict=True)])
    spelt = {statuses.code(cell): cell for cell in rows if cell is not None}
    has_status, use = "status" in values.chosen or "lower" in values.chosen, flag_with("status", name)

    def said(texts: list[str]) -> str:
        found = [spelt[text] for text in texts]
        return (
            f"{name!r} has {listed(found)} for units that were read as failed, first on {values.place(rows[found[0]])}."
        )

    usual = statuses.by_convention(table.codes(i), role_of(name) or "either")
    is_status = None not in [censoring for text, censoring in usual.items() if text] and len(usual) > 1
    if role_of(name) in STATUS_ROLES and is_status:
        if odd := [text for text in spelt if usual[text] == CensoringType.RUNNING]:
            yield f"{said(odd)} If that column is the right status, give {use}."
    elif i != values.chosen.get("status") and (odd := list(filter(statuses.says_running, spelt))):
        yield f"{said(odd)} If they were still running, correct their rows."
    elif "lower" in values.chosen and "status" not in values.chosen:
        ties = table.column(values.chosen["lower"]) == table.column(values.chosen["upper"])
        if ties and (is_status or statuses.could_be_statuses(table.column(i))):
            yield f"the column {name!r} may be the status. If it is, give {use}."
    elif has_status and i != values.chosen.get("status"):
        return
    elif hint_of(name) == "mode" and len(spelt) <= _MOST_MODES:
        odd = [text for text in spelt if text in statuses.MAYBE_NO_MODE or statuses.hints_running(text)]
        if odd and len(odd) < len(spelt):
            modes = [flag_with("failed-value", cells.as_text(cell)) for text, cell in spelt.items() if text not in odd]
            yield f"{said(odd)} If they were still running, give {use} {' '.join(modes)}"
    elif odd := list(filter(statuses.hints_running, spelt)):
        yield f"{said(odd)} If they were still running, give {use}."
    elif table.holds_dates(i):
        if "" in spelt and date_role(name) != "since" and "time" in values.chosen:
            yield f"{said([''])} If only the failures have a date there, give {use}."
    elif not has_status and (is_status or _SPEAKS_OF_STATUS.search(plain_name(name))) and len(usual) > 1:
        yield f"the column {name!r} may be the status. If it is, give {use}."


def _of_numbers(values: Values, i: int) -> Iterator[str]:
    chosen, name, settled = values.chosen, values.table.header[i], {*values.chosen, *values.named}
    hint, role = hint_of(name), role_of(name)
    codes = values.table.codes(i)
    if hint in ("count", "weight") or role in ("count", "failures"):
        if "count" not in settled and not ("failed" in chosen and settled & {"time", "lower"}) and codes != {"1"}:
            mass = ", and not a mass" * (hint == "weight")
            yield (
                f"{name!r} was left out. If it is the number of units in each row{mass}, give "
                f"{flag_with('count', name)}."
            )
    elif hint == "removals" and codes - {"0", ""} and "running" not in chosen:
        yield (
            f"{name!r} was left out. If it counts survivors withdrawn at each failure, give them to --scheme, as in "
            "progressive-type2(n=...,removals=[...])."
        )
    elif hint == "right truncation":
        if "right_truncation" not in settled:
            yield (
                f"{name!r} was left out. If it is the age by which each unit had to fail to be on record, give "
                f"{flag_with('right-truncation', name)}."
            )
    elif date_role(name) == "since" and not (hint or "entry" in settled) and (own := {"time", "failed"} & set(chosen)):
        end = values.name(max(own))
        between = f"{flag_with('since', name)} {flag_with('until', end)}"
        yield f"{name!r} was left out. If it and {end!r} are dates written as numbers, give {between}."
    elif "time" in chosen and codes - {"0", ""}:
        time = values.name("time")
        if "lower" in (role, hint):
            yield (
                f"{name!r} is unused. If units failed after it, give {flag_with('lower', name)} "
                f"{flag_with('upper', time)}."
            )
        elif "upper" in (role, hint) or plain_name(name) in ("time2", "time 2"):
            yield (
                f"{name!r} is unused. If units failed before it, give {flag_with('lower', time)} "
                f"{flag_with('upper', name)}."
            )
        elif hint in ("entry", "start") and "entry" not in settled:
            yield f"{name!r} was left out. If it is the age at which watching began, give {flag_with('entry', name)}."


def _of_contents(values: Values, i: int, lives: Lifetimes) -> Iterator[str]:
    """A long table is judged by its first and last rows, which both of its readers see."""
    table, settled = values.table, {*values.chosen, *values.named}
    if len(lives.rows) != len(table.rows) or "failed" in values.chosen:
        return
    shown = ends_of(len(table.rows))
    rows = Rows(lives.lower[shown], lives.upper[shown], np.broadcast_to(lives.count, len(table.rows))[shown])
    name, column = table.header[i] or str(i + 1), [table.column(i)[row] for row in shown]
    numbers = np.array([cells.number(cell, values.decimal) for cell in column])
    is_numeric = all(cells.is_missing(cell) for cell, x in zip(column, numbers, strict=True) if np.isnan(x))
    is_used = i in values.chosen.values()
    censoring = "was read as a covariate alone" if is_used else "was left out"
    labels = list(map(statuses.code, column))
    is_timed = "time" in values.chosen and not (is_used or values.options.layout or settled & {"measure", "entry"})
    if is_timed and is_numeric and np.mean(rows.upper < np.inf) > 0.7 and could_be_readings(numbers, rows.lower):
        yield (
            f"{name!r} was left out, and each row's time was read as a life. If the rows are measurements of wear at "
            f"those times, that is wrong: give {flag_with('measure', name)} and --threshold. If not, --measure none."
        )
    elif (
        "entry" in values.chosen
        and not (values.options.layout or "specimen" in settled)
        and could_be_episodes(labels, lambda: np.nan_to_num(values.times("entry", True))[shown], rows)
    ):
        yield (
            f"the rows with one label in {name!r} follow each other in time, and each was counted as a unit of its "
            "own. That makes counts, resamples and forecasts wrong. If they are episodes of one unit, give "
            f"{flag_with('specimen', name)}."
        )
    elif is_numeric and "entry" not in settled and could_be_entries(name, numbers, rows):
        yield f"{name!r} {censoring}. If it is the age at which watching began, give {flag_with('entry', name)}."
    elif "count" not in settled and (role_of(name) == "count" if is_used else could_be_counts(name, numbers, rows)):
        yield f"{name!r} {censoring}. If it is the number of units in each row, give {flag_with('count', name)}."
    elif not is_used and not settled & {"system", "specimen"} and could_be_systems(name, labels, is_numeric, rows):
        read_as = "a repair of one system" if values.options.layout else "the life of a new unit"
        yield (
            f"each label in {name!r} repeats at different times, as a repairable system's does. Every row was read as "
            f"{read_as}. If the labels are of systems and the times their ages at repair, give "
            f"{flag_with('system', name)}."
        )


def _of_two_counts(values: Values, lives: Lifetimes) -> tuple[list[int], list[str]]:
    """Find columns that may count each row's failures and its survivors. Return them, with the warning."""
    table, chosen, settled = values.table, values.chosen, {*values.chosen, *values.named}
    if settled & {"status", "count", "running", "until"} or not settled & {"time", "lower"} or values.options.layout:
        return [], []
    free = (i for i in range(len(table.header)) if i not in chosen.values())
    numbers = {i: x for i in free if (x := table.whole_numbers(i)) is not None}
    found = [i for i, x in numbers.items() if could_be_a_tally(table.header[i], x)]
    names = [table.header[i] or str(i + 1) for i in found]
    if "failed" in chosen and found:
        cure = f"If it counts the units still running at each time, give {flag_with('running', names[0])}."
        return found[:1], [f"{names[0]!r} was left out. {cure}"]
    ends = lives.upper[ends_of(len(lives.upper))]
    if len(found) < 2 or len(set(ends)) < len(ends):
        return [], []
    # In most such tables the survivors are the more.
    failed, running = names[:2] if numbers[found[0]].sum() <= numbers[found[1]].sum() else names[1::-1]
    return found[:2], [
        f"{names[0]!r} and {names[1]!r} were left out, so each row was read as one unit. If they count its failures "
        f"and its survivors, give {flag_with('failed', failed)} {flag_with('running', running)}, or the other way "
        "round."
    ]


def _of_a_summary(table: Table, i: int) -> Iterator[str]:
    for (line, _), cell in zip(table.rows[-5:], table.column(i)[-5:], strict=True):
        if statuses.code(cell).strip(":") in SUMMARY_ROWS and table.column(i).count(cell) == 1:
            yield f"{table.line_word} {line} says {cell!r}, but was read as data. If it is a summary, delete it."


def warnings_about(values: Values, lives: Lifetimes, explained: Collection[int] = ()) -> Iterator[str]:
    """Warn of each column that was left out and could change the answer, unless it is among those `explained`."""
    table, chosen = values.table, values.chosen
    counts, said = _of_two_counts(values, lives)
    yield from said
    failed = np.bincount(lives.rows, lives.upper < np.inf, len(table.rows)) > 0
    status_is_open = "status" not in values.named and not values.options.failed_values and "failed" not in chosen
    for i, name in enumerate(table.header):
        codes = table.codes(i)
        if i not in chosen.values() or i == chosen.get("system"):
            yield from _of_a_summary(table, i)
        if i in chosen.values():
            if i == chosen.get("status") and status_is_open and not status_role_of(name):
                yield from () if table.holds_dates(i) else _of_statuses(values, i, failed)
            if all(part.startswith(COVARIATE) for part, column in chosen.items() if column == i):
                yield from _of_contents(values, i, lives)
            continue
        if codes <= {""} or i in counts or i in explained:
            continue
        numeric = all(cells.is_number_like(text) for text in codes - {""})
        found = list(_of_numbers(values, i)) if numeric else []
        found = found or (list(_of_statuses(values, i, failed)) if status_is_open else [])
        yield from found or _of_contents(values, i, lives)
        if "until" in chosen and table.holds_dates(i) and date_role(name) in ("withdrawn", "end", "failure"):
            yield f"{name!r} was left out. If some lives ended on those dates, put them in {values.name('until')!r}."
