"""Running one task: its kernels, and then a more thorough one for the few replicates that they lost."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.runtime.compiling import KEPT_KERNELS, KERNELS, Kernel, effort_for
from jaxcens.runtime.parallel import devices_of, on_threads, own_device
from jaxcens.studies.kernel import Call, Layout, Targets, sum_blocks
from jaxcens.studies.tally import Tally

# A retry searches one replicate at a time, for this many times as long as the first search.
_COST_OF_A_RETRY = 20
_RETRIED_AT_ONCE = {"cpu": 32, "gpu": 2**12}


class Part(NamedTuple):
    """One kernel's share of a cell: `rows` says which of the cell's it fills."""

    layout: Layout
    call: Call
    rows: np.ndarray

    def kernel(self, device: Any) -> Kernel:
        title = ", ".join(dict.fromkeys(procedure.title for procedure in self.call.procedures))
        return Kernel(sum_blocks, self.layout, self.layout.effort, device, title)


class Task(NamedTuple):
    """Replicates `first` up to `end` of one cell. It holds no JAX array, so it can be sent to another process.

    `cases` counts the terms that can stop its test. `planned` counts the replicates of all cells with its kernels.
    """

    first: int
    end: int
    parts: tuple[Part, ...]
    targets: Targets
    cases: int
    planned: int
    retries: bool = True

    @property
    def longest(self) -> int:
        """The most replicates that one call of its kernels takes."""
        return self.parts[0].layout.block * self.parts[0].layout.blocks


def compile_ahead(tasks: Iterable[Task], threads: int | None) -> None:
    """Neighbouring tasks share a kernel, so in the run itself all threads would wait while one compiles it."""
    parts = (part for task in tasks for part in task.parts)
    calls = ((part.kernel(device), part.call) for part in parts for device in devices_of(part.layout.device))
    distinct = {(kernel._replace(title=""), jax.tree.structure(call)): (kernel, call) for kernel, call in calls}
    list(on_threads(lambda call: KERNELS.get(*call), list(distinct.values())[: KEPT_KERNELS // 2], threads))


def _retries(part: Part, lost: np.ndarray, scale: float) -> Iterator[Part]:
    """For the replicates that each slot lost. All the tasks together are expected to lose `scale` times as many."""
    layout, call, ends = part.layout, part.call, np.cumsum([slot.rows for slot in part.layout.slots])
    for i, (slot, procedure) in enumerate(zip(layout.slots, call.procedures, strict=True)):
        places = call.first + np.flatnonzero(lost[:, i])
        if not len(places) or (thorough := procedure.thorough()) is None:
            continue
        replicates = (places if call.chosen is None else call.chosen[places]).astype(np.int32)
        # One lost replicate in a task says little of how many all will lose.
        work = (len(places) - 1) * scale * call.scheme._units * procedure.cost * _COST_OF_A_RETRY
        block, own = min(_RETRIED_AT_ONCE[layout.device], layout.block), slice(ends[i] - slot.rows, ends[i])
        effort = min(layout.effort, effort_for(work))
        alone = layout._replace(block=block, blocks=1, effort=effort, slots=(slot._replace(model=0, priors=0),))
        again = call._replace(
            first=np.int64(0), procedures=(thorough,), targets=jax.tree.map(lambda x, rows=own: x[rows], call.targets)
        )
        for chosen in np.split(replicates, range(block, len(replicates), block)):
            yield Part(
                alone, again._replace(end=np.int64(len(chosen)), chosen=np.resize(chosen, block)), part.rows[own]
            )


def _tallies(part: Part, task: Task) -> Iterator[Tally]:
    """Each with all of the cell's rows."""
    tally, lost = part.kernel(own_device(part.layout.device))(part.call)

    def placed(values: np.ndarray) -> np.ndarray:
        every = np.zeros((len(task.targets.truth), *values.shape[1:]))
        every[part.rows] = values
        return every

    yield Tally(jax.tree.map(placed, tally.rows), tally.cell, placed(tally.extremes))
    for retry in _retries(part, lost, task.planned / (task.end - task.first)) if task.retries and lost.any() else ():
        yield from _tallies(retry, task)


def run_task(task: Task) -> Tally:
    limits: dict[str, Any] = {"first": np.int64(task.first), "end": np.int64(task.end)}
    parts = (part._replace(call=part.call._replace(**limits)) for part in task.parts)
    tallies = [tally for part in parts for tally in _tallies(part, task)]
    # Every kernel draws the same tests, so the first one's account of them is the whole.
    cell = tallies[0].cell._replace(cases=tallies[0].cell.cases[: task.cases])
    return (
        functools.reduce(Tally.merged, (tally._replace(cell=cell) for tally in tallies))._replace(cell=cell).trimmed()
    )
