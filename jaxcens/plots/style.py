"""The look that the plots share."""

from typing import Any

from matplotlib import rcParams, ticker, transforms

from jaxcens.plots import lettering
from jaxcens.support.tables import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX*"
_DASHES = ("-", "--", "-.", ":")
_LONGEST_LABEL = 40
# A title of no more letters than this always has room on one line.
_SHORT = 20
# In a legend, for a font of one point.
_LETTERS_IN_AN_INCH = 150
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


def clipped(label: str) -> str:
    """Shorten a label that would leave the plot no room."""
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"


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
    axis.set_major_formatter(lettering.SpacedPlainNumbers())
    axis.set_minor_formatter(ticker.NullFormatter())


def _below(ax: Any, longest: int, lines: int) -> dict[str, Any]:
    """Place a legend under the axis title of so many lines, in as many columns as the figure is wide enough for."""
    size, figure = rcParams["font.size"], ax.figure.figure
    down = transforms.ScaledTranslation(0, -(1.9 + 1.3 * lines) * size / 72, figure.dpi_scale_trans)
    letters = _LETTERS_IN_AN_INCH * figure.bbox_inches.width / size
    columns = int(max(min(letters // (longest + 8), 4), 1))
    return {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + down, "ncols": columns}


def finish(ax: Any, title: str, x: str, y: str, legend: str | None = "best") -> Any:
    ax.set(title="\n".join(map(literal, title.split("\n"))), xlabel=literal(x), ylabel=literal(y))
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
        text.set_wrap(len(text.get_text()) > _SHORT)
    if type(ax.xaxis.get_major_formatter()) is ticker.ScalarFormatter:
        ax.xaxis.set_major_formatter(lettering.SpacedNumbers())
    if legend and (labels := ax.get_legend_handles_labels()[1]):
        place = _below(ax, max(map(len, labels)), 1 + len(x) // 45) if legend == BELOW else {"loc": legend}
        ax.legend(fontsize="small", framealpha=0.9, **place)
    lettering.find_fonts(ax)
    return ax
