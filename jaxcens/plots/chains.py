"""Plots of a sampler's draws."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.fitting.inference_data import sampled
from jaxcens.fitting.result import Fit
from jaxcens.plots import style
from jaxcens.support.errors import InputError

_MOST_IN_A_TRACE = 2000
_MOST_IN_A_DENSITY = 20_000
_SHOWN = (0.001, 0.999)


def sampled_names(fit: Fit) -> list[str]:
    """All in its table that has draws which vary."""
    fit.solution.require_one("this plot")
    return [name for name, draws in sampled(fit).items() if _varies(draws)]


def _varies(draws: np.ndarray) -> bool:
    return bool(np.isfinite(draws).all() and np.ptp(draws))


def _draws(fit: Fit, quantity: str | None) -> tuple[str, np.ndarray]:
    fit.solution.require_one("this plot")
    draws = fit.draws(name := quantity or sampled_names(fit)[0])
    if draws.ndim > 2:
        raise InputError(f"name one group, as in {name}[{fit.sample.groups[0]}].")
    if not _varies(draws):
        raise InputError(f"the draws of {name} are all equal, or not all finite. Plot another quantity.")
    return name, draws


def _spans_decades(draws: np.ndarray) -> bool:
    low, high = np.quantile(draws, _SHOWN)
    return bool(draws.min() > 0 and high > 30 * low)


def trace(fit: Fit, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each chain's posterior draws of a quantity in turn.

    Args:
        fit: One sample's fit by `importance`, `gibbs` or `nuts`.
        quantity: Its name; by default, the first parameter.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], "gibbs")
        >>> axes = jc.plots.trace(fit)
    """
    (name, draws), ax = _draws(fit, quantity), style.axes(ax)
    steps = np.arange(draws.shape[1])[:: -(-draws.shape[1] // _MOST_IN_A_TRACE)]
    for i, chain in enumerate(draws):
        ax.plot(steps + 1, chain[steps], color=style.colour(i), linewidth=0.4, alpha=0.7)
    if _spans_decades(draws):
        style.log_scale(ax, "y")
    return style.finish(ax, "", f"draw, in each of {len(draws)} chains" if len(draws) > 1 else "draw", name)


def density(fit: Fit, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the histogram and smoothed density of a quantity's posterior draws, with its median and limits.

    Args:
        fit: One sample's fit by `importance`, `gibbs` or `nuts`.
        quantity: Its name; by default, the first parameter.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], "gibbs")
        >>> axes = jc.plots.density(fit)
    """
    (name, draws), ax = _draws(fit, quantity), style.axes(ax)
    in_logs = _spans_decades(draws)
    values = (np.log10(draws) if in_logs else draws).ravel()
    low, high = np.quantile(values, _SHOWN)
    counts, edges = np.histogram(values, 50, (low, high))
    grid, inner = np.linspace(low, high, 200), values[(values >= low) & (values <= high)]
    from scipy.stats import gaussian_kde  # slow to import, and no other plot needs it

    heights = gaussian_kde(inner[:: -(-len(inner) // _MOST_IN_A_DENSITY)])(grid)
    ax.stairs(counts / len(values) / np.diff(edges), 10**edges if in_logs else edges, fill=True, color="#cfe3f1")
    ax.plot(10**grid if in_logs else grid, heights, color=style.colour(0))
    ax.axvline(np.median(draws), color=style.colour(1), label="median")
    limits = [x for x in fit.interval(name) if draws.min() <= x <= draws.max()]
    for i, limit in enumerate(limits):
        label = f"{100 * fit.solution.procedure.level:g}% {fit.solution.procedure.interval_method}" if i == 0 else None
        ax.axvline(limit, color=style.GREY, linestyle="--", label=label)
    if in_logs:
        style.log_scale(ax, "x")
    return style.finish(ax, "", name, "posterior density" + " of the log" * in_logs)
