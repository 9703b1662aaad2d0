"""Is a regression's model right? Likelihood-ratio tests, and how far its predictions reach beyond the data."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcens.data.covariates import written
from jaxcens.data.levels import failures_of, table_of
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.sample import has_readings
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.estimates import Estimates
from jaxcens.formulas.effects import entry_names
from jaxcens.formulas.parsing import Formula, Term, term_name
from jaxcens.formulas.stress import life_parameter
from jaxcens.models.building import model_for
from jaxcens.models.model import Model
from jaxcens.numerics.special import chi_square_tail
from jaxcens.quantities.conditions import Condition
from jaxcens.runtime.parallel import on_threads

_MOST_LEVELS = 200
_FEWEST_AT_A_LEVEL = 3
# Beyond this many rows times terms, refitting would be slow, and Wald's test is as good.
_MOST_REFITTED = 10**6
# In ranges of the stresses at which units failed.
_FAR = 1.0


def chi_square_test(statistic: float, freedom: int) -> dict[str, Any]:
    statistic = max(statistic, 0)
    return {"statistic": statistic, "degrees_of_freedom": freedom, "p_value": chi_square_tail(statistic, freedom)}


def _maximum(fit: Estimates, model: Model, batch: Batch | None = None) -> float:
    """NaN if there is none."""
    found = (batch or fit.solution.batch).estimate(dataclasses.replace(fit.solution.procedure, model=model))
    return np.nan if found.status.any() else float(found.loglik.sum())


def _term_test(fit: Estimates, formula: Formula, term: Term) -> dict[str, Any] | None:
    """Beside the terms that do not contain it, so that the answer does not depend on any covariate's origin."""
    model: Any = fit.solution.model
    name, columns = f"{formula.parameter}.{term_name(term)}", model.design.varying[formula.parameter]
    own = [column.name for column in columns if column.term == term and not column.hidden]
    above = [f"{formula.parameter}.{term_name(other)}" for other in formula.terms if set(term) < set(other)]
    if not own or set(own) & set(model.known):
        return None
    nodes = model.design.nodes ** len(model.effects) if has_readings(fit.sample) else 1
    if fit.solution.batch.rows * len(model.estimated) * nodes > _MOST_REFITTED:
        places = [list(model.reported).index(x) for x in own]
        values, covariance = (
            np.array([fit.distribution.parameter_values[x] for x in own]),
            fit.covariance[places][:, places],
        )
        test = chi_square_test(values @ np.linalg.solve(covariance, values), len(own))
        return None if above else {"test": "term", "term": name, "kind": "wald", **test}

    def without(terms: list[str]) -> float:
        return _maximum(fit, model_for(model.design.formulas, fit.sample, model.held, without=terms))

    statistic = 2 * ((without(above) if above else fit.loglik) - without([name, *above]))
    return {"test": "term", "term": name, "kind": "likelihood-ratio", **chi_square_test(statistic, len(own))}


def _of_levels(fit: Estimates, kept: np.ndarray) -> Batch:
    sample = fit.sample
    rows = {kind: jax.tree.map(lambda x: x[kept], getattr(sample, kind)) for kind in ("exact", "right", "between")}
    some = dataclasses.replace(sample, **rows, scheme=None, covariates=None, groups=("",) * int(kept.sum()))
    return Batch(Observed(some), fit.solution.procedure, fit.solution.batch.seed)


def _level_logliks(_: None, procedure: Any, sample: Any, __: Any, params: Any) -> Any:
    model = procedure.model
    return model.group_loglik(model.observations(sample))(model.structure.predictors(params))


def _silent_levels(fit: Estimates, failed: np.ndarray) -> int:
    """How many levels had no failure and were expected to have less than one. Such a level cannot test a formula."""
    if failed.all():
        return 0
    expected = -fit.solution.batch.run(_level_logliks, None, fit.solution.procedure, fit.solution.estimate.params)[:, 0]
    return int((~failed & (expected < 1)).sum())


def _level_tests(fit: Estimates) -> Iterator[dict[str, Any]]:
    """Left to itself, a level without failures has a life without end and a likelihood of 1."""
    model: Any = fit.solution.model
    failed, count = failures_of(fit.sample) > 0, model.groups
    if list(model.design.varying) != [life_parameter(model.family)] or model.design.stress or failed.sum() < 2:
        return
    if count > _MOST_LEVELS or fit.sample.n < _FEWEST_AT_A_LEVEL * count:
        return
    batch, apart = _of_levels(fit, failed), Model.of(model.family, model.fixed)

    def with_own_lives(kept: np.ndarray) -> float:
        tied = Model.of(model.family, model.fixed, model.common, int(kept.sum())) if model.common else apart
        return _maximum(fit, tied, _of_levels(fit, kept))

    jobs = [
        lambda: with_own_lives(failed),
        lambda: batch.estimate(dataclasses.replace(fit.solution.procedure, model=apart)),
    ]
    free_lives, alone = on_threads(lambda job: job(), jobs)
    if (spare := count + len(model.common) - len(model.estimated)) > 0:
        test = {"statistic": np.nan, "degrees_of_freedom": 0, "p_value": np.nan, "levels_with_failures": failed.sum()}
        if (freedom := spare - _silent_levels(fit, failed)) > 0:
            test = chi_square_test(2 * (free_lives - fit.loglik), freedom)
        yield {"test": "relation", "kind": "likelihood-ratio", **test}
    if not model.common:
        return
    kept = failed.copy()
    if alone.status.any():  # some level has too few failures for a fit of its own
        kept[failed] = alone.status[:, 0] == 0
        if kept.sum() < 2:
            return
        free_lives = with_own_lives(kept)
    statistic = 2 * (alone.loglik[alone.status == 0].sum() - free_lives)
    test = chi_square_test(statistic, len(model.common) * (int(kept.sum()) - 1))
    yield {"test": "common", "parameters": model.common, "levels": kept.sum(), "kind": "likelihood-ratio", **test}


def _lot_tests(fit: Estimates) -> Iterator[dict[str, Any]]:
    """Test each random effect against the model without it.

    A spread of 0 lies on an edge, so the statistic has one degree of freedom fewer in half of all samples (Self and
    Liang 1987; Stram and Lee 1994).
    """
    model: Any = fit.solution.model
    for i, name in ((i, x.name) for i, x in enumerate(model.effects) if x.name not in model.known):
        own = [x for place, x in entry_names(model.effects).items() if i in place and x not in model.known]
        alike = _maximum(fit, model_for(model.design.formulas, fit.sample, model.held, without=own))
        test = chi_square_test(2 * (fit.loglik - alike) if fit.distribution.parameter_values[name] else 0, len(own))
        fewer = chi_square_tail(test["statistic"], len(own) - 1) if len(own) > 1 else float(not test["statistic"])
        yield {
            "test": "lots",
            "term": name,
            "kind": "likelihood-ratio",
            **test,
            "p_value": (test["p_value"] + fewer) / 2,
        }


def tests_of(fit: Estimates) -> list[dict[str, Any]]:
    """A test whose other model has no maximum has no statistic."""
    model: Any = fit.solution.model
    if not fit.solution.procedure.estimator.maximises:
        return []
    terms = [_term_test(fit, one, term) for one in model.design.formulas.formulas for term in one.terms if term]
    if has_readings(fit.sample) and not model.lots:  # the residuals show whether the levels follow the formula
        return list(filter(None, terms))
    return [*filter(None, terms), *(_lot_tests if model.lots else _level_tests)(fit)]


def _along_the_path(model: Any, record: Record) -> tuple[np.ndarray, Any, Any]:
    """Each row's last time, and the two parts of its stress's path."""
    first, second = ([np.broadcast_to(x, model.groups)[record.group] for x in part] for part in model.exposure.path)
    return np.where(record.is_running, record.lower, record.upper), first, second


def steps_at_failure(model: Any, record: Record) -> np.ndarray:
    """For each row of failures, the step in which they were found, from 0."""
    time, _, changes = _along_the_path(model, record)
    return (time > np.array(changes)).sum(0)[~record.is_running & (record.count > 0)]


def _stresses_seen(fit: Estimates, variable: str) -> tuple[np.ndarray, np.ndarray]:
    """Those that units were under, and those at which they failed."""
    model: Any = fit.solution.model
    sample = fit.sample
    if variable != model.design.formulas.changing:
        values = table_of(sample).column(variable)
        return values, values[failures_of(sample) > 0]
    record = fit.solution.record
    time, first, second = _along_the_path(model, record)
    if model.design.stress.kind == "ramp":
        values = first[0] + second[0] * time
    else:
        values = np.take_along_axis(np.array(first), (time > np.array(second)).sum(0)[None], 0)[0]
    return np.append(values, first[0]), values[~record.is_running]


@np.errstate(all="ignore")
def extrapolations(fit: Estimates, conditions: list[Condition]) -> list[dict[str, Any]]:
    """Each value that lies outside those tested: how far, in ranges of the failures' stresses on the term's scale."""
    design = fit.solution.model.design
    found: dict[Any, dict[str, Any]] = {}
    for factor in (factor for factor in design.formulas.factors if factor not in dict(design.categories)):
        if not (values := [one[factor.variable] for one in conditions if factor.variable in one]):
            continue
        tested, failing = _stresses_seen(fit, factor.variable)
        for value in (x for x in values if len(failing) and not tested.min() <= x <= tested.max()):
            ends = factor(np.array([failing.min(), failing.max()]))
            found.setdefault(
                (factor.variable, value),
                {
                    "variable": factor.variable,
                    "value": value,
                    "scale": factor.text,
                    "tested": [tested.min(), tested.max()],
                    "failed": [failing.min(), failing.max()],
                    "ranges_beyond": np.abs(factor(np.float64(value)) - ends).min() / np.ptp(ends),
                },
            )
    return list(found.values())


def warnings_about_the_model(
    tests: list[dict[str, Any]], beyond: list[dict[str, Any]], is_of_wear: bool = False
) -> Iterator[str]:
    for one in (one for one in beyond if one["ranges_beyond"] > _FAR):
        name, (low, high), ranges = one["variable"], map(written, one["failed"]), one["ranges_beyond"]
        failing = (
            f"from {low} to {high}, and it lies {ranges:.1f} times that range beyond, on the scale of {one['scale']}"
        )
        yield (
            f"{name}={written(one['value'])} is far outside the test: units {'were read' if is_of_wear else 'failed'} "
            f"{failing if np.isfinite(ranges) else f'only at {low}'}. The limits hold only if the formula does, and no "
            "new way to fail sets in."
        )
    for test in (test for test in tests if test["test"] in ("relation", "common") and test["p_value"] < 0.05):
        if test["test"] == "relation":
            doubt, cure = (
                "the levels' lives do not follow the formula",
                "Try another term, or look for a level that failed in another way",
            )
        else:
            names = " and ".join(test["parameters"])
            doubt, cure = (
                f"the levels do not seem to have one {names}",
                "Give it a formula too, or look for a level that failed in another way",
            )
        yield f"{doubt} (p = {test['p_value']:.2g}). {cure}."
