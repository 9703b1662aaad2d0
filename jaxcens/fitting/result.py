"""What `fit` returns."""

import copy
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcens.data.sample import has_readings
from jaxcens.fitting.document import document_of, saved_rows
from jaxcens.fitting.estimates import Estimates
from jaxcens.fitting.extrapolated import extrapolated_lives
from jaxcens.fitting.inference_data import inference_data
from jaxcens.fitting.residuals import residuals_of
from jaxcens.fitting.text import describe_batch, describe_fit
from jaxcens.fitting.wear_residuals import residuals_of_readings
from jaxcens.support import textfile
from jaxcens.support.errors import InputError
from jaxcens.support.tables import Displayed

if TYPE_CHECKING:
    import pandas


class Fit(Estimates, Displayed):
    """The estimates from one sample, or from each of a batch. `fit` returns it, and it prints as a table.

    Numbers come back as floats for one sample, and otherwise as NumPy arrays with the axes `([batch,] [group])`. A
    sample of a batch that has no estimate has NaN, and `status` says why.

    Attributes:
        sample: The data that were fitted.

    Examples:
        >>> import jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> round(fit.estimate("scale"), 6), round(fit.se("scale"), 6)
        (3.0, 1.5)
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
        textfile.write_json(path, self.to_dict() | saved_rows(self))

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

    def residuals(self) -> "pandas.DataFrame":
        """Compute each row's residual and log-likelihood, in the order of the data that one sample was read from.

        A residual is the fitted cumulative hazard from a unit's entry to its failure (Cox and Snell 1968). If the model
        is right, the residuals are a censored sample of unit exponentials. A repaired system's are taken at its
        virtual ages, and a unit's episodes are added up.

        A measurement's residual is instead the standard normal that has the same share below it, given its unit's
        likeliest effects. Under a process it is of the move since the reading before.

        Returns:
            A frame with the residual's `lower` and `upper` limits, which are equal for an exact failure; the row's
            `count`; and the `loglik` of one unit in it.

        Examples:
            >>> import jaxcens as jc
            >>> jc.fit(jc.Exponential, [6, 3, 1, 2], interval="wald").residuals()["lower"].round(2).tolist()
            [2.0, 1.0, 0.33, 0.67]
        """
        import pandas

        self.solution.require_one("this")
        if has_readings(self.sample):
            return pandas.DataFrame(residuals_of_readings(self.solution, self.solution.observed.as_given))
        if self.solution.family.traits.repair and self.solution.model.lots:
            raise InputError("a system's virtual age rests on its unseen effect, so its rows have no residuals.")
        return pandas.DataFrame(residuals_of(self.distribution, self.solution.observed.as_given))

    def extrapolated_lives(self) -> "pandas.DataFrame":
        """Extend each unit's own readings to the threshold, for a fit to measurements of the same units over time.

        Each unit's own rate, or whatever has a random effect, is fitted to its readings alone. A life fitted to these
        times takes them to be exact, so its limits are too narrow.

        Returns:
            A frame that `fit` reads, with each unit's `time` and its covariates. `status` is 0 for a unit that would
            never cross, whose time is that of its last reading.

        Examples:
            >>> import jaxcens as jc
            >>> sample = jc.Sample.from_readings([1, 2, 1, 2], [0.4, 1.0, 1.1, 2.0], specimen=["a", "a", "b", "b"])
            >>> fit = jc.fit(jc.Wiener, sample, fix={"power": 1}, threshold=10, interval="wald")
            >>> fit.extrapolated_lives()["time"].round(3).tolist()
            [20.0, 10.0]
        """
        import pandas

        self.solution.require_one("this")
        return pandas.DataFrame(extrapolated_lives(self.solution))

    def to_arviz(self) -> Any:
        """Give one sample's posterior to ArviZ, for `summary`, `loo`, `plot_trace` and the rest.

        It needs a fit by `nuts` or `gibbs`, and the extra `arviz`.

        Returns:
            The draws of each quantity in the table, the divergences, and each unit's log-likelihood as `life`. The
            units are in the order of the data, and a row with a count gives that many. With a term
            `(1|lot)`, it is that of each lot.

        Examples:
            >>> import jaxcens as jc
            >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], "gibbs(draws=500)")
            >>> fit.to_arviz().log_likelihood["life"].shape
            (1, 500, 4)
        """
        return inference_data(self)

    def _batch_values(self) -> dict[str, np.ndarray]:
        return {
            name: np.ravel(summary.value)
            for name, (_, summary) in self.solution.columns(self.solution.requests).items()
        }

    def display_blocks(self) -> list[Any]:
        return [*self.result_blocks(), *(f"Warning: {warning}" for warning in self.warnings)]

    def result_blocks(self, is_rounded: bool = False) -> list[Any]:
        name = self.solution.family.name
        title = f"{name[0].upper()}{name[1:]} fit by {self.solution.procedure.estimator.title}"
        if self.sample.batch_shape:
            return describe_batch(title, self.status, self._batch_values())
        return describe_fit(title, self.to_dict(), self.solution.remark, is_rounded)
