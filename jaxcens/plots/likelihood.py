"""The likelihood or the posterior around the estimate."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxcens.data.sample import Sample, sample_of
from jaxcens.families.ranges import POSITIVE, TIME
from jaxcens.fitting import fitted
from jaxcens.fitting.batches import with_round_rows
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.support.errors import InputError

_LEVELS = np.array([0.99, 0.95, 0.8, 0.5])
_NODES = 121


def _heights(values: np.ndarray, size: int, bayes: bool) -> np.ndarray:
    """Of the likelihood-ratio regions, or of the regions that hold the posterior's densest shares."""
    if not bayes:
        roots = np.array([NormalDist().inv_cdf((1 + level) / 2) for level in _LEVELS])
        return values.max() - (roots**2 / 2 if size == 1 else -np.log1p(-_LEVELS))
    ordered = np.sort(values, axis=None)[::-1]
    mass = np.cumsum(np.exp(ordered - ordered[0]))
    return ordered[np.searchsorted(mass, _LEVELS * mass[-1])]


def _window(fit: Fit, sample: Sample, group: int, centre: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Move each side of a box until the outermost contour just fits."""
    size, bayes = min(len(centre), 2), bool(fit.solution.procedure.bayes_settings)
    timed = [fit.solution.family.parameters[name] == TIME for name in fit.solution.model.free]
    failures = np.append(sample.exact.time, sample.between.upper)
    reach = np.outer(np.where(timed, np.ptp(failures) or 1, 1)[:size], [-1.0, 1.0])
    for _ in range(12):
        before = reach.copy()
        steps = np.meshgrid(*[np.linspace(low, high, _NODES) for low, high in reach], indexing="ij")
        etas = [x + (steps[i] if i < size else 0 * steps[0]) for i, x in enumerate(centre)]
        values, grid = fitted.log_density_surface(
            fit.solution.procedure.as_data(), with_round_rows(sample), group, tuple(x.ravel() for x in etas)
        )
        values = values.reshape(steps[0].shape)
        inside = values >= min(_heights(values, size, bayes)[0] - 1, values.max() - 6)
        for i in range(size):
            extent = np.array([steps[i][inside].min(), steps[i][inside].max()])
            wanted = np.where(
                np.abs(extent) >= np.abs(reach[i]),
                2 * reach[i],
                extent + np.array([-0.06, 0.06]) * np.ptp(extent) + reach[i] / 50,
            )
            reach[i] = np.clip(wanted, *(np.array([-1, 1]) * (np.inf if timed[i] else 12)))
        if np.allclose(reach, before, rtol=0.03, atol=0):
            break
    return values, [x.reshape(values.shape) for x in grid]


class _Surface(NamedTuple):
    """Log-likelihoods or log posterior densities, the `grid` of the values that they are at, and the `estimate`."""

    label: str
    heights: np.ndarray
    grid: list[np.ndarray]
    estimate: list[float]


def _of_groups(fit: Fit) -> Iterator[_Surface]:
    model, record = fit.solution.model, fit.solution.record
    for g, label in enumerate(fit.sample.groups or [""]):
        values = [np.ravel(fit.distribution.parameter_values[name])[g] for name in model.free]
        centre = np.array([np.ravel(x)[min(g, x.size - 1)] for x in fit.solution.centre.params])
        yield _Surface(label, *_window(fit, sample_of(record.take(record.group == g).ungrouped()), g, centre), values)


def _of_coefficients(fit: Fit, names: Sequence[str]) -> _Surface:
    model = fit.solution.model
    mle, chosen = fit.solution.batch.estimate(Procedure.of(model)), np.array(list(map(model.estimated.index, names)))
    if mle.status.any():
        raise InputError("the likelihood has no maximum to draw contours around. Plot the posterior's density instead.")
    for reach in (4.5, 7, 12):
        steps = np.meshgrid(*[np.linspace(-reach, reach, fitted.SIDE)] * len(names), indexing="ij")
        found = fitted.coefficient_surface(model, fit.sample, mle, chosen, [x.ravel() for x in steps])
        values, *grid = (x.reshape(steps[0].shape) for x in (found[0], *found[1]))
        if np.abs(steps)[:, values >= _heights(values, len(names), False)[0]].max() < reach:
            break
    return _Surface("", values, grid, [x.ravel()[x.size // 2] for x in grid])


def contours(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the 50%, 80%, 95% and 99% regions of the likelihood, or of the posterior, for two parameters.

    They are the first two that are free. A third is held at its estimate, and one alone gives a curve. Under formulas
    it draws the likelihood of the first two coefficients in the table, and the others move with those.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> axes = jc.plots.contours(fit)
    """
    curves.require_estimate(fit)
    ax, model, of_levels = style.axes(ax), fit.solution.model, curves.is_of_levels(fit)
    bayes = bool(fit.solution.procedure.bayes_settings) and not of_levels
    names, others, what = model.estimated[:2], ", ".join(model.estimated[2:]), "posterior" if bayes else "likelihood"
    surfaces = [_of_coefficients(fit, names)] if of_levels else list(_of_groups(fit))
    for g, (label, surface, grid, values) in enumerate(surfaces):
        colour, dashes = style.colour(g), style.dashes(g)
        if len(names) == 1:
            ax.plot(
                grid[0], np.exp(surface - surface.max()), color=colour, linestyle=dashes, label=style.literal(label)
            )
            continue
        heights = _heights(surface, 2, bayes)
        lines = ax.contour(
            grid[0], grid[1], surface, np.unique(heights), colors=colour, linestyles=dashes, linewidths=1
        )
        if len(surfaces) == 1:
            ax.clabel(
                lines, fmt={x: f"{level:.0%}" for x, level in zip(heights, _LEVELS, strict=True)}, fontsize="small"
            )
        ax.plot(*values[:2], style.marker(g), color=colour, label=style.literal(label or "estimate"))
    for which, name in zip("xy", names, strict=False):
        if model.reported[name] == POSITIVE:
            style.log_scale(ax, which)
    held = "\nwith the other coefficients following" if of_levels else f"\nat the estimated {others}"
    title = f"Relative {what}" if len(names) == 1 else f"50%, 80%, 95% and 99% {what} regions{held * bool(others)}"
    return style.finish(ax, title, names[0], names[1] if len(names) == 2 else f"{what}, as a share of its peak")
