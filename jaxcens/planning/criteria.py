"""What a search for the best plan makes least: a built-in criterion, or a user's function of a design's figures."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.parallel import next_power_of_two
from jaxcens.support import user_code
from jaxcens.support.errors import InputError, unknown

BUILT_IN = ("quantity", "D", "A")
_FORM = "It must return one positive number, as in: def mine(design): return design['variance'] * design['duration']"


class Figures(NamedTuple):
    """For each plan: the three built-in criteria, what the test takes, and the covariance of what is estimated."""

    quantity: np.ndarray
    D: np.ndarray
    A: np.ndarray
    duration: np.ndarray
    failures: np.ndarray
    covariance: np.ndarray


def _of_each(criterion: "Criterion", designs: dict[str, Any]) -> Any:
    return jax.vmap(criterion.of_one)(designs)


class Criterion(NamedTuple):
    name: str
    function: Callable[..., Any] | None = None

    @classmethod
    def of(cls, given: Any) -> "Criterion":
        if callable(given) or user_code.is_reference(given):
            function = given if callable(given) else user_code.load_function(given)
            name = getattr(function, "__name__", "own")
            return cls(f"own {name}" if name in BUILT_IN else name, function)
        if given not in BUILT_IN:
            raise unknown("criterion", given, [*BUILT_IN, "file.py:name"])
        return cls(given)

    def of_one(self, design: Mapping[str, Any]) -> Any:
        """Call a user's function within a kernel."""
        with user_code.blamed(f"the criterion {self.name}, which is given a dict with {', '.join(design)},"):
            found = self.function(dict(design))  # type: ignore[misc]
        if isinstance(found, Mapping | tuple | list | str | None) or jnp.ndim(found):
            raise InputError(f"the criterion {self.name} returned something else than a number. {_FORM}")
        return found + 0 * design["failures"]

    def values(self, figures: Figures, **more: Any) -> np.ndarray:
        """Return it for each plan. One that cannot estimate everything gets infinity."""
        if self.function is None:
            return getattr(figures, self.name)  # type: ignore[no-any-return]
        count, usable = len(figures.quantity), np.isfinite(figures.quantity)
        given = {"variance": figures.quantity, "covariance": figures.covariance, "duration": figures.duration}
        given |= {name: x + np.zeros(count) for name, x in ({"failures": figures.failures} | more).items()}
        places = np.arange(next_power_of_two(count)) % count
        found = Kernel(_of_each, self)({name: x[places] for name, x in given.items()})[:count]
        if (wrong := found[usable & ~(found > 0)]).size:
            raise InputError(f"the criterion {self.name} gave {wrong[0]:g}. {_FORM}")
        return np.where(usable, found, np.inf)
