"""What a fit to measurements reports beside its estimates, and what it warns of."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcens.data.readings import rows_before
from jaxcens.data.record import Record
from jaxcens.families.degradation.base import START, THRESHOLD, errors_of
from jaxcens.fitting.estimates import Estimates
from jaxcens.fitting.solution import Solution
from jaxcens.fitting.wear_residuals import own_models, residual_checks, residuals_of_readings
from jaxcens.models.model import Model
from jaxcens.runtime.settings import own_settings
from jaxcens.support.tables import p_text

# A check speaks up only below this p-value, since there are several.
SIGNIFICANT = 0.01
CLAIMS = {
    "shape": "the scatter has the model's shape",
    "course": "the readings follow the model's course in time",
    "serial": "a unit's residuals are independent",
    "units": "the units wear alike",
    "levels": "the levels follow the formula",
}
_FAR_OUT = 5.0


def direction_of(solution: Solution) -> float:
    """Return 1 if the threshold is above the start, and -1 if it is below."""
    with own_settings():
        return float(np.sign(np.sum(own_models(solution).direction)) or 1)


def has_crossed(solution: Solution, rows: Record) -> np.ndarray:
    """Mark the readings that are at the threshold or beyond it."""
    direction, side = direction_of(solution), 0 if rows.side is None else rows.side
    return (direction * (rows.value - solution.model.fixed[THRESHOLD]) >= 0) & (direction * side >= 0)  # type: ignore[no-any-return]


def units_that_crossed(solution: Solution) -> np.ndarray:
    """Count, in each of the model's groups, the units that have such a reading."""
    rows = solution.record
    crossed = rows.take(has_crossed(solution, rows))
    if crossed.specimen is not None:
        crossed = crossed.take(np.unique(crossed.specimen, return_index=True)[1])
    return np.bincount(crossed.group, crossed.count, len(rows.labels) or 1).astype(int)


def failures_so_far(solution: Solution) -> int:
    """Count the units that have failed, whether their lives were seen or their wear."""
    return int(units_that_crossed(solution).sum() if solution.family.traits.degradation else solution.sample.failures)


def independent_counts(solution: Solution) -> np.ndarray:
    """Count what the limits rest on: the values of the random effects' variable, or else each group's readings."""
    if solution.model.lots:
        return np.array([len(solution.model.design.lots)])
    rows = solution.record
    return np.bincount(rows.group, rows.count * ((rows.lower > 0) | (solution.family.traits.degradation == "path")))


def of_readings(fit: Estimates, of_formulas: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that a fit to measurements adds to its document, or corrects there."""
    solution, family = fit.solution, fit.solution.family
    rows, crossed = solution.record, units_that_crossed(solution)
    readings = np.bincount(rows.group, rows.count).astype(int)
    units = (
        readings
        if rows.specimen is None
        else np.bincount(np.unique([rows.group, rows.specimen], axis=1)[0].astype(int))
    )
    found: dict[str, Any] = {
        "failures": int(crossed.sum()),
        "exact_failures": 0,
        "readings": rows.units,
        "censored_readings": 0 if rows.side is None else int(rows.count[rows.side != 0].sum()),
        "measure": (solution.source and solution.source.value_label) or None,
        "threshold": solution.model.fixed[THRESHOLD],
        "destructive": rows.specimen is None,
        "errors": errors_of(family),
        "residual_checks": residual_checks(solution),
    }

    def recounted(own: list[dict[str, Any]], index: Any) -> list[dict[str, Any]]:
        counts = {
            name: np.bincount(index, x) for name, x in (("n", units), ("failures", crossed), ("readings", readings))
        }
        return [row | {name: int(x[i]) for name, x in counts.items()} for i, row in enumerate(own)]

    groups = np.arange(len(readings))
    if "levels" in of_formulas:
        found["levels"] = recounted(of_formulas["levels"], groups)
    if lots := of_formulas.get("lots"):
        index = groups if (own := solution.model.clusters.index) is None else own
        first, *others = (x | {"effects": recounted(x["effects"], index)} for x in (lots, *lots.get("further", ())))
        found["lots"] = first | ({"further": others} if others else {})
    return found


def _cure(name: str, test: dict[str, float], model: Model) -> str:
    is_process = model.family.traits.degradation == "process"
    speed = "life" if model.family.form.stretched else "rate"  # type: ignore[attr-defined]
    return {
        "shape": "Look for a wrong reading, and let compare rank the other models",
        "course": "Free the power, or try another path" if "power" in model.fixed else "Try another path, or your own",
        "serial": "Readings with an error of their own do that, so try a path"
        if test["statistic"] < 0
        else "The limits are then too narrow. Try "
        + ("a path of another shape, or a process" if not is_process else "a random effect, or another clock"),
        "units": f"The early failures are then put too late. Add (1|unit) to the formula for {speed}",
        "levels": "Try another term, or look for a level that wears in another way",
    }[name]


def doubts_about_the_model(solution: Solution, checks: dict[str, dict[str, float]] | None = None) -> Iterator[str]:
    """Warn of each of the residuals' checks that fails, and of readings that the model may have misread."""
    rows, checks = solution.record, residual_checks(solution) if checks is None else checks
    failed = {name: test for name, test in checks.items() if test["p_value"] < SIGNIFICANT}
    for name, test in failed.items():
        if name != "serial" or "units" not in failed:  # units that differ explain that too
            doubt = f"the residuals speak against the claim that {CLAIMS[name]} ({p_text(test['p_value'])})"
            yield f"{doubt}. {_cure(name, test, solution.model)}."
    at_zero = rows.take(rows.lower == 0).value
    assert at_zero is not None
    if solution.family.traits.degradation == "path" and len(at_zero) > 2 and not np.ptp(at_zero):
        yield (
            f"every reading at time 0 is exactly {at_zero[0]:g}, as if by definition, yet each was fitted as having an "
            "error. That makes sigma too small. Leave those rows out with --without, and hold the start with --start."
        )
    if solution.family.traits.degradation == "process" and not len(at_zero) and rows.specimen is not None:
        z, is_first = residuals_of_readings(solution, rows)["lower"], rows_before(rows) < 0
        if (~is_first).sum() > 2 and abs(z[is_first].mean() - z[~is_first].mean()) > _FAR_OUT * z[
            ~is_first
        ].std() / np.sqrt(min(is_first.sum(), 4)):
            yield (
                f"the first readings lie far from where a start of {solution.model.fixed[START]:g} would put them. If "
                "the units began at another value, give it with --start."
            )
