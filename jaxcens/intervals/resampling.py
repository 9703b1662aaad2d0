"""Running the same experiment again, many times over, for each replicate."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate, Experiment, Summary
from jaxcens.intervals.base import Inference, IntervalMethod
from jaxcens.models.lots import Marginal
from jaxcens.numerics.streams import substream
from jaxcens.numerics.vector import vectorized
from jaxcens.runtime.parallel import block_size
from jaxcens.simulation.drawing import draw_observations
from jaxcens.support.errors import whole_number

IN_A_BATCH = 999
_PURPOSE = 1


def _units_resampled(data: Observations, stream: Array, replicates: Array, pooled: bool) -> Observations:
    """Draw each group's units with replacement, or those of all groups `pooled`. `data` has one replicate."""
    counts = jnp.concatenate([data.exact_count, data.right_count, data.between_count])[..., 0].T
    shape, counts = counts.shape, counts.ravel() if pooled else counts
    key, units = jax.random.wrap_key_data(stream, impl="threefry2x32"), counts.sum(-1)

    def one(replicate: Array) -> Array:
        return jax.random.multinomial(
            jax.random.fold_in(key, replicate), units, counts / units[..., None], dtype=data.dtype
        )

    def of_whole_units(replicate: Array) -> Array:
        number = data.specimen[..., 0].T.astype(jnp.int32)
        chances = ((jnp.arange(number.size) < (size := number.max())) / size).astype(data.dtype)
        repeats = jax.random.multinomial(jax.random.fold_in(key, replicate), size, chances, dtype=data.dtype)
        return counts.reshape(shape) * repeats[number - 1]

    drawn = jax.vmap(one if data.specimen is None else of_whole_units)(replicates).reshape(-1, *shape).T
    exact, right, between = jnp.split(drawn, [len(data.exact_count), len(data.exact_count) + len(data.right_count)])
    data = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), *drawn.shape[1:])), data)
    entries = jnp.where(data.entry_count > 0, drawn, 0) if data.truncated else data.entry_count
    if data.right_truncation is not None:
        data = data._replace(right_truncation_count=jnp.where(data.right_truncation_count > 0, drawn, 0))
    return data._replace(exact_count=exact, right_count=right, between_count=between, entry_count=entries)


def _lots_resampled(data: Observations, stream: Array, replicates: Array, lots: int) -> Observations:
    """Draw whole lots with replacement."""
    key, chances = jax.random.wrap_key_data(stream, impl="threefry2x32"), (jnp.arange(data.lanes[0]) < lots) / lots

    def one(replicate: Array) -> Array:
        return jax.random.multinomial(jax.random.fold_in(key, replicate), lots, chances, dtype=data.dtype)

    data = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], len(replicates))), data)
    return data._replace(lot_repeats=jax.vmap(one, out_axes=-1)(replicates)[None])


def resamples_in_a_block(units: int) -> int:
    return min(block_size(units), 256)


def _evenly_filled(count: int, units: int) -> int:
    """Return the size of a block that leaves few lanes of the last one idle."""
    most = resamples_in_a_block(units)
    return min(max(16 * math.ceil(count / math.ceil(count / most) / 16), 32), most)


def _resamples_vectorized(count: int, units: int) -> int:
    return min(count, block_size(units, "gpu"))


def resampled(
    one: Experiment, truth: Any, data: Any, numbers: Array, pooled: bool = False
) -> tuple[Observations, Experiment, Array]:
    """The resamples with these numbers of one replicate, and whether any overflowed a shortened scheme.

    Without a scheme, the units of its data are resampled, or else their lots.
    """
    scheme, stream = one.scheme, substream(one.stream, one.replicates, _PURPOSE)
    again = Experiment(scheme, stream, numbers, drawn=scheme is not None)
    if scheme is None and isinstance(truth, Marginal):
        return _lots_resampled(data, stream, numbers, truth.lots), again, jnp.asarray(False)
    if scheme is None:
        return _units_resampled(data, stream, numbers, pooled), again, jnp.asarray(False)
    truth = jax.tree.map(lambda x: x[..., 0], truth)
    drawn, stop, _ = draw_observations(scheme, stream, numbers, truth, truth.traits.real_line)
    return drawn, again, jnp.isnan(stop).any() & scheme.is_shortened


def block_of_resamples(experiment: Experiment, data: Observations, count: int) -> int:
    """Return how many of `count` resamples are drawn and fitted side by side."""
    units = experiment.scheme.units_on_test if experiment.scheme else data.exact_count.size + data.right_count.size
    return _resamples_vectorized(count, units) if vectorized.value else _evenly_filled(count, units)


def refitted_block(
    inference: Inference,
    truth: Any,
    data: Observations,
    replicate: Array,
    numbers: Array,
    statistic: Callable[..., Any],
) -> tuple[Any, Array]:
    """Return `statistic(data, estimate)` for the resamples with these numbers, and whether any overflowed its scheme.

    `truth` and `data` have one replicate on their last axis. The results have the resamples there, and are NaN for one
    without an estimate.
    """
    one = dataclasses.replace(inference.experiment, replicates=replicate)
    again, experiment, overflowed = resampled(one, truth, data, numbers, inference.model.has_formulas)
    estimate = inference.estimator.estimate(inference.model, again, experiment)
    found = inference.found(estimate)
    return jax.tree.map(lambda x: jnp.where(found, x, jnp.nan), statistic(again, estimate)), overflowed


def refitted(
    inference: Inference, truth: Any, data: Observations, replicate: Array, count: int, statistic: Callable[..., Any]
) -> Any:
    """Do the same for `count` resamples, a block at a time. If any overflows its scheme, all are NaN."""
    size = block_of_resamples(inference.experiment, data, count)

    def block(number: Array) -> Any:
        return refitted_block(inference, truth, data, replicate, number * size + jnp.arange(size), statistic)

    def joined(x: Array) -> Array:
        return jnp.where(overflowed.any(), jnp.nan, jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count])

    blocks, overflowed = lax.map(block, jnp.arange(-(-count // size)))
    return jax.tree.map(joined, blocks)


def for_each_replicate(inference: Inference, estimate: Estimate, function: Callable[..., Any], *more: Any) -> Any:
    """Run `function(estimate, data, replicate, *more)` on each replicate that has an estimate: on a CPU, in turn.

    Its arguments keep a last axis of length 1, and its results get the replicates as a new last axis.
    """
    estimate = estimate._replace(details=None, drift=None)
    apart = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[..., None], (estimate, inference.data, *more))

    def one(args: Any) -> Any:
        shapes = jax.eval_shape(run := jax.jit(function), *args)
        return lax.cond(
            inference.found(args[0])[0],
            lambda: run(*args),
            lambda: jax.tree.map(jnp.zeros_like, shapes),
        )

    each = *apart[:2], inference.experiment.replicates, *apart[2:]
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -1), jax.vmap(one)(each) if vectorized.value else lax.map(one, each)
    )


def _ordered_bits(bits: Array) -> Array:
    """Between a float32's bits and an integer that sorts as the float does."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def order_statistics(values: Array, shares: Array) -> Array:
    """The quantiles along the last axis, leaving NaN out, to float32's precision. `shares` has a new first axis.

    Bisecting on the bits takes 32 passes, where XLA's sort takes far longer. The rank share * (count + 1) makes a
    simulated pivot's limits exact.
    """
    valid = ~jnp.isnan(values)
    keys = _ordered_bits(lax.bitcast_convert_type(jnp.where(valid, values, jnp.inf).astype(jnp.float32), jnp.int32))
    count = valid.sum(-1)
    rank = jnp.clip(jnp.round(shares * (count + 1)), 1, count)

    def settle(bit: Array, least: Array) -> Array:
        trial = least + jnp.left_shift(1, 31 - bit).astype(jnp.int32)
        return jnp.where((keys < trial[..., None]).sum(-1, dtype=jnp.int32) < rank, trial, least)

    found = lax.fori_loop(0, 32, settle, jnp.full(rank.shape, -(2**31), jnp.int32))
    return jnp.where(
        count > 0, lax.bitcast_convert_type(_ordered_bits(found), jnp.float32).astype(values.dtype), jnp.nan
    )


def both_tails(tail: float, like: Array) -> Array:
    return jnp.asarray([tail, 1 - tail], like.dtype).reshape(2, *[1] * (like.ndim - 1))


@dataclasses.dataclass(frozen=True)
class Simulated(IntervalMethod):
    """Unless `resamples` is set, one sample gets many, and each of a batch or study gets 999."""

    resamples: Any = None
    for_one: ClassVar[int] = 9999

    def __post_init__(self) -> None:
        if self.resamples is not None:
            object.__setattr__(self, "resamples", whole_number("resamples", self.resamples, 39, 2**24))

    @property
    def count(self) -> int:
        return self.resamples or IN_A_BATCH

    @property
    def cost(self) -> float:
        return 3 * self.count

    def lanes(self, units: int) -> int:
        return _resamples_vectorized(self.count, units)

    def overflowed(self, summary: Summary) -> Any:
        return summary.without_estimate == self.count

    def for_one_sample(self) -> IntervalMethod:
        return dataclasses.replace(self, resamples=self.resamples or self.for_one)
