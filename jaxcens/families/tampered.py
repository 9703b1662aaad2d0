"""Step-stress tests in which a rise in stress acts on any family through one factor, its `acceleration`.

Each is a family of the lives on test. Its one part, `use`, is that of the lives under the first stress alone.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time
from jaxcens.families.composite import KINDS, Composite, Recipe, made
from jaxcens.families.expectation import expectation_on_panels, landmarks
from jaxcens.families.ranges import POSITIVE, Range
from jaxcens.numerics import linalg
from jaxcens.numerics.logs import log
from jaxcens.runtime.tracing import working_dtype
from jaxcens.support import notation

USE = "use"


class Tampered(Composite):
    """The recipe's labels after the first are the times at which the stress changes."""

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        steps = range(2, len(recipe.labels) + 1)
        return {"acceleration" if len(steps) == 1 else f"acceleration[{i}]": POSITIVE for i in steps}

    @classmethod
    def _own_prior(cls, recipe: Recipe) -> str:
        return "lognormal(0,2)"

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        (part,), what = recipe.parts, "its hazard" if cls.kind == TamperedRate.kind else "the speed of its clock"
        return {
            "name": f"{cls.kind}({part.name},changes=[{','.join(recipe.labels[1:])}])",
            "survival_formula": f"{part.survival_formula}, with {what} times each step's acceleration",
            "_cost": 3 * part._cost,
        }

    @classmethod
    def views(cls) -> dict[str, tuple[int, ...]]:
        return {USE: (0,)}

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return cls.recipe.parts[0]._has_quantile_formula()

    def stress_changes(self) -> tuple[Any, ...]:
        return tuple(map(float, self.recipe.labels[1:]))

    def changing_at(self, times: Sequence[float]) -> "Tampered":
        """Return the same lives with other times of change."""
        labels = (USE, *map(notation.write_value, times))
        return made(self.recipe._replace(labels=labels)).from_unchecked(**self.parameter_values)  # type: ignore[no-any-return]

    @classmethod
    def with_changes_as_parameters(cls) -> tuple[type["Tampered"], list[str]]:
        """Return a family like this one whose times of change can be traced, and their names."""
        names = [f"change[{i}]" for i in range(1, len(cls.recipe.labels))]
        own = {
            "parameters": cls.parameters | dict.fromkeys(names, POSITIVE),
            "stress_changes": lambda self: tuple(self.parameter_values[name] for name in names),
        }
        return type(cls.__name__, (cls,), own), names

    def simple_parts(self) -> list[Any]:
        return [self]

    @property
    def _factors(self) -> list[Any]:
        return [1.0, *(self.parameter_values[name] for name in self._own_parameters(self.recipe))]

    def _log_factor_at(self, time: Time) -> Array:
        found = jnp.zeros_like(time.value)
        for name, change in zip(self._own_parameters(self.recipe), self.stress_changes(), strict=True):
            found = jnp.where(time.value > change, self.link_value_of(name), found)
        return found

    def _stretched(self, x: Array, knots: list[Any]) -> Array:
        """The map that leaves 0 in place, and has each step's factor as its slope from one knot to the next."""
        return _piecewise(x, knots, self._factors)

    def _shrunk(self, x: Array, knots: list[Any]) -> Array:
        """Its inverse."""
        return _piecewise(x, [self._stretched(knot, knots) for knot in knots], [1 / x for x in self._factors])

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        marks = landmarks(self, survived=0 if age is None else -self.log_survival_at(age)).log
        changes = [jnp.full_like(marks[:1], jnp.log(x)) for x in self.stress_changes()]
        edges = [jnp.concatenate([marks, *changes])]
        found = expectation_on_panels(self, function, edges, -jnp.inf if age is None else age.log, marks[-1])
        return jnp.full_like(found, jnp.inf) if self._may_never_fail else found

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        return [data], dict.fromkeys(cls._own_parameters(cls.recipe), jnp.zeros(data.lanes, data.dtype))


def _piecewise(x: Array, knots: list[Any], slopes: list[Any]) -> Array:
    spans = itertools.pairwise([0.0, *knots, np.inf])
    return linalg.total(
        slope * jnp.where(x > begin, jnp.where(x > end, end, x) - begin, 0)
        for slope, (begin, end) in zip(slopes, spans, strict=True)
    )


class TamperedRate(Tampered):
    """The tampered failure rate: a step multiplies the hazard (Bhattacharyya and Soejoeti 1989)."""

    kind = "tampered-rate"

    @property
    def _knots(self) -> list[Array]:
        dtype = working_dtype(self)
        return [-self.part_at(0).log_survival_at(Time.of(jnp.asarray(x, dtype))) for x in self.stress_changes()]

    def log_survival_at(self, time: Time) -> Array:
        return -self._stretched(-self.part_at(0).log_survival_at(time), self._knots)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        is_early, own = time.value <= self.stress_changes()[0], self.part_at(0).log_cumulative_hazard_at(time)
        return jnp.where(is_early, own, log(jnp.where(is_early, 1, -self.log_survival_at(time))))

    def log_hazard_at(self, time: Time) -> Array:
        return self.part_at(0).log_hazard_at(time) + self._log_factor_at(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        return self.part_at(0).time_at_hazard(self._shrunk(cumulative_hazard, self._knots))


class TamperedLife(Tampered):
    """The tampered random variable: a step divides the life that is left (DeGroot and Goel 1979)."""

    kind = "tampered-life"

    def _age(self, time: Time) -> Time:
        return Time.of(self._stretched(time.value, list(self.stress_changes())))

    def log_survival_at(self, time: Time) -> Array:
        return self.part_at(0).log_survival_at(self._age(time))

    def log_shares_at(self, time: Time) -> list[Array]:
        return super().log_shares_at(self._age(time))

    def log_shares_between(self, lower: Time, upper: Time, left: Any) -> list[Array]:
        return self.part_at(0).log_shares_between(self._age(lower), self._age(upper), left)  # type: ignore[attr-defined, no-any-return]

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return self.part_at(0).log_cumulative_hazard_at(self._age(time))

    def log_hazard_at(self, time: Time) -> Array:
        return self.part_at(0).log_hazard_at(self._age(time)) + self._log_factor_at(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        life = self.part_at(0).time_at_hazard(cumulative_hazard).value
        return Time.of(self._shrunk(life, list(self.stress_changes())))


TAMPERED = {kind.kind: kind for kind in (TamperedRate, TamperedLife)}
KINDS.update(TAMPERED)
