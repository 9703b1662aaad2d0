"""Estimators and limits of one's own that give numbers, against the exponential's closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc

SAMPLE = jc.Type2(n=10, r=4).observe([1, 2, 3, 6])
GROUPS = jc.Sample.from_times([1, 2, 3, 4, 6, 8], group=list("XXXYYY"))


def _time(sample):
    return sum((rows.time * rows.count).sum() for rows in (sample.exact, sample.right))


def unbiased(sample):
    return {
        "rate": (sample.failures - 1) / _time(sample),
        "reliability(2)": (1 - 2 / _time(sample)) ** (sample.failures - 1),
    }


def pivotal(sample, level):
    lower, upper = stats.gamma(4).ppf([(1 - level) / 2, (1 + level) / 2])
    return {"rate": (lower / _time(sample), upper / _time(sample))}


def of_both(first, second):
    return {"outlives[X/Y]": _time(first) / (_time(first) + _time(second)), "mean[Y]": _time(second) / second.failures}


def test_a_fit_shows_the_numbers_and_limits_that_are_given(tmp_path):
    jc.fit("exponential", SAMPLE, unbiased, interval=pivotal, level=0.9).save(tmp_path / "fit.json")
    with pytest.raises(jc.InputError, match="your own limits, pivotal"):
        jc.load(tmp_path / "fit.json", method=unbiased)
    fit = jc.load(tmp_path / "fit.json", method=unbiased, interval=pivotal)
    assert list(fit.to_dict()["estimates"]) == ["rate", "reliability(2)"]
    assert (fit.estimate("rate"), fit.estimate("reliability(2)")) == pytest.approx((3 / 48, (46 / 48) ** 3))
    assert fit.interval("rate") == pytest.approx(stats.gamma(4).ppf([0.05, 0.95]) / 48)
    assert fit.interval("rate", side="upper").upper == pytest.approx(stats.gamma(4).ppf(0.9) / 48)
    assert "pivotal gives no limits" in str(fit)
    jc.report(fit, tmp_path / "report.html")
    for attempt, message in (
        (lambda: fit.estimate("reliability(3)"), "and no reliability"),
        (lambda: jc.predict(fit), "only numbers"),
    ):
        with pytest.raises(jc.InputError, match=message):
            attempt()


@pytest.mark.parametrize("method", ["mle", "quadrature"])
def test_ones_own_limits_go_with_any_method_and_a_batch(method):
    batch = jc.simulate(0, "exponential(1)", "type2(10,4)", 3)
    fit, times = jc.fit("exponential", batch, method, interval=pivotal), np.array([_time(x) for x in batch])
    np.testing.assert_allclose(fit.interval("rate"), stats.gamma(4).ppf([[0.025], [0.975]]) / times, 1e-5)
    np.testing.assert_allclose(fit.estimate("rate"), 4 / times, 1e-4)


def test_a_function_gets_each_group_alone_or_all_of_them():
    np.testing.assert_allclose(jc.fit("exponential", GROUPS, unbiased).estimate("rate"), [2 / 6, 2 / 18])
    fit = jc.fit("exponential", GROUPS, of_both)
    assert {name: x["value"] for name, x in fit.to_dict()["estimates"].items()} == pytest.approx(
        {"outlives[X/Y]": 0.25, "mean[Y]": 6}
    )
    with pytest.raises(jc.InputError, match="takes 2 samples"):
        jc.fit("exponential", SAMPLE, of_both)


def test_a_study_scores_them():
    estimator = {"method": unbiased, "interval": pivotal}
    rate, share = jc.study(truth="exponential(2)", schemes="type2(10,4)", estimators=[estimator], replicates=4000).rows
    assert all(abs(row["bias"]) < 4 * row["bias_mcse"] for row in (rate, share))
    assert abs(rate["coverage"] - 0.95) < 4 * rate["coverage_mcse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": _time}, 'a dict such as {"rate": value}'),
        ({"method": lambda sample: {"rate": jnp.ones(2)}}, "one number in each place"),
        ({"method": lambda sample: {"rat": 1.0}}, "rate"),
        ({"interval": lambda sample, level: {"rate": 1.0}}, r'{"rate": \(lower, upper\)}'),
    ],
)
def test_a_wrong_return_is_shown_the_right_form(options, message):
    with pytest.raises(jc.InputError, match=message):
        str(jc.fit("exponential", SAMPLE, **options))
