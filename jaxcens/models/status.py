"""What became of one estimate. Estimators return these codes instead of raising, so that they run in batches."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """What became of one estimate. Estimators return these codes instead of raising, so that they run in batches.

    Examples:
        >>> import jaxcens as jc
        >>> jc.Status(int(jc.mle(jc.Exponential, jc.Sample.from_times([5.0], failed=[0])).status)).label
        'no-failures'
    """

    CONVERGED = 0
    NO_FAILURES = 1
    NO_SURVIVAL = 2
    ONLY_FAILURE_IS_LAST = 3
    FAILURES_TIED = 4
    ONE_TIME_FITS_ALL = 5
    NO_TREND = 6
    NOT_CONVERGED = 7
    INVALID_DATA = 8
    OUT_OF_RANGE = 9
    IMPROPER_POSTERIOR = 10
    NO_MOMENT = 11
    BEST_IS_A_LIMIT = 12
    UNBOUNDED = 13
    TOO_FEW_POINTS = 14
    DEGENERATE = 15

    @property
    def label(self) -> str:
        """The name used in results and JSON, such as `no-failures`."""
        return self.name.lower().replace("_", "-")

    @property
    def reason(self) -> str:
        return _REASONS[self]

    @property
    def message(self) -> str:
        """The reason, with its usual cure."""
        return f"{self.reason} {_CURES[self]}" if self in _CURES else self.reason


_FIX_SHAPE = "Fix the shape, or fit a one-parameter family."
_CURES = {
    Status.ONLY_FAILURE_IS_LAST: _FIX_SHAPE,
    Status.FAILURES_TIED: _FIX_SHAPE,
    Status.ONE_TIME_FITS_ALL: _FIX_SHAPE,
    Status.NO_TREND: _FIX_SHAPE,
    Status.UNBOUNDED: "Use the method mps.",
    Status.DEGENERATE: "Fix a parameter, or fit a simpler family.",
}
_REASONS = {
    Status.CONVERGED: "the estimate was found.",
    Status.NO_FAILURES: "the MLE does not exist: no unit failed, so the likelihood grows with the scale without end.",
    Status.NO_SURVIVAL: (
        "the MLE does not exist: no unit is known to have survived any length of time, so the likelihood grows as "
        "the scale shrinks to 0."
    ),
    Status.ONLY_FAILURE_IS_LAST: (
        "the MLE does not exist: the only failure is also the last time on record, so the likelihood grows with "
        "the shape without end."
    ),
    Status.FAILURES_TIED: (
        "the MLE does not exist: all failures are tied and no unit outlived them, so the likelihood grows with the "
        "shape without end."
    ),
    Status.ONE_TIME_FITS_ALL: (
        "the MLE does not exist: one single lifetime agrees with every row, so nothing in the data measures the spread."
    ),
    Status.NO_TREND: (
        "the MLE does not exist: each unit was inspected once and the share failed does not rise with time, so the "
        "likelihood grows as the shape shrinks to 0."
    ),
    Status.NOT_CONVERGED: (
        "no estimate was found: the search reached no point with a zero score and a positive definite information."
    ),
    Status.INVALID_DATA: "a count is negative or not a number, or a time lies where the family has no likelihood.",
    Status.BEST_IS_A_LIMIT: (
        "the MLE does not exist: the likelihood keeps rising towards the end of the parameters' range, where this "
        "family turns into a simpler one."
    ),
    Status.UNBOUNDED: (
        "the MLE does not exist: the density is infinite at the end of the support, as with a shape below 1, so the "
        "likelihood grows without bound as that end nears a failure."
    ),
    Status.DEGENERATE: (
        "no estimate was found: the likelihood rises towards a degenerate member of the family, as when a power goes "
        "to 0 and the distribution ends abruptly at one of the data."
    ),
    Status.TOO_FEW_POINTS: "no line can be drawn: it needs exact failures at two different times. Use mle.",
    Status.OUT_OF_RANGE: (
        "no estimate was found: an approximation left the allowed range (use mle or quadrature), or the family's "
        "formula gives no number there (if its support ends, define support(self))."
    ),
    Status.IMPROPER_POSTERIOR: (
        "the posterior does not exist: with this improper prior, these data leave it improper too. Give each "
        "parameter a proper prior."
    ),
    Status.NO_MOMENT: (
        "the posterior moment that this loss needs does not exist, or rests on a tail too far out to compute. The "
        "median (the absolute loss) always exists."
    ),
}


def first_fault(*faults: tuple[Any, Any]) -> Array:
    """The code of the first (condition, code) pair that holds, elementwise, or CONVERGED."""
    status = jnp.int32(Status.CONVERGED)
    for holds, code in reversed(faults):
        status = jnp.where(holds, jnp.asarray(code, jnp.int32), status)
    return status


def unless(status: Array, *faults: tuple[Any, Any]) -> Array:
    """`status` where it is already a fault, and the first of the further faults elsewhere."""
    return first_fault((status != Status.CONVERGED, status), *faults)


def over_groups(status: Array) -> Array:
    """A sample has an estimate only if each of its groups, on the first axis, has one."""
    return jnp.take_along_axis(status, jnp.argmax(status != Status.CONVERGED, axis=0)[None], axis=0)[0]
