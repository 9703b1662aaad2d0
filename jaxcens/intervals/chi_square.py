"""The limits on MTBF, and on a Weibull's life when its shape is known, that standards and contracts ask for."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, highest
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.families.location_scale import WeibullForm
from jaxcens.intervals.base import Bounds, Inference, IntervalMethod, needs_the_maximum
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.models.model import Model
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.special import log_gamma_tail, log_hazard_from_tail
from jaxcens.numerics.vector import not_after, row_sum
from jaxcens.quantities.estimand import Estimand

_CLOCKS = ("t", "t1", "t2", "times")
# Its "t" says only that withdrawals ceased. It always stops at a failure.
_ADAPTIVE = "adaptive-progressive-type2"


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
    # What tells how the test stopped: the "data" alone, a "scheme" that draws them, or a "clock" that is known to have.
    witness: str = dataclasses.field(default="scheme", kw_only=True)

    def for_sample(self, sample: Sample) -> IntervalMethod:
        if sample.scheme is None:
            return dataclasses.replace(self, witness="data")
        is_timed = (
            not sample.batch_shape and sample.stopped_by in _CLOCKS and not sample.scheme.name.startswith(_ADAPTIVE)
        )
        return dataclasses.replace(self, witness="clock") if is_timed else self

    def degrees_of_freedom(self, model: Model, data: Observations) -> Array:
        """Return those of the lower and of the upper limit on life, on a first axis.

        A failure stopped the test if it left no unit running, or if the last survivors left at its very time. The
        longest life shows nothing by being a failure, since a unit that replaced another is younger than the test.
        """
        failures, by_a_failure = jnp.maximum(model.structure.total(data.failures), 1), row_sum(data.right_count) == 0
        if self.witness != "clock" and not data.truncated:
            left, failed = highest(data.right.log, data.right_count), data.exact.log
            if self.witness == "data":  # rounded times may meet by chance, so only the last failure counts
                failed = highest(failed, data.exact_count) + jnp.zeros_like(failed)
            is_then = not_after(left, failed, floor=1) & not_after(failed, left, floor=1) & (data.exact_count > 0)
            by_a_failure |= is_then.any(0)
        return 2 * jnp.stack([failures + model.structure.any(~by_a_failure), failures])

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        columns = model.design.varying.get("scale", ())
        if any(x.term and x.name in model.estimated for x in columns) and len(model.estimated) == 1:
            return "it is for one scale, and here a slope is estimated. Use calibrated"
        if not issubclass(model.family, WeibullForm) or model.free != ("scale",):
            return "it is for an exponential, or a Weibull of known shape. Give --dist exponential, or --fix shape=2"
        if (
            (model.structure.is_joint and len(model.estimated) > 1)
            or model.lots
            or model.design.stress
            or any(x.is_comparison for x in quantities)
        ):
            return (
                "it is for a quantity that rests on one scale, and here each rests on several numbers. Use calibrated"
            )
        if pattern.has_intervals or pattern.right_truncated:
            return "it needs the time of every failure, and no right truncation. Use calibrated"
        if pattern.has_vague_times:
            return "it needs the total usage, and the running units have only their ages. Use profile"
        if any(x.kind == "function" for x in quantities):
            return "it needs a quantity that is known to rise or to fall with the scale. Use calibrated for your own"
        return needs_the_maximum(estimator)

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        data, failures = inference.data, jnp.maximum(inference.model.structure.total(inference.data.failures), 1)
        shapes = self.degrees_of_freedom(inference.model, data) / 2
        shares = jnp.asarray([1 - tail, tail], data.dtype).reshape(2, *[1] * failures.ndim)
        slope = jnp.ravel(inference.model.distribution(estimate.params).slope)[0]
        scales = estimate.params[0] + (jnp.log(failures) - _log_gamma_quantile(shapes, shares)) / slope
        one, other = (inference.estimands.link_value((x,)) for x in scales)
        return Bounds(jnp.minimum(one, other), jnp.maximum(one, other))
