"""What is known of each unit beside its life: stresses, materials, lots."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxcens.support.errors import InputError, unknown

_CHECKED_FOR_REPEATS = 2000


def written(value: Any) -> str:
    return value if isinstance(value, str) else f"{value + 0.0:.12g}"


def written_condition(condition: Mapping[str, Any]) -> str:
    return ",".join(f"{name}={written(value)}" for name, value in condition.items())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariates:
    """Arrays by name. A column of text holds positions in its sorted `labels`."""

    values: dict[str, Any]
    labels: tuple[tuple[str, tuple[str, ...]], ...] = dataclasses.field(default=(), metadata={"static": True})

    def mapped(self, function: Callable[[Any], Any]) -> "Covariates":
        return Covariates({name: function(x) for name, x in self.values.items()}, self.labels)

    def name_of(self, variable: str) -> str:
        """Letter case matters only where it tells two columns apart."""
        alike = [name for name in self.values if name.lower() == variable.lower()]
        if variable not in self.values and len(alike) != 1:
            raise unknown("covariate", variable, self.values)
        return variable if variable in self.values else alike[0]

    def column(self, variable: str) -> Any:
        return self.values[self.name_of(variable)]

    def labels_of(self, variable: str) -> tuple[str, ...] | None:
        return dict(self.labels).get(self.name_of(variable))

    def only(self, variables: Collection[str]) -> "Covariates":
        """Under these spellings."""
        labels = ((name, self.labels_of(name)) for name in variables)
        return Covariates({name: self.column(name) for name in variables}, tuple((n, x) for n, x in labels if x))

    def with_groups(self, labels: tuple[str, ...], positions: Any) -> "Covariates":
        if not labels or "group" in self.values:
            return self
        return Covariates(self.values | {"group": np.asarray(positions, float)}, (*self.labels, ("group", labels)))

    def row(self, index: int) -> dict[str, Any]:
        """With text for a label."""
        labels = dict(self.labels)
        return {
            name: labels[name][int(x[index])] if name in labels else float(x[index]) for name, x in self.values.items()
        }

    def distinct(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each distinct combination, in ascending order, and which of those each row is."""
        which = np.zeros(length, int)
        for x in self.values.values():
            values, position = np.unique(x, return_inverse=True)
            which = np.unique(which * len(values) + position, return_inverse=True)[1]
        return np.unique(which, return_index=True)[1], which

    @property
    def never_repeat(self) -> bool:
        """Of a long table: judged by its first rows, since sorting all of it would take longer than the fit."""
        heads = [x[:_CHECKED_FOR_REPEATS] for x in self.values.values()]
        return any(len(np.unique(x)) == _CHECKED_FOR_REPEATS for x in heads)


def require_columns(columns: Any) -> Mapping[str, Any]:
    """A frame's columns, or a dict's."""
    if hasattr(columns, "columns"):
        return {str(name): columns[name] for name in columns.columns}
    if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in columns):
        raise InputError("covariates must map names to columns, as in {'temp': [150, 170, 190]}.")
    return columns
