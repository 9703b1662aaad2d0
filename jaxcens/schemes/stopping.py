"""The stopping rule max(X(k), min(max(X(r), t1), t2)), which each single-sample hybrid scheme is a case of."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.vector import column, row_sum
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Plan, Scheme, TimeScale, checked_count
from jaxcens.schemes.mean_samples import stopping_mean_sample
from jaxcens.support.errors import ImpossibleSchemeError, InputError, positive_number

_IDLE = {"k": 0, "r": 1, "t1": -np.inf, "t2": np.inf}
_MUST_NOT_EXCEED = (("k", "r"), ("r", "n"), ("t1", "t2"))


class Stop(NamedTuple):
    time: Any
    failures: Any
    case: Any


class StoppingRule(Scheme):
    """`term_roles` maps each part of the rule that a scheme uses to the scheme's own name for it."""

    n: int
    skip: int
    term_roles: ClassVar[dict[str, str]]
    _static: ClassVar[tuple[str, ...]] = ("n", "skip")

    @property
    def _rule(self) -> dict[str, Any]:
        return {role: vars(self)[term] for role, term in self.term_roles.items()}

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return tuple(self.term_roles.values())

    @property
    def hides_failures(self) -> bool:
        return self.skip > 0

    @property
    def clock_times(self) -> tuple[Any, ...]:
        return tuple(value for name, value in vars(self).items() if name in ("t", "t1", "t2"))

    @property
    def ends_by_the_clock(self) -> bool:
        return "t2" in self._rule and "k" not in self._rule

    @property
    def _form(self) -> Any:
        return self.skip > 0

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.n, self.n - self.skip

    @property
    def _least_rows(self) -> tuple[int, ...]:
        most = self.n if "t1" in self._rule or is_traced(self) else self._rule.get("r", self.n)
        return most, most - self.skip

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        """Every part of the rule, so that all these schemes share a program. A part that is not used can never bind."""
        rule = self._rule if "r" in self._rule else {"r": self.n, "t1": self._rule["t2"], **self._rule}
        cases = {role: list(self._rule).index(role) if role in self._rule else 0 for role in _IDLE}
        return {"sizes": self.n, "skip": self.skip, "rule": _IDLE | rule, "cases": cases, "most": self._least_rows[0]}

    def _failures_if(self, count_by: Callable[[Any], int]) -> int:
        """How many it sees, given the number of lifetimes that end by each of its times."""
        return int(self._stop(self._own_plan, lambda _: 0, count_by, float, np.where).failures)

    @property
    def _own_plan(self) -> Plan:
        cases = {role: i for i, role in enumerate(self._rule)}
        return Plan({"sizes": self.n, "skip": self.skip, "rule": self._rule, "cases": cases}, self._rows, self._form)

    @classmethod
    def _positions_under(cls, plan: Plan) -> Any:
        n = plan.terms["sizes"]
        return None if plan.form else jnp.minimum(np.arange(1, plan.rows[1] + 1), n) / (n + 1.0)

    def _checked_terms(self) -> dict[str, Any]:
        if is_traced(self.n, self.skip):
            raise InputError("n and skip set the shape of the sample, so they cannot be traced.")
        terms = {}
        for name, value in vars(self).items():
            if name.startswith("t"):
                terms[name] = value if is_traced(value) else positive_number(name, value)
            else:
                terms[name] = checked_count(name, value, least=0 if name == "skip" else 1)
        known = {name: value for name, value in terms.items() if not is_traced(value)}
        for low, high in _MUST_NOT_EXCEED:
            if low in known and high in known and known[low] > known[high]:
                raise ImpossibleSchemeError(
                    f"{low}={known[low]:.12g} is above {high}={known[high]:.12g}. Make {low} <= {high}."
                )
        for rank in ("k", "r", "n"):
            if rank in known and known["skip"] >= known[rank]:
                raise InputError(f"skip={known['skip']} hides failure {rank}={known[rank]}. Make skip < {rank}.")
        return terms

    @staticmethod
    def _stop(
        plan: Plan, time_of: Callable[[Any], Any], count_by: Callable[[Any], Any], time_scale: Any, where: Any
    ) -> Stop:
        """Apply the rule from the inside out. It compares counts, not times, so that ties cannot add a failure."""
        rule, case = plan.terms["rule"], plan.terms["cases"].get

        def unless(holds: Any, instead: Stop, stop: Stop) -> Stop:
            return Stop(*(where(holds, new, old) for new, old in zip(instead, stop, strict=True)))

        def by_rank(role: str) -> Stop:
            return Stop(time_of(rule[role]), rule[role], case(role))

        def by_clock(role: str) -> Stop:
            return Stop(time_scale(rule[role]), count_by(time_scale(rule[role])), case(role))

        if "r" not in rule:
            return by_clock("t2")
        stop = by_rank("r")
        if "t1" in rule:
            earliest = by_clock("t1")
            stop = unless(earliest.failures >= stop.failures, earliest, stop)
        if "t2" in rule:
            latest = by_clock("t2")
            stop = unless(latest.failures < stop.failures, latest, stop)
        if "k" in rule:
            stop = unless(stop.failures < rule["k"], by_rank("k"), stop)
        return stop

    @classmethod
    def _cut_by(cls, plan: Plan, ordered: Array, time_scale: TimeScale) -> Sample:
        dtype, skip = ordered.dtype, plan.terms["skip"]
        stop = cls._stop(
            plan,
            lambda rank: lax.dynamic_index_in_dim(ordered, jnp.asarray(rank, jnp.int32) - 1, keepdims=False),
            lambda time: row_sum((ordered <= time).astype(dtype)),
            lambda time: time_scale.of_time(jnp.asarray(time, dtype)),
            jnp.where,
        )
        time, failures, case = (jnp.broadcast_to(jnp.asarray(part, dtype), ordered.shape[1:]) for part in stop)
        if plan.form:
            ordered = (
                ordered[jnp.minimum(skip + np.arange(plan.rows[1]), len(ordered) - 1)]
                if is_traced(skip)
                else ordered[skip:]
            )
        seen = column(skip + np.arange(len(ordered)), ordered) < failures
        exact = Rows(jnp.where(seen, ordered, time), seen.astype(dtype))
        first = exact.time[: 1 if plan.form else 0]
        hidden = Intervals(
            jnp.full_like(first, time_scale.origin), first, jnp.minimum(failures, jnp.full_like(first, skip))
        )
        running = Rows(time[None], jnp.asarray(plan.terms["sizes"], dtype) - failures[None])
        if "most" in plan.terms:  # a test that used up its rows may have gone on, so its end is unknown
            time = jnp.where((failures >= plan.rows[0]) & (plan.terms["most"] > plan.rows[0]), jnp.nan, time)
        return Sample(exact, running, hidden, time, case)

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        recorded.check_size(record, self.n)
        failures = recorded.Failures.of(record)
        unseen = self._unseen_failures(record, failures)

        def count_by(time: float) -> int:
            timed = failures.count_by(time)
            return timed + unseen if timed or not failures.total else 0

        stop = self._stop(self._own_plan, lambda rank: failures.time_of(rank - unseen), count_by, float, np.where)
        time, failed = float(stop.time), int(stop.failures)
        if time == np.inf:
            raise InputError(
                f"the test runs until failure {self._rule[list(self.term_roles)[stop.case]]}, and the data end at "
                "failure "
                f"{failures.total + unseen}. Add the missing failures, or correct the scheme."
            )
        # The first failures of a longer test can be cut at a rank. One past the clock more likely means a wrong time.
        by_rank = list(self.term_roles)[stop.case] in ("k", "r")
        if failures.total < self.n and (recorded.is_censored(record) or not by_rank):
            failures.refuse_after(failed - unseen, time, self.n)
        first_seen = min(failures.time_of(self.skip + 1 - unseen), time)
        seen = recorded.extended(
            failures.ranked(self.skip + 1 - unseen, failed - unseen),
            (0.0, first_seen, min(failed, self.skip), 0),
            (time, np.inf, self.n - failed, 0),
        )
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, time, int(stop.case))

    def _unseen_failures(self, record: Record, failures: recorded.Failures) -> int:
        """How many failures came before the first one that the record gives a time for."""
        if record.units == self.n:
            early = int(record.count[record.is_between].sum())
            if early and (early > self.skip or (early < self.skip and failures.total)):
                record.refuse(
                    record.is_between,
                    f"{early} failures have no exact time, but skip is {self.skip}. Correct it, or drop the scheme.",
                )
            return early
        if record.units + self.skip > self.n:
            raise InputError(
                f"they hold {record.units} failures, and at most {self.n - self.skip} can be seen. Give all "
                f"{self.n} lifetimes, or leave out the {self.skip} that were skipped."
            )
        return self.skip

    def mean_sample(self, dist: Distribution) -> Sample:
        return stopping_mean_sample(dist, self.n, self.skip, **self._rule)


@dataclasses.dataclass(frozen=True)
class AnySize(Scheme):
    """The mean sample of any of the stopping rules, with n traced too."""

    skip: int
    n: int
    rule: dict[str, Any]
    name = "any-size"
    _static = ("skip",)

    @classmethod
    def of(cls, scheme: Scheme) -> Scheme:
        return cls(scheme.skip, scheme.n, scheme._rule) if isinstance(scheme, StoppingRule) else scheme

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    def mean_sample(self, dist: Distribution) -> Sample:
        return stopping_mean_sample(dist, self.n, self.skip, **self.rule)
