"""Random effects: up to three normal ones for each lot, on parameters or on their slopes.

The effects are Lz, for standard normals z and a lower triangular L. Each entry of L is one more coefficient of its
effect's formula, and the likelihood is the same when a column of L changes its sign. So a spread of 0 and a correlation
of 1 are ordinary maxima, which Newton's method reaches as it does any other (Bates and others 2015). Users see the
standard deviations and the correlations, which take the places of L's diagonal and of its other entries.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written
from jaxcens.formulas.parsing import Term, term_name
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError

MOST_EFFECTS = 3
# It keeps a length smooth at 0, and is a power of two so that taking it off again is exact.
_NUDGE = 2.0**-40


class Effect(NamedTuple):
    """The effect of each value of a `variable` on a `parameter`, or on its slope in a `term`."""

    parameter: str
    variable: str
    term: Term = ()

    @property
    def name(self) -> str:
        """The name of its standard deviation."""
        return f"{self.parameter}.sd({f'{term_name(self.term)}|' * bool(self.term)}{self.variable})"

    @property
    def label(self) -> str:
        return f"{self.parameter}.{term_name(self.term)}" if self.term else self.parameter


def entry_names(effects: Sequence[Effect]) -> dict[tuple[int, int], str]:
    """For each place in L, return the name of the standard deviation or the correlation that is reported for it."""
    return {
        (i, j): one.name if i == j else f"correlation({other.label},{one.label})"
        for i, one in enumerate(effects)
        for j, other in enumerate(effects[: i + 1])
    }


def spread_of(row: Sequence[Any]) -> Any:
    """Return an effect's standard deviation from its row of L, which ends on the diagonal.

    The first effect's keeps its sign, so that it is smooth through 0.
    """
    if len(row) == 1:
        return row[0]
    return jnp.sqrt(sum(x**2 for x in row[:-1]) + (row[-1] + _NUDGE) ** 2) - _NUDGE


def angle_between(one: Sequence[Any], other: Sequence[Any]) -> Any:
    """Return the arcsine of two effects' correlation, from their rows of L. Unlike that, it has a slope at ±1."""
    pairs = list(itertools.zip_longest(one, other, fillvalue=0.0))
    areas = [a[0] * b[1] - a[1] * b[0] for a, b in itertools.combinations(pairs, 2)]
    return jnp.arctan2(sum(a * b for a, b in pairs), jnp.abs(spread_of(areas[::-1])))


def as_reported(effects: Sequence[Effect], entries: Mapping[str, Any], is_partial: bool = False) -> dict[str, Any]:
    """Return the standard deviations and the correlations, from L's entries by their `entry_names`.

    If it `is_partial`, the third correlation is that which is left given the first effect.
    """
    names = entry_names(effects)
    rows = [[entries[names[i, j]] for j in range(i + 1)] for i in range(len(effects))]
    return {
        name: spread_of(rows[i]) if i == j else jnp.sin(angle_between(*(rows[k][j * is_partial :] for k in (j, i))))
        for (i, j), name in names.items()
    }


def as_entries(effects: Sequence[Effect], values: Mapping[str, Any], is_partial: bool = False) -> dict[str, Any]:
    """Undo `as_reported`."""
    names = entry_names(effects)
    unit: dict[tuple[int, int], Any] = {}
    for (i, j), name in names.items():
        left = jnp.sqrt(jnp.maximum(1 - sum(unit[i, k] ** 2 for k in range(j)), _NUDGE**2))
        if i == j or is_partial:
            unit[i, j] = left * (1 if i == j else values[name])
        else:
            unit[i, j] = jnp.clip(
                (values[name] - sum(unit[i, k] * unit[j, k] for k in range(j))) / unit[j, j], -left, left
            )
    return {name: values[names[i, i]] * unit[i, j] if i else values[name] for (i, j), name in names.items()}


def check_correlations(effects: Sequence[Effect], values: Mapping[str, Any]) -> None:
    correlations = {name: values[name] for (i, j), name in entry_names(effects).items() if i != j}
    if len(correlations) == MOST_EFFECTS and not is_traced(correlations):
        a, b, c = correlations.values()
        if np.any(1 + 2 * a * b * c - a**2 - b**2 - c**2 < -1e-9):
            raise InputError(f"no three effects have the correlations {a}, {b} and {c}. Make them weaker.")


def check_held(effects: Sequence[Effect], fixed: Mapping[str, Any]) -> None:
    """Refuse to hold what is not one entry of L."""
    names = entry_names(effects)
    for (i, j), name in ((place, name) for place, name in names.items() if name in fixed):
        if i != j and (fixed[name] != 0 or (j and not {names[1, 0], names[2, 0]} & fixed.keys())):
            first = f", and only with {names[1, 0]} or {names[2, 0]}" * bool(j)
            raise InputError(f"{name} can be fixed only at 0{first}. Otherwise leave it free.")
        own = [x for (k, other), x in names.items() if k != other and (k == i or (other == i and not fixed[name]))]
        if i == j and (free := [x for x in own if x not in fixed]):
            raise InputError(f"to fix {name}, fix {' and '.join(free)} at 0 too.")


def lots_in(table: Covariates, variable: str) -> tuple[tuple[Any, ...], Any]:
    """The lots' labels, and each level's place among them."""
    codes, labels = table.column(variable), table.labels_of(variable)
    if is_traced(codes):
        if not labels:
            raise InputError(f"(1|{variable}) needs plain values. Keep the covariates outside jit, grad and vmap.")
        return labels, codes.astype(jnp.int32)
    distinct, index = np.unique(codes, return_inverse=True)
    return tuple(labels[int(x)] if labels else float(x) for x in distinct), index.astype(np.int32)


def require_several(labels: tuple[Any, ...], variable: str) -> None:
    if len(labels) == 1:
        raise InputError(
            f"every unit has {variable}={written(labels[0])}, and one lot cannot show how lots differ. Add a second, "
            f"or leave (1|{variable}) out."
        )
