"""The k-th failure to come: among the units that a test leaves running, those that it withdrew, or new ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations, Time, highest, weighted_sum
from jaxcens.numerics.logs import log, log1mexp
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.streams import exponential, substream
from jaxcens.numerics.vector import column, computed_once, not_after

_FOR_FUTURES = 15
_UNROLLED = 4


class Among(NamedTuple):
    """So many `new` units, or those `withdrawn` at the failure of that number. By default, those left running."""

    new: int = 0
    withdrawn: int = 0


class Coming(NamedTuple):
    """The argument of a predicted failure."""

    rank: int
    among: Among = Among()


class Survivors(NamedTuple):
    """So many `units` have reached this `age`. Each lane has its own."""

    age: Time
    units: Array

    @classmethod
    def of(cls, data: Observations, traits: Any, among: Among) -> "Survivors":
        if among.new:  # at age 0 itself, some families' formulas are undefined
            age = jnp.full(data.lanes, jnp.finfo(data.dtype).tiny ** 0.5, data.dtype)
            return cls(Time.of(age), jnp.full_like(age, among.new))
        right, when = traits.axis(data.right), data.last(traits.axis)
        is_left = not_after(when, right, floor=1)
        if among.withdrawn:
            failed = _time_of_failure(traits.axis(data.exact), data.exact_count, among.withdrawn)
            is_left = not_after(failed, right, floor=1) & not_after(right, failed, floor=1) & (failed < jnp.inf)
            when = jnp.minimum(failed, when)
        return cls(traits.time_on_axis(when), weighted_sum(data.right_count, is_left * 1.0))

    def hazard_until(self, dist: Any, time: Time) -> Array:
        return dist.log_survival_at(self.age) - dist.log_survival_at(time)

    def time_after(self, dist: Any, hazard: Array) -> Time:
        return dist.time_at_hazard(hazard - dist.log_survival_at(self.age))  # type: ignore[no-any-return]

    def chances_of_later(self, ranks: Sequence[int], hazard: Array) -> Array:
        """Return the chance that each further failure has not come once every unit has borne this further hazard.

        The ranks lie on the axis before the lanes.
        """
        return _chances_of_later(column(ranks, self.units[None]), max(ranks), self.units, hazard)

    def hazards_at(self, ranks: Sequence[int], shares: Array) -> Array:
        """Return the quantiles of the hazard at which each comes, with the axes (share, rank, lanes)."""
        k = column(ranks, self.units[None])
        start = jnp.log(k / (jnp.maximum(self.units, k) - k / 2 + 0.5)) + log_hazard_of(1 - shares) / jnp.sqrt(k)
        return jnp.exp(rising_root(_excess, 40.0, (jnp.zeros(max(ranks)), k, self.units, shares), start))

    def drawn_hazard(self, k: int, stream: Array, replicates: Array) -> Array:
        """A sum of exponential spacings. Each group has its own."""
        rank = column(np.arange(k), self.units[None])
        group = jax.lax.broadcasted_iota(jnp.int32, self.units.shape, 0) * (self.units.ndim - 1)
        draws = rank.astype(jnp.int32) + group * 2**10
        spacings = exponential(substream(stream, 0, _FOR_FUTURES), replicates, draws, self.units.dtype)
        return (spacings / jnp.maximum(self.units - rank, 1)).sum(0)


def _time_of_failure(times: Array, count: Array, number: int) -> Array:
    """Return when the failure of this number came, or infinity if there were fewer."""

    def advance(_: Array, reached: Array) -> Array:
        is_there = weighted_sum(count, (times <= reached) * 1.0) >= number
        return jnp.where(is_there, reached, -highest(-times, jnp.where(times > reached, count, 0)))

    return lax.fori_loop(0, number, advance, jnp.full(count.shape[1:], -jnp.inf, times.dtype))  # type: ignore[no-any-return]


def log_hazard_of(chance_of_later: Array) -> Array:
    """A scale on which a chance is close to a straight line in the log of the wait."""
    return log(-log(jnp.clip(chance_of_later, 1e-300, 1)))


def _chances_of_later(k: Array, most: int, units: Array, hazard: Array) -> Array:
    """Return the binomial chance that fewer than k of the units fail. No k is above `most`."""
    units, hazard = jnp.maximum(units, k), jnp.clip(hazard, jnp.finfo(hazard.dtype).tiny ** 0.25, 1e4)
    log_odds = log1mexp(hazard) + hazard if most > 1 else 0

    def add(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_term = state[0] + log_odds + computed_once(log(jnp.maximum(units - j + 1, 0) / j))
        return log_term, state[1] + jnp.where(j < k, jnp.exp(log_term), 0)

    return lax.fori_loop(1, most, add, (-units * hazard, jnp.exp(-units * hazard)), unroll=most <= _UNROLLED)[1]


def _excess(given: tuple[Array, ...], log_hazard: Array) -> Array:
    ranks, k, units, share = given
    return log_hazard_of(_chances_of_later(k, len(ranks), units, jnp.exp(log_hazard))) - log_hazard_of(1 - share)
