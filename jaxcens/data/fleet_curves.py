"""What a fleet's records show without any model: its mean cumulative repairs and cost, and its availability."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_windows, last_rows, places_of


def _sum_before(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return the sum of the earlier values that have the same `owner`, which must be sorted."""
    earlier = np.cumsum(values) - values
    return earlier - earlier[np.searchsorted(owner, owner)]  # type: ignore[no-any-return]


def _robust_variance(
    windows: tuple[np.ndarray, ...], events: tuple[np.ndarray, ...], watched: np.ndarray, rise: np.ndarray
) -> np.ndarray:
    """Return at each age the sum over the systems of (own - expected)², where each repair counts as 1 / watched.

    Each of the `windows` has its system and the steps at which it joins and leaves. Each of the `events` has its
    window, its step and its weight. A system's own sum changes only at its repairs, and the expected sum is common to
    all. So the square is multiplied out into running totals, and the work grows as the rows do.
    """
    (owner, joins, leaves), (place, step, weight) = windows, events
    expected, jump = np.append(0, np.cumsum(rise / watched)), weight / watched[step]
    own = np.bincount(place, jump, len(owner))
    carried = _sum_before(own - expected[leaves] + expected[joins], owner)
    first = expected[joins] + carried
    before, last = first[place] + _sum_before(jump, place), first + own

    def running(at: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(at, values, len(watched) + 1))[:-1]

    total, squares = (
        running(joins, first**k) + running(step, (before + jump) ** k - before**k) - running(leaves, last**k)
        for k in (1, 2)
    )
    of_those_watched = squares - 2 * expected[1:] * total + expected[1:] ** 2 * watched
    return np.maximum(
        of_those_watched + running(leaves, (last - expected[leaves]) ** 2) - running(joins, carried**2), 0
    )


def mean_cumulative(record: Record, level: float, of_cost: bool = False) -> list[dict[str, Any]]:
    """Return Nelson's (1995) estimate at each age of repair, with Lawless and Nadeau's (1995) error.

    The limits are log-normal. Repairs that were counted by interval are added at its end.
    """
    (windows, owner), done = in_windows(record), record.take(~record.is_running)
    (start, end, *_), done = histories_of(windows), done.take(np.lexsort((done.upper, done.system)))  # type: ignore[arg-type]
    (ages, step), weight = np.unique(done.upper, return_inverse=True), done.cost if of_cost else done.count
    watched = np.searchsorted(np.sort(start), ages) - np.searchsorted(np.sort(end), ages)
    value = np.cumsum(rise := np.bincount(step, weight, len(ages)) / watched)
    se = value * np.nan
    if len(set(owner)) > 1 and np.all(done.system):
        place = np.searchsorted(owner + 1j * end, done.system + 1j * done.upper)  # type: ignore[operator]
        steps = (np.searchsorted(ages, x, "right") for x in (start, end))
        se = np.sqrt(_robust_variance((owner, *steps), (place, step, np.asarray(weight)), watched, rise))
    reach = np.exp(NormalDist().inv_cdf((1 + level) / 2) * se / np.where(value > 0, value, 1))
    columns = {"time": ages, "value": value, "se": se, "lower": value / reach, "upper": value * reach}
    return [dict(zip(columns, row, strict=True)) for row in zip(*(x.tolist() for x in columns.values()), strict=True)]


def warnings_about_gaps(record: Record) -> list[str]:
    """Warn of ages, within those on record, at which no system was watched."""
    start, end, *_ = histories_of(in_windows(record)[0])
    start, reached = np.sort(start)[1:], np.maximum.accumulate(end[np.argsort(start)])[:-1]
    return [
        f"no system was watched from the age of {reached[i]:g} to {start[i]:g}. The mean cumulative function leaves "
        "out the repairs of such ages, and so lies below the fitted curve."
        for i in np.flatnonzero(start > reached)[:1]
    ]


@np.errstate(all="ignore")
def availability(record: Record, level: float) -> dict[str, float]:
    """Return the share of the time on record for which the systems were up, and the mean length of an outage.

    The error is that of a ratio, from the differences between the systems, and the limits are Student's on the logit.
    """
    from scipy.special import expit, logit, stdtrit

    assert record.downtime is not None
    place, last = places_of(record), last_rows(record)
    down = np.where(record.is_exact, record.downtime, 0)
    # A record that stops at a repair goes on until that is done. An outage counts only until any other end.
    ends = last.lower + np.where(last.is_exact, last.downtime, 0)  # type: ignore[arg-type]
    own_down = np.bincount(place, np.minimum(down, ends[place] - record.lower))
    watched, size = np.bincount(place, record.lower - record.entry) + ends - last.lower, len(ends)
    share = own_down.sum() / watched.sum()
    se = np.sqrt(((own_down - share * watched) ** 2).sum() * size / np.float64(size - 1)) / watched.sum()
    reach = stdtrit(size - 1, (1 + level) / 2) * se / (share * (1 - share))
    lower, upper = expit(logit(1 - share) + np.array([-reach, reach]))
    return {"value": 1 - share, "se": se, "lower": lower, "upper": upper, "mean_downtime": down[record.is_exact].mean()}
