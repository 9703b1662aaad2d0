"""Jeffreys' prior, against the information in closed form."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc

TIMES = np.array([0.3, 0.5, 0.9, 1.4, 2.0, 2.2, 3.1, 4.0, 4.4, 6.0])


@pytest.mark.parametrize(("method", "error"), [("quadrature", 1e-4), ("importance", 1e-2)])
def test_the_weibull_has_the_inverse_of_its_scale(method, error, tmp_path):
    lives = np.minimum(TIMES, TIMES[6])

    def density(shape):
        return shape**6 * np.prod(TIMES[:7] ** shape) / (lives**shape).sum() ** 7

    mean = integrate.quad(lambda x: x * density(x), 0, 30, epsabs=0)[0] / integrate.quad(density, 0, 30, epsabs=0)[0]
    jc.fit("weibull", jc.Type2(n=10, r=7).observe(TIMES), method, prior="jeffreys").save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").estimate("shape") == pytest.approx(mean, error)


def test_without_a_clock_the_lognormal_has_the_inverse_of_its_variance():
    fit, logs = jc.fit("lognormal", TIMES, "quadrature", prior="jeffreys"), np.log(TIMES)
    assert fit.estimate("sigma") == pytest.approx(stats.invgamma(5, scale=5 * logs.var()).expect(np.sqrt), 1e-4)


def test_each_cell_of_a_study_is_checked():
    with pytest.raises(jc.InputError, match="run to a number of failures"):
        jc.study(
            truth={"distribution": "exponential", "scale": 1},
            schemes=["type2(n=30,r=9)", "type1(n=30,t=1)"],
            estimators={"method": "quadrature", "prior": "jeffreys"},
        )


def test_a_prior_of_ones_own_with_that_name_is_not_taken_for_it(tmp_path):
    def jeffreys(values):
        return -values["scale"]

    jc.fit("exponential", TIMES, "quadrature", prior=jeffreys).save(tmp_path / "fit.json")
    with pytest.raises(jc.InputError, match="your own prior"):
        jc.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("family", "columns", "model", "message"),
    [
        ("exponential", {"x": [0, 1] * 5}, "life ~ x", "no formula"),
        ("gamma", {}, None, "location and scale"),
        ("weibull", {"status": [0, 1] * 5}, None, "number of failures"),
    ],
)
def test_it_is_refused_where_it_has_no_closed_form(family, columns, model, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(family, {"time": TIMES, **columns}, "quadrature", model=model, prior="jeffreys")
