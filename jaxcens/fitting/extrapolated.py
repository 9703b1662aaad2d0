"""Each unit's life from its own readings alone: the pseudo failure times of Meeker and Escobar (1998), chapter 13."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observed import Observed
from jaxcens.data.readings import last_readings, specimen_label
from jaxcens.data.sample import Sample, has_repeated_readings
from jaxcens.families.degradation.base import START, THRESHOLD
from jaxcens.fitting.batches import with_round_rows
from jaxcens.fitting.solution import Solution
from jaxcens.fitting.wear_residuals import groups_of, own_models
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.model import Model
from jaxcens.numerics import newton
from jaxcens.runtime.compiling import Kernel
from jaxcens.support.errors import InputError


def _crossings_of_own_paths(moved: tuple[str, ...], dist: Any, sample: Sample) -> Any:
    """Fit the parameters that are `moved` to each unit, which is a group of the sample."""
    data = Model.of(type(dist)).observations(sample)
    etas = {name: dist.link_value_of(name) for name in dist.parameters}

    def member(own: Any) -> Any:
        return dist.from_link_values(etas | dict(zip(moved, own, strict=True)))

    start, wanted = tuple(etas[name] for name in moved), jnp.ones(data.lanes, bool)
    best = newton.maximise(lambda own: summed_loglik(member(own), data), start, wanted, data.failures)
    return jnp.exp(member(best.params).log_time_beyond(0.0)), best.converged


def extrapolated_lives(solution: Solution) -> list[dict[str, Any]]:
    """Return a row for each unit, as in a file of lives."""
    if not has_repeated_readings(solution.sample):
        raise InputError(
            "a unit's own life needs several readings of it. Name their column with --measure and --specimen."
        )
    observed: Observed = solution.observed
    last: Any = last_readings(observed.as_given)
    group, dists = groups_of(solution, last) if observed.source else last.group, own_models(solution)
    if solution.family.traits.degradation == "process":
        start, threshold = (solution.model.fixed[x] for x in (START, THRESHOLD))
        is_found = (share := (last.value - start) / (threshold - start)) > 0
        lives = last.lower * np.where(is_found, share, 1) ** (-1 / dists.power[group])
    else:
        moved = tuple(dict(solution.model.design.loadings))
        found = Kernel(_crossings_of_own_paths, moved)(
            dists, with_round_rows(jax.tree.map(np.asarray, solution.sample))
        )
        lives, is_found = (x[group] for x in found)
        is_found = is_found & (lives > 0) & (lives < np.inf)
    lot, rows = solution.model.design.formulas.lot, []
    for i, life in enumerate(np.where(is_found, lives, last.lower).tolist()):
        others = {name: x for name, x in last.covariates.row(i).items() if name != lot} if last.covariates else {}
        others |= {"group": last.labels[last.group[i]]} if any(last.labels) and not last.covariates else {}
        rows.append(
            {"unit": specimen_label(last, last.specimen[i]), **others, "time": life, "status": int(is_found[i])}
        )
    return rows
