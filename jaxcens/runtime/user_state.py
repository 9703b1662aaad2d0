"""Noticing that a user's code would now trace differently: a changed global, a closure, or a reloaded helper.

JAX knows a function by its identity, so it would answer from the old trace. A *version* of the code goes into the key
of each program that is kept in memory. The cache on disk needs none, since its keys cover such code.
"""

import functools
import gc
import hashlib
import os
import sys
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxcens.support.user_files import library_folders

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)
# How far to look into a library's objects, such as a frame or an interpolator. A logger leads to the whole process.
_LIBRARY_DEPTH = 8
# What jaxcens itself writes on a user's class.
_OUR_MARKS = ("_runs", "_static")
_KEYS = jax.dtypes.prng_key
# The flag of a class that is written in C.
_IMMUTABLE = 1 << 8
_installed = functools.cache(library_folders)
# From the state in which tracing left some code, as by counting its own calls, to the version that was traced.
_traced_as: dict[bytes, bytes] = {}


def _is_users_module(module: Any) -> bool:
    file = getattr(module, "__file__", None)
    return bool(file) and module.__name__.partition(".")[0] != "jaxcens" and not str(file).startswith(_installed())


def _is_users(thing: Any) -> bool:
    """For a class or a function. One that a notebook or `exec` made has no file."""
    name = getattr(thing, "__module__", None) or ""
    if (module := sys.modules.get(name)) is None or name == "__main__":
        return True
    if name == "builtins":
        return getattr(module, thing.__name__, None) is not thing and not getattr(thing, "__flags__", 0) & _IMMUTABLE
    return _is_users_module(module)


def _names_in(code: types.CodeType) -> set[str]:
    """Those of the globals, attributes and modules that it may read, by `getattr` too."""
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return {*code.co_names, *(x for x in code.co_consts if isinstance(x, str))}.union(*inner)


def _closure(function: Any) -> list[Any]:
    return [x for cell in function.__closure__ or () for x in gc.get_referents(cell)]


def _contents(thing: Any, names: tuple[str, ...]) -> list[Any]:
    """What a trace through this object can read. `names` are those in the code that leads to it."""
    if isinstance(thing, types.ModuleType):
        return [vars(thing).get(name) for name in names] if _is_users_module(thing) else []
    if isinstance(thing, type):
        if not _is_users(thing):
            return list(getattr(vars(thing).get("recipe"), "parts", ()))
        own = (x for name, x in vars(thing).items() if name not in _OUR_MARKS and (callable(x) or name[:2] != "__"))
        return [*own, *thing.__bases__]
    if isinstance(thing, types.FunctionType):
        if not _is_users(thing):
            return _closure(thing)
        used = [thing.__globals__.get(name, sys.modules.get(name)) for name in names]
        return [thing.__defaults__, thing.__kwdefaults__, *_closure(thing), *used]
    if isinstance(thing, dict):
        return [x for item in thing.items() for x in item]
    if callable(thing) and hasattr(thing, "__wrapped__"):  # a jitted or cached function, without its cache
        return [thing.__wrapped__]
    if thing is os.environ:
        return [os.environ.get(name) for name in names]
    return [*gc.get_referents(thing), type(thing)]


def _reachable(root: Any, into_users_code: bool) -> Iterator[Any]:
    seen: dict[Any, Any] = {}
    waiting: list[tuple[Any, tuple[str, ...], int]] = [(root, (), 0)]
    while waiting:
        thing, names, depth = waiting.pop()
        yield thing
        if isinstance(thing, (*_PLAIN, np.ndarray, jax.Array, types.CodeType)):
            continue
        is_code = isinstance(thing, type | types.FunctionType)
        is_users = _is_users(thing if is_code else type(thing))
        key = id(thing), names if isinstance(thing, types.ModuleType) else ()
        if key in seen or (is_users and not into_users_code) or (into_users_code and depth > _LIBRARY_DEPTH):
            continue
        seen[key] = thing
        if is_users and isinstance(thing, types.FunctionType):
            names = tuple(sorted(_names_in(thing.__code__)))
            yield thing.__code__
        if isinstance(thing, jax.tree_util.PyTreeDef):
            contents = [thing.node_data(), *thing.children()]
        else:
            contents = _contents(thing, names)
        waiting += ((x, names, 0 if is_users else depth + 1) for x in contents)


def users_code_in(thing: Any) -> tuple[Any, ...]:
    """The user's classes, functions and objects that are part of a kernel's settings or of a pytree's structure."""

    def is_root(x: Any) -> bool:
        return isinstance(x, functools.partial) or _is_users(x if isinstance(x, type | types.FunctionType) else type(x))

    return tuple({id(x): x for x in _reachable(thing, into_users_code=False) if is_root(x)}.values())


def _text_of(code: types.CodeType) -> str:
    constants = [_text_of(x) if isinstance(x, types.CodeType) else x for x in code.co_consts]
    return repr((code.co_code, constants, code.co_names, code.co_varnames))


def _state(root: Any) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for thing in _reachable(root, into_users_code=True):
        if isinstance(thing, jax.Array) and not isinstance(thing, jax.core.Tracer) and not thing.is_deleted():
            thing = np.asarray(jax.random.key_data(thing) if jax.dtypes.issubdtype(thing.dtype, _KEYS) else thing)
        if isinstance(thing, np.ndarray):
            digest.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        elif isinstance(thing, types.CodeType):
            digest.update(_text_of(thing).encode())
        elif isinstance(thing, type | types.FunctionType) and _is_users(thing):
            # Not by identity: a cluster's worker gets a new copy of the same code with each task.
            digest.update(f"{thing.__qualname__};".encode())
        elif isinstance(thing, _PLAIN):
            digest.update(f"{thing!r};".encode())
        else:
            is_named = isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType | types.ModuleType)
            digest.update(f"{id(thing) if is_named else type(thing).__name__};".encode())
    return digest.digest()


def versions_of(roots: Iterable[Any]) -> tuple[bytes, ...]:
    """Equal for as long as nothing changes that this code reads from memory."""
    return tuple(_traced_as.get(state := _state(root), state) for root in roots)


@contextmanager
def tracing(roots: Iterable[Any], versions: Iterable[bytes]) -> Iterator[None]:
    """What the code changes by being traced makes no new version of it."""
    yield
    for root, version in zip(roots, versions, strict=True):
        if (state := _state(root)) != version:
            _traced_as[state] = version
