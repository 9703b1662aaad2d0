"""What a life test saw, as a pytree of fixed-shape arrays."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxcens.data.arrays import column_of
from jaxcens.data.covariates import Covariates
from jaxcens.data.readings import as_readings, since_and_change
from jaxcens.data.record import Record
from jaxcens.data.repairs import in_history_order
from jaxcens.data.rows import (
    AgedRows,
    EpisodeIntervals,
    EpisodeRows,
    Intervals,
    Readings,
    RepairIntervals,
    RepairRows,
    RepeatedReadings,
    Rows,
    marked,
)
from jaxcens.data.rows import MarkedIntervals as MarkedIntervals  # a pickled sample may name these two here
from jaxcens.data.rows import MarkedRows as MarkedRows
from jaxcens.data.traced_rows import traced_rows
from jaxcens.runtime.tracing import is_traced
from jaxcens.support.arguments import Frame
from jaxcens.support.errors import InputError, warn

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Failures and censored units with their counts. One log-likelihood serves every sample.

    Each array has the axes `([batch...,] [group,] row)`. A row with count 0 is padding.

    Attributes:
        exact: failures at known times.
        right: units still running at their times.
        between: units that failed after `lower` and by `upper`. A lower limit of 0 or -inf means "before upper".
        stop: when the test stopped, or NaN without a scheme.
        case: the position in `cases` of the term that stopped the test; `stopped_by` gives its name.
        scheme: the scheme behind the sample. None if there is none, or if its terms were being traced.
        groups: the group labels in order, or () without groups.
        covariates: for a formula to use, or None. Each has a value for every row of `exact`, `right` and `between`
            in turn, or one for each group.
        causes: the causes of failure in order, or (). The `cause` of a row of `exact` or `between` is then the sum of
            2^j over the causes j that it may have had, or 0 if it is masked.
        usage: for lives in usage, what is known of that of the running units that have only an `age`; or None.
    """

    exact: Any
    right: Any
    between: Any
    stop: Any
    case: Any
    cases: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    scheme: Any = dataclasses.field(default=None, metadata=_STATIC)
    groups: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    covariates: Covariates | None = None
    causes: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    usage: Any = dataclasses.field(default=None, metadata=_STATIC)

    @classmethod
    def from_times(
        cls,
        time: ArrayLike,
        failed: ArrayLike = True,
        count: ArrayLike = 1,
        group: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | Frame | None = None,
        cause: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
    ) -> "Sample":
        """Make a sample of failures and of units still running. All but the groups and causes may be traced.

        Args:
            time: The time of each failure, or the age of each running unit.
            failed: True or 1 for a failure, and False or 0 for a unit still running.
            count: The number of units in each row.
            group: Each row's group label. It cannot be traced.
            entry: The age at which each unit came under observation, for left-truncated data.
            covariates: A dict or frame of columns, of numbers or of text, for a formula to use.
            cause: Each failure's cause: None if it is masked, and "a|b" for one of two.
            right_truncation: The age by which each unit had to fail to be on record.

        Returns:
            The sample.

        Examples:
            >>> int(Sample.from_times([54, 187, 500], failed=[1, 1, 0], count=[1, 1, 10]).n)
            12
        """
        if not is_traced(time, failed, count, covariates, entry, right_truncation, group, cause):
            record = Record.of_times(time, failed, count, group)
            record = record.with_causes(cause).entering_at(entry).truncated_at(right_truncation)
            return sample_of(with_warnings(record.with_covariates(covariates)))
        return Sample(**traced_rows(time, None, count, failed, group, entry, covariates, cause, right_truncation))

    @classmethod
    def from_intervals(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        count: ArrayLike = 1,
        group: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | Frame | None = None,
        cause: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
    ) -> "Sample":
        """Make a sample from rows of any kind. All but the groups and causes may be traced.

        Args:
            lower: The time after which each unit failed. 0 means "before `upper`".
            upper: The time by which it failed. Infinity means "still running", and one equal to `lower` an exact
                failure.
            count: The number of units in each row.
            group: Each row's group label. It cannot be traced.
            entry: The age at which each unit came under observation, for left-truncated data.
            covariates: A dict or frame of columns, of numbers or of text, for a formula to use.
            cause: Each failure's cause: None if it is masked, and "a|b" for one of two.
            right_truncation: The age by which each unit had to fail to be on record.

        Returns:
            The sample.

        Examples:
            >>> Sample.from_intervals([0, 10, 20], [10, 20, float("inf")], count=[1, 2, 7])
            Sample(n=10, failures=3)
        """
        if not is_traced(lower, upper, count, covariates, entry, right_truncation, group, cause):
            record = Record.of_intervals(column_of("lower", lower), upper, count, group)
            record = record.with_causes(cause).entering_at(entry).truncated_at(right_truncation)
            return sample_of(with_warnings(record.with_covariates(covariates)))
        return Sample(**traced_rows(lower, upper, count, True, group, entry, covariates, cause, right_truncation))

    @classmethod
    def from_readings(
        cls,
        time: ArrayLike,
        value: ArrayLike,
        specimen: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        group: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | Frame | None = None,
    ) -> "Sample":
        """Make a sample of measurements, for a degradation model. For traced values, use `reading_log_prob`.

        Args:
            time: The age at which each reading was taken.
            value: The readings.
            specimen: The unit that each is of. Without it, every reading is of another unit, as in a destructive test.
            censored: 1 where the true value is above the reading, -1 where it is below, and 0 where it is exact.
            group: Each row's group label.
            covariates: A dict or frame of columns, of numbers or of text, for a formula to use.

        Returns:
            The sample. Its `exact` rows are the readings, each with its `value`.

        Examples:
            >>> Sample.from_readings([1, 2, 1, 2], [0.4, 0.9, 0.6, 1.1], specimen=["a", "a", "b", "b"])
            Sample(n=2, readings=4)
        """
        if is_traced(time, value, specimen, censored, group, covariates):
            raise InputError(
                "a sample of readings needs plain values. Under jit, grad or vmap, use jc.reading_log_prob."
            )
        record = Record.of_times(time, group=group).with_covariates(covariates)
        return sample_of(with_warnings(as_readings(record, value, censored, specimen)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(np.shape(self.stop))

    def _total(self, *counts: Any) -> Any:
        return sum(count.sum(axis=(-2, -1) if self.groups else -1) for count in counts)

    @property
    def n(self) -> Any:
        """The number of units on test."""
        if hasattr(self.exact, "specimen"):
            kinds = [self.exact] if has_readings(self) else [self.exact, self.right, self.between]
            numbers = (rows.specimen for rows in kinds)
            return (jnp if is_traced(self) else np).concatenate(list(numbers), -1).max((-2, -1) if self.groups else -1)
        return self._total(self.exact.count, self.right.count, self.between.count)

    @property
    def failures(self) -> Any:
        """The number of units known to have failed, at an exact time or not. Readings alone show none."""
        total = self._total(self.exact.count, self.between.count)
        return 0 * total if has_readings(self) else total

    @property
    def stopped_by(self) -> Any:
        """The name of the scheme's term that stopped the test, such as "r" or "t2"; None without a scheme.

        An adaptive progressive test always stops at its last planned failure. "t" says that this came after t.
        """
        if not self.cases:
            return None
        names = np.asarray(self.cases)[np.asarray(self.case).astype(int)]
        return names if self.batch_shape else str(names)

    def __getitem__(self, index: Any) -> "Sample":
        if not self.batch_shape:
            raise TypeError("only a batch of samples can be indexed")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Sample"]:
        if not self.batch_shape:
            raise TypeError("only a batch of samples can be iterated over")
        return (self[i] for i in range(self.batch_shape[0]))

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.exact.count, "sum"):
            return "Sample(traced)"
        seen, count = ("readings", self.exact.count.sum()) if has_readings(self) else ("failures", self.failures)
        size = f"batch of {self.batch_shape}" if self.batch_shape else f"n={self.n:.0f}, {seen}={count:.0f}"
        groups = f", groups={self.groups}" if any(self.groups) else ""
        groups += f", covariates={tuple(self.covariates.values)}" if self.covariates else ""
        groups += f", causes={self.causes}" if self.causes else ""
        return f"Sample({size}{groups}{f', scheme={self.scheme}' if self.scheme else ''})"


def without_scheme(exact: Rows, right: Rows, between: Intervals, covariates: Any = None) -> Sample:
    unknown = np.full(exact.time.shape[:-1], np.nan, exact.time.dtype)
    return Sample(exact, right, between, unknown, unknown, covariates=covariates)


def _readings(record: Record, arranged: Callable[[Any], np.ndarray]) -> Readings | RepeatedReadings:
    columns = [record.lower, record.count, record.value, record.side]
    columns += [] if record.specimen is None else [record.specimen, *since_and_change(record)]
    kind = Readings if record.specimen is None else RepeatedReadings
    return kind._make(x if x is None else arranged(x) for x in columns)


def sample_of(source: Record) -> Sample:
    record = source if source.system is None else in_history_order(source)

    def arranger(kind: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        members = np.flatnonzero(kind)
        if not record.labels:
            return lambda values: values[members]
        members = members[np.argsort(record.group[members], kind="stable")]
        group = record.group[members]
        place = np.arange(len(group)) - np.searchsorted(group, group)

        def by_group(values: np.ndarray) -> np.ndarray:
            table = np.zeros((len(record.labels), place.max(initial=-1) + 1))
            table[group, place] = values[members]
            return table

        return by_group

    kinds = exact, right, between = list(map(arranger, (record.is_exact, record.is_running, record.is_between)))
    others = (record.count,) if record.entry is None else (record.count, record.entry)

    def with_marks(rows: Any, kind: Any, cause: Any) -> Any:
        if record.value is not None:
            return _readings(record, kind) if kind is exact else rows
        if record.usage and kind is right:
            return AgedRows(rows.time, rows.count, kind(np.asarray(record.age)), kind(np.asarray(record.vague)))
        if record.system is not None and (kind is not between or record.is_between.any()):
            rows = (RepairIntervals if kind is between else RepairRows)._make((*rows, kind(record.system)))
        elif record.specimen is not None:
            rows = (EpisodeIntervals if kind is between else EpisodeRows)._make((*rows, None, kind(record.specimen)))
        return marked(rows, *(x if x is None else kind(x) for x in (cause, record.right_truncation)))

    sample = Sample(
        with_marks(Rows(*map(exact, (record.lower, *others))), exact, record.cause),
        with_marks(Rows(*map(right, (record.lower, *others))), right, None),
        with_marks(Intervals(*map(between, (record.lower, record.upper, *others))), between, record.cause),
        causes=record.causes,
        usage=record.usage,
        stop=np.float64(np.nan),
        case=np.float64(np.nan),
        groups=record.labels,
        covariates=record.covariates and record.covariates.mapped(lambda x: np.hstack([kind(x) for kind in kinds])),
    )
    vars(sample)["_source"] = source
    return sample


def source_of(sample: Sample) -> Record | None:
    """The rows that it was made from, in their own order. A sample that was simulated or transformed has none."""
    return vars(sample).get("_source")


def with_rows(sample: Sample, record: Record) -> Sample:
    """The same test, with these rows instead."""
    rows = sample_of(record)
    covariates = sample.covariates if is_by_levels(sample) else rows.covariates
    return dataclasses.replace(sample, exact=rows.exact, right=rows.right, between=rows.between, covariates=covariates)


def has_repairs(sample: Sample) -> bool:
    return hasattr(sample.exact, "system")


def has_episodes(sample: Sample) -> bool:
    """Tell whether some unit's life is in several rows."""
    return hasattr(sample.exact, "specimen") and not has_readings(sample)


def has_readings(sample: Sample) -> bool:
    """Tell whether its rows are measurements, and not lives."""
    return hasattr(sample.exact, "value")


def has_repeated_readings(sample: Sample) -> bool:
    return isinstance(sample.exact, RepeatedReadings)


def is_by_levels(sample: Sample) -> bool:
    """Whether each of its groups has one value of every covariate."""
    return bool(sample.groups and sample.covariates) and all(
        x.shape[-1] == 1 for x in jax.tree.leaves(sample.covariates)
    )


def record_of(sample: Sample) -> Record:
    """One sample's rows without the padding, by group and in order of time."""
    if sample.batch_shape:
        raise InputError("this needs one sample, not a batch. Take one with samples[i].")
    exact, right, between = jax.tree.map(
        lambda x: np.atleast_2d(np.asarray(x, float)), (sample.exact, sample.right, sample.between)
    )
    lower = np.hstack([exact.time, right.time, between.lower])
    upper = np.hstack([exact.time, np.full_like(right.time, np.inf), between.upper])
    count = np.hstack([exact.count, right.count, between.count])
    group = np.broadcast_to(np.arange(len(count))[:, None], count.shape)
    real = count != 0
    entry = None if exact.entry is None else np.hstack([exact.entry, right.entry, between.entry])[real]
    covariates = sample.covariates and sample.covariates.mapped(lambda x: np.broadcast_to(x, count.shape)[real])
    columns = lower[real], upper[real], count[real], group[real]
    cause = None if exact.cause is None else np.hstack([exact.cause, 0 * right.count, between.cause])[real]
    right_truncation = (
        None
        if exact.right_truncation is None
        else np.hstack([exact.right_truncation, right.right_truncation, between.right_truncation])[real]
    )
    marks = {
        "entry": entry,
        "covariates": covariates,
        "cause": cause,
        "causes": sample.causes,
        "right_truncation": right_truncation,
    }
    for name in (x for x in ("system", "specimen", "value", "side") if getattr(exact, x, None) is not None):
        marks[name] = np.hstack([getattr(rows, name, rows.count) for rows in (exact, right, between)])[real]
    for name in ("age", "vague") if sample.usage else ():
        marks |= {
            name: np.hstack([0 * exact.count, getattr(right, name), 0 * between.count])[real],
            "usage": sample.usage,
        }
    return Record(*columns, sample.groups, **marks).in_order()  # type: ignore[arg-type]


def without_causes(sample: Sample) -> Sample:
    rows = {kind: marked(own := getattr(sample, kind), None, own.right_truncation) for kind in ("exact", "between")}
    return dataclasses.replace(sample, **rows, causes=())


def with_warnings(record: Record) -> Record:
    for warning in record.warnings_about_labels():
        warn(warning)
    return record


def transposed(tree: Any) -> Any:
    """Swap between the public axes (batch, group, row) and the internal ones (row, group, batch)."""
    return jax.tree.map(lambda leaf: leaf.T, tree)


def require_sample(sample: Any) -> Sample:
    if not isinstance(sample, Sample):
        raise InputError(
            f"expected a Sample, not {type(sample).__name__}. Make one with jc.Sample.from_times(times), "
            "scheme.observe(times) or jc.read(path)."
        )
    return sample
