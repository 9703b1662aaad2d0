"""Prediction, and planning the next test."""

import json

import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import special, stats

import jaxcens as jc

SIX = [4, 9, 11, 18, 27, 38]
TYPE2 = jc.Type2(10, r=6).observe(SIX)


@pytest.mark.parametrize("method", ["mle", "gibbs(draws=40000)"])
def test_exponential_predictions_match_lawlesss_exact_limits(method):
    """The wait for the next of 4 failures, times 4, and a new life, are both the estimate times F(2, 12)."""
    fit = jc.fit("exponential", TYPE2, method)
    exact = (sum(SIX) + 4 * 38) / 6 * stats.f.ppf([0.5, 0.95], 2, 12)
    failure, count, new = jc.predict(fit, by=38 + exact[0] / 4 * 1.1, side="upper", resamples=39_999).rows
    assert (failure["median"] - 38, failure["upper"] - 38) == pytest.approx(exact / 4, rel=0.03)
    assert (new["lower"], new["median"], new["upper"]) == (None, *(pytest.approx(x, rel=0.03) for x in exact))
    assert (count["running"], count["median"]) == (4, 1)


@pytest.mark.parametrize("method", ["mle", "gibbs(draws=400)"])
@pytest.mark.exhaustive
def test_predictions_cover(method):
    rng, count, held = np.random.default_rng(6), 250, []
    for seed in range(count):
        lives = np.sort(rng.weibull(2, 20))
        sample = jc.Hybrid1(20, r=12, t=0.8).observe(lives)
        rows = jc.predict(
            jc.fit("weibull", sample, method, seed=seed), failure=3, by=1.2, level=0.8, resamples=199
        ).rows
        seen = int(sample.failures)
        futures = (lives[seen + 2], (lives <= 1.2).sum() - seen, rng.weibull(2))
        held.append([row["lower"] <= future <= row["upper"] for row, future in zip(rows, futures, strict=True)])
    time, number, new = np.mean(held, axis=0)
    assert_within_errors([time, new], 0.8, np.sqrt(0.16 / count), limit=3)
    assert 0.8 - 2 * np.sqrt(0.16 / count) < number < 0.96  # whole-number limits err on the safe side


def test_units_of_mixed_ages_are_predicted_from_now(command, write):
    file = write("time,status,count\n" + "".join(f"{t},1,1\n" for t in range(10, 410, 10)) + "100,0,500\n450,0,400\n")
    ran = command("predict", file, "--dist", "exponential", "--by", 300, "--json").json["predictions"]
    expected = 900 * -np.expm1(-300 * 40 / (8200 + 230_000))
    assert (ran[1]["clock"], ran[1]["median"]) == ("from-now", pytest.approx(expected, abs=2))
    assert ran[1]["lower"] < stats.poisson.ppf(0.025, expected) - 2  # wider than if the rate were known


@pytest.mark.parametrize(("options", "message"), [({"failure": 5}, "no further failure 5"), ({"by": 30}, "not after")])
def test_impossible_predictions(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.predict(jc.fit("exponential", TYPE2), resamples=39_999, **options)


EXPONENTIAL = {"truth": "exponential(100)", "quantity": "scale", "replicates": 8000}
SEARCH = {
    "schemes": {"kind": "type2", "n": {"from": 12, "to": 24, "step": 2}, "r": {"from": 4, "to": 16}},
    **EXPONENTIAL,
}
search = pytest.mark.xdist_group("search")


def type2_facts(n, r):
    """The root mean squared error of the log estimate, and the mean duration."""
    return np.sqrt(special.polygamma(1, r) + (special.digamma(r) - np.log(r)) ** 2), 100 * sum(
        1 / (n - i) for i in range(r)
    )


@search
def test_type2_designs_match_the_closed_forms_and_the_cheapest_is_found():
    plan = jc.plan(cost={"unit": 3, "failure": 2, "hour": 0.6}, target={"precision": 0.345}, **SEARCH)
    costs = {}
    for row in plan.designs:
        n, r = row["scheme"]["n"], row["scheme"]["r"]
        precision, duration = type2_facts(n, r)
        assert (row["expected_failures"], row["large_sample_precision"]) == pytest.approx((r, r**-0.5), rel=1e-7)
        assert_within_errors(row["precision"], precision, row["precision_mcse"])
        assert row["mean_duration"] == pytest.approx(duration, rel=0.025)
        assert row["duration_95"] == pytest.approx(-100 * np.log(stats.beta.ppf(0.05, n - r + 1, r)), rel=0.04)
        costs[row["design"]] = 3 * n + 2 * r + 0.6 * duration if precision <= 0.345 else np.inf
    assert (plan.best, plan.impossible) == (min(costs, key=costs.get), 6)
    assert plan.confirmation["precision"] != plan.designs[plan.best]["precision"]
    frontier = sorted((row["cost"], row["precision"]) for row in plan.designs if row["on_frontier"])
    assert np.diff(frontier, axis=0).max(axis=0)[1] < 0 < len(frontier)


@search
def test_when_no_design_meets_the_target_the_nearest_is_shown():
    plan = jc.plan(target={"precision": 0.1, "deadline": 500}, **SEARCH)
    assert (plan.best, plan.designs[plan.nearest]["scheme"]["r"]) == (None, 16)
    assert "No design meets the target" in str(plan)


def test_type1_designs_match_the_closed_forms():
    for row in jc.plan(schemes={"kind": "type1", "n": [6, 10], "t": 20}, **EXPONENTIAL).designs:
        n = row["scheme"]["n"]
        failures = n * -np.expm1(-0.2)
        assert (row["expected_failures"], row["large_sample_precision"], row["duration_95"]) == pytest.approx(
            (failures, failures**-0.5, 20)
        )
        assert_within_errors(row["no_estimate"], np.exp(-0.2 * n), 0.005)
        assert not row["meets"]


def test_demonstration_tests_agree_with_the_binomial():
    shown = {"reliability": 0.95, "time": 100, "confidence": 0.9, "failures": [0, 2]}
    for row in jc.plan(truth="weibull(2,900)", demonstration=shown | {"test_time": [100, 250]}).demonstrations:
        failing = 1 - 0.95 ** ((row["test_time"] / 100) ** 2)
        assert (
            stats.binom.cdf(row["failures"], row["units"], failing)
            <= 0.1
            < stats.binom.cdf(row["failures"], row["units"] - 1, failing)
        )
        assert row["pass_chance"] == pytest.approx(
            stats.binom.cdf(row["failures"], row["units"], -np.expm1(-((row["test_time"] / 900) ** 2)))
        )
    for row in jc.plan(truth="weibull(2,900)", demonstration=shown | {"units": 10}).demonstrations:
        assert stats.binom.cdf(row["failures"], 10, 1 - 0.95 ** ((row["test_time"] / 100) ** 2)) == pytest.approx(0.1)


def test_a_saved_fit_gives_the_planning_values(command, write, tmp_path):
    command("fit", write("time\n4\n9\n11\n"), "--dist", "exponential", "--out", tmp_path / "fit.json")
    file = write('truth = "fit.json"\n[demonstration]\nreliability = 0.9\ntime = 1\n', "plan.toml")
    assert command("plan", file, "--json", "--out", tmp_path / "plan.json").json["truth"] == {
        "distribution": "exponential",
        "scale": pytest.approx(8),
    }
    assert json.loads((tmp_path / "plan.json").read_text())["demonstrations"][0]["units"] == 29


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": {"precison": 0.2}}, "target: unknown key 'precison'. Did you mean 'precision'"),
        ({"cost": {"unit": -1}}, "must not be negative"),
        ({"schemes": {"kind": "type2", "n": 3, "r": [4, 5]}}, "no combination is possible"),
        ({"schemes": {"kind": "type2", "n": [3, 4.5], "r": 2}}, "whole number"),
        ({"schemes": {"kind": "type2", "n": {"from": 1, "to": 1e9}, "r": 1}}, "more than 100,000 cells"),
        ({"truth": {"distribution": "exponential", "scale": [1, 2]}}, "not a sweep"),
        ({"demonstration": {"reliability": 95, "time": 1}}, "write 0.95"),
    ],
)
def test_bad_plans(changes, message):
    with pytest.raises(jc.InputError, match=message):
        jc.plan(**SEARCH | changes)
