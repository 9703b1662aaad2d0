"""Running a procedure on one sample or on a batch, in blocks of bounded size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.compiling import Kernel, is_brief
from jaxcens.estimators.base import Estimate, Origin
from jaxcens.estimators.existence import unsound
from jaxcens.fitting.procedure import Procedure, Summary
from jaxcens.numerics.streams import stream_of
from jaxcens.observations import observations_of
from jaxcens.parallel import block_size, on_threads
from jaxcens.quantities import Quantity
from jaxcens.sample import Sample
from jaxcens.status import Status, first_fault


def _stream(_: None, seed: Any) -> Any:
    return stream_of(jax.random.key(seed))


def host_stream(seed: int) -> np.ndarray:
    return Kernel(_stream)(seed)


def _estimate(_: None, procedure: Procedure, sample: Sample, origin: Origin) -> Estimate:
    data = observations_of(sample, jnp.float64)
    estimate = procedure.estimate(data, origin)
    status = first_fault((unsound(procedure.model, data), Status.INVALID_DATA), (True, estimate.status))
    return estimate._replace(status=status)


def _summarise(
    quantities: tuple[Quantity, ...], procedure: Procedure, sample: Sample, origin: Origin, estimate: Estimate
) -> list[Summary]:
    data = observations_of(sample, jnp.float64)
    return [procedure.summarise(data, origin, estimate, quantity) for quantity in quantities]


def _padded_rows(rows: Any) -> Any:
    """Round the number of rows up, so that data sets of about one size share a compilation."""
    length = rows.count.shape[-1]
    wanted = length and max(32, 1 << (length - 1).bit_length())
    return jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, wanted - length)]), rows)


class Batch:
    """Samples on one flat batch axis. Results have the internal axes ([group,] replicate)."""

    def __init__(self, sample: Sample, seed: int) -> None:
        depth, self.scheme, self.stream = len(sample.batch_shape), sample.scheme, host_stream(seed)
        self.count = int(np.prod(sample.batch_shape))
        sample = jax.tree.map(lambda x: np.reshape(x, (self.count, *np.shape(x)[depth:])), sample)
        if not depth:
            padded = {kind: _padded_rows(getattr(sample, kind)) for kind in ("exact", "right", "between")}
            sample = dataclasses.replace(sample, **padded)
        self.samples = dataclasses.replace(sample, scheme=None, cases=(), groups=())
        values = sum(rows.count[0].size for rows in (sample.exact, sample.right, sample.between))
        self.brief = is_brief(values * self.count)
        self.size = min(block_size(values), 1 << (self.count - 1).bit_length())

    def _over_blocks(self, run: Callable[[Sample, Origin], Any]) -> Any:
        def one(first: int) -> Any:
            replicates = np.minimum(np.arange(first, first + self.size), self.count - 1)
            block = jax.tree.map(lambda x: x[replicates].astype(float, copy=False), self.samples)
            return run(block, Origin(None, self.stream, replicates))

        parts = list(on_threads(one, range(0, self.count, self.size))) if self.count > self.size else [one(0)]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : self.count], *parts)

    def estimate(self, procedure: Procedure) -> Estimate:
        def run(block: Sample, origin: Origin) -> Estimate:
            estimate = Kernel(_estimate, None, self.brief)(procedure, block, origin)
            if (estimate.status == Status.NOT_CONVERGED).any() and (thorough := procedure.thorough()):
                return Kernel(_estimate, None, self.brief)(thorough, block, origin)
            return estimate

        return self._over_blocks(run)

    def summarise(self, procedure: Procedure, estimate: Estimate, quantities: tuple[Quantity, ...]) -> list[Summary]:
        def run(block: Sample, origin: Origin) -> list[Summary]:
            part = jax.tree.map(lambda x: x[..., origin.replicates], estimate)
            return Kernel(_summarise, quantities, self.brief)(procedure, block, origin, part)

        return self._over_blocks(run)
