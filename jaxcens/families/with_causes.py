"""What the likelihood asks of a family that tells causes of failure apart. All of it follows from their shares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.data.causes import has_cause
from jaxcens.data.observations import Observations, Time
from jaxcens.families.base import BuiltIn
from jaxcens.numerics import linalg
from jaxcens.numerics.logs import log
from jaxcens.numerics.rules import cut_exponential_rule
from jaxcens.numerics.special import log_failure_chance, log_sum
from jaxcens.numerics.vector import row_sum

_NEVER = -1e30
_MOST_HAZARD = 30.0


class WithCauses(BuiltIn):
    """The methods here serve only if the family's `traits.causes` has any."""

    def log_shares_at(self, time: Time) -> list[Array]:
        """Return the log of each cause's share of the failures at `time`, in the order of `traits.causes`."""
        raise NotImplementedError

    def log_cause_hazards_at(self, time: Time) -> list[Array]:
        """Return each cause's rate among the units that no cause has yet made fail."""
        return [self.log_hazard_at(time) + x for x in self.log_shares_at(time)]

    def log_shares_between(self, lower: Time, upper: Time, left: Any) -> list[Array]:
        """The mean of the shares at each time, over the whole's quantiles in the interval."""
        begun, tiny = jnp.where(left, 0, -self.log_survival_at(lower)), jnp.finfo(upper.value.dtype).tiny ** 0.25
        further, weight = cut_exponential_rule(jnp.clip(-self.log_survival_at(upper) - begun, tiny, _MOST_HAZARD))
        shares = self.log_shares_at(self.time_at_hazard(begun + further))
        return [log(row_sum(weight * jnp.exp(x)) + tiny) for x in shares]

    def log_density_by(self, time: Time, mask: Array, is_sole: bool = False) -> Array:
        """Of failing then, by one of the causes that the mask allows."""
        hazards = self.log_cause_hazards_at(time)
        if is_sole:
            return self.log_survival_at(time) + linalg.total(
                jnp.where(mask == 2**j, x, 0) for j, x in enumerate(hazards)
            )
        return self.log_survival_at(time) + log_sum(
            [jnp.where(has_cause(mask, j), x, _NEVER) for j, x in enumerate(hazards)]
        )

    def log_share_between(self, data: Observations) -> Array:
        shares = self.log_shares_between(data.lower, data.upper, data.left)
        return log_sum([jnp.where(has_cause(data.between_cause, j), x, _NEVER) for j, x in enumerate(shares)])

    def log_incidences(self, time: Time) -> list[Array]:
        """Of failing by each cause by then, in the presence of the others."""
        failing = log_failure_chance(self.log_cumulative_hazard_at(time))
        return [failing + share for share in self.log_shares_between(time, time, True)]

    def log_incidence(self, j: int, time: Time) -> Array:
        return self.log_incidences(time)[j]
