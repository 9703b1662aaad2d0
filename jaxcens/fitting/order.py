"""Order restrictions, such as `rate[a]<rate[b]`: their notation, and the MLE under them.

The limits stay those without the restriction. They hold wherever the truth lies, while those of the restricted
estimate fail on its boundary, even by the bootstrap (Andrews 2000).
"""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.bayes.model_priors import EVERY, targets_of
from jaxcens.bayes.priors import Prior
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate
from jaxcens.families.ranges import UNIT
from jaxcens.intervals.choosing import estimands_of
from jaxcens.models.model import Model
from jaxcens.models.search import maximise_likelihood
from jaxcens.models.status import Status, unless
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.quantities.conditions import named_estimand
from jaxcens.quantities.estimand import Estimand
from jaxcens.support.errors import InputError, located

# Names in rising order.
Chain = tuple[str, ...]
_SIGN = re.compile(r"([<>])=?(?![^\[]*\])")
# Each round leaves a hundredth of what the last one left of a violation.
_STIFFNESS, _ROUNDS = 100.0, 6


def chains_of(order: Any) -> tuple[Chain, ...]:
    """Read one restriction or a list of them."""
    chains = []
    for text in order if isinstance(order, list | tuple) else [order] if order else []:
        pieces = [x.strip() for x in _SIGN.split(text)] if isinstance(text, str) else []
        names, signs = pieces[::2], set(pieces[1::2])
        if len(signs) != 1 or not all(names):
            raise InputError(
                f"cannot read the order {text!r}. Write rate[a]<rate[b], or a chain whose signs are alike."
            )
        chains.append(tuple(names if signs == {"<"} else names[::-1]))
    every = list(itertools.chain(*chains))
    if twice := [name for name in every if every.count(name) > 1]:
        raise InputError(f"{twice[0]} stands twice in the order. Give each name one place, as in a<b<c.")
    return tuple(chains)


def ordered_pairs(chains: Sequence[Chain], model: Model, groups: Sequence[str]) -> tuple[tuple[Estimand, ...], ...]:
    """Return each two neighbours, with the one first whose link value must be the smaller."""
    pairs = []
    for names in (pair for chain in chains for pair in itertools.pairwise(chain)):
        with located(f"the order {'<'.join(names)}"):
            if model.lots or (model.structure.is_joint and not model.structure.is_dense):
                raise InputError("it cannot go with lots, or with groups that share only some parameters. Name groups.")
            low, high = (named_estimand(name, model, tuple(groups)).quantity for name in names)
            if low.range != high.range or low.is_comparison or high.is_comparison or "failure" in (low.kind, high.kind):
                raise InputError("it must compare like with like, such as two rates or two means.")
        pairs.append((high, low) if low.range == UNIT else (low, high))
    return tuple(pairs)


def with_flat_defaults(prior: Any, chains: Sequence[Chain], model: Model) -> Any:
    """Put the default prior on each ordered rate that has none, in place of that on its scale."""
    if not chains or not isinstance(prior, dict | None) or (prior and EVERY in prior):
        return prior
    named = " ".join(prior or ())
    rates = (name for name in itertools.chain(*chains) if name.startswith("rate") and name in targets_of(model))
    return dict.fromkeys(rates if not re.search(r"\b(rate|scale)\b", named) else (), "flat") | (prior or {})


def truncated(priors: Sequence[Prior], chains: Sequence[Chain]) -> tuple[Prior, ...]:
    """Mark each prior with the parameter that lies next below its own."""
    by_target = {prior.target: prior for prior in priors}
    for low, high in (pair for chain in chains for pair in itertools.pairwise(chain)):
        with located(f"the order {low}<{high}"):
            for name in (x for x in (low, high) if x not in by_target or "." in x.partition("[")[0]):
                raise InputError(
                    f"a prior is truncated in the parameters that it is stated for, and {name} is none of them. Order "
                    f"two of {', '.join(by_target)}, or put the priors on {low} and {high}."
                )
            one, other = by_target[low], by_target[high]
            if one.reach != other.reach or hasattr(one, "each") or hasattr(other, "each"):
                raise InputError("their priors must cover one range, and be the same in every group.")
        by_target[high] = dataclasses.replace(other, above=one.parameter)
    return tuple(by_target.values())


def restricted(model: Model, pairs: Sequence[Sequence[Estimand]], data: Observations, free: Estimate) -> Estimate:
    """Return the greatest likelihood within the order, by the method of multipliers from the `free` estimate."""
    estimands = estimands_of(model, list(itertools.chain(*pairs)), data)
    errors = estimands.linear(estimands.overall(free)).se
    unit = jnp.hypot(errors[::2], errors[1::2])

    def excess(params: Vector) -> Array:
        values = estimands.link_value(params)
        return (values[::2] - values[1::2]) / jnp.where(unit > 0, unit, 1)

    wanted = (excess(free.params) > 0).any(0) & (free.status == Status.CONVERGED)

    def one_round(_: Any, state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        def beyond(params: Vector) -> Array:
            return jnp.where((found := excess(params) + state[1]) > 0, found, 0)

        def penalty(params: Vector) -> Array:
            return _STIFFNESS * (beyond(params) ** 2).sum(0) / 2

        best = maximise_likelihood(model, data, state[0], wanted, 100, penalty=penalty)
        return best.params, beyond(best.params), best.converged

    params, _, found = lax.fori_loop(0, _ROUNDS, one_round, (free.params, jnp.zeros_like(unit), wanted))
    params, status = choose(wanted, params, free.params), unless(free.status, (wanted & ~found, Status.NOT_CONVERGED))
    return free._replace(params=params, loglik=model.loglik(data)(params), status=status)
