"""What each candidate design would give: simulated on common random numbers, and by large-sample theory."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.data.sample import transposed
from jaxcens.estimators.base import Estimate, Experiment
from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.targets import targets_of
from jaxcens.models.quantities import Request
from jaxcens.models.simulation import draw_observations
from jaxcens.models.status import Status
from jaxcens.runtime.compiling import Effort, Kernel, effort_for, work_like_compiling
from jaxcens.runtime.parallel import block_size
from jaxcens.schemes import Scheme
from jaxcens.schemes.padding import sharing_layouts
from jaxcens.schemes.stopping import AnySize


class Question(NamedTuple):
    truth: Family
    procedure: Procedure
    request: Request


def _measure(
    procedure: Procedure, request: Request, data: Observations, estimate: Estimate
) -> tuple[Array, Array, Array]:
    """The quantity on the scale that precision is measured on, its standard error there, and whether there is one."""
    targets = targets_of(procedure.model, [request.quantity], data)
    value, se = targets.linear(estimate)
    se = jnp.where(sum(targets.abrupt_pulls(estimate, data)) > 0, jnp.nan, se)
    if request.quantity.range != POSITIVE:
        value, se = jax.jvp(request.quantity.range.from_line, (value,), (se,))
    value, se = (jnp.atleast_2d(targets.by_quantity(x)[0])[request.columns[0][1]] for x in (value, jnp.abs(se)))
    return value, se, targets.overall(estimate).status == Status.CONVERGED


def _simulate(
    static: tuple[Request, int, int], procedure: Procedure, truth: Family, scheme: Scheme, stream: Array
) -> Any:
    request, size, blocks = static

    def block(number: Array) -> tuple[Array, Array, Array]:
        replicates = number * size + jnp.arange(size)
        data, duration, _ = draw_observations(scheme, stream, replicates, truth, truth._real_line)
        value, _, found = _measure(
            procedure, request, data, procedure.estimate(data, Experiment(None, stream, replicates))
        )
        return jnp.where(found, value, jnp.nan), jnp.atleast_2d(data.failures).sum(0), duration

    return jax.tree.map(jnp.ravel, lax.map(block, jnp.arange(blocks)))


def _theory(request: Request, procedure: Procedure, truth: Family, scheme: Scheme) -> tuple[Array, Array, Array]:
    """The true value, the large-sample precision, and the expected number of failures."""
    model = procedure.model
    data = jax.tree.map(lambda x: x[..., None], model.observations(transposed(scheme._mean_sample(truth))))
    point = model.point_of(jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], data.lanes), truth))
    loglik, _, information = model.structure.curvature(model.terms(data), point)
    inverse = model.structure.invert(information)
    value, se, _ = _measure(
        procedure, request, data, Estimate(point, inverse.covariance(), loglik, jnp.zeros(data.lanes, int))
    )
    return value[0], jnp.where(inverse.definite.all(), se[0], jnp.nan), data.failures.sum()


class Appraiser:
    def __init__(self, question: Question, schemes: list[Scheme], replicates: int) -> None:
        self.question, self.replicates = question, replicates
        cost = question.procedure.fitting_cost
        self.schemes = jax.tree.map(
            np.asarray, sharing_layouts(schemes, work_like_compiling(cost) / (cost * replicates))
        )
        self.for_theory = jax.tree.map(np.asarray, list(map(AnySize.of, schemes)))
        self.sharing = collections.Counter(map(jax.tree.structure, self.schemes))

    def __call__(self, index: int, stream: np.ndarray) -> dict[str, float]:
        (truth, procedure, request), scheme = self.question, self.schemes[index]
        work, alike = scheme._units * procedure.fitting_cost, self.sharing[jax.tree.structure(scheme)]
        size = block_size(work)
        simulate = Kernel(
            _simulate,
            (request, size, -(-self.replicates // size)),
            effort_for(work * self.replicates * alike),
            title=procedure.title,
        )
        values, failures, durations = (x[: self.replicates] for x in simulate(procedure, truth, scheme, stream))
        scheme = self.for_theory[index]
        effort = Effort.QUICK if scheme._has_exact_mean_sample and alike < 50 else Effort.TUNED
        true, theory, expected = Kernel(_theory, request, effort, title="the theory")(procedure, truth, scheme)
        squares = (values[~np.isnan(values)] - true) ** 2
        precision = np.sqrt(squares.mean()) if len(squares) > 1 else np.nan
        return {
            "expected_failures": float(expected if scheme._has_exact_mean_sample else failures.mean()),
            "mean_duration": durations.mean(),
            "duration_95": np.quantile(durations, 0.95),
            "no_estimate": 1 - len(squares) / self.replicates,
            "large_sample_precision": float(theory),
            "precision": precision,
            "precision_mcse": squares.std() / np.sqrt(len(squares)) / (2 * precision) if precision > 0 else np.nan,
        }
