"""Joint Type-II censoring: several groups on one test."""

import dataclasses
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.vector import column, row_max, row_min
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Plan, Scheme, TimeScale, checked_count, checked_counts
from jaxcens.schemes.mean_samples import joint_mean_sample
from jaxcens.support.errors import ImpossibleSchemeError, InputError


class SeveralGroups(Scheme):
    sizes: tuple[int, ...]

    @property
    def _sizes(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def group_labels(self) -> tuple[str, ...]:
        return tuple(str(g + 1) for g in range(len(self.sizes)))

    @property
    def _form(self) -> Any:
        return self.group_labels

    def _with_every_group(self, record: Record) -> Record:
        """Numbered groups may be absent from a list of failures; named ones could not be matched to their sizes."""
        if record.labels and set(record.labels) < set(self.group_labels):
            numbers = np.array([int(label) - 1 for label in record.labels])
            record = dataclasses.replace(record, group=numbers[record.group], labels=self.group_labels)
        if len(record.labels) != len(self.sizes):
            found = f"the groups {', '.join(map(repr, record.labels))}" if record.labels else "no group column"
            raise InputError(
                f"they have {found}, but sizes lists {len(self.sizes)} groups. Give every row its group, with a row "
                "for the units still running if a group had no failure."
            )
        units = np.bincount(record.group, record.count, len(self.sizes))
        for label, found, size in zip(record.labels, units, self.sizes, strict=True):
            if found > size or (found < size and recorded.is_censored(record)):
                raise InputError(
                    f"group {label!r} holds {found:.0f} units, not {size}. The sizes follow the groups in the order "
                    f"{', '.join(map(repr, record.labels))}."
                )
        return record


@final
@dataclasses.dataclass(frozen=True)
class JointType2(SeveralGroups):
    """Stops at the r-th failure among all groups (Balakrishnan and Rasouli 2008).

    `sizes` follows the sorted order of the group labels. Simulated groups are labelled 1, 2, and so on.
    """

    sizes: tuple[int, ...]
    r: int
    name = "joint-type2"
    _static = ("sizes",)
    _lists = ("sizes",)

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("r",)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"sizes": np.array(self.sizes), "r": self.r}

    @classmethod
    def _positions_under(cls, plan: Plan) -> Any:
        sizes = plan.terms["sizes"]
        return jnp.minimum(np.arange(1, plan.rows[0] + 1)[:, None], sizes) / (sizes + 1.0)

    def _checked_terms(self) -> dict[str, Any]:
        sizes, r = checked_counts("sizes", self.sizes), checked_count("r", self.r)
        if not is_traced(r) and r > sum(sizes):
            raise ImpossibleSchemeError(f"r={r} is above the {sum(sizes)} units in sizes. Make r <= {sum(sizes)}.")
        return {"sizes": sizes, "r": r}

    def _sorted(self, lifetimes: Array) -> Array:
        super()._sorted(lifetimes)
        groups = [jnp.sort(part).T for part in jnp.split(lifetimes, np.cumsum(self.sizes)[:-1], axis=-1)]
        return jnp.stack([part[np.minimum(np.arange(max(self.sizes)), len(part) - 1)] for part in groups], axis=1)

    @staticmethod
    def _failures_by_group(plan: Plan, ordered: Array) -> Array:
        """Share the first r failures among G sorted lists without merging them.

        With m failures still to place, look m/G places ahead in each list. The list that is earliest there can be
        advanced that far, since fewer than m failures can come before.
        """
        groups = len(plan.form)
        sizes = column(plan.terms["sizes"], ordered[0]).astype(jnp.int32)
        position = column(np.arange(groups), ordered[0])

        def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
            taken, remaining = state
            stride = jnp.maximum(remaining // groups, 1)
            ahead = jnp.take_along_axis(ordered, (taken + stride - 1)[None], axis=0, mode="clip")[0]
            ahead = jnp.where(taken + stride <= sizes, ahead, jnp.inf)
            earliest = row_min(jnp.where(ahead == row_min(ahead), position, groups))
            return taken + jnp.where(position == earliest, stride, 0), remaining - stride

        start = jnp.zeros(ordered.shape[1:], jnp.int32), jnp.asarray(plan.terms["r"], jnp.int32)
        return lax.while_loop(lambda state: state[1] > 0, advance, start)[0]

    @classmethod
    def _cut_by(cls, plan: Plan, ordered: Array, time_scale: TimeScale) -> Sample:
        taken = cls._failures_by_group(plan, lax.stop_gradient(ordered))
        last = jnp.take_along_axis(ordered, jnp.maximum(taken - 1, 0)[None], axis=0, mode="clip")[0]
        stop = row_max(jnp.where(taken > 0, last, -jnp.inf))
        failures = taken.astype(ordered.dtype)
        seen = column(np.arange(len(ordered)), ordered) < failures
        running = column(plan.terms["sizes"], failures) - failures
        return Sample(
            Rows(jnp.where(seen, ordered, stop), seen.astype(ordered.dtype)),
            Rows(jnp.broadcast_to(stop, running.shape)[None], running[None]),
            Intervals(*[ordered[:0]] * 3),
            stop,
            jnp.zeros_like(stop),
            groups=plan.form,
        )

    def _see(self, record: Record) -> Outcome:
        record = self._with_every_group(record)
        failures = recorded.Failures.of(record)
        stop = failures.time_of(self.r)
        if stop == np.inf:
            raise InputError(
                f"the test runs until failure {self.r}, and the data end at failure {failures.total}. Add the missing "
                "failures, or correct r."
            )
        if recorded.is_censored(record):
            failures.refuse_after(self.r, stop, self.units_on_test)
        timed = failures.ranked(1, self.r)
        running = self.sizes - np.bincount(timed.group, timed.count, len(self.sizes))
        seen = recorded.extended(timed, *[(stop, np.inf, count, g) for g, count in enumerate(running)])
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, stop, 0)

    def mean_sample(self, dist: Distribution) -> Sample:
        return joint_mean_sample(dist, self.sizes, self.r)
