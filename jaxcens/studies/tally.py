"""Sums over replicates that can be merged, and the measures that follow from them (Morris, White and Crowther 2019)."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.models.status import Status

_KEPT_EXTREMES = 256


class RowSums(NamedTuple):
    """Errors are measured from the truth in units of the truth, so that no power of them cancels or overflows."""

    error: Any
    square: Any
    fourth: Any
    intervals: Any
    doubtful: Any
    width: Any
    width_square: Any
    too_low: Any
    too_high: Any
    statuses: Any


class CellSums(NamedTuple):
    failures: Any
    duration: Any
    cases: Any


class Tally(NamedTuple):
    """One cell's sums, with a first axis for its rows. `extremes` holds each row's largest absolute errors."""

    rows: RowSums
    cell: CellSums
    extremes: Any

    def merged(self, other: "Tally") -> "Tally":
        with np.errstate(all="ignore"):
            rows, cell = jax.tree.map(np.add, (self.rows, self.cell), (other.rows, other.cell))
        return Tally(rows, cell, np.hstack([self.extremes, other.extremes])).trimmed()

    def trimmed(self) -> "Tally":
        return self._replace(extremes=np.sort(self.extremes, axis=1)[:, -_KEPT_EXTREMES - 1 :])


def measures(
    sums: RowSums, truth: float, centre: float, unit: float, *, has_mean: bool, has_mse: bool, two_sided: bool
) -> dict[str, Any]:
    """One row's measures, NaN where there is none. Errors were taken from `centre`, in `unit`s."""
    used = int(sums.statuses[Status.CONVERGED])
    with np.errstate(all="ignore"):
        count = np.float64(used)
        error, square, fourth = sums.error / count, sums.square / count, sums.fourth / count
        bias_mcse = np.sqrt(max(square - error**2, 0) / (count - 1)) if used > 1 else np.nan
        mse_mcse = np.sqrt(max(fourth - square**2, 0) / (count - 1)) if used > 1 else np.nan
        coverage = 1 - (sums.too_low + sums.too_high) / sums.intervals
        width = sums.width / sums.intervals
        row = {
            "used": used,
            "mean": centre + unit * error,
            "bias": unit * error,
            "bias_mcse": unit * bias_mcse,
            "mse": unit * unit * square,
            "mse_mcse": unit * unit * mse_mcse,
            "rmse": unit * np.sqrt(square),
            "intervals": int(sums.intervals),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / sums.intervals),
            "too_low": sums.too_low / sums.intervals,
            "too_high": sums.too_high / sums.intervals,
            "width": unit * width,
            "width_mcse": unit * np.sqrt(max(sums.width_square / sums.intervals - width**2, 0) / sums.intervals),
        }
    no_mean, no_mse = not (has_mean and np.isfinite(error)), not (has_mse and np.isfinite(fourth))
    note = None
    withheld: tuple[str, ...] = ()
    if not used:
        note = "no replicate had an estimate"
    elif no_mean:
        note = "the estimates are so heavy-tailed that their mean and MSE do not settle, and may not exist"
        withheld = ("mean", "bias", "bias_mcse", "mse", "mse_mcse", "rmse", "width", "width_mcse")
    elif no_mse:
        note = "the estimates are so heavy-tailed that their MSE does not settle, and may not exist"
        withheld = ("mse", "mse_mcse", "rmse")
    elif np.isinf(width) and two_sided:
        note = "some intervals were unbounded, so they have no mean width"
    row |= dict.fromkeys(withheld, math.nan)
    if not math.isfinite(truth):
        note = "the truth has no finite value of it, so only the mean and the width are given"
        row |= {key: math.nan for key in row if key not in ("used", "mean", "intervals", "width", "width_mcse")}
    without_estimate = {
        status.label: int(sums.statuses[status]) for status in list(Status)[1:] if sums.statuses[status]
    }
    return row | {"statuses": without_estimate, "doubtful": int(sums.doubtful), "note": note}
