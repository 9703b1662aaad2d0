"""The censoring schemes, by class or by name."""

from typing import Any, TypeAlias

from jaxcens.schemes.base import Scheme
from jaxcens.schemes.catalogue import SCHEMES
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, look_up

SchemeLike: TypeAlias = Scheme | str


def list_terms(kind: type[Scheme]) -> tuple[str, ...]:
    """The terms whose value is a list, which a study therefore does not sweep over."""
    return kind._lists


def scheme_kind(kind: Any) -> type[Scheme]:
    if isinstance(kind, type) and issubclass(kind, Scheme):
        return kind
    if not user_code.is_reference(kind):
        return look_up("scheme", kind, SCHEMES)
    found, call = user_code.load(kind, Scheme)
    if call.args or call.kwargs:
        raise InputError(f"kind takes the scheme's name alone, not {kind!r}. Give its terms as keys beside it.")
    return found


def as_scheme(scheme: Any) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if user_code.is_reference(scheme) and "(" not in scheme.partition(".py")[0]:
        return notation.invoke(*user_code.load(scheme, Scheme))
    return notation.build("scheme", scheme, SCHEMES)
