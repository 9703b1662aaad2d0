"""What tells one study from another, so that a checkpoint is never added to the sums of a different one.

It must stay the same from release to release, so it holds settings as a user writes them and nothing of the tuning.
"""

import functools
import hashlib
import itertools
import json
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcens.bayes.joint_priors import joints_of
from jaxcens.bayes.numpyro_priors import ByName
from jaxcens.families import Family
from jaxcens.families.composite import Composite, leaves_of
from jaxcens.schemes.catalogue.dropouts import Dropouts
from jaxcens.studies.design import Analysis, Cell, Design
from jaxcens.studies.true_values import is_respelt
from jaxcens.studies.truths import described
from jaxcens.support import notation
from jaxcens.support.user_code import WithArguments
from jaxcens.support.user_files import MODULE_NAME, library_folders

# Version 0.1 took only the interpreter's own folders for libraries, and 0.2 knew a user's helper module by name alone.
# Version 0.3 had no true value for an estimator that spelt the model in another way than the truth.
RULES = ("current", "0.3", "0.2", "0.1")
_installed: ContextVar[tuple[str, ...]] = ContextVar("installed")
_rule: ContextVar[str] = ContextVar("rule")
_orders: ContextVar[dict[tuple[str, ...], tuple[str, ...]]] = ContextVar("orders")
_MOST_ORDERS = 5000


def _is_users(thing: Any) -> bool:
    name = getattr(thing, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] not in ("jaxcens", "builtins") and not file.startswith(_installed.get())


def _names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)))


def _read_from(module: Any, names: set[str], within: tuple[Any, ...] = ()) -> Any:
    """What code with these names may read from a helper module of the user's. Anything else is returned as it is."""
    file = getattr(module, "__file__", None) if isinstance(module, types.ModuleType) else None
    if not file or file.startswith(_installed.get()) or module.__name__.partition(".")[0] == "jaxcens":
        return module
    if _rule.get() in RULES[2:] or module in within:
        return module
    return {
        name: _read_from(vars(module)[name], names, (*within, module)) for name in sorted(names & set(vars(module)))
    }


def _parts(thing: Any) -> list[Any]:
    """All that the behaviour of a class, function or container rests on. A library's code is known by its name."""
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, WithArguments):
        return [thing.function, thing.arguments]
    if isinstance(thing, types.ModuleType):
        return [Path(thing.__file__ or "").stem if thing.__name__ == MODULE_NAME else thing.__name__]
    if isinstance(thing, type):
        if issubclass(thing, Composite):
            return list(thing.recipe)
        if not _is_users(thing):
            return [thing.__name__]
        ours = ("__", "_static", "_runs", "parameters")
        own = {name: x for name, x in vars(thing).items() if name == "__call__" or not name.startswith(ours)}
        return [own, thing.__bases__]
    if isinstance(thing, types.FunctionType):
        if (thing.__module__ or "").startswith("jaxcens."):
            return []
        closed = [cell.cell_contents for cell in thing.__closure__ or ()]
        if not _is_users(thing):
            return [thing.__name__, closed]
        names = _names_in(thing.__code__)
        used = {name: _read_from(thing.__globals__[name], names) for name in sorted(names & set(thing.__globals__))}
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, closed, used]
    if hasattr(thing, "__wrapped__"):  # a jitted function, or a static or class method
        return [thing.__wrapped__]
    if isinstance(thing, Family):
        return [type(thing), thing.parameter_values]
    return [type(thing), getattr(thing, "__dict__", None) if _is_users(type(thing)) else None]


def _described(thing: Any, within: tuple[int, ...] = ()) -> Any:
    if thing is None or isinstance(thing, str | bytes | int | float | complex):
        return repr(thing)
    if isinstance(thing, np.ndarray | np.generic | jax.Array):
        return repr(np.asarray(thing).tolist())
    return None if id(thing) in within else [_described(part, (*within, id(thing))) for part in _parts(thing)]


def _is_by_name(thing: Any) -> bool:
    return isinstance(thing, ByName)


def _numbers_of(source: Any) -> list[Any]:
    """List a prior's numbers, with each NumPyro class's fields in the order that `_orders` has for it."""
    found = []
    for part in jax.tree.leaves(source, _is_by_name):
        if _is_by_name(part):
            found += _numbers_of([part.arrays[name] for name in _orders.get().get(_fields(part), _fields(part))])
        else:
            found.append(part)
    return found


def _fields(part: ByName) -> tuple[str, ...]:
    return tuple(name for name, x in sorted(part.arrays.items()) if jax.tree.leaves(x))


def _every_fields(source: Any) -> Iterator[tuple[str, ...]]:
    for part in filter(_is_by_name, jax.tree.leaves(source, _is_by_name)):
        yield _fields(part)
        yield from _every_fields(part.arrays)


def _analysis(analysis: Analysis) -> list[Any]:
    procedure, estimator = analysis.procedure, analysis.procedure.estimator
    priors = [_numbers_of(prior.source) for prior in getattr(estimator, "priors", ())]
    given = [getattr(estimator, name, None) for name in ("function", "optimizer")]
    given += [procedure.loss.function] if procedure.loss.function else []
    others = (procedure.interval_method, *joints_of(getattr(estimator, "priors", ())))
    given += filter(None, (getattr(x, "function", None) for x in others))
    asked = [[one.columns, one.quantity.kind, one.quantity.argument] for one in analysis.requests]
    settings = sorted(filter(None, procedure.settings().values()))
    return _described([settings, procedure.level, procedure.model.family, priors, given, asked])


def _was_misjudged(cell: Cell) -> bool:
    """Whether versions up to 0.2 had a wrong true value or a wrong integral in this cell, and so left wrong sums."""
    truth = cell.truth.without_stress()
    for analysis in cell.analyses:
        model = analysis.procedure.model
        composites = [x for x in (model.family, type(truth)) if issubclass(x, Composite)]
        for request, of_truth in zip(analysis.requests, analysis.true_estimands, strict=True):
            quantity = request.quantity
            is_integral = quantity.may_not_exist or quantity.kind == "outlives"
            if (
                any(is_integral or (quantity.kind == "mean" and x.traits.causes) for x in composites)
                and not quantity.view
            ):
                return True
            if of_truth and of_truth != (request,):
                return True
            if (
                of_truth
                and quantity.is_common(model)
                and np.ptp(cell.stated.parameter_values.get(quantity.argument, 0))
            ):
                return True
    return False


def is_stale(cell: Cell, rule: str) -> bool:
    """Tell whether the version with this rule left sums for the cell that must not be added to."""
    return rule != RULES[0] and (is_respelt(cell) or (rule != RULES[1] and _was_misjudged(cell)))


def earlier_fingerprints(design: Design, device: str, precision: str) -> Iterator[tuple[str, str]]:
    """Yield each fingerprint that an earlier version could have given this study, with its rule.

    Up to version 0.3 a NumPyro prior's numbers came in an order that differed between processes, so each is tried.
    """
    estimators = {id(x): x.procedure.estimator for cell in design.cells for x in cell.analyses}.values()
    sources = [prior.source for estimator in estimators for prior in getattr(estimator, "priors", ())]
    fields = list(dict.fromkeys(_every_fields(sources)))
    for orders in itertools.islice(itertools.product(*map(itertools.permutations, fields)), _MOST_ORDERS):
        for rule in RULES:
            yield fingerprint(design, device, precision, rule, dict(zip(fields, orders, strict=True))), rule


def fingerprint(design: Design, device: str, precision: str, rule: str = RULES[0], orders: Any = None) -> str:
    """Of all that decides the sums, except the number of replicates. Older checkpoints follow the older `RULES`."""
    own_folders = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    _installed.set(own_folders if rule == "0.1" else library_folders())
    _rule.set(rule)
    _orders.set(orders or {})
    digest = hashlib.sha256(json.dumps([design.seed, device, precision]).encode())
    if rule in RULES[:2] and any(map(_was_misjudged, design.cells)):
        digest.update(b"corrected")
    if rule == "current" and any(map(is_respelt, design.cells)):
        digest.update(b"respelt")
    if any(cell.controls for cell in design.cells):
        digest.update(b"controls")
    shared = {id(cell.analyses): cell.analyses for cell in design.cells}
    analyses = {key: list(map(_analysis, own)) for key, own in shared.items()}
    of_class: Any = functools.cache(_described)
    for cell in design.cells:
        dist, scheme, own, stated = cell.truth, cell.scheme, cell.analyses, cell.drawn_from
        dist = dist.without_stress()
        tests = (one.scheme if isinstance(one, Dropouts) else one for one in scheme.group_schemes or [scheme])
        kinds = *(leaf.family for leaf in leaves_of(type(dist))), *map(type, tests)
        classes, truth = list(map(of_class, filter(_is_users, kinds))), described(stated)
        # A long list of levels is abridged in a scheme's text.
        written = notation.write(scheme.name, scheme.term_values) if scheme.separate_tests else str(scheme)
        facts = [notation.write(truth.pop("distribution"), truth), written, classes, analyses[id(own)]]
        digest.update(json.dumps(facts).encode())
    return digest.hexdigest()
