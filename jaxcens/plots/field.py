"""Plots for field data: failures by cause, and the returns to come."""

from typing import Any

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxcens.fitting import fitted
from jaxcens.fitting.parts import incidences
from jaxcens.fitting.result import Fit
from jaxcens.fitting.wear import failures_so_far
from jaxcens.planning.prediction_result import Prediction
from jaxcens.plots import curves, style
from jaxcens.support.errors import InputError

_MOST_DATES = 8
# The past periods that are shown for each coming one.
_MOST_PAST = 4


def incidence(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the chance of having failed by each cause, against the estimate of Aalen and Johansen (1978).

    Args:
        fit: One sample's fit of competing causes.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> table = {"time": [1, 2, 3, 6], "cause": ["seal", "wear", "seal", "wear"]}
        >>> fit = jc.fit("competing(exponential)", table, interval="log-wald")
        >>> axes = jc.plots.incidence(fit)
    """
    curves.require_estimate(fit)
    if not (causes := fit.solution.family.traits.causes):
        raise InputError("incidence is for competing causes. Give --dist 'competing(weibull)'.")
    if not (shown := curves.records_shown(fit)):
        raise InputError(f"there are more than {curves.MOST_LEVELS} levels to draw. Plot the residuals instead.")
    ax, record = style.axes(ax), fit.solution.record
    known = np.append(record.lower, record.upper[~record.is_running])
    first = known[np.isfinite(known)].min() if fit.solution.family.traits.real_line else 0
    times = np.linspace(first, known.max(), 257)[1:]
    dists = fitted.distributions(fit.solution.model, fit.solution.centre.params)
    for i, (label, g, rows) in enumerate(shown):
        own, plain = incidences(jax.tree.map(lambda x, g=g: x[g, 0], dists), rows, times)
        watched = times <= np.where(rows.is_running, rows.lower, rows.upper).max()
        for j, cause in enumerate(causes):
            name, colour = (f"{label}, {cause}", style.colour(i)) if len(shown) > 1 else (cause, style.colour(j))
            ax.plot(times, own[j], color=colour, linestyle=style.dashes(j), label=style.literal(f"{name}: fit"))
            if plain is not None:
                name = style.literal(f"{name}: Aalen-Johansen") if len(shown) == 1 else "steps: Aalen-Johansen"
                is_named = len(shown) == 1 or (i, j) == (len(shown) - 1, len(causes) - 1)
                ax.step(
                    times[watched], plain[j][watched], color=colour, linewidth=0.9, label=name if is_named else None
                )
        if plain is not None and plain[-1].any():
            name = "" if i else "masked, which the fit shares out"
            ax.step(times[watched], plain[-1][watched], color=style.GREY, linewidth=0.9, label=name)
    ax.set(xlim=(first, times[-1]), ylim=(0, None))
    return style.finish(ax, "Failures by cause", "time", "chance of having failed by it")


def _label_periods(ax: Axes, rows: list[dict[str, Any]], length: str) -> str:
    """With the axis's name."""
    if "ending" not in rows[0]:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return f"periods from now, each of {length}"
    step = -(-len(rows) // _MOST_DATES)
    shown = [row for row in rows if (row["at"] - 1) % step == 0]
    ax.set_xticks(
        [row["at"] for row in shown], [style.literal(row["ending"]) for row in shown], rotation=30, ha="right"
    )
    return "period ending"


def forecast(prediction: Prediction, ax: Axes | None = None, *, cumulative: bool = False) -> Axes:
    """Draw the returns or repairs that were seen in each past period, and those expected in each coming one.

    Args:
        prediction: What `predict` returned when given `periods`.
        ax: The Matplotlib axes to draw on; by default, new ones.
        cumulative: Whether to draw the running total, from the first failure on record.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, jc.Type2(n=20, r=4).observe([1, 2, 3, 6]), interval="wald")
        >>> prediction = jc.predict(fit, periods=3, resamples=199)
        >>> axes = jc.plots.forecast(prediction)
    """
    if not prediction.is_forecast:
        raise InputError("this prediction has no forecast of returns. Give periods.")
    ax, rows, what = style.axes(ax), prediction.rows[int(cumulative) :: 2], prediction.noun
    past = prediction.past[-max(_MOST_PAST * len(rows), 12) :]
    periods, expected = (np.array([row[key] for row in rows]) for key in ("at", "at_estimate"))
    lower, upper = (
        np.array([row["at_estimate"] if row[end] is None else row[end] for row in rows]) for end in ("lower", "upper")
    )
    before, seen = (np.array([row[key] for row in past]) for key in ("at", "count"))
    limits = f"{100 * prediction.level:g}% limits"
    if cumulative:
        counts_the_past = prediction.fit and prediction.noun != "spares"  # a stock is for what is to come
        so_far = float(failures_so_far(prediction.fit.solution)) if prediction.fit and counts_the_past else 0.0
        totals = so_far - seen.sum() + seen.cumsum() if past else [so_far]
        if counts_the_past:
            ax.plot(before if past else [0], totals, "o-", color=style.GREY, markersize=3, label="seen")
        periods, expected, lower, upper = (np.append(0, x) for x in (periods, expected, lower, upper))
        ax.plot(periods, so_far + expected, "--", color=style.colour(0), label="expected")
        ax.fill_between(periods, so_far + lower, so_far + upper, color=style.colour(0), alpha=0.14, lw=0, label=limits)
    else:
        if past:
            ax.bar(before, seen, color="#999999", label="seen")
        parts: dict[str, Any] = {name: [row["by_cause"][name] for row in rows] for name in rows[0].get("by_cause", ())}
        floor = np.zeros(len(rows))
        for j, (name, part) in enumerate((parts or {"": expected}).items()):
            ax.bar(
                periods,
                part,
                bottom=floor,
                color=style.colour(j + 5 * (not parts)),
                label=style.literal(f"expected {name}".strip()),
            )
            floor += part
        ax.vlines(periods, lower, upper, color="black", linewidth=1, label=limits)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylim(0, max(ax.get_ylim()[1], 1) * (1 if cumulative else 1.3))
    height = f"{what} in all" if cumulative else f"{what} in the period"
    return style.finish(
        ax, f"Forecast of {what}", _label_periods(ax, past + rows, prediction.length_of_a_period), height, "upper left"
    )
