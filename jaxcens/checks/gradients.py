"""Autodiff against finite differences."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcens.data.sample import Sample, require_sample
from jaxcens.families import DistributionLike, as_distribution
from jaxcens.models.loglik import loglik, observed_information, score
from jaxcens.runtime.settings import own_settings
from jaxcens.support.errors import InputError
from jaxcens.support.tables import Displayed, Table


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck(Displayed):
    """True if every derivative agrees. It prints as a table with a verdict.

    Attributes:
        rows: (derivative, autodiff value, finite difference, error) for each entry of the score and information.
        tolerance: the largest error allowed. Errors are in units of the information, so a zero score has one too.
    """

    rows: tuple[tuple[str, float, float, float], ...]
    tolerance: float

    @property
    def passed(self) -> bool:
        return all(row[3] <= self.tolerance for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def display_blocks(self) -> list[Any]:
        cells = [[name, f"{exact:.9g}", f"{near:.9g}", f"{error:.1e}"] for name, exact, near, error in self.rows]
        wrong = [row[0] for row in self.rows if not row[3] <= self.tolerance]
        verdict = (
            f"FAILED: {', '.join(wrong)} not finite, or further than {self.tolerance:g} from the finite difference."
            if wrong
            else f"Passed: autodiff agrees with finite differences to {self.tolerance:g}."
        )
        return [Table(["derivative", "autodiff", "finite difference", "error"], cells), verdict]


def _extrapolated(difference: Callable[[float], float]) -> float:
    """Richardson's rule on a central difference, at the step size where successive results agree best."""
    plain = np.array([difference(0.1 / 2**k) for k in range(18)])
    once = (4 * plain[1:] - plain[:-1]) / 3
    twice = (16 * once[1:] - once[:-1]) / 15
    change = np.nan_to_num(np.abs(np.diff(twice)), nan=np.inf)
    return float(twice[np.argmin(np.maximum(change[1:], change[:-1])) + 1])


def check_gradients(dist: DistributionLike, sample: Sample, tolerance: float = 1e-6) -> GradientCheck:
    """Compare `score` and `observed_information` with finite differences of `loglik`, in float64.

    Args:
        dist: The distribution at which to differentiate.
        sample: One sample.
        tolerance: The largest error allowed, in units of the information.

    Returns:
        A verdict that prints as a table, and is true if every derivative agrees.

    Examples:
        >>> import jaxcens as jc
        >>> jc.check_gradients(jc.Weibull(shape=2.0, scale=80.0), jc.datasets.bearings()).passed
        True
    """
    dist, sample = as_distribution(dist), require_sample(sample)
    if sample.batch_shape:
        raise InputError("check_gradients takes one sample, not a batch. Take one with samples[i].")
    dist, sample = jax.tree.map(lambda x: np.asarray(x, float), (dist, sample))
    with own_settings(), np.errstate(all="ignore"):
        scores, informations = np.asarray(score(dist, sample)), np.asarray(observed_information(dist, sample))
        values = np.stack(
            [np.broadcast_to(value, scores.shape[:-1]) for value in dist.parameter_values.values()], axis=-1
        )
        rows = []
        for group in np.ndindex(values.shape[:-1]):

            def moved(by: np.ndarray, group: tuple[int, ...] = group) -> float:
                params = values.copy()
                params[group] += by
                return float(loglik(jax.tree.unflatten(jax.tree.structure(dist), list(params.T)), sample))

            names = [name + "".join(f"[{sample.groups[g]}]" for g in group) for name in dist.parameters]
            rows += _compare(names, moved, values[group], scores[group], informations[group])
    return GradientCheck(tuple(rows), tolerance)


def _compare(
    names: list[str], moved: Callable[[np.ndarray], float], at: np.ndarray, score: np.ndarray, information: np.ndarray
) -> list[tuple[str, float, float, float]]:
    sizes = np.where(at == 0, 1, np.abs(at))
    steps = np.diag(sizes)
    natural = np.sqrt(np.abs(np.diag(information))) + np.abs(score) + 1 / sizes
    rows = []
    for i, a in enumerate(steps):
        near = _extrapolated(lambda h, a=a: (moved(h * a) - moved(-h * a)) / (2 * h)) / sizes[i]  # type: ignore[misc]
        rows.append((f"score({names[i]})", float(score[i]), near, float(abs(score[i] - near) / natural[i])))
    for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
        same, opposite = steps[i] + steps[j], steps[i] - steps[j]

        def difference(h: float, same: np.ndarray = same, opposite: np.ndarray = opposite) -> float:
            return (moved(h * opposite) + moved(-h * opposite) - moved(h * same) - moved(-h * same)) / (4 * h * h)

        near = _extrapolated(difference) / (sizes[i] * sizes[j])
        error = abs(information[i, j] - near) / (abs(information[i, j]) + natural[i] * natural[j])
        rows.append((f"information({names[i]}, {names[j]})", float(information[i, j]), near, float(error)))
    return rows
