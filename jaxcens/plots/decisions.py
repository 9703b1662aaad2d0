"""Plots for decisions: when to replace, and how to share units among stresses."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.data.covariates import written_condition
from jaxcens.fitting.bands import limits_along
from jaxcens.fitting.result import Fit
from jaxcens.planning.result import Plan
from jaxcens.plots import curves, style
from jaxcens.quantities.estimand import OF_REPLACEMENT
from jaxcens.quantities.overhaul import Overhaul
from jaxcens.support.errors import InputError
from jaxcens.support.tables import readable

_NOT_STRESSES = ("share", "n", "expected_failures")


def replacement(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the long-run cost against the age of replacement, with its band and the best age.

    Args:
        fit: One sample's fit, with a quantity such as "replacement(100,1500)". The first such gives the costs.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Weibull, jc.datasets.bearings(), interval="log-wald", quantities="replacement(1,15)")
        >>> axes = jc.plots.replacement(fit)
    """
    curves.require_estimate(fit, of_lives=False)
    if not (asked := [x for x in fit.solution.requests if x.quantity.kind in OF_REPLACEMENT]):
        raise InputError('this plot needs the two costs. Add, for example: --quantity "replacement(100,1500)"')
    ax, costs, view = style.axes(ax), asked[0].quantity.argument, asked[0].quantity.view
    conditions = [dict(x) for x in asked[0].conditions]
    brackets = asked[0].name.partition(")")[2]
    names = f"replacement({costs.planned!r},{costs.unplanned!r}){brackets}", f"median{brackets}"
    # A posterior need not have a mean.
    centre = "median" if fit.solution.procedure.bayes_settings else "value"
    bests, medians = (getattr(fit.solution.without_costly_limits(name), centre) for name in names)
    is_overhaul = isinstance(costs, Overhaul)
    usual = np.where(bests < (np.inf if is_overhaul else 2 * medians), bests, medians)
    ages = np.geomspace(usual.min() / 4, max(3 * usual.max(), 1.5 * medians.max()), curves.POINTS)
    band = limits_along(fit, "cost", ages, conditions[:1] * len(ages), view, costs)
    labels = [written_condition(x) for x in conditions[:1]] or fit.sample.groups or [""]
    shown = [g for _, g in asked[0].columns]
    for best, g in zip(np.ravel(bests), shown, strict=False):
        look, prefix = {"color": style.colour(g)}, f"{labels[g]}: " * bool(labels[g] and not view)
        ax.plot(ages, band.value[g], linestyle=style.dashes(g), label=style.literal(f"{prefix}fit"), **look)
        name = band.name if g == shown[-1] else None
        ax.fill_between(ages, band.lower[g], band.upper[g], alpha=0.14, linewidth=0, label=name, **look)
        if best < ages[-1]:
            ax.axvline(best, linestyle=":", label=style.literal(f"{prefix}best age, {readable(best, 3)}"), **look)
    ax.set(xlim=(0, ages[-1]), ylim=(0, 1.5 * np.nanmax(band.value[shown, 3:])))
    title = f"Replacement at a cost of {costs.planned:g}, or {costs.unplanned:g} after a failure"
    if is_overhaul:
        title = f"Overhaul at a cost of {costs.planned:g}, with {costs.unplanned:g} for each repair"
    title += f"\nIt is best {'never to overhaul' if is_overhaul else 'to run to failure'}" * (
        not np.isfinite(bests).any()
    )
    return style.finish(ax, title, "age", "long-run cost per unit of time")


def allocation(plan: Plan, ax: Axes | None = None) -> Axes:
    """Draw the units at each stress of the best accelerated test, and how many of them are expected to fail.

    Args:
        plan: What `plan` returned after a search over stresses.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> truth = jc.Regression("exponential", "life ~ volts", {"scale.intercept": 9, "scale.volts": -0.2})
        >>> search = {"scheme": "type1(n=40,t=500)", "ranges": {"volts": [10, 25]}}
        >>> axes = jc.plots.allocation(jc.plan(truth=truth, at={"volts": 5}, search=search, replicates=200))
    """
    if not (levels := (plan.optimum or {}).get("levels")):
        raise InputError("this plan has no levels of stress to plot. Add a [search] with ranges.")
    ax, places = style.axes(ax), np.arange(len(levels))
    for shift, key, name, look in (
        (-0.2, "n", "on test", {"color": style.colour(5)}),
        (0.2, "expected_failures", "expected to fail", {"color": style.colour(1), "hatch": "//", "edgecolor": "white"}),
    ):
        ax.bar_label(ax.bar(places + shift, [x[key] for x in levels], 0.38, label=name, **look), fmt="{:,.0f}")
    stresses = [{key: x for key, x in level.items() if key not in _NOT_STRESSES} for level in levels]
    names = [
        "\n".join(style.literal(f"{key} {x if isinstance(x, str) else readable(x)}") for key, x in one.items())
        for one in stresses
    ]
    ax.set_xticks(places, names)
    ax.set_ylim(0, 1.3 * max(x["n"] for x in levels))
    ax.xaxis.grid(False)
    return style.finish(ax, f"The best test for {plan.quantity}", "level of stress", "units")
