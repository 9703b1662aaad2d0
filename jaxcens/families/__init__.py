"""The lifetime families, by class or by name."""

from typing import Any

from jaxcens import notation
from jaxcens.errors import InputError, look_up
from jaxcens.families.base import Family
from jaxcens.families.exponential import Exponential
from jaxcens.families.rayleigh import Rayleigh
from jaxcens.families.weibull import Weibull

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Weibull, Exponential, Rayleigh)}


def as_family(family: Any) -> type[Family]:
    if isinstance(family, type) and issubclass(family, Family):
        return family
    if isinstance(family, Family):
        raise InputError(f"give the family, {type(family).__name__}, without values. To hold one known, use fix=.")
    if isinstance(family, str) and "(" in family:
        raise InputError(f"give the family in {family!r} without values. To hold one known, use --fix NAME=VALUE.")
    return look_up("distribution", family.strip().lower() if isinstance(family, str) else family, FAMILIES)


def as_distribution(dist: Any) -> Family:
    if isinstance(dist, Family):
        return dist
    if not isinstance(dist, str):
        raise InputError(f"expected a distribution with values, such as jc.Weibull(shape=2, scale=80), not {dist!r}.")
    call = notation.parse(dist)
    return as_family(call.name)(*call.args, **call.kwargs)
