"""Populations of several kinds of unit: mixtures, and limited populations, in which one kind never fails."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Observations, Time, weighted_sum
from jaxcens.families.composite import KINDS, Composite, Recipe, made, time_among_failures
from jaxcens.families.expectation import expectation
from jaxcens.families.ranges import Range, bounded
from jaxcens.numerics import linalg
from jaxcens.numerics.logs import log
from jaxcens.numerics.special import log_failure_chance, log_hazard_from_tail, log_sum, softplus
from jaxcens.numerics.vector import row_sum
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError

SHARE = bounded(0, 1)
# A part has collapsed if it is this much narrower than the widest; or less so, but rests on this few failures.
_HOPELESSLY_NARROW = 1e-3
_NARROW, _FEW_FAILURES = 0.1, 5.0
_HALF = float(np.log(0.5))


class _Weighted(Composite):
    @property
    def log_weights(self) -> list[Array]:
        """One for each part, and in a limited population one more for the units that never fail."""
        etas = [self.link_value_of(name) for name in self._own_parameters(self.recipe)]
        if len(etas) == 1:
            return [-softplus(-etas[0]), -softplus(etas[0])]
        return [*(-softplus(-x) for x in etas), log(1 - linalg.total(map(jax.nn.sigmoid, etas)))]

    def _weighted(self, function: Any) -> list[Array]:
        return [weight + function(part) for weight, part in zip(self.log_weights, self.parts, strict=False)]

    def log_shares_at(self, time: Time) -> list[Array]:
        whole, each = self.log_density_at(time), [part.log_shares_at(time) for part in self.parts]  # type: ignore[attr-defined]
        densities = self._weighted(lambda part: part.log_density_at(time))
        return [log_sum(list(map(jnp.add, densities, shares))) - whole for shares in zip(*each, strict=True)]

    def log_density_at(self, time: Time) -> Array:
        return log_sum(self._weighted(lambda part: part.log_density_at(time)))

    def log_survival_at(self, time: Time) -> Array:
        terms = self._weighted(lambda part: part.log_survival_at(time))
        return log_sum([*terms, *self.log_weights[len(terms) :]])

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        failed = log_sum(self._weighted(lambda part: log_failure_chance(part.log_cumulative_hazard_at(time))))
        return log_hazard_from_tail(jnp.where(failed < _HALF, failed, self.log_survival_at(time)), failed < _HALF)


def _kernels(parts: int, starts: int) -> np.ndarray:
    """For each start, the parts' centres and widths, in standard deviations of the failures about their mean.

    Some split the failures into early and late, and the others set a narrow part inside a wide one.
    """
    rng = np.random.default_rng(0)
    splits = [np.linspace(-0.5, 0.5, parts) * (parts - 1) + shift for shift in (0, -1, 1, -2, 2)]
    found = [np.stack([centres, np.full(parts, 0.4)]) for centres in splits]
    for i, place in enumerate(np.linspace(-1.2, 1.3, starts - len(splits))):
        kernel = np.stack([rng.uniform(-1.5, 1.5, parts), rng.uniform(0.15, 0.6, parts)])
        kernel[:, i % parts], kernel[:, (i + 1) % parts] = (place, 0.2), (0, 1.2)
        found.append(kernel)
    return np.array(found)


class Mixture(_Weighted):
    kind = "mixture"

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {f"weight[{label}]": SHARE for label in recipe.labels[:-1]}

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        parts, starts = recipe.parts, 12 * (len(recipe.parts) - 1)
        fewer = dict.fromkeys(itertools.combinations(parts, len(parts) - 1))
        simpler = (x[0] if len(x) == 1 else made(recipe._replace(labels=recipe.labels[:-1], parts=x)) for x in fewer)
        formulas = dict.fromkeys(part.survival_formula for part in parts)
        return {
            "name": f"mixture({','.join(part.name for part in parts)})",
            "survival_formula": f"the weighted sum over the parts of {' or '.join(formulas)}",
            "limiting_families": tuple(simpler),
            "_also_reported": (f"weight[{len(parts)}]",),
            "_starts": starts,
            "_has_weights": True,
            "_cost": 2 * starts * sum(part._cost for part in parts),
        }

    def __init__(self, *values: Any, **named: Any) -> None:
        super().__init__(*values, **named)
        weights = [self.parameter_values[name] for name in self._own_parameters(self.recipe)]
        if not is_traced(weights) and np.any(sum(weights) >= 1):
            raise InputError("the weights must add up to less than 1, since the last part has the rest.")

    def mean(self) -> Array:
        return linalg.total(jnp.exp(x) * part.mean() for x, part in zip(self.log_weights, self.parts, strict=True))

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        """Part by part, since quadrature on one scale would miss a far hump."""
        survived = [0 * self.log_weights[0] if age is None else -part.log_survival_at(age) for part in self.parts]
        log_shares = [weight - x for weight, x in zip(self.log_weights, survived, strict=True)]
        shares = [jnp.exp(x - log_sum(log_shares)) for x in log_shares]

        def of_part(share: Array, part: Any, hazard: Array) -> Array:
            if isinstance(part, Composite):
                return share * part.expected_value_of(function, age)
            return share * expectation(part, function, jnp.where(share > 0, hazard, 0))

        return linalg.total(map(of_part, shares, self.parts, survived))

    def _places(self, cumulative_hazard: Any) -> list[Array]:
        return [self._axis(time_among_failures(part, cumulative_hazard)) for part in self.parts]

    def rough_axis(self, cumulative_hazard: Array) -> Array:
        pairs = zip(self.log_weights, self._places(cumulative_hazard), strict=True)
        return linalg.total(jnp.exp(weight) * place for weight, place in pairs)

    def has_collapsed(self, data: Observations | None = None) -> Any:
        widths = [late - early for late, early in zip(self._places(1.4), self._places(0.3), strict=True)]
        widest, found = functools.reduce(jnp.maximum, widths), jnp.asarray(super().has_collapsed())
        for j, width in enumerate(widths):
            found |= width < _HOPELESSLY_NARROW * widest
            if data is not None:
                found |= (width < _NARROW * widest) & (self._failures_of(j, data) < _FEW_FAILURES)
        return found

    def _failures_of(self, j: int, data: Observations) -> Array:
        """Its share of the exact ones. A part that fits intervals has a bounded likelihood, so they all count."""
        terms = self._weighted(lambda part: part.log_density_at(data.exact))
        return weighted_sum(data.exact_count, jnp.exp(terms[j] - log_sum(terms))) + row_sum(data.between_count)

    def in_order(self, fixed: Any = ()) -> tuple[Self, Any]:
        whole, are_parts_in_order = super().in_order(fixed)
        whole, is_in_order = whole._by_medians(fixed)
        return whole, is_in_order & are_parts_in_order

    def _by_medians(self, fixed: Any) -> tuple[Self, Any]:
        recipe, medians = self.recipe, self._places(np.log(2))
        if len(set(recipe.parts)) > 1 or any(name not in recipe.tied for name in fixed):
            return self, functools.reduce(jnp.logical_and, (a <= b for a, b in itertools.pairwise(medians)))
        ranks = [
            sum((other < own) | ((other == own) & (k < j)) for k, other in enumerate(medians))
            for j, own in enumerate(medians)
        ]

        def at(rank: int, values: list[Array]) -> Array:
            return linalg.total(jnp.where(own == rank, x, 0) for own, x in zip(ranks, values, strict=True))

        etas = {name: self.link_value_of(name) for name in self.parameters}
        for rank, label in enumerate(recipe.labels):
            for name in (name for name in recipe.parts[0].parameters if name not in recipe.tied):
                etas[f"{name}[{label}]"] = at(rank, [part.link_value_of(name) for part in self.parts])
            if f"weight[{label}]" in etas:
                etas[f"weight[{label}]"] = at(rank, list(map(self.weight_logit, range(len(ranks)))))
        return self.from_link_values(etas), True

    def weight_logit(self, j: int) -> Array:
        weights = self.log_weights
        return weights[j] - log_sum(weights[:j] + weights[j + 1 :])

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        """Each part takes the rows near its kernel, and the censored units that its kernel leaves time for."""
        exact, between, failures = cls._axis(data.exact), cls._axis(data.upper), jnp.maximum(data.failures, 1)

        def mean_of(function: Any) -> Array:
            return (
                weighted_sum(data.exact_count, function(exact)) + weighted_sum(data.between_count, function(between))
            ) / failures

        mean = mean_of(lambda y: y)
        spread = jnp.maximum(jnp.sqrt(mean_of(lambda y: (y - mean) ** 2)), 1e-9 * (1 + jnp.abs(mean)))
        centres, widths = jnp.asarray(_kernels(len(cls.recipe.parts), cls._starts), data.dtype)[which]

        def shares(y: Array, closeness: Any) -> Array:
            each = jnp.stack(
                [closeness(((y - mean) / spread - c) / w, w) for c, w in zip(centres, widths, strict=True)]
            )
            # A rough fit goes by the last row that has any weight, so a far row must have none.
            return jnp.where((own := jax.nn.softmax(each, axis=0)) > 0.1, own, 0)

        near, later = (lambda z, width: -(z**2) / 2 - jnp.log(width)), (lambda z, _: -softplus(1.7 * z))
        each = zip(shares(exact, near), shares(between, near), shares(cls._axis(data.right), later), strict=True)
        own = [
            data._replace(
                exact_count=a * data.exact_count, between_count=b * data.between_count, right_count=c * data.right_count
            )
            for a, b, c in each
        ]
        names, total = cls._own_parameters(cls.recipe), sum(one.units + 0.5 for one in own)
        return own, {name: SHARE.to_link((one.units + 0.5) / total) for name, one in zip(names, own, strict=False)}


class Limited(_Weighted):
    """Meeker (1987)."""

    kind = "limited"

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        return {"fraction": SHARE}

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        (part,) = recipe.parts
        return {
            "name": f"limited({part.name})",
            "survival_formula": f"1 - fraction + fraction * ({part.survival_formula})",
            "limiting_families": recipe.parts,
            "_starts": 3,
            "_has_weights": True,
            "_may_never_fail": True,
            "_cost": 12 * part._cost,
        }

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return cls.recipe.parts[0]._has_quantile_formula()

    def mean(self) -> Array:
        return jnp.inf + 0 * self.link_value_of("fraction")

    def log_shares_between(self, lower: Time, upper: Time, left: Any) -> list[Array]:
        return self.part_at(0).log_shares_between(lower, upper, left)  # type: ignore[attr-defined, no-any-return]

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        """Infinite past the fraction."""
        share = -jnp.expm1(-cumulative_hazard) / self.parameter_values["fraction"]
        time = self.part_at(0).time_at_hazard(-jnp.log1p(-jnp.where(share < 1, share, 0.5)))
        return jax.tree.map(lambda x: jnp.where(share >= 1, jnp.inf, x + 0 * share), time)

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        """Few of the censored units are yet to fail, or some, or most."""
        running = jnp.maximum(data.units - data.failures, 0.5)
        share = jnp.stack(
            [jnp.minimum(x * data.failures / running, most) for x, most in ((0.05, 0.1), (1, 0.4), (50, 0.8))]
        )[which % 3]
        eta = log((data.failures + share * running) / ((1 - share) * running))
        return [data._replace(right_count=share * data.right_count)], {"fraction": eta}


KINDS.update({kind.kind: kind for kind in (Mixture, Limited)})
