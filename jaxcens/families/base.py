"""What every lifetime family provides. A family knows no scheme."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families import derived
from jaxcens.families.expectation import expectation
from jaxcens.families.ranges import POSITIVE, Range, checked_value
from jaxcens.families.support import OUTSIDE, End, Support, confined, probed_support
from jaxcens.families.traits import Shortcut, TraitsOfTheClass
from jaxcens.numerics.tolerances import largest_log
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import working_dtype
from jaxcens.runtime.user_state import users_code_in, versions_of
from jaxcens.support import notation
from jaxcens.support.errors import InputError, located
from jaxcens.support.user_code import blamed

# The work of a family whose MLE often lies at an edge, which the search is slow to reach.
LONG_SEARCH_COST = 30
# Below this power, a three-parameter family is all but one with an abrupt end.
LEAST_POWER = 0.02


def _is_finished(family: type) -> bool:
    return family.__module__.startswith("jaxcens.") and bool(vars(family).get("__final__"))


class _FromTheSupport:
    """A class attribute that is true if the family's support reaches below 0."""

    def __get__(self, _: Any, family: Any) -> bool:
        return family._support().reaches_below_zero


class Family:
    """A lifetime distribution, and a pytree of its parameters.

    To define your own, declare its parameters and write `cumulative_hazard` or `log_survival` with jax.numpy. The
    other methods are derived, and each can be overridden. If its lifetimes do not fill all positive times, write
    `support` too. `check_family` finds the usual slips.

    A parameter may be an array: one value for each group, or for each sample of a batch. All methods work
    elementwise, under `jit`, `grad` and `vmap`, in the caller's precision.

    Examples:
        >>> import jax.numpy as jnp, jaxcens as jc
        >>> class Chen(jc.Family):
        ...     level = jc.positive()
        ...     shape = jc.positive()
        ...
        ...     def cumulative_hazard(self, t):
        ...         return self.level * jnp.expm1(t**self.shape)
        >>> round(float(Chen(level=0.5, shape=0.8).median()), 3)
        0.84
    """

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Range]] = {}
    survival_formula: ClassVar[str] = "as its class defines it"
    # The simpler families that it tends to as a parameter runs off, and the values below which a search gives up.
    limiting_families: ClassVar[tuple[type["Family"], ...]] = ()
    degenerate_below: ClassVar[Mapping[str, float]] = {}
    traits: ClassVar[TraitsOfTheClass] = TraitsOfTheClass()
    _real_line: ClassVar[Any] = _FromTheSupport()
    _has_density_at_zero: ClassVar[Any] = _FromTheSupport()
    _can_concentrate: ClassVar[bool] = False
    _causes: ClassVar[tuple[str, ...]] = ()
    _masking: ClassVar[float] = 0.0
    _may_never_fail: ClassVar[bool] = False
    _has_weights: ClassVar[bool] = False
    _repair: ClassVar[str] = ""
    _degradation: ClassVar[str] = ""
    # The parameters that may be left out, with the values that they then have.
    _usual_values: ClassVar[dict[str, float]] = {}
    _cost: ClassVar[float] = 4
    _starts: ClassVar[int] = 1
    _default_priors: ClassVar[dict[str, str]] = {}
    _also_reported: ClassVar[tuple[str, ...]] = ()
    _handles_its_ends: ClassVar[bool] = False

    def __init_subclass__(cls, by_its_parameters: bool = True) -> None:
        if not by_its_parameters:  # it is a pytree of other distributions, and registers itself
            return
        declared = {name: value for name, value in vars(cls).items() if isinstance(value, Range)}
        if cls.parameters and any(_is_finished(base) for base in cls.__mro__[1:]):
            raise InputError(
                f"{cls.__name__} extends a built-in family, which would ignore its methods. Extend jc.Family."
            )
        reserved = {*dir(Family), "name", "distribution"} - {"support", "cdf", *["start"] * bool(cls._degradation)}
        if taken := [name for name in declared if name in reserved]:
            raise InputError(f"{cls.__name__} cannot have a parameter called {taken[0]}. Rename it.")
        cls.parameters = {**cls.parameters, **declared}
        cls.name = vars(cls).get("name", cls.__name__)
        if declared and not (cls._defines("cumulative_hazard") or cls._defines("log_survival")):
            raise InputError(f"{cls.__name__} needs a method cumulative_hazard(self, t) or log_survival(self, t).")
        for method in OUTSIDE if cls._defines("support") and not cls._handles_its_ends else ():
            if cls._defines(method) and not hasattr(getattr(cls, method), "is_confined"):
                setattr(cls, method, confined(getattr(cls, method), method))
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda dist: (
                [(jax.tree_util.GetAttrKey(name), value) for name, value in dist.parameter_values.items()],
                None,
            ),
            lambda _, values: cls.from_unchecked(**dict(zip(cls.parameters, values, strict=True))),
        )

    def __init__(self, *values: Any, **named: Any) -> None:
        with located(self.name):
            usual = self._usual_values
            given = usual | notation.bind(list(self.parameters), values, named, len(usual))
            vars(self).update({name: checked_value(name, given[name], kind) for name, kind in self.parameters.items()})

    @classmethod
    def from_unchecked(cls, **values: Any) -> Self:
        dist = object.__new__(cls)
        vars(dist).update({name: values[name] for name in cls.parameters})
        return dist

    @classmethod
    def from_link_values(cls, etas: Mapping[str, Array], **values: Any) -> Self:
        """From parameters on the link scale. It remembers them, for they stay finite where a scale overflows."""
        dist = cls.from_unchecked(**{name: cls.parameters[name].from_link(x) for name, x in etas.items()}, **values)
        vars(dist)["_link_values"] = etas
        return dist

    def link_value_of(self, name: str) -> Array:
        etas = vars(self).get("_link_values", {})
        return etas[name] if name in etas else self.parameters[name].to_link(vars(self)[name])

    @property
    def parameter_values(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.parameters}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a distribution cannot be changed: make a new {type(self).__name__}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self.parameter_values.items())})"

    @classmethod
    def _defines(cls, method: str) -> bool:
        return getattr(cls, method) is not getattr(Family, method) and callable(getattr(cls, method))

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return cls._defines("quantile") or cls._defines("time_at_hazard")

    @classmethod
    def _support(cls) -> Support:
        return probed_support(cast(Any, cls)) if cls._defines("support") else Support(End(), End(), False)

    @classmethod
    def _can_end_abruptly(cls, fixed: Collection[str]) -> bool:
        """Whether, with these parameters fixed, the likelihood can have its maximum with an end on a failure."""
        return True

    @classmethod
    def _check_runs(cls) -> None:
        """Trace a user's methods once, so that a slip in them is reported here and not from inside a kernel."""
        if issubclass(cls, BuiltIn) or vars(cls).get("_runs") == (versions := versions_of(users_code_in(cls))):
            return
        if "_runs" in vars(cls):  # what it reads has changed, and its support may have too
            probed_support.cache_clear()
        cls._support()
        values, times = jax.ShapeDtypeStruct((2,), "float32"), jax.ShapeDtypeStruct((3, 2), "float32")
        for method in ("log_survival", "log_density", "hazard", "quantile"):
            with blamed(f"{cls.__name__}.{method}"), broadcasting():
                dist = cls.from_unchecked(**dict.fromkeys(cls.parameters, values))
                jnp.broadcast_shapes(jax.eval_shape(getattr(cls, method), dist, times).shape, times.shape)
        cls._runs = versions  # type: ignore[attr-defined]

    def support(self) -> tuple[Any, Any]:
        """Give the two ends between which all lifetimes lie. They may be infinite, and may depend on the parameters."""
        return -jnp.inf if self._real_line else 0.0, jnp.inf

    def cumulative_hazard(self, t: Any) -> Array:
        """Compute H(t) = -ln S(t)."""
        return -self.log_survival(t)

    def log_survival(self, t: Any) -> Array:
        """Compute ln S(t), the log of the chance of surviving beyond t."""
        return -self.cumulative_hazard(t)

    def hazard(self, t: Any) -> Array:
        """Compute h(t) = f(t) / S(t), the rate of failure among the units that reach t."""
        return jnp.exp(self.log_hazard_at(Time.of(t)))

    def log_density(self, t: Any) -> Array:
        """Compute ln f(t)."""
        return self.log_density_at(Time.of(t))

    def reliability(self, t: Any) -> Array:
        """Compute S(t), the chance of surviving beyond t."""
        return jnp.exp(self.log_survival(t))

    def cdf(self, t: Any) -> Array:
        """Compute F(t) = 1 - S(t), the chance of failing by t. It keeps its digits where that is tiny."""
        return -jnp.expm1(self.log_survival(t))

    def quantile(self, p: Any) -> Array:
        """Compute the time by which a share p has failed. B10 life is `quantile(0.1)`."""
        return self.time_at_hazard(-jnp.log1p(-jnp.asarray(p))).value

    def median(self) -> Array:
        """Compute the time by which half have failed."""
        return self.quantile(0.5)

    def mean(self) -> Array:
        """Compute the mean life. It is infinite if the far tail still counts."""
        return self.expected_value_of(lambda time: time.value)

    @classmethod
    def start(cls, weibull: Any) -> "Self | None":
        """Give a member near `weibull`, a rough fit to the data, for searches to start from. None tries a range."""
        return None

    # The package calls the forms below. Here they lead to whatever a user's class has defined.

    def without_stress(self) -> "Family":
        """The distribution under a steady stress, which is this one."""
        return self

    def stress_changes(self) -> tuple[Any, ...]:
        """The times at which the hazard jumps because a stress does."""
        return ()

    def lifelong_hazard(self) -> Any:
        """The cumulative hazard in the end, without derivatives. It is finite only if some units never fail."""
        if not self._may_never_fail:
            return jnp.inf
        dtype = working_dtype(self)
        hazard = -jax.lax.stop_gradient(self).log_survival_at(
            Time.from_log(jnp.asarray(largest_log(dtype, 0.4), dtype))
        )
        return jnp.where(jnp.isnan(hazard), jnp.inf, hazard)

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        """E[function(T)] of a smooth function, for a new unit or for one that has reached an `age`."""
        return expectation(self, function, 0 if age is None else -self.log_survival_at(age))

    log_survival_at = derived.log_survival_at
    log_cumulative_hazard_at = derived.log_cumulative_hazard_at
    log_hazard_at = derived.log_hazard_at
    log_density_at = derived.log_density_at
    survival_rises_at = derived.survival_rises_at
    time_at_hazard = derived.time_at_hazard
    solved_time_at_hazard = derived.solved_time_at_hazard

    def _rough_log_time(self, log_cumulative_hazard: Array) -> Array:
        return log_cumulative_hazard + (self.link_value_of("scale") if self.parameters.get("scale") == POSITIVE else 0)

    @classmethod
    def _axis(cls, time: Time) -> Array:
        """Times on the scale that covers the family's support with the whole line."""
        return time.value if cls._real_line else time.log

    @classmethod
    def _time_on_axis(cls, y: Array) -> Time:
        return Time.of(y) if cls._real_line else Time.from_log(y)

    @classmethod
    def _start_from(cls, data: Observations, fixed: Mapping[str, Any]) -> "Self | None":
        """For a family that needs more of the data than `start` is given."""
        return None

    @classmethod
    def _shortcut(cls, data: Observations) -> Shortcut | None:
        return None

    @classmethod
    def _fast_loglik(cls, data: Observations) -> Callable[[Any], Array] | None:
        """For Newton's method: a faster way to each lane's log-likelihood and its first two derivatives."""
        return None

    def has_collapsed(self, data: Observations | None = None) -> Any:
        """Whether a part of it has shrunk on to a few failures."""
        return False

    def nears_a_pole(self, data: Observations) -> Any:
        """Whether an end of the support, at which the density is infinite, has all but reached a failure."""
        return False

    def irregularity_note(self) -> str | None:
        """Why the large-sample theory may not hold at this estimate, given that a free parameter moves the support."""
        return "the support moves with the parameters, so standard errors and large-sample limits may not hold."


class BuiltIn(Family):
    """Defined the other way round: by the internal forms, which share the logs of the times and never overflow."""

    _real_line = False
    _has_density_at_zero = False
    _handles_its_ends = True

    def survival_rises_at(self, time: Time) -> Any:
        return False

    def cumulative_hazard(self, t: Any) -> Array:
        return -self.log_survival(t)

    def log_survival(self, t: Any) -> Array:
        time = Time.of(t)
        begun = self._real_line | (time.value > 0)
        return jnp.where(begun, self.log_survival_at(Time.of(jnp.where(begun, time.value, 1))), 0)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        """Return ln(-ln S(t)) without overflow.

        The other functions of time follow from it, unless you give them too.
        """
        raise NotImplementedError

    def log_survival_at(self, time: Time) -> Array:
        return -jnp.exp(self.log_cumulative_hazard_at(time))

    def log_hazard_at(self, time: Time) -> Array:
        """A family defines this or `log_density_at`."""
        return self.log_density_at(time) - self.log_survival_at(time)

    @staticmethod
    def shapes_like(shape: Array) -> dict[str, Any]:
        """Its parameters other than the scale, for a member roughly like the Weibull of this shape."""
        raise NotImplementedError
