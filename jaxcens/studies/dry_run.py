"""Compiling a study without running it, to learn what it would ask of a device."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax

from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.resampling import Simulated, resamples_in_a_block
from jaxcens.runtime import absent_card
from jaxcens.runtime.compiling import KERNELS
from jaxcens.runtime.devices import check_room, devices_of, has_a_gpu
from jaxcens.runtime.parallel import on_threads
from jaxcens.runtime.settings import own_settings
from jaxcens.simulation.drawing import mean_sample
from jaxcens.studies.design import Design
from jaxcens.studies.running import Part, lengthened, more_thorough
from jaxcens.studies.tails import deciding_tasks
from jaxcens.studies.tasks import whole_cells
from jaxcens.support.tables import FORMAT, Displayed, Facts, Heading, Table

_PURPOSES = {
    "main": "every replicate",
    "retry": "those that do not converge",
    "longer": "those that need more rows",
    "tails": "judging a heavy tail",
}


@dataclasses.dataclass(frozen=True, repr=False)
class DryRun(Displayed):
    """`kernels` has a dict for each kernel that the study may run."""

    kernels: list[dict[str, Any]]
    device: str
    compiled_for: str
    precision: str
    seconds: float = dataclasses.field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        facts = {"device": self.device, "compiled_for": self.compiled_for, "precision": self.precision}
        return {"format": FORMAT, **facts, "kernels": self.kernels}

    def display_blocks(self) -> list[Any]:
        rows = [
            [
                one["title"],
                _PURPOSES[one["purpose"]],
                *(f"{one[key]:,}" for key in ("rows", "replicates", "lanes")),
                f"{one['memory_bytes'] / 1e6:,.1f}",
            ]
            for one in self.kernels
        ]
        header = ["kernel", "for", "rows", "replicates at once", "lanes", "memory, MB"]
        facts = Facts({"compiled for": f"{self.compiled_for}, in {self.precision}"})
        return [Heading("Kernels of the study, compiled and not run"), facts, Table(header, rows, left=2)]


def _with_retries(part: Part, purpose: str) -> Iterator[tuple[Part, str]]:
    yield part, purpose
    for i in range(len(part.layout.slots)):
        if retry := more_thorough(part, i):
            yield from _with_retries(retry, "retry")
    # Each further lengthening is far rarer than the one before, so only the first is listed.
    if purpose == "main" and (longer := lengthened(part)):
        yield longer, "longer"


def _parts(design: Design, device: str, precision: str) -> Iterator[tuple[Part, str]]:
    for cell, whole in zip(design.cells, whole_cells(design, device, precision), strict=True):
        for part in whole.parts:
            yield from _with_retries(part, "main")
        yield from ((deciding.task.parts[0], "tails") for deciding in deciding_tasks(0, cell, whole))


def _lanes(procedure: Procedure, part: Part) -> int:
    replicates, scheme, each = part.layout.at_once, part.call.scheme, 1
    if procedure.estimator.uses_scheme and scheme.has_exact_mean_sample:  # it integrates over that sample's nodes
        with own_settings():
            each = jax.eval_shape(mean_sample, scheme, part.call.truth).exact.count.shape[-1]
    if part.layout.device == "gpu":
        return replicates * max(each, 1) * procedure.lanes(scheme.units_on_test)
    resamples = resamples_in_a_block(scheme.units_on_test) if isinstance(procedure.interval_method, Simulated) else 0
    return max(replicates, resamples) * max(each, procedure.estimator.lanes(procedure.model))


def dry_run_of(design: Design, device: str, precision: str, threads: int | None) -> DryRun:
    began, is_absent = time.perf_counter(), device == "gpu" and not has_a_gpu()
    card = absent_card.absent_card() if is_absent else devices_of(device)[0]

    def described(part: Part) -> dict[str, Any]:
        kernel, units = part.kernel(card), part.call.scheme.units_on_test
        if is_absent:
            check_room(memory := kernel.memory_on_absent(card, part.call))
        else:
            memory = KERNELS.get(kernel, part.call).memory
        size = part.layout.at_once
        lanes = max(_lanes(procedure, part) for procedure in part.call.procedures)
        return {"title": kernel.title, "rows": units, "replicates": size, "lanes": lanes, "memory_bytes": memory}

    distinct: dict[Any, tuple[Part, str]] = {}
    for part, purpose in _parts(design, device, precision):
        distinct.setdefault((part.layout, jax.tree.structure(part.call)), (part, purpose))
    kernels = on_threads(lambda job: job[0].in_memory(described) | {"purpose": job[1]}, distinct.values(), threads)
    name = f"an {absent_card.NAME} (none is present)" if is_absent else card.device_kind
    return DryRun(list(kernels), device, name, precision, time.perf_counter() - began)
