"""The fitted distribution against the data: on probability paper, as survival, and as hazard."""

from typing import Any

import jax
import numpy as np

from jaxcens.checks.comparison import Comparison
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.families import Family
from jaxcens.fitting.result import Fit
from jaxcens.plots import curves, style
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.settings import own_settings

_PERCENTS = (
    1e-7,
    1e-6,
    1e-5,
    1e-4,
    1e-3,
    0.01,
    0.1,
    1,
    5,
    10,
    20,
    50,
    90,
    99,
    99.9,
    0.5,
    2,
    30,
    70,
    80,
    95,
    0.2,
    0.05,
    0.02,
)
_MOST_POINTS = 2000
_MOST_FAMILIES = 4


def _on_axis(_: None, dist: Family, share: Any) -> Any:
    return dist._axis(dist._time_at(-jax.numpy.log1p(-share)))


def _times_of(sample: Sample) -> np.ndarray:
    record = sample._to_record()
    times = np.append(record.lower, record.upper)
    return times[np.isfinite(times) & (times != 0)]


def _named(label: str, what: str) -> str:
    return style.literal(f"{label}: {what}" if label else what)


def _draw_band(ax: Any, g: int, label: str, times: np.ndarray, band: curves.Band, convert: Any = np.asarray) -> None:
    value, lower, upper = (convert(x[g]) for x in band[:3])
    ax.plot(times, value, color=style.colour(g), linestyle=style.dashes(g), label=_named(label, "fit"))
    if not np.isnan(lower).all():
        name = band.name if g == len(band.value) - 1 else None
        ax.fill_between(times, lower, upper, color=style.colour(g), alpha=0.14, linewidth=0, label=name)


def probability(fit: Fit, ax: Any = None) -> Any:
    """The data on the family's own paper, on which the fitted distribution is a straight line."""
    curves.require_estimate(fit)
    ax, member = style.axes(ax), jax.tree.map(lambda x: np.ravel(x)[0], fit.distribution)

    def paper(share: Any) -> np.ndarray:
        padded = np.resize(np.clip(share, 1e-15, 1 - 1e-15), max(32, 1 << len(share).bit_length()))
        return (
            np.where(np.isnan(share), np.nan, Kernel(_on_axis)(member, padded)[: len(share)]) if len(share) else share
        )

    groups = [(label, *curves.plotting_positions(record)) for label, record in curves.groups_of(fit.sample)]
    seen, shares = np.concatenate([group[1] for group in groups]), np.concatenate([group[2] for group in groups])
    seen, shares = seen if len(seen) else _times_of(fit.sample), shares if len(shares) else np.array([0.1, 0.9])
    first, last = seen[member._real_line | (seen > 0)].min(), _times_of(fit.sample).max()
    margin = (last - first) / 10 or abs(last) / 10
    times = (
        np.linspace(first - margin, last + margin, curves.POINTS)
        if member._real_line
        else np.geomspace(first / 1.5, last * 1.5, curves.POINTS)
    )
    band = curves.band(fit, "reliability", times)
    for g, (label, x, share) in enumerate(groups):
        thin = np.unique(np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int))
        ax.plot(
            x[thin],
            paper(share[thin]),
            style.marker(g),
            color=style.colour(g),
            markersize=5,
            label=_named(label, "data"),
        )
        _draw_band(ax, g, label, times, band, lambda survival: paper(1 - survival))
    bottom, top = paper(np.array([shares.min() / 2, max(min(2 * shares.max(), 1 - (1 - shares.max()) / 3), 0.2)]))
    ticks: dict[float, str] = {}
    for percent, height in zip(_PERCENTS, paper(np.array(_PERCENTS) / 100), strict=True):
        if bottom <= height <= top and all(abs(height - other) > (top - bottom) / 22 for other in ticks):
            ticks[height] = f"{percent:g}"
    ax.set_yticks(sorted(ticks), [ticks[height] for height in sorted(ticks)])
    ax.set(xlim=(times[0], times[-1]), ylim=(bottom, top))
    if not member._real_line:
        style.log_scale(ax, "x")
    return style.finish(
        ax,
        f"{fit._family.name[0].upper()}{fit._family.name[1:]} probability plot",
        "time",
        "per cent failed",
        "upper left",
    )


def _draw_steps(ax: Any, label: str, record: Record, colour: str) -> None:
    curve, name = curves.nonparametric(record)
    first, end = _span(Sample._from_record(record))[0], np.append(record.lower, curve.time).max()
    times = [first, *np.column_stack([np.maximum(curve.start, first), curve.time]).ravel(), end]
    ax.plot(times, np.repeat(np.append(1, curve.survival), 2), color=colour, linewidth=1, label=_named(label, name))


def _span(sample: Sample) -> tuple[float, float]:
    """From 0, or from before the first value if that is negative, to a little past the last."""
    times = _times_of(sample)
    first = min(times.min() - np.ptp(times) / 20, 0) if times.min() < 0 else 0.0
    return first, times.max() + (times.max() - first) / 20


def _grid(sample: Sample) -> np.ndarray:
    first, last = _span(sample)
    return first + (last - first) * np.linspace(0.04, 1, curves.POINTS) ** 1.5


def survival(fit: Fit, ax: Any = None) -> Any:
    """The fitted survival and its band, against Kaplan-Meier's or Turnbull's estimate."""
    curves.require_estimate(fit)
    ax, times = style.axes(ax), _grid(fit.sample)
    band = curves.band(fit, "reliability", times)
    for g, (label, record) in enumerate(curves.groups_of(fit.sample)):
        _draw_steps(ax, label, record, style.colour(g) if label else style.GREY)
        _draw_band(ax, g, label, times, band)
    ax.set_xlim(_span(fit.sample))
    return style.finish(ax, "Survival", "time", "share surviving")


def hazard(fit: Fit, ax: Any = None) -> Any:
    """The fitted hazard and its band, against the nonparametric estimate's average hazard over a few stretches."""
    curves.require_estimate(fit)
    ax, times, highest = style.axes(ax), _grid(fit.sample), 0.0
    band, first = curves.band(fit, "hazard", times), _span(fit.sample)[0]
    for g, (label, record) in enumerate(curves.groups_of(fit.sample)):
        curve, name = curves.nonparametric(record)
        alive = np.flatnonzero((curve.survival > 1e-9) & (curve.time > first))
        ends = np.unique(
            alive[np.linspace(-1, len(alive) - 1, min(int(len(alive) ** 0.5), 20) + 1)[1:].round().astype(int)]
        )
        edges = np.append(first, curve.time[ends])
        rates = np.diff(-np.log(np.append(1, curve.survival[ends]))) / np.diff(edges)
        if len(rates):
            ax.stairs(
                rates, edges, baseline=None, color=style.colour(g) if label else style.GREY, label=_named(label, name)
            )
        _draw_band(ax, g, label, times, band)
        highest = max(highest, rates.max(initial=0), np.nanmax(band.value[g][3:]))
    ax.set(xlim=(first, times[-1]), ylim=(0, 1.5 * highest))
    return style.finish(ax, "Hazard", "time", "failures per unit of time")


def families(comparison: Comparison, ax: Any = None) -> Any:
    """The survival of the four best families, against the nonparametric estimate."""
    ax, times = style.axes(ax), np.linspace(*_span(comparison.sample), 200)
    for label, record in curves.groups_of(comparison.sample):
        _draw_steps(ax, label, record, style.GREY)
    for i, (name, fit) in enumerate(list(comparison.fits.items())[:_MOST_FAMILIES]):
        with own_settings():
            shares = np.asarray(fit.distribution.reliability(times[:, None]))
        lines = ax.plot(times, shares, color=style.colour(i), linestyle=style.dashes(i))
        lines[0].set_label(style.literal(name))
    ax.set_xlim(times[0], times[-1])
    return style.finish(ax, "The best families by AIC", "time", "share surviving")
