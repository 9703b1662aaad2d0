"""Whether a row's errors have a mean and an MSE at all, judged from bounds and from the largest errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxcens.bayes.lindley import Lindley
from jaxcens.families.ranges import Range
from jaxcens.intervals.wald import NoInterval
from jaxcens.models.quantities import Estimand
from jaxcens.models.status import Status
from jaxcens.runtime.compiling import effort_for
from jaxcens.studies.design import Analysis, Cell
from jaxcens.studies.running import Part, Task, block_on_a_gpu
from jaxcens.studies.tally import Tally

_ENOUGH_FOR_TAILS = 1000
# The k-th moment exists if the tail index is above k. The margin covers the noise in estimating the index.
_TAIL_MARGIN = 1.125
_MOST_RELATIVE_ERROR = 0.25
# A small study cannot tell an index of 2 from one of 5. Between these estimates, more replicates decide.
_IN_DOUBT = (0.6, 3.0)
_DECIDING_REPLICATES = 64_000
_MOST_DECIDING_WORK = 2**23


class Tail(NamedTuple):
    has_mean: bool = True
    has_mse: bool = True
    in_doubt: bool = False


def _is_finite(allowed: Range) -> bool:
    return math.isfinite(allowed.highest - allowed.lowest)


def _is_bounded(analysis: Analysis, quantity: Estimand) -> bool:
    """Whether its estimates lie between two fixed numbers, so that every moment exists."""
    ends, priors = (
        analysis.procedure.model.family.traits.support[:2],
        getattr(analysis.procedure.estimator, "priors", ()),
    )
    if quantity.kind in ("mean", "quantile"):
        return all(end.is_finite and not end.moved_by for end in ends)  # type: ignore[attr-defined]
    name = quantity.argument if quantity.kind == "parameter" else quantity.kind
    is_free = isinstance(analysis.procedure.estimator, Lindley) or analysis.procedure.loss.weight
    confined = not is_free and any(prior.target == name and _is_finite(prior.reach) for prior in priors)
    return confined or _is_finite(quantity.range)


def tail_index(extremes: np.ndarray, used: int) -> float:
    """Hill's estimate of a in P(|error| > x) ~ x^-a, from the largest errors in ascending order."""
    top = extremes[extremes > 0][-max(used // 600, 25) - 1 :]
    if used < _ENOUGH_FOR_TAILS or len(top) < 25:
        return math.inf
    return 1 / max(float(np.mean(np.log(top[1:] / top[0]))), 1e-300)


@np.errstate(all="ignore")
def _tail(tally: Tally, row: int) -> Tail:
    used, extremes = int(tally.rows.statuses[row, Status.CONVERGED]), tally.extremes[row]
    if used < _ENOUGH_FOR_TAILS:
        return Tail()
    index, square, fourth = tail_index(extremes, used), tally.rows.square[row], tally.rows.fourth[row]
    # One replicate that moves the mean by as much as a typical large error shows a tail too rare for the index.
    lone_giant = extremes[-1] / used > _MOST_RELATIVE_ERROR * np.median(extremes) > 0
    has_mean = not (index < _TAIL_MARGIN or lone_giant)
    unsteady = fourth / square**2 - 1 / used > _MOST_RELATIVE_ERROR**2
    in_doubt = index > _IN_DOUBT[0] and (index < _IN_DOUBT[1] or unsteady or lone_giant)
    # Replicates whose estimate ran off altogether confirm that those beside them have no mean.
    in_doubt &= has_mean or not tally.rows.statuses[row, Status.BEST_IS_A_LIMIT]
    return Tail(has_mean, has_mean and not (index < 2 * _TAIL_MARGIN or unsteady), in_doubt)


def tails_of(cell: Cell, tally: Tally) -> list[Tail]:
    """One for each of the cell's rows."""
    bounded = [
        _is_bounded(one, asked.quantity) for one in cell.analyses for asked in one.requests for _ in asked.columns
    ]
    return [Tail() if is_bounded else _tail(tally, row) for row, is_bounded in enumerate(bounded)]


def _work(cell: Cell) -> float:
    return cell.scheme.units_on_test * sum(analysis.procedure.fitting_cost for analysis in cell.analyses)


def deciding_task(cell: Cell, whole: Task) -> Task | None:
    """For a tail in doubt: the next replicates, as far as they are cheap. They count for nothing but the tails."""
    end = min(_DECIDING_REPLICATES, whole.end + int(_MOST_DECIDING_WORK // _work(cell)))
    if end <= whole.end:
        return None

    def without_costly_limits(part: Part) -> Part:
        cheap = tuple(
            one.with_interval(NoInterval.name) if one.interval_method.cost else one for one in part.call.procedures
        )
        layout = part.layout
        if layout.device == "gpu":
            layout = layout._replace(block=block_on_a_gpu(cheap, part.call.scheme.units_on_test))
        layout = layout._replace(blocks=-(-_DECIDING_REPLICATES // layout.block))
        return Part(layout, part.call._replace(procedures=cheap), part.rows)

    is_costly = any(analysis.procedure.interval_method.cost for analysis in cell.analyses)
    parts = tuple(map(without_costly_limits, whole.parts)) if is_costly else whole.parts
    return whole._replace(first=whole.end, end=end, parts=parts, retries=False)


def with_enough_effort(tasks: dict[int, Task], cells: list[Cell]) -> dict[int, Task]:
    """The deciding tasks together can be far more work than the study was compiled for."""
    effort = effort_for(sum((task.end - task.first) * _work(cells[i]) for i, task in tasks.items()) / 2)

    def raised(part: Part) -> Part:
        return part._replace(layout=part.layout._replace(effort=max(effort, part.layout.effort)))

    return {i: task._replace(parts=tuple(map(raised, task.parts))) for i, task in tasks.items()}
