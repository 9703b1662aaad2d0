"""Schemes that watch each unit over the ages at which it was really watched. Units with the same ages are a *cohort*.

They serve data that no stopping rule describes, such as field data. Their work does not grow with the units that run
on.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.data.rows import Intervals, Rows, marked
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import exponential
from jaxcens.runtime.tracing import working_dtype
from jaxcens.schemes.base import Plan, TimeScale, padded, with_lanes
from jaxcens.schemes.catalogue.random_censoring import OwnCensoringTimes

# A unit with this cumulative hazard has failed, to within rounding.
_CERTAIN = 40.0


def _hazard_by(dist: Distribution, ages: Array) -> Array:
    is_finite = jnp.isfinite(ages)
    found = -dist.log_survival_at(Time.of(jnp.where(is_finite, ages, 1)))
    return jnp.where(is_finite & ~jnp.isnan(found), found, jnp.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class _Watched(OwnCensoringTimes):
    """count[k] units are watched until the age limit[k]."""

    count: np.ndarray
    limit: np.ndarray
    _static = ()

    @property
    def n(self) -> int:  # type: ignore[override]
        return int(self.count.sum())

    @property
    def _sizes(self) -> int:
        return self.n

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"count": padded(self.count, rows[-1]), "limit": padded(self.limit, rows[-1], self.limit[-1])}


class OneShot(_Watched):
    """Each unit is inspected once, at its limit, and shows only whether it has failed."""

    name = "one-shot"
    hides_failures, keeps_order = True, False

    def __str__(self) -> str:
        return f"one inspection of each of {self.n:,} units"

    @property
    def _rows(self) -> tuple[int, ...]:
        return (len(self.count),)

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        dtype = working_dtype(dist)
        count, limit = (jnp.asarray(plan.terms[name], dtype) for name in ("count", "limit"))
        # JAX's binomial never returns for a chance of -0.0.
        chance = jnp.maximum(-jnp.expm1(-_hazard_by(dist, limit)), jnp.finfo(dtype).tiny ** 0.5)
        key = jax.random.wrap_key_data(stream, impl="threefry2x32")

        def one(replicate: Array) -> Array:
            return jax.random.binomial(jax.random.fold_in(key, replicate), count, chance, dtype=dtype)

        failed = jax.vmap(one, out_axes=-1)(replicates)
        time = jnp.broadcast_to(time_scale.of_time(limit)[:, None], failed.shape)
        between = Intervals(jnp.full_like(time, time_scale.origin), time, failed)
        return Sample(Rows(time[:0], time[:0]), Rows(time, count[:, None] - failed), between, time[-1], 0 * failed[0])


@dataclasses.dataclass(frozen=True, eq=False)
class Cohorts(_Watched):
    """Each cohort may also have an age of `entry`, and one of right `truncation`, by which its units had to fail.

    If there are `inspections`, a failure is known only to lie between two of those ages.

    Lay all the units' cumulative hazards end to end. The first point of a unit Poisson process in a unit's stretch is
    its failure. So a test is drawn by stepping from one failure to the next.
    """

    entry: np.ndarray | None = None
    truncation: np.ndarray | None = None
    inspections: np.ndarray | None = None
    name = "cohorts"

    def __str__(self) -> str:
        return f"{self.n:,} units, each watched over its own ages"

    @property
    def hides_failures(self) -> bool:
        return self.inspections is not None

    @property
    def truncates(self) -> bool:
        return self._form[0]

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.n, 0 if self.inspections is None else len(self.inspections), len(self.count)

    @property
    def _form(self) -> Any:
        return tuple(x is not None for x in (self.entry, self.truncation, self.inspections))

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        optional = {"entry": (rows[2], 0), "truncation": (rows[2], np.inf), "inspections": (rows[1], np.inf)}
        given = {name: padded(vars(self)[name], *x) for name, x in optional.items() if vars(self)[name] is not None}
        return super()._as_data(rows) | given | {"most": self.n}

    @staticmethod
    def _failures(count: Array, hazard: Array, gaps: Array) -> tuple[Array, Array]:
        """Each failure's cohort, which is one past the last if there is none, and the hazard that its unit met."""
        ends = jnp.cumsum(hazard * count)
        starts, hazard = jnp.append(0, ends), jnp.append(hazard, 1)

        def step(place: Array, gap: Array) -> tuple[Array, Any]:
            cohort = jnp.searchsorted(ends, place + gap, side="right", method="compare_all")
            passed, met = jnp.divmod(place + gap - starts[cohort], hazard[cohort])
            return starts[cohort] + (passed + 1) * hazard[cohort], (cohort, met)

        return lax.scan(step, jnp.zeros_like(gaps[0]), gaps)[1]

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        dtype = working_dtype(dist)
        terms = {name: jnp.asarray(x, dtype) for name, x in plan.terms.items()}
        count, limit = terms["count"], terms["limit"]
        entry, truncation = terms.get("entry", 0 * count), terms.get("truncation", count + jnp.inf)
        begun = jnp.where(entry > 0, _hazard_by(dist, jnp.where(entry > 0, entry, 1)), 0)
        hazard = jnp.where(truncation < jnp.inf, _CERTAIN, jnp.nan_to_num(_hazard_by(dist, limit) - begun))
        gaps = exponential(stream, replicates, jnp.arange(plan.rows[0] + 1)[:, None], dtype)
        cohort, met = cls._failures(count, jnp.clip(hazard, jnp.finfo(dtype).tiny ** 0.5, _CERTAIN), gaps)
        overflowed, failed = cohort[-1] < len(count), cohort[:-1] < len(count)
        cohort = jnp.where(failed, cohort[:-1], 0)
        share = -jnp.expm1(-met[:-1]) * -jnp.expm1(begun - _hazard_by(dist, truncation))[cohort]
        life = time_scale.read(with_lanes(dist).time_at_hazard(begun[cohort] - jnp.log1p(-share)))
        gone = (failed & (cohort == jnp.arange(len(count))[:, None, None])).sum(1, dtype=dtype)
        entry, limit, truncation = map(time_scale.of_time, (entry, limit, truncation))

        def with_ages(rows: Any, own: Array) -> Any:
            rows = rows._replace(entry=entry[own]) if "entry" in terms else rows
            return marked(rows, None, truncation[own] if "truncation" in terms else None)

        every = jnp.broadcast_to(jnp.arange(len(count))[:, None], gone.shape)
        last = jnp.minimum(limit, truncation)
        # A row without a unit gets a time at which the likelihood's terms are finite.
        filler = jnp.where(failed[0], life[0], last[0])
        right = Rows(jnp.where(count[:, None] > gone, last[every], filler), count[:, None] - gone)
        exact, none = Rows(jnp.where(failed, life, filler), failed.astype(dtype)), cohort[:0]
        between = with_ages(Intervals(*[life[:0]] * 3), none)
        if "inspections" in terms:
            edges = jnp.concatenate(
                [jnp.full(1, time_scale.origin), time_scale.of_time(terms["inspections"]), jnp.full(1, jnp.inf)]
            )
            after = jnp.searchsorted(edges[1:], exact.time, method="compare_all")
            lower, upper = jnp.maximum(edges[after], entry[cohort]), jnp.minimum(edges[after + 1], last[cohort])
            between, exact = with_ages(Intervals(lower, upper, exact.count), cohort), Rows(life[:0], life[:0])
        stop = jnp.where(overflowed, jnp.nan, right.time.max(0))
        return Sample(with_ages(exact, cohort[: len(exact.time)]), with_ages(right, every), between, stop, 0 * gone[0])
