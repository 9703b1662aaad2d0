"""A criterion of one's own, and the searches that rest on simulated information."""

import numpy as np
import pytest

import jaxcens as jc

STEPS = {"distribution": "exponential", "model": "life ~ x", "coefficients": {"scale.intercept": 3, "scale.x": -2}}


def timely(design):
    return design["variance"] * design["duration"]


def test_an_own_criterion_trades_precision_for_time():
    """Every plan estimates an exponential's mean as well, so the quickest wins."""
    search = {"scheme": "progressive-type2(n=8,m=4)", "criterion": timely}
    plan = jc.plan(truth="exponential(2)", quantity="mean", search=search, replicates=200)
    assert plan.optimum["removals"] == [0, 0, 0, 4]
    assert plan.optimum["ranking"][0]["value"] == pytest.approx(2 * (1 / 8 + 1 / 7 + 1 / 6 + 1 / 5) / 4, rel=1e-6)
    assert "timely" in repr(plan)


def test_an_own_criterion_is_tabled_for_listed_schemes():
    def per_unit(design):
        return design["covariance"][0, 0] * design["units"]

    plan = jc.plan(truth="exponential(2)", schemes="type2(10,5)", criterion=per_unit, replicates=200)
    assert plan.designs[0]["criteria"]["per_unit"] == pytest.approx(4 / 5 * 10, rel=1e-6)


@pytest.mark.parametrize(
    ("criterion", "says"),
    [(lambda x: x, "one positive number"), (lambda x: -x["variance"], "gave -"), (lambda x: x["time"], "a dict with")],
)
def test_a_wrong_criterion_is_shown_the_right_form(criterion, says):
    with pytest.raises(jc.InputError, match=says):
        jc.plan(truth="exponential(2)", search={"scheme": "progressive-type2(n=5,m=3)", "criterion": criterion})


@pytest.mark.slow
def test_an_adaptive_scheme_that_never_adapts_has_the_plain_ones_figures():
    plain, adaptive = (
        jc.plan(truth="weibull(2,1)", search={"scheme": x, "criterion": "D"}, replicates=200).optimum
        for x in ("progressive-type2(n=8,m=4)", "adaptive-progressive-type2(n=8,m=4,t=50)")
    )
    assert adaptive["removals"] == plain["removals"]
    assert adaptive["ranking"][0]["value"] == pytest.approx(plain["ranking"][0]["value"], rel=0.03)


@pytest.mark.slow
def test_the_best_change_under_a_progressive_scheme_matches_bai_kim_and_lee():
    """With no removals, a share (1 + e) / (1 + 2e) should fail at the first stress, for an extrapolation e."""
    search = {"scheme": "progressive-type2(removals=[0*40])", "stress": "steps(x,levels=[0.5,1])"}
    plan = jc.plan(truth=STEPS, quantity="mean", at={"x": 0}, search=search, replicates=200)
    assert plan.optimum["changes"] == pytest.approx([np.e**2 * np.log(3)], rel=0.05)


@pytest.mark.slow
def test_the_d_optimal_change_of_a_tampered_model_halves_the_failures():
    truth = jc.tampered(jc.Exponential(10.0), "life", 1.0, acceleration=3.0)
    search = {"scheme": "complete(40)", "changes": [0.5, 50], "criterion": "D"}
    plan = jc.plan(truth=truth, quantity="mean[use]", search=search, replicates=200)
    assert plan.optimum["changes"] == pytest.approx([10 * np.log(2)], rel=0.05)
    assert f"{plan.optimum['changes'][0]:g}" in plan.truth["distribution"]
