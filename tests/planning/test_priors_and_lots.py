"""Plans under a prior and acceptance sampling, against the exponential's closed forms."""

import csv

import numpy as np
import pytest
from scipy import special, stats

import jaxcens as jc

EXPONENTIAL = {"distribution": "exponential", "scale": 2}
RISKS = {"producer_risk": 0.05, "consumer_risk": 0.1}


def test_the_posterior_variance_of_a_log_rate_is_a_trigamma():
    truth = {"distribution": "weibull", "shape": 2, "prior": {"rate": "gamma(3,2)"}}
    schemes = {"kind": "type2", "n": 20, "r": [4, 6, 9]}
    plan = jc.plan(
        truth=truth, schemes=schemes, quantity="rate", replicates=4000, target={"precision": 0.35}, cost={"failure": 1}
    )
    for row, r in zip(plan.designs, schemes["r"], strict=True):
        assert row["posterior_precision"] == pytest.approx(special.polygamma(1, 3 + r) ** 0.5, 2e-3)
        assert abs(row["precision"] - row["posterior_precision"]) < 4 * row["precision_mcse"]
    assert plan.best == 1
    assert "rate ~ gamma(3,2)" in str(plan)


def test_the_failures_expected_are_a_mean_over_the_prior():
    truth = {"distribution": "exponential", "prior": {"rate": "lognormal(0,1)"}}
    (row,) = jc.plan(truth=truth, schemes="type1(n=10,t=0.5)", quantity="reliability(1)", replicates=4000).designs
    assert row["expected_failures"] == pytest.approx(10 * stats.lognorm(1).expect(lambda x: -np.expm1(-x / 2)), abs=0.2)
    assert abs(row["precision"] - row["posterior_precision"]) < 4 * row["precision_mcse"]


@pytest.mark.parametrize(("quantity", "power"), [("mean", 1), ("rate", -1)])
def test_the_limit_and_risk_follow_the_gamma_and_the_cheapest_test_has_both_risks(quantity, power):
    lots = {"good": 3.0**power, "bad": 1.2**power}
    schemes = {"kind": "type2", "n": 20, "r": [6, 9, 13, 18]}
    plan = jc.plan(
        truth=EXPONENTIAL,
        schemes=schemes,
        quantity=quantity,
        acceptance=lots | RISKS,
        cost={"failure": 1},
        replicates=40_000,
    )
    for row, r in zip(plan.designs, schemes["r"], strict=True):
        limit = 3 * stats.gamma(r).ppf(0.05) / r
        assert row["acceptance"]["limit"] == pytest.approx(limit**power, 0.02)
        assert row["acceptance"]["consumer_risk"] == pytest.approx(stats.gamma(r).sf(limit * r / 1.2), abs=0.02)
    assert plan.best == 2


def test_a_lot_with_no_failures_passes():
    lots = {"good": 1000, "bad": 3}
    plan = jc.plan(truth=EXPONENTIAL, schemes="type1(n=10,t=1)", quantity="mean", acceptance=lots | RISKS)
    own = plan.designs[0]["acceptance"]
    assert (own["rule"], own["limit"]) == ("no-failures", None)
    assert abs(own["consumer_risk"] - np.exp(-10 / 3)) < 4 * own["consumer_risk_mcse"]
    assert "no failures" in str(plan)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"acceptance": {"good": 3}}, "all four"),
        ({"acceptance": {"good": 3, "bad": 3} | RISKS}, "are equal"),
        ({"acceptance": {"good": 3, "bad": 1} | RISKS, "replicates": 50}, "200 replicates"),
        ({"acceptance": {"good": 3, "bad": -1} | RISKS}, "no scale gives"),
        ({"truth": {"distribution": "weibull", "prior": {"shape": "gamma(2,1)"}}}, "scale a proper prior"),
    ],
)
def test_what_cannot_be_planned_is_refused(fields, message):
    with pytest.raises(jc.InputError, match=message):
        jc.plan(**{"truth": EXPONENTIAL, "schemes": "type2(n=20,r=6)", "quantity": "mean"} | fields)


def test_a_plan_is_saved_as_tables(command, write, tmp_path):
    file = write('truth = { distribution = "exponential", scale = 2 }\nschemes = ["type2(n=20,r=6)"]', "plan.toml")
    command("plan", file, *(x for form in ("csv", "md", "tex") for x in ("--out", tmp_path / f"plan.{form}")))
    (row,) = csv.DictReader((tmp_path / "plan.csv").read_text().splitlines())
    assert (row["scheme.r"], float(row["large_sample_precision"])) == ("6", pytest.approx(6**-0.5))
    assert "| 0.408 |" in (tmp_path / "plan.md").read_text()
    assert "$0.408$" in (tmp_path / "plan.tex").read_text()
