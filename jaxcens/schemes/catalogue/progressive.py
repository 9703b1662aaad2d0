"""Progressive censoring: survivors are withdrawn at failures. X(i) is the i-th failure seen, and m the last planned.

`removals` is a list, text such as "15,0*14", or with `m` a name: "first", "last", "middle" or "even".
"""

import dataclasses
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.record import Record
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import binomial, substream
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Scheme
from jaxcens.schemes.removals import checked_sizes, removal_plan
from jaxcens.schemes.withdrawing import NEEDED, ProgressiveRule, Withdrawal
from jaxcens.support.errors import InputError, finite_number, whole_number

_FOR_REMOVALS = 9


@final
@dataclasses.dataclass(frozen=True)
class ProgressiveType2(ProgressiveRule):
    """removals[i] survivors are withdrawn at the i-th failure (Balakrishnan and Aggarwala 2000). Stops at X(m).

    >>> import jaxcens as jc
    >>> jc.ProgressiveType2(removals="5,0*4") == jc.ProgressiveType2(n=10, m=5, removals="first")
    True
    """

    n: int = NEEDED
    removals: Any = NEEDED
    name = "progressive-type2"
    stops_at_ranks = True


@final
@dataclasses.dataclass(frozen=True)
class ProgressiveHybrid1(ProgressiveRule):
    """Stops at min(X(m), t) (Kundu and Joarder 2006)."""

    n: int = NEEDED
    removals: Any = NEEDED
    t: float = NEEDED
    name = "progressive-hybrid1"
    term_roles: ClassVar = {"latest": "t"}


@final
@dataclasses.dataclass(frozen=True)
class ProgressiveHybrid2(ProgressiveRule):
    """Stops at max(X(m), t). If X(m) comes first, the units left stay on test until t (Childs et al. 2008)."""

    n: int = NEEDED
    removals: Any = NEEDED
    t: float = NEEDED
    name = "progressive-hybrid2"
    term_roles: ClassVar = {"earliest": "t"}


@final
@dataclasses.dataclass(frozen=True)
class GeneralizedProgressiveHybrid(ProgressiveRule):
    """Stops at max(X(k), min(X(m), t)) (Cho, Sun and Lee 2015)."""

    n: int = NEEDED
    k: int = NEEDED
    removals: Any = NEEDED
    t: float = NEEDED
    name = "generalized-progressive-hybrid"
    term_roles: ClassVar = {"least": "k", "latest": "t"}


@final
@dataclasses.dataclass(frozen=True)
class GeneralizedProgressiveHybrid2(ProgressiveRule):
    """Stops at min(max(X(m), t1), t2). If X(m) comes before t1, the units left stay on test (Lee, Sun and Cho 2016)."""

    n: int = NEEDED
    removals: Any = NEEDED
    t1: float = NEEDED
    t2: float = NEEDED
    name = "generalized-progressive-hybrid2"
    term_roles: ClassVar = {"earliest": "t1", "latest": "t2"}


@final
@dataclasses.dataclass(frozen=True)
class UnifiedProgressiveHybrid(ProgressiveRule):
    """Stops at the later of X(k) and min(max(X(m), t1), t2) (Górny and Cramer 2018)."""

    n: int = NEEDED
    k: int = NEEDED
    removals: Any = NEEDED
    t1: float = NEEDED
    t2: float = NEEDED
    name = "unified-progressive-hybrid"
    term_roles: ClassVar = {"least": "k", "earliest": "t1", "latest": "t2"}


@final
@dataclasses.dataclass(frozen=True)
class ImprovedAdaptiveProgressive(ProgressiveRule):
    """Withdraws none after t1, and stops at min(X(m), t2) (Yan, Li and Yu 2021)."""

    n: int = NEEDED
    removals: Any = NEEDED
    t1: float = NEEDED
    t2: float = NEEDED
    name = "improved-adaptive-progressive"
    term_roles: ClassVar = {"pause": "t1", "latest": "t2"}


@final
@dataclasses.dataclass(frozen=True)
class AdaptiveProgressiveType2(ProgressiveRule):
    """After time t no unit is withdrawn until X(m), which hastens the end (Ng, Kundu and Chan 2009).

    Its cases tell whether the plan was followed ("removals") or changed at t.
    """

    n: int = NEEDED
    removals: Any = NEEDED
    t: float = NEEDED
    name = "adaptive-progressive-type2"
    term_roles: ClassVar = {"pause": "t"}

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("removals", "t")

    @staticmethod
    def _stop(terms: dict[str, Any], time_of: Any, count_by: Any, time_scale: Any, where: Any) -> tuple[Any, ...]:
        last = terms["last"]
        return time_of(last), last, where(count_by(time_scale(terms["pause"])) >= last, 0, 1)


@final
@dataclasses.dataclass(frozen=True)
class ProgressiveFirstFailure(ProgressiveRule):
    """n sets of k units. A set leaves at its first failure, and removals[i] more sets with it (Wu and Kuş 2009)."""

    n: int = NEEDED
    k: int = NEEDED
    removals: Any = NEEDED
    name = "progressive-first-failure"
    stops_at_ranks = True
    _static = (*ProgressiveRule._static, "k")

    @property
    def set_size(self) -> int:
        return self.k

    def _checked_terms(self) -> dict[str, Any]:
        if self.group_size != 1:
            raise InputError("k is its group size. Leave group_size out.")
        return {"k": whole_number("k", self.k, 1, 10**6)}


@final
@dataclasses.dataclass(frozen=True, init=False)
class BinomialRemovals(ProgressiveRule):
    """At each failure, each unit that can still be spared is withdrawn with chance p (Tse, Yang and Yuen 2000).

    Stops at X(m). Real data must have rows for the units that were withdrawn.
    """

    n: int
    m: int = dataclasses.field()  # type: ignore[misc]
    p: float
    name = "binomial-removals"
    _static = ("n", "m", "group_size")
    _keywords = ("group_size",)
    stops_at_ranks = True
    has_exact_mean_sample = False

    def __init__(self, n: int, m: int, p: float, *, group_size: int = 1) -> None:
        vars(self).update(n=n, m=m, p=p, group_size=group_size)
        Scheme.__post_init__(self)

    def _checked_terms(self) -> dict[str, Any]:
        vars(self)["n"], vars(self)["m"] = checked_sizes(self.n, self.m)
        if not is_traced(self.p) and not 0 <= finite_number("p", self.p) <= 1:
            raise InputError(f"p must be a chance from 0 to 1, not {self.p!r}.")
        return super()._checked_terms() | {"p": self.p if is_traced(self.p) else float(self.p)}

    @property
    def planned(self) -> tuple[int, ...]:
        return removal_plan("last", self.n, self.m)[1]

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.m - 1)

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any]:
        return super()._as_data(rows) | {"p": self.p}

    @classmethod
    def _withdrawal(cls, terms: dict[str, Any], stream: Array, replicates: Array, dist: Distribution) -> Withdrawal:
        def withdrawal(index: Array, _: Array, __: Array, running: Array) -> Array:
            to_come = (terms["last"] - 1 - index).astype(running.dtype)
            spare = jnp.where(to_come > 0, running - to_come, 0)
            return binomial(substream(stream, index, _FOR_REMOVALS), replicates, spare, terms["p"])

        return withdrawal

    def _leaving(self, times: np.ndarray, running: int, random: np.random.RandomState) -> int:
        return random.binomial(running - (self.m - len(times)), self.p)

    def _withdrawals(self, times: np.ndarray, record: Record) -> np.ndarray:
        if not recorded.is_censored(record) and self.n > self.m:
            raise InputError(
                "its removals are random, so the failures alone do not show them. Add a row for the units withdrawn "
                "at each failure, or name the removals that were made: progressive-type2(removals=[...])."
            )
        size, gone = self.set_size, record.take(record.is_running)
        distinct, first, tied = np.unique(times, return_index=True, return_counts=True)
        on_record = np.array(
            [gone.count[np.isclose(gone.lower, time, recorded.SAME_TIME, 0)].sum() for time in distinct]
        )
        sets = np.zeros(len(times))
        sets[first] = np.maximum(on_record - tied * (size - 1), 0) // size
        return size * (sets + 1) - 1
