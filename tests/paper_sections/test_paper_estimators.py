import jax.numpy as jnp
import numpy as np
import pytest
from oracles import MEMBERS, in_scipy
from scipy import integrate, optimize, special, stats

import jaxcens as jc
from jaxcens.quantities.names import quantity_of

TIMES = np.array([0.19, 0.31, 0.47, 0.52, 0.78, 0.96, 1.31, 1.9])
REMOVALS = np.array([2, 0, 0, 3, 0, 1, 0, 2])
SAMPLE = jc.ProgressiveType2(removals=REMOVALS).observe(TIMES)
PRIOR = {"shape": "gamma(2,1)", "scale": "gamma(3,2)"}


def log_posterior(x):
    dist = stats.weibull_min(x[0], scale=x[1])
    prior = stats.gamma.logpdf(x[0], 2) + stats.gamma.logpdf(x[1], 3, scale=0.5)
    return dist.logpdf(TIMES).sum() + REMOVALS @ dist.logsf(TIMES) + prior


def laplace(function):
    peak = optimize.minimize(
        lambda x: -function(x), [1.5, 1.3], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}
    ).x
    steps = 1e-3 * np.eye(2)
    curvature = [
        [sum(a * b * function(peak + a * u + b * v) for a in (1, -1) for b in (1, -1)) / 4e-6 for u in steps]
        for v in steps
    ]
    return function(peak) - np.log(np.linalg.det(curvature)) / 2


def mean_of(log_function):
    return np.exp(laplace(lambda x: log_posterior(x) + log_function(x)) - laplace(log_posterior))


def test_tierney_kadane_against_scipy():
    plain = jc.fit("weibull", SAMPLE, "tierney-kadane", prior=PRIOR, quantities=["reliability(0.5)"]).to_dict()[
        "estimates"
    ]
    assert plain["scale"]["value"] == pytest.approx(mean_of(lambda x: np.log(x[1])), rel=1e-5)
    assert plain["reliability(0.5)"]["value"] == pytest.approx(mean_of(lambda x: -((0.5 / x[1]) ** x[0])), rel=1e-5)
    linex = jc.fit("weibull", SAMPLE, "tierney-kadane", prior=PRIOR, loss="linex(2)")
    assert linex.estimate("shape") == pytest.approx(-np.log(mean_of(lambda x: -2 * x[0])) / 2, rel=1e-5)


@pytest.mark.exhaustive
def test_tierney_kadane_gives_the_mean_of_a_quantity_that_can_be_negative():
    prior = {"mu": "normal(0,1)", "sigma": "gamma(3,3)"}
    near, exact = (jc.fit("lognormal", SAMPLE, method, prior=prior) for method in ("tierney-kadane", "quadrature"))
    assert near.estimate("mu") == pytest.approx(exact.estimate("mu"), abs=0.03 * exact.se("mu"))


@pytest.mark.parametrize("form", ["plain", "weighted"])
def test_least_squares_against_scipy(form):
    running = 16 - np.cumsum(np.append(0, REMOVALS[:-1] + 1))
    mean, square = np.cumprod(running / (running + 1)), np.cumprod(running / (running + 2))
    spread = np.sqrt(square - mean**2) if form == "weighted" else 1
    best = optimize.least_squares(
        lambda x: (stats.weibull_min.sf(TIMES, x[0], scale=x[1]) - mean) / spread,
        [1, 1],
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    )
    for unit in (1, 1e6):
        fit = jc.fit("weibull", SAMPLE.scheme.observe(TIMES * unit), f"least-squares({form})", interval="none")
        assert [fit.estimate("shape"), fit.estimate("scale") / unit] == pytest.approx(best.x, rel=1e-6)
    with pytest.raises(jc.NoEstimateError):
        jc.fit("weibull", jc.Type1(5, 3).observe([1]), f"least-squares({form})", interval="none")


def test_weighted_least_squares_is_the_same_in_a_study():
    truth, scheme, method = jc.Weibull(1.5, 1.0), jc.Type2(12, 8), "least-squares(weighted)"
    row = jc.study(truth=truth, schemes=[scheme], estimators=[method], replicates=20, seed=3).rows[0]
    assert row["mean"] == pytest.approx(
        jc.fit("weibull", jc.simulate(3, truth, scheme, 20), method).estimate("shape").mean(), rel=1e-5
    )


def test_balanced_losses_against_the_conjugate_posterior():
    failures, exposure = len(TIMES), TIMES @ (REMOVALS + 1)
    a, b, mle = 2 + failures, 1 + exposure, failures / exposure
    expected = {
        "balanced-squared(0.3)": 0.3 * mle + 0.7 * a / b,
        "balanced-linex(2,0.3)": -np.log(0.3 * np.exp(-2 * mle) + 0.7 * (b / (b + 2)) ** a) / 2,
    }
    for loss, value in expected.items():
        fit = jc.fit("exponential", SAMPLE, "quadrature", prior={"rate": "gamma(2,1)"}, loss=loss)
        assert fit.estimate("rate") == pytest.approx(value, rel=1e-7)


def value_of(text, dist):
    return float(quantity_of(text, type(dist))[0].value(dist))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.exhaustive] * (x not in ("weibull", "loglogistic", "normal", "gompertz")))
        for x in MEMBERS
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning", "ignore:overflow")
def test_quantities_against_scipy(name, x64):
    dist = MEMBERS[name][0]
    other = in_scipy(dist)
    edges = other.ppf([0, 1e-6, 0.01, 0.3, 0.7, *(1 - 0.1 ** np.arange(2, 10)), 1])

    def expected(function, start=-np.inf):
        parts = zip(np.maximum(edges[:-1], start), np.maximum(edges[1:], start), strict=True)
        return sum(
            integrate.quad(lambda t: function(t) * p if (p := other.pdf(t)) > 0 else 0, a, b)[0] for a, b in parts
        )

    mean, age = expected(lambda t: t), float(other.ppf(0.6))
    sd = np.sqrt(expected(lambda t: (t - mean) ** 2))
    assert value_of("entropy", dist) == pytest.approx(-expected(other.logpdf), abs=2e-6)
    # The Lomax's tail is too heavy for SciPy's quadrature.
    left = (dist.scale + age) / (dist.shape - 1) if name == "lomax" else expected(lambda t: t - age, age) / 0.4
    assert value_of(f"residual-life({age})", dist) == pytest.approx(left, rel=1e-5)
    if np.isfinite(value_of("cv", dist)):
        assert [value_of("cv", dist), value_of("performance-index(0.2)", dist)] == pytest.approx(
            [sd / mean, (mean - 0.2) / sd], rel=1e-4
        )
    else:  # the tail is that of a power of at most 2
        far = other.ppf([1 - 1e-6, 1 - 1e-8])
        assert np.log(100) / np.log(far[1] / far[0]) < 2.1


class OwnLomax(jc.Family):
    shape = jc.positive()

    def cumulative_hazard(self, t):
        return self.shape * jnp.log1p(t)

    def quantile(self, p):
        return (1 - p) ** (-1 / self.shape) - 1


def test_a_heavy_tail_is_seen_through_a_users_quantile_function(x64):
    assert value_of("cv", OwnLomax(2.5)) == pytest.approx(np.sqrt(5), rel=1e-4)
    assert value_of("cv", OwnLomax(1.9)) == value_of("mean", OwnLomax(0.95)) == np.inf


def test_a_quantity_that_does_not_exist_says_so():
    fit = jc.fit(
        "loglogistic", [0.1, 0.5, 1, 3, 20], quantities=["cv", "performance-index(1)", "entropy"], interval="wald"
    )
    entries = fit.to_dict()["estimates"]
    assert all(
        "finite variance" in entries[name]["note"] and entries[name]["value"] is None
        for name in ("cv", "performance-index(1)")
    )
    assert entries["entropy"]["value"] == pytest.approx(
        2 + np.log(entries["scale"]["value"] / entries["shape"]["value"])
    )
    with pytest.raises(jc.NoEstimateError, match="does not exist for the fitted"):
        fit.estimate("cv")


def test_an_own_quantity_from_a_file_has_a_posterior_mean_where_the_built_in_one_has(tmp_path):
    (path := tmp_path / "own.py").write_text(
        "import jax.numpy as jnp\n"
        f"def h(d): return {-special.digamma(1)} * (1 - 1 / d.shape) + jnp.log(d.scale / d.shape) + 1\n"
        "def scale(d): return d.scale\n"
    )
    asked = ["entropy", f"{path}:h", f"{path}:scale"]
    found = jc.fit(
        "weibull", SAMPLE, "quadrature", prior={"shape": "gamma(2,1)", "rate": "gamma(2,1)"}, quantities=asked
    ).to_dict()["estimates"]
    for key in ("value", "lower", "upper"):
        assert found[asked[1]][key] == pytest.approx(found["entropy"][key], abs=1e-6)
    assert found[asked[2]]["value"] is found["scale"]["value"] is None
