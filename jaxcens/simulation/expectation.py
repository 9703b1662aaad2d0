"""`expectation`: a mean over simulated tests whose gradient is unbiased.

Which units fail in time to be seen is a step function of the parameters, so a gradient through the draws misses it.
Instead the draws are held fixed, and each test is weighted by its likelihood ratio, which is 1 but has the score as its
gradient. A scheme's times and a support's ends cannot be moved by a weight alone. So the time axis is stretched, piece
by piece, to carry each of them to its new place. That keeps the order of all events, and so what the scheme sees.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.sample import Sample
from jaxcens.families import DistributionLike
from jaxcens.families.support import VAST
from jaxcens.models.loglik import loglik_of_samples
from jaxcens.models.regression import Regression
from jaxcens.numerics.streams import MAX_REPLICATES, stream_of
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import is_traced, on_differentiation
from jaxcens.schemes import Scheme, SchemeLike
from jaxcens.simulation.drawing import drawn_samples, on_test
from jaxcens.support.errors import InputError, whole_number


@jax.custom_jvp
def _likelihood_ratio(loglik: Array) -> Array:
    """exp(loglik - its own value). Written so, the likelihood is not computed unless it is differentiated."""
    return jnp.ones_like(loglik)


_likelihood_ratio.defjvps(lambda tangent, _, loglik: tangent * _likelihood_ratio(loglik))


def _fixed(tree: Any) -> Any:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


def _refusing_gradients(tree: Any, why: str) -> Any:
    def refuse() -> None:
        raise InputError(f"expectation has no unbiased gradient {why}. Use differences with one key instead.")

    return on_differentiation(tree, refuse)


def _knots(dist: Any, scheme: Scheme) -> list[Any]:
    """The times that the stretch must carry, or leave in place, for one group."""
    baseline, support = dist.without_stress(), dist.traits.support
    ends = [x if end.moved_by else _fixed(x) for x, end in zip(baseline.support(), support, strict=False)]
    if scheme.clock_times is None:
        _refusing_gradients(ends, f"in an end of the support under {scheme.name}, whose rule reads more than the order")
        return []
    return [*scheme.clock_times, *dist.stress_changes(), *ends]


def _stretched(sample: Sample, knots: list[Any]) -> tuple[Sample, Array]:
    """One group's tests on the moved axis, and the log of the Jacobian of their exact failure times."""
    dtype = sample.stop.dtype
    moved = jnp.sort(jnp.stack([jnp.clip(jnp.asarray(x, dtype), -VAST, VAST) for x in (-VAST, 0, *knots, VAST)]))
    places = lax.stop_gradient(moved)

    def shift(time: Array) -> Array:
        return jnp.interp(jnp.clip(time, -VAST, VAST), places, moved - places)

    def carried(rows: Any) -> Any:
        times = {name: x + shift(x) for name, x in rows._asdict().items() if name in ("time", "lower", "upper")}
        return rows._replace(**times)

    slope = jax.jvp(shift, (sample.exact.time,), (jnp.ones_like(sample.exact.time),))[1]
    rows = {kind: carried(getattr(sample, kind)) for kind in ("exact", "right", "between")}
    stretched = dataclasses.replace(sample, **rows, stop=sample.stop + shift(sample.stop))
    return stretched, (sample.exact.count * jnp.log1p(slope)).sum(-1)


def _following(samples: Sample, dist: Any, scheme: Scheme) -> tuple[Sample, Any]:
    """The tests as functions of the scheme's times and the support's ends, and the log of that Jacobian."""
    if not (parts := scheme.group_schemes):
        return _stretched(samples, knots) if is_traced(knots := _knots(dist, scheme)) else (samples, 0)
    kinds, moved, log_jacobian = ("exact", "right", "between"), [], 0.0
    for g, part in enumerate(parts):
        rows = {kind: jax.tree.map(lambda x, g=g: x[:, g], getattr(samples, kind)) for kind in kinds}
        own = jax.tree.map(lambda x, g=g: jnp.broadcast_to(x, len(parts))[g], dist)
        one, more = _following(dataclasses.replace(samples, **rows), own, part)
        # The whole test stops when its last level does.
        is_last = lax.stop_gradient(jnp.max(jnp.concatenate([x[0] for x in rows.values()], -1), -1) >= samples.stop)
        moved.append((one, is_last))
        log_jacobian += more
    rows = {x: jax.tree.map(lambda *each: jnp.stack(each, 1), *(getattr(one, x) for one, _ in moved)) for x in kinds}
    stop = jnp.select([is_last for _, is_last in moved], [one.stop for one, _ in moved], samples.stop)
    return dataclasses.replace(samples, **rows, stop=stop), log_jacobian


def _without_other_gradients(scheme: Scheme) -> Scheme:
    """With no term that is differentiated. That is an error for any but the clock's times."""
    clocks = {id(time) for part in scheme.group_schemes or [scheme] for time in part.clock_times or ()}
    why = f"in a term of {scheme.name} that is not one of the times of a built-in scheme"
    return _fixed(jax.tree.map(lambda x: x if id(x) in clocks else _refusing_gradients(x, why), scheme))


def expectation(
    key: int | Array,
    f: Callable[[Sample], Any],
    dist: DistributionLike | Regression,
    scheme: SchemeLike,
    replicates: int = 10_000,
) -> Any:
    """Compute the mean of `f(sample)` over simulated tests, with a gradient that is unbiased.

    The gradient in the parameters is the mean of (f - baseline) times the score, where the baseline is the mean of the
    other replicates (Glynn 1990). It holds for any `f`. The gradient in a scheme's times, or in an end of the support,
    needs an `f` that is continuous in the sample's times; it may still jump with the counts. Whatever else `f` depends
    on is differentiated as usual.

    Args:
        key: A JAX key or an integer seed. The tests are those that `simulate` gives for it.
        f: A JAX function of one sample. It may return a number, an array or a pytree of them.
        dist: The true distribution, or a `Regression`.
        scheme: The scheme, whose times may be traced.
        replicates: How many tests to simulate.

    Returns:
        The mean, laid out as `f` returns it.

    Examples:
        >>> import jax, jaxcens as jc
        >>> def failures(t):
        ...     return jc.expectation(0, lambda sample: sample.failures, jc.Exponential(1.0), jc.Type1(10, t), 50_000)
        >>> round(float(jax.grad(failures)(1.0)), 1)  # 10 exp(-t)
        3.7
    """
    if not callable(f):
        raise InputError(f"f must be a function of one sample, such as lambda sample: sample.stop, not {f!r}.")
    _, scheme, dist = on_test(dist, scheme)
    count = whole_number("replicates", replicates, 1, MAX_REPLICATES)
    with broadcasting():
        drawn = drawn_samples(count, stream_of(key), _fixed(dist), _without_other_gradients(scheme), 0)
        samples, log_jacobian = _following(scheme.remembered_in(drawn), dist, scheme)
        weight = _likelihood_ratio(loglik_of_samples(dist, samples) + log_jacobian)
    values = jax.vmap(f)(samples)

    def mean(value: Array) -> Array:
        value = jnp.moveaxis(value.astype(jnp.result_type(value, weight)), 0, -1)
        others = lax.stop_gradient(value.sum(-1, keepdims=True) - value) / max(count - 1, 1)
        # The second term is 0, and is left out where it would be infinity times that.
        return (value + jnp.where(jnp.isfinite(excess := value - others), excess, 0) * (weight - 1)).mean(-1)

    with broadcasting():
        return jax.tree.map(mean, values)
