"""Each row's type of censoring, from the column that stands for the status."""

from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np

from jaxcens.reading import cells, dates, statuses
from jaxcens.reading.headers import date_role, hint_of, role_of, status_role_of
from jaxcens.reading.statuses import CensoringType
from jaxcens.reading.values import Values, first_rows
from jaxcens.support.errors import InputError, did_you_mean

_MOST_LISTED = 8
_SURPYVAL = {
    "0": CensoringType.FAILED,
    "1": CensoringType.RUNNING,
    "-1": CensoringType.LEFT,
    "2": CensoringType.INTERVAL,
}


def listed(texts: Collection[Any]) -> str:
    shown = [repr(cells.as_text(text)[:40]) if text != "" else "empty" for text in list(texts)[:_MOST_LISTED]]
    return ", ".join(shown) + (f" and {len(texts) - _MOST_LISTED:,} more" if len(texts) > _MOST_LISTED else "")


def _by_dates(values: Values) -> np.ndarray:
    """A failure has a date, and a unit still running has none. A column of removal dates says the opposite."""
    name, column = values.name("status"), values.cells["status"]
    for cell, row in first_rows(column).items():
        if not (dates.is_date(cell) or cells.is_missing(cell) or statuses.says_running(statuses.code(cell))):
            values.refuse(row, f"{name} is {cells.as_text(cell)!r}, not a date. Correct it, or give --status none.")
    opposite = role_of(name) == "censored" or any(word in name.lower() for word in ("suspen", "censor"))
    values.notes.append(f"still running where {name!r} is {'filled' if opposite else 'empty'}")
    return np.where(np.array(list(map(dates.is_date, column))) != opposite, CensoringType.FAILED, CensoringType.RUNNING)


def _by_failed_values(values: Values, spelt: dict[str, Any], given: tuple[Any, ...]) -> dict[str, CensoringType | None]:
    name, failed = values.name("status"), {statuses.code(str(value)): value for value in given}
    meaning = statuses.by_failed_values(spelt, failed, hint_of(name) in ("mode", "remark"))
    usual = statuses.by_convention(spelt, "either")
    if (
        set(failed) == {"0"}
        and set(spelt) <= _SURPYVAL.keys()
        and set(spelt) & {"-1", "2"}
        and (name == "c" or "-1" in spelt)
    ):
        values.notes.append("read as SurPyval's codes, in which -1 failed before its time and 2 within an interval")
        return {text: _SURPYVAL[text] for text in spelt}
    others = [text for text in spelt if meaning[text] == CensoringType.RUNNING]
    for text, value in failed.items():
        if text not in spelt and not (text == statuses.EMPTY and "" in spelt):
            hint = did_you_mean(value, map(cells.as_text, spelt.values()))
            absent = f"no row of {name!r} has the failed value {value!r}.{hint}"
            if len(others) == len(spelt) > 1 and any(usual[other] != CensoringType.RUNNING for other in others):
                raise InputError(f"{absent} Its codes are {listed(spelt.values())}.")
            if any(usual[other] != CensoringType.RUNNING and other != "0" for other in others):
                values.warnings.append(absent)
    if odd := [spelt[text] for text in others if usual[text] not in (None, CensoringType.RUNNING) and text != "f"]:
        values.warnings.append(
            f"{listed(odd)} in {name!r} usually means a failure, but was read as still running. If it is a failure, "
            "give it a --failed-value too."
        )
    return meaning


def _refuse_open(values: Values, spelt: dict[str, Any], meaning: dict[str, CensoringType | None]) -> NoReturn:
    name, column = values.name("status"), values.cells["status"]
    text = next(text for text in spelt if meaning[text] is None)
    row, censorings = column.index(spelt[text]), {meaning[other] for other in spelt if other}
    if not text:
        cure = "Say whether the unit failed."
        if censorings == {CensoringType.RUNNING}:
            cure += f" If empty means failed, give --failed-value {statuses.EMPTY}."
        elif censorings and CensoringType.RUNNING not in censorings:
            cure += " If empty means still running, give --failed-value for each other code."
        values.refuse(row, f"status is {repr(spelt[text]) if spelt[text] != '' else 'empty'}. {cure}")
    cure = f"Give --failed-value for each of its codes that means failed: it has {listed(spelt.values())}."
    if "-1" in spelt and set(spelt) <= _SURPYVAL.keys():
        cure += " For SurPyval's codes, give --failed-value 0."
    elif len(spelt) > 2:
        cure += " A code for a failure before its time, or within an interval, must be replaced by Left or Interval."
    values.refuse(row, f"{name} is {cells.as_text(spelt[text])!r}, which could mean failed or not. {cure}")


def _restates(codes: list[str], kinds: np.ndarray) -> bool:
    """Whether each code goes with one kind of row alone, so that it adds nothing to the limits."""
    return len(set(zip(codes, kinds.tolist(), strict=True))) == len(set(codes))


def censoring_types_of(values: Values, is_open: np.ndarray | None = None) -> np.ndarray:
    """`is_open` marks the rows whose limits show a unit still running."""
    failed_values, asked = values.options.failed_values, "status" in values.named
    if "status" not in values.chosen:
        if failed_values:
            raise InputError("--failed-value needs a column of statuses. Name it with --status.")
        return np.full(len(values.lines), CensoringType.UNSAID)
    name, column = values.name("status"), values.labels("status")
    if not failed_values and values.table.holds_dates(values.chosen["status"]) and date_role(name) != "since":
        return _by_dates(values)
    code_of = {cell: statuses.code(cell) for cell in first_rows(column)}
    spelt = {text: cell for cell, text in reversed(code_of.items())}
    spelt = {text: spelt[text] for text in code_of.values()}
    role = status_role_of(name)
    meaning = statuses.by_convention(spelt, role or "status")
    plain = not failed_values and None not in meaning.values()
    if failed_values:
        meaning = _by_failed_values(values, spelt, failed_values)
    elif not plain and not role and any(map(statuses.hints_running if asked else statuses.says_running, spelt)):
        meaning = statuses.by_remarks(spelt, hints_count=asked)
        if hint_of(name) != "mode" and not (asked and hint_of(name) == "remark"):
            values.warnings.append(
                f"{name!r} was read as remarks: a unit is still running only where its remark says so. "
                "To ignore the remarks, give --status none."
            )
    codes = [code_of[cell] for cell in column]
    if any(meaning[text] is None for text in spelt):
        if is_open is None or failed_values or not (is_open.any() or len(spelt) == 1):
            _refuse_open(values, spelt, meaning)
        known = np.array([meaning[text] is not None or not text for text in codes])
        if not _restates([text for text, sure in zip(codes, known, strict=True) if not sure], is_open[~known]):
            _refuse_open(values, spelt, meaning)
        return np.array(
            [CensoringType.UNSAID if text.isdigit() else meaning[text] or CensoringType.UNSAID for text in codes]
        )
    if not plain or len(spelt) > 2:
        running = [cell for text, cell in spelt.items() if meaning[text] == CensoringType.RUNNING]
        values.notes += [f"still running: {listed(running)}"] * bool(running)
    return np.array([meaning[text] for text in codes])
