"""Random right censoring: each unit has a censoring time of its own, independent of its life."""

import dataclasses
from typing import Any, final

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.data.record import MAX_COUNT, Record
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families import Family, as_distribution
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.logs import log
from jaxcens.numerics.streams import uniform
from jaxcens.numerics.vector import computed_once, row_max
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Plan, Scheme, TimeScale, with_lanes
from jaxcens.schemes.mean_samples import random_mean_sample
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, whole_number


@dataclasses.dataclass(frozen=True)
class _Uniform:
    low: float
    high: float

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return Time.of(self.low + (self.high - self.low) * -jnp.expm1(-cumulative_hazard))

    def log_survival_at(self, time: Time) -> Array:
        return jnp.log(jnp.clip((self.high - time.value) / (self.high - self.low), 1e-30, 1))


def censoring_law(text: str) -> Any:
    if not text.startswith("uniform"):
        return as_distribution(text)
    call = notation.parse(text)
    law = _Uniform(**{name: finite_number(name, x) for name, x in notation.bind(["low", "high"], *call[1:]).items()})
    if not 0 <= law.low < law.high:
        raise InputError("uniform(low,high) needs 0 <= low < high.")
    return law


def _of_positive_times(law: Any) -> Any:
    if isinstance(law, Family) and (law.traits.real_line or any(map(jnp.ndim, law.parameter_values.values()))):
        raise InputError("censor must be one distribution of positive times.")
    return law


def checked_law(text: Any) -> str:
    if is_traced(text):
        raise InputError("this censor needs plain values. Use RandomCensoring, or differences with one key.")
    if isinstance(text, Family):
        text = notation.write(text.name, text.parameter_values)
    if not isinstance(text, str):
        raise InputError(f"censor must be a distribution, such as exponential(200) or uniform(0,100), not {text!r}.")
    _of_positive_times(censoring_law(text.strip()))
    return text.strip()


class OwnCensoringTimes(Scheme):
    n: int
    draws_in_order = False
    ends_by_the_clock = True

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("n",)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"sizes": self.n}

    @staticmethod
    def _censoring_times(plan: Plan, share: Array, time_scale: TimeScale) -> Array:
        """The times that these shares of the censoring times exceed."""
        raise NotImplementedError

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        place = jnp.arange(plan.rows[0])[:, None]
        # Padding repeats the last unit, and does not count.
        unit, present = jnp.minimum(place, plan.terms["sizes"] - 1), place < plan.terms["sizes"]
        for_life, for_censoring = (uniform(stream, replicates, 2 * unit + i, working_dtype(dist)) for i in (0, 1))
        life = time_scale.read(with_lanes(dist).time_at_hazard(computed_once(-log(for_life))))
        life, limit = computed_once((life, cls._censoring_times(plan, for_censoring, time_scale)))
        time, failed = jnp.minimum(life, limit), (life <= limit).astype(life.dtype)
        rows = Rows(time, failed * present), Rows(time, (1 - failed) * present), Intervals(*[time[:0]] * 3)
        return Sample(*rows, row_max(time), jnp.zeros_like(time[0]))

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("random censoring cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        record.refuse(record.is_between, "this failure has no exact time, and the scheme times every failure.")
        if record.units != self.n:
            raise InputError(f"they hold {record.units:,} units, not {self.n:,}. Give every unit, with its status.")
        return Outcome(recorded.extended(record), float(record.lower.max()), 0)


@final
@dataclasses.dataclass(frozen=True)
class RandomCensoring(OwnCensoringTimes):
    """Each unit is seen until min(X, C), where C is independent of its life X (Lawless 2003).

    `censor` is the censoring times' distribution, as text: "exponential(200)", say, or "uniform(0,100)".
    In Python it may be the distribution itself, whose parameters may be traced.
    """

    n: int
    censor: str
    name = "random-censoring"
    _static = ("n", "censor")
    has_exact_mean_sample = True

    def _checked_terms(self) -> dict[str, Any]:
        n, law = whole_number("n", self.n, 1, MAX_COUNT), self.censor
        if isinstance(law, Family) and is_traced(law):  # no text can hold its values
            return {"n": n, "censor": _of_positive_times(law).name, "law": law}
        return {"n": n, "censor": checked_law(law)}

    @property
    def _form(self) -> Any:
        return self.censor

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"sizes": self.n, "law": vars(self).get("law")}

    @staticmethod
    def _censoring_times(plan: Plan, share: Array, time_scale: TimeScale) -> Array:
        return time_scale.read((plan.terms["law"] or censoring_law(plan.form)).time_at_hazard(-log(share)))

    def mean_sample(self, dist: Distribution) -> Sample:
        return random_mean_sample(dist, self.n, vars(self).get("law") or censoring_law(self.censor))
