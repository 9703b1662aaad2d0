"""`reading_log_prob`: the likelihood of measurements, for readings that each have their own parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcens.data.observations import Time, Values, just_after_zero
from jaxcens.families import DistributionLike, as_distribution
from jaxcens.models.log_prob import as_array, broadcast_shape, with_valid_parameters
from jaxcens.models.lots import Marginal
from jaxcens.models.regression import Regression
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.support.errors import InputError

_CONDITIONS = {
    "time": (lambda x: (x["time"] >= 0) & (x["time"] < np.inf), "at least 0, and below infinity"),
    "value": (lambda x: abs(x["value"]) < np.inf, "a finite number"),
    "since": (lambda x: (x["since"] == 0) | ((x["since"] > 0) & (x["since"] < x["time"])), "from 0 to below the time"),
    "before": (lambda x: (x["since"] == 0) | (abs(x["before"]) < np.inf), "a finite number"),
    "censored": (lambda x: x["censored"] ** 3 == x["censored"], "1 for above, -1 for below or 0 for exact"),
}


@jitted
def _logliks(dist: Any, given: dict[str, Any]) -> Array:
    dtype = working_dtype(dist, given["time"], given["value"])
    with broadcasting():
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((dist, given))))
        given = {name: jnp.broadcast_to(x, shape).astype(dtype) for name, x in given.items()}
        dist, valid = with_valid_parameters(dist, dtype)
        for name in given:
            valid &= _CONDITIONS[name][0](given)
        time, value = Time.of(just_after_zero(jnp.where(valid, given["time"], 1))), jnp.where(valid, given["value"], 1)
        since = jnp.where(valid, given["since"], 0)
        steps = since, value - jnp.where(since > 0, given["before"], 0)
        readings = Values.at(time, value, given.get("censored"), ~valid, *steps)
        is_impossible = dist.impossible_readings(readings)
        found = dist.log_density_of_readings(time, readings._replace(idle=readings.idle | is_impossible))
        return jnp.where(valid, jnp.where(is_impossible, -jnp.inf, found), jnp.nan)


def reading_log_prob(
    dist: DistributionLike,
    time: ArrayLike,
    value: ArrayLike,
    *,
    since: ArrayLike | None = None,
    before: ArrayLike | None = None,
    censored: ArrayLike | None = None,
) -> Array:
    """Compute each measurement's log density, in its own unit. Arguments and parameters broadcast, and may be traced.

    Under a path it is that of the reading's error. Under a process it is that of the move since the unit's reading
    before, so the terms of a unit's readings add up to their joint density. An invalid value is an error if it can be
    seen. If it is traced, its own reading gets NaN.

    Args:
        dist: A degradation model with values, which may differ for each reading.
        time: The unit's age at the reading.
        value: The reading.
        since: For a process: the age at the unit's reading before. At 0, the default, the move is from the start.
        before: For a process: the value of that reading before.
        censored: For a path: 1 where the true value is above the reading, -1 where it is below, and 0 otherwise.

    Returns:
        An array of the broadcast shape, in the caller's precision.

    Examples:
        >>> import jaxcens as jc
        >>> wear = jc.Wiener(rate=1.0, power=1.0, dispersion=1.0, threshold=10.0)
        >>> [round(float(x), 3) for x in jc.reading_log_prob(wear, [1, 2], [1.0, 3.0], since=[0, 1], before=[0, 1.0])]
        [-0.919, -1.419]
    """
    if isinstance(dist, Marginal | Regression):
        raise InputError("give one unit's model, as from life.at(temp=temps), and then .given(z) if it has effects.")
    if not (kind := (dist := as_distribution(dist)).traits.degradation):
        raise InputError(f"{dist.name} is a distribution of lives. Use jc.log_prob, or a model such as jc.Wiener.")
    if kind == "process" and censored is not None:
        raise InputError("a process's moves are not known where a reading is censored. Use a path.")
    if (since is None) != (before is None):
        raise InputError("since and before go together. Give both, or neither.")
    arrays = {"time": time, "value": value, "since": since, "before": before, "censored": censored}
    given = {"since": 0.0, "before": 0.0} | {name: as_array(name, x) for name, x in arrays.items() if x is not None}
    broadcast_shape([*dist.parameter_values.items(), *given.items()])
    for name, (test, wanted) in _CONDITIONS.items() if not is_traced(given) else ():
        if name in given and not np.all(test({key: np.asarray(x) for key, x in given.items()})):
            raise InputError(f"each {name} must be {wanted}.")
    return _logliks(dist, given)  # type: ignore[no-any-return]
