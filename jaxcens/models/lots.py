"""The life of a unit from a lot whose random effects are not known."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.families import Family
from jaxcens.families.composite import Composite
from jaxcens.families.traits import Traits
from jaxcens.formulas.effects import spread_of
from jaxcens.formulas.stress import life_parameters
from jaxcens.models.exposure import CumulativeExposure, CumulativeExposureByPart
from jaxcens.numerics import linalg
from jaxcens.numerics.clusters import Clusters, hermite_grid, hermite_rule, log_total
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.logs import log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.tolerances import largest_log
from jaxcens.numerics.vector import column, computed_once, row_sum
from jaxcens.runtime.tracing import working_dtype
from jaxcens.support.errors import InputError

# A new lot's z is followed this far each way, on so many nodes. Smooth functions of it need fewer.
_REACH, _NODES, _SMOOTH_NODES = 8.5, 64, 41
_HALVINGS = 10
# The nodes for each further normal, by their number, if those move a second parameter.
_FURTHER_NODES = {1: 13, 2: 9}
# No unit survives the exponential of this.
_MOST_LOG_HAZARD = 6.6


def shifted(dist: Any, parameter: str, by: Array) -> Any:
    """With that parameter moved along its link scale."""
    if isinstance(dist, CumulativeExposure):
        return dataclasses.replace(dist, baseline=shifted(dist.baseline, parameter, by))
    if isinstance(dist, CumulativeExposureByPart):
        moves = (dist.baseline.of_part(j, {parameter: by}) for j in range(len(dist.parts)))
        parts = (shifted(part, *x.popitem()) if x else part for part, x in zip(dist.parts, moves, strict=True))
        return CumulativeExposureByPart(shifted(dist.baseline, parameter, by), tuple(parts))
    etas = {name: dist.link_value_of(name) for name in dist.parameters}
    return dist.from_link_values(etas | {parameter: etas[parameter] + by})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Marginal:
    """The life of a unit from a new lot: `central`, which is that of a lot without an effect, averaged over the lots.

    It has a distribution's methods, and the parameters of `central`. Each of the `loadings` says how far one of a lot's
    standard `normals` moves a parameter's link value, and `moved` names the two. Where it stands for the levels of a
    test, `lot` has each one's place among so many `lots`, and units of one lot are not independent.
    """

    central: Any
    loadings: tuple[Any, ...]
    moved: tuple[tuple[str, int], ...] = dataclasses.field(metadata={"static": True})
    lot: Any = None
    lots: int = dataclasses.field(default=0, metadata={"static": True})
    nodes: int = dataclasses.field(default=0, metadata={"static": True})
    normals: int = dataclasses.field(default=1, metadata={"static": True})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "central" or name not in self.central.parameter_values:
            raise AttributeError(f"the distribution of a unit from a new lot has no {name}.")
        return self.central.parameter_values[name]

    @property
    def traits(self) -> Traits:
        return self.central.traits._replace(has_quantile_formula=False)

    @property
    def parameter_values(self) -> dict[str, Any]:
        return self.central.parameter_values

    @property
    def recipe(self) -> Any:
        return self.central.recipe

    @property
    def clusters(self) -> Clusters:
        """Of one whose arrays end in the axes (group, replicate)."""
        index = lax.stop_gradient(self.lot)[(0,) * (self.lot.ndim - 2)][:, 0]
        return Clusters(index.astype(jnp.int32), self.lots, self.nodes, self.normals)

    @property
    def parameter(self) -> str:
        """The parameter that the lots move; of several, that of life."""
        names = [name for name, _ in self.moved]
        return next((name for name in names if name in life_parameters(type(self.without_stress()))), names[0])

    @property
    def sd(self) -> Any:
        """The standard deviation of that parameter's link value among the lots."""
        return spread_of(self.loadings_of(self.parameter))

    def loadings_of(self, parameter: str) -> list[Any]:
        return [x for x, (name, _) in zip(self.loadings, self.moved, strict=True) if name == parameter]

    def given(self, z: Any) -> Any:
        """Return the distribution in the lot with this standard normal, or for several effects this tuple."""
        z, dist = z if isinstance(z, tuple) else (z,), self.central
        if len(z) != self.normals:
            raise InputError(f"a lot has {self.normals} effects, so give a tuple of as many standard normals.")
        for name in dict(self.moved):
            dist = shifted(dist, name, linalg.total(map(operator.mul, self.loadings_of(name), z)))
        return dist

    def link_value_of(self, name: str) -> Array:
        return self.central.link_value_of(name)

    def without_stress(self) -> Family:
        return self.central.without_stress()

    def stress_changes(self) -> tuple[Any, ...]:
        return self.central.stress_changes()

    def support(self) -> tuple[Any, Any]:
        return self.without_stress().support()

    def survival_rises_at(self, time: Time) -> Any:
        return self.without_stress().survival_rises_at(time)

    def nears_a_pole(self, data: Any) -> Any:
        return self.without_stress().nears_a_pole(data)

    def view(self, kept: tuple[int, ...]) -> Any:
        whole: Composite = self.central
        part, names = whole.view(kept), {name: name for name, _ in self.moved}
        names = {called: own for own, called in whole.of_part(kept[0], names).items()} if len(kept) == 1 else names
        pairs = zip(self.loadings, self.moved, strict=True)
        if not (own := {(names[name], j): x for x, (name, j) in pairs if names.get(name) in part.parameters}):
            return part
        return Marginal(part, tuple(own.values()), tuple(own), normals=self.normals)

    def _zeros(self, *more: Any) -> Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((self, more))))
        return jnp.zeros(shape, working_dtype(self.central, self.loadings, more))

    def _rule(self, along: Callable[[Callable[[Array], Vector], Array], tuple[Array, Array]], zero: Array) -> Any:
        """Return nodes z and their weights, on a first axis.

        The normals are reflected so that the first alone moves `parameter`. The others get Gauss-Hermite rules, which
        can be short. `along(z_at, zero)` returns the first one's nodes and weights, at each node of the others.
        """
        if self.normals == 1:
            z, weights = along(lambda first: (first,), zero)
            return (z,), weights
        own = [x + zero for x in lax.stop_gradient(self.loadings_of(self.parameter))]
        mirror = [*own, *[zero] * (self.normals - len(own))]
        mirror[0] += jnp.where(own[0] < 0, -1, 1) * (jnp.sqrt(sum(x**2 for x in own)) + 1e-15)
        size = _FURTHER_NODES[self.normals - 1] if len(dict(self.moved)) > 1 else 3
        nodes, log_weights = hermite_grid(size, self.normals - 1)

        def z_at(first: Array) -> Vector:
            plain = first, *(column(x, zero[None]) for x in nodes)
            share = 2 * sum(a * x for a, x in zip(mirror, plain, strict=True)) / sum(x**2 for x in mirror)
            return tuple(x - share * a for a, x in zip(mirror, plain, strict=True))

        first, weights = along(z_at, zero + 0 * column(log_weights, zero[None]))
        every = jnp.broadcast_arrays(*z_at(first), weights * column(np.exp(log_weights), zero[None]))
        *normals, weights = (x.reshape(-1, *zero.shape) for x in every)
        return tuple(normals), weights

    def _smooth_rule(self) -> tuple[Vector, Array]:
        nodes, log_weights = hermite_rule(_SMOOTH_NODES if self.normals == 1 else _SMOOTH_NODES // 2)
        return self._rule(lambda _, x: (column(nodes, x[None]), column(np.exp(log_weights), x[None])), self._zeros())  # type: ignore[no-any-return]

    def _rule_at(self, time: Time) -> tuple[Vector, Array]:
        dist, time = lax.stop_gradient((self, time))
        return dist._rule(functools.partial(dist._about_the_step, time), dist._zeros(time))  # type: ignore[no-any-return]

    def _about_the_step(self, time: Time, z_at: Callable[[Array], Vector], zero: Array) -> tuple[Array, Array]:
        """Where lots differ widely, the chance of failing by a time is a sharp step in z. So these nodes crowd about
        the step, by a sinh transform of the trapezoidal rule."""

        def log_hazard(z: Array) -> Array:
            return self.given(z_at(z)).log_cumulative_hazard_at(time) + zero

        first, last = -jnp.expm1(-jnp.exp(log_hazard(column([-_REACH, _REACH], zero[None]))))
        goal = log(-jnp.log1p(-(first + last) / 2))

        def halve(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, step = state
            return z + jnp.where((log_hazard(z) < goal) == (first < last), step, -step), step / 2

        centre = lax.fori_loop(0, _HALVINGS, halve, (zero, jnp.asarray(_REACH / 2, zero.dtype)))[0]
        slope = jnp.abs(jax.jvp(log_hazard, (centre,), (zero + 1,))[1])
        width = 1 / jnp.where(slope > 0.1, jnp.minimum(slope, 1e2), 0.1)
        low, high = (jnp.arcsinh((end - centre) / width) for end in (-_REACH, _REACH))
        growth = jnp.exp(low + (high - low) * column(np.linspace(0, 1, _NODES), zero[None]))
        z = computed_once(centre + width * (growth - 1 / growth) / 2)
        weights = computed_once((growth + 1 / growth) * jnp.exp(-(z**2) / 2))
        return z, weights / row_sum(weights)

    def _log_mean_at(self, time: Time, *functions: Callable[[Any], Array]) -> list[Array]:
        z, weights = self._rule_at(time)
        return [log_total(log(weights) + function(self.given(z)))[0] for function in functions]

    def log_mean(self, function: Callable[[Any], Array]) -> Array:
        """The log of the mean over the lots of exp(function(distribution)), which must be smooth in the effect."""
        z, weights = self._smooth_rule()
        log_weights = jnp.log(weights)
        values = function(self.given(z))
        unknown = (jnp.isnan(values) & (log_weights > -12)).any(0)
        return jnp.where(unknown, jnp.nan, log_total(log_weights + values)[0])

    def _mean_over_lots(self, function: Callable[[Any], Array]) -> Array:
        z, weights = self._smooth_rule()
        return (weights * function(self.given(z))).sum(0)

    def log_survival_at(self, time: Time) -> Array:
        return -jnp.exp(self.log_cumulative_hazard_at(time))

    def _log_hazard_by(self, rule: tuple[Vector, Array], time: Time) -> Array:
        own = self.given(rule[0]).log_cumulative_hazard_at(time)
        hazards = jnp.exp(jnp.where(own > _MOST_LOG_HAZARD, _MOST_LOG_HAZARD, own))
        failed, surviving = (row_sum(rule[1] * x) for x in (-jnp.expm1(-hazards), jnp.exp(-hazards)))
        is_early = failed < 0.5
        return jnp.log(
            jnp.where(is_early, -jnp.log1p(-failed * is_early), -jnp.log(jnp.where(is_early, 0.5, surviving)))
        )

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self._log_hazard_by(self._rule_at(time), time)

    def log_density_at(self, time: Time) -> Array:
        return self._log_mean_at(time, lambda lot: lot.log_density_at(time))[0]

    def log_hazard_at(self, time: Time) -> Array:
        return jnp.subtract(
            *self._log_mean_at(time, lambda x: x.log_density_at(time), lambda x: x.log_survival_at(time))
        )

    def log_incidence(self, j: int, time: Time) -> Array:
        return self._log_mean_at(time, lambda lot: lot.log_incidence(j, time))[0]

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        zero, traits = self._zeros(cumulative_hazard), self.traits
        dist, hazard = jax.tree.map(lambda x: jnp.asarray(x, zero.dtype), (self, cumulative_hazard))
        still, ever = lax.stop_gradient(dist), jnp.asarray(jnp.inf, zero.dtype)
        if traits.may_never_fail:
            ever = -jnp.log(still._mean_over_lots(lambda lot: jnp.exp(-lot.without_stress().lifelong_hazard()) + zero))
        never, hazard = hazard >= ever, jnp.where(hazard >= ever, jnp.minimum(ever / 2, 1), hazard)
        goal = lax.stop_gradient(hazard)
        is_costly = traits.degradation == "process"  # its own quantile is a search too, which is long to compile
        start = (
            still.central._rough_log_time(log(goal)) if is_costly else traits.axis(still.central.time_at_hazard(goal))
        )
        start = jnp.nan_to_num(start, posinf=0, neginf=0) + zero
        reach = float(jnp.finfo(zero.dtype).max) ** 0.25 if traits.real_line else largest_log(zero.dtype)
        y = rising_root(_hazard_excess, reach, (still, log(goal)), start)
        rule = still._rule_at(traits.time_on_axis(y))
        slope = jax.jvp(lambda y: still._log_hazard_by(rule, traits.time_on_axis(y)), (y,), (zero + 1,))[1]
        # Each Newton step from the root gives it one more order of derivatives, and these need no new nodes.
        for _ in range(2):
            y -= (dist._log_hazard_by(rule, traits.time_on_axis(y)) - log(hazard)) / slope
        return traits.time_on_axis(jnp.where(never, jnp.inf, y))

    def mean(self) -> Array:
        return self._mean_over_lots(lambda lot: lot.mean())

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        if age is None:
            return self._mean_over_lots(lambda lot: lot.expected_value_of(function))
        z, weights = self._rule_at(age)
        lots = self.given(z)
        shares = log_total(log(weights) + lots.log_survival_at(age))[1]
        # A lot that all but never lasts so long is replaced by the likeliest of those that do.
        z = tuple(
            jnp.where(shares > 1e-14, x, jnp.take_along_axis(x + 0 * shares, jnp.argmax(shares, 0)[None], 0)) for x in z
        )
        return (shares * self.given(z).expected_value_of(function, age)).sum(0)

    def log_survival(self, t: Any) -> Array:
        time = Time.of(t)
        begun = self.traits.real_line | (time.value > 0)
        return jnp.where(begun, self.log_survival_at(Time.of(jnp.where(begun, time.value, 1))), 0)

    cumulative_hazard, hazard, log_density = Family.cumulative_hazard, Family.hazard, Family.log_density
    reliability, cdf, quantile, median = Family.reliability, Family.cdf, Family.quantile, Family.median


def _hazard_excess(given: tuple[Marginal, Array], y: Array) -> Array:
    return given[0].log_cumulative_hazard_at(given[0].traits.time_on_axis(y)) - given[1]
