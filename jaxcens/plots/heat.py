"""A study as a heat map."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from jaxcens.plots import style
from jaxcens.plots.simulations import MEASURES, chosen_quantity
from jaxcens.studies.journal import in_groups, settings_of
from jaxcens.studies.result import Study
from jaxcens.support.errors import look_up
from jaxcens.support.notation import write_value
from jaxcens.support.tables import rounded_to

MOST_LABELLED = 100


def _colouring(measure: str, values: np.ndarray, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Coverage and bias diverge from where they should be. What simulation error could explain stays pale."""
    known = values[np.isfinite(values)]
    if measure == "mse":
        positive = known[known > 0] if known.any() else np.ones(1)
        return {"cmap": "viridis_r", "norm": colors.LogNorm(positive.min(), max(positive.max(), 1.1 * positive.min()))}
    centre = rows[0]["level"] if measure == "coverage" else 0
    reach = max(np.abs(known - centre).max(initial=1e-12), 8 * np.median([row[f"{measure}_mcse"] or 0 for row in rows]))
    return {"cmap": "RdBu", "norm": colors.CenteredNorm(centre, reach)}


def heat_map(result: Study, measure: str = "mse", quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one measure of a quantity as a table of colours, with a row for each design and a column for each estimator.

    Args:
        result: The study.
        measure: "bias", "mse" or "coverage".
        quantity: Its name; by default, the first.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> result = jc.study(truth=jc.Exponential(scale=1.0), schemes={"kind": "type2", "n": 20, "r": [5, 10]})
        >>> axes = jc.plots.heat_map(result)
    """
    name, quantity = look_up("measure", measure, MEASURES), chosen_quantity(result, quantity)
    rows, settings = [row for row in result.rows if row["quantity"] == quantity], settings_of(result.cells)
    order, estimators = in_groups(settings), list(dict.fromkeys(row["estimator"] for row in rows))
    found = {(row["cell"], row["estimator"]): row for row in rows}
    grid = [[found.get((cell, estimator), {}) for estimator in estimators] for cell in order]
    values = np.array([[row.get(measure) for row in line] for line in grid], float)
    ax = style.axes(ax)
    ax.grid(False)
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **_colouring(measure, values, rows))
    if np.isfinite(values).any():
        bar = ax.figure.colorbar(image, ax=ax, aspect=40)
        if measure == "mse":
            style.log_scale(bar.ax, "y")
        elif measure == "coverage":
            bar.ax.set_ylim(top=min(image.norm.vmax, 1))
    for i, j in np.ndindex(values.shape) if len(order) <= MOST_LABELLED else ():
        red, green, blue, opacity = image.to_rgba(values[i, j])
        colour = "white" if opacity and 0.3 * red + 0.6 * green + 0.1 * blue < 0.5 else "black"
        text = rounded_to(grid[i][j].get(measure), grid[i][j].get(f"{measure}_mcse"))
        ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="x-small")
    designs = ["  ".join(f"{key}={write_value(x)}" for key, x in settings[i].items() if x is not None) for i in order]
    step = -(-len(order) // MOST_LABELLED)
    ax.set_yticks(range(0, len(order), step), [style.literal(x[:70]) for x in designs[::step]], fontsize="x-small")
    wrapped = ("\n".join(map(style.literal, textwrap.wrap(x.replace("),", "), "), 18))) for x in estimators)
    ax.set_xticks(range(len(estimators)), list(wrapped), fontsize="x-small")
    return style.finish(ax, f"{name} of {quantity}", "", "", None)
