"""Exact Weibull posteriors with NumPy and SciPy alone."""

import numpy as np
from scipy import interpolate, optimize, special, stats

from jaxcens.data.sample import record_of


class Conjugate:
    """Right-censored data, shape ~ Gamma(a, b) and rate ~ Gamma(c, d): a dense sum over shapes of gamma laws."""

    def __init__(self, sample, a, b, c, d):
        record = record_of(sample)
        log_times, failed = np.log(record.lower), record.count * record.is_exact
        self.log_shape = np.linspace(-14, 5, 19_001)
        self.shape, self.strength = np.exp(self.log_shape), failed.sum() + c
        self.log_exposure = special.logsumexp(np.outer(self.shape, log_times), b=record.count, axis=1)
        self.log_exposure = np.logaddexp(self.log_exposure, np.log(d)) if d else self.log_exposure
        log_weight = (failed.sum() + a) * self.log_shape + self.shape * (failed @ log_times - b)
        self.weight = special.softmax(log_weight - self.strength * self.log_exposure)
        self.shape_cdf = interpolate.CubicSpline(self.log_shape, self.weight / 1e-3).antiderivative()

    def cdf(self, quantity, x):
        """At the log of the quantity. `reliability(1)` is exp(-rate)."""
        if quantity == "shape":
            return self.shape_cdf(np.clip(x, -14, 5))
        log_rate = {"rate": x, "scale": -self.shape * x, "quantile(0.1)": np.log(-np.log(0.9)) - self.shape * x}[
            quantity
        ]
        below = self.weight @ special.gammainc(self.strength, np.exp(np.minimum(log_rate + self.log_exposure, 700)))
        return below if quantity == "rate" else 1 - below

    def quantile(self, quantity, p):
        return np.exp(optimize.brentq(lambda x: self.cdf(quantity, x) - p, -700, 700, xtol=1e-12))

    def hpd(self, quantity, level=0.95):
        def ends(split):
            below = (1 - level) * special.expit(split)
            return self.quantile(quantity, below), self.quantile(quantity, below + level)

        return ends(optimize.minimize_scalar(lambda s: np.diff(ends(s))[0], bounds=(-14, 6), options={"xatol": 1e-4}).x)

    def rate_moment(self, power):
        log_ratio = special.gammaln(self.strength + power) - special.gammaln(self.strength)
        return self.weight @ np.exp(log_ratio - power * self.log_exposure)


def dense_grid(sample, log_prior, shapes, scales):
    """Any data and prior, by the midpoint rule on a box: shapes, scales and their weights."""
    edges = [np.linspace(*limits, 801) for limits in (shapes, scales)]
    shape, scale = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    law, total, record = stats.weibull_min(shape, scale=scale), log_prior(shape, scale), record_of(sample)
    with np.errstate(divide="ignore"):
        for lower, upper, count in zip(record.lower, record.upper, record.count, strict=True):
            total = total + count * (law.logpdf(lower) if lower == upper else np.log(law.sf(lower) - law.sf(upper)))
    return shape, scale, special.softmax(total)
