"""Where parameters and quantities live."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.numerics.logs import log
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError


class Range(NamedTuple):
    """Where a parameter or quantity lives, and a smooth one-to-one map from there to the whole real line."""

    name: str
    to_line: Callable[[Array], Array]
    from_line: Callable[[Array], Array]
    lowest: float
    highest: float

    def log_stretch(self, x: Array) -> Array:
        """The log of the slope of `from_line`."""
        return x if self == POSITIVE else jnp.log(jnp.abs(jax.jvp(self.from_line, (x,), (jnp.ones_like(x),))[1]))


def _same(x: Array) -> Array:
    return x


def _log_log(x: Array) -> Array:
    return log(-log(x))


def _exp(x: Array) -> Array:
    return jnp.exp(x)


def _exp_exp(x: Array) -> Array:
    return jnp.exp(-jnp.exp(x))


# Made of named functions, so that a range equals itself after pickling.
POSITIVE = Range("a finite number above 0", log, _exp, 0.0, np.inf)
REAL = Range("a finite number", _same, _same, -np.inf, np.inf)
TIME = REAL._replace(name="a finite time")
UNIT = Range("between 0 and 1", _log_log, _exp_exp, 0.0, 1.0)


def positive() -> Any:
    """Declares a parameter above 0 in a family's class body."""
    return POSITIVE


def real() -> Any:
    """Declares a parameter that may be any number."""
    return REAL


def bounded(low: float, high: float) -> Any:
    """Declares a parameter strictly between two numbers, either of which may be infinite."""
    if not low < high:
        raise InputError(f"bounded needs low < high, not {low} and {high}.")
    if low == -np.inf and high == np.inf:
        return REAL
    limits: Any = _Limits(float(low), float(high))
    return Range(f"between {low:g} and {high:g}", limits, limits._replace(inverse=True), limits.low, limits.high)


class _Limits(NamedTuple):
    low: float
    high: float
    inverse: bool = False

    def __call__(self, x: Array) -> Array:
        low, high = self.low, self.high
        if high == np.inf:
            return low + jnp.exp(x) if self.inverse else jnp.log(x - low)
        if low == -np.inf:
            return high - jnp.exp(-x) if self.inverse else -jnp.log(high - x)
        return low + (high - low) * jax.nn.sigmoid(x) if self.inverse else jnp.log((x - low) / (high - x))


def checked_value(name: str, value: Any, allowed: Range) -> Any:
    """A parameter's value as a float or a float array. Traced values cannot be checked."""
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not np.all((array > allowed.lowest) & (array < allowed.highest)):
        raise InputError(f"{name} must be {allowed.name}, not {value!r}.")
    if hasattr(value, "dtype") and array.dtype.kind == "f":
        return value
    return array.astype(float) if array.ndim else float(array)
