"""Lives in usage, such as miles, where a unit that has not failed is known only by its age."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcens.data.record import Record
from jaxcens.runtime.tracing import is_traced

# The standard normals at which a distribution of usage is tabulated. Beyond them its log goes on in a straight line.
NORMALS = np.linspace(-6, 7.5, 271)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class Usage(NamedTuple):
    """`log_rates` has the quantiles of the usage for each unit of age, at the `NORMALS`; `text` names their family.

    No failure is seen beyond the usage `limit`, or the age `warranty`. Either may be infinite.
    """

    text: str
    log_rates: tuple[float, ...]
    limit: float
    warranty: float

    @property
    def median(self) -> float:
        return math.exp(np.interp(0, NORMALS, self.log_rates))

    def covered(self, age: Any) -> tuple[Any, Any]:
        """Return nodes for the usage under cover by each age, which must be above 0, and their weights.

        They lie on a new first axis. The last node stands for all the units that have reached the limit.
        """
        xp: Any = jnp if is_traced(age) else np
        age, table = xp.minimum(age, self.warranty), xp.asarray(self.log_rates, age.dtype)
        normals, shape = NORMALS.astype(age.dtype), (-1, *[1] * age.ndim)
        last = xp.interp(math.log(self.limit) - xp.log(age), table, normals)
        half = (last - normals[0]) / 2
        z = normals[0] + half * (1 + _NODES.reshape(shape).astype(age.dtype))
        weights = half * _WEIGHTS.reshape(shape).astype(age.dtype) * xp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        usage = xp.minimum(age * xp.exp(xp.interp(xp.concatenate([z, last[None]]), normals, table)), self.limit)
        return usage, xp.concatenate([weights, xp.maximum(1 - weights.sum(0, keepdims=True), 0) * (last < normals[-1])])


def spread_out(record: Record) -> Record:
    """Share each running unit out among the usages that it may have had, for a curve that assumes no family.

    That neglects what a unit's survival says of its usage, which is little while few have failed.
    """
    if record.usage is None:
        return record
    is_vague, plain = record.vague > 0, dataclasses.replace(record, usage=None, age=None, vague=None)  # type: ignore[operator]
    usage, weights = record.usage.covered(record.age[is_vague])  # type: ignore[index]
    rows = np.append(np.flatnonzero(~is_vague), np.tile(np.flatnonzero(is_vague), len(usage)))
    lower = np.append(record.lower[~is_vague], usage)
    count = np.append(record.count[~is_vague], record.count[is_vague] * weights / weights.sum(0))
    return dataclasses.replace(plain.take(rows), lower=lower, count=count).take(count > 1e-3)
