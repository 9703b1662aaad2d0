"""One cell's replicates, one by one. A study keeps only sums, so they are computed again from the seed."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcens.models.status import Status
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.parallel import on_threads
from jaxcens.studies.design import Cell
from jaxcens.studies.kernel import each_replicate
from jaxcens.studies.running import Part, Task, lengthened, more_thorough
from jaxcens.support.errors import warn

if TYPE_CHECKING:
    import pandas

_COLUMNS = ("estimate", "se", "lower", "upper")


def _fill(table: np.ndarray, part: Part, replicates: np.ndarray) -> None:
    """`table` has the axes (column, row of the cell, replicate). A replicate is run again as the study ran it."""

    def run(sliced: Part) -> np.ndarray:
        layout = sliced.layout
        kernel = Kernel(each_replicate, layout, layout.effort).on(layout.device, None)

        def one_slice(first: int) -> np.ndarray:
            own = replicates[first : first + layout.at_once]
            found, again = kernel(part.call._replace(end=np.int64(len(own)), chosen=np.resize(own, layout.at_once)))
            table[:, part.rows[:, None], own] = found[..., : len(own)]
            return again[:, : len(own)]

        return np.hstack(list(on_threads(one_slice, range(0, len(replicates), layout.at_once))))

    for i, chosen in enumerate(part.in_memory(run)):
        if chosen.any() and (again := lengthened(part) if i == len(part.layout.slots) else more_thorough(part, i)):
            _fill(table, again, replicates[chosen])


class CellRun(NamedTuple):
    """All that is needed to run one cell again."""

    cell: Cell
    task: Task

    def replicates(self, means: list[float | None]) -> "pandas.DataFrame":
        """`means` are those in the study's rows for this cell."""
        import pandas

        named = [(one.label, name) for one in self.cell.analyses for x in one.requests for name, _ in x.columns]
        numbers = np.arange(self.task.end, dtype=np.int32)
        table = np.full((len(_COLUMNS) + 1, len(named), len(numbers)), np.nan)
        for part in self.task.parts:
            _fill(table, part, numbers)
        *values, codes = table.transpose(0, 2, 1).reshape(len(table), -1)
        values[0] = np.where(codes == Status.CONVERGED, values[0], np.nan)
        for mean, own in zip(means, values[0].reshape(-1, len(named)).T, strict=True):
            if mean is not None and not abs(np.nanmean(own) - mean) <= 1e-4 * np.nanmean(np.abs(own)):
                warn("these replicates do not give the study's mean. If your code has changed, run the study again.")
                break
        estimators, quantities = (np.tile(np.array(x, object), len(numbers)) for x in zip(*named, strict=True))
        labels = np.array([Status(code).label for code in range(len(Status))], object)
        return pandas.DataFrame(
            {"replicate": np.repeat(numbers, len(named)), "estimator": estimators, "quantity": quantities}
            | dict(zip(_COLUMNS, values, strict=True))
            | {"status": labels[codes.astype(int)]}
        )
