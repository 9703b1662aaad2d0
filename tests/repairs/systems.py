"""Repairable systems, one repair at a time in plain Python, as an oracle."""

import numpy as np
from scipy import stats

AFTER = {
    "minimal": lambda q, v, x: v + x,
    "perfect": lambda q, v, x: 0.0,
    "kijima1": lambda q, v, x: v + q * x,
    "kijima2": lambda q, v, x: q * (v + x),
}


def history(rng, repair, end, shape=2.0, scale=10.0, q=0.4):
    ages, age, virtual = [], 0.0, 0.0
    while True:
        gap = scale * ((virtual / scale) ** shape + rng.exponential()) ** (1 / shape) - virtual
        if (age := age + gap) > end:
            return ages
        ages.append(age)
        virtual = AFTER[repair](q, virtual, gap)


def fleet(repair, systems=25, seed=0):
    """Shuffled rows. One system has no repair, and each third record stops at its last repair."""
    rng, rows = np.random.default_rng(seed), [("idle", 0.5, 0)]
    for i, end in enumerate(rng.uniform(30, 60, systems)):
        rows += [(f"s{i}", age, 1) for age in history(rng, repair, end)] + [(f"s{i}", end, 0)] * bool(i % 3)
    system, time, status = zip(*(rows[i] for i in rng.permutation(len(rows))), strict=True)
    return {"system": np.array(system), "time": np.array(time), "status": np.array(status)}


def loglik(table, repair, shape, scale, q=0.0):
    """`scale` may have a value for each row."""
    total, scale = 0.0, np.broadcast_to(scale, table["time"].shape)
    for system in set(table["system"]):
        rows, before, virtual = np.flatnonzero(table["system"] == system), 0.0, 0.0
        law = stats.weibull_min(shape, scale=scale[rows[0]])
        for row in rows[np.argsort(table["time"][rows])]:
            gap, before = table["time"][row] - before, table["time"][row]
            total += (law.logpdf if table["status"][row] else law.logsf)(virtual + gap) - law.logsf(virtual)
            virtual = AFTER[repair](q, virtual, gap)
    return total
