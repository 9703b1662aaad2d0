"""Nonparametric curves, tests of fit, and the comparison of families."""

import jax
import numpy as np
import pytest
from oracles import assert_within_errors, in_scipy
from scipy import integrate, stats

import jaxcens as jc
from jaxcens.checks.goodness import STATISTICS, _Events, _statistics

BEARINGS = jc.datasets.bearings()
TIMES = np.sort(BEARINGS.exact.time)


def test_kaplan_meier_agrees_with_scipy_and_with_turnbull():
    rng = np.random.default_rng(2)
    times, failed = rng.integers(1, 15, 60), rng.random(60) < 0.6
    sample, peer = jc.Sample.from_times(times, failed), stats.ecdf(stats.CensoredData.right_censored(times, ~failed)).sf
    curve = jc.kaplan_meier(sample)
    np.testing.assert_allclose(curve.survival, peer.evaluate(curve.time))
    np.testing.assert_allclose(
        curve.lower[:-1], peer.confidence_interval(method="log-log").low.evaluate(curve.time[:-1])
    )
    np.testing.assert_allclose(jc.turnbull(sample).survival, curve.survival, atol=1e-7)


def test_kaplan_meier_counts_a_unit_only_after_its_entry():
    curve = jc.kaplan_meier(jc.Sample.from_times([2, 4, 5, 6], [1, 1, 0, 1], entry=[0, 0, 3, 3]))
    np.testing.assert_allclose(curve.survival, [1 / 2, 1 / 3, 0])


def test_turnbull_on_single_inspections_is_the_isotonic_regression():
    from scipy.optimize import isotonic_regression

    rng = np.random.default_rng(3)
    inspected = np.sort(rng.uniform(0, 2, 200))
    failed = rng.weibull(2, 200) < inspected
    curve = jc.turnbull(jc.Sample.from_intervals(np.where(failed, 0, inspected), np.where(failed, inspected, np.inf)))
    found = np.append(1, curve.survival)[np.searchsorted(curve.time, inspected, side="right")]
    np.testing.assert_allclose(1 - found, isotonic_regression(failed).x, atol=1e-6)


def test_complete_sample_statistics_agree_with_scipy():
    fit = jc.fit("weibull", BEARINGS)
    tests, law = jc.goodness_of_fit(fit, 0), in_scipy(fit.distribution)
    expected = [0.3257, stats.cramervonmises(TIMES, law.cdf).statistic, stats.kstest(TIMES, law.cdf).statistic]
    assert [tests[name]["statistic"] for name in STATISTICS] == pytest.approx(expected, rel=1e-4)


def test_censored_statistics_are_their_integrals():
    fit = jc.fit("weibull", jc.Type1(23, 60, skip=3).observe(TIMES))
    law = in_scipy(fit.distribution)
    u, end = law.cdf(TIMES), law.cdf(60)

    def square(x):
        return 23 * ((3 / 23 * x / u[3] if x < u[3] else np.mean(u <= x)) - x) ** 2

    tests, jumps = jc.goodness_of_fit(fit, 0), u[u < end]
    assert tests["cramer_von_mises"]["statistic"] == pytest.approx(integrate.quad(square, 0, end, points=jumps)[0])
    assert tests["anderson_darling"]["statistic"] == pytest.approx(
        integrate.quad(lambda x: square(x) / x / (1 - x), 0, end, points=jumps)[0]
    )


def test_rounding_does_not_put_a_withdrawal_before_its_failure():
    def statistics(error):
        failed, none = np.array([[0.1], [0.4], [0.9]]), np.zeros((0, 1))
        counts = [none, np.ones((3, 1)), np.full((3, 1), 2), none]
        return _statistics(_Events([none, failed, failed * (1 + error), none], counts))

    np.testing.assert_allclose(statistics(-1e-14), statistics(1e-8), rtol=1e-6)
    assert not np.allclose(statistics(-1e-8), statistics(1e-8), rtol=1e-2)


@pytest.mark.parametrize(
    "scheme", [jc.Hybrid1(20, r=14, t=1.0), jc.ProgressiveType2(16, [3, 0, 0, 0, 2, 0, 0, 0, 0, 1])], ids=str
)
@pytest.mark.exhaustive
def test_under_the_true_model_the_tests_reject_five_per_cent(scheme):
    count = 2048
    with jax.enable_x64(True):
        tests = jc.goodness_of_fit(jc.fit("weibull", jc.simulate(7, jc.Weibull(2.0, 1.0), scheme, count)), resamples=39)
    for name in STATISTICS:
        assert_within_errors(np.mean(tests[name]["p_value"] <= 0.05), 0.05, np.sqrt(0.05 * 0.95 / count), limit=3)


def test_compare_ranks_rejects_and_carries_on_past_a_family_without_an_mle(command, write):
    file = write("time\n" + "\n".join(map(str, TIMES)))
    rows = command(
        "compare", file, "--dist", "lomax", "--dist", "exponential", "--dist", "weibull", "--resamples", 199, "--json"
    ).json["families"]
    assert [(row["distribution"], row["status"]) for row in rows] == [
        ("weibull", "converged"),
        ("exponential", "converged"),
        ("lomax", "best-is-a-limit"),
    ]
    loglik = stats.expon.logpdf(TIMES, scale=TIMES.mean()).sum()
    assert (rows[1]["aic"], rows[1]["bic"]) == pytest.approx((2 - 2 * loglik, np.log(23) - 2 * loglik))
    assert rows[1]["anderson_darling"]["p_value"] < 0.02 < 0.3 < rows[0]["anderson_darling"]["p_value"]


@pytest.mark.parametrize(
    ("sample", "text"),
    [
        (jc.Sample.from_times([1, 2, 2], [1, 1, 0]), "type2(n=3,r=2)"),
        (jc.Sample.from_times([1, 2, 3], [1, 1, 0]), "type1(n=3,t=3)"),
        (jc.Sample.from_times([1, 2, 3, 4], [1, 0, 1, 0]), "random censoring of 4 units"),
        (jc.Sample.from_intervals([0, 1, 1, 2], [1, 2, np.inf, np.inf], 3), "times=[1,2],removals=[3]"),
        (jc.Sample.from_times([1, 2, 3, 4, 5], [1, 1, 1, 1, 0], group=list("aabbb")), "complete(n=2); type1(n=3,t=5)"),
    ],
    ids=str,
)
@pytest.mark.exhaustive
def test_data_without_a_scheme_say_what_was_simulated(sample, text):
    tests = jc.goodness_of_fit(jc.fit("exponential", sample), 99)
    assert text in tests["scheme"]
    assert 0 < tests["anderson_darling"]["p_value"] <= 1
