"""A study's fields, checked and expanded into cells."""

import dataclasses
import functools
import inspect
import itertools
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.estimators.base import DataPattern
from jaxcens.families import FAMILIES, Family, as_distribution, as_family
from jaxcens.fitting.fit import DEFAULT_SEED, checked_seed
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.quantities import Request, as_requests
from jaxcens.numerics.streams import MAX_REPLICATES
from jaxcens.schemes import SCHEMES, Scheme, as_scheme, scheme_kind
from jaxcens.support import textfile, user_code
from jaxcens.support.errors import (
    ImpossibleSchemeError,
    InputError,
    finite_number,
    located,
    positive_number,
    unknown,
    whole_number,
)
from jaxcens.support.notation import Call, invoke
from jaxcens.support.tables import FORMAT

MAX_CELLS = 100_000
DEFAULT_REPLICATES = 10_000
TRUTH_EXAMPLE = 'truth = { distribution = "weibull", shape = 1, scale = 1 }'
_FIELDS = ("seed", "replicates", "quantities", "truth", "schemes", "estimators", "format")
_ESTIMATOR_KEYS = ("label", *(key for key in inspect.signature(Procedure.of).parameters))


class Analysis(NamedTuple):
    """One estimator in one cell, and what it is asked for, as functions of the fit and of the truth."""

    label: str
    procedure: Procedure
    requests: tuple[Request, ...]
    true_requests: tuple[Request | None, ...]


class Cell(NamedTuple):
    truth: Family
    scheme: Scheme
    analyses: tuple[Analysis, ...]


@dataclasses.dataclass(frozen=True)
class Design:
    seed: int
    replicates: int
    cells: list[Cell]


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
    _check_cell_count((last - first) / step)
    return [float(f"{first + i * step:.12g}") for i in range(math.floor((last - first) / step + 1e-9) + 1)]


def sweep(table: Mapping[str, Any], lists: tuple[str, ...] = ()) -> Iterator[dict[str, Any]]:
    """Every combination of the listed values. For a key in `lists`, one value is itself a list."""
    options = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            with located(key):
                value = _steps(value)
        if _is_list(value) and not len(value):
            raise InputError(f"{key} is an empty list. Give it at least one value.")
        sweeps = _is_list(value) and (key not in lists or _is_list(value[0]))
        options[key] = list(value) if sweeps else [value]
    _check_cell_count(math.prod(map(len, options.values())))
    return (dict(zip(options, values, strict=True)) for values in itertools.product(*options.values()))


def _check_cell_count(count: float) -> None:
    if count > MAX_CELLS:
        raise InputError(f"the sweeps make more than {MAX_CELLS:,} cells. Shorten their lists.")


def schemes_of(entry: Any, impossible: list[InputError] | None = None) -> list[Scheme]:
    """A combination that is no scheme is an error, unless there is a list of `impossible` ones to add it to."""
    if not isinstance(entry, Mapping):
        return [as_scheme(entry)]
    if "kind" not in entry:
        raise InputError(f"kind is missing from the keys {', '.join(entry)}. Choose from: {', '.join(SCHEMES)}.")
    kind = scheme_kind(entry["kind"])
    terms = {key: value for key, value in entry.items() if key != "kind"}
    schemes = []
    for values in sweep(terms, kind._lists):
        try:
            schemes.append(invoke(kind, Call(kind.name, (), values)))
        except ImpossibleSchemeError as error:
            if impossible is None:
                raise
            impossible.append(error)
    return schemes


def truths_of(entry: Any, grouped: bool) -> list[Family]:
    if not isinstance(entry, Mapping):
        return [jax.tree.map(lambda value: np.asarray(value, float), as_distribution(entry))]
    if "distribution" not in entry:
        check_keys(entry, ("distribution", *{name for family in FAMILIES.values() for name in family.parameters}))
        raise InputError(f"distribution is missing. Write, for example: {TRUTH_EXAMPLE}")
    family = as_family(entry["distribution"])
    check_keys(entry, ("distribution", *family.parameters))
    values = {key: value for key, value in entry.items() if key != "distribution"}
    swept = sweep(values, tuple(values) if grouped else ())
    return [truth for one in swept for truth in truths_of(family(**one), grouped)]


def _analysis(entry: Any, truth: type[Family], groups: tuple[str, ...], quantities: Any) -> Analysis:
    settings = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    check_keys(settings, _ESTIMATOR_KEYS)
    label = settings.pop("label", None)
    if not isinstance(label, str | None):
        raise InputError(f"label must be text in quotes, not {label!r}.")
    procedure = Procedure.of(**{"distribution": truth, **settings}).for_groups(groups)
    asked = procedure.model.free if quantities is None else quantities
    with located("quantities"):
        requests = as_requests(asked, procedure.model, groups)
        if not requests:
            raise InputError("the list is empty. Name at least one, or leave the key out for the parameters.")
    if procedure.model.family is truth:
        return Analysis(label or "", procedure, tuple(requests), tuple(requests))
    # Two families may share a parameter's name without sharing its meaning.
    true_requests = [None if request.quantity.kind in ("parameter", "rate") else request for request in requests]
    return Analysis(label or "", procedure, tuple(requests), tuple(true_requests))


def _labelled(analyses: list[Analysis]) -> tuple[Analysis, ...]:
    """Without a label, an estimator is named by its method and by whatever tells it from others of that method."""
    settings = [analysis.procedure.settings() for analysis in analyses]
    labelled = []
    for analysis, own in zip(analyses, settings, strict=True):
        rivals = [other for other in settings if other["method"] == own["method"]]
        telling = [text for key, text in own.items() if text and any(other[key] != text for other in rivals)]
        labelled.append(analysis._replace(label=analysis.label or " ".join([own["method"], *telling])))
    labels = [analysis.label for analysis in labelled]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"two estimators are both called {label!r}. Give each a label of its own.")
    return tuple(labelled)


def _analyses(fields: Mapping[str, Any], truth: type[Family], groups: tuple[str, ...]) -> tuple[Analysis, ...]:
    analyses = []
    for place, entry in entries_of({"estimators": "mle", **fields}, "estimators", '[[estimators]] method = "mle"'):
        with located(place):
            analyses.append(_analysis(entry, truth, groups, fields.get("quantities")))
    return _labelled(analyses)


def _all_schemes(fields: Mapping[str, Any], impossible: list[InputError] | None = None) -> list[Scheme]:
    schemes: list[Scheme] = []
    for place, entry in entries_of(fields, "schemes", 'schemes = [{ kind = "type2", n = 20, r = 10 }]'):
        with located(place):
            schemes += schemes_of(entry, impossible)
            _check_cell_count(len(schemes))
    return schemes


def possible_schemes(fields: Mapping[str, Any]) -> tuple[list[Scheme], int]:
    """For a search: the schemes, and how many combinations were left out because a term exceeds another."""
    impossible: list[InputError] = []
    if not (schemes := _all_schemes(fields, impossible)):
        raise InputError(f"schemes: no combination is possible. {impossible[0]}")
    return schemes, len(impossible)


def pairs_of(fields: Mapping[str, Any]) -> list[tuple[Family, Scheme]]:
    """Each truth with each scheme."""
    schemes = _all_schemes(fields)
    pairs = []
    for place, entry in entries_of(fields, "truth", TRUTH_EXAMPLE):
        for grouped, alike in itertools.groupby(schemes, lambda scheme: bool(scheme._groups)):
            with located(place):
                for truth, scheme in itertools.product(truths_of(entry, grouped), alike):
                    scheme._check_truth(truth)
                    pairs.append((truth, scheme))
                    _check_cell_count(len(pairs))
    return pairs


def check_format(fields: Mapping[str, Any]) -> None:
    if fields.get("format", FORMAT) != FORMAT:
        raise InputError(f"format is {fields['format']!r}, and this jaxcens reads format {FORMAT}. Upgrade jaxcens.")


def design_of(fields: Mapping[str, Any]) -> Design:
    check_keys(fields, _FIELDS)
    seed = checked_seed(fields.get("seed", DEFAULT_SEED))
    replicates = whole_number("replicates", fields.get("replicates", DEFAULT_REPLICATES), 1, MAX_REPLICATES)
    pairs = pairs_of(fields)
    analyses = functools.cache(lambda family, groups: _analyses(fields, family, groups))
    cells = [Cell(truth, scheme, analyses(type(truth), scheme._groups)) for truth, scheme in pairs]  # type: ignore[arg-type]
    for cell in cells:
        pattern = DataPattern(not cell.scheme._hides_failures, groups=len(cell.scheme._groups), scheme=cell.scheme)
        for analysis in cell.analyses:
            with located(f"estimator {analysis.label} under {cell.scheme}"):
                analysis.procedure.check(pattern, analysis.requests)
    return Design(seed, replicates, cells)
