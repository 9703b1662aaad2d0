"""Independent answers: SciPy's distributions, and life tests run unit by unit in plain Python."""

import numpy as np
from scipy import stats

import jaxcens as jc

# One member of each family, with a median near 1, and the same distribution in SciPy.
MEMBERS = {
    "weibull": (jc.Weibull(1.7, 1.2), lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "exponential": (jc.Exponential(1.3), lambda scale: stats.expon(scale=scale)),
    "rayleigh": (jc.Rayleigh(0.8), lambda scale: stats.rayleigh(scale=scale)),
}

# Thresholds are placed so that each stopping case is common.
SCHEMES = [
    jc.Complete(20),
    jc.Type1(20, t=1.1),
    jc.Type2(20, r=12),
    jc.Hybrid1(20, r=12, t=1.1),
    jc.Hybrid2(20, r=12, t=1.1),
    jc.GeneralizedHybrid1(20, k=10, r=13, t=1.1),
    jc.GeneralizedHybrid2(20, r=12, t1=1.0, t2=1.3),
    jc.UnifiedHybrid(20, k=11, r=13, t1=1.05, t2=1.2),
    jc.Hybrid1(20, r=15, t=1.1, skip=3),
    jc.UnifiedHybrid(20, k=11, r=13, t1=1.05, t2=1.2, skip=2),
    jc.MultiplyType2(20, ranks=[2, 3, 4, 8, 9, 13, 16]),
    jc.JointType2([12, 8], r=15),
]


def values_of(dist):
    return np.array([float(getattr(dist, name)) for name in dist.parameters])


def in_scipy(dist):
    return MEMBERS[dist.name][1](*values_of(dist))


def scipy_loglik(frozen, record):
    exact, between = record.is_exact, record.is_between
    terms = np.where(exact, frozen.logpdf(record.lower), frozen.logsf(record.lower))
    lower, upper = record.lower[between], record.upper[between]
    terms[between] = np.log(np.where(lower == 0, frozen.cdf(upper), frozen.sf(lower) - frozen.sf(upper)))
    return float(record.count @ terms)


def stopping_time(scheme, x):
    """The table of schemes, word for word, with x(i) the i-th failure time."""
    s = scheme
    return {
        "complete": lambda: x(s.n),
        "type1": lambda: s.t,
        "type2": lambda: x(s.r),
        "hybrid1": lambda: min(x(s.r), s.t),
        "hybrid2": lambda: max(x(s.r), s.t),
        "generalized-hybrid1": lambda: max(x(s.k), min(x(s.r), s.t)),
        "generalized-hybrid2": lambda: min(max(x(s.r), s.t1), s.t2),
        "unified-hybrid": lambda: max(x(s.k), min(max(x(s.r), s.t1), s.t2)),
        "multiply-type2": lambda: x(s.ranks[-1]),
        "joint-type2": lambda: x(s.r),
    }[scheme.name]()


def groups_of(scheme):
    return (
        np.repeat(np.arange(len(scheme.sizes)), scheme.sizes) if hasattr(scheme, "sizes") else np.zeros(scheme.n, int)
    )


def run_test(scheme, lifetimes):
    """Each unit's (lower, upper, group), and the stopping time."""
    order = np.argsort(lifetimes)
    times = lifetimes[order]
    stop = stopping_time(scheme, lambda i: times[i - 1])
    failed = int((times <= stop).sum())
    timed = [i for i in range(getattr(scheme, "skip", 0), failed) if i + 1 in getattr(scheme, "ranks", [i + 1])]
    units = []
    for i, group in enumerate(groups_of(scheme)[order]):
        if i >= failed:
            units.append((stop, np.inf, group))
        else:
            lower = max((times[j] for j in timed if j <= i), default=0.0)
            units.append((lower, min((times[j] for j in timed if j >= i), default=stop), group))
    return np.array(units), stop


def plain_sample(scheme, lifetimes):
    """The same test as a Sample that no scheme of jaxcens has touched."""
    lower, upper, group = run_test(scheme, lifetimes)[0].T
    return jc.Sample.from_intervals(lower, upper, group=group.astype(int) + 1 if hasattr(scheme, "sizes") else None)


def units_of(sample):
    """A sample as one sorted (lower, upper, group) row for each unit."""
    record = sample.to_record()
    return np.repeat(np.column_stack([record.lower, record.upper, record.group]), record.count.astype(int), axis=0)


def assert_within_errors(found, expected, error, limit=4.5):
    assert np.all(np.abs(np.asarray(found) - expected) <= limit * np.asarray(error) + 1e-9), (found, expected, error)
