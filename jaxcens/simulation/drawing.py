"""A family and a scheme together: simulated tests, and the information that a test is expected to give."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.data.observations import (
    NEVER,
    Observations,
    observations_of,
    observations_of_log_sample,
    times_of_ranks,
    weighted_sum,
)
from jaxcens.data.sample import Sample, transposed
from jaxcens.families import DistributionLike, Family, as_distribution
from jaxcens.families.degradation.base import form_for_readings
from jaxcens.families.recipes import member_for_groups
from jaxcens.models.edges import is_abrupt
from jaxcens.models.exposure import changing_ranks, with_changes
from jaxcens.models.loglik import derivative_in_coefficients, observed_information
from jaxcens.models.lots import Marginal
from jaxcens.models.model import Model
from jaxcens.models.regression import Regression, formulas_in
from jaxcens.numerics.streams import MAX_REPLICATES, stream_of, substream, uniform
from jaxcens.numerics.vector import in_lane_order
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.devices import aligned_empty, default_device
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.parallel import batch_layout, on_threads
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import is_traced, on_differentiation, working_dtype
from jaxcens.schemes import Scheme, SchemeLike, as_scheme
from jaxcens.schemes.base import LOG_TIME, PLAIN_TIME, TimeScale, with_lanes
from jaxcens.schemes.levels import covariates_under
from jaxcens.schemes.repairing import Repairing
from jaxcens.simulation.causes import with_drawn_causes, with_expected_causes
from jaxcens.support.errors import InputError, warn, whole_number

_MANY = 4096
_FOR_LOTS = 13
# The information of a test with lots is a mean over so many simulated lots.
_LOTS_IN_A_MEAN = 2**15
_MEASURED_TESTS_IN_A_MEAN = 256
_READINGS_IN_A_MEAN = 2**17
_MISSED = (
    "a gradient through simulate under {} misses the units that cross a time limit, or that change their order or "
    "cause, so it can even have the wrong sign. jc.expectation gives the unbiased gradient."
)


def _drawn(scheme: Scheme, stream: Array, replicates: Array, dist: Family, time_scale: TimeScale) -> Sample:
    if isinstance(dist, Marginal) and dist.lots:
        return _in_new_lots(scheme, stream, replicates, dist, time_scale)
    draw = _changing_at_failures if changing_ranks(dist) else _along_one_path
    return draw(scheme, stream, replicates, dist, time_scale)


def _changing_at_failures(scheme: Scheme, stream: Array, replicates: Array, dist: Any, time_scale: TimeScale) -> Sample:
    """Draw each test once more for each change, from the same random numbers. What came before it stays the same."""
    ranks, lanes = changing_ranks(dist), jnp.zeros(np.broadcast_shapes(*map(np.shape, jax.tree.leaves(dist))))

    def one(replicate: Array) -> Sample:
        def drawn(times: Array) -> Sample:
            own = jax.tree.map(lambda x: x + lanes.astype(times.dtype), with_changes(dist, times))
            return jax.tree.map(lambda x: x[..., 0], _along_one_path(scheme, stream, replicate[None], own, time_scale))

        def with_the_next(i: Array, times: Array) -> Array:
            exact = drawn(times).exact
            return times.at[i].set(times_of_ranks(time_scale.to_time(exact.time), exact.count, ranks)[i])

        never = jnp.stack([lanes + NEVER * x for x in ranks]).astype(working_dtype(dist))
        return drawn(lax.fori_loop(0, len(ranks), with_the_next, never))

    return jax.tree.map(in_lane_order, jax.vmap(one, out_axes=-1)(replicates))


def _along_one_path(scheme: Scheme, stream: Array, replicates: Array, dist: Any, time_scale: TimeScale) -> Sample:
    sample = scheme.draw_tests(stream, replicates, dist, time_scale)
    return with_drawn_causes(sample, stream, replicates, dist, time_scale) if dist.traits.causes else sample


def _in_new_lots(scheme: Scheme, stream: Array, replicates: Array, dist: Marginal, time_scale: TimeScale) -> Sample:
    """Each replicate has lots of its own, and so a truth of its own."""
    streams, lot = (
        (substream(stream, j, _FOR_LOTS) for j in range(dist.normals)),
        jnp.asarray(dist.lot).astype(jnp.int32),
    )
    z = tuple(ndtri(uniform(own, replicates[:, None], lot, working_dtype(dist))) for own in streams)

    def one(replicate: Array, z: tuple[Array, ...]) -> Sample:
        return jax.tree.map(lambda x: x[..., 0], _drawn(scheme, stream, replicate[None], dist.given(z), time_scale))

    return jax.tree.map(in_lane_order, jax.vmap(one, out_axes=-1)(replicates, z))


def tests_in_a_mean(dist: Any) -> int:
    """Return how many tests to simulate for the expected information, if their rows rest on each other; or else 0."""
    if dist.traits.degradation:
        return _MEASURED_TESTS_IN_A_MEAN
    if isinstance(dist, Marginal) and dist.lots:
        return max(_LOTS_IN_A_MEAN // dist.lots, 2)
    return _LOTS_IN_A_MEAN // 4 * bool(changing_ranks(dist))


def mean_sample(scheme: Scheme, dist: Family) -> Sample:
    """On the public axes."""
    sample = scheme.mean_sample(dist)
    return transposed(with_expected_causes(sample, dist, PLAIN_TIME) if dist.traits.causes else sample)


@broadcasting()
def _draw_samples(count: int, stream: Array, dist: Family, scheme: Scheme, first: Any) -> Sample:
    return transposed(_drawn(scheme, stream, first + jnp.arange(count), dist, PLAIN_TIME))


drawn_samples = jitted(_draw_samples, static=(0,))


def _draw_blocks(layout: tuple[int, int], stream: Array, dist: Family, scheme: Scheme, first: Any) -> Sample:
    blocks, size = layout
    drawn = lax.map(lambda i: _draw_samples(size, stream, dist, scheme, first + i * size), jnp.arange(blocks))
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:]), drawn)


def _drawer(
    stream: np.ndarray, dist: Family, scheme: Scheme, replicates: range, dtype: Any
) -> tuple[Callable[[int], Sample], range]:
    """A function that draws the replicates from a first one on, as NumPy arrays, and the first ones to give it."""
    blocks, size, effort = batch_layout(scheme.units_on_test, len(replicates))
    kernel, dist = Kernel(_draw_blocks, (blocks, size), effort), jax.tree.map(lambda x: np.asarray(x, dtype), dist)
    return lambda first: kernel(stream, dist, scheme, first)[: replicates.stop - first], replicates[:: blocks * size]


def drawn_in_blocks(
    stream: np.ndarray, dist: Family, scheme: Scheme, replicates: range, dtype: Any
) -> Iterator[Sample]:
    """Batches of NumPy arrays, in order, from a tuned kernel on every core."""
    return on_threads(*_drawer(stream, dist, scheme, replicates, dtype))


def _drawn_in_place(stream: np.ndarray, dist: Family, scheme: Scheme, count: int) -> Sample:
    """Each thread writes into the result, so that little memory is needed beyond it."""
    draw, firsts = _drawer(stream, dist, scheme, range(count), working_dtype(dist))
    head = draw(0)
    try:
        whole = jax.tree.map(lambda x: aligned_empty((count, *x.shape[1:]), x.dtype), head)
    except MemoryError:
        raise InputError(
            f"{count:,} samples do not fit in memory. Ask for fewer, or use jc.study, which keeps only sums."
        ) from None

    def fill(first: int) -> None:
        jax.tree.map(np.copyto, whole[first : first + firsts.step], draw(first) if first else head)

    list(on_threads(fill, firsts))
    return jax.device_put(whole, may_alias=True)


def draw_observations(
    scheme: Scheme, stream: Array, replicates: Array, dist: Family, real_line: bool
) -> tuple[Observations, Array, Array]:
    """Tests ready for a family that does or does not cover the `real_line`, with the stopping time and case of each."""
    is_plain = dist.traits.real_line or scheme.watches_repairs or scheme.truncates or scheme.takes_readings
    sample = _drawn(scheme, stream, replicates, dist, PLAIN_TIME if is_plain else LOG_TIME)
    if is_plain:
        data, stop = observations_of(transposed(sample), sample.stop.dtype, real_line, dist.traits.causes), sample.stop
    else:
        data, stop = observations_of_log_sample(sample), jnp.exp(sample.stop)
    if isinstance(scheme, Repairing):
        data = data._replace(ends_record=scheme.record_ends(sample))
    if dist.traits.causes and not dist.traits.masking:
        data = data._replace(sole_causes=data.exact_count[:0])
    return data.changing_at(changing_ranks(dist)), stop, sample.case


def failures_in(data: Observations, truth: Any) -> Array:
    """Count each simulated test's failures. Among readings, those are the units whose last is beyond the threshold."""
    if (readings := data.readings) is None:
        return jnp.atleast_2d(data.failures).sum(0)
    dist: Any = with_lanes(truth.without_stress())
    now, before = (
        dist.direction * (x - dist.threshold) >= 0 for x in (readings.value, readings.value - readings.change)
    )
    return jnp.atleast_2d(weighted_sum(data.exact_count, 1.0 * now - (before & ~readings.first))).sum(0)


def _some_never_fail(dist: Any) -> bool:
    if not dist.traits.may_never_fail or dist.traits.has_weights or is_traced(dist):
        return bool(dist.traits.may_never_fail and dist.traits.has_weights)
    with jax.ensure_compile_time_eval():
        return bool(np.isfinite(dist.without_stress().lifelong_hazard()).any())


def _as_measured(truth: Any, scheme: Scheme) -> Any:
    """Check that a degradation model goes with readings, and give it the form that those call for."""
    formulas, parts = formulas_in(truth), scheme.group_schemes or [scheme]
    if any(bool(part.takes_readings) != bool(formulas.family.traits.degradation) for part in parts):
        name = formulas.family.name
        raise InputError(
            f"{name} gives readings of wear, so it needs the scheme measured(n,times), not {scheme.name}."
            if formulas.family.traits.degradation
            else f"measured needs a truth that has wear to read, such as wiener or power-path, not {name}."
        )
    if not scheme.takes_readings:
        return truth
    if len(kinds := {part.destructive for part in parts}) > 1:  # type: ignore[attr-defined]
        raise InputError("either every level's readings are destructive, or none are.")
    family = form_for_readings(formulas.family, not kinds.pop(), formulas.lot)
    return truth.in_family(family) if isinstance(truth, Regression) else family.from_unchecked(**truth.parameter_values)


def on_test(truth: Any, scheme: Any) -> tuple[Any, Scheme, Any]:
    """The truth and the scheme, checked against each other, and the distribution of each group's lives."""
    truth = _as_measured(
        truth if isinstance(truth, Regression) else as_distribution(truth), scheme := as_scheme(scheme)
    )
    if isinstance(truth, Regression):
        with broadcasting():
            truth, scheme, dist = truth._on_test(scheme)
    else:
        if getattr(scheme, "stress", None):
            raise InputError("a stress that changes with time needs a truth with a model, such as life ~ log(volts).")
        truth = dist = member_for_groups(truth, scheme.group_labels)
    (scheme := scheme.with_room_for(dist)).check_truth(dist)
    if changing_ranks(dist) and (scheme.hides_failures or scheme.watches_repairs or not scheme.group_schemes):
        raise InputError("a stress that changes at a failure needs the time of every failure, in tests of one group.")
    if not all(x.ends_by_the_clock for x in scheme.group_schemes or [scheme]) and _some_never_fail(dist):
        raise InputError(
            f"some of these units never fail, so {scheme} might never end. Use a scheme with a last "
            "time, such as type1 or hybrid1."
        )
    return truth, scheme, dist


def simulate(
    key: int | Array, dist: DistributionLike | Regression, scheme: SchemeLike, replicates: int | None = None
) -> Sample:
    """Simulate one life test, or a batch of them.

    Replicate i does not depend on how many are asked for, and is replicate i of a study with the same seed. The times
    are differentiable in the distribution's parameters, but which units are seen is not. So unless the test stops at a
    number of failures, differentiating it draws a warning: use `expectation`.

    Args:
        key: A JAX key or an integer seed.
        dist: The true distribution. A `Regression` goes with `Levels`, or with any scheme if it has a stress.
        scheme: The scheme of the test.
        replicates: How many tests to simulate, on a first axis. By default there is one, without that axis.

    Returns:
        The sample, or the batch of samples.

    Examples:
        >>> import jaxcens as jc
        >>> jc.simulate(0, jc.Weibull(shape=2.0, scale=80.0), jc.Type2(n=20, r=12), replicates=3).failures.tolist()
        [12.0, 12.0, 12.0]
    """
    _, scheme, dist = on_test(dist, scheme)
    count = 1 if replicates is None else whole_number("replicates", replicates, 1, MAX_REPLICATES)
    stream = stream_of(key)
    if dist.traits.causes or any(part.clock_times != () for part in scheme.group_schemes or [scheme]):
        dist, scheme = on_differentiation((dist, scheme), functools.partial(warn, _MISSED.format(scheme.name)))
    if count >= _MANY and not is_traced(stream, dist, scheme) and default_device() == "cpu":
        samples = _drawn_in_place(np.asarray(stream), dist, scheme, count)
    else:
        samples = drawn_samples(count, stream, dist, scheme, 0)
    samples = scheme.remembered_in(samples)
    return samples[0] if replicates is None else samples


@jitted
def _mean_sample(dist: Family, scheme: Scheme) -> Sample:
    return mean_sample(scheme, dist)


@jitted
def _expected_information(dist: Family, scheme: Scheme) -> Array:
    sample, model = _mean_sample(dist, scheme), Model.of(type(dist))
    information = observed_information(dist, sample)
    for side, name in model.ends.items():
        data, i = model.observations(sample, information.dtype), list(dist.parameters).index(name)
        blank = jnp.where(is_abrupt(dist, side, data).any(), jnp.nan, 0)
        information = information.at[..., i, :].add(blank).at[..., i].add(blank)
    return information


def expected_information(dist: DistributionLike | Regression, scheme: SchemeLike) -> Array:
    """Compute the Fisher information of a whole test: the mean of `observed_information` over its samples.

    It comes from quadrature, so it is smooth in the parameters and in the scheme's times. The adaptive and joint
    progressive schemes and your own rules have no such formula. For them it is a mean over a million simulated units,
    which is good to about 0.5%. With lots it is a mean over 30,000 simulated lots, which is good to about 2%.
    That of measurements is a mean over 130,000 simulated readings, and says nothing of the threshold.

    Args:
        dist: The true distribution, or a `Regression`.
        scheme: The scheme of the test.

    Returns:
        A matrix in the order of `score`. An abrupt end of the support has no Fisher information, and gets NaN.

    Examples:
        >>> import jaxcens as jc
        >>> round(float(jc.expected_information(jc.Exponential(scale=2.0), jc.Type2(n=20, r=12))[0, 0]), 3)
        3.0
    """
    truth, scheme, dist = on_test(dist, scheme)
    if count := tests_in_a_mean(dist):
        count = max(count, _READINGS_IN_A_MEAN // scheme.units_on_test * scheme.takes_readings)
        tests = drawn_samples(count, jnp.zeros(2, jnp.uint32), dist, scheme, 0)
        tests = dataclasses.replace(tests, groups=scheme.group_labels)
        if not isinstance(truth, Regression):
            return observed_information(dist, tests).mean(0)
        return -derivative_in_coefficients(2, truth, tests, covariates_under(scheme)).mean(0)
    if isinstance(truth, Regression):
        return -derivative_in_coefficients(2, truth, _mean_sample(dist, scheme), covariates_under(scheme))
    return _expected_information(dist, scheme)
