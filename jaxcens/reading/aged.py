"""Tables of lives in usage, in which the running units have an age and may have no time."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.usage import NORMALS, Usage
from jaxcens.reading import cells
from jaxcens.reading.censoring_types import censoring_types_of
from jaxcens.reading.lifetimes import Lifetimes
from jaxcens.reading.statuses import CensoringType
from jaxcens.reading.values import Values
from jaxcens.support.errors import InputError

WHY_USAGE = (
    "--age needs --usage: the distribution of usage for each unit of age in the whole fleet, such as "
    '"lognormal(7,0.5)", from a survey or from service records. The rates of the units that failed cannot stand for '
    "it. Units that are used hard fail sooner, so those rates are too high, and would credit the survivors with too "
    "much usage and make life look too long."
)
_OTHERS = ("lower", "since", "until", "failed", "entry", "right_truncation", "specimen")
# In standard deviations of the stated distribution. Failures come from the harder used, but not from so far out.
_FAR_OUT = 4.0


def aged_lifetimes(values: Values, usage: Usage) -> tuple[Lifetimes, dict[str, Any]]:
    """Return the lives, and the further fields of their record. A row without a time or a status is running."""
    if others := [x for x in _OTHERS if x in values.chosen]:
        raise InputError(f"--age goes with one column of usage, and not with --{others[0].replace('_', '-')}.")
    bare, marks = zip(*map(cells.without_mark, values.cells["time"]), strict=True)
    time, censoring = values.numbers("time", True, list(bare)), censoring_types_of(values)
    is_running = (censoring == CensoringType.RUNNING) | (np.array(marks) == ">")
    is_running |= np.isnan(time) & (censoring == CensoringType.UNSAID)
    is_plain = np.isin(censoring, (CensoringType.UNSAID, CensoringType.FAILED, CensoringType.EXACT))
    what, age = values.name("time"), values.numbers("age", True)
    values.refuse_first(
        ~is_running & ~(is_plain & (np.array(marks) == "")), f"with --age, a failure needs its exact {what}."
    )
    values.refuse_first(~is_running & np.isnan(time), f"this unit failed, and its {what} is empty. Fill it in.")
    values.refuse_first(
        is_running & ~((age >= 0) & (age < np.inf)), f"this unit is running, so it needs its {values.name('age')}."
    )
    values.refuse_first(
        ~is_running & (time > usage.limit),
        "this unit failed beyond --usage-limit, where the other units are not watched. Leave such rows out, or raise "
        "the limit.",
    )
    is_vague, age = np.isnan(time) & (age > 0), np.where(is_running, age, 0)
    rates = (time / (own := values.numbers("age", True)))[(own > 0) & (time > 0)] if not np.isnan(time).all() else ()
    if len(rates) > 4 and abs(np.interp(np.log(np.median(rates)), usage.log_rates, NORMALS)) > _FAR_OUT:
        values.warnings.append(
            f"the units with both columns have about {np.median(rates):.3g} {what} for each of {values.name('age')}, "
            f"and {usage.text} has the median {usage.median:.3g}. Check that they are in the same units."
        )
    if not is_vague.any():
        values.warnings.append(f"every running unit has its {what}, so --usage had no effect on the fit.")
    time = np.where(np.isnan(time), np.minimum(usage.median * np.minimum(age, usage.warranty), usage.limit), time)
    count = values.counts("count") if "count" in values.chosen else 1
    lives = Lifetimes(time, np.where(is_running, np.inf, time), count, np.arange(len(time)))
    return lives, {"usage": usage, "age": age, "vague": is_vague * 1.0, "value_label": values.name("age")}


def with_like_rows_merged(record: Record) -> Record:
    """Join the running units of one age, group and level, since each such row is an integral."""
    columns = [record.age, record.group, *(record.covariates.values.values() if record.covariates else ())]
    apart = np.where(np.asarray(record.vague), -1, np.arange(len(record.count)))
    _, first, place = np.unique([*columns, apart], axis=1, return_index=True, return_inverse=True)  # type: ignore[call-overload]
    return dataclasses.replace(record.take(first), count=np.bincount(place.ravel(), record.count)).take(
        np.argsort(first)
    )
