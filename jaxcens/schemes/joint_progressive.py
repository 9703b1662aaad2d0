"""Joint progressive Type-II censoring (Rasouli and Balakrishnan 2010)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.sample import Intervals, Rows, Sample
from jaxcens.families import Family
from jaxcens.numerics.streams import exponential, uniform
from jaxcens.numerics.vector import column, row_min
from jaxcens.runtime.tracing import working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Clock, Outcome, checked_counts, with_lanes
from jaxcens.schemes.joint import SeveralGroups
from jaxcens.schemes.progressive import ProgressiveType2, check_removals
from jaxcens.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class JointProgressiveType2(SeveralGroups):
    """At the i-th failure among all groups, removals[i] survivors are withdrawn at random, whatever their group
    (Rasouli and Balakrishnan 2010).
    """

    sizes: tuple[int, ...]
    removals: tuple[int, ...]
    name = "joint-progressive-type2"
    _static = ("sizes", "removals")
    _lists = ("sizes", "removals")

    @property
    def _cases(self) -> tuple[str, ...]:
        return ("removals",)

    def _checked_terms(self) -> dict[str, Any]:
        sizes, removals = checked_counts("sizes", self.sizes), checked_counts("removals", self.removals, 0)
        check_removals(removals, sum(sizes), "the sum of sizes")
        return {"sizes": sizes, "removals": removals}

    def _draw(self, stream: Array, replicates: Array, dist: Family, clock: Clock) -> Sample:
        """After each failure every group starts afresh, since its further cumulative hazard has no memory."""
        dtype, groups, lanes = working_dtype(dist), len(self.sizes), with_lanes(dist)
        zero = jnp.zeros((groups, len(replicates)), dtype)
        position = column(np.arange(groups), zero)

        def withdraw_one(draw: Array, running: Array) -> Array:
            pick = uniform(stream, replicates, draw, dtype) * running.sum(0)
            return running - (position == (jnp.cumsum(running, axis=0) < pick).sum(0))

        def next_failure(state: tuple[Array, Array], step: Any) -> tuple[Any, Any]:
            (hazard, running), (draw, removals) = state, step
            wait = exponential(stream, replicates, draw + position.astype(jnp.int32), dtype)
            times = jnp.where(running > 0, clock.read(lanes._time_at(hazard + wait / jnp.maximum(running, 1))), jnp.inf)
            time = row_min(times)
            failed = (position == row_min(jnp.where(times == time, position, groups))).astype(dtype)
            left = lax.fori_loop(
                draw + groups, draw + groups + removals, withdraw_one, lax.stop_gradient(running - failed)
            )
            hazard = -lanes._log_survival(Time.of(clock.to_time(time))) + zero
            return (hazard, left), (time + zero, failed, running - failed - left)

        removals = np.array(self.removals, np.int32)
        first_draws = (np.cumsum(removals + groups) - removals - groups).astype(np.int32)
        _, (times, failed, removed) = lax.scan(
            next_failure, (zero, zero + column(self.sizes, zero)), (first_draws, removals)
        )
        places = np.flatnonzero(removals)
        rows = Rows(times, failed), Rows(times[places], removed[places]), Intervals(*[times[:0]] * 3)
        return Sample(*rows, times[-1, 0], zero[0], groups=self._groups)

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("a progressive scheme cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")

    def _see(self, record: Record) -> Outcome:
        record = self._with_every_group(record)
        if record.units != self._units:
            raise InputError(
                f"they hold {record.units} of the {self._units} units. Withdrawals fall on the groups at random, so "
                "give them too, as rows with status 0."
            )
        stop = ProgressiveType2(self._units, self.removals)._see(record.ungrouped()).stop
        return Outcome(recorded.extended(record), stop, 0)
