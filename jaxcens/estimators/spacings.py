"""Maximum product of spacings (Cheng and Amin 1983; for censored data, Ng, Luo, Hu and Duan 2012)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxcens.data.observations import Observations, Time, highest
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.families.base import BuiltIn
from jaxcens.models.existence import is_sought
from jaxcens.models.initial import initial_params
from jaxcens.models.model import Model
from jaxcens.numerics.vector import choose

_FEWEST_AT_A_LEVEL = 4


def as_spacings(data: Observations) -> Observations:
    """Data whose likelihood is the product of spacings.

    Each failure becomes an interval from the previous failure time, and one more unit outlives the last. Tied
    failures share their spacing (Shao and Hahn 1999), which keeps the product bounded. A failure with a cause has that
    cause's share of its spacing: the rise in the cause's cumulative incidence.
    """
    key = jnp.where(data.exact_count > 0, data.exact.value, -jnp.inf)
    causes = [] if data.exact_cause is None else [data.exact_cause]
    key, value, log, count, *causes = lax.sort((key, *data.exact, data.exact_count, *causes), dimension=0, num_keys=1)
    index = lax.broadcasted_iota(jnp.int32, key.shape, 0)
    previous = lax.cummax(jnp.where(key > jnp.roll(key, 1, axis=0), index - 1, -1), axis=0)
    before = jax.tree.map(lambda x: jnp.take_along_axis(x, jnp.maximum(previous, 0), axis=0), (key, Time(value, log)))
    left = (previous < 0) | (before[0] == -jnp.inf)
    added = data._replace(
        right=Time(value[-1:], log[-1:]),
        right_count=jnp.minimum(count[-1:], 1),
        lower=choose(left, Time(value, log), before[1]),
        upper=Time(value, log),
        between_count=count,
        left=left,
        between_cause=next(iter(causes), None),
        width=None if data.width is None else jnp.where(left, 0, value - before[1].value),
    )
    both = jax.tree.map(lambda *rows: jnp.concatenate(rows), data, added)
    return both._replace(
        exact=Time(value[:0], log[:0]), exact_count=count[:0], exact_cause=causes[0][:0] if causes else None
    )


def _as_adjoining_spacings(data: Observations) -> Observations:
    """The same without a sort, for failures that are distinct, in order, and followed only by padding."""
    count, left = data.exact_count, lax.broadcasted_iota(jnp.int32, data.exact_count.shape, 0) == 0
    last = jax.tree.map(lambda x: highest(x, count)[None], data.exact)
    last = choose(count[:1] > 0, last, jax.tree.map(lambda x: x[:1], data.exact))
    return data._replace(
        exact=jax.tree.map(lambda x: x[:0], data.exact),
        exact_count=count[:0],
        right=jax.tree.map(lambda *rows: jnp.concatenate(rows), data.right, last),
        right_count=jnp.concatenate([data.right_count, count[:1]]),
        lower=jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), data.exact),
        upper=data.exact,
        between_count=count,
        left=left,
        width=None,
        adjoining=count[:0],
    )


@dataclasses.dataclass(frozen=True)
class MaximumSpacing(Estimator):
    """Maximises Σ ln(F(x_i) - F(x_i-1)) over the ordered failures, plus the censored units' terms (Cheng and Amin
    1983).

    Its standard errors come from the curvature of the log product, which tends to the information.
    """

    name = "mps"
    title = "maximum product of spacings"
    cost = 3
    is_broad = False
    retry: bool = dataclasses.field(default=False, kw_only=True)

    def refusal(self, model: Model, pattern: DataPattern) -> str | None:
        if model.structure.is_dense and pattern.units_in_a_group < _FEWEST_AT_A_LEVEL:
            return "spacings need several units at each level, and these levels seldom repeat"
        return "spacings have no meaning when units enter late or are truncated" if pattern.truncated else None

    def thorough(self) -> Estimator | None:
        return None if self.retry else dataclasses.replace(self, retry=True)

    def gains_from(self, model: Model) -> Estimator | None:
        """Where there can be several maxima, the start could decide which one is found."""
        is_regular = issubclass(model.family, BuiltIn) and len(model.free) < 3 and not model.support_moves
        is_regular &= model.family.traits.starts == 1
        return MaximumLikelihood() if is_regular and not self.retry else None

    def estimate(self, model: Model, data: Observations, experiment: Experiment | None = None) -> Estimate:
        return self.built_on(None, model, data, experiment)

    def built_on(
        self, base: Estimate | None, model: Model, data: Observations, experiment: Experiment | None
    ) -> Estimate:
        spacings = data
        if len(data.exact_count):
            in_order = experiment is not None and experiment.drawn and experiment.scheme.draws_in_order
            # A tie makes no estimate on the short way. In float64 ties are rare, and the retry takes the long way.
            short = in_order and not (data.has_intervals or self.retry) and data.dtype == jnp.float64
            spacings = (
                _as_adjoining_spacings(data)
                if short and not (model.family.traits.has_ends or model.family.traits.causes)
                else as_spacings(data)
            )
        start = base and choose(is_sought(model, base.status), base.params, initial_params(model, data))
        found = MaximumLikelihood(retry=self.retry).estimate(model, spacings, start=start)
        return found._replace(loglik=model.loglik(data)(found.params))
