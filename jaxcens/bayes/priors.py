"""Priors: the gamma, which may be improper; `flat`; and NumPyro's distributions, by name or as objects."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes import numpyro_priors
from jaxcens.bayes.hierarchy import Hierarchy
from jaxcens.families.ranges import CORRELATION, POSITIVE, REAL, SPREAD, Range, bounded
from jaxcens.runtime.settings import own_settings
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, positive_number
from jaxcens.support.user_code import blamed

CENTRED = "centred"


@dataclasses.dataclass(frozen=True)
class Prior:
    """The prior of one parameter or of the rate. With no `source` its density on the link scale is exp(a x - b exp(x)).

    That is the gamma for a positive parameter, and with a = b = 0 it is flat on the link scale for any.
    """

    target: str
    range: Range
    text: str
    a: float = 0.0
    b: float = 0.0
    source: Any = dataclasses.field(default=None, compare=False)
    identity: Any = None
    support: tuple[float, float] = (-math.inf, math.inf)
    # `text` is as it was given, and names the prior in saved files. This has the names of its arguments too.
    in_full: str = dataclasses.field(default="", compare=False)
    # In a kernel that serves many priors: the traced a and b. The fields of those names then say only which is 0.
    traced: Any = dataclasses.field(default=None, compare=False)
    # For a prior on a rate: the scale that it stands for, and the path to the part of a composite that has both.
    rate_of: tuple[str, tuple[int, ...]] | None = None
    # The `JointPrior` that it is one of the targets of. Its own density is then flat, and `text` names that one.
    joint: Any = None
    # Under an order restriction, the parameter whose target must lie below this one's.
    above: str | None = None

    @property
    def name(self) -> str:
        """What a user gives it under."""
        return self.joint.name if self.joint else self.target

    @property
    def parameter(self) -> str:
        return self.rate_of[0] if self.rate_of else self.target

    def named(self) -> dict[str, "Prior"]:
        """Return the priors that it is made of, under the names by which a user gives them."""
        return {self.name: self}

    def in_groups(self, numbers: Any) -> "Prior":
        """Return it for lanes that are of the groups with these numbers."""
        return self

    def allows(self, link_value: Array) -> Array:
        value = self.range.from_link(link_value)
        return ~((value < self.support[0]) | (value > self.support[1]))

    @property
    def values(self) -> tuple[Any, Any]:
        return (self.a, self.b) if self.traced is None else self.traced

    @property
    def numbers(self) -> tuple[np.ndarray, ...]:
        if self.joint:
            return tuple(map(np.asarray, self.joint.numbers))
        return tuple(map(np.asarray, (self.a, self.b) if self.source is None else jax.tree.leaves(self.source)))

    def without_numbers(self) -> "Prior":
        """Equal for all priors that one kernel can serve, given their `numbers`."""
        if self.joint:
            return dataclasses.replace(self.with_numbers(()), text="", in_full="")
        identity, source = self.identity and self.identity[:2], self.source and jax.tree.map(lambda _: 0, self.source)
        return dataclasses.replace(
            self, text="", in_full="", a=float(self.a > 0), b=float(self.b > 0), identity=identity, source=source
        )

    def with_numbers(self, numbers: tuple[Any, ...]) -> "Prior":
        if self.joint:
            return dataclasses.replace(self, joint=dataclasses.replace(self.joint, numbers=numbers))
        if self.source is None:
            return dataclasses.replace(self, traced=numbers)
        return dataclasses.replace(self, source=jax.tree.unflatten(self.identity[1], numbers))

    @property
    def is_flat(self) -> bool:
        return self.source is None and self.a == self.b == 0 and not self.joint

    @property
    def is_proper(self) -> bool:
        if self.joint:
            return bool(self.joint.is_proper)
        return self.source is not None or (self.a > 0 and self.b > 0)

    @property
    def is_bounded(self) -> bool:
        return self.support[0] > self.range.lowest or self.support[1] < self.range.highest

    @property
    def reach(self) -> Range:
        """The values that the posterior can take."""
        if not self.is_bounded:
            return self.range
        return bounded(max(self.support[0], self.range.lowest), min(self.support[1], self.range.highest))

    def from_coordinate(self, u: Array) -> tuple[Array, Any]:
        """From the whole line on to the link values that it allows, with the log of that map's derivative."""
        if not self.is_bounded:
            return u, 0
        x, stretch = jax.jvp(lambda u: self.range.to_link(self.reach.from_link(u)), (u,), (jnp.ones_like(u),))
        return x, jnp.log(stretch)

    def to_coordinate(self, link_value: Array) -> Array:
        return self.reach.to_link(self.range.from_link(link_value)) if self.is_bounded else link_value

    def log_density(self, link_value: Array) -> Array:
        """Per unit of the link scale: of the log, for a positive parameter."""
        if self.source is None:
            a, b = self.values
            return a * link_value - (b * jnp.exp(link_value) if self.b else 0)
        value = jnp.clip(self.range.from_link(link_value), *self.support)
        density = self.source.log_prob(value) + self.range.log_stretch(link_value)
        # A proper density dies away along the link scale, so an infinity there is an overflow in its formula.
        return jnp.where(density == jnp.inf, -jnp.inf, density)


@dataclasses.dataclass(frozen=True)
class Centred:
    """A study's gamma prior about a true value."""

    mean: float
    variance: float


def _hierarchical(target: str, allowed: Range, a: Any, b: Any) -> Prior:
    _gamma(target, allowed, 1, 1)
    inner = [
        as_prior(name, POSITIVE, x) if isinstance(x, str) else finite_number(name, x)
        for name, x in zip("ab", (a, b), strict=True)
    ]
    with own_settings():
        source = Hierarchy.of(*inner)
    text = "gamma({},{})".format(*(x.text if isinstance(x, Prior) else notation.write_value(x) for x in inner))
    in_full = notation.write(
        "gamma", {key: getattr(x, "in_full", x) for key, x in zip(("shape", "rate"), inner, strict=True)}
    )
    return Prior(
        target, allowed, text, source=source, identity=_identity(source), support=(0.0, math.inf), in_full=in_full
    )


def _gamma(target: str, allowed: Range, a: Any, b: Any) -> Prior:
    if isinstance(a, str) or isinstance(b, str):
        return _hierarchical(target, allowed, a, b)
    a, b = finite_number("a in gamma(a,b)", a), finite_number("b in gamma(a,b)", b)
    if a < 0 or b < 0:
        raise InputError("gamma(a,b) needs a >= 0 and b >= 0, where b is a rate.")
    if allowed != POSITIVE:
        raise InputError("a gamma prior is for a positive parameter. Use flat, or a prior such as normal(0,10).")
    text = f"gamma({notation.write_value(a)},{notation.write_value(b)})"
    return Prior(target, allowed, text, a, b, in_full=notation.write("gamma", {"shape": a, "rate": b}))


def _named_gamma(target: str, allowed: Range, call: notation.Call) -> Prior:
    given = [({"a": "shape", "concentration": "shape", "b": "rate"}.get(key, key), x) for key, x in call.kwargs.items()]
    given = [("rate", 1 / positive_number("scale", x)) if key == "scale" else (key, x) for key, x in given]
    if len(dict(given)) < len(given):
        raise InputError("a value is given twice. Write gamma(shape=2,rate=1).")
    terms = notation.bind(["shape", "rate"], call.args, dict(given))
    return _gamma(target, allowed, terms["shape"], terms["rate"])


def flat(target: str, allowed: Range) -> Prior:
    return _gamma(target, allowed, 0, 0) if allowed == POSITIVE else Prior(target, allowed, "flat", in_full="flat")


def _identity(source: Any) -> tuple[Any, ...]:
    return type(source), jax.tree.structure(source), tuple(x.tobytes() for x in jax.tree.leaves(source))


def _of_numpyro(target: str, allowed: Range, source: Any, text: str | None) -> Prior:
    from numpyro import distributions

    numpyro_priors.check_kind(source)
    if type(source) is distributions.Gamma:
        return _gamma(target, allowed, source.concentration, source.rate)
    if type(source) is distributions.Exponential:
        return _gamma(target, allowed, 1, source.rate)
    low, high = numpyro_priors.checked_support(source)
    if max(low, allowed.lowest) >= min(high, allowed.highest):
        raise InputError(f"it gives no weight to a value that is {allowed.name}.")
    in_full, source = numpyro_priors.written(source), numpyro_priors.ByName.of(source)
    with blamed(f"{source.kind.__name__}.log_prob"):
        jax.eval_shape(source.log_prob, np.ones(2))
    identity = _identity(source)
    text = text or source.kind.__name__
    return Prior(target, allowed, text, source=source, identity=identity, support=(low, high), in_full=in_full)


def _of_a_spread(target: str, given: Any) -> Prior:
    """The spread is its own link, so any prior is cut off at 0, and a gamma is taken as NumPyro has it."""
    from numpyro import distributions

    prior = as_prior(target, POSITIVE, given)
    if not prior.is_proper:
        return dataclasses.replace(flat(target, REAL), support=(0.0, math.inf))
    if prior.source is None:
        with own_settings():
            source = numpyro_priors.ByName.of(distributions.Gamma(prior.a, prior.b))
        prior = dataclasses.replace(prior, a=0.0, b=0.0, source=source, identity=_identity(source))
    return dataclasses.replace(prior, range=REAL, support=(max(prior.support[0], 0.0), prior.support[1]))


def as_prior(target: str, allowed: Range, given: Any) -> Prior:
    if allowed == SPREAD:
        return _of_a_spread(target, given)
    if allowed == CORRELATION:  # like a spread, it is its own link here
        prior = as_prior(target, REAL, "uniform(-1,1)" if given == "flat" else given)
        return dataclasses.replace(prior, support=(max(prior.support[0], -1.0), min(prior.support[1], 1.0)))
    if isinstance(given, Centred):
        prior = _gamma(target, allowed, given.mean**2 / given.variance, abs(given.mean) / given.variance)
        return dataclasses.replace(prior, text=f"{CENTRED}({notation.write_value(given.variance)})")
    call = notation.parse(given) if isinstance(given, str) else None
    if call and call.name in (CENTRED, "centered"):
        raise InputError(
            "only a study knows a truth to centre on. Give gamma(mean²/variance, mean/variance) in numbers."
        )
    if call and call.name == "gamma":
        return _named_gamma(target, allowed, call)
    if call and call.name == "flat":
        return notation.invoke(lambda: flat(target, allowed), call)
    with own_settings():
        return _of_numpyro(target, allowed, *((numpyro_priors.named(call), given.strip()) if call else (given, None)))
