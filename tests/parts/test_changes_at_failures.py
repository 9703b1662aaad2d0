"""A stress that changes at failures. With exponential lives, each step is a Type-II test of its own."""

import numpy as np
import pytest

import jaxcens as jc

STRESS, MODEL = "steps(x,levels=[0,1],at_failures=[4])", "life ~ x"
TRUTH = jc.Regression("exponential", MODEL, {"scale.intercept": 2.0, "scale.x": -1.5}, stress=STRESS)
SAMPLE = jc.Sample.from_times([5.0, 1, 2, 3.5, 5.2, 5.5, 6.1, 6.1], failed=[1] * 7 + [0], count=[1] * 7 + [3])


def test_a_fit_is_that_with_the_changes_at_the_failures_times(tmp_path):
    at_ranks, at_times = (
        jc.fit("weibull", SAMPLE, model=MODEL, stress=x, interval="wald") for x in (STRESS, "steps(x,[0,1],[5])")
    )
    assert at_ranks.loglik == pytest.approx(at_times.loglik, rel=1e-10)
    assert float(jc.loglik(at_ranks.distribution, SAMPLE)) == pytest.approx(at_times.loglik, rel=1e-5)
    np.testing.assert_allclose(at_ranks.residuals(), at_times.residuals(), rtol=1e-6)
    at_ranks.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").loglik == pytest.approx(at_times.loglik)


def test_a_study_has_the_exact_law_of_each_step():
    rows = jc.study(
        truth=TRUTH,
        schemes="progressive-type2(removals=[2,0*8,3])",
        at=[{"x": 0}, {"x": 1}],
        quantities="mean",
        replicates=4000,
    ).rows
    for row, failures in zip(rows, (4, 6), strict=True):
        assert abs(row["bias"]) < 4 * row["bias_mcse"]
        assert abs(row["mse"] - row["truth"] ** 2 / failures) < 4 * row["mse_mcse"]


@pytest.mark.slow
def test_information_plans_and_tests_of_fit():
    np.testing.assert_allclose(jc.expected_information(TRUTH, "type2(14,10)"), [[10, 6], [6, 6]], rtol=0.03)
    (design,) = jc.plan(truth=TRUTH, schemes="hybrid1(40,10,t=500)", quantity="mean", at={"x": 0}).designs
    assert design["large_sample_precision"] == pytest.approx(0.5, rel=0.03)
    fit = jc.fit("exponential", SAMPLE, model=MODEL, stress=STRESS, interval="calibrated(resamples=1999)", at={"x": 0})
    assert fit.interval("mean") == pytest.approx(2 * 41.5 / np.array([17.535, 2.180]), rel=0.15)
    assert 0 < jc.goodness_of_fit(fit, 99)["anderson_darling"]["p_value"] <= 1


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda: jc.fit("weibull", SAMPLE, "mps", model=MODEL, stress=STRESS), "rests on the failures"),
        (lambda: jc.fit("weibull", SAMPLE, model=MODEL, stress="steps(x,[0,1,2],at_failures=[4,4])"), "must rise"),
        (lambda: jc.fit("weibull", SAMPLE, model=MODEL, stress="steps(x,[0,1],[2],at_failures=4)"), "one of the two"),
        (lambda: jc.simulate(0, TRUTH, "multiply-type2(9,[2,5,8])"), "every failure"),
        (lambda: jc.predict(jc.fit("weibull", SAMPLE, model=MODEL, stress=STRESS)), "changes="),
    ],
)
def test_refusals(call, says):
    with pytest.raises(jc.InputError, match=says):
        call()
