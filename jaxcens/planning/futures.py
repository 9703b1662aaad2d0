"""The units that a prediction is for, and the distributions that they may have."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.data.covariates import written_condition
from jaxcens.data.record import Record
from jaxcens.fitting.result import Fit
from jaxcens.models.lot_effects import with_drawn_effects
from jaxcens.models.model import Model
from jaxcens.planning.plausible import MOST_LEVELS, Plausible
from jaxcens.planning.predictive import NEW, Fleet
from jaxcens.quantities.conditions import named_lots, rows_at
from jaxcens.quantities.estimand import columns_at
from jaxcens.quantities.future import Among
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.support.errors import InputError

_VALUES_AT_ONCE = 2**22
# The expected count is a mean over so many draws of the lots' effects.
_DRAWS_OF_EFFECTS = 1000


class Future(NamedTuple):
    """Units to predict for. `pick` is the group of them all, or an array with that of each row of the fleet.

    A new unit has the formulas' columns at its condition in `rows`, and may be of a `lot` on record.
    """

    label: str | None
    fleet: Fleet
    pick: Any = 0
    rows: Any = None
    lot: int | None = None
    is_of_levels: bool = False
    among: Among = Among()

    @classmethod
    def of(cls, label: str | None, running: Record, group: int | None = None) -> "Future":
        """Merge the rows of one age and one group. With a `group`, take only the units of that one."""
        own = running if group is None else running.take(running.group == group)
        distinct, place = np.unique(own.group + 1j * own.lower, return_inverse=True)
        fleet = Fleet(distinct.imag[:, None], np.bincount(place, own.count)[:, None].astype(float))
        return cls(label, fleet, distinct.real.astype(int) if group is None else group)

    def of_rows(self, rows: np.ndarray, count: np.ndarray) -> "Future":
        pick = self.pick[rows] if np.ndim(self.pick) else self.pick
        return self._replace(fleet=Fleet(self.fleet.age[rows], count[:, None]), pick=pick)

    def is_of_known_lots(self, fit: Fit) -> bool:
        return bool(fit.solution.model.lots) and (self.rows is None or self.lot is not None)


def futures_of(fit: Fit, running: Record) -> list[Future]:
    """Return each group's units. Many levels make one fleet, in which every unit keeps its own distribution."""
    return [x._replace(is_of_levels=fit.solution.model.has_formulas) for x in _futures_of(fit, running)]


def futures_among(fit: Fit, among: Among) -> list[Future]:
    """Return for each group, or each stated condition, some new units or those withdrawn at one of its failures."""
    model, record = fit.solution.model, fit.solution.record
    if model.lots or model.design.formulas.stress:
        raise InputError("units that share a lot, or a stress that changes, cannot go with --of or --withdrawn.")
    if among.new:
        if model.family.traits.real_line:
            raise InputError(f"--of is for new units, whose lives start at 0, unlike the {model.family.name}'s.")
        fleet, futures = (
            Fleet(np.array([[NEW]]), np.array([[float(among.new)]])),
            futures_of(fit, record.take(np.arange(0))),
        )
        return [x._replace(fleet=fleet, among=among) for x in [x for x in futures if x.rows is not None] or futures]
    found = []
    for g, label in enumerate(fit.sample.groups or [""]):
        own = record.take(record.group == g)
        order = np.argsort(own.lower[own.is_exact])
        times = own.lower[own.is_exact][order][np.cumsum(own.count[own.is_exact][order]) >= among.withdrawn]
        if len(times) and len((gone := own.take(own.is_running & np.isclose(own.lower, times[0], 1e-12, 0))).count):
            found.append(Future.of(label or None, gone, g)._replace(among=among, is_of_levels=model.has_formulas))
    if not found:
        raise InputError(
            f"the data show no unit withdrawn at failure {among.withdrawn}. Choose a failure that had some."
        )
    return found


def _futures_of(fit: Fit, running: Record) -> Iterator[Future]:
    model = fit.solution.model
    conditions = fit.solution.conditions or [{}] * bool(model.lots and not model.needs_conditions)
    if not (model.lots or (model.has_formulas and model.groups > MOST_LEVELS)):
        yield from (Future.of(label or None, running, g) for g, label in enumerate(fit.sample.groups or [""]))
    elif len(running.count):
        yield Future.of("all levels", running)
    elif not conditions:
        raise InputError("no unit is still running. Give --at, for a new unit.")
    for condition in conditions:
        rows, label = rows_at(model.design, condition), written_condition(condition) or "a new lot"
        lots = named_lots(label, model.design, [condition])
        yield Future(label, Fleet(*np.zeros((2, 0, 1))), rows=rows, lot=lots[0] if lots else None)


def _distributions(_: None, model: Model, params: Any, columns: Any, z: Any) -> Any:
    """With the axes (group, lane): of each group, or under one condition; and in the lots with the effects z."""
    dist = (model if columns is None else model.at_conditions(columns)).distribution(params)
    return dist if z is None else dist.given(model.clusters.of_groups(z) if columns is None else z)


def _drawn_effects(_: None, procedure: Any, sample: Any, __: Any, points: Any) -> Any:
    return with_drawn_effects(procedure.model, procedure.model.observations(sample), points).z


def at_the_estimate(fit: Fit) -> Plausible:
    """Return the fit's own coefficients: once, or with lots once for each draw of their effects."""
    lanes = _DRAWS_OF_EFFECTS if fit.solution.model.lots else 1
    return Plausible(tuple(np.repeat(x, lanes, -1) for x in fit.solution.centre.params), is_posterior=True)


def under(fit: Fit, future: Future, plausible: Plausible) -> Any:
    """Return the units' distribution in each lane.

    A lot on record draws its effect, given its data and the lane's fit.
    """
    solution, points, z = fit.solution, plausible.points, None
    count = points[0].shape[-1]
    if future.is_of_known_lots(fit):
        if not plausible.is_posterior:
            # A refit's spread is often 0, which would pool the lots. The truth is as likely to be that far the other
            # way.
            points = tuple(2 * own - x for own, x in zip(solution.estimate.params, points, strict=True))
        procedure, draws = solution.procedure.with_interval(None), tuple(x.T[..., None] for x in points)
        z = solution.batch.run(_drawn_effects, None, procedure, draws, cost=count * solution.model.cost)
        z = tuple(x[..., 0].T[slice(None) if future.lot is None else [future.lot]] for x in z)
    # Only the future's own groups are kept, so that the memory does not grow as the levels times the lanes.
    groups, columns = max(solution.model.groups, 1), future.rows and columns_at([future.rows])
    size, parts = min(max(_VALUES_AT_ONCE // groups, 1), count), []
    kernel = Kernel(_distributions, None, effort_for(groups * count).for_one_call)
    for lanes in np.resize(np.arange(count), (-(-count // size), size)):
        own, effects = jax.tree.map(lambda x, lanes=lanes: x[..., lanes], (points, z))
        dists = kernel(solution.model, own, columns, effects)
        parts.append(jax.tree.map(lambda x: np.atleast_2d(x)[future.pick], dists))
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., :count], *parts)
