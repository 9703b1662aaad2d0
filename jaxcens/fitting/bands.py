"""A quantity's limits at many times or conditions at once, each in a lane of its own."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.bayes.losses import Loss
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import Estimate, Experiment
from jaxcens.families.ranges import POSITIVE, REAL, UNIT, Range
from jaxcens.fitting.calibration import End, at_roots, critical_values, roots_as_data, with_a_curve
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.result import Fit
from jaxcens.intervals.calibrated import Calibrated
from jaxcens.intervals.profile import Profile, Searched
from jaxcens.quantities.conditions import named_lots, rows_at
from jaxcens.quantities.curve_points import ANY, CurvePoint, kinds_of_curve
from jaxcens.quantities.estimand import Estimand, columns_at
from jaxcens.quantities.replacement import Costs
from jaxcens.runtime.compiling import Kernel

# Calibrating every point would take long, and the critical values change slowly along a curve. So they are simulated
# at these shares of the way along it, and interpolated.
_KNOTS = (0.05, 0.35, 0.65, 0.95)
_MOST_RESAMPLES = 999


class Band(NamedTuple):
    """With the axes (group, time). `name` says what the limits are."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    name: str


class _Points(NamedTuple):
    """Each array has a last axis for the one sample. `rows` has the formulas' columns at each point."""

    times: Any
    rows: list[Any]
    further: Any = None


def _range_of(kind: str, procedure: Procedure) -> Range:
    is_real = kind == ANY or (kind == "quantile" and procedure.model.family.traits.real_line)
    return UNIT if kind == "reliability" else REAL if is_real else POSITIVE


def _as_data(asked: Any, points: _Points, procedure: Procedure) -> tuple[Any, _Points]:
    """Ask for the same on the link scale, in a form that other kinds of curve share."""
    if asked[0] not in (kinds := kinds_of_curve(procedure.model)):
        return asked, points
    return (ANY, *asked[1:]), points._replace(further=tuple(np.array([kind == asked[0]]) for kind in kinds))


def _estimand(asked: Any, procedure: Procedure, points: _Points) -> Estimand:
    (kind, lots, view), (times, rows, further) = asked, jax.tree.map(lambda x: x[..., 0], points)
    argument, allowed = times if further is None else (times, further), _range_of(kind, procedure)
    return CurvePoint(kind, allowed, argument, view=view, rows=(tuple(rows),) if rows else (), lots=lots)


def _along(
    asked: Any,
    procedure: Procedure,
    sample: Sample,
    experiment: Experiment,
    estimate: Estimate,
    points: _Points,
    roots: Any,
) -> Any:
    """Summarise one sample, repeated in a lane for each time. With `roots`, also say where the searches ended."""
    data, estimate = jax.tree.map(
        lambda x: jnp.repeat(x, len(points.times), axis=-1), (procedure.model.observations(sample), estimate)
    )
    question = data, experiment, estimate, [_estimand(asked, procedure, points)]
    found = (procedure.summarise(*question), None) if roots is None else at_roots(procedure, *question, roots)
    return jax.tree.map(lambda x: x[..., None], (found[0][0], found[1]))


def _from_link(allowed: Range, *link_values: Any) -> list[Any]:
    return list(map(allowed.from_link, link_values))


def _calibrated_roots(fit: Fit, asked: Any, points: _Points, searched: Searched) -> np.ndarray | None:
    """Return the critical values for each of the points, on the last axis. None if some end has none at any knot."""
    solution, places = fit.solution, np.arange(len(points.times))
    procedure = dataclasses.replace(solution.procedure, side="both").for_one_sample()
    knots, table = np.round(np.array(_KNOTS) * places[-1]).astype(int), [x.quantity for x in solution.in_the_table]
    others = with_a_curve(solution.batch, procedure, table)[:-1] if asked == (ANY, (), None) else ()
    # Where groups are fitted together, a quantity has an estimand for each, unless they have it in common.
    first = sum(1 if x.is_common(procedure.model) else len(searched.se) for x in others)

    def end(number: int, side: int, knot: int) -> End:
        point = _estimand(
            asked, procedure, _Points(points.times[knot], [x[:, knot] for x in points.rows], points.further)
        )
        truth = tuple(x[number, side, ..., knot, :] for x in searched.points)
        return End((*others, point), first + number, side, truth, searched.se[number : number + 1, ..., knot, :])

    ends = [end(number, side, knot) for knot in knots for number, side in np.ndindex(len(searched.se), 2)]
    count = min(procedure.interval_method.count, _MOST_RESAMPLES)  # type: ignore[attr-defined]
    found = critical_values(solution.batch, procedure, solution.estimate, ends, count)[0].reshape(len(knots), -1)
    if not np.isfinite(found).any(0).all():
        return None
    return np.array([np.interp(places, knots[np.isfinite(x)], x[np.isfinite(x)]) for x in found.T])


def limits_along(
    fit: Fit, kind: str, times: np.ndarray, conditions: Any = (), view: Any = None, costs: Costs | None = None
) -> Band:
    """The fit's own limits; or for a bootstrap or exact limits, the nearest kind that needs no simulating.

    Under formulas, each of the `conditions` goes with one of the times.
    """
    procedure, estimator = dataclasses.replace(fit.solution.procedure, side="both"), fit.solution.procedure.estimator
    rows = [x[..., None] for x in columns_at([rows_at(procedure.model.design, one) for one in conditions])]
    asked = kind, named_lots("", procedure.model.design, conditions[:1]), view
    points = _Points(times[:, None], rows, costs and type(costs)(*np.array(costs)[:, None]))
    if "hpd" in estimator.intervals:
        procedure = dataclasses.replace(procedure, estimator=dataclasses.replace(estimator, loss=Loss("absolute")))  # type: ignore[call-arg]
        procedure = procedure.with_interval("equal-tailed")
    elif (asked[1] or len(procedure.model.effects) > 1) and estimator.maximises:  # a profile would take minutes
        procedure = procedure.with_interval("log-wald")
    elif procedure.interval_method.name not in ("profile", "log-wald", "chi-square"):
        fallback = "log-wald" if "log-wald" in estimator.intervals else "none"
        procedure = procedure.with_interval("profile" if estimator.maximises else fallback)
    procedure = dataclasses.replace(procedure, interval_method=procedure.interval_method.for_sample(fit.sample))
    batch, name = fit.solution.batch, procedure.interval_method.name
    if name == Profile.name:
        asked, points = _as_data(asked, points, procedure)

    def search(*roots: Any) -> Any:
        given = roots_as_data(batch, procedure.model, len(times), *roots) if name == Profile.name else None
        return batch.run(_along, asked, procedure, fit.solution.estimate, points, given)

    found, searched = search()
    is_calibrated = searched and isinstance(fit.solution.procedure.interval_method, Calibrated)
    if is_calibrated and (roots := _calibrated_roots(fit, asked, points, searched)) is not None:
        found, name = search(roots, 0, _MOST_RESAMPLES)[0], fit.solution.procedure.interval_method.name
    value, lower, upper = (np.atleast_2d(x[..., 0]) for x in (found.value, found.lower, found.upper))
    if asked[0] != kind:
        value, lower, upper = Kernel(_from_link, _range_of(kind, procedure))(value, lower, upper)
        lower, upper = (upper, lower) if kind == "reliability" else (lower, upper)
    return Band(value, lower, upper, f"{100 * procedure.level:g}% pointwise limits ({name})")
