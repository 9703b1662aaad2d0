"""Limits whose coverage is exact, in the cases that have them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcens.data.observations import Observations
from jaxcens.data.observed import Observed
from jaxcens.estimators.base import DataPattern, Estimate, Estimator
from jaxcens.families.catalogue.weibull import Exponential
from jaxcens.families.causes import Competing
from jaxcens.families.location_scale import LocationScale
from jaxcens.intervals.base import Bounds, Inference, IntervalMethod, needs_the_maximum
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.intervals.resampling import Simulated, both_tails, for_each_replicate, order_statistics, refitted
from jaxcens.models.model import Model
from jaxcens.models.splitting import pieces_of
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.tracing import is_traced

_MOST_ERROR = 0.005
_MOST_RESAMPLES = 2**24
_MAX_STEPS = 40
# Each of three directions takes a search of its own.
_FOR_TWO_CAUSES = 2**15


def _is_equivariant(model: Model) -> bool:
    """Tell whether the model holds every shift and stretch of its own lives, so that its errors are pivots."""
    family = model.family
    if not issubclass(family, LocationScale) or family.location_parameter not in model.free:
        return False
    others = set(model.free) - {family.location_parameter}
    has_one_slope = others <= set(model.common) or not model.structure.is_joint or bool(pieces_of(model))
    return has_one_slope and not (model.design.stress or model.lots)


def _has_pivots(model: Model, scheme: Any) -> Any:
    """Traced, under a padded scheme."""
    return _is_equivariant(model) and scheme.stops_at_ranks


def _has_two_constant_causes(model: Model) -> bool:
    family: Any = model.family
    is_two = getattr(family, "kind", None) == Competing.kind and family.recipe.parts == (Exponential, Exponential)
    return is_two and len(model.free) == 2 and not model.structure.is_joint


def _direction_of(quantity: Estimand, model: Model) -> int | None:
    """Return the number of the one cause that a quantity is of, or 2 if it rests on the total rate alone."""
    if quantity.kind == "parameter":
        return model.free.index(quantity.argument)
    if quantity.kind in ("incidence", "failure") or (quantity.kind == "function" and not quantity.view):
        return None
    return quantity.view[0] if quantity.view else 2


class _Inversion(NamedTuple):
    """A secant search for the truth, in standard errors from the estimate, at which a normal score reaches its goal.

    `near`, `far` and `before` are (truth, score) pairs: the bracket, and the previous trial.
    """

    steps: Any
    at: Any
    near: Any
    far: Any
    before: Any
    slope: Any
    error: Any
    done: Any

    def after(self, score: Array, goal: Array, error: Array, starved: Array) -> "_Inversion":
        """`starved` means that next to no simulated test had an estimate, so the search can go no further out."""
        tried, rise = (self.at, score), score - self.before[1]
        near, far = choose(score < goal, (tried, self.far), (self.near, tried))
        clear = (jnp.abs(rise) > 3 * error) | (jnp.abs(self.at - self.before[0]) > 0.5)
        slope = jnp.where(clear, jnp.maximum(rise / (self.at - self.before[0]), 1e-3), self.slope)
        step = jnp.minimum(self.at + (goal - score) / slope, self.at + 2)
        following = jnp.where((step > near[0]) & (step < far[0]), step, (near[0] + far[0]) / 2)
        close, endless = (jnp.abs(score - goal) < error / 2) | (far[0] - near[0] < 1e-4), starved & jnp.isinf(far[0])
        at = jnp.where(endless, jnp.inf, jnp.where(close, self.at, following))
        return _Inversion(self.steps + 1, at, near, far, tried, slope, error, close | endless)


@dataclasses.dataclass(frozen=True)
class Exact(Simulated):
    """The truths under which the estimate lies at a tail quantile of its own simulated distribution.

    A location-scale family censored at ranks has pivots (Thoman, Bain and Antle 1969). For one parameter, the
    distribution of the MLE is inverted (Chen and Bhattacharyya 1988). For one sample it simulates until each
    limit's standard error is under 0.5%.

    For two exponential causes, each one's MLE is inverted with the other held at its estimate (Kundu, Kannan and
    Balakrishnan 2004), and the total rate's with their ratio held.
    """

    name = "exact"
    holds_at_an_edge = True
    takes_shortened_schemes = False
    for_one = 2**19
    promised: bool = dataclasses.field(default=False, kw_only=True)

    def for_one_sample(self) -> IntervalMethod:
        return self if self.resamples else dataclasses.replace(self, resamples=self.for_one, promised=True)

    def thorough(self) -> IntervalMethod | None:
        more = min(16 * self.count, _MOST_RESAMPLES)
        return dataclasses.replace(self, resamples=more) if self.promised and more > self.count else None

    def refusal(
        self, model: Model, estimator: Estimator, pattern: DataPattern, quantities: Sequence[Estimand]
    ) -> str | None:
        if pattern.scheme is None:
            return "it needs the scheme that stopped the test. Give that, or use calibrated"
        if _has_two_constant_causes(model) and pattern.groups < 2:
            if mixed := [x.kind for x in quantities if _direction_of(x, model) is None]:
                return f"a {mixed[0]} rests on both causes, and no one estimate can be inverted for it. Use calibrated"
            return needs_the_maximum(estimator)
        is_one_number = model.size(pattern.groups or 1) == 1 and pattern.groups < 2
        if not (is_one_number or _has_pivots(model, pattern.scheme)):
            return (
                "exact limits exist for one free parameter, for two exponential causes, and for a location-scale "
                "family under Type-II, multiply Type-II or progressive Type-II censoring. Use calibrated"
            )
        pivotal = ["parameter", "at", "rate", "quantile", "reliability", *["mean"] * model.family.traits.real_line]
        pivotal += ["quantile-ratio"] * (
            len(set(model.free) - set(model.common)) < 2
            and not model.family.traits.real_line
            and len(model.design.varying) < 2
        )
        for quantity in quantities:
            if (len(model.free) > 1 or quantity.is_comparison) and quantity.kind not in pivotal:
                return f"a {quantity.kind} has no pivot, unlike parameters, quantiles and reliabilities. Use calibrated"
            if quantity.owner and len(model.design.varying) > 1 and model.groups > 1:
                return "a coefficient has no pivot where each level has a spread of its own. Use calibrated"
        return needs_the_maximum(estimator)

    def scheme_for(self, observed: Observed) -> Any:
        return observed.sample.scheme

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        if _has_two_constant_causes(inference.model):
            own = dataclasses.replace(self, resamples=min(self.count, _FOR_TWO_CAUSES)) if self.promised else self
            return for_each_replicate(inference, estimate, functools.partial(own._of_two_causes, inference, tail))
        is_one_number = len(inference.model.estimated) == 1 and math.prod(inference.data.lanes[:-1]) == 1
        pivotal = not is_one_number or _has_pivots(inference.model, inference.experiment.scheme)

        def one(own: Estimate, data: Observations, replicate: Array) -> Bounds:
            by_pivots, by_inversion = (
                functools.partial(method, inference, own, data, replicate, tail)
                for method in (self._by_pivots, self._by_inversion)
            )
            if is_traced(pivotal):
                ends, errors, without_estimate = lax.cond(pivotal, by_pivots, by_inversion)
            else:
                ends, errors, without_estimate = by_pivots() if pivotal else by_inversion()
            relative = jnp.stack(
                [_relative(q, ends[:, i], errors[:, i]) for i, q in enumerate(inference.estimands.of_each)]
            )
            return Bounds(
                ends[0], ends[1], without_estimate + 0 * relative.astype(int), (relative > _MOST_ERROR) & self.promised
            )

        return for_each_replicate(inference, estimate, one)

    def _by_pivots(self, inference: Inference, own: Estimate, data: Observations, replicate: Array, tail: float) -> Any:
        """Each simulated error, undone, gives a truth that would have led to our estimate with that error."""
        model = inference.model
        fitted: Any = model.distribution(own.params)

        def implied_truth(_: Observations, found: Estimate) -> Array:
            refit: Any = model.distribution(found.params)
            ratio = fitted.slope / refit.slope
            truth = fitted.from_location_and_slope(
                fitted.location - (refit.location - fitted.location) / ratio, fitted.slope * ratio
            )
            return inference.estimands.link_value(model.params_of(truth)) - inference.estimands.link_value(own.params)

        moves = refitted(inference, fitted, data, replicate, self.count, implied_truth)
        inner = tail + 4 * (tail * (1 - tail) / self.count) ** 0.5
        found = order_statistics(moves, jnp.concatenate([both_tails(share, moves) for share in (tail, inner)]))
        return (
            inference.estimands.link_value(own.params)[..., 0] + found[:2],
            jnp.abs(found[2:] - found[:2]) / 4,
            jnp.isnan(moves).sum(-1),
        )

    def _inverted(
        self, inference: Inference, data: Observations, replicate: Array, tail: float, truth_at: Any, move_of: Any
    ) -> tuple[Array, Array]:
        """Return how far out the truth lies when our estimate is at the edge of the MLE's distribution, and the error.

        `truth_at(x)` gives the coefficients at x standard errors out, and `move_of(params)` says how many out an
        estimate lies. That distribution is given that the MLE exists. The same random numbers serve every truth, so the
        share beyond our estimate moves smoothly with it.
        """
        z = -ndtri(tail)
        noise = (tail * (1 - tail)) ** 0.5 * (2 * jnp.pi) ** 0.5 * jnp.exp(z * z / 2)

        def advance(now: _Inversion) -> _Inversion:
            truth = inference.model.distribution(truth_at(now.at))
            moves = refitted(inference, truth, data, replicate, self.count, lambda _, found: move_of(found.params))
            used = (~jnp.isnan(moves)).sum()
            score = -ndtri(((moves <= 1e-9).sum() + 0.5) / (used + 1))
            return now.after(score, z, noise / jnp.sqrt(used), starved=used < jnp.minimum(20 / tail, self.count / 10))

        first = _Inversion(0, z, (-z, -z), (jnp.inf, jnp.inf), (0.0, 0.0), 1.0, 0.0, False)
        end = lax.while_loop(lambda now: (now.steps < _MAX_STEPS) & ~now.done, advance, first)
        return jnp.where(end.done, end.at, jnp.nan), end.error / end.slope

    def _by_inversion(
        self, inference: Inference, own: Estimate, data: Observations, replicate: Array, tail: float
    ) -> Any:
        centre, se = own.params[0], jnp.sqrt(inference.model.structure.of_groups(own.covariance)[0][0])

        def limit(side: Array) -> tuple[Array, Array]:
            line = (lambda x: (centre + side * se * x,)), (lambda params: side * (params[0] - centre) / se)
            at, error = self._inverted(inference, data, replicate, tail, *line)
            return side * at, error

        at, errors = lax.map(limit, jnp.asarray([-1.0, 1.0], centre.dtype))
        shape = (len(inference.estimands.of_each), *centre.shape[:-1])
        ends, errors = (x.reshape(2, *shape) for x in _through_quantities(inference, (centre,), (se,), at, errors))
        return ends, errors, jnp.zeros(shape, int)

    def _of_two_causes(
        self, inference: Inference, tail: float, own: Estimate, data: Observations, replicate: Array
    ) -> Any:
        """The parameters are the logs of the two mean lives. The directions move the first, the second or both."""
        variances = [own.covariance.within[j][j] for j in range(2)]
        errors = jnp.sqrt(jnp.stack([*variances, 1 / sum(1 / x for x in variances)]))

        def log_lives(params: Any) -> Array:
            return jnp.stack([*params, -jnp.logaddexp(-params[0], -params[1])])

        def step(direction: Any) -> tuple[Array, ...]:
            return tuple(errors[direction] * (direction != 1 - j) for j in range(2))

        def limit(number: Array) -> Array:
            direction, side = number // 2, 2 * (number % 2) - 1

            def truth_at(x: Array) -> Any:
                return tuple(centre + side * x * dx for centre, dx in zip(own.params, step(direction), strict=True))

            def move_of(params: Any) -> Array:
                return (side * (log_lives(params) - log_lives(own.params)) / errors)[direction]

            return side * self._inverted(inference, data, replicate, tail, truth_at, move_of)[0]

        at, quantities = lax.map(limit, jnp.arange(6)).reshape(3, 2), inference.estimands.of_each
        each = [_through_quantities(inference, own.params, step(k), at[k], 0 * at[k])[0] for k in range(3)]
        ends = jnp.stack([each[_direction_of(x, inference.model) or 0][:, i] for i, x in enumerate(quantities)], 1)
        ends = ends.reshape(2, len(quantities), *own.params[0].shape[:-1])
        return Bounds(ends[0], ends[1], jnp.zeros(ends.shape[1:], int), jnp.zeros(ends.shape[1:], bool))


def _through_quantities(
    inference: Inference, centre: Vector, step: Vector, at: Array, errors: Array
) -> tuple[Array, Array]:
    """The range of each estimand between the limits, which lie `at` so many of the `step` from the `centre`."""
    reach = 30 / jnp.max(jnp.stack(step)) + 30
    far = jnp.clip(at, -reach, reach)

    def at_errors(x: Array) -> Array:
        return inference.estimands.link_value(tuple(a + b * x for a, b in zip(centre, step, strict=True))).reshape(
            -1, len(x)
        )

    values = at_errors(far[0] + (far[1] - far[0]) * jnp.linspace(0, 1, 33))
    edges, nudged = values[:, ::32], at_errors(far + errors)
    outwards = jnp.sign(edges - values[:, 1::30])
    values = jnp.concatenate([values, jnp.where(jnp.isinf(at) & (outwards != 0), outwards * jnp.inf, edges)], axis=1)
    error = jnp.where(jnp.isinf(at), 0, jnp.abs(nudged - edges)).T
    return jnp.stack([values.min(1), values.max(1)]), jnp.where(edges[:, 0] <= edges[:, 1], error, error[::-1])


def _relative(quantity: Estimand, ends: Array, errors: Array) -> Array:
    """The larger of the two limits' errors, as a share of the limit; or of the width, where a limit can be near 0."""
    values, moves = jax.jvp(quantity.range.from_link, (ends,), (errors,))
    size = (
        jnp.abs(values)
        if quantity.range.lowest == 0 and quantity.range.highest > 1
        else jnp.maximum(jnp.abs(values), jnp.abs(values[1] - values[0]) / 2)
    )
    return jnp.nan_to_num(jnp.abs(moves) / size, posinf=0).max(0)
