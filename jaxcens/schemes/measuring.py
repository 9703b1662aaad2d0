"""Simulating a test in which the units' wear is read at set times."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Time, Values, just_after_zero
from jaxcens.data.readings import in_reading_order, since_and_change
from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Readings, RepeatedReadings, Rows
from jaxcens.data.sample import Sample
from jaxcens.numerics.streams import substream, uniform
from jaxcens.numerics.vector import computed_once
from jaxcens.runtime.tracing import working_dtype
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, Plan, Scheme, TimeScale, padded, with_lanes
from jaxcens.support.errors import InputError

_PURPOSE = 21


class Timetable(NamedTuple):
    """A row for each reading, with each unit's together and in order. `unit` counts from 1.

    A value that passes its `floor` or its `ceiling` is censored there. Those are None if no reading has one.
    """

    time: Any
    since: Any
    unit: Any
    floor: Any = None
    ceiling: Any = None


class Measuring(Scheme):
    """Each reading is taken at a time that is set beforehand, whatever the readings before it showed."""

    destructive: bool
    draws_in_order = False
    takes_readings = ends_by_the_clock = True
    stopping_cases = ("times",)

    @property
    def timetable(self) -> Timetable:
        raise NotImplementedError

    @property
    def _form(self) -> Any:
        return self.destructive, False

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        table = self.timetable
        first = np.maximum.accumulate(np.where(np.diff(table.unit, prepend=0) != 0, np.arange(len(table.unit)), 0))
        columns = table._asdict() | {"count": np.ones(len(first)), "first": first}
        return {name: padded(x, rows[0]) for name, x in columns.items() if x is not None}

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Any, time_scale: TimeScale) -> Sample:
        dtype, dist, (is_destructive, is_censored) = working_dtype(dist), with_lanes(dist), plan.form
        own = {name: jnp.asarray(x, dtype)[:, None] for name, x in plan.terms.items() if np.ndim(x)}
        time, idle = Time.of(jnp.where(own["count"] > 0, just_after_zero(own["time"]), 1)), own["count"] == 0

        def uniforms(number: Any, rows: Any = None) -> Array:
            rows = jnp.arange(plan.rows[0])[:, None] if rows is None else rows
            return computed_once(uniform(substream(stream, number, _PURPOSE), replicates, rows, dtype))  # type: ignore[no-any-return]

        value = change = dist.drawn_readings(time, Values.at(time, own["time"], None, idle, own["since"]), uniforms)
        if dist.traits.degradation == "process":  # a reading at time 0 and the next both hold the start
            value = jnp.cumsum(moves := jnp.where(own["time"] > 0, change, 0), 0)
            value = jnp.where(own["time"] > 0, value - (value - moves)[jnp.asarray(plan.terms["first"])], change)
        side = None
        if is_censored:
            side = jnp.where(idle, 0, (value > own["ceiling"]).astype(dtype) - (value < own["floor"]))
            value = jnp.clip(value, own["floor"], own["ceiling"])
        if dist.traits.degradation == "path":
            change = value - jnp.where(own["since"] > 0, jnp.roll(value, 1, 0), 0)
        times, count, unit, since = (own[x] + jnp.zeros_like(value) for x in ("time", "count", "unit", "since"))
        rows = Readings(times, count, value, side)
        exact, none = rows if is_destructive else RepeatedReadings(*rows, unit, since, change), times[:0]
        stop = own["time"].max() + jnp.zeros(len(replicates), dtype)
        return Sample(exact, Rows(none, none), Intervals(none, none, none), stop, jnp.zeros_like(stop))

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("readings cannot be cut from lifetimes. Use jc.simulate.")

    def mean_sample(self, dist: Any) -> Sample:
        raise InputError("readings have no mean sample. Simulate the test instead.")

    has_exact_mean_sample = False


@dataclasses.dataclass(frozen=True, eq=False)
class RecordedReadings(Measuring):
    """Each unit is read when it was read.

    Readings that were all censored at one value show a limit of the instrument, which then holds for every reading.
    Otherwise a censored reading keeps its own limit.
    """

    table: Timetable
    destructive: bool
    name = "recorded-readings"
    _static = ("destructive",)

    @classmethod
    def of_each_group(cls, record: Record) -> list["RecordedReadings"]:
        if record.units > MAX_SIMULATED_UNITS:
            raise InputError(f"there are more than the {MAX_SIMULATED_UNITS:,} readings that can be simulated")
        record = record.take(in_reading_order(record).repeat(record.count[in_reading_order(record)].astype(int)))
        since, limits = since_and_change(record)[0], [_limits(record, side) for side in (-1, 1)]
        order = np.argsort(record.group, kind="stable")

        def of(rows: np.ndarray) -> "RecordedReadings":
            unit = np.unique(rows if record.specimen is None else record.specimen[rows], return_inverse=True)[1] + 1.0
            table = Timetable(record.lower[rows], since[rows], unit, *(x if x is None else x[rows] for x in limits))
            return cls(table, record.specimen is None)

        return list(map(of, np.split(order, np.cumsum(np.bincount(record.group))[:-1])))

    def __str__(self) -> str:
        return f"{self._sizes:,} reading{'s' * (self._sizes > 1)}, at the times on record"

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def timetable(self) -> Timetable:
        return self.table

    @property
    def _sizes(self) -> int:
        return len(self.table.time)

    @property
    def _form(self) -> Any:
        return self.destructive, self.table.floor is not None


def _limits(record: Record, side: int) -> np.ndarray | None:
    if record.side is None or record.value is None:
        return None
    own, every = record.value[record.side == side], record.value[record.side != side]
    is_of_the_instrument = len(set(own)) == 1 and (side * every <= side * own[0]).all()
    return np.where(record.side == side, record.value, own[0] if is_of_the_instrument else side * np.inf)
