"""The calculator, for a known distribution and for one saved fit."""

import csv
import json

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc


def test_a_known_distribution_agrees_with_scipy(command, tmp_path):
    ran = command("evaluate", "gamma(2.5,40)", "--ages", "0:100:50,7", "--json", "--out", tmp_path / "table.csv")
    found, own = json.loads(ran.out), stats.gamma(2.5, scale=40)
    assert [x["value"] for x in found["estimates"].values()] == pytest.approx([100, own.median(), own.ppf(0.1)])
    assert found["estimates"]["mean"]["lower"] is None
    with open(tmp_path / "table.csv") as file:
        age, failed, alive, hazard = np.array(list(csv.reader(file))[1:], float).T
    assert age.tolist() == [50, 100, 7]
    assert np.array([failed, alive, hazard]) == pytest.approx(
        np.array([own.cdf(age), own.sf(age), own.pdf(age) / own.sf(age)])
    )


def test_a_saved_fit_has_its_own_limits(tmp_path):
    fit = jc.fit(jc.Weibull, jc.datasets.bearings())
    fit.save(tmp_path / "fit.json")
    found = jc.evaluate(tmp_path / "fit.json", "unreliability(50)", ages=[50])
    lower, upper = fit.interval("reliability(50)")
    for entry in (found.estimates["unreliability(50)"], found.table[0]["unreliability"]):
        assert (entry["lower"], entry["upper"]) == pytest.approx((1 - upper, 1 - lower), rel=1e-5)
    one_sided = jc.evaluate(fit, "unreliability(50)", ages=[50], side="upper", level=0.975).table[0]["unreliability"]
    assert (one_sided["lower"], one_sided["upper"]) == (None, pytest.approx(1 - lower, rel=1e-5))


def test_what_does_not_exist_is_said_to_be_missing():
    found = jc.evaluate("limited(weibull(2,10),fraction=0.2)", ["median", "quantile(0.1)"])
    assert found.estimates["median"]["never_reached"]
    assert found.estimate("quantile(0.1)") == pytest.approx(10 * np.log(2) ** 0.5)
    assert "run to failure" in jc.evaluate("exponential(5)", "replacement(1,9)").estimates["replacement(1,9)"]["note"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--ages", "1,000"], "thousands marks"),
        (["--ages", "-5"], "above 0"),
        (["--ages", "1:1e9:1"], "up to 1,000"),
        (["--at", "temp=5"], "there is none"),
        (["--interval", "wald"], "no error"),
        (["--quantity", "failure(2)"], "predict"),
    ],
)
def test_a_question_without_an_answer_is_explained(command, flags, said):
    ran = command("evaluate", "weibull(2,1000)", *flags)
    assert ran.status == 2
    assert said in ran.err


def test_the_saved_fit_is_never_written_over(command, tmp_path):
    jc.fit(jc.Exponential, [1, 2, 4], interval="wald").save(path := tmp_path / "fit.json")
    before = path.read_bytes()
    assert command("evaluate", f"series({path},exponential(3))", "--out", path).status == 2
    assert path.read_bytes() == before
