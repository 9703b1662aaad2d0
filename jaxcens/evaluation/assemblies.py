"""Systems whose parts may be fits. One whose parts are all known is itself a distribution."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxcens.families import as_distribution
from jaxcens.families.systems import K_OF_N, PARALLEL, SERIES, Structure, System, checked_part, structure_of
from jaxcens.support.errors import InputError


class FittedPart(NamedTuple):
    """The life that a fit describes. Each of the `choices` names a group, a cause or a condition."""

    fit: Any
    choices: tuple[Any, ...] = ()
    # The file that it came from.
    name: str = ""

    def __repr__(self) -> str:
        return (self.name or f"a {self.fit.solution.family.name} fit") + "".join(f"[{x}]" for x in self.choices)


class Assembly(NamedTuple):
    """A system with a fit among its parts. Give it to `evaluate`."""

    structure: Structure
    parts: tuple[Any, ...]

    def __repr__(self) -> str:
        return self.structure.written(self.parts)


def is_fit(given: Any) -> bool:
    """Tell without loading all that fitting needs."""
    return hasattr(type(given), "status_of")


def as_part(given: Any) -> Any:
    if isinstance(given, Assembly | FittedPart):
        return given
    if is_fit(given):
        return FittedPart(given)
    if isinstance(given, tuple) and given and is_fit(given[0]):
        return FittedPart(given[0], given[1:])
    if hasattr(type(given), "formulas"):
        raise InputError("a Regression has a distribution for each condition. Choose one, as in .at(temp=50).")
    return given if hasattr(type(given), "loadings_of") else as_distribution(given)


def assembled(structure: Structure, parts: Any) -> Any:
    parts = tuple(map(as_part, parts))
    known = [checked_part(x) for x in parts if not isinstance(x, Assembly | FittedPart)]
    return System.of(structure, parts) if len(known) == len(parts) else Assembly(structure, parts)


def simple_parts(whole: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield each part that is no system, after the labels that lead to it. The copies under k of n need no label."""
    if not isinstance(whole, Assembly | System):
        yield path, whole
        return
    for label, part in zip(whole.structure.labels, whole.parts, strict=True):
        yield from simple_parts(part, path if whole.structure.kind == K_OF_N else (*path, label))


def with_parts(whole: Any, parts: Iterator[Any]) -> Any:
    """Return the system that has these distributions in the place of its `simple_parts`."""
    if not isinstance(whole, Assembly | System):
        return next(parts)
    return System.of(whole.structure, [with_parts(part, parts) for part in whole.parts])


def _of_kind(kind: str, parts: Any, named: Mapping[str, Any]) -> Any:
    if len(parts) == 1 and isinstance(given := parts[0], Mapping):
        parts, named = (), {**given, **named}
    return assembled(structure_of(kind, [*[None] * len(parts), *map(str, named)]), [*parts, *named.values()])


def series(*parts: Any, **named: Any) -> Any:
    """Make a system that fails as soon as one of its independent parts does: S(t) = S₁(t) S₂(t) ...

    Args:
        *parts: Distributions, systems or fits; or one dict of those by name. For one group, cause or condition of a
            fit, give a pair such as `(fit, "wear")` or `(fit, {"temp": 50})`.
        **named: The same, each with a name.

    Returns:
        A distribution, which can be simulated and differentiated. With a fit among its parts, it is for `evaluate`.

    Examples:
        >>> import jaxcens as jc
        >>> round(float(jc.series(pump=jc.Exponential(100.0), valve=jc.Exponential(150.0)).mean()))
        60
    """
    return _of_kind(SERIES, parts, named)


def parallel(*parts: Any, **named: Any) -> Any:
    """Make a system that works while any of its independent parts does. All of them age from the start.

    Args:
        *parts: As for `series`.
        **named: The same, each with a name.

    Returns:
        As `series` does.

    Examples:
        >>> import jaxcens as jc
        >>> round(float(jc.parallel(jc.Exponential(100.0), jc.Exponential(100.0)).mean()))
        150
    """
    return _of_kind(PARALLEL, parts, named)


def k_of_n(k: int, n: int, part: Any) -> Any:
    """Make a system that works while at least k of its n like and independent parts do.

    Args:
        k: How many must work.
        n: How many there are.
        part: One of them, as for `series`.

    Returns:
        As `series` does.

    Examples:
        >>> import jaxcens as jc
        >>> round(float(jc.k_of_n(2, 3, jc.Exponential(600.0)).mean()))
        500
    """
    return assembled(structure_of(K_OF_N, [None], k, n), [part])
