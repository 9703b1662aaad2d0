"""One real unit's history in a sentence, so that a reader can see at once whether the data were understood."""

from typing import Any

import numpy as np

from jaxcens.data.causes import written_causes
from jaxcens.data.covariates import written_condition
from jaxcens.data.readings import specimen_label
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_history_order, in_windows
from jaxcens.support.units import unit_in

_MOST_TOLD = 4


def _listed(items: list[str], others: str) -> str:
    shown = (
        items if len(items) <= _MOST_TOLD else [*items[: _MOST_TOLD - 1], f"{len(items) - _MOST_TOLD + 1:,} {others}"]
    )
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _of_a_fleet(record: Record, unit: str) -> str:
    row, (start, end, *_, group) = int(record.is_between.argmax()), histories_of(record)
    lower, upper = record.lower[row], record.upper[row]
    watched = ((start <= lower) & (upper <= end) & (group == record.group[row])).sum()
    return (
        f"Between the ages of {lower:g} and {upper:g}{unit}, {watched:,} systems had {record.count[row]:,.0f} repairs "
        "in all."
    )


def _of_a_system(record: Record, unit: str) -> str:
    assert record.system is not None
    if (record.system == 0).any():
        return _of_a_fleet(record, unit)
    repairs = np.bincount(record.system.astype(int), ~record.is_running)
    rows = np.bincount(record.system.astype(int))
    # The most telling has a break in its record, and enough repairs to show their order.
    number = np.argmax(4 * (rows - repairs > 1) + 2 * (repairs > 1) + (repairs > 0) + 1 / (1 + rows) - 9 * (rows == 0))
    own = in_history_order(record.take(record.system == number))
    label = record.systems[number - 1] if record.systems else number
    name = f"{record.unit_noun or 'System'} {label}" if len(np.unique(record.system)) > 1 else "The system"
    done = own.take(~own.is_running)
    if own.is_between.any():
        counts = [
            f"{k:,.0f} between {a:g} and {b:g}" for a, b, k in zip(done.lower, done.upper, done.count, strict=True)
        ]
        repaired = f"had {done.units:,} repairs: {_listed(counts, 'later counts')}"
    elif done.units:
        ages = _listed([f"{x:g}" for x in done.lower], "later ages")
        repaired = (
            f"was repaired at {ages}{unit}"
            if done.units <= _MOST_TOLD or not unit
            else f"was repaired at {ages}, in{unit}"
        )
    else:
        repaired = "needed no repair"
    start, end, _, is_timed, _ = histories_of(in_windows(own)[0])
    spans = [
        f"from {a:g} until {b:g}" if a or len(start) > 1 else f"until {b:g}" for a, b in zip(start, end, strict=True)
    ]
    if not is_timed[-1]:
        spans[-1] = f"{spans[-1].rpartition(' ')[0]} its last repair"
    return f"{name} {repaired}, and was watched {_listed(spans, 'later times')}{unit * bool(is_timed[-1])}."


def fate_of(record: Record, row: int, unit: str = "") -> str:
    """Say what became of a row's units, as words that can follow their name."""
    lower, upper = record.lower[row], record.upper[row]
    if upper == np.inf:
        return f"{'was' if record.count[row] == 1 else 'were'} still running at {lower:g}{unit}"
    when = (
        f"at {upper:g}"
        if lower == upper
        else f"by {upper:g}"
        if lower in (0, -np.inf)
        else f"between {lower:g} and {upper:g}"
    )
    cause = record.cause is not None and record.cause[row] and written_causes(record.cause[row], record.causes)
    return f"failed {when}{unit}" + f", by the cause {cause}" * bool(cause)


def _of_a_specimen(record: Record, unit: str) -> str:
    assert record.specimen is not None
    number = np.argmax(np.bincount(record.specimen.astype(int)) > 1)
    own = record.take(record.specimen == number)
    own = own.take(np.argsort(own.lower))
    spans = [
        f"from {np.asarray(own.entry)[i]:g}"
        + (f" with {written_condition(own.covariates.row(i))}" if own.covariates else f" until {own.lower[i]:g}")
        for i in range(len(own.count))
    ]
    name = f"{record.unit_noun or 'Unit'} {record.specimens[number - 1] if record.specimens else number}"
    return f"{name} was watched {_listed(spans, 'later times')}, and {fate_of(own, -1, unit)}."


def _of_readings(record: Record, unit: str) -> str:
    own: Any = record.take(slice(-1, None) if record.specimen is None else record.specimen == 1)  # type: ignore[arg-type]
    own, what = own.take(np.argsort(own.lower)), record.value_label or "the value"
    sides = np.zeros(len(own.count)) if own.side is None else own.side
    read = [
        f"{('', 'above ', 'below ')[int(side)]}{value:g} at {time:g}{unit}"
        for side, value, time in zip(sides, own.value, own.lower, strict=True)
    ]
    if record.specimen is None:
        return f"Each row is another unit, read once. For the last, {what} was {read[0]}."
    times = f"{len(read):,} times: {what} went from {read[0]} to {read[-1]}" if len(read) > 1 else f"once: {read[0]}"
    return f"{record.unit_noun or 'Unit'} {specimen_label(record, 1)} was read {times}."


def story_of(record: Record) -> str:
    """Tell the history of the system or unit that shows the most of how the data were read."""
    unit = unit_in(record.time_label)
    unit = unit and f" {unit}"
    if record.system is not None:
        return _of_a_system(record, unit)
    if record.value is not None:
        return _of_readings(record, unit)
    if record.specimen is not None:
        return _of_a_specimen(record, unit)
    if record.usage and (is_vague := np.asarray(record.vague) > 0).any():
        own: Any = record.take(is_vague)
        units = "The unit" if own.count[0] == 1 else f"The {own.count[0]:,.0f} units"
        return (
            f"{units} of the age {own.age[0]:g} had not failed, at an unknown usage of about {own.lower[0]:,.0f}{unit}."
        )
    is_late = np.zeros(len(record.count), bool) if record.entry is None else record.entry > 0
    marks = (record.count > 0, is_late, record.is_between, record.count > 1, ~record.is_running)
    row = int(np.argmax(sum(x * np.int8(2**i) for i, x in enumerate(marks[::-1]))))
    name = "unit" if record.count[row] == 1 else f"{record.count[row]:,.0f} units"
    name = f"The {name} in " + (f"row {row + 1}" if record.lines is None else f"{record.line_word} {record.lines[row]}")
    name += f", of the group {record.labels[record.group[row]]}," if any(record.labels) else ""
    late = f" came under watch at {record.entry[row]:g}, and" if record.entry is not None and is_late[row] else ""
    return f"{name}{late} {fate_of(record, row, unit)}."
