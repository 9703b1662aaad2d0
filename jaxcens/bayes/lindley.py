"""Lindley's (1980) approximation to a posterior expectation, from third derivatives at the MLE."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.posterior import posterior_of
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate, Estimator, Experiment, Summary
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.models.edges import is_abrupt
from jaxcens.models.likelihood import lane_loglik
from jaxcens.models.model import Model
from jaxcens.models.quantities import Quantity
from jaxcens.models.status import Status, first_fault, unless
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, gradient, second_order, third_order
from jaxcens.numerics.logs import log
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.vector import computed_once


class _Expansion(NamedTuple):
    """The posterior's covariance, its mean's shift from the MLE, and the log-likelihood's third derivatives."""

    covariance: Covariance
    shift: Vector
    third: dict[tuple[int, ...], Array]


class Moments(NamedTuple):
    """A quantity's value at the MLE; in `unit`s, its posterior mean's shift from that and its variance; its median."""

    value: Array
    unit: Array
    shift: Array
    variance: Array
    median: Array

    def estimate(self, loss: Loss) -> Array:
        value, unit, shift, variance, median = self
        if loss.kind == "linex":
            c = loss.constant * unit
            return value - jnp.log1p(c * c * variance / 2 - c * shift) / loss.constant
        if loss.kind == "entropy":
            power, scale = -loss.constant, unit / value
            ratio = 1 + power * shift * scale + power * (power - 1) * variance * scale**2 / 2
            return jnp.where(value > 0, value * jnp.exp(log(ratio) / power), jnp.nan)
        return median if loss.kind == "absolute" else value + unit * shift


@dataclasses.dataclass(frozen=True)
class Lindley(BayesEstimator):
    """A posterior mean from derivatives at the MLE (Lindley 1980).

    E[u] = u + Σ (u_ij / 2 + u_i p_j) s_ij + Σ L_ijk s_ij s_kl u_l / 2, with p the log prior and s = (-L_ij)⁻¹.

    It expands in the parameters that the priors are stated for. Its standard errors and limits are the MLE's, which
    are the posterior's to first order.
    """

    name = "lindley"
    title = "Lindley's approximation"
    intervals = ("log-wald", "wald")
    cost = 3
    is_broad = False
    retry: bool = dataclasses.field(default=False, kw_only=True)

    def thorough(self) -> Estimator | None:
        return None if self.retry else dataclasses.replace(self, retry=True)

    def _lines(self, at: Any, by: Vector) -> list[Array]:
        """The priors' parameters on the line, when each positive one is moved by the fraction `by` of itself."""
        starts = [-at._slope * at._location if p.target == "rate" else at._line(p.target) for p in self.priors]
        return [
            x + log(1 + dx) if p.range == POSITIVE else p.range.to_line(p.range.from_line(x) + dx)
            for p, x, dx in zip(self.priors, starts, by, strict=True)
        ]

    def _moved(self, model: Model, at: Any, by: Vector) -> Family:
        return self._member(model, self._lines(at, by))

    def _member(self, model: Model, on_line: Sequence[Array]) -> Family:
        lines = dict(zip(model.free, on_line, strict=True))
        if self.priors[-1].target == "rate":
            lines["scale"] = -lines["scale"] / model.at(tuple(lines.values()))._slope  # type: ignore[attr-defined]
        return model.at(tuple(lines.values()))

    def _log_prior(self, on_line: Sequence[Array]) -> Array:
        """Per unit of the parameters themselves."""
        return linalg.total(
            p.log_density(x) - p.range.log_stretch(x) for p, x in zip(self.priors, on_line, strict=True)
        )

    def _ruled_out(self, on_line: Sequence[Array]) -> Any:
        outside: Any = False
        for prior, x in zip(self.priors, on_line, strict=True):
            outside |= (prior.range.from_line(x) < prior.support[0]) | (prior.range.from_line(x) > prior.support[1])
        return outside

    def builds_on(self) -> Estimator:
        return MaximumLikelihood(retry=self.retry)

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        return self.built_on(self.builds_on().estimate(model, data, None), model, data, experiment)

    def built_on(self, base: Estimate, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        mle = computed_once(base)
        at, zero = model.distribution(mle.point), jax.tree.map(jnp.zeros_like, model.predictors(mle.point))
        structure, size, shortcut = model.structure, range(len(zero)), model.shortcut(data)
        loglik = shortcut.near_maximum(at) if shortcut else lambda dist: lane_loglik(dist, data)
        hessian, third = computed_once(third_order(lambda by: loglik(self._moved(model, at, by)), zero))
        covariance = structure.invert(structure.information(linalg.negate(hessian))).covariance()
        of_groups = structure.of_groups(covariance)

        def log_prior(by: Vector) -> Array:
            return self._log_prior(self._lines(at, by))

        skews = tuple(linalg.total(third[i, j, k] * of_groups[i][j] for i in size for j in size) / 2 for k in size)
        pull = map(jnp.add, structure.coefficients(gradient(log_prior, zero)), structure.collect(skews))
        shift = model.predictors(structure.apply(covariance, tuple(pull)))
        ruled_out = self._ruled_out(self._lines(at, zero))
        for side in model.edges:  # the expansion needs a smooth likelihood
            ruled_out |= is_abrupt(at, side, data)
        status = unless(
            mle.status,
            (ruled_out, Status.OUT_OF_RANGE),
            (self.improper(self._tails(model, data, at)), Status.IMPROPER_POSTERIOR),
        )
        return mle._replace(status=status, details=computed_once(_Expansion(covariance, shift, third)))

    def _tails(self, model: Model, data: Observations, at: Family) -> Tails:
        posterior = posterior_of(model, self.priors, data)
        return Tails(posterior, posterior.coordinates(at))

    def summarise(
        self,
        model: Model,
        data: Observations,
        estimate: Estimate,
        quantities: Sequence[Quantity],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> list[list[Summary]]:
        at = model.distribution(estimate.point)
        tails = self._tails(model, data, at)

        def summary(quantity: Quantity, loss: Loss) -> Summary:
            value, median, (lowest, highest) = values[quantity, loss], expanded[quantity].median, quantity.range[-2:]
            absent = quantity.may_not_exist and ~jnp.isfinite(expanded[quantity].value)
            status = first_fault(
                (self.no_moment(tails, quantity, loss) | absent, Status.NO_MOMENT),
                (~((value > lowest) & (value < highest)), Status.OUT_OF_RANGE),
            )
            median = jnp.where((median > lowest) & (median < highest), median, jnp.nan)
            return Summary(value, value, value, value, status, median)  # the MLE supplies the rest

        expanded = {quantity: self._expanded(model, at, estimate.details, quantity) for quantity in quantities}
        values = self._estimates(model, data, at, expanded, losses)
        return [[summary(quantity, loss) for loss in losses] for quantity in quantities]

    def _estimates(
        self, model: Model, data: Observations, at: Family, expanded: dict[Quantity, Moments], losses: Sequence[Loss]
    ) -> dict[tuple[Quantity, Loss], Array]:
        return {(quantity, loss): moments.estimate(loss) for quantity, moments in expanded.items() for loss in losses}

    def _expanded(self, model: Model, at: Family, known: _Expansion, quantity: Quantity) -> Moments:
        """The median is the mean less third cumulant / (6 variance)."""
        zero, size = jax.tree.map(jnp.zeros_like, known.shift), range(len(known.shift))
        value, slopes, hessian = second_order(lambda by: quantity.value(self._moved(model, at, by)), zero)
        unit = jnp.ones_like(value) if quantity.range.lowest < 0 else value  # so that no power of it underflows
        slopes, hessian = computed_once(jax.tree.map(lambda x: x / unit, (slopes, hessian)))
        covariance = model.structure.of_groups(known.covariance)
        shift = linalg.dot(slopes, known.shift) + linalg.total(map(linalg.dot, hessian, covariance)) / 2
        pull = linalg.apply(covariance, slopes)
        variance = linalg.dot(slopes, pull)

        def skew(v: Vector) -> Array:
            return linalg.total(
                known.third[i, j, k] * v[i] * v[j] * v[k] for i, j, k in itertools.product(size, repeat=3)
            )

        cumulant = 3 * linalg.dot(pull, linalg.apply(hessian, pull))
        cumulant += model.structure.over_pulls(skew, known.covariance, slopes)
        median = value + unit * (shift - jnp.where(variance > 0, cumulant / (6 * variance), 0))
        return Moments(value, unit, shift, variance, median)
