import itertools

import numpy as np
import pytest

import jaxcens as jc
from jaxcens.planning import removal_plans
from jaxcens.planning.appraisal import Question
from jaxcens.planning.removal_criteria import PlanJudge
from jaxcens.studies.truths import Setting

TRUTH = jc.Weibull(1.5, 1000.0)


def searched(scheme="progressive-type2(n=8,m=4)", **search):
    return jc.plan(truth=TRUTH, search={"scheme": scheme, **search}, cost={"unit": 1, "hour": 0.01}, replicates=2000)


@pytest.mark.parametrize(
    "scheme",
    [
        jc.ProgressiveType2(removals=[1, 0, 3, 0]),
        jc.UnifiedProgressiveHybrid(k=2, removals=[1, 0, 3, 2], t1=400.0, t2=600.0, group_size=2),
    ],
    ids=str,
)
def test_the_criteria_agree_with_the_expected_information_and_with_simulation(scheme, x64):
    found = PlanJudge(scheme, Question.of(Setting.of(TRUTH, scheme), {"quantity": "scale"}))(
        np.array([scheme.removals])
    )
    covariance = np.linalg.inv(jc.expected_information(TRUTH, scheme))
    expected = [covariance[1, 1] / 1e6, np.linalg.det(covariance), np.trace(covariance)]
    np.testing.assert_allclose(np.ravel(found[:3]), expected, rtol=1e-7)
    samples = jc.simulate(0, TRUTH, scheme, 20_000)
    for ours, drawn in ((found.duration, samples.stop), (found.failures, samples.failures)):
        assert abs(ours[0] - drawn.mean()) <= 4 * drawn.std() / np.sqrt(20_000) + 1e-8


@pytest.mark.parametrize("criterion", ["quantity", "D", "A"])
@pytest.mark.slow
def test_the_search_finds_the_best_of_all_plans_appraised_one_by_one(criterion):
    plans = [list(plan) for plan in itertools.product(range(4), repeat=2) if sum(plan) == 3]
    designs = jc.plan(truth=TRUTH, schemes={"kind": "progressive-type2", "removals": plans}, replicates=2000).designs
    best = min(designs, key=lambda row: row["criteria"][criterion])
    optimum = searched("progressive-type2(n=5,m=2)", criterion=criterion).optimum
    assert (optimum["removals"], optimum["plans_tried"]) == (best["scheme"]["removals"], 4)
    assert optimum["ranking"][0]["value"] == pytest.approx(best["criteria"][criterion], rel=1e-7)


def test_a_limited_search_agrees_with_trying_every_plan_and_says_what_it_is(monkeypatch):
    given = {"scheme": "progressive-type2(n=18,m=8)", "criterion": "D", "max_duration": 1200}
    every = searched(**given)
    monkeypatch.setattr(removal_plans, "_MOST_STEPS", 0)
    some = searched(**given)
    assert some.optimum["ranking"][0]["value"] == pytest.approx(every.optimum["ranking"][0]["value"], rel=1e-3)
    assert "best found" in repr(some)
    assert "All 19,448 plans" in repr(every)
    assert "over the limit" in repr(every)
    assert every.optimum["ranking"][0]["expected_duration"] <= 1200
    assert searched(given["scheme"], criterion="D", max_cost=30).optimum["removals"] == some.optimum["removals"]


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"max_duration": 1}, "the nearest has an expected duration"),
        ({"scheme": "type2(n=8,r=4)"}, "no removal plan"),
        ({"scheme": "progressive-type2(n=8)"}, "give n and m"),
        ({"criterion": "E"}, "criterion"),
        ({"duration": 3}, "max_duration"),
    ],
)
def test_bad_searches(search, message):
    with pytest.raises(jc.InputError, match=message):
        searched(**search)
