"""The likelihood or the posterior around the estimate."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from jaxcens.data.sample import Sample, sample_of
from jaxcens.families.ranges import POSITIVE, TIME
from jaxcens.fitting import fitted
from jaxcens.fitting.batches import with_round_rows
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


def contours(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the 50%, 80%, 95% and 99% regions of the likelihood, or of the posterior, for two parameters.

    They are the first two that are free. A third is held at its estimate, and one alone gives a curve.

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
    if fit.solution.model.has_formulas:
        raise InputError("contours are of a family's own parameters. Under a formula, plot life-stress or residuals.")
    ax, model, bayes = style.axes(ax), fit.solution.model, bool(fit.solution.procedure.bayes_settings)
    names, what = model.free[:2], "posterior" if bayes else "likelihood"
    for g, (label, record) in enumerate(groups := curves.groups_of(fit.sample)):
        values = [np.ravel(fit.distribution.parameter_values[name])[g] for name in model.free]
        centre = np.array([np.ravel(x)[min(g, x.size - 1)] for x in fit.solution.centre.params])
        surface, grid = _window(fit, sample_of(record.ungrouped()), g, centre)
        look = {"color": style.colour(g), "label": style.literal(label or "estimate")}
        if len(names) == 1:
            ax.plot(
                grid[0],
                np.exp(surface - surface.max()),
                linestyle=style.dashes(g),
                **look | {"label": look["label"] if label else None},
            )
            continue
        heights = _heights(surface, 2, bayes)
        etas = ax.contour(
            grid[0],
            grid[1],
            surface,
            np.unique(heights),
            colors=look["color"],
            linestyles=style.dashes(g),
            linewidths=1,
        )
        if len(groups) == 1:
            ax.clabel(
                etas,
                fmt={height: f"{level:.0%}" for height, level in zip(heights, _LEVELS, strict=True)},
                fontsize="small",
            )
        ax.plot(*values[:2], style.marker(g), **look)
    for which, name in zip("xy", names, strict=False):
        if model.family.parameters[name] == POSITIVE:
            style.log_scale(ax, which)
    held = f"\nat the estimated {', '.join(model.free[2:])}" if len(model.free) > 2 else ""
    title = f"Relative {what}" if len(names) == 1 else f"50%, 80%, 95% and 99% {what} regions{held}"
    return style.finish(ax, title, names[0], names[1] if len(names) == 2 else f"{what}, as a share of its peak")
