"""Rows from columns that are being traced. Shapes cannot depend on values, so each unit is in every kind of row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, require_columns
from jaxcens.data.labels import covariates_of, masks_of
from jaxcens.data.record import Record
from jaxcens.data.rows import Intervals, Rows, marked
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError


def _for_each_kind(covariates: Any, like: Any, arranged: Any, kinds: int) -> Covariates | None:
    if covariates is None:
        return None
    columns = require_columns(covariates)
    plain = covariates_of({name: x for name, x in columns.items() if not is_traced(x)}, like.shape[-1])
    every = Covariates({**columns, **plain.values}, plain.labels)
    ones = np.ones(like.shape, like.dtype)
    return every.mapped(lambda x: (jnp if is_traced(x) else np).concatenate([arranged(x * ones)] * kinds, axis=-1))


def _by_group(group: Any, length: int) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """Return the labels, each group's rows padded to the longest, and which of those are real."""
    record = Record.of_times(np.ones(length), True, 1, group)
    members = [np.flatnonzero(record.group == g) for g in range(len(record.labels))]
    place = np.arange(max(map(len, members)))
    return record.labels, np.stack([np.resize(x, len(place)) for x in members]), place < [[len(x)] for x in members]


def traced_rows(
    lower: Any, upper: Any, count: Any, failed: Any, group: Any, entry: Any, covariates: Any, cause: Any, limit: Any
) -> dict[str, Any]:
    """Return the fields of a sample. Without `upper`, each row has `failed` at `lower` or is still running then.

    `limit` is the right truncation.
    """
    if is_traced(group, cause):
        raise InputError("groups and causes are labels, which cannot be traced. Keep them outside jit, grad and vmap.")
    has_intervals = upper is not None or limit is not None
    if upper is None:
        upper = jnp.where(jnp.asarray(failed), jnp.asarray(lower) * 1.0, jnp.inf)
    elif not is_traced(upper):
        failed = np.isfinite(upper)
    lower, upper, count = jnp.broadcast_arrays(*(jnp.asarray(x) * 1.0 for x in (lower, upper, count)))
    count, length = count.astype(lower.dtype), lower.shape[-1]
    masks: Any = None
    causes: tuple[str, ...] = ()
    if cause is not None:
        if np.shape(cause) != (length,):
            raise InputError(f"cause has {np.size(cause)} values for {length} rows. Give one for each row.")
        masks, causes = masks_of(cause, np.broadcast_to(is_traced(failed) or np.asarray(failed, bool), length))
    entry = 0.0 if entry is None and limit is not None else entry
    entry, masks, limit = (
        x if x is None else jnp.broadcast_to(jnp.asarray(x, lower.dtype), lower.shape) for x in (entry, masks, limit)
    )
    if entry is not None:
        lower = jnp.where((lower == 0) & (upper > 0) & (upper < jnp.inf), entry, lower)
    upper = upper if limit is None else jnp.minimum(upper, limit)
    labels, members, is_real = ((), slice(None), True) if group is None else _by_group(group, length)
    like, columns = lower, (lower, upper, count, entry, masks, limit)
    lower, upper, count, entry, masks, limit = jax.tree.map(lambda x: x[..., members], columns)
    count, running = count * is_real, jnp.isinf(upper)
    exact = lower == upper if has_intervals else ~running
    between = marked(Intervals(lower, upper, jnp.where(exact | running, 0, count), entry), masks, limit)
    unknown = np.full(like.shape[:-1], np.nan, like.dtype)
    return {
        "exact": marked(Rows(lower, jnp.where(exact, count, 0), entry), masks, limit),
        "right": marked(Rows(lower, jnp.where(running, count, 0), entry), None, limit),
        "between": between if has_intervals else jax.tree.map(lambda x: x[..., :0], between),
        "stop": unknown,
        "case": unknown,
        "groups": labels,
        "covariates": _for_each_kind(covariates, like, lambda x: x[..., members], 2 + has_intervals),
        "causes": causes,
    }
