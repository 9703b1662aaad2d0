"""Tierney and Kadane's (1986) approximation to a posterior expectation, as a ratio of two Laplace integrals."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.lindley import Lindley, Moments
from jaxcens.bayes.losses import Loss
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern
from jaxcens.families import Family
from jaxcens.models.likelihood import lane_loglik
from jaxcens.models.model import Model
from jaxcens.models.quantities import Quantity
from jaxcens.numerics import linalg, newton
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.logs import log

Tilt = Callable[[Family], Array]
# The step of a central difference, in standard deviations.
_STEP = 0.01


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
    is_general = False

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        return "it gives expectations, and the absolute loss needs a median" if self.loss.kind == "absolute" else None

    def _log_means(self, model: Model, data: Observations, at: Family, tilts: list[Tilt]) -> Array:
        """ln E[exp(tilt)] for each, from one search with a row for each and a first row without any."""
        start = self._lines(at, (jnp.zeros(data.lanes, data.dtype),) * len(self.priors))
        start = [jnp.broadcast_to(x, (len(tilts) + 1, *data.lanes)) for x in start]

        def terms(x: Vector) -> Array:
            added = [tilt(self._member(model, [line[i] for line in x])) for i, tilt in enumerate(tilts, 1)]
            plain = lane_loglik(self._member(model, x), data.with_axes(1)) + self._log_prior(x)
            return plain + jnp.stack(
                [jnp.broadcast_to(part, data.lanes) for part in (jnp.zeros_like(plain[0]), *added)]
            )

        peak = newton.maximise(
            terms, tuple(start), jnp.ones(start[0].shape, bool), data.failures, 60, model.units(data)
        )
        # At a maximum, the curvature in the parameters is that on the line, times the stretch on both sides.
        stretch = linalg.total(prior.range.log_stretch(x) for prior, x in zip(self.priors, peak.point, strict=True))
        integral = peak.value + _log_determinant(peak.covariance.within) / 2 + stretch
        integral = jnp.where(peak.converged & ~self._ruled_out(peak.point), integral, jnp.nan)
        return integral[1:] - integral[0]

    def _estimates(
        self, model: Model, data: Observations, at: Family, expanded: dict[Quantity, Moments], losses: Sequence[Loss]
    ) -> dict[tuple[Quantity, Loss], Array]:
        steps = {q: _STEP / (x.unit * jnp.sqrt(jnp.where(x.variance > 0, x.variance, 1))) for q, x in expanded.items()}

        def tilts_for(q: Quantity, loss: Loss) -> list[Tilt]:
            if loss.kind == "squared" and q.range.lowest < 0:
                return [lambda dist, s=s: s * (q.value(dist) - expanded[q].value) for s in (steps[q], -steps[q])]  # type: ignore[misc]
            return [lambda dist: loss.log_integrand(q, dist)]

        tilts = {(quantity, loss): tilts_for(quantity, loss) for quantity in expanded for loss in losses}
        log_means = iter(self._log_means(model, data, at, [tilt for own in tilts.values() for tilt in own]))
        found = {}
        for (quantity, loss), own in tilts.items():
            if len(own) == 2:
                value = expanded[quantity].value + (next(log_means) - next(log_means)) / (2 * steps[quantity])
            else:
                value = (jnp.exp if loss.kind == "squared" else loss.from_log_mean)(next(log_means))
            found[quantity, loss] = value
        return found


def _log_determinant(matrix: Sequence[Sequence[Array]]) -> Array:
    """Of a positive definite matrix, by elimination."""
    pivot, *rest = range(len(matrix))
    corner = matrix[pivot][pivot]
    smaller = [[matrix[i][j] - matrix[i][pivot] * matrix[pivot][j] / corner for j in rest] for i in rest]
    return log(corner) + (_log_determinant(smaller) if rest else 0)
