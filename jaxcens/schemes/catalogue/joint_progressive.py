"""Joint progressive Type-II censoring (Rasouli and Balakrishnan 2010)."""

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


@final
@dataclasses.dataclass(frozen=True)
class JointProgressiveType2(SeveralGroups):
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
    draws_in_order = False

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("removals",)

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

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        """After each failure every group starts afresh, since its further cumulative hazard has no memory."""
        dtype, groups, lanes = working_dtype(dist), len(plan.form), with_lanes(dist)
        zero = jnp.zeros((groups, len(replicates)), dtype)
        position = column(np.arange(groups), zero)

        def withdraw_one(draw: Array, running: Array) -> Array:
            pick = uniform(stream, replicates, draw, dtype) * running.sum(0)
            return running - (position == (jnp.cumsum(running, axis=0) < pick).sum(0))

        def next_failure(state: tuple[Array, Array, Array], step: Any) -> tuple[Any, Any]:
            (hazard, running, before), (draw, removals, planned) = state, step
            wait = exponential(stream, replicates, draw + position.astype(jnp.int32), dtype)
            times = jnp.where(
                running > 0, time_scale.read(lanes.time_at_hazard(hazard + wait / jnp.maximum(running, 1))), jnp.inf
            )
            time = jnp.where(planned, row_min(times), before)
            failed = (planned & (position == row_min(jnp.where(times == time, position, groups)))).astype(dtype)
            left = lax.fori_loop(
                draw + groups, draw + groups + removals, withdraw_one, lax.stop_gradient(running - failed)
            )
            hazard = -lanes.log_survival_at(Time.of(time_scale.to_time(time))) + zero
            return (hazard, left, time), (time + zero, failed, running - failed - left)

        start, places = (zero, zero + column(plan.terms["sizes"], zero), zero[0]), plan.terms["places"]
        _, (times, failed, removed) = lax.scan(next_failure, start, plan.terms["steps"])
        right = Rows(times[places], removed[places] * column(plan.terms["counted"], times))
        return Sample(Rows(times, failed), right, Intervals(*[times[:0]] * 3), times[-1, 0], zero[0], groups=plan.form)

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("a progressive scheme cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")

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
