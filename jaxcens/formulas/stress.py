"""The notation of a stress that changes with time, and which parameters it moves."""

import itertools
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.families import Family
from jaxcens.families.composite import leaves_of
from jaxcens.formulas.parsing import NAME
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, located, look_up

_KEYS = {"steps": ["levels", "changes"], "ramp": ["start", "rate"]}
_MOST_STEPS = 30


class Stress(NamedTuple):
    """`path` is (levels, changes) or ((start,), (rate,)). An entry is a number, or the name of a covariate."""

    kind: str
    variable: str
    path: tuple[tuple[Any, ...], tuple[Any, ...]]

    def __str__(self) -> str:
        parts = self.path if self.kind == "steps" else [part[0] for part in self.path]
        name = self.variable if re.fullmatch(NAME, self.variable) else f"`{self.variable}`"
        return notation.write(self.kind, dict(zip(_KEYS[self.kind], parts, strict=True))).replace("(", f"({name},", 1)

    @property
    def covariates(self) -> list[str]:
        return [x for part in self.path for x in part if isinstance(x, str)]

    def path_at(self, table: Covariates) -> Any:
        return jax.tree.map(lambda x: table.column(x) if isinstance(x, str) else x, self.path)

    def check(self, path: Any) -> None:
        if self.kind == "ramp" and np.any(path[1][0] == 0):
            raise InputError(f"{self}: a ramp's rate must not be 0. For a steady stress, use a column.")
        if self.kind == "steps" and any(np.any(a >= b) for a, b in itertools.pairwise([0, *path[1]])):
            raise InputError(f"{self}: the changes must be times above 0, in rising order.")

    def values(self, path: Any, horizon: Any) -> list[Any]:
        """Stresses that stand for the whole path, up to a time."""
        if self.kind == "steps":
            return list(path[0])
        return [path[0][0] + path[1][0] * share * horizon for share in (0.25, 0.5, 0.75, 1.0)]


def parse_stress(text: Any, open_changes: bool = False) -> Stress:
    """With `open_changes`, a search is to find the times of change, so they may be left out."""
    found = re.fullmatch(rf"\s*(\w+)\s*\(\s*({NAME})\s*,(.*)", text, re.DOTALL) if isinstance(text, str) else None
    if not found:
        raise InputError(
            f"cannot read the stress {text!r}. Write steps(volts,levels=[10,20],changes=[5]) or "
            "ramp(volts,start=0,rate=2)."
        )
    kind, call = found[1].lower(), notation.parse(f"{found[1]}({found[3]}")
    with located(kind):
        keys = look_up("kind of stress", kind, _KEYS)
        terms: dict[str, Any] = {"changes": []} | notation.bind(
            keys, call.args, call.kwargs, open_changes and kind == "steps"
        )
        listed = [terms[key] if isinstance(terms[key], list) else [terms[key]] for key in keys]
        first, second = (
            tuple(x if isinstance(x, str) else finite_number(key, x) for x in part)
            for key, part in zip(keys, listed, strict=True)
        )
        if kind == "ramp" and not len(first) == len(second) == 1:
            raise InputError("start and rate are one number each.")
        matched = len(second) == len(first) - 1 or (open_changes and not second)
        if kind == "steps" and not (matched and 2 <= len(first) <= _MOST_STEPS):
            raise InputError(f"give 2 to {_MOST_STEPS} levels, and one time of change fewer.")
    return Stress(kind, found[2].strip("`"), (first, second))


def life_parameter(family: type[Family]) -> str | None:
    return next((name for name in ("scale", "mu") if name in family.parameters), None)


def life_parameters(family: Any) -> list[str | None]:
    """Return that of each of its leaves, under the whole's name for it."""
    return [leaf.names.get(life_parameter(leaf.family) or "") for leaf in leaves_of(family)]
