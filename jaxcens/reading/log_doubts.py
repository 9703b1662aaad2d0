"""Warnings about a maintenance log: what was assumed, and the columns that could change the answer."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcens.data.record import Record
from jaxcens.reading import cells, statuses
from jaxcens.reading.censoring_types import listed
from jaxcens.reading.contents import numbers_the_rows_of
from jaxcens.reading.headers import words_of
from jaxcens.reading.lifetimes import Lifetimes
from jaxcens.reading.log_columns import Fleet, could_be_ends
from jaxcens.reading.unused_columns import flag_with, warnings_about
from jaxcens.reading.values import Values

_NO_FAILURE = re.compile(
    r"\b(z?pm ?(0?[2-9])?$|ppm|pdm|pr[e\u00e9]vent|prev\b|predictive|planned|scheduled|inspect|insp\b|routine|periodic"
    r"|servic(e|ing)$|overhaul|calibrat|lubric|oil change|clean|wartung|cancel+ed|duplicate|void|upgrade|modification)"
)
_OF_WORK = re.compile(r"(type|kind|categ|class|\border\b|activity|action|\bwork\b|\bjob\b|\btask|maint)")
_OF_WHAT_FAILED = re.compile(r"\b(fail\w*|fault|defect|cause|part|component)\b")
_OF_AN_AGE = re.compile(r"\b(ages?|cum\w*|odometer|mileage|meter|total)\b")
_MOST_WORDS = 8
# Work whose intervals vary by less than this share of their mean was done by a plan.
_REGULAR = 0.15
# With fewer repairs to a system than this, more than one system in twenty would have none.
_FEW_REPAIRS = 3
_MUCH_DOWNTIME = 0.05


class Doubts(NamedTuple):
    """The `warnings`, and a `cure` to offer if the rows turn out not to be a history."""

    warnings: list[str]
    cure: str


def _is_regular(ages: np.ndarray, place: np.ndarray) -> bool:
    order = np.lexsort((ages, place))
    gaps = np.diff(ages[order])[np.diff(place[order]) == 0]
    return bool(len(gaps) >= 5 and gaps.std() < _REGULAR * gaps.mean())


def _planned_work(values: Values, i: int, lives: Lifetimes, fleet: Fleet, is_unused: bool) -> str | None:
    """Warn of a few repeating words, some of which may mark work that was no repair."""
    name, column = values.table.header[i] or str(i + 1), values.table.column(i)
    is_status = i == values.chosen.get("status")
    shown = (lives.upper < np.inf) != is_status
    codes, place = np.array([statuses.code(column[row]) for row in lives.rows])[shown], fleet.place[lives.rows][shown]
    spelt = {statuses.code(cell): cells.as_text(cell) for cell in dict.fromkeys(column)}
    distinct, which = np.unique(codes, return_inverse=True)
    if len(distinct) < 2 - is_status or len(distinct) > max(_MOST_WORDS, len(codes) / 3) or values.table.holds_dates(i):
        return None
    odd = [x for x in distinct if _NO_FAILURE.search(x)]
    odd = odd or [
        x
        for x in distinct[:_MOST_WORDS]
        if not is_status and _is_regular(lives.lower[shown][codes == x], place[codes == x])
    ]
    if odd:
        flags = " ".join(flag_with("without", f"{name}={spelt[x]}") for x in odd)
        read_as = "the ends of records" if is_status else "repairs"
        return (
            f"{name!r} has {listed([spelt[x] for x in odd])} in rows that were read as {read_as}. If that is not the "
            f"repair of a failure, give {flags}."
        )
    varies = len(set(zip(place, which, strict=True))) > len(set(place))
    words = words_of(name)
    if (
        is_unused
        and varies
        and len(distinct) <= min(_MOST_WORDS, len(codes) / 2)
        and _OF_WORK.search(words)
        and not _OF_WHAT_FAILED.search(words)
    ):
        return (
            f"{name!r} has {listed([spelt[x] for x in distinct])}, and all were counted as repairs. Leave out any "
            f"that is planned work, as with {flag_with('without', f'{name}={spelt[distinct[-1]]}')}."
        )
    return None


def _falls(times: np.ndarray, place: np.ndarray, key: np.ndarray) -> tuple[int, int]:
    """Count the steps down and up within the systems, in the order of `key`."""
    order = np.lexsort((times, key, place))
    steps = np.diff(times[order])[np.diff(place[order]) == 0]
    return int((steps < 0).sum()), int((steps > 0).sum())


def _not_ages(values: Values, lives: Lifetimes, fleet: Fleet, orders: list[int]) -> str | None:
    """Warn of times that go up and down in the order of events, as ages cannot."""
    place, is_end = fleet.place[lives.rows], lives.upper == np.inf
    if "time" not in values.chosen or "entry" in values.chosen:
        return None
    name, how = values.name("time"), "from row to row"
    cure = "If each is the time since the repair before, give --gaps."
    keys = [(i, x[lives.rows]) for i in orders if (x := fleet.numbers(i)) is not None]
    if any(not min(_falls(lives.lower, place, key)) for _, key in keys):
        return None
    if keys:
        how = f"in the order of {values.table.header[keys[0][0]]!r}"
        if values.table.holds_dates(keys[0][0]):
            cure += (
                f" To use the dates instead, give {flag_with('until', values.table.header[keys[0][0]])} and --since."
            )
    is_proven = (
        is_end.any()
        and (lives.lower[is_end] >= fleet.greatest(np.bincount(lives.rows, lives.lower))[place[is_end]]).all()
        and 2 * is_end.sum() >= fleet.size
    )
    is_by_system = np.count_nonzero(np.diff(place)) < fleet.size
    if is_proven or not (
        keys or (is_by_system and not _OF_AN_AGE.search(words_of(name)) and min(_falls(lives.lower, place, lives.rows)))
    ):
        return None
    return f"the times in {name!r} go up and down {how}, and were sorted and read as ages. {cure}"


def _about_ends(values: Values, record: Record, place: np.ndarray, candidates: list[str]) -> Iterator[str]:
    systems, repairs = len(set(place)), record.count[~record.is_running]
    order = np.lexsort((record.is_running, record.lower, place))
    endless = int((~record.is_running[order][np.diff(place[order], append=-1) != 0]).sum())
    if endless and "end" not in values.named.keys() - values.chosen.keys():
        which = "the record has" if systems == 1 else f"{endless:,} of the {systems:,} records have"
        cure = (
            "give the day on which the log ends with --as-of"
            if values.dated
            else "add a row for its end, such as 900+, or name a column with --end"
        )
        cure = f"and {candidates[0]!r} says until when, give {flag_with('end', candidates[0])}" if candidates else cure
        yield (
            f"{which} no end, and {'so it was' if systems == 1 else 'each was'} taken to stop at its last repair. That "
            f"overstates the rate and the wear. If it was watched for longer, {cure}. If not, --end none says so."
        )
    if (
        systems > 2
        and len(set(place[~record.is_running])) == systems
        and repairs.sum() < _FEW_REPAIRS * systems
        and not endless
        and (values.as_of is not None or "end" in values.chosen)
    ):
        yield (
            "every system in the log had a repair, though most had few. If others had none, leaving them out "
            "overstates the rate. Give each of them a row without a time of failure."
        )


def _marks_ends(x: np.ndarray, lives: Lifetimes, fleet: Fleet) -> bool:
    """Tell whether a column is 0 or -1 in just the last row of most systems, as a cost that marks the ends is."""
    marked, ages = np.isin(x[lives.rows], (0, -1)), np.bincount(lives.rows, lives.lower, len(x))
    place = fleet.place[lives.rows][marked]
    return bool(
        len(place) > 1
        and 2 * len(place) >= fleet.size
        and not marked.all()
        and (lives.lower[marked] == fleet.greatest(ages)[place]).all()
    )


def doubts_about_log(
    values: Values,
    lives: Lifetimes,
    record: Record,
    rows: np.ndarray,
    whole: Fleet,
    are_gaps: bool,
    explained: list[int],
) -> Doubts:
    """`values` and `lives` are of the rows that hold events.

    `rows` has each of the record's places in the `whole` log.
    """
    table, fleet, found = values.table, Fleet(values.table, values.chosen), []
    free = [i for i in range(len(table.header)) if i not in values.chosen.values() and table.codes(i) - {""}]
    numbers = {i: x for i in free if i not in explained and (x := fleet.numbers(i)) is not None}
    counting = [i for i in numbers if numbers_the_rows_of(list(fleet.place), list(map(statuses.code, table.column(i))))]
    in_turn = [i for i, x in numbers.items() if len(x) > 2 and (np.diff(x) == 1).all() and fleet.size == 1]
    ends = [i for i in numbers if not record.is_running.any() and could_be_ends(fleet, i, values.chosen)]
    # What has one value for each system describes the system, and cannot count its repairs.
    steady = [
        i
        for i, x in numbers.items()
        if fleet.size < len(x)
        and fleet.size > 1
        and not fleet.varies(x)
        and not re.search("entr|start|begin|count|qty", table.header[i].lower())
    ]
    marking = [
        i
        for i, x in numbers.items()
        if not record.is_running.any() and "status" not in values.named and _marks_ends(x, lives, fleet)
    ]
    found += [
        f"{table.header[i]!r} is 0 or -1 in the last row of most systems, and those rows were read as repairs. If it "
        "is a cost, and that marks the end of a record, give "
        f"{flag_with('repair-cost', table.header[i] or str(i + 1))}."
        for i in marking
    ]
    worded = {
        i: text
        for i in free
        if (i not in numbers or _OF_WORK.search(words_of(table.header[i])))
        and (text := _planned_work(values, i, lives, fleet, i not in explained))
    }
    dated = [i for i, x in numbers.items() if table.holds_dates(i) and fleet.varies(x)]
    unordered = None if are_gaps else _not_ages(values, lives, fleet, [*dated, *counting, *in_turn])
    found += [*worded.values(), *filter(None, [unordered])]
    found += warnings_about(values, lives, [*explained, *counting, *steady, *ends, *marking, *worded])
    found += _about_ends(values, record, whole.place[rows], [table.header[i] or str(i + 1) for i in ends])
    if record.downtime is not None:
        ages = np.zeros(whole.size)
        np.maximum.at(ages, whole.place[rows], record.lower + record.downtime)
        if (share := record.downtime.sum() / ages.sum()) > _MUCH_DOWNTIME:
            found.append(
                f"the systems were down for {share:.0%} of the time. Their ages include that, so the rate is by the "
                "calendar."
            )
    cure = _planned_work(values, values.chosen["status"], lives, fleet, False) if "status" in values.chosen else None
    is_time = "time" in values.chosen and "entry" not in values.chosen
    other = (
        "If the watching had a break, give each row's first age in a column entry."
        + " If the times are between repairs, give --gaps." * (is_time and not are_gaps)
    )
    return Doubts(found, f" {cure or other}")
