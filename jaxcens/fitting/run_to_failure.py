"""Keeping the limits on the best age for replacement in step with those on the parameters.

That age runs off to infinity as the hazard ceases to rise. Limits that are found for it alone can stay finite while
those of the shape hold a hazard that does not rise, and would then rule out what the same table allows.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcens.estimators.base import Estimate, Summary
from jaxcens.formulas.stress import life_parameter
from jaxcens.models.model import Model
from jaxcens.quantities.conditions import named_estimand
from jaxcens.quantities.estimand import Estimand, columns_at
from jaxcens.runtime.compiling import Kernel

# On the link scale, this is as good as an unbounded limit.
_FARTHEST = 10.0


def shapes_behind(quantity: Estimand, model: Model) -> dict[str, Estimand]:
    """Return the free parameters that decide whether the hazard rises, each as an estimand."""

    def estimand(name: str) -> Estimand:
        if name in model.design.varying:
            return Estimand("at", model.family.parameters[name], name, rows=quantity.rows)
        return named_estimand(name, model, ()).quantity

    return {name: estimand(name) for name in model.free if name != life_parameter(model.family)}


def _never_pays(_: None, quantity: Estimand, model: Model, params: Any, limits: dict[str, Any]) -> Any:
    """Tell whether it is best to run to failure once any one of these parameters is moved to one of its limits."""
    there = model.at_conditions(columns_at(quantity.rows)) if quantity.rows else model
    etas = tuple(jnp.broadcast_arrays(*there.link_values(there.linear_predictors(params))))
    points = []
    for name, ends in limits.items():
        i = model.free.index(name)
        for end in ends:
            step = jnp.nan_to_num(model.family.parameters[name].to_link(end) - etas[i])
            points.append((*etas[:i], etas[i] + jnp.clip(step, -_FARTHEST, _FARTHEST), *etas[i + 1 :]))
    moved = there.member(tuple(map(jnp.stack, zip(*points, strict=True))))
    return (quantity.unplaced.link_value(moved) == jnp.inf).any(0)


def unbounded_if_allowed(
    summary: Summary, quantity: Estimand, model: Model, estimate: Estimate, shapes: dict[str, Summary]
) -> Summary:
    """Make the upper limit infinite wherever the limits of the `shapes` hold a hazard that does not repay replacing."""
    if not shapes:
        return summary
    limits = {name: (own.lower, own.upper) for name, own in shapes.items()}
    never = Kernel(_never_pays)(quantity, model, estimate.params, limits)
    upper: Any = np.where(never & np.isfinite(summary.upper), np.inf, summary.upper)
    return summary._replace(upper=upper)
