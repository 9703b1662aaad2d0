"""Losses. Except for the absolute loss, the Bayes estimate is a function of one posterior expectation."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.families.ranges import UNIT
from jaxcens.models.model import FittedModel
from jaxcens.models.quantities import Estimand
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number


@dataclasses.dataclass(frozen=True)
class Loss:
    """squared: E[q].  linex(c): -ln E[exp(-c q)] / c.  entropy(p): E[q^-p]^(-1/p).  absolute: the median.

    A balanced loss gives the MLE this `weight` in the expectation (Jafari Jozani, Marchand and Parsian 2006).
    """

    kind: str = "squared"
    constant: float = 0.0
    weight: float = 0.0

    def __str__(self) -> str:
        if self.weight:
            return notation.write(
                f"balanced-{self.kind}", ({"c": self.constant} if self.constant else {}) | {"w": self.weight}
            )
        return f"{self.kind}({notation.write_value(self.constant)})" if self.constant else self.kind

    def check(self, name: str, quantity: Estimand) -> None:
        if self.kind == "entropy" and quantity.range.lowest < 0 and quantity.kind != "function":
            raise InputError(f"the entropy loss is for positive quantities, and {name} can be negative. Use another.")

    def log_integrand(self, quantity: Estimand, dist: FittedModel) -> Array:
        """The log of the size of what is averaged."""
        if self.kind == "linex":
            return -self.constant * quantity.value(dist)
        return quantity.log_size(dist) * (-self.constant if self.kind == "entropy" else 1)

    def always_exists(self, quantity: Estimand) -> bool:
        if self.kind == "linex":
            return quantity.range == UNIT or (self.constant > 0 and quantity.range.lowest == 0)
        return self.kind == "absolute" or (quantity.range == UNIT and self.constant <= 0)

    def from_log_mean(self, log_mean: Array) -> Array:
        return -log_mean / self.constant if self.kind == "linex" else jnp.exp(-log_mean / self.constant)

    def balanced(self, bayes: Array, mle: Array) -> Array:
        """From the estimate under the same loss without the weight."""
        if self.kind == "squared":
            return self.weight * mle + (1 - self.weight) * bayes
        parts = (math.log(share) - self.constant * x for share, x in ((self.weight, mle), (1 - self.weight, bayes)))
        return self.from_log_mean(jnp.logaddexp(*parts))


def _balanced(loss: Loss, weight: Any) -> Loss:
    if not 0 <= finite_number("w", weight) < 1:
        raise InputError(f"w, the MLE's weight in a balanced loss, must be from 0 to below 1, not {weight}.")
    return dataclasses.replace(loss, weight=float(weight))


def _with_constant(kind: str, name: str, value: Any) -> Loss:
    if finite_number(f"{name} in {kind}({name})", value) == 0:
        raise InputError(f"{name} in {kind}({name}) must not be 0.")
    return Loss(kind, float(value))


LOSSES = {
    "squared": lambda: Loss("squared"),
    "linex": lambda c: _with_constant("linex", "c", c),
    "entropy": lambda q: _with_constant("entropy", "q", q),
    "absolute": lambda: Loss("absolute"),
    "balanced-squared": lambda w: _balanced(Loss("squared"), w),
    "balanced-linex": lambda c, w: _balanced(_with_constant("linex", "c", c), w),
}


def as_loss(text: str | None) -> Loss:
    return Loss() if text is None else notation.build("loss", text, LOSSES)  # type: ignore[arg-type]
