"""How a test went."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, is_by_levels, record_of
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.schemes.catalogue.progressive import AdaptiveProgressiveType2
from jaxcens.support.errors import InputError

_MOST_LABELS = 12


def timeline(sample: Sample | Fit, ax: Axes | None = None) -> Axes:
    """Draw the failures as they mounted, with the scheme's times and ranks and where it stopped.

    Args:
        sample: A sample that has a scheme, or its fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> sample = jc.Type2(n=20, r=4).observe([1, 2, 3, 6])
        >>> axes = jc.plots.timeline(sample)
    """
    ax = style.axes(ax)
    sample = sample.sample if isinstance(sample, Fit) else sample
    curves.refuse_repairs(sample)
    if is_by_levels(sample) and len(sample.groups) > 1:
        raise InputError("a timeline is of one test, and each level is a test of its own. Plot survival instead.")
    record, terms = record_of(sample), sample.scheme.term_values if sample.scheme else {}
    failed = record.take(~record.is_running)
    failed = failed.take(np.lexsort((failed.lower, failed.upper)))
    total = np.cumsum(failed.count)
    end = float(sample.stop) if sample.scheme else max(record.lower.max(), failed.upper.max(initial=0))
    begin = min(0, np.where(np.isfinite(record.lower), record.lower, record.upper).min())
    ax.step([begin, *failed.upper, end], [0, *total, total.max(initial=0)], where="post", color=style.GREY, linewidth=1)
    for g, (label, own) in enumerate(curves.groups_of(sample)):
        prefix, look = f"{label}: " if label else "", {"color": style.colour(g)}
        timed, hidden = (kind & (failed.group == g) for kind in (failed.is_exact, failed.is_between))
        if timed.any():
            ax.plot(
                failed.upper[timed],
                total[timed],
                style.marker(g),
                markersize=5,
                label=style.literal(f"{prefix}failure"),
                **look,
            )
        if hidden.any():
            name = style.literal(f"{prefix}failures somewhere in here")
            ax.hlines(
                total[hidden],
                np.maximum(failed.lower[hidden], begin),
                failed.upper[hidden],
                linewidth=4,
                alpha=0.4,
                label=name,
                **look,
            )
        if (running := own.take(own.is_running)).units:
            times, position = np.unique(running.lower, return_inverse=True)
            running = Record(times, times + np.inf, np.bincount(position, running.count), np.zeros(len(times), int))
            heights = np.append(0, total)[np.searchsorted(failed.upper, running.lower, side="right")]
            ax.plot(
                running.lower,
                heights,
                ">",
                fillstyle="none",
                markersize=10,
                label=style.literal(f"{prefix}censored"),
                **look,
            )
            for time, height, count in list(zip(running.lower, heights, running.count, strict=True))[
                : _MOST_LABELS * (len(heights) <= _MOST_LABELS)
            ]:
                ax.annotate(
                    f"{count:,.0f}",
                    (time, height),
                    (8, -11 * (g + 1)),
                    textcoords="offset points",
                    fontsize="small",
                    **look,
                )
    clocks = {name: terms[name] for name in ("t", "t1", "t2") if name in terms}
    ranks = {name: terms[name] for name in ("k", "r") if name in terms and name in sample.cases}
    for name, time in clocks.items():
        ax.axvline(time, color=style.GREY, linestyle=":")
        ax.annotate(
            f"{name} = {time:g}",
            (time, 0.02),
            (-3, 0),
            ax.get_xaxis_transform(),
            "offset points",
            rotation=90,
            ha="right",
        )
    for name, rank in ranks.items():
        ax.axhline(rank, color=style.GREY, linestyle=":")
        ax.annotate(f"{name} = {rank}", (0.45, rank), (0, 2), ax.get_yaxis_transform(), "offset points")
    if sample.scheme:
        how = "the last planned failure" if isinstance(sample.scheme, AdaptiveProgressiveType2) else sample.stopped_by
        ax.axvline(end, color="black", linewidth=1.5, label=f"stopped at {end:.5g}, by {how}")
    ax.set(
        xlim=(begin, begin + 1.12 * (max([end, *clocks.values()]) - begin)),
        ylim=(0, 1.35 * max([1, total.max(initial=0), *ranks.values()])),
    )
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    title = str(sample.scheme or "Failures over time")
    return style.finish(ax, title if len(title) < 60 else sample.scheme.name, "time", "failures so far", "upper left")
