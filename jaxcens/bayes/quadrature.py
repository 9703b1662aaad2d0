"""Deterministic posterior summaries for one or two parameters, on a grid that follows the posterior's ridge."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.grid import EVEN_WITHIN, FINE, Grid, grid_of, sums
from jaxcens.bayes.grid_points import points_in
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.marginal import Marginal, Stretch
from jaxcens.bayes.moments import Stack, WeightedPoints, by_quantity, summaries_of
from jaxcens.bayes.posterior import Posterior, posterior_of
from jaxcens.bayes.predictive import predicted
from jaxcens.bayes.priors import Prior
from jaxcens.bayes.sampling import summaries_of_draws
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Summary
from jaxcens.models.model import Model
from jaxcens.models.splitting import pieces_of
from jaxcens.models.status import Status, first_fault, unless
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.rules import normal_points
from jaxcens.numerics.vector import choose, computed_once, row_max
from jaxcens.quantities.estimand import Estimand
from jaxcens.support.errors import whole_number

_COARSEST_STEP = 0.125
_FINEST = 257
_FOR_ONE = 121
_LEAST_IN_A_TABLE = 36
# The points for a quantity of several groups: in a batch, and for one sample.
_POINTS = (2**10, 2**15)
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


def _blocks(model: Model, priors: Sequence[Prior]) -> list[Sequence[str]]:
    """Return the names of what is estimated, in blocks whose posteriors are independent."""
    are_linked = any(prior.joint or prior.above for prior in priors)
    if model.is_by_group and len(model.estimated) > 2 and not are_linked and (pieces := pieces_of(model)):
        return [[piece.names[name] for name in piece.model.free] for piece in pieces]
    return [model.estimated]


def _block_of(quantity: Estimand, model: Model, priors: Sequence[Prior]) -> int | None:
    """Return the number of the one block on whose grid a quantity has its values, if there is one."""
    if len(blocks := _blocks(model, priors)) == 1:
        return None if quantity.pair and not model.structure.is_dense else 0
    parts = quantity.view or (quantity.argument[:1] if quantity.kind == "rate" else ())
    names = (
        model.family.of_part(parts[0], {x: x for x in model.estimated}).values()  # type: ignore[attr-defined]
        if len(parts) == 1
        else [quantity.argument]
    )  # type: ignore[attr-defined]
    return next((i for i, block in enumerate(blocks) if set(block) & set(names)), None)


@dataclasses.dataclass(frozen=True)
class Quadrature(BayesEstimator):
    """E[u] = Σ w u / Σ w over a grid, where w is the posterior density times the spacing (Naylor and Smith 1982).

    It is the trapezoid rule, with `nodes` to each parameter, or more where the posterior is too irregular for that.
    """

    nodes: int = 21
    name = "quadrature"
    needs_only_the_likelihood = True
    title = "quadrature of the posterior"
    has_a_grid = takes_an_order = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", whole_number("nodes", self.nodes, 17, 2049) // 4 * 4 + 1)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if (size := max(map(len, _blocks(model, self.priors)))) <= 2:
            return None
        return f"its grid grows as a power of the free parameters, so it is for one or two, and here there are {size}"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.nodes**2 / 5

    def lanes(self, model: Model) -> int:
        return self.nodes ** max(map(len, _blocks(model, self.priors)))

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
        tails, grids = Tails(posterior, estimate.params), self._grids(posterior, estimate)
        found: dict[Any, Any] = {}
        for i, (own, grid) in enumerate(grids):
            if some := [quantity for quantity in quantities if _block_of(quantity, model, self.priors) == i]:
                found |= self._on_a_grid(own, grid, tails, some, how, losses)
        if across := [quantity for quantity in quantities if quantity not in found]:
            points = self._points(grids, _POINTS[self.nodes >= _FOR_ONE]), None
            summaries = summaries_of_draws(model, data, tails, points, across, how, losses)
            is_coarse = functools.reduce(jnp.logical_or, (grid.is_too_coarse.any(0) for _, grid in grids))
            found |= {key: [x._replace(noisy=is_coarse, doubtful=False) for x in own] for key, own in summaries.items()}

        def checked(summary: Summary) -> Summary:
            needs_more = summary.noisy | (summary.doubtful & (self.nodes < FINE))
            status = unless(first_fault((needs_more, Status.NOT_CONVERGED)), (True, summary.status))
            return summary._replace(status=status, doubtful=False, noisy=False)

        return [list(map(checked, found[quantity])) for quantity in quantities]

    def _grids(self, posterior: Posterior, mode: Estimate) -> list[tuple[Posterior, Grid]]:
        blocks = (posterior.for_a_grid(mode, names) for names in _blocks(posterior.model, self.priors))
        return [(own, grid_of(own, own_mode, self.nodes)) for own, own_mode in blocks]

    @staticmethod
    def _points(grids: list[tuple[Any, Grid]], count: int) -> Vector:
        sizes = [[x.shape[-2] if grid.weight.ndim > 3 else 1 for x in grid.u] for _, grid in grids]
        normals = iter(np.split(normal_points(count, sum(map(sum, sizes))).T, np.cumsum(np.concatenate(sizes)), 1))
        u = None
        for own, grid in grids:
            points = points_in(grid, [next(normals).reshape(count, -1, *[1] * (grid.weight.ndim - 3)) for _ in grid.u])
            u, whole = (own.joined(points, u), own.whole) if hasattr(own, "whole") else (points, own)
        return tuple(jnp.broadcast_to(x, (count, *x.shape[2 - grid.weight.ndim :])) for x in whole.params(u))

    def points(self, model: Model, data: Observations, estimate: Estimate, count: int) -> Vector:
        """Return so many values of the coefficients, on a first axis, that are spread evenly over the posterior."""
        return self._points(self._grids(posterior_of(model, self.priors, data), estimate), count)

    def _on_a_grid(
        self,
        posterior: Posterior,
        grid: Grid,
        tails: Tails,
        quantities: Sequence[Estimand],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> dict[Estimand, list[Summary]]:
        """Summarise some quantities. A summary is `noisy` if it needs a finer grid."""
        weighted = WeightedPoints(posterior.fitted(grid.u), *grid[1:3], grid.weight.ndim - 2, _with_rim, _largest)
        found = predicted(weighted, tails, posterior.data, quantities, how, losses)
        if others := [quantity for quantity in quantities if quantity not in found]:
            stack = Stack(others, weighted.lanes)
            links = [quantity.link_value(weighted.dist) for quantity in others]
            limits, is_rough = self._limits(posterior, weighted, stack, links, *how)
            own = summaries_of(weighted, tails, stack, stack.of(links, grid.weight), limits, losses)
            own = [x._replace(noisy=is_rough & (self.nodes < _FINEST)) for x in own]
            found |= zip(others, by_quantity(own), strict=True)
        is_coarse = posterior.structure.any(grid.is_too_coarse)
        return {key: [x._replace(noisy=x.noisy | is_coarse) for x in own] for key, own in found.items()}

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
