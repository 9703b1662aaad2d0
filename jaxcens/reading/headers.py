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
_PREFIX = r"(k|kilo|m|mega|giga|milli|micro|u|\u03bc|n|nano|(thousands?|millions?|hundreds?|\d+)( of)? )"
_COUNTED = r"(cycles|cyc|hours|hrs|revolutions|revs|miles|seconds|secs|minutes|days|km|kilomet(er|re)s|operations)"
_IN_A_UNIT = re.compile(rf"{_PREFIX}? ?{_COUNTED}( x? ?\d+( \d+)?)?|[mun\u03bc]s|khr?")
_NAMES = {
    "time": """time, times, t, life, lives, lifetime, lifetimes, life time, duration, durations, age, ttf, failure time,
        failure times, time to failure, times to failure, survival time, time to f or s, time to state,
        state end time, mileage,
        runtime, run time, operating time, operating hours, hours, hrs, cycles, days, weeks, months, years, minutes,
        seconds, miles, km, revolutions, hours to failure, cycles to failure""",
    "status": """status, state, event, events, event observed, failed, failure, fail, f s, f or s, state f or s,
        state f s, f c, observed""",
    "censored": """censored, is censored, right censored, suspended, suspension, suspensions, suspension times,
        censored times, survivors""",
    "either": "c, cens, censor, censoring, censor code, censoring indicator, delta",
    "failures": "failures, number failed",
    "count": """count, counts, qty, quantity, quantities, freq, frequency, frequencies, number in state,
        number in group, number of units, n, number, units""",
    "group": "group, groups",
    "lower": "lower, left, lower bound, lower limit, last inspected",
    "upper": "upper, right, upper bound, upper limit",
    "entry": "entry, entry time, entry age, truncation time",
}
_ROLE_OF = {name.strip(): role for role, names in _NAMES.items() for name in names.split(",")}
# Names that only suggest what a column holds. They are used where no usual name is found, and for warnings.
_HINTS = {
    "lower": """l, xl, low, lower time, left time, left endpoint, lower endpoint, interval start, last inspection,
        previous inspection, last ok, last good""",
    "upper": "r, xr, high, upper time, right time, right endpoint, upper endpoint, interval end, first failed",
    "start": "start, start time, start age, begin, from, tstart, t start, time1, time 1, t0",
    "end": "end, end time, end age, finish, to, time2, time 2",
    "stop": "stop, stop time, stop age, tstop, t stop",
    "weight": "weight, weights, wt, wts, w, case weight, case weights",
    "count": """num, nr, cnt, cases, multiplicity, no of units, num units, n units, unit count, number of failures,
        no of failures, number of items, no in state, anzahl, cantidad, effectif""",
    "removals": """removals, removal, removed, withdrawn, withdrawals, ri, r i, number removed, units removed,
        number censored, number suspended""",
    "entry": "age at entry, left truncation, left truncated, truncation, truncated, trunc, tl, delayed entry, entered",
    "right truncation": "right truncation, right truncated",
    "mode": "mode, modes, failure mode, fail mode, cause, failure cause, cause of failure, failure type, mechanism",
    "remark": "remark, remarks, comment, comments, note, notes, description, observation, observations, reason",
    "result": "result, outcome, condition, fate, disposition, test result, censoring type, censor type, type",
}
_HINT_OF = {name.strip(): hint for hint, names in _HINTS.items() for name in names.split(",")}
# With one of these words a time is not the unit's age when it failed or was last seen.
_OTHER_TIMES = re.compile(
    r"\b(entry|start|end|stop|begin|initial|trunc|down|repair|labou?r|outage|wait|lead|cure|soak|dwell|ramp|per|since|prior"
    r"|last|remaining|rated|design|warranty|limit|target|expected|mean|log|ln|lower|upper|min|max|between)"
)
_OF_GAPS = re.compile(r"\b(between|since (the )?(last|prev|prior)\w*|tbfs?|inter ?(arrival|failure|event)|gaps?)\b")
_DATE_ROLES = {
    "failure": r"\b(fail|death|died|return|claim)",
    "withdrawn": r"\b(remov|suspen|censor|retire|scrap|withdraw|decommission|out of service|last seen)",
    "end": r"\b(end|ended|stop|stopped|until|finish|finished|to)\b",
    "since": r"\b(install|commission|in ?service|start|since|sale|sold|purchase|ship|deliver|begin|deploy|from\b)",
}
AT_RISK = r"at risk|risk|on test|in test|tested|exposed|entering|sample size|trials|inspected"
_COUNTS = {
    "failed": r"fail\w*|reject\w*|dead|deaths?|died|events?|defect\w*|bad|broken|d",
    "running": r"censor\w*|suspen\w*|withdraw\w*|remov\w*|lost|surviv\w*|pass\w*|good|ok|success\w*|alive|running",
    "count": rf"{AT_RISK}|units|n|qty|quantity|number|count|total|size|samples?|devices|parts|in|start",
}
MAY_BE_AN_INDEX = ("n", "number", "units")
STATUS_ROLES = ("status", "censored", "either")


def _words(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"\(.*?\)|\[.*?\]", " ", unicodedata.normalize("NFKC", header).lower()))


def words_of(header: str) -> str:
    """In lower case, with a space wherever two words meet, as in `AgeAtEntry` or `age_entry`."""
    return " ".join(_words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header.replace("#", " number "))))


def plain_name(header: str) -> str:
    """Lower case, without punctuation or a unit: `Time (h)`, `time_hours` and `TIME in h` are all `time`."""
    words = _words(header)
    if " ".join(words) not in _ROLE_OF and len(words) > 1 and words[-1] in _UNITS:
        words = words[: -2 if words[-2] == "in" else -1]
    return " ".join(words)


def role_of(header: object) -> str | None:
    """ "censored" is a status of the opposite sense, and "either" one whose sense its name leaves open."""
    return _ROLE_OF.get(plain_name(header)) if isinstance(header, str) else None


def hint_of(header: object) -> str | None:
    if not isinstance(header, str) or role_of(header):
        return None
    name = plain_name(header)
    if name in _HINT_OF:
        return _HINT_OF[name]
    bare = re.sub(r"^(time|life|age)( in)? | (to|at) (failure|fail)$", "", " ".join(_words(header)))
    return "time" if _IN_A_UNIT.fullmatch(bare) else _beside_another_word(words_of(header).split())


def _beside_another_word(words: list[str]) -> str | None:
    """Read a known name that has a unit or a subject beside it, as in "Years Lower" and "Toaster Cycles"."""
    if (role := _ROLE_OF.get(" ".join(x for x in words if x not in _UNITS))) in ("lower", "upper"):
        return role
    if not 2 <= len(words) <= 4 or _OTHER_TIMES.search(" ".join(words)):
        return None
    ends = (" ".join(words[i:]) for i in (1, 2))
    return "time" if any(len(x) > 2 and "time" in (role_of(x), hint_of(x)) for x in ends) else None


def status_role_of(header: str) -> str | None:
    """Return the role of a status, whose header may have a subject before it, as in "Toaster Status"."""
    words = words_of(header).split()
    has_subject = (
        len(words) == 2 and len(words[1]) > 2 and words[0] not in ("not", "no", "non", "un", "left", "interval")
    )
    role = role_of(header) or (_ROLE_OF.get(words[1]) if has_subject else None)
    return role if role in STATUS_ROLES else None


def speaks_of_gaps(header: str) -> bool:
    """Tell whether a name is of the times between a system's failures."""
    words = words_of(header)
    is_an_age = re.search(r"\b(cum\w*|total|overhaul|new|install\w*|mean)\b", words)
    return not is_an_age and bool(_OF_GAPS.search(words))


def counted_in(header: str) -> str | None:
    """Say what a column counts, by a word of its name: "failed", "running", or "count" for all units."""
    words = words_of(header)
    if re.search(r"\b(not|non|un|without) ?fail", words):
        return "running"
    return next((part for part, known in _COUNTS.items() if re.search(rf"\b({known})\b", words)), None)


def only_counts(header: str) -> bool:
    """Tell whether every word of a name speaks of counting, as in "Number of Censored Units" and not "Lost sales"."""
    known = "|".join([*_COUNTS.values(), "of|no|nr|num|not|non|un\\w+|without|still|right|items|pcs|service|that|at"])
    return all(re.fullmatch(known, word) for word in words_of(header).split())


def date_role(header: object) -> str | None:
    """What a column's name says of its dates, if it holds dates."""
    name = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)) if isinstance(header, str) else ""
    return next((role for role, words in _DATE_ROLES.items() if re.search(words, name)), None)


def is_plain_unit(text: str) -> bool:
    return text.lower() in _UNITS or bool(re.fullmatch(r"\(.*\)|\[.*\]", text))


def is_unit(text: str) -> bool:
    return is_plain_unit(text) or bool(_IN_A_UNIT.fullmatch(text.lower()) or re.fullmatch(r"h+:mm(:ss)?", text))
