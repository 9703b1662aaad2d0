"""The accelerated tests that a `[search]` may choose from, as points of a unit box."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.formulas.parsing import Factor
from jaxcens.formulas.stress import Stress, parse_stress
from jaxcens.models.regression import Regression, formulas_in
from jaxcens.planning.criteria import Criterion
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes import as_scheme
from jaxcens.schemes.levels import Levels
from jaxcens.schemes.stopping import StoppingRule
from jaxcens.studies.fields import check_keys
from jaxcens.support.errors import (
    InputError,
    finite_number,
    located,
    positive_number,
    probability,
    whole_number,
)

_KEYS = ("scheme", "ranges", "levels", "middle", "criterion", "stress", "least_failures")
_MOST_LEVELS = 8


class Region(NamedTuple):
    """A point has each range's values at the levels, and then all the levels' shares but the last.

    `changes` name those of the ranges that are a stress's times of change. A `middle` level lies halfway on `scale`.
    """

    scheme: Any
    ranges: tuple[tuple[str, float, float], ...]
    levels: int
    criterion: Criterion
    least_failures: float
    horizon: float
    changes: tuple[str, ...]
    middle: float = 0
    scale: Factor | None = None

    @property
    def _placed_levels(self) -> int:
        return self.levels - bool(self.middle)

    @property
    def size(self) -> int:
        return self._placed_levels * (len(self.ranges) + 1) - 1

    @property
    def spread_out(self) -> np.ndarray:
        count = self._placed_levels
        places = np.linspace(0.5, 1, count) if count > 1 else np.linspace(0.3, 0.7, len(self.ranges))
        return np.append(np.resize(places, count * len(self.ranges)), 1 / np.arange(count, 1, -1))

    def _halfway(self, ends: Any) -> Any:
        scale: Any = self.scale
        x, goal = ends.mean(), scale(ends).mean()
        for _ in range(8):
            value, slope = jax.jvp(scale, (x,), (jnp.ones_like(x),))
            x = jnp.clip(x - (value - goal) / slope, (9 * ends.min() + x) / 10, (9 * ends.max() + x) / 10)
        return x

    def placed(self, point: Any) -> tuple[Covariates, Any]:
        """The levels' covariates, and what is left of the point."""
        count, xp = self._placed_levels, jnp if is_traced(point) else np
        values = {
            name: low + (high - low) * point[i * count : (i + 1) * count]
            for i, (name, low, high) in enumerate(self.ranges)
        }
        if self.changes:
            values |= zip(self.changes, xp.sort(xp.stack([values[name] for name in self.changes]), axis=0), strict=True)
        if self.middle:
            ((name, ends),) = values.items()
            values[name] = xp.stack([ends[0], self._halfway(ends) if xp is jnp else ends.mean(), ends[1]])
        return Covariates(values), point[len(self.ranges) * count :]

    def scheme_with(self, levels: Sequence[Mapping[str, float]], units: Any, stress: Stress | None) -> Levels:
        """The ranks at which it stops are shared out as the units are."""
        terms, tables = self.scheme.term_values, []
        for level, n in zip(levels, units.tolist(), strict=True):
            ranks = {key: max(round(terms[key] * n / terms["n"]), 1) for key in ("k", "r") if key in terms}
            if len(ranks) == 2:
                ranks["k"] = max(min(ranks["k"], ranks["r"] - 1), 1)
            tables.append({**level, "n": n, **ranks})
        if stress and len(levels) == 1:  # its own numbers can then stand in the stress
            own = {name: float(f"{tables[0].pop(name):.6g}") for name in stress.covariates}
            stress = stress._replace(path=jax.tree.map(lambda x: own.get(x, x), stress.path))
        return Levels(self.scheme, tables, stress and str(stress))


def _ranges(given: Any, truth: Regression, changes: tuple[str, ...]) -> list[tuple[str, float, float]]:
    wanted = [name for name in truth.formulas.wanted if name not in changes]
    if not isinstance(given, Mapping):
        raise InputError("ranges must be a table, such as { temp = [50, 120] }.")
    check_keys(given, tuple(wanted))
    if missing := [name for name in wanted if name not in given]:
        raise InputError(f"ranges lacks {missing[0]}. Add, for example: ranges = {{ {missing[0]} = [50, 120] }}")
    found = []
    for name, ends in given.items():
        numbers = [finite_number(name, x) for x in ends] if isinstance(ends, list | tuple) else []
        if len(numbers) != 2 or numbers[0] >= numbers[1]:
            raise InputError(f"the range of {name} must be two numbers in rising order, not {ends!r}.")
        truth.formulas.check_levels(Covariates({name: np.array(numbers)}))
        found.append((name, numbers[0], numbers[1]))
    return found


def _with_stress(truth: Regression, text: Any) -> tuple[Regression, tuple[str, ...]]:
    """Times of change that are left out become covariates, which the search then places like any other."""
    stress = truth.formulas.stress if text is None else parse_stress(text, open_changes=True)
    if stress is None or stress.kind != "steps" or stress.path[1] or stress.ranks:
        return truth.with_stress(stress), ()
    steps = len(stress.path[0])
    changes = tuple(f"change{i}" for i in range(1, steps)) if steps > 2 else ("change",)
    return truth.with_stress(stress._replace(path=(stress.path[0], changes))), changes


def _horizon(scheme: Any, truth: Regression, ranges: list[tuple[str, float, float]]) -> float:
    """The scheme's last time, or one by which nearly all units would have failed at the first stress."""
    stress, clocks = truth.formulas.stress, [x for key, x in scheme.term_values.items() if key in ("t", "t1", "t2")]
    if clocks or stress is None:
        return float(max(clocks, default=1.0))
    middle = {name: (low + high) / 2 for name, low, high in ranges}
    with own_settings():
        if stress.kind == "ramp":
            return float(truth.under_levels(Covariates(middle), 1).time_at_hazard(jnp.ones(1)).value[0])
        steady = {name: x for name, x in middle.items() if name not in stress.covariates}
        return float(
            truth.at(steady | {stress.variable: middle.get(stress.path[0][0], stress.path[0][0])}).quantile(0.99)
        )


def region_of(search: Any, truth: Any) -> tuple[Region, Regression]:
    """With the truth under the search's stress."""
    if not isinstance(search, Mapping) or "scheme" not in search:
        raise InputError('it must be a table with a scheme, such as scheme = "type1(n=300,t=183)".')
    check_keys(search, _KEYS)
    if not formulas_in(truth).formulas:
        raise InputError('stresses can be placed only for a truth with a model, such as "life ~ arrhenius(temp,C)".')
    if not isinstance(scheme := as_scheme(search["scheme"]), StoppingRule) or not scheme.has_exact_mean_sample:
        raise InputError(
            f"{scheme.name} cannot be shared among levels. Search with a complete, type1, type2 or hybrid scheme, or "
            "compare [[schemes]] with levels of your own."
        )
    if any(factor.is_categorical and factor.variable != truth.formulas.changing for factor in truth.formulas.factors):
        raise InputError("a search places numbers, not the levels of a factor. Compare [[schemes]] instead.")
    truth, changes = _with_stress(truth, search.get("stress"))
    with located("ranges"):
        ranges = _ranges(search.get("ranges", {}), truth, changes)
    horizon = _horizon(scheme, truth, ranges)
    ranges += [(name, horizon / 1000, horizon * 0.999) for name in changes]
    if not ranges:
        raise InputError("there is nothing to search. Leave the changes out of the stress, or name a range in it.")
    terms = max(len(formula.terms) for formula in truth.formulas.formulas)
    usual = 3 if "middle" in search else 1 if truth.formulas.stress else terms
    levels = whole_number("levels", search.get("levels", usual), 1, min(_MOST_LEVELS, scheme.units_on_test))
    criterion = Criterion.of(search.get("criterion", "quantity"))
    least = positive_number("least_failures", search["least_failures"]) if "least_failures" in search else 0.0
    region = Region(scheme, tuple(ranges), levels, criterion, least, horizon, changes)
    if "middle" not in search:
        return region, truth
    scale = next((factor for factor in truth.formulas.factors if factor.variable == ranges[0][0]), None)
    if levels != 3 or len(ranges) != 1 or scale is None:
        raise InputError("middle is for three levels of one steady stress. Set levels = 3, or leave it out.")
    return region._replace(middle=probability("middle", search["middle"]), scale=scale), truth
