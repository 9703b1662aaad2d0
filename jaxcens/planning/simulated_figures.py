"""The large-sample figures of any design, from the mean information of simulated tests.

Every design sees the same random numbers, so the differences between them are far sharper than the figures are. The
removals and the times of change are data, so one kernel serves a whole search.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.families.tampered import Tampered
from jaxcens.models.exposure import with_changes
from jaxcens.models.model import Model
from jaxcens.planning.appraisal import Question, covariance_of, measure, simulated_fit
from jaxcens.planning.criteria import Figures
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.runtime.parallel import on_threads
from jaxcens.schemes import Scheme
from jaxcens.schemes.levels import as_levels
from jaxcens.schemes.padding import rounded_up

_UNITS_IN_A_MEAN = 2**18
# The work of judging one plan, in the steps of `PlanJudge`. It allows a search some hundred plans.
_STEPS = 3e6


def _changing_at(model: Model, truth: Any, times: Any) -> tuple[Model, Any]:
    if times is None:
        return model, truth
    if isinstance(truth, Tampered):
        family, names = truth.with_changes_as_parameters()
        known = dict(zip(names, times, strict=True))
        return Model.of(family, model.fixed | known), family.from_unchecked(**truth.parameter_values | known)
    exposure = model.exposure._replace(path=(model.exposure.path[0], tuple(times)))
    return dataclasses.replace(model, exposure=exposure), with_changes(truth, times)


def _figures(static: Any, model: Model, truth: Any, values: Any, scheme: Scheme, times: Any) -> Any:
    (request, count), (model, truth) = static, _changing_at(model, truth, times)
    data, estimate, duration = simulated_fit(model, truth, values, scheme, count)
    variance, covariance = measure(model, request, data, estimate)[1][0] ** 2, covariance_of(model, estimate)
    criteria: Any = (
        jnp.nan_to_num(x, nan=jnp.inf) for x in (variance, jnp.linalg.det(covariance), jnp.trace(covariance))
    )
    return Figures._make((*criteria, duration, data.failures.sum(), covariance))


def simulated_figures(question: Question, designs: Sequence[tuple[Scheme, Any]]) -> Figures:
    """Judge each scheme with its times of change, or with None for the truth's own."""

    def one(design: tuple[Scheme, Any]) -> Any:
        scheme, count = design[0], max(_UNITS_IN_A_MEAN // design[0].units_on_test, 2)
        padded = jax.tree.map(np.asarray, rounded_up(scheme if question.values is None else as_levels(scheme)))
        kernel = Kernel(_figures, (question.request, count), Effort.TUNED, title="the search")
        return kernel(question.procedure.model, question.truth, question.values, padded, design[1])

    return jax.tree.map(lambda *each: np.stack(each), *on_threads(one, designs))  # type: ignore[no-any-return]


class SimulatedJudge:
    """Judges removals as `PlanJudge` does, for schemes and truths that have no formula for their information."""

    steps = _STEPS

    def __init__(self, with_removals: Callable[[Any], Any], question: Question) -> None:
        self.with_removals, self.question, scheme = with_removals, question, with_removals("last")
        self.n, self.m = scheme.n, len(scheme.planned)

    def __call__(self, plans: np.ndarray) -> Figures:
        return simulated_figures(self.question, [(self.with_removals(tuple(x)), None) for x in plans.tolist()])
