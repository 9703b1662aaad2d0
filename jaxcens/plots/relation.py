"""Life against stress."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxcens.data.covariates import written_condition
from jaxcens.data.levels import failures_of, table_of
from jaxcens.data.sample import has_readings
from jaxcens.fitting import fitted
from jaxcens.fitting.bands import limits_along
from jaxcens.fitting.result import Fit
from jaxcens.formulas.parsing import Factor
from jaxcens.plots import curves, style
from jaxcens.quantities.conditions import named_estimands, rows_at
from jaxcens.quantities.estimand import columns_at
from jaxcens.quantities.names import B10_LIFE
from jaxcens.support.errors import InputError, unknown

_SHARES = (0.9, 0.5, 0.1, 0.01)
_MOST_ROWS = 3000


def _factor(design: Any, variable: str | None) -> Factor:
    categories = dict(design.categories)
    numeric = {x.variable: x for x in reversed(design.formulas.factors) if x not in categories}
    if not numeric:
        raise InputError("a life-stress plot needs a stress that is a number, and the formulas have only factors.")
    if variable is not None and variable not in numeric:
        raise unknown("numeric variable", variable, numeric)
    return numeric[variable] if variable else next(x for x in design.formulas.factors if x not in categories)


def _tested(fit: Fit, variable: str) -> np.ndarray:
    model: Any = fit.solution.model
    if variable != model.design.formulas.changing:
        return table_of(fit.sample).column(variable)
    return np.hstack(model.design.stress.values(model.exposure.path, fit.solution.record.lower.max()))


def _others(fit: Fit, variable: str) -> dict[str, Any]:
    """The other variables' values: as at the first condition, or else at the level with the most failures."""
    design = fit.solution.model.design
    values = (
        fit.solution.conditions[0]
        if fit.solution.conditions
        else table_of(fit.sample).row(int(failures_of(fit.sample).argmax()))
    )
    changing = design.formulas.changing
    values = ({changing: _tested(fit, changing)[0]} if changing else {}) | values
    return {name: values[name] for name in design.variables_of(design.varying) if name != variable}


def _draw_data(ax: Any, fit: Fit, variable: str, others: dict[str, Any]) -> None:
    """Units that were tested under other values of the other variables are pale."""
    record, table = fit.solution.record, table_of(fit.sample)
    record = record.take(np.random.default_rng(0).permutation(len(record.count))[:_MOST_ROWS])
    alike = np.array([all(table.row(g).get(name) == x for name, x in others.items()) for g in record.group])
    x, between = table.column(variable)[record.group], record.is_between
    for own, alpha, remark in ((alike, 0.9, ""), (~alike, 0.3, f", at other {' and '.join(others)}")):
        for chosen, name, look in (
            (record.is_exact, "failed", {"marker": "o"}),
            (record.is_running, "still running", {"marker": "^", "markerfacecolor": "none"}),
            (between, "failed by then", {"marker": "v"}),
        ):
            if (chosen := chosen & own).any():
                times, label = np.where(between, record.upper, record.lower)[chosen], style.literal(name + remark)
                ax.plot(
                    x[chosen], times, linestyle="none", color="black", alpha=alpha, markersize=5, label=label, **look
                )


def _scale_stress(ax: Any, factor: Factor, grid: np.ndarray) -> None:
    """As the formula transforms it, so that a plain relation is a straight line."""
    places = factor(grid)
    places = places * np.sign(places[-1] - places[0])
    if (np.diff(places) > 0).all():
        ax.set_xscale(
            "function", functions=(lambda x: np.interp(x, grid, places), lambda y: np.interp(y, places, grid))
        )
    ticks = ticker.MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(grid[0], grid[-1])
    ax.set(xticks=ticks[(ticks >= grid[0]) & (ticks <= grid[-1])], xlim=(grid[0], grid[-1]))


def life_stress(fit: Fit, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw quantiles of life against a stress, with the data and the limits of B10 life.

    Args:
        fit: One sample's fit with a formula.
        variable: The stress; by default, the first in the formulas.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> table = {"time": [9, 7, 8, 3, 2, 4], "volts": [10, 10, 10, 20, 20, 20]}
        >>> fit = jc.fit(jc.Exponential, table, model="life ~ log(volts)", interval="log-wald")
        >>> axes = jc.plots.life_stress(fit)
    """
    curves.require_estimate(fit, of_lives=not has_readings(fit.sample))
    if not fit.solution.model.needs_conditions:
        raise InputError("a life-stress plot is for a fit with a formula in some variable. Add --model.")
    ax, model = style.axes(ax), fit.solution.model
    design = model.design
    factor = _factor(design, variable)
    variable, others = factor.variable, _others(fit, factor.variable)
    ends = np.append(_tested(fit, variable), [one[variable] for one in fit.solution.conditions])
    margin = np.ptp(ends) / 20 or abs(ends[0]) / 10 or 1
    first = ends.min() - (min(margin, ends.min() / 5) if factor.steps and ends.min() > 0 else margin)
    grid = np.linspace(first, ends.max() + margin, curves.POINTS)
    conditions = [others | {variable: x} for x in grid]
    rows = columns_at([rows_at(design, one) for one in conditions])
    lines = fitted.quantiles_at(model, fit.solution.centre.params, rows, np.array(_SHARES))
    for i, (share, line) in enumerate(zip(_SHARES, lines, strict=True)):
        look = {"color": style.colour(0), "linewidth": 2} if share == 0.1 else {"color": style.GREY, "linewidth": 1}
        ax.plot(grid, line, linestyle=style.dashes((i + 2) % 4), label=f"{share:.0%} failed", **look)
    band = limits_along(fit, "quantile", np.full(len(grid), 0.1), conditions)
    if not np.isnan(band.lower).all():
        ax.fill_between(
            grid, band.lower[0], band.upper[0], color=style.colour(0), alpha=0.14, linewidth=0, label=band.name
        )
    if variable != design.formulas.changing and not (design.stress or has_readings(fit.sample)):
        _draw_data(ax, fit, variable, others)
    shown = [one for one in fit.solution.conditions if one | others == one]
    for i, (one, request) in enumerate(
        zip(shown, named_estimands(B10_LIFE, model, (), shown) if shown else (), strict=True)
    ):
        (_, life), label = (
            fit.solution.columns([request])[request.name],
            f"B10 life in use ({fit.solution.procedure.interval_method.name})",
        )
        ax.plot([one[variable]] * 2, [life.lower, life.upper], "_-", color=style.colour(1), markersize=10, linewidth=2)
        ax.plot(one[variable], life.value, "D", color=style.colour(1), label=None if i else label)
    _scale_stress(ax, factor, grid)
    if not model.family.traits.real_line:
        ax.set_yscale("log")
        style.log_scale(ax, "y")
    title = "Life against stress" + (f", at {written_condition(others)}" if others else "")
    return style.finish(
        ax, title, variable + (f", on the scale of {factor.text}" if factor.steps else ""), "time", style.BELOW
    )
