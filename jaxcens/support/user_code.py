"""Loading a user's own family, scheme or estimator from `file.py:Name`. This runs that file."""

import functools
import re
import site
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from jaxcens.support import notation, textfile
from jaxcens.support.errors import InputError, located, unknown

_REFERENCE = re.compile(r"\s*(.+\.py):([A-Za-z_]\w*)(\(.*\))?\s*", re.DOTALL)
_folder: ContextVar[Path] = ContextVar("folder", default=Path())


def is_reference(text: Any) -> bool:
    return isinstance(text, str) and (".py:" in text or text.endswith(".py"))


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """A study file's references are to files beside it."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def resolved(path: Any) -> Path:
    return (_folder.get() / path).resolve()


def library_folders() -> tuple[str, ...]:
    """Where installed code lies, that from `pip install --user` and from the system's packages included."""
    own = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    return (*own, *site.getsitepackages(), site.getusersitepackages())


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Report a crash in a user's code as bad input, with their own line, and without a traceback."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        libraries = (str(Path(__file__).parents[1]), *library_folders(), "<")
        own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
        place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        cure = " Use jax.numpy, and jnp.where in place of if." if "Tracer" in cause or "Concretization" in cause else ""
        raise InputError(f"{what} failed{place}: {cause}{cure}") from error


@functools.cache
def _run(path: Path, source: bytes) -> dict[str, Any]:
    # It leaves sys.modules afterwards, so that its classes are pickled whole when they go to a cluster.
    module = sys.modules["_jaxcens_user_file"] = types.ModuleType("_jaxcens_user_file")
    module.__file__ = str(path)
    try:
        with blamed("running it"):
            exec(compile(source, path, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return vars(module)


def load(text: str, base: type | None = None) -> tuple[Any, notation.Call]:
    """The subclass of `base`, or without one the function, that the text names; and the arguments written after it."""
    if not (found := _REFERENCE.fullmatch(text)):
        raise InputError(f"cannot read {text!r}. Name the file and what it defines, as in my_file.py:Name.")
    file, name, arguments = found.groups()
    with located(file):
        path = resolved(file)
        defined = _run(path, textfile.read_bytes(path))
        if base is None:
            fitting = {key: x for key, x in defined.items() if callable(x) and not isinstance(x, type)}
        else:
            fitting = {key: x for key, x in defined.items() if isinstance(x, type) and issubclass(x, base)}
        if name not in fitting:
            raise unknown(f"{base.__name__} class" if base else "function", name, fitting)
    return fitting[name], notation.parse(f"own{arguments or ''}")._replace(name=name)
