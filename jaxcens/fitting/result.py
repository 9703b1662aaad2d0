"""What `fit` returns."""

import copy
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcens.fitting.document import document_of, saved_rows
from jaxcens.fitting.estimates import Estimates
from jaxcens.fitting.text import describe_batch, describe_fit
from jaxcens.support import textfile
from jaxcens.support.tables import Displayed

if TYPE_CHECKING:
    import pandas


class Fit(Estimates, Displayed):
    """The estimates from one sample, or from each of a batch. It prints as a table.

    Numbers come back as floats for one sample, and otherwise as NumPy arrays with the axes ([batch,] [group]).
    A sample of a batch that has no estimate has NaN, and `status` says why.
    """

    @property
    def warnings(self) -> list[str]:
        """What a reader of one sample's table should know."""
        return [] if self.sample.batch_shape else self.to_dict()["warnings"]

    def to_dict(self) -> dict[str, Any]:
        """One sample's fit, as `jaxcens fit --json` prints it."""
        self.solution.require_one("this")
        self.solution.document = self.solution.document or document_of(self)
        return copy.deepcopy(self.solution.document)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict` and the data as JSON, for `jaxcens.load`."""
        textfile.write_json(path, self.to_dict() | saved_rows(self.sample, self.solution.model.has_formulas))

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each quantity; for a batch, a row for each sample with its status and estimates."""
        import pandas

        if not self.sample.batch_shape:
            fields = ["value", "se", "lower", "upper", *(["median"] if self.solution.procedure.bayes_settings else [])]
            rows = {
                name: summary._asdict() for name, (_, summary) in self.solution.columns(self.solution.requests).items()
            }
            return pandas.DataFrame.from_dict(rows, orient="index")[fields].rename_axis("quantity")
        return pandas.DataFrame({"status": self.status.ravel(), **self._batch_values()}).rename_axis("replicate")

    def _batch_values(self) -> dict[str, np.ndarray]:
        return {
            name: np.ravel(summary.value)
            for name, (_, summary) in self.solution.columns(self.solution.requests).items()
        }

    def display_blocks(self) -> list[Any]:
        return [*self.result_blocks(), *(f"Warning: {warning}" for warning in self.warnings)]

    def result_blocks(self) -> list[Any]:
        name = self.solution.family.name
        title = f"{name[0].upper()}{name[1:]} fit by {self.solution.procedure.estimator.title}"
        if self.sample.batch_shape:
            return describe_batch(title, self.status, self._batch_values())
        return describe_fit(title, self.to_dict())
