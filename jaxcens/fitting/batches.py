"""Running a procedure on one sample or on a batch, in blocks of bounded size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.compiling import Kernel, is_brief
from jaxcens.estimators.base import Estimate, Origin, Summary, Traits
from jaxcens.estimators.existence import unsound
from jaxcens.fitting.procedure import Procedure
from jaxcens.numerics.streams import stream_of
from jaxcens.observations import observations_of
from jaxcens.parallel import block_size, on_threads
from jaxcens.quantities import Quantity
from jaxcens.sample import Intervals, Sample
from jaxcens.status import Status, first_fault

_KINDS = ("exact", "right", "between")
_MOST_EXPANDED = 2**20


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
    return procedure.summarise(observations_of(sample, jnp.float64), origin, estimate, quantities)


def _padded_rows(rows: Any) -> Any:
    """Round the number of rows up, so that data sets of about one size share a compilation."""
    length = rows.count.shape[-1]
    wanted = length and max(32, 1 << (length - 1).bit_length())
    return jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, wanted - length)]), rows)


def _one_row_per_failure(sample: Sample) -> Sample:
    """So that tied failures get their own ranks, however the file wrote them. Too many keep their middle rank."""
    record = sample.to_record()
    if sample.exact.count.sum() > _MOST_EXPANDED:
        return sample
    record = record.take(
        np.repeat(np.arange(len(record.count)), np.where(record.is_exact, record.count, 1).astype(int))
    )
    return sample.with_rows(dataclasses.replace(record, count=np.where(record.is_exact, 1, record.count)))


def traits_of(sample: Sample) -> Traits:
    ranked = bool(sample.batch_shape) or sample.to_record().is_ranked
    return Traits(right_censored_only=not sample.between.count.any(), ranked=ranked)


class Batch:
    """Samples on one flat batch axis. Results have the internal axes ([group,] replicate)."""

    def __init__(self, sample: Sample, procedure: Procedure, seed: int) -> None:
        depth, self.scheme, self.stream = len(sample.batch_shape), sample.scheme, host_stream(seed)
        self.count = int(np.prod(sample.batch_shape))
        if not depth and procedure.estimator.uses_ranks:
            sample = _one_row_per_failure(sample)
        if not sample.between.count.any():
            sample = dataclasses.replace(sample, between=Intervals(*(x[..., :0] for x in sample.between)))
        sample = jax.tree.map(lambda x: np.reshape(x, (self.count, *np.shape(x)[depth:])), sample)
        if not depth:
            sample = dataclasses.replace(sample, **{kind: _padded_rows(getattr(sample, kind)) for kind in _KINDS})
        self.samples = dataclasses.replace(sample, scheme=None, cases=(), groups=())
        self.rows = sum(getattr(sample, kind).count[0].size for kind in _KINDS)

    def run(self, kernel: Callable[..., Any], static: Any, procedure: Procedure, *known: Any) -> Any:
        """`kernel(static, procedure, samples, origin, *known)` on each block. What is `known` has lanes."""
        if self.count == 1:
            procedure = dataclasses.replace(procedure, estimator=procedure.estimator.for_one_sample())
        work = self.rows * procedure.estimator.cost
        size = min(block_size(work), 1 << (self.count - 1).bit_length())
        compiled = Kernel(kernel, static, is_brief(work * self.count))

        def one(first: int) -> Any:
            replicates = np.minimum(np.arange(first, first + size), self.count - 1)
            block = jax.tree.map(lambda x: x[replicates].astype(float, copy=False), self.samples)
            args = block, Origin(None, self.stream, replicates), *jax.tree.map(lambda x: x[..., replicates], known)
            attempt: Procedure | None = procedure
            while attempt:
                found = compiled(attempt, *args)
                statuses = [part.status for part in (found if isinstance(found, list) else [found])]
                attempt = attempt.thorough() if np.any(np.equal(statuses, Status.NOT_CONVERGED)) else None
            return found

        parts = list(on_threads(one, range(0, self.count, size))) if self.count > size else [one(0)]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : self.count], *parts)

    def estimate(self, procedure: Procedure) -> Estimate:
        return self.run(_estimate, None, procedure)

    def summarise(self, procedure: Procedure, estimate: Estimate, quantities: tuple[Quantity, ...]) -> list[Summary]:
        return self.run(_summarise, quantities, procedure, estimate)
