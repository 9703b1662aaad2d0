"""The limits on MTBF, and on a Weibull's life when its shape is known, that standards and contracts ask for."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import highest
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.families.location_scale import WeibullForm
from jaxcens.intervals.base import Bounds, Inference, IntervalMethod, needs_the_maximum
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.models.model import Model
from jaxcens.models.quantities import Estimand
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.special import log_gamma_tail, log_hazard_from_tail
from jaxcens.numerics.vector import not_after, row_sum


def _excess(given: tuple[Array, Array], log_x: Array) -> Array:
    return log_hazard_from_tail(*log_gamma_tail(given[0], log_x)) - given[1]


def _log_gamma_quantile(shape: Array, share: Array) -> Array:
    """Twice this quantile is that of a chi-square with twice as many degrees of freedom."""
    return rising_root(_excess, 100.0, (shape, jnp.log(-jnp.log1p(-share))), jnp.log(shape))


@dataclasses.dataclass(frozen=True)
class ChiSquare(IntervalMethod):
    """With r failures and T = Σ t^shape, the limits of scale^shape are 2T over quantiles of a chi-square (Epstein 1960;
    Nelson 1985).

    The upper limit on life has 2r degrees of freedom. So has the lower if a failure stopped the test, and otherwise it
    has 2r + 2. The limits are exact in the first case, and err on the safe side in the second.
    """

    name = "chi-square"

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        if not issubclass(model.family, WeibullForm) or model.free != ("scale",):
            return "it is for an exponential, or a Weibull of known shape. Give --dist exponential, or --fix shape=2"
        if model.structure.is_joint or any(x.is_comparison for x in quantities):
            return "it takes each group alone, so it cannot go with a formula, sharing or a comparison. Use calibrated"
        if pattern.has_intervals or pattern.right_truncated:
            return "it needs the time of every failure, and no right truncation. Use calibrated"
        if any(x.kind == "function" for x in quantities):
            return "it needs a quantity that is known to rise or to fall with the scale. Use calibrated for your own"
        return needs_the_maximum(estimator)

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        data, failures = inference.data, jnp.maximum(inference.data.failures, 1)
        last_failure = highest(data.exact.log, data.exact_count)
        by_a_failure = not_after(highest(data.right.log, data.right_count), last_failure, floor=1)
        if data.truncated:  # the oldest unit need not then be the last that was watched
            by_a_failure = row_sum(data.right_count) == 0
        shapes = jnp.stack([failures + ~by_a_failure, failures])
        shares = jnp.asarray([1 - tail, tail], data.dtype).reshape(2, *[1] * failures.ndim)
        slope = inference.model.distribution(estimate.params).slope
        scales = estimate.params[0] + (jnp.log(failures) - _log_gamma_quantile(shapes, shares)) / slope
        one, other = (inference.estimands.link_value((x,)) for x in scales)
        return Bounds(jnp.minimum(one, other), jnp.maximum(one, other))
