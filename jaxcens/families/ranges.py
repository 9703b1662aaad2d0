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
    to_link: Callable[[Array], Array]
    from_link: Callable[[Array], Array]
    lowest: float
    highest: float

    def log_stretch(self, x: Array) -> Array:
        """The log of the slope of `from_link`."""
        return x if self == POSITIVE else jnp.log(jnp.abs(jax.jvp(self.from_link, (x,), (jnp.ones_like(x),))[1]))


def _same(x: Array) -> Array:
    return x


def _log_log(x: Array) -> Array:
    return log(-log(x))


def _exp(x: Array) -> Array:
    return jnp.exp(x)


def _not_negative(x: Array) -> Array:
    return jnp.where(x < 0, 0, x) + 0.0


def _arcsine(x: Array) -> Array:
    return jnp.arcsin(x)


def _sine(x: Array) -> Array:
    return jnp.where(jnp.abs(x) > np.pi / 2, jnp.sign(x), jnp.sin(x))


def _exp_exp(x: Array) -> Array:
    return jnp.exp(-jnp.exp(x))


def _log_hazard_of_share(x: Array) -> Array:
    return log(-jnp.log1p(-x))


def _share_at_log_hazard(x: Array) -> Array:
    return -jnp.expm1(-jnp.exp(x))


# Made of named functions, so that a range equals itself after pickling.
POSITIVE = Range("a finite number above 0", log, _exp, 0.0, np.inf)
REAL = Range("a finite number", _same, _same, -np.inf, np.inf)
TIME = REAL._replace(name="a finite time")
# Of the lots' standard deviation, which may be 0 and so is its own link.
SPREAD = Range("a finite number, 0 or above", _same, _not_negative, 0.0, np.inf)
# Its link ends at ±π/2, which an estimate can reach.
CORRELATION = Range("from -1 to 1", _arcsine, _sine, -1.0, 1.0)
UNIT = Range("between 0 and 1", _log_log, _exp_exp, 0.0, 1.0)
# Of the share failed. Its link is that of the reliability which goes with it, so a tiny share keeps its digits.
FAILED = UNIT._replace(to_link=_log_hazard_of_share, from_link=_share_at_log_hazard)
SHARES = (UNIT, FAILED)
# The ranges whose links do not cover the whole line, and their ends there.
LINK_ENDS = {SPREAD: (0.0, np.inf), CORRELATION: (-np.pi / 2, np.pi / 2)}


def positive() -> Any:
    """Declare a parameter that is above 0, in a family's class body. Searches work in its log.

    Returns:
        The declaration. In a member of the family, the attribute holds the parameter's value.

    Examples:
        >>> import jaxcens as jc
        >>> class Memoryless(jc.Family):
        ...     scale = jc.positive()
        ...
        ...     def cumulative_hazard(self, t):
        ...         return t / self.scale
        >>> Memoryless(scale=2.0).scale
        2.0
    """
    return POSITIVE


def real() -> Any:
    """Declare a parameter that may be any number, in a family's class body.

    Returns:
        The declaration. In a member of the family, the attribute holds the parameter's value.

    Examples:
        >>> import jax.numpy as jnp, jaxcens as jc
        >>> class ByLogRate(jc.Family):
        ...     log_rate = jc.real()
        ...
        ...     def cumulative_hazard(self, t):
        ...         return t * jnp.exp(self.log_rate)
        >>> ByLogRate(log_rate=-3.0).log_rate
        -3.0
    """
    return REAL


def bounded(low: float, high: float) -> Any:
    """Declare a parameter that lies strictly between two numbers. Searches work in ln((x - low) / (high - x)).

    Args:
        low: The lower bound, which may be minus infinity.
        high: The upper bound, which may be infinity.

    Returns:
        The declaration. In a member of the family, the attribute holds the parameter's value.

    Examples:
        >>> import jaxcens as jc
        >>> class Wearing(jc.Family):
        ...     shape = jc.bounded(1, 10)
        ...
        ...     def cumulative_hazard(self, t):
        ...         return t**self.shape
        >>> Wearing(shape=0.5)
        Traceback (most recent call last):
        jaxcens.support.errors.InputError: Wearing: shape must be between 1 and 10, not 0.5.
    """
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
    above = np.greater_equal if allowed in LINK_ENDS else np.greater
    below = np.less_equal if allowed == CORRELATION else np.less
    if array.dtype.kind not in "iuf" or not np.all(above(array, allowed.lowest) & below(array, allowed.highest)):
        raise InputError(f"{name} must be {allowed.name}, not {value!r}.")
    if hasattr(value, "dtype") and array.dtype.kind == "f":
        return value
    return array.astype(float) if array.ndim else float(array)
