"""The residuals of measurements, and the checks of a degradation model that rest on them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.data.levels import levels_of_record, table_of
from jaxcens.data.observations import Time, Values, just_after_zero
from jaxcens.data.readings import rows_before, since_and_change
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.fitting.procedure import Procedure
from jaxcens.fitting.solution import Solution
from jaxcens.models.lot_effects import moments_at
from jaxcens.numerics.special import chi_square_tail
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.padding import round_rows

_FEWEST = 8
_MOST_STRETCHES = 6


def _members(_: None, procedure: Any, sample: Sample, __: Any, params: Any) -> Any:
    model = procedure.model
    dist = model.distribution(params)
    if model.lots:
        z = moments_at(model, model.observations(sample), tuple(x[None] for x in params)).mean
        dist = dist.given(model.clusters.of_groups(tuple(x[0] for x in z)))
    return jax.tree.map(lambda x: jnp.atleast_2d(x + 0 * model.linear_predictors(params)[0]), dist)


def own_models(solution: Solution) -> Any:
    """Return each group's model, with any effects at their likeliest. Its parameters have the groups' axis."""
    found = solution.batch.run(_members, None, Procedure.of(solution.model, interval="none"), solution.centre.params)
    return jax.tree.map(lambda x: x[:, 0], found)


def groups_of(solution: Solution, rows: Record) -> np.ndarray:
    """Return the model's group for each of the rows as the user gave them."""
    if rows is solution.record or not solution.model.has_formulas or rows.labels[:1] == ("",):
        return rows.group
    levels = table_of(solution.sample)
    table, level = levels_of_record(rows, list(levels.values))
    places = {own: g for g, own in enumerate(_as_tuples(levels, solution.model.groups))}
    return np.array([places[own] for own in _as_tuples(table, level.max() + 1)])[level]


def _as_tuples(table: Covariates, count: int) -> list[tuple[Any, ...]]:
    return [tuple(sorted(table.row(i).items())) for i in range(count)]


def _of_rows(_: None, dist: Any, time: Any, value: Any, side: Any, since: Any, change: Any) -> Any:
    at = Time.of(just_after_zero(time))
    readings = Values.at(at, value, side, jnp.zeros(time.shape, bool), since, change)
    return dist.residuals_of_readings(at, readings), dist.log_density_of_readings(at, readings)


def residuals_of_readings(solution: Solution, rows: Record) -> dict[str, np.ndarray]:
    """Return the fields of `Fit.residuals` for these rows of the fit."""
    group, size = groups_of(solution, rows), len(rows.count)
    given = jax.tree.map(lambda x: x[group], own_models(solution)), rows.lower, rows.value, rows.side
    padded = jax.tree.map(lambda x: np.resize(x, round_rows(size)), (*given, *since_and_change(rows)))
    z, loglik = (x[:size] for x in Kernel(_of_rows)(*padded))
    side = np.zeros(size) if rows.side is None else rows.side
    ends = {"lower": np.where(side < 0, -np.inf, z), "upper": np.where(side > 0, np.inf, z)}
    return ends | {"count": rows.count, "loglik": loglik}


def _at_draws(_: None, model: Any, draws: Any, group: Any, *rows: Any) -> Any:
    def one(params: Any) -> Any:
        like = jnp.atleast_2d(model.linear_predictors(params)[0])
        return _of_rows(None, jax.tree.map(lambda x: (x + 0 * like)[group, 0], model.distribution(params)), *rows)[1]

    return jax.lax.map(one, draws)


def readings_at_draws(solution: Solution, rows: Record, draws: Any) -> np.ndarray:
    """Return each row's log-likelihood at each draw of the coefficients, with the axes (draw, row)."""
    columns = rows.lower, rows.value, rows.side, *since_and_change(rows)
    return Kernel(_at_draws)(solution.model, draws, groups_of(solution, rows), *columns)  # type: ignore[no-any-return]


def _normal_test(z: float, is_two_sided: bool = True) -> dict[str, float]:
    return {"statistic": z, "p_value": math.erfc((abs(z) if is_two_sided else z) / math.sqrt(2)) / (2 - is_two_sided)}


def _shape_test(z: np.ndarray) -> dict[str, float]:
    """Test normality by Anderson and Darling's statistic, with D'Agostino and Stephens's (1986) p-value."""
    n, tails = len(z), np.array([math.erfc(x) / 2 for x in np.sort(z.mean() - z) / z.std(ddof=1) / math.sqrt(2)])
    lower = np.clip(1 - tails, 1e-300, 1)
    a = (-n - np.mean((2 * np.arange(n) + 1) * (np.log(lower) + np.log(np.maximum(tails[::-1], 1e-300))))) * (
        1 + 0.75 / n + 2.25 / n**2
    )
    if a < 0.34:
        terms = (-13.436, 101.14, -223.73) if a < 0.2 else (-8.318, 42.796, -59.938)
        return {"statistic": a, "p_value": -math.expm1(np.polyval(terms[::-1], a))}
    terms = (0.9177, -4.279, -1.38) if a < 0.6 else (1.2937, -5.709, 0.0186)
    return {"statistic": a, "p_value": math.exp(np.polyval(terms[::-1], min(a, 100)))}


def _means_test(z: np.ndarray, classes: np.ndarray, spent: int = 1) -> dict[str, float] | None:
    """Test whether each class's residuals have the mean 0. The fit has `spent` some degrees of freedom on those."""
    which = np.unique(classes, return_inverse=True)[1]
    if (freedom := int(which.max() + 1 - spent)) < 1 or which.max() + 1 > len(z) / 2:
        return None
    statistic = float((np.bincount(which, z) ** 2 / np.bincount(which)).sum() / np.mean(z**2))
    return {"statistic": statistic, "degrees_of_freedom": freedom, "p_value": chi_square_tail(statistic, freedom)}


def residual_checks(solution: Solution) -> dict[str, dict[str, float]]:
    """Return large-sample tests of the model, from the residuals of the readings that are not censored."""
    rows, model = solution.record, solution.model
    found = residuals_of_readings(solution, rows)
    z = np.where(found["lower"] == found["upper"], found["lower"], np.nan)
    if (kept := ~np.isnan(z)).sum() < _FEWEST or not z[kept].std() > 0 or (rows.count > 1).any():
        return {}
    edges = np.unique(np.quantile(rows.lower[kept], np.linspace(0, 1, _MOST_STRETCHES + 1)[1:-1]))
    checks = {"shape": _shape_test(z[kept]), "course": _means_test(z[kept], np.searchsorted(edges, rows.lower[kept]))}
    if rows.specimen is not None:
        before = rows_before(rows)
        if (pairs := kept & (before >= 0) & kept[before]).sum() >= _FEWEST:
            # A unit's own effects take up part of its residuals, which leaves them a small negative correlation.
            correlation = np.mean(z[pairs] * z[before[pairs]]) / np.mean(z[kept] ** 2)
            correlation += len(model.effects) * len(model.design.lots) / kept.sum() * bool(correlation < 0)
            is_process = model.family.traits.degradation == "process"
            checks["serial"] = _normal_test(float(correlation * np.sqrt(pairs.sum())), is_process)
        checks["units"] = None if model.lots else _means_test(z[kept], rows.specimen[kept], len(set(rows.group)))
    elif model.needs_conditions and not model.lots:
        spent = max(map(len, model.design.varying.values()))
        checks["levels"] = _means_test(z[kept], rows.group[kept], spent)
    return {name: test for name, test in checks.items() if test}
