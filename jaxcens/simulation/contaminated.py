"""A population with outliers, for studies of robust estimators."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families import Family
from jaxcens.families.traits import Traits
from jaxcens.numerics.logs import log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.special import log_failure_chance, log_hazard_from_tail, log_sum
from jaxcens.numerics.tolerances import largest_log


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Contaminated:
    """The `Distribution` of lives of which a `share` come from the `outliers`' in place of the `clean` one."""

    clean: Any
    outliers: Any
    share: Any

    @property
    def traits(self) -> Traits:
        return self.clean.traits

    @property
    def parameter_values(self) -> dict[str, Any]:
        return self.clean.parameter_values

    def without_stress(self) -> Family:
        return self.clean.without_stress()

    def stress_changes(self) -> tuple[Any, ...]:
        return self.clean.stress_changes()

    def _log_mean(self, function: Any) -> Array:
        share = jnp.maximum(self.share, jnp.finfo(jnp.result_type(self.share)).tiny)
        return log_sum([jnp.log1p(-share) + function(self.clean), jnp.log(share) + function(self.outliers)])

    def log_survival_at(self, time: Time) -> Array:
        return self._log_mean(lambda own: own.log_survival_at(time))

    def log_density_at(self, time: Time) -> Array:
        return self._log_mean(lambda own: own.log_density_at(time))

    def log_hazard_at(self, time: Time) -> Array:
        return self.log_density_at(time) - self.log_survival_at(time)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        failed = self._log_mean(lambda own: log_failure_chance(own.log_cumulative_hazard_at(time)))
        return log_hazard_from_tail(jnp.where(is_early := failed < -0.7, failed, self.log_survival_at(time)), is_early)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        start = self.traits.axis(self.clean.time_at_hazard(cumulative_hazard))
        start = jax.lax.stop_gradient(jnp.nan_to_num(start, posinf=0) + sum(map(jnp.zeros_like, jax.tree.leaves(self))))
        reach = float(jnp.finfo(start.dtype).max) ** 0.25 if self.traits.real_line else largest_log(start.dtype)
        return self.traits.time_on_axis(rising_root(_hazard_excess, reach, (self, log(cumulative_hazard)), start))

    quantile = Family.quantile


def _hazard_excess(given: tuple[Contaminated, Array], y: Array) -> Array:
    return given[0].log_cumulative_hazard_at(given[0].traits.time_on_axis(y)) - given[1]
