"""Each result's figures, drawn without a display."""

import contextlib
import functools
import itertools
import os
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jaxcens import plots
from jaxcens.checks.comparison import Comparison
from jaxcens.checks.curve import Curves
from jaxcens.data.sample import has_readings, has_repairs
from jaxcens.evaluation.result import Evaluation
from jaxcens.fitting.result import Fit
from jaxcens.planning.prediction_result import Prediction
from jaxcens.planning.result import Plan
from jaxcens.plots import lettering, style
from jaxcens.plots.chains import sampled_names
from jaxcens.plots.curves import is_of_levels, shows_levels
from jaxcens.plots.evaluations import kinds_of
from jaxcens.plots.heat import MOST_LABELLED
from jaxcens.plots.simulations import MEASURES
from jaxcens.quantities.estimand import OF_REPLACEMENT
from jaxcens.runtime.parallel import on_threads
from jaxcens.studies.result import Study
from jaxcens.support import textfile
from jaxcens.support.errors import InputError, look_up
from jaxcens.support.units import unit_in

_OF_REPAIRS = ("mean-cumulative", "cumulative-cost", "events", "growth")
_OF_RESIDUALS = ("residual-probability", "residuals")
_FOR_PAPERS = ("pp", "total-time-on-test", "histogram")
_KINDS = (
    *_OF_REPAIRS,
    "paths",
    "life",
    "replacement",
    "life-stress",
    "probability",
    "lots",
    *_OF_RESIDUALS,
    "incidence",
    "survival",
    "hazard",
    *_FOR_PAPERS,
    "timeline",
    "contours",
)
OF_A_FIT = {name: getattr(plots, name.replace("-", "_")) for name in _KINDS}
_OF_OTHERS: dict[type, Any] = {Plan: plots.frontier, Comparison: plots.families, Curves: plots.curve}
_OF_DRAWS = {"trace": (plots.trace, plots.density), "density": (plots.density,)}
_FEW_CELLS = 8
_MOST_QUANTITIES = 8
_MOST_IN_A_LEGEND = 24


def _single(plot: Any, result: Any) -> Figure:
    figure = Figure((6.4, 4.6), layout="constrained")
    plot(result, ax=figure.subplots())
    return figure


def _of_study(result: Study) -> Figure:
    """A row for each quantity, with one legend below."""
    quantities = list(dict.fromkeys(row["quantity"] for row in result.rows))[:_MOST_QUANTITIES]
    figure = Figure((11.5, 3 * len(quantities) + 0.8), layout="constrained")
    entries: dict[str, Any] = {}
    for row, quantity in zip(figure.subplots(len(quantities), len(MEASURES), squeeze=False), quantities, strict=True):
        for ax, measure in zip(row, MEASURES, strict=True):
            handles, labels = plots.study(result, measure, quantity, ax=ax).get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
            if ax.get_legend():
                ax.get_legend().remove()
    if 0 < len(entries) <= _MOST_IN_A_LEGEND:
        columns = max(min(130 // (max(map(len, entries)) + 8), len(entries)), 1)
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, fontsize="small")
    return figure


def _heat_maps(result: Study) -> Figure:
    """A row for each quantity, with its MSE and, if there are limits, their coverage."""
    quantities = list(dict.fromkeys(row["quantity"] for row in result.rows))[:_MOST_QUANTITIES]
    measures = ["mse", *["coverage"] * any(row["coverage"] is not None for row in result.rows)]
    width = 3.5 + len(measures) * (1.1 + 1.15 * len({row["estimator"] for row in result.rows}))
    height = 1.3 + 0.18 * min(len(result.cells), MOST_LABELLED)
    figure = Figure((min(width, 40), height * len(quantities)), layout="constrained")
    panels = figure.subplots(len(quantities), len(measures), squeeze=False, sharey="row")
    for row, quantity in zip(panels, quantities, strict=True):
        for ax, measure in zip(row, measures, strict=True):
            plots.heat_map(result, measure, quantity, ax=ax)
    return figure


def _of_draws(fit: Any, panels: tuple[Any, ...]) -> Figure:
    names = sampled_names(fit)[:_MOST_QUANTITIES]
    figure = Figure((5.2 * len(panels), 2.3 * len(names) + 0.3), layout="constrained")
    for row, name in zip(figure.subplots(len(names), len(panels), squeeze=False), names, strict=True):
        for ax, plot in zip(row, panels, strict=True):
            plot(fit, name, ax=ax)
    return figure


def _of_forecast(result: Prediction) -> Figure:
    """Each period above, and the running total below."""
    figure = Figure((6.4, 6.8), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    plots.forecast(result, above).set_xlabel("")
    plots.forecast(result, below, cumulative=True).set_title("")
    return figure


def _of_evaluation(result: Evaluation) -> Figure:
    kinds = kinds_of(result)
    rows, columns = (2, 2) if len(kinds) == 4 else (len(kinds), 1)
    figure = Figure((5.6 * columns + 0.8, 3 * rows + 1.4), layout="constrained")
    for ax, kind in zip(figure.subplots(rows, columns, squeeze=False).ravel(), kinds, strict=True):
        plots.evaluation(result, kind, ax)
    return figure


def figure_of(result: Any, kind: str | None = None) -> Figure:
    if isinstance(result, Evaluation):
        return _single(functools.partial(plots.evaluation, kind=kind), result) if kind else _of_evaluation(result)
    if isinstance(result, Study):
        return _heat_maps(result) if kind == "heat-map" else _of_study(result)
    if isinstance(result, Prediction):
        return _of_forecast(result) if result.is_forecast else _single(plots.remaining_lives, result)
    if isinstance(result, Plan) and "levels" in (result.optimum or ()):
        return _single(plots.allocation, result)
    if kind == "histogram":
        return _single(plots.histogram, result)
    if kind in _OF_DRAWS:
        return _of_draws(result, _OF_DRAWS[kind])
    if (plot := _OF_OTHERS.get(type(result))) is None:
        asks_when = any(x.quantity.kind in OF_REPLACEMENT for x in result.solution.requests)
        kind = kind or "paths" * has_readings(result.sample)
        kind = kind or (_OF_REPAIRS[0] if has_repairs(result.sample) else "replacement" if asks_when else "probability")
    return _single(plot or look_up("kind of plot", kind, OF_A_FIT), result)


def figures_of(result: Any, most: int | None = None) -> dict[str, Figure]:
    """All that can be drawn of it, with the most telling first."""
    kinds = [*OF_A_FIT, "trace"] if isinstance(result, Fit) else [type(result).__name__.lower()]
    kinds = (kinds_of(result) if result.subjects else []) if isinstance(result, Evaluation) else kinds
    kinds += ["heat-map"] * (isinstance(result, Study) and len(result.cells) > _FEW_CELLS)
    if isinstance(result, Fit):  # leave out those that would repeat another
        repeats = [
            *_FOR_PAPERS,
            *_OF_RESIDUALS * (not (is_of_levels(result) or has_readings(result.sample))),
            *["probability"] * (not shows_levels(result)),
        ]
        kinds = [kind for kind in kinds if kind not in repeats]

    def attempt(kind: str) -> Figure | None:
        with contextlib.suppress(InputError):
            return figure_of(result, kind)
        return None

    drawn = zip(kinds, map(attempt, kinds) if most else on_threads(attempt, kinds), strict=True)
    return dict(itertools.islice(((kind, x) for kind, x in drawn if x is not None), most))


def labelled(figure: Figure, title: str | None, time_label: str | None) -> Figure:
    """With the user's title above its own, and their name for the time on its axes."""
    if title:
        figure.suptitle(style.literal(title), fontweight="bold", wrap=True)
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis) if time_label):
        own, unit = axis.get_label_text(), unit_in(time_label)
        if own in ("time", "age") and str(time_label).lower() != "time":
            axis.set_label_text(style.literal(f"{own} ({unit})" if unit == str(time_label).lower() else time_label))
        elif unit and own.endswith("per unit of time"):
            axis.set_label_text(style.literal(own.replace("unit of time", unit.removesuffix("s"))))
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    lettering.warn_of_boxes(lettering.find_fonts(figure))
    with lettering.without_warnings_of_letters(), textfile.atomic_file(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
