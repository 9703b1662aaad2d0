"""Lindley's (1980) approximation to a posterior expectation, from third derivatives at the MLE."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.model_priors import joint_log_density, with_rates, with_scales
from jaxcens.bayes.posterior import posterior_of
from jaxcens.bayes.priors import Prior
from jaxcens.bayes.tails import Tails
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, Summary
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.families.ranges import POSITIVE, REAL
from jaxcens.models.edges import is_abrupt
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.status import Status, first_fault, unless
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, second_order, stacked_second_order, third_order
from jaxcens.numerics.logs import log
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.vector import computed_once
from jaxcens.quantities.estimand import Estimand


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
        if loss.is_a_power:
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
    needs_only_the_likelihood = True
    title = "Lindley's approximation"
    intervals = ("log-wald", "wald")
    cost = 3
    is_broad = False
    retry: bool = dataclasses.field(default=False, kw_only=True)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        return self.loss.function and "it gives a few moments, and a loss of your own needs the whole posterior"

    def thorough(self) -> Estimator | None:
        return None if self.retry else dataclasses.replace(self, retry=True)

    def _moved(self, model: Model, values: Vector, by: Vector | None = None) -> list[Array]:
        """The coefficients or their predictors on the priors' link scales, each positive one moved by a share `by`.

        The two kinds of vector move alike, since a formula's coefficients are moved by adding.
        """
        found, links = self._converted(with_rates, model, values), itertools.chain(model.links, itertools.repeat(REAL))
        return (
            found
            if by is None
            else [
                x + log(1 + dx) if link == POSITIVE else link.to_link(link.from_link(x) + dx)
                for link, x, dx in zip(links, found, by, strict=False)
            ]
        )

    def _restored(self, model: Model, values: Sequence[Array]) -> Vector:
        """Back from the priors' scales to the model's."""
        return tuple(self._converted(with_scales, model, values))

    def _converted(self, convert: Any, model: Model, values: Sequence[Array]) -> list[Array]:
        found = convert(model, self.priors, dict(zip(model.free, values, strict=False)))
        return [*found.values(), *values[len(found) :]]

    def _with_priors(self, model: Model, params: Sequence[Array]) -> Iterable[tuple[Prior, Array]]:
        values = model.coefficients(tuple(params))
        return zip(self.priors, (values[name] for name in model.estimated), strict=True)

    def _log_priors(self, model: Model, params: Sequence[Array]) -> list[Array]:
        """Per unit of the parameters themselves."""
        first, *others = (
            prior.log_density(x) - prior.range.log_stretch(x) for prior, x in self._with_priors(model, params)
        )
        return [first + joint_log_density(model, self.priors, self._restored(model, params)), *others]

    def _ruled_out(self, model: Model, params: Sequence[Array]) -> Any:
        outside: Any = False
        for prior, x in self._with_priors(model, params):
            outside |= ~prior.allows(x)
        return outside

    def builds_on(self) -> Estimator:
        return MaximumLikelihood(retry=self.retry)

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        return self.built_on(self.builds_on().estimate(model, data, None), model, data, experiment)

    def built_on(self, base: Estimate, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        mle = computed_once(base)
        at, origin = model.distribution(mle.params), model.linear_predictors(mle.params)
        structure, size, shortcut = model.structure, range(len(origin)), model.shortcut(data)
        loglik = shortcut.near_maximum(at) if shortcut else lambda dist: summed_loglik(dist, data)

        def moved_loglik(by: Vector) -> Array:
            return loglik(model.at(self._restored(model, self._moved(model, origin, by))))

        def log_prior(by: Vector) -> Array:
            return linalg.total(map(jnp.sum, self._log_priors(model, self._moved(model, mle.params, by))))

        hessian, third = computed_once(third_order(moved_loglik, tuple(map(jnp.zeros_like, origin))))
        covariance = structure.invert(structure.information(linalg.negate(hessian))).covariance()
        of_groups = structure.of_groups(covariance)
        skews = tuple(linalg.total(third[i, j, k] * of_groups[i][j] for i in size for j in size) / 2 for k in size)
        pull = map(jnp.add, jax.grad(log_prior)(tuple(map(jnp.zeros_like, mle.params))), structure.collect(skews))
        shift = structure.apply(covariance, tuple(pull))
        ruled_out = self._ruled_out(model, self._moved(model, mle.params))
        for side in model.edges:  # the expansion needs a smooth likelihood
            ruled_out |= is_abrupt(at, side, data)
        status = unless(
            mle.status,
            (ruled_out, Status.OUT_OF_RANGE),
            (self.improper(self._tails(model, data, mle.params)), Status.IMPROPER_POSTERIOR),
        )
        return mle._replace(status=status, details=computed_once(_Expansion(covariance, shift, third)))

    def _tails(self, model: Model, data: Observations, params: Vector) -> Tails:
        posterior = posterior_of(model, self.priors, data)
        return Tails(posterior, posterior.coordinates(params))

    def summarise(
        self,
        model: Model,
        data: Observations,
        estimate: Estimate,
        quantities: Sequence[Estimand],
        how: tuple[str, float],
        losses: Sequence[Loss],
    ) -> list[list[Summary]]:
        at, tails = estimate.params, self._tails(model, data, estimate.params)

        def summary(quantity: Estimand, loss: Loss) -> Summary:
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
        self, model: Model, data: Observations, at: Vector, expanded: dict[Estimand, Moments], losses: Sequence[Loss]
    ) -> dict[tuple[Estimand, Loss], Array]:
        return {(quantity, loss): moments.estimate(loss) for quantity, moments in expanded.items() for loss in losses}

    def _expanded(self, model: Model, at: Vector, known: _Expansion, quantity: Estimand) -> Moments:
        """The median is the mean less third cumulant / (6 variance)."""

        def value_at(origin: Vector, by: Vector) -> Array:
            return quantity.value(FittedModel(model, self._restored(model, self._moved(model, origin, by))))

        def skew(v: Vector) -> Array:
            triples = itertools.product(range(len(v)), repeat=3)
            return linalg.total(known.third[i, j, k] * v[i] * v[j] * v[k] for i, j, k in triples)

        expand: Any = _along_the_head if model.structure.is_dense else _in_each_group
        if quantity.pair and not model.structure.is_dense:
            expand = functools.partial(_across_groups, quantity.pair)
        value, unit, shift, variance, cumulant = expand(model, at, known, value_at, skew, quantity.range.lowest < 0)
        median = value + unit * (shift - jnp.where(variance > 0, cumulant / (6 * variance), 0))
        return Moments(value, unit, shift, variance, median)


def _in_each_group(model: Model, at: Vector, known: _Expansion, value_at: Any, skew: Any, is_real: bool) -> Vector:
    """A quantity's value and a unit for it; and in that unit its mean's shift, its variance and its third cumulant."""
    origin = model.linear_predictors(at)
    value, gradients, hessian = second_order(lambda by: value_at(origin, by), tuple(map(jnp.zeros_like, origin)))
    unit = jnp.ones_like(value) if is_real else value  # so that no power of it underflows
    gradients, hessian = computed_once(jax.tree.map(lambda x: x / unit, (gradients, hessian)))
    covariance = model.structure.of_groups(known.covariance)
    shift = linalg.dot(gradients, known.shift) + linalg.total(map(linalg.dot, hessian, covariance)) / 2
    pull = linalg.apply(covariance, gradients)
    cumulant = 3 * linalg.dot(pull, linalg.apply(hessian, pull))
    return (
        value,
        unit,
        shift,
        linalg.dot(gradients, pull),
        cumulant + model.structure.over_pulls(skew, known.covariance, gradients),
    )


def _across_groups(
    groups: tuple[int, ...], model: Model, at: Vector, known: _Expansion, value_at: Any, skew: Any, is_real: bool
) -> Vector:
    """The same for a function of several groups, in all of their predictors at once."""
    structure, origin = model.structure, model.linear_predictors(at)
    marks = np.eye(len(origin[0]), dtype=origin[0].dtype)[np.array(groups), :, None]

    def spread_out(z: Array) -> Vector:
        return tuple((x * marks).sum(0) for x in jnp.split(z, len(origin)))

    def gathered(vector: Vector) -> Array:
        return jnp.concatenate([(x * marks).sum(1, keepdims=True) for x in vector])

    def pulled(z: Array) -> Vector:
        return structure.predictors(structure.apply(known.covariance, structure.collect(spread_out(z))))

    zero = jnp.zeros_like(gathered(origin))
    value, gradients, hessian = stacked_second_order(lambda z: value_at(origin, spread_out(z)), zero)
    unit = jnp.ones_like(value) if is_real else value
    gradients, hessian = gradients / unit, hessian / unit
    covariance = jax.vmap(lambda z: gathered(pulled(z + zero)))(jnp.eye(len(zero), dtype=zero.dtype)[..., None, None])
    shift = (gradients * gathered(known.shift)).sum(0) + (hessian * covariance).sum((0, 1)) / 2
    pull = gathered(pulled(gradients))
    cumulant = 3 * (pull[:, None] * hessian * pull).sum((0, 1)) + skew(pulled(gradients)).sum(0, keepdims=True)
    return value, unit, shift, (gradients * pull).sum(0), cumulant


def _along_the_head(model: Model, at: Vector, known: _Expansion, value_at: Any, skew: Any, is_real: bool) -> Vector:
    """The same for one function of all the coefficients, in coordinates in which their covariance is the identity."""
    structure, directions = model.structure, known.covariance.common or ()

    def step(z: Array) -> Vector:
        return tuple((x * z).sum(0) for x in directions)

    origin = jnp.zeros_like(directions[0][:, :1])
    value, gradients, hessian = stacked_second_order(lambda z: value_at(at, step(z)), origin)
    unit = jnp.ones_like(value) if is_real else value
    gradients, hessian = gradients / unit, hessian / unit
    shift = jax.jvp(lambda by: value_at(at, by), (step(origin),), (known.shift,))[1] / unit + jnp.trace(hessian) / 2
    cumulant = 3 * (gradients[:, None] * hessian * gradients).sum((0, 1)) + structure.total(
        skew(structure.predictors(step(gradients)))
    )
    return value, unit, shift, (gradients**2).sum(0), cumulant
