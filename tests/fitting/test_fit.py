import jax
import numpy as np
import optax
import pytest
from oracles import in_scipy, scipy_loglik
from scipy import stats

import jaxcens as jc
from jaxcens.data.sample import record_of
from jaxcens.estimators import descent
from jaxcens.numerics import newton
from jaxcens.runtime import compiling

BEARINGS = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100).observe(jc.datasets.bearings())
INF = np.inf


def random_record(rng):
    """Exact, right-, left- and interval-censored rows, mixed in random shares, in a random unit."""
    n = rng.integers(12, 30)
    life = rng.weibull(np.exp(rng.uniform(-1, 2)), n) * 10.0 ** rng.uniform(-3, 4)
    kind = rng.choice(4, n, p=rng.dirichlet([2, 2, 1, 1]))
    lower = np.choose(kind, [life, life * rng.uniform(0.2, 1, n), 0, life * rng.uniform(0.5, 1, n)])
    upper = np.choose(kind, [life, INF, life * rng.uniform(1, 3, n), life * rng.uniform(1, 2, n)])
    return lower, upper, rng.integers(1, 4, n)


@pytest.mark.parametrize(
    ("family", "peer"), [("weibull", stats.weibull_min), ("exponential", stats.expon), ("rayleigh", stats.rayleigh)]
)
def test_random_data_agree_with_scipy_or_have_a_higher_likelihood(family, peer):
    rng, agreed = np.random.default_rng(8), 0
    for _ in range(25):
        lower, upper, count = random_record(rng)
        sample = jc.Sample.from_intervals(lower, upper, count)
        fit = jc.fit(family, sample)
        rows = np.repeat(np.column_stack([np.where(lower == 0, -INF, lower), upper]), count, axis=0)
        with np.errstate(all="ignore"):
            theirs = scipy_loglik(peer(*peer.fit(stats.CensoredData(interval=rows), floc=0)), record_of(sample))
        assert fit.loglik == pytest.approx(scipy_loglik(in_scipy(fit.distribution), record_of(sample)), rel=1e-9)
        assert not theirs > fit.loglik + 1e-9
        agreed += abs(theirs - fit.loglik) < 1e-3
    assert agreed >= 20


def test_converged_means_a_zero_score_and_the_covariance_inverts_the_information():
    fit = jc.fit(jc.Weibull, BEARINGS)
    with jax.enable_x64(True):
        score, information = (np.asarray(f(fit.distribution, BEARINGS)) for f in (jc.score, jc.observed_information))
    assert fit.status == "converged"
    np.testing.assert_allclose(score, 0, atol=1e-10)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-9)


def test_quantities_have_delta_method_errors_and_both_intervals():
    fit = jc.fit(jc.Weibull, BEARINGS)
    at = np.array([fit.estimate("shape"), fit.estimate("scale")])
    frozen = lambda values: stats.weibull_min(values[0], scale=values[1])
    formulas = {
        "rate": lambda values: values[1] ** -values[0],
        "mean": lambda values: frozen(values).mean(),
        "median": lambda values: frozen(values).median(),
        "quantile(0.1)": lambda values: frozen(values).ppf(0.1),
        "hazard(50)": lambda values: frozen(values).pdf(50) / frozen(values).sf(50),
        "reliability(10)": lambda values: frozen(values).sf(10),
        (lambda dist: dist.shape - dist.scale): lambda values: values[0] - values[1],
    }
    for quantity, formula in formulas.items():
        slope = np.array([(formula(at + step) - formula(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)])
        value, se = formula(at), np.sqrt(slope @ fit.covariance @ slope)
        assert (fit.estimate(quantity), fit.se(quantity)) == pytest.approx((value, se), rel=1e-6)
    z = stats.norm.ppf(0.95) * np.array([-1, 1])
    value, se = fit.estimate("reliability(10)"), fit.se("reliability(10)")
    assert fit.interval("reliability(10)", "wald", 0.9) == pytest.approx(value + z * se)
    assert fit.interval("reliability(10)", "log-wald", 0.9) == pytest.approx(
        value ** np.exp(z * se / (value * np.log(value)))
    )
    assert fit.interval("shape", "log-wald", 0.9) == pytest.approx(at[0] * np.exp(z * fit.se("shape") / at[0]))


def test_any_parameter_can_be_fixed():
    record = record_of(BEARINGS)
    known = jc.fit(jc.Weibull, BEARINGS, fix={"shape": 2})
    scale = np.sqrt(record.count @ record.lower**2 / 16)
    assert (known.estimate("scale"), known.se("scale")) == pytest.approx((scale, scale / 8))
    assert (known.estimate("shape"), known.se("shape")) == (2, 0)
    for scale in (0.5, 60.0, 1e6):
        fit = jc.fit(jc.Weibull, BEARINGS, fix={"scale": scale})
        nearby = [stats.weibull_min(fit.estimate("shape") * k, scale=scale) for k in (0.9999, 1.0001)]
        assert max(scipy_loglik(frozen, record) for frozen in nearby) < fit.loglik


@pytest.mark.parametrize(
    ("lower", "upper", "fix", "status"),
    [
        ([1, 2], [INF, INF], None, "no-failures"),
        ([1, 2], [INF, INF], {"shape": 2}, "no-failures"),
        ([1, 2], [INF, INF], {"scale": 5}, "no-failures"),
        ([0, 0], [1, 2], None, "no-survival"),
        ([1, 2, 3], [INF, INF, 3], None, "only-failure-is-last"),
        ([3, 3, 3], [3, 3, 3], None, "failures-tied"),
        ([3, 3, 3], [3, 3, INF], None, "failures-tied"),
        ([3, 3], [3, 3], {"scale": 3}, "failures-tied"),
        ([1], [10], None, "one-time-fits-all"),
        ([0, 5], [5, INF], None, "one-time-fits-all"),
        ([0, 5], [1, INF], None, "no-trend"),
        ([0, 5], [1, INF], {"scale": 2}, "no-trend"),
    ],
)
def test_where_no_mle_exists_the_error_says_why(lower, upper, fix, status):
    with pytest.raises(jc.NoEstimateError, match="does not exist") as raised:
        jc.fit(jc.Weibull, jc.Sample.from_intervals(lower, upper), fix=fix)
    assert raised.value.status == status


@pytest.mark.parametrize(
    ("lower", "upper", "count", "fix"),
    [
        ([1, 2, 3], [INF, INF, 3], 1, {"shape": 2}),
        ([3, 3.001], [3, INF], 1, None),
        ([3, 3], [3, 3], 1, {"scale": 4}),
        ([0, 0, 1, 5], [1, 5, INF, INF], [1, 2, 2, 1], None),
        ([0, 0, 1, 5], [1, 5, INF, INF], [100, 101, 100, 100], None),
        ([0.1, 2, 50, 1400], [0.1, 2, 50, INF], [1, 1, 1, 10**9], None),
        ([0, 1, 1], [INF, 1, 4], 1, {"shape": 0.1}),
    ],
)
def test_just_inside_the_edge_the_mle_is_found(lower, upper, count, fix):
    sample = jc.Sample.from_intervals(lower, upper, count)
    fit = jc.fit(jc.Weibull, sample, fix=fix)
    with jax.enable_x64(True):
        score = np.asarray(jc.score(fit.distribution, sample))
    np.testing.assert_allclose(score * np.sqrt(np.diag(fit.covariance)), 0, atol=1e-7)


def test_groups_are_fitted_apart_and_one_without_a_failure_is_named():
    fluid = jc.datasets.insulating_fluid()
    fit = jc.fit("exponential", fluid)
    np.testing.assert_allclose(fit.estimate("scale"), fluid.exact.time.mean(axis=1))
    assert fit.estimate("scale[3]") == fit.to_pandas().value["scale[3]"] == fit.estimate("scale")[2]
    with pytest.raises(jc.NoEstimateError, match=r"group '2'.*no unit failed"):
        jc.fit("exponential", jc.JointType2([3, 3, 3], r=2).observe([1, 2], group=[1, 3]))


def test_a_failure_at_zero_is_refused_until_it_is_given_a_meaning():
    sample = jc.Sample.from_times([0, 1, 2, 4])
    with pytest.raises(jc.InputError, match="--zero-below"):
        jc.fit(jc.Weibull, sample)
    by_hand = jc.Sample.from_intervals([0, 1, 2, 4], [0.05, 1, 2, 4])
    assert jc.fit(jc.Weibull, sample, zero_below=0.05).loglik == jc.fit(jc.Weibull, by_hand).loglik


def test_lbfgs_retries_only_what_newton_loses(monkeypatch):
    monkeypatch.setenv("JAXCENS_CACHE", "off")
    samples = jc.simulate(1, jc.Rayleigh(1.0), jc.Type1(9, t=0.6, skip=2), 8)
    expected, full = jc.fit(jc.Rayleigh, samples), newton.maximise
    retries, retry = [], descent.retry_unconverged
    monkeypatch.setattr(descent, "retry_unconverged", lambda *args: retries.append(1) or retry(*args))
    monkeypatch.setattr(compiling, "KERNELS", compiling.Kernels())
    jc.fit(jc.Rayleigh, samples)
    assert not retries
    monkeypatch.setattr(compiling, "KERNELS", compiling.Kernels())
    monkeypatch.setattr(newton, "maximise", lambda *args: full(*args[:4], 3))
    retried = jc.fit(jc.Rayleigh, samples)
    assert retries
    np.testing.assert_array_equal(retried.status, expected.status)
    np.testing.assert_allclose(retried.estimate("scale"), expected.estimate("scale"), rtol=1e-9)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_reaches_the_mle(optimizer):
    found = jc.fit(jc.Weibull, BEARINGS, optimizer=optimizer)
    assert found.estimate("shape") == pytest.approx(jc.fit(jc.Weibull, BEARINGS).estimate("shape"), rel=1e-9)


def test_an_optimiser_that_climbs_the_wrong_way_is_not_called_converged():
    sample = jc.Sample.from_intervals([0, 0, 1, 5], [1, 5, INF, INF], [100, 101, 100, 100])
    with pytest.raises(jc.NoEstimateError, match="no estimate was found"):
        jc.fit(jc.Weibull, sample, optimizer=optax.sgd(0.0))


def test_a_batch_larger_than_a_block_keeps_its_order_and_statuses():
    samples = jc.simulate(4, jc.Exponential(1.0), jc.Type1(4, t=0.5), 1300)
    fit, failures = jc.fit(jc.Exponential, samples), np.asarray(samples.failures, float)
    exposure = sum((np.asarray(r.time, float) * np.asarray(r.count)).sum(1) for r in (samples.exact, samples.right))
    np.testing.assert_allclose(fit.estimate("scale"), exposure / np.where(failures > 0, failures, np.nan))
    np.testing.assert_array_equal(fit.status == "no-failures", failures == 0)
    assert f"{(failures == 0).sum()} no-failures" in str(fit)
    assert list(fit.to_pandas().columns) == ["status", "scale"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mel"}, "Did you mean 'mle'"),
        ({"fix": {"shap": 2}}, "Did you mean 'shape'"),
        ({"fix": {"shape": 2, "scale": 1}}, "nothing is left"),
        ({"fix": {"shape": -2}}, "above 0"),
        ({"interval": "logwald"}, "Did you mean 'log-wald'"),
        ({"level": 95}, "write 0.95"),
        ({"quantities": "quantile(10)"}, "write 0.1"),
        ({"quantities": "reliabilty(5)"}, "Did you mean 'reliability'"),
        ({"quantities": "shape[a]"}, "unknown group"),
        ({"quantities": lambda dist: dist.mu}, "must take a Weibull"),
        ({"optimizer": "adam"}, "Optax optimiser"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(jc.Weibull, BEARINGS, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"time": [1, "x"]}, "row 2: time is 'x'"),
        ({"time": [1, np.nan]}, "row 2: time is nan"),
        ({"time": [1, 2], "failed": [1, 2]}, "row 2: status is 2"),
        ({"time": [1, 2], "failed": [1, 0, 1]}, "3 values for 2 rows"),
        ({"time": [1, 2], "count": [1.5, 1]}, "row 1: count is 1.5"),
        ({"time": [1, 2], "group": ["a", None]}, "row 2: the group is missing"),
        ({"time": []}, "no rows"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Sample.from_times(**data)


@pytest.mark.parametrize("family", ["weibull", "normal", "gamma"])
def test_a_stop_that_is_a_rounding_error_after_the_only_failure_gives_no_estimate(family):
    sample = jc.Sample.from_times([3.0, 3.0 * (1 + 2**-50)], failed=[1, 0], count=[1, 9])
    with pytest.raises(jc.NoEstimateError, match="the only failure is also the last"):
        jc.fit(family, sample)


def test_a_negative_time_is_refused_by_a_family_of_positive_ones():
    with pytest.raises(jc.InputError, match="time -2 is negative"):
        jc.fit("weibull", jc.Sample.from_times([1, -2]))
