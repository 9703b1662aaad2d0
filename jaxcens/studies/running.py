"""Running one task: its kernels, and then others for the few replicates that did not converge or had too few rows."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.fitting.procedure import Procedure
from jaxcens.runtime.compiling import KEPT_KERNELS, KERNELS, Effort, Kernel, effort_for
from jaxcens.runtime.devices import devices_of, within_memory
from jaxcens.runtime.parallel import on_threads
from jaxcens.studies.kernel import Call, Layout, TrueValues, sum_blocks
from jaxcens.studies.tally import Tally, largest_of

# A retry searches one replicate at a time, for this many times as long as the first search.
_COST_OF_A_RETRY = 20
_RETRIED_AT_ONCE = 32
# A fine grid costs as much in an idle lane as in one that is needed, and its large arrays suit NumPy.
_GRIDS_AT_ONCE = 2


class Part(NamedTuple):
    """One kernel's share of a cell: `rows` says which of the cell's it fills."""

    layout: Layout
    call: Call
    rows: np.ndarray

    def kernel(self, device: Any = None) -> Kernel:
        title = ", ".join(dict.fromkeys(procedure.title for procedure in self.call.procedures))
        return Kernel(sum_blocks, self.layout, self.layout.effort, title=title).on(self.layout.device, device)

    @property
    def places(self) -> list[np.ndarray]:
        """For each slot, the places of its rows among this part's."""
        return np.split(np.arange(len(self.rows)), np.cumsum([slot.rows for slot in self.layout.slots])[:-1])

    def with_effort(self, effort: int) -> "Part":
        """Return the same part, compiled at least that hard."""
        return self._replace(layout=self.layout._replace(effort=max(self.layout.effort, Effort(effort))))

    def of_slots(self, kept: Sequence[int]) -> "Part":
        """Return the part that runs only these slots."""
        own, slots = np.concatenate([self.places[i] for i in kept]), tuple(self.layout.slots[i] for i in kept)
        procedures, true_values = tuple(self.call.procedures[i] for i in kept), self.call.true_values
        call = self.call._replace(procedures=procedures, true_values=jax.tree.map(lambda x: x[own], true_values))
        return Part(self.layout._replace(slots=slots), call._replace(idle=call.idle[list(kept)]), self.rows[own])

    def in_memory(self, use: Callable[["Part"], Any]) -> Any:
        """`use(part)`, with its blocks sliced as thinly as the device's memory demands."""
        layout = self.layout
        return within_memory(
            lambda size: use(self._replace(layout=layout._replace(slices=layout.block // size))), layout.block
        )


def block_on_a_gpu(procedures: Iterable[Procedure], units: int) -> int:
    return min(procedure.block_on_a_gpu(units) for procedure in procedures)


class Task(NamedTuple):
    """Replicates `first` up to `end` of one cell. It holds no JAX array, so it can be sent to another process.

    `cases` counts the terms that can stop its test. `planned` counts the replicates of all cells with its kernels.
    """

    first: int
    end: int
    parts: tuple[Part, ...]
    true_values: TrueValues
    cases: int
    planned: int
    retries: bool = True

    @property
    def longest(self) -> int:
        """The most replicates that one call of each of its kernels takes."""
        return min(part.layout.block * part.layout.blocks for part in self.parts)


def efforts_kept(tasks: Sequence[Task]) -> list[list[int]]:
    """For each part of each task, return the greatest effort with which its kernel has been compiled already."""
    known: dict[Any, int] = {}

    def best(part: Part) -> int:
        if (key := (part.layout, jax.tree.structure(part.call))) not in known:
            better = (x for x in (Effort.TUNED, Effort.WIDE) if x > part.layout.effort and part.layout.device == "cpu")
            kept = (x for x in better if KERNELS.is_kept(part.with_effort(x).kernel(), part.call))
            known[key] = int(next(kept, part.layout.effort))
        return known[key]

    return [list(map(best, task.parts)) for task in tasks]


def with_efforts(task: Task, efforts: Sequence[int]) -> Task:
    return task._replace(parts=tuple(map(Part.with_effort, task.parts, efforts)))


def compile_ahead(tasks: Iterable[Task], threads: int | None) -> None:
    """Neighbouring tasks share a kernel, so in the run itself all threads would wait while one compiles it."""
    parts = (part for task in tasks for part in task.parts)
    placed = ((part, device) for part in parts for device in devices_of(part.layout.device))
    distinct = {(part.layout, device, jax.tree.structure(part.call)): (part, device) for part, device in placed}

    def compile_one(job: tuple[Part, Any]) -> None:
        job[0].in_memory(lambda part: KERNELS.get(part.kernel(job[1]), part.call))

    list(on_threads(compile_one, list(distinct.values())[: KEPT_KERNELS // 2], threads))


def _for_a_few(part: Part, expected: float) -> Part:
    """Laid out for replicates that will be chosen. All the tasks together are `expected` to choose so many."""
    layout, call = part.layout, part.call
    work = expected * call.scheme.units_on_test * sum(one.cost for one in call.procedures)
    block, effort = min(_RETRIED_AT_ONCE, layout.block), min(layout.effort, effort_for(work).for_many_lanes)
    if effort == Effort.QUICK and all(one.estimator.has_a_grid for one in call.procedures):
        block, effort = min(_GRIDS_AT_ONCE, block), Effort.NONE
    if layout.device == "gpu":
        block, effort = block_on_a_gpu(call.procedures, call.scheme.units_on_test), layout.effort
    chosen = call._replace(first=np.int64(0), chosen=np.zeros(block, np.int32))
    return Part(layout._replace(block=block, blocks=1, effort=effort), chosen, part.rows)


def more_thorough(part: Part, i: int, expected: float = 0) -> Part | None:
    """For the replicates that slot i loses."""
    if (thorough := part.call.procedures[i].thorough()) is None:
        return None
    alone = part.of_slots([i])
    layout = alone.layout._replace(slots=(alone.layout.slots[0]._replace(model=0, priors=0, resamples=0),))
    return _for_a_few(
        Part(layout, alone.call._replace(procedures=(thorough,)), alone.rows), expected * _COST_OF_A_RETRY
    )


def lengthened(part: Part, expected: float = 0) -> Part | None:
    """For the replicates that overflow its scheme."""
    if not (scheme := part.call.scheme).is_shortened:
        return None
    return _for_a_few(part._replace(call=part.call._replace(scheme=scheme.lengthened())), expected)


def _tallies(part: Part, task: Task, counts_the_tests: bool) -> Iterator[Tally]:
    """Each with all of the cell's rows. Every kernel draws the same tests, so only one gives an account of them."""
    tally, not_converged = part.in_memory(lambda sliced: sliced.kernel()(sliced.call))

    def placed(values: np.ndarray) -> np.ndarray:
        every = np.zeros((len(task.true_values.truth), *values.shape[1:]))
        every[part.rows] = values
        return every

    cell = tally.cell._replace(cases=tally.cell.cases[: task.cases])
    cell = cell if counts_the_tests else jax.tree.map(np.zeros_like, cell)
    yield Tally(jax.tree.map(placed, tally.rows), cell, placed(largest_of(tally.extremes)))
    for i in np.flatnonzero(not_converged.any((0, 2))).tolist() if not_converged.any() else ():
        places, overflowed = part.call.first + np.flatnonzero(not_converged[:, i]), i == len(part.layout.slots)
        replicates = (places if part.call.chosen is None else part.call.chosen[places]).astype(np.int32)
        # One replicate that did not converge says little of how many others will not.
        expected = (len(places) - 1) * task.planned / (task.end - task.first)
        if again := lengthened(part, expected) if overflowed else task.retries and more_thorough(part, i, expected):
            for chosen in np.split(replicates, range(block := again.layout.block, len(replicates), block)):
                call = again.call._replace(end=np.int64(len(chosen)), chosen=np.resize(chosen, block))
                yield from _tallies(again._replace(call=call), task, counts_the_tests and overflowed)


def run_task(task: Task) -> Tally:
    limits: dict[str, Any] = {"first": np.int64(task.first), "end": np.int64(task.end)}
    parts = (part._replace(call=part.call._replace(**limits)) for part in task.parts)
    tallies = (tally for i, part in enumerate(parts) for tally in _tallies(part, task, counts_the_tests=i == 0))
    return functools.reduce(Tally.merged, tallies)
