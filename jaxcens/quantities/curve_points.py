"""A point of a curve as an estimand. Which curve it is on is data, so all of a report's curves share their kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.families.ranges import REAL
from jaxcens.models.model import Model
from jaxcens.quantities.estimand import Estimand, policy_of

ANY = "any"
_KINDS = ("reliability", "hazard", "quantile")


def kinds_of_curve(model: Model) -> Sequence[str]:
    """Return the kinds that `ANY` can stand for. Only a plot of life against a covariate needs quantiles."""
    return _KINDS[: 3 if model.needs_conditions and model.family.traits.has_quantile_formula else 2]


@jax.tree_util.register_pytree_node_class
class CurvePoint(Estimand):
    """Its argument holds a time or a probability, and may have one for each lane.

    With that come the costs, for the kind "cost". For the kind `ANY` there comes a mark for each of the
    `kinds_of_curve`, of which one is set. Its value is then that kind's link value.
    """

    @classmethod
    def stand_in(cls, model: Model) -> "CurvePoint":
        """Return a point on no curve, which keeps the place of one in a kernel."""
        rows = tuple(np.zeros(len(columns)) for columns in model.design.columns)
        marks = tuple(np.array(False) for _ in kinds_of_curve(model))
        return cls(ANY, REAL, (np.array(1.0), marks), rows=(rows,) * bool(rows))

    def link_value_of(self, dist: Any) -> Any:
        if self.kind == "cost":
            return policy_of(self.argument[1]).log_cost_at(dist, self.argument[1], jnp.log(self.argument[0]))
        if self.kind != ANY:
            return super().link_value_of(dist)
        x, marks = self.argument
        value: Any = 0
        for kind, is_meant in zip(_KINDS, marks, strict=False):
            own = Estimand(kind, REAL, jnp.where(is_meant, x, 0.5) if kind == "quantile" else x)
            value = jnp.where(is_meant, own.link_value_of(dist), value)
        return value
