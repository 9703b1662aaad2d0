"""The compiled heart of a study: simulate a block, fit it, add it to the sums, and go on to the next."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.estimators.base import Experiment, Summary
from jaxcens.families import Family
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.quantities import Quantity
from jaxcens.models.simulation import draw_observations
from jaxcens.models.status import Status
from jaxcens.numerics.vector import column
from jaxcens.runtime.compiling import KEPT_KERNELS, KERNELS, Kernel
from jaxcens.runtime.parallel import devices_of, on_threads, own_device
from jaxcens.schemes import Scheme
from jaxcens.studies.tally import CellSums, RowSums, Tally

_MOST_EXTREMES = 2048


class Layout(NamedTuple):
    """What a compilation depends on, beside the kinds of scheme, family and procedure.

    `columns` lists, for each procedure, its quantities and the groups reported for each.
    """

    block: int
    small_job: bool
    columns: tuple[tuple[tuple[Quantity, tuple[int, ...]], ...], ...]
    device: str
    precision: str


class Targets(NamedTuple):
    """For each row: the true value, and the centre and unit of its errors."""

    truth: Any
    centre: Any
    unit: Any


class Task(NamedTuple):
    """Replicates `first` up to `end` of one cell. It holds no JAX array, so it can be sent to another process."""

    layout: Layout
    stream: Any
    first: Any
    end: Any
    truth: Family
    scheme: Scheme
    procedures: tuple[Procedure, ...]
    targets: Targets


def _of_groups(lanes: Array, groups: tuple[int, ...]) -> Array:
    """A quantity is reported for one group or for all."""
    return lanes[groups[0] : groups[-1] + 1]


def _analysed(layout: Layout, task: Task, replicates: Array) -> tuple[Summary, Array, Array, Array]:
    """Each row's summary, and each test's failures, duration and stopping case."""
    experiment, rows = Experiment(task.scheme, task.stream, replicates, drawn=True), []
    drawn = functools.cache(
        lambda real_line: draw_observations(task.scheme, task.stream, replicates, task.truth, real_line)
    )
    for procedure, columns in zip(task.procedures, layout.columns, strict=True):
        data, duration, case = drawn(procedure.model.family._real_line and task.truth._real_line)
        estimate = procedure.estimate(data, experiment)
        if task.truth._real_line:  # a negative life has no likelihood in a family of positive ones
            estimate = estimate.checked(procedure.model, data)
        summaries = procedure.summarise(data, experiment, estimate, [quantity for quantity, _ in columns])
        for summary, (_, groups) in zip(summaries, columns, strict=True):
            rows.append(jax.tree.map(lambda x, g=groups: _of_groups(jnp.atleast_2d(x), g), summary))
    return Summary(*map(jnp.concatenate, zip(*rows, strict=True))), jnp.atleast_2d(data.failures).sum(0), duration, case


def _as(dtype: Any, tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def _block(layout: Layout, task: Task, replicates: Array) -> tuple[RowSums, CellSums, Array]:
    """Each replicate's own terms of the sums, in float64, on the last axis."""
    if layout.precision == "float32":
        narrow = jax.tree.map(lambda x: x.astype(jnp.int32) if x.dtype == jnp.int64 else x, _as(jnp.float32, task))
        with jax.enable_x64(False):
            outcome = jax.jit(_analysed, static_argnums=0)(layout, narrow, replicates)
    else:
        outcome = _analysed(layout, task, replicates)
    found, failures, duration, case = _as(jnp.float64, outcome)
    live = replicates < task.end
    used = live & (found.status == Status.CONVERGED)
    limited = live & (found.lower <= found.upper)
    truth, centre, unit = (column(values, found.value) for values in task.targets)
    error = jnp.where(used, (found.value - centre) * (1 / unit), 0)
    width = jnp.where(limited, (found.upper - found.lower) * (1 / unit), 0)
    row_sums = RowSums(
        error,
        error**2,
        error**4,
        intervals=limited,
        doubtful=live & found.doubtful,
        width=width,
        width_square=width**2,
        too_low=limited & (found.upper < truth),
        too_high=limited & (found.lower > truth),
        statuses=live & (found.status[:, None] == jnp.arange(len(Status), dtype=jnp.int32)[:, None]),
    )
    cell_sums = CellSums(
        failures=jnp.where(live, failures, 0),
        duration=jnp.where(live, duration, 0),
        cases=live & (case == column(np.arange(len(task.scheme._cases)), error)),
    )
    return row_sums, cell_sums, jnp.abs(error)


def sum_blocks(layout: Layout, task: Task) -> Tally:
    def terms(block: Any) -> Tally:
        replicates = (task.first + block * layout.block).astype(jnp.int32) + jnp.arange(layout.block, dtype=jnp.int32)
        return Tally(*_block(layout, task, replicates))

    def add(block: Any, sums: Tally) -> Tally:
        new = terms(block)
        rows, cell = jax.tree.map(lambda old, term: old + term.astype(old.dtype), sums[:2], new[:2])
        return Tally(rows, cell, jnp.maximum(sums.extremes, new.extremes))

    def zeros(shape: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros(shape.shape, jnp.int32 if shape.dtype == bool else jnp.float64)

    terms = jax.jit(terms)  # traced once, for its shapes and for the loop
    blocks = -((task.first - task.end) // layout.block)
    sums = lax.fori_loop(0, blocks, add, jax.tree.map(zeros, jax.eval_shape(terms, blocks)))
    rows, cell = jax.tree.map(lambda x: x.sum(axis=-1, dtype=jnp.float64), sums[:2])
    return Tally(rows, cell, sums.extremes.reshape(len(sums.extremes), -1, min(layout.block, _MOST_EXTREMES)).max(1))


def _kernel_of(task: Task, device: Any) -> tuple[Kernel, Task]:
    return Kernel(sum_blocks, task.layout, task.layout.small_job, device), task._replace(layout=None)  # type: ignore[arg-type]


def _sums(task: Task) -> Tally:
    kernel, arguments = _kernel_of(task, own_device(task.layout.device))
    return kernel(arguments)


def compile_ahead(tasks: Iterable[Task], threads: int | None) -> None:
    """Neighbouring tasks share a kernel, so in the run itself all threads would wait while one compiles it."""
    calls = (_kernel_of(task, device) for task in tasks for device in devices_of(task.layout.device))
    distinct = {(kernel, jax.tree.structure(arguments)): (kernel, arguments) for kernel, arguments in calls}
    list(on_threads(lambda call: KERNELS.get(*call), list(distinct.values())[: KEPT_KERNELS // 2], threads))


def run_task(task: Task) -> Tally:
    """Run it again, more thoroughly, for as long as an estimator loses replicates and has a more thorough form."""
    ends = np.cumsum([sum(len(groups) for _, groups in columns) for columns in task.layout.columns])
    while True:
        tally = _sums(task)
        lost = np.split(tally.rows.statuses[:, Status.NOT_CONVERGED], ends[:-1])
        better = [
            procedure.thorough() if rows.any() else None for procedure, rows in zip(task.procedures, lost, strict=True)
        ]
        if not any(better):
            return tally.trimmed()
        task = task._replace(procedures=tuple(new or old for new, old in zip(better, task.procedures, strict=True)))
