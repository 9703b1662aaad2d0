"""What each candidate design would give: simulated on common random numbers, and by large-sample theory."""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Experiment
from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.choosing import estimands_of
from jaxcens.models.model import Model
from jaxcens.models.regression import natural_estimate
from jaxcens.models.status import Status
from jaxcens.planning.acceptance import Acceptance
from jaxcens.planning.bayesian import Preposterior
from jaxcens.quantities.conditions import conditions_of, named_estimand
from jaxcens.quantities.names import B10_LIFE, NamedEstimand
from jaxcens.runtime.compiling import Effort, Kernel, effort_for, work_like_compiling
from jaxcens.runtime.devices import device_for, within_memory
from jaxcens.runtime.parallel import block_size, next_power_of_two
from jaxcens.schemes import Scheme
from jaxcens.schemes.levels import Separately
from jaxcens.schemes.likely_ranks import likely_ranks, with_enough_rows
from jaxcens.schemes.padding import sharing_layouts
from jaxcens.schemes.stopping import AnySize
from jaxcens.simulation.drawing import draw_observations, failures_in, mean_sample, tests_in_a_mean
from jaxcens.studies.truths import Setting
from jaxcens.support.errors import InputError, located


class Question(NamedTuple):
    """`truth` is the distribution of each group's lives. Under formulas, `values` are the true coefficients."""

    truth: Family
    procedure: Procedure
    request: NamedEstimand
    values: dict[str, Any] | None = None

    @classmethod
    def of(cls, setting: Setting, fields: Mapping[str, Any]) -> "Question":
        model, groups = setting.model(fix=fields.get("fix"), share=fields.get("share")), setting.scheme.group_labels
        procedure = Procedure.of(model, interval="none")
        with located("quantity"):
            request = named_estimand(
                fields.get("quantity", B10_LIFE),
                model,
                groups,
                conditions_of(fields.get("at"), model),
                setting.scheme.watches_repairs,
            )
            if len(request.columns) > 1:
                raise InputError(
                    f"name one group, as in {request.columns[0][0]}, or compare two with quantile-ratio(p)."
                )
        procedure.check(DataPattern(False, is_simulated=True), [request])
        return cls(setting.dist, procedure.as_data(), request, setting.coefficients_of(model))


def measure(model: Model, request: NamedEstimand, data: Observations, estimate: Estimate) -> tuple[Array, Array, Array]:
    """The quantity on the scale that precision is measured on, its standard error there, and whether there is one."""
    estimands = estimands_of(model, [request.quantity], data)
    value, se = estimands.linear(estimate)
    se = jnp.where(sum(estimands.abrupt_pulls(estimate, data)) > 0, jnp.nan, se)
    if request.quantity.range != POSITIVE:
        value, se = jax.jvp(request.quantity.range.from_link, (value,), (se,))
    value, se = (jnp.atleast_2d(estimands.by_quantity(x)[0])[request.columns[0][1]] for x in (value, jnp.abs(se)))
    return value, se, estimands.overall(estimate).status == Status.CONVERGED


def _simulate(
    static: tuple[NamedEstimand, int, int], procedure: Procedure, truth: Family, scheme: Scheme, stream: Array
) -> Any:
    request, size, blocks = static

    def block(number: Array) -> tuple[Array, Array, Array]:
        replicates = number * size + jnp.arange(size)
        data, duration, _ = draw_observations(scheme, stream, replicates, truth, truth.traits.real_line)
        value, _, found = measure(
            procedure.model, request, data, procedure.estimate(data, Experiment(None, stream, replicates))
        )
        return jnp.where(found, value, jnp.nan), failures_in(data, truth), duration

    return jax.tree.map(jnp.ravel, lax.map(block, jnp.arange(blocks)))


def expected_fit(
    model: Model, truth: Any, values: Any, scheme: Scheme, weighted: Any = None
) -> tuple[Observations, Estimate]:
    """The mean sample, and the truth with the inverse of the expected information. NaN if that is singular."""
    if count := tests_in_a_mean(truth):  # their likelihood is no sum over rows, so no mean sample serves
        return simulated_fit(model, truth, values, scheme, count)[:2]
    data = jax.tree.map(lambda x: x[..., None], model.observations(mean_sample(scheme, truth)))
    data = weighted(data) if weighted else data
    params = _true_params(model, truth, values, data.lanes)
    loglik, _, information = model.structure.curvature(model.group_loglik(data), params)
    return data, _with_covariance(model, params, loglik, information, data.lanes)


def _true_params(model: Model, truth: Any, values: Mapping[str, Any] | None, lanes: tuple[int, ...]) -> Any:
    if values is None:
        return model.params_of(jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], lanes), truth))
    return model.params_from_values({name: jnp.reshape(x, (1, 1)) * 1.0 for name, x in values.items()})


def simulated_fit(
    model: Model, truth: Any, values: Any, scheme: Scheme, count: int
) -> tuple[Observations, Estimate, Array]:
    """Do as `expected_fit` does, by a mean over so many tests from a fixed stream. Last comes their mean duration."""
    stream, real_line = jnp.zeros(2, jnp.uint32), truth.traits.real_line
    data, duration, _ = draw_observations(scheme, stream, jnp.arange(count), truth, real_line)
    params = _true_params(model, truth, values, (*data.lanes[:-1], 1))
    found = model.structure.curvature(model.group_loglik(data), tuple(jnp.repeat(x, count, -1) for x in params))
    data, (loglik, _, information) = jax.tree.map(lambda x: x.mean(-1, keepdims=True), (data, found))
    return data, _with_covariance(model, params, loglik, information, data.lanes), duration.mean()


def _with_covariance(model: Model, params: Any, loglik: Array, information: Any, lanes: tuple[int, ...]) -> Estimate:
    inverse = model.structure.invert(information)
    covariance = jax.tree.map(lambda x: x + jnp.where(inverse.definite.all(), 0, jnp.nan), inverse.covariance())
    return Estimate(params, covariance, loglik, jnp.zeros(lanes, int))


def covariance_of(model: Model, estimate: Estimate) -> Array:
    """Return that of all that is estimated, in the order of a fit's table. It is NaN for several groups."""
    free = np.array([name in model.estimated for name in model.reported])
    covariance = natural_estimate(model, estimate.params, estimate.covariance)[1]
    return jnp.full((free.sum(),) * 2, jnp.nan) if covariance.ndim > 3 else covariance[free][:, free, 0]


def _theory(
    request: NamedEstimand, procedure: Procedure, truth: Family, values: Any, scheme: Scheme
) -> tuple[Array, ...]:
    """The true value, the large-sample precision, each group's expected failures, and the covariance."""
    data, estimate = expected_fit(procedure.model, truth, values, scheme)
    value, se, _ = measure(procedure.model, request, data, estimate)
    regular = jnp.nan if procedure.model.edges else 1
    return value[0], se[0], data.failures.ravel(), covariance_of(procedure.model, estimate) * regular


def _of_any_size(scheme: Scheme) -> Scheme:
    return Separately(tuple(map(AnySize.of, scheme.group_schemes))) if scheme.group_schemes else AnySize.of(scheme)


def _root_of_mean(name: str, squares: np.ndarray) -> dict[str, Any]:
    """Return it with its Monte Carlo error, from the squares that are not NaN."""
    squares = squares[~np.isnan(squares)]
    root = np.sqrt(squares.mean()) if len(squares) > 1 else np.nan
    return {name: root, f"{name}_mcse": squares.std() / np.sqrt(len(squares)) / (2 * root) if root > 0 else np.nan}


class Appraiser:
    def __init__(
        self,
        questions: list[Question],
        schemes: list[Scheme],
        replicates: int,
        acceptance: Acceptance | None = None,
        bayes: Preposterior | None = None,
    ) -> None:
        self.bayes = bayes
        self.questions, self.replicates, self.acceptance = questions, replicates, acceptance
        cost = questions[0].procedure.fitting_cost
        # Under a prior, no one truth says how many failures are likely.
        pairs = () if bayes else zip(schemes, questions, strict=True)
        ranks = [likely_ranks(scheme, question.truth, replicates * len(schemes), np.inf) for scheme, question in pairs]
        padded = sharing_layouts(schemes, work_like_compiling(cost) / (cost * replicates), ranks)
        self.schemes = jax.tree.map(np.asarray, padded)
        whole = sharing_layouts(schemes, 0) if tests_in_a_mean(questions[0].truth) else map(_of_any_size, schemes)
        whole = padded if schemes[0].takes_readings else whole  # they are never shortened, and so share their kernels
        self.for_theory = jax.tree.map(np.asarray, list(whole))
        self.sharing = collections.Counter(map(jax.tree.structure, self.schemes))
        if acceptance:
            with located("acceptance"):
                if schemes[0].group_labels or questions[0].values is not None:
                    raise InputError("it judges one lot under one condition. Give a truth with no groups and no model.")
                self.good_and_bad = acceptance.lots(
                    questions[0].truth, lambda lot: self._natural(self._theory(0, lot)[0])
                )

    def _natural(self, measured: Any) -> Any:
        """Undo the log that `measure` takes of a positive quantity."""
        with np.errstate(over="ignore"):
            return np.exp(measured) if self.questions[0].request.quantity.range == POSITIVE else measured

    def _theory(self, index: int, truth: Family) -> Any:
        (_, procedure, request, coefficients), scheme = self.questions[index], self.for_theory[index]
        alike = self.sharing[jax.tree.structure(self.schemes[index])]
        effort = Effort.NONE if (scheme.has_exact_mean_sample or scheme.takes_readings) and alike < 50 else Effort.TUNED
        return Kernel(_theory, request, effort, title="the theory")(procedure, truth, coefficients, scheme)

    def _risks(self, index: int, alike: int, stream: np.ndarray) -> dict[str, Any]:
        if not self.acceptance:
            return {}
        questions = (self.questions[index]._replace(truth=lot) for lot in self.good_and_bad)
        each = (self._simulated(question, self.schemes[index], alike, stream) for question in questions)
        return {"acceptance": self.acceptance.judged(*((self._natural(x), failures) for x, failures, _ in each))}

    def _simulated(self, question: Question, scheme: Scheme, alike: int, stream: np.ndarray) -> list[np.ndarray]:
        """Each replicate's estimate, failures and duration. So many designs are `alike` that they share its kernel."""
        truth, procedure, request, _ = question

        def under(own: Scheme) -> tuple[list[np.ndarray], bool]:
            work, tests = own.units_on_test * procedure.fitting_cost, self.replicates * (alike if own is scheme else 1)
            device, effort = device_for(work * tests), effort_for(work * tests)

            def in_blocks_of(size: int) -> Any:
                kernel = Kernel(_simulate, (request, size, -(-self.replicates // size)), effort, title=procedure.title)
                return (kernel.on(device) if device == "gpu" else kernel)(procedure, truth, own, stream)

            on_a_gpu = min(procedure.block_on_a_gpu(own.units_on_test), next_power_of_two(self.replicates))
            found = within_memory(in_blocks_of, on_a_gpu if device == "gpu" else block_size(work))
            return [x[: self.replicates] for x in found], np.isnan(found[2][: self.replicates]).any()

        return with_enough_rows(scheme, under)

    def __call__(self, index: int, stream: np.ndarray) -> dict[str, Any]:
        question, scheme = self.questions[index], self.for_theory[index]
        alike = self.sharing[jax.tree.structure(self.schemes[index])]
        true, theory, expected, covariance = self._theory(index, question.truth)
        if self.bayes:
            errors, variances, failures, durations = self.bayes.simulated(self.schemes[index], stream, self.replicates)
        else:
            values, failures, durations = self._simulated(question, self.schemes[index], alike, stream)
            errors = values - true
        determinant = np.nan if np.isnan(covariance).any() else float(np.linalg.det(covariance))
        return {
            "expected_failures": float(
                expected.sum() if scheme.has_exact_mean_sample and not self.bayes else failures.mean()
            ),
            **({"failures_by_level": expected} if scheme.group_schemes and not scheme.takes_readings else {}),
            "mean_duration": durations.mean(),
            "duration_95": np.quantile(durations, 0.95),
            "no_estimate": np.isnan(errors).mean(),
            "large_sample_precision": float(theory),
            "criteria": {"quantity": float(theory) ** 2, "D": determinant, "A": float(np.trace(covariance))},
            "covariance": covariance,
            **_root_of_mean("precision", errors**2),
            **(_root_of_mean("posterior_precision", variances) if self.bayes else {}),
            **self._risks(index, alike, stream),
        }
