"""All that the likelihood and the schemes ask of a distribution of lives."""

from typing import Any, Protocol

from jax import Array

from jaxcens.data.observations import Time
from jaxcens.families.traits import Traits


class Distribution(Protocol):
    """A family's member, a composite of such, or either under a stress that changes with time. Each is a pytree.

    The methods work elementwise, on times that carry their logs, and do not overflow where the result is finite.
    """

    @property
    def traits(self) -> Traits:
        """Return what is known of it without its values, such as its support and its causes."""

    @property
    def parameter_values(self) -> dict[str, Any]:
        """Return the value of each parameter by name."""

    def log_survival_at(self, time: Time, /) -> Array:
        """Return ln S(t)."""

    def log_cumulative_hazard_at(self, time: Time, /) -> Array:
        """Return ln(-ln S(t)), which must keep its digits where S rounds to 1."""

    def log_hazard_at(self, time: Time, /) -> Array:
        """Return ln(f(t) / S(t)), with the density on the time scale."""

    def log_density_at(self, time: Time, /) -> Array:
        """Return ln f(t), on the time scale."""

    def time_at_hazard(self, cumulative_hazard: Array, /) -> Time:
        """The inverse of the cumulative hazard, which turns unit exponentials into lifetimes."""

    def without_stress(self) -> Any:
        """The family's member at the reference stress."""

    def stress_changes(self) -> tuple[Any, ...]:
        """The times at which the hazard jumps because a stress does."""
