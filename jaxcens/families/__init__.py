"""The lifetime families, by class or by name."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from jaxcens.families import recipes, systems
from jaxcens.families.base import Family
from jaxcens.families.catalogue import FAMILIES
from jaxcens.families.degradation import DEGRADATION
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, look_up

# A family's class or its name, and one of its members or that in the notation.
FamilyLike: TypeAlias = type[Family] | str
DistributionLike: TypeAlias = Family | str
# The families that `compare` tries unless it is told others.
_COMMON = (
    "weibull exponential rayleigh lognormal loglogistic gamma inverse-weibull generalized-exponential half-logistic"
)
_BY_NAME = FAMILIES | DEGRADATION
COMMON = tuple(FAMILIES[name] for name in _COMMON.split())


def as_family(family: Any) -> type[Family]:
    if systems.is_system(family) or (isinstance(family, type) and issubclass(family, systems.System)):
        raise InputError(
            "a system's life alone does not tell its parts apart, so it is not fitted. Fit each part and give the fits "
            "to evaluate; or name a family to fit, such as weibull or competing(weibull)."
        )
    if isinstance(family, type) and issubclass(family, Family):
        if not family.parameters:
            raise InputError(f"{family.__name__} declares no parameter. Add one, such as: scale = jc.positive()")
        family._check_runs()
        return family
    if isinstance(family, Family):
        raise InputError(f"give the family, {type(family).__name__}, without values. To hold one known, use fix=.")
    if recipes.is_recipe(family):
        if isinstance(found := recipes.parse(family, _family_or_member), Family):
            raise InputError(f"give the family in {family!r} without values. To hold one known, use --fix NAME=VALUE.")
        return found
    if isinstance(family, str) and family.rstrip().endswith(")"):
        raise InputError(f"give the family in {family!r} without values. To hold one known, use --fix NAME=VALUE.")
    if user_code.is_reference(family):
        return as_family(user_code.load(family, Family)[0])
    return look_up("distribution", family.strip().lower() if isinstance(family, str) else family, _BY_NAME)


def as_distribution(dist: Any) -> Family:
    if isinstance(dist, Family):
        return dist
    if type(dist).__module__.startswith("numpyro."):
        raise InputError(f"this is NumPyro's {type(dist).__name__}. Make a family of its class with jc.from_numpyro.")
    if not isinstance(dist, str):
        raise InputError(f"expected a distribution with values, such as jc.Weibull(shape=2, scale=80), not {dist!r}.")
    if systems.is_system(dist):
        structure, parts = systems.parse_system(dist)
        return systems.System.of(structure, [systems.checked_part(as_distribution(part)) for part in parts])
    if ".json" in dist.lower():
        raise InputError(f"{dist} is a saved fit. Only the command evaluate takes one in place of a distribution.")
    if recipes.is_recipe(dist):
        if not isinstance(found := recipes.parse(dist, _family_or_member), Family):
            raise InputError(f"give each part of {dist!r} its values, as in weibull(shape=2,scale=80).")
        return found
    family, call = user_code.load(dist, Family) if user_code.is_reference(dist) else (None, notation.parse(dist))
    return as_family(family or call.name)(*call.args, **call.kwargs)


def _family_or_member(given: Any) -> Any:
    if recipes.is_recipe(given):
        return recipes.parse(given, _family_or_member)
    has_values = isinstance(given, Family) or (isinstance(given, str) and given.rstrip().endswith(")"))
    found = as_distribution(given) if has_values else as_family(given)
    if isinstance(found, systems.System):
        raise InputError("a system can be a part only of another system.")
    if found.traits.degradation:
        raise InputError(
            f"{found.name} is fitted to measurements of one kind of wear, so it cannot be a part of another."
        )
    return found


def competing(
    causes: FamilyLike | Mapping[str, FamilyLike | Family] | None = None,
    /,
    *,
    masking: float = 0.0,
    copula: str | None = None,
    dependence: ArrayLike | None = None,
    **named: FamilyLike | Family,
) -> Any:
    """Combine causes of failure, of which a unit fails by the first (Cox 1959).

    The survivals of independent causes multiply: S(t) = S₁(t) S₂(t) ... Otherwise a copula joins them.

    Args:
        causes: One family for every cause in the data, or a dict with each cause's own.
        masking: The chance that the cause of a simulated failure is not seen.
        copula: "clayton", "gumbel" or "frank", for causes that depend on each other.
        dependence: That copula's usual parameter. A distribution needs it, and a family does not.
        **named: Each cause's own family, by keyword.

    Returns:
        A family; or, given distributions in place of families, a distribution.

    Examples:
        >>> import jaxcens as jc
        >>> life = jc.competing(seal=jc.Exponential(scale=100.0), wear=jc.Exponential(scale=150.0))
        >>> round(float(life.mean()))
        60
    """
    if copula is not None and not recipes.is_copula(copula):  # a cause may have either of these names
        named, copula = named | {"copula": copula}, None
    if isinstance(dependence, str | type | Family):
        named, dependence = named | {"dependence": dependence}, None  # type: ignore[dict-item]
    given: Any = causes if isinstance(causes, Mapping) else {} if causes is None else {None: causes}
    parts = {k if k is None else str(k): _family_or_member(x) for k, x in {**given, **named}.items()}
    return recipes.competing(parts, masking, copula, dependence)


def by_group(groups: Mapping[str, FamilyLike | Family] | None = None, /, **named: FamilyLike | Family) -> Any:
    """Give each group a family of its own, as for a strength and the stress on it.

    Args:
        groups: A dict from each group's label to its family.
        **named: The same, by keyword.

    Returns:
        A family; or, given distributions in place of families, a distribution. `part(label)` gives one group's.

    Examples:
        >>> import jaxcens as jc
        >>> jc.by_group(strength=jc.Weibull, stress=jc.Exponential).name
        'by-group(strength=weibull,stress=exponential)'
    """
    return recipes.by_group({str(k): _family_or_member(x) for k, x in {**(groups or {}), **named}.items()})


def tampered(life: FamilyLike | DistributionLike, kind: str, changes: ArrayLike, acceleration: Any = None) -> Any:
    """Make the family, or the distribution, of lives on a step-stress test in which each step has one factor.

    Under "rate", the factor multiplies the hazard (Bhattacharyya and Soejoeti 1989). Under "life", it divides the life
    that is left (DeGroot and Goel 1979).

    Args:
        life: The family or the distribution of life under the first stress.
        kind: "rate" or "life".
        changes: The time at which the stress rises, or a list of them.
        acceleration: For a distribution: each later step's factor, beside the first step.

    Returns:
        A family, or with values a distribution. A quantity such as `mean[use]` is of the first stress alone.

    Examples:
        >>> import jaxcens as jc
        >>> round(float(jc.tampered(jc.Exponential(1.0), "rate", 1.0, acceleration=3.0).cumulative_hazard(2.0)), 4)
        4.0
    """
    name = look_up("kind of tampering", kind, {x.removeprefix("tampered-"): x for x in recipes.TAMPERED})
    return recipes.tampered(_family_or_member(life), name, changes, acceleration)


def mixture(*parts: FamilyLike | Family, weights: ArrayLike | None = None) -> Any:
    """Combine several kinds of unit into one population: S(t) = w₁ S₁(t) + w₂ S₂(t) + ...

    Args:
        *parts: Two to five families or distributions. A fit puts them in the order of their medians.
        weights: Each part's share of the units. Distributions need them, and families do not.

    Returns:
        A family; or, given distributions and weights, a distribution.

    Examples:
        >>> import jaxcens as jc
        >>> list(jc.mixture(jc.Exponential, jc.Weibull).parameters)
        ['weight[1]', 'scale[1]', 'shape[2]', 'scale[2]']
    """
    return recipes.mixture(list(map(_family_or_member, parts)), weights)


def limited(part: FamilyLike | Family, fraction: ArrayLike | None = None) -> Any:
    """Make a population of which only a fraction p can ever fail: S(t) = 1 - p + p S₁(t) (Meeker 1987).

    Args:
        part: The family or distribution of the units that can fail.
        fraction: The value of p. A distribution needs it, and a family does not.

    Returns:
        A family; or, given a distribution and a fraction, a distribution.

    Examples:
        >>> import jaxcens as jc
        >>> float(jc.limited(jc.Exponential(scale=1.0), fraction=0.25).reliability(100.0))
        0.75
    """
    return recipes.limited(_family_or_member(part), fraction)


def repaired(life: FamilyLike | DistributionLike, repair: str, q: ArrayLike | None = None) -> Any:
    """Make the family, or the distribution, of a system whose repairs make it younger (Kijima 1989).

    A gap x between repairs takes the virtual age v to 0 under "perfect", to v + qx under "kijima1", and to q(v + x)
    under "kijima2". Under "minimal" the age stays as it is, so `life` itself comes back.

    Args:
        life: The family or the distribution of a new system's time to its first repair.
        repair: The kind of repair.
        q: For a distribution under Kijima's repairs: from 0, as good as new, to 1, as bad as old.

    Returns:
        A family, or with values a distribution, to fit to repairs or to simulate under the scheme `Repairs`.

    Examples:
        >>> import jaxcens as jc
        >>> list(jc.repaired(jc.Weibull, "kijima1").parameters)
        ['q', 'shape', 'scale']
    """
    return recipes.repaired(_family_or_member(life), repair, q)


def built_in(name: str) -> type[Family] | None:
    """The family that a saved file names, unless any of it is a user's. This never runs a file."""

    def known(text: str) -> Any:
        return recipes.parse(text, known) if recipes.is_recipe(text) else look_up("distribution", text, FAMILIES)

    if not recipes.is_recipe(name):
        return _BY_NAME.get(name)
    try:
        return known(name)  # type: ignore[no-any-return]
    except InputError:
        return None
