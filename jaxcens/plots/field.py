"""Plots for field data: failures by cause, and the returns to come."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxcens.data.sample import record_of
from jaxcens.fitting.parts import incidences
from jaxcens.fitting.result import Fit
from jaxcens.planning.prediction_result import Prediction
from jaxcens.plots import curves, style
from jaxcens.support.errors import InputError


def incidence(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the chance of having failed by each cause, against the estimate of Aalen and Johansen (1978).

    Args:
        fit: One sample's fit of competing causes.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> table = {"time": [1, 2, 3, 6], "cause": ["seal", "wear", "seal", "wear"]}
        >>> fit = jc.fit("competing(exponential)", table, interval="log-wald")
        >>> axes = jc.plots.incidence(fit)
    """
    curves.require_estimate(fit)
    if not fit.solution.family.traits.causes or fit.sample.groups:
        raise InputError("incidence is for competing causes in one group. Give --dist 'competing(weibull)'.")
    ax, record = style.axes(ax), record_of(fit.sample)
    known = np.append(record.lower, record.upper[~record.is_running])
    first = known[np.isfinite(known)].min() if fit.solution.family.traits.real_line else 0
    times = np.linspace(first, known.max(), 257)[1:]
    fitted, plain = incidences(fit, times)
    for j, cause in enumerate(fit.solution.family.traits.causes):
        ax.plot(
            times, fitted[j], color=style.colour(j), linestyle=style.dashes(j), label=style.literal(f"{cause}: fit")
        )
        if plain is not None:
            ax.step(
                times, plain[j], color=style.colour(j), linewidth=0.9, label=style.literal(f"{cause}: Aalen-Johansen")
            )
    if plain is not None and plain[-1].any():
        ax.step(times, plain[-1], color=style.GREY, linewidth=0.9, label="masked, which the fit shares out")
    ax.set(xlim=(first, times[-1]), ylim=(0, None))
    return style.finish(ax, "Failures by cause", "time", "chance of having failed by it")


def forecast(prediction: Prediction, ax: Axes | None = None) -> Axes:
    """Draw the expected returns or repairs in each coming period, with their limits.

    Args:
        prediction: What `predict` returned when given `periods`.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, jc.Type2(n=20, r=4).observe([1, 2, 3, 6]), interval="wald")
        >>> prediction = jc.predict(fit, periods=3, resamples=199)
        >>> axes = jc.plots.forecast(prediction)
    """
    if not (rows := [row for row in prediction.rows if row["target"] in ("returns", "repairs")]):
        raise InputError("this prediction has no forecast of returns. Give periods.")
    ax, periods = style.axes(ax), [row["at"] for row in rows]
    ax.bar(periods, [row["mean"] for row in rows], color=style.colour(5), label="expected")
    lower, upper = ([row["mean"] if row[end] is None else row[end] for row in rows] for end in ("lower", "upper"))
    ax.vlines(periods, lower, upper, color="black", label=f"{100 * prediction.level:g}% limits")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_ylim(0, 1.25 * max(*upper, 1))
    what = rows[0]["target"]
    return style.finish(
        ax, f"Forecast of {what}", f"periods of {rows[0]['period']:g} from now", f"{what} in the period"
    )
