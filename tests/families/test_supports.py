"""Families whose support ends, and estimates that lie on its edge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcens as jc
from jaxcens.numerics.roots import rising_root

FAILURES, N = np.array([2.3, 2.9, 3.4, 4.8, 5.1, 7.7]), 10
SAMPLE = jc.Type2(N, len(FAILURES)).observe(FAILURES)
LIVES = np.append(FAILURES, [FAILURES[-1]] * (N - len(FAILURES)))
SCALE = (LIVES - FAILURES[0]).sum() / len(FAILURES)


class Undeclared(jc.Family):
    a = jc.positive()
    b = jc.positive()

    def log_survival(self, t):
        return jnp.log((1 - t**self.a) ** self.b)


class LateUndeclared(jc.Family):
    alpha = jc.positive()
    k = jc.positive()

    def cumulative_hazard(self, t):
        return self.alpha * jnp.log(t / self.k)


class OwnPareto(LateUndeclared):
    def support(self):
        return self.k, jnp.inf


class Power(jc.Family):
    c = jc.positive()
    end = jc.positive()

    def support(self):
        return 0, self.end

    def log_survival(self, t):
        return jnp.log1p(-((t / self.end) ** self.c))


class Gumbel(jc.Family):
    mu = jc.real()
    sigma = jc.positive()

    def support(self):
        return -jnp.inf, jnp.inf

    def log_survival(self, t):
        return jnp.log(-jnp.expm1(-jnp.exp((self.mu - t) / self.sigma)))


def test_a_root_finder_never_takes_nan_for_a_side(x64):
    def root(function, start):
        return float(rising_root(lambda _, x: function(x), 100.0, None, jnp.asarray(start)))

    for start in (-9.0, 0.5, 7.0):
        assert root(lambda x: -jnp.log(2 - x) - jnp.log(4.0), start) == pytest.approx(1.75, rel=1e-12)
    assert np.isnan(root(lambda x: jnp.where(x < 1, x - 3, jnp.nan), 0.0))
    assert np.isnan(root(lambda x: x * jnp.nan, 0.0))


@pytest.mark.parametrize("b", [0.4, 2.0])
def test_an_end_that_is_not_declared_is_handled(b, x64):
    """With b = 2 the formula gives numbers beyond 1 too."""
    dist, p = Undeclared(1.5, b), np.array([1e-6, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(dist.quantile(p), stats.beta.ppf(p, 1, b) ** (1 / 1.5), rtol=1e-8)
    assert dist.mean() == pytest.approx(b * special.beta(1 + 1 / 1.5, b), rel=1e-8)


def test_an_end_that_is_not_declared_never_gives_a_number():
    fit = jc.fit(Undeclared, [0.2, 0.3, 0.5, 0.7], fix={"b": 2}, interval="wald")
    with pytest.raises(jc.NoEstimateError, match="support"):
        fit.estimate("reliability(1.1)")
    assert "support(self)" in jc.check_family(LateUndeclared).findings["survival starts at 1"]


@pytest.mark.exhaustive
def test_an_edge_that_is_not_declared_is_refused_with_the_cure():
    with pytest.raises(jc.NoEstimateError, match=r"support\(self\)"):
        jc.fit(LateUndeclared, SAMPLE)


@pytest.mark.exhaustive
def test_a_declared_support_confines_the_formulas(x64):
    dist, frozen, t = OwnPareto(2.0, 3.0), stats.pareto(2, scale=3), np.array([0.0, 1.0, 3.0, 5.0])
    np.testing.assert_allclose(dist.reliability(t), frozen.sf(t))
    np.testing.assert_allclose(dist.log_density(t), frozen.logpdf(t))
    assert dist.mean() == pytest.approx(6)
    assert Power(2.0, 3.0).reliability(jnp.array([1.5, 3.0, 4.0])).tolist() == pytest.approx([0.75, 0, 0])
    for family in (OwnPareto, Power, jc.Kumaraswamy, jc.Pareto, jc.Exponential2):
        assert (check := jc.check_family(family)), check


def test_data_outside_a_fixed_support_are_bad_input():
    with pytest.raises(jc.InputError, match=r"time 2\.3 lies outside .* from 0 to 1"):
        jc.fit(jc.Kumaraswamy, SAMPLE)
    with pytest.raises(jc.InputError, match=r"time 2\.3 lies outside .* from 2\.5"):
        jc.fit(jc.Pareto, SAMPLE, fix={"scale": 2.5})


@pytest.mark.parametrize(("family", "fix"), [(jc.Exponential2, None), (jc.Weibull3, {"shape": 1})])
@pytest.mark.slow
def test_the_threshold_is_found_on_the_first_failure(family, fix):
    fit = jc.fit(family, SAMPLE, fix=fix)
    assert (fit.estimate("threshold"), fit.estimate("scale")) == pytest.approx((FAILURES[0], SCALE), rel=1e-12)
    assert fit.to_dict()["on_edge"] == ["threshold"]
    assert "edge of the support" in str(fit)
    assert fit.se("scale") == pytest.approx(SCALE / len(FAILURES) ** 0.5)
    assert np.isnan([fit.se("threshold"), fit.se("median"), fit.covariance[-1, -1]]).all()
    # The likelihood ratio of an end is a chi-square with 2 degrees of freedom, all on one side.
    lower = FAILURES[0] - len(FAILURES) * SCALE / N * np.expm1(stats.chi2.isf(0.025, 2) / (2 * len(FAILURES)))
    assert fit.interval("threshold") == pytest.approx((lower, FAILURES[0]), rel=1e-6)
    assert np.isnan(fit.interval("threshold", "wald")).all()


@pytest.mark.exhaustive
def test_calibrated_limits_on_the_edge_are_the_exact_ones():
    """n (first failure - threshold) / scale, over the scale's unbiased estimate, is F(2, 2r - 2)."""
    r, limits = len(FAILURES), jc.fit(jc.Exponential2, SAMPLE, interval="calibrated").interval("threshold")
    shares = stats.f.sf(N * (FAILURES[0] - np.array(limits)) / (SCALE * r / (r - 1)), 2, 2 * r - 2)
    assert shares == pytest.approx([0.025, 0.975], abs=4.5 * (0.025 * 0.975 / 9999) ** 0.5)


def test_a_users_edges_at_either_end(x64):
    fit = jc.fit(OwnPareto, SAMPLE, interval="wald")
    assert fit.estimate("k") == pytest.approx(FAILURES[0], rel=1e-12)
    assert fit.estimate("alpha") == pytest.approx(len(FAILURES) / np.log(LIVES / FAILURES[0]).sum())
    fit = jc.fit(Power, FAILURES, interval="wald")
    assert fit.estimate("end") == pytest.approx(FAILURES[-1], rel=1e-12)
    assert fit.estimate("c") == pytest.approx(-1 / np.log(FAILURES / FAILURES[-1]).mean(), rel=1e-6)


def test_an_end_is_interior_where_the_first_failures_were_not_timed():
    sample = jc.Type2(N, 8, skip=2).observe(FAILURES)
    fit = jc.fit(jc.Exponential2, sample, interval="wald")

    def loss(x):
        frozen = stats.expon(*x)
        return -(2 * frozen.logcdf(FAILURES[0]) + frozen.logpdf(FAILURES).sum() + 2 * frozen.logsf(FAILURES[-1]))

    best = optimize.minimize(loss, [1, 3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}).x
    assert [fit.estimate("threshold"), fit.estimate("scale")] == pytest.approx(best, rel=1e-6)
    assert fit.to_dict()["on_edge"] == []


def test_an_infinite_density_at_the_edge_has_no_mle():
    with pytest.raises(jc.NoEstimateError) as refusal:
        jc.fit(jc.Weibull3, SAMPLE, fix={"shape": 0.7})
    assert refusal.value.status == "unbounded"


@pytest.mark.exhaustive
def test_an_estimate_on_the_edge_is_differentiable_in_the_data(x64):
    def estimates(times):
        return jnp.stack(jax.tree.leaves(jc.mle(jc.Exponential2, jc.Sample.from_times(times)).distribution))

    first = np.eye(len(FAILURES))[0]
    np.testing.assert_allclose(jax.jacfwd(estimates)(FAILURES), [1 / len(FAILURES) - first, first], atol=1e-9)


def test_an_abrupt_end_has_no_fisher_information(x64):
    information = jc.expected_information(jc.Exponential2(2.0, 1.0), jc.Type2(20, 12))
    assert information[0, 0] == pytest.approx(12 / 4)
    assert np.isnan(information[1]).all()


@pytest.mark.parametrize("method", ["quadrature", pytest.param("nuts", marks=pytest.mark.exhaustive)])
def test_a_posterior_with_its_mode_on_the_edge(method):
    """With flat priors, the threshold's distance below the first failure is a Lomax."""
    r, fit = len(FAILURES), jc.fit(jc.Exponential2, SAMPLE, method)
    gap = stats.lomax(r - 1, scale=r * SCALE / N)
    tolerance = 2e-4 if method == "quadrature" else 4.5 * gap.std() / 1000**0.5
    assert fit.estimate("threshold") == pytest.approx(FAILURES[0] - gap.mean(), abs=tolerance)
    assert gap.cdf(FAILURES[0] - np.array(fit.interval("threshold"))) == pytest.approx(
        [0.975, 0.025], abs=tolerance / 5
    )


@pytest.mark.exhaustive
def test_a_pareto_posterior_under_a_bounded_prior():
    fit = jc.fit(jc.Pareto, SAMPLE, "quadrature", prior={"shape": "gamma(2,2)", "scale": "uniform(1,5)"})

    def mass(power):
        return integrate.quad(lambda k: k**power * (2 + np.log(LIVES / k).sum()) ** -8.0, 1, FAILURES[0], epsabs=0)[0]

    assert fit.estimate("scale") == pytest.approx(mass(1) / mass(0), rel=1e-4)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_users_family_on_the_real_line(unit):
    values = unit * (FAILURES - 4)
    fit, (mu, sigma) = jc.fit(Gumbel, values, interval="wald"), stats.gumbel_r.fit(values)
    expected = [mu, sigma, stats.gumbel_r.ppf(0.1, mu, sigma)]
    assert [fit.estimate(name) for name in ("mu", "sigma", "quantile(0.1)")] == pytest.approx(expected, rel=1e-7)
