"""Describing a kernel's settings so fully that two with the same description trace to the same program.

A user's formula can be described if it uses nothing but numbers, its own file's other formulas, JAX, `math` and
jaxcens. Anything else may read a file, the clock or a library of unknown version, so its kernel must be traced to be
known.
"""

import builtins
import dis
import enum
import re
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_KNOWN_PACKAGES = ("jaxcens", "jax", "math")
_PURE_BUILTINS = re.compile(
    "abs|all|any|bool|dict|enumerate|float|int|isinstance|len|list|max|min|pow|range|reversed|round|sum|super|tuple|zip"
    "|[A-Z][A-Za-z]*Error"
)
# The names by which those packages reach beyond their arguments.
_REACHING_OUT = re.compile(
    "^__|^_src|load|file|^read|callback|debug|config|ffi|experimental|extend|study|plan|fit|cache|^os$"
)
# What Python and jaxcens write on a class, which says nothing of its formulas.
_BOOKKEEPING = re.compile("__(module|doc|dict|weakref|annotat.*|firstlineno|static_attributes|slotnames)__|_runs")


class UnsettledError(Exception):
    """Something whose behaviour no description settles."""


def _package_of(thing: Any) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


def _name_of(thing: Any) -> str | None:
    """Return its name in a known package. What it says of itself is not enough, since `exec` makes false built-ins."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", "")
    if thing is types.NoneType:
        return "None"
    is_known = _package_of(thing) in (*_KNOWN_PACKAGES, "builtins") and isinstance(name, str)
    return f"{module}.{name}" if is_known and getattr(sys.modules.get(module or ""), name, None) is thing else None


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        yield from _instructions(inner) if isinstance(inner, types.CodeType) else ()


class _Describer:
    def __init__(self) -> None:
        # Classes and functions can refer to each other in a ring, so each is described once and then by its number.
        self._seen: dict[int, tuple[int, Any]] = {}

    def __call__(self, thing: Any, is_users: bool = False) -> Any:
        """Describe a thing. One that `is_users` has been reached from a user's code."""
        if isinstance(thing, str) and ".py" in thing:  # a user's file, which is read while the kernel is traced
            raise UnsettledError
        if thing is None or type(thing) in (bool, int, float, str, bytes) or isinstance(thing, np.dtype | enum.IntEnum):
            return repr(thing)
        if isinstance(thing, np.ndarray | np.generic) and thing.dtype.kind in "biuf":
            return [str(thing.dtype), thing.shape, thing.tobytes()]
        if isinstance(thing, jax.tree_util.PyTreeDef):
            return [self(thing.node_data()), *map(self, thing.children())]
        if isinstance(thing, types.ModuleType):
            if thing.__name__.partition(".")[0] not in _KNOWN_PACKAGES or _REACHING_OUT.search(thing.__name__):
                raise UnsettledError
            return thing.__name__
        if callable(thing) and (name := _name_of(thing)):
            is_builtin = _package_of(thing) == "builtins" and thing is not object
            is_impure = not _PURE_BUILTINS.fullmatch(thing.__name__) if is_builtin else _REACHING_OUT.search(name)
            if is_users and is_impure:
                raise UnsettledError
            return name
        if isinstance(thing, type | types.FunctionType):
            if id(thing) in self._seen:
                return ["as before", self._seen[id(thing)][0]]
            self._seen[id(thing)] = len(self._seen), thing
            return self._class(thing) if isinstance(thing, type) else self._function(thing)
        return self._container(thing, is_users)

    def _container(self, thing: Any, is_users: bool) -> Any:
        if (kind := _name_of(type(thing))) is None:
            raise UnsettledError
        if isinstance(thing, tuple | list | dict):
            return [kind, *(self(x, is_users) for x in (thing.items() if isinstance(thing, dict) else thing))]
        if isinstance(thing, staticmethod | classmethod | property):
            return [kind, self(thing.fget if isinstance(thing, property) else thing.__func__, is_users)]
        if kind.startswith("jaxcens.") and hasattr(thing, "__dict__"):
            return [kind, self(thing.__getstate__(), is_users)]
        raise UnsettledError

    def _class(self, cls: type) -> Any:
        """Describe a family that a user has written, or that jaxcens has put together from parts."""
        if type(cls) is not type or not any(_name_of(base) == "jaxcens.families.base.Family" for base in cls.__mro__):
            raise UnsettledError
        own = {name: x for name, x in vars(cls).items() if not _BOOKKEEPING.fullmatch(name)}
        return [cls.__qualname__, self(cls.__bases__), self(own, _package_of(cls) != "jaxcens")]

    def _function(self, function: types.FunctionType) -> Any:
        code, home = function.__code__, function.__globals__
        try:
            held = [
                function.__defaults__,
                function.__kwdefaults__,
                *(x.cell_contents for x in function.__closure__ or ()),
            ]
        except ValueError:  # a variable that is yet to be set
            raise UnsettledError from None
        module = home.get("__name__", "")
        if module.partition(".")[0] == "jaxcens" and home is vars(sys.modules[module]):
            return [module, code.co_firstlineno, self._code(code), self(held)]
        steps = list(_instructions(code))
        if any(x.opname.startswith(("IMPORT", "STORE_GLOBAL", "STORE_ATTR")) for x in steps) or vars(function):
            raise UnsettledError
        if any(_REACHING_OUT.search(x.argval) for x in steps if x.opname in ("LOAD_ATTR", "LOAD_METHOD")):
            raise UnsettledError
        names = dict.fromkeys(x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
        if not all(name in home or hasattr(builtins, name) for name in names):
            raise UnsettledError
        read = [home[name] if name in home else getattr(builtins, name) for name in names]
        return [self._code(code), self([held, read], is_users=True)]

    def _code(self, code: types.CodeType) -> Any:
        constants = [self._code(x) if isinstance(x, types.CodeType) else repr(x) for x in code.co_consts]
        counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
        return [code.co_code, code.co_exceptiontable, constants, code.co_names, code.co_varnames, counts]


def described(thing: Any) -> Any:
    """Return nested lists of plain values, or raise UnsettledError."""
    return _Describer()(thing)
