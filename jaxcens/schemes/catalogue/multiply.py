"""Multiply Type-II censoring: only failures of chosen ranks are timed."""

import itertools
from dataclasses import dataclass
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.record import MAX_COUNT, Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.vector import column
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Plan, Scheme, TimeScale, checked_counts, padded
from jaxcens.schemes.mean_samples import ranks_mean_sample
from jaxcens.support.errors import ImpossibleSchemeError, InputError, whole_number


@final
@dataclass(frozen=True)
class MultiplyType2(Scheme):
    """Sees the failures with the given ranks, and stops at the last of them (Kong and Fei 1996). The others fall in
    the gaps.
    """

    n: int
    ranks: tuple[int, ...]
    name = "multiply-type2"
    stops_at_ranks = True
    _static = ("n", "ranks")
    _lists = ("ranks",)

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("ranks",)

    @property
    def _hidden(self) -> np.ndarray:
        """The number of unseen failures just before each seen one."""
        return np.diff(self.ranks, prepend=0) - 1

    @property
    def hides_failures(self) -> bool:
        return bool(self._hidden.any())

    def _checked_terms(self) -> dict[str, Any]:
        n, ranks = whole_number("n", self.n, 1, MAX_COUNT), checked_counts("ranks", self.ranks)
        for before, after in itertools.pairwise(ranks):
            if after <= before:
                raise InputError(f"ranks must rise, but {after} follows {before}. Sort them and list each once.")
        if ranks[-1] > n:
            raise ImpossibleSchemeError(f"ranks has {ranks[-1]}, which is above n={n}. Make every rank <= n.")
        return {"n": n, "ranks": ranks}

    @property
    def _form(self) -> Any:
        return self.hides_failures

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.n, len(self.ranks), int(np.count_nonzero(self._hidden))

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        gaps = np.flatnonzero(self._hidden)
        ranks = {
            "ranks": padded(self.ranks, rows[1], self.ranks[-1]),
            "timed": padded(np.ones(len(self.ranks)), rows[1]),
        }
        return {"sizes": self.n, **ranks, "gaps": padded(gaps, rows[2]), "hidden": padded(self._hidden[gaps], rows[2])}

    @classmethod
    def _cut_by(cls, plan: Plan, ordered: Array, time_scale: TimeScale) -> Sample:
        ranks, gaps = plan.terms["ranks"], plan.terms["gaps"]
        times = ordered[ranks - 1]
        lower, upper = jnp.concatenate([jnp.full_like(times[:1], time_scale.origin), times])[gaps], times[gaps]
        hidden = jnp.broadcast_to(column(plan.terms["hidden"], times), upper.shape)
        # Failures hidden between two equal times are known exactly.
        tied = jnp.where(lower == upper, hidden, 0)
        return Sample(
            Rows(times, jnp.broadcast_to(column(plan.terms["timed"], times), times.shape).at[gaps].add(tied)),
            Rows(times[-1:], jnp.full_like(times[-1:], plan.terms["sizes"] - ranks[-1])),
            Intervals(lower, upper, hidden - tied),
            stop=times[-1],
            case=jnp.zeros_like(times[-1]),
        )

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        recorded.check_size(record, self.n)
        failures = recorded.Failures.of(record)
        if record.units == self.n:
            times = self._ranked_times(record, failures)
        elif failures.total == len(self.ranks):
            times = [failures.time_of(rank + 1) for rank in range(failures.total)]
        else:
            raise InputError(
                f"they hold {failures.total} failures. Give one for each of the {len(self.ranks)} ranks, or all "
                f"{self.n} lifetimes."
            )
        seen = recorded.extended(
            failures.ranked(1, 0),
            *[(time, time, 1, 0) for time in times],
            *zip([0.0, *times[:-1]], times, self._hidden, [0] * len(times), strict=True),
            (times[-1], np.inf, self.n - self.ranks[-1], 0),
        )
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, times[-1], 0)

    def _ranked_times(self, record: Record, failures: recorded.Failures) -> list[float]:
        """The times of the chosen ranks in a record that accounts for every unit."""
        failed = record.take(~record.is_running & (record.count > 0)).in_order()
        rows = np.searchsorted(np.cumsum(failed.count), self.ranks)
        for rank, row in zip(self.ranks, rows, strict=True):
            if row == len(failed.count) or not failed.is_exact[row]:
                raise InputError(f"they give no exact time for failure {rank}. Add it, or correct the ranks.")
        if failures.total < self.n:
            untimed = failed.units - failures.total
            failures.refuse_after(self.ranks[-1] - untimed, failed.lower[rows[-1]], self.n)
        return list(failed.lower[rows])

    def mean_sample(self, dist: Distribution) -> Sample:
        return ranks_mean_sample(dist, self.n, self.ranks)
