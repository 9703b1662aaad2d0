"""The EM algorithm, with standard errors from the missing-information principle (Louis 1982)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations, Time
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment
from jaxcens.families import Family
from jaxcens.families.composite import Composite
from jaxcens.models.existence import existence, is_sought
from jaxcens.models.initial import initial_params
from jaxcens.models.model import Model
from jaxcens.models.status import Status, unless
from jaxcens.models.steps import natural_steps
from jaxcens.numerics import linalg, newton
from jaxcens.numerics.derivatives import Matrix, Vector, gradient, partial, second_order
from jaxcens.numerics.rules import cut_exponential_rule
from jaxcens.numerics.structure import Inverse
from jaxcens.numerics.vector import choose, row_sum

_MAX_STEPS = 500


class Completion(NamedTuple):
    """The E-step. Each censored row becomes quadrature nodes of its lifetime's conditional distribution.

    `times` has the axes (node, row, lanes...).
    """

    times: Time
    weight: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def of(cls, dist: Family, data: Observations) -> "Completion":
        """Past any time, the further cumulative hazard to failure is a unit exponential, cut off at the upper limit."""
        begun = jnp.where(data.left, 0, -dist.log_survival_at(data.lower))
        start = jnp.concatenate([-dist.log_survival_at(data.right), begun])
        span = jnp.concatenate([jnp.full_like(data.right_count, jnp.inf), -dist.log_survival_at(data.upper) - begun])
        further, weight = cut_exponential_rule(span)
        times = dist.time_at_hazard(jnp.maximum(start + further, jnp.finfo(data.dtype).tiny))
        return cls(times, weight, jnp.concatenate([data.right_count, data.between_count]))

    def filled(self, data: Observations) -> Observations:
        """Data without censoring, whose log-likelihood is the expected complete one."""

        def joined(seen: Array, nodes: Array) -> Array:
            return jnp.concatenate([seen, nodes.reshape(-1, *data.lanes)])

        censored = ("right", "right_count", "lower", "upper", "between_count", "left", "width")
        return data._replace(
            exact=jax.tree.map(joined, data.exact, self.times),
            exact_count=joined(data.exact_count, self.weight * self.count),
            **{name: jax.tree.map(lambda x: x[:0], getattr(data, name)) for name in censored},
        )

    def missing_information(self, model: Model, params: Vector) -> Matrix:
        """In each group's predictors: the variance of the complete-data score, given what was seen."""
        scores = gradient(lambda at: model.at(at).log_density_at(self.times), model.linear_predictors(params))
        centred = [score - row_sum(self.weight * score) for score in scores]
        return tuple(tuple(row_sum(self.count * row_sum(self.weight * a * b)) for b in centred) for a in centred)


class State(NamedTuple):
    params: Vector
    reach: Array
    complete: Matrix
    missing: Matrix
    done: Array


def _observed(model: Model, complete: Matrix, missing: Matrix) -> Inverse:
    return model.structure.invert(model.structure.information(jax.tree.map(jnp.subtract, complete, missing)))


def begin(model: Model, data: Observations, wanted: Array) -> State:
    params = initial_params(model, data)
    size = len(model.linear_predictors(params))
    zeros = ((jnp.zeros(data.lanes, data.dtype),) * size,) * size
    return State(params, jnp.ones(jnp.shape(wanted), data.dtype), zeros, zeros, ~wanted)


def step(model: Model, data: Observations, now: State) -> State:
    """One EM step, stretched by Louis's acceleration if that raises the likelihood further. So it never falls."""
    eps, loglik = float(jnp.finfo(data.dtype).eps), model.loglik(data)
    structure, scales = model.structure, natural_steps(model, data)
    completion = Completion.of(model.distribution(now.params), data)
    expected = model.group_loglik(completion.filled(data))
    complete = linalg.negate(second_order(expected, model.linear_predictors(now.params))[2])
    missing = completion.missing_information(model, now.params)
    observed, score = _observed(model, complete, missing), structure.gradient(model.group_loglik(data), now.params)
    # Under heavy censoring the steps are tiny long before the score is, so only the score can say when to stop.
    gain = structure.dot(score, observed.solve(score))
    done = observed.definite & (gain <= eps * jnp.maximum(structure.total(data.failures), 1))

    wanted, weight = ~(now.done | done), structure.total(data.units)
    plain = newton.maximise(expected, now.params, wanted, weight, scales=scales, structure=structure).params
    stride = jax.tree.map(jnp.subtract, plain, now.params)
    leap = observed.solve(structure.collect(linalg.apply(missing, structure.predictors(stride))))
    length = structure.largest(dx / unit for dx, unit in zip(leap, scales or [1] * len(leap), strict=True))
    share = jnp.where(length > now.reach, now.reach / length, 1)
    stretched = tuple(x + share * dx for x, dx in zip(plain, leap, strict=True))
    floor = loglik(plain)
    better = loglik(stretched) >= floor - 16 * eps * jnp.abs(floor)
    params = choose(done, now.params, choose(better, stretched, plain))
    reach = jnp.where(better, jnp.minimum(2 * now.reach, 8), jnp.maximum(share * length / 4, 1e-3))
    return choose(now.done, now, State(params, reach, complete, missing, done))


@dataclasses.dataclass(frozen=True)
class ExpectationMaximisation(Estimator):
    """The MLE, by maximising E[complete log-likelihood | data] in turn (Dempster, Laird and Rubin 1977).

    The observed information is the complete one less the missing one (Louis 1982).
    """

    name = "em"
    title = "the EM algorithm"
    cost = 100
    maximises = True

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if pattern.repairs and pattern.has_intervals:
            return "it fills in the lives of units that fail once, and not the ages of counted repairs"
        if issubclass(model.family, Composite) or pattern.right_truncated:
            return "it fills in censored times, and not unseen causes, parts or truncated units"
        return "it needs a support that does not depend on a parameter" if model.support_moves else None

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        status = existence(model, data)
        _, end = lax.while_loop(
            lambda state: (state[0] < _MAX_STEPS) & ~state[1].done.all(),
            lambda state: (state[0] + 1, step(model, data, state[1])),
            (0, begin(model, data, is_sought(model, status))),
        )
        etas = model.linear_predictors(end.params)
        gradients = [partial(model.at, i)(etas).parameter_values[name] for i, name in enumerate(model.free)]
        gradients += [jnp.ones_like(x) for x in etas[len(gradients) :]]
        natural = jnp.stack(gradients)[:, None] * jnp.stack(gradients)[None]
        return Estimate(
            end.params,
            _observed(model, end.complete, end.missing).covariance(),
            model.loglik(data)(end.params),
            unless(status, (~end.done, Status.NOT_CONVERGED)),
            details=(linalg.stack(end.complete) / natural, linalg.stack(end.missing) / natural),
        )

    def diagnostics(self, details: Any) -> dict[str, Any]:
        """In the free parameters, in their order, for each group. The observed one is the first less the second."""
        return dict(zip(("complete_information", "missing_information"), map(np.transpose, details), strict=True))
