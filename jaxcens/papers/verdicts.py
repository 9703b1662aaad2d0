"""Setting a published figure beside ours."""

import math
import re
from decimal import Decimal
from typing import Any

STANDARD_ERRORS = 4
# The papers' own solvers stop at about this relative accuracy.
EXAMPLE_TOLERANCE = 1e-3


def verdict(published: str, ours: float | None, error: float | None) -> str:
    """`error` is the combined Monte Carlo standard error, or None for a worked example."""
    if not published:
        return "unpublished"
    if ours is None:
        return "unstable"
    last_digit = 10.0 ** int(Decimal(published).as_tuple().exponent) if float(published) else 0
    if error is None:
        allowed = max(last_digit, EXAMPLE_TOLERANCE * abs(ours))
    else:
        allowed = last_digit / 2 + STANDARD_ERRORS * error
    return "agrees" if abs(float(published) - ours) <= allowed else "differs"


def measured(row: dict[str, Any], measure: str, their_replicates: int) -> tuple[float | None, float | None]:
    """A study row's measure, and the standard error of its difference from a run of the paper's size."""
    name = measure.removesuffix("-percent")
    if row[name] is None:
        return None, None
    error = row["mse_mcse"] / (2 * row["rmse"]) if name == "rmse" else row[f"{name.replace('mean', 'bias')}_mcse"]
    if error is None:
        return None, None
    scale = 100 if measure.endswith("-percent") else 1
    return scale * row[name], scale * error * math.sqrt(1 + row["replicates"] / their_replicates)


def known_reason(figure: dict[str, Any], discrepancies: list[dict[str, str]]) -> str | None:
    """That of the first discrepancy whose patterns all match the figure's fields."""
    for known in discrepancies:
        if all(re.fullmatch(pattern, figure[field]) for field, pattern in known.items() if field != "reason"):
            return known["reason"]
    return None
