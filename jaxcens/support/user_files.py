"""Running a user's Python file, and the files beside it that it imports.

These modules stay out of `sys.modules`. So two folders may each have a `helper.py`, an edited file is run again, and a
user's classes are pickled whole when they go to a cluster.
"""

import builtins
import importlib.machinery
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxcens.support import textfile

MODULE_NAME = "_jaxcens_user_file"


class _Loaded(NamedTuple):
    """A module, the source that it was run from, and the modules that it has imported from beside it."""

    module: types.ModuleType
    source: bytes | None
    imports: dict[Path, types.ModuleType]


_loaded: dict[Path, _Loaded] = {}
_lock = threading.RLock()


def library_folders() -> tuple[str, ...]:
    """Where installed code lies, that from `pip install --user` and from the system's packages included."""
    own = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    return (*own, *site.getsitepackages(), site.getusersitepackages())


def _source_of(path: Path) -> bytes | None:
    """A folder without an `__init__.py` is a package that has no source."""
    return path.read_bytes() if path.is_file() else None


def _is_current(path: Path, module: types.ModuleType, seen: frozenset[Path] = frozenset()) -> bool:
    """Whether neither this module's file nor any that it imports has changed since it was run."""
    entry = _loaded.get(path)
    if entry is None or entry.module is not module or entry.source != _source_of(path):
        return False
    return all(_is_current(other, x, seen | {path}) for other, x in entry.imports.items() if other not in seen)


def _file_of(folder: Path, name: str) -> Path | None:
    places = folder / name / "__init__.py", folder / f"{name}.py", folder / name
    return next((place for place in places if (place.is_file() if place.suffix == ".py" else place.is_dir())), None)


def _is_beside(folder: Path, name: str) -> bool:
    """An installed library keeps its name, and so does a neighbour that the program has imported itself."""
    if (path := _file_of(folder, name)) is None or name == "jaxcens" or name in sys.stdlib_module_names:
        return False
    if (imported := getattr(sys.modules.get(name), "__file__", None)) and Path(imported).resolve() == path:
        return False
    # A plain folder is the last resort, as it is in Python's own search.
    return importlib.machinery.PathFinder.find_spec(name, None if path.is_dir() else list(library_folders())) is None


def _importer(path: Path, root: Path, imports: dict[Path, types.ModuleType]) -> Any:
    """The `__import__` of the file at `path`, which finds top-level names in `root`."""

    def chain(folder: Path, names: Sequence[str], parent: Any = None) -> list[types.ModuleType]:
        modules = []
        for name in names:
            if (found := _file_of(folder, name)) is None:
                raise ModuleNotFoundError(f"there is no {name}.py in {folder}")
            modules.append(imports.setdefault(found, imports.get(found) or run(found, root)))
            if parent is not None:
                setattr(parent, name, modules[-1])
            folder, parent = folder / name, modules[-1]
        return modules

    def own_import(name: str, scope: Any = None, local: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        names = name.split(".") if name else []
        if not (level or _is_beside(root, names[0])):
            return builtins.__import__(name, scope, local, fromlist, level)
        folder = path.parents[level - 1] if level else root
        with _lock:
            modules = chain(folder, names) or chain(folder.parent, [folder.name])
            for wanted in fromlist or ():
                if not hasattr(modules[-1], wanted) and _file_of(package := folder.joinpath(*names), wanted):
                    chain(package, [wanted], modules[-1])
        return modules[-1 if fromlist else 0]

    return own_import


def run(path: Path, root: Path | None = None) -> types.ModuleType:
    """Run the file, unless it has been run as it now stands. It may import what lies in `root`, its own folder."""
    with _lock:
        if path in _loaded and _is_current(path, _loaded[path].module):
            return _loaded[path].module
        source = None if root and path.is_dir() else textfile.read_bytes(path)
        entry = _loaded[path] = _Loaded(types.ModuleType(MODULE_NAME), source, {})
        own_builtins = vars(builtins) | {"__import__": _importer(path, root or path.parent, entry.imports)}
        vars(entry.module).update(__file__=str(path), __builtins__=own_builtins)
        # A dataclass looks its module up while it is being defined.
        importing, sys.modules[MODULE_NAME] = sys.modules.get(MODULE_NAME), entry.module
        try:
            exec(compile(source or b"", path, "exec"), vars(entry.module))
        except BaseException:
            del _loaded[path]
            raise
        finally:
            del sys.modules[MODULE_NAME]
            if importing is not None:
                sys.modules[MODULE_NAME] = importing
        return entry.module
