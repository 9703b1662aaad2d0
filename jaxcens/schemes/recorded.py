"""Steps that the schemes share in reading recorded data. On counts, a billion units cost no more than one."""

import dataclasses

import numpy as np

from jaxcens.data.record import Record
from jaxcens.support.errors import InputError

# Times that went through a spreadsheet or through float32 still match.
SAME_TIME = 2e-7


@dataclasses.dataclass(frozen=True)
class Failures:
    """A record's exact failures in order of time, ranked from 1. Ties keep the record's order."""

    rows: Record
    last_rank: np.ndarray

    @classmethod
    def of(cls, record: Record) -> "Failures":
        if record.lines is None:
            record = dataclasses.replace(record, lines=np.arange(1, len(record.count) + 1), line_word="row")
        rows = record.take(record.is_exact & (record.count > 0))
        rows = rows.take(np.argsort(rows.lower, kind="stable"))
        return cls(rows, np.cumsum(rows.count))

    @property
    def total(self) -> int:
        return self.rows.units

    @property
    def times(self) -> np.ndarray:
        return np.repeat(self.rows.lower, self.rows.count.astype(int))

    def time_of(self, rank: int) -> float:
        """Infinite past the last failure."""
        return float(self.rows.lower[np.searchsorted(self.last_rank, rank)]) if rank <= self.total else np.inf

    def count_by(self, time: float) -> int:
        return int(self.rows.count[self.rows.lower <= time].sum())

    def ranked(self, first: int, last: int) -> Record:
        """The failures of ranks `first` to `last`."""
        count = np.minimum(self.last_rank, last) - np.maximum(self.last_rank - self.rows.count, first - 1)
        return dataclasses.replace(self.rows, count=count).take(count > 0)

    def refuse_after(self, seen: int, stop: float, n: int) -> None:
        self.rows.refuse(
            self.last_rank > seen,
            f"the failure at {{}} comes after the test would have stopped, at {stop:.12g}. Give all {n} lifetimes, or "
            "only the failures that were seen; or correct the scheme.",
            self.rows.lower,
        )


def extended(record: Record, *rows: tuple[float, float, float, int]) -> Record:
    """The record with more (lower, upper, count, group) rows, in order; those with no units are left out."""
    columns = (record.lower, record.upper, record.count, record.group)
    lower, upper, count, group = (np.append(old, [row[i] for row in rows]) for i, old in enumerate(columns))
    return Record(lower, upper, count, group.astype(int), record.labels).take(count > 0).in_order()


def is_censored(record: Record) -> bool:
    return bool(record.count[~record.is_exact].any())


def check_size(record: Record, n: int) -> None:
    """A record with censored rows accounts for every unit; one without may leave out those not seen to fail."""
    if record.units > n or (is_censored(record) and record.units < n):
        raise InputError(f"they hold {record.units:,} units, not {n:,}. Correct the counts, or the scheme's size.")


def check_one_group(record: Record) -> None:
    if len(record.labels) > 1:
        raise InputError(
            f"they have {len(record.labels)} groups, and this scheme is for one. Use joint-type2 for groups tested "
            "together, or fit each group on its own."
        )


def check_censored_rows(given: Record, implied: Record) -> None:
    """Each censored unit on record must be censored as the scheme says."""
    unexplained = ~given.is_exact & (given.count > 0)
    expected = implied.take(~implied.is_exact)
    for lower, upper, count, group in zip(expected.lower, expected.upper, expected.count, expected.group, strict=True):
        same_limits = np.isclose(given.lower, lower, SAME_TIME, 0) & np.isclose(given.upper, upper, SAME_TIME, 0)
        matches = unexplained & same_limits & (given.group == group)
        if matches.any() and given.count[matches].sum() != count:
            said = f"{given.count[matches].sum():.0f} units are {_fate(lower, upper)}"
            given.refuse(matches, f"{said}, where the scheme implies {count:.0f}. Correct the counts or the scheme.")
        unexplained &= ~matches
    if unexplained.any():
        row = np.argmax(unexplained)
        fates = dict.fromkeys(map(_fate, expected.lower, expected.upper))
        given.refuse(
            unexplained,
            f"a unit is {_fate(given.lower[row], given.upper[row])}, but the scheme leaves units only "
            f"{' or '.join(fates) or 'as exact failures'}. Correct the row, or fit without a scheme.",
        )


def _fate(lower: float, upper: float) -> str:
    if upper == np.inf:
        return f"still running at {lower:.12g}"
    return f"failed between {lower:.12g} and {upper:.12g}" if lower else f"failed before {upper:.12g}"


def with_causes_of(given: Record, seen: Record) -> Record:
    """Each failure that a scheme saw takes the cause of one on record that it can be. Any other is masked."""
    failed = given.take(~given.is_running).in_order()
    left, rows = failed.count.copy(), []
    for i in np.argsort(~seen.is_exact, kind="stable"):
        wanted, slack = seen.count[i], SAME_TIME * (seen.lower[i] != seen.upper[i])
        inside = (failed.lower >= seen.lower[i] * (1 - slack)) & (failed.upper <= seen.upper[i] * (1 + slack))
        for k in np.flatnonzero(inside & (left > 0) & (failed.group == seen.group[i]) & (seen.upper[i] < np.inf)):
            rows.append((i, taken := min(wanted, left[k]), failed.cause[k]))  # type: ignore[index]
            wanted, left[k] = wanted - taken, left[k] - taken
        rows.append((i, wanted, 0.0))
    places, count, cause = map(np.array, zip(*rows, strict=True))
    return (
        dataclasses.replace(seen.take(places), count=count, cause=cause, causes=given.causes).take(count > 0).in_order()
    )
