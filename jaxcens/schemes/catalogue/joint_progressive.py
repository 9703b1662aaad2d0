"""Progressive Type-II censoring of several groups on one test."""

import collections
import dataclasses
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import exponential, uniform
from jaxcens.numerics.vector import column, row_min
from jaxcens.runtime.tracing import working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Plan, TimeScale, checked_counts, padded, with_lanes
from jaxcens.schemes.catalogue.joint import SeveralGroups
from jaxcens.schemes.catalogue.progressive import ProgressiveType2
from jaxcens.schemes.removals import removal_plan
from jaxcens.support.errors import InputError, located


class _JointProgressive(SeveralGroups):
    removals: Any
    draws_in_order = False

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("removals",)

    @staticmethod
    def _left(running: Array, failed: Array, step: tuple[Array, ...], stream: Array, replicates: Array) -> Array:
        """Return each group's units after the withdrawals at one simulated failure.

        `running` counts them just before, `failed` marks the group that failed, and `step` is that failure's entry in
        the plan's "steps". Random numbers must come from the `stream`, for these `replicates`.
        """
        raise NotImplementedError

    @staticmethod
    def leaving(groups: np.ndarray, failed: int, removed: int) -> np.ndarray:
        """Return the places of the real units to withdraw at one failure.

        `groups` has the group of each survivor, in a random order. `failed` is the group that failed, and `removed` is
        the plan's number for this failure.
        """
        raise NotImplementedError

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        """After each failure every group starts afresh, since its further cumulative hazard has no memory."""
        dtype, groups, lanes = working_dtype(dist), len(plan.form), with_lanes(dist)
        zero = jnp.zeros((groups, len(replicates)), dtype)
        position = column(np.arange(groups), zero)

        def next_failure(state: tuple[Array, Array, Array], step: Any) -> tuple[Any, Any]:
            (hazard, running, before), (draw, _, planned) = state, step
            wait = exponential(stream, replicates, draw + position.astype(jnp.int32), dtype)
            times = jnp.where(
                running > 0, time_scale.read(lanes.time_at_hazard(hazard + wait / jnp.maximum(running, 1))), jnp.inf
            )
            time = jnp.where(planned, row_min(times), before)
            failed = (planned & (position == row_min(jnp.where(times == time, position, groups)))).astype(dtype)
            left = cls._left(running - failed, failed, step, stream, replicates)
            hazard = -lanes.log_survival_at(Time.of(time_scale.to_time(time))) + zero
            return (hazard, left, time), (time + zero, failed, running - failed - left)

        start, places = (zero, zero + column(plan.terms["sizes"], zero), zero[0]), plan.terms["places"]
        _, (times, failed, removed) = lax.scan(next_failure, start, plan.terms["steps"])
        right = Rows(times[places], removed[places] * column(plan.terms["counted"], times))
        return Sample(Rows(times, failed), right, Intervals(*[times[:0]] * 3), times[-1, 0], zero[0], groups=plan.form)

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("a progressive scheme cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")


@final
@dataclasses.dataclass(frozen=True)
class JointProgressiveType2(_JointProgressive):
    """At the i-th failure among all groups, removals[i] survivors are withdrawn at random, whatever their group
    (Rasouli and Balakrishnan 2010).
    """

    sizes: tuple[int, ...]
    removals: Any
    _: dataclasses.KW_ONLY
    m: dataclasses.InitVar[int | None] = None
    _keywords = ("m",)
    name = "joint-progressive-type2"
    _static = ("sizes", "removals")
    _lists = ("sizes", "removals")

    def __post_init__(self, m: int | None) -> None:  # type: ignore[override]
        with located(self.name):
            sizes = checked_counts("sizes", self.sizes)
            vars(self).update(sizes=sizes, removals=removal_plan(self.removals, sum(sizes), m, "the sum of sizes")[1])

    @property
    def _rows(self) -> tuple[int, ...]:
        return len(self.removals), int(np.count_nonzero(self.removals))

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        removals, places = padded(np.array(self.removals, np.int32), rows[0]), np.flatnonzero(self.removals)
        draws = removals + len(self.sizes)
        return {
            "sizes": np.array(self.sizes),
            "steps": ((np.cumsum(draws) - draws).astype(np.int32), removals, np.arange(rows[0]) < len(self.removals)),
            "places": padded(places, rows[1]),
            "counted": padded(np.ones(len(places)), rows[1]),
        }

    @staticmethod
    def leaving(groups: np.ndarray, failed: int, removed: int) -> np.ndarray:
        return np.arange(removed)

    @staticmethod
    def _left(running: Array, _: Array, step: tuple[Array, ...], stream: Array, replicates: Array) -> Array:
        position, first = column(np.arange(len(running)), running), step[0] + len(running)

        def withdraw_one(draw: Array, running: Array) -> Array:
            pick = uniform(stream, replicates, draw, running.dtype) * running.sum(0)
            return running - (position == (jnp.cumsum(running, axis=0) < pick).sum(0))

        return lax.fori_loop(first, first + step[1], withdraw_one, lax.stop_gradient(running))

    def _see(self, record: Record) -> Outcome:
        record = self._with_every_group(record)
        if record.units != self.units_on_test:
            raise InputError(
                f"they hold {record.units} of the {self.units_on_test} units. Withdrawals fall on the groups at "
                "random, so "
                "give them too, as rows with status 0."
            )
        stop = ProgressiveType2(self.units_on_test, self.removals)._see(record.ungrouped()).stop
        return Outcome(recorded.extended(record), stop, 0)


@final
@dataclasses.dataclass(frozen=True)
class BalancedJointProgressive(_JointProgressive):
    """Two groups of n. At the i-th failure removals[i] leave its group, and one more than that leave the other, so the
    groups stay of one size (Mondal and Kundu 2019).
    """

    n: int
    removals: Any
    _: dataclasses.KW_ONLY
    m: dataclasses.InitVar[int | None] = None
    _keywords = ("m",)
    name = "balanced-joint-progressive"
    _static = ("n", "removals")
    _lists = ("removals",)

    def __post_init__(self, m: int | None) -> None:  # type: ignore[override]
        with located(self.name):
            vars(self).update(zip(("n", "removals"), removal_plan(self.removals, self.n, m), strict=True))

    @property
    def sizes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.n, self.n

    @property
    def _rows(self) -> tuple[int, ...]:
        return (len(self.removals),)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        steps = np.arange(rows[0], dtype=np.int32)
        return {
            "sizes": np.array(self.sizes),
            "steps": (2 * steps, padded(np.array(self.removals, np.int32), rows[0]), steps < len(self.removals)),
            "places": steps,
            "counted": np.ones(rows[0]),
        }

    @staticmethod
    def _left(running: Array, failed: Array, step: tuple[Array, ...], stream: Array, replicates: Array) -> Array:
        return running + failed - (step[1] + step[2])

    @staticmethod
    def leaving(groups: np.ndarray, failed: int, removed: int) -> np.ndarray:
        return np.concatenate([np.flatnonzero(groups == g)[: removed + (g != failed)] for g in (0, 1)])

    def _see(self, record: Record) -> Outcome:
        failures = recorded.Failures.of(record := self._with_every_group(record))
        if failures.total != len(self.removals):
            raise InputError(f"they hold {failures.total} failures, and the removals are for {len(self.removals)}.")
        groups = np.repeat(failures.rows.group, failures.rows.count.astype(int))
        leaving: collections.Counter[Any] = collections.Counter()
        for time, own, removed in zip(failures.times, groups, self.removals, strict=True):
            leaving.update({(time, g): removed + (g != own) for g in (0, 1)})
        seen = recorded.extended(failures.rows, *((time, np.inf, count, g) for (time, g), count in leaving.items()))
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, failures.times[-1], 0)
