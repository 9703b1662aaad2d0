"""Independent answers: SciPy's distributions, and life tests run unit by unit in plain Python."""

import mpmath as mp
import numpy as np
from scipy import special, stats

import jaxcens as jc
from jaxcens.data.sample import record_of


def through(law, inverse, slope, forward, end=np.inf):
    """The distribution of a life whose image under a rising function, `forward`, has a known `law`."""

    class Transformed(stats.rv_continuous):
        def _logpdf(self, t):
            return law.logpdf(forward(t)) + np.log(slope(t))

        def _pdf(self, t):
            return np.exp(self._logpdf(t))

        def _cdf(self, t):
            return law.cdf(forward(t))

        def _sf(self, t):
            return law.sf(forward(t))

        def _ppf(self, share):
            return inverse(law.ppf(share))

    return Transformed(a=0, b=end)()


def root_of(law, power, end=np.inf):
    return through(law, lambda x: x ** (1 / power), lambda t: power * t ** (power - 1), lambda t: t**power, end)


class Lindley(stats.rv_continuous):
    """An exponential with the weight theta, and a gamma of shape 2 with the weight 1."""

    def _pdf(self, t, theta):
        return (theta * stats.expon.pdf(theta * t) + stats.gamma.pdf(theta * t, 2)) * theta / (1 + theta)

    def _cdf(self, t, theta):
        return (theta * stats.expon.cdf(theta * t) + stats.gamma.cdf(theta * t, 2)) / (1 + theta)

    def _sf(self, t, theta):
        return (theta * stats.expon.sf(theta * t) + stats.gamma.sf(theta * t, 2)) / (1 + theta)

    def _ppf(self, share, theta):
        t = -(1 + theta + special.lambertw((1 + theta) * (share - 1) * np.exp(-1 - theta), -1).real) / theta
        return np.where(share < 0.5, t - (self._cdf(t, theta) - share) / self._pdf(t, theta), t)  # W cancels near 0


def nadarajah_haghighi(shape, scale):
    forward, inverse = lambda t: shape * np.log1p(t / scale), lambda x: scale * np.expm1(x / shape)
    return through(stats.gompertz(1), inverse, lambda t: shape / (scale + t), forward)


def flexible_weibull(rate, delay):
    inverse = lambda z: (z + np.sqrt(z**2 + 4 * rate * delay)) / (2 * rate)
    return through(stats.gumbel_l(), inverse, lambda t: rate + delay / t**2, lambda t: rate * t - delay / t)


# One member of each family, with a median near 1, and the same distribution in SciPy.
MEMBERS = {
    "weibull": (jc.Weibull(1.7, 1.2), lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "exponential": (jc.Exponential(1.3), lambda scale: stats.expon(scale=scale)),
    "rayleigh": (jc.Rayleigh(0.8), lambda scale: stats.rayleigh(scale=scale)),
    "lognormal": (jc.Lognormal(0.05, 0.7), lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "loglogistic": (jc.Loglogistic(2.6, 1.05), lambda shape, scale: stats.fisk(shape, scale=scale)),
    "gamma": (jc.Gamma(2.4, 0.5), lambda shape, scale: stats.gamma(shape, scale=scale)),
    "inverse-weibull": (jc.InverseWeibull(2.2, 0.8), lambda shape, scale: stats.invweibull(shape, scale=scale)),
    "generalized-exponential": (jc.GeneralizedExponential(2.5, 0.7), lambda a, s: stats.exponweib(a, 1, scale=s)),
    "half-logistic": (jc.HalfLogistic(0.9), lambda scale: stats.halflogistic(scale=scale)),
    "lomax": (jc.Lomax(1.3, 1.2), lambda shape, scale: stats.lomax(shape, scale=scale)),
    "gompertz": (jc.Gompertz(0.2, 0.7), lambda shape, scale: stats.gompertz(shape, scale=scale)),
    "log-linear": (jc.LogLinear(-1.0, 1.3), lambda a, b: stats.gompertz(np.exp(a) / b, scale=1 / b)),
    "normal": (jc.Normal(1.05, 0.15), stats.norm),
    "logistic": (jc.Logistic(1.05, 0.06), stats.logistic),
    "smallest-extreme-value": (jc.SmallestExtremeValue(1.1, 0.06), stats.gumbel_l),
    "burr12": (jc.Burr12(3.0, 0.9, 0.95), lambda shape, power, scale: stats.burr12(shape, power, scale=scale)),
    "exponentiated-weibull": (jc.ExponentiatedWeibull(1.3, 1.8, 0.9), lambda c, a, s: stats.exponweib(a, c, scale=s)),
    "generalized-gamma": (jc.GeneralizedGamma(1.3, 1.8, 0.75), lambda c, a, s: stats.gengamma(a, c, scale=s)),
    "weibull3": (jc.Weibull3(2.8, 0.9, 0.2), lambda shape, scale, start: stats.weibull_min(shape, start, scale)),
    "kumaraswamy": (jc.Kumaraswamy(2.0, 0.9), lambda a, b: root_of(stats.beta(1, b), a, end=1)),
    "pareto": (jc.Pareto(2.5, 0.8), lambda shape, scale: stats.pareto(shape, scale=scale)),
    "exponential2": (jc.Exponential2(0.9, 0.4), lambda scale, start: stats.expon(start, scale)),
    "chen": (jc.Chen(0.4, 0.8), lambda level, shape: root_of(stats.gompertz(level), shape)),
    "flexible-weibull": (jc.FlexibleWeibull(0.6, 1.0), flexible_weibull),
    "lindley": (jc.Lindley(1.1), Lindley(a=0)),
    "power-lindley": (jc.PowerLindley(1.4, 1.1), lambda shape, theta: root_of(Lindley(a=0)(theta), shape)),
    "nadarajah-haghighi": (jc.NadarajahHaghighi(0.4, 0.35), nadarajah_haghighi),
    "birnbaum-saunders": (jc.BirnbaumSaunders(0.6, 1.05), lambda shape, scale: stats.fatiguelife(shape, scale=scale)),
}


def log_upper_gamma(a, x):
    return (
        mp.log(mp.gammainc(a, x, mp.inf, regularized=True))
        if x > a
        else mp.log1p(-mp.gammainc(a, 0, x, regularized=True))
    )


def log_normal_tail(z):
    return mp.log(mp.ncdf(-z)) if z > 0 else mp.log1p(-mp.ncdf(z))


def log_one_less(log_p):
    return mp.log(-mp.expm1(log_p)) if log_p > -1 else mp.log1p(-mp.exp(log_p))


# The same families in mpmath, for their far tails.
LOG_SURVIVAL = {
    "weibull": lambda t, a, s: -((t / s) ** a),
    "exponential": lambda t, s: -t / s,
    "rayleigh": lambda t, s: -(t**2) / (2 * s**2),
    "lognormal": lambda t, mu, sigma: log_normal_tail((mp.log(t) - mu) / sigma),
    "loglogistic": lambda t, a, s: -mp.log1p((t / s) ** a),
    "gamma": lambda t, a, s: log_upper_gamma(a, t / s),
    "inverse-weibull": lambda t, a, s: log_one_less(-((t / s) ** -a)),
    "generalized-exponential": lambda t, a, s: log_one_less(a * log_one_less(-t / s)),
    "half-logistic": lambda t, s: -mp.log1p(mp.expm1(t / s) / 2),
    "lomax": lambda t, a, s: -a * mp.log1p(t / s),
    "gompertz": lambda t, a, s: -a * mp.expm1(t / s),
    "log-linear": lambda t, a, b: -mp.exp(a) * mp.expm1(b * t) / b,
    "normal": lambda t, mu, sigma: log_normal_tail((t - mu) / sigma),
    "logistic": lambda t, mu, sigma: -mp.log1p(mp.exp((t - mu) / sigma)),
    "smallest-extreme-value": lambda t, mu, sigma: -mp.exp((t - mu) / sigma),
    "burr12": lambda t, a, p, s: -p * mp.log1p((t / s) ** a),
    "exponentiated-weibull": lambda t, a, p, s: log_one_less(p * log_one_less(-((t / s) ** a))),
    "generalized-gamma": lambda t, a, p, s: log_upper_gamma(p, (t / s) ** a),
    "weibull3": lambda t, a, s, start: -(((t - start) / s) ** a),
    "kumaraswamy": lambda t, a, b: b * mp.log1p(-(t**a)),
    "pareto": lambda t, a, s: a * mp.log(s / t),
    "exponential2": lambda t, s, start: (start - t) / s,
    "chen": lambda t, level, a: -level * mp.expm1(t**a),
    "flexible-weibull": lambda t, rate, delay: -mp.exp(rate * t - delay / t),
    "lindley": lambda t, theta: mp.log1p(theta * t / (1 + theta)) - theta * t,
    "power-lindley": lambda t, a, theta: mp.log1p(theta * t**a / (1 + theta)) - theta * t**a,
    "nadarajah-haghighi": lambda t, a, s: 1 - (1 + t / s) ** a,
    "birnbaum-saunders": lambda t, a, s: log_normal_tail((mp.sqrt(t / s) - mp.sqrt(s / t)) / a),
}


def exact_log_survival(dist, t):
    lowest, highest = map(float, dist.support())
    if not lowest < t < highest:
        return mp.mpf(0) if t <= lowest else -mp.inf
    return LOG_SURVIVAL[dist.name](mp.mpf(t), *map(mp.mpf, map(float, values_of(dist))))


@mp.workdps(60)
def far_times(dist, dtype=np.float64):
    """From a log-cdf of -1e4 to a log-survival of -1e4, as far as such times can be told from the ends."""
    (lowest, highest), eps = map(float, dist.support()), float(np.finfo(dtype).eps) ** (1 / 3)
    largest = float(np.finfo(dtype).max) ** 0.25
    to_time = np.sinh if dist.traits.real_line else np.exp
    first = lowest * (1 + eps) if lowest > 0 else -largest if lowest < 0 else 1 / largest
    ends = [(np.arcsinh if dist.traits.real_line else np.log)(x) for x in (first, min(highest * (1 - eps), largest))]
    times = []
    for hazard in (*[mp.exp(-1e4), 1e-200] * (dtype == np.float64), 1e-30, 1e-8, 0.01, 1, 30, 1e3, 1e4):
        low, high = ends
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if -exact_log_survival(dist, to_time(middle)) < hazard else (low, middle)
        times.append(to_time(low))
    return np.unique(np.array(times, dtype)).astype(float)


@mp.workdps(120)
def log_probs_in_mpmath(dist, lower, upper):
    def one(a, b):
        step = mp.mpf(10) ** -40 * abs(a) if a == b else 1
        before, after = exact_log_survival(dist, mp.mpf(a)), exact_log_survival(dist, mp.mpf(b) + step * (a == b))
        return before if after == -mp.inf else before + log_one_less(after - before) - mp.log(step)

    return np.array([float(one(a, b)) for a, b in zip(lower, upper, strict=True)])


# Thresholds are placed so that each stopping case is common.
CUTTING = [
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
REMOVALS = [2, 0, 0, 1, 0, 0, 2, 0, 0, 0, 0, 3]
PROGRESSIVE = [
    jc.ProgressiveType2(20, REMOVALS),
    jc.ProgressiveHybrid1(20, REMOVALS, t=1.3),
    jc.ProgressiveHybrid2(20, REMOVALS, t=1.3),
    jc.AdaptiveProgressiveType1(20, REMOVALS, t=1.3),
    jc.AdaptiveProgressiveType2(20, REMOVALS, t=0.9),
    jc.GeneralizedProgressiveHybrid(20, 9, REMOVALS, t=1.15),
    jc.GeneralizedProgressiveHybrid2(20, REMOVALS, t1=1.2, t2=1.5),
    jc.UnifiedProgressiveHybrid(20, 9, REMOVALS, t1=1.1, t2=1.25),
    jc.ImprovedAdaptiveProgressive(20, REMOVALS, t1=0.9, t2=1.3),
    jc.BinomialRemovals(20, 12, p=0.2),
    jc.ProgressiveFirstFailure(10, 2, [1, 0, 0, 0, 0, 0, 0, 1]),
    jc.ProgressiveType1Interval(20, [0.9, 1.0, 1.1, 1.5], shares=[0.25, 0, 0.25]),
    jc.ProgressiveType1Interval(20, [0.9, 1.05, 1.5], removals=[2, 5]),
    jc.JointProgressiveType2([12, 8], REMOVALS),
    jc.RandomCensoring(20, "uniform(0.5,2.5)"),
]
IN_SETS = [
    jc.UnifiedProgressiveHybrid(10, 5, "2,0*4,2", t1=1.0, t2=1.2, group_size=2),
    jc.ProgressiveHybrid2(10, "2,0*4,2", t=1.6, group_size=2),
    jc.ImprovedAdaptiveProgressive(10, "even", t1=0.8, t2=1.1, m=6, group_size=2),
    jc.BinomialRemovals(10, 6, p=0.3, group_size=2),
]
SCHEMES = CUTTING + PROGRESSIVE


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
    return np.repeat(np.arange(len(scheme.sizes)), scheme.sizes) if hasattr(scheme, "sizes") else np.zeros(20, int)


def _waits_until(scheme, failures, m):
    """When a test that has seen so many failures stops, unless another comes first."""
    kind, terms = scheme.name, scheme.term_values
    if kind == "adaptive-progressive-type1":
        return scheme.t
    if kind in ("generalized-progressive-hybrid", "unified-progressive-hybrid") and failures < scheme.k:
        return np.inf
    if failures < m:
        return (
            terms["t"] if kind in ("progressive-hybrid1", "generalized-progressive-hybrid") else terms.get("t2", np.inf)
        )
    return terms.get("t1", terms.get("t")) if kind.endswith("hybrid2") or kind.startswith("unified") else 0.0


def run_progressive(scheme, lifetimes, rng):
    """Watch the units fail one by one, and withdraw others at random."""
    now, kind, failures = 0.0, scheme.name, 0
    m = scheme.m or len(scheme.removals)
    size = scheme.k if kind == "progressive-first-failure" else getattr(scheme, "group_size", 1)
    pause = getattr(scheme, "t1" if kind.startswith("improved") else "t") if "adaptive" in kind else np.inf
    sets, fate = [list(range(i, i + size)) for i in range(0, 20, size)], {}
    while True:
        first = min((unit for one in sets for unit in one), key=lifetimes.__getitem__, default=None)
        if first is None or lifetimes[first] > _waits_until(scheme, failures, m):
            break
        now, failures = lifetimes[first], failures + 1
        leaving = [one for one in sets if first in one]
        sets.remove(leaving[0])
        if failures < m and now <= pause:
            spare = len(sets) - (m - failures)
            for _ in range(rng.binomial(spare, scheme.p) if scheme.m else scheme.removals[failures - 1]):
                leaving.append(sets.pop(rng.integers(len(sets))))
        fate |= {unit: (now, now if unit == first else np.inf) for one in leaving for unit in one}
    stop = max(now, _waits_until(scheme, failures, m))
    return [fate.get(unit, (stop, np.inf)) for unit in range(20)], stop


def run_inspections(scheme, lifetimes, rng):
    running, fate, before = list(range(20)), {}, 0.0
    for i, time in enumerate(scheme.times):
        fate |= {unit: (before, time) for unit in running if lifetimes[unit] <= time}
        running = list(rng.permutation([unit for unit in running if unit not in fate]))
        quota = (
            20
            if time == scheme.times[-1]
            else scheme.removals[i]
            if scheme.removals
            else int(scheme.shares[i] * len(running))
        )
        fate |= dict.fromkeys(running[:quota], (time, np.inf))
        running, before = running[quota:], time
    return [fate[unit] for unit in range(20)], before


def run_random(scheme, lifetimes, rng):
    limits = rng.uniform(0.5, 2.5, 20)
    return [(x, x) if x <= c else (c, np.inf) for x, c in zip(lifetimes, limits, strict=True)], np.minimum(
        lifetimes, limits
    ).max()


def run_test(scheme, lifetimes, rng=None):
    """Each unit's (lower, upper, group), and the stopping time."""
    if scheme in PROGRESSIVE + IN_SETS:
        run = (
            run_inspections
            if hasattr(scheme, "times")
            else run_random
            if hasattr(scheme, "censor")
            else run_progressive
        )
        units, stop = run(scheme, lifetimes, rng)
        return np.column_stack([units, groups_of(scheme)]), stop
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


def plain_sample(scheme, lifetimes, rng=None):
    """The same test as a Sample that no scheme of jaxcens has touched."""
    lower, upper, group = run_test(scheme, lifetimes, rng)[0].T
    return jc.Sample.from_intervals(lower, upper, group=group.astype(int) + 1 if hasattr(scheme, "sizes") else None)


def units_of(sample):
    """A sample as one sorted (lower, upper, group) row for each unit."""
    record = record_of(sample)
    return np.repeat(np.column_stack([record.lower, record.upper, record.group]), record.count.astype(int), axis=0)


def assert_within_errors(found, expected, error, limit=4.5):
    assert np.all(np.abs(np.asarray(found) - expected) <= limit * np.asarray(error) + 1e-9), (found, expected, error)
