"""Causes for simulated failures. Given its time, a failure's cause goes by the hazards, so no scheme need know."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Time, observations_of
from jaxcens.data.rows import marked
from jaxcens.data.sample import Sample, has_repairs, transposed
from jaxcens.numerics.streams import numbered_rows, substream, uniform
from jaxcens.schemes.base import LOG_TIME, TimeScale, with_lanes

_PURPOSE = 2


def _chances(dist: Any, log_shares: list[Array]) -> dict[float, Array]:
    """By mask."""
    masking = dist.traits.masking
    known = {2.0**j: (1 - masking) * jnp.exp(x) for j, x in enumerate(log_shares)}
    return known | ({0.0: jnp.full_like(log_shares[0], masking)} if masking else {})


def _log_shares(dist: Any, sample: Sample, times: Time) -> list[Array]:
    """Return each cause's share at the times of the exact rows. A repaired system's are those at its virtual age."""
    if dist.traits.repair and has_repairs(sample):
        times = dist.at_virtual_ages(observations_of(transposed(sample), times.value.dtype))[1].exact
    return dist.log_shares_at(times)  # type: ignore[no-any-return]


def _chances_between(dist: Any, rows: Any, time_scale: TimeScale) -> dict[float, Array]:
    read, left = (
        Time.from_log if time_scale is LOG_TIME else Time.of,
        (rows.lower == time_scale.origin) | (rows.count == 0),
    )
    if not len(rows.count):
        return {0.0: rows.count}
    return _chances(
        dist, dist.log_shares_between(read(jnp.where(left, rows.upper, rows.lower)), read(rows.upper), left)
    )


def _split(rows: Any, counts: dict[float, Array]) -> Any:
    """A copy of the rows for each mask."""
    copies = [
        marked(rows._replace(count=count), jnp.full_like(count, mask), rows.right_truncation)
        for mask, count in counts.items()
    ]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *copies)


def _multinomial(stream: Array, replicates: Array, count: Array, chances: dict[float, Array]) -> dict[float, Array]:
    key, shares = jax.random.wrap_key_data(stream, impl="threefry2x32"), jnp.stack(list(chances.values()), axis=-1)

    def one(replicate: Array, row: Array, units: Array, own: Array) -> Array:
        own = jnp.maximum(jnp.nan_to_num(own, nan=1.0), jnp.finfo(own.dtype).eps)
        return jax.random.multinomial(
            jax.random.fold_in(jax.random.fold_in(key, replicate), row), units, own, dtype=own.dtype
        )

    drawn = jnp.vectorize(one, signature="(),(),(),(k)->(k)")(replicates, numbered_rows(count), count, shares)
    return dict(zip(chances, jnp.moveaxis(drawn, -1, 0), strict=True))


def with_drawn_causes(sample: Sample, stream: Array, replicates: Array, dist: Any, time_scale: TimeScale) -> Sample:
    """On the internal axes."""
    dist, exact, between = with_lanes(dist), sample.exact, sample.between
    chances = _chances(
        dist, _log_shares(dist, sample, (Time.from_log if time_scale is LOG_TIME else Time.of)(exact.time))
    )
    left = uniform(substream(stream, 0, _PURPOSE), replicates, numbered_rows(exact.count), exact.count.dtype)
    cause = jnp.zeros_like(exact.count)
    for mask, chance in chances.items():
        cause, left = jnp.where(left > 0, mask, cause), left - chance
    counts = lax.stop_gradient(_chances_between(dist, between, time_scale))
    if len(between.count):
        counts = _multinomial(substream(stream, 1, _PURPOSE), replicates, between.count, counts)
    return dataclasses.replace(
        sample,
        exact=marked(exact, cause, exact.right_truncation),
        between=_split(between, counts),
        causes=dist.traits.causes,
    )


def with_expected_causes(sample: Sample, dist: Any, time_scale: TimeScale) -> Sample:
    """For a mean sample."""

    def split(rows: Any, chances: dict[float, Array]) -> Any:
        return _split(rows, {mask: jnp.where(rows.count != 0, rows.count * x, 0) for mask, x in chances.items()})

    times = Time.of(jnp.where(sample.exact.count != 0, sample.exact.time, 1))
    exact = split(sample.exact, _chances(dist, _log_shares(dist, sample, times)))
    between = split(sample.between, _chances_between(dist, sample.between, time_scale))
    return dataclasses.replace(sample, exact=exact, between=between, causes=dist.traits.causes)
