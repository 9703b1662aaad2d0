"""A checked table of rows on the host: the form that data take between a file, a scheme and a sample."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcens.data.arrays import column_of, refuse_telling_index
from jaxcens.data.calendars import Dates, Periods
from jaxcens.data.covariates import Covariates
from jaxcens.data.labels import covariates_of, gist, label_of, masks_of, merged_spellings, sorted_labels
from jaxcens.support.errors import InputError, positive_number

MAX_COUNT = 10**15
# A lower limit of 0 means "before upper". Among negative values, one that really is 0 is stored as this.
_JUST_BELOW_ZERO = -1e-30
# The columns that a sample does not hold, since no likelihood reads them.
DETAILS = ("ago", "cost", "downtime")


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Row i stands for count[i] units with lifetimes from lower[i] to upper[i]. `lines` are their lines in a file.

    `cause` holds masks over the `causes`. `right_truncation` holds the ages by which the units had to fail to be on
    record; with it, there is always an `entry`. For repairable systems, `system` numbers each row's system from 1, in
    the order of the labels in `systems`, and a row's `entry` is the age of the repair before it. A repair may have a
    `cost` and a `downtime`. If some unit's life is in several rows, `specimen` numbers each row's unit from 1, in the
    order of `specimens`. `unit_noun` is what the file calls a system or a unit.

    If the rows are measurements, each has a `value` at its time, and any `specimen` says whose it is. `side` is 1 where
    the true value is above the one on record, and -1 where it is below. `value_label` is what the file calls them.

    With a `usage`, times are in usage and `age` has each running unit's age, which `value_label` names. A row that is
    `vague` has no time on record, and its `lower` is only the median of those that it may have.

    If the file has dates, `ago` is the time from each row's failure or last sighting until the data were taken, and
    `calendar` names the date that lies a given time after then. `time_label` is what the file calls its times.
    """

    lower: np.ndarray
    upper: np.ndarray
    count: np.ndarray
    group: np.ndarray
    labels: tuple[str, ...] = ()
    lines: np.ndarray | None = None
    line_word: str = "line"
    entry: np.ndarray | None = None
    covariates: Covariates | None = None
    cause: np.ndarray | None = None
    causes: tuple[str, ...] = ()
    right_truncation: np.ndarray | None = None
    system: np.ndarray | None = None
    systems: tuple[str, ...] = ()
    ago: np.ndarray | None = None
    calendar: Dates | Periods | None = None
    time_label: str = ""
    cost: np.ndarray | None = None
    downtime: np.ndarray | None = None
    specimen: np.ndarray | None = None
    specimens: tuple[str, ...] = ()
    unit_noun: str = ""
    value: np.ndarray | None = None
    side: np.ndarray | None = None
    value_label: str = ""
    usage: Any = None
    age: np.ndarray | None = None
    vague: np.ndarray | None = None

    @classmethod
    def of_times(cls, time: Any, failed: Any = True, count: Any = 1, group: Any = None) -> "Record":
        refuse_telling_index(time, failed)
        time = column_of("time", time)
        failed = column_of("status", failed, len(time))
        record = cls._assemble(time, np.where(failed == 1, time, np.inf), count, group, None, "row")
        record._check_times("time", time)
        record.refuse(~np.isin(failed, (0, 1)), "status is {}. Use 1 for failed and 0 for still running.", failed)
        return record

    @classmethod
    def of_intervals(
        cls,
        lower: Any,
        upper: Any,
        count: Any = 1,
        group: Any = None,
        lines: Any = None,
        line_word: str = "row",
        name: str = "lower",
    ) -> "Record":
        upper = column_of("upper", upper, len(lower))
        record = cls._assemble(lower, upper, count, group, lines, line_word)
        record._check_times(name, np.where((lower == -np.inf) & (upper < np.inf), 0, lower))
        record._check_times("upper", np.where(upper == np.inf, 0, upper))
        record.refuse(upper < lower, "lower {} is above upper {}. Swap or correct them.", lower, upper)
        if record.is_negative.any():
            return dataclasses.replace(
                record, lower=np.where(record.is_between & (lower == 0), _JUST_BELOW_ZERO, lower)
            )
        return dataclasses.replace(record, lower=np.maximum(lower, 0))

    @classmethod
    def _assemble(
        cls, lower: np.ndarray, upper: np.ndarray, count: Any, group: Any, lines: Any, line_word: str
    ) -> "Record":
        if not len(lower):
            raise InputError("there are no rows of data.")
        count = column_of("count", count, len(lower))
        record = cls(lower, upper, count, np.zeros(len(lower), int), lines=lines, line_word=line_word)
        whole = (count >= 0) & (count <= MAX_COUNT) & (count == np.floor(count))
        record.refuse(~whole, "count is {}. It must be a whole number of units, from 0 to 1e15.", count)
        if not count.any():
            raise InputError("every count is 0, so there are no units.")
        if group is None:
            return record
        if np.shape(group) != lower.shape:
            raise InputError(f"group has {np.size(group)} values for {len(lower)} rows. Give one for each row.")
        names = merged_spellings(
            list(map(label_of, group if isinstance(group, np.ndarray) else np.asarray(group, object)))
        )
        record.refuse(np.array(names) == "", "the group is missing. Give every row a group.")
        labels = sorted_labels(set(names))
        position = {label: i for i, label in enumerate(labels)}
        return dataclasses.replace(record, group=np.array([position[name] for name in names]), labels=labels)

    def entering_at(self, entry: Any) -> "Record":
        """With the ages at which the units came under observation. Had they failed sooner, they would be unknown."""
        if entry is None:
            return self
        entry = column_of("entry", entry, len(self.lower))
        self._check_times("entry", entry)
        self.refuse(entry < 0, "entry {} is negative. It is the age at which watching began.", entry)
        if not entry.any():
            return self
        self.refuse(self.is_negative, "a negative value cannot go with late entries, where 0 means no late entry.")
        early = self.is_between & (self.lower == 0)
        late = np.where(early, entry >= self.upper, entry > self.lower)
        message = "entry {} comes after the unit's time, {}. An entry is the age at which watching began."
        self.refuse(late, message, entry, np.where(early, self.upper, self.lower))
        return dataclasses.replace(self, lower=np.where(early, entry, self.lower), entry=entry)

    def truncated_at(self, right_truncation: Any) -> "Record":
        """A unit that was last seen running, and is on record, has failed by its truncation age."""
        if right_truncation is None or np.all(
            (right_truncation := column_of("right_truncation", right_truncation, len(self.lower))) == np.inf
        ):
            return self
        self.refuse(
            np.isnan(right_truncation), "right_truncation is missing. Give inf for a unit that had no such limit."
        )
        self.refuse(
            (self.lower > right_truncation) | ((self.lower == right_truncation) & ~self.is_exact),
            "the unit lived to {}, but had to fail by {} to be on record. Correct one, or give "
            "--right-truncation none.",
            self.lower,
            right_truncation,
        )
        entry = np.zeros(len(right_truncation)) if self.entry is None else self.entry
        self.refuse(
            (entry == right_truncation) & (entry != 0), "the entry and the right truncation are both {}.", entry
        )
        return dataclasses.replace(
            self, upper=np.minimum(self.upper, right_truncation), entry=entry, right_truncation=right_truncation
        )

    def with_causes(self, column: Any) -> "Record":
        """Those of units still running are passed over."""
        if column is None:
            return self
        if np.shape(column) != self.lower.shape:
            raise InputError(f"cause has {np.size(column)} values for {len(self.lower)} rows. Give one for each row.")
        cause, causes = masks_of(column, ~self.is_running & (self.count > 0))
        return dataclasses.replace(self, cause=cause, causes=causes)

    def without_causes(self) -> "Record":
        return dataclasses.replace(self, cause=None, causes=())

    def with_covariates(self, columns: Any) -> "Record":
        if columns is None:
            return self
        missing = "{} is missing. Fill it in, or delete the row: none is dropped unasked."
        covariates = covariates_of(columns, len(self.lower))
        for name, values in covariates.values.items():
            called = name.replace("{", "{{").replace("}", "}}")
            self.refuse(np.isnan(values), missing.format(called))
            self.refuse(np.isinf(values), f"{called} is {{}}. It must be a finite number.", values)
        return dataclasses.replace(self, covariates=covariates)

    def _check_times(self, name: str, time: np.ndarray) -> None:
        self.refuse(~np.isfinite(time), f"{name} is {{}}. It must be a finite number.", time)

    def refuse(self, wrong: np.ndarray, message: str, *columns: np.ndarray) -> None:
        """Raise for the first wrong row, with its values from `columns` filled into the message."""
        if wrong.any():
            row = int(np.argmax(wrong))
            place = f"row {row + 1}" if self.lines is None else f"{self.line_word} {self.lines[row]}"
            raise InputError(f"{place}: " + message.format(*(f"{values[row]:.12g}" for values in columns)))

    @property
    def is_exact(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def is_running(self) -> np.ndarray:
        return self.upper == np.inf

    @property
    def is_between(self) -> np.ndarray:
        return ~self.is_exact & ~self.is_running

    @property
    def is_negative(self) -> np.ndarray:
        """Rows with a limit below 0, which only a family on the real line can have."""
        return ((self.lower < 0) & np.isfinite(self.lower)) | (self.upper < 0)

    @property
    def units(self) -> int:
        return int(self.count.sum())

    @property
    def is_ranked(self) -> bool:
        """Whether the order of events is known: no row of a group begins or ends inside one of its intervals."""
        if self.entry is not None or self.usage:
            return False
        for group in np.unique(self.group):
            own = self.take(self.group == group)
            times, between = np.unique(np.append(own.lower, own.upper)), own.take(own.is_between)
            if (np.searchsorted(times, between.upper) - np.searchsorted(times, between.lower) > 1).any():
                return False
        return True

    def take(self, rows: np.ndarray) -> "Record":
        columns = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        covariates = self.covariates and self.covariates.mapped(lambda x: x[rows])
        return dataclasses.replace(self, **columns, covariates=covariates)

    @staticmethod
    def joined(parts: "Sequence[Record]") -> "Record":
        """Put the rows of records that have the same columns, and no covariates, one after another."""
        names = [name for name, values in vars(parts[0]).items() if isinstance(values, np.ndarray)]
        columns: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return dataclasses.replace(parts[0], **columns)

    def ungrouped(self) -> "Record":
        return dataclasses.replace(self, group=np.zeros_like(self.group), labels=())

    def in_order(self) -> "Record":
        return self.take(np.lexsort((self.upper, self.lower, self.group)))

    def with_zeros_below(self, limit: Any) -> "Record":
        """Read each failure at time 0 as a failure before `limit`."""
        limit = positive_number("the limit for failures at time 0", limit)
        return dataclasses.replace(self, upper=np.where(self.upper == 0, limit, self.upper))

    def warnings_about_labels(self) -> list[str]:
        alike = collections.defaultdict(list)
        for name, labels in (
            ("", self.labels),
            ("the cause", self.causes),
            *(self.covariates.labels if self.covariates else ()),
        ):
            for label in labels:
                alike[name, gist(label)].append(repr(label))
        return [
            f"the {f'values of {name}' if name else 'groups'} {' and '.join(labels)} differ only in letter case, "
            "spacing, punctuation or spelling, and were kept apart. If they are one group, give them one label."
            for (name, _), labels in alike.items()
            if len(labels) > 1
        ]

    def refuse_negatives(self, family: str) -> None:
        wrong, value = self.is_negative & (self.count > 0), np.where(self.upper < 0, self.upper, self.lower)
        self.refuse(
            wrong & (value != _JUST_BELOW_ZERO),
            f"time {{}} is negative, and the {family} family has only positive lives. Measure times from the start of "
            "the test, or fit a family on the real line: normal, logistic or smallest-extreme-value.",
            value,
        )

    def refuse_zeros(self, family: str) -> None:
        self.refuse(
            (self.upper == 0) & (self.count > 0),
            f'a failure at time 0 leaves the {family} family without a likelihood. If it means "too early to '
            'measure", give the smallest time that could have been measured: --zero-below T (zero_below=T in Python).',
        )
