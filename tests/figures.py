"""Measuring a drawn figure for text that overlaps or is cut off."""

import collections
import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg


def _tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
    return [x.label1 for x in ticks if low <= x.get_loc() <= high and x.label1.get_visible() and x.label1.get_text()]


def _cross(one, other):
    return min(one.x1, other.x1) - max(one.x0, other.x0) > 1 and min(one.y1, other.y1) - max(one.y0, other.y0) > 1


def faults_of(figure):
    """Return a sentence for each text that overlaps another or leaves the figure, and for each repeated entry."""
    FigureCanvasAgg(figure).draw()
    things, found = [], []
    for ax in figure.axes:
        texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *_tick_labels(ax.xaxis), *_tick_labels(ax.yaxis)]
        things += [(repr(x.get_text()), x.get_window_extent()) for x in texts if x.get_text() and x.get_visible()]
    for legend in filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)]):
        things.append(("the legend", legend.get_window_extent()))
        entries = collections.Counter(x.get_text() for x in legend.get_texts())
        found += [f"{text!r} stands twice" for text, count in entries.items() if count > 1]
    page = figure.bbox.padded(1)
    found += [f"{name} is clipped" for name, box in things if not (page.contains(*box.p0) and page.contains(*box.p1))]
    return found + [
        f"{a} overlaps {b}" for (a, one), (b, other) in itertools.combinations(things, 2) if _cross(one, other)
    ]
