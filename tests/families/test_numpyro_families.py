"""Families made from NumPyro's classes, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

import jaxcens as jc

CLASSES = {
    nd.Gamma: ((2.5, 3.0), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    nd.Weibull: ((1.3, 1.7), lambda scale, a: stats.weibull_min(a, scale=scale)),
    nd.StudentT: ((4.0, 1.0, 0.5), stats.t),
    nd.LogNormal: ((0.2, 0.6), lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    nd.InverseGamma: ((3.0, 2.0), lambda a, rate: stats.invgamma(a, scale=rate)),
    nd.Exponential: ((2.0,), lambda rate: stats.expon(scale=1 / rate)),
    nd.Normal: ((1000.0, 2.0), stats.norm),
    nd.Cauchy: ((1.0, 2.0), stats.cauchy),
    nd.Gumbel: ((1.0, 2.0), stats.gumbel_r),
    nd.Logistic: ((1.0, 2.0), stats.logistic),
    nd.Beta: ((2.0, 3.0), stats.beta),
    nd.HalfNormal: ((2.0,), lambda scale: stats.halfnorm(scale=scale)),
    nd.Gompertz: ((0.5, 2.0), lambda c, rate: stats.gompertz(c, scale=1 / rate)),
    nd.Chi2: ((3.0,), stats.chi2),
    nd.Pareto: ((1.5, 3.0), lambda scale, a: stats.pareto(a, scale=scale)),
}


def each_class(quick):
    cases = [pytest.param(x, marks=[] if i < quick else [pytest.mark.exhaustive]) for i, x in enumerate(CLASSES)]
    return pytest.mark.parametrize("cls", cases, ids=lambda cls: cls.__name__)


@each_class(quick=3)
@pytest.mark.slow
def test_both_tails_go_beyond_where_the_cdf_has_digits(cls, x64):
    values, peer = CLASSES[cls]
    dist, peer = jc.from_numpyro(cls)(*values), peer(*values)
    times = np.append(peer.ppf([1e-7, 1e-3, 0.3, 0.5, 0.7]), peer.isf([1e-3, 1e-7, 1e-20]))
    # SciPy 1.14 rounds the Cauchy's far tail to 0.
    tail = np.log(np.arctan2(values[1], times - values[0]) / np.pi) if cls.__name__ == "Cauchy" else peer.logsf(times)
    np.testing.assert_allclose(jc.log_prob(dist, times, False), tail, rtol=1e-7)
    np.testing.assert_allclose(jc.log_prob(dist, times), peer.logpdf(times), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(dist.quantile(np.array([0.1, 0.9])), peer.ppf([0.1, 0.9]), rtol=1e-6)


@each_class(quick=1)
def test_a_fit_is_a_maximum_of_scipys_likelihood(cls):
    values, peer = CLASSES[cls]
    lives, end = peer(*values).rvs(300, random_state=0), peer(*values).ppf(0.8)
    fit = jc.fit(
        family := jc.from_numpyro(cls), jc.Sample.from_times(np.minimum(lives, end), lives < end), interval="wald"
    )
    found = np.array([fit.estimate(name) for name in family.parameters])

    def loglik(values):
        return peer(*values).logpdf(lives[lives < end]).sum() + (lives >= end).sum() * peer(*values).logsf(end)

    assert fit.loglik == pytest.approx(loglik(found * (1 - 1e-12)), abs=1e-4)
    assert all(
        loglik(found * (1 + step)) < fit.loglik
        for step in np.vstack([*[np.eye(len(found))] * 2]) * 1e-3 * np.repeat([[1], [-1]], len(found), 0)
    )


def test_a_study_and_a_comparison_equal_those_of_the_built_in_family():
    family, fields = jc.from_numpyro(nd.Exponential), {"schemes": "type1(n=20,t=1)", "quantities": ["median"]}
    own, built_in = (jc.study(truth=x, replicates=200, **fields).rows[0] for x in (family(2.0), jc.Exponential(0.5)))
    assert (own["mse"], own["coverage"]) == pytest.approx((built_in["mse"], built_in["coverage"]))
    fits = jc.compare(jc.Type2(23, 16).observe(jc.datasets.bearings()), [family, "exponential"], resamples=0).fits
    assert fits["numpyro.Exponential"].loglik == pytest.approx(fits["exponential"].loglik)


class WithoutCdf(nd.Distribution):
    arg_constraints = {"scale": nd.constraints.positive}  # noqa: RUF012
    support = nd.constraints.positive

    def __init__(self, scale, *, validate_args=None):
        self.scale = scale
        super().__init__(np.shape(scale), validate_args=validate_args)


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (WithoutCdf, "has no cdf"),
        (nd.Poisson, "one continuous number"),
        (nd.Dirichlet, "concentration is not one number"),
        (nd.Uniform, "low is not one number with a range of its own"),
        (nd.Gamma(2.0, 1.0), "give the class"),
        ("gamma", "takes a class"),
    ],
)
def test_what_cannot_be_a_family_is_refused_with_the_reason(cls, message):
    with pytest.raises(jc.InputError, match=message):
        jc.from_numpyro(cls)


@pytest.mark.slow
def test_a_quantile_without_a_formula_has_the_derivatives_of_the_built_in_one(x64):
    def derivatives(quantile):
        return np.hstack([np.ravel(f(quantile)(np.array([2.5, 3.0]))) for f in (jax.grad, jax.hessian)])

    own = derivatives(lambda x: jc.from_numpyro(nd.Gamma)(x[0], x[1]).quantile(0.3))
    np.testing.assert_allclose(own, derivatives(lambda x: jc.Gamma(x[0], 1 / x[1]).quantile(0.3)), rtol=1e-5)
