"""What a fit with lots refuses, and what it reports beside its estimates."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxcens.data.covariates import written
from jaxcens.data.levels import failures_of
from jaxcens.data.sample import Sample
from jaxcens.estimators.base import DataPattern, Estimate
from jaxcens.families.composite import Composite
from jaxcens.formulas.effects import entry_names
from jaxcens.formulas.parsing import term_name
from jaxcens.models.lot_effects import with_drawn_effects, with_errors
from jaxcens.models.model import FittedModel, Model
from jaxcens.numerics.clusters import NODES, TOLERANCE
from jaxcens.quantities.names import NamedEstimand
from jaxcens.support.errors import InputError

_FEW_LOTS = 15
_MOST_DRAWS = 2000


def is_slow_to_profile(model: Model) -> bool:
    """Tell whether the integral over a lot has so many nodes that profile limits would take minutes."""
    return len(model.effects) > 1 and (
        len(dict(model.design.loadings)) > 1 or model.design.nodes ** len(model.effects) > NODES[2][0] ** 2
    )


def check_quantities(model: Model, pattern: DataPattern, requests: Sequence[NamedEstimand]) -> None:
    for request in requests if model.lots else ():
        quantity = request.quantity
        if quantity.lots and pattern.is_simulated:
            raise InputError(f"each replicate draws new lots, so {request.name} has no true value. Leave the lot out.")
        is_a_step = model.family.traits.degradation == "path" and model.family.form.repeated  # type: ignore[attr-defined]
        if is_a_step and quantity.lots and quantity.kind not in ("quantile", "mean", "at", "quantile-ratio"):
            raise InputError(
                f"one unit's path crosses at one time, so it has no {request.name}. Ask for its median, or use predict."
            )
        if is_a_step and quantity.kind in ("entropy", "outlives"):
            raise InputError(f"{request.name} needs a density of life for each unit, and a path crosses at one time.")
        is_whole = issubclass(model.family, Composite) and not (model.family.traits.repair or quantity.lots)
        if is_whole and quantity.kind in ("entropy", "outlives") and len(quantity.view or "..") > 1:
            raise InputError(
                f"{request.name} cannot be integrated over both the parts and the lots. Name one part, or one lot."
            )


def _effects_in(i: int, fitted: FittedModel) -> Any:
    """Return each lot's effect number i, which is row i of L times the lot's z."""
    entries, names = fitted.model.coefficients(fitted.params), entry_names(fitted.model.effects)
    return sum(entries[names[i, j]] * fitted.z[j] for j in range(i + 1))


def _effects(i: int, procedure: Any, sample: Sample, _: Any, estimate: Estimate) -> tuple[Any, ...]:
    """Return each lot's effect number i on the link scale, its error, and its two limits."""
    model, data = procedure.model, procedure.model.observations(sample)
    shares = jnp.array([1 - procedure.level, 1 + procedure.level]) / 2
    if procedure.estimator.maximises:
        value, se = with_errors(functools.partial(_effects_in, i), [None], model, data, *estimate[:2])
        return value, se, *(value + ndtri(share) * se for share in shares)
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), estimate.details.params)
    draws = tuple(x[:: -(-len(x) // _MOST_DRAWS)] for x in draws)
    effects = _effects_in(i, with_drawn_effects(model, data, draws))
    return effects.mean(0), effects.std(0), *jnp.quantile(effects, shares, axis=0)


def effects_of(solution: Any, number: int = 0) -> list[dict[str, Any]]:
    """Return a row for each lot of one sample, with its effect of that number."""
    model, sample = solution.model, solution.sample
    index = np.arange(model.groups) if model.clusters.index is None else model.clusters.index
    failures, running = (np.bincount(index, x) for x in (failures_of(sample), sample.right.count.sum(-1)))
    cost = model.cost if len(model.effects) > 1 else 1
    found = solution.batch.run(_effects, number, solution.procedure.with_interval(None), solution.estimate, cost=cost)
    columns = dict(zip(("value", "se", "lower", "upper"), (x[:, 0] for x in found), strict=True))
    return [
        {"lot": written(label), "n": int(failures[i] + running[i]), "failures": int(failures[i])}
        | {name: float(x[i]) for name, x in columns.items()}
        for i, label in enumerate(model.design.lots)
    ]


def of_lots(solution: Any) -> dict[str, Any]:
    """The field that a fit with lots adds to its document."""
    if not (effects := solution.model.effects):
        return {}
    error = solution.estimate.accuracy and solution.estimate.accuracy[1].item()
    first, *others = (
        {"parameter": x.parameter, "variable": x.variable}
        | ({"term": term_name(x.term)} if x.term else {})
        | {"effects": effects_of(solution, i)}
        for i, x in enumerate(effects)
    )
    found = first | {"quadrature": {"nodes": solution.model.design.nodes, "error": error}}
    return {"lots": found | ({"further": others} if others else {})}


def warnings_about_lots(
    lots: dict[str, Any] | None, model: Model, interval: Any, pattern: DataPattern
) -> Iterator[str]:
    if lots is None:
        return
    if interval.name == "log-wald" and is_slow_to_profile(model):
        yield (
            "the limits of a spread or a correlation are rough. --interval profile gives better ones, in some minutes."
        )
    if (count := len(lots["effects"])) < _FEW_LOTS and (interval.large_sample or interval.name == "bootstrap"):
        yield (
            f"there are only {count} values of {lots['variable']}. So few tend to understate the spread, and the "
            f"{interval.name} limits can be too narrow."
        )
    if pattern.truncated and not pattern.repairs:
        yield (
            "some units have a late entry or were truncated. The fit assumes that which units are on record says "
            f"nothing of their {lots['variable']}'s effect. That fails if poor lots are missing, or are smaller, "
            "because their units failed before the records began."
        )
    if not (lots["quadrature"]["error"] or 0) <= TOLERANCE:
        yield (
            f"the lots differ so much that the log-likelihood is good only to about {lots['quadrature']['error']:.1g}. "
            f"If every lot has failures, factor({lots['variable']}) needs no integral."
        )
