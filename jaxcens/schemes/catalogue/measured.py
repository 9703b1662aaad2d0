"""The scheme of a degradation test."""

import dataclasses
from collections.abc import Sequence
from typing import Any, final

import jax.numpy as jnp
import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, checked_list
from jaxcens.schemes.measuring import Measuring, Timetable
from jaxcens.support.errors import ImpossibleSchemeError, InputError, finite_number, positive_number, whole_number

_MOST_TIMES = 100_000


@final
@dataclasses.dataclass(frozen=True)
class Measured(Measuring):
    """Reads the wear of n units at each of the `times`. If it is `destructive`, each time takes n fresh units.

    In place of the times, give `every` and `until`. The truth is a degradation model, which holds the threshold.

    >>> import jaxcens as jc
    >>> jc.simulate(0, jc.Wiener(rate=2.0, power=1.0, dispersion=0.5, threshold=20.0), jc.Measured(3, [1, 2])).n.item()
    3.0
    """

    n: int
    times: Sequence[float] | None = None
    destructive: bool = False
    every: float | None = None
    until: float | None = None
    name = "measured"
    _static = ("n", "destructive", "every", "until")
    _lists = ("times",)

    def _even_times(self) -> np.ndarray:
        every, until = positive_number("every", self.every), positive_number("until", self.until)
        if every > until:
            raise ImpossibleSchemeError(f"every is {every:g}, so nothing is read until {until:g}. Read more often.")
        if until / every > _MOST_TIMES:
            raise InputError(f"that is more than {_MOST_TIMES:,} times. Read less often.")
        return every * np.arange(1, int(until / every * (1 + 1e-12)) + 1)

    def _checked_terms(self) -> dict[str, Any]:
        if (self.times is None) == (self.every is None) or (self.every is None) != (self.until is None):
            raise InputError("give the times of the readings, as in times=[100,200,400], or else every and until.")
        if (destructive := str(self.destructive).lower()) not in ("true", "false", "destructive", "1", "0"):
            raise InputError(f"destructive must be true or false, not {self.destructive!r}.")
        times: Any = self.times
        if times is None:
            times = self._even_times()
        elif not is_traced(times):
            times = np.array([finite_number("each of times", x) for x in checked_list("times", times)])
            if times[0] < 0 or times[-1] == 0 or (np.diff(times) <= 0).any():
                raise InputError("times must rise from 0 or later, and some must be above 0.")
        n = whole_number("n", self.n, 1, MAX_SIMULATED_UNITS)
        times = jnp.asarray(times) * 1.0 if is_traced(times) else tuple(times.tolist())
        return {"n": n, "times": times, "destructive": destructive not in ("false", "0")}

    @property
    def term_values(self) -> dict[str, Any]:
        when = {"times": self.times} if self.every is None else {"every": self.every, "until": self.until}
        return {"n": self.n, **when} | ({"destructive": True} if self.destructive else {})

    @property
    def timetable(self) -> Timetable:
        xp: Any = jnp if is_traced(self.times) else np
        times = xp.asarray(self.times)
        since, unit = xp.concatenate([0 * times[:1], times[:-1]]), np.arange(self._sizes)
        if self.destructive:
            return Timetable(xp.tile(times, self.n), np.zeros(self._sizes), unit + 1.0)
        return Timetable(xp.tile(times, self.n), xp.tile(since, self.n), unit // len(times) + 1.0)

    @property
    def _sizes(self) -> int:
        return self.n * len(self.times)  # type: ignore[arg-type]

    @property
    def units_to_buy(self) -> int:
        return self._sizes if self.destructive else self.n

    def observe_record(self, record: Record) -> Sample:
        raise InputError("measured is for simulating. Real readings show their own times, so leave the scheme out.")
