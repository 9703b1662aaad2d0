"""The `name(arg, key=value)` notation that the command line, study files and Python share."""

import dataclasses
import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn, TypeVar

from jaxcens.support.errors import InputError, located, look_up, unknown

T = TypeVar("T")

MAX_DEPTH = 8
MAX_REPEATS = 1_000_000
_TOKEN = re.compile(
    r"(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>[A-Za-z][A-Za-z0-9_-]*)"
    r"""|(?P<quoted>"[^"]*"|'[^']*')|(?P<mark>\S)""",
    re.ASCII,
)


class Call(NamedTuple):
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(match.lastgroup, match.group(), match.start()) for match in _TOKEN.finditer(text)]
        self.tokens += [("end", "", len(text))] * 2
        self.at = 0

    def fail(self, wanted: str) -> NoReturn:
        kind, token, position = self.tokens[self.at]
        found = "the end" if kind == "end" else f"{token!r} at character {position + 1}"
        raise InputError(f"cannot read {self.text!r}: expected {wanted}, found {found}. Write name(arg, key=value).")

    def take(self, kind: str, text: str | None = None) -> str | None:
        found_kind, token, _ = self.tokens[self.at]
        if found_kind != kind or text not in (None, token):
            return None
        self.at += 1
        return token

    def items(self, closer: str, read_one: Callable[[], None]) -> None:
        while not self.take("mark", closer):
            read_one()
            if not self.take("mark", ",") and self.tokens[self.at][1] != closer:
                self.fail(f"',' or '{closer}'")

    def value(self, depth: int) -> Any:
        if depth > MAX_DEPTH:
            self.fail(f"at most {MAX_DEPTH} levels of brackets")
        if number := self.take("number"):
            return int(number) if number.lstrip("+-").isdigit() and len(number) < 20 else float(number)
        if quoted := self.take("quoted"):
            return quoted[1:-1]
        if self.take("mark", "["):
            values: list[Any] = []
            self.items("]", lambda: values.extend([self.value(depth + 1)] * self.repeats(MAX_REPEATS - len(values))))
            return values
        begin, word = self.tokens[self.at][2], self.take("word") or self.fail("a number, a name or a list")
        if not self.take("mark", "("):
            return word.lower()
        self.arguments(depth + 1)  # a call within a call is checked here, and handed on as its text
        return self.text[begin : self.tokens[self.at - 1][2] + 1]

    def repeats(self, room: int) -> int:
        """In a list, `0*14` is fourteen zeros."""
        if not self.take("mark", "*"):
            return 1
        if not (count := self.tokens[self.at][1]).isdecimal() or len(count) > 9 or int(count) > room:
            self.fail(f"a whole number of repeats, up to {MAX_REPEATS:,}")
        if not int(count):
            value = self.tokens[self.at - 2][1]
            raise InputError(
                f"in {self.text!r}, {value}*0 would mean no {value}s at all, since the value comes first here. For "
                f"{value} zeros, which many authors write as {value}*0, write 0*{value}."
            )
        self.at += 1
        return int(count)

    def arguments(self, depth: int) -> tuple[tuple[Any, ...], dict[str, Any]]:
        args: list[Any] = []
        kwargs: dict[str, Any] = {}

        def argument() -> None:
            kind, key, _ = self.tokens[self.at]
            if kind == "word" and self.tokens[self.at + 1][1] == "=":
                if key.lower() in kwargs:
                    self.fail(f"{key} only once")
                self.at += 2
                kwargs[key.lower()] = self.value(depth)
            elif kwargs:
                self.fail("key=value after an earlier key=value (a list goes in square brackets)")
            else:
                args.append(self.value(depth))

        self.items(")", argument)
        return tuple(args), kwargs

    def call(self) -> Call:
        name = self.take("word") or self.fail("a name")
        args, kwargs = self.arguments(1) if self.take("mark", "(") else ((), {})
        if self.take("end") is None:
            self.fail("nothing more")
        return Call(name.lower(), args, kwargs)


def parse(text: str) -> Call:
    if not isinstance(text, str):
        raise InputError(f"expected text such as 'name(key=value)', not {text!r}.")
    return _Parser(text).call()


def numbers(name: str, text: str) -> list[Any]:
    """The list that papers write as `15,0*14`, with or without brackets."""
    parser = _Parser(f"[{text.strip().strip('()[]')}]")
    try:
        found = parser.value(0)
    except InputError:
        if parser.tokens[parser.at - 1][1] == "*" and parser.tokens[parser.at][1] == "0":
            raise
        found = []
    if not found or parser.take("end") is None or not all(isinstance(x, int | float) for x in found):
        raise InputError(
            f'{name} must be a list of numbers, such as [2,3,5], or "15,0*14" for 15 and fourteen zeros, not {text!r}.'
        )
    return found


def short_list(values: Iterable[Any]) -> str:
    """What `numbers` reads back."""
    runs = ((write_value(value), len(list(run))) for value, run in itertools.groupby(values))
    return ",".join(f"{value}*{count}" if count > 2 else ",".join([value] * count) for value, count in runs)


def shortened(scheme: str) -> str:
    """A scheme's text for a table, with its removals in the short form."""
    return re.sub(r"(?<=removals=\[)[\d,]+(?=\])", lambda found: short_list(found[0].split(",")), scheme)


def bind(names: list[str], args: tuple[Any, ...], kwargs: Mapping[str, Any], optional: int = 0) -> dict[str, Any]:
    """Match arguments to `names`, of which the last `optional` may be left out."""
    if len(args) > len(names):
        raise InputError(f"too many values: it takes {', '.join(names) or 'none'}.")
    bound = dict(zip(names, args, strict=False))
    for key, value in kwargs.items():
        if key not in names:
            raise unknown("key", key, names)
        if key in bound:
            raise InputError(f"{key} is given twice. Remove one.")
        bound[key] = value
    required = names[: len(names) - optional]
    if missing := [name for name in required if name not in bound]:
        raise InputError(f"no value for {', '.join(missing)}. It needs {', '.join(required)}.")
    return bound


def invoke(maker: Callable[..., T], call: Call) -> T:
    """Call `maker`, turning a wrong set of arguments into an input error.

    Keyword-only ones are offered only if it lists them in `_keywords`.
    """
    keywords = getattr(maker, "_keywords", ())
    parameters = inspect.signature(maker).parameters.values()
    offered = [p for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD or p.name in keywords]
    optional = sum(p.default is not p.empty for p in offered)
    with located(call.name):
        if len(call.args) > len(offered) - len(keywords):
            offered = offered[: len(offered) - len(keywords)]
        arguments = bind([p.name for p in offered], call.args, call.kwargs, optional)
    return maker(**arguments)


def build(kind: str, text: str, makers: Mapping[str, Callable[..., T]]) -> T:
    call = parse(text)
    return invoke(look_up(kind, call.name, makers), call)


def write(name: str, terms: Mapping[str, Any]) -> str:
    """The text that `parse` reads back as this name and these terms."""
    return f"{name}({','.join(f'{key}={write_value(value)}' for key, value in terms.items())})" if terms else name


def write_changed(name: str, settings: Any) -> str:
    """The same for a dataclass, with only the settings that differ from their defaults."""
    offered = [field for field in dataclasses.fields(settings) if not field.kw_only]
    return write(name, {f.name: getattr(settings, f.name) for f in offered if getattr(settings, f.name) != f.default})


def write_value(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{key}={write_value(x)}' for key, x in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(write_value, value))}]"
    return str(value).removesuffix(".0")
