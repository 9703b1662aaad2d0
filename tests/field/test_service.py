"""Spares, usage and overhauls."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc


def test_spares_agree_with_a_simulated_renewal_process():
    fit = jc.fit(jc.Weibull, jc.Sample.from_times([4, 6, 7, 9, 3, 5], [1, 1, 1, 1, 0, 0], [9, 9, 9, 9, 4, 6]))
    last = jc.predict(fit, periods=3, period=6, replace=True, resamples=1999).rows[-1]
    shape, scale, rng = fit.estimate("shape"), fit.estimate("scale"), np.random.default_rng(0)
    ages = np.repeat([3.0, 5.0], [4, 6])
    first = scale * ((ages / scale) ** shape + rng.exponential(size=(20000, 10))) ** (1 / shape) - ages
    later = np.cumsum([first, *scale * rng.weibull(shape, (8, *first.shape))], axis=0)
    need = (later <= 18).sum((0, 2))
    assert last["at_estimate"] == pytest.approx(need.mean(), abs=4 * need.std() / len(need) ** 0.5)
    assert np.quantile(need, 0.95) <= last["stock"] <= last["upper"]


def test_the_best_overhaul_of_a_power_law_has_its_closed_form():
    ages = (np.arange(1, 21) / 20) ** (1 / 2.5) * 100
    fit = jc.fit(jc.Weibull, jc.read([*ages, "101+"], layout="repairs"), interval="log-wald")
    shape, scale = fit.estimate("shape"), fit.estimate("scale")
    best = scale * (10 / (3 * (shape - 1))) ** (1 / shape)
    assert fit.estimate("replacement(10,3)") == pytest.approx(best, rel=1e-8)
    assert fit.estimate("replacement-cost(10,3)") == pytest.approx((10 + 3 * (best / scale) ** shape) / best, rel=1e-8)


@pytest.fixture(scope="module")
def cars():
    rng = np.random.default_rng(5)
    age, rate, life = rng.choice([10, 20, 40], 600), rng.lognormal(7, 0.5, 600), 9e4 * rng.weibull(1.5, 600)
    failed = life < np.minimum(rate * np.minimum(age, 36), 36000)
    return {"miles": np.where(failed, life, np.nan), "months": np.where(failed, life / rate, age), "status": failed * 1}


def test_life_in_usage_agrees_with_quadrature_and_survives_saving(cars, tmp_path):
    failed = cars["status"] == 1
    ages, counts = np.unique(cars["months"][~failed], return_counts=True)

    def loss(x):
        life = stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1]))

        def survival(z):
            miles = np.minimum(np.exp(7 + 0.5 * z) * np.minimum(ages[:, None], 36), 36000)
            return np.exp(-((miles / np.exp(x[1])) ** np.exp(x[0]))) * stats.norm.pdf(z)

        z = np.linspace(-7, 7, 8001)
        return -life.logpdf(cars["miles"][failed]).sum() - counts @ np.log(integrate.trapezoid(survival(z), z))

    best = optimize.minimize(loss, [0.4, 11.4], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    sample = jc.read(cars, time="miles", age="months", usage="lognormal(7,0.5)", warranty=36, usage_limit=36000)
    fit = jc.fit(jc.Weibull, sample, interval="log-wald")
    fit.save(tmp_path / "cars.json")
    for own in (fit, jc.load(tmp_path / "cars.json")):
        assert [own.estimate("shape"), own.estimate("scale")] == pytest.approx(np.exp(best.x), rel=1e-4)
        assert own.loglik == pytest.approx(-best.fun, abs=1e-3)


def test_ages_without_a_usage_are_explained(cars):
    with pytest.raises(jc.InputError, match="--usage"):
        jc.read(cars, time="miles", age="months")
