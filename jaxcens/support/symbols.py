"""A user's text in LaTeX. It stays text, except for mathematics between dollar signs that is known to compile."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from jaxcens.support.errors import InputError, unknown
from jaxcens.support.tables import printable

_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_SPECIAL |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"} | {
    char: f"\\{char}" for char in "&%$#_{}"
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LETTERS = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if x.islower() else 'CAPITAL'} LETTER {x.upper().replace('LAMBDA', 'LAMDA')}"
    ): x
    for x in _GREEK.split()
}
_SIGNS = (
    "varepsilon vartheta varphi varrho ell infty le ge leq geq ne times cdot pm mid prime ast star ldots log ln exp Pr"
)
_WITH_AN_ARGUMENT = "hat widehat tilde widetilde bar overline check dot sqrt mathrm mathbf mathit mathcal"
_MATHEMATICS = re.compile(r"\$([^$]+)\$")
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|\S")


def escaped(text: str) -> str:
    found = "".join(f"$\\{_LETTERS[x]}$" if x in _LETTERS else _SPECIAL.get(x, x) for x in printable(text))
    return found.replace(f" {_SPECIAL['~']} ", r" $\sim$ ")


def _formula(text: str) -> str:
    """Parsed and written again with all its braces, so that nothing gets through which LaTeX would stop at."""
    tokens = [f"\\{_LETTERS[x]}" if x in _LETTERS else x for x in _TOKEN.findall(text)][::-1]

    def refuse(what: str) -> InputError:
        return InputError(f"cannot typeset ${text}$: {what}. Use letters, Greek, accents, subscripts and powers.")

    def atom() -> str:
        token = tokens.pop() if tokens else ""
        if token == "{":
            inner = sequence()
            if not tokens:
                raise refuse("a brace is not closed")
            return f"{{{inner}{tokens.pop()}"
        if token[1:] in _WITH_AN_ARGUMENT.split():
            return f"{token}{{{atom()}}}"
        if token[:1] == "\\" and token[1:] in (*_GREEK.split(), *_SIGNS.split(), *",;%{}"):
            return token + " " * token[-1].isalpha()
        if not re.fullmatch(r"[A-Za-z0-9+\-=<>()\[\],.;:/|*!]", token):
            raise refuse(f"{token!r} is not expected there" if token else "it ends too soon")
        return token

    def sequence() -> str:
        found, marks = "", set[str]()
        while tokens and tokens[-1] != "}":
            if tokens[-1] not in "^_":
                found, marks = found + atom(), set()
            elif (mark := tokens.pop()) in marks:
                raise refuse(f"{mark} comes twice, without braces")
            else:
                found, marks = f"{found}{mark}{{{atom()}}}", marks | {mark}
        return found

    if len(tokens) > 200:
        raise refuse("it is too long")
    found = sequence()
    if tokens:
        raise refuse("a brace is not opened")
    return f"${found}$"


def typeset(text: str) -> str:
    return "".join(_formula(x) if i % 2 else escaped(x) for i, x in enumerate(_MATHEMATICS.split(text)))


def checked_style(style: Any) -> dict[str, Any]:
    """The caption, the label and the symbols of a study's tables."""
    if not isinstance(style, Mapping) or not isinstance(symbols := style.get("symbols", {}), Mapping):
        raise InputError("""write, for example, { caption = "Results", symbols = { shape = '$\\beta$' } }.""")
    for key in style.keys() - {"caption", "label", "symbols"}:
        raise unknown("key", key, ("caption", "label", "symbols"))
    for text in (style.get("caption", ""), style.get("label", ""), *symbols.values()):
        if not isinstance(text, str) or not text.replace("\n", "").isprintable():
            raise InputError(f"{text!r} must be text. In a file, put text with a backslash in 'single quotes'.")
        typeset(text)
    if not re.fullmatch(r"[A-Za-z0-9:._-]*", style.get("label", "")):
        raise InputError("a label may hold only letters, digits, colons, points, hyphens and underscores.")
    return dict(style)
