"""The look that the plots share."""

from typing import Any

from matplotlib import ticker

from jaxcens.support.tables import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX*"
_DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
# For a legend that would hide the data.
BELOW = "below"


def colour(i: int) -> str:
    return _COLOURS[i % len(_COLOURS)]


def marker(i: int) -> str:
    return _MARKERS[i % len(_MARKERS)]


def dashes(i: int) -> Any:
    return _DASHES[i % len(_DASHES)]


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics or, with a leading underscore, hidden from the legend."""
    return printable(str(text)).replace("$", r"\$").replace("_", "\u200b_", 1 if str(text).startswith("_") else 0)


def axes(ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(color="#dddddd", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def log_scale(ax: Any, which: str) -> None:
    """With plain numbers for labels. Call it once the limits are known."""
    getattr(ax, f"set_{which}scale")("log")
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high < 2000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def finish(ax: Any, title: str, x: str, y: str, legend: str | None = "best") -> Any:
    ax.set(title="\n".join(map(literal, title.split("\n"))), xlabel=literal(x), ylabel=literal(y))
    if legend and ax.get_legend_handles_labels()[0]:
        longest = max(map(len, ax.get_legend_handles_labels()[1]))
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "ncols": max(min(85 // (longest + 7), 4), 1)}
        ax.legend(fontsize="small", framealpha=0.9, **(below if legend == BELOW else {"loc": legend}))
    return ax
