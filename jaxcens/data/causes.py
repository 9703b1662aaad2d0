"""Causes of failure. Each row has a *mask*: the sum of 2^j over the causes j that it may have had, or 0 for any."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcens.support.errors import InputError

MOST_CAUSES = 12
_MASKED = ("", "?", "unknown")


def possible_causes(text: str) -> list[str]:
    """`seal|wear` and `seal or wear` mean one of the two. The list is empty for a masked cause."""
    names = [name.strip() for name in re.split(r"\||\sor\s", text)]
    return [] if any(name.lower() in _MASKED for name in names) else names


def has_cause(mask: Any, j: Any) -> Any:
    """Whether cause j is among those that the mask allows."""
    return (mask == 0) | (mask // 2**j % 2 == 1)


def recoded(mask: Any, labels: Sequence[str], new: Sequence[str]) -> Any:
    """For another list of the causes."""
    if tuple(new[: len(labels)]) == tuple(labels):
        return mask
    if strangers := [label for label in labels if label not in new]:
        raise InputError(f"the data have the cause {strangers[0]!r}, and the family only {', '.join(new)}. Add it.")
    return sum((mask // 2**j % 2) * 2.0 ** list(new).index(label) for j, label in enumerate(labels))


def written_causes(mask: float, labels: Sequence[str]) -> str:
    return "|".join(label for j, label in enumerate(labels) if has_cause(mask, j)) if mask else "unknown"


def known_counts(mask: np.ndarray, count: np.ndarray, causes: int) -> np.ndarray:
    """The failures that each cause alone can have had."""
    return np.array([count[mask == 2**j].sum() for j in range(causes)])
