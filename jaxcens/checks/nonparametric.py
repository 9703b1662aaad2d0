"""Survival curves that assume no family: Kaplan-Meier's, and Turnbull's for intervals."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.curves import failures_and_risks
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.usage import spread_out
from jaxcens.reading.read import Data, as_sample
from jaxcens.support.errors import InputError, probability


class Curve(NamedTuple):
    """Survival falls to `survival[i]` between `start[i]` and `time[i]`, which are equal for an exact failure.

    `lower` and `upper` are pointwise limits (Greenwood's, on the log(-log) scale), or NaN for Turnbull's curve.
    """

    start: np.ndarray
    time: np.ndarray
    survival: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def check_has_a_curve(record: Record) -> None:
    if record.value is not None:
        raise InputError("measurements are not lives, so they have no such curve. Fit a degradation model to them.")
    if record.system is not None:
        raise InputError("repairs are not lives. Their curve is the mean cumulative function, which curve gives.")
    if record.right_truncation is not None:
        raise InputError(
            "right-truncated data do not show how many units have yet to fail, so they have no such curve."
        )


def _by_group(data: Data, estimate: Any) -> Any:
    check_has_a_curve(record := spread_out(Observed(sample := as_sample(data)).record))
    if not sample.groups:
        return estimate(record)
    return {label: estimate(record.take(record.group == g)) for g, label in enumerate(sample.groups)}


def product_limit(record: Record, level: float = 0.95) -> Curve:
    if record.is_between.any():
        raise InputError("Kaplan-Meier needs exact or right-censored times. For intervals, use turnbull.")
    time, failed, running = failures_and_risks(record)
    survival = np.cumprod(1 - failed / running)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.cumsum(failed / running / (running - failed))) / np.log(survival)
        lower, upper = (
            survival ** np.exp(z * spread) for z in map(NormalDist().inv_cdf, ((1 - level) / 2, (1 + level) / 2))
        )
    return Curve(time, time, survival, lower, upper)


def kaplan_meier(sample: Data, level: float = 0.95) -> Curve | dict[str, Curve]:
    """Estimate survival without a family, from exact and right-censored times (Kaplan and Meier 1958).

    S(t) is the product of 1 - d/n over the times of failure up to t, at each of which d of the n units at risk failed.
    A unit that entered late is at risk only from then on.

    Args:
        sample: One sample, or anything that `read` takes.
        level: The confidence level of the pointwise limits.

    Returns:
        The curve; or, with groups, a dict of curves by label.

    Examples:
        >>> import jaxcens as jc
        >>> jc.kaplan_meier(jc.Sample.from_times([1, 2, 3, 4], failed=[1, 0, 1, 0])).survival.tolist()
        [0.75, 0.375]
    """
    return _by_group(sample, lambda record: product_limit(record, probability("level", level)))


def self_consistent(record: Record) -> Curve:
    from scipy import optimize

    # At one time, an exact failure opens first, then rows close, and then intervals open. Weight may end at an
    # entry or begin at a right truncation, since it then counts against fewer units (Frydman 1994).
    length = len(record.count)
    entry = np.full(length, -np.inf) if record.entry is None else np.where(record.entry > 0, record.entry, -np.inf)
    limit = np.full(length, np.inf) if record.right_truncation is None else record.right_truncation
    times = np.concatenate([record.lower, record.upper, entry, limit])
    kinds = np.append(np.where(record.is_exact, 0, 2), np.repeat([1, 1, 2], length))
    order = np.lexsort((kinds, times))
    innermost = np.flatnonzero((kinds[order][:-1] != 1) & (kinds[order][1:] == 1))
    first, last, opened, closed = np.searchsorted(innermost, np.argsort(order).reshape(4, -1))
    share, size, opened = record.count / record.count.sum(), len(innermost), np.minimum(opened, first)

    def log_chance(mass: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean log of the mass between each row's two places, and its gradient."""
        below = np.append(0, np.cumsum(mass))
        chance = np.maximum(below[last] - below[first], 1e-12 * share)
        steps = np.bincount(first, share / chance, size + 1) - np.bincount(last, share / chance, size + 1)
        return share @ np.log(chance), np.cumsum(steps)[:-1]

    def loss(mass: np.ndarray) -> tuple[float, np.ndarray]:
        """Its minimum over masses of any total has a total of 1, so bounds are the only constraint."""
        (seen, pull), (could_be, push), total = (
            log_chance(mass, first, last),
            log_chance(mass, opened, closed),
            mass.sum(),
        )
        return total - np.log(total) - seen + could_be, 1 - 1 / total - pull + push

    def polished(mass: np.ndarray) -> np.ndarray:
        for _ in range(200):
            mass = (
                mass
                * np.maximum(log_chance(mass, first, last)[1], 0)
                / np.maximum(log_chance(mass, opened, closed)[1], 1e-300)
            )
            mass /= mass.sum()
        return mass

    # In units of each starting mass's square root, the problem is about as curved in every direction.
    unit = np.sqrt(np.maximum(start := polished(np.full(size, 1 / size)), 0.1 / size))

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = loss(x * unit)
        return value, slope * unit

    options = {"ftol": 0, "gtol": 1e-11, "maxiter": 5000}
    best = optimize.minimize(
        scaled, start / unit, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0, np.inf), options=options
    )
    mass = polished(best.x * unit)
    begin, end = times[order][innermost], times[order][innermost + 1]
    kept, unknown = (mass > 1e-14) & np.isfinite(end), np.full(size, np.nan)
    return Curve(*(x[kept] for x in (begin, end, np.maximum(1 - np.cumsum(mass / mass.sum()), 0), unknown, unknown)))


def turnbull(sample: Data) -> Curve | dict[str, Curve]:
    """Estimate survival without a family, from rows of any kind (Turnbull 1976).

    It is the distribution with the greatest likelihood, which puts all its weight on the rows' innermost intervals.
    With late entries, it is that of the units which reach the first entry.

    Args:
        sample: One sample, or anything that `read` takes.

    Returns:
        The curve; or, with groups, a dict of curves by label.

    Examples:
        >>> import jaxcens as jc
        >>> jc.turnbull(jc.Sample.from_intervals([0, 1], [1, 2], count=[1, 3])).survival.round(3).tolist()
        [0.75, 0.0]
    """
    return _by_group(sample, self_consistent)
