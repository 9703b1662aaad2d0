"""A user's own rule for several groups on one test."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import exponential
from jaxcens.numerics.vector import not_after
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, TimeScale, checked_counts, with_lanes
from jaxcens.schemes.catalogue.joint import SeveralGroups
from jaxcens.schemes.own_draw import declare_terms
from jaxcens.schemes.own_rule import checked_rule_terms
from jaxcens.support.errors import InputError
from jaxcens.support.user_code import blamed

_CHECKED = 16


def _with_and_without_foresight(_: None, rule: "JointRule", dist: Distribution) -> tuple[Array, ...]:
    """Return some tests' stopping times, the same from only the failures up to those times, and their withdrawals."""
    time, groups, leaving = rule._course(jnp.zeros(2, jnp.uint32), jnp.arange(_CHECKED), dist)
    stop = jax.vmap(rule._stop_of, 1)(time.value, groups)
    seen = not_after(time.value, stop)
    return stop, jax.vmap(rule._stop_of, 1)(jnp.where(seen, time.value, jnp.inf), jnp.where(seen, groups, -1)), leaving


class JointRule(SeveralGroups):
    """The base of your own scheme for several groups. Annotate its terms, and write `stop` with jax.numpy.

    Its first term is `sizes`, a tuple with the units of each group. A progressive scheme also has
    `withdraw(self, times, groups, i, running)`. `running` has each group's survivors of the failure `times[i]`, and
    the result says how many of each group leave then.

    Examples:
        >>> import jax.numpy as jnp, jaxcens as jc
        >>> class EachHasSome(jc.JointRule):
        ...     sizes: tuple[int, ...]
        ...     r: int
        ...
        ...     def stop(self, times, groups):
        ...         fewest = jnp.minimum(jnp.cumsum(groups == 0), jnp.cumsum(groups == 1))
        ...         return jnp.where(fewest >= self.r, times, jnp.inf).min()
        >>> float(EachHasSome(sizes=(5, 5), r=1).observe([1, 2, 3], group=["A", "A", "B"]).stop)
        3.0
    """

    draws_in_order = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        declare_terms(cls)

    def stop(self, times: Array, groups: Array) -> Array:
        """Return the stopping time, which may depend only on the failures before it. Infinity means "not yet".

        Args:
            times: The failures of all the groups in order, with infinity for each that is not known.
            groups: The group of each, counted from 0, or -1 for one that is not known.

        Returns:
            One number.
        """
        raise NotImplementedError("write a method stop(self, times, groups)")

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("rule",)

    def _checked_terms(self) -> dict[str, Any]:
        if "sizes" not in self._lists:
            raise InputError("a joint rule needs the term sizes: tuple[int, ...].")
        return checked_rule_terms(self) | {"sizes": checked_counts("sizes", self.sizes)}

    def _stop_of(self, times: Array, groups: Array) -> Array:
        with blamed(f"{self.name}.stop"):
            return jnp.asarray(self.stop(times, groups), times.dtype).reshape(())

    def _withdrawn_at(self, times: Array, groups: Array, i: Array, running: Array) -> Array:
        if not hasattr(self, "withdraw"):
            return 0 * running
        with blamed(f"{self.name}.withdraw, which must return a number for each group,"):
            asked = jnp.asarray(self.withdraw(times, groups, i, running), times.dtype).reshape(running.shape)
        return jnp.minimum(asked, running)

    def _course(self, stream: Array, replicates: Array, dist: Distribution) -> tuple[Time, Array, Array]:
        """Run the tests until no unit is left. Return each failure's time and group, and the units withdrawn then.

        Each group holds the cumulative hazard of its next failure. What is left of that wait stays exponential, so a
        withdrawal only stretches it.
        """
        dtype, lives, total = working_dtype(dist), with_lanes(dist), self.units_on_test
        numbers = np.arange(len(self.sizes))[:, None]

        def next_failure(state: tuple[Array, ...], i: Array) -> tuple[Any, Any]:
            due, running, times, groups = state
            coming = jnp.where(running > 0, lives.time_at_hazard(due).value, jnp.inf)
            time = coming.min(0)
            group = jnp.where(time < jnp.inf, coming.argmin(0), -1).astype(jnp.int32)
            times, groups, fails = times.at[i].set(time), groups.at[i].set(group), numbers == group
            leaving = jax.vmap(self._withdrawn_at, (1, 1, None, 1), 1)(times, groups, i, running - fails)
            left, now = running - fails - leaving, -lives.log_survival_at(Time.of(jnp.where(group < 0, 1, time)))
            wait = jnp.where(fails, exponential(stream, replicates, len(numbers) + i, dtype), (due - now) * running)
            return (jnp.where(left > 0, now + wait / jnp.maximum(left, 1), 1), left, times, groups), leaving

        sizes = jnp.asarray(self.sizes, dtype)[:, None] + jnp.zeros(len(replicates), dtype)
        unknown = jnp.full((total, len(replicates)), jnp.inf, dtype), jnp.full((total, len(replicates)), -1, jnp.int32)
        first = exponential(stream, replicates, jnp.asarray(numbers), dtype) / sizes, sizes, *unknown
        (_, _, times, groups), leaving = lax.scan(next_failure, first, jnp.arange(total))
        return Time.of(times), groups, leaving

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        time, groups, leaving = self._course(stream, replicates, dist)
        stop = jax.vmap(self._stop_of, 1)(time.value, groups)
        stop = jnp.where(stop < jnp.inf, stop, jnp.where(groups >= 0, time.value, -jnp.inf).max(0))
        seen = not_after(time.value, stop)
        end = jnp.maximum(time_scale.of_time(stop), jnp.where(seen, time_scale.read(time), -jnp.inf).max(0))
        count = (seen[:, None] & (groups[:, None] == np.arange(len(self.sizes))[:, None])).astype(stop.dtype)
        times, leaving = jnp.where(seen, time_scale.read(time), end)[:, None] + 0 * count, leaving * seen[:, None]
        running = jnp.asarray(self.sizes, stop.dtype)[:, None] - (count + leaving).sum(0)
        right = Rows((end + 0 * running)[None], running[None])
        if hasattr(self, "withdraw"):
            right = Rows(jnp.concatenate([times, right.time]), jnp.concatenate([leaving, right.count]))
        return Sample(Rows(times, count), right, Intervals(*[times[:0]] * 3), end, 0 * end, groups=self.group_labels)

    def check_truth(self, dist: Distribution) -> None:
        super().check_truth(dist)
        if is_traced(self, dist):
            return
        stop, blind, leaving = Kernel(_with_and_without_foresight)(self, jax.tree.map(np.float64, dist))
        if not ((stop > 0).all() and np.allclose(stop, blind, 1e-9, 0)):
            raise InputError(
                f"{self.name}.stop must give a positive time that does not depend on failures after it, since no test "
                "could know them."
            )
        if (wrong := leaving[~(leaving >= 0) | (leaving != np.round(leaving))]).size:
            raise InputError(f"{self.name}.withdraw must give whole numbers from 0 up, not {wrong[0]:g}. Round them.")

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("a joint rule cannot cut traced lifetimes. Use jc.simulate.")

    def _followed(self, failures: Record, random: Any = None) -> tuple[list[tuple[Any, ...]], float]:
        """Follow the rule through failures that are in order. Return the rows that it sees, and when it stops.

        With a `random` state they are the lives of all units, and it picks those that are withdrawn.
        """
        total, running = self.units_on_test, np.array(self.sizes, float)
        times, groups, rows = np.full(total, np.inf), np.full(total, -1, np.int32), []
        waiting, seen = list(np.repeat(np.arange(len(failures.count)), failures.count.astype(int))), 0

        def stop() -> float:
            return float(self._stop_of(jnp.asarray(times), jnp.asarray(groups)))

        while waiting and running.any() and (time := failures.lower[waiting[0]]) <= stop():
            times[seen], groups[seen] = time, (group := failures.group[waiting.pop(0)])
            if not running[group]:
                raise InputError(f"the failure at {time:g} is of a group with no unit left. Give only those seen.")
            running[group] -= 1
            leaving = np.asarray(self._withdrawn_at(*map(jnp.asarray, (times, groups, seen, running))))
            rows += [(time, time, 1, group), *((time, np.inf, x, g) for g, x in enumerate(leaving))]
            running, seen = running - leaving, seen + 1
            for g in np.flatnonzero(leaving) if random else ():
                for gone in random.permutation([x for x in waiting if failures.group[x] == g])[: int(leaving[g])]:
                    waiting.remove(gone)
        if (end := stop() if running.any() else min(stop(), times[seen - 1])) == np.inf:
            raise InputError(f"the rule has not stopped the test by failure {seen}. Add the missing failures.")
        return [*rows, *((end, np.inf, x, g) for g, x in enumerate(running))], end

    def with_withdrawals(self, record: Record, random: np.random.RandomState) -> Record:
        """Run it on all the lifetimes."""
        record = self._with_every_group(record)
        rows, _ = self._followed(record.take(np.lexsort((record.group, record.lower))), random)
        return recorded.extended(record.take(np.arange(0)), *rows)

    def _see(self, record: Record) -> Outcome:
        failures = recorded.Failures.of(record := self._with_every_group(record))
        with own_settings():
            rows, stop = self._followed(failures.rows)
        seen = _merged(recorded.extended(record.take(np.arange(0)), *rows))
        if failures.total < self.units_on_test or hasattr(self, "withdraw"):
            failures.refuse_after(int(seen.count[seen.is_exact].sum()), stop, self.units_on_test)
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, stop, 0)


def _merged(record: Record) -> Record:
    """Return one row for all that are alike."""
    keys = np.column_stack([record.group, record.lower, record.upper])
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return dataclasses.replace(record.take(first), count=np.bincount(place.ravel(), record.count))
