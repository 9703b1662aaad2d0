"""Deciding which column holds what, and refusing where a wrong choice would go unnoticed."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

from jaxcens.reading import statuses
from jaxcens.reading.cells import as_text, is_missing, is_number_like
from jaxcens.reading.contents import numbers_the_rows_of
from jaxcens.reading.headers import (
    MAY_BE_AN_INDEX,
    STATUS_ROLES,
    counted_in,
    date_role,
    hint_of,
    only_counts,
    plain_name,
    role_of,
    status_role_of,
)
from jaxcens.reading.layout import Table
from jaxcens.support.errors import InputError, unknown

FLAGS = (
    *("time", "status", "count", "group", "entry", "lower", "upper", "since", "until", "right_truncation", "system"),
    *("failed", "running", "end", "restored", "repair_cost", "specimen", "measure", "age"),
)
# A covariate's part is its name after this.
COVARIATE = "covariate "
_ALSO_COVARIATES = ("system", "specimen", "group", "count", "entry", "right_truncation")
_OPTIONAL = ("status", "count", "group", "entry")


def position_of(table: Table, flag: str, asked: str) -> int:
    for same in (str, str.lower, plain_name):
        if len(found := [i for i, name in enumerate(table.header) if name and same(name) == same(asked)]) == 1:
            return found[0]
    if asked.isdecimal() and 1 <= int(asked) <= len(table.header):
        return int(asked) - 1
    raise unknown(
        "column in the formula," if flag.startswith(COVARIATE) else f"column for --{flag.replace('_', '-')},",
        asked,
        filter(None, table.header),
    )


def stray(table: Table, line: int, cell: Any) -> InputError:
    return InputError(
        f"{table.line_word} {line}: {as_text(cell)!r} is under no column of the header. Name its column, or put quotes "
        "around a number that has a comma in it."
    )


class Choice:
    """The columns chosen so far, by their parts."""

    def __init__(self, table: Table, asked: Mapping[str, str], covariates: Collection[str]) -> None:
        self.table, self.asked = table, asked
        reserved = {COVARIATE + name: position_of(table, COVARIATE, name) for name in covariates}
        self.chosen = {
            flag: position_of(table, flag, name) for flag, name in asked.items() if name.lower() not in ("none", "all")
        }
        if clash := [
            flag for flag, i in self.chosen.items() if flag not in _ALSO_COVARIATES and i in reserved.values()
        ]:
            raise InputError(f"--{clash[0]} names a column that a formula uses. Correct one.")
        twice = [flag for flag, i in self.chosen.items() if list(self.chosen.values()).count(i) > 1]
        if twice and set(twice) not in ({"lower", "upper"}, {"status", "group"}):
            raise InputError(f"--{twice[0]} and --{twice[1]} name the same column. Correct one.")
        self.chosen |= reserved

    def has(self, *parts: str) -> bool:
        return any(part in self.chosen for part in parts)

    def is_open(self, part: str) -> bool:
        return part not in self.chosen and self.asked.get(part, "").lower() != "none"

    def free(self, *roles: str, by: Any = role_of, or_covariates: bool = False) -> list[int]:
        taken = {i for part, i in self.chosen.items() if not (or_covariates and part.startswith(COVARIATE))}
        unused = (i for i in range(len(self.table.header)) if i not in taken)
        return [i for i in unused if not roles or by(self.table.header[i]) in roles]

    def take(self, part: str, candidates: list[int]) -> None:
        if not candidates or not self.is_open(part):
            return
        found = [i for i in candidates if plain_name(self.table.header[i]) == part] or candidates
        if len(found) > 1:
            names = " and ".join(repr(self.table.header[i]) for i in found)
            cure = f"Choose one with --{part}, by its name or its number." if part in FLAGS else "Remove one."
            raise InputError(f"the columns {names} could each be the {part}. {cure}")
        self.chosen[part] = found[0]

    def name(self, part: str) -> str:
        return self.table.header[self.chosen[part]]


def _take_dates(choice: Choice) -> None:
    """A unit's life runs from `since` to `until`, or if it never failed, to the day that it was `withdrawn`."""

    def dated(role: str, or_empty: bool = False) -> list[int]:
        found = choice.free(role, by=date_role)
        return [i for i in found if choice.table.holds_dates(i) or (or_empty and not choice.table.codes(i) - {""})]

    choice.take("since", dated("since"))
    if not choice.has("since") or choice.has("time", "lower", "upper"):
        return
    if any(map(choice.table.holds_dates, choice.free("lower", "upper"))) and not choice.has("until"):
        return
    has_status = choice.has("status") or choice.free(*STATUS_ROLES)
    choice.take("until", dated("failure", or_empty=True) or dated("end") or (dated("withdrawn") if has_status else []))
    if "since" in choice.asked and len(left := list(filter(choice.table.holds_dates, choice.free()))) == 1:
        choice.take("until", left * (date_role(choice.table.header[left[0]]) is None))
    if not choice.has("until"):
        raise InputError(f"lives begin at {choice.name('since')!r}. Name the column in which they end, with --until.")
    if date_role(choice.name("until")) == "failure":
        choice.take("withdrawn", dated("withdrawn") or dated("end"))


def _take_start_and_end(choice: Choice) -> None:
    """Minitab means an interval by these names, and R a unit that entered late."""
    table = choice.table
    starts, ends = choice.free("start", by=hint_of), choice.free("end", "stop", by=hint_of)
    if choice.has("entry") and not starts:
        choice.take("time", ends)
    if len(starts) != 1 or len(ends) != 1:
        return
    start, end = (table.header[found[0]] for found in (starts, ends))
    rows = zip(table.column(starts[0]), table.column(ends[0]), strict=True)
    proven = any(is_missing(a) or is_missing(b) or a == b or as_text(b).lower() in ("-1", "inf") for a, b in rows)
    has_status = choice.has("status") or choice.free(*STATUS_ROLES)
    if hint_of(end) == "stop" or (has_status and not proven):
        raise InputError(
            f"the columns {start!r} and {end!r} can be read in three ways. If units failed between the two, give "
            f"--lower {start!r} --upper {end!r}. If they were watched from one age to the other, give --entry "
            f"{start!r} --time {end!r}. If each life is the difference, give --since {start!r} --until {end!r}."
        )
    choice.chosen |= {"lower": starts[0], "upper": ends[0]}


def _take_times(choice: Choice, from_dates: bool) -> None:
    if from_dates or choice.has("since", "until"):
        _take_dates(choice)
    if choice.has("until"):
        if not choice.has("since"):
            raise InputError("--until needs the column in which lives begin, or their one date. Give it with --since.")
        if choice.has("time", "lower", "upper"):
            raise InputError("--until gives the end of each life, so leave out --time, --lower and --upper.")
        return
    if not choice.has("time"):
        choice.take("lower", choice.free("lower"))
        choice.take("upper", choice.free("upper"))
    if choice.has("lower"):
        if choice.has("time") and not choice.has("upper"):
            choice.chosen["upper"] = choice.chosen.pop("time")
        choice.take("upper", choice.free("time") or choice.free("upper", "end", "stop", by=hint_of))
    elif "upper" in choice.asked:
        choice.take("lower", choice.free("lower", "start", by=hint_of) or choice.free("time"))
    if not choice.has("lower", "upper"):
        choice.take("time", choice.free("time"))
    if choice.has("lower") != choice.has("upper") or (choice.has("time") and choice.has("upper")):
        raise InputError(
            "these columns do not go together. Give --time for one time in each row, or --lower and --upper for an "
            "interval."
        )
    if choice.has("time", "lower"):
        return
    # The rarer names count only now, so that they cannot compete with a usual one.
    _take_dates(choice)
    if not choice.has("until"):
        if len(lower := choice.free("lower", by=hint_of)) == len(upper := choice.free("upper", by=hint_of)) == 1:
            choice.chosen |= {"lower": lower[0], "upper": upper[0]}
        else:
            choice.take("time", choice.free("time", by=hint_of))
    if not choice.has("until", "lower", "time"):
        _take_start_and_end(choice)


def _counts_of(choice: Choice, part: str) -> list[int]:
    """Find the free columns of whole numbers whose headers have a word for failures, or for survivors."""
    named = [i for i in choice.free(part, by=counted_in) if only_counts(choice.table.header[i])]
    return [i for i in named if choice.table.whole_numbers(i) is not None]


def _counts_by_their_words(choice: Choice) -> dict[str, int]:
    """Find a pair such as "Number of Failures" and "Units Censored", unless another column could count the units."""
    failed, running = (_counts_of(choice, part) for part in ("failed", "running"))
    others = set(choice.free(*STATUS_ROLES, "count") + _counts_of(choice, "count")) - {*failed, *running}
    if others or choice.has("count") or not (len(failed) == len(running) == 1 and choice.is_open("running")):
        return {}
    is_a_status = any(
        role_of(choice.table.header[i]) in ("status", "either") and statuses.are_flags(choice.table.codes(i))
        for i in (*failed, *running)
    )
    return {} if is_a_status else {"failed": failed[0], "running": running[0]}


def _complete_the_counts(choice: Choice) -> None:
    """Given --failed or --running, find the other if its header tells."""
    if clash := [flag for flag in ("status", "until") if choice.has(flag)]:
        raise InputError(f"--failed and --running count the units at each time, so they cannot go with --{clash[0]}.")
    choice.take("failed", choice.free("failures") or _counts_of(choice, "failed"))
    choice.take("running", choice.free("censored") or _counts_of(choice, "running"))
    if not choice.has("failed"):
        raise InputError("--running needs the column that counts each row's failures too. Name it with --failed.")


def _take_separate_lists(choice: Choice) -> None:
    """Failures and suspensions in columns of their own: as times, or as counts beside the times."""
    table, header = choice.table, choice.table.header
    if choice.has("failed", "running"):
        return _complete_the_counts(choice)
    if "status" in choice.asked or choice.has("until") or not choice.is_open("failed"):
        return
    failed, running = choice.free("failures", "status"), choice.free("censored")
    if choice.has("time", "lower") and not (failed and running) and (pair := _counts_by_their_words(choice)):
        choice.chosen |= pair
        return
    if choice.has("lower"):
        counts = [i for i in failed + running if all(x == "" or is_number_like(x) for x in table.column(i))]
        failed, running = ([i for i in found if i in counts] for found in (failed, running))
        all_closed = not any(map(is_missing, table.column(choice.chosen["upper"])))
        wanted = (
            not choice.has("count")
            and not choice.free("count")
            and any(not statuses.are_flags(table.codes(i)) for i in failed + running)
        )
        wanted &= bool(failed and (running or (all_closed and role_of(header[failed[0]]) == "failures")))
    elif not choice.has("time"):
        wanted = True
    elif plain_name(choice.name("time")).startswith("failure time") and any(
        plain_name(header[i]).endswith(("sions", "times")) for i in running
    ):
        choice.chosen["failed"], wanted = choice.chosen.pop("time"), True
    else:
        wanted = bool(failed and running) and "status" not in map(plain_name, header)
    if wanted:
        choice.take("failed", failed)
        choice.take("running", running)


def _take_hidden_status(choice: Choice) -> None:
    """Censoring that is recorded in a failure date, a result, a failure mode or a remark."""
    table = choice.table
    for i in choice.free():
        name, codes = table.header[i], table.codes(i)
        dated = date_role(name) == "failure" and "" in codes and table.holds_dates(i) and choice.has("time")
        censorings = set(statuses.by_convention(codes, "either").values()) if hint_of(name) == "result" else {None}
        is_named = len(choice.free(*STATUS_ROLES, by=status_role_of)) == 1 and status_role_of(name)
        if (
            (is_named and statuses.could_be_statuses(table.column(i)))
            or dated
            or (None not in censorings and len(censorings) > 1)
            or any(map(statuses.says_running, codes))
        ):
            choice.take("status", [i])


def _check_unused(choice: Choice) -> None:
    table, chosen = choice.table, choice.chosen
    missing = [flag for flag in _OPTIONAL if choice.is_open(flag)]
    if choice.has("running", "lower", "until") or "failed" in choice.asked:
        missing = [flag for flag in missing if flag != "status"]
    first_named = next((i for i, name in enumerate(table.header) if name), len(table.header))
    for i in choice.free():
        name, cells, called = table.header[i], table.column(i), table.header[i] or str(i + 1)
        near = difflib.get_close_matches(plain_name(name), [*missing, *["censored"] * ("status" in missing)], 1, 0.75)
        if near or ("status" in missing and (role_of(name) == "failures" or statuses.could_be_statuses(cells))):
            flag = near[0].replace("censored", "status") if near else "status"
            counts = role_of(name) == "failures" and not statuses.are_flags(table.codes(i))
            raise InputError(
                f"the column {called!r} may be the {'count' if counts else flag}. "
                f"Use it with --{'count' if counts else flag} {called!r}, or ignore it with --{flag} none."
            )
        if plain_name(name) == "replicate" and "group" in missing and len(set(cells)) > 1:
            raise InputError(
                "it holds several replicates. Fit each with --group replicate, or pool them with --group none."
            )
        if not name and i > first_named and not choice.asked.get("time", "").isdigit():
            beyond = "time" in chosen and i > max(chosen.values())
            # Beside a gap in the row, it is likely to be the value that belongs in the gap.
            for (line, row), cell in zip(table.rows, cells, strict=True):
                if cell != "" and (beyond or any(j >= len(row) or row[j] == "" for j in chosen.values() if j > i)):
                    raise stray(table, line, cell)


def _check_count(choice: Choice) -> None:
    if choice.has("count") and "count" not in choice.asked and plain_name(choice.name("count")) in MAY_BE_AN_INDEX:
        name, counts = choice.name("count"), list(map(as_text, choice.table.column(choice.chosen["count"])))
        owners = choice.table.column(choice.chosen["system"]) if choice.has("system") else [""] * len(counts)
        if numbers_the_rows_of(owners, counts):
            raise InputError(
                f"the column {name!r} may count units or number the rows. Give --count {name!r} or --count none."
            )
    if choice.has("count") and choice.has("failed") and choice.has("time", "lower"):
        raise InputError(f"{choice.name('failed')!r} counts the units already. Leave out --count.")


def columns_of(choice: Choice, from_dates: bool) -> dict[str, int]:
    """Complete a choice, and return each part's column. "failed" and "running" hold counts if there is a time."""
    _take_times(choice, from_dates)
    _take_separate_lists(choice)
    if not choice.has("time", "lower", "until", "failed"):
        raise InputError("no column of times was found. Name it with --time, or two of dates with --since and --until.")
    if not choice.has("failed"):
        choice.take("status", choice.free(*STATUS_ROLES))
        choice.take("count", choice.free("count"))
    choice.take("group", choice.free("group"))
    choice.take("entry", choice.free("entry", or_covariates=True))
    choice.take("right_truncation", choice.free("right truncation", by=plain_name, or_covariates=True))
    if choice.is_open("status") and not choice.has("failed"):
        _take_hidden_status(choice)
    _check_count(choice)
    _check_unused(choice)
    return choice.chosen
