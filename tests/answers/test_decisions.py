"""The best age for replacement, and demonstration tests from a shape or for an MTBF."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import jaxcens as jc
from jaxcens.output.conclusions import conclusion

AGE, COST = "replacement(1,8)", "replacement-cost(1,8)"
WORN = np.array([31, 44, 52, 58, 66, 71, 79, 85, 97, 118.0])
EARLY = np.array([0.1, 0.4, 2, 3, 9, 20, 48, 130, 300, 900])
IN_SCIPY = {
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
}
pytestmark = pytest.mark.xdist_group("decisions")


def best_by_scipy(life):
    def cost(age):
        return (life.sf(age) + 8 * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0]

    found = optimize.minimize_scalar(cost, bounds=life.ppf([1e-6, 0.6]), method="bounded", options={"xatol": 1e-8})
    return np.array([found.x, found.fun])


@pytest.mark.parametrize("family", ["weibull", pytest.param("lognormal", marks=pytest.mark.slow)])
def test_the_best_age_its_cost_and_their_errors_agree_with_scipy(family):
    fit = jc.fit(family, WORN, interval="wald", quantities=[AGE, COST])
    params, table = np.array(list(fit.to_dict()["parameters"].values())), fit.to_dict()["estimates"]
    assert [fit.estimate(AGE), fit.estimate(COST)] == pytest.approx(best_by_scipy(IN_SCIPY[family](*params)), rel=1e-5)
    steps = np.diag(1e-3 * params)
    ahead, behind = (np.array([best_by_scipy(IN_SCIPY[family](*x)) for x in params + way * steps]) for way in (1, -1))
    gradients = (ahead - behind) / (2e-3 * params[:, None])
    errors = np.diag(gradients.T @ fit.covariance @ gradients) ** 0.5
    assert [table[AGE]["se"], table[COST]["se"]] == pytest.approx(errors, rel=2e-3)


def test_where_the_hazard_falls_it_is_best_to_run_to_failure():
    fit = jc.fit("weibull", EARLY, interval="wald", quantities=[AGE, COST])
    with pytest.raises(jc.NoEstimateError, match="run to failure"):
        fit.estimate(AGE)
    assert fit.estimate(COST) == pytest.approx(
        8 / IN_SCIPY["weibull"](*fit.to_dict()["parameters"].values()).mean(), rel=1e-4
    )
    assert "run to failure" in " ".join(str(fit).split())


@pytest.mark.slow
def test_a_profile_limit_of_the_best_age_is_where_the_likelihood_ratio_reaches_its_bound():
    fit = jc.fit("weibull", WORN, quantities=AGE)
    for limit in fit.interval(AGE):

        def loss(shape, limit=limit):
            return -stats.weibull_min.logpdf(
                WORN, shape, scale=limit / best_by_scipy(stats.weibull_min(shape))[0]
            ).sum()

        least = optimize.minimize_scalar(loss, bounds=(1.3, 8), method="bounded").fun
        assert 2 * (fit.loglik + least) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.005)


def test_a_planned_replacement_must_be_the_cheaper():
    with pytest.raises(jc.InputError, match="planned"):
        jc.fit("weibull", WORN, quantities="replacement(8,1)")


def test_a_demonstration_needs_the_shape_alone():
    aim = {"reliability": 0.9, "time": 100, "confidence": 0.9, "test_time": 200}
    (row,) = jc.plan(truth={"distribution": "weibull", "shape": 2}, demonstration=aim).demonstrations
    assert row["units"] == np.ceil(np.log(0.1) / (2**2 * np.log(0.9)))
    assert row["pass_chance"] is None


def test_an_mtbf_plan_is_the_shortest_that_keeps_both_risks():
    aim = {"mtbf": 1000, "design_mtbf": 2000, "consumer_risk": 0.1, "producer_risk": 0.1, "units": 4}
    (row,) = jc.plan(demonstration=aim).demonstrations
    allowed, total = row["failures"], row["total_time"]
    assert stats.poisson.cdf(allowed, total / 1000) == pytest.approx(0.1)
    assert stats.poisson.sf(allowed, total / 2000) == pytest.approx(row["producer_risk"])
    assert row["producer_risk"] <= 0.1 < stats.poisson.sf(allowed - 1, 500 * stats.chi2.ppf(0.9, 2 * allowed) / 2000)
    assert row["test_time"] == total / 4


@pytest.mark.parametrize(
    ("aim", "message"),
    [({"design_mtbf": 500}, "must be above"), ({"producer_risk": 0.1}, "Give design_mtbf"), ({"time": 5}, "time")],
)
def test_an_impossible_mtbf_plan_is_refused(aim, message):
    with pytest.raises(jc.InputError, match=message):
        jc.plan(demonstration={"mtbf": 1000, **aim})


@pytest.mark.slow
def test_a_posterior_without_a_mean_is_drawn_and_stated_at_its_median():
    sample = jc.Type1(20, 1000).observe([312, 468, 605, 742, 851, 960])
    fit = jc.fit("weibull", sample, method="importance", prior={"shape": "gamma(8,4)"}, quantities=AGE)
    entry = fit.to_dict()["estimates"][AGE]
    assert entry["value"] is None
    assert jc.plots.replacement(fit, Figure().subplots()).lines[1].get_xdata()[0] == pytest.approx(entry["median"])
    assert f"replacement is about {round(entry['median'], -1):.0f}." in conclusion(fit, "")[0][0]
