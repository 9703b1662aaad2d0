"""A degradation test whose units each have random effects, and so are each a level of their own."""

import dataclasses
from typing import Any

import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.schemes.base import Scheme
from jaxcens.schemes.levels import Levels
from jaxcens.support.errors import InputError

_MOST_UNITS = 10_000


class EachUnit(Levels):
    """It is written as the scheme that it was made from."""

    whole: Scheme

    @property
    def term_values(self) -> dict[str, Any]:
        return self.whole.term_values

    def __str__(self) -> str:
        return str(self.whole)

    __repr__ = __str__


def with_each_unit(scheme: Any, variable: str) -> Scheme:
    """Number the units under this name, unless the scheme's levels give it already."""
    if variable.lower() in map(str.lower, scheme.table.values) or any(x.destructive for x in scheme.parts):
        return scheme  # type: ignore[no-any-return]
    if (total := sum(sizes := [part.n for part in scheme.parts])) > _MOST_UNITS:
        raise InputError(f"a test can be simulated with random effects for at most {_MOST_UNITS:,} units.")
    ones = [dataclasses.replace(x, n=1, times=x.times if x.every is None else None) for x in scheme.parts]
    table = scheme.table.mapped(lambda x: x.repeat(np.array(sizes)))
    table = Covariates(table.values | {variable: np.arange(1.0, total + 1)}, table.labels)
    made = EachUnit.of_parts([one for one, n in zip(ones, sizes, strict=True) for _ in range(n)], table)
    vars(made)["whole"] = scheme
    return made
