"""Deciding which column holds what, and refusing where a wrong choice would go unnoticed."""

import difflib
from collections.abc import Mapping
from typing import Any

from jaxcens.errors import InputError, unknown
from jaxcens.io.cells import as_text, could_be_statuses
from jaxcens.io.headers import MAY_BE_AN_INDEX, plain_name, role_of
from jaxcens.io.layout import Table

FLAGS = ("time", "status", "count", "group", "entry")
_STATUS_ROLES = ("status", "censored", "either")


def cells_of(table: Table, column: int) -> list[Any]:
    return [cells[column] if column < len(cells) else "" for _, cells in table.rows]


def _position(table: Table, flag: str, asked: str) -> int:
    for same in (str, str.lower, plain_name):
        if len(found := [i for i, name in enumerate(table.header) if name and same(name) == same(asked)]) == 1:
            return found[0]
    if asked.isdigit() and 1 <= int(asked) <= len(table.header):
        return int(asked) - 1
    raise unknown(f"column for --{flag},", asked, filter(None, table.header))


def _by_name(table: Table, free: list[int], flag: str, roles: tuple[str, ...]) -> int | None:
    found = [i for i in free if role_of(table.header[i]) in roles]
    found = [i for i in found if plain_name(table.header[i]) == flag] or found
    if len(found) > 1:
        names = " and ".join(repr(table.header[i]) for i in found)
        cure = f"Choose one with --{flag}, by its name or its number." if flag in FLAGS else "Remove one."
        raise InputError(f"the columns {names} could each be the {flag}. {cure}")
    return found[0] if found else None


def _check_unused(table: Table, chosen: Mapping[str, int], settled: Mapping[str, str]) -> None:
    missing = [flag for flag in FLAGS[1:] if flag not in chosen and flag not in settled]
    if "running" in chosen or "lower" in chosen:
        missing = [flag for flag in missing if flag != "status"]
    for i, name in enumerate(table.header):
        if i in chosen.values():
            continue
        cells, called = cells_of(table, i), name or str(i + 1)
        near = difflib.get_close_matches(plain_name(name), [*missing, *["censored"] * ("status" in missing)], 1, 0.75)
        if near or ("status" in missing and (role_of(name) == "failures" or could_be_statuses(cells))):
            flag = near[0].replace("censored", "status") if near else "status"
            raise InputError(
                f"the column {called!r} may be the {flag}. "
                f"Use it with --{flag} {called!r}, or ignore it with --{flag} none."
            )
        if plain_name(name) == "replicate" and "group" in missing and len(set(cells)) > 1:
            raise InputError(
                "it holds several replicates. Fit each with --group replicate, or pool them with --group none."
            )
        if not name and "time" in chosen and not settled.get("time", "").isdigit() and i > max(chosen.values()):
            for (line, _), cell in zip(table.rows, cells, strict=True):
                if cell != "":
                    raise stray(table, line, cell)


def stray(table: Table, line: int, cell: Any) -> InputError:
    return InputError(
        f"{table.line_word} {line}: {as_text(cell)!r} is under no column of the header. Name its column, or put quotes "
        "around a number that has a comma in it."
    )


def columns_of(table: Table, asked: Mapping[str, str]) -> dict[str, int]:
    """From each part to its column. "failed" and "running" are separate columns: of counts if there is a time."""
    chosen = {flag: _position(table, flag, name) for flag, name in asked.items() if name.lower() not in ("none", "all")}

    def take(part: str, *roles: str) -> None:
        free = [i for i in range(len(table.header)) if i not in chosen.values()]
        if (
            part not in chosen
            and asked.get(part, "").lower() != "none"
            and (found := _by_name(table, free, part, roles)) is not None
        ):
            chosen[part] = found

    if "time" not in chosen:
        take("lower", "lower")
        take("upper", "upper")
    if "lower" in chosen and "upper" not in chosen:
        take("upper", "time")
    take("time", "time")
    if len({"lower", "upper"} & set(chosen)) == 1 or {"time", "upper"} <= set(chosen):
        raise InputError(
            "these columns do not go together. Give time, or both lower and upper; --time picks one column."
        )
    roles = {role_of(name) for i, name in enumerate(table.header) if i not in chosen.values()}
    failure_times = "time" in chosen and plain_name(table.header[chosen["time"]]).startswith("failure time")
    if "status" not in asked and "lower" not in chosen:
        if failure_times and any(
            plain_name(name).endswith(("sions", "times")) and role_of(name) == "censored" for name in table.header
        ):
            chosen["failed"] = chosen.pop("time")
            take("running", "censored")
        elif "time" not in chosen or (
            "censored" in roles and roles & {"failures", "status"} and "status" not in map(plain_name, table.header)
        ):
            take("failed", "failures", "status")
            take("running", "censored")
    if not {"time", "lower", "failed"} & set(chosen):
        raise InputError("no column of times was found. Name it with --time.")
    if "failed" not in chosen:
        take("status", *_STATUS_ROLES) if "time" in chosen else None
        take("count", "count")
    take("group", "group")
    take("entry", "entry")
    if (
        "count" in chosen
        and "count" not in asked
        and plain_name(name := table.header[chosen["count"]]) in MAY_BE_AN_INDEX
    ):
        counts = list(map(as_text, cells_of(table, chosen["count"])))
        if len(counts) > 1 and counts == [str(i + 1) for i in range(len(counts))]:
            raise InputError(
                f"the column {name!r} may count units or number the rows. Give --count {name!r} or --count none."
            )
    _check_unused(table, chosen, asked)
    return chosen
