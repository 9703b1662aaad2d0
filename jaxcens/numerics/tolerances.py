"""The tolerances that several searches and formulas have in common. Each follows from the precision."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def half_the_digits(dtype: Any) -> float:
    """A relative difference below this may be rounding, once two nearby numbers have been subtracted."""
    return float(jnp.finfo(dtype).eps) ** 0.5


def last_cubic_step(dtype: Any) -> float:
    """After a step of Halley's method that is shorter than this, the root has all its digits."""
    return float(jnp.finfo(dtype).eps) ** (1 / 3)


def largest_log(dtype: Any, share: float = 0.98) -> float:
    """How far a search over the log of a time may go. A smaller `share` leaves room for powers of that time."""
    return share * float(np.log(jnp.finfo(dtype).max))
