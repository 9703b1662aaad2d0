"""A checked table of rows on the host: the form that data take between a file, a scheme and a sample."""

import collections
import dataclasses
import datetime
import math
import re
import unicodedata
from typing import Any

import numpy as np

from jaxcens.data.causes import MOST_CAUSES, possible_causes
from jaxcens.data.covariates import Covariates, require_columns
from jaxcens.support.errors import InputError, positive_number

MAX_COUNT = 10**15
_MISSING_LABELS = ("nan", "<NA>", "NaT")
# A lower limit of 0 means "before upper". Among negative values, one that really is 0 is stored as this.
_JUST_BELOW_ZERO = -1e-30


def _refuse_disguised(name: str, values: Any) -> None:
    """What NumPy would turn into plain numbers without a word."""
    if np.ma.isMaskedArray(values) and values.mask.any():
        row = int(np.argmax(np.ravel(values.mask)))
        raise InputError(f"row {row + 1}: {name} is masked. Give its value, or leave the row out of every column.")
    dtype = getattr(values, "dtype", None)
    kind = getattr(dtype, "kind", {"Dura": "m", "Date": "M", "Time": "m"}.get(str(dtype)[:4]))
    if kind in (None, "O") and (dtype is not None or isinstance(values, list | tuple | np.generic)):
        types = set(map(type, values)) if np.iterable(values) else {type(values)}
        kind = "m" if any(issubclass(t, datetime.timedelta | np.timedelta64) for t in types) else None
        kind = "M" if any(issubclass(t, datetime.date | np.datetime64) for t in types) else kind
    if kind == "m":
        raise InputError(
            f"{name} holds durations, not numbers. Use jc.read, which converts them, or divide them by a unit such as "
            "np.timedelta64(1, 'h')."
        )
    if kind == "M":
        raise InputError(f"{name} holds dates, not numbers. Use jc.read with since= and until=.")
    if kind == "c":
        raise InputError(f"{name} holds complex numbers. Give real ones.")


def _refuse_telling_index(time: Any, failed: Any) -> None:
    """A pandas Series of times whose index holds part of the data."""
    if not hasattr(time, "iloc") or time.ndim != 1 or type(time.index).__name__ == "RangeIndex":
        return
    if time.name in ("count", "proportion"):
        raise InputError("these look like counts, with the times in the index. Give time=s.index and count=s.")
    for level in map(time.index.get_level_values, range(time.index.nlevels)) if failed is True else ():
        codes = {str(value).lower().removesuffix(".0") for value in level.unique()}
        named = re.match("status|state|event|fail|cens|suspen", str(level.name).lower())
        worded = codes <= {"true", "false", "f", "s", "failed", "suspended", "censored", "running"}
        if named or worded or (codes == {"0", "1"} and len(level) > 2):
            raise InputError("the index of the times may hold their status. Give it as failed=, or use jc.read.")


def column_of(name: str, values: Any, length: int | None = None) -> np.ndarray:
    """`values` as one column of floats; a single value is repeated."""
    if type(values).__name__ == "LazyFrame":
        raise InputError(f"{name} must be one column of numbers, not a frame. For a whole frame, use jc.read.")
    _refuse_disguised(name, values)
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        cells = np.array(values, dtype=object).ravel()
        row = next((i for i, cell in enumerate(cells) if not _is_number(cell)), 0)
        raise InputError(f"row {row + 1}: {name} is {cells[row]!r}, which is not a number.") from None
    if array.ndim > 1:
        raise InputError(f"{name} must be one column of numbers, not an array of shape {array.shape}.")
    if length is not None and array.ndim and len(array) != length:
        raise InputError(f"{name} has {len(array)} values for {length} rows. Give one for each row.")
    return np.atleast_1d(array) if length is None else np.broadcast_to(array, length)


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _sorted_labels(labels: set[str]) -> tuple[str, ...]:
    """In numeric order if all are numbers, so that 10 follows 9."""
    numeric = all(_is_number(label) and math.isfinite(float(label)) for label in labels)
    return tuple(sorted(labels, key=lambda label: (float(label) if numeric else 0.0, label)))


def _label(value: Any) -> str:
    missing = value is None or value is np.ma.masked or (not isinstance(value, str) and str(value) in _MISSING_LABELS)
    return "" if missing else str(value)


def _merged_spellings(names: list[str]) -> list[str]:
    """Labels that differ only in Unicode normalisation look the same, so they are one. A lone spelling is kept."""
    forms = {name: unicodedata.normalize("NFC", name) for name in set(names)}
    spellings = collections.Counter(forms.values())
    return [forms[name] if spellings[forms[name]] > 1 else name for name in names]


def _gist(label: str) -> str:
    """A label less what people vary without meaning to. Signs and decimal points are kept."""
    if _is_number(label):
        return repr(float(label))
    letters = unicodedata.normalize("NFKD", label).casefold()
    letters = "".join(char for char in letters if unicodedata.category(char) not in ("Mn", "Cf"))
    return re.sub(r"[\s_]+|(?<=[^\W\d_])[-.](?=\w)", "", letters.strip(" .,;:!'\""))


def covariates_of(columns: Any, length: int) -> Covariates:
    """A column that holds any text is one of labels. What is missing is NaN."""
    values, labels = {}, []
    for name, column in require_columns(columns).items():
        _refuse_disguised(name, column)
        cells = np.asarray(column, None if hasattr(column, "dtype") else object)
        if cells.dtype.kind not in "biuf" and any(isinstance(cell, str) for cell in cells.ravel()):
            texts = _merged_spellings(list(map(_label, cells.ravel())))
            labels.append((name, _sorted_labels(set(texts) - {""})))
            position = {label: i for i, label in enumerate(labels[-1][1])}
            cells = np.reshape([position.get(text, np.nan) for text in texts], cells.shape)
        is_ready = cells.dtype == float and cells.shape == (length,)
        values[name] = cells if is_ready else column_of(name, cells, length)
    return Covariates(values, tuple(labels))


def masks_of(column: Any, failed: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    cells = (int(x) if isinstance(x, float) and x.is_integer() else x for x in np.asarray(column, object))
    texts = _merged_spellings([_label(cell) if counts else "" for cell, counts in zip(cells, failed, strict=True)])
    possible = {text: set(possible_causes(text)) for text in set(texts)}
    causes = _sorted_labels(set().union(*possible.values()))
    if len(causes) > MOST_CAUSES:
        raise InputError(
            f"there are {len(causes)} causes, and at most {MOST_CAUSES} can be fitted. Merge the rare ones."
        )
    masks = {text: sum(2.0 ** causes.index(name) for name in names) for text, names in possible.items()}
    return np.array([masks[text] for text in texts], float), causes


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Row i stands for count[i] units with lifetimes from lower[i] to upper[i]. `lines` are their lines in a file.

    `cause` holds masks over the `causes`. `cutoff` holds the ages by which the units had to fail to be on record; with
    it, there is always an `entry`.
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
    cutoff: np.ndarray | None = None

    @classmethod
    def of_times(cls, time: Any, failed: Any = True, count: Any = 1, group: Any = None) -> "Record":
        _refuse_telling_index(time, failed)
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
        names = _merged_spellings(
            list(map(_label, group if isinstance(group, np.ndarray) else np.asarray(group, object)))
        )
        record.refuse(np.array(names) == "", "the group is missing. Give every row a group.")
        labels = _sorted_labels(set(names))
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

    def truncated_at(self, cutoff: Any) -> "Record":
        """A unit that was last seen running, and is on record, has failed by its cutoff."""
        if cutoff is None or np.all((cutoff := column_of("right_truncation", cutoff, len(self.lower))) == np.inf):
            return self
        self.refuse(np.isnan(cutoff), "right_truncation is missing. Give inf for a unit that had no such limit.")
        self.refuse(
            (self.lower > cutoff) | ((self.lower == cutoff) & ~self.is_exact),
            "the unit lived to {}, but had to fail by {} to be on record. Correct one, or give "
            "--right-truncation none.",
            self.lower,
            cutoff,
        )
        entry = np.zeros(len(cutoff)) if self.entry is None else self.entry
        self.refuse((entry == cutoff) & (entry != 0), "the entry and the right truncation are both {}.", entry)
        return dataclasses.replace(self, upper=np.minimum(self.upper, cutoff), entry=entry, cutoff=cutoff)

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
        if self.entry is not None:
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

    def ungrouped(self) -> "Record":
        return dataclasses.replace(self, group=np.zeros_like(self.group), labels=())

    def in_order(self) -> "Record":
        return self.take(np.lexsort((self.upper, self.lower, self.group)))

    def with_zeros_below(self, limit: Any) -> "Record":
        """Read each failure at time 0 as a failure before `limit`."""
        limit = positive_number("the limit for failures at time 0", limit)
        return dataclasses.replace(self, upper=np.where(self.upper == 0, limit, self.upper))

    def doubts_about_labels(self) -> list[str]:
        alike = collections.defaultdict(list)
        for name, labels in (
            ("", self.labels),
            ("the cause", self.causes),
            *(self.covariates.labels if self.covariates else ()),
        ):
            for label in labels:
                alike[name, _gist(label)].append(repr(label))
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
