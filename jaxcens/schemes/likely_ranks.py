"""How many failures a test that stops by the clock is likely to see, so that only those need be drawn.

A guess that proves too low costs only time: the tests that overflow it are drawn again, with more rows.
"""

import bisect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxcens.data.observations import Time
from jaxcens.families.distribution import Distribution
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.base import Scheme
from jaxcens.schemes.cohorts import Cohorts
from jaxcens.schemes.padding import LEAST_ROWS
from jaxcens.schemes.stopping import StoppingRule

# The chance that any replicate overflows its rows, and so makes the user wait for one more kernel.
_CHANCE_OF_A_RETRY = 0.02
# The chance for each replicate, in a study so large that the rows spared repay that kernel.
_BOLD_CHANCE = 1e-3
_CHANCE_FOR_A_RESAMPLE = 1e-6
# A scheme in its own layout runs faster than a padded one, so only a real saving counts.
_SHARE_WORTH_CUTTING_TO = 0.8
_Result = TypeVar("_Result")


def with_enough_rows(scheme: Any, attempt: Callable[[Any], tuple[_Result, Any]]) -> _Result:
    """Call `attempt(scheme)`, with ever more rows for as long as a test overflows them, and return its last result.

    `attempt` returns a result, and whether any test overflowed. The random numbers stay the same.
    """
    while True:
        result, overflowed = attempt(scheme)
        if not (overflowed and scheme is not None and scheme.is_shortened):
            return result
        scheme = scheme.lengthened()


def rarely_reached(units: int, share: float, chance: float) -> int:
    """A count that a binomial reaches with no more than this chance, by Chernoff's bound; or else all the units."""
    if not 0 < share < 1:
        return 1 if share == 0 else units

    def is_rare(count: int) -> bool:
        divergence = count * math.log(count / units / share) + (units - count) * math.log(
            (1 - count / units) / (1 - share)
        )
        return divergence >= -math.log(chance)

    return bisect.bisect_left(range(units), True, lo=math.ceil(units * share), key=is_rare)


def _rules(scheme: Scheme) -> list[Any]:
    """Its parts, if they are long and a clock has a say in them."""
    parts: Any = scheme.group_schemes or [scheme]
    if not all(isinstance(part, StoppingRule) for part in parts) or sum(x._least_rows[0] for x in parts) <= LEAST_ROWS:
        return []
    return parts if any({"t1", "t2"} & set(part._rule) for part in parts) else []


def _if_worth_it(ranks: int, parts: list[Any]) -> int | None:
    return ranks if ranks <= _SHARE_WORTH_CUTTING_TO * max(part._least_rows[0] for part in parts) else None


def _in_resamples(failures: float, part: Any) -> int:
    """Calibration simulates at a limit, where more units fail than did: up to the 99.5% limit of a Poisson mean."""
    share = (failures + 2.6 * math.sqrt(failures) + 5) / part.n
    return rarely_reached(part.n, share, _CHANCE_FOR_A_RESAMPLE)


def ranks_for_resamples(scheme: Scheme, failures: float) -> int | None:
    """Of real tests that had at most these `failures` in any part. None means all the ranks."""
    parts: Any = scheme.group_schemes or [scheme]
    if not (isinstance(parts[0], Cohorts) or (parts := _rules(scheme))):
        return None
    return _if_worth_it(max(_in_resamples(failures, part) for part in parts), parts)


def _log_survival(_: None, truth: Distribution, times: Any) -> Any:
    return truth.log_survival_at(Time.of(times))


def likely_ranks(
    scheme: Scheme, truth: Distribution, replicates: int, worth: float, resampled: bool = False
) -> int | None:
    """Enough for so many replicates, and for their resamples if they have any. None means all the ranks.

    One more kernel costs as much as `worth` rows in every replicate.
    """
    if not (parts := _rules(scheme)):
        return None
    times = np.array([[part._rule.get(role, 1.0) for part in parts] for role in ("t1", "t2")], float)
    shares = -np.expm1(Kernel(_log_survival)(truth, times))
    if np.isnan(shares).any():  # the stress changes at failures, so no one distribution tells
        return None

    def enough(part: Any, g: int, chance: float) -> int:
        by_then = dict(zip(times[:, g], shares[:, g], strict=True))
        return 1 + part._failures_if(lambda time: rarely_reached(part.n, by_then[time], chance / len(parts)) - 1)

    safe, bold, usual = (
        [min(enough(part, g, chance), part._least_rows[0]) for g, part in enumerate(parts)]
        for chance in (_CHANCE_OF_A_RETRY / replicates, _BOLD_CHANCE, 0.05)
    )
    if resampled:
        return _if_worth_it(max(*safe, *map(_in_resamples, usual, parts)), parts)
    return _if_worth_it(max(bold) if (max(safe) - max(bold)) * len(parts) > worth else max(safe), parts)
