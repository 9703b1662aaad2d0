"""Systems of independent parts: in series, in parallel, and k of n (Barlow and Proschan 1975)."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.families.base import BuiltIn
from jaxcens.families.composite import Composite, solved_time, time_among_failures
from jaxcens.families.expectation import expectation_on_panels, landmark_hazards
from jaxcens.families.recipes import labelled_arguments
from jaxcens.numerics.clusters import log_total
from jaxcens.numerics.special import log_failure_chance, log_hazard_from_tail, log_sum
from jaxcens.numerics.tolerances import largest_log
from jaxcens.numerics.vector import column
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.support import notation
from jaxcens.support.errors import InputError, whole_number

SERIES, PARALLEL, K_OF_N = "series", "parallel", "k-of-n"
_CALL = re.compile(rf"\s*({SERIES}|{PARALLEL}|{K_OF_N})\s*\((.*)\)\s*", re.IGNORECASE | re.DOTALL)
_NEGLIGIBLE = 1e-3
_MOST_PARTS, _MOST_COPIES = 100, 1000
# Where a part cannot fail yet, or must have failed, its log cumulative hazard is held within these.
_FAINTEST, _FARTHEST = -700.0, 80.0


class Structure(NamedTuple):
    """Under k of n there is one part, of which the system has `n` copies and needs `k`."""

    kind: str
    labels: tuple[str, ...]
    k: int = 1
    n: int = 1

    def written(self, parts: Sequence[Any]) -> str:
        texts = zip(self.labels, map(written_part, parts), strict=True)
        own = (text if label.isdigit() else f"{label}={text}" for label, text in texts)
        return f"{self.kind}({','.join([*[str(self.k), str(self.n)] * (self.kind == K_OF_N), *own])})"


class System(BuiltIn, by_its_parameters=False):
    """The life of a system that is not repaired. It is a pytree of its `parts`, which may be any distributions.

    `stretch` is the log of a factor on its every life, or None.
    """

    name = "system"
    survival_formula = "from those of its parts"
    structure: Structure
    parts: tuple[Any, ...]
    stretch: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__(by_its_parameters=False)

    @classmethod
    def of(cls, structure: Structure, parts: Sequence[Any], stretch: Any = None) -> "System":
        return _rebuilt(
            _MayLast if any(x.traits.may_never_fail for x in parts) else System, structure, tuple(parts), stretch
        )

    @property
    def parameter_values(self) -> dict[str, Any]:
        pairs = zip(self.structure.labels, self.parts, strict=True)
        return {f"{name}[{label}]": x for label, part in pairs for name, x in part.parameter_values.items()}

    def __repr__(self) -> str:
        return self.structure.written(self.parts)

    def part(self, label: Any) -> Any:
        """Give the part that has this name, or without one this number from 1."""
        if str(label) not in (labels := self.structure.labels):
            raise InputError(f"this system has the parts {', '.join(labels)}, not {label!r}.")
        return self.parts[labels.index(str(label))]

    def simple_parts(self) -> Iterator[Any]:
        for part in self.parts:
            yield from part.simple_parts() if isinstance(part, System) else [part]

    def _own(self, time: Time) -> Time:
        return time if self.stretch is None else Time(time.value * jnp.exp(-self.stretch), time.log - self.stretch)

    def _log_hazards(self, time: Time) -> list[Array]:
        own = (part.log_cumulative_hazard_at(self._own(time)) for part in self.parts)
        return jnp.broadcast_arrays(*(jnp.clip(x, _FAINTEST, _FARTHEST) for x in own))  # type: ignore[return-value]

    def _log_chances(self, log_hazard: Array, counts: np.ndarray, copies: int) -> Array:
        """Return the log of the chance that exactly so many of these copies work, for each of the `counts`."""
        ways = [math.lgamma(copies + 1) - math.lgamma(j + 1) - math.lgamma(copies - j + 1) for j in counts]
        working, ways_ = (column(x, log_hazard[None]) for x in (counts, ways))
        return ways_ - working * jnp.exp(log_hazard) + (copies - working) * log_failure_chance(log_hazard)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        (kind, _, k, n), own = self.structure, self._log_hazards(time)
        if kind == SERIES:
            return log_sum(own)
        if kind == PARALLEL:  # it survives if some part does and all those before it have failed
            failed = jnp.cumsum(jnp.stack(list(map(log_failure_chance, own))), 0)
            before = jnp.concatenate([0 * failed[:1], failed[:-1]])
            down, up = failed[-1], log_total(before - jnp.exp(jnp.stack(own)))[0]
        else:
            down, up = (log_total(self._log_chances(own[0], x, n))[0] for x in (np.arange(k), np.arange(k, n + 1)))
        return log_hazard_from_tail(jnp.where(down < up, down, up), down < up)

    def log_density_at(self, time: Time) -> Array:
        """Add up each part's density times the chance that its failure is the one that stops the system."""
        (kind, _, k, n), own = self.structure, self._log_hazards(time)
        densities = [jnp.maximum(part.log_density_at(self._own(time)), -1e30) for part in self.parts]
        if kind == K_OF_N:
            found = math.log(n) + densities[0] + self._log_chances(own[0], np.array([k - 1]), n - 1)[0]
        else:
            others = [-jnp.exp(x) if kind == SERIES else log_failure_chance(x) for x in own]
            found = log_sum([x + sum(others[:j] + others[j + 1 :]) for j, x in enumerate(densities)])
        return found if self.stretch is None else found - self.stretch

    def rough_axis(self, cumulative_hazard: Array) -> Array:
        places = (jnp.nan_to_num(time_among_failures(x, cumulative_hazard).log) for x in self.simple_parts())
        return functools.reduce(jnp.maximum if self.structure.kind == PARALLEL else jnp.minimum, places)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        dtype = working_dtype(self, cumulative_hazard)
        dist, hazard = jax.tree.map(lambda x: jnp.asarray(x, dtype), (self, cumulative_hazard))
        return solved_time(dist, hazard, largest_log(dtype))

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        still = lax.stop_gradient(self)
        like: Any = sum(jnp.zeros_like(x, working_dtype(self)) for x in jax.tree.leaves(still))
        hazards = column(landmark_hazards(like.dtype), like[None]) + like
        own = still.time_at_hazard(hazards + (0 if age is None else -still.log_survival_at(age))).log
        edges = [own, *(part.time_at_hazard(hazards).log for part in still.simple_parts())]
        lowest = jnp.nanmin(own, 0) if age is None else age.log
        found = expectation_on_panels(
            self, function, edges, lowest, jnp.nanmax(jnp.where(own < jnp.inf, own, jnp.nan), 0)
        )
        return jnp.where(self.lifelong_hazard() < 30, jnp.inf, found)


class _MayLast(System):
    """A system with a part that may never fail."""

    _may_never_fail = True


for _kind in (System, _MayLast):
    jax.tree_util.register_pytree_node(
        _kind,
        lambda system: ((system.parts, system.stretch), system.structure),
        lambda structure, own, kind=_kind: _rebuilt(kind, structure, *own),  # type: ignore[misc]
    )


def _rebuilt(kind: type[System], structure: Structure, parts: Any, stretch: Any) -> System:
    made = object.__new__(kind)
    vars(made).update(structure=structure, parts=parts, stretch=stretch)
    return made


def written_part(part: Any) -> str:
    if isinstance(part, System | tuple):
        return repr(part)
    values = {name: float(f"{x:.6g}") if isinstance(x, float) else x for name, x in part.parameter_values.items()}
    if not isinstance(part, Composite):
        return notation.write(part.without_stress().name, values)
    labels = part.recipe.labels if part.parts_are_causes or part.recipe.kind == "by-group" else [""] * len(part.parts)
    parts = (f"{label}{'=' * bool(label)}{written_part(own)}" for label, own in zip(labels, part.parts, strict=False))
    own = (f"{name}={values[name]:g}" for name in part._own_parameters(part.recipe) if not np.ndim(values[name]))
    return f"{part.name.partition('(')[0]}({','.join([*parts, *own])})"


def structure_of(kind: str, labels: Sequence[str | None], k: Any = 1, n: Any = 1) -> Structure:
    """Check a system's form. A part without a name gets its number."""
    named = tuple(str(j + 1) if label is None else label for j, label in enumerate(labels))
    if kind == K_OF_N:
        n = whole_number("n in k-of-n(k,n,part)", n, 1, _MOST_COPIES)
        if len(named) != 1:
            raise InputError("k-of-n takes one part, of which it has n, as in k-of-n(2,3,weibull(2,1000)).")
        return Structure(kind, named, whole_number("k in k-of-n(k,n,part)", k, 1, n), n)
    if not 1 <= len(named) <= _MOST_PARTS:
        raise InputError(f"{kind} takes 1 to {_MOST_PARTS} parts, as in {kind}(weibull(2,1000),exponential(5000)).")
    if twice := [label for label in named if named.count(label) > 1]:
        raise InputError(f"two parts of this {kind} are both called {twice[0]}. Give each a name of its own.")
    return Structure(kind, named)


def is_system(text: Any) -> bool:
    return isinstance(text, str) and bool(_CALL.fullmatch(text))


def parse_system(text: str) -> tuple[Structure, list[str]]:
    """Return its form, and the text of each part."""
    found: Any = _CALL.fullmatch(text)
    if max(np.cumsum([(x == "(") - (x == ")") for x in text])) > notation.MAX_DEPTH:
        raise InputError(f"cannot read {text[:60]!r}: it has too many parts within parts.")
    # The = of a condition in square brackets must not be taken for that after a part's name.
    hidden = re.sub(r"\[[^\[\]]*\]", lambda brackets: brackets[0].replace("=", "\0"), found[2])
    kind, given, counts = found[1].lower(), [(x, own.replace("\0", "=")) for x, own in labelled_arguments(hidden)], {}
    for name in ("k", "n") if kind == K_OF_N else ():
        if not given or not given[0][1].isdigit() or given[0][0] not in (None, "k", "n"):
            raise InputError(f"cannot read {text[:60]!r}. Write, for example, k-of-n(2,3,weibull(2,1000)).")
        label, value = given.pop(0)
        counts[label or name] = int(value)
    return structure_of(kind, [label for label, _ in given], **counts), [own for _, own in given]


def checked_part(part: Any) -> Any:
    if part.traits.repair or getattr(part, "kind", None) == "by-group":
        raise InputError(f"{part.name} is not the life of one unit, so it cannot be a part of a system.")
    if part.traits.real_line and not is_traced(part) and (below := np.ravel(part.cdf(0.0))[0]) > _NEGLIGIBLE:
        raise InputError(
            f"a system starts at age 0, and this {part.name} gives {below:.2%} of the parts a negative life. Use a "
            "family of positive times."
        )
    return part
