"""The fields of a study or plan file: reading them, checking their keys, and expanding their sweeps."""

import itertools
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from jaxcens.support import textfile, user_code
from jaxcens.support.errors import (
    InputError,
    finite_number,
    located,
    positive_number,
    unknown,
)
from jaxcens.support.tables import FORMAT

MAX_CELLS = 100_000


def check_format(fields: Mapping[str, Any]) -> None:
    if fields.get("format", FORMAT) != FORMAT:
        raise InputError(f"format is {fields['format']!r}, and this jaxcens reads format {FORMAT}. Upgrade jaxcens.")


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(textfile.decode(textfile.read_bytes(path))[0])
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError("its brackets are nested too deeply. A sweep needs two levels at most.") from None


@contextmanager
def fields_of(file: Any, changes: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """A file's fields with some replaced. Inside, errors name the file, and paths are relative to it."""
    if not isinstance(file, str | os.PathLike | None):
        raise InputError("give a file's path, or its fields as keywords: (**fields).")
    with located(str(file)) if file else nullcontext(), user_code.relative_to(Path(file or "").parent):
        fields = (read_fields(file) if file else {}) | dict(changes)
        check_format(fields)
        yield fields


def check_keys(table: Mapping[str, Any], valid: tuple[str, ...]) -> None:
    for key in table:
        if key not in valid:
            raise unknown("key", key, valid)


def entries_of(fields: Mapping[str, Any], key: str, example: str) -> list[tuple[str, Any]]:
    """The one or more entries under a key, each with the place to name in an error."""
    value = fields.get(key)
    entries = value if isinstance(value, list | tuple) else [value]
    if value is None or not entries:
        raise InputError(f"{key} is missing. Add, for example: {example}")
    return [(f"{key} entry {i + 1}" if len(entries) > 1 else key, entry) for i, entry in enumerate(entries)]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _steps(table: Mapping[str, Any]) -> list[Any]:
    check_keys(table, ("from", "to", "step"))
    first, last = (finite_number(key, table.get(key)) for key in ("from", "to"))
    step = positive_number("step", table.get("step", 1))
    check_cell_count((last - first) / step)
    return [float(f"{first + i * step:.12g}") for i in range(math.floor((last - first) / step + 1e-9) + 1)]


def sweep(table: Mapping[str, Any], lists: tuple[str, ...] = ()) -> Iterator[dict[str, Any]]:
    """Every combination of the listed values. For a key in `lists`, one value is itself a list, or text for one.

    The tables under `each` hold values that change together.
    """
    if "each" in table:
        return _sweep_each(table["each"], {key: x for key, x in table.items() if key != "each"}, lists)
    options = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            with located(key):
                value = _steps(value)
        if _is_list(value) and not len(value):
            raise InputError(f"{key} is an empty list. Give it at least one value.")
        sweeps = _is_list(value) and (key not in lists or any(_is_list(x) or isinstance(x, str) for x in value))
        options[key] = list(value) if sweeps else [value]
    check_cell_count(math.prod(map(len, options.values())))
    return (dict(zip(options, values, strict=True)) for values in itertools.product(*options.values()))


def _sweep_each(each: Any, rest: dict[str, Any], lists: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    if not (isinstance(each, list | tuple) and each and all(isinstance(one, Mapping) for one in each)):
        raise InputError("each must be a list of tables, such as [{ n = 30, m = 15 }, { n = 50, m = 25 }].")
    found: list[dict[str, Any]] = []
    for one in each:
        if twice := sorted(one.keys() & rest.keys()):
            raise InputError(f"{twice[0]} is given both in each and beside it. Remove one.")
        found += sweep({**one, **rest}, lists)
        check_cell_count(len(found))
    return iter(found)


def check_cell_count(count: float) -> None:
    if count > MAX_CELLS:
        raise InputError(f"the sweeps make more than {MAX_CELLS:,} cells. Shorten their lists.")
