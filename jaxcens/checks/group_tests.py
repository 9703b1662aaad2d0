"""Tests, without any model, of whether groups of units or fleets of systems differ."""

from typing import Any

import numpy as np

from jaxcens.checks.nonparametric import self_consistent
from jaxcens.checks.turnbull_errors import scores_of_groups
from jaxcens.data.curves import count_before, failures_and_risks
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_windows
from jaxcens.numerics.special import chi_square_tail
from jaxcens.support.tables import p_text

MOST_GROUPS = 100
SIGNIFICANT = 0.05
# With fewer expected failures than this in a group, or fewer systems, the chi-square distribution is a rough guide.
_FEW = 5


def _log_rank(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's failures less those expected, and the variance of that (Mantel 1966)."""
    time, failed, running = failures_and_risks(record)

    def at_risk(own: Record) -> np.ndarray:
        entered = own.units if own.entry is None else count_before(own.entry, own.count, time)
        return np.maximum(entered - count_before(own.lower, own.count, time), 0)  # type: ignore[no-any-return]

    share = np.array([at_risk(record.take(record.group == g)) for g in range(len(record.labels))]) / running
    spread = failed * (running - failed) / np.maximum(running - 1, 1)
    observed = np.bincount(record.group, record.count * record.is_exact, len(share))
    return observed - share @ failed, np.diag(share @ spread) - (share * spread) @ share.T


def _of_fleets(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return each fleet's repairs less those expected, with a variance from the differences between the systems.

    That holds however a system's repairs depend on each other (Lawless and Nadeau 1995).
    """
    (windows, owner), done = in_windows(record), record.take(~record.is_running)
    (start, end, *_, group), (ages, step) = histories_of(windows), np.unique(done.upper, return_inverse=True)
    systems, is_in = np.unique(owner), np.eye(len(record.labels))
    watched = np.array([count_before(start, x, ages) - count_before(end, x, ages) for x in is_in[:, group]]).T
    total = np.maximum(watched.sum(1, keepdims=True), 1)
    share, rise = watched / total, np.bincount(step, done.count)[:, None] / total
    joins, leaves = (np.searchsorted(ages, x, "right") for x in (start, end))
    expected, of_shares = (np.cumsum(np.vstack([0 * x[:1], x]), 0) for x in (rise, share * rise))
    scores = np.zeros((len(systems), len(is_in)))
    np.add.at(
        scores,
        np.searchsorted(systems, np.asarray(done.system)),
        done.count[:, None] * (is_in[done.group] - share[step]),
    )
    own = is_in[group] * (expected[leaves] - expected[joins]) - (of_shares[leaves] - of_shares[joins])
    np.subtract.at(scores, np.searchsorted(systems, owner), own)
    return scores.sum(0), scores.T @ scores


def group_test(record: Record) -> dict[str, Any] | None:
    """Test that all groups have one curve. None if the data do not allow that.

    `excess` is each group's failures or repairs beyond those that one curve would lead one to expect.
    """
    groups = len(record.labels)
    if not 1 < groups <= MOST_GROUPS or record.is_running.all():
        return None
    if record.system is not None:
        sizes = np.bincount(histories_of(record).group, minlength=groups)
        if not np.all(record.system) or sizes.min() < 2:
            return None
        name, (excess, variance) = "robust score", _of_fleets(record)
    elif record.is_between.any():
        name, (excess, variance) = "log-rank score", scores_of_groups(record, self_consistent(record))
    else:
        name, (excess, variance) = "log-rank", _log_rank(record)
    if not np.isfinite(variance).all():
        return None
    observed = np.bincount(record.group, record.count * ~record.is_running, groups)
    spreads, axes = np.linalg.eigh(variance[1:, 1:])
    if not (kept := spreads > 1e-7 * max(spreads.max(), 1e-3)).any():
        return None
    statistic = float(((excess[1:] @ axes[:, kept]) ** 2 / spreads[kept]).sum())
    return {
        "name": name,
        "statistic": statistic,
        "degrees_of_freedom": int(kept.sum()),
        "p_value": chi_square_tail(statistic, int(kept.sum())),
        "excess": dict(zip(record.labels, excess.tolist(), strict=True)),
        "ratio": dict(zip(record.labels, (observed / np.maximum(observed - excess, 1e-9)).tolist(), strict=True)),
        "is_rough": bool((observed - excess).min() < _FEW or (record.system is not None and sizes.min() < _FEW)),
    }


def verdict(test: dict[str, Any], is_of_repairs: bool) -> str:
    """Say which group lasts the longest, or that the data cannot tell."""
    best, *_, worst = sorted(test["ratio"], key=test["ratio"].get)
    evidence, is_pair = f"({test['name']} test, {p_text(test['p_value'])})", len(test["ratio"]) == 2
    if test["p_value"] >= SIGNIFICANT:
        what = "needs fewer repairs" if is_of_repairs else "lasts longer"
        return f"The data cannot tell {f'whether {best} or {worst}' if is_pair else 'which group'} {what} {evidence}."
    if is_pair:
        return f"{best} {'needs fewer repairs' if is_of_repairs else 'lasts longer'} than {worst} {evidence}."
    ranks = "needs the fewest repairs, and {} the most" if is_of_repairs else "lasts longest, and {} fails soonest"
    return f"The groups differ {evidence}. In these data {best} {ranks.format(worst)}."
