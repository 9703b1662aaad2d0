"""Plots for a degradation test: the readings with their fitted paths, life, residuals, and each unit's future."""

from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxcens.data.covariates import written_condition
from jaxcens.data.observations import Time, just_after_zero
from jaxcens.data.readings import in_reading_order
from jaxcens.data.sample import has_readings
from jaxcens.families.degradation.base import THRESHOLD
from jaxcens.fitting import fitted
from jaxcens.fitting.bands import limits_along
from jaxcens.fitting.result import Fit
from jaxcens.fitting.wear_residuals import own_models, residuals_of_readings
from jaxcens.planning.prediction_result import Prediction
from jaxcens.plots import curves, style
from jaxcens.quantities.conditions import rows_at
from jaxcens.quantities.estimand import columns_at
from jaxcens.support.errors import InputError

_MOST_UNITS, _MOST_POINTS, _MOST_NAMED = 200, 5000, 40
_MOST_MODELS = 4
# The shares failed between which life is drawn.
_SHARES = np.array([0.002, 0.5, 0.98])


def _require_readings(fit: Fit) -> None:
    curves.require_estimate(fit, of_lives=False)
    if not has_readings(fit.sample):
        raise InputError("this plot is of measurements. Name their column with --measure.")


@fitted.kernel
def _levels(dists: Any, times: Any) -> Any:
    return dists.level_at(Time.of(just_after_zero(times)))


def _some(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def _colours(fit: Fit) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the labels of the levels that get colours of their own, and the colour's number for each group."""
    labels, _, which = curves.shown_levels(fit)
    return (labels, which) if len(labels) <= curves.MOST_LEVELS else (("",), 0 * which)


def paths(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the measurements, the fitted course of each level or unit, and the threshold.

    Args:
        fit: One sample's fit of a degradation model.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> sample = jc.Sample.from_readings([1, 2, 1, 2], [0.4, 1.0, 1.1, 2.0], specimen=["a", "a", "b", "b"])
        >>> axes = jc.plots.paths(jc.fit(jc.Wiener, sample, fix={"power": 1}, threshold=3, interval="wald"))
    """
    _require_readings(fit)
    ax, (labels, which), every = style.axes(ax), _colours(fit), fit.solution.record
    rows: Any = every.take(in_reading_order(every))
    if rows.specimen is None:
        rows = rows.take(_some(len(rows.count), _MOST_POINTS))
    else:
        rows = rows.take(np.isin(rows.specimen, _some(int(rows.specimen.max()), _MOST_UNITS) + 1))
    side = np.zeros(len(rows.count)) if rows.side is None else rows.side
    for i, label in enumerate(labels):
        own, look = which[rows.group] == i, {"color": style.colour(i), "linestyle": "none"}
        points = rows.lower[own & (side == 0)], rows.value[own & (side == 0)]
        size = 4.5 if len(rows.count) < 150 else 2.5
        ax.plot(
            *points,
            marker=style.marker(i),
            markersize=size,
            alpha=0.7,
            label=style.literal(label or "readings"),
            **look,
        )
    for sign, marker, name in ((1, "^", "true value is above"), (-1, "v", "true value is below")):
        if (own := side == sign).any():
            colours = list(map(style.colour, which[rows.group[own]]))
            ax.scatter(rows.lower[own], rows.value[own], 45, "none", marker, edgecolors=colours)
            ax.plot([], [], marker, color=style.GREY, markerfacecolor="none", label=name)
    groups, last = np.unique(rows.group)[:_MOST_UNITS], np.zeros(len(which))
    np.maximum.at(last, every.group, every.lower)
    times = np.linspace(0, 1, 65)[:, None] ** 2 * 1.1 * last[groups]
    levels = _levels(jax.tree.map(lambda x: x[groups], own_models(fit.solution)), times)
    is_each_unit = bool(fit.solution.model.lots) and rows.specimen is not None
    colours = list(map(style.colour, which[groups]))
    lines: Any = np.stack([times.T, levels.T], -1)
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.8 if is_each_unit else 2), autolim=False)
    if rows.specimen is not None and not is_each_unit:
        ends = np.flatnonzero(np.diff(rows.specimen)) + 1
        units, colours = np.split(np.c_[rows.lower, rows.value], ends), which[rows.group[np.append(0, ends)]]
        ax.add_collection(LineCollection(units, colors=list(map(style.colour, colours)), linewidths=0.5, alpha=0.4))
    ax.plot(
        [], [], color=style.GREY if any(labels) else style.colour(0), label="each unit's fit" if is_each_unit else "fit"
    )
    ax.axhline(fit.solution.model.fixed[THRESHOLD], color="black", linestyle="--", linewidth=1.2, label="threshold")
    ax.set_xlim(-0.02 * times.max(), times.max())
    shown = "" if len(rows.count) == len(every.count) else f", {len(rows.count):,} of {len(every.count):,} readings"
    measure = (fit.solution.source and fit.solution.source.value_label) or "measure"
    return style.finish(ax, f"Wear under {fit.solution.family.name}{shown}", "time", measure, style.BELOW)


def _places(fit: Fit) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the labels of the curves of life, and under formulas their conditions."""
    model = fit.solution.model
    if not model.has_formulas:
        return list(fit.sample.groups or [""]), []
    if not (conditions := fit.solution.conditions or [{}] * (not model.needs_conditions)):
        raise InputError("life depends on the conditions. Give --at.")
    return list(map(written_condition, conditions)), list(conditions)


def _lives(fit: Fit) -> np.ndarray:
    """Return a few quantiles of life at each place, with the axes (share, place)."""
    model, params, conditions = fit.solution.model, fit.solution.centre.params, _places(fit)[1]
    if conditions:
        return fitted.quantiles_at(model, params, columns_at([rows_at(model.design, x) for x in conditions]), _SHARES)  # type: ignore[no-any-return]
    return _quantiles(fitted.distributions(model, params), _SHARES[:, None, None])[..., 0]  # type: ignore[no-any-return]


@fitted.kernel
def _quantiles(dists: Any, shares: Any) -> Any:
    return dists.quantile(shares)


def _span(lives: np.ndarray) -> tuple[float, float]:
    if not len(lives := lives[(lives > 0) & (lives < np.inf)]):
        raise InputError("the fitted paths never reach the threshold, so there is no life to draw.")
    margin = max((lives.max() / lives.min()) ** 0.25, 1.05)
    return max(lives.min() / margin, lives.max() / 1e6), lives.max() * margin


def _finish_life(ax: Axes, title: str, span: tuple[float, float]) -> Axes:
    ax.set(xlim=span, ylim=(0, 100))
    if span[1] > 8 * span[0]:
        style.log_scale(ax, "x")
    return style.finish(ax, title, "time", "per cent failed", "upper left")  # type: ignore[no-any-return]


def life(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the share that has crossed the threshold by each time, with its band, for each group or stated condition.

    Args:
        fit: One sample's fit of a degradation model.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> sample = jc.Sample.from_readings([1, 2, 1, 2], [0.4, 1.0, 1.1, 2.0], specimen=["a", "a", "b", "b"])
        >>> axes = jc.plots.life(jc.fit(jc.Wiener, sample, fix={"power": 1}, threshold=3, interval="wald"))
    """
    _require_readings(fit)
    ax, (labels, conditions), lives = style.axes(ax), _places(fit), _lives(fit)
    for g, label in enumerate(labels):
        times = np.geomspace(*_span(lives[:, g]), curves.POINTS)
        band = limits_along(fit, "reliability", times, [conditions[g]] * len(times) if conditions else ())
        value, lower, upper = (100 * (1 - x[0 if conditions else g]) for x in band[:3])
        ax.plot(times, value, color=style.colour(g), linestyle=style.dashes(g), label=style.literal(label or "fit"))
        if not np.isnan(lower).all():
            name = band.name if g == len(labels) - 1 else None
            ax.fill_between(times, lower, upper, color=style.colour(g), alpha=0.14, linewidth=0, label=name)
    return _finish_life(ax, "Life: the time to reach the threshold", _span(lives))


@fitted.kernel
def _shares_failed(model: Any, params: Any, columns: Any, times: Any) -> Any:
    dist = (model.at_conditions(columns) if columns else model).distribution(params)
    return dist.cdf(times[:, None, None])[:, 0, 0]


def lives_of_models(fits: dict[str, Fit], ax: Axes | None) -> Axes:
    """Draw life under each of the best models, for the first group or stated condition."""
    ax, best = style.axes(ax), dict(list(fits.items())[:_MOST_MODELS])
    times = np.geomspace(*(span := _span(np.array([_lives(fit)[:, 0] for fit in best.values()]))), 128)
    for i, (name, fit) in enumerate(best.items()):
        model, (labels, conditions) = fit.solution.model, _places(fit)
        columns = conditions and columns_at([rows_at(model.design, conditions[0])])
        shares = 100 * _shares_failed(model, fit.solution.centre.params, columns, times)
        ax.plot(times, shares, color=style.colour(i), linestyle=style.dashes(i), label=style.literal(name))
    return _finish_life(ax, "Life under the best models" + f", at {labels[0]}" * bool(labels[0]), span)


def _residuals(fit: Fit) -> tuple[Any, np.ndarray]:
    """Return the readings that are not censored and have a residual, and those residuals."""
    rows = fit.solution.record
    found = residuals_of_readings(fit.solution, rows)
    kept = np.flatnonzero(found["lower"] == found["upper"])
    return rows.take(kept := kept[_some(len(kept), _MOST_POINTS)]), found["lower"][kept]


def residuals_in_time(fit: Fit, ax: Axes | None) -> Axes:
    ax, (labels, which), (rows, z) = style.axes(ax), _colours(fit), _residuals(fit)
    for i, label in enumerate(labels):
        own, look = which[rows.group] == i, {"color": style.colour(i), "markersize": 3.5, "alpha": 0.7}
        ax.plot(rows.lower[own], z[own], style.marker(i), label=style.literal(label), **look)
    ax.axhline(0, color=style.GREY, linewidth=1)
    return style.finish(ax, "Residuals: they should show no pattern", "time", "standard normal residual", style.BELOW)  # type: ignore[no-any-return]


def residuals_on_normal_paper(fit: Fit, ax: Axes | None) -> Axes:
    ax, z = style.axes(ax), np.sort(_residuals(fit)[1])
    expected = list(map(NormalDist().inv_cdf, (np.arange(len(z)) + 0.625) / (len(z) + 0.25)))
    ax.plot(expected, z, "o", color=style.colour(0), markersize=3.5, alpha=0.7)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=1)
    return style.finish(ax, "Residuals: they should follow the line", "expected under the model", "residual")  # type: ignore[no-any-return]


def remaining_lives(prediction: Prediction, ax: Axes | None = None) -> Axes:
    """Draw the remaining life of each measured unit, with its limits. Of many, it draws those that fail soonest.

    Args:
        prediction: What `predict` returned for a fit to repeated measurements.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> wear = jc.Wiener(rate=1.0, power=1.0, dispersion=0.1, threshold=9.0)
        >>> fit = jc.fit(jc.Wiener, jc.simulate(0, wear, jc.Measured(5, [1, 2, 3, 4])), threshold=9, interval="wald")
        >>> axes = jc.plots.remaining_lives(jc.predict(fit, resamples=199))
    """
    rows = [row for row in prediction.rows if row["target"] == "remaining-life" and row["median"] is not None]
    if not (rows := sorted(rows, key=lambda row: row["median"])[:_MOST_NAMED][::-1]):
        raise InputError("no measured unit has a remaining life to draw. For a forecast of counts, give --periods.")
    ax, places, median = style.axes(ax), np.arange(len(rows)), np.array([row["median"] for row in rows])
    farthest = 1.05 * max(row["upper"] or 1.5 * row["median"] for row in rows) or 1.0
    ends = [row["lower"] or 0 for row in rows], [farthest if row["upper"] is None else row["upper"] for row in rows]
    ax.hlines(places, *ends, color=style.colour(0), alpha=0.5, linewidth=2, label=f"{100 * prediction.level:g}% limits")
    ax.plot(median, places, "o", color=style.colour(0), markersize=4, label="median")
    ax.set_yticks(places, [style.literal(row["unit"]) for row in rows], fontsize="small" if len(rows) < 20 else 6)
    ax.set_xlim(0, min(farthest, 5 * median.max() or farthest))
    ax.grid(False, axis="y")
    return style.finish(ax, "Remaining life, from each unit's last reading", "time", "unit", "upper right")  # type: ignore[no-any-return]
