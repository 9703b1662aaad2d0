"""A sample as a formula reads it: with a group for each *level*, a combination of the covariates' values."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written_condition
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, has_repairs, is_by_levels, record_of, sample_of
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError

_MOST_NAMED = 2000
# Groups are padded to the longest. Past this many places and four for each row, a long level takes several groups.
_MOST_PLACES = 2**16


def names_of(table: Covariates, count: int) -> tuple[str, ...]:
    if count > _MOST_NAMED or is_traced(table):
        return ("",) * count
    return tuple(written_condition(table.row(i)) for i in range(count))


def table_of(sample: Sample) -> Covariates:
    """Each level's covariates, of a sample that is by levels. A batch has those of its first sample."""
    assert sample.covariates is not None
    return sample.covariates.mapped(lambda x: x[(0,) * len(sample.batch_shape)][:, 0])


def failures_of(sample: Sample) -> np.ndarray:
    """In each group."""
    return np.atleast_1d(sample.exact.count.sum(-1) + sample.between.count.sum(-1))


def at_levels(sample: Sample, table: Covariates, count: int) -> Sample:
    covariates = table.mapped(
        lambda x: x[:, None] + np.zeros((*sample.batch_shape, 1, 1), x.dtype) if sample.batch_shape else x[:, None]
    )
    return dataclasses.replace(sample, covariates=covariates, groups=names_of(table, count))


def _chosen(covariates: Covariates | None, variables: Collection[str]) -> Covariates:
    if variables and covariates is None:
        raise InputError(
            f"the sample has no covariate {next(iter(variables))}. Give the file or frame itself, or build the sample "
            "with covariates=."
        )
    return (covariates or Covariates({})).only(variables)


def _every_row_a_level(sample: Sample, table: Covariates) -> Sample:
    kinds = {kind: getattr(sample, kind) for kind in ("exact", "right", "between")}
    lengths, xp = [rows.count.shape[-1] for rows in kinds.values()], jnp if is_traced(sample) else np

    def spread(i: int, x: Any) -> Any:
        padded = xp.pad(x, (sum(lengths[:i]), sum(lengths[i + 1 :])))[:, None]
        return padded if lengths[i] else padded[:, :0]

    rows = {kind: jax.tree.map(lambda x, i=i: spread(i, x), own) for i, (kind, own) in enumerate(kinds.items())}
    return at_levels(dataclasses.replace(sample, **rows), table, sum(lengths))


def levels_of_record(record: Record, variables: Collection[str]) -> tuple[Covariates, np.ndarray]:
    """The table of levels, and each row's place in it."""
    every = (record.covariates or Covariates({})).with_groups(record.labels, record.group)
    chosen = _chosen(every if every.values else None, variables)
    first, which = chosen.distinct(len(record.count))
    if (record.group != record.group[first][which]).any():
        raise InputError(
            "the data have groups, which the formulas do not use. Add group to a formula, as in "
            "'life ~ temp + group', or leave the column out with --group none."
        )
    return chosen.mapped(lambda x: x[first]), which


def with_dates_of(source: Record | None, sample: Sample, variables: Collection[str] | None) -> Record:
    """Return the sample's record with the dates of the rows that it was made from. `variables` are any formulas'."""
    record = record_of(sample)
    if source is None or source.ago is None:
        return record
    source, own, others = source.take(source.count != 0), [record.group], [source.group[source.count != 0]]
    if variables is not None:
        table, level = levels_of_record(source, variables)
        own = [table_of(sample).values[name][record.group] for name in table.values]
        others = [values[level] for values in table.values.values()]

    def order(rows: Record, keys: list[np.ndarray]) -> np.ndarray:
        return np.lexsort([rows.lower, rows.upper, rows.count, *keys, *([] if rows.system is None else [rows.system])])

    ago = np.empty(len(record.count))
    ago[order(record, own)] = source.ago[order(source, others)]  # type: ignore[index]
    return dataclasses.replace(record, ago=ago, calendar=source.calendar)


def _in_short_groups(which: np.ndarray) -> np.ndarray:
    sizes = np.bincount(which)
    if len(sizes) * sizes.max() <= max(_MOST_PLACES, 4 * len(which)):
        return which
    order, longest = np.argsort(which, kind="stable"), -(-len(which) // len(sizes))
    place = np.empty_like(which)
    place[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
    return np.unique(which * len(which) + place // longest, return_inverse=True)[1]


def by_levels(sample: Sample, variables: Collection[str]) -> Sample:
    if sample.groups and (is_by_levels(sample) or sample.covariates is None):
        count = len(sample.groups)
        table = table_of(sample) if sample.covariates else Covariates({})
        if sample.covariates or "group" in variables:
            return at_levels(sample, table.with_groups(sample.groups, np.arange(count)).only(variables), count)
    if not (variables or sample.groups):  # one level, as under a stress that changes with time
        rows = {
            kind: jax.tree.map(lambda x: x[..., None, :], getattr(sample, kind))
            for kind in ("exact", "right", "between")
        }
        return dataclasses.replace(sample, **rows, covariates=Covariates({}), groups=("",))
    if sample.batch_shape:
        raise InputError("a batch needs the same levels in every sample, as jc.Levels gives. For others, use jax.vmap.")
    if not sample.groups:
        table = _chosen(sample.covariates, variables)
        if is_traced(sample) and has_repairs(sample):
            raise InputError("repairs with covariates need plain values. Fit them outside jit, grad and vmap.")
        if is_traced(sample) or table.never_repeat:
            return _every_row_a_level(sample, table)
    record = record_of(sample)
    table, level = levels_of_record(record, variables)
    group = level if has_repairs(sample) else _in_short_groups(level)  # a system's history must stay in one group
    first = np.unique(group, return_index=True)[1]
    grouped = dataclasses.replace(record, group=group, labels=("",) * len(first), covariates=None)
    return at_levels(sample_of(grouped), table.mapped(lambda x: x[level[first]]), len(first))
