"""The posterior density, in coordinates chosen to make it easy to integrate and to sample."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.bayes.coefficient_priors import CoefficientPriors
from jaxcens.bayes.model_priors import joint_log_density, with_rates, with_scales
from jaxcens.bayes.priors import Prior
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate
from jaxcens.estimators.maximum_likelihood import start_of
from jaxcens.families.location_scale import WeibullForm
from jaxcens.families.ranges import Range
from jaxcens.families.weibull_profile import Profile
from jaxcens.formulas.effects import as_entries, as_reported
from jaxcens.models.edges import Bound, nearest_times
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.live_rows import row_by_row
from jaxcens.models.model import FittedModel, Model
from jaxcens.models.steps import natural_steps
from jaxcens.numerics import linalg, newton
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.design_products import SHARED
from jaxcens.numerics.logs import log, or_impossible
from jaxcens.numerics.peaks import Peak, peak_near
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.vector import computed_once

_LEAST_FIRST_GAP = 0.05


def _rising(priors: dict[str, Prior], low: str | None = None) -> list[tuple[str, str]]:
    """Return each two parameters that are neighbours in an order, with the lower pairs first."""
    above = [name for name, prior in priors.items() if prior.above == low]
    return [pair for high in above for pair in [*([(low, high)] if low else []), *_rising(priors, high)]]


class Posterior:
    """Each coordinate runs over the whole line, with the location's last.

    A coordinate is its parameter on the link scale, or on the logit scale of a bounded prior. Where the prior allows,
    the location's coordinate is instead z at the last time on record. That has light tails even where the scale has
    none, and is the same in every time unit. An end of the support has the log of its gap to the nearest failure, in
    which even a posterior that rises right up to that failure has an interior mode. A formula's coefficients have the
    coordinates of `CoefficientPriors`. A parameter that must lie above another has the log of the gap between them.
    """

    searches_for_peaks = True

    def __init__(self, model: Model, priors: tuple[Prior, ...], data: Observations) -> None:
        self.model, self.data, by_name = model, data, dict(zip(model.estimated, priors, strict=True))
        self.family: Any = model.family
        self.every_prior = priors
        self.of_coefficients = {
            name: CoefficientPriors(model.predictors[name], [by_name.get(x) for x in model.entries(name)])
            for name in model.design.varying
        }
        location = None if self.of_coefficients else getattr(self.family, "location_parameter", None)
        self.names = sorted(model.free, key=lambda name: name == location)
        self.priors = {name: by_name[name] for name in self.names if name in by_name}
        self.structure = model.structure_of(self.names)
        self.own = [i for i in range(len(self.names)) if self.structure.is_own(i)]
        last, own_location = self.priors.get(self.names[-1]), len(self.names) - 1 in self.own
        self.is_of_rate = bool(last and last.rate_of)
        self.relative = bool(
            last
            and self.names[-1] == location
            and not last.is_bounded
            and (last.is_flat or last.joint or self.is_of_rate)
        )
        self.ordered = _rising(self.priors)
        self.relative &= (own_location or not self.own) and not self.ordered
        origin = data.last(self.family.traits.axis)
        self.origin = jnp.nan_to_num(origin if own_location else origin.max(0, keepdims=True), neginf=0)
        self.bounds = {
            name: Bound.at(nearest_times(data)[side], side, self.priors[name].reach, data, name in model.common)
            for side, name in model.ends.items()
        }
        self.scales: Any = natural_steps(model, data)
        if self.scales is not None:
            steps = dict(zip(model.free, self.scales, strict=True))
            steps |= {name: jnp.where(jnp.isfinite(bound.place), 1, steps[name]) for name, bound in self.bounds.items()}
            steps |= {x: 1 for x, own in self.priors.items() if own.is_bounded or (self.relative and own is last)}
            self.scales = [steps[name] for name in self.names]

    def _located(self, u: Vector) -> tuple[Vector, dict[str, Array]]:
        """The model's parameters at `u`, and each parameter's part of the log prior density of `u`."""
        etas, log_priors, last = dict(zip(self.names, u, strict=True)), {}, self.names[-1]
        log_gaps = {high: etas[high] for _, high in self.ordered}
        for low, high in self.ordered:
            etas[high] = etas[low] + jnp.exp(log_gaps[high])
        for name, prior in self.priors.items():
            bound, x = self.bounds.get(name), etas[name]
            etas[name], log_stretch = prior.from_coordinate(bound.at_log_gap(x) if bound else x)
            log_priors[name] = log_stretch + (jnp.where(jnp.isfinite(bound.place), x, 0) if bound else 0)
            log_priors[name] += log_gaps.get(name, 0)
        on_priors_scale = dict(etas)
        if self.relative:
            slope = self.family.from_link_values(etas, **self.model.fixed).slope
            if self.is_of_rate:
                on_priors_scale[last] = u[-1] - slope * self.origin
            else:
                log_priors[last] -= log(slope)
            etas[last] = self.family.from_location_and_slope(self.origin - u[-1] / slope, slope).link_value_of(last)
        else:
            etas = with_scales(self.model, self.priors.values(), etas)
        for name, prior in self.priors.items():
            log_priors[name] += prior.log_density(on_priors_scale[name])
        for name, own in self.of_coefficients.items():
            etas[name], log_priors[name] = own.located(etas[name])
        params = self._with_effects(tuple(etas[name] for name in self.model.free), as_entries)
        if any(prior.joint for prior in self.every_prior):
            log_priors[last] += joint_log_density(self.model, self.every_prior, params)
        return params, log_priors

    def _with_effects(self, params: Vector, convert: Callable[..., Any]) -> Vector:
        """Convert between the entries of L and the spreads and correlations, which are what have priors."""
        model = self.model
        if len(model.effects) < 2:
            return params
        return model.with_coefficients(params, convert(model.effects, model.coefficients(params), is_partial=True))

    def fitted(self, u: Vector) -> FittedModel:
        return FittedModel(self.model, self._located(u)[0])

    def params(self, u: Vector) -> Vector:
        return self.model.in_order(self._located(u)[0])[0]

    def group_log_density(self, u: Vector, summed: Callable[..., Array] = summed_loglik) -> Array:
        """Each group's part of the log density. The coordinates may have further axes in front of the lanes."""
        params, log_priors = self._located(u)
        rows = self.data.with_axes(max(x.ndim for x in u) - len(self.data.lanes))
        shares = (x if self.names.index(name) in self.own else x / self.data.lanes[0] for name, x in log_priors.items())
        return summed(FittedModel(self.model, params).distribution, rows) + linalg.total(shares)

    def log_density(self, u: Vector) -> Array:
        """Up to a constant."""
        return self.structure.total(self.group_log_density(u))

    def local_density(self, u: Vector) -> Array:
        """As much of the log density as a group's own coordinates move, or all of it if groups have none."""
        return self.group_log_density(u) if self.own else self.log_density(u)

    def others_at_their_best(self, u: Vector, guess: Vector) -> Any:
        """For each group, the rest of the log density: the others' terms at their peaks, given what all share."""
        if not (self.structure.is_joint and self.own):
            return 0
        shape = jnp.broadcast_shapes(*map(jnp.shape, u))

        def group_log_density(own: Vector) -> Array:
            return self.group_log_density(
                tuple(own[self.own.index(i)] if i in self.own else x for i, x in enumerate(u))
            )

        start = tuple(jnp.broadcast_to(guess[i], shape) for i in self.own)
        scales = self.scales and [self.scales[i] for i in self.own]
        peak = newton.maximise(group_log_density, start, jnp.ones(shape, bool), self.data.failures, 60, scales)
        return self.others_at(peak.value, peak.converged)

    def others_at(self, peaks: Array, found: Array) -> Any:
        """The same, once each group's peak is known."""
        if not (self.structure.is_joint and self.own):
            return 0
        return jnp.where(self.structure.any(~found), -jnp.inf, self.structure.total(peaks) - peaks)

    def coordinates(self, params: Vector) -> Vector:
        """The inverse of `fitted`, with 0 for a value that the prior rules out."""
        u, last = dict(zip(self.model.free, self._with_effects(params, as_reported), strict=True)), self.names[-1]
        dist, u = FittedModel(self.model, params).distribution, with_rates(self.model, self.priors.values(), u)
        for name, prior in self.priors.items():
            u[name] = (
                self.bounds[name].log_gap(prior.to_coordinate(u[name]))
                if name in self.bounds
                else prior.to_coordinate(u[name])
            )
        u |= {high: log(jnp.maximum(u[high] - u[low], _LEAST_FIRST_GAP)) for low, high in self.ordered}
        u |= {name: own.coordinates(u[name]) for name, own in self.of_coefficients.items()}
        if self.relative:
            u[last] = dist.slope * (self.origin - dist.location)
        return tuple(jnp.where(jnp.isfinite(u[name]), u[name], 0) for name in self.names)

    def scale_of(self, name: str) -> Range | None:
        """For a parameter or coefficient that the prior or the data confine, the map to its coordinate."""
        every = [*self.priors.values(), *(x for own in self.of_coefficients.values() for x in own.bounded.values())]
        prior, bound = next((x for x in every if x.target == name), None), self.bounds.get(name)
        if prior is None or bound is None:
            return prior.reach if prior and prior.is_bounded else None
        reach = prior.reach
        return reach._replace(
            to_link=lambda x: bound.log_gap(reach.to_link(x)), from_link=lambda u: reach.from_link(bound.at_log_gap(u))
        )

    def mode(self) -> newton.Optimum:
        start, weight = self.coordinates(start_of(self.model, self.data)), self.structure.total(self.data.failures)
        search = functools.partial(
            newton.maximise,
            start=start,
            wanted=jnp.ones(weight.shape, bool),
            weight=weight,
            scales=self.scales,
            structure=self.structure,
        )
        if not self.of_coefficients:
            return search(self.group_log_density)
        # The shear is not linear, so the whole density enters as a penalty, which may be any function of the
        # coefficients.
        return search(lambda etas: 0 * linalg.total(etas), penalty=lambda u: -self.log_density(u))

    def for_a_grid(self, mode: Estimate, names: Sequence[str]) -> tuple["Posterior", Estimate]:
        """Return the same with one coordinate for each of the estimated `names`, and its mode in those.

        Any others are held at the mode. Where groups share one parameter of two, that one's coordinate comes first.
        """
        if len(names) == len(self.model.estimated) and not self.of_coefficients and (len(names), self.own) != (2, [0]):
            return self, mode
        some = _SomeCoordinates(self, mode.params, names)
        within = tuple(row[::-1] for row in mode.covariance.within[::-1]) if self.own else ()
        covariance = Covariance(within, some.split(mode.covariance.common or ()))
        return some, mode._replace(params=some.split(mode.params), covariance=covariance)

    def at_many(self, u: Vector) -> Array:
        """Return `local_density` at many points, which lie on further axes in front of the lanes."""
        each = self.group_log_density(u, row_by_row)
        return each if self.own else self.structure.total(each)

    def peaks(self, first: Array, guess: Array, spread: Any, tolerance: float) -> Peak:
        """For two parameters: find where the density peaks along the last coordinate, at each of these `first` ones."""
        tolerance = max(tolerance, 30 * float(jnp.finfo(guess.dtype).eps) ** 0.5)
        return peak_near(lambda last: self.at_many((first, last)), guess, spread, tolerance)

    def across(self, first: Array, peaks: Vector, offsets: Array) -> Array:
        """Return the density so many spreads from each peak. `offsets` has one more axis, in front."""
        return or_impossible(self.at_many((first, peaks[0] + offsets * peaks[1])))


class _SomeCoordinates(Posterior):
    def __init__(self, whole: Posterior, mode: Vector, names: Sequence[str]) -> None:
        vars(self).update(vars(whole))
        self.whole, self.at, self.entries = whole, mode, [whole.model.entries(name) for name in whole.names]
        places = [(i, j) for i, own in enumerate(self.entries) for j, x in enumerate(own) if x in names]
        self.places = sorted(places, key=lambda place: place[0] in whole.own)
        self.names = [whole.names[i] if whole.names[i] in whole.priors else "" for i, _ in self.places]
        self.own = [k for k, (i, _) in enumerate(self.places) if i in whole.own]
        self.structure = Arrowhead(
            whole.model.groups, tuple(None if i in whole.own else SHARED for i, _ in self.places)
        )
        self.scales = whole.scales and [whole.scales[i] for i, _ in self.places]

    def split(self, u: Vector) -> Vector:
        return tuple(u[i] if i in self.whole.own else u[i][..., j : j + 1, :] for i, j in self.places)

    def joined(self, scalars: Vector, others: Vector | None = None) -> Vector:
        """Return the whole's coordinates. Those that are not among these are the `others`, or else the mode's."""
        given = dict(zip(self.places, scalars, strict=True))

        def of(i: int, rest: Array) -> Array:
            if len(self.entries[i]) == 1:
                return given.get((i, 0), rest)
            each = (given.get((i, j), rest[..., j : j + 1, :]) for j in range(len(self.entries[i])))
            return jnp.concatenate(jnp.broadcast_arrays(*each), -2)

        return tuple(itertools.starmap(of, enumerate(others or self.at)))

    def fitted(self, u: Vector) -> FittedModel:
        return self.whole.fitted(self.joined(u))

    def group_log_density(self, u: Vector, summed: Callable[..., Array] = summed_loglik) -> Array:
        return self.whole.group_log_density(self.joined(u), summed)


def is_conjugate(model: Model, priors: tuple[Prior, ...], right_censored_only: bool) -> bool:
    """Whether the rate has a gamma distribution given the shape."""
    if not (issubclass(model.family, WeibullForm) and right_censored_only and "scale" in model.estimated):
        return False
    if any(prior.joint or prior.above for prior in priors):
        return False
    return priors[-1].is_flat or (bool(priors[-1].rate_of) and priors[-1].source is None)


class ConjugatePosterior(Posterior):
    """Given the shape, exp(last coordinate) is Gamma(`strength`, exposure), so every slice has the same form."""

    searches_for_peaks = False

    def __init__(self, model: Model, priors: tuple[Prior, ...], data: Observations) -> None:
        super().__init__(model, priors, data)
        self.profile = Profile.of(data)
        self.strength = self.profile.failures + self.priors["scale"].values[0]

    def conditional(self, others: Vector) -> tuple[Array, Array]:
        """The last coordinate's mode and the log density there. The shape's marginal is that, times a constant."""
        weibull_like: Any = self.fitted((*others, self.origin)).distribution
        shape = weibull_like.slope + jnp.zeros_like(self.origin)
        log_total = self.profile.log_total(shape)
        prior, exposure = self.priors["scale"], log_total
        if prior.b:
            exposure = jnp.logaddexp(log_total, jnp.log(prior.values[1]) - shape * self.origin)
        mode = log(self.strength) - exposure
        return mode, self.profile.loglik(shape, mode, log_total) + linalg.total(
            self._located((*others, mode))[1].values()
        )

    def peaks(self, first: Array, guess: Array, spread: Any, tolerance: float) -> Peak:
        mode, height = self.conditional((first,))
        spread = jnp.broadcast_to(lax.rsqrt(self.strength), mode.shape)
        return Peak(mode, spread, or_impossible(height), jnp.ones(mode.shape, bool))

    def across(self, first: Array, peaks: Vector, offsets: Array) -> Array:
        away = offsets * lax.rsqrt(self.strength)
        return peaks[2] + computed_once(self.strength * (1 + away - jnp.exp(away)))


def posterior_of(model: Model, priors: tuple[Prior, ...], data: Observations) -> Posterior:
    conjugate = is_conjugate(model, priors, data.right_censored_only) and not model.structure.is_joint
    return (ConjugatePosterior if conjugate else Posterior)(model, priors, data)
