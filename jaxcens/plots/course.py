"""How a test went."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, is_by_levels
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.schemes.catalogue.progressive import AdaptiveProgressiveType2
from jaxcens.support.errors import InputError
from jaxcens.support.tables import readable

_MOST_LABELS = 12


def timeline(sample: Sample | Fit, ax: Axes | None = None) -> Axes:
    """Draw the failures as they mounted, with the scheme's times and ranks and where it stopped.

    Levels, and groups that were tested apart, each get a line.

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
    observed = sample.solution.observed if isinstance(sample, Fit) else Observed(sample)
    sample, record = observed.sample, observed.record
    curves.require_lives(sample)
    terms = sample.scheme.term_values if sample.scheme else {}
    are_apart = (
        is_by_levels(sample) and len(sample.groups) > 1 and not (sample.scheme and not sample.scheme.group_schemes)
    )
    if are_apart and len(sample.groups) > curves.MOST_LEVELS:
        raise InputError(f"there are more than {curves.MOST_LEVELS} levels to draw. Plot the residuals instead.")
    last = max(record.lower.max(), record.upper[~record.is_running].max(initial=0))
    end = float(sample.stop) if sample.scheme else last
    begin, most = min(0, np.where(np.isfinite(record.lower), record.lower, record.upper).min()), 0
    for g, label in enumerate(sample.groups or [""]):
        own = record.take(record.group == g)
        prefix, look = f"{label}: " if label else "", {"color": style.colour(g)}
        failed = own.take(~own.is_running) if are_apart else record.take(~record.is_running)
        failed = failed.take(np.lexsort((failed.lower, failed.upper)))
        total = np.cumsum(failed.count)
        most = max(most, total.max(initial=0))
        if are_apart or not g:  # a joint test counts its groups' failures together
            until = np.where(own.is_running, own.lower, own.upper).max() if are_apart else end
            colour = look["color"] if are_apart else style.GREY
            ax.step(
                [begin, *failed.upper, until],
                [0, *total, total.max(initial=0)],
                where="post",
                color=colour,
                linewidth=1,
            )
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
                    (8, -11 * (1 if are_apart else g + 1)),
                    textcoords="offset points",
                    fontsize="small",
                    **look,
                )
    clocks = {name: terms[name] for name in ("t", "t1", "t2") if name in terms}
    ranks = {name: terms[name] for name in ("k", "r") if name in terms and name in sample.cases}
    for name, time in clocks.items():
        ax.axvline(time, color=style.GREY, linestyle=":")
        ax.annotate(
            f"{name} = {readable(time, 6)}",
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
    if sample.scheme and not are_apart:
        how = "the last planned failure" if isinstance(sample.scheme, AdaptiveProgressiveType2) else sample.stopped_by
        ax.axvline(end, color="black", linewidth=1.5, label=f"stopped at {end:.5g}, by {how}")
    ax.set(
        xlim=(begin, begin + 1.12 * (max([end, *clocks.values()]) - begin)),
        ylim=(0, 1.35 * max([1, most, *ranks.values()])),
    )
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    title = str(sample.scheme or "Failures over time")
    return style.finish(
        ax,
        title if len(title) < 60 else sample.scheme.name,
        "time",
        "failures so far",
        None if are_apart else "upper left",
    )
