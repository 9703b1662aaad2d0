"""Tierney and Kadane's (1986) approximation to a posterior expectation, as a ratio of two Laplace integrals."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.lindley import Lindley, Moments
from jaxcens.bayes.losses import Loss
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.steps import natural_steps
from jaxcens.numerics import linalg, newton
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.design_products import SHARED
from jaxcens.numerics.structure import Structure
from jaxcens.quantities.estimand import Estimand

Tilt = Callable[[FittedModel], Array]
# The step of a central difference, in standard deviations.
_STEP = 0.01
_MOST_GROUPS = 8


@dataclasses.dataclass(frozen=True)
class TierneyKadane(Lindley):
    """E[u] = (|Σ*| / |Σ|)^½ exp(L* - L), for a positive u (Tierney and Kadane 1986).

    L and L* are the maxima of the log posterior without and with ln u added, and Σ and Σ* the inverses of their
    curvatures, in the parameters that the priors are stated for. The mean of a quantity that can be negative is the
    slope at 0 of ln E[exp(s u)] (Tierney, Kass and Kadane 1989). Its errors, limits and medians are `lindley`'s.
    """

    name = "tierney-kadane"
    title = "Tierney and Kadane's approximation"
    cost = 12
    is_broad = True

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if model.structure.is_joint and not model.structure.is_dense and pattern.groups > _MOST_GROUPS:
            return f"each group's quantity needs a search over them all, which is too slow beyond {_MOST_GROUPS} groups"
        if self.loss.kind == "absolute":
            return "it gives expectations, and the absolute loss needs a median"
        return super().refusal(model, pattern)

    def _log_means(self, model: Model, data: Observations, at: Vector, tilts: list[Tilt], compares: bool) -> Array:
        """Return ln E[exp(tilt)] for each. Groups that share a parameter, or are compared, are searched together.

        Each group's own tilt then needs a search of its own.
        """
        structure = model.structure
        if structure.is_dense or not (structure.is_joint or compares):
            return self._searched(model, structure, data, at, tilts)
        groups = data.lanes[0]
        whole = Arrowhead(groups, tuple(np.eye(groups) if structure.is_own(i) else SHARED for i in range(len(at))))

        def of_group(tilt: Tilt, g: int) -> Tilt:
            return lambda fit: jnp.broadcast_to(tilt(fit), data.lanes)[g : g + 1]

        found = self._searched(model, whole, data, at, [of_group(tilt, g) for tilt in tilts for g in range(groups)])
        return found.reshape(len(tilts), *data.lanes)

    def _searched(self, model: Model, structure: Structure, data: Observations, at: Vector, tilts: list[Tilt]) -> Array:
        """Do that in one search, with a row for each tilt and a first row without any."""
        start = tuple(jnp.broadcast_to(x, (len(tilts) + 1, *x.shape)) for x in self._moved(model, at))
        group_loglik, steps = model.group_loglik(data.with_axes(1)), natural_steps(model, data)
        weight = structure.total(data.failures)

        def penalty(x: Vector) -> Array:
            fits = (FittedModel(model, self._restored(model, [own[i + 1] for own in x])) for i in range(len(tilts)))
            added = [jnp.zeros_like(weight), *(tilt(fit) for tilt, fit in zip(tilts, fits, strict=True))]
            return -linalg.total(map(structure.total, self._log_priors(model, x))) - jnp.stack(
                jnp.broadcast_arrays(*added)
            )

        wanted = jnp.ones((len(tilts) + 1, *weight.shape), bool)
        peak = newton.maximise(
            lambda x: group_loglik(self._restored(model, x)),
            start,
            wanted,
            weight,
            60,
            steps,
            structure=structure,
            penalty=penalty,
        )
        # At a maximum, the curvature in the parameters is that on the link scale, times the stretch on both sides.
        stretch = linalg.total(
            structure.total(prior.range.log_stretch(x)) for prior, x in self._with_priors(model, peak.params)
        )
        integral = peak.value + structure.log_determinant(peak.covariance) / 2 + stretch
        integral = jnp.where(peak.converged & ~structure.any(self._ruled_out(model, peak.params)), integral, jnp.nan)
        return integral[1:] - integral[0]

    def _estimates(
        self, model: Model, data: Observations, at: Vector, expanded: dict[Estimand, Moments], losses: Sequence[Loss]
    ) -> dict[tuple[Estimand, Loss], Array]:
        steps = {q: _STEP / (x.unit * jnp.sqrt(jnp.where(x.variance > 0, x.variance, 1))) for q, x in expanded.items()}

        def tilts_for(q: Estimand, loss: Loss) -> list[Tilt]:
            if loss.kind == "squared" and q.range.lowest < 0:
                return [lambda dist, s=s: s * (q.value(dist) - expanded[q].value) for s in (steps[q], -steps[q])]  # type: ignore[misc]
            return [lambda dist: loss.log_integrand(q, dist)]

        tilts = {(quantity, loss): tilts_for(quantity, loss) for quantity in expanded for loss in losses}
        every, compares = [tilt for own in tilts.values() for tilt in own], any(q.pair for q in expanded)
        log_means = iter(self._log_means(model, data, at, every, compares))
        found = {}
        for (quantity, loss), own in tilts.items():
            if len(own) == 2:
                value = expanded[quantity].value + (next(log_means) - next(log_means)) / (2 * steps[quantity])
            else:
                value = (jnp.exp if loss.kind == "squared" else loss.from_log_mean)(next(log_means))
            found[quantity, loss] = value
        return found
