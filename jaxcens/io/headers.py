"""What a column's name says that it holds."""

import re
import unicodedata

_UNITS = frozenset(
    re.findall(
        r"\w+",
        """h hr hrs hour hours s sec secs second seconds min mins minute minutes d day days week weeks month months
        y yr year years cycle cycles km kilometers kilometres mi mile miles revolutions revs""",
    )
)
_NAMES = {
    "time": """time, times, t, life, lives, lifetime, lifetimes, life time, duration, durations, age, ttf, failure time,
        failure times, time to failure, times to failure, survival time, time to f or s, state end time, mileage,
        runtime, run time, operating time, operating hours, hours, hrs, cycles, days, weeks, months, years, minutes,
        seconds, miles, km, revolutions, hours to failure, cycles to failure""",
    "status": """status, state, event, events, event observed, failed, failure, fail, f s, f or s, state f or s, f c,
        observed""",
    "censored": """censored, is censored, right censored, suspended, suspension, suspensions, suspension times,
        censored times, survivors""",
    "either": "c, cens, censor, censoring, censor code, censoring indicator, delta",
    "failures": "failures, number failed",
    "count": "count, counts, qty, quantity, freq, frequency, number in state, number of units, n, number, units",
    "group": "group, groups",
    "lower": "lower, left, lower bound, lower limit, last inspected",
    "upper": "upper, right, upper bound, upper limit",
    "entry": "entry, entry time, entry age, truncation time",
}
_ROLE_OF = {name.strip(): role for role, names in _NAMES.items() for name in names.split(",")}
MAY_BE_AN_INDEX = ("n", "number", "units")


def plain_name(header: str) -> str:
    """Lower case, without punctuation or a unit: `Time (h)`, `time_hours` and `TIME in h` are all `time`."""
    text = re.sub(r"\(.*?\)|\[.*?\]", " ", unicodedata.normalize("NFKC", header).lower())
    words = re.findall(r"[^\W_]+", text)
    if " ".join(words) not in _ROLE_OF and len(words) > 1 and words[-1] in _UNITS:
        words = words[: -2 if words[-2] == "in" else -1]
    return " ".join(words)


def role_of(header: object) -> str | None:
    """ "censored" is a status of the opposite sense, and "either" one whose sense its name leaves open."""
    return _ROLE_OF.get(plain_name(header)) if isinstance(header, str) else None


def is_unit(cell: object) -> bool:
    return isinstance(cell, str) and (cell.lower() in _UNITS or bool(re.fullmatch(r"\(.*\)|\[.*\]", cell)))
