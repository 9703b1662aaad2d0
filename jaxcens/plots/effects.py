"""The effect of each lot."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.fitting.lots import effects_of
from jaxcens.fitting.result import Fit
from jaxcens.formulas.design import link_of
from jaxcens.formulas.parsing import term_name
from jaxcens.formulas.stress import life_parameter
from jaxcens.plots import curves, style
from jaxcens.support.errors import InputError, look_up

_MOST_LABELS = 30


def lots(fit: Fit, ax: Axes | None = None, *, effect: str | None = None) -> Axes:
    """Draw each lot's effect with its limits, from the lowest to the highest.

    Args:
        fit: One sample's fit with a term such as `(1|lot)`.
        ax: The Matplotlib axes to draw on; by default, new ones.
        effect: Which of several effects to draw, such as "shape" or "scale.x"; by default, that on life.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> table = {"time": [9, 7, 8, 3, 2, 4, 20, 30], "lot": list("AAABBBCC")}
        >>> axes = jc.plots.lots(jc.fit(jc.Weibull, table, model="life ~ (1|lot)", interval="log-wald"))
    """
    curves.require_estimate(fit, of_lives=False)
    if not (effects := {x.label: i for i, x in enumerate(fit.solution.model.effects)}):
        raise InputError('this plot is of the effects of lots. Add one to the model, as in "life ~ (1|lot)".')
    number = look_up("effect", effect, effects) if effect else effects.get(life_parameter(fit.solution.family) or "", 0)
    drawn = fit.solution.model.effects[number]
    rows, ax = sorted(effects_of(fit.solution, number), key=lambda row: row["value"]), style.axes(ax)
    value, lower, upper = (np.array([row[key] for row in rows]) for key in ("value", "lower", "upper"))
    places, is_few = np.arange(len(rows)), len(rows) <= _MOST_LABELS
    limits = f"{100 * fit.solution.procedure.level:g}% limits"
    ax.hlines(places, lower, upper, color=style.colour(0), alpha=0.5, linewidth=2 if is_few else 1, label=limits)
    ax.plot(value, places, "o", color=style.colour(0), markersize=5 if is_few else 2, label="estimate")
    ax.axvline(0, color=style.GREY, linewidth=1)
    ticks = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LABELS)).round().astype(int))
    ax.set_yticks(ticks, [style.literal(rows[i]["lot"]) for i in ticks], fontsize="small" if is_few else "x-small")
    ax.grid(False, axis="y")
    link = link_of(fit.solution.family.parameters[drawn.parameter])
    on = f"{link} {drawn.parameter}".strip()
    on = f"the slope of {on} in {term_name(drawn.term)}" if drawn.term else on
    return style.finish(ax, f"The effect of each {drawn.variable}", f"effect on {on}", drawn.variable, style.BELOW)
