import dataclasses
from typing import Any, ClassVar, final

from jaxcens.schemes.withdrawing import NEEDED, ProgressiveRule


@final
@dataclasses.dataclass(frozen=True)
class AdaptiveProgressiveType1(ProgressiveRule):
    """Stops at t. If X(m) comes first, the units left stay on test (Lin and Huang 2012)."""

    n: int = NEEDED
    removals: Any = NEEDED
    t: float = NEEDED
    name = "adaptive-progressive-type1"
    term_roles: ClassVar = {"earliest": "t", "latest": "t"}
    stopping_cases = ("t",)

    @staticmethod
    def _stop(terms: dict[str, Any], time_of: Any, count_by: Any, time_scale: Any, where: Any) -> tuple[Any, ...]:
        return (time := time_scale(terms["latest"])), count_by(time), 0
