"""Plots of what `evaluate` returns."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.evaluation.result import Course, Evaluation, Subject
from jaxcens.plots import curves, style
from jaxcens.support.errors import InputError, look_up

_AXES = {
    "survival": ("Survival", "share surviving"),
    "hazard": ("Hazard", "failures per unit of time"),
    "density": ("Density", "share that fails per unit of time"),
    "repairs": ("Expected repairs", "repairs for each system"),
}
_MOST_CURVES, _MOST_BARS = 6, 15
_POINTS_WITHOUT_LIMITS = 160


def kinds_of(result: Evaluation) -> list[str]:
    """Return the plots that it has, with the most telling first."""
    if not result.subjects:
        raise InputError("this fit has no curve to plot.")
    return ["repairs"] if result.is_of_repairs else ["survival", *["gains"] * bool(result.gains), "hazard", "density"]


def _course(subject: Subject, kind: str, ages: np.ndarray) -> Course:
    if kind in ("hazard", "repairs"):
        return subject.along(kind, ages)
    value, lower, upper = (1 - x for x in subject.along("unreliability", ages))
    if kind == "survival":
        return Course(value, upper, lower)
    return Course(value * subject.along("hazard", ages).value, lower * np.nan, upper * np.nan)


def _gains(result: Evaluation, ax: Axes) -> Axes:
    rows = [x for x in result.gains if not any(x["part"].startswith(f"{y['part']}/") for y in result.gains)]
    rows = (rows if len(rows) > 1 else result.gains[1:])[:_MOST_BARS]
    bars = ax.barh(np.arange(len(rows)), [100 * x["share"] for x in rows], 0.6, color=style.colour(0))
    ax.bar_label(bars, fmt="{:.1f}%", padding=3)
    ax.set_yticks(np.arange(len(rows)), [style.literal(style.clipped(x["part"])) for x in rows])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, 120 * rows[0]["share"]))
    ax.grid(False, axis="y")
    return style.finish(ax, f"What a longer life adds to\n{rows[0]['quantity']}", "per cent of the gain", "part")


def evaluation(result: Evaluation, kind: str = "survival", ax: Axes | None = None) -> Axes:
    """Draw a life's curve with any limits, or a system's parts in the order of what improving each would gain.

    Args:
        result: What `evaluate` returned.
        kind: "survival", which also shows a system's parts; "hazard"; "density"; "gains"; or for repairs, "repairs".
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> axes = jc.plots.evaluation(jc.evaluate("weibull(2,1000)"), "hazard")
    """
    look_up("plot of this evaluation", kind, dict.fromkeys(kinds_of(result)))
    if (ax := style.axes(ax)) and kind == "gains":
        return _gains(result, ax)
    (first, last), is_slow = result.span, len(result.about.get("fits", ())) and not result.subjects[0].parts()
    ages = first + (last - first) * np.linspace(0.03, 1, curves.POINTS if is_slow else _POINTS_WITHOUT_LIMITS) ** 1.5
    subjects, highest = result.subjects[:_MOST_CURVES], 0.0
    parts = subjects[0].parts() * (kind == "survival")
    for g, subject in enumerate([*subjects, *parts * (len(parts) <= _MOST_CURVES)]):
        value, lower, upper = _course(subject, kind, ages)
        name = style.literal(style.clipped(subject.label or "the system" * bool(parts))) or None
        width = 1.2 if g >= len(subjects) else 2
        ax.plot(ages, value, color=style.colour(g), linestyle=style.dashes(g), linewidth=width, label=name)
        if not (np.isnan(lower).all() and np.isnan(upper).all()):
            name = f"{100 * result.about['level']:g}% pointwise limits" if g == len(subjects) - 1 else None
            ends = (np.where(np.isnan(x), value, x) for x in (lower, upper))
            ax.fill_between(ages, *ends, color=style.colour(g), alpha=0.14, linewidth=0, label=name)
        highest = max(highest, np.nanmax(value[len(ages) // 10 :], initial=0))
    top = 1.02 if kind == "survival" else 1.3 * highest or 1
    ax.set(xlim=(first, last), ylim=(-0.02 * top, top))  # so that the two axes' labels for 0 do not touch
    return style.finish(ax, _AXES[kind][0], "age", _AXES[kind][1])
