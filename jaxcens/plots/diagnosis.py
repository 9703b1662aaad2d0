"""A regression's residuals: the share of units like it that were to have failed by each unit's time (Cox and Snell).

If the model is right these are a censored sample from one uniform distribution, whatever the covariates.
"""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcens.data.levels import table_of
from jaxcens.data.record import Record
from jaxcens.data.sample import has_readings
from jaxcens.fitting import fitted
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.plots.paper import Paper
from jaxcens.plots.wear import residuals_in_time, residuals_on_normal_paper
from jaxcens.support.errors import InputError

_MOST_ROWS = 5000


def residuals_of(fit: Fit) -> tuple[Record, np.ndarray]:
    """The rows with fitted cumulative hazards in place of times, and each one's fitted median life."""
    curves.require_estimate(fit)
    record = fit.solution.record
    if record.right_truncation is not None:
        raise InputError("the residuals of right-truncated data are not a sample from one distribution.")
    if len(record.count) > _MOST_ROWS:
        record = record.take(np.random.default_rng(0).choice(len(record.count), _MOST_ROWS, replace=False))
    times = np.stack([record.lower, record.upper, 0 * record.count if record.entry is None else record.entry])
    is_open = ~np.isfinite(times) | ((times == 0) & np.stack([record.is_between, record.is_running, record.count > 0]))
    dists = fitted.distributions(fit.solution.model, fit.solution.centre.params)
    hazards, medians = fitted.hazards_and_medians(dists, record.group, np.where(is_open, 1, times))
    lower, upper, entry = np.where(is_open, np.where(times == np.inf, np.inf, 0), np.nan_to_num(hazards))
    entry = None if record.entry is None else entry
    return dataclasses.replace(record, lower=lower, upper=upper, entry=entry), medians


def _share(hazard: np.ndarray) -> np.ndarray:
    return -np.expm1(-hazard)


def _against_the_diagonal(ax: Any, paper: Paper, fits: list[Fit], labels: list[str]) -> Any:
    points = [curves.plotting_positions(residuals_of(fit)[0].ungrouped()) for fit in fits]
    for g, ((hazards, shares), label) in enumerate(zip(points, labels, strict=True)):
        paper.draw_points(ax, g, paper(_share(hazards)), shares, style.literal(label))
    every = np.concatenate([x for hazards, shares in points for x in (_share(hazards), shares)])
    every = np.clip(every, 1e-9, 1 - 1e-6)
    paper.rule(ax, every, "x")
    paper.rule(ax, every)
    ax.plot(ax.get_xlim(), ax.get_xlim(), color=style.GREY, linewidth=1, label="a perfect fit")
    ax.tick_params(axis="x", labelsize="small", labelrotation=45)
    x, y = "per cent that the model has failing by then", "per cent failed, allowing for censoring"
    return style.finish(ax, "Residuals of all levels", x, y, "upper left")


def residual_probability(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the residuals on probability paper. They follow the diagonal if the family is right.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> table = {"time": [9, 7, 8, 3, 2, 4], "volts": [10, 10, 10, 20, 20, 20]}
        >>> fit = jc.fit(jc.Exponential, table, model="life ~ log(volts)", interval="log-wald")
        >>> axes = jc.plots.residual_probability(fit)
    """
    curves.require_estimate(fit, of_lives=not has_readings(fit.sample))
    if has_readings(fit.sample):
        return residuals_on_normal_paper(fit, ax)
    return _against_the_diagonal(style.axes(ax), Paper.of(fit), [fit], ["failures"])


def residuals_of_families(fits: list[Fit], ax: Any) -> Any:
    return _against_the_diagonal(style.axes(ax), Paper.of(fits[0]), fits, [fit.solution.family.name for fit in fits])


def residuals(fit: Fit, against: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a regression's residuals against the fitted median life or a covariate. A trend speaks against the formula.

    A unit still running has a residual somewhere above its mark, and one that was inspected has a range.

    Args:
        fit: One sample's fit.
        against: A covariate to use in place of the fitted life.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> table = {"time": [9, 7, 8, 3, 2, 4], "volts": [10, 10, 10, 20, 20, 20]}
        >>> fit = jc.fit(jc.Exponential, table, model="life ~ log(volts)", interval="log-wald")
        >>> axes = jc.plots.residuals(fit)
    """
    curves.require_estimate(fit, of_lives=not has_readings(fit.sample))
    if has_readings(fit.sample):
        if against not in (None, "time"):
            raise InputError("the residuals of measurements are drawn against time, with a colour for each level.")
        return residuals_in_time(fit, ax)
    record, x = residuals_of(fit)
    ax, paper, labels = style.axes(ax), Paper.of(fit), None
    if against is not None:
        x, labels = table_of(fit.sample).column(against)[record.group], table_of(fit.sample).labels_of(against)
    if not np.ptp(x):
        raise InputError("all units had the same conditions, so there is no trend to see. Plot residual-probability.")
    shares = np.clip(_share(np.stack([record.lower, record.upper])), 1e-12, 1 - 1e-12)
    lower, upper = paper(shares[0]), paper(shares[1])
    size = 18 * np.minimum(record.count, 100) ** 0.5
    for chosen, name, look in (
        (record.is_exact, "failed", {"color": style.colour(0)}),
        (
            record.is_running,
            "still running: it lies above",
            {"marker": "^", "facecolors": "none", "edgecolors": style.colour(1)},
        ),
    ):
        if chosen.any():
            ax.scatter(x[chosen], lower[chosen], size[chosen], label=name, alpha=0.8, **look)
    if (between := record.is_between).any():
        ax.vlines(
            x[between], lower[between], upper[between], color=style.colour(2), linewidth=2, label="failed in here"
        )
    ax.axhline(paper(np.array([0.5]))[0], color=style.GREY, linewidth=1)
    known = np.append(shares[1][~record.is_running], np.maximum(shares[0][record.is_running], 1e-4))
    paper.rule(ax, np.append(np.minimum(known, 1 - 1e-6), 0.5))
    if labels:
        ax.set_xticks(range(len(labels)), list(map(style.literal, labels)))
    elif against is None and x.min() > 0:
        style.log_scale(ax, "x")
    return style.finish(
        ax, "Residuals", against or "fitted median life", "per cent that the model has failing by then", style.BELOW
    )
