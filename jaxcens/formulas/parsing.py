"""The notation of formulas, such as `life ~ log(volts) + arrhenius(celsius,C)`. Nothing in one is run as Python."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError, unknown
from jaxcens.support.notation import MAX_DEPTH

# One over Boltzmann's constant, in kelvin for each electronvolt.
KELVIN_PER_EV = 11604.518
NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(rf"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>{NAME})|(?P<mark>\S)")
_FUNCTIONS = ("log", "power", "arrhenius", "eyring", "factor")
_KELVIN = {"C": (1, 273.15), "K": (1, 0), "F": (5 / 9, 459.67 * 5 / 9)}
_MOST_TERMS = 200
_CURES = {
    "^": "Write power(x,2) for a square.",
    "|": "Add a lot's effects as one term of their own, such as + (1|lot) or + (1 + x|lot).",
}
ONE_VARIABLE = (
    "a model's random effects must all be of one variable, since nested or crossed ones need an integral over all the "
    "lots at once. Keep (1|...) for the finest grouping or the one with the most lots, and make the other an ordinary "
    "term."
)


def _stepped(x: Any, function: str, argument: Any) -> Any:
    if function in ("log", "power"):
        return x**argument if function == "power" else (jnp if is_traced(x) else np).log(x)
    kelvin = _KELVIN[argument][0] * x + _KELVIN[argument][1]
    return -_stepped(kelvin, "log", None) if function == "coldness" else KELVIN_PER_EV / kelvin


class Factor(NamedTuple):
    """A variable, and the functions that are applied to it in turn, each with its argument."""

    text: str
    variable: str
    steps: tuple[tuple[str, Any], ...] = ()
    is_categorical: bool = False

    def __call__(self, x: Any) -> Any:
        return functools.reduce(lambda value, step: _stepped(value, *step), self.steps, x)

    @np.errstate(all="ignore")
    def check(self, x: np.ndarray, refuse: Callable[[np.ndarray, str], None]) -> None:
        """`refuse` takes the wrong values' marks, and a message with a place for one."""
        text, name = (part.replace("{", "{{").replace("}", "}}") for part in self[:2])
        for function, argument in self.steps:
            x = _stepped(x, function, argument)
            if function in ("log", "power"):
                cure = "A log needs a value above 0" if function == "log" else "That power of it is not a finite number"
                refuse(~np.isfinite(x), f"{name} is {{}}, so {text} has no value. {cure}. Correct it, or the formula.")
            else:
                cold = ~np.isfinite(x) | ((x < 0) & (function != "coldness"))
                refuse(cold, f"{name} is {{}}, which in {text} is not above absolute zero. Correct it, or the unit.")


# The factors of one term. The intercept has none.
Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "intercept"


class Formula(NamedTuple):
    parameter: str
    terms: tuple[Term, ...]
    text: str
    # If it has a term such as (1 + x|lot): that variable, and the terms before the bar.
    lot: str | None = None
    random: tuple[Term, ...] = ()


def _distinct(terms: Any) -> list[Term]:
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > _MOST_TERMS:
            raise InputError(f"the formula has more than {_MOST_TERMS} terms. Use + in place of *.")
    return list(found.values())


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.intercept = text, 0, True
        self.lot: str | None = None
        self.random: tuple[Term, ...] = ()
        self.tokens = [(found.lastgroup, found.group(), found.start()) for found in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text)))

    def fail(self, wanted: str) -> NoReturn:
        kind, token, position = self.tokens[self.at]
        found = "the end" if kind == "end" else f"{token!r} at character {position + 1}"
        cure = _CURES.get(token, "Write, for example, life ~ log(volts) + lot.")
        spaces = " Put `backquotes` around a name with spaces." if kind == "name" else ""
        raise InputError(f"cannot read {self.text!r}: expected {wanted}, found {found}. {cure}{spaces}")

    def take(self, kind: str, *texts: str) -> str | None:
        found_kind, token, _ = self.tokens[self.at]
        if found_kind != kind or (texts and token not in texts):
            return None
        self.at += 1
        return token

    def need(self, mark: str) -> None:
        if not self.take("mark", mark):
            self.fail(repr(mark))

    def argument(self, function: str, inner: Factor) -> Any:
        if function == "power":
            self.need(",")
            sign = self.take("mark", "-", "+") or ""
            return float(sign + (self.take("number") or self.fail("the power, a number")))
        if function not in ("arrhenius", "eyring"):
            return None
        unit = (self.take("mark", ",") and self.take("name")) or ""
        if unit.upper() not in _KELVIN:
            raise InputError(
                f"{function}({inner.text}) needs the temperature's unit, C, K or F, as in {function}({inner.text},C)."
            )
        return unit.upper()

    def factor(self, depth: int) -> Factor:
        first, name = self.at, self.take("name") or self.fail("a column's name")
        if name.startswith("`") or not self.take("mark", "("):
            return Factor(name.strip("`"), name.strip("`"))
        if name.lower().startswith(("frailty", "cluster")):
            lot = self.take("name") or "lot"
            raise InputError(f"for a random effect of each {lot}, write (1|{lot}) in place of {name}({lot}).")
        if (function := name.lower()) not in _FUNCTIONS:
            raise unknown("function in a formula,", name, _FUNCTIONS)
        inner = self.factor(depth + 1) if depth < MAX_DEPTH else self.fail("fewer brackets")
        argument = self.argument(function, inner)
        self.need(")")
        text = "".join(token.strip("`") for _, token, _ in self.tokens[first : self.at])
        if inner.is_categorical or "eyring" in dict(inner.steps) or (function == "factor" and inner.steps):
            raise InputError(f"{text} has no meaning. factor takes a plain column, and it and eyring go outermost.")
        steps = inner.steps if function == "factor" else (*inner.steps, (function, argument))
        return Factor(text, inner.variable, steps, function == "factor")

    def atom(self, depth: int) -> list[Term]:
        if depth < MAX_DEPTH and self.take("mark", "("):
            terms = self.sum(depth + 1)
            self.need(")")
            return terms
        return [(self.factor(depth),)]

    def interaction(self, depth: int) -> list[Term]:
        terms = self.atom(depth)
        while self.take("mark", ":"):
            terms = _distinct(a + b for a, b in itertools.product(terms, self.atom(depth)))
        return terms

    def product(self, depth: int) -> list[Term]:
        terms = self.interaction(depth)
        while self.take("mark", "*"):
            others = self.interaction(depth)
            terms = _distinct([*terms, *others, *(a + b for a in terms for b in others)])
        return terms

    def _opens_effects(self) -> bool:
        """Tell whether a bracket comes next that has a bar directly inside it."""
        depth = 0
        for _, token, _ in self.tokens[self.at :]:
            depth += (token == "(") - (token == ")")
            if depth <= 0 or (token, depth) == ("|", 1):
                break
        return depth == 1 and token == "|"

    def takes_effects(self) -> bool:
        """Read a term such as (1|lot) or (1 + x|lot), if that comes next. As in R, (x|lot) has an intercept too."""
        if not self._opens_effects():
            return False
        self.at, outer, self.intercept = self.at + 1, self.intercept, True
        terms = sorted(self.sum(0), key=len)
        random, self.intercept = ((), *terms) if self.intercept else tuple(terms), outer
        self.need("|")
        name = (self.take("name") or self.fail("the column of the lots")).strip("`")
        if self.lot not in (None, name) or self.take("mark", "/", ":", "+", "*"):
            raise InputError(f"cannot use {self.text!r}: {ONE_VARIABLE}")
        if self.lot or not random:
            raise InputError(
                f"cannot use {self.text!r}: write the effects of {name} as one term, such as (1 + x|{name}). To make "
                "them independent, fix their correlation at 0."
            )
        self.need(")")
        self.lot, self.random = name, random
        return True

    def sum(self, depth: int) -> list[Term]:
        terms: list[Term] = []
        sign = self.take("mark", "-") or "+"
        while sign:
            if not depth and (number := self.take("number", "0", "1")):
                self.intercept = (number == "1") == (sign == "+")
            elif sign == "+":
                terms = terms if not depth and self.takes_effects() else _distinct(terms + self.product(depth))
            else:
                gone = set(map(frozenset, self.product(depth)))
                terms = [term for term in terms if frozenset(term) not in gone]
            sign = self.take("mark", "+", "-") or ""
        return terms

    def formula(self) -> Formula:
        parameter = self.take("name") or self.fail("a parameter, or life")
        while (tokens := [token for _, token, _ in self.tokens])[self.at] == "[" and "]" in tokens[
            self.at :
        ]:  # a part's
            first, self.at = self.tokens[self.at][2], tokens.index("]", self.at) + 1
            parameter += f"[{self.text[first + 1 : self.tokens[self.at - 1][2]].strip()}]"
        self.need("~")
        terms = sorted(self.sum(0), key=len)
        if self.take("end") is None:
            self.fail("'+', ':', '*' or nothing more")
        if not (terms or self.intercept):
            raise InputError(f"{self.text!r} has no term. To hold a parameter at a value, use --fix.")
        every = ((), *terms) if self.intercept else tuple(terms)
        return Formula(parameter, every, " ".join(self.text.split()), self.lot, self.random)


def parse_formula(text: Any) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"a model is text such as 'life ~ arrhenius(temp,C)', or a list of such, not {text!r}.")
    return _Parser(text).formula()
