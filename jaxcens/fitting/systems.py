"""What a fit to repairable systems refuses, and what it reports beside its estimates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcens.data.fleet_curves import availability, mean_cumulative
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_history_order, in_windows, places_of
from jaxcens.data.sample import has_repairs
from jaxcens.estimators.base import DataPattern
from jaxcens.families.composite import leaves_of
from jaxcens.models.model import Model
from jaxcens.numerics.special import chi_square_tail
from jaxcens.quantities.estimand import OF_REPLACEMENT, Estimand
from jaxcens.quantities.names import check_costs
from jaxcens.support.errors import InputError, UnsuitableIntervalError


def check_model(model: Model, interval: str, pattern: DataPattern, quantities: Sequence[Estimand]) -> None:
    family, traits = model.family, model.family.traits
    if traits.repair and not pattern.repairs:
        raise InputError(
            f"{traits.repair} repair is for a system's repairs. Read them with --system or --layout repairs."
        )
    for quantity in quantities:
        check_costs(quantity)
    if not pattern.repairs:
        return
    if traits.real_line or traits.has_ends:
        raise InputError(f"repairs need a family whose lives fill all positive times, not {family.name}.")
    if traits.repair and pattern.has_intervals:
        raise InputError(
            f"{traits.repair} repair needs the age of each repair, and these were counted. Use minimal repair."
        )
    if traits.repair and model.design.stress and len(leaves_of(family)) > 1:
        raise InputError(
            "under a changing stress each part ages on its own clock, so the system has no one virtual age. "
            "Use minimal repair, or a single family."
        )
    if any(one.kind in OF_REPLACEMENT for one in quantities) and traits.repair not in ("", "perfect"):
        raise InputError(
            f"under {traits.repair} repair the cost of repairs has no formula, so replacement has none. Give --repair "
            "minimal for the best age for an overhaul, or perfect for units that are renewed when they fail."
        )
    if interval == "exact":
        raise UnsuitableIntervalError("the interval exact is for units that fail once. Use calibrated.")


def check_histories(observed: Observed, repair: str) -> None:
    """Refuse what leaves one sample without a likelihood under this kind of repair."""
    if not (repair and has_repairs(sample := observed.sample)) or sample.batch_shape or sample.between.count.any():
        return
    record = in_history_order(observed.as_given)
    assert record.entry is not None
    record.refuse(
        (np.diff(places_of(record), prepend=-1) > 0) & (record.entry > 0),
        f"this record starts at age {{}}, and {repair} repair needs all the repairs before. Use minimal repair.",
        record.entry,
    )
    record.refuse(
        record.entry > np.roll(record.lower, 1),
        f"the watching goes on at {{}} after a break, and {repair} repair needs all the repairs before. Use minimal "
        "repair.",
        record.entry,
    )
    record.refuse(
        record.is_exact & (record.lower == record.entry) & (repair == "perfect"),
        "two repairs at age {} leave a life of 0 under perfect repair. Count them as one, or use another kind.",
        record.lower,
    )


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

    A repair that ends its system's record only marks that end. The rate may differ after a break in the watching too.
    """
    record = in_windows(record)[0]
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


def of_systems(record: Record, model: Model, level: float) -> dict[str, Any]:
    """The fields that a fit to repairs adds to its document."""
    groups = {label: record.take(record.group == g) for g, label in enumerate(model.reported_groups(record.labels))}

    def curve(of_cost: bool) -> list[dict[str, Any]]:
        rows = [{"group": label} | row for label, own in groups.items() for row in mean_cumulative(own, level, of_cost)]
        return rows if groups else mean_cumulative(record, level, of_cost)

    found = {
        "systems": len(histories_of(record).start),
        "repair": model.family.traits.repair or "minimal",
        "mean_cumulative": curve(False),
        "trend": trend_tests(record),
    }
    if record.cost is not None:
        found["mean_cumulative_cost"] = curve(True)
    if record.downtime is not None:
        found["availability"] = availability(record, level)
    return found
