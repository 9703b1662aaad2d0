"""The named cases of the stopping rule. X(i) is the i-th failure time among n units.

With `skip=s`, the first s failures are known only to precede X(s+1), or the stopping time if that comes first.
"""

from dataclasses import dataclass
from typing import ClassVar, final

from jaxcens.schemes.stopping import StoppingRule


@final
@dataclass(frozen=True)
class Complete(StoppingRule):
    """Runs until every unit has failed: stops at X(n) (Lawless 2003)."""

    n: int
    skip: int = 0
    name = "complete"
    stops_at_ranks = True
    term_roles: ClassVar = {"r": "n"}


@final
@dataclass(frozen=True)
class Type1(StoppingRule):
    """Stops at time t (Lawless 2003)."""

    n: int
    t: float
    skip: int = 0
    name = "type1"
    term_roles: ClassVar = {"t2": "t"}


@final
@dataclass(frozen=True)
class Type2(StoppingRule):
    """Stops at X(r) (Epstein and Sobel 1953)."""

    n: int
    r: int
    skip: int = 0
    name = "type2"
    stops_at_ranks = True
    term_roles: ClassVar = {"r": "r"}


@final
@dataclass(frozen=True)
class Hybrid1(StoppingRule):
    """Stops at min(X(r), t) (Epstein 1954)."""

    n: int
    r: int
    t: float
    skip: int = 0
    name = "hybrid1"
    term_roles: ClassVar = {"r": "r", "t2": "t"}


@final
@dataclass(frozen=True)
class Hybrid2(StoppingRule):
    """Stops at max(X(r), t) (Childs et al. 2003)."""

    n: int
    r: int
    t: float
    skip: int = 0
    name = "hybrid2"
    term_roles: ClassVar = {"r": "r", "t1": "t"}


@final
@dataclass(frozen=True)
class GeneralizedHybrid1(StoppingRule):
    """Stops at max(X(k), min(X(r), t)) (Chandrasekar et al. 2004)."""

    n: int
    k: int
    r: int
    t: float
    skip: int = 0
    name = "generalized-hybrid1"
    term_roles: ClassVar = {"k": "k", "r": "r", "t2": "t"}


@final
@dataclass(frozen=True)
class GeneralizedHybrid2(StoppingRule):
    """Stops at min(max(X(r), t1), t2) (Chandrasekar et al. 2004)."""

    n: int
    r: int
    t1: float
    t2: float
    skip: int = 0
    name = "generalized-hybrid2"
    term_roles: ClassVar = {"r": "r", "t1": "t1", "t2": "t2"}


@final
@dataclass(frozen=True)
class UnifiedHybrid(StoppingRule):
    """Stops at max(X(k), min(max(X(r), t1), t2)) (Balakrishnan et al. 2008)."""

    n: int
    k: int
    r: int
    t1: float
    t2: float
    skip: int = 0
    name = "unified-hybrid"
    term_roles: ClassVar = {"k": "k", "r": "r", "t1": "t1", "t2": "t2"}
