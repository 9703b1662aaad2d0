"""Functions of a distribution that can be estimated: parameters, reliabilities, quantiles, or a user's own."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens import notation
from jaxcens.errors import InputError, located, look_up, positive_number, probability, unknown
from jaxcens.families import Family
from jaxcens.families.base import POSITIVE, REAL, UNIT, Range
from jaxcens.numerics.vector import log
from jaxcens.observations import Time

B10_LIFE = "quantile(0.1)"


@dataclasses.dataclass(frozen=True)
class Quantity:
    """`on_line` is the value mapped from its range to the real line, where it neither overflows nor rounds to 1."""

    kind: str
    range: Range
    argument: Any = None

    def on_line(self, dist: Any) -> Array:
        match self.kind:
            case "parameter":
                return dist._line(self.argument)
            case "rate":
                return -dist._slope * dist._location
            case "mean":
                return log(dist.mean())
            case "quantile":
                return dist._time_at(-jnp.log1p(-self.argument)).log
            case "reliability":
                return dist._log_cumulative_hazard(Time.of(self.argument))
            case "hazard":
                return dist._log_hazard(Time.of(self.argument))
        return _elementwise(self.argument, dist)

    def value(self, dist: Family) -> Array:
        if self.kind == "parameter":
            return jnp.asarray(vars(dist)[self.argument])
        return self.range.from_line(self.on_line(dist))

    def log_size(self, dist: Family) -> Array:
        """ln |value|, without overflow."""
        if self.range == UNIT:
            return -jnp.exp(self.on_line(dist))
        return self.on_line(dist) if self.range == POSITIVE else log(jnp.abs(self.value(dist)))


def _elementwise(function: Callable[[Family], Any], dist: Family) -> Array:
    """A user's function is written for one distribution, so map it over the lanes."""
    values, structure = jax.tree.flatten(dist)
    return jnp.vectorize(lambda *one: jnp.asarray(function(jax.tree.unflatten(structure, one))) * 1.0)(*values)


def _makers(family: type[Family]) -> dict[str, Callable[..., Quantity]]:
    def parameter(name: str) -> Callable[[], Quantity]:
        return lambda: Quantity("parameter", family.parameters[name], name)

    return {
        **{name: parameter(name) for name in family.parameters},
        **({"rate": lambda: Quantity("rate", POSITIVE)} if hasattr(family, "rate") else {}),
        "mean": lambda: Quantity("mean", POSITIVE),
        "median": lambda: Quantity("quantile", POSITIVE, 0.5),
        "reliability": lambda t: Quantity("reliability", UNIT, positive_number("t in reliability(t)", t)),
        "hazard": lambda t: Quantity("hazard", POSITIVE, positive_number("t in hazard(t)", t)),
        "quantile": lambda p: Quantity("quantile", POSITIVE, probability("p in quantile(p)", p)),
    }


@functools.lru_cache(maxsize=256)
def _own_quantity(function: Callable[[Family], Any], family: Any) -> Quantity:
    quantity = Quantity("function", REAL, function)
    try:
        jax.eval_shape(quantity.value, family._unchecked(**dict.fromkeys(family.parameters, 1.0)))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"it must take a {family.__name__} and return one number, using jax.numpy: {str(error).splitlines()[0]}"
        ) from error
    return quantity


@dataclasses.dataclass(frozen=True)
class Request:
    """A quantity under the name that asked for it, for one group or for all."""

    name: str
    quantity: Quantity
    group: str | None = None

    def columns(self, groups: tuple[str, ...]) -> list[tuple[str, int]]:
        """The name under which each wanted group is reported, and its position."""
        if self.group is not None and self.group not in groups:
            raise unknown("group", self.group, groups)
        if not groups:
            return [(self.name, 0)]
        return [(f"{self.name}[{label}]", g) for g, label in enumerate(groups) if self.group in (None, label)]


def as_request(asked: Any, family: type[Family], name: str | None = None) -> Request:
    if callable(asked):
        name = name or getattr(asked, "__name__", "function")
        with located(f"quantity {name}"):
            return Request(str(name), _own_quantity(asked, family))  # type: ignore[arg-type]
    if not isinstance(asked, str):
        raise InputError(f"a quantity is a name such as 'quantile(0.1)' or a function, not {asked!r}.")
    labelled = re.fullmatch(r"([^\[]*)\[(.*)\]", asked, re.DOTALL)
    text, group = labelled.groups() if labelled else (asked, None)
    call = notation.parse(text)
    return Request(
        name or text, notation.invoke(look_up(f"{family.name} quantity", call.name, _makers(family)), call), group
    )


def as_requests(asked: Any, family: type[Family]) -> list[Request]:
    """From one quantity, a list of them, or a mapping from the names to report."""
    if isinstance(asked, dict):
        return [as_request(quantity, family, name) for name, quantity in asked.items()]
    listed = asked if isinstance(asked, list | tuple) else [asked]
    requests = list(dict.fromkeys(as_request(quantity, family) for quantity in listed))
    if len({(request.name, request.group) for request in requests}) < len(requests):
        raise InputError("two quantities have the same name. Give them as a dict from name to function.")
    return requests
