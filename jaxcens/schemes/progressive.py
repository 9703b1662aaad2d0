"""Progressive censoring: survivors are withdrawn at failures. X(i) is the i-th failure seen, and m the last planned."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.record import MAX_COUNT, Record
from jaxcens.data.sample import Intervals, Rows, Sample
from jaxcens.families import Family
from jaxcens.numerics.streams import exponential
from jaxcens.numerics.vector import column, computed_once, row_sum
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Clock, Outcome, Plan, Scheme, checked_count, checked_counts, padded, with_lanes
from jaxcens.schemes.mean_samples import progressive_mean_sample
from jaxcens.support.errors import ImpossibleSchemeError, InputError, positive_number, whole_number

_MOST_UNITS_BY_QUADRATURE = 5000


def check_removals(removals: tuple[int, ...], units: int, what: str = "n") -> None:
    if (total := len(removals) + sum(removals)) != units:
        raise InputError(
            f"{len(removals)} failures and {sum(removals)} removals add up to {total}, not to {what}={units}. Give one "
            "removal for each failure, the last being all that are left."
        )


def removed_at(times: Any, counts: Any) -> list[tuple[float, float, float, int]]:
    """Rows for `recorded.extended`: one for each time, also where failures are tied."""
    distinct, position = np.unique(times, return_inverse=True)
    return [(time, np.inf, count, 0) for time, count in zip(distinct, np.bincount(position, counts), strict=True)]


class ProgressiveRule(Scheme):
    """Follows `_withdrawn` until max(X(k), min(X(last), t)), with `_least` as k. Then all are withdrawn."""

    n: int
    removals: tuple[int, ...]
    _static: ClassVar[tuple[str, ...]] = ("n", "removals")
    _lists = ("removals",)

    @property
    def _withdrawn(self) -> np.ndarray:
        """The units withdrawn at each failure that can be seen."""
        return np.array(self.removals)

    @property
    def _least(self) -> Any:
        return 0

    @property
    def _cases(self) -> tuple[str, ...]:
        return ("removals", *(name for name in ("t", "k") if name in vars(self)))

    @property
    def _running(self) -> np.ndarray:
        """The units on test before each failure, and 0 after the last."""
        return self._units - np.append(0, np.cumsum(self._withdrawn + 1))

    def _checked_terms(self) -> dict[str, Any]:
        terms = {"n": whole_number("n", self.n, 1, MAX_COUNT), "removals": checked_counts("removals", self.removals, 0)}
        check_removals(terms["removals"], terms["n"])  # type: ignore[arg-type]
        if (t := vars(self).get("t")) is not None:
            terms["t"] = t if is_traced(t) else positive_number("t", t)
        return terms

    @property
    def _rows(self) -> tuple[int, ...]:
        """The failures, and those of them before the last at which units are withdrawn."""
        return len(self._withdrawn), int(np.count_nonzero(self._withdrawn[:-1]))

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        withdrawn = self._withdrawn
        places = np.flatnonzero(withdrawn[:-1])
        return {
            "units": self._units,
            "last": len(withdrawn),
            "least": self._least,
            **({"t": vars(self)["t"]} if "t" in vars(self) else {}),
            "withdrawn": padded(withdrawn, rows[0]),
            "waits": padded(1 / self._running[:-1], rows[0]),
            "places": padded(places, rows[1]),
            "counted": padded(np.ones(len(places)), rows[1]),
        }

    @staticmethod
    def _stop(terms: dict[str, Any], time_of: Any, count_by: Any, clock: Any, where: Any) -> tuple[Any, Any, Any]:
        """The stopping time, the number of failures and the case."""
        last, least = terms["last"], terms["least"]
        if "t" not in terms:
            return time_of(last), last, 0
        t = clock(terms["t"])
        by_clock = count_by(t)
        late, early = by_clock < least, by_clock >= last
        time = where(late, time_of(where(least > 0, least, 1)), where(early, time_of(last), t))
        return time, where(late, least, by_clock), where(late, 2, where(early, 0, 1))

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Family, clock: Clock) -> Sample:
        dtype, terms = working_dtype(dist), plan.terms

        def next_failure(now: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            now = now + exponential(stream, replicates, step[0], dtype) * step[1]
            return now, now

        # Padding waits for no time, and so repeats the last failure.
        steps = jnp.arange(plan.rows[0]), jnp.asarray(terms["waits"], dtype)
        hazards = lax.scan(next_failure, jnp.zeros(len(replicates), dtype), steps)[1]
        ordered, places = computed_once(clock.read(with_lanes(dist)._time_at(hazards))), terms["places"]
        stop = cls._stop(
            terms,
            lambda rank: lax.dynamic_index_in_dim(ordered, jnp.asarray(rank, jnp.int32) - 1, keepdims=False),
            lambda time: jnp.minimum(row_sum((ordered <= time).astype(dtype)), jnp.asarray(terms["last"], dtype)),
            lambda time: clock.of_time(jnp.asarray(time, dtype)),
            jnp.where,
        )
        time, failures, case = (jnp.broadcast_to(jnp.asarray(part, dtype), ordered.shape[1:]) for part in stop)
        seen = column(np.arange(len(ordered)), ordered) < failures
        exact = Rows(jnp.where(seen, ordered, time), seen.astype(dtype))
        removed = exact.count[places] * column(terms["withdrawn"][places] * terms["counted"], ordered)
        left = jnp.asarray(terms["units"], dtype) - failures - row_sum(removed)
        right = Rows(jnp.concatenate([exact.time[places], time[None]]), jnp.concatenate([removed, left[None]]))
        return Sample(exact, right, Intervals(*[ordered[:0]] * 3), time, case)

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("a progressive scheme cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")

    def _withdrawals(self, times: np.ndarray) -> np.ndarray:
        return self._withdrawn[: len(times)]

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        recorded.check_size(record, self._units)
        failures = recorded.Failures.of(record)
        if failures.total > len(self._withdrawn):
            raise InputError(
                f"they hold {failures.total} failures, and it sees at most {len(self._withdrawn)}. It withdraws units "
                "at random, so it cannot cut a full set of lifetimes: give the failures that were seen."
            )
        time, failed, case = self._stop(self._own_plan.terms, failures.time_of, failures.count_by, float, np.where)
        if time == np.inf:
            raise InputError(f"the test runs until failure {failed}, and the data end at failure {failures.total}.")
        failures.refuse_after(int(failed), float(time), self._units)
        times = np.repeat(failures.rows.lower, failures.rows.count.astype(int))
        removed = self._withdrawals(times)
        left = self._units - len(times) - removed.sum()
        seen = recorded.extended(failures.rows, *removed_at(np.append(times, time), np.append(removed, left)))
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, float(time), int(case))

    @property
    def _has_exact_mean_sample(self) -> bool:
        return self._units <= _MOST_UNITS_BY_QUADRATURE

    def _mean_sample(self, dist: Family) -> Sample:
        if not self._has_exact_mean_sample:
            return super()._mean_sample(dist)
        return progressive_mean_sample(dist, self._running, self._least, vars(self).get("t"))


@dataclasses.dataclass(frozen=True)
class ProgressiveType2(ProgressiveRule):
    """removals[i] survivors are withdrawn at the i-th failure (Balakrishnan and Aggarwala 2000). Stops at X(m)."""

    n: int
    removals: tuple[int, ...]
    name = "progressive-type2"
    _stops_at_ranks = True


@dataclasses.dataclass(frozen=True)
class ProgressiveHybrid1(ProgressiveRule):
    """Stops at min(X(m), t) (Kundu and Joarder 2006)."""

    n: int
    removals: tuple[int, ...]
    t: float
    name = "progressive-hybrid1"
    _ends_by_the_clock = True


@dataclasses.dataclass(frozen=True)
class ProgressiveHybrid2(ProgressiveRule):
    """Stops at max(X(m), t). If X(m) comes first, the units left stay on test until t (Childs et al. 2008)."""

    n: int
    removals: tuple[int, ...]
    t: float
    name = "progressive-hybrid2"

    @property
    def _withdrawn(self) -> np.ndarray:
        return np.array([*self.removals[:-1], *[0] * (self.removals[-1] + 1)])

    @property
    def _least(self) -> int:
        return len(self.removals)

    @staticmethod
    def _stop(terms: dict[str, Any], time_of: Any, count_by: Any, clock: Any, where: Any) -> tuple[Any, Any, Any]:
        t, least = clock(terms["t"]), terms["least"]
        late = (by_clock := count_by(t)) < least
        return where(late, time_of(least), t), where(late, least, by_clock), where(late, 0, 1)


@dataclasses.dataclass(frozen=True)
class GeneralizedProgressiveHybrid(ProgressiveRule):
    """Stops at max(X(k), min(X(m), t)) (Cho, Sun and Lee 2015)."""

    n: int
    k: int
    removals: tuple[int, ...]
    t: float
    name = "generalized-progressive-hybrid"

    @property
    def _least(self) -> Any:
        return self.k

    def _checked_terms(self) -> dict[str, Any]:
        terms = super()._checked_terms() | {"k": checked_count("k", self.k)}
        if not is_traced(self.k) and terms["k"] > len(terms["removals"]):
            raise ImpossibleSchemeError(
                f"k={terms['k']} is above the {len(terms['removals'])} failures in removals. Lower k."
            )
        return terms


@dataclasses.dataclass(frozen=True)
class ProgressiveFirstFailure(ProgressiveRule):
    """n sets of k units. A set leaves at its first failure, and removals[i] more sets with it (Wu and Kuş 2009)."""

    n: int
    k: int
    removals: tuple[int, ...]
    name = "progressive-first-failure"
    _stops_at_ranks = True
    _static = ("n", "k", "removals")

    @property
    def _sizes(self) -> int:
        return self.n * self.k

    @property
    def _withdrawn(self) -> np.ndarray:
        return self.k * (np.array(self.removals) + 1) - 1

    @property
    def _cases(self) -> tuple[str, ...]:
        return ("removals",)

    def _checked_terms(self) -> dict[str, Any]:
        return super()._checked_terms() | {"k": whole_number("k", self.k, 1, 10**6)}


@dataclasses.dataclass(frozen=True)
class AdaptiveProgressiveType2(ProgressiveRule):
    """After time t no unit is withdrawn until X(m), which hastens the end (Ng, Kundu and Chan 2009).

    Its cases tell whether the plan was followed ("removals") or changed at t.
    """

    n: int
    removals: tuple[int, ...]
    t: float
    name = "adaptive-progressive-type2"
    _has_exact_mean_sample = False

    @staticmethod
    def _stop(terms: dict[str, Any], time_of: Any, count_by: Any, clock: Any, where: Any) -> tuple[Any, Any, Any]:
        last = terms["last"]
        return time_of(last), last, where(count_by(clock(terms["t"])) >= last, 0, 1)

    def _withdrawals(self, times: np.ndarray) -> np.ndarray:
        return np.where(times <= self.t, self._withdrawn, 0)

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Family, clock: Clock) -> Sample:
        dtype, lanes, terms = working_dtype(dist), with_lanes(dist), plan.terms
        deadline = -lanes._log_survival(Time.of(jnp.asarray(terms["t"], dtype)))

        def next_failure(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Any, Any]:
            wait = exponential(stream, replicates, step[0], dtype) / jnp.maximum(state[1], 1)
            now = state[0] + jnp.where(step[0] < terms["last"], wait, 0)
            removed = jnp.where(now <= deadline, step[1], 0)
            return (now, state[1] - 1 - removed), (now, removed)

        units, last = (jnp.asarray(terms[name], dtype) for name in ("units", "last"))
        start = jnp.zeros(len(replicates), dtype), jnp.full(len(replicates), units)
        steps = jnp.arange(plan.rows[0]), jnp.asarray(terms["withdrawn"], dtype)
        hazards, removed = lax.scan(next_failure, start, steps)[1]
        times, places = computed_once(clock.read(lanes._time_at(hazards))), terms["places"]
        removed = removed[places] * column(terms["counted"], times)
        left = units - last - row_sum(removed)
        right = Rows(jnp.concatenate([times[places], times[-1:]]), jnp.concatenate([removed, left[None]]))
        timed = jnp.broadcast_to(column(np.arange(len(times)), times) < last, times.shape).astype(dtype)
        case = (hazards[-1] > deadline).astype(dtype)
        return Sample(Rows(times, timed), right, Intervals(*[times[:0]] * 3), times[-1], case)
