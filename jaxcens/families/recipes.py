"""From `competing(...)`, `mixture(...)` and `limited(...)` to a family, or with values to a distribution."""

import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcens.data.causes import MOST_CAUSES
from jaxcens.families.base import Family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.causes import EVERY_CAUSE, Competing
from jaxcens.families.composite import Composite, Recipe, leaves_of, made
from jaxcens.families.copulas import COPULAS, DEPENDENCE
from jaxcens.families.mixtures import Limited, Mixture
from jaxcens.families.tampered import TAMPERED, USE
from jaxcens.families.virtual_age import REPAIRED
from jaxcens.runtime.tracing import is_traced
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, look_up, positive_number

_CALL = re.compile(
    rf"\s*(competing|mixture|limited|by-group|{'|'.join([*REPAIRED, *TAMPERED])})\s*(?:\((.*)\))?\s*",
    re.IGNORECASE | re.DOTALL,
)
_KEY = re.compile(r'\s*(?:("(?:[^"\\]|\\.)*")|([^=(),"]+?))\s*=')
_EXAMPLES = "competing(weibull), competing(seal=weibull,wear=lognormal), mixture(weibull,weibull) or limited(weibull)"
_MOST_PARTS = 5
_MOST_GROUPS = 8
_MOST_BRACKETS = 200
# The keys that take numbers. Any other names a part.
_NUMBERS = {
    "competing": ("masking", DEPENDENCE),
    "mixture": ("weights",),
    "limited": ("fraction",),
    **dict.fromkeys(REPAIRED, ("q",)),
    **dict.fromkeys(TAMPERED, ("changes", "acceleration")),
}


def is_recipe(text: Any) -> bool:
    return isinstance(text, str) and bool(_CALL.fullmatch(text))


def _built(kind: type[Composite], labels: Sequence[str], parts: Sequence[Any], own: Any, masking: float = 0.0) -> Any:
    """`own` has the values of its own parameters, or is None."""
    members = [isinstance(part, Family) for part in parts]
    families = tuple(type(part) if isinstance(part, Family) else part for part in parts)
    family = made(Recipe(kind.kind, tuple(labels), families, masking=masking))
    if not any(members) and not own:
        return family
    if not all(members) or own is None:
        names = [x for x in kind._own_parameters(family.recipe) if kind is not ByGroup]
        wanted = ", and the weights" if kind is Mixture else f", and the {names[0]}" if names else ""
        raise InputError(
            f"for a distribution, {kind.kind} needs the values of every part{wanted}. A family needs none."
        )
    values = {
        family.called(family.recipe, j, name): x
        for j, part in enumerate(parts)
        for name, x in part.parameter_values.items()
    }
    return family(**own, **values)


def is_copula(name: Any) -> bool:
    return isinstance(name, str) and name.strip().lower() in COPULAS


def competing(parts: Mapping[Any, Any], masking: Any, copula: str | None = None, dependence: Any = None) -> Any:
    """A part without a label stands for every cause in the data."""
    kind = Competing if copula is None else COPULAS[copula.strip().lower()]
    if copula is None and dependence is not None:
        raise InputError(f"a dependence needs a copula: {', '.join(COPULAS)}.")
    if not 0 <= (masking := finite_number("masking", masking)) < 1:
        raise InputError(f"masking is a chance below 1, not {masking:g}.")
    if list(parts) == [None] and not isinstance(parts[None], Family):
        return made(Recipe(kind.kind, (EVERY_CAUSE,), (parts[None],), masking=masking))
    if None in parts or not 2 <= len(parts) <= MOST_CAUSES:
        raise InputError(
            f"competing takes one family for all causes, or 2 to {MOST_CAUSES} causes that each have a name, as in "
            "competing(seal=weibull,wear=lognormal)."
        )
    own = {} if copula is None else None if dependence is None else {DEPENDENCE: dependence}
    return _built(kind, list(parts), list(parts.values()), own, masking)


def by_group(parts: Mapping[Any, Any]) -> Any:
    if None in parts or not 2 <= len(parts) <= _MOST_GROUPS:
        raise InputError(f"by-group takes 2 to {_MOST_GROUPS} groups by name, as in by-group(A=weibull,B=lognormal).")
    return _built(ByGroup, list(parts), list(parts.values()), {})


def tampered(part: Any, kind: str, changes: Any, acceleration: Any = None) -> Any:
    times = [positive_number("each of changes", x) for x in np.ravel(np.array(changes, object))]
    if not times or np.any(np.diff(times) <= 0) or part.traits.real_line:
        raise InputError(
            f"{kind} needs a family of positive times, and rising changes, as in {kind}(weibull,changes=5)."
        )
    labels, own = [USE, *map(notation.write_value, times)], None
    if acceleration is not None:
        names = list(TAMPERED[kind]._own_parameters(Recipe(kind, tuple(labels), ())))
        values = acceleration if isinstance(acceleration, list | tuple) else [acceleration]
        if len(values) != len(names):
            raise InputError(f"{kind} needs one acceleration for each of its {len(names)} changes.")
        own = dict(zip(names, values, strict=True))
    return _built(TAMPERED[kind], labels, [part], own)


def mixture(parts: Sequence[Any], weights: Any) -> Any:
    if not 2 <= len(parts) <= _MOST_PARTS:
        raise InputError(f"a mixture has 2 to {_MOST_PARTS} parts, as in mixture(weibull,weibull).")
    if weights is not None:
        is_whole = np.shape(weights)[:1] == (len(parts),) if not is_traced(weights) else len(weights) == len(parts)
        if not is_whole or not (is_traced(weights) or np.allclose(np.sum(weights, 0), 1, 0, 1e-6)):
            raise InputError(f"weights must be {len(parts)} numbers that add up to 1, not {weights!r}.")
        weights = {f"weight[{j + 1}]": weights[j] for j in range(len(parts) - 1)}
    return _built(Mixture, [str(j + 1) for j in range(len(parts))], parts, weights)


def limited(part: Any, fraction: Any) -> Any:
    return _built(Limited, ["affected"], [part], None if fraction is None else {"fraction": fraction})


def repaired(part: Any, repair: Any, q: Any = None) -> Any:
    """Under minimal repair, which is the default, it is the part itself."""
    kind: Any = look_up("kind of repair", "minimal" if repair is None else repair, {"minimal": None, **REPAIRED})
    if q is not None and "kijima" not in str(repair):
        raise InputError(f"q is for the repairs kijima1 and kijima2, not {repair}. Leave it out.")
    if kind is None:
        return part
    if part.traits.real_line:
        raise InputError(f"a system's ages begin at 0, and the {part.name}'s do not. Use a family of positive times.")
    return _built(kind, ["system"], [part], {"q": q} if q is not None else {} if repair == "perfect" else None)


def labelled_arguments(text: str) -> Iterator[tuple[str | None, str]]:
    """A label may be any text, in double quotes if need be, so this is not the usual notation."""
    at = 0
    while at < len(text):
        key = _KEY.match(text, at)
        at = first = key.end() if key else at
        depth = 0
        while at < len(text) and (depth or text[at] != ","):
            depth, at = depth + (text[at] in "([") - (text[at] in ")]"), at + 1
        try:
            yield key and (json.loads(key[1]) if key[1] else key[2]), text[first:at].strip()  # type: ignore[misc]
        except json.JSONDecodeError:
            raise InputError(f"cannot read the quoted label in {text!r}.") from None
        at += 1


def parse(text: str, family_or_member: Callable[[str], Any]) -> Any:
    if (
        text.count("(") > _MOST_BRACKETS
        or max(itertools.accumulate((x == "(") - (x == ")") for x in text)) > notation.MAX_DEPTH
    ):
        raise InputError(f"cannot read {text[:60]!r}: it has too many parts within parts.")
    found: Any = _CALL.fullmatch(text)
    kind, copula = found[1].lower(), None
    parts: list[tuple[Any, Any]] = []
    numbers: dict[str, Any] = {}
    for key, value in labelled_arguments(found[2] or ""):
        if key in _NUMBERS.get(kind, ()) and not value[:1].isalpha():
            numbers |= notation.parse(f"{kind}({key}={value})").kwargs
        elif (kind, key) == ("competing", "copula") and (is_copula(value) or None in dict(parts)):
            copula = look_up("copula", value.lower(), COPULAS).kind
        else:
            parts.append((key, family_or_member(value)))
    if kind in ("competing", "by-group") and len(dict(parts)) == len(parts):
        if kind == "by-group":
            return by_group(dict(parts))
        return competing(dict(parts), numbers.get("masking", 0.0), copula, numbers.get(DEPENDENCE))
    if any(key for key, _ in parts) or (kind != "mixture" and len(parts) != 1) or kind == "competing":
        raise InputError(f"cannot read {text!r}. Write {_EXAMPLES}.")
    families = [part for _, part in parts]
    if kind in REPAIRED:
        return repaired(families[0], kind, numbers.get("q"))
    if kind in TAMPERED:
        return tampered(families[0], kind, numbers.get("changes", ()), numbers.get("acceleration"))
    return (
        mixture(families, numbers.get("weights"))
        if kind == "mixture"
        else limited(families[0], numbers.get("fraction"))
    )


def for_groups(family: Any, groups: Sequence[str]) -> Any:
    """A family for each group, in the order of these. Groups that are only numbered take the parts in their order."""
    if not issubclass(family, ByGroup):
        return family
    recipe = family.recipe
    if set(recipe.labels) == set(groups):
        parts = dict(zip(recipe.labels, recipe.parts, strict=True))
        return made(recipe._replace(labels=tuple(groups), parts=tuple(map(parts.get, groups))))
    if list(groups) != [str(g + 1) for g in range(len(recipe.labels))]:
        found = f"the groups are {', '.join(groups)}" if groups else "there are no groups"
        raise InputError(f"{family.name} is for {', '.join(recipe.labels)}, and {found}. Give each group one family.")
    return family


def member_for_groups(dist: Any, groups: Sequence[str]) -> Any:
    if not isinstance(dist, ByGroup):
        return dist
    family = for_groups(type(dist), groups)
    return family.from_unchecked(**dist.parameter_values | family.group_numbers())


def _with_parts(family: Any, change: Callable[[Any], Any]) -> Any:
    return made(family.recipe._replace(parts=tuple(map(change, family.recipe.parts))))


def with_tied(family: Any, names: Collection[Any]) -> Any:
    """With those of these names that are its parts' parameters made common to the parts, at every depth."""
    if not issubclass(family, Composite):
        return family
    family = _with_parts(family, lambda part: with_tied(part, names))
    if len((recipe := family.recipe).parts) < 2:
        return family
    own = dict.fromkeys(name for part in recipe.parts for name in part.parameters)
    return made(recipe._replace(tied=tuple(name for name in own if name in names or name in recipe.tied)))


def for_causes(family: Any, causes: Sequence[str], masking: float | None = None) -> Any:
    """With the causes of these data first, in their order and spelling."""
    if not family.traits.causes:
        return family
    if not family.parts_are_causes:
        return _with_parts(family, lambda part: for_causes(part, causes, masking))
    recipe = family.recipe
    if recipe.labels == (EVERY_CAUSE,):
        if len(causes) < 2:
            has = f"only the cause {causes[0]!r}" if causes else "no causes"
            raise InputError(
                f"{family.name} needs two causes, and the data have {has}. Name their column with --cause."
            )
        parts = dict.fromkeys(causes, recipe.parts[0])
    else:
        spelt = {cause.lower(): cause for cause in causes} | {cause: cause for cause in causes}
        named = {spelt.get(label) or spelt.get(label.lower(), label): x for label, x in zip(*recipe[1:3], strict=True)}
        if strangers := [cause for cause in causes if cause not in named]:
            raise InputError(f"the data have the cause {strangers[0]!r}, which {family.name} lacks. Give it a family.")
        parts = {cause: named[cause] for cause in causes} | named
    # Classes are cached by an equal recipe, and checkpoints hash its text, so 0 must always be written the same way.
    masking = recipe.masking if masking is None else float(masking)
    return made(recipe._replace(labels=tuple(parts), parts=tuple(parts.values()), masking=masking))


def without_dependence(family: Any) -> Any:
    """The same causes, as independent ones."""
    return made(family.recipe._replace(kind=Competing.kind)) if issubclass(family, Competing) else family


def tied_of(family: Any) -> tuple[str, ...]:
    """Return the names that are common to its parts, or to the parts of any of those."""
    if not issubclass(family, Composite):
        return ()
    return tuple(dict.fromkeys(itertools.chain(family.recipe.tied, *map(tied_of, family.recipe.parts))))


def untied(family: Any) -> Any:
    if not tied_of(family):
        return family
    return made(family.recipe._replace(parts=tuple(map(untied, family.recipe.parts)), tied=()))


def counterparts(name: str, family: Any, other: Any) -> list[str]:
    """The names that a parameter, or one of its coefficients, has in a family of the same parts tied differently."""
    if family is other:
        return [name]
    pairs = zip(leaves_of(family), leaves_of(other), strict=True)
    names = ((called, theirs.names[own]) for leaf, theirs in pairs for own, called in leaf.names.items())
    found = (
        theirs + name[len(called) :] for called, theirs in names if name == called or name.startswith(f"{called}.")
    )
    return list(dict.fromkeys(found)) or [name]


def reported_values(dist: Any) -> dict[str, Any]:
    """Its parameters' values. Those of a family for each group are the same in every group, and are given once."""
    if not isinstance(dist, ByGroup):
        return dist.parameter_values
    return {name: np.ravel(x)[0] for name, x in dist.parameter_values.items() if name != GROUP}
