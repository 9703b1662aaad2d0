"""The kinds of row that a sample holds. Each field is an array, with one value for each row."""

from operator import attrgetter
from typing import Any, NamedTuple


# `cutoff` is the released name of `right_truncation`.
class Rows(NamedTuple):
    time: Any
    count: Any  # type: ignore[assignment]
    entry: Any = None
    cause = right_truncation = cutoff = None  # type: ignore[misc]


class Intervals(NamedTuple):
    lower: Any
    upper: Any
    count: Any  # type: ignore[assignment]
    entry: Any = None
    cause = right_truncation = cutoff = None  # type: ignore[misc]


class MarkedRows(NamedTuple):
    """With masks of causes, or the ages by which the units had to fail to be on record."""

    time: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    cause: Any
    right_truncation: Any
    cutoff = property(attrgetter("right_truncation"))  # type: ignore[misc]


class MarkedIntervals(NamedTuple):
    lower: Any
    upper: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    cause: Any
    right_truncation: Any
    cutoff = property(attrgetter("right_truncation"))  # type: ignore[misc]


class RepairRows(NamedTuple):
    """A system's repairs lie together, in the order of their ages. `entry` is the age of the repair before."""

    time: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    system: Any
    cause = right_truncation = cutoff = None  # type: ignore[misc]


class MarkedRepairRows(NamedTuple):
    time: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    system: Any
    cause: Any
    right_truncation = cutoff = None  # type: ignore[misc]


class RepairIntervals(NamedTuple):
    """So many repairs fell between two ages. The system 0 stands for a fleet whose systems are not told apart."""

    lower: Any
    upper: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    system: Any
    cause = right_truncation = cutoff = None  # type: ignore[misc]


class EpisodeRows(NamedTuple):
    """Rows with the same `specimen`, which counts from 1, are stretches of one unit's life."""

    time: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    cause: Any
    specimen: Any
    right_truncation = cutoff = None  # type: ignore[misc]


class EpisodeIntervals(NamedTuple):
    lower: Any
    upper: Any
    count: Any  # type: ignore[assignment]
    entry: Any
    cause: Any
    specimen: Any
    right_truncation = cutoff = None  # type: ignore[misc]


class AgedRows(NamedTuple):
    """Running units whose `time` is a usage. Where it is `vague`, it is a guess, and only the `age` is known."""

    time: Any
    count: Any  # type: ignore[assignment]
    age: Any
    vague: Any
    entry = cause = right_truncation = cutoff = None  # type: ignore[misc]


class Readings(NamedTuple):
    """Each row is the one reading of `count` units. `side` is 1 if the true value is above it, and -1 if below."""

    time: Any
    count: Any  # type: ignore[assignment]
    value: Any
    side: Any
    entry = cause = right_truncation = cutoff = None  # type: ignore[misc]


class RepeatedReadings(NamedTuple):
    """Rows with the same `specimen`, which counts from 1, are readings of one unit.

    `since` is the time of the unit's reading before, and `change` is the move from that reading. Where `since` is 0,
    `change` is the value itself, for the model says where a unit starts.
    """

    time: Any
    count: Any  # type: ignore[assignment]
    value: Any
    side: Any
    specimen: Any
    since: Any
    change: Any
    entry = cause = right_truncation = cutoff = None  # type: ignore[misc]


def marked(rows: Any, cause: Any, right_truncation: Any = None) -> Any:
    """Rows without either stay the shorter tuples, which users may unpack."""
    if isinstance(rows, Readings | RepeatedReadings | AgedRows):
        return rows
    if hasattr(rows, "specimen"):
        return rows._replace(cause=cause)
    if isinstance(rows, RepairIntervals):
        return rows
    if hasattr(rows, "system"):
        return RepairRows(*rows[:4]) if cause is None else MarkedRepairRows._make((*rows[:4], cause))
    timed, own = hasattr(rows, "time"), rows[: 3 if hasattr(rows, "time") else 4]
    if cause is None and right_truncation is None:
        return (Rows if timed else Intervals)(*own)
    return (MarkedRows if timed else MarkedIntervals)._make((*own, cause, right_truncation))
