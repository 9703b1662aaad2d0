"""A family with some parameters held fixed, seen as a function of the free ones on the real line."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.errors import InputError, look_up
from jaxcens.families import Family, as_family
from jaxcens.families.base import checked_value
from jaxcens.likelihood import lane_loglik
from jaxcens.numerics.derivatives import Matrix, Vector, partial
from jaxcens.observations import Observations


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A *point* holds the free parameters mapped to the real line: logs, for the positive ones."""

    family: type[Family] = dataclasses.field(metadata={"static": True})
    fixed: dict[str, Any]

    @classmethod
    def of(cls, family: Any, fix: Mapping[str, Any] | None) -> "Model":
        family = as_family(family)
        if not isinstance(fix, Mapping | None):
            raise InputError(f"fix must map parameters to values, such as {{shape = 2}}, not {fix!r}.")
        fixed = {}
        for name, value in (fix or {}).items():
            fixed[name] = checked_value(f"fixed {name}", value, look_up("parameter", name, family.parameters))
            if np.ndim(fixed[name]):
                raise InputError(f"fixed {name} must be one number, not {value!r}.")
        if len(fixed) == len(family.parameters):
            raise InputError(f"every {family.name} parameter is fixed, so nothing is left to estimate. Free one.")
        return cls(family, fixed)

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.parameters if name not in self.fixed)

    def distribution(self, point: Vector) -> Family:
        fixed = {name: jnp.full_like(point[0], value) for name, value in self.fixed.items()}
        return self.family._from_lines(dict(zip(self.free, point, strict=True)), **fixed)

    def point_of(self, dist: Family) -> Vector:
        return tuple(jnp.broadcast_arrays(*map(dist._line, self.free)))

    def start(self, data: Observations) -> Vector:
        """Finite in every lane, so that a lane without an estimate cannot spread NaN."""
        point = self.point_of(self.family._start(data, self.fixed))
        return tuple(jnp.broadcast_to(jnp.where(jnp.isfinite(x), x, 0), data.lanes).astype(data.dtype) for x in point)

    def loglik(self, data: Observations) -> Callable[[Vector], Array]:
        return lambda point: lane_loglik(self.distribution(point), data)

    def natural_covariance(self, point: Vector, covariance: Matrix) -> Array:
        """In the family's own parameters, on the first two axes. A fixed parameter has zeros."""
        slopes = [jnp.stack(jax.tree.leaves(partial(self.distribution, i)(point))) for i in range(len(point))]
        return sum(
            (a[:, None] * b[None] * covariance[i][j] for i, a in enumerate(slopes) for j, b in enumerate(slopes)),
            jnp.zeros((), point[0].dtype),
        )
