"""Each kind of family with each quantity and each prediction, against SciPy's integrals and plain simulation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr
from scipy import integrate, optimize, stats

import jaxcens as jc
from jaxcens.quantities.names import quantity_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")


class InverseGaussian(jc.Family):
    """Far from its data this formula gives no number."""

    shape = jc.positive()
    scale = jc.positive()

    def log_survival(self, t):
        root, x = jnp.sqrt(self.shape * self.scale / t), t / self.scale
        late = log_ndtr(root * (1 - x))
        return late + jnp.log1p(-jnp.exp(2 * self.shape + log_ndtr(-root * (1 + x)) - late))


class Reference(NamedTuple):
    """SciPy's `parts`, mixed by their `weights` or, without any, competing."""

    parts: list
    weights: list | None = None

    def sf(self, t):
        if self.weights is None:
            return np.prod([part.sf(t) for part in self.parts], axis=0)
        return 1 - sum(self.weights) + sum(w * part.sf(t) for w, part in zip(self.weights, self.parts, strict=True))

    def pdf(self, t):
        if self.weights is None:
            return sum(x.pdf(t) * Reference([y for y in self.parts if y is not x]).sf(t) for x in self.parts)
        return sum(w * part.pdf(t) for w, part in zip(self.weights, self.parts, strict=True))

    @property
    def marks(self):
        shares = np.geomspace(1e-15, 0.5, 25)
        found = np.concatenate([[*part.ppf(shares), *part.isf(shares)] for part in self.parts])
        return found[found < 1e6]  # beyond that, SciPy's search for an inverse Gaussian's quantile has failed

    def integral(self, function, beyond=-np.inf, also=()):
        edges = np.unique(np.maximum([*self.marks, *also], beyond))
        nodes, weights = np.polynomial.legendre.leggauss(60)
        half = np.diff(edges)[:, None] / 2
        times = edges[:-1, None] + half * (nodes + 1)
        with np.errstate(all="ignore"):
            return np.nansum(half * weights * function(times) * self.pdf(times))


def weibull(shape, scale, threshold=0):
    return stats.weibull_min(shape, threshold, scale)


# For each kind: its name, the values of a member, and SciPy's version for any values.
KINDS = {
    "plain": ("gamma", [2.5, 3.0], lambda a, b: Reference([stats.gamma(a, scale=b)])),
    "threshold": ("weibull3", [2.2, 4.0, 1.5], lambda *x: Reference([weibull(*x)])),
    "ending": ("kumaraswamy", [1.0, 2.5], lambda a, b: Reference([Kumaraswamy(a=0, b=1)(a, b)])),
    "mixture": (
        "mixture(weibull,weibull)",
        [0.6, 3.0, 5.0, 9.0, 400.0],
        lambda w, *x: Reference([weibull(*x[:2]), weibull(*x[2:])], [w, 1 - w]),
    ),
    "limited": ("limited(weibull)", [0.6, 2.5, 4.0], lambda w, *x: Reference([weibull(*x)], [w])),
    "competing": (
        "competing(a=weibull,b=weibull)",
        [0.7, 30.0, 14.0, 9.0],
        lambda *x: Reference([weibull(*x[:2]), weibull(*x[2:])]),
    ),
    "own": (InverseGaussian, [3.0, 5.0], lambda a, b: Reference([stats.invgauss(1 / a, scale=a * b)])),
}


class Kumaraswamy(stats.rv_continuous):
    def _sf(self, t, p, q):
        return (1 - t**p) ** q

    def _pdf(self, t, p, q):
        return p * q * t ** (p - 1) * (1 - t**p) ** (q - 1)

    def _ppf(self, share, p, q):
        return (-np.expm1(np.log1p(-share) / q)) ** (1 / p)

    def _isf(self, share, p, q):
        return (1 - share ** (1 / q)) ** (1 / p)


def member(kind):
    name, values, reference = KINDS[kind]
    return jc.families.as_family(name), np.array(values), reference


def time_at(reference, share):
    if reference.sf(end := reference.marks.max()) > 1 - share:
        return np.inf
    return optimize.brentq(lambda t: 1 - reference.sf(t) - share, 0, end, xtol=1e-13, maxiter=500)


def expected_quantities(reference, other, age):
    found = {
        f"reliability({age})": reference.sf(age),
        f"hazard({age})": reference.pdf(age) / reference.sf(age),
        "quantile(0.1)": time_at(reference, 0.1),
        "acceleration": time_at(reference, 0.5) / time_at(other, 0.5),
        "outlives": other.integral(reference.sf, also=reference.marks),
    }
    integrals = "mean", "cv", "entropy", f"residual-life({age})", f"performance-index({age})"
    if time_at(reference, 0.99) == np.inf:
        return found | dict.fromkeys(integrals, np.nan)
    mean = reference.integral(lambda t: t)
    deviation = reference.integral(lambda t: (t - mean) ** 2) ** 0.5
    entropy = reference.integral(lambda t: -np.log(reference.pdf(t)))
    further = reference.integral(lambda t: t - age, age) / reference.sf(age)
    return found | dict(
        zip(integrals, (mean, deviation / mean, entropy, further, (mean - age) / deviation), strict=True)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_quantity_and_its_slope(kind, x64):
    family, values, reference = member(kind)
    other = values * np.random.default_rng(1).uniform(0.85, 1.3, len(values))
    age, way = round(time_at(reference(*values), 0.4), 2), values * np.random.default_rng(2).normal(size=len(values))
    below, expected, above = (
        expected_quantities(reference(*(values + step * way)), reference(*other), age) for step in (-1e-5, 0, 1e-5)
    )

    def quantities(values):
        one, two = (
            family.from_unchecked(**dict(zip(family.parameters, x[:, None], strict=True))) for x in (values, other)
        )
        asked = {name: quantity_of(name, family)[0] for name in expected}
        return {
            name: x.range.from_link(x.compared(one, two)) if name in ("outlives", "acceleration") else x.value(one)
            for name, x in asked.items()
        }

    found, slopes = jax.jit(lambda x: jax.jvp(quantities, (x,), (way,)))(values)
    for name, value in expected.items():
        if np.isnan(value):
            assert not np.isfinite(found[name]), name
            continue
        assert found[name] == pytest.approx(value, rel=1e-7), name
        assert slopes[name] == pytest.approx((above[name] - below[name]) / 2e-5, rel=1e-4, abs=1e-6), name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_prediction(kind):
    """With 200 units the fit is close enough to the truth that calibrated limits are nearly those of the fit itself."""
    family, values, reference = member(kind)
    truth = reference(*values)
    stop, by = time_at(truth, 0.55 if kind != "mixture" else 0.9), time_at(truth, 0.56 if kind != "mixture" else 0.91)
    with jax.enable_x64(True):
        sample = jc.simulate(3, family(*values), jc.Type1(200, stop))
        running = 200 - int(sample.failures)
    fit = jc.fit(family, sample, interval="none")
    fitted = reference(*fit.distribution.parameter_values.values())

    def failed_by(time):
        return 1 - fitted.sf(time) / fitted.sf(stop)

    second, count, new = jc.predict(fit, failure=2, by=by, level=0.8, resamples=499).rows
    futures = np.random.default_rng(0).binomial(running, failed_by(by), 20_000)
    for key, share in (("lower", 0.1), ("median", 0.5), ("upper", 0.9)):
        assert stats.binom.sf(1, running, failed_by(second[key])) == pytest.approx(
            share, abs=3 * (share * (1 - share) / 499) ** 0.5 + 0.02
        )
        assert count[key] == pytest.approx(np.quantile(futures, share), abs=1.5)
        if time_at(fitted, share) == np.inf:
            assert (new[key], new["never"]) == (None, [key])
        else:
            assert 1 - fitted.sf(new[key]) == pytest.approx(share, abs=0.025)
    periods = [row["mean"] for row in jc.predict(fit, periods=2, resamples=199).rows[1::2]]
    expected = [running * failed_by(stop + k) for k in (1, 2)]
    assert periods == pytest.approx(expected, rel=0.1, abs=3 * (expected[1] / 199) ** 0.5)


@pytest.mark.parametrize("method", ["mle", pytest.param("nuts(500,300,2)", marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_a_limited_population_whose_weak_units_have_all_failed(method):
    times = np.r_[weibull(2, 10).ppf((np.arange(40) + 0.5) / 40), np.full(760, 60.0)]
    prior = None if method == "mle" else {"shape": "gamma(4,2)", "scale": "gamma(4,0.4)"}
    fit = jc.fit("limited(weibull)", jc.Sample.from_times(times, times < 60), method, prior=prior)
    prediction = jc.predict(fit, by=1000, resamples=999)
    first, count, new = prediction.rows
    assert (count["median"], count["upper"], first["never"]) == (0, 0, ["median", "lower", "upper"])
    assert (new["lower"], new["never"]) == (pytest.approx(weibull(2, 10).median(), rel=0.15), ["median", "upper"])
    assert "never" in str(prediction)


def test_outlives_between_very_different_members(x64):
    for a, b in ((0.6, 9.0), (9.0, 0.6)):
        one, other = (jc.Weibull3(np.array([x]), np.array([4.0]), np.array([y])) for x, y in ((a, 1.0), (b, 2.5)))
        quantity = quantity_of("outlives", jc.Weibull3)[0]
        found = jax.jit(lambda x, y, q=quantity: q.range.from_link(q.compared(x, y)))(one, other)
        expected = integrate.quad(lambda p, a=a, b=b: weibull(a, 4, 1).sf(weibull(b, 4, 2.5).ppf(p)), 0, 1, limit=500)
        assert found == pytest.approx(expected[0], rel=1e-6)
