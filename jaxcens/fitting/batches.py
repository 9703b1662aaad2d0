"""Running a procedure on one sample or on a batch, in blocks of bounded size."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.losses import Loss
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, has_readings, has_repairs, with_rows, without_causes
from jaxcens.estimators.base import DataPattern, Estimate, Experiment, Summary
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals import IntervalMethod
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.numerics.streams import host_stream
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.runtime.devices import device_for, within_memory
from jaxcens.runtime.parallel import batch_layout, on_threads
from jaxcens.schemes.likely_ranks import ranks_for_resamples, with_enough_rows
from jaxcens.schemes.padding import LEAST_ROWS, round_rows, rounded_up
from jaxcens.support.progress import activity, expect_wait

_KINDS = ("exact", "right", "between")
_MOST_EXPANDED = 2**20
# The first so many samples of a batch stand for the size of all.
_TYPICAL = 1000
_NOTICEABLE_COST = 1000
# How many samples that did not converge are fitted again at once.
_FEW = 32
_SECONDS_FOR_A_LIFETIME = 3e-8
_FEW_FAILURES = 10


def _estimate(_: None, procedure: Procedure, sample: Sample, experiment: Experiment) -> Estimate:
    data = procedure.model.observations(sample)
    return procedure.if_accurate(data, procedure.estimate(data, experiment)).checked(procedure.model, data)


def _summarise(
    quantities: tuple[Estimand, ...], procedure: Procedure, sample: Sample, experiment: Experiment, estimate: Estimate
) -> list[Summary]:
    return procedure.summarise(procedure.model.observations(sample), experiment, estimate, quantities)


def _padded_rows(rows: Any) -> Any:
    """Round the number of rows up, so that data sets of about one size share a compilation."""
    *groups, length = rows.count.shape
    if (wanted := round_rows(length, -(-LEAST_ROWS // math.prod(groups)))) == length:
        return rows
    return jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, wanted - length)]), rows)


def with_round_rows(sample: Sample) -> Sample:
    """For a kernel of its own: with rows of count 0 added, and without the scheme or labels that it would not read."""
    rows = {kind: _padded_rows(getattr(sample, kind)) for kind in _KINDS}
    return dataclasses.replace(sample, **rows, scheme=None, cases=(), groups=(), covariates=None)


def one_row_per_failure(sample: Sample, record: Record) -> Sample:
    """Give tied failures a row each, and so their own ranks. A very large number of them keep their middle rank."""
    if sample.exact.count.sum() > _MOST_EXPANDED:
        return sample
    record = record.take(
        np.repeat(np.arange(len(record.count)), np.where(record.is_exact, record.count, 1).astype(int))
    )
    return with_rows(sample, dataclasses.replace(record, count=np.where(record.is_exact, 1, record.count)))


def _pattern(observed: Observed) -> DataPattern:
    sample = observed.sample
    truncated = sample.exact.entry is not None
    if has_readings(sample) or sample.usage:
        return DataPattern(False, False, False, len(sample.groups), sample.scheme, has_vague_times=bool(sample.usage))
    plain = not (sample.between.count.any() or truncated)
    ranked = plain or (not truncated if sample.batch_shape else observed.record.is_ranked)
    return DataPattern(
        plain,
        ranked,
        truncated,
        len(sample.groups),
        sample.scheme,
        np.mean((sample[:_TYPICAL] if sample.batch_shape else sample).n) / (len(sample.groups) or 1),
        sample.exact.right_truncation is not None,
        has_repairs(sample),
        is_inspected=not sample.exact.count.any() and (ranked or not sample.between.lower.any()),
        is_censored=bool(sample.right.count.any()),
        has_intervals=bool(sample.between.count.any()),
    )


def _block_by_block(
    how: Any, procedure: Procedure, asked: Any, samples: Sample, experiment: Experiment, *known: Any
) -> Any:
    """One compiled loop over blocks that each stay in cache."""
    (kernel, static, size), procedure = how, procedure.in_a_kernel()
    static = static if asked is None else asked
    if (blocks := len(experiment.replicates) // size) == 1:
        return kernel(static, procedure, samples, experiment, *known)

    def one(args: Any) -> Any:
        return kernel(static, procedure, args[0], dataclasses.replace(experiment, replicates=args[1]), *args[2])

    leading = jax.tree.map(lambda x: x.reshape(blocks, size, *x.shape[1:]), (samples, experiment.replicates))
    trailing = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, size), -2, 0), known)
    found = lax.map(one, (*leading, trailing))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * size), found)


def _not_converged(found: Any, real: int) -> np.ndarray:
    """Those of the first `real` samples that have not converged."""
    parts = [part for part in (found if isinstance(found, list) else [found]) if hasattr(part, "status")]
    not_converged = [np.nonzero(part.status[..., :real] == Status.NOT_CONVERGED)[-1] for part in parts]
    return np.unique(np.concatenate([np.zeros(0, int), *not_converged]))


def _write_at(first: int, whole: np.ndarray, part: np.ndarray) -> None:
    whole[..., first : first + part.shape[-1]] = part[..., : whole.shape[-1] - first]


class Batch:
    """Samples on one flat batch axis. Results have the internal axes ([group,] replicate)."""

    def __init__(self, observed: Observed, procedure: Procedure, seed: int) -> None:
        self.observed, self.pattern, self.seed = observed, _pattern(observed), seed
        self.given = sample = observed.sample
        depth, self.count = len(sample.batch_shape), int(np.prod(sample.batch_shape))
        if not depth and procedure.estimator.uses_ranks:
            sample = one_row_per_failure(sample, observed.record)
        sample = sample if procedure.model.family.traits.causes else without_causes(sample)
        sample = dataclasses.replace(sample, scheme=None, cases=(), groups=(), covariates=None)
        if not sample.between.count.any():
            sample = dataclasses.replace(sample, between=jax.tree.map(lambda x: x[..., :0], sample.between))
        sample = jax.tree.map(lambda x: np.reshape(x, (self.count, *np.shape(x)[depth:])), sample)
        self.samples = sample = sample if depth else with_round_rows(sample)
        self.rows = sum(getattr(sample, kind).count[0].size for kind in _KINDS)

    @property
    def most_failures(self) -> float:
        """In any group of any sample."""
        return float((self.samples.exact.count.sum(-1) + self.samples.between.count.sum(-1)).max())

    @property
    def slowness(self) -> int:
        """The work on each of its rows, beside that on an exact or right-censored one."""
        pattern = self.pattern
        return (20 if pattern.has_vague_times else 4 if pattern.has_intervals else 1) * (
            8 if pattern.right_truncated else 3 if pattern.truncated else 1
        )

    def has_long_searches(self, model: Model) -> bool:
        """Tell whether many resamples will have no estimate, so that their searches run to the end."""
        return model.structure.is_joint and bool(np.sum(self.given.failures) < _FEW_FAILURES)

    def run(
        self,
        kernel: Callable[..., Any],
        static: Any,
        procedure: Procedure,
        *known: Any,
        scheme: Any = None,
        cost: float = 1,
        is_repeated: bool = False,
    ) -> Any:
        """`kernel(static, procedure, samples, experiment, *known)` on each block. What is `known` has lanes.

        If `static` holds estimands, their numbers are passed as data. `cost` is for all the calls that the caller
        will make, and it `is_repeated` if there are several.
        """
        units = (
            scheme.units_on_test
            if scheme and scheme.is_shortened
            else max(self.rows, scheme.units_on_test if scheme else 0)
        )
        if scheme is not None and procedure.takes_padded_schemes and not self.given.batch_shape:
            # The work lies in the simulated tests, whose searches skip about half of their rows.
            scheme = rounded_up(scheme)
            units = scheme.units_on_test // 2 * self.slowness
            units *= 8 if self.has_long_searches(procedure.model) else 1
        device = device_for(units * cost * self.count)
        block = procedure.block_on_a_gpu(units) if device == "gpu" else None
        blocks, size, effort = batch_layout(units * cost, self.count, block)
        if self.count == 1 and procedure.model.family.traits.degradation and len(procedure.model.effects) > 1:
            effort = min(effort, Effort.PLAIN)  # tuned, the integral over one sample's units runs half as fast
        effort = effort.for_many_lanes if scheme is not None or size >= _FEW else effort
        effort = effort.for_one_call if self.count <= blocks * size and not is_repeated else effort
        if scheme is not None and self.count == 1 and device == "cpu":
            expect_wait(units * cost * _SECONDS_FOR_A_LIFETIME, "Fewer --resamples are quicker.")
        length, stream = blocks * size, host_stream(self.seed)
        is_data = any(isinstance(x, Estimand) for x in jax.tree.leaves(static, lambda x: isinstance(x, Estimand)))
        asked = static if is_data else None

        def attempt(procedure: Procedure, size: int, effort: Effort, replicates: np.ndarray, chosen: Any) -> Any:
            samples = jax.tree.map(lambda x: x[chosen].astype(float, copy=False), self.samples)
            own = jax.tree.map(lambda x: x[..., chosen], known)

            def in_blocks_of(size: int) -> Any:
                compiled = Kernel(
                    _block_by_block, (kernel, None if is_data else static, size), effort, title=procedure.title
                )
                placed = compiled.on(device) if device == "gpu" else compiled
                return placed(procedure.as_data(), asked, samples, Experiment(scheme, stream, replicates), *own)

            return within_memory(in_blocks_of, size)

        def one_call(first: int) -> Any:
            replicates, thorough = np.minimum(np.arange(first, first + length), self.count - 1), procedure.thorough()
            chosen = slice(first, first + length) if first + length <= self.count else replicates
            found = attempt(procedure, size, effort, replicates, chosen)
            while thorough and len(not_converged := _not_converged(found, self.count - first)):
                found = jax.tree.map(np.array, found)
                few = min(size, thorough.block_on_a_gpu(units) if device == "gpu" else _FEW)
                for places in np.resize(not_converged, (-(-len(not_converged) // few), few)):
                    again = attempt(thorough, few, min(effort, Effort.PLAIN), first + places, first + places)
                    for whole, part in zip(*map(jax.tree.leaves, (found, again)), strict=True):
                        whole[..., places] = part
                thorough = thorough.thorough()
            return found

        if self.count <= length:
            with activity(f"running {procedure.title}") if cost > _NOTICEABLE_COST else nullcontext():
                return jax.tree.map(lambda x: x[..., : self.count], one_call(0))
        firsts, whole = range(0, self.count, length), None
        with activity("samples", self.count) as advance:
            for first, part in zip(firsts, on_threads(one_call, firsts), strict=True):
                whole = whole or jax.tree.map(lambda x: np.empty((*x.shape[:-1], self.count), x.dtype), part)
                jax.tree.map(functools.partial(_write_at, first), whole, part)
                advance(min(length, self.count - first))
        return whole

    def _own_scheme(self, procedure: Procedure) -> Any:
        return self.given.scheme if procedure.estimator.uses_scheme else None

    def estimate(self, procedure: Procedure) -> Estimate:
        # The limits play no part in the estimate, so all of them can share its compilation.
        plain = Procedure(procedure.model, procedure.estimator, IntervalMethod())
        if isinstance(plain.estimator, BayesEstimator):
            plain = dataclasses.replace(plain, estimator=dataclasses.replace(plain.estimator, loss=Loss()))
        plain = plain if self.given.batch_shape else plain.for_one_sample()
        cost = procedure.fitting_cost * (2 * len(plain.model.estimated) if plain.model.structure.is_dense else 1)
        return self.run(_estimate, None, plain, scheme=self._own_scheme(procedure), cost=cost)

    def cost_of(self, procedure: Procedure) -> float:
        """Where the groups are fitted together, each group's limits need searches over all of them."""
        joint = procedure.model.reported_groups(self.given.groups) if procedure.model.structure.is_joint else ()
        return procedure.cost * (len(joint) if joint and procedure.interval_method.cost else 1)

    def wants_patience(self, procedure: Procedure, estimate: Estimate, found: list[Summary]) -> bool:
        """Tell whether the search for one sample's limit failed, where a slower search may succeed."""
        is_sound = self.count == 1 and not (procedure.model.lots or estimate.status.any())
        return is_sound and any(summary.lacks_a_limit for summary in found)

    def summarise(self, procedure: Procedure, estimate: Estimate, quantities: tuple[Estimand, ...]) -> list[Summary]:
        procedure = procedure.for_one_sample() if not self.given.batch_shape else procedure
        limits = procedure.interval_method.for_sample(self.given)
        procedure = dataclasses.replace(procedure, interval_method=limits)

        def under(scheme: Any) -> tuple[list[Summary], bool]:
            found = self.run(_summarise, quantities, procedure, estimate, scheme=scheme, cost=self.cost_of(procedure))
            return found, any(np.any(limits.overflowed(one)) for one in found)

        found = with_enough_rows(self.shortened(limits.scheme_for(self.observed), procedure), under)
        better = limits.thorough() if any(summary.noisy.any() for summary in found) else None
        if better := better or (limits.patient() if self.wants_patience(procedure, estimate, found) else None):
            return self.summarise(dataclasses.replace(procedure, interval_method=better), estimate, quantities)
        return found

    def shortened(self, scheme: Any, procedure: Procedure) -> Any:
        """With rows for no more failures than its resamples are likely to have."""
        if scheme is None or not procedure.takes_shortened_schemes:
            return scheme
        ranks = ranks_for_resamples(scheme, self.most_failures)
        return scheme if ranks is None else rounded_up(scheme, ranks)
