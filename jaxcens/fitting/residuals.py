"""Each row's residual and log-likelihood, in the order of the user's data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.data.observations import Time, observations_of
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, sample_of
from jaxcens.families.distribution import Distribution
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.regression import Regression
from jaxcens.runtime.compiling import Kernel
from jaxcens.runtime.settings import own_settings


def _of_rows(_: None, dist: Distribution, one_row_each: Sample, times: Any) -> Any:
    data = observations_of(one_row_each, float, dist.traits.real_line, dist.traits.causes)
    is_open = jnp.isinf(times) | ((times == 0) & (not dist.traits.real_line))
    hazards = -dist.log_survival_at(Time.of(jnp.where(is_open, 1, times)))
    return jnp.where(is_open, jnp.maximum(times, 0), hazards), summed_loglik(dist, data)


def residuals_of(fitted: Any, rows: Record) -> dict[str, np.ndarray]:
    """`fitted` is a fit's distribution or regression. Each row becomes a group with a distribution of its own."""
    size = len(rows.count)
    if isinstance(fitted, Regression):
        table = (rows.covariates or Covariates({})).with_groups(rows.labels, rows.group).only(fitted.formulas.wanted)
        with own_settings():
            dist = jax.tree.map(np.asarray, fitted.under_levels(table, size))
    else:
        dist = jax.tree.map(lambda x: np.broadcast_to(x, len(rows.labels) or 1)[rows.group], fitted)
    apart = dataclasses.replace(rows, count=np.ones(size), group=np.arange(size), labels=("",) * size, covariates=None)
    entry = np.zeros(size) if rows.entry is None else rows.entry
    before = np.where((rows.lower == 0) & rows.is_between, -np.inf, rows.lower)
    times = np.stack([before, rows.upper, np.where(entry == 0, -np.inf, entry)])
    (lower, upper, at_entry), loglik = Kernel(_of_rows)(dist, dataclasses.replace(sample_of(apart), groups=()), times)
    return {"lower": lower - at_entry, "upper": upper - at_entry, "count": rows.count, "loglik": loglik}
