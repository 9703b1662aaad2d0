"""A family with some parameters held fixed or shared, seen as a function of the free ones on the real line."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, observations_of
from jaxcens.data.sample import Sample
from jaxcens.families import Family, as_family
from jaxcens.families.ranges import REAL, TIME, checked_value
from jaxcens.models import starts
from jaxcens.models.likelihood import lane_loglik
from jaxcens.numerics.derivatives import Matrix, Vector, partial
from jaxcens.support.errors import InputError, look_up

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A *point* holds the free parameters mapped to the real line: logs, for the positive ones.

    Groups are usually lanes like any other. If `joined` counts them, one point describes them all instead: it has
    an entry for each `shared` parameter and for each group's own, and its lanes lack the group axis.
    """

    family: type[Family] = dataclasses.field(metadata=_STATIC)
    fixed: dict[str, Any]
    shared: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    joined: int = dataclasses.field(default=0, metadata=_STATIC)

    @classmethod
    def of(cls, family: Any, fix: Mapping[str, Any] | None, share: Any = ()) -> "Model":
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
        shared = share if isinstance(share, list | tuple) else [share]
        for name in shared:
            look_up(
                "free parameter to share", name, {key: x for key, x in family.parameters.items() if key not in fixed}
            )
        return cls(family, fixed, tuple(name for name in family.parameters if name in shared))

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.parameters if name not in self.fixed)

    @property
    def slots(self) -> list[tuple[str, int | None]]:
        """For each entry of a point, its parameter and its group."""
        own = [name for name in self.free if self.joined and name not in self.shared]
        return [(name, g) for name in self.free for g in (range(self.joined) if name in own else [None])]

    @property
    def support_moves(self) -> bool:
        return any(end.moved_by & set(self.free) for end in self.family._support()[:2])

    @property
    def ends(self) -> dict[int, str]:
        """The free parameters that are an end of the support: 0 for the lower, and 1 for the upper."""
        return {
            side: end.parameter for side, end in enumerate(self.family._support()[:2]) if end.parameter in self.free
        }  # type: ignore[attr-defined]

    @property
    def edges(self) -> dict[int, str]:
        """Those of the `ends` whose estimate can lie on a failure."""
        return self.ends if self.family._can_end_abruptly(self.fixed) else {}

    def known_ends(self) -> tuple[Any, Any]:
        """The ends of the support, or an infinity for each that a free parameter moves."""
        family = self.family
        ends = family._unchecked(**dict.fromkeys(self.free, 1.0), **self.fixed).support()
        moves = [bool(end.moved_by & set(self.free)) for end in family._support()[:2]]  # type: ignore[attr-defined]
        return -np.inf if moves[0] else ends[0], np.inf if moves[1] else ends[1]

    def observations(self, sample: Sample, dtype: Any = float) -> Observations:
        return observations_of(sample, dtype, self.family._real_line)

    def distribution(self, point: Vector) -> Family:
        lines = dict(zip(self.free, point, strict=False))
        if self.joined:
            entries = {
                name: [x for x, slot in zip(point, self.slots, strict=True) if slot[0] == name] for name in self.free
            }
            lines = {name: jnp.stack(xs * (self.joined // len(xs)), axis=-2) for name, xs in entries.items()}
        fixed = {name: jnp.full_like(lines[self.free[0]], value) for name, value in self.fixed.items()}
        return self.family._from_lines(lines, **fixed)

    def _from_lanes(self, values: Mapping[str, Array]) -> Vector:
        if not self.joined:
            return tuple(values[name] for name in self.free)
        return tuple(values[name].mean(0) if g is None else values[name][g] for name, g in self.slots)

    def point_of(self, dist: Family) -> Vector:
        return self._from_lanes(dict(zip(self.free, jnp.broadcast_arrays(*map(dist._line, self.free)), strict=True)))

    def start(self, data: Observations) -> Vector:
        """Finite in every lane, so that a lane without an estimate cannot spread NaN."""
        dist = starts.start(self.family, data, self.fixed)
        if self.shared:  # start each group's own parameters afresh, given the shared ones' mean
            common = self.distribution(self.point_of(dist))._values
            if len(self.shared) < len(self.free):
                known = {name: common[name] for name in self.shared}
                own = starts.start(self.family, data, self.fixed | known)
                dist = self.family._unchecked(**own._values | known)
        lines = {name: jnp.where(jnp.isfinite(x := dist._line(name)), x, 0) for name in self.free}
        return self._from_lanes({name: jnp.broadcast_to(x, data.lanes).astype(data.dtype) for name, x in lines.items()})

    def units(self, data: Observations) -> tuple[Any, ...] | None:
        """A natural step in each entry of a point, unless that is 1 for all: a time's step depends on the time unit."""
        timed = (TIME, REAL) if self.family._real_line else (TIME,)
        if all(self.family.parameters[name] not in timed for name in self.free):
            return None
        spread = 1 / starts.rough_line(data, self.family._axis).slope
        steps = {name: spread if self.family.parameters[name] in timed else jnp.ones_like(spread) for name in self.free}
        return self._from_lanes(steps)

    def total(self, lanes: Array) -> Array:
        """Add up over the groups that one point describes."""
        return lanes.sum(-2) if self.joined else lanes

    def loglik(self, data: Observations) -> Callable[[Vector], Array]:
        return lambda point: self.total(lane_loglik(self.distribution(point), data))

    def natural_covariance(self, point: Vector, covariance: Matrix) -> Array:
        """In the family's own parameters, on the first two axes. A fixed parameter has zeros."""
        slopes = [jnp.stack(jax.tree.leaves(partial(self.distribution, i)(point))) for i in range(len(point))]
        return sum(
            (a[:, None] * b[None] * covariance[i][j] for i, a in enumerate(slopes) for j, b in enumerate(slopes)),
            jnp.zeros((), point[0].dtype),
        )
