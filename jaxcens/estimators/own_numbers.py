"""A user's function that gives numbers by the names of quantities: estimates, or pairs of limits."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, lane_by_lane
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, Summary
from jaxcens.models.model import Model
from jaxcens.models.status import Status, first_fault
from jaxcens.quantities.conditions import named_estimand
from jaxcens.quantities.estimand import Estimand
from jaxcens.support.errors import InputError, located
from jaxcens.support.user_code import arguments_needed, blamed


class OfSamples(NamedTuple):
    """A user's `function` of one sample, or of one for each of the `groups`. The arguments `further` follow those."""

    function: Callable[..., Any]
    groups: tuple[str, ...] = ()
    further: tuple[Any, ...] = ()

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "own")

    @property
    def takes_fixed_values(self) -> bool:
        return "fix" in inspect.signature(self.function).parameters

    @property
    def samples(self) -> int:
        """How many samples it takes."""
        fix = inspect.signature(self.function).parameters.get("fix")
        return max(arguments_needed(self.function) - len(self.further) - bool(fix and fix.default is fix.empty), 1)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if self.samples > 1 and self.samples != pattern.groups:
            return f"it takes {self.samples} samples, one for each group, and the data have {max(pattern.groups, 1)}"
        return "it is given lives, and not each system's history" if pattern.repairs and pattern.truncated else None

    def __call__(self, model: Model, data: Observations, checked: Callable[[Any], Any]) -> Any:
        """Call it in every lane. `checked` turns what it returns into arrays."""
        fixed = {"fix": model.held} if self.takes_fixed_values else {}

        def one(*lanes: Observations) -> Any:
            return checked(self.function(*(x.as_sample() for x in lanes), *self.further, **fixed))

        with blamed(f"the function {self.name}"):
            if self.samples == 1:
                return lane_by_lane(one, data.lanes, data)
            groups = (jax.tree.map(lambda x, g=g: x[:, g], data) for g in range(self.samples))
            found = lane_by_lane(one, data.lanes[1:], *groups)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, data.lanes), found)

    def of_quantity(self, quantity: Estimand, found: Mapping[str, Array], model: Model, data: Observations) -> Array:
        """Return the numbers that were `found` under that quantity's name, and NaN in each lane that has none."""
        value, (numbers, form) = jnp.full(data.lanes, jnp.nan, data.dtype), jax.tree.flatten(quantity)
        for name, own in found.items():
            with located(f"what {self.name} returns"):
                request = named_estimand(name, model, self.groups)
            if jax.tree.structure(request.quantity) == form:  # type: ignore[operator]
                is_same: Any = True
                for a, b in zip(numbers, jax.tree.leaves(request.quantity), strict=True):
                    is_same &= jnp.isclose(a, b, 1e-6, 0).all()
                if len(data.lanes) == 2 and not (
                    request.per_group or quantity.is_comparison or quantity.rows or quantity.is_common(model)
                ):
                    is_same &= np.arange(data.lanes[0])[:, None] == request.columns[0][1]
                value = jnp.where(is_same, own, value)
        return value[:1] if quantity.rows else value


def numbers_in(found: Any, name: str, dtype: Any, are_limits: bool = False) -> dict[str, Any]:
    """Check what a user's function returned, and give each of its numbers the working precision."""
    example = '{"rate": (lower, upper)}' if are_limits else 'one distribution, or a dict such as {"rate": value}'
    wrong = InputError(f"{name} must return {example}, with one number in each place.")
    if not (isinstance(found, Mapping) and found and all(isinstance(key, str) for key in found)):
        raise wrong
    try:
        numbers = {key: jnp.asarray(x, dtype) for key, x in found.items()}
    except (TypeError, ValueError):
        raise wrong from None
    if any(x.shape != (2,) * are_limits for x in numbers.values()):
        raise wrong
    return {key: tuple(x) if are_limits else x for key, x in numbers.items()}


@dataclasses.dataclass(frozen=True)
class OwnNumbers(Estimator):
    """A user's estimator of the quantities with these `names`. It gives no distribution, so its `params` are NaN."""

    own: OfSamples
    names: tuple[str, ...]
    name = "own"
    title = "your own estimator"
    intervals = ("none",)
    takes_padded_schemes = False
    serves_lots = True

    @property
    def function(self) -> Callable[..., Any]:
        return self.own.function

    def __str__(self) -> str:
        return self.own.name

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if self.own.samples == 1 and pattern.groups > 1 and not model.reported_groups(self.own.groups):
            return f"a formula's estimates rest on all {pattern.groups} levels. Give it an argument for each"
        return self.own.refusal(model, pattern)

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        found = self.own(model, data, lambda x: numbers_in(x, self.own.name, data.dtype))
        unknown = jnp.full(model.lanes_of_results(data), jnp.nan, data.dtype)
        params = tuple(x + jnp.nan for x in model.params_from_values(dict.fromkeys(model.estimated, unknown)))
        return Estimate.without_errors(model, data, params, np.int32(0))._replace(details=found)

    def summary_of(self, quantity: Estimand, model: Model, data: Observations, estimate: Estimate) -> Summary:
        value = self.own.of_quantity(quantity, estimate.details, model, data)
        unknown = value * jnp.nan
        return Summary(value, unknown, unknown, unknown, first_fault((~jnp.isfinite(value), Status.OUT_OF_RANGE)))
