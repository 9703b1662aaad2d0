"""The fitted distribution against the data: on probability paper, as survival, and as hazard."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcens.checks.comparison import Comparison
from jaxcens.data.record import Record
from jaxcens.data.sample import has_readings, has_repairs
from jaxcens.families.composite import Composite
from jaxcens.families.mixtures import Limited
from jaxcens.families.tampered import Tampered
from jaxcens.fitting import fitted
from jaxcens.fitting.bands import Band
from jaxcens.fitting.parts import masked_share
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.plots.diagnosis import residual_probability, residuals_of_families
from jaxcens.plots.paper import Paper
from jaxcens.plots.systems import with_fits
from jaxcens.plots.wear import lives_of_models
from jaxcens.runtime.settings import own_settings
from jaxcens.support.tables import readable

_MOST_FAMILIES = 4


def _times_of(record: Record) -> np.ndarray:
    times = np.append(record.lower, record.upper)
    return times[np.isfinite(times) & (times != 0)]


def _named(label: str, what: str) -> str:
    return style.literal(f"{label}: {what}" if label else what)


def _is_crowded(fit: Fit) -> bool:
    return len(fit.sample.groups) + len(fit.solution.conditions) > 2


def _legend(fit: Fit, place: str = "best") -> str:
    return style.BELOW if _is_crowded(fit) else place


def _of_the_data(fit: Fit, label: str, what: str) -> str | None:
    """Among many curves, each one's data have its colour, and need no entry of their own."""
    return None if label and _is_crowded(fit) else _named(label, what)


def _figures(fit: Fit) -> tuple[str, list[str]]:
    """Return the parameters and the count of failures in words: for the title, and for each group's own line."""
    model, record, is_plain = fit.solution.model, fit.solution.record, len(fit.solution.family.parameters) <= 3
    values = {
        name: x for name, x in fit.distribution.parameter_values.items() if is_plain and name in model.family.parameters
    }

    def said(rows: Record, g: int) -> str:
        own = ", ".join(f"{name} {readable(np.ravel(x)[g % np.size(x)], 3)}" for name, x in values.items())
        failed, units = rows.count[~rows.is_running].sum(), fit.sample.n if rows is record else rows.units
        return f"{own}{'; ' * bool(own)}{failed:,.0f} of {units:,.0f} failed"

    if curves.is_of_levels(fit) or len(fit.sample.groups) < 2:
        return f"\n{said(record, 0)}", []
    return "", [said(record.take(record.group == g), g) for g in range(len(fit.sample.groups))]


def _draw_band(
    ax: Any, g: int, label: str, times: np.ndarray, band: Band, convert: Any = np.asarray, what: str = "fit"
) -> None:
    value, lower, upper = (convert(x[g]) for x in band[:3])
    ax.plot(
        times,
        value,
        color=style.colour(g),
        linestyle=style.dashes(g),
        label=_named(label, what),
    )
    if not np.isnan(lower).all():
        name = band.name if np.isnan(band.lower[g + 1 :]).all() else None
        ax.fill_between(times, lower, upper, color=style.colour(g), alpha=0.14, linewidth=0, label=name)


def _draw_parts(ax: Any, fit: Fit, paper: Paper, times: np.ndarray) -> np.ndarray:
    """Each cause alone, with the others' failures as censored units; or each part's share of the failures."""
    dist, record, seen = fit.distribution, fit.solution.record, [np.zeros(0)]
    if isinstance(dist, Tampered):
        (line,) = fitted.shares_of_parts(dist, times)
        ax.plot(times, paper(line), color=style.colour(1), linestyle=style.dashes(1), label="at the first stress alone")
        return seen[0]
    if isinstance(dist, Limited):
        ax.axhline(paper(np.array([dist.fraction]))[0], color=style.GREY, linestyle=":", label="all that can fail")  # type: ignore[attr-defined]
        return np.array([dist.parameter_values["fraction"]])
    if dist.traits.repair:
        return seen[0]
    for j, (label, line) in enumerate(zip(dist.recipe.labels, fitted.shares_of_parts(dist, times), strict=True)):
        name = f"{label} alone" if dist.parts_are_causes else f"part {label}, times its weight"
        ax.plot(times, paper(line), color=style.colour(j + 1), linestyle=style.dashes(j + 1), label=style.literal(name))
        if (
            dist.parts_are_causes
            and record.cause is not None
            and record.right_truncation is None
            and not masked_share(fit.sample)
        ):
            own = record.cause == 2**j
            alone = dataclasses.replace(record, upper=np.where(own, record.upper, np.inf)).without_causes()
            x, share = curves.plotting_positions(alone)
            paper.draw_points(ax, j + 1, x, share, None)
            seen.append(share)
    return np.concatenate(seen)


def probability(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the data on the family's probability paper, on which the fitted distribution is a straight line.

    Under formulas it has every level and stated condition, and with too many levels it is `residual_probability`. A
    family made of families is drawn on its first part's paper, with each part.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> axes = jc.plots.probability(fit)
    """
    curves.require_estimate(fit)
    if not curves.shows_levels(fit):
        return residual_probability(fit, ax)
    ax, paper = style.axes(ax), Paper.of(fit)
    member, none = paper.member, (np.zeros(0), np.zeros(0))
    groups: list[Any] = [
        (label, *(curves.plotting_positions(record) if record else none)) for label, record in curves.series(fit)
    ]
    seen, shares = np.concatenate([group[1] for group in groups]), np.concatenate([group[2] for group in groups])
    seen, shares = (
        seen if len(seen) else _times_of(fit.solution.record),
        shares if len(shares) else np.array([0.1, 0.9]),
    )
    first, last = seen[member.traits.real_line | (seen > 0)].min(), _times_of(fit.solution.record).max()
    if fit.solution.conditions:
        with own_settings():
            medians = [float(fit.distribution.at(one).median()) for one in fit.solution.conditions]
        medians = [x for x in medians if np.isfinite(x)]
        first, last = min([first, *medians]), max([last, *medians])
    margin = (last - first) / 10 or abs(last) / 10
    times = (
        np.linspace(first - margin, last + margin, curves.POINTS)
        if member.traits.real_line
        else np.geomspace(first / 1.5, last * 1.5, curves.POINTS)
    )
    band, (figures, of_groups) = curves.band(fit, "reliability", times), _figures(fit)
    for g, (label, x, share) in enumerate(groups):
        paper.draw_points(ax, g, x, share, _of_the_data(fit, label, "data"))
        _draw_band(ax, g, label, times, band, lambda survival: paper(1 - survival), *of_groups[g : g + 1])
    if isinstance(fit.distribution, Composite) and not fit.sample.groups:
        shares = np.append(shares, _draw_parts(ax, fit, paper, times))
    paper.rule(ax, shares)
    ax.set_xlim(times[0], times[-1])
    if not member.traits.real_line:
        style.log_scale(ax, "x")
    return style.finish(
        ax,
        f"{fit.solution.family.name[0].upper()}{fit.solution.family.name[1:]} probability plot{figures}",
        "time",
        "per cent failed",
        style.BELOW if of_groups else _legend(fit, "upper left"),
    )


def _draw_steps(ax: Any, fit: Fit, label: str, record: Record, colour: str) -> None:
    curve, name = curves.nonparametric(record)
    first, end = _span(record)[0], np.append(record.lower, curve.time).max()
    times = [first, *np.column_stack([np.maximum(curve.start, first), curve.time]).ravel(), end]
    ax.plot(
        times,
        np.repeat(np.append(1, curve.survival), 2),
        color=colour,
        linewidth=1,
        label=_of_the_data(fit, label, name),
    )


def _span(record: Record) -> tuple[float, float]:
    """From 0, or from before the first value if that is negative, to a little past the last."""
    times = _times_of(record)
    first = min(times.min() - np.ptp(times) / 20, 0) if times.min() < 0 else 0.0
    return first, times.max() + (times.max() - first) / 20


def _grid(record: Record) -> np.ndarray:
    first, last = _span(record)
    return first + (last - first) * np.linspace(0.04, 1, curves.POINTS) ** 1.5


def survival(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the fitted survival and its band, against Kaplan and Meier's or Turnbull's estimate.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> axes = jc.plots.survival(fit)
    """
    curves.require_estimate(fit)
    ax, times = style.axes(ax), _grid(fit.solution.record)
    band = curves.band(fit, "reliability", times)
    for g, (label, record) in enumerate(curves.series(fit)):
        if record:
            _draw_steps(ax, fit, label, record, style.colour(g) if label else style.GREY)
        _draw_band(ax, g, label, times, band)
    ax.set_xlim(_span(fit.solution.record))
    return style.finish(ax, "Survival", "time", "share surviving", _legend(fit))


def hazard(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the fitted hazard and its band, against the nonparametric estimate's average over a few stretches.

    Args:
        fit: One sample's fit.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> axes = jc.plots.hazard(fit)
    """
    curves.require_estimate(fit)
    ax, times, highest = style.axes(ax), _grid(fit.solution.record), 0.0
    band, first = curves.band(fit, "hazard", times), _span(fit.solution.record)[0]
    for g, (label, record) in enumerate(curves.series(fit)):
        _draw_band(ax, g, label, times, band)
        highest = max(highest, np.nanmax(band.value[g][3:]))
        if record is None:
            continue
        curve, name = curves.nonparametric(record)
        alive = np.flatnonzero((curve.survival > 1e-9) & (curve.time > first))
        ends = np.unique(
            alive[np.linspace(-1, len(alive) - 1, min(int(len(alive) ** 0.5), 20) + 1)[1:].round().astype(int)]
        )
        edges = np.append(first, curve.time[ends])
        rates = np.diff(-np.log(np.append(1, curve.survival[ends]))) / np.diff(edges)
        if len(rates):
            ax.stairs(
                rates,
                edges,
                baseline=None,
                color=style.colour(g) if label else style.GREY,
                label=_of_the_data(fit, label, name),
            )
        highest = max(highest, rates.max(initial=0))
    ax.set(xlim=(first, times[-1]), ylim=(0, 1.5 * highest))
    if _is_crowded(fit):  # the hazards of several stresses differ by orders of magnitude
        ax.set(yscale="log", ylim=(max(np.nanmin(band.value[:, -1]) / 30, highest / 1e12), 2 * highest))
    return style.finish(ax, "Hazard", "time", "failures per unit of time", _legend(fit))


def families(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw the survival of the four best families against the nonparametric estimate.

    Under formulas, it draws their residuals.

    Args:
        comparison: What `compare` returned.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> comparison = jc.compare([1, 2, 3, 6], ["exponential"], resamples=0)
        >>> axes = jc.plots.families(comparison)
    """
    best = list(comparison.fits.values())[:_MOST_FAMILIES]
    if has_readings(comparison.sample):
        return lives_of_models(comparison.fits, ax)
    if has_repairs(comparison.sample):
        return with_fits(best, ax)
    if curves.is_of_levels(best[0]):
        return residuals_of_families(best, ax)
    ax, times = style.axes(ax), np.linspace(*_span(best[0].solution.record), 200)
    for label, record in curves.series(best[0]):
        assert record is not None
        _draw_steps(ax, best[0], label, record, style.GREY)
    for i, (name, fit) in enumerate(list(comparison.fits.items())[:_MOST_FAMILIES]):
        with own_settings():
            shares = np.asarray(fit.distribution.reliability(times[:, None]))
        lines = ax.plot(times, shares, color=style.colour(i), linestyle=style.dashes(i))
        lines[0].set_label(style.literal(name))
    ax.set_xlim(times[0], times[-1])
    return style.finish(ax, "The best families by AIC", "time", "share surviving")
