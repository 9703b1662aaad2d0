"""Splitting a study's cells into tasks."""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.families import Family
from jaxcens.models.quantities import Request
from jaxcens.numerics.streams import host_stream
from jaxcens.runtime.compiling import Kernel, is_small_job
from jaxcens.runtime.parallel import block_size
from jaxcens.studies.design import Analysis, Cell, Design
from jaxcens.studies.kernel import Layout, Targets, Task

# Enough work in a task that handing it to a thread costs nothing, and little enough to share out evenly.
_VALUES_IN_A_TASK = {"cpu": 2**21, "gpu": 2**27}


def _true_values(static: tuple[tuple[Request | None, ...], int], truth: Family) -> list[Any]:
    requests, groups = static
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, groups)[:, None], truth)
    return [
        jnp.broadcast_to(jnp.nan if asked is None else asked.quantity.value(lanes), (groups, 1)) for asked in requests
    ]


def _targets(cell: Cell) -> Targets:
    def of(analysis: Analysis) -> list[float]:
        values = Kernel(_true_values, (analysis.true_requests, len(cell.scheme._groups) or 1))(cell.truth)
        return [
            value[g, 0] for value, request in zip(values, analysis.requests, strict=True) for _, g in request.columns
        ]

    truth = np.array([value for analysis in cell.analyses for value in of(analysis)])
    centre = np.where(np.isfinite(truth), truth, 0)
    return Targets(truth, centre, np.where(centre == 0, 1, np.abs(centre)))


def whole_cells(design: Design, device: str = "cpu", precision: str = "float64") -> list[Task]:
    """One task for all of each cell. Cells that share a compilation pool their work to decide how hard to tune it."""
    kinds = [jax.tree.structure((cell.truth, cell.scheme)) for cell in design.cells]
    sharing, tasks = collections.Counter(kinds), []
    for cell, kind in zip(design.cells, kinds, strict=True):
        columns = tuple(
            tuple((r.quantity, tuple(g for _, g in r.columns)) for r in analysis.requests) for analysis in cell.analyses
        )
        reporting = sum(r.quantity.cost(a.procedure.model.family) for a in cell.analyses for r in a.requests)
        small_job = is_small_job(design.replicates * (cell.work + reporting) * sharing[kind], "study")
        layout = Layout(block_size(cell.work, device), small_job, columns, device, precision)
        procedures = tuple(analysis.procedure for analysis in cell.analyses)
        limits = np.int64(0), np.int64(design.replicates)
        scheme = jax.tree.map(np.asarray, cell.scheme)
        tasks.append(Task(layout, host_stream(design.seed), *limits, cell.truth, scheme, procedures, _targets(cell)))
    return tasks


def task_length(cell: Cell, whole: Task) -> int:
    """It depends on the cell and the kind of device alone, so the sums do too."""
    block = whole.layout.block
    return block * max(_VALUES_IN_A_TASK[whole.layout.device] // int(block * cell.work), 1)


def pieces(cell: Cell, whole: Task, first: int) -> Iterator[Task]:
    length = task_length(cell, whole)
    for start in range(first, whole.end, length):
        yield whole._replace(first=np.int64(start), end=min(np.int64(start + length), whole.end))
