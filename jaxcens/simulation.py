"""A family and a scheme together: simulated tests, and the information that a test is expected to give."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.compiling import Kernel, is_brief
from jaxcens.errors import whole_number
from jaxcens.families import Family, as_distribution
from jaxcens.likelihood import observed_information
from jaxcens.numerics.streams import MAX_REPLICATES, stream_of
from jaxcens.observations import Observations, observations_of, observations_of_log_sample
from jaxcens.parallel import block_size, on_threads
from jaxcens.sample import Sample, transposed
from jaxcens.schemes import Scheme, as_scheme
from jaxcens.schemes.base import LOG_CLOCK, PLAIN_CLOCK
from jaxcens.tracing import is_traced, working_dtype

_MANY = 4096


def _draw_samples(count: int, stream: Array, dist: Family, scheme: Scheme, first: Any) -> Sample:
    return transposed(scheme._draw(stream, first + jnp.arange(count), dist, PLAIN_CLOCK))


_traced_draw = jax.jit(_draw_samples, static_argnums=0)


def drawn_in_blocks(
    stream: np.ndarray, dist: Family, scheme: Scheme, replicates: range, dtype: Any
) -> Iterator[Sample]:
    """Batches of NumPy arrays, in order, from a tuned kernel on every core."""
    size = min(block_size(scheme._units), 1 << (len(replicates) - 1).bit_length())
    kernel = Kernel(_draw_samples, size, is_brief(len(replicates) * scheme._units))
    dist = jax.tree.map(lambda x: np.asarray(x, dtype), dist)
    return on_threads(lambda first: kernel(stream, dist, scheme, first)[: replicates.stop - first], replicates[::size])


def _assembled(blocks: Iterator[Sample], count: int) -> Sample:
    whole, done = None, 0
    for block in blocks:
        leaves, structure = jax.tree.flatten(block)
        whole = whole or [np.empty((count, *x.shape[1:]), x.dtype) for x in leaves]
        for target, part in zip(whole, leaves, strict=True):
            target[done : done + len(part)] = part
        done += len(block.stop)
    assert whole is not None
    return jax.tree.unflatten(structure, [jax.device_put(whole.pop(0)) for _ in leaves])


def draw_observations(
    scheme: Scheme, stream: Array, replicates: Array, dist: Family, real_line: bool
) -> tuple[Observations, Array, Array]:
    """Tests ready for a family that does or does not cover the `real_line`, with the stopping time and case of each."""
    if dist._real_line:
        sample = scheme._draw(stream, replicates, dist, PLAIN_CLOCK)
        return observations_of(transposed(sample), sample.stop.dtype, real_line), sample.stop, sample.case
    sample = scheme._draw(stream, replicates, dist, LOG_CLOCK)
    return observations_of_log_sample(sample), jnp.exp(sample.stop), sample.case


def simulate(key: Any, dist: Any, scheme: Any, replicates: int | None = None) -> Sample:
    """One simulated test, or a batch of `replicates`. Differentiable in the distribution's parameters.

    `key` is a JAX key or an integer seed. Replicate i does not depend on how many are asked for, and is replicate
    i of a study with the same seed.

    >>> import jaxcens as jc
    >>> jc.simulate(0, jc.Weibull(shape=2.0, scale=80.0), jc.Type2(n=20, r=12), replicates=3).failures.tolist()
    [12.0, 12.0, 12.0]
    """
    dist, scheme = as_distribution(dist), as_scheme(scheme)
    scheme._check_truth(dist)
    count = 1 if replicates is None else whole_number("replicates", replicates, 1, MAX_REPLICATES)
    stream = stream_of(key)
    if count >= _MANY and not is_traced(stream, dist, scheme) and jax.default_backend() == "cpu":
        samples = _assembled(
            drawn_in_blocks(np.asarray(stream), dist, scheme, range(count), working_dtype(dist)), count
        )
    else:
        samples = _traced_draw(count, stream, dist, scheme, 0)
    samples = scheme._remembered_in(samples)
    return samples[0] if replicates is None else samples


@jax.jit
def _expected_information(dist: Family, scheme: Scheme) -> Array:
    return observed_information(dist, transposed(scheme._mean_sample(dist)))


def expected_information(dist: Any, scheme: Any) -> Array:
    """The Fisher information of a whole test: the mean of `observed_information` over its samples.

    It comes from quadrature, not simulation, so it is smooth in the parameters and in the scheme's times. The
    adaptive and joint progressive schemes and your own rules have no such formula: for them it is a mean over a
    million simulated units, good to about 0.5%.

    >>> import jaxcens as jc
    >>> round(float(jc.expected_information(jc.Exponential(scale=2.0), jc.Type2(n=20, r=12))[0, 0]), 3)  # r / scale²
    3.0
    """
    dist, scheme = as_distribution(dist), as_scheme(scheme)
    scheme._check_truth(dist)
    return _expected_information(dist, scheme)
