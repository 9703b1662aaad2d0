"""A model: the map from one vector of free coefficients to a distribution for each group of rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, observations_of
from jaxcens.data.sample import Sample
from jaxcens.families import Family, as_family
from jaxcens.families.base import Shortcut
from jaxcens.families.causes import EVERY_CAUSE
from jaxcens.families.ranges import REAL, TIME, Range, checked_value
from jaxcens.families.recipes import tied_of, with_tied
from jaxcens.families.rough_fit import rough_line
from jaxcens.models import starts
from jaxcens.models.likelihood import lane_loglik
from jaxcens.numerics.derivatives import Vector, partial
from jaxcens.numerics.joint import SHARED, Joint
from jaxcens.numerics.structure import SEPARATE, Covariance, Objective, Structure
from jaxcens.support.errors import InputError, look_up

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A family with some parameters held `fixed`, and some `shared` by all of its `groups`.

    A *point* holds the free coefficients on the real line: logs, for the positive parameters. `structure` says how they
    reach the groups, and does all the algebra that depends on that. Unless they share something, groups are lanes like
    any other, and need not be counted.
    """

    family: type[Family] = dataclasses.field(metadata=_STATIC)
    fixed: dict[str, Any]
    shared: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    groups: int = dataclasses.field(default=0, metadata=_STATIC)

    has_formulas: ClassVar[bool] = False

    @classmethod
    def of(cls, family: Any, fix: Mapping[str, Any] | None, share: Any = ()) -> "Model":
        shared = share if isinstance(share, list | tuple) else [share]
        if (family := with_tied(as_family(family), shared))._causes == (EVERY_CAUSE,):
            raise InputError(f"{family.name} takes its causes from the data. Here, name them: competing(a=...,b=...).")
        if not isinstance(fix, Mapping | None):
            raise InputError(f"fix must map parameters to values, such as {{shape = 2}}, not {fix!r}.")
        fixed = {}
        for name, value in (fix or {}).items():
            fixed[name] = checked_value(f"fixed {name}", value, look_up("parameter", name, family.parameters))
            if np.ndim(fixed[name]):
                raise InputError(f"fixed {name} must be one number, not {value!r}.")
        if len(fixed) == len(family.parameters):
            raise InputError(f"every {family.name} parameter is fixed, so nothing is left to estimate. Free one.")
        for name in shared:
            look_up(
                "free parameter to share", name, {key: x for key, x in family.parameters.items() if key not in fixed}
            )
        return cls(family, fixed, tuple(name for name in family.parameters if name in shared))

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.parameters if name not in self.fixed)

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of what a fit reports and does not hold fixed."""
        return self.free

    @property
    def held(self) -> dict[str, Any]:
        """What a fit reports and holds fixed."""
        return self.fixed

    @property
    def reported(self) -> dict[str, Range]:
        return self.family.parameters

    def as_data(self) -> "Model":
        """Without what only describes it, so that others like it can share its kernel."""
        return self

    def lanes_of_results(self, data: Observations) -> tuple[int, ...]:
        return data.lanes

    def subject(self, point: Vector) -> Any:
        """What quantities are functions of."""
        return self.distribution(point)

    def for_groups(self, labels: tuple[str, ...]) -> "Model":
        if not self.shared:
            return self
        if len(labels) < 2 and set(self.shared) <= set(tied_of(self.family)):
            return self.without_sharing()
        if len(labels) < 2:
            raise InputError("sharing a parameter needs two groups or more. Add a group column, or a joint scheme.")
        return dataclasses.replace(self, groups=len(labels))

    def without_sharing(self) -> "Model":
        return Model(self.family, self.fixed)

    @property
    def structure(self) -> Structure:
        return self.structure_of(self.free)

    def structure_of(self, names: Sequence[str]) -> Structure:
        """For a point that has the free parameters in this order."""
        if not self.shared:
            return SEPARATE
        return Joint(self.groups, tuple(SHARED if name in self.shared else None for name in names))

    @property
    def _is_whole_family(self) -> bool:
        return not (self.fixed or self.shared)

    @property
    def limiting_models(self) -> list["Model"]:
        """Those that it tends to as a coefficient runs off."""
        return [Model(family, {}) for family in self.family.limiting_families] if self._is_whole_family else []

    def shortcut(self, data: Observations) -> Shortcut | None:
        """The family's own faster way to the maximum of the likelihood, if it has one for this model and these data."""
        return self.family._shortcut(data) if self._is_whole_family else None

    def has_collapsed(self, point: Vector, data: Observations | None = None) -> Any:
        if self.family._starts == 1:
            return False
        dist = self.distribution(point)
        # Where the groups are fitted together, a part may rest on the failures of them all.
        return self.structure.any(
            getattr(dist, "steady", dist)._has_collapsed(None if self.structure.is_joint else data)
        )

    def in_order(self, point: Vector) -> tuple[Vector, Any]:
        """With a mixture's parts in the order of their medians, if they can be swapped; and whether they are."""
        dist: Any = self.distribution(point)
        if not hasattr(dist, "_in_order") or self.has_formulas:
            return point, True
        dist, is_in_order = dist._in_order(self.free if self.shared else self.fixed)
        return (point if self.shared else self.point_of(dist)), ~self.structure.any(jnp.logical_not(is_in_order))

    def is_degenerate(self, point: Vector) -> Any:
        least, found = self.family.degenerate_below, self.has_collapsed(point)
        for name, line in zip(self.free, self.structure.predictors(point), strict=True):
            if name in least:
                found |= self.structure.any(line < self.family.parameters[name].to_line(jnp.asarray(least[name])))
        return found

    @property
    def support_moves(self) -> bool:
        return any(end.moved_by & set(self.free) for end in self.family._support()[:2])

    @property
    def ends(self) -> dict[int, str]:
        """The free parameters that are an end of the support: 0 for the lower, and 1 for the upper."""
        ends: Any = self.family._support()[:2]
        return {side: end.parameter for side, end in enumerate(ends) if end.parameter in self.free}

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
        return observations_of(sample, dtype, self.family._real_line, self.family._causes)

    def at(self, predictors: Vector) -> Family:
        """A parameter that all groups have in common may still lack their axis."""
        fixed = {name: jnp.full_like(predictors[0], value) for name, value in self.fixed.items()}
        return self.family._from_lines(dict(zip(self.free, predictors, strict=True)), **fixed)

    def predictors(self, point: Vector) -> Vector:
        """The free parameters of every group, on the real line."""
        lines = self.structure.predictors(point)
        return (
            tuple(jnp.broadcast_to(x, (*x.shape[:-2], self.groups, x.shape[-1])) for x in lines)
            if self.groups
            else lines
        )

    def distribution(self, point: Vector) -> Family:
        return self.at(self.predictors(point))

    def point_of(self, dist: Family) -> Vector:
        return self.structure.coefficients(jnp.broadcast_arrays(*map(dist._line, self.free)))

    def point_at(self, values: Mapping[str, Any]) -> Vector:
        """From the values of what is `estimated`."""
        return self.structure.coefficients(self.reported[name].to_line(values[name]) for name in self.free)

    def start(self, data: Observations, which: Any = 0) -> Vector:
        """Finite in every lane, so that a lane without an estimate cannot spread NaN. A family may have several."""
        dist = starts.start(self.family, data, self.fixed, which)
        if self.shared:  # start each group's own parameters afresh, given the shared ones' mean
            common = self.distribution(self.point_of(dist))._values
            if len(self.shared) < len(self.free):
                known = {name: common[name] for name in self.shared}
                own = starts.start(self.family, data, self.fixed | known, which)
                dist = self.family._unchecked(**own._values | known)
        lines = [jnp.where(jnp.isfinite(x := dist._line(name)), x, 0) for name in self.free]
        return self.structure.coefficients(jnp.broadcast_to(x, data.lanes).astype(data.dtype) for x in lines)

    def units(self, data: Observations) -> tuple[Any, ...] | None:
        """A natural step in each entry of a point, unless that is 1 for all: a time's step depends on the time unit."""
        timed = (TIME, REAL) if self.family._real_line else (TIME,)
        if all(self.family.parameters[name] not in timed for name in self.free):
            return None
        spread = 1 / rough_line(data, self.family._axis).slope
        steps = [spread if self.family.parameters[name] in timed else jnp.ones_like(spread) for name in self.free]
        return self.structure.coefficients(steps)

    def terms(self, data: Observations) -> Objective:
        """Each group's log-likelihood, as a function of its predictors."""
        return lambda predictors: lane_loglik(self.at(predictors), data)

    def quick_terms(self, data: Observations) -> Objective | None:
        """The same up to its second derivatives, if the family has a faster way to them."""
        return None

    def loglik(self, data: Observations) -> Objective:
        return lambda point: self.structure.total(self.terms(data)(self.structure.predictors(point)))

    def natural(self, point: Vector, covariance: Covariance) -> tuple[Any, Array]:
        """The estimate and its covariance as users get them."""
        return self.distribution(point), self.natural_covariance(point, covariance)

    def natural_covariance(self, point: Vector, covariance: Covariance) -> Array:
        """Each group's, in the family's own parameters, on the first two axes. A fixed parameter has zeros."""
        lines, of_groups = self.predictors(point), self.structure.of_groups(covariance)
        slopes = [jnp.stack(jax.tree.leaves(partial(self.at, i)(lines))) for i in range(len(lines))]
        return sum(
            (a[:, None] * b[None] * of_groups[i][j] for i, a in enumerate(slopes) for j, b in enumerate(slopes)),
            jnp.zeros((), point[0].dtype),
        )
