"""The plots that papers draw of their real data: P-P, total time on test, and a histogram. All allow for censoring."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcens.checks.comparison import Comparison
from jaxcens.data.record import Record
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.plots.diagnosis import residuals_of
from jaxcens.support.errors import InputError

_POINTS, _MOST_BARS, _MOST_FAMILIES = 400, 30, 4


def _on_the_unit_square(ax: Any, diagonal: str) -> None:
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=1, linestyle=":", label=diagonal)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))


def _named(label: str, what: str) -> str:
    return style.literal(f"{label}: {what}" if label else what)


def _failing(fit: Fit) -> Iterator[tuple[int, str, int, Record, Any]]:
    """Yield each curve that has failures: its place, its label, a group of it, its rows and their own estimate."""
    curves.require_estimate(fit)
    if not curves.shows_levels(fit):
        raise InputError(f"there are more than {curves.MOST_LEVELS} levels to draw. Use the plot pp, which pools them.")
    for i, ((label, g, rows), (_, record)) in enumerate(
        zip(curves.records_shown(fit), curves.series(fit), strict=False)
    ):
        if record and not rows.is_running.all():
            yield i, label, g, rows, curves.nonparametric(record)[0]


def pp(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the P-P plot: the share failed in the data against the share that the fit has failing by the same time.

    Under formulas, the levels are pooled.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> axes = jc.plots.pp(jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald"))
    """
    record, ax = residuals_of(fit)[0], style.axes(ax)
    labels = () if curves.is_of_levels(fit) else fit.sample.groups
    for g, label in enumerate(labels or ["failures"]):
        hazards, shares = curves.plotting_positions((record.take(record.group == g) if labels else record).ungrouped())
        ax.plot(-np.expm1(-hazards), shares, "o", markersize=4, color=style.colour(g), label=style.literal(label))
    _on_the_unit_square(ax, "a perfect fit")
    return style.finish(ax, "P-P plot", "share failed under the fit", "share failed in the data", "upper left")


def total_time_on_test(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the scaled total time on test, of the data and of the fit.

    A concave curve speaks for a hazard that rises, and a convex one for a hazard that falls (Aarset 1987). Both axes
    are scaled to reach 1 at the last failure, so that a constant hazard follows the diagonal under censoring too.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> axes = jc.plots.total_time_on_test(jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald"))
    """
    series = list(_failing(fit))
    if any(curve.time.min() <= 0 for *_, curve in series):
        raise InputError("time on test is counted from 0, so it needs positive lives. Use the plot pp.")
    ax = style.axes(ax)
    for i, label, g, _, curve in series:
        times, survival = np.append(0, (np.maximum(curve.start, 0) + curve.time) / 2), np.append(1, curve.survival)
        totals = np.append(0, np.cumsum(survival[:-1] * np.diff(times)))
        x, y = (1 - survival) / (1 - survival[-1]), totals / totals[-1]
        ax.plot(x, y, "o", markersize=4, color=style.colour(i), label=_named(label, "data"))
        times = times[-1] * np.linspace(0, 1, _POINTS) ** 3
        survival = np.append(1, curves.at_levels(fit, "reliability", times[1:])[g])
        totals = np.append(0, np.cumsum((survival[:-1] + survival[1:]) / 2 * np.diff(times)))
        x, y = (1 - survival) / (1 - survival[-1]), totals / totals[-1]
        ax.plot(x, y, color=style.colour(i), linestyle=style.dashes(i), label=_named(label, "fit"))
    _on_the_unit_square(ax, "a constant hazard")
    return style.finish(ax, "Total time on test", "share of the failures", "share of the time on test")


def histogram(result: Fit | Comparison, ax: Axes | None = None) -> Axes:
    """Draw a histogram with the fitted density, or with those of a comparison's four best families.

    A bar's area is the share that fails in it by the Kaplan-Meier or Turnbull estimate. So the bars of a censored
    sample add up to less than 1, as the density does over the same times.

    Args:
        result: One sample's fit, or what `compare` returned.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> axes = jc.plots.histogram(jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald"))
    """
    fits = list(result.fits.values())[:_MOST_FAMILIES] if isinstance(result, Comparison) else [result]
    series, ax, highest = list(_failing(fits[0])), style.axes(ax), 0.0
    for i, label, g, rows, curve in series:
        first, last = min(0.0, 1.05 * curve.time.min()), curve.time.max()
        bars = min(int(np.ceil(rows.count[~rows.is_running].sum() ** 0.5)), _MOST_BARS)
        # Failures found at inspections cannot be placed between them.
        ends = np.unique(np.linspace(-1, len(curve.time) - 1, min(bars, len(curve.time)) + 1)[1:].round().astype(int))
        edges = np.append(first, curve.time[ends]) if rows.is_between.any() else np.linspace(first, last, bars + 1)
        heights = np.histogram(curve.time, np.nextafter(edges, np.inf), weights=-np.diff(curve.survival, prepend=1))[
            0
        ] / np.diff(edges)
        colour = style.colour(i) if label else style.GREY
        ax.stairs(heights, edges, fill=True, alpha=0.25, color=colour, label=_named(label, "data"))
        times = np.linspace(first, last, _POINTS)[1:]
        for j, fit in enumerate(fits):
            density = (curves.at_levels(fit, "reliability", times) * curves.at_levels(fit, "hazard", times))[g]
            name = _named(label, fit.solution.family.name)
            ax.plot(times, density, color=style.colour(i if label else j), linestyle=style.dashes(j), label=name)
            highest = max(highest, heights.max(), np.nanmax(density[_POINTS // 20 :]))
    ax.set_ylim(0, 1.3 * highest)
    return style.finish(ax, "Histogram and fitted density", "time", "density")
