"""Every continuous NumPyro distribution of one number, as a prior, is right or refused."""

import inspect

import numpy as np
import pytest
from numpyro import distributions as d
from numpyro.distributions import transforms
from scipy import integrate, stats

import jaxcens as jc

TIMES = np.array([0.5, 0.9, 1.3, 1.6, 2.2, 3.1])
SAMPLE = jc.Sample.from_times(TIMES)


def between(frozen, low, high):
    return frozen.pdf, low, high


def whole(frozen):
    return between(frozen, *frozen.support())


def affine(base, shift, scale):
    return d.TransformedDistribution(base, transforms.AffineTransform(shift, scale))


# Each makes a prior, beside its density and support by SciPy or by its formula.
RIGHT = {
    "AsymmetricLaplace": (lambda c: c(1.5, 0.7, 1.3), whole(stats.laplace_asymmetric(1.3, 1.5, 0.7))),
    "AsymmetricLaplaceQuantile": (lambda c: c(1.5, 0.4, 0.5), whole(stats.laplace(1.5, 0.8))),
    "Beta": (lambda c: c(2.0, 3.0), whole(stats.beta(2, 3))),
    "BetaProportion": (lambda c: c(0.4, 5.0), whole(stats.beta(2, 3))),
    "Cauchy": (lambda c: c(1.0, 2.0), whole(stats.cauchy(1, 2))),
    "Chi2": (lambda c: c(3.0), whole(stats.chi2(3))),
    "Dagum": (lambda c: c(2.0, 3.0, 1.5), whole(stats.burr(3, 2, scale=1.5))),
    "DoublyTruncatedPowerLaw": (lambda c: c(-2.0, 1.0, 4.0), (lambda x: x**-2.0, 1, 4)),
    "ExpandedDistribution": (lambda c: c(affine(d.Uniform(), 1.0, 0.5), ()), whole(stats.uniform(1, 0.5))),
    "Exponential": (lambda c: c(2.0), whole(stats.expon(scale=0.5))),
    "FoldedDistribution": (lambda c: c(d.Normal(1.0, 2.0)), whole(stats.foldnorm(0.5, scale=2))),
    "Gamma": (lambda c: c(2.0, 3.0), whole(stats.gamma(2, scale=1 / 3))),
    "Gompertz": (lambda c: c(0.5, 0.7), whole(stats.gompertz(0.5, scale=1 / 0.7))),
    "Gumbel": (lambda c: c(1.0, 0.6), whole(stats.gumbel_r(1, 0.6))),
    "HalfCauchy": (lambda c: c(2.0), whole(stats.halfcauchy(scale=2))),
    "HalfNormal": (lambda c: c(2.0), whole(stats.halfnorm(scale=2))),
    "Independent": (lambda c: c(d.Uniform(1.0, 3.0), 0), whole(stats.uniform(1, 2))),
    "InverseGamma": (lambda c: c(3.0, 2.0), whole(stats.invgamma(3, scale=2))),
    "Kumaraswamy": (lambda c: c(2.0, 3.0), (lambda x: x * (1 - x**2) ** 2, 0, 1)),
    "Laplace": (lambda c: c(1.5, 0.8), whole(stats.laplace(1.5, 0.8))),
    "LeftTruncatedDistribution": (lambda c: c(d.Normal(1.0, 2.0), 1.5), between(stats.norm(1, 2), 1.5, np.inf)),
    "LeftTruncatedGamma": (lambda c: c(d.Gamma(2.0, 1.0), 1.5), between(stats.gamma(2), 1.5, np.inf)),
    "Levy": (lambda c: c(1.0, 0.8), whole(stats.levy(1, 0.8))),
    "Logistic": (lambda c: c(1.0, 0.5), whole(stats.logistic(1, 0.5))),
    "LogNormal": (lambda c: c(0.2, 0.5), whole(stats.lognorm(0.5, scale=np.exp(0.2)))),
    "LogUniform": (lambda c: c(0.5, 2.0), whole(stats.loguniform(0.5, 2))),
    "LowerTruncatedPowerLaw": (lambda c: c(-2.5, 1.2), whole(stats.pareto(1.5, scale=1.2))),
    "Normal": (lambda c: c(1.0, 0.5), whole(stats.norm(1, 0.5))),
    "Pareto": (lambda c: c(1.2, 1.5), whole(stats.pareto(1.5, scale=1.2))),
    "RelaxedBernoulli": (lambda c: c(2.0, logits=0.0), (lambda x: x * (1 - x) / (x**2 + (1 - x) ** 2) ** 2, 0, 1)),
    "RelaxedBernoulliLogits": (lambda c: c(2.0, 0.0), (lambda x: x * (1 - x) / (x**2 + (1 - x) ** 2) ** 2, 0, 1)),
    "RightTruncatedDistribution": (lambda c: c(d.Normal(1.0, 2.0), 1.5), between(stats.norm(1, 2), 0, 1.5)),
    "RightTruncatedGamma": (lambda c: c(d.Gamma(2.0, 1.0), 1.5), between(stats.gamma(2), 0, 1.5)),
    "SoftLaplace": (lambda c: c(1.0, 0.5), whole(stats.hypsecant(1, 0.5))),
    "StudentT": (lambda c: c(3.0, 1.0, 0.5), whole(stats.t(3, 1, 0.5))),
    "TransformedDistribution": (lambda _: affine(d.Uniform(0, 1), 1.0, 0.5), whole(stats.uniform(1, 0.5))),
    "TransformedDistribution, falling": (lambda _: affine(d.HalfNormal(), 2.0, -1.0), between(stats.norm(2), 0, 2)),
    "TransformedDistribution, exp": (
        lambda c: c(d.Uniform(0.0, 0.5), transforms.ExpTransform()),
        whole(stats.loguniform(1, np.exp(0.5))),
    ),
    "TruncatedCauchy": (lambda c: c(1.0, 2.0, low=1.0, high=3.0), between(stats.cauchy(1, 2), 1, 3)),
    "TruncatedDistribution": (lambda c: c(d.Logistic(1.0, 2.0), high=2.0), between(stats.logistic(1, 2), 0, 2)),
    "TruncatedGamma": (lambda c: c(2.0, 1.0, low=1.0, high=2.0), between(stats.gamma(2), 1, 2)),
    "TruncatedNormal": (lambda c: c(1.0, 2.0, low=1.5), between(stats.norm(1, 2), 1.5, np.inf)),
    "TwoSidedTruncatedDistribution": (lambda c: c(d.Normal(1.0, 2.0), 1.0, 2.0), between(stats.norm(1, 2), 1, 2)),
    "TwoSidedTruncatedGamma": (lambda c: c(d.Gamma(2.0, 1.0), 1.0, 2.0), between(stats.gamma(2), 1, 2)),
    "Uniform": (lambda c: c(1.0, 3.0), whole(stats.uniform(1, 2))),
    "VonMises": (lambda c: c(1.0, 2.0), between(stats.vonmises(2, 1), 0, np.pi)),
    "Weibull": (lambda c: c(2.0, 3.0), whole(stats.weibull_min(3, scale=2))),
}
QUICK = ("Beta", "TransformedDistribution", "TransformedDistribution, falling", "Weibull")
HALVES = d.Categorical(np.array([0.5, 0.5]))
REFUSED = {
    "Delta": lambda c: c(1.0),
    "HurdleGamma": lambda c: c(0.3, 2.0, 1.0),
    "ImproperUniform": lambda c: c(d.constraints.positive, (), ()),
    "MaskedDistribution": lambda c: c(d.Normal(), False),
    "MixtureGeneral": lambda c: c(HALVES, [d.Normal(1.0), d.Normal(9.0)]),
    "MixtureSameFamily": lambda c: c(HALVES, d.Normal(np.array([1.0, 9.0]))),
    "RightCensoredDistribution": lambda c: c(d.Normal(), True),
    "TransformedDistribution": lambda c: c(d.Normal(), transforms.AbsTransform()),
    "FoldedDistribution": lambda c: c(d.Uniform(-1.0, 2.0)),
    "Dirichlet": lambda c: c(np.ones(2)),
    "TruncatedPolyaGamma": lambda c: c(),
    "Poisson": lambda c: c(2.0),
}


def present(table):
    return [name for name in table if hasattr(d, name.partition(",")[0])]


def shape_fit(prior):
    return jc.fit(jc.Weibull, SAMPLE, "quadrature", fix={"scale": 1.8}, prior={"shape": prior})


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name not in QUICK)) for name in present(RIGHT)]
)
@pytest.mark.slow
def test_the_posterior_agrees_with_scipy(name):
    make, (density, low, high) = RIGHT[name]

    def mass(power=0, end=40):
        def integrand(shape):
            return shape**power * density(shape) * stats.weibull_min.pdf(TIMES, shape, scale=1.8).prod()

        return integrate.quad(integrand, max(low, 0), min(high, end), points=[1.5], epsabs=0)[0]

    fit = shape_fit(make(getattr(d, name.partition(",")[0])))
    assert fit.estimate("shape") == pytest.approx(mass(1) / mass(), rel=2e-4)
    assert mass(end=fit.interval("shape").upper) / mass() == pytest.approx(0.975, abs=2e-4)


@pytest.mark.parametrize("name", present(REFUSED))
def test_what_is_no_plain_density_is_refused(name):
    with pytest.raises(jc.InputError, match="prior for shape"):
        shape_fit(REFUSED[name](getattr(d, name)))


@pytest.mark.exhaustive
def test_no_name_crashes_and_none_that_is_taken_goes_untested():
    for name in (name for name in d.__all__ if name[0].isupper()):
        size = sum(x.default is x.empty for x in inspect.signature(getattr(d, name)).parameters.values())
        try:
            jc.fit(
                jc.Weibull, [1, 2], "gibbs", fix={"scale": 1}, prior={"shape": f"{name}({'0.5,2,3'[: 2 * size + 1]})"}
            )
        except jc.InputError as error:
            assert ("conjugate" not in str(error)) or name in RIGHT, name  # noqa: PT017


@pytest.mark.slow
def test_a_prior_is_printed_with_the_names_of_its_arguments():
    fit = shape_fit("weibull(2,3)")
    assert "shape ~ Weibull(scale=2,concentration=3)" in str(fit)
    assert fit.to_dict()["prior"] == {"shape": "weibull(2,3)"}
    assert shape_fit("weibull(shape=3,scale=2)").estimate("shape") == fit.estimate("shape")
    for text in ("gamma(shape=2,rate=4)", "gamma(2,scale=0.25)", "gamma(a=2,b=4)"):
        assert "shape ~ gamma(shape=2,rate=4)" in str(shape_fit(text))
