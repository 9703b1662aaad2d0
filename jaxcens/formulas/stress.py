"""The notation of a stress that changes with time, and which parameters it moves."""

import itertools
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.families import Family
from jaxcens.families.composite import leaves_of
from jaxcens.families.degradation.base import LIFE
from jaxcens.formulas.parsing import NAME
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, located, look_up, whole_number

_KEYS = {"steps": ["levels", "changes"], "ramp": ["start", "rate"]}
_AT_FAILURES = "at_failures"
_MOST_STEPS = 30


class Stress(NamedTuple):
    """`path` is (levels, changes) or ((start,), (rate,)). An entry is a number, or the name of a covariate.

    Steps that change at the failures of these `ranks` have no times of their own. Each sample supplies them.
    """

    kind: str
    variable: str
    path: tuple[tuple[Any, ...], tuple[Any, ...]]
    ranks: tuple[int, ...] = ()

    @property
    def terms(self) -> dict[str, Any]:
        if self.ranks:
            return {"levels": self.path[0], _AT_FAILURES: self.ranks}
        parts = self.path if self.kind == "steps" else [part[0] for part in self.path]
        return dict(zip(_KEYS[self.kind], parts, strict=True))

    def __str__(self) -> str:
        name = self.variable if re.fullmatch(NAME, self.variable) else f"`{self.variable}`"
        return notation.write(self.kind, self.terms).replace("(", f"({name},", 1)

    @property
    def covariates(self) -> list[str]:
        return [x for part in self.path for x in part if isinstance(x, str)]

    def path_at(self, table: Covariates) -> Any:
        path = (self.path[0], (np.nan,) * len(self.ranks)) if self.ranks else self.path
        return jax.tree.map(lambda x: table.column(x) if isinstance(x, str) else x, path)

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


def _ranks(call: notation.Call) -> tuple[int, ...]:
    if _AT_FAILURES not in call.kwargs:
        return ()
    given = call.kwargs.pop(_AT_FAILURES)
    ranks = tuple(whole_number(_AT_FAILURES, x, 1) for x in (given if isinstance(given, list) else [given]))
    if call.name != "steps" or "changes" in call.kwargs or len(call.args) > 1:
        raise InputError(f"{_AT_FAILURES} is for steps, and takes the place of their changes. Give one of the two.")
    if not ranks or any(a >= b for a, b in itertools.pairwise(ranks)):
        raise InputError(f"{_AT_FAILURES} counts the failures from the test's start, so it must rise, as in [5,12].")
    return ranks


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
        ranks = _ranks(call)
        terms: dict[str, Any] = {"changes": []} | notation.bind(
            keys, call.args, call.kwargs, (open_changes or bool(ranks)) and kind == "steps"
        )
        listed = [terms[key] if isinstance(terms[key], list) else [terms[key]] for key in keys]
        first, second = (
            tuple(x if isinstance(x, str) else finite_number(key, x) for x in part)
            for key, part in zip(keys, listed, strict=True)
        )
        if kind == "ramp" and not len(first) == len(second) == 1:
            raise InputError("start and rate are one number each.")
        matched = len(ranks or second) == len(first) - 1 or (open_changes and not (ranks or second))
        if kind == "steps" and not (matched and 2 <= len(first) <= _MOST_STEPS):
            raise InputError(f"give 2 to {_MOST_STEPS} levels, and one time of change fewer.")
    return Stress(kind, found[2].strip("`"), (first, second), ranks)


def life_parameter(family: type[Family]) -> str | None:
    if family.traits.degradation:
        return LIFE
    return next((name for name in ("scale", "mu") if name in family.parameters), None)


def life_parameters(family: Any) -> list[str | None]:
    """Return that of each of its leaves, under the whole's name for it."""
    return [leaf.names.get(life_parameter(leaf.family) or "") for leaf in leaves_of(family)]
