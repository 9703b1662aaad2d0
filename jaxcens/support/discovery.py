"""Finding the built-in families and schemes, so that a new one needs no file but its own."""

import importlib
import pkgutil
from collections.abc import Iterator
from typing import Any


def final_classes_in(package: str) -> dict[str, Any]:
    """The classes marked `@final` in the package's modules, by their `name`."""
    names = (f"{package}.{found.name}" for found in pkgutil.iter_modules(importlib.import_module(package).__path__))
    every: Iterator[Any] = (thing for name in names for thing in vars(importlib.import_module(name)).values())
    return {
        vars(thing)["name"]: thing
        for thing in every
        if isinstance(thing, type) and vars(thing).get("__final__") and thing.__module__.startswith(package)
    }
