"""Whether a row's errors have a mean and an MSE at all, judged from bounds and from the largest errors."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcens.bayes.lindley import Lindley
from jaxcens.families.ranges import Range
from jaxcens.intervals.wald import NoInterval
from jaxcens.models.status import Status
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.compiling import Effort, effort_for
from jaxcens.runtime.parallel import block_size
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
_MOST_DECIDING_WORK = 2**21
_WORTH_A_KERNEL = 2**25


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
    top = extremes[extremes > 0][-max(used // 250, 25) - 1 :]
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


class Deciding(NamedTuple):
    """Further replicates of one cell, which count for nothing but tails. After them, these `rows` are judged."""

    cell: int
    rows: np.ndarray
    task: Task


def _work(part: Part) -> float:
    return part.call.scheme.units_on_test * sum(procedure.fitting_cost for procedure in part.call.procedures)


def _for_rows(part: Part, rows: np.ndarray, replicates: int) -> Part:
    """Return the part itself if running all of it costs less than compiling again, or else what these rows need."""
    is_costly = any(procedure.interval_method.cost for procedure in part.call.procedures)
    needed = [i for i, own in enumerate(part.places) if np.isin(part.rows[own], rows).any()]
    if not is_costly and _work(part) * replicates <= _WORTH_A_KERNEL:
        used = (part.call.procedures[i] for i in needed)
        busy = [
            x for one in used for x in (one.estimator, one.estimator.builds_on(), one.estimator.gains_from(one.model))
        ]
        return part._replace(
            call=part.call._replace(idle=np.array([x.estimator not in busy for x in part.call.procedures]))
        )
    part = part.of_slots(needed)
    cheap, units = tuple(x.with_interval(NoInterval.name) for x in part.call.procedures), part.call.scheme.units_on_test
    breadth = max(procedure.breadth for procedure in cheap)
    block = block_on_a_gpu(cheap, units) if part.layout.device == "gpu" else block_size(units * breadth)
    effort = part.layout.effort if part.layout.device == "gpu" else Effort.QUICK
    layout = part.layout._replace(block=block, blocks=-(-_DECIDING_REPLICATES // block), effort=effort)
    return Part(layout, part.call._replace(procedures=cheap), part.rows)


def deciding_tasks(index: int, cell: Cell, whole: Task, in_doubt: Any = True) -> list[Deciding]:
    """Plan the next replicates for the rows that are `in_doubt`, as far as each one's own estimator is cheap.

    So a row is judged on the same replicates whatever else the study holds.
    """
    costs = [one.procedure.fitting_cost for one in cell.analyses for asked in one.requests for _ in asked.columns]
    affordable = _MOST_DECIDING_WORK // (cell.scheme.units_on_test * np.array(costs))
    affordable = np.where(affordable < _ENOUGH_FOR_TAILS, 0, affordable)
    ends, found = np.minimum(_DECIDING_REPLICATES, whole.end + affordable).astype(int), []
    for own in whole.parts:
        waiting = own.rows[(in_doubt & (ends > whole.end))[own.rows]]
        for first, end in itertools.pairwise([whole.end, *np.unique(ends[waiting]).tolist()]):
            part = _for_rows(own, waiting[ends[waiting] >= end], end - first)
            task = whole._replace(first=first, end=end, parts=(part,), retries=False)
            found.append(Deciding(index, waiting[ends[waiting] == end], task))
    return found


def with_enough_effort(every: list[Deciding]) -> list[Deciding]:
    """Raise the effort of kernels that were compiled the quick way, if the further replicates repay that."""
    quick = [task for *_, task in every if task.parts[0].layout.effort == Effort.QUICK]
    effort = effort_for(sum((task.end - task.first) * _work(task.parts[0]) for task in quick) / 2).for_many_lanes

    def raised(part: Part) -> Part:
        return part.with_effort(effort) if part.layout.effort == Effort.QUICK else part

    return [one._replace(task=one.task._replace(parts=tuple(map(raised, one.task.parts)))) for one in every]
