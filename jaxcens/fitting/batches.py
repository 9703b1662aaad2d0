"""Running a procedure on one sample or on a batch, in blocks of bounded size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcens.compiling import Kernel, is_brief
from jaxcens.estimators.base import Estimate, Origin, Summary, Traits
from jaxcens.estimators.existence import checked
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals import Limits
from jaxcens.numerics.streams import host_stream
from jaxcens.parallel import block_size, on_threads
from jaxcens.quantities import Quantity
from jaxcens.sample import Sample
from jaxcens.status import Status

_KINDS = ("exact", "right", "between")
_MOST_EXPANDED = 2**20


def _estimate(_: None, procedure: Procedure, sample: Sample, origin: Origin) -> Estimate:
    data = procedure.model.observations(sample)
    return checked(procedure.model, data, procedure.estimate(data, origin))


def _summarise(
    quantities: tuple[Quantity, ...], procedure: Procedure, sample: Sample, origin: Origin, estimate: Estimate
) -> list[Summary]:
    return procedure.summarise(procedure.model.observations(sample), origin, estimate, quantities)


def _padded_rows(rows: Any) -> Any:
    """Round the number of rows up, so that data sets of about one size share a compilation."""
    length = rows.count.shape[-1]
    wanted = length and max(32, 1 << (length - 1).bit_length())
    return jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, wanted - length)]), rows)


def one_row_per_failure(sample: Sample) -> Sample:
    """So that tied failures get their own ranks, however the file wrote them. Too many keep their middle rank."""
    record = sample._to_record()
    if sample.exact.count.sum() > _MOST_EXPANDED:
        return sample
    record = record.take(
        np.repeat(np.arange(len(record.count)), np.where(record.is_exact, record.count, 1).astype(int))
    )
    return sample._with_rows(dataclasses.replace(record, count=np.where(record.is_exact, 1, record.count)))


def _traits(sample: Sample) -> Traits:
    truncated = sample.exact.entry is not None
    plain = not (sample.between.count.any() or truncated)
    ranked = plain or (not truncated if sample.batch_shape else sample._to_record().is_ranked)
    return Traits(plain, ranked, truncated, len(sample.groups), sample.scheme)


def _needs_more(found: Any) -> bool:
    parts = found if isinstance(found, list) else [found]
    return any(np.any(getattr(part, "status", 0) == Status.NOT_CONVERGED) for part in parts)


class Batch:
    """Samples on one flat batch axis. Results have the internal axes ([group,] replicate)."""

    def __init__(self, sample: Sample, procedure: Procedure, seed: int) -> None:
        self.given, self.traits, self.seed = sample, _traits(sample), seed
        depth, self.count = len(sample.batch_shape), int(np.prod(sample.batch_shape))
        if not depth and procedure.estimator.uses_ranks:
            sample = one_row_per_failure(sample)
        if not sample.between.count.any():
            sample = dataclasses.replace(sample, between=jax.tree.map(lambda x: x[..., :0], sample.between))
        sample = jax.tree.map(lambda x: np.reshape(x, (self.count, *np.shape(x)[depth:])), sample)
        if not depth:
            sample = dataclasses.replace(sample, **{kind: _padded_rows(getattr(sample, kind)) for kind in _KINDS})
        self.samples = dataclasses.replace(sample, scheme=None, cases=(), groups=())
        self.rows = sum(getattr(sample, kind).count[0].size for kind in _KINDS)

    def run(
        self,
        kernel: Callable[..., Any],
        static: Any,
        procedure: Procedure,
        *known: Any,
        scheme: Any = None,
        cost: float = 1,
    ) -> Any:
        """`kernel(static, procedure, samples, origin, *known)` on each block. What is `known` has lanes."""
        work = max(self.rows, scheme._units if scheme else 0) * cost
        size = min(block_size(work), 1 << (self.count - 1).bit_length())
        compiled = Kernel(kernel, static, is_brief(work * self.count))
        stream = host_stream(self.seed)

        def one(first: int) -> Any:
            replicates = np.minimum(np.arange(first, first + size), self.count - 1)
            chosen: Any = slice(first, first + size) if first + size <= self.count else replicates
            block = jax.tree.map(lambda x: x[chosen].astype(float, copy=False), self.samples)
            args = block, Origin(scheme, stream, replicates), *jax.tree.map(lambda x: x[..., chosen], known)
            attempt: Procedure | None = procedure
            while attempt:
                found = compiled(attempt, *args)
                attempt = attempt.thorough() if _needs_more(found) else None
            return found

        parts = list(on_threads(one, range(0, self.count, size))) if self.count > size else [one(0)]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : self.count], *parts)

    def _own_scheme(self, procedure: Procedure) -> Any:
        return self.given.scheme if procedure.estimator.uses_scheme else None

    def estimate(self, procedure: Procedure) -> Estimate:
        # The limits play no part in the estimate, so all of them can share its compilation.
        plain = Procedure(procedure.model, procedure.estimator, Limits())
        return self.run(_estimate, None, plain, scheme=self._own_scheme(procedure), cost=procedure.fitting_cost)

    def summarise(self, procedure: Procedure, estimate: Estimate, quantities: tuple[Quantity, ...]) -> list[Summary]:
        procedure = procedure.for_one_sample() if not self.given.batch_shape else procedure
        scheme = procedure.limits.scheme_for(self.given)
        while True:
            found = self.run(_summarise, quantities, procedure, estimate, scheme=scheme, cost=procedure.cost)
            if not any(summary.rough.any() for summary in found) or not (finer := procedure.limits.thorough()):
                return found
            procedure = dataclasses.replace(procedure, limits=finer)
