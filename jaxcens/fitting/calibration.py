"""One sample's calibrated limits, for the table, for `Fit.interval` and for the plots' bands.

The searches for the limits are little work, and run in NumPy. Only the resamples are compiled, as one kernel that
holds the table's quantities and a point of any curve. Which of those is meant, and how many resamples, is data.
"""

import dataclasses
from collections.abc import Sequence
from itertools import chain
from statistics import NormalDist
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Experiment, Summary
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.calibrated import Calibrated, signed_root_under
from jaxcens.intervals.modified_profile import ModifiedProfile, geometry_between, root_shift, values_near
from jaxcens.intervals.profile import AtRoots, Profile, Searched
from jaxcens.intervals.resampling import block_of_resamples, refitted_block
from jaxcens.models.model import Model
from jaxcens.quantities.curve_points import CurvePoint
from jaxcens.quantities.estimand import OF_REPLACEMENT, Estimand
from jaxcens.runtime.parallel import on_threads
from jaxcens.schemes.likely_ranks import with_enough_rows

# The most resamples in one call, which is also what one thread takes on.
_IN_A_CALL = 2048


class End(NamedTuple):
    """One end of one interval: which estimand it is of, its `side` (0 or 1), and where the search for it first ended.

    `quantities` are all that the kernel holds, and `number` counts their estimands.
    """

    quantities: tuple[Estimand, ...]
    number: int
    side: int
    truth: Any
    se: Any


def _signed_roots(
    quantities: tuple[Estimand, ...], procedure: Procedure, sample: Sample, experiment: Experiment, job: Any
) -> Any:
    """Return the roots of the resamples from `first` to `last`, on a first axis, and whether any overflowed."""
    (number, first, last), truth, se = job
    data = procedure.model.observations(sample)
    inference = procedure.inference(data, experiment, quantities)
    inference = inference._replace(estimands=inference.estimands.keeping(number))
    size, statistic = block_of_resamples(experiment, data, _IN_A_CALL), signed_root_under(inference, truth, se)

    def add(block: Any, state: Any) -> Any:
        numbers, dist = first[0] + block * size + jnp.arange(size), procedure.model.distribution(truth)
        roots, overflowed = refitted_block(inference, dist, data, experiment.replicates[0], numbers, statistic)
        return lax.dynamic_update_slice_in_dim(state[0], roots.T[..., None], block * size, 0), state[1] | overflowed

    nothing = jnp.zeros((_IN_A_CALL, *se.shape[1:])), jnp.zeros(1, bool)
    return lax.fori_loop(0, -((first[0] - last[0]) // size), add, nothing)


def _quantile(roots: np.ndarray, share: float) -> np.ndarray:
    """Take the order statistic along the first axis that `order_statistics` takes in a study."""
    count = (~np.isnan(roots)).sum(0, keepdims=True)
    rank = np.clip(np.round(share * (count + 1)), 1, np.maximum(count, 1)).astype(int)
    return np.take_along_axis(np.sort(roots.astype(np.float32), 0), rank - 1, 0)[0].astype(float)


def _geometry(quantities: Any, procedure: Procedure, sample: Sample, experiment: Experiment, ends: Any) -> Any:
    data, one = (
        procedure.model.observations(sample),
        dataclasses.replace(experiment, replicates=experiment.replicates[0]),
    )
    count = cast(ModifiedProfile, procedure.interval_method).count
    found = geometry_between(procedure.inference(data, one, quantities), data, ends[0], ends[1], count)
    return jax.tree.map(lambda x: x[..., None], found)


def _values_near(quantities: Any, procedure: Procedure, sample: Sample, experiment: Experiment, job: Any) -> Any:
    number, (best, held), axes = job
    inference = procedure.inference(procedure.model.observations(sample), experiment, quantities)
    inference = inference._replace(estimands=inference.estimands.keeping(number))
    return values_near(inference, best, held, axes[..., 0])[..., None]


def _modified_roots(batch: Batch, procedure: Procedure, estimate: Estimate, ends: Sequence[End]) -> np.ndarray:
    """The simulated tests have a kernel that holds no quantity, so the table and every plot share it."""
    scheme, cost = procedure.interval_method.scheme_for(batch.observed), batch.cost_of(procedure)
    plain, normal = procedure.with_interval("none"), NormalDist().inv_cdf(procedure.tail)

    def one(end: End) -> Any:
        points, of_pairs = (estimate.params, end.truth), tuple(x for x in end.quantities if x.pair)[:1]
        geometry = batch.run(_geometry, of_pairs, procedure, points, scheme=scheme, cost=cost, is_repeated=True)
        values = batch.run(_values_near, end.quantities, plain, (np.array([end.number]), points, geometry.axes))
        shift = root_shift(*jax.tree.map(lambda x: x[..., 0], (geometry, values)))
        return (normal * (1 - 2 * end.side) + shift).reshape(end.se.shape[1:])

    return np.stack(list(on_threads(one, ends)))


def critical_values(
    batch: Batch, procedure: Procedure, estimate: Estimate, ends: Sequence[End], count: int
) -> tuple[Any, Any]:
    """Return each end's critical value from `count` resamples, and how many of those had no estimate."""
    if isinstance(procedure.interval_method, ModifiedProfile):
        return (found := _modified_roots(batch, procedure, estimate, ends)), np.zeros(found.shape, int)
    # The cost decides how the kernel is compiled, so it is the same for all that share it. Bands about double it.
    cost, firsts = 2 * batch.cost_of(procedure), range(0, count, _IN_A_CALL)
    plain = procedure.with_interval("none")

    def under(scheme: Any) -> tuple[np.ndarray, bool]:
        def some(job: tuple[End, int]) -> Any:
            end, first = job
            numbers = tuple(np.array([x]) for x in (end.number, first, min(first + _IN_A_CALL, count)))
            given = numbers, end.truth, end.se
            return batch.run(_signed_roots, end.quantities, plain, given, scheme=scheme, cost=cost, is_repeated=True)

        roots, overflowed = zip(*on_threads(some, [(end, first) for end in ends for first in firsts]), strict=True)
        return np.reshape(roots, (len(ends), -1, *roots[0].shape[1:]))[:, :count], bool(np.any(overflowed))

    roots = with_enough_rows(batch.shortened(procedure.interval_method.scheme_for(batch.observed), procedure), under)
    shares = procedure.tail, 1 - procedure.tail
    return np.stack([_quantile(x, shares[end.side]) for x, end in zip(roots, ends, strict=True)]), np.isnan(roots).sum(
        1
    )


def at_roots(
    procedure: Procedure, data: Any, experiment: Experiment, estimate: Estimate, quantities: Any, given: Any
) -> tuple[list[Summary], Searched]:
    """Within a kernel, find the profile limits at the critical values that `roots_as_data` laid out."""
    limits = AtRoots(*(x[..., 0] for x in given), is_patient=getattr(procedure.interval_method, "is_patient", False))
    found = dataclasses.replace(procedure, interval_method=limits).summarise(data, experiment, estimate, quantities)
    return found, limits.searched[0]


def roots_as_data(batch: Batch, model: Model, size: int, roots: Any = 0.0, lost: Any = 0, resamples: int = 0) -> Any:
    """Lay out the critical values for so many quantities. Without `resamples`, the large-sample ones are taken."""
    shape = 2 * size * (len(model.reported_groups(batch.given.groups)) or 1), 1
    return np.resize(roots, shape), np.resize(lost, shape), np.array([resamples])


def _at_roots(
    quantities: Any, procedure: Procedure, sample: Sample, experiment: Experiment, estimate: Estimate, roots: Any
) -> Any:
    return at_roots(procedure, procedure.model.observations(sample), experiment, estimate, quantities, roots)


def _apart(procedure: Procedure, quantities: Sequence[Estimand]) -> list[tuple[Estimand, ...]]:
    """Part them into those that share a kernel. One that takes long to compile has its own."""
    parts: dict[Any, list[Estimand]] = {}
    for x in quantities:
        if not (x.lots or procedure.holds(x)):
            parts.setdefault(x if x.kind in OF_REPLACEMENT else len(x.pair or ()), []).append(x)
    return list(map(tuple, parts.values()))


def with_a_curve(batch: Batch, procedure: Procedure, quantities: Sequence[Estimand]) -> tuple[Estimand, ...]:
    """Return those that can share a kernel with a point of a curve, and last a stand-in for that point.

    Where a plot would have no such curve, there are none.
    """
    if procedure.model.is_by_group or batch.pattern.repairs:
        return ()
    plain = (part for part in _apart(procedure, quantities) if not (part[0].pair or part[0].kind in OF_REPLACEMENT))
    return *next(plain, ()), CurvePoint.stand_in(procedure.model)


def _calibrated(batch: Batch, procedure: Procedure, estimate: Estimate, part: tuple[Estimand, ...]) -> list[Summary]:
    limits: Any = procedure.interval_method
    searching = dataclasses.replace(procedure, interval_method=Profile(is_patient=limits.is_patient))

    def search(*roots: Any) -> Any:
        given = roots_as_data(batch, procedure.model, len(part), *roots)
        return batch.run(_at_roots, part, searching, estimate, given, cost=batch.cost_of(searching))

    found, (points, se) = search()
    if estimate.status.any():
        return found  # type: ignore[no-any-return]
    held = with_a_curve(batch, procedure, part)
    ends = [
        End(held if len(held) > 1 else part, i, side, tuple(x[i, side] for x in points), se[i : i + 1])
        for i, side in np.ndindex(len(se), 2)
    ]
    return search(*critical_values(batch, procedure, estimate, ends, limits.count), limits.count)[0]  # type: ignore[no-any-return]


def summarise(batch: Batch, procedure: Procedure, estimate: Estimate, quantities: Sequence[Estimand]) -> list[Summary]:
    """Summarise a fit. Calibrated limits for one sample are found here, and all others by the batch itself."""
    if batch.given.batch_shape or not isinstance(procedure.interval_method, Calibrated):
        return batch.summarise(procedure, estimate, tuple(quantities))
    procedure = procedure.for_one_sample()
    patient: Any = dataclasses.replace(procedure, interval_method=procedure.interval_method.patient())  # type: ignore[arg-type]

    def of_part(part: tuple[Estimand, ...]) -> list[Summary]:
        own = _calibrated(batch, procedure, estimate, part)
        return _calibrated(batch, patient, estimate, part) if batch.wants_patience(procedure, estimate, own) else own

    parts = _apart(procedure, quantities)
    found = dict(zip(chain(*parts), chain(*on_threads(of_part, parts)), strict=True))
    if others := tuple(x for x in quantities if x not in found):
        found.update(zip(others, batch.summarise(procedure.with_interval("log-wald"), estimate, others), strict=True))
    return [found[x] for x in quantities]
