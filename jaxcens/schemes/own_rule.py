"""A user's own stopping rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import exponential, ordered_exponentials
from jaxcens.numerics.vector import column, computed_once, not_after, row_sum
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, Outcome, Scheme, TimeScale, checked_counts, with_lanes
from jaxcens.schemes.own_draw import declare_terms
from jaxcens.schemes.withdrawing import record_with_withdrawals, sample_with_withdrawals
from jaxcens.support.errors import InputError, finite_number, whole_number
from jaxcens.support.user_code import blamed

_MOST_CHECKED = 200


class _Counts(tuple[int, ...]):
    """A list among a rule's terms. A traced index works too, and gives 0 past the end."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, jax.Array):
            return jnp.asarray(tuple(self)).at[index].get(mode="fill", fill_value=0)
        return super().__getitem__(index)


def checked_rule_terms(rule: Any) -> dict[str, Any]:
    terms: dict[str, Any] = {name: _Counts(checked_counts(name, vars(rule)[name], 0)) for name in rule._lists}
    for name in rule._static[: len(rule._static) - len(rule._lists)]:
        terms[name] = whole_number(name, vars(rule)[name], int(name == "n"), MAX_SIMULATED_UNITS)
    others = {name: value for name, value in vars(rule).items() if name not in terms}
    return terms | {name: x if is_traced(x) else finite_number(name, x) for name, x in others.items()}


class Rule(Scheme):
    """The base of your own scheme. Annotate its terms, n among them, and write `stop` with jax.numpy.

    A progressive scheme also has `withdraw(self, times, i, running)`: how many of the `running` survivors leave at the
    failure `times[i]`, with later times infinite. `stop` then gets the failures of the units that stayed, and the test
    also ends when none is left. A term annotated as a tuple is a list of counts, such as removals.

    Examples:
        >>> import jax.numpy as jnp, jaxcens as jc
        >>> class Grace(jc.Rule):
        ...     n: int
        ...     r: int
        ...     extra: float
        ...
        ...     def stop(self, times):
        ...         return times[self.r - 1] + self.extra
        >>> int(Grace(n=9, r=2, extra=1.5).observe([1, 2, 3]).failures)
        3
    """

    n: int
    # Its own check of the truth finds a rule that does not end.
    ends_by_the_clock = True
    set_size = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        declare_terms(cls)

    def stop(self, times: Array) -> Array:
        """The stopping time, from all n lifetimes in order. It may depend only on those that come before it.

        On real data the lifetimes that were not seen are infinite.
        """
        raise NotImplementedError("write a method stop(self, times)")

    @property
    def _withdraws(self) -> bool:
        return callable(getattr(self, "withdraw", None))

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("rule",)

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        if self._withdraws:
            return self._draw_with_withdrawals(stream, replicates, dist, time_scale)
        hazards = ordered_exponentials(stream, replicates, self.n, self.n, working_dtype(dist))
        return self._cut(computed_once(time_scale.read(with_lanes(dist).time_at_hazard(hazards))), time_scale)

    def _draw_with_withdrawals(
        self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale
    ) -> Sample:
        dtype, lanes = working_dtype(dist), with_lanes(dist)

        def next_failure(state: tuple[Array, Array, Array], i: Array) -> tuple[Any, Any]:
            hazard, running, times = state
            hazard += exponential(stream, replicates, i, dtype) / jnp.maximum(running, 1)
            time, left = lanes.time_at_hazard(hazard), jnp.maximum(running - 1, 0)
            times = times.at[i].set(jnp.where(running > 0, time.value, jnp.inf))
            leaving = jnp.clip(jax.vmap(self._withdrawn_at, (1, None, 0))(times, i, left), 0, left)
            return (hazard, left - leaving, times), (time_scale.read(time), leaving)

        start = jnp.zeros(len(replicates), dtype)
        first = start, start + self.n, jnp.full((self.n, len(replicates)), jnp.inf, dtype)
        (_, _, times), (ordered, withdrawn) = lax.scan(next_failure, first, jnp.arange(self.n))
        stop = jax.vmap(self._stop_of, in_axes=1)(times)
        stop = jnp.where(stop < jnp.inf, stop, jnp.where(times < jnp.inf, times, -jnp.inf).max(0))
        time, failures = self._end(ordered, times, stop, time_scale)
        return sample_with_withdrawals(ordered, np.arange(self.n), withdrawn, self.n, (time, failures, 0))

    def failure_positions(self) -> Any:
        return None if self._withdraws else np.arange(1, self.n + 1) / (self.n + 1)

    def _sorted(self, lifetimes: Array) -> Array:
        if self._withdraws:
            raise InputError("a rule that withdraws units cannot cut traced lifetimes. Use jc.simulate.")
        return super()._sorted(lifetimes)

    def _checked_terms(self) -> dict[str, Any]:
        if "n" not in self._static:
            raise InputError("a rule needs the term n: int.")
        return checked_rule_terms(self)

    def _stop_of(self, times: Any) -> Array:
        with blamed(f"{self.name}.stop"):
            return jnp.asarray(self.stop(jnp.asarray(times)), times.dtype).reshape(())

    def _withdrawn_at(self, times: Array, i: Array, running: Array) -> Array:
        with blamed(f"{self.name}.withdraw"):
            return jnp.asarray(self.withdraw(times, i, running), times.dtype).reshape(())  # type: ignore[attr-defined]

    def _check_withdrawals(self, lifetimes: Array) -> None:
        def blind_and_foreseeing(times: Array, i: Array) -> list[Array]:
            past, running = jnp.where(jnp.arange(self.n) <= i, times, jnp.inf), (self.n - 1 - i).astype(times.dtype)
            return [self._withdrawn_at(known, i, running) for known in (past, times)]

        each = jax.vmap(jax.vmap(blind_and_foreseeing, (None, 0)), (0, None))
        blind, foreseeing = map(np.asarray, each(lifetimes, jnp.arange(min(self.n, _MOST_CHECKED))))
        if not np.array_equal(blind, foreseeing, equal_nan=True):
            raise InputError(f"{self.name}.withdraw depends on failures after times[i], which no test could know.")
        if (wrong := blind[~(blind >= 0) | (blind != np.round(blind))]).size:
            raise InputError(f"{self.name}.withdraw must give a whole number from 0 up, not {wrong[0]:g}. Round it.")

    def check_truth(self, dist: Distribution) -> None:
        super().check_truth(dist)
        if is_traced(self, dist):
            return
        with own_settings():
            lifetimes = np.sort(
                dist.time_at_hazard(-jnp.log1p(-np.random.default_rng(0).uniform(size=(8, self.n)))).value
            )
            if self._withdraws:
                self._check_withdrawals(jnp.asarray(lifetimes))
            for times in lifetimes:
                stop = float(self._stop_of(times))
                if not 0 < stop < np.inf or not np.isclose(
                    stop, self._stop_of(np.where(times > stop, np.inf, times)), 1e-9, 0
                ):
                    raise InputError(
                        f"{self.name}.stop must give a positive, finite time that does not depend on failures after "
                        "it, since no test could know them."
                    )

    @staticmethod
    def _end(ordered: Array, times: Array, stop: Array, time_scale: TimeScale) -> tuple[Array, Array]:
        """The stop on the clock, which rounding must not put before the last failure; and the number of failures."""
        seen = not_after(times, stop)
        last = jnp.max(jnp.where(seen, ordered, -jnp.inf), axis=0)
        return jnp.maximum(time_scale.of_time(stop), last), row_sum(seen.astype(times.dtype))

    def _cut(self, ordered: Array, time_scale: TimeScale) -> Sample:
        times = time_scale.to_time(ordered)
        stop = jax.vmap(self._stop_of, in_axes=1)(times.reshape(self.n, -1)).reshape(ordered.shape[1:])
        time, failures = self._end(ordered, times, stop, time_scale)
        seen = column(np.arange(self.n), ordered) < failures
        exact = Rows(jnp.where(seen, ordered, time), seen.astype(times.dtype))
        right = Rows(time[None], self.n - failures[None])
        return Sample(exact, right, Intervals(*[ordered[:0]] * 3), time, jnp.zeros_like(time))

    def _known(self, times: np.ndarray) -> Array:
        return jnp.asarray(np.pad(times, (0, self.n - len(times)), constant_values=np.inf))

    def _stop_after(self, times: np.ndarray) -> tuple[float]:
        return (float(self._stop_of(self._known(times))),)

    def _sees_next(self, times: np.ndarray, time: float) -> bool:
        return time <= self._stop_after(times)[0]

    def _leaving(self, times: np.ndarray, running: int, random: Any = None) -> int:
        asked = self._withdrawn_at(self._known(times), jnp.asarray(len(times) - 1), jnp.asarray(running * 1.0))
        return int(np.clip(asked, 0, running))

    def _withdrawals(self, times: np.ndarray) -> list[int]:
        removed, running = [], self.n
        for i in range(len(times)):
            if (running := running - 1) < 0:
                raise InputError(f"no unit is left after failure {i}. Give only the failures that were seen.")
            removed.append(self._leaving(times[: i + 1], running))
            running -= removed[-1]
        return removed

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        recorded.check_size(record, self.n)
        failures = recorded.Failures.of(record)
        with own_settings():
            (stop,), removed = (
                self._stop_after(failures.times),
                self._withdrawals(failures.times) if self._withdraws else None,
            )
        if removed is not None and stop == np.inf and failures.total + sum(removed) == self.n:
            stop = failures.time_of(failures.total)
        if not np.isfinite(stop):
            raise InputError(
                f"the rule has not stopped the test by failure {failures.total}. Add the missing failures."
            )
        if removed is not None:
            failures.refuse_after(failures.count_by(stop), stop, self.n)
            return Outcome(record_with_withdrawals(record, failures, removed, stop, self.n), stop, 0)
        failed = failures.count_by(stop)
        if failures.total < self.n:
            failures.refuse_after(failed, stop, self.n)
        seen = recorded.extended(failures.ranked(1, failed), (stop, np.inf, self.n - failed, 0))
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, stop, 0)
