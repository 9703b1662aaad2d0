"""A quantity's limits at many times or conditions at once, each in a lane of its own."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcens.bayes.losses import Loss
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Experiment
from jaxcens.families.ranges import POSITIVE, REAL, UNIT, Range
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.intervals.base import Bounds, Inference
from jaxcens.intervals.calibrated import Calibrated
from jaxcens.intervals.estimands import DeltaMethod
from jaxcens.intervals.profile import Profile, where_root_is
from jaxcens.models.conditions import named_lots, rows_at
from jaxcens.models.quantities import Estimand, columns_at
from jaxcens.models.replacement import Costs, log_cost_at
from jaxcens.runtime.compiling import Kernel

# Calibrating every point would take long, and the critical values change slowly along a curve. So they are simulated
# at these shares of the way along it, and interpolated.
_KNOTS = (0.05, 0.35, 0.65, 0.95)
_MOST_RESAMPLES = 999
# Which of these a curve shows is data, so that all of a report's curves share their kernels.
_OF_ONE_KERNEL = ("reliability", "hazard", "quantile")


class Band(NamedTuple):
    """With the axes (group, time). `name` says what the limits are."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    name: str


@jax.tree_util.register_pytree_node_class
class _AtEachTime(Estimand):
    """Its argument holds a time or a probability for each lane.

    With that come the costs, for the kind "cost". For the kind "any" there comes a mark for each of the first few kinds
    in `_OF_ONE_KERNEL`, of which one is set.
    """

    def link_value_of(self, dist: Any) -> Any:
        if self.kind == "cost":
            return log_cost_at(dist, self.argument[1], jnp.log(self.argument[0]))
        if self.kind != "any":
            return super().link_value_of(dist)
        x, marks = self.argument
        value: Any = 0
        for kind, is_meant in zip(_OF_ONE_KERNEL, marks, strict=False):
            own = Estimand(kind, REAL, jnp.where(is_meant, x, 0.5) if kind == "quantile" else x)
            value = jnp.where(is_meant, own.link_value_of(dist), value)
        return value


@dataclasses.dataclass(frozen=True, eq=False)
class _AtRoots(Profile):
    """Profile limits with these critical values."""

    roots: Any

    def ends(self, inference: Inference, estimate: Estimate, linear: DeltaMethod, tail: float) -> Bounds:
        found, _ = where_root_is(inference, inference.estimands.overall(estimate), linear, self.roots)
        return Bounds(found[:, 0], found[:, 1])


class _Points(NamedTuple):
    """Each array has a last axis for the one sample. `rows` has the formulas' columns at each point."""

    times: Any
    rows: list[Any]
    further: Any = None
    roots: Any = None


def _range_of(kind: str, procedure: Procedure) -> Range:
    is_real = kind == "any" or (kind == "quantile" and procedure.model.family.traits.real_line)
    return UNIT if kind == "reliability" else REAL if is_real else POSITIVE


def _as_data(asked: Any, points: _Points, procedure: Procedure) -> tuple[Any, _Points]:
    """Ask for the same on the link scale, in a form that other kinds of curve share. Only formulas need quantiles."""
    model = procedure.model
    kinds = _OF_ONE_KERNEL[: 3 if model.has_formulas and model.family.traits.has_quantile_formula else 2]
    if asked[0] not in kinds:
        return asked, points
    return ("any", *asked[1:]), points._replace(further=tuple(np.array([kind == asked[0]]) for kind in kinds))


def _estimand(asked: Any, procedure: Procedure, times: Any, rows: list[Any], further: Any) -> Estimand:
    (kind, lots, view), allowed = asked, _range_of(asked[0], procedure)
    argument = times if further is None else (times, further)
    return _AtEachTime(kind, allowed, argument, view=view, rows=(tuple(rows),) if rows else (), lots=lots)


def _along(
    asked: Any, procedure: Procedure, sample: Sample, experiment: Experiment, estimate: Estimate, points: _Points
) -> Any:
    """One sample, repeated in a lane for each time."""
    times, rows, further, roots = jax.tree.map(lambda x: x[..., 0], points)
    data, estimate = jax.tree.map(
        lambda x: jnp.repeat(x, len(times), axis=-1), (procedure.model.observations(sample), estimate)
    )
    procedure = procedure if roots is None else dataclasses.replace(procedure, interval_method=_AtRoots(roots))
    summary = procedure.summarise(data, experiment, estimate, [_estimand(asked, procedure, times, rows, further)])[0]
    return jax.tree.map(lambda x: x[..., None], summary)


def _from_link(allowed: Range, *link_values: Any) -> list[Any]:
    return list(map(allowed.from_link, link_values))


def _at_knots(
    asked: Any, procedure: Procedure, sample: Sample, experiment: Experiment, estimate: Estimate, points: _Points
) -> Any:
    """The critical values, with the knots on a first axis."""
    times, rows, further, _ = jax.tree.map(lambda x: x[..., 0], points)
    data, limits = procedure.model.observations(sample), procedure.interval_method
    assert isinstance(limits, Calibrated)

    def one(knot: Any) -> Any:
        inference = procedure.inference(data, experiment, [_estimand(asked, procedure, knot[0], knot[1], further)])
        return limits.roots(inference, estimate, procedure.tail)

    return lax.map(one, (times, [x.T for x in rows]))


def _calibrated_roots(fit: Fit, procedure: Procedure, asked: Any, points: _Points) -> np.ndarray | None:
    """For each of the points, on the last axis but one. None if some end has none at any knot."""
    limits: Any = procedure.interval_method
    limits = dataclasses.replace(limits, resamples=min(limits.for_one_sample().count, _MOST_RESAMPLES))
    procedure, batch, places = (
        dataclasses.replace(procedure, interval_method=limits),
        fit.solution.batch,
        np.arange(len(points.times)),
    )
    knots = np.round(np.array(_KNOTS) * places[-1]).astype(int)
    own = _Points(points.times[knots], [x[:, knots] for x in points.rows], points.further)
    asked, own = _as_data(asked, own, procedure)
    scheme = batch.shortened(limits.scheme_for(fit.sample), procedure)
    while True:
        found = batch.run(
            _at_knots, asked, procedure, fit.solution.estimate, own, scheme=scheme, cost=len(_KNOTS) * procedure.cost
        )
        if not (scheme.is_shortened and np.isnan(found).any()) or scheme.units_on_test > 16 * batch.rows:
            break
        scheme = scheme.lengthened()

    def interpolated(roots: np.ndarray) -> np.ndarray:
        return np.interp(places, knots[np.isfinite(roots)], roots[np.isfinite(roots)])

    if not np.isfinite(found).any(0).all():
        return None
    return np.moveaxis(np.apply_along_axis(interpolated, 0, found), 0, -2)


def limits_along(
    fit: Fit, kind: str, times: np.ndarray, conditions: Any = (), view: Any = None, costs: Costs | None = None
) -> Band:
    """The fit's own limits; or for a bootstrap or exact limits, the nearest kind that needs no simulating.

    Under formulas, each of the `conditions` goes with one of the times.
    """
    procedure, estimator = dataclasses.replace(fit.solution.procedure, side="both"), fit.solution.procedure.estimator
    rows = [x[..., None] for x in columns_at([rows_at(procedure.model.design, one) for one in conditions])]
    asked = kind, named_lots("", procedure.model.design, conditions[:1]), view
    points = _Points(times[:, None], rows, costs and Costs(*np.array(costs)[:, None]))
    if "hpd" in estimator.intervals:
        procedure = dataclasses.replace(procedure, estimator=dataclasses.replace(estimator, loss=Loss("absolute")))  # type: ignore[call-arg]
        procedure = procedure.with_interval("equal-tailed")
    elif asked[1] and estimator.maximises:
        procedure = procedure.with_interval("log-wald")
    elif procedure.interval_method.name not in ("profile", "log-wald", "chi-square"):
        if isinstance(procedure.interval_method, Calibrated):
            points = points._replace(roots=_calibrated_roots(fit, procedure, asked, points))
        fallback = "log-wald" if "log-wald" in estimator.intervals else "none"
        procedure = procedure.with_interval("profile" if estimator.maximises else fallback)
    procedure = dataclasses.replace(procedure, interval_method=procedure.interval_method.for_sample(fit.sample))
    if procedure.interval_method.name == Profile.name:
        asked, points = _as_data(asked, points, procedure)
    found = fit.solution.batch.run(_along, asked, procedure, fit.solution.estimate, points)
    value, lower, upper = (np.atleast_2d(x[..., 0]) for x in (found.value, found.lower, found.upper))
    if asked[0] != kind:
        value, lower, upper = Kernel(_from_link, _range_of(kind, procedure))(value, lower, upper)
        lower, upper = (upper, lower) if kind == "reliability" else (lower, upper)
    name = procedure.interval_method.name if points.roots is None else Calibrated.name
    return Band(value, lower, upper, f"{100 * procedure.level:g}% pointwise limits ({name})")
