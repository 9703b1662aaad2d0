"""Progressive Type-I interval censoring (Aggarwala 2001): units are inspected at set times."""

import dataclasses
import itertools
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import binom

from jaxcens.data.observations import Time
from jaxcens.data.record import MAX_COUNT, Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.vector import column
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import (
    PLAIN_TIME,
    Outcome,
    Plan,
    Scheme,
    TimeScale,
    checked_counts,
    checked_list,
    padded,
    with_lanes,
)
from jaxcens.support.errors import ImpossibleSchemeError, InputError, finite_number, positive_number, whole_number

_MOST_UNITS_BY_RECURSION = 2000
_FOR_REMOVALS = 2**30


class Inspected(Scheme):
    n: int
    times: tuple[float, ...]
    hides_failures = ends_by_the_clock = True

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("times",)

    @property
    def clock_times(self) -> tuple[Any, ...]:
        return self.times

    def _checked_units_and_times(self) -> tuple[int, tuple[Any, ...]]:
        n = whole_number("n", self.n, 1, MAX_COUNT)
        if is_traced(self.times):
            times = tuple(self.times)
        else:
            times = tuple(positive_number("each of times", time) for time in checked_list("times", self.times))
        if not is_traced(times) and any(later <= time for time, later in itertools.pairwise(times)):
            raise InputError("times must rise. Sort them and list each once.")
        return n, times

    @property
    def _quotas(self) -> Any:
        """A row for each inspection, from which `_leaving_at` finds how many to withdraw."""
        raise NotImplementedError

    @classmethod
    def _leaving_at(cls, inspection: Array, keys: Array, survivors: Array, quota: Array) -> Array:
        """Return how many `survivors` to withdraw at this inspection. `keys` has a random key for each replicate."""
        raise NotImplementedError

    @property
    def _rows(self) -> tuple[int, ...]:
        return (len(self.times),)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        times = padded(self.times, rows[0], self.times[-1])
        return {"units": self.n, "times": times, "quotas": padded(self._quotas, rows[0])}

    @staticmethod
    def _chances(times: Any, dist: Distribution, like: Array) -> Array:
        """Of failing before each inspection, for a unit that passed the one before."""
        log_survival = dist.log_survival_at(Time.of(column(times, like)))
        return jnp.nan_to_num(-jnp.expm1(jnp.diff(log_survival, axis=0, prepend=0)), nan=1.0)

    @staticmethod
    def _of_counts(times: Any, counts: tuple[Array, Array], time_scale: TimeScale) -> Sample:
        failed, removed = counts
        times = jnp.broadcast_to(time_scale.of_time(column(times, failed)), failed.shape)
        between = Intervals(jnp.concatenate([jnp.full_like(times[:1], time_scale.origin), times[:-1]]), times, failed)
        return Sample(Rows(times[:0], times[:0]), Rows(times, removed), between, times[-1], jnp.zeros_like(times[-1]))

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        start, times = jnp.full(len(replicates), plan.terms["units"], working_dtype(dist)), plan.terms["times"]
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            jax.random.wrap_key_data(stream, impl="threefry2x32"), replicates
        )

        def inspect(running: Array, step: tuple[Array, ...]) -> tuple[Array, Any]:
            def count(key: Array, units: Array) -> Array:
                return jax.random.binomial(jax.random.fold_in(key, step[0]), units, step[1][0], dtype=start.dtype)

            failed = jax.vmap(count)(keys, running)
            removed = cls._leaving_at(step[0], keys, running - failed, step[2])
            return running - failed - removed, (failed, removed)

        chances = lax.stop_gradient(cls._chances(times, with_lanes(dist), start[None]))
        chances = jnp.maximum(chances, jnp.finfo(start.dtype).tiny ** 0.5)  # JAX's binomial never returns for -0.0
        steps = jnp.arange(len(times)), chances, jnp.asarray(plan.terms["quotas"], start.dtype)
        return cls._of_counts(times, lax.scan(inspect, start, steps)[1], time_scale)

    def _sorted(self, lifetimes: Array) -> Array:
        if not isinstance(self, ProgressiveType1Interval) or self._quotas[:-1].any():
            raise InputError(
                "lifetimes do not say which units were withdrawn, so these inspections cannot cut traced ones. Use "
                "jc.simulate, or Sample.from_intervals."
            )
        return super()._sorted(lifetimes)

    def _cut(self, ordered: Array, time_scale: TimeScale) -> Sample:
        by_then = jnp.stack([(ordered <= time).sum(0) for time in self.times]).astype(ordered.dtype)
        removed = jnp.zeros_like(by_then).at[-1].set(self.n - by_then[-1])
        return self._of_counts(self.times, (jnp.diff(by_then, axis=0, prepend=0), removed), time_scale)


@final
@dataclasses.dataclass(frozen=True)
class ProgressiveType1Interval(Inspected):
    """Failures are counted at each of `times`, and the test ends at the last (Aggarwala 2001).

    At each earlier one, removals[i] survivors are withdrawn (or all, if fewer are left), or else the share
    shares[i] of them, rounded down. With neither, none is.
    """

    n: int
    times: tuple[float, ...]
    removals: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()
    name = "progressive-type1-interval"
    _static = ("n", "removals", "shares")
    _lists = ("times", "removals", "shares")

    def _checked_terms(self) -> dict[str, Any]:
        n, times = self._checked_units_and_times()
        removals = checked_counts("removals", self.removals, 0) if np.size(self.removals) else ()
        shares = (
            tuple(finite_number("each of shares", x) for x in checked_list("shares", self.shares))
            if np.size(self.shares)
            else ()
        )
        if removals and shares:
            raise InputError("give removals or shares, not both.")
        if len(removals or shares or times) not in (len(times), len(times) - 1):
            raise InputError(
                f"{'removals' if removals else 'shares'} needs one value for each of the times but the last."
            )
        if sum(removals) > n:
            raise ImpossibleSchemeError(f"the removals add up to {sum(removals)}, which is above n={n}. Lower them.")
        if not all(0 <= share <= 1 for share in shares):
            raise InputError("each of shares must lie from 0 to 1.")
        return {"n": n, "times": times, "removals": removals, "shares": shares}

    @property
    def _quotas(self) -> np.ndarray:
        """For each inspection, the number and the share to withdraw."""
        before = len(self.times) - 1
        return np.array(
            [[*(self.removals[:before] or [0] * before), 0], [*(self.shares[:before] or [0] * before), 1]], float
        ).T

    @staticmethod
    def _withdrawn(survivors: Any, quota: Any, xp: Any = jnp) -> Any:
        return xp.minimum(survivors, quota[0] + xp.floor(quota[1] * survivors * (1 + 1e-7 * (quota[1] < 1))))

    @classmethod
    def _leaving_at(cls, inspection: Array, keys: Array, survivors: Array, quota: Array) -> Array:
        return cls._withdrawn(survivors, quota)

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        edges, whole = np.array([0, *self.times]), record.is_exact.all() and record.units == self.n
        if record.units > self.n or (record.is_running.any() and record.units < self.n):
            raise InputError(f"they hold {record.units:,} units, not {self.n:,}. Correct the counts, or n.")
        if not (whole and not self._quotas[:-1].any()):
            record.refuse(
                record.is_exact,
                "{} is an exact time. Give the failures as intervals between inspections.",
                record.lower,
            )
        gone = record.take(~record.is_running)
        slot = np.searchsorted(edges[1:] * (1 + (0 if whole else recorded.SAME_TIME)), gone.upper)
        failed, running, rows = np.bincount(slot, gone.count, len(edges)), self.n, []
        for i, quota in enumerate(self._quotas):
            if failed[i] > running:
                raise InputError(f"{failed[i]:.0f} units fail by {edges[i + 1]:g}, where only {running:.0f} are left.")
            removed = self._withdrawn(running - failed[i], quota, np)
            rows += [(edges[i], edges[i + 1], failed[i], 0), (edges[i + 1], np.inf, removed, 0)]
            running -= failed[i] + removed
        seen = recorded.extended(record.take(record.count < 0), *rows)
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, self.times[-1], 0)

    @property
    def has_exact_mean_sample(self) -> bool:
        return self.n <= _MOST_UNITS_BY_RECURSION

    def mean_sample(self, dist: Distribution) -> Sample:
        """Carries the distribution of the number on test from one inspection to the next."""
        if not self.has_exact_mean_sample:
            return super().mean_sample(dist)
        units = jnp.arange(self.n + 1, dtype=working_dtype(dist))

        def inspect(running: Array, step: tuple[Array, Array]) -> tuple[Array, Any]:
            chance = jnp.clip(step[0], jnp.finfo(units.dtype).tiny, 1 - jnp.finfo(units.dtype).eps)
            failing = jnp.maximum(units[:, None] - units, 0)
            survivors = running @ jnp.tril(binom.pmf(failing, units[:, None], chance))
            removed = self._withdrawn(units, step[1])
            after = jnp.zeros_like(running).at[(units - removed).astype(int)].add(survivors)
            return after, (chance * (running @ units), survivors @ removed)

        steps = self._chances(self.times, dist, units), jnp.asarray(self._quotas, units.dtype)
        return self._of_counts(
            self.times, lax.scan(inspect, (units == self.n).astype(units.dtype), steps)[1], PLAIN_TIME
        )


@final
@dataclasses.dataclass(frozen=True)
class BinomialInspections(Inspected):
    """Failures are counted at each of `times`. At each but the last, every survivor is then withdrawn with chance p
    (Xiang and Tse 2005). Real data must have rows for the units that were withdrawn.
    """

    n: int
    times: tuple[float, ...]
    p: float
    name = "binomial-inspections"
    _static = ("n",)
    _lists = ("times",)

    def _checked_terms(self) -> dict[str, Any]:
        if not is_traced(self.p) and not 0 <= finite_number("p", self.p) <= 1:
            raise InputError(f"p must be a chance from 0 to 1, not {self.p!r}.")
        n, times = self._checked_units_and_times()
        return {"n": n, "times": times, "p": self.p if is_traced(self.p) else float(self.p)}

    @property
    def _quotas(self) -> Any:
        return (jnp if is_traced(self.p) else np).array([[self.p]] * (len(self.times) - 1) + [[1.0]])

    @classmethod
    def _leaving_at(cls, inspection: Array, keys: Array, survivors: Array, quota: Array) -> Array:
        def count(key: Array, units: Array) -> Array:
            own = jax.random.fold_in(key, inspection + _FOR_REMOVALS)
            return jax.random.binomial(own, units, jnp.clip(quota[0], 1e-15, 1), dtype=survivors.dtype)

        return jax.vmap(count)(keys, lax.stop_gradient(survivors))

    def _see(self, record: Record) -> Outcome:
        edges = np.array([0, *self.times])
        slot = np.abs(record.lower[:, None] - edges).argmin(1)
        ends = np.where(record.is_running, np.inf, np.append(edges[1:], -1)[slot])
        fits = np.isclose([record.lower, record.upper], [edges[slot], ends], recorded.SAME_TIME, 0).all(0)
        record.refuse(
            ~np.asarray(fits), "this row is neither a failure between two inspections nor a withdrawal at one."
        )
        return super()._see(record)._replace(stop=self.times[-1])

    def mean_sample(self, dist: Distribution) -> Sample:
        quotas = jnp.asarray(self._quotas[:, 0], working_dtype(dist))
        chances = self._chances(self.times, dist, quotas)
        running = self.n * jnp.cumprod(jnp.append(1, ((1 - chances) * (1 - quotas))[:-1]))
        return self._of_counts(self.times, (running * chances, running * (1 - chances) * quotas), PLAIN_TIME)
