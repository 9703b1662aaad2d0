"""A sample as a formula reads it: with a group for each *level*, a combination of the covariates' values."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.covariates import Covariates, written_condition
from jaxcens.data.record import DETAILS, Record
from jaxcens.data.sample import Sample, has_repairs, has_repeated_readings, is_by_levels, record_of, sample_of
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.errors import InputError

_MOST_NAMED = 2000
# Groups are padded to the longest. Past this many places and four for each row, a long level takes several groups.
_MOST_PLACES = 2**16
_MOST_LEVELS_IN_A_BATCH = 2**25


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
    """Return the table of levels, and each row's place in it. No level has rows of two groups."""
    every = (record.covariates or Covariates({})).with_groups(record.labels, record.group)
    chosen = _chosen(every if every.values else None, variables)
    first, which = chosen.distinct(len(record.count))
    if (record.group != record.group[first][which]).any():  # each group may have been a test of its own
        return levels_of_record(record, [*variables, "group"])
    return chosen.mapped(lambda x: x[first]), which


def with_details_of(source: Record | None, sample: Sample) -> Record:
    """Return the sample's record with the dates, costs and downtimes of the rows that it was made from."""
    record, names = record_of(sample), [x for x in DETAILS if getattr(source, x, None) is not None]
    if source is None or not names:
        return record
    source, own, others = source.take(source.count != 0), [record.group], [source.group[source.count != 0]]
    if is_by_levels(sample) and (any(source.labels) or not source.labels):  # saved rows are by levels already
        table, level = levels_of_record(source, list(table_of(sample).values))
        own = [table_of(sample).values[name][record.group] for name in table.values]
        others = [values[level] for values in table.values.values()]

    def order(rows: Record, keys: list[np.ndarray]) -> np.ndarray:
        of_units = (x for x in (rows.entry, rows.system, rows.specimen) if x is not None)
        return np.lexsort([rows.lower, rows.upper, rows.count, *keys, *of_units])

    place = np.empty(len(record.count), int)
    place[order(record, own)] = order(source, others)
    return dataclasses.replace(record, **{x: getattr(source, x)[place] for x in names}, calendar=source.calendar)


def _in_short_groups(which: np.ndarray) -> np.ndarray:
    sizes = np.bincount(which)
    if len(sizes) * sizes.max() <= max(_MOST_PLACES, 4 * len(which)):
        return which
    order, longest = np.argsort(which, kind="stable"), -(-len(which) // len(sizes))
    place = np.empty_like(which)
    place[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
    return np.unique(which * len(which) + place // longest, return_inverse=True)[1]


def _at_levels_of_a_batch(sample: Sample, variables: Collection[str]) -> Sample:
    """Give every sample the levels of them all. It has no rows at those that it lacks."""
    if is_traced(sample):
        raise InputError(
            "the levels of a traced batch cannot be told apart. Map a function of one sample with jax.vmap."
        )
    kinds = {kind: jax.tree.map(np.asarray, getattr(sample, kind)) for kind in ("exact", "right", "between")}
    count, size = np.concatenate([rows.count for rows in kinds.values()], -1), int(np.prod(sample.batch_shape))
    every = (sample.covariates or Covariates({})).with_groups(sample.groups, np.arange(len(sample.groups))[:, None])
    table = _chosen(every if every.values else None, dict.fromkeys([*variables, *["group"] * bool(sample.groups)]))
    table = table.mapped(lambda x: np.broadcast_to(x, count.shape)[count != 0])
    first, which = table.distinct(int(np.count_nonzero(count)))
    if size * len(first) > _MOST_LEVELS_IN_A_BATCH:
        raise InputError(
            f"the {size:,} samples have {len(first):,} levels between them, which is too many to hold for each. Fit "
            "fewer at a time, or map jc.mle over them with jax.vmap."
        )
    cell = np.full(count.shape, -1)
    cell[count != 0] = which + len(first) * (np.flatnonzero(count) // (count.size // size))
    cells = np.split(cell, np.cumsum([rows.count.shape[-1] for rows in kinds.values()])[:-1], -1)

    def arranged(rows: Any, cell: np.ndarray) -> Any:
        members = np.flatnonzero(cell >= 0)
        members = members[np.argsort(cell.ravel()[members], kind="stable")]
        own = cell.ravel()[members]
        place = np.arange(len(own)) - np.searchsorted(own, own)

        def by_cell(values: np.ndarray) -> np.ndarray:
            found = np.zeros((size * len(first), place.max(initial=-1) + 1), values.dtype)
            found[own, place] = values.ravel()[members]
            return found.reshape(*sample.batch_shape, len(first), found.shape[-1])

        return jax.tree.map(by_cell, rows)

    rows = dict(zip(kinds, map(arranged, kinds.values(), cells), strict=True))
    return at_levels(dataclasses.replace(sample, **rows), table.mapped(lambda x: x[first]), len(first))


def by_levels(sample: Sample, variables: Collection[str]) -> Sample:
    if sample.groups and (is_by_levels(sample) or sample.covariates is None):
        count = len(sample.groups)
        table = table_of(sample) if sample.covariates else Covariates({})
        is_by_group = "group" in table.values or not sample.covariates
        kept = dict.fromkeys([*variables, *["group"] * is_by_group])
        if sample.covariates or list(kept) == ["group"]:
            return at_levels(sample, table.with_groups(sample.groups, np.arange(count)).only(kept), count)
    if not (variables or sample.groups):  # one level, as under a stress that changes with time
        rows = {
            kind: jax.tree.map(lambda x: x[..., None, :], getattr(sample, kind))
            for kind in ("exact", "right", "between")
        }
        return dataclasses.replace(sample, **rows, covariates=Covariates({}), groups=("",))
    if sample.batch_shape:
        return _at_levels_of_a_batch(sample, variables)
    if not sample.groups:
        table = _chosen(sample.covariates, variables)
        if is_traced(sample) and has_repairs(sample):
            raise InputError("repairs with covariates need plain values. Fit them outside jit, grad and vmap.")
        if is_traced(sample) or (table.never_repeat and not has_repairs(sample)):
            return _every_row_a_level(sample, table)
    record = record_of(sample)
    table, level = levels_of_record(record, variables)
    # A system's history, and a unit's readings, must stay in one group.
    group = level if has_repairs(sample) or has_repeated_readings(sample) else _in_short_groups(level)
    first = np.unique(group, return_index=True)[1]
    grouped = dataclasses.replace(record, group=group, labels=("",) * len(first), covariates=None)
    return at_levels(sample_of(grouped), table.mapped(lambda x: x[level[first]]), len(first))
