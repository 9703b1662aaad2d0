"""Late entries, shared parameters, comparisons of groups, edges of the likelihood, and the further estimators."""

import dataclasses

import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import integrate, optimize, stats

import jaxcens as jc
from jaxcens.data.sample import record_of

BEARINGS = jc.datasets.bearings()
TIMES = np.sort(BEARINGS.exact.time)
FLUID = jc.JointType2([10, 10, 10], r=24).observe(
    np.maximum(jc.datasets.insulating_fluid().exact.time.ravel(), 0.01), group=np.repeat(list("abc"), 10)
)


def maximum(function, start):
    found = optimize.minimize(
        lambda x: -function(*np.exp(x)),
        np.log(start),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13, "maxiter": 9999},
    )
    return np.exp(found.x), -found.fun


def test_late_entries_condition_on_having_survived(write):
    entry, failed = np.where(np.arange(23) % 2, TIMES * 0.6, 0), TIMES < 120

    def loglik(shape, scale):
        law = stats.weibull_min(shape, scale=scale)
        return (np.where(failed, law.logpdf(TIMES), law.logsf(TIMES)) - law.logsf(entry)).sum()

    file = write(
        "time,status,entry\n" + "".join(f"{t},{int(f)},{e}\n" for t, f, e in zip(TIMES, failed, entry, strict=True))
    )
    fit, (expected, best) = jc.fit("weibull", jc.read(file)), maximum(loglik, [2, 80])
    assert (fit.estimate("shape"), fit.estimate("scale"), fit.loglik) == pytest.approx((*expected, best), rel=1e-6)
    with pytest.raises(jc.InputError, match="line 3: entry 5 comes after"):
        jc.read(write("time,entry\n1,0\n2,5\n"))


def test_a_common_shape_and_its_likelihood_ratio_test():
    record = record_of(FLUID)

    def loglik(shape, *scales):
        law = stats.weibull_min(shape, scale=np.take(scales, record.group))
        return record.count @ np.where(record.is_exact, law.logpdf(record.lower), law.logsf(record.lower))

    fit, (expected, best) = (
        jc.fit("weibull", FLUID, share="shape", quantities="quantile-ratio(0.1)[a/c]"),
        maximum(loglik, [1, 2, 2, 2]),
    )
    assert (fit.estimate("shape"), *fit.estimate("scale")) == pytest.approx(expected, rel=1e-5)
    document, statistic = fit.to_dict(), 2 * (jc.fit("weibull", FLUID).loglik - best)
    assert document["sharing_test"] == pytest.approx(
        {"statistic": statistic, "degrees_of_freedom": 2, "p_value": stats.chi2.sf(statistic, 2)}
    )
    assert document["estimates"]["quantile-ratio(0.1)[a/c]"]["value"] == pytest.approx(
        expected[1] / expected[3], rel=1e-5
    )
    at_limit = maximum(lambda *scales: loglik(document["estimates"]["shape"]["upper"], *scales), [2, 2, 2])[1]
    assert 2 * (best - at_limit) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-6)


def test_the_chance_that_one_group_outlives_another():
    fit = jc.fit("weibull", FLUID, interval="log-wald")
    one, other = (stats.weibull_min(fit.estimate("shape")[g], scale=fit.estimate("scale")[g]) for g in (1, 2))
    assert fit.estimate("outlives[b/c]") == pytest.approx(
        integrate.quad(lambda t: one.sf(t) * other.pdf(t), 0, 60)[0], rel=1e-7
    )
    means = jc.fit("exponential", FLUID, interval="log-wald")
    p, failures = means.estimate("outlives[a/b]"), FLUID.exact.count.sum(axis=1)
    assert means.se("outlives[a/b]") == pytest.approx(
        p * (1 - p) * np.sqrt(1 / failures[0] + 1 / failures[1]), rel=1e-7
    )
    with pytest.raises(jc.InputError, match=r"as in outlives\[a/b\]"):
        fit.estimate("outlives")


def test_a_study_can_share_and_compare():
    fields = {
        "truth": jc.Weibull(2.0, [1.0, 2.0]),
        "schemes": "joint-type2([40,40],60)",
        "quantities": ["shape", "outlives"],
    }
    shape, outlives = jc.study(estimators={"share": "shape"}, replicates=1000, **fields).rows
    assert (shape["quantity"], outlives["quantity"], outlives["truth"]) == (
        "shape",
        "outlives[1/2]",
        pytest.approx(0.2),
    )
    assert_within_errors([shape["coverage"], outlives["coverage"]], 0.95, 0.007)


def test_a_lomax_whose_best_is_the_exponential_has_no_mle():
    with pytest.raises(jc.NoEstimateError, match=r"does not exist.*shape goes to infinity.*Fit the exponential"):
        jc.fit("lomax", BEARINGS)


def test_an_unbounded_threshold_likelihood_is_detected_and_mps_serves():
    times = 10 + stats.weibull_min.ppf((np.arange(30) + 0.5) / 30, 0.6)
    with pytest.raises(jc.NoEstimateError, match=r"without bound.*mps"):
        jc.fit("weibull3", times)
    fit = jc.fit("weibull3", times, "mps")
    peer = stats.fit(
        stats.weibull_min,
        times,
        {"c": (0.3, 1), "loc": (9.9, times[0]), "scale": (0.5, 2)},
        method="mse",
        optimizer=lambda *a, **k: optimize.differential_evolution(*a, **k, tol=1e-12, seed=np.random.default_rng(1)),
    )
    assert (fit.estimate("shape"), fit.estimate("threshold"), fit.estimate("scale")) == pytest.approx(
        peer.params, rel=1e-4
    )


def test_mps_shares_a_spacing_among_ties_and_counts_the_survivors():
    times, counts = np.unique(TIMES[:16], return_counts=True)

    def product(shape, scale):
        law = stats.weibull_min(shape, scale=scale)
        return counts @ np.log(np.diff(law.cdf(times), prepend=0)) + law.logsf(times[-1]) + 7 * law.logsf(90)

    fit = jc.fit("weibull", jc.Type1(23, 90).observe(TIMES), "mps")
    assert (fit.estimate("shape"), fit.estimate("scale")) == pytest.approx(maximum(product, [2, 80])[0], rel=1e-6)


@pytest.mark.parametrize("errors", ["time", "probability"])
def test_rank_regression_is_the_line_through_johnsons_median_ranks(errors):
    failed, rank, ranks = np.arange(23) % 3 > 0, 0, []
    for i in np.flatnonzero(failed):
        ranks.append(rank := rank + (24 - rank) / (24 - i))
    times = TIMES + np.arange(23) * 1e-9
    y, z = np.log(times[failed]), np.log(-np.log1p(-(np.array(ranks) - 0.3) / 23.4))
    shape = 1 / np.polyfit(z, y, 1)[0] if errors == "time" else np.polyfit(y, z, 1)[0]
    fit = jc.fit("weibull", jc.Sample.from_times(times, failed), f"rank-regression({errors})", interval="none")
    assert (fit.estimate("shape"), fit.estimate("scale")) == pytest.approx((shape, np.exp(y.mean() - z.mean() / shape)))


def test_the_bias_correction_matches_known_results_and_depends_on_the_scheme():
    def ratio(family, sample, name):
        return jc.fit(family, sample, "mle(bias=corrected)").estimate(name) / jc.fit(family, sample).estimate(name)

    assert ratio("weibull", jc.Complete(23).observe(TIMES), "shape") == pytest.approx(1 - 1.3795 / 23, abs=1e-5)
    assert ratio("exponential", jc.Type2(23, 9).observe(TIMES), "scale") == pytest.approx(1, abs=1e-8)
    sample = jc.Type1(23, 52).observe(TIMES)
    x = 52 / jc.fit("exponential", sample).estimate("scale")
    assert ratio("exponential", sample, "scale") == pytest.approx(1 - x * np.exp(-x) / (23 * np.expm1(-x) ** 2))


@pytest.mark.exhaustive
def test_without_a_scheme_the_correction_still_removes_most_of_the_bias():
    samples = dataclasses.replace(jc.simulate(0, "weibull(2,1)", jc.Complete(40), 3000), scheme=None)
    plain, corrected = (
        jc.fit("weibull", samples, method).estimate("shape").mean() - 2 for method in ("mle", "mle(corrected)")
    )
    assert abs(corrected) < plain / 3
