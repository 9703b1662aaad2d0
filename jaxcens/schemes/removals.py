"""Removal plans as papers write them: a list, "15,0*14", or a name."""

from collections.abc import Callable
from typing import Any

from jaxcens.data.record import MAX_COUNT
from jaxcens.schemes.base import checked_counts
from jaxcens.support.errors import ImpossibleSchemeError, InputError, look_up, whole_number
from jaxcens.support.notation import MAX_REPEATS

# The removals at failure i of m, counted from 0, when `spare` units are to go in all.
NAMED_PLANS: dict[str, Callable[[int, int, int], int]] = {
    "first": lambda i, m, spare: spare * (i == 0),
    "last": lambda i, m, spare: spare * (i == m - 1),
    "middle": lambda i, m, spare: spare * (i == m // 2),
    "even": lambda i, m, spare: (i + 1) * spare // m - i * spare // m,
}


def checked_sizes(n: Any, m: Any, what: str = "n") -> tuple[int, int]:
    n, m = whole_number(what, n, 1, MAX_COUNT), whole_number("m", m, 1, MAX_REPEATS)
    if m > n:
        raise ImpossibleSchemeError(f"m={m} is above {what}={n}. Lower m.")
    return n, m


def removal_plan(removals: Any, n: Any, m: Any, what: str = "n") -> tuple[int, tuple[int, ...]]:
    """The units, and the removals at each failure. A list needs neither n nor m, and must agree with any given."""
    if removals is None:
        raise InputError(
            f"no value for removals. Give a list such as [15,0*14], or m with one of {', '.join(NAMED_PLANS)}."
        )
    if isinstance(removals, str) and removals.strip().isalpha():
        place = look_up("removal plan", removals.strip().lower(), NAMED_PLANS)
        if n is None or m is None:
            raise InputError(f"the removals {removals!r} need {what} and m, the number of failures.")
        n, m = checked_sizes(n, m, what)
        return n, tuple(place(i, m, n - m) for i in range(m))
    plan = checked_counts("removals", removals, 0)
    total = len(plan) + sum(plan)
    if m is not None and whole_number("m", m, 1, MAX_COUNT) != len(plan):
        raise InputError(f"removals has {len(plan)} values, and m={m}. Give one for each failure, or leave m out.")
    if whole_number(what, total if n is None else n, 1, MAX_COUNT) != total:
        raise InputError(
            f"{len(plan)} failures and {sum(plan)} removals add up to {total}, not to {what}={n}. Give one "
            "removal for each failure, the last being all that are left."
        )
    return total, plan
