"""Simulating systems that are repaired and put back to work."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_windows
from jaxcens.data.rows import Intervals, RepairRows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.families.virtual_age import age_at_hazard, hazard_by
from jaxcens.numerics.streams import exponential
from jaxcens.numerics.vector import row_max
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, Scheme, TimeScale, with_lanes
from jaxcens.support.errors import InputError

_PILOT_SYSTEMS = 256
_FARTHEST_EFFECT = 4.0


def next_gap(dist: Any, virtual: Array, spacing: Array) -> Array:
    """The wait for a repair from a virtual age, given a unit exponential."""
    return jnp.maximum(age_at_hazard(dist, hazard_by(dist, virtual) + spacing).value - virtual, 0)


def _ages(dist: Any, start: Array, spacings: Array) -> Array:
    """Of each repair, which lie on the first axis of `spacings`."""
    if hasattr(dist, "time_at_exposure"):  # the repairs come as they would at a steady stress, on a warped clock
        begun = age_at_hazard(dist.baseline, jnp.maximum(hazard_by(dist, start), 1e-300)).value * (start > 0)
        return dist.time_at_exposure(Time.of(_ages(dist.baseline, begun, spacings))).value  # type: ignore[no-any-return]
    if not dist.traits.repair:
        return age_at_hazard(dist, hazard_by(dist, start) + jnp.cumsum(spacings, 0)).value

    def step(state: tuple[Array, Array], spacing: Array) -> tuple[tuple[Array, Array], Array]:
        age, virtual = state
        gap = next_gap(dist, virtual, spacing)
        return (age + gap, dist.after_repair(dist.kept_share, virtual, gap)), age + gap

    return lax.scan(step, (jnp.zeros_like(spacings[0]),) * 2, spacings)[1]


def _most_repairs(length: int, dist: Any, end: Any) -> Array:
    """Among some hundred systems from a fixed stream, counting no further than `length`."""
    if normals := getattr(dist, "normals", 0):  # a lot's effect is seldom beyond this
        worst = (
            tuple(x * _FARTHEST_EFFECT / normals**0.5)
            for x in np.array(list(itertools.product((-1, 1), repeat=normals)))
        )
        return jnp.max(jnp.stack([_most_repairs(length, dist.given(z), end) for z in worst]))
    if not dist.traits.repair:
        return hazard_by(dist, end)
    spacings = exponential(jnp.zeros(2, jnp.uint32), jnp.arange(_PILOT_SYSTEMS), jnp.arange(length)[:, None], float)
    return (_ages(dist, jnp.zeros(()), spacings) <= end).sum(0).max()


def room_for(repairs: float) -> int:
    """Rows for a system that has about so many repairs. Even its resamples all but never need more."""
    return 4 * math.ceil((1.25 * repairs + 8 * math.sqrt(repairs) + 8) / 4)


class Repairing(Scheme):
    """Each system is watched from a start to an end, or to a last repair if that comes first.

    A sample has `length` rows for each system. One that would need more has NaN for its times, and so no estimate.
    """

    length: Any
    starts_late = False
    draws_in_order = False
    watches_repairs = True

    @property
    def _limits(self) -> tuple[Any, Any, Any]:
        """Return each system's first age, last age and most repairs, with the axes (system, [group]).

        A limit that does not apply is infinite.
        """
        raise NotImplementedError

    @property
    def _systems(self) -> int:
        return np.size(self._limits[0])

    @property
    def _sizes(self) -> int:
        return self._systems * (self.length or 1)

    @property
    def units_to_buy(self) -> int:
        return len(self._limits[0])

    def with_length(self, length: int) -> Self:
        longer = jax.tree.map(lambda x: x, self)
        vars(longer)["length"] = length
        if longer.units_on_test > MAX_SIMULATED_UNITS:
            raise InputError(f"{self} would have more than the {MAX_SIMULATED_UNITS:,} repairs that can be simulated.")
        return longer

    def with_room_for(self, dist: Any) -> Self:
        _, end, most = self._limits
        if dist.traits.real_line or dist.traits.has_ends:
            raise InputError(f"{self.name} needs lives that fill all positive times.")
        if is_traced(dist, end) or np.isinf(end).any():
            if np.isinf(most).any():
                raise InputError(f"under jit, grad or vmap, {self.name} needs r too, to set the size of the sample.")
            return self.with_length(int(most.max()))
        self.check_truth(dist.without_stress())
        length, dist = 64, jax.tree.map(lambda x: np.asarray(x, float), dist)
        while (found := float(Kernel(_most_repairs, length)(dist, float(end.max())))) == length and dist.traits.repair:
            if (length := self.with_length(4 * length).length) > most.max():
                break
        return self.with_length(int(min(room_for(min(found, MAX_SIMULATED_UNITS)), most.max())))

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        dtype, dist = working_dtype(dist), with_lanes(dist)
        start, end, most = (jnp.asarray(x, dtype)[..., None] for x in self._limits)
        rank = jnp.arange(self.length).reshape(-1, *[1] * start.ndim)
        system = jnp.arange(start.size).reshape(start.shape)
        ages = _ages(dist, start, exponential(stream, replicates, rank * start.size + system, dtype))
        seen = (ages <= end) & (rank < most)
        repairs, last = seen.sum(0), row_max(jnp.where(seen, ages, start))
        is_timed = repairs < most
        stop = jnp.where(is_timed & (repairs == self.length), jnp.nan, jnp.where(is_timed, end, last))
        before = jnp.concatenate([jnp.broadcast_to(start, ages[:1].shape), ages[:-1]])
        number = jnp.broadcast_to(system + 1, ages.shape)
        columns = jnp.where(seen, ages, stop), seen, jnp.where(seen, before, 0), number
        exact = RepairRows(*(x.astype(dtype).swapaxes(0, 1).reshape(-1, *ages.shape[2:]) for x in columns))
        right = RepairRows(*(x.astype(dtype) for x in (stop, is_timed, last, number[0])))
        # The test stops when its last system does.
        stops, by_clock = stop.reshape(-1, len(replicates)), is_timed.reshape(-1, len(replicates)).any(0)
        case = jnp.where(by_clock, 0, len(self.stopping_cases) - 1).astype(dtype)
        return Sample(exact, right, Intervals(*[exact.time[:0]] * 4), stops.max(0), case)

    def record_ends(self, drawn: Sample) -> Array | None:
        """For `Observations.ends_record`, of tests that it has drawn."""
        if self.starts_late:
            return None
        seen = drawn.exact.count.reshape(-1, self.length, *drawn.exact.count.shape[1:])
        follows = jnp.concatenate([seen[:, 1:], 0 * seen[:, :1]], 1)
        return ((seen - follows) * (1 - drawn.right.count[:, None])).reshape(drawn.exact.count.shape)

    def mean_sample(self, dist: Distribution) -> Sample:
        """The simulated tests that it pools get systems of their own."""
        pooled, systems = super().mean_sample(dist), np.size(self._limits[0])

        def apart(rows: RepairRows, each: int) -> RepairRows:
            return rows._replace(system=rows.system + np.arange(len(rows.count)) // each * systems)

        exact, right = apart(pooled.exact, systems * self.length), apart(pooled.right, systems)
        return dataclasses.replace(pooled, exact=exact, right=right)

    has_exact_mean_sample = False

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("repairs cannot be cut from traced lifetimes. Use jc.simulate.")


@dataclasses.dataclass(frozen=True, eq=False)
class RecordedRepairs(Repairing):
    """Each system as long as it was watched: to the same age, or without one to the same number of repairs."""

    start: np.ndarray
    end: np.ndarray
    most: np.ndarray
    systems: int
    length: int
    starts_late: bool
    name = "recorded-repairs"
    _static = ("systems", "length", "starts_late")

    @classmethod
    def of(cls, record: Record) -> "RecordedRepairs":
        windows, owner = in_windows(record)  # under minimal repair, what follows a break is independent of the past
        start, end, repairs, is_timed, group = histories_of(windows)
        order = np.argsort(group, kind="stable")
        place = np.arange(len(group)) - np.searchsorted(group[order], group[order])

        def by_group(values: np.ndarray) -> np.ndarray:
            """A smaller group is padded with systems that are never watched."""
            table = np.zeros((place.max() + 1, len(record.labels) or 1))
            table[place, group[order]] = values[order]
            return table if record.labels else table[:, 0]

        limits = start, np.where(is_timed, end, np.inf), np.where(is_timed, np.inf, repairs)
        length = max(repairs.max(), room_for(repairs[is_timed].max()) if is_timed.any() else 0)
        return cls(*map(by_group, limits), len(set(owner)), 1, bool(start.any())).with_length(int(length))  # type: ignore[call-arg, arg-type]

    def __str__(self) -> str:
        return f"{self.systems:,} system{'s' * (self.systems > 1)}, each watched as on record"

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def _limits(self) -> tuple[Any, Any, Any]:
        return self.start, self.end, self.most

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("systems",)
