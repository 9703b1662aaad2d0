"""Priors under which several parameters are dependent: the beta-gamma, the Dirichlet-gamma, and a user's own."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.families.by_group import ByGroup
from jaxcens.families.recipes import by_group
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, positive_number, unknown

# The name under which a fit reports a prior that is of all its parameters together.
ALL = "all parameters"
JEFFREYS = "jeffreys"
_KINDS = ("beta-gamma", "dirichlet-gamma")


@dataclasses.dataclass(frozen=True)
class JointPrior:
    """The prior of these `targets` together: a user's `function`, or else the Dirichlet-gamma with these `numbers`."""

    targets: tuple[str, ...]
    numbers: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    function: Callable[..., Any] | None = None

    @property
    def name(self) -> str:
        return ALL if self.function else ",".join(self.targets)

    @property
    def is_proper(self) -> bool:
        """A user's own may be improper, so its posterior's tails are probed."""
        return self.function is None

    def log_density(self, values: Sequence[Array]) -> Array:
        """Return the log density of the targets' own values, up to a constant."""
        if self.function is None:
            (shape, rate, *shares), total = self.numbers, sum(values)
            own = sum((share - 1) * jnp.log(x) for share, x in zip(shares, values, strict=True))
            return own + (shape - sum(shares)) * jnp.log(total) - rate * total  # type: ignore[no-any-return]
        function = self.function

        def one(*own: Array) -> Array:
            if jnp.ndim(found := function(dict(zip(self.targets, own, strict=True)))) or isinstance(
                found, Mapping | None
            ):
                raise InputError("a prior of your own must return one number: the log density of a dict of values.")
            return found + 0 * own[0]  # type: ignore[no-any-return]

        with user_code.blamed(f"the prior, which is given a dict with {', '.join(self.targets)},"):
            return jnp.vectorize(one)(*values)  # type: ignore[no-any-return]


def joints_of(priors: Iterable[Any]) -> list[JointPrior]:
    """Return each joint prior once."""
    return list({prior.joint.targets: prior.joint for prior in priors if prior.joint}.values())


def names_in(key: Any) -> list[str]:
    """Split a list of names at the commas that lie outside all brackets."""
    return [x.strip() for x in re.split(r",(?![^\[(]*[\])])", str(key))]


def is_jeffreys(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() == JEFFREYS


def is_own_prior(given: Any) -> bool:
    return user_code.is_reference(given) or (callable(given) and not hasattr(given, "log_prob"))


def own_prior(given: Any, targets: tuple[str, ...]) -> tuple[JointPrior, str]:
    """Return a user's joint log density, and the text that names it."""
    joint = JointPrior(targets, function=given if callable(given) else user_code.load_function(given))
    jax.eval_shape(joint.log_density, [1.0] * len(targets))
    name = getattr(joint.function, "__name__", "own")
    return joint, f"own {name}" if name == JEFFREYS else name  # a saved fit must tell it from the one built in


def dirichlet_gamma(given: Any, targets: tuple[str, ...]) -> tuple[JointPrior, str]:
    """The sum of the targets is gamma(a0,b0), and their shares of it are Dirichlet (Peña and Gupta 1990)."""
    call = notation.parse(given) if isinstance(given, str) else None
    if call is None or call.name not in _KINDS:
        raise unknown("prior of several parameters", call.name if call else given, _KINDS)
    names = ["a0", "b0", *(f"a{i + 1}" for i in range(len(targets)))]
    if len(call.args) + len(call.kwargs) != len(names) or (call.name == _KINDS[0] and len(targets) != 2):
        raise InputError(f"for {len(targets)} parameters, write {_KINDS[len(targets) > 2]}({','.join(names)}).")
    terms = notation.bind(names, call.args, call.kwargs)
    numbers = tuple(positive_number(name, terms[name]) for name in names)
    return JointPrior(targets, numbers), f"{call.name}({','.join(map(notation.write_value, numbers))})"


def with_groups_joined(family: Any, prior: Any, groups: Sequence[str], ordered: Iterable[Iterable[str]] = ()) -> Any:
    """Give each group its own copy of the family if a prior or an order spans groups, so as to fit them together."""
    names = [x for key in (prior if isinstance(prior, Mapping) else ()) if len(own := names_in(key)) > 1 for x in own]
    names += [name for chain in ordered for name in chain]
    is_spanned = any(
        name.endswith(f"[{group}]") for name in names for group in groups if group not in family.traits.causes
    )
    return by_group(dict.fromkeys(groups, family)) if is_spanned and not issubclass(family, ByGroup) else family
