"""Splitting a study's cells into tasks."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.resampling import Simulated
from jaxcens.numerics.streams import host_stream
from jaxcens.runtime.compiling import Effort, effort_for, work_like_compiling
from jaxcens.runtime.parallel import block_size
from jaxcens.schemes import Scheme
from jaxcens.schemes.likely_ranks import likely_ranks
from jaxcens.schemes.padding import sharing_layouts
from jaxcens.studies.design import Analysis, Cell, Design
from jaxcens.studies.kernel import Call, Layout, Slot, TrueValues
from jaxcens.studies.running import Part, Task
from jaxcens.studies.true_values import true_values_of

# Enough work in a task that handing it to a thread costs nothing, and little enough to share out evenly.
_VALUES_IN_A_TASK = {"cpu": 2**21, "gpu": 2**27}
# Intervals and repairs have no shortcut, and run ten times as slowly unless their kernel is tuned.
_COST_WITHOUT_A_SHORTCUT = 16


class _SharedFit(NamedTuple):
    """Analyses that differ only in their loss, and the cell's rows that they fill.

    Its slot holds the quantities and the losses themselves, until `_with_places` numbers them.
    """

    procedure: Procedure
    slot: Any
    rows: list[int]

    @property
    def program(self) -> Any:
        return jax.tree.structure(self.procedure), self.procedure.level, self.slot.columns, self.slot.losses


def _shared_fits(analyses: tuple[Analysis, ...]) -> list[_SharedFit]:
    shared_fits: dict[Any, _SharedFit] = {}
    places = itertools.count()
    for analysis in analyses:
        procedure = dataclasses.replace(analysis.procedure.as_data(), given_loss=None)
        columns = tuple((one.quantity, tuple(g for _, g in one.columns)) for one in analysis.requests)
        leaves, structure = jax.tree.flatten(procedure)
        key = structure, columns, tuple(np.asarray(x).tobytes() for x in leaves)
        _, slot, rows = shared_fits.get(key, _SharedFit(procedure, Slot(columns, ()), []))  # type: ignore[arg-type]
        own = [next(places) for _, groups in columns for _ in groups]
        shared_fits[key] = _SharedFit(
            procedure, slot._replace(losses=(*slot.losses, analysis.procedure.loss)), rows + own
        )
    return list(shared_fits.values())


def _numbered(values: list[Any]) -> list[int]:
    return list(map(values.index, values))


def _kernel_calls(analyses: tuple[Analysis, ...]) -> list[list[_SharedFit]]:
    """The teams that go into each kernel call. Those that differ only in their numbers take turns with one kernel."""
    shared_fits = _shared_fits(analyses)
    alike = collections.Counter(shared_fit.program for shared_fit in shared_fits)
    together = [shared_fit for shared_fit in shared_fits if alike[shared_fit.program] == 1]
    models = _numbered([shared_fit.procedure.model for shared_fit in together])
    priors = _numbered(
        [[x.tobytes() for x in jax.tree.leaves(shared_fit.procedure.prior_values)] for shared_fit in together]
    )
    resamples = _numbered(
        [
            (model, prior, x.estimator, x.tail, getattr(x.interval_method, "count", 0))
            for model, prior, (x, *_) in zip(models, priors, together, strict=True)
        ]
    )
    together = [
        one._replace(slot=Slot(one.slot.columns, one.slot.losses, *numbers))
        for one, *numbers in zip(together, models, priors, resamples, strict=True)
    ]
    return [*filter(None, [together]), *([shared_fit] for shared_fit in shared_fits if alike[shared_fit.program] > 1)]


def _with_places(slots: tuple[Any, ...]) -> tuple[tuple[Slot, ...], tuple[Any, ...], tuple[Any, ...]]:
    """Return slots that hold only places, with the distinct quantities and losses that those point to."""
    quantities = tuple(dict.fromkeys(quantity for slot in slots for quantity, _ in slot.columns))
    losses = tuple(dict.fromkeys(loss for slot in slots for loss in slot.losses))

    def numbered(slot: Any) -> Slot:
        columns = tuple((quantities.index(quantity), groups) for quantity, groups in slot.columns)
        return Slot(columns, tuple(map(losses.index, slot.losses)), *slot[2:])

    return tuple(map(numbered, slots)), quantities, losses


def _laid_out(design: Design) -> list[Scheme]:
    """Each cell's scheme, padded where that spares more compiling than it adds work."""
    schemes, alike = [cell.scheme for cell in design.cells], collections.defaultdict(list)
    shared = {id(cell.analyses): cell.analyses for cell in design.cells}
    programs = {key: jax.tree.structure([one.procedure.as_data() for one in own]) for key, own in shared.items()}
    for i, cell in enumerate(design.cells):
        alike[programs[id(cell.analyses)]].append(i)
    for members in alike.values():
        procedures = [analysis.procedure for analysis in design.cells[members[0]].analyses]
        if all(procedure.takes_padded_schemes for procedure in procedures):
            cost = sum(procedure.cost for procedure in procedures)
            worth = work_like_compiling(cost) / (cost * design.replicates)
            ranks: list[int | None] = []
            if all(procedure.takes_shortened_schemes for procedure in procedures):
                resampled = any(isinstance(procedure.interval_method, Simulated) for procedure in procedures)
                # The kernel for the few that overflow their rows is compiled the quick way, in half the time.
                total, spared = design.replicates * len(members), worth / (2 * len(members))
                ranks = [likely_ranks(schemes[i], design.cells[i].truth, total, spared, resampled) for i in members]
            padded = sharing_layouts([schemes[i] for i in members], worth, ranks)
            for i, scheme in zip(members, padded, strict=True):
                schemes[i] = scheme
    return jax.tree.map(np.asarray, schemes)


def _in_blocks(calls: list[list[_SharedFit]], units: int, device: str) -> list[tuple[list[_SharedFit], int]]:
    """Return each kernel's fits and its block.

    Posteriors, resamples and plain fits want different blocks and different effort, so they get different kernels.
    Those are then compiled side by side.
    """
    apart: dict[Any, list[_SharedFit]] = collections.defaultdict(list)
    for i, one in ((i, one) for i, fits in enumerate(calls) for one in fits):
        procedure = one.procedure
        kind = procedure.estimator.lanes(procedure.model) > 1, bool(procedure.interval_method.cost)
        apart[i, procedure.block_on_a_gpu(units) if device == "gpu" else kind].append(one)
    return [
        (fits, kind if device == "gpu" else block_size(units * max(one.procedure.breadth for one in fits)))
        for (_, kind), fits in apart.items()
    ]


def _effort(cell: Cell, units: int, fits: list[_SharedFit], planned: int) -> Effort:
    procedures = [one.procedure for one in fits]
    is_plain = not (cell.scheme.hides_failures or cell.scheme.watches_repairs or cell.outliers)
    work = units * sum(x.cost for x in procedures) * (1 if is_plain else _COST_WITHOUT_A_SHORTCUT)
    reporting = sum(quantity.cost(one.procedure.model.family) for one in fits for quantity, _ in one.slot.columns)
    return effort_for(planned * (work + reporting), cost=sum(x.estimator.cost for x in procedures)).for_many_lanes


def whole_cells(design: Design, device: str = "cpu", precision: str = "float64") -> list[Task]:
    """One task for all of each cell. Cells that share a compilation pool their work to decide how hard to tune it."""
    schemes, stream, tasks = _laid_out(design), host_stream(design.seed), []
    kinds = [jax.tree.structure((cell.truth, scheme)) for cell, scheme in zip(design.cells, schemes, strict=True)]
    sharing, calls = collections.Counter(kinds), {}
    for cell, scheme, kind in zip(design.cells, schemes, kinds, strict=True):
        if id(cell.analyses) not in calls:
            calls[id(cell.analyses)] = _kernel_calls(cell.analyses)
        planned, true_values, parts = design.replicates * sharing[kind], true_values_of(cell), []
        in_blocks = _in_blocks(calls[id(cell.analyses)], scheme.units_on_test, device)
        widest = max(block for _, block in in_blocks)
        for fits, block in in_blocks:
            procedures, slots, own_rows = zip(*fits, strict=True)
            rows, (slots, quantities, losses) = np.concatenate(own_rows), _with_places(slots)
            its_true_values = TrueValues(*(x[rows] for x in true_values))
            asked = procedures, quantities, losses, its_true_values, np.zeros(len(slots), bool)
            call = Call(stream, np.int64(0), np.int64(0), cell.truth, scheme, *asked)
            call = call._replace(controls=None if isinstance(cell.controls, str) else cell.controls)
            work = widest * scheme.units_on_test * sum(procedure.cost for procedure in procedures)
            blocks = max(int(_VALUES_IN_A_TASK[device] // work), 1) * widest // block
            effort = _effort(cell, scheme.units_on_test, fits, planned)
            parts.append(Part(Layout(block, blocks, effort, slots, device, precision), call, rows))
        tasks.append(Task(0, design.replicates, tuple(parts), true_values, len(cell.scheme.stopping_cases), planned))
    return tasks


def pieces(whole: Task, first: int) -> Iterator[Task]:
    """Their length depends on the design and the kind of device alone, so the sums do too."""
    for start in range(first, whole.end, whole.longest):
        yield whole._replace(first=start, end=min(start + whole.longest, whole.end))
