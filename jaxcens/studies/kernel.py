"""The compiled heart of a study: simulate a block, fit it, add it to the sums, and go on to the next."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.losses import Loss
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import Estimate, Estimator, Experiment, Summary
from jaxcens.families import Family
from jaxcens.fitting.procedure import Procedure
from jaxcens.intervals.bootstrap import Bootstrap, SharedResamples
from jaxcens.models.model import Model
from jaxcens.models.status import Status
from jaxcens.numerics.vector import column
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.future import Survivors
from jaxcens.runtime.compiling import Effort
from jaxcens.schemes import Scheme
from jaxcens.schemes.base import with_lanes
from jaxcens.simulation.drawing import draw_observations, failures_in
from jaxcens.studies.controls import TERMS, Controls, controls_of, products
from jaxcens.studies.tally import KEPT_EXTREMES, CellSums, RowSums, Tally

# For the integral over a lot. A study shows no log-likelihood, and a finer rule would be compiled for a few replicates.
_LOGLIK_TOLERANCE = 0.05


class Slot(NamedTuple):
    """What one procedure is asked for: under each loss, these quantities, each for these groups.

    The losses and the quantities are given by their places in the `Call`. Procedures with the same number for their
    `model`, or for their `priors`, have equal ones, and so can share work. Bootstraps with the same number for their
    `resamples` differ in their kind alone.
    """

    columns: tuple[tuple[int, tuple[int, ...]], ...]
    losses: tuple[int, ...]
    model: int = 0
    priors: int = 0
    resamples: int = 0

    @property
    def rows(self) -> int:
        return len(self.losses) * sum(len(groups) for _, groups in self.columns)


class Layout(NamedTuple):
    """What a compilation depends on, beside the kinds of scheme, family and procedure.

    One call runs at most `blocks` blocks, each of `block` replicates. To save memory, it may take those in `slices`.
    """

    block: int
    blocks: int
    effort: Effort
    slots: tuple[Slot, ...]
    device: str
    precision: str
    slices: int = 1

    @property
    def at_once(self) -> int:
        return self.block // self.slices


class TrueValues(NamedTuple):
    """For each row: the true value, and the centre and unit of its errors."""

    truth: Any
    centre: Any
    unit: Any


class Call(NamedTuple):
    """Replicates `first` up to `end` of one cell; or, if some are `chosen`, those at these places in that list.

    The slots that are `idle` are given no failures, so their searches end at once, and their rows mean nothing.
    The first slot is spared that, so that a kernel with one estimator does no more work for it.
    """

    stream: Any
    first: Any
    end: Any
    truth: Family
    scheme: Scheme
    procedures: tuple[Procedure, ...]
    quantities: tuple[Estimand, ...]
    losses: tuple[Loss, ...]
    true_values: TrueValues
    idle: Any
    chosen: Any = None
    controls: Controls | None = None


def _of_groups(lanes: Array, groups: tuple[int, ...]) -> Array:
    """A quantity is reported for one group or for all."""
    return lanes[groups[0] : groups[-1] + 1]


def _scored(summary: Summary, quantity: Estimand, call: Call, data: Observations, replicates: Array) -> Summary:
    """A prediction is measured from its replicate's own future, so its true value is 0."""
    if quantity.kind != "failure":
        return summary
    left = Survivors.of(data, call.truth.traits, quantity.argument.among)
    future = left.time_after(
        with_lanes(call.truth), left.drawn_hazard(quantity.argument.rank, call.stream, replicates)
    ).value
    return summary._replace(**{name: getattr(summary, name) - future for name in ("value", "lower", "upper")})


def _analysed(layout: Layout, call: Call, replicates: Array) -> tuple[Any, ...]:
    """Each slot's rows, and each test's failures, duration, stopping case and any control variates."""
    experiment, slots = Experiment(call.scheme, call.stream, replicates, drawn=True), []
    drawn = functools.cache(
        lambda real_line: draw_observations(call.scheme, call.stream, replicates, call.truth, real_line)
    )
    estimates: dict[Any, Estimate] = {}
    asked_for = {(one.estimator, slot.model) for one, slot in zip(call.procedures, layout.slots, strict=True)}

    def estimate_by(estimator: Estimator, model: Model, slot: Slot, data: Observations, is_idle: Any) -> Estimate:
        key = estimator, slot.model, model.design.nodes, isinstance(estimator, BayesEstimator) and slot.priors
        helper = estimator.gains_from(model)
        base = helper if (helper, slot.model) in asked_for else estimator.builds_on()
        exact, between = (jnp.where(is_idle, 0, x) for x in (data.exact_count, data.between_count))
        own = data if is_idle is False else data._replace(exact_count=exact, between_count=between)
        if key not in estimates and base:
            estimates[key] = estimator.built_on(estimate_by(base, model, slot, data, False), model, own, experiment)
        elif key not in estimates:
            estimates[key] = estimator.estimate(model, own, experiment)
        return estimates[key]

    @functools.cache
    def shared_by(resamples: int) -> SharedResamples:
        own = (
            x.interval_method
            for x, slot in zip(call.procedures, layout.slots, strict=True)
            if slot.resamples == resamples
        )
        return SharedResamples(tuple(x.kind for x in own if isinstance(x, Bootstrap)), {})

    for procedure, slot, is_idle in zip(
        map(Procedure.in_a_kernel, call.procedures), layout.slots, call.idle, strict=True
    ):
        data, duration, case = drawn(procedure.model.family.traits.real_line and call.truth.traits.real_line)
        estimate = estimate_by(procedure.estimator, procedure.model, slot, data, is_idle if estimates else False)
        estimate = procedure.if_accurate(data, estimate, _LOGLIK_TOLERANCE)
        if call.truth.traits.real_line:  # a negative life has no likelihood in a family of positive ones
            estimate = estimate.checked(procedure.model, data)
        quantities = [call.quantities[i] for i, _ in slot.columns]
        rows = [
            jax.tree.map(
                lambda x, g=groups: _of_groups(jnp.atleast_2d(x), g), _scored(summary, quantity, call, data, replicates)
            )
            for summaries in procedure.under_losses(
                data, experiment, estimate, quantities, [call.losses[i] for i in slot.losses], shared_by(slot.resamples)
            )
            for summary, quantity, (_, groups) in zip(summaries, quantities, slot.columns, strict=True)
        ]
        slots.append(Summary(*map(jnp.concatenate, zip(*rows, strict=True))))
    controls = call.controls and controls_of(call.controls, call.truth, drawn(call.truth.traits.real_line)[0])
    return slots, failures_in(data, call.truth), duration, case, controls


def _as(dtype: Any, tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def _outcomes(layout: Layout, call: Call, places: Array) -> tuple[Summary, Array, Array, CellSums, Any]:
    """Each replicate's results in float64, on the last axis; the rows that count; and those to be run again.

    If the procedure has a more thorough form, a replicate that has not converged does not count in its slot's rows.
    After the slots come the replicates that overflowed a shortened scheme, which count nowhere. With control variates,
    last comes the function that sums a term's products with them.
    """
    replicates = places if call.chosen is None else call.chosen[places]
    if layout.precision == "float32":
        narrow = jax.tree.map(lambda x: x.astype(jnp.int32) if x.dtype == jnp.int64 else x, _as(jnp.float32, call))
        with jax.enable_x64(False):
            outcome = jax.jit(functools.partial(_analysed, layout))(narrow, replicates)
    else:
        outcome = _analysed(layout, call, replicates)
    slots, failures, duration, case, controls = _as(jnp.float64, outcome)
    overflowed = jnp.isnan(duration)
    for rows, procedure in zip(slots, call.procedures, strict=True):
        overflowed |= jnp.atleast_2d(procedure.interval_method.overflowed(rows)).any(0)
    overflowed &= (places < call.end) & call.scheme.is_shortened
    tested = (places < call.end) & ~overflowed
    not_converged = [
        tested & (rows.status == Status.NOT_CONVERGED).any(0) & (procedure.thorough() is not None)
        for rows, procedure in zip(slots, call.procedures, strict=True)
    ]
    live = jnp.concatenate(
        [jnp.broadcast_to(tested & ~x, rows.value.shape) for rows, x in zip(slots, not_converged, strict=True)]
    )
    cell_sums = CellSums(
        failures=jnp.where(tested, failures, 0),
        duration=jnp.where(tested, duration, 0),
        cases=tested & (case == np.arange(len(call.scheme.stopping_cases))[:, None]),
    )
    found = Summary(*map(jnp.concatenate, zip(*slots, strict=True)))
    times_controls = None
    if controls is not None:
        controls = jnp.where(tested, controls, 0)
        times_controls = functools.partial(products, controls=controls, is_odd=replicates % 2 == 1)
        cell_sums = cell_sums._replace(control_products=times_controls(controls))
    return found, live, jnp.stack([*not_converged, overflowed]), cell_sums, times_controls


def each_replicate(layout: Layout, call: Call) -> tuple[Array, Array]:
    """For one slice of `chosen` replicates: the estimates, errors, limits and statuses, and those to be run again."""
    found, _, again, *_ = _outcomes(layout, call, jnp.arange(layout.at_once, dtype=jnp.int32))
    return jnp.stack([found.value, found.se, found.lower, found.upper, found.status]), again


def _block(layout: Layout, call: Call, places: Array) -> tuple[Tally, Array]:
    """Each replicate's own terms of the sums, and those to be run again."""
    found, live, again, cell_sums, times_controls = _outcomes(layout, call, places)
    used = live & (found.status == Status.CONVERGED)
    limited = live & (found.lower <= found.upper)
    truth, centre, unit = (column(values, found.value) for values in call.true_values)
    error = jnp.where(used, (found.value - centre) * (1 / unit), 0)
    width = jnp.where(limited, (found.upper - found.lower) * (1 / unit), 0)
    row_sums = RowSums(
        error,
        error**2,
        error**4,
        intervals=limited,
        doubtful=live & found.doubtful,
        width=width,
        width_square=width**2,
        too_low=limited & (found.upper < truth),
        too_high=limited & (found.lower > truth),
        statuses=live[:, None] & (found.status[:, None] == jnp.arange(len(Status), dtype=jnp.int32)[:, None]),
    )
    if times_controls:
        terms = [used if name == "used" else getattr(row_sums, name) for name in TERMS]
        row_sums = row_sums._replace(products=times_controls(jnp.stack([x.astype(error.dtype) for x in terms], 1)))
    return Tally(row_sums, cell_sums, jnp.abs(error)), again


def sum_blocks(layout: Layout, call: Call) -> tuple[Tally, Array]:
    """Return the sums, and which replicates did not converge, with the axes (slice, slot, replicate in the slice).

    The tally holds every error, or on a GPU the largest, so that no layout can change which are the extremes.
    """
    size = layout.at_once

    def terms(number: Any) -> tuple[Tally, Array]:
        return _block(layout, call, (call.first + number * size).astype(jnp.int32) + jnp.arange(size, dtype=jnp.int32))

    def add(number: Any, state: tuple[Tally, Array]) -> tuple[Tally, Array]:
        (sums, not_converged), (new, newly_lost) = state, terms(number)
        rows, cell = jax.tree.map(lambda old, term: old + term.astype(old.dtype), sums[:2], new[:2])
        not_converged = lax.dynamic_update_index_in_dim(not_converged, newly_lost, number, 0)
        return Tally(
            rows, cell, lax.dynamic_update_slice_in_dim(sums.extremes, new.extremes, number * size, 1)
        ), not_converged

    def zeros(shape: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros(shape.shape, jnp.int32 if shape.dtype == bool else jnp.float64)

    terms = jax.jit(terms)  # traced once, for its shapes and for the loop
    count = (-((call.first - call.end) // size)).astype(jnp.int32)
    nothing = jax.tree.map(zeros, jax.eval_shape(terms, count)[0])
    nothing = nothing._replace(extremes=jnp.zeros((len(nothing.extremes), layout.blocks * layout.block)))
    none_lost = jnp.zeros((layout.blocks * layout.slices, len(layout.slots) + 1, size), bool)
    sums, not_converged = lax.fori_loop(np.int32(0), count, add, (nothing, none_lost))
    rows, cell = jax.tree.map(lambda x: x.sum(axis=-1, dtype=jnp.float64), sums[:2])
    is_long = layout.device == "gpu" and sums.extremes.shape[1] > KEPT_EXTREMES
    return Tally(rows, cell, lax.top_k(sums.extremes, KEPT_EXTREMES)[0] if is_long else sums.extremes), not_converged
