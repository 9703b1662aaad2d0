"""The information in Turnbull's curve, from which come its limits and a test between groups."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcens.checks.nonparametric import Curve
from jaxcens.data.record import Record

# The variance is solved for at no more steps than this, and interpolated between them.
_MOST_SOLVED = 400


class Information(NamedTuple):
    """A row's chance is (S[first] - S[last]) / S[entered], where S is 1, then the curve's steps, and then 0.

    `places` has those three for each row, and `free` the places in S that were estimated. `solve` applies the inverse
    of the observed information in them.
    """

    survival: np.ndarray
    places: np.ndarray
    free: np.ndarray
    solve: Any

    @classmethod
    def of(cls, record: Record, curve: Curve) -> "Information":
        from scipy import sparse
        from scipy.sparse.linalg import splu

        survival = np.concatenate([[1], np.where(curve.survival > 1e-9, curve.survival, 0), [0]])
        first = np.searchsorted(curve.time, record.lower, "right") - record.is_exact
        last = np.where(record.is_running, len(survival) - 1, np.searchsorted(curve.time, record.upper, "right"))
        entered = 0 * first if record.entry is None else np.searchsorted(curve.time, record.entry, "right")
        entered = np.minimum(entered, first)
        own = record.count / np.maximum(survival[first] - survival[last], 1e-12) ** 2
        values = np.concatenate([own, own, -own, -own, -record.count / np.maximum(survival[entered], 1e-12) ** 2])
        rows, columns = (np.concatenate([first, last, *x, entered]) for x in ((first, last), (last, first)))
        free = np.flatnonzero(survival > 0)[1:]
        matrix = sparse.csc_array((values, (rows, columns)), (len(survival),) * 2)[free][:, free]
        try:
            solve = splu(matrix.tocsc()).solve if len(free) else np.asarray
        except RuntimeError:  # late entries can leave a step undetermined
            solve = lambda x: x * np.nan  # noqa: E731
        return cls(survival, np.array([first, last, entered]), free, solve)


@np.errstate(all="ignore")
def with_limits(record: Record, curve: Curve, level: float) -> Curve:
    """Add pointwise limits on the log(-log) scale. Where all units share their inspections, they are Greenwood's."""
    information = Information.of(record, curve)
    if not (size := len(information.free)):
        return curve
    chosen = np.unique(np.linspace(0, size - 1, _MOST_SOLVED).round().astype(int))
    own = information.survival[1 + chosen]
    variance = np.concatenate(
        [
            information.solve(1.0 * (np.arange(size)[:, None] == some))[some, np.arange(len(some))]
            for some in np.array_split(chosen, -(-len(chosen) // 50))
        ]
    )
    spread = np.interp(np.arange(len(curve.time)), chosen, np.sqrt(variance) / (own * np.log(own)), right=np.nan)
    z = NormalDist().inv_cdf((1 + level) / 2)
    return curve._replace(lower=curve.survival ** np.exp(-z * spread), upper=curve.survival ** np.exp(z * spread))


def scores_of_groups(record: Record, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Return the score for a factor on each group's hazard at the pooled curve, and its variance (Finkelstein 1986)."""
    information, groups = Information.of(record, curve), len(record.labels)
    before, after, at_entry = np.maximum(information.survival[information.places], 1e-300)
    chance, (a, b, e) = np.maximum(before - after, 1e-12), np.log([before, after, at_entry])
    own = (before * a - after * b) / chance
    curvature = (before * a * (1 + a) - after * b * (1 + b)) / chance - own**2 - e
    crossed = np.zeros((len(information.survival), groups))
    for place, slope in zip(
        information.places, ((1 + a - own) / chance, (own - 1 - b) / chance, -1 / at_entry), strict=True
    ):
        np.add.at(crossed, (place, record.group), record.count * slope)
    crossed = crossed[information.free]
    score, diagonal = (np.bincount(record.group, record.count * x, groups) for x in (own - e, -curvature))
    return score, np.diag(diagonal) - crossed.T @ information.solve(crossed)
