"""Sums over replicates that can be merged, and the measures that follow from them (Morris, White and Crowther 2019)."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.models.status import Status
from jaxcens.studies.controls import TERMS, Regressor

KEPT_EXTREMES = 257
# About this share of a rare error remains once the controls have been taken off.
_LEFT_OF_A_RARE_ERROR = 0.6
# A mean width does not settle if its error is above this share of it, while the widths vary by so many times it.
_MOST_ERROR_OF_A_WIDTH, _WILD_WIDTHS = 0.25, 2.0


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
    # Of each of `controls.TERMS` with each control variate, if there are any.
    products: Any = None


class CellSums(NamedTuple):
    failures: Any
    duration: Any
    cases: Any
    control_products: Any = None


class Tally(NamedTuple):
    """One cell's sums, with a first axis for its rows. `extremes` holds each row's largest absolute errors."""

    rows: RowSums
    cell: CellSums
    extremes: Any

    def merged(self, other: "Tally") -> "Tally":
        with np.errstate(all="ignore"):
            rows, cell = jax.tree.map(np.add, (self.rows, self.cell), (other.rows, other.cell))
        return Tally(rows, cell, largest_of(np.hstack([self.extremes, other.extremes])))

    def without_controls(self) -> "Tally":
        return Tally(self.rows._replace(products=None), self.cell._replace(control_products=None), self.extremes)


def largest_of(errors: np.ndarray) -> np.ndarray:
    """Return the largest in each row, in ascending order."""
    if errors.shape[1] > KEPT_EXTREMES:
        errors = np.partition(errors, -KEPT_EXTREMES, axis=1)[:, -KEPT_EXTREMES:]
    return np.sort(errors, axis=1)


def _rare_error(extremes: np.ndarray, used: int) -> float:
    """Extrapolate to the error that one study in ten of this size would hold.

    The largest error itself would not do, for it is smallest in just those studies that lack the rare replicates.
    """
    rank = min(max(used // 20, 1), 10)
    large, usual = np.sort(extremes)[[-rank, -min(10 * rank, len(extremes))]]
    return float(large + (large - usual) * math.log10(10 * rank))


def _controlled(
    plain: dict[str, Any], sums: RowSums, regressor: Regressor, centre: float, unit: float, extremes: np.ndarray
) -> dict[str, Any]:
    """Return those of the measures that the control variates make more precise.

    What the controls leave of a skewed estimate lies in its rarest replicates, which a study may lack. So each error
    also counts how far one more replicate would move the mean, if its error were a rare one.
    """
    own, found = dict(zip(TERMS, sums.products, strict=True)), {}
    far = _rare_error(extremes, plain["used"])
    in_spreads = np.nan_to_num(far / np.sqrt(sums.square / plain["used"]))
    of_a_width = in_spreads * plain["width_mcse"] / unit * math.sqrt(plain["intervals"])
    unseen = {"bias": _LEFT_OF_A_RARE_ERROR * far, "mse": far**2, "width": of_a_width, "coverage": 0}

    def measure(name: str, top: Any, square: Any, count: str, scale: float, lowest: float, highest: float) -> bool:
        if plain[count] < 2 or not np.isfinite([top, square]).all():
            return False
        value, error = regressor.ratio(top, own[count], square)
        if is_better := scale * error < plain[f"{name}_mcse"] and lowest <= value <= highest:
            found[name] = scale * value
        error = scale * error if is_better else plain[f"{name}_mcse"]
        found[f"{name}_mcse"] = math.hypot(error, scale * unseen[name] / plain[count])
        return bool(is_better)

    if measure("bias", own["error"], own["square"], "used", unit, -np.inf, np.inf):
        found["mean"] = centre + found["bias"]
    if measure("mse", own["square"], own["fourth"], "used", unit**2, 0, np.inf):
        found["rmse"] = math.sqrt(found["mse"])
    measure("width", own["width"], own["width_square"], "intervals", unit, 0, np.inf)
    covered = own["intervals"] - own["too_low"] - own["too_high"]
    if measure("coverage", covered, covered, "intervals", 1, 0, 1):
        low = np.clip(regressor.ratio(own["too_low"], own["intervals"], own["too_low"])[0], 0, 1 - found["coverage"])
        found |= {"too_low": low, "too_high": 1 - found["coverage"] - low}
    return found


def measures(
    sums: RowSums,
    truth: float,
    centre: float,
    unit: float,
    *,
    has_mean: bool,
    has_mse: bool,
    two_sided: bool,
    regressor: Regressor | None = None,
    extremes: Any = None,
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
        unsteady = max(_MOST_ERROR_OF_A_WIDTH, _WILD_WIDTHS / np.sqrt(sums.intervals))
        no_width = np.isfinite(width) and (np.isinf(sums.width_square) or row["width_mcse"] > unsteady * row["width"])
        row |= _controlled(row, sums, regressor, centre, unit, extremes) if regressor else {}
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
    if no_width and not no_mean:
        note = "; ".join(filter(None, [note, "a few intervals were so wide that the mean width does not settle"]))
        withheld += ("width", "width_mcse")
    row |= dict.fromkeys(withheld, math.nan)
    if not math.isfinite(truth):
        note = "the truth has no finite value of it, so only the mean and the width are given"
        row |= {key: math.nan for key in row if key not in ("used", "mean", "intervals", "width", "width_mcse")}
    without_estimate = {
        status.label: int(sums.statuses[status]) for status in list(Status)[1:] if sums.statuses[status]
    }
    return row | {"statuses": without_estimate, "doubtful": int(sums.doubtful), "note": note}
