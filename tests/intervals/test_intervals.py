import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, scipy_loglik
from scipy import optimize, special, stats

import jaxcens as jc
from jaxcens.data.sample import record_of
from jaxcens.intervals.resampling import order_statistics

TIMES = np.sort(jc.datasets.bearings().exact.time)
SIX = [4, 9, 11, 18, 27, 38]
TYPE2 = jc.Type2(10, r=6).observe(SIX)
CHI_SQUARE = 2 * (sum(SIX) + 4 * 38) / stats.chi2.ppf([0.975, 0.025], 12)
SCALE_GIVEN = {
    "scale": lambda value, shape: value,
    "quantile(0.1)": lambda value, shape: value / (-np.log(0.9)) ** (1 / shape),
    "reliability(30)": lambda value, shape: 30 / (-np.log(value)) ** (1 / shape),
    "mean": lambda value, shape: value / special.gamma(1 + 1 / shape),
    "hazard(30)": lambda value, shape: 30 * (shape / 30 / value) ** (1 / shape),
}


@pytest.mark.parametrize("failures", [16, 3, 2])
@pytest.mark.xdist_group("profile")
def test_at_a_profile_limit_the_likelihood_ratio_is_the_critical_value(failures):
    sample = jc.Type2(23, failures).observe(TIMES)
    fit = jc.fit("weibull", sample, quantities=list(SCALE_GIVEN))
    for quantity, scale_given in SCALE_GIVEN.items():
        for limit in fit.to_pandas().loc[quantity, ["lower", "upper"]]:

            def deviance(x, limit=limit, scale_given=scale_given):
                law = stats.weibull_min(np.exp(x), scale=scale_given(limit, np.exp(x)))
                return min(2 * (fit.loglik - scipy_loglik(law, record_of(sample))), 1e6)

            start = min(np.linspace(-2, 3, 26), key=deviance)
            least = optimize.minimize_scalar(deviance, bounds=(start - 0.2, start + 0.2), options={"xatol": 1e-8}).fun
            assert least == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_a_limit_that_does_not_exist_is_unbounded():
    fit = jc.fit("lomax", [0.1, 0.2, 0.4, 0.7, 1, 2, 3, 12])
    assert fit.interval("shape").upper == np.inf
    assert fit.to_dict()["estimates"]["shape"]["unbounded"] == ["upper"]
    assert "unbounded" in str(fit)


def test_a_one_sided_limit_is_one_end_of_a_wider_level_and_stays_in_range():
    fit = jc.fit("exponential", TYPE2)
    lower, upper = fit.interval("reliability(20)", level=0.8)
    assert fit.interval("reliability(20)", level=0.9, side="lower") == pytest.approx((lower, 1))
    assert fit.interval("reliability(20)", level=0.9, side="upper") == pytest.approx((0, upper))


def test_order_statistics_are_those_of_a_sort(x64):
    values = np.random.default_rng(0).standard_cauchy((3, 199)).astype(np.float32).astype(float)
    values[0, :100], values[1, :5] = np.nan, -np.inf
    found = order_statistics(jnp.asarray(values), jnp.array([[0.02], [0.5], [0.98]]))
    np.testing.assert_array_equal(found[:, 0], np.sort(values[0])[[1, 49, 97]])
    np.testing.assert_array_equal(found[:, 1:], np.sort(values[1:])[:, [3, 99, 195]].T)


@pytest.mark.parametrize(
    ("interval", "tolerance"),
    [("exact", 0.005), ("calibrated", 0.03), ("bootstrap(studentised)", 0.03), ("bootstrap(bca)", 0.06)],
)
@pytest.mark.slow
def test_each_accurate_method_gives_the_exponentials_chi_square_limits(interval, tolerance):
    assert jc.fit("exponential", TYPE2).interval("scale", interval) == pytest.approx(CHI_SQUARE, rel=tolerance)


def test_the_percentile_bootstrap_follows_the_scheme_or_else_the_units():
    fit = jc.fit("exponential", TYPE2)
    assert fit.interval("scale", "bootstrap") == pytest.approx(
        stats.gamma.interval(0.95, 6, scale=fit.estimate("scale") / 6), rel=0.03
    )
    peer = stats.bootstrap(
        [TIMES], np.mean, method="percentile", random_state=np.random.default_rng(1)
    ).confidence_interval
    assert jc.fit("exponential", TIMES).interval("scale", "bootstrap") == pytest.approx(peer, rel=0.015)


def test_resamples_without_an_estimate_are_reported():
    fit = jc.fit("exponential", jc.Type1(10, t=5).observe([4]), interval="bootstrap(resamples=2000)")
    none = np.exp(-50 / fit.estimate("scale"))
    assert_within_errors(fit.to_dict()["estimates"]["scale"]["resamples_without_estimate"] / 2000, none, 0.011)
    assert any("more than a tenth" in warning for warning in fit.warnings)


@pytest.mark.exhaustive
def test_exact_limits_under_a_time_limit_invert_the_mles_distribution():
    fit = jc.fit("exponential", jc.Type1(10, t=40).observe(SIX))
    unit_lives = np.random.default_rng(1).exponential(size=(400_000, 10))
    for limit, share in zip(fit.interval("scale", "exact", 0.9), (0.05, 0.95), strict=True):
        failures = (limit * unit_lives <= 40).sum(1)
        estimates = np.minimum(limit * unit_lives, 40).sum(1)[failures > 0] / failures[failures > 0]
        assert_within_errors(np.mean(estimates >= fit.estimate("scale")), share, 0.0005)
    assert jc.fit("exponential", jc.Type1(10, t=40).observe([38])).interval("scale", "exact(20000)").upper == np.inf


@pytest.mark.exhaustive
def test_exact_and_calibrated_limits_cover_with_five_failures_where_profile_limits_do_not():
    estimators = [
        {"interval": name, "label": name, "level": 0.9} for name in ("exact(39)", "calibrated(39)", "profile")
    ]
    fields = {
        "truth": "weibull(2,1)",
        "schemes": "progressive-type2(12,[3,0,0,0,4])",
        "quantities": ["shape", "reliability(0.3)"],
    }
    *held, profile, _ = jc.study(replicates=3000, estimators=estimators, **fields).rows
    for row in held:
        assert row["intervals"] == 3000
        assert_within_errors([row["too_low"], row["too_high"]], 0.05, np.sqrt(0.05 * 0.95 / 3000), limit=3.5)
    assert profile["too_high"] > 0.1


def test_a_test_without_failures_gives_a_lower_limit_once_the_shape_is_fixed(command, write):
    file = write("time,status,count\n500,0,8\n800,0,2\n")
    scale = np.sqrt((8 * 500**2 + 2 * 800**2) / -np.log(0.1))
    options = ("fit", file, "--fix", "shape=2", "--level", 0.9, "--quantity", "reliability(300)")
    fit = command(*options, "--side", "lower", "--json").json
    assert (fit["status"], fit["estimates"]["scale"]["value"]) == ("no-failures", None)
    assert fit["estimates"]["scale"]["lower"] == pytest.approx(scale)
    assert fit["estimates"]["reliability(300)"]["lower"] == pytest.approx(np.exp(-((300 / scale) ** 2)))
    refused = command(*options)
    assert refused.status == 3
    assert f"at least {scale * np.sqrt(-np.log(0.9)):.5g}" in refused.err


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        (jc.Type1(10, 40).observe(SIX), {"interval": "exact"}, "Use calibrated"),
        (SIX, {"interval": "exact"}, "needs the scheme"),
        (TYPE2, {"interval": "exact", "quantities": "mean"}, "has no pivot"),
        (TYPE2, {"interval": "profile", "method": "amle"}, "maximum of the likelihood"),
        (TYPE2, {"interval": "bootstrap(bca)", "method": "rank-regression"}, "needs standard errors"),
        (TYPE2, {"interval": "bootstrap(bac)"}, "Did you mean 'bca'"),
        (TYPE2, {"side": "low"}, "Did you mean 'lower'"),
        (jc.Sample.from_intervals([0, 1, 4], [2, 3, 5]), {"interval": "calibrated"}, "Use profile or bootstrap"),
    ],
)
def test_refusals(sample, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit("weibull", sample, **options)
