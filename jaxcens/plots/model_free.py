"""The plot of what `curve` returns."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.checks.curve import MEAN_CUMULATIVE, TITLES, Curves
from jaxcens.data.repairs import histories_of
from jaxcens.plots import style
from jaxcens.support.tables import p_text

_MOST_CURVES, _MOST_BANDS, _MOST_STEPS, _MOST_MARKS = 12, 4, 2000, 100


def curve(result: Curves, ax: Axes | None = None) -> Axes:
    """Draw each group's curve without a model, with its limits. A tick marks where a unit was last seen running.

    Args:
        result: What `curve` returned. Its first twelve groups are drawn, and with more than four the limits are not.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> axes = jc.plots.curve(jc.curve([1, "2+", 3, "4+"]))
    """
    ax, is_of_repairs, labels = style.axes(ax), result.method == MEAN_CUMULATIVE, list(result.steps)[:_MOST_CURVES]
    name, at_first = ("repairs", 0.0) if is_of_repairs else ("survival", 1.0)
    for g, label in enumerate(labels):
        record, size = result.records[label], len(result.steps[label]["time"])
        kept = np.unique(np.linspace(0, size - 1, min(size, _MOST_STEPS)).round().astype(int))
        steps = {key: x[kept] for key, x in result.steps[label].items()}
        first = histories_of(record).start.min() if is_of_repairs else steps["time"].min(initial=0)
        edges = np.column_stack([np.maximum(steps.get("after", steps["time"]), first), steps["time"]])
        times, colour = [first, *edges.ravel(), np.append(record.lower, steps["time"]).max()], style.colour(g)
        value, lower, upper = (np.repeat(np.append(at_first, steps[key]), 2) for key in (name, "lower", "upper"))
        own = style.literal(style.clipped(label) or "estimate")
        ax.plot(times, value, color=colour, linestyle=style.dashes(g), label=own)
        if len(labels) <= _MOST_BANDS and np.isfinite(steps["lower"]).any():
            own = f"{100 * result.level:g}% pointwise limits" if g == len(labels) - 1 else None  # type: ignore[assignment]
            ax.fill_between(times, lower, upper, color=colour, alpha=0.14, linewidth=0, label=own)
        if not is_of_repairs and len(running := np.unique(record.lower[record.is_running])) <= _MOST_MARKS:
            heights = np.append(1, steps[name])[np.searchsorted(steps["time"], running, "right")]
            ax.plot(running, heights, "|", color=colour)
    ax.set_xlim(min(ax.dataLim.x0, 0), None)
    ax.set_ylim(0 if is_of_repairs or ax.dataLim.y0 < 0.5 else None, None)
    title = f"{TITLES[result.method]} estimate" + f", for {len(labels)} of the groups" * (
        len(labels) < len(result.steps)
    )
    title += f"\nThe test that the groups are alike has {p_text(result.test['p_value'])}" if result.test else ""
    y = "repairs for each system" if is_of_repairs else "share surviving"
    return style.finish(ax, title, "age", y, style.BELOW if len(labels) > _MOST_BANDS else "best")
