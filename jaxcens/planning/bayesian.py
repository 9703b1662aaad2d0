"""What a design would give when the truth is drawn from a prior, which is also the analyst's."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.estimators.base import DataPattern, Experiment
from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE, REAL
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.status import Status
from jaxcens.numerics.vector import in_lane_order
from jaxcens.planning.prior_truths import PriorTruth
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.runtime.parallel import block_size, next_power_of_two
from jaxcens.schemes import Scheme
from jaxcens.simulation.drawing import draw_observations

_BLOCKS_IN_A_CALL = 8


@jax.tree_util.register_pytree_node_class
class _Logarithm(Estimand):
    """The log of the positive quantity that is its argument."""

    def link_value(self, fitted: Any) -> Array:
        return self.argument.link_value(fitted)  # type: ignore[no-any-return]


def _simulate(_: None, procedure: Procedure, quantity: Estimand, scheme: Scheme, stream: Array, tests: Any) -> Any:
    """Return each test's error, posterior variance, failures, duration and status. `tests` has a row for each block."""
    procedure = procedure.in_a_kernel()

    def one(replicate: Array, truth: Family) -> Any:
        drawn = draw_observations(scheme, stream, replicate[None], truth, truth.traits.real_line)
        return jax.tree.map(lambda x: x[..., 0], drawn[:2])

    def block(own: tuple[Array, Family]) -> tuple[Array, ...]:
        data, duration = jax.tree.map(in_lane_order, jax.vmap(one, out_axes=-1)(*own))
        experiment = Experiment(None, stream, own[0])
        (found,) = procedure.summarise(data, experiment, procedure.estimate(data, experiment), [quantity])
        return found.value - quantity.value(own[1]), found.se**2, data.failures, duration, found.status

    return jax.tree.map(jnp.ravel, lax.map(block, tests))


@dataclasses.dataclass(frozen=True)
class Preposterior:
    """Simulates tests whose truths are drawn from the prior, and takes each one's posterior."""

    truth: PriorTruth
    procedure: Procedure
    quantity: Estimand

    @classmethod
    def of(cls, truth: PriorTruth, request: NamedEstimand, pattern: DataPattern) -> "Preposterior":
        method = "quadrature" if len(truth.model.estimated) <= 2 else "importance"
        procedure, quantity = Procedure.of(truth.model, method, prior=truth.given), request.quantity
        procedure.check(pattern, [request])
        return cls(
            truth, procedure, _Logarithm("logarithm", REAL, quantity) if quantity.range == POSITIVE else quantity
        )

    def _run(
        self, procedure: Procedure, scheme: Scheme, stream: np.ndarray, numbers: np.ndarray, truths: Family
    ) -> Any:
        work = scheme.units_on_test * procedure.fitting_cost
        size = min(block_size(work), next_power_of_two(len(numbers)))
        calls = np.resize(numbers, (-(-len(numbers) // (size * _BLOCKS_IN_A_CALL)), _BLOCKS_IN_A_CALL, size))
        kernel = Kernel(_simulate, None, effort_for(work * len(numbers)), title=procedure.title)
        tests = ((own, jax.tree.map(lambda x, own=own: x[own], truths)) for own in calls)
        found = [kernel(procedure.as_data(), self.quantity, scheme, stream, own) for own in tests]
        return [np.concatenate(x)[: len(numbers)] for x in zip(*found, strict=True)]

    def simulated(self, scheme: Scheme, stream: np.ndarray, replicates: int) -> Sequence[np.ndarray]:
        """Return each test's error, posterior variance, failures and duration.

        Without a posterior, the first two are NaN.
        """
        truths, procedure = self.truth.drawn(stream.tolist(), replicates), self.procedure
        *found, status = self._run(procedure, scheme, stream, np.arange(replicates), truths)
        while len(again := np.flatnonzero(status == Status.NOT_CONVERGED)) and (finer := procedure.thorough()):
            procedure = finer
            for x, own in zip((*found, status), self._run(procedure, scheme, stream, again, truths), strict=True):
                x[again] = own
        return [*(np.where(status == Status.CONVERGED, x, np.nan) for x in found[:2]), *found[2:]]
