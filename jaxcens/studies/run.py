"""`study`: split each cell into tasks, run them on every core, and merge their sums in a fixed order."""

import collections
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens import user_code
from jaxcens.compiling import KERNELS, Kernel, is_brief
from jaxcens.errors import InputError, located
from jaxcens.families import Family
from jaxcens.numerics.streams import host_stream
from jaxcens.parallel import block_size, on_threads
from jaxcens.quantities import Request
from jaxcens.studies.cluster import on_scheduler
from jaxcens.studies.design import Analysis, Cell, Design, design_of, read_fields
from jaxcens.studies.kernel import Layout, Targets, Task, run_task
from jaxcens.studies.result import Study, summarise_cell
from jaxcens.studies.tally import Tally

# Enough work in a task that handing it to a thread costs nothing, and little enough to share out evenly.
_VALUES_IN_A_TASK = 2**21


def _true_values(static: tuple[tuple[Request | None, ...], int], truth: Family) -> list[Any]:
    requests, groups = static
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, groups)[:, None], truth)
    return [
        jnp.broadcast_to(jnp.nan if asked is None else asked.quantity.value(lanes), (groups, 1)) for asked in requests
    ]


def true_values(analysis: Analysis, truth: Family, groups: int) -> list[float]:
    values = Kernel(_true_values, (analysis.true_requests, groups or 1))(truth)
    return [value[g, 0] for value, request in zip(values, analysis.requests, strict=True) for _, g in request.columns]


def _whole_cell(cell: Cell, design: Design, stream: np.ndarray, brief: bool) -> Task:
    columns = [
        tuple((r.quantity, tuple(g for _, g in r.columns)) for r in analysis.requests) for analysis in cell.analyses
    ]
    truth = np.array(
        [x for analysis in cell.analyses for x in true_values(analysis, cell.truth, len(cell.scheme._groups))]
    )
    centre = np.where(np.isfinite(truth), truth, 0)
    return Task(
        Layout(block_size(cell.work), brief, tuple(columns)),
        stream,
        np.int64(0),
        np.int64(design.replicates),
        cell.truth,
        jax.tree.map(np.asarray, cell.scheme),
        tuple(analysis.procedure for analysis in cell.analyses),
        Targets(truth, centre, np.where(centre == 0, 1, np.abs(centre))),
    )


def _pieces(cell: Cell, whole: Task) -> range:
    """Where the cell's tasks start. The split depends on the cell alone, so the sums do too."""
    block = whole.layout.block
    return range(0, whole.end, block * max(_VALUES_IN_A_TASK // int(block * cell.work), 1))


def _whole_cells(design: Design) -> list[Task]:
    """Cells that share a compilation pool their work in deciding how much effort it deserves."""
    kinds = [jax.tree.structure((cell.truth, cell.scheme)) for cell in design.cells]
    sharing, stream = collections.Counter(kinds), host_stream(design.seed)
    return [
        _whole_cell(cell, design, stream, is_brief(design.replicates * cell.work * sharing[kind]))
        for cell, kind in zip(design.cells, kinds, strict=True)
    ]


def _tasks(cells: list[Cell], wholes: list[Task]) -> Iterator[Task]:
    for cell, whole in zip(cells, wholes, strict=True):
        starts = _pieces(cell, whole)
        for first in starts:
            yield whole._replace(first=np.int64(first), end=min(np.int64(first + starts.step), whole.end))


@contextmanager
def progress_bar(total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        line = bar.add_task("replicates", total=total)
        yield lambda count: bar.advance(line, count)


def run_design(design: Design, threads: int | None, scheduler: str | None, progress: bool | None) -> Study:
    began, compiled_before = time.perf_counter(), KERNELS.seconds
    wholes = _whole_cells(design)
    tasks = _tasks(design.cells, wholes)
    results = on_scheduler(run_task, tasks, scheduler) if scheduler else on_threads(run_task, tasks, threads)
    rows, cells = [], []
    with progress_bar(design.replicates * len(wholes), progress) as advance, closing(results):  # type: ignore[type-var]
        for index, (cell, whole) in enumerate(zip(design.cells, wholes, strict=True)):
            tally: Any = None
            for first in (starts := _pieces(cell, whole)):
                piece: Tally = next(results)
                tally = piece if tally is None else tally.merged(piece)
                advance(min(starts.step, design.replicates - first))
            cell_rows, facts = summarise_cell(index, cell, design.replicates, whole.targets, tally)
            rows += cell_rows
            cells.append(facts)
    compiling = KERNELS.seconds - compiled_before
    seconds = {"compiling": compiling, "running": time.perf_counter() - began - compiling}
    return Study(rows, cells, design.seed, seconds)


def study(
    file: str | os.PathLike[str] | None = None,
    /,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **fields: Any,
) -> Study:
    """Run a simulation study from a TOML file, from its fields as keywords, or from a file with some replaced.

    The fields are `seed`, `replicates`, `quantities`, `truth`, `schemes` and `estimators`. Where the file has a
    table, Python takes a dict, the `name(...)` notation, or the distribution or scheme itself.

    Args:
        threads: how many to use; all cores by default. The result does not depend on it.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: whether to show a bar on standard error; by default, only on a terminal.

    >>> import jaxcens as jc
    >>> result = jc.study(truth=jc.Exponential(scale=1.0), schemes={"kind": "type2", "n": 20, "r": [5, 10]})
    >>> [round(row["mse"], 1) for row in result.rows]  # scale² / r
    [0.2, 0.1]
    """
    if not isinstance(file, str | os.PathLike | None):
        raise InputError("study takes a file's path, or its fields as keywords: jc.study(**fields).")
    with located(str(file)) if file else nullcontext(), user_code.relative_to(Path(file or "").parent):
        design = design_of((read_fields(file) if file else {}) | fields)
    return run_design(design, threads, scheduler, progress)
