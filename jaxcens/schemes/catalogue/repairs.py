"""Schemes for systems that are repaired, and for record values, which are the repairs of one system."""

import dataclasses
from typing import Any, final

import jax.numpy as jnp
import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import as_repairs, histories_of, in_windows
from jaxcens.data.sample import Sample, sample_of
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes import recorded
from jaxcens.schemes.base import MAX_SIMULATED_UNITS
from jaxcens.schemes.repairing import Repairing
from jaxcens.support.errors import InputError, located, positive_number, whole_number


class _Planned(Repairing):
    systems: Any
    t: Any
    r: Any

    @property
    def term_values(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "length" and x is not None}

    @property
    def _systems(self) -> int:
        return self.systems  # type: ignore[no-any-return]

    @property
    def _limits(self) -> tuple[Any, Any, Any]:
        ones = np.ones(self.systems)
        end = np.inf if self.t is None else self.t
        return 0 * ones, (jnp if is_traced(end) else np).multiply(end, ones), (self.r or np.inf) * ones

    @property
    def ends_by_the_clock(self) -> bool:  # type: ignore[override]
        return self.t is not None

    def observe_record(self, record: Record) -> Sample:
        with located(f"the data contradict {self}"):
            recorded.check_one_group(record)
            if record.system is None:  # the ages of one system, whose end the scheme gives
                if self.t is not None and record.is_exact.all() and record.units < (self.r or np.inf):
                    record = recorded.extended(record, (self.t, np.inf, 1, 0))
                record = as_repairs(record)
            record.refuse(record.is_between, "these repairs were counted, and the scheme gives each one's age.")
            start, end, repairs, is_timed, _ = histories_of(in_windows(record)[0])
            if len(start) != self.systems:
                raise InputError(f"they hold {len(start):,} systems. Correct that, or name their column with --system.")
            _, t, r = self._limits
            fits = (start == 0) & np.where(repairs < r, is_timed & np.isclose(end, t), (repairs == r) & ~is_timed)
            if not (fits := fits & (end <= t * (1 + recorded.SAME_TIME))).all():
                i = int(np.argmin(fits))
                raise InputError(
                    f"the system {(record.systems or range(1, i + 2))[i]} has {repairs[i]} repairs from age "
                    f"{start[i]:g} to {end[i]:g}. Correct the terms, or leave the scheme out."
                )
        case = 0 if is_timed.any() else len(self.stopping_cases) - 1
        sample = dataclasses.replace(sample_of(record), stop=end.max(), case=np.float64(case))
        return self.remembered_in(sample)


@final
@dataclasses.dataclass(frozen=True)
class Repairs(_Planned):
    """Watches each of several new systems to the age t, or to its r-th repair, or to the earlier of the two.

    See Rigdon and Basu (2000). The truth is a plain distribution for minimal repair, or one made by `repaired`.

    >>> import jaxcens as jc
    >>> float(jc.simulate(0, jc.Weibull(shape=1.5, scale=2.0), jc.Repairs(systems=3, r=4)).failures)
    12.0
    """

    systems: int = 1
    t: float | None = None
    r: int | None = None
    name = "repairs"
    _static = ("systems", "r", "length")

    def _checked_terms(self) -> dict[str, Any]:
        if self.t is None and self.r is None:
            raise InputError("give the age t to which each system is watched, or its last repair r, or both.")
        r = None if self.r is None else whole_number("r", self.r, 1, MAX_SIMULATED_UNITS)
        t = self.t if self.t is None or is_traced(self.t) else positive_number("t", self.t)
        return {"systems": whole_number("systems", self.systems, 1, MAX_SIMULATED_UNITS), "t": t, "r": r, "length": r}

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return tuple(name for name in ("t", "r") if vars(self)[name] is not None)


@final
@dataclasses.dataclass(frozen=True)
class Records(_Planned):
    """The first m upper record values of a sequence of lives (Arnold, Balakrishnan and Nagaraja 1998).

    They have the distribution of one system's ages under minimal repair.
    """

    m: int
    name = "records"
    systems, t = 1, None
    _static = ("m", "length")
    stopping_cases = ("m",)

    @property
    def r(self) -> int:  # type: ignore[override]
        return self.m

    def _checked_terms(self) -> dict[str, Any]:
        return dict.fromkeys(("m", "length"), whole_number("m", self.m, 1, MAX_SIMULATED_UNITS))

    def observe_record(self, record: Record) -> Sample:
        record.refuse(
            np.diff(record.lower, prepend=0) <= 0,
            "{} is no new record. List the records alone, in order.",
            record.lower,
        )
        return super().observe_record(record)
