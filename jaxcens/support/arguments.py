"""The types of arguments that several public functions take."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

# One text in the notation, or several.
Texts: TypeAlias = str | Sequence[str]
_Condition: TypeAlias = Mapping[str, float | str] | str
# Values for a formula's variables, as {"temp": 130} or "temp=130"; or several such.
Conditions: TypeAlias = _Condition | Sequence[_Condition]


class Optimizer(Protocol):
    """An Optax optimiser."""

    init: Any
    update: Any


class Frame(Protocol):
    """A pandas or Polars frame."""

    @property
    def columns(self) -> Any: ...
