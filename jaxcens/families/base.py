"""What every lifetime family provides. A family knows no scheme."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens import notation
from jaxcens.errors import InputError, located
from jaxcens.numerics.vector import log
from jaxcens.observations import Observations, Time
from jaxcens.tracing import is_traced


class Range(NamedTuple):
    """Where a parameter or quantity lives, and a smooth one-to-one map from there to the whole real line."""

    name: str
    to_line: Callable[[Array], Array]
    from_line: Callable[[Array], Array]
    lowest: float
    highest: float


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
UNIT = Range("between 0 and 1", _log_log, _exp_exp, 0.0, 1.0)


def positive() -> Any:
    """Declares a parameter above 0 in a family's class body."""
    return POSITIVE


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


class Family:
    """A lifetime distribution, and a pytree of its parameters.

    A parameter may be an array: one value for each group, or for each sample of a batch. All methods work
    elementwise, under `jit`, `grad` and `vmap`, in the caller's precision.
    """

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Range]] = {}
    survival_formula: ClassVar[str]
    _has_density_at_zero: ClassVar[bool] = False
    _default_priors: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls) -> None:
        declared = {name: value for name, value in vars(cls).items() if isinstance(value, Range)}
        cls.parameters = {**cls.parameters, **declared}
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda dist: ([(jax.tree_util.GetAttrKey(name), value) for name, value in dist._values.items()], None),
            lambda _, values: cls._unchecked(**dict(zip(cls.parameters, values, strict=True))),
        )

    def __init__(self, *values: Any, **named: Any) -> None:
        with located(self.name):
            given = notation.bind(list(self.parameters), values, named)
            vars(self).update({name: checked_value(name, given[name], kind) for name, kind in self.parameters.items()})

    @classmethod
    def _unchecked(cls, **values: Any) -> Self:
        dist = object.__new__(cls)
        vars(dist).update({name: values[name] for name in cls.parameters})
        return dist

    @classmethod
    def _from_lines(cls, lines: Mapping[str, Array], **values: Any) -> Self:
        """From parameters on the real line. It remembers them, for they stay finite where a scale overflows."""
        dist = cls._unchecked(**{name: cls.parameters[name].from_line(x) for name, x in lines.items()}, **values)
        vars(dist)["_lines"] = lines
        return dist

    def _line(self, name: str) -> Array:
        lines = vars(self).get("_lines", {})
        return lines[name] if name in lines else self.parameters[name].to_line(vars(self)[name])

    @property
    def _values(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.parameters}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a distribution cannot be changed: make a new {type(self).__name__}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._values.items())})"

    def log_survival(self, t: Any) -> Array:
        return -jnp.exp(self._log_cumulative_hazard(Time.of(t)))

    def log_density(self, t: Any) -> Array:
        return self._log_density(Time.of(t))

    def reliability(self, t: Any) -> Array:
        """The chance of surviving beyond t."""
        return jnp.exp(self.log_survival(t))

    def hazard(self, t: Any) -> Array:
        return jnp.exp(self._log_hazard(Time.of(t)))

    def quantile(self, p: Any) -> Array:
        """The time by which a share p has failed. B10 life is `quantile(0.1)`."""
        return self._time_at(-jnp.log1p(-jnp.asarray(p))).value

    def median(self) -> Array:
        return self.quantile(0.5)

    def mean(self) -> Array:
        raise NotImplementedError

    def _log_cumulative_hazard(self, time: Time) -> Array:
        raise NotImplementedError

    def _log_hazard(self, time: Time) -> Array:
        raise NotImplementedError

    def _log_survival(self, time: Time) -> Array:
        return -jnp.exp(self._log_cumulative_hazard(time))

    def _log_density(self, time: Time) -> Array:
        return self._log_hazard(time) + self._log_survival(time)

    def _time_at(self, cumulative_hazard: Array) -> Time:
        """The inverse of the cumulative hazard: it turns unit exponentials into lifetimes."""
        raise NotImplementedError

    @classmethod
    def _start(cls, data: Observations, fixed: Mapping[str, Any]) -> Self:
        """A first guess for each lane."""
        raise NotImplementedError
