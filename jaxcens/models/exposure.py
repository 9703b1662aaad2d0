"""Lives under a stress that changes with time, by cumulative exposure (Nelson 1980).

A unit ages at the speed 1 / life(stress now). So its life is that of a unit at one steady stress, on a warped clock.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families.base import Family
from jaxcens.families.composite import leaves_of, solved_time
from jaxcens.families.distribution import Distribution
from jaxcens.families.traits import Traits
from jaxcens.formulas.stress import life_parameters
from jaxcens.numerics import linalg
from jaxcens.numerics.logs import log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.tolerances import largest_log
from jaxcens.numerics.vector import row_max, row_sum
from jaxcens.runtime.tracing import working_dtype

# A ramp from 0 gives a power of the time, which is smooth enough in the cube root of the time.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_SHARES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 3, 1.5 * ((_ROOTS + 1) / 2) ** 2 * _WEIGHTS


def under_stress(baseline: Any, design: Any, reference: Any, slopes: tuple[Any, ...], path: Any) -> Distribution:
    """The lives along the design's path of stress, if it has one. `slopes` go with its `changing_columns`."""

    def exposed(dist: Family, life: str | None) -> Any:
        own = [
            (x, design.curve_of(column))
            for x, (name, _, column) in zip(slopes, design.changing_columns, strict=True)
            if name == life
        ]
        own_slopes, curves = zip(*own, strict=True) if own else ((), ())
        kind, ranks = design.stress.kind, design.stress.ranks
        return CumulativeExposure(dist, reference, own_slopes, path, kind, curves, ranks) if own else dist

    def by_part(dist: Any) -> Any:
        if len(leaves_of(type(dist))) == 1:
            return exposed(dist, next(lives))
        return CumulativeExposureByPart(dist, tuple(map(by_part, dist.parts)))

    lives = iter(life_parameters(design.family))
    return baseline if design.stress is None else by_part(baseline)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CumulativeExposureByPart:
    """Competing causes or a mixture under a path of stress. Each of the `parts` ages on a clock of its own."""

    baseline: Any
    parts: tuple[Any, ...]

    def __getattr__(self, name: str) -> Any:
        """The whole's formulas hold for any parts."""
        if name.startswith("__") or name in ("baseline", "parts"):
            raise AttributeError(name)
        return getattr(self.baseline.with_parts(self.parts), name)

    def without_stress(self) -> Family:
        return self.baseline

    def stress_changes(self) -> tuple[Any, ...]:
        return max((part.stress_changes() for part in self.parts), key=len)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return solved_time(self, cumulative_hazard, largest_log(working_dtype(self, cumulative_hazard), 0.4))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CumulativeExposure:
    """The `Distribution` of lives under a path of stress.

    `baseline` is their distribution at the stress `reference`. At another, ln life is greater by each of `slopes` times
    the change in its function of the stress, in `curves`. If the stress changes at the failures of some `ranks`, the
    times in its path are NaN until `with_changes` has put in those of a sample.
    """

    baseline: Family
    reference: Any
    slopes: tuple[Any, ...]
    path: Any
    kind: str = dataclasses.field(metadata={"static": True})
    curves: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    ranks: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def traits(self) -> Traits:
        return self.baseline.traits

    @property
    def parameter_values(self) -> dict[str, Any]:
        return self.baseline.parameter_values

    quantile = Family.quantile

    def without_stress(self) -> Family:
        return self.baseline

    def stress_changes(self) -> tuple[Any, ...]:
        return self.path[1] if self.kind == "steps" else ()

    def _log_speed(self, stress: Any) -> Array:
        changes = tuple(curve(stress) - curve(self.reference) for curve in self.curves)
        return -linalg.dot(self.slopes, changes)

    def _steps(self) -> Any:
        """Each one's speed, start and length."""
        starts = [0.0, *self.path[1]]
        lengths = [*(b - a for a, b in itertools.pairwise(starts)), None]
        return zip([jnp.exp(self._log_speed(x)) for x in self.path[0]], starts, lengths, strict=True)

    def _exposure(self, time: Time) -> Time:
        if self.kind == "steps":
            return Time.of(
                linalg.total(speed * _within(time.value - start, length) for speed, start, length in self._steps())
            )
        (start,), (rate,) = self.path
        depth = max(time.value.ndim, *map(jnp.ndim, jax.tree.leaves(self)))
        shares, weights = (jnp.asarray(x, time.value.dtype).reshape(-1, *[1] * depth) for x in (_SHARES, _WEIGHTS))
        speeds = self._log_speed(start + rate * time.value * shares)
        top = jax.lax.stop_gradient(row_max(speeds))
        return Time.from_log(time.log + top + log(row_sum(weights * jnp.exp(speeds - top))))

    def _log_speed_at(self, time: Time) -> Array:
        if self.kind == "ramp":
            return self._log_speed(self.path[0][0] + self.path[1][0] * time.value)
        speed = self._log_speed(self.path[0][0])
        for stress, change in zip(self.path[0][1:], self.path[1], strict=True):
            speed = jnp.where(time.value > change, self._log_speed(stress), speed)
        return speed

    def log_survival_at(self, time: Time) -> Array:
        return self.baseline.log_survival_at(self._exposure(time))

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.baseline.log_cumulative_hazard_at(self._exposure(time))

    def log_density_at(self, time: Time) -> Array:
        return self.baseline.log_density_at(self._exposure(time)) + self._log_speed_at(time)

    def log_hazard_at(self, time: Time) -> Array:
        return self.baseline.log_hazard_at(self._exposure(time)) + self._log_speed_at(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return self.time_at_exposure(self.baseline.time_at_hazard(cumulative_hazard))

    def on_own_clock(self, data: Observations) -> tuple[Observations, Array]:
        """Return a system's rows with exposures for their times, and the log of the clock's speed at each repair."""
        times = {name: self._exposure(getattr(data, name)) for name in ("exact", "right", "entry")}
        return data._replace(**times), self._log_speed_at(data.exact)  # type: ignore[arg-type]

    def exposure_and_log_speed(self, age: Array) -> tuple[Array, Array]:
        """Return the exposure by each age, which may be 0, and the log of the clock's speed then."""
        time = Time.of(jnp.where(age > 0, age, 1))
        return jnp.where(age > 0, self._exposure(time).value, 0), self._log_speed_at(time)

    def time_at_exposure(self, goal: Time) -> Time:
        if self.kind == "ramp":
            start = jax.lax.stop_gradient(goal.log + 0 * self._log_speed(self.reference))
            return Time.from_log(rising_root(_excess, largest_log(start.dtype, 0.4), (self, goal.log), start))
        time, left = jnp.zeros_like(goal.value), goal.value
        for speed, _, length in self._steps():
            time += _within(left / speed, length)
            left = left if length is None else left - speed * length
        return Time.of(time)


def _is_exposed(part: Any) -> bool:
    return isinstance(part, CumulativeExposure)


def changing_ranks(dist: Any) -> tuple[int, ...]:
    """Return the ranks of the failures at which the stress on a distribution changes, if it changes at any."""
    return next((part.ranks for part in jax.tree.leaves(dist, _is_exposed) if _is_exposed(part)), ())


def with_changes(dist: Any, times: Any) -> Any:
    """Return it with its steps changing at these times, which lie on a first axis. None leaves it as it is."""

    def moved(part: Any) -> Any:
        return dataclasses.replace(part, path=(part.path[0], tuple(times))) if _is_exposed(part) else part

    return dist if times is None else jax.tree.map(moved, dist, is_leaf=_is_exposed)


def _within(x: Array, length: Any) -> Array:
    return jnp.where(x > 0, x if length is None else jnp.where(x < length, x, length), 0)


def _excess(given: tuple[CumulativeExposure, Array], log_time: Array) -> Array:
    return given[0]._exposure(Time.from_log(log_time)).log - given[1]
