"""Deterministic posterior summaries for one or two parameters, on a grid that follows the posterior's ridge."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.grid import EVEN_WITHIN, FINE, grid_of, sums
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.marginal import Marginal, Stretch
from jaxcens.bayes.moments import Stack, WeightedPoints, by_quantity, summaries_of
from jaxcens.bayes.posterior import Posterior, posterior_of
from jaxcens.bayes.predictive import predicted
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Summary
from jaxcens.models.model import Model
from jaxcens.models.quantities import Estimand
from jaxcens.models.status import Status, first_fault, unless
from jaxcens.numerics.vector import choose, computed_once, row_max
from jaxcens.support.errors import whole_number

_COARSEST_STEP = 0.125
_FINEST = 257
_FOR_ONE = 121
_LEAST_IN_A_TABLE = 36
# The mean of the root of a standard normal's size.
_MEAN_ROOT = 0.822


def _largest(x: Array) -> Array:
    return row_max(x.reshape(-1, *x.shape[2:]))


def _with_rim(x: Array) -> Array:
    inside = np.zeros(x.shape[:2])
    inside[slice(1, -1) if len(x) > 1 else slice(None), 1:-1] = 1
    return sums(x, 1 + 0 * inside, 1 - inside)


def _lines(values: Array, weight: Array) -> tuple[Array, Array]:
    """Take lines in the direction in which the quantity changes faster.

    The sum across them is smooth, so on a fine grid half of them suffice.
    """
    weight = jnp.broadcast_to(weight, values.shape)
    if len(values) == 1:
        return values, weight
    corner, own = values[:-1:2, :-1:2], weight[:-1:2, :-1:2]
    excess = own * (jnp.abs(values[1::2, :-1:2] - corner) - jnp.abs(values[:-1:2, 1::2] - corner))
    along_last = sums(excess, np.ones(excess.shape[:2]))[0] > 0
    step = 2 if len(values) >= FINE else 1
    return choose(along_last, *(tuple(x.swapaxes(0, axis)[::step] for x in (values, weight)) for axis in (1, 0)))


@dataclasses.dataclass(frozen=True)
class Quadrature(BayesEstimator):
    """E[u] = Σ w u / Σ w over a grid, where w is the posterior density times the spacing (Naylor and Smith 1982).

    It is the trapezoid rule, with `nodes` to each parameter, or more where the posterior is too irregular for that.
    """

    nodes: int = 21
    name = "quadrature"
    title = "quadrature of the posterior"
    has_a_grid = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", whole_number("nodes", self.nodes, 17, 2049) // 4 * 4 + 1)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        structure, size = model.structure, len(model.estimated)
        if structure.is_joint and not structure.is_dense:
            return "its grid has room for two coefficients, and here each group adds its own"
        return (
            f"its grid grows as a power of the free parameters, so it is for one or two, and here there are {size}"
            if size > 2
            else None
        )

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.nodes**2 / 5

    def lanes(self, model: Model) -> int:
        return self.nodes ** len(model.estimated)

    def for_one_sample(self) -> Estimator:
        return dataclasses.replace(self, nodes=max(self.nodes, _FOR_ONE))

    def thorough(self) -> Estimator | None:
        return dataclasses.replace(self, nodes=3 * self.nodes) if self.nodes < _FINEST else None

    def summarise(
        self,
        model: Model,
        data: Observations,
        estimate: Estimate,
        quantities: Sequence[Estimand],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> list[list[Summary]]:
        posterior = posterior_of(model, self.priors, data)
        tails = Tails(posterior, estimate.params)
        posterior, estimate = posterior.with_scalar_coordinates(estimate)
        grid = grid_of(posterior, estimate, self.nodes)
        weighted = WeightedPoints(posterior.fitted(grid.u), *grid[1:3], grid.weight.ndim - 2, _with_rim, _largest)
        found = predicted(weighted, tails, data, quantities, how[1], losses)
        if others := [quantity for quantity in quantities if quantity not in found]:
            stack = Stack(others, weighted.lanes)
            links = [quantity.link_value(weighted.dist) for quantity in others]
            limits, is_rough = self._limits(posterior, weighted, stack, links, *how)
            own = summaries_of(weighted, tails, stack, stack.of(links, grid.weight), limits, losses)
            own = [x._replace(noisy=is_rough & (self.nodes < _FINEST)) for x in own]
            found |= zip(others, by_quantity(own), strict=True)

        def checked(summary: Summary) -> Summary:
            needs_more = grid.is_too_coarse | summary.noisy | (summary.doubtful & (self.nodes < FINE))
            status = unless(first_fault((needs_more, Status.NOT_CONVERGED)), (True, summary.status))
            return summary._replace(status=status, doubtful=False, noisy=False)

        return [list(map(checked, found[quantity])) for quantity in quantities]

    def _limits(
        self,
        posterior: Posterior,
        weighted: WeightedPoints,
        stack: Stack,
        links: list[Array],
        interval: str,
        level: float,
    ) -> tuple[tuple[Array, ...], Array]:
        """Return the lower limits, the medians and the upper limits, and whether a table was too coarse for them."""
        names = (x.argument if x.kind == "parameter" else x.kind for x in stack.quantities)
        scales = [posterior.scale_of(name) or x.range for name, x in zip(names, stack.quantities, strict=True)]
        links = [
            link if scale is x.range else scale.to_link(x.range.from_link(link))
            for link, scale, x in zip(links, scales, stack.quantities, strict=True)
        ]
        values = computed_once(jnp.nan_to_num(jnp.clip(stack.of(links, weighted.weight), -1e30, 1e30)))
        weight = stack.widened(weighted.weight)
        # Neither the centre nor the spread may rest on the tails, which can be heavy.
        centre = _largest(jnp.where(weight == _largest(weight), values, -jnp.inf))
        spread = EVEN_WITHIN * (weighted.total(weight * jnp.sqrt(jnp.abs(values - centre))) / _MEAN_ROOT) ** 2
        values, weight = computed_once(_lines((values - centre) / jnp.where(spread > 0, spread, 1), weight))
        matters = weight > (2e-8 if self.nodes >= FINE else 2e-6) * (1 - level)
        low, high = _largest(jnp.where(matters[:, :, None], jnp.stack([-values, values], 2), -jnp.inf))
        size = max(self.nodes * 3 // 4 + 1, _LEAST_IN_A_TABLE)
        marginal = Marginal.of(values, weight, Stretch.between(-low, high, size), size)

        def natural(x: Array) -> Array:
            return stack.by_range(lambda scale: scale.from_link(centre + spread * x), scales)

        found = marginal.shortest(level, natural) if interval == "hpd" else marginal.equal_tailed(level)
        one, median, other = natural(jnp.where(high > -low, found, 0))
        limits = jax.tree.map(computed_once, (jnp.minimum(one, other), median, jnp.maximum(one, other)))
        return limits, marginal.stretch.step > _COARSEST_STEP
