"""Order restrictions, against pooled closed forms, SciPy's constrained search and direct integration."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc

TIMES = {"A": [1.0, 2.0, 4.0, 5.0], "B": [0.5, 1.0, 1.5], "C": [0.1, 0.2, 0.4, 0.3]}


def groups(*labels):
    return jc.Sample.from_times([t for x in labels for t in TIMES[x]], group=[x for x in labels for _ in TIMES[x]])


def test_rates_that_go_against_the_order_are_pooled(tmp_path):
    rates = ["rate[A]", "rate[B]", "rate[C]"]
    fit = jc.fit("exponential", groups(*"ABC"), order="rate[B]<rate[A]<rate[C]", quantities=rates, interval="log-wald")
    assert [fit.estimate(x) for x in rates] == pytest.approx([7 / 15, 7 / 15, 4], rel=1e-8)
    assert fit.loglik == pytest.approx(7 * np.log(7 / 15) + 4 * np.log(4) - 11)
    assert fit.to_dict()["on_boundary"] == ["rate[B] = rate[A]"]
    assert any("boundary" in x for x in fit.warnings)
    assert fit.interval("rate[A]").lower == pytest.approx(np.exp(-1.959964 / 2) / 3, rel=1e-6)
    fit.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").estimate("mean[A]") == pytest.approx(15 / 7)


def test_an_order_that_holds_changes_nothing():
    fit = jc.fit("exponential", groups(*"AB"), order="mean[A]>mean[B]", interval="log-wald")
    assert [fit.estimate("scale[A]"), fit.estimate("scale[B]")] == pytest.approx([3, 1])
    assert fit.to_dict()["on_boundary"] == []


@pytest.mark.slow
def test_ordered_medians_of_two_weibulls_match_a_constrained_search():
    def loss(x):
        return -sum(stats.weibull_min(x[i], scale=x[i + 1]).logpdf(TIMES[g]).sum() for i, g in ((0, "A"), (2, "B")))

    gap = {"type": "ineq", "fun": lambda x: x[3] * np.log(2) ** (1 / x[2]) - x[1] * np.log(2) ** (1 / x[0])}
    best = optimize.minimize(loss, [1.5, 2, 1.5, 2], constraints=gap, bounds=[(0.1, 20)] * 4, tol=1e-13)
    fit = jc.fit("weibull", groups(*"AB"), order="median[A]<median[B]", interval="log-wald")
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("method", ["quadrature", pytest.param("importance", marks=pytest.mark.slow)])
def test_an_order_truncates_the_posterior(method):
    a, b = stats.gamma(6, scale=1 / 15), stats.gamma(8, scale=1 / 7)
    mass, moment = (integrate.quad(lambda x, k=k: x**k * a.pdf(x) * b.cdf(x), 0, 20)[0] for k in (0, 1))
    prior = {"rate[A]": "gamma(2,3)", "rate[B]": "gamma(5,4)"}
    fit = jc.fit("exponential", groups(*"AB"), method, prior=prior, order="rate[B]<rate[A]")
    assert fit.estimate("rate[A]") == pytest.approx(moment / mass, rel=1e-4 if method == "quadrature" else 5e-3)


@pytest.mark.slow
def test_in_a_study_the_order_lowers_the_error_and_the_limits_hold_on_the_boundary():
    free, kept = jc.study(
        truth={"distribution": "exponential", "scale": [1, 1]},
        schemes="joint-type2([20,20],30)",
        estimators=[{"interval": "profile"}, {"interval": "profile", "order": "rate[1]<rate[2]"}],
        quantities=["rate[1]"],
        replicates=2000,
    ).rows
    assert kept["mse"] < 0.8 * free["mse"]
    assert kept["coverage"] >= free["coverage"] > 0.95 - 3 * free["coverage_mcse"]


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"order": "rate[A]"}, "cannot read"),
        ({"order": "rate[A]<rate[B]>rate[A]"}, "signs"),
        ({"order": "rate[A]<rate[Z]"}, "unknown"),
        ({"order": "rate[A]<reliability(1)[B]"}, "like with like"),
        ({"order": "rate[A]<rate[B]", "method": "mps"}, "cannot keep"),
        ({"order": "rate[A]<rate[B]", "method": "lindley"}, "cuts it off"),
        ({"order": "mean[A]<mean[B]", "method": "quadrature"}, "stated for"),
    ],
)
def test_what_cannot_be_ordered_is_refused(settings, says):
    with pytest.raises(jc.InputError, match=says):
        jc.fit("exponential", groups(*"AB"), **settings)


def test_a_grid_does_not_part_groups_that_a_prior_ties():
    with pytest.raises(jc.InputError, match="here there are 4"):
        jc.fit("weibull", groups(*"AB"), "quadrature", prior={"rate[A],rate[B]": "beta-gamma(1,1,2,2)"})
