"""Losses. Except for the absolute loss, the Bayes estimate is a function of one posterior expectation."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.families.ranges import SHARES
from jaxcens.models.model import FittedModel
from jaxcens.numerics.tolerances import largest_log
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import identity_of
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, finite_number
from jaxcens.support.user_code import WithArguments

_MOST_POWER_OF_A_LOG = 5


def within_reach(log_value: Array) -> Array:
    """Clip a log so far that the square of its value is still a number."""
    farthest = largest_log(log_value.dtype) / 2.5
    return jnp.clip(log_value, -farthest, farthest)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    """squared: E[q].  linex(c): -ln E[exp(-c q)] / c.  entropy(p): E[q^-p]^(-1/p).  absolute: the median.

    precautionary: E[q²]^½, which is entropy(-2) (Norström 1996). A user's `function(estimate, value)` is minimised.

    A balanced loss gives the MLE this `weight` in the expectation (Jafari Jozani, Marchand and Parsian 2006).
    """

    kind: str = "squared"
    constant: float = 0.0
    weight: float = 0.0
    function: Any = None
    # The constant and the weight are a kernel's data. These are all that its program depends on.
    is_positive: bool = False
    is_balanced: bool = False

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        return (self.constant, self.weight), (self.kind, self.function, self.is_positive, self.is_balanced)

    @classmethod
    def tree_unflatten(cls, form: tuple[Any, ...], numbers: tuple[Any, Any]) -> "Loss":
        return cls(form[0], *numbers, *form[1:])

    def __eq__(self, other: object) -> bool:
        return identity_of(self) == identity_of(other) if isinstance(other, Loss) else False

    def __hash__(self) -> int:
        return hash(identity_of(self))

    @property
    def is_a_power(self) -> bool:
        return self.kind in ("entropy", "precautionary")

    def __str__(self) -> str:
        if self.function is not None:
            return "own " * (self.function.__name__.partition("(")[0] in LOSSES) + self.function.__name__
        if self.weight:
            return notation.write(
                f"balanced-{self.kind}", ({"c": self.constant} if self.constant else {}) | {"w": self.weight}
            )
        return (
            f"{self.kind}({notation.write_value(self.constant)})"
            if self.constant and self.kind != "precautionary"
            else self.kind
        )

    def check(self, name: str, quantity: Estimand) -> None:
        if self.is_a_power and quantity.range.lowest < 0 and quantity.kind != "function":
            raise InputError(
                f"the {self.kind} loss is for positive quantities, and {name} can be negative. Use another."
            )

    def of(self, estimate: Array, value: Array) -> Array:
        """A user's loss, which is written for two numbers."""
        return jnp.vectorize(lambda *pair: jnp.asarray(self.function(*pair), value.dtype))(estimate, value)

    def log_size(self, estimate: Array, log_value: Array) -> Array:
        """Return the log of a user's loss for a positive value, also one that is too far out for floating point.

        There the loss is taken to go on as it did before: as a power of the value's log, or else of the value itself.
        """
        held = within_reach(log_value)
        half, whole = (jnp.log(jnp.abs(self.of(estimate, jnp.exp(x)))) for x in (held / 2, held))
        rise, beyond = whole - half, log_value / held
        further = rise * jnp.where(rise > _MOST_POWER_OF_A_LOG * math.log(2), 2 * (beyond - 1), jnp.log2(beyond))
        return whole + jnp.where((log_value != held) & (rise > 0), further, 0)

    def log_integrand(self, quantity: Estimand, dist: FittedModel) -> Array:
        """Return the log of the size of what a built-in loss averages."""
        if self.kind == "linex":
            return -self.constant * quantity.value(dist)
        return quantity.log_size(dist) * (-self.constant if self.is_a_power else 1)

    def always_exists(self, quantity: Estimand) -> bool:
        if self.kind == "linex":
            return quantity.range in SHARES or (self.is_positive and quantity.range.lowest == 0)
        return self.kind == "absolute" or (quantity.range in SHARES and not self.is_positive and self.function is None)

    def from_log_mean(self, log_mean: Array) -> Array:
        return -log_mean / self.constant if self.kind == "linex" else jnp.exp(-log_mean / self.constant)

    def balanced(self, bayes: Array, mle: Array) -> Array:
        """From the estimate under the same loss without the weight."""
        if self.kind == "squared":
            return self.weight * mle + (1 - self.weight) * bayes
        parts = (jnp.log(share) - self.constant * x for share, x in ((self.weight, mle), (1 - self.weight, bayes)))
        return self.from_log_mean(jnp.logaddexp(*parts))


def _balanced(loss: Loss, weight: Any) -> Loss:
    if not 0 <= finite_number("w", weight) < 1:
        raise InputError(f"w, the MLE's weight in a balanced loss, must be from 0 to below 1, not {weight}.")
    return dataclasses.replace(loss, weight=float(weight), is_balanced=weight > 0)


def _with_constant(kind: str, name: str, value: Any) -> Loss:
    if finite_number(f"{name} in {kind}({name})", value) == 0:
        raise InputError(f"{name} in {kind}({name}) must not be 0.")
    return Loss(kind, float(value), is_positive=value > 0)


LOSSES = {
    "squared": lambda: Loss("squared"),
    "linex": lambda c: _with_constant("linex", "c", c),
    "entropy": lambda q: _with_constant("entropy", "q", q),
    "precautionary": lambda: Loss("precautionary", -2.0),
    "absolute": lambda: Loss("absolute"),
    "balanced-squared": lambda w: _balanced(Loss("squared"), w),
    "balanced-linex": lambda c, w: _balanced(_with_constant("linex", "c", c), w),
}


def _own_loss(function: Any) -> Loss:
    loss = Loss("own", function=function if hasattr(function, "__name__") else WithArguments(function, ()))
    what = f"the loss {user_code.named_with_file(function)}, which must give one number for an estimate and a value,"
    with user_code.blamed(what), broadcasting():
        jax.eval_shape(lambda: loss.of(jnp.ones(2), jnp.ones(2)))
    return loss


def as_loss(text: Any) -> Loss:
    if callable(text) or user_code.is_reference(text):
        return _own_loss(text if callable(text) else user_code.load_function(text, 2))
    return Loss() if text is None else notation.build("loss", text, LOSSES)  # type: ignore[arg-type]
