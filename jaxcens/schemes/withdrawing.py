"""The rule of all progressive schemes: how many to withdraw at this failure, and until when to wait for the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import exponential
from jaxcens.numerics.vector import column, computed_once, row_sum
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Plan, Scheme, TimeScale, checked_count, padded, with_lanes
from jaxcens.schemes.mean_samples import progressive_mean_sample
from jaxcens.schemes.removals import removal_plan
from jaxcens.support.errors import ImpossibleSchemeError, InputError, located, positive_number, whole_number

_MOST_UNITS_BY_QUADRATURE = 5000
# The default of a term that must be given, but that follows one which may be left out.
NEEDED: Any = None
# From the failure's index, its cumulative hazard, the planned removals and the sets still on test, to the removals.
Withdrawal = Callable[[Array, Array, Array, Array], Array]


def removed_at(times: Any, counts: Any) -> list[tuple[float, float, float, int]]:
    """Rows for `recorded.extended`: one for each time, also where failures are tied."""
    distinct, position = np.unique(times, return_inverse=True)
    return [(time, np.inf, count, 0) for time, count in zip(distinct, np.bincount(position, counts), strict=True)]


def sample_with_withdrawals(ordered: Array, places: Any, withdrawn: Array, units: Any, stop: Any) -> Sample:
    """`withdrawn` has a row for each of the `places` among the failures. `stop` is (time, failures, case)."""
    time, failures, case = (jnp.broadcast_to(jnp.asarray(part, ordered.dtype), ordered.shape[1:]) for part in stop)
    seen = column(np.arange(len(ordered)), ordered) < failures
    exact = Rows(jnp.where(seen, ordered, time), seen.astype(ordered.dtype))
    removed = exact.count[places] * withdrawn
    left = jnp.asarray(units, ordered.dtype) - failures - row_sum(removed)
    right = Rows(jnp.concatenate([exact.time[places], time[None]]), jnp.concatenate([removed, left[None]]))
    return Sample(exact, right, Intervals(*[ordered[:0]] * 3), time, case)


def record_with_withdrawals(
    record: Record, failures: recorded.Failures, removed: Any, stop: float, units: int
) -> Record:
    """The failures with these removals at each, and the rest at the `stop`. Censored rows on record must agree."""
    times, left = failures.times, units - failures.total - np.sum(removed)
    seen = recorded.extended(failures.rows, *removed_at(np.append(times, stop), np.append(removed, left)))
    recorded.check_censored_rows(record, seen)
    return seen


@dataclasses.dataclass(frozen=True)
class ProgressiveRule(Scheme):
    """A scheme names, in `term_roles`, the terms that play these parts. X(i) is the i-th failure, and m the last
    planned.

    How many to withdraw: the planned removals, but none after the time `pause`.
    Until when to wait: without limit until failure `least`; then until `latest`; and after X(m), until `earliest`.

    With a `group_size`, n and the removals count sets of that many units, and a set leaves at its first failure.
    """

    _: dataclasses.KW_ONLY
    m: dataclasses.InitVar[int | None] = None
    group_size: int = dataclasses.field(default=1, repr=False)
    _static: ClassVar[tuple[str, ...]] = ("n", "removals", "group_size")
    _lists = ("removals",)
    _keywords: ClassVar[tuple[str, ...]] = ("m", "group_size")
    term_roles: ClassVar[dict[str, str]] = {}
    _withdraws = True

    def __post_init__(self, m: int | None) -> None:  # type: ignore[override]
        with located(self.name):
            vars(self)["n"], vars(self)["removals"] = removal_plan(vars(self)["removals"], vars(self)["n"], m)
        super().__post_init__()

    def _checked_terms(self) -> dict[str, Any]:
        terms: dict[str, Any] = {"group_size": whole_number("group_size", self.group_size, 1, 10**6)}
        for role, name in self.term_roles.items():
            if (value := vars(self)[name]) is None:
                raise InputError(f"no value for {name}. It needs removals, {', '.join(self.term_roles.values())}.")
            check = checked_count if role == "least" else positive_number
            terms[name] = value if is_traced(value) else check(name, value)
        if not is_traced(k := terms.get("k", 0)) and k > len(self.planned):
            raise ImpossibleSchemeError(f"k={k} is above the {len(self.planned)} failures in removals. Lower k.")
        if "t1" in terms and not is_traced(terms["t1"], terms["t2"]) and terms["t1"] > terms["t2"]:
            raise ImpossibleSchemeError(f"t1={terms['t1']:g} is after t2={terms['t2']:g}. Swap them.")
        return terms

    @property
    def term_values(self) -> dict[str, Any]:
        terms = super().term_values
        return {name: x for name, x in terms.items() if name != "group_size"} | (
            {"group_size": self.group_size} if self.group_size > 1 else {}
        )

    @property
    def set_size(self) -> int:
        return self.group_size

    @property
    def _sizes(self) -> int:
        return vars(self)["n"] * self.set_size

    @property
    def planned(self) -> tuple[int, ...]:
        return vars(self)["removals"]

    @property
    def parts_played(self) -> dict[str, Any]:
        return {role: vars(self)[name] for role, name in self.term_roles.items()}

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return (
            "removals",
            *(self.term_roles[role] for role in ("earliest", "latest", "least") if role in self.term_roles),
        )

    @property
    def clock_times(self) -> tuple[Any, ...]:
        return tuple(value for name, value in vars(self).items() if name in ("t", "t1", "t2"))

    @property
    def ends_by_the_clock(self) -> bool:  # type: ignore[override]
        return "latest" in self.term_roles and "least" not in self.term_roles

    @property
    def _withdrawn(self) -> np.ndarray:
        """The units that are planned to leave with each failure that can be seen."""
        *before, last = self.planned
        sets = [*before, *[0] * (last + 1)] if "earliest" in self.term_roles else self.planned
        return self.set_size * (np.array(sets) + 1) - 1

    @property
    def _running(self) -> np.ndarray:
        """The units on test before each failure, and 0 after the last."""
        return self.units_on_test - np.append(0, np.cumsum(self._withdrawn + 1))

    @property
    def _places(self) -> np.ndarray:
        """The failures at which units may leave while the test goes on."""
        return np.flatnonzero(self._withdrawn if "earliest" in self.term_roles else self._withdrawn[:-1])

    @property
    def _rows(self) -> tuple[int, ...]:
        return len(self._withdrawn), len(self._places)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return self.parts_played | {
            "units": self.units_on_test,
            "set_size": self.set_size,
            "planned": len(self.planned),
            "last": len(self._withdrawn),
            "withdrawn": padded(self._withdrawn, rows[0]),
            "waits": padded(1 / self._running[:-1], rows[0]),
            "places": padded(self._places, rows[1]),
            "counted": padded(np.ones(len(self._places)), rows[1]),
        }

    @staticmethod
    def _stop(terms: dict[str, Any], time_of: Any, count_by: Any, time_scale: Any, where: Any) -> tuple[Any, ...]:
        """The stopping time, the number of failures and the case."""
        planned, later = terms["planned"], []
        if "earliest" in terms:
            by_then = count_by(time := time_scale(terms["earliest"]))
            later.append((by_then >= planned, time, by_then))
        if "latest" in terms:
            by_then = count_by(time := time_scale(terms["latest"]))
            later.append((by_then < planned, time, by_then))
        if "least" in terms:
            later.append((by_then < terms["least"], time_of(terms["least"]), terms["least"]))
        stop: tuple[Any, ...] = time_of(planned), planned, 0
        for case, (applies, *instead) in enumerate(later, 1):
            stop = tuple(where(applies, new, old) for new, old in zip((*instead, case), stop, strict=True))
        return stop

    @classmethod
    def _withdrawal(
        cls, terms: dict[str, Any], stream: Array, replicates: Array, dist: Distribution
    ) -> Withdrawal | None:
        """None if every test follows the plan."""
        if "pause" not in terms:
            return None
        pause = -dist.log_survival_at(Time.of(jnp.asarray(terms["pause"], working_dtype(dist))))
        return lambda _, hazard, planned, __: jnp.where(hazard <= pause, planned, 0)

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        dtype, terms, lanes = working_dtype(dist), plan.terms, with_lanes(dist)
        withdrawal, places = cls._withdrawal(terms, stream, replicates, lanes), terms["places"]
        size, planned, waits = (jnp.asarray(terms[name], dtype) for name in ("set_size", "withdrawn", "waits"))

        def next_failure(state: tuple[Array, Any], step: tuple[Array, ...]) -> tuple[Any, Any]:
            (now, running), (index, leaving, wait) = state, step
            draw = exponential(stream, replicates, index, dtype)
            if withdrawal is None:
                return (now := now + draw * wait, None), (now, None)
            now += jnp.where(wait > 0, draw / jnp.maximum(running, 1), 0)
            leaving = size * (withdrawal(index, now, (leaving + 1) / size - 1, running / size - 1) + 1) - 1
            return (now, running - 1 - leaving), (now, leaving)

        # Padding waits for no time, and so repeats the last failure.
        start = jnp.zeros(len(replicates), dtype)
        first = start, withdrawal and start + jnp.asarray(terms["units"], dtype)
        hazards, withdrawn = lax.scan(next_failure, first, (jnp.arange(plan.rows[0]), planned, waits))[1]
        ordered = computed_once(time_scale.read(lanes.time_at_hazard(hazards)))
        stop = cls._stop(
            terms,
            lambda rank: lax.dynamic_index_in_dim(ordered, jnp.asarray(rank, jnp.int32) - 1, keepdims=False),
            lambda time: jnp.minimum(row_sum((ordered <= time).astype(dtype)), jnp.asarray(terms["last"], dtype)),
            lambda time: time_scale.of_time(jnp.asarray(time, dtype)),
            jnp.where,
        )
        withdrawn = column(planned[places], ordered) if withdrawal is None else withdrawn[places]
        return sample_with_withdrawals(
            ordered, places, withdrawn * column(terms["counted"], ordered), terms["units"], stop
        )

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("a progressive scheme cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")

    def _withdrawals(self, times: np.ndarray, record: Record) -> np.ndarray:
        """The units that left with each of these failures."""
        followed = times <= self.parts_played.get("pause", np.inf)
        return np.where(followed, self._withdrawn[: len(times)], self.set_size - 1)

    def _sees_next(self, times: np.ndarray, time: float) -> bool:
        """Whether it is still running when these failures are followed by one at this time."""
        return bool(self._stop_after(np.append(times, time))[1] > len(times))

    def _stop_after(self, times: np.ndarray) -> tuple[Any, ...]:
        """The stop and the number of failures, if no other were to follow these."""

        def time_of(rank: int) -> float:
            return times[rank - 1] if rank <= len(times) else np.inf

        return self._stop(self._own_plan.terms, time_of, lambda time: (times <= time).sum(), float, np.where)

    def _leaving(self, times: np.ndarray, running: int, random: np.random.RandomState) -> int:
        """The sets to withdraw at the last of these failures."""
        followed = times[-1] <= self.parts_played.get("pause", np.inf)
        return followed * ((self._withdrawn[len(times) - 1] + 1) // self.set_size - 1)

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        recorded.check_size(record, self.units_on_test)
        failures = recorded.Failures.of(record)
        if failures.total > len(self._withdrawn):
            raise InputError(
                f"they hold {failures.total} failures, and it sees at most {len(self._withdrawn)}. It withdraws units "
                "at random, so it cannot cut a full set of lifetimes: give the failures that were seen, or draw them "
                "with jaxcens censor."
            )
        time, failed, case = self._stop(self._own_plan.terms, failures.time_of, failures.count_by, float, np.where)
        if time == np.inf:
            raise InputError(f"the test runs until failure {failed}, and the data end at failure {failures.total}.")
        failures.refuse_after(int(failed), float(time), self.units_on_test)
        removed = self._withdrawals(failures.times, record)
        return Outcome(
            record_with_withdrawals(record, failures, removed, float(time), self.units_on_test), float(time), int(case)
        )

    @property
    def has_exact_mean_sample(self) -> bool:
        return self.units_on_test <= _MOST_UNITS_BY_QUADRATURE and "pause" not in self.term_roles

    def mean_sample(self, dist: Distribution) -> Sample:
        if not self.has_exact_mean_sample:
            return super().mean_sample(dist)
        return progressive_mean_sample(dist, self._running, len(self.planned), **self.parts_played)
