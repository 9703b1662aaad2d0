"""Without an estimate, the message names what is to blame, and only cures that are open."""

import numpy as np
import numpyro
import pytest
from scipy import special, stats

import jaxcens as jc
from jaxcens.bayes.nuts import NUTS
from jaxcens.bayes.sampling import Draws

STEPS = {"model": "life ~ log(v)", "stress": "steps(v,levels=[10,20],changes=[5])"}
BY_CAUSE = {"time": [3, 5, 8, 9, 1, 2, 3, 4, 2.5], "cause": list("aaaaabbba"), "v": [10] * 4 + [20] * 5}
LIMITED = {"time": [3, 5, 8, 50, 2, 3, 4], "status": [1, 1, 1, 0, 1, 1, 1], "v": [10] * 4 + [20] * 3}
ONE_LATE = {"time": [1, 2, 3, 4], "cause": list("aaab")}


def message(family, data, **options):
    with pytest.raises(jc.NoEstimateError) as raised:
        jc.fit(family, data, **options)
    return str(raised.value)


@pytest.mark.slow
def test_the_step_level_group_or_cause_is_named():
    assert "step 1 (v=10)" in message("weibull", [5.5, 6, 6.4, 7, 8, 9], **STEPS)
    assert "cause 'b' at v=10" in message("competing(weibull)", BY_CAUSE, model="life ~ log(v)")
    assert "every unit failed at v=20" in message("limited(weibull)", LIMITED, model="fraction ~ v")
    grouped = {"group" if name == "v" else name: x for name, x in BY_CAUSE.items()}
    assert "group '10': the MLE does not exist: the cause 'b'" in message("competing(weibull)", grouped)


def test_a_cure_is_neither_given_already_nor_refused():
    assert "--share shape" in message("competing(weibull)", ONE_LATE)
    assert "--share sigma, fix the sigma[b]" in message("competing(lognormal)", ONE_LATE)
    assert "--share" not in message("competing(a=weibull,b=lognormal)", ONE_LATE)
    assert "Fix the sigma" in message("lognormal", [5])
    none_failed = {"time": [5, 6], "status": [0, 0]}
    assert "--side lower" in message("weibull", none_failed)
    assert "--side" not in message("weibull", none_failed, side="lower")


def test_a_relation_cannot_be_tested_on_two_levels_with_failures():
    time = np.r_[np.arange(1.0, 9), np.arange(1.0, 9) * 30, np.full(16, 100.0)]
    table = {"time": time, "status": np.repeat([1, 0], 16), "v": np.repeat([40, 30, 10, 5], 8)}
    fit = jc.fit("weibull", table, model="life ~ log(v)", interval="wald")
    (test,) = (test for test in fit.to_dict()["tests"] if test["test"] == "relation")
    assert (test["degrees_of_freedom"], test["p_value"]) == (0, None)
    assert "cannot be tested" in str(fit)


def test_celsius_given_as_kelvin_draws_a_warning():
    def warnings(temperatures, **options):
        table = {"time": [9, 7, 8, 3, 2, 4], "t": np.repeat(temperatures, 3)}
        fit = jc.fit("weibull", table, model="life ~ arrhenius(t,K)", interval="none", **options)
        return " ".join(fit.to_dict()["warnings"])

    assert "reads t=85 as kelvin" in warnings([85, 150])
    assert "reads t=40 as kelvin" in warnings([358, 423], at={"t": 40})
    assert "kelvin" not in warnings([358, 423])


def test_one_value_for_each_row_is_refused_by_factor_and_warned_of_by_loglik():
    dist, sample = jc.Exponential(np.arange(1.0, 5)), jc.Sample.from_times([1.0, 2, 3, 6])
    with pytest.raises(jc.InputError, match="scale has 4 values"), numpyro.handlers.seed(rng_seed=0):
        jc.factor("life", dist, sample)
    with pytest.warns(UserWarning, match="not matched with the rows"):
        np.testing.assert_allclose(jc.loglik(dist, sample), -4 * np.log(dist.scale) - 12 / dist.scale, rtol=1e-6)


def test_r_hat_sees_chains_that_differ_only_in_spread():
    draws = np.random.default_rng(0).normal(size=(4, 1000)) * [[1], [1], [1], [4]]
    folded = np.abs(draws - np.median(draws))
    halves = special.ndtri((stats.rankdata(folded) - 3 / 8) / 4000.25).reshape(8, 500)
    expected = np.sqrt(499 / 500 + halves.mean(1).var(ddof=1) / halves.var(1, ddof=1).mean())
    assert NUTS().diagnostics(Draws((draws,), 0, False))["r_hat"] == pytest.approx(expected)
    assert expected > 1.1


@pytest.mark.parametrize("removals", ["progressive-type2(removals=[5*0,4])", "5*0,4"])
def test_no_repeats_are_refused_with_both_spellings(removals):
    with pytest.raises(jc.InputError, match=r"5\*0.*write 0\*5"):
        jc.simulate(0, jc.Exponential(1.0), removals if "(" in removals else jc.ProgressiveType2(removals=removals))


@pytest.mark.slow
def test_the_best_plan_for_a_long_test_is_at_the_condition_of_use():
    truth = jc.Regression("weibull", "life ~ log(v)", {"scale.intercept": 9, "scale.log(v)": -2}, shape=2.0)
    search = {"scheme": "type1(n=100,t=1e5)", "ranges": {"v": [10, 30]}}
    optimum = jc.plan(truth=truth, search=search, quantity="median[v=10]", replicates=50).to_dict()["optimum"]
    alone = jc.plan(truth=truth.at({"v": 10}), schemes="complete(100)", quantity="median", replicates=50).designs[0]
    assert [(level["v"], level["n"]) for level in optimum["levels"]] == [(10, 100)]
    assert optimum["large_sample_precision"] == pytest.approx(alone["large_sample_precision"], rel=1e-4)
