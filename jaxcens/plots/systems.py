"""Plots of repairable systems."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxcens.data import fleet_curves
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_windows, places_of
from jaxcens.data.sample import Sample, has_repairs
from jaxcens.fitting import fitted
from jaxcens.fitting.result import Fit
from jaxcens.planning.coming_repairs import coming_repairs
from jaxcens.plots import curves, style
from jaxcens.support.errors import InputError

_MOST_SYSTEMS = 200
_MOST_LABELS = 30


def _record(result: Sample | Fit) -> Record:
    observed = result.solution.observed if isinstance(result, Fit) else Observed.of(result)
    if not has_repairs(observed.sample):
        raise InputError("this plot is of repairable systems. Read them with --system or --layout repairs.")
    return observed.as_given


def _expected(dist: Any, ages: np.ndarray) -> np.ndarray:
    """A new system's repairs by each age. Where the repairs make it younger, some thousand are simulated."""
    if not dist.traits.repair:
        return fitted.mean_cumulative_hazard(dist, ages)
    zero = np.zeros(1)
    new = Record(zero, zero + np.inf, zero + 1, np.zeros(1, int), entry=zero, system=zero + 1)
    return coming_repairs(fitted.many_systems(dist), new, ages, 0).mean(1)


def _series(fit: Fit) -> list[tuple[str, Record, Any]]:
    """Each group's label, rows and fitted distribution."""
    _record(fit)
    curves.require_estimate(fit, of_lives=False)
    if not curves.shows_levels(fit):
        raise InputError("there are too many levels to draw each one's curve. Plot events instead.")
    dist = fitted.distributions(fit.solution.model, fit.solution.centre.params)
    return [
        (f"{label}: " * bool(label), record, jax.tree.map(lambda x, g=g: x[g % len(x), 0], dist))
        for label, g, record in curves.records_shown(fit)
    ]


def _columns(record: Record, level: float, of_cost: bool = False) -> np.ndarray:
    rows = fleet_curves.mean_cumulative(record, level, of_cost)
    return np.array([[row[key] for row in rows] for key in ("time", "value", "lower", "upper")])


def events(result: Sample | Fit, ax: Axes | None = None) -> Axes:
    """Draw each system's record as a line, with a mark at each repair.

    Args:
        result: A sample of repairs, or its fit. Of a large fleet, two hundred systems are drawn.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> axes = jc.plots.events(jc.read([3, 7, 9, "10+"], layout="repairs"))
    """
    record, ax = _record(result), style.axes(ax)
    if not np.all(record.system):
        raise InputError("these counts do not say which system each repair was of. Plot mean-cumulative instead.")
    (windows, owner), place, systems = in_windows(record), places_of(record), np.unique(np.asarray(record.system))
    (start, end, *_), owner = histories_of(windows), np.searchsorted(systems, owner)
    shown = np.unique(np.linspace(0, len(systems) - 1, _MOST_SYSTEMS).round().astype(int))
    drawn = np.isin(owner, shown)
    ax.hlines(
        np.searchsorted(shown, owner[drawn]), start[drawn], end[drawn], color=style.GREY, linewidth=1, label="watched"
    )
    for kind, mark, name in ((record.is_exact, "x", "repair"), (record.is_between, "|", "repairs counted up to here")):
        if (marked := kind & np.isin(place, shown)).any():
            ax.plot(
                record.upper[marked], np.searchsorted(shown, place[marked]), mark, color=style.colour(0), label=name
            )
    ticks = np.arange(0, len(shown), -(-len(shown) // _MOST_LABELS))
    labels = [style.literal(record.systems[i] if record.systems else i + 1) for i in shown[ticks]]
    ax.set_yticks(ticks, labels, fontsize="small")
    ax.set(xlim=(0, None), ylim=(len(shown), -1))
    ax.grid(False, axis="y")
    title = "Repairs" + f" of {len(shown)} of the {len(systems):,} systems" * (len(shown) < len(systems))
    return style.finish(ax, title, "age", "system", style.BELOW)


def mean_cumulative(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the mean number of repairs by each age, with its robust limits and the fitted curve (Nelson 1995).

    A curve that bends upwards shows systems that wear out.

    Args:
        fit: One sample's fit to repairs.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Weibull, jc.read([3, 7, 9, "10+"], layout="repairs"), interval="wald")
        >>> axes = jc.plots.mean_cumulative(fit)
    """
    return with_fits([fit], ax)


def _draw_steps(
    ax: Any, g: int, prefix: str, record: Record, level: float, of_cost: bool = False
) -> tuple[float, float]:
    """Draw one group's curve with its limits, and return the ages that it spans.

    Counts are joined by straight lines.
    """
    (first, last), steps = (histories_of(record).start.min(), record.lower.max()), _columns(record, level, of_cost)
    times, look = np.concatenate([[first], steps[0], [last]]), {"color": style.colour(g) if prefix else style.GREY}
    value, lower, upper = np.pad(np.pad(steps[1:], ((0, 0), (1, 0))), ((0, 0), (0, 1)), "edge")
    step = None if record.is_between.any() else "post"
    drawn = {"drawstyle": "steps-post"} if step else {"marker": "o", "markersize": 3}
    ax.plot(times, value, linewidth=1, label=style.literal(f"{prefix}data"), **drawn, **look)
    if not np.isnan(upper).any():
        name = None if g else f"{100 * level:g}% pointwise limits"
        ax.fill_between(times, lower, upper, step=step, alpha=0.15, linewidth=0, label=name, **look)
    return first, last


def cumulative_cost(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the mean cost of a system's repairs by each age, with its robust limits (Nelson 1995). It needs no model.

    Args:
        fit: One sample's fit to repairs that have costs.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> log = jc.read({"age": [3, 7, 9, 10], "cost": [40, 25, 90, -1]}, layout="repairs", repair_cost="cost")
        >>> axes = jc.plots.cumulative_cost(jc.fit(jc.Weibull, log, interval="wald"))
    """
    _record(fit)
    if fit.solution.record.cost is None:
        raise InputError("these repairs have no costs. Name their column with --repair-cost.")
    ax = style.axes(ax)
    for g, (prefix, record, _) in enumerate(_series(fit)):
        _draw_steps(ax, g, prefix, record, fit.solution.procedure.level, of_cost=True)
    ax.set(xlim=(0, None), ylim=(0, None))
    return style.finish(ax, "Mean cumulative cost", "age", "cost for each system", "upper left")


def with_fits(fits: list[Fit], ax: Any) -> Any:
    every, ax, level = list(map(_series, fits)), style.axes(ax), fits[0].solution.procedure.level
    for g, (prefix, record, _) in enumerate(every[0]):
        ages = np.linspace(*_draw_steps(ax, g, prefix, record, level), 100)
        for i, (fit, series) in enumerate(zip(fits, every, strict=True)):
            expected, name = _expected(series[g][2], ages), fit.solution.family.name
            name = style.literal(prefix + name + " (power law)" * (name == "weibull"))
            ax.plot(
                ages,
                expected - expected[0],
                color=style.colour(g if prefix else i),
                linestyle=style.dashes(i),
                label=name,
            )
    ax.set(xlim=(0, None), ylim=(0, None))
    return style.finish(ax, "Mean cumulative function", "age", "repairs for each system", "upper left")


def growth(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the cumulative MTBF against age, on log scales (Duane 1964). A power law is a line of slope 1 - shape.

    Args:
        fit: One sample's fit to repairs.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Weibull, jc.read([3, 7, 9, "10+"], layout="repairs"), interval="wald")
        >>> axes = jc.plots.growth(fit)
    """
    series = _series(fit)
    if any(histories_of(record).start.min() > 0 for _, record, _ in series):
        raise InputError("a cumulative MTBF needs the repairs from age 0, and every record starts later.")
    ax = style.axes(ax)
    for g, (prefix, record, dist) in enumerate(series):
        if record.is_running.all():
            continue
        times, value, *_ = _columns(record, fit.solution.procedure.level)
        look, ages = {"color": style.colour(g)}, np.geomspace(times[0], record.lower.max(), 60)
        ax.plot(times, times / value, style.marker(g), markersize=4, label=style.literal(f"{prefix}data"), **look)
        expected = _expected(dist, ages)
        is_known = expected > (0.02 if dist.traits.repair else 0)  # below that, too few were simulated
        ax.plot(ages[is_known], ages[is_known] / expected[is_known], label=style.literal(f"{prefix}fit"), **look)
    for which in "xy":
        style.log_scale(ax, which)
    return style.finish(ax, "Reliability growth (Duane)", "age", "age over repairs so far")
