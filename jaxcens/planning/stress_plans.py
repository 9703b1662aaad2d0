"""The optimal accelerated test: its stresses, the share of units at each, and the times at which a stress changes.

The expected information is smooth in all of these, so Optax follows its gradient from several starts.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.covariates import Covariates
from jaxcens.data.observations import Observations, weighted_sum
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.models.building import formula_model
from jaxcens.models.regression import Regression, formulas_in
from jaxcens.planning.appraisal import Question, covariance_of, expected_fit, measure
from jaxcens.planning.region import Region, region_of
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.schemes import Scheme
from jaxcens.schemes.levels import Levels
from jaxcens.studies.truths import Setting
from jaxcens.support.errors import InputError

_STARTS = 6
_STEPS = 300
_PENALTY = 300.0
_LEAST_SHARE = 1e-4
# A penalty lets the failures fall short by a little.
_SLACK = 0.98


@dataclasses.dataclass(frozen=True, eq=False)
class _EverywhereAtOnce(Scheme):
    """The whole scheme at every level. A level's information is taken to be its share of that."""

    scheme: Scheme
    name = "everywhere"
    _static = ()

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    def mean_sample(self, dist: Distribution) -> Sample:
        each = jax.vmap(self.scheme.mean_sample, out_axes=-1)(dist)
        return dataclasses.replace(each, stop=each.stop[0], case=each.case[0])


class _Problem(NamedTuple):
    """`design` and `request` are those of any plan in the region."""

    region: Region
    design: Any
    request: NamedEstimand
    fix: tuple[tuple[str, float], ...]


def _shares(region: Region, parts: Array, least: Array) -> Array:
    """Each level gets its `least`, and then in turn its part of what is left."""
    if region.middle:
        least = least.at[1].set(region.middle)
        parts = jnp.stack([parts[0], 0 * parts[0]])
    least = least / jnp.maximum(least.sum(), 1)
    return least + (1 - least.sum()) * jnp.append(parts, 1) * jnp.cumprod(jnp.append(1, 1 - parts))


def _failures_in_steps(data: Observations, changes: Any) -> Array:
    before = [weighted_sum(data.exact_count, data.exact.value <= time[:, None]) for time in changes]
    return jnp.diff(jnp.stack([0 * data.failures, *before, data.failures]), axis=0).sum(1)


def _appraised(problem: _Problem, truth: Regression, scheme: Scheme, x: Array) -> tuple[Array, Any]:
    """The log of the criterion, with a penalty for too few failures; and the plan."""
    region, count = problem.region, problem.region.levels
    table, parts = region.placed(x)
    dist, whole = truth.under_levels(table, count), _EverywhereAtOnce(scheme)
    model = formula_model(problem.design, table, count, dict(problem.fix), region.horizon)
    shares = []

    def shared_out(data: Observations) -> Observations:
        shares.append(_shares(region, parts, jnp.maximum(region.least_failures / data.failures[:, 0], _LEAST_SHARE)))
        counts = {
            name: x * shares[0][:, None]
            for name, x in data._asdict().items()
            if name.endswith("count") and x is not None
        }
        return data._replace(**counts)

    data, estimate = expected_fit(model, dist, truth.values_by_name(problem.design), whole, shared_out)
    failures, covariance = data.failures[:, 0], covariance_of(model, estimate)
    variance = measure(model, problem.request, data, estimate)[1][0] ** 2
    if region.criterion.function:
        design = {"variance": variance, "covariance": covariance, "failures": failures.sum()}
        value = jnp.log(region.criterion.of_one(design | {"units": scheme.units_on_test}))
    elif region.criterion.name == "D":
        value = jnp.linalg.slogdet(covariance)[1]
    else:
        value = jnp.log(variance if region.criterion.name == "quantity" else jnp.trace(covariance))
    if changes := dist.stress_changes():
        failures = jnp.append(failures, _failures_in_steps(data, changes))
    if region.least_failures:
        value += _PENALTY * (jnp.maximum(jnp.log(region.least_failures / (failures + 1e-12)), 0) ** 2).sum()
    return jnp.where(jnp.isfinite(value), value, jnp.inf), (table, shares[0], failures.min())


def _descend(problem: _Problem, truth: Regression, scheme: Scheme, starts: Array) -> Any:
    """Adam, projected into the unit box. It gives the best point that each start met."""
    import optax

    optimizer = optax.adam(optax.exponential_decay(0.08, _STEPS, 0.002), b1=0.7, b2=0.9)

    def with_value(x: Array) -> tuple[Array, Any]:
        value, plan = _appraised(problem, truth, scheme, x)
        return value, (value, plan)

    slope_at = jax.jit(jax.jacfwd(with_value, has_aux=True))

    def step(_: Any, state: Any) -> Any:
        x, memory, best = state
        slope, found = slope_at(x)
        change, memory = optimizer.update(jnp.where(jnp.isfinite(slope), slope, x - 0.5), memory)
        best = jax.tree.map(lambda new, old: jnp.where(found[0] < best[0], new, old), found, best)
        return optax.projections.projection_box(x + change, 0, 1), memory, best

    def from_one(x: Array) -> Any:
        nothing = jax.tree.map(lambda x: jnp.full(x.shape, jnp.inf), jax.eval_shape(slope_at, x)[1])
        return lax.fori_loop(0, _STEPS, step, (x, optimizer.init(x), nothing))[2]

    return lax.map(from_one, starts)


def _whole_units(shares: np.ndarray, total: int, rounded_up: np.ndarray) -> np.ndarray:
    """By the largest remainders, with those that must be `rounded_up` first."""
    units = np.floor(shares * total).astype(int)
    order = np.argsort(-(shares * total - units + rounded_up + 2 * (units == 0)))
    units[order[: total - units.sum()]] += 1
    return units


def _merged(table: Covariates, shares: np.ndarray, region: Region) -> tuple[list[dict[str, float]], np.ndarray]:
    """In ascending order, without the levels that coincide with another or would have no unit."""
    levels: list[dict[str, float]] = []
    kept: list[float] = []
    for g in np.argsort(-shares):
        own = {name: table.row(g)[name] for name, *_ in region.ranges}
        alike = [all(abs(own[x] - other[x]) < (high - low) / 100 for x, low, high in region.ranges) for other in levels]
        if any(alike):
            kept[alike.index(True)] += shares[g]
        elif shares[g] * region.scheme.units_on_test >= 0.5:
            levels.append(own)
            kept.append(shares[g])
    order = sorted(range(len(levels)), key=lambda g: list(levels[g].values()))
    return [levels[g] for g in order], np.array(kept)[order] / sum(kept)


def _at_use(levels: list[dict[str, float]], request: NamedEstimand, region: Region) -> list[dict[str, float]]:
    """A stress that the search has left, at every level, next to its value in the quantity is put exactly there."""
    use = dict(request.conditions[0]) if len(request.conditions) == 1 else {}
    settled = {
        name: use[name]
        for name, low, high in region.ranges
        if low <= use.get(name, np.nan) <= high and all(abs(x[name] - use[name]) < (high - low) / 100 for x in levels)
    }
    return [level | settled for level in levels]


def _needless(truth: Regression, design: Any, levels: list[dict[str, float]], request: NamedEstimand) -> dict[str, Any]:
    """The true coefficients of stresses that stay at the quantity's own condition, and so have no bearing on it."""
    use = dict(request.conditions[0]) if len(request.conditions) == 1 and not truth.formulas.stress else {}
    steady = [name for name, x in use.items() if all(level.get(name) == x for level in levels)]
    columns = (column for own in design.columns for column in own if not column.hidden)
    return {x.name: float(truth.values_by_name(design)[x.name]) for x in columns if any(map(x.uses, steady))}


def best_stress_plan(fields: Mapping[str, Any], truth: Any) -> tuple[Levels, dict[str, Any], dict[str, Any]]:
    """The plan in whole units, what to report of it, and the coefficients to hold while it is appraised."""
    if formulas_in(truth).lot:
        raise InputError(
            "the information of a test with lots is simulated, so it has no gradient to search along. List the designs "
            "as [[schemes]], with lots = [4, 8, 16], say."
        )
    region, truth = region_of(fields["search"], truth)
    starts = np.random.default_rng(0).uniform(0.05, 0.95, (_STARTS, region.size))
    starts[0] = region.spread_out
    trial = [region.placed(starts[1])[0].row(g) for g in range(region.levels)]
    question = Question.of(Setting.of(truth, Levels(region.scheme, trial)), fields)
    model: Any = question.procedure.model
    design = model.design._replace(formulas=truth.formulas)
    problem = _Problem(
        region._replace(scheme=None), design, question.request, tuple((k, float(x)) for k, x in model.held.items())
    )
    search = Kernel(_descend, problem, Effort.PLAIN, title="the search")
    values, plans = search(jax.tree.map(np.asarray, truth), region.scheme, starts)
    table, shares, fewest = jax.tree.map(lambda x: x[values.argmin()], plans)
    if not np.isfinite(values.min()):
        raise InputError(
            "no plan in these ranges can estimate every coefficient. Allow more levels, or higher stresses."
            + " Or else your criterion is not positive." * bool(region.criterion.function)
        )
    if fewest < _SLACK * region.least_failures:
        raise InputError(
            f"no plan has {region.least_failures:g} expected failures at every level: the nearest has {fewest:.2g}. "
            "Use more units, a longer test or higher stresses, or lower least_failures."
        )
    levels, shares = _merged(table, shares, region)
    levels = _at_use(levels, question.request, region)
    held = _needless(truth, design, levels, question.request) | model.held
    units = _whole_units(shares, region.scheme.units_on_test, np.arange(len(shares)) < bool(region.least_failures))
    notes = [f"Only {len(levels)} of the {region.levels} levels are of use. To keep a third, set middle."] * (
        len(levels) < region.levels
    )
    if needless := [name for name in held if name not in model.held]:
        notes = [
            "The test is long enough that acceleration gains nothing, so the best plan is at the condition of use. It "
            f"cannot estimate {' or '.join(needless)}, which this quantity does not need."
        ]
    elif truth.formulas.stress is None and len(levels) == len(model.estimated) - len(model.common):
        notes.append(
            "With so few levels the test cannot show whether the formula is right. A compromise plan has more."
        )
    optimum = {
        "criterion": region.criterion.name,
        "levels": [level | {"share": share, "n": n} for level, share, n in zip(levels, shares, units, strict=True)],
        "notes": notes,
    }
    return region.scheme_with(levels, units, truth.formulas.stress), optimum, held
