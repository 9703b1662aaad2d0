"""The maximum likelihood estimator."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.estimators import descent, weibull_regression
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment
from jaxcens.estimators.bias import corrected
from jaxcens.estimators.several_starts import SecondMode, best_of_several
from jaxcens.models.edges import is_unbounded
from jaxcens.models.existence import existence, is_sought, why_a_formula_runs_off
from jaxcens.models.initial import initial_params
from jaxcens.models.model import Model
from jaxcens.models.search import maximise_likelihood
from jaxcens.models.status import Status, first_fault, unless
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.newton import Optimum
from jaxcens.numerics.structure import Structure
from jaxcens.numerics.vector import choose
from jaxcens.support.errors import InputError, unknown

# After a user's optimiser, Newton only adds the last digits and checks the result.
_FINISHING_EVALUATIONS = 5
_NEARLY_AS_GOOD = 2.0


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """The point at which the log-likelihood is greatest. Its covariance is the inverse observed information.

    It is found by Newton's method, or by the family's own shortcut where there is one. `bias="corrected"` then takes
    off the first-order bias (Cox and Snell 1968).
    """

    bias: str = "uncorrected"
    name = "mle"
    optimizer: Any = dataclasses.field(default=None, kw_only=True)
    tuned: bool = dataclasses.field(default=True, kw_only=True)
    retry: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.bias not in ("corrected", "uncorrected"):
            raise unknown("bias", self.bias, ("corrected", "uncorrected"))
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise InputError(f"optimizer must be an Optax optimiser, such as optax.lbfgs(), not {self.optimizer!r}.")

    @property
    def title(self) -> str:  # type: ignore[override]
        return "maximum likelihood" + (", corrected for bias" if self.uses_scheme else "")

    @property
    def uses_scheme(self) -> bool:  # type: ignore[override]
        return self.bias == "corrected"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 200 if self.uses_scheme else 1

    @property
    def maximises(self) -> bool:  # type: ignore[override]
        return self.bias == "uncorrected"

    @property
    def serves_lots(self) -> bool:  # type: ignore[override]
        return self.maximises

    needs_only_the_likelihood = serves_lots  # type: ignore[assignment]

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if self.uses_scheme and pattern.truncated and pattern.repairs:
            return "the correction needs independent rows, and each repair's row begins where the last one ended"
        if self.uses_scheme and model.support_moves:
            return "the correction needs a support that does not depend on a parameter"
        return None

    def diagnostics(self, details: Any) -> dict[str, Any]:
        return {"next_maximum_below_by": float(np.min(details.gap))} if isinstance(details, SecondMode) else {}

    def warnings(self, diagnostics: dict[str, Any]) -> list[str]:
        if (gap := diagnostics.get("next_maximum_below_by", np.inf)) > _NEARLY_AS_GOOD:
            return []
        return [f"another maximum is nearly as good: its log-likelihood is only {gap:.2g} lower. The limits ignore it."]

    def thorough(self) -> "MaximumLikelihood | None":
        return None if self.retry or self.optimizer is not None else dataclasses.replace(self, retry=True)

    def builds_on(self) -> Estimator | None:
        return dataclasses.replace(self, bias="uncorrected") if self.uses_scheme else None

    def built_on(self, base: Estimate, model: Model, data: Observations, experiment: Experiment | None) -> Estimate:
        return corrected(model, data, base, experiment and experiment.scheme)

    def estimate(
        self, model: Model, data: Observations, experiment: Experiment | None = None, start: Any = None
    ) -> Estimate:
        status, structure, start = existence(model, data), model.structure, start or initial_params(model, data)
        sought = is_sought(model, status)

        if model.family.traits.starts > 1:
            limits = [MaximumLikelihood().estimate(limit, data) for limit in model.limiting_models]
            values = [jnp.where(x.status == Status.CONVERGED, x.loglik, -jnp.inf) for x in limits]
            best, code, second_mode = best_of_several(
                model, data, sought, functools.reduce(jnp.maximum, values, jnp.asarray(-jnp.inf)), self.optimizer
            )
            estimate = Estimate(best.params, best.covariance, best.value, unless(status, (sought, code)), second_mode)
            return self.built_on(estimate, model, data, experiment) if self.uses_scheme else estimate

        def climb(params: Vector, wanted: Array, evaluations: int = 200) -> Optimum:
            return maximise_likelihood(model, data, params, wanted, evaluations, model.is_degenerate)

        if self.optimizer is not None:
            near = descent.descend_all(self.optimizer, model, data, start, sought)
            best = climb(near, sought, _FINISHING_EVALUATIONS)
        elif self.tuned and (shortcut := model.shortcut(data)):
            best = shortcut.maximise(sought)
            best = best._replace(step=tuple(map(jnp.zeros_like, start)), gain=jnp.zeros_like(best.value))
        elif self.tuned and not self.retry and weibull_regression.serves(model, data):
            best = weibull_regression.solve(model, data, sought)
            left = sought & ~best.converged
            best = lax.cond(
                left.any(), lambda: choose(left, climb(initial_params(model, data), left), best), lambda: best
            )
        else:
            best = climb(start, sought)
        faults_of = _faults(model, data)
        if self.retry and self.optimizer is None:
            not_converged = sought & (first_fault(*faults_of(best)) == Status.NOT_CONVERGED)
            again = climb(descent.retry_unconverged(model, data, start, not_converged), not_converged)
            # Far out on a ridge a formula loses its digits, so there only a true maximum can beat the first search.
            higher = (again.value > best.value) & ~_runs_off(structure, best, start)
            best = choose(not_converged & (again.converged | higher), again, best)
        *faults, failed = faults_of(best)
        if self.retry:  # only once a second method has found nothing higher
            faults.append((_runs_off(structure, best, start), Status.BEST_IS_A_LIMIT))
        # Where one group has no estimate, nothing was sought for the others, and they are not to blame.
        status = unless(status, *((sought & holds, code) for holds, code in (*faults, failed)))
        outwards = jnp.sign(structure.dot(tuple(map(jnp.subtract, best.params, start)), best.step))
        drift = tuple(outwards * dx for dx in best.step)
        estimate = Estimate(best.params, best.covariance, best.value, status, drift=drift)
        return self.built_on(estimate, model, data, experiment) if self.uses_scheme else estimate


def _runs_off(structure: Structure, best: Optimum, start: Vector) -> Array:
    """Whether the search has gone far, and would go further, on a likelihood that has all but stopped rising.

    Towards an asymptote the Newton step stays about 1 while the rise that it promises dies away. A search that has
    merely failed still promises a real rise, or has not moved.
    """
    gone = tuple(map(jnp.subtract, best.params, start))
    distance = structure.largest(gone)
    moving = ~best.converged & jnp.isfinite(best.value) & (structure.largest(best.step) > 0.01)
    outwards = (distance > 4) & (structure.dot(gone, best.step) > 0) & (best.gain < 1e-4)
    # Further out still, a formula's rounding blurs both the direction and the rise.
    return moving & (outwards | ((distance > 15) & (best.gain < 1e-2)))


def _faults(model: Model, data: Observations) -> Callable[[Optimum], list[tuple[Any, Status]]]:
    """A function that gives the faults of a search's end: the edge that it ran to, or that it found nothing."""
    limits = [MaximumLikelihood().estimate(limit, data) for limit in model.limiting_models]

    def faults(best: Optimum) -> list[tuple[Any, Status]]:
        found = [
            (model.is_degenerate(best.params), Status.DEGENERATE),
            (is_unbounded(model, data, best.params, best.converged), Status.UNBOUNDED),
        ]
        for limit in limits:
            # Either a local maximum that the limit beats, or a search that has crept up on the limit's own maximum.
            behind = jnp.where(limit.status == Status.CONVERGED, limit.loglik - best.value, jnp.nan)
            found.append(
                (jnp.where(best.converged, behind > 1e-9, (behind > -1e-7) & (behind < 0.05)), Status.BEST_IS_A_LIMIT)
            )
        if model.structure.is_dense:
            none = jnp.zeros_like(best.converged, jnp.int32)
            code = lax.cond(best.converged.all(), lambda: none, lambda: none + why_a_formula_runs_off(model, data))
            found.append((~best.converged & (code != Status.CONVERGED), code))
        return [*found, (~best.converged, Status.NOT_CONVERGED)]

    return faults


def start_of(model: Model, data: Observations) -> Vector:
    """For a search of one's own. Where there are several hills, it is the top of the best."""
    if model.family.traits.starts == 1:
        return initial_params(model, data)
    found = MaximumLikelihood().estimate(model, data)
    return choose(is_sought(model, found.status), found.params, initial_params(model, data))
