"""From a distribution of the usage for each unit of age to the table that a sample holds."""

import math
from typing import Any

import numpy as np

from jaxcens.data.usage import NORMALS, Usage
from jaxcens.families import as_distribution
from jaxcens.runtime.compiling import Kernel
from jaxcens.support import notation
from jaxcens.support.errors import InputError, located, positive_number


def _log_rates(_: None, dist: Any, hazards: Any) -> Any:
    return dist.time_at_hazard(hazards).log


def usage_of(rates: Any, limit: Any = None, warranty: Any = None) -> Usage:
    with located("--usage"):
        dist = as_distribution(rates)
        if dist.traits.real_line or dist.traits.may_never_fail or any(map(np.ndim, dist.parameter_values.values())):
            raise InputError("give one distribution of positive, finite rates, such as lognormal(7,0.5).")
    tails = np.array([math.erfc(abs(z) / math.sqrt(2)) / 2 for z in NORMALS])
    table = Kernel(_log_rates)(dist, np.where(NORMALS < 0, -np.log1p(-tails), -np.log(tails)))
    # The table must rise, even where a bounded distribution has reached its end.
    table = np.maximum.accumulate(table) + 1e-13 * np.arange(len(table))
    if not np.isfinite(table).all():
        raise InputError(f"--usage: {dist.name} gives rates that are not numbers. Check its values.")
    ends = (
        np.inf if x is None else positive_number(name, x)
        for name, x in (("usage limit", limit), ("warranty", warranty))
    )
    return Usage(notation.write(dist.name, dist.parameter_values), tuple(table.tolist()), *ends)
