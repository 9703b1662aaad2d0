"""`study`: run each cell's tasks on every core, device or worker, and merge their sums in a fixed order."""

import functools
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, cast

import numpy as np

from jaxcens.runtime.absent_card import start_without_a_driver
from jaxcens.runtime.compiling import KERNELS
from jaxcens.runtime.devices import default_device, devices_of
from jaxcens.runtime.parallel import on_threads
from jaxcens.studies.checkpoint import Progress
from jaxcens.studies.cluster import on_cluster
from jaxcens.studies.design import Design, design_of
from jaxcens.studies.dry_run import dry_run_of
from jaxcens.studies.fields import fields_of
from jaxcens.studies.precision import is_precise, next_look
from jaxcens.studies.replicates import CellRun
from jaxcens.studies.result import Study, summarise_cell
from jaxcens.studies.running import Task, compile_ahead, efforts_kept, run_task, with_efforts
from jaxcens.studies.tails import Tail, deciding_tasks, tails_of, with_enough_effort
from jaxcens.studies.tally import Tally
from jaxcens.studies.tasks import pieces, whole_cells
from jaxcens.support.errors import InputError, unknown
from jaxcens.support.progress import activity, paced, shown

PRECISIONS = ("float64", "float32")
DEVICES = ("cpu", "gpu")
_TO_SHORTEN = "Fewer --replicates are quicker, and --checkpoint keeps the progress if you stop it."


def _run_cells(wholes: dict[int, Task], state: Progress, run: Any, advance: Any, are_final: bool = True) -> None:
    """Take each cell to its task's end. Unless those ends `are_final`, a last short piece is kept like any other."""
    firsts = {index: state.cells[index].end for index in wholes}
    with closing(run(task for index, whole in wholes.items() for task in pieces(whole, firsts[index]))) as results:
        for index, whole in wholes.items():
            for task in pieces(whole, firsts[index]):
                is_whole = (length := task.end - task.first) == whole.longest or not are_final
                state.cells[index] = state.cells[index].with_task(next(results), task.end, is_whole)
                state.save(only_if_due=True)
                advance(length)


def _until_precise(design: Design, wholes: list[Task], state: Progress, run: Any, advance: Any) -> list[Task]:
    """The tasks as far as they were run."""

    def is_done(i: int) -> bool:
        cell, done = design.cells[i], state.cells[i]
        if done.end == design.replicates or not done.end or next_look(done.end - 1, design.replicates) != done.end:
            return done.end == design.replicates
        rows, _ = summarise_cell(i, cell, done.end, wholes[i].true_values, done.total, tails_of(cell, done.total))
        return is_precise(rows, design.relative_error or 0)

    waiting = list(range(len(wholes)))
    with activity("cells that are precise enough", len(wholes)) as finish:
        while waiting:
            for i in list(filter(is_done, waiting)):
                waiting.remove(i)
                advance(design.replicates - state.cells[i].end)
                finish(1)
            further = {i: wholes[i]._replace(end=next_look(state.cells[i].end, design.replicates)) for i in waiting}
            if further:
                _run_cells(further, state, run, advance, are_final=False)
    return [whole._replace(end=cell.end) for whole, cell in zip(wholes, state.cells, strict=True)]


def _judged_tails(design: Design, wholes: list[Task], tallies: list[Tally], run: Any) -> list[list[Tail]]:
    """Judge the tails of each cell's rows, with further replicates where they are in doubt."""
    tails, deciding = list(map(tails_of, design.cells, tallies)), []
    for i, own in enumerate(tails):
        deciding += deciding_tasks(i, design.cells[i], wholes[i], np.array([tail.in_doubt for tail in own]))
    if not (deciding := with_enough_effort(deciding)):
        return tails
    merged = list(tallies)
    further = (piece for *_, task in deciding for piece in pieces(task, task.first))
    with activity("further replicates, to judge heavy tails"), closing(run(further)) as results:
        for i, rows, task in deciding:
            merged[i] = functools.reduce(Tally.merged, (next(results) for _ in pieces(task, task.first)), merged[i])
            for row, tail in enumerate(tails_of(design.cells[i], merged[i])):
                tails[i][row] = tail if row in rows else tails[i][row]
    return tails


def study(
    file: str | os.PathLike[str] | None = None,
    /,
    *,
    threads: int | None = None,
    device: str | None = None,
    precision: str = "float64",
    scheduler: str | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    dry_run: bool = False,
    **fields: Any,
) -> Study:
    """Run a simulation study, and measure each estimator's bias, mean squared error and coverage.

    Each measure has its Monte Carlo error (Morris, White and Crowther 2019).

    Args:
        file: A study file in TOML.
        threads: How many to use; all cores by default. The result does not depend on it.
        device: "cpu" or "gpu"; by default, JAX's own choice. Every local GPU is used.
        precision: "float32" simulates and fits in that, and still adds up in float64.
        scheduler: The address of a Dask scheduler to run on instead.
        client: A Dask client to run on instead.
        checkpoint: A file that keeps the progress. The same call resumes from it, and more replicates extend it.
        progress: Whether to show a bar on standard error; by default, only on a terminal.
        dry_run: Only compile. The result then has just `kernels`, with the lanes and the memory of each.
        **fields: The file's fields, which replace those in it: `seed`, `replicates`, `quantities`, `at`, `truth`,
            `schemes`, `estimators`, `controls`, `relative_error` and `table`. Where the file has a table, Python takes
            a dict, the `name(...)` notation, or the distribution or scheme itself.

    Returns:
        A row for each cell, estimator and quantity.

    Examples:
        >>> import jaxcens as jc
        >>> result = jc.study(truth=jc.Exponential(scale=1.0), schemes={"kind": "type2", "n": 20, "r": [5, 10]})
        >>> [round(row["mse"], 1) for row in result.rows]  # scale² / r
        [0.2, 0.1]
    """
    if dry_run and device == "gpu":
        start_without_a_driver()
    with fields_of(file, fields) as fields:
        design = design_of(fields)
    device, remote = device or default_device(), scheduler is not None or client is not None
    for kind, value, valid in (("device", device, DEVICES), ("precision", precision, PRECISIONS)):
        if value not in valid:
            raise unknown(kind, value, valid)
    if scheduler is not None and client is not None:
        raise InputError("give scheduler or client, not both.")
    if dry_run:
        with shown(progress):
            return cast(Study, dry_run_of(design, device, precision, threads))
    if not remote and (found := devices_of(device)) and device == "gpu":
        threads = threads or 2 * len(found)

    def run(tasks: Iterable[Task]) -> Iterator[Tally]:
        return on_cluster(run_task, tasks, scheduler, client) if remote else on_threads(run_task, tasks, threads)

    began, compiled_before = time.perf_counter(), KERNELS.seconds
    wholes = whole_cells(design, device, precision)
    state = Progress.resumed(checkpoint, design, device, precision)
    if [len(x) for x in state.efforts] != [len(x.parts) for x in wholes]:
        state.efforts = [[x.layout.effort for x in whole.parts] for whole in wholes] if remote else efforts_kept(wholes)
    wholes = list(map(with_efforts, wholes, state.efforts))
    try:
        with shown(progress), activity("replicates", design.replicates * len(wholes)) as advance:
            advance(sum(cell.end for cell in state.cells))
            if not remote:
                compile_ahead((x for x, cell in zip(wholes, state.cells, strict=True) if cell.end < x.end), threads)
            if design.relative_error:
                wholes = _until_precise(design, wholes, state, run, advance)
            else:
                left = sum(design.replicates - cell.end for cell in state.cells)
                _run_cells(dict(enumerate(wholes)), state, run, paced(advance, left, _TO_SHORTEN))
    finally:
        state.save()
    tallies, summaries = [done.total for done in state.cells], []
    with shown(progress):
        judged = _judged_tails(design, wholes, tallies, run)
    for index, (cell, whole, tally, tails) in enumerate(zip(design.cells, wholes, tallies, judged, strict=True)):
        summaries.append(own := summarise_cell(index, cell, whole.end, whole.true_values, tally, tails))
        if design.relative_error:
            own[1]["is_precise"] = is_precise(own[0], design.relative_error)
    compiling = KERNELS.seconds - compiled_before
    seconds = {"compiling": compiling, "running": time.perf_counter() - began - compiling}
    rows, facts = [row for rows, _ in summaries for row in rows], [facts for _, facts in summaries]
    return Study(rows, facts, design.seed, seconds, design.table).with_runs(list(map(CellRun, design.cells, wholes)))
