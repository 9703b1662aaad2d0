"""What the rest of the package may know of a family, beside its formulas."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families.support import Support
from jaxcens.numerics.newton import Optimum


class Shortcut(NamedTuple):
    """A family's own way to its MLE, for the data that it was made for.

    `maximise` takes the lanes that are wanted. `near_maximum` takes the MLE, and gives a function of a distribution
    that has the log-likelihood's first three derivatives there.
    """

    maximise: Callable[[Array], Optimum]
    near_maximum: Callable[[Any], Callable[[Any], Array]]


class Traits(NamedTuple):
    """A family sets each of these through the member of the same name with an underscore before it.

    Attributes:
        real_line: whether its support reaches below 0.
        has_density_at_zero: whether a failure at time 0 has a likelihood.
        support: which parameters move the ends of its support.
        can_end_abruptly: whether, with these parameters fixed, the MLE can put an end on a failure.
        can_concentrate: whether it can put all its weight at one time, so that tied failures leave no MLE.
        axis: maps times to the scale on which its support is the whole line. `time_on_axis` is the inverse.
        causes: the causes of failure that it tells apart.
        masking: the chance that the cause of a simulated failure is not seen.
        may_never_fail: whether a share of its units never fail.
        has_weights: whether it holds a mixture or a limited population.
        repair: the kind of repair, if that makes a system younger. It is empty for minimal repair.
        degradation: "process" or "path" if its rows are measurements of wear, and otherwise empty.
        cost: its work on one lifetime, beside the Weibull's.
        starts: how many starts a search for its best fit needs.
        start_from: a member to start from, if it needs more of the data than `Family.start` is given.
        shortcut: its own way to the MLE, if it has one for these data.
        fast_loglik: a faster way to the log-likelihood and its first two derivatives, likewise.
        default_priors: the priors of those parameters for which a flat one would leave the posterior improper.
        also_reported: the quantities that every fit shows beside the parameters.
        defines: whether it has its own version of a method, such as `support` or `quantile`.
    """

    real_line: bool
    has_density_at_zero: bool
    support: Support
    can_end_abruptly: Callable[[Collection[str]], bool]
    can_concentrate: bool
    axis: Callable[[Time], Array]
    time_on_axis: Callable[[Array], Time]
    causes: tuple[str, ...]
    masking: float
    may_never_fail: bool
    has_weights: bool
    repair: str
    degradation: str
    cost: float
    starts: int
    start_from: Callable[[Observations, Mapping[str, Any]], Any]
    shortcut: Callable[[Observations], Shortcut | None]
    fast_loglik: Callable[[Observations], Callable[[Any], Array] | None]
    default_priors: Mapping[str, str]
    also_reported: tuple[str, ...]
    has_quantile_formula: bool
    defines: Callable[[str], bool]

    @property
    def has_ends(self) -> bool:
        """Whether its lifetimes stop short of the ends of its axis."""
        return self.defines("support")


class TraitsOfTheClass:
    """Gives the same `Traits` for a family and for each of its members."""

    def __get__(self, _: Any, family: Any) -> Traits:
        found = {name: getattr(family, f"_{name}") for name in Traits._fields}
        return Traits(**found | {name: found[name]() for name in ("support", "has_quantile_formula")})
