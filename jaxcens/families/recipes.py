"""From `competing(...)`, `mixture(...)` and `limited(...)` to a family, or with values to a distribution."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcens.data.causes import MOST_CAUSES
from jaxcens.families.base import Family
from jaxcens.families.causes import EVERY_CAUSE, Competing
from jaxcens.families.composite import Composite, Recipe, made
from jaxcens.families.mixtures import Limited, Mixture
from jaxcens.families.virtual_age import REPAIRED
from jaxcens.runtime.tracing import is_traced
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, look_up

_CALL = re.compile(
    r"\s*(competing|mixture|limited|perfect|kijima1|kijima2)\s*(?:\((.*)\))?\s*", re.IGNORECASE | re.DOTALL
)
_KEY = re.compile(r'\s*(?:("(?:[^"\\]|\\.)*")|([^=(),"]+?))\s*=')
_EXAMPLES = "competing(weibull), competing(seal=weibull,wear=lognormal), mixture(weibull,weibull) or limited(weibull)"
_MOST_PARTS = 5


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
        wanted = {"mixture": ", and the weights", "limited": ", and the fraction"}.get(
            kind.kind, ", and q" * ("kijima" in kind.kind)
        )
        raise InputError(
            f"for a distribution, {kind.kind} needs the values of every part{wanted}. A family needs none."
        )
    values = {
        family.called(family.recipe, j, name): x
        for j, part in enumerate(parts)
        for name, x in part.parameter_values.items()
    }
    return family(**own, **values)


def competing(parts: Mapping[Any, Any], masking: Any) -> Any:
    """A part without a label stands for every cause in the data."""
    if not 0 <= (masking := finite_number("masking", masking)) < 1:
        raise InputError(f"masking is a chance below 1, not {masking:g}.")
    if list(parts) == [None] and not isinstance(parts[None], Family):
        return made(Recipe(Competing.kind, (EVERY_CAUSE,), (parts[None],), masking=masking))
    if None in parts or not 2 <= len(parts) <= MOST_CAUSES:
        raise InputError(
            f"competing takes one family for all causes, or 2 to {MOST_CAUSES} causes that each have a name, as in "
            "competing(seal=weibull,wear=lognormal)."
        )
    return _built(Competing, list(parts), list(parts.values()), {}, masking)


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


def _arguments(text: str) -> Iterator[tuple[str | None, str]]:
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
    found: Any = _CALL.fullmatch(text)
    kind, given, parts, numbers = found[1].lower(), list(_arguments(found[2] or "")), [], {}
    own = {"competing": "masking", "mixture": "weights", "limited": "fraction"}.get(kind, "q")
    for key, value in given:
        if is_recipe(value):
            raise InputError(f"the parts of {kind} must be single families, not {value}.")
        if key == own and not value[:1].isalpha():
            numbers = notation.parse(f"{kind}({own}={value})").kwargs
        else:
            parts.append((key, family_or_member(value)))
    if kind == "competing" and len(dict(parts)) == len(parts):
        return competing(dict(parts), numbers.get(own, 0.0))
    if kind == "competing" or any(key for key, _ in parts) or (kind != "mixture" and len(parts) != 1):
        raise InputError(f"cannot read {text!r}. Write {_EXAMPLES}.")
    families = [part for _, part in parts]
    if kind in REPAIRED:
        return repaired(families[0], kind, numbers.get(own))
    return mixture(families, numbers.get(own)) if kind == "mixture" else limited(families[0], numbers.get(own))


def with_tied(family: Any, names: Collection[Any]) -> Any:
    """With those of these names that are its parts' parameters made common to the parts."""
    if not issubclass(family, Composite) or len((recipe := family.recipe).parts) < 2:
        return family
    own = dict.fromkeys(name for part in recipe.parts for name in part.parameters)
    return made(recipe._replace(tied=tuple(name for name in own if name in names or name in recipe.tied)))


def for_causes(family: Any, causes: Sequence[str], masking: float | None = None) -> Any:
    """With the causes of these data first, in their order and spelling."""
    if not family.traits.causes:
        return family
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


def tied_of(family: Any) -> tuple[str, ...]:
    return family.recipe.tied if issubclass(family, Composite) else ()


def untied(family: Any) -> Any:
    return made(family.recipe._replace(tied=())) if tied_of(family) else family


def counterparts(name: str, family: Any, other: Any) -> list[str]:
    """The names that a parameter, or one of its coefficients, has in a family of the same parts tied differently."""
    if family is other:
        return [name]
    recipe, found = family.recipe, []
    for j, part in enumerate(recipe.parts):
        for own in part.parameters:
            called = family.called(recipe, j, own)
            if name == called or name.startswith(f"{called}."):
                found.append(other.called(other.recipe, j, own) + name[len(called) :])
    return list(dict.fromkeys(found)) or [name]
