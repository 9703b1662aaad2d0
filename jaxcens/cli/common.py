"""Options and printing that the commands share."""

import json
import sys
from typing import Annotated, Any

import typer

from jaxcens.errors import InputError
from jaxcens.tables import plain, printable

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON instead.")]
Seed = Annotated[int, typer.Option(metavar="N", help="The seed for whatever is random.")]


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=1, allow_nan=False))


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def assignments(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """NAME=VALUE options as a dict."""
    found: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, such as {example}, not {text!r}.")
        if name in found:
            raise InputError(f"{flag} gives {name} twice. Remove one.")
        found[name] = value
    return found


def fixed_values(texts: list[str] | None) -> dict[str, float]:
    values = {}
    for name, text in assignments("--fix", texts, "shape=2").items():
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"--fix {name} takes one number, not {text!r}.") from None
    return values
