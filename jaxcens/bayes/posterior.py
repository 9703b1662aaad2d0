"""The posterior density, in coordinates chosen to make it easy to integrate and to sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.bayes.formula_posterior import FormulaPosterior
from jaxcens.bayes.priors import Prior
from jaxcens.data.observations import Observations
from jaxcens.estimators.maximum_likelihood import start_of
from jaxcens.families import Family
from jaxcens.families.location_scale import LocationScale, WeibullForm
from jaxcens.families.ranges import Range
from jaxcens.families.weibull_profile import Profile
from jaxcens.models.edges import Wall, nearest_times
from jaxcens.models.formula_model import FormulaModel
from jaxcens.models.likelihood import lane_loglik
from jaxcens.models.model import Model
from jaxcens.numerics import linalg, newton
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.logs import log


class Slices(NamedTuple):
    """The posterior along its last coordinate, for given values of the first: where it peaks and how it falls."""

    mode: Array
    spread: Array
    height: Array
    fall: Callable[[Array], Array]
    found: Any = True


def _or_impossible(log_density: Array) -> Array:
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


class Posterior:
    """Each coordinate runs over the whole line, with the location's last.

    A coordinate is its parameter on the line, or on the logit scale of a bounded prior. Where the prior allows, the
    location's coordinate is instead z at the last time on record. That has light tails even where the scale has
    none, and is the same in every time unit. An end of the support has the log of its gap to the nearest failure, in
    which even a posterior that rises right up to that failure has an interior mode.
    """

    def __init__(self, model: Model, priors: tuple[Prior, ...], data: Observations) -> None:
        self.model, self.data = model, data
        self.family: Any = model.family
        location = self.family._location_parameter if issubclass(self.family, LocationScale) else None
        ordered = sorted(zip(model.free, priors, strict=True), key=lambda pair: pair[0] == location)
        self.names, self.priors = (list(part) for part in zip(*ordered, strict=True))
        self.structure = model.structure_of(self.names)
        self.own = [i for i in range(len(self.names)) if self.structure.is_own(i)]
        last, own_location = self.priors[-1], len(self.names) - 1 in self.own
        self.relative = self.names[-1] == location and not last.is_bounded and (last.is_flat or last.target == "rate")
        self.relative &= own_location or not self.own
        origin = data.last(self.family._axis)
        self.origin = jnp.nan_to_num(origin if own_location else origin.max(0, keepdims=True), neginf=0)
        reach = {name: prior.reach for name, prior in zip(self.names, self.priors, strict=True)}
        self.walls = {
            name: Wall.at(nearest_times(data)[side], side, reach[name], data, self.names.index(name) not in self.own)
            for side, name in model.ends.items()
        }
        self.units: Any = model.units(data)
        if self.units is not None:
            plain = [not prior.is_bounded and not (self.relative and prior is last) for prior in self.priors]
            steps = dict(zip(model.free, self.units, strict=True))
            steps |= {name: jnp.where(jnp.isfinite(wall.place), 1, steps[name]) for name, wall in self.walls.items()}
            self.units = [steps[name] if kept else 1 for name, kept in zip(self.names, plain, strict=True)]

    def _located(self, u: Vector) -> tuple[Family, Array]:
        """The distribution at `u`, and each group's part of the log prior density of `u`."""
        lines, log_priors = {}, [jnp.zeros((), self.data.dtype)] * len(u)
        for i, (name, prior, x) in enumerate(zip(self.names, self.priors, u, strict=True)):
            if name in self.walls:
                log_priors[i] += jnp.where(jnp.isfinite(self.walls[name].place), x, 0)
                x = self.walls[name].at_log_gap(x)
            if prior.is_bounded:
                x, stretch = jax.jvp(
                    lambda x, p=prior: p.range.to_line(p.reach.from_line(x)), (x,), (jnp.ones_like(x),)
                )
                log_priors[i] += jnp.log(stretch)
            lines[name] = x
        on_priors_scale = list(lines.values())
        if self.relative or self.priors[-1].target == "rate":
            slope = self.family._from_lines(lines, **self.model.fixed)._slope
            location = self.origin - u[-1] / slope if self.relative else -lines[self.names[-1]] / slope
            if self.priors[-1].target != "rate":
                log_priors[-1] -= log(slope)
            elif self.relative:
                on_priors_scale[-1] = u[-1] - slope * self.origin
            lines[self.names[-1]] = self.family._of_line(location, slope)._line(self.names[-1])
        parts = [x + prior.log_density(y) for x, prior, y in zip(log_priors, self.priors, on_priors_scale, strict=True)]
        log_prior = linalg.total(x if i in self.own else x / self.data.lanes[0] for i, x in enumerate(parts))
        return self.family._from_lines(lines, **self.model.fixed), log_prior

    def distribution(self, u: Vector) -> Family:
        return self._located(self.structure.predictors(u))[0]

    def point(self, u: Vector) -> Vector:
        return self.model.in_order(self.model.point_of(self.distribution(u)))[0]

    def terms(self, u: Vector) -> Array:
        """Each group's part of the log density. The coordinates may have further axes in front of the lanes."""
        dist, log_prior = self._located(u)
        extra = max(x.ndim for x in u) - len(self.data.lanes)
        return lane_loglik(dist, self.data.with_axes(extra)) + log_prior

    def log_density(self, u: Vector) -> Array:
        """Up to a constant."""
        return self.structure.total(self.terms(self.structure.predictors(u)))

    def local_density(self, u: Vector) -> Array:
        """As much of the log density as a group's own coordinates move, or all of it if groups have none."""
        return self.terms(u) if self.own else self.log_density(u)

    def others_at_their_best(self, u: Vector, guess: Vector) -> Any:
        """For each group, the rest of the log density: the others' terms at their peaks, given what all share."""
        if not (self.structure.is_joint and self.own):
            return 0
        shape = jnp.broadcast_shapes(*map(jnp.shape, u))

        def terms(own: Vector) -> Array:
            return self.terms(tuple(own[self.own.index(i)] if i in self.own else x for i, x in enumerate(u)))

        start = tuple(jnp.broadcast_to(guess[i], shape) for i in self.own)
        units = self.units and [self.units[i] for i in self.own]
        peak = newton.maximise(terms, start, jnp.ones(shape, bool), self.data.failures, 60, units)
        return self.others_at(peak.value, peak.converged)

    def others_at(self, peaks: Array, found: Array) -> Any:
        """The same, once each group's peak is known."""
        if not (self.structure.is_joint and self.own):
            return 0
        return jnp.where(self.structure.any(~found), -jnp.inf, self.structure.total(peaks) - peaks)

    def coordinates(self, dist: Any) -> Vector:
        """The inverse of `distribution`, with 0 for a value that the prior rules out."""
        u = []
        for prior in self.priors:
            x = -dist._slope * dist._location if prior.target == "rate" else dist._line(prior.target)
            x = prior.reach.to_line(prior.range.from_line(x)) if prior.is_bounded else x
            u.append(self.walls[prior.target].log_gap(x) if prior.target in self.walls else x)
        if self.relative:
            u[-1] = dist._slope * (self.origin - dist._location)
        return self.structure.coefficients(
            jnp.broadcast_to(jnp.where(jnp.isfinite(x), x, 0), self.data.lanes) for x in u
        )

    def scale_of(self, name: str) -> Range | None:
        """For a parameter that the prior or the data confine, the map to its coordinate."""
        prior, wall = next((x for x in self.priors if x.target == name), None), self.walls.get(name)
        if prior is None or wall is None:
            return prior.reach if prior and prior.is_bounded else None
        reach = prior.reach
        return reach._replace(
            to_line=lambda x: wall.log_gap(reach.to_line(x)), from_line=lambda u: reach.from_line(wall.at_log_gap(u))
        )

    def mode(self) -> newton.Optimum:
        start = self.coordinates(self.model.distribution(start_of(self.model, self.data)))
        weight = self.structure.total(self.data.failures)
        wanted = jnp.ones(weight.shape, bool)
        return newton.maximise(self.terms, start, wanted, weight, units=self.units, structure=self.structure)

    def slices(self, first: Array, guess: Array) -> Slices:
        """For two parameters. `first` and `guess` have one axis in front of the lanes, and `fall` takes two."""
        peak = newton.maximise(
            lambda x: self.local_density((first, *x)),
            (guess,),
            jnp.ones(guess.shape, bool),
            self.data.failures if self.own else self.structure.total(self.data.failures),
            60,
            self.units and self.units[1:],
        )
        spread = jnp.where(peak.converged, jnp.sqrt(peak.covariance.within[0][0]), 1)

        def fall(offsets: Array) -> Array:
            values = lax.map(lambda offset: self.local_density((first, peak.point[0] + offset * spread)), offsets)
            return _or_impossible(values - peak.value)

        return Slices(peak.point[0], spread, peak.value, fall, peak.converged)


def is_conjugate(model: Model, priors: tuple[Prior, ...], right_censored_only: bool) -> bool:
    """Whether the rate has a gamma distribution given the shape."""
    if not (issubclass(model.family, WeibullForm) and right_censored_only and "scale" in model.free):
        return False
    return priors[-1].is_flat or (priors[-1].target == "rate" and priors[-1].source is None)


class ConjugatePosterior(Posterior):
    """Given the shape, exp(last coordinate) is Gamma(`strength`, exposure), so every slice has the same form."""

    def __init__(self, model: Model, priors: tuple[Prior, ...], data: Observations) -> None:
        super().__init__(model, priors, data)
        self.profile = Profile.of(data)
        self.strength = self.profile.failures + self.priors[-1].values[0]

    def conditional(self, others: Vector) -> tuple[Array, Array]:
        """The last coordinate's mode and the log density there. The shape's marginal is that, times a constant."""
        weibull_like: Any = self.distribution((*others, self.origin))
        shape = weibull_like._slope + jnp.zeros_like(self.origin)
        log_total = self.profile.log_total(shape)
        prior, exposure = self.priors[-1], log_total
        if prior.b:
            exposure = jnp.logaddexp(log_total, jnp.log(prior.values[1]) - shape * self.origin)
        mode = log(self.strength) - exposure
        return mode, self.profile.loglik(shape, mode, log_total) + self._located((*others, mode))[1]

    def slices(self, first: Array, guess: Array) -> Slices:
        mode, height = self.conditional((first,))
        spread = lax.rsqrt(self.strength)[None]

        def fall(offsets: Array) -> Array:
            return self.strength * (1 + offsets * spread - jnp.exp(offsets * spread))

        return Slices(mode, spread, _or_impossible(height), fall)


def posterior_of(model: Model, priors: tuple[Prior, ...], data: Observations) -> Any:
    if isinstance(model, FormulaModel):
        return FormulaPosterior(model, priors, data)
    conjugate = is_conjugate(model, priors, data.right_censored_only) and not model.structure.is_joint
    return (ConjugatePosterior if conjugate else Posterior)(model, priors, data)
