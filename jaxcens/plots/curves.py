"""The numbers behind the plots of a fit: which curves to draw, and plotting positions."""

import dataclasses

import numpy as np

from jaxcens.checks.nonparametric import Curve, product_limit, self_consistent
from jaxcens.data.covariates import written_condition
from jaxcens.data.curves import lynden_bell
from jaxcens.data.levels import names_of, table_of
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, has_readings, has_repairs, sample_of
from jaxcens.data.usage import spread_out
from jaxcens.fitting import fitted
from jaxcens.fitting.bands import Band, limits_along
from jaxcens.fitting.batches import one_row_per_failure, with_round_rows
from jaxcens.fitting.result import Fit
from jaxcens.support.errors import InputError

POINTS = 31
MOST_LEVELS = 10


def require_estimate(fit: Fit, of_lives: bool = True) -> None:
    if of_lives:
        require_lives(fit.sample)
    fit.solution.require_one("a plot")
    fit.solution.require_a_distribution("this plot")
    if fit.status != "converged":
        raise InputError("there is no estimate to plot, since no unit failed.")


def at_levels(fit: Fit, kind: str, times: np.ndarray) -> np.ndarray:
    dists = fitted.distributions(fit.solution.model, fit.solution.centre.params)
    return np.exp(fitted.log_survival_and_hazard(dists, times)[kind == "hazard"])


def shown_levels(fit: Fit) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The labels of the curves, a group that stands for each, and each group's curve. Lots are pooled."""
    model, count = fit.solution.model, len(fit.sample.groups) or 1
    if not model.lots:
        return fit.sample.groups or ("",), np.arange(count), np.arange(count)
    table = table_of(fit.sample)
    variables = [x for x in table.values if x != model.design.formulas.lot]
    first, which = (table := table.only(variables)).distinct(count)
    return names_of(table.mapped(lambda x: x[first]), len(first)), first, which


def is_of_levels(fit: Fit) -> bool:
    """Tell whether the fit's groups are the levels of a formula, and so have no estimates of their own."""
    return fit.solution.model.has_formulas


def shows_levels(fit: Fit) -> bool:
    return not is_of_levels(fit) or len(shown_levels(fit)[0]) <= MOST_LEVELS


def band(fit: Fit, kind: str, times: np.ndarray) -> Band:
    """For each of the `series`. Under formulas only the stated conditions have limits, which keeps a plot legible."""
    if fit.solution.model.is_by_group:
        each = [limits_along(fit, kind, times, view=(g,)) for g in range(len(fit.sample.groups))]
        return Band(*(np.concatenate([one[i][:1] for one in each]) for i in range(3)), each[0].name)  # type: ignore[call-arg, arg-type]
    if not is_of_levels(fit):
        return limits_along(fit, kind, times)
    if fit.solution.model.lots and not (fit.solution.model.needs_conditions or fit.solution.conditions):
        return limits_along(fit, kind, times, [{}] * len(times))
    levels = at_levels(fit, kind, times)[shown_levels(fit)[1]] if shows_levels(fit) else np.empty((0, len(times)))
    bands = [Band(levels, levels * np.nan, levels * np.nan, "")]
    bands += [limits_along(fit, kind, times, [one] * len(times)) for one in fit.solution.conditions]
    labels = [*shown_levels(fit)[0][: len(levels)], *map(written_condition, fit.solution.conditions)]
    rows = list({label: i for i, label in enumerate(labels)}.values())  # a condition takes the place of its level
    value, lower, upper = (np.concatenate([one[i] for one in bands])[rows] for i in range(3))
    return Band(value, lower, upper, bands[-1].name)


def _untruncated(fit: Fit, g: int, record: Record) -> Record:
    """Return rows whose curve is that of the truncated ones, scaled by the fitted share that fails in time."""
    if record.right_truncation is None:
        return record
    if (curve := lynden_bell(record)) is None:
        found = self_consistent(record)
        starts, times, shares = found.start, found.time, 1 - found.survival
    else:
        starts, times, shares = curve[0], *curve
    survival = at_levels(fit, "reliability", np.array([min(record.right_truncation.max(), 1e300)]))[g, 0]
    shares = shares * (1 - survival)
    count = 1e9 * np.diff(shares, prepend=0, append=1)
    lower, upper = np.append(starts, times[-1]), np.append(times, np.inf)
    return Record(lower, upper, count, np.zeros(len(count), int), entry=0 * count, right_truncation=upper + np.inf)


def records_shown(fit: Fit) -> list[tuple[str, int, Record]]:
    """Each curve's label, a group that stands for it, and its rows."""
    (labels, first, which), record = shown_levels(fit), spread_out(fit.solution.record)
    shown = labels if shows_levels(fit) else ()
    return [(label, first[i], record.take(which[record.group] == i)) for i, label in enumerate(shown)]


def series(fit: Fit) -> list[tuple[str, Record | None]]:
    """The groups or levels with their rows, and then the other stated conditions, which have none."""
    if not (shows_levels(fit) or fit.solution.conditions):
        raise InputError(f"there are more than {MOST_LEVELS} levels to draw. Give --at, or plot the residuals.")
    require_lives(fit.sample)
    shown = {label: _untruncated(fit, g, record) for label, g, record in records_shown(fit)}
    return [*shown.items(), *((x, None) for x in map(written_condition, fit.solution.conditions) if x not in shown)]


def require_lives(sample: Sample) -> None:
    if has_readings(sample):
        raise InputError(
            "this plot is of lives. For measurements, the kinds are paths, life, life-stress and residuals."
        )
    if has_repairs(sample):
        raise InputError("this plot is of lives. For repairs, the kinds are mean-cumulative, events and growth.")


def nonparametric(record: Record) -> tuple[Curve, str]:
    is_scaled = record.right_truncation is not None
    if record.is_between.any():
        return self_consistent(record), "Turnbull" + ", scaled by the fit" * is_scaled
    return product_limit(record), "Lynden-Bell, scaled by the fit" if is_scaled else "Kaplan-Meier"


def plotting_positions(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Times and shares failed: median ranks where the order of events is known, else the nonparametric estimate."""
    if record.is_running.all():
        return np.zeros(0), np.zeros(0)
    if record.is_ranked and record.is_exact.any():
        plain = dataclasses.replace(record.ungrouped().without_causes(), covariates=None)
        sample = one_row_per_failure(sample_of(plain), plain)
        return sample.exact.time, fitted.ranks_of_failures(with_round_rows(sample))[: len(sample.exact.time)]
    curve, _ = nonparametric(record)
    before = np.append(1, curve.survival[:-1])
    share = 1 - np.where(curve.start == curve.time, (before + curve.survival) / 2, curve.survival)
    return curve.time[share < 1 - 1e-9], share[share < 1 - 1e-9]
