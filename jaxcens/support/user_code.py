"""Loading a user's own family, scheme or estimator from `file.py:Name`. This runs that file."""

import dataclasses
import inspect
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from jaxcens.support import notation, user_files
from jaxcens.support.errors import InputError, located, unknown

_REFERENCE = re.compile(r"\s*(.+\.py):([A-Za-z_]\w*)(\(.*\))?\s*", re.DOTALL)
_WORDS = {"true": True, "false": False, "none": None}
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


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Report a crash in a user's code as bad input, with their own line, and without a traceback."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        libraries = (str(Path(__file__).parents[1]), *user_files.library_folders(), "<")
        own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
        place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        cure = " Use jax.numpy, and jnp.where in place of if." if "Tracer" in cause or "Concretization" in cause else ""
        raise InputError(f"{what} failed{place}: {cause}{cure}") from error


def named_with_file(function: Any) -> str:
    """For a message about a user's function."""
    function = getattr(function, "function", function)
    name, code = getattr(function, "__qualname__", "the function"), getattr(function, "__code__", None)
    return f"{name.rpartition('<locals>.')[2]} in {Path(code.co_filename).name}" if code else name


def load(text: str, base: type | None = None) -> tuple[Any, notation.Call]:
    """The subclass of `base`, or without one the function, that the text names; and the arguments written after it."""
    if not (found := _REFERENCE.fullmatch(text)):
        raise InputError(f"cannot read {text!r}. Name the file and what it defines, as in my_file.py:Name.")
    file, name, arguments = found.groups()
    with located(file):
        with blamed("running it"):
            defined = vars(user_files.run(resolved(file)))
        if base is None:
            fitting = {key: x for key, x in defined.items() if callable(x) and not isinstance(x, type)}
        else:
            fitting = {key: x for key, x in defined.items() if isinstance(x, type) and issubclass(x, base)}
        if name not in fitting:
            raise unknown(f"{base.__name__} class" if base else "function", name, fitting)
    return fitting[name], notation.parse(f"own{arguments or ''}")._replace(name=name)


@dataclasses.dataclass(frozen=True)
class WithArguments:
    """A user's function with the arguments that were written after its name. They follow those that jaxcens gives."""

    function: Callable[..., Any]
    arguments: tuple[tuple[str, Any], ...]

    @property
    def __name__(self) -> str:
        return notation.write(getattr(self.function, "__name__", "function"), dict(self.arguments))

    def __call__(self, *given: Any) -> Any:
        return self.function(*given, **dict(self.arguments))


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else _WORDS.get(value, value)


def _required(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        x.name for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD) and x.default is x.empty
    ]


def arguments_needed(function: Callable[..., Any]) -> int:
    """How many a call must still give. It is at least one."""
    given = dict(function.arguments) if isinstance(function, WithArguments) else {}
    return max(sum(x not in given for x in _required(getattr(function, "function", function))), 1)


def load_function(text: str, leading: int | None = 1, groups: int = 0) -> Callable[..., Any]:
    """The function that the text names, as in `file.py:name` or `file.py:name(w=0.5)`.

    jaxcens gives its `leading` arguments. None stands for as many as the text leaves without a value. If it leaves
    one for each of the `groups`, jaxcens gives those.
    """
    function, call = load(text)
    if not (call.args or call.kwargs):
        return function
    if leading is None or groups:
        left = max(sum(x.lower() not in call.kwargs for x in _required(function)) - len(call.args), 1)
        leading = left if leading is None or left == groups else leading
    with located(call.name):
        with blamed("reading its signature"):
            further = list(inspect.signature(function).parameters.values())[leading:]
        named = [x for x in further if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
        # The notation has its keys in lower case.
        spelt = {x.name.lower(): x.name for x in named} | {x.name: x.name for x in named}
        kwargs = {spelt.get(key, key): value for key, value in call.kwargs.items()}
        names = [x.name for x in named]
        if any(x.kind == x.VAR_KEYWORD for x in further):
            names += [key for key in kwargs if key not in names]
        bound = notation.bind(names, call.args, kwargs, optional=len(names))
        if missing := [x.name for x in named if x.default is x.empty and x.name not in bound]:
            raise InputError(f"no value for {', '.join(missing)}. Write {call.name}({missing[0]}=...).")
    return WithArguments(function, tuple((name, _hashable(bound[name])) for name in names if name in bound))
