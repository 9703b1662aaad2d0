"""What a fit to repairable systems refuses, and what it reports beside its estimates."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_history_order, places_of
from jaxcens.data.sample import Sample, has_repairs, record_of, source_of
from jaxcens.estimators.base import DataPattern
from jaxcens.models.model import Model
from jaxcens.models.quantities import OF_REPAIRS, Estimand
from jaxcens.numerics.special import chi_square_tail
from jaxcens.support.errors import InputError, UnsuitableIntervalError

_CELLS_AT_ONCE = 2**22


def check_model(model: Model, interval: str, pattern: DataPattern, quantities: Sequence[Estimand]) -> None:
    family, traits = model.family, model.family.traits
    if traits.repair and not pattern.repairs:
        raise InputError(
            f"{traits.repair} repair is for a system's repairs. Read them with --system or --layout repairs."
        )
    if not pattern.repairs:
        return
    if traits.real_line or traits.has_ends or traits.causes:
        raise InputError(f"repairs need a family of one cause whose lives fill all positive times, not {family.name}.")
    if traits.repair and model.design.stress:
        raise InputError("a virtual age has no stress history of its own. With --stress, use minimal repair.")
    if interval == "exact":
        raise UnsuitableIntervalError("the interval exact is for units that fail once. Use calibrated.")
    if traits.repair and interval == "calibrated" and any(one.kind in OF_REPAIRS for one in quantities):
        raise UnsuitableIntervalError(
            f"under {traits.repair} repair, repairs(t) and mtbf(t) take too long to calibrate. Use profile limits."
        )


def check_histories(sample: Sample, repair: str) -> None:
    """Refuse what leaves one sample without a likelihood under this kind of repair."""
    if not (repair and has_repairs(sample)) or sample.batch_shape:
        return
    record = in_history_order(source_of(sample) or record_of(sample))
    assert record.entry is not None
    record.refuse(
        (np.diff(places_of(record), prepend=-1) > 0) & (record.entry > 0),
        f"this record starts at age {{}}, and {repair} repair needs all the repairs before. Use minimal repair.",
        record.entry,
    )
    record.refuse(
        record.is_exact & (record.lower == record.entry) & (repair == "perfect"),
        "two repairs at age {} leave a life of 0 under perfect repair. Count them as one, or use another kind.",
        record.lower,
    )


def mean_cumulative(record: Record, level: float) -> list[dict[str, Any]]:
    """Nelson's (1995) estimate at each age of repair, with Lawless and Nadeau's (1995) error and log-normal limits."""
    (start, end, *_), place, is_repair = histories_of(record), places_of(record), record.is_exact
    ages, step = np.unique(record.lower[is_repair], return_inverse=True)
    watched = np.searchsorted(np.sort(start), ages) - np.searchsorted(np.sort(end), ages)
    rise = np.bincount(step, minlength=len(ages)) / watched
    variance, size = np.zeros(len(ages)), max(_CELLS_AT_ONCE // max(len(ages), 1), 1)
    for first in range(0, len(start), size):
        own, chosen = slice(first, first + size), place[is_repair] // size == first // size
        excess = -rise * ((start[own, None] < ages) & (ages <= end[own, None]))
        np.add.at(excess, (place[is_repair][chosen] - first, step[chosen]), 1)
        variance += (np.cumsum(excess / watched, 1) ** 2).sum(0)
    value, se = np.cumsum(rise), np.sqrt(variance) if len(start) > 1 else variance * np.nan
    reach = np.exp(NormalDist().inv_cdf((1 + level) / 2) * se / value)
    columns = {"time": ages, "value": value, "se": se, "lower": value / reach, "upper": value * reach}
    return [dict(zip(columns, row, strict=True)) for row in zip(*(x.tolist() for x in columns.values()), strict=True)]


def _variation_of_gaps(record: Record, place: np.ndarray, start: np.ndarray) -> float:
    """Their coefficient of variation within the systems. The wait from a late start is no whole gap."""
    assert record.entry is not None
    is_whole = record.is_exact & ((start[place] == 0) | (record.entry > start[place]))
    gaps, own = (record.lower - record.entry)[is_whole], np.unique(place[is_whole], return_inverse=True)[1]
    counts = np.bincount(own)
    if not (total := counts[counts > 1].sum()):
        return math.nan
    # With few gaps to a system, n - 1 would make it too small. For one system this is that n - 1.
    freedom = (counts * (counts - 1) / (counts + 1)).sum() * (total + 1) / total
    return float(np.sqrt(((gaps / (np.bincount(own, gaps) / counts)[own] - 1) ** 2).sum() / freedom))


@np.errstate(all="ignore")
def trend_tests(record: Record) -> dict[str, dict[str, float]]:
    """Two-sided tests of a constant rate, which may differ between the systems (Kvaløy and Lindqvist 1998).

    A repair that ends its system's record only marks that end.
    """
    record = in_history_order(record)
    (start, end, _, is_timed, _), place = histories_of(record), places_of(record)
    counts = record.is_exact & (is_timed[place] | (np.diff(place, append=-1) == 0))
    waited, span = (record.lower - start[place])[counts], (end - start)[place][counts]
    laplace = (waited - span / 2).sum() / np.sqrt((span**2).sum() / 12)
    normal = {"laplace": laplace, "lewis-robinson": laplace / np.float64(_variation_of_gaps(record, place, start))}
    found = {name: {"statistic": z, "p_value": math.erfc(abs(z) / math.sqrt(2))} for name, z in normal.items()}
    statistic = 2 * np.log(span / waited).sum() if len(span) else math.nan
    tail = chi_square_tail(statistic, 2 * len(span))
    military = {"statistic": statistic, "p_value": 2 * min(tail, 1 - tail), "degrees_of_freedom": 2 * len(span)}
    return found | {"mil-hdbk-189": military}


def of_systems(sample: Sample, model: Model, level: float) -> dict[str, Any]:
    """The fields that a fit to repairs adds to its document."""
    if not has_repairs(sample):
        return {}
    record = record_of(sample)
    groups = {label: record.take(record.group == g) for g, label in enumerate(model.reported_groups(sample.groups))}
    curves = [{"group": label} | row for label, own in groups.items() for row in mean_cumulative(own, level)]
    return {
        "systems": len(histories_of(record).start),
        "repair": model.family.traits.repair or "minimal",
        "mean_cumulative": curves if groups else mean_cumulative(record, level),
        "trend": trend_tests(record),
    }
