"""`log_prob`: the one likelihood, for units that each have their own data and parameters."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcens.data.observations import Observations, Time
from jaxcens.families import DistributionLike, Family, as_distribution
from jaxcens.families.support import VAST
from jaxcens.families.systems import System
from jaxcens.families.traits import Traits
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.lots import Marginal
from jaxcens.models.regression import Regression
from jaxcens.numerics.elementwise import elementwise
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.support.errors import InputError, look_up


class Units(NamedTuple):
    """What is known of each unit, as arrays that broadcast. A field that was not given is None."""

    time: Any
    failed: Any
    upper: Any = None
    entry: Any = None
    right_truncation: Any = None
    cause: Any = None


def as_array(name: str, value: Any) -> Any:
    if value is None or isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or an array of numbers, not {str(value)[:60]!r}.")


def _positions(cause: Any, labels: tuple[str, ...]) -> Any:
    if cause is not None and not labels:
        raise InputError("cause goes with competing causes, such as jc.competing(seal=..., wear=...). Leave it out.")
    if cause is None or is_traced(cause) or np.asarray(cause).dtype.kind not in "UO":
        return cause
    places = {label: j for j, label in enumerate(labels)} | {"unknown": -1}
    return np.vectorize(lambda x: look_up("cause", x, places) if x and x == x else -1, otypes=[int])(cause)


def checked_units(dist: Any, given: Units) -> tuple[Family, Units, tuple[int, ...]]:
    """The distribution, the data as arrays, and the shape that all of them broadcast to."""
    if isinstance(dist, Regression):
        if dist.formulas.factors:
            raise InputError("this Regression depends on covariates. Give them first, as in life.at(temp=temps).")
        dist = dist.at()
    is_new_lot = isinstance(dist, Marginal) and isinstance(dist.central, Family) and not dist.lots
    if is_new_lot and given.cause is not None:
        raise InputError("a new lot's distribution does not tell causes apart. Give one lot's, with dist.given(z).")
    dist = dist if is_new_lot else as_distribution(dist)
    given = given._replace(cause=_positions(given.cause, dist.traits.causes))
    units = Units(*map(as_array, given._fields, given))
    spread = [("the lots' spread", x) for x in dist.loadings] if is_new_lot else []
    arrays = (*dist.parameter_values.items(), *spread, *zip(units._fields, units, strict=True))
    return dist, units, broadcast_shape(arrays)


def broadcast_shape(arrays: Iterable[tuple[str, Any]]) -> tuple[int, ...]:
    """Return the shape that these named arrays broadcast to, or say which of them do not."""
    shapes = [(name, np.shape(x)) for name, x in arrays if x is not None and np.ndim(x)]
    try:
        return np.broadcast_shapes(*(shape for _, shape in shapes))
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes)
        raise InputError(
            f"the shapes do not broadcast: {listed}. Give each of them one value, or one for each unit."
        ) from None


def _conditions(traits: Traits) -> Iterator[tuple[str, Callable[..., Any], str]]:
    """Each as the fields that it reads, a test that the valid units pass, and what the first field must be."""
    origin = -np.inf if traits.real_line else 0

    def exact_are_possible(time: Any, failed: Any, upper: Any) -> Any:
        return (failed == 0) | (upper > origin) | (traits.has_density_at_zero & (time == 0))

    yield "time", lambda time: (time >= origin) & (time < np.inf), f"at least {origin:g}, and below infinity"
    yield "failed", lambda failed: (failed == 0) | (failed == 1), "1 for a failure, or 0 for a unit still running"
    yield "upper time failed", lambda upper, time, failed: (failed == 0) | (upper >= time), "at least the time"
    yield "time failed upper", exact_are_possible, f"above {origin:g} for an exact failure. Give it an upper limit"
    yield (
        "entry time failed upper",
        lambda entry, time, failed, upper: (
            (entry >= origin) & ((entry <= time) | ((time == origin) & (failed == 1) & (entry < upper)))
        ),
        f"from {origin:g} to the time",
    )
    yield (
        "right_truncation time failed upper",
        lambda limit, time, failed, upper: (
            ((failed == 1) & (upper <= limit)) | ((time < limit) & ((failed == 0) | (upper == np.inf)))
        ),
        "no earlier than the failure, and later than the time of a unit still running",
    )
    yield "right_truncation entry", lambda limit, entry: limit > entry, "later than the entry"
    yield (
        "cause failed",
        lambda cause, failed: (failed == 0) | ((cause >= -1) & (cause < len(traits.causes)) & (cause % 1 == 0)),
        f"a cause's position from 0 to {len(traits.causes) - 1}, or -1 if it is unknown",
    )


def _validity(traits: Traits, units: Units) -> Iterator[tuple[str, Any, Any, str]]:
    for names, test, wanted in _conditions(traits):
        values = [getattr(units, name) for name in names.split()]
        if all(x is not None for x in values):
            yield names.split()[0], values[0], test(*values), wanted


@np.errstate(invalid="ignore")
def refuse_invalid(dist: Family, units: Units) -> None:
    """Check what is not traced."""
    units = units._replace(upper=units.time if units.upper is None else units.upper)
    known = Units(*(None if x is None or is_traced(x) else np.asarray(x) for x in units))
    for name, values, valid, wanted in _validity(dist.traits, known):
        if not valid.all():
            at = tuple(map(int, np.unravel_index(np.argmin(valid), valid.shape)))
            place = f"{name}[{', '.join(map(str, at))}]" if at else name
            raise InputError(f"{place} is {np.broadcast_to(values, valid.shape)[at]:g}, and must be {wanted}.")


def _term(dist: Family, times: dict[str, Array], **others: Any) -> Array:
    """The likelihood of one kind of row. Each unit is a lane with one such row, which has the count 1 or 0."""
    none = next(iter(times.values()))[None][:0]
    never = Time(none, none)
    rows: dict[str, Any] = {name: Time.of(x[None]) for name, x in times.items()}
    rows |= {name: x[None] if name == "left" else x[None].astype(none.dtype) for name, x in others.items()}
    data = Observations(never, none, never, none, never, never, none, none > 0, never, none)._replace(**rows)
    return summed_loglik(dist, data)


def with_valid_parameters(dist: Any, dtype: Any) -> tuple[Any, Any]:
    if isinstance(dist, Marginal):
        central, valid = with_valid_parameters(dist.central, dtype)
        valid &= jnp.isfinite(sum(dist.loadings))
        loadings = tuple(jnp.where(valid, x, 0) for x in dist.loadings)
        return dataclasses.replace(dist, central=central, loadings=loadings), valid
    if isinstance(dist, System):
        parts, each = zip(*(with_valid_parameters(part, dtype) for part in dist.parts), strict=True)
        return System.of(dist.structure, parts, dist.stretch), functools.reduce(jnp.logical_and, each)
    values, valid = {}, jnp.asarray(True)
    for name, allowed in dist.parameters.items():
        value = jnp.asarray(dist.parameter_values[name], dtype)
        is_allowed = (value > allowed.lowest) & (value < allowed.highest)
        values[name], valid = jnp.where(is_allowed, value, allowed.from_link(jnp.zeros((), dtype))), valid & is_allowed
    return dist.from_unchecked(**values), valid


@jitted
def unit_logliks(dist: Family, units: Units) -> Array:
    """NaN for each unit whose data or parameters are invalid, which then adds nothing to any derivative."""
    dtype = working_dtype(dist, units.time, units.upper, units.entry, units.right_truncation)
    arrays, structure = jax.tree.flatten((jax.tree.map(lambda x: jnp.asarray(x, dtype), dist), units))

    def of_arrays(*arrays: Array) -> Array:
        with broadcasting():  # derivatives are traced later, under the caller's settings
            return _logliks(*jax.tree.unflatten(structure, arrays))

    return elementwise(of_arrays, arrays)


def _logliks(dist: Family, given: Units) -> Array:
    traits, dtype = dist.traits, working_dtype(dist)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((dist, given))))
    units = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).astype(dtype), given)
    units = units._replace(upper=units.time if units.upper is None else units.upper)
    dist, valid = with_valid_parameters(dist, dtype)
    for _, _, passes, _ in _validity(traits, units):
        valid &= passes
    time, origin = units.time, -jnp.inf if traits.real_line else 0
    upper = jnp.where(units.failed == 1, units.upper, jnp.inf)
    if units.right_truncation is not None:
        upper = jnp.where(upper == jnp.inf, units.right_truncation, upper)
    is_exact, is_running = valid & (upper == time), valid & (upper == jnp.inf)
    if units.entry is not None:
        time = jnp.where(time < units.entry, units.entry, time)
    has_begun = valid & ((time > origin) | is_exact)
    is_between = valid & ~is_exact & ~is_running
    # A kind of row that a unit does not have is evaluated at the unit's own time, so that the kinds share their work.
    own = jnp.where(has_begun, time, jnp.where(is_between, upper, 1))
    mask = None if units.cause is None else jnp.where((units.cause >= 0) & (units.failed == 1), 2**units.cause, 0)

    def causes(field: str) -> dict[str, Array]:
        return {} if mask is None else {"exact_cause": jnp.round(mask), field: jnp.round(mask)}

    total = _term(dist, {"exact": own}, exact_count=is_exact, **causes("exact_cause"))
    total += _term(dist, {"right": own}, right_count=is_running & has_begun)
    if given.upper is not None or given.right_truncation is not None:
        left, upper = ~(has_begun & is_between), jnp.where(is_between, upper, own)
        rows = {"between_count": is_between, "left": left, "width": jnp.where(left, 0, upper - own)}
        total += _term(dist, {"lower": own, "upper": upper}, **rows, **causes("between_cause"))
    if units.entry is not None or units.right_truncation is not None:
        total += _truncation(dist, units, valid, own)
    if traits.has_ends:
        total = jnp.where(total < -VAST / 2, -jnp.inf, total)
    return jnp.where(valid, total, jnp.nan)


def _truncation(dist: Family, units: Units, valid: Array, own: Array) -> Array:
    """Minus the log of the chance that a unit is on record."""
    entry, limit = units.entry, units.right_truncation
    is_late = valid & (entry is not None and entry > (-jnp.inf if dist.traits.real_line else 0))
    times = {"entry": own if entry is None else jnp.where(is_late, entry, own)}
    if limit is None:
        return _term(dist, times, entry_count=is_late)
    is_cut = valid & (limit < jnp.inf)
    times["right_truncation"] = jnp.where(is_cut, limit, own)
    return _term(dist, times, entry_count=is_late, right_truncation_count=is_cut)


def log_prob(
    dist: DistributionLike,
    time: ArrayLike,
    failed: ArrayLike = True,
    *,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    right_truncation: ArrayLike | None = None,
    cause: ArrayLike | None = None,
) -> Array:
    """Compute each unit's log-likelihood. All arguments and parameters broadcast, and may be traced.

    It is ln f(time) for an exact failure, ln S(time) for a unit still running, and ln(S(time) - S(upper)) for a failure
    in an interval. Truncation takes off ln(S(entry) - S(right_truncation)). See Meeker and Escobar (1998).

    An invalid value is an error if it can be seen. If it is traced, its own unit gets NaN.

    Args:
        dist: A distribution, whose parameters may have a value for each unit. With that of a new lot, each unit is
            taken to come from a lot of its own.
        time: When the unit failed, or when it was last known to be working.
        failed: 1 if it failed, and 0 if it was still running.
        upper: A failure lies between `time` and this. It is exact if the two are equal, and the unit is running if
            this is infinite. For a failure at any time before it, make `time` 0, or minus infinity if the family is on
            the whole real line.
        entry: The age at which the unit came under observation.
        right_truncation: The age by which it had to fail to be on record. It may be infinite.
        cause: Under competing causes, the label or the position of the one that it failed by. -1 means unknown.

    Returns:
        An array of the broadcast shape, in the caller's precision.

    Examples:
        >>> import jax.numpy as jnp, jaxcens as jc
        >>> life = jc.Weibull(shape=2.0, scale=jnp.array([1.0, 10.0]))
        >>> jc.log_prob(life, time=30.0, failed=False).round().tolist()
        [-900.0, -9.0]
    """
    dist, units, _ = checked_units(dist, Units(time, failed, upper, entry, right_truncation, cause))
    refuse_invalid(dist, units)
    return unit_logliks(dist, units)
