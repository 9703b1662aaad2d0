"""The lifetime families, by class or by name."""

from typing import Any

from jaxcens.families import catalogue
from jaxcens.families.base import Family
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, look_up

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in vars(catalogue).values()
    if isinstance(family, type) and issubclass(family, Family)
}
# The families that `compare` tries unless it is told others.
_COMMON = (
    "weibull exponential rayleigh lognormal loglogistic gamma inverse-weibull generalized-exponential half-logistic"
)
COMMON = tuple(FAMILIES[name] for name in _COMMON.split())


def as_family(family: Any) -> type[Family]:
    if isinstance(family, type) and issubclass(family, Family):
        if not family.parameters:
            raise InputError(f"{family.__name__} declares no parameter. Add one, such as: scale = jc.positive()")
        family._check_runs()
        return family
    if isinstance(family, Family):
        raise InputError(f"give the family, {type(family).__name__}, without values. To hold one known, use fix=.")
    if isinstance(family, str) and family.rstrip().endswith(")"):
        raise InputError(f"give the family in {family!r} without values. To hold one known, use --fix NAME=VALUE.")
    if user_code.is_reference(family):
        return as_family(user_code.load(family, Family)[0])
    return look_up("distribution", family.strip().lower() if isinstance(family, str) else family, FAMILIES)


def as_distribution(dist: Any) -> Family:
    if isinstance(dist, Family):
        return dist
    if not isinstance(dist, str):
        raise InputError(f"expected a distribution with values, such as jc.Weibull(shape=2, scale=80), not {dist!r}.")
    family, call = user_code.load(dist, Family) if user_code.is_reference(dist) else (None, notation.parse(dist))
    return as_family(family or call.name)(*call.args, **call.kwargs)
