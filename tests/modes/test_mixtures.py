"""Mixtures and limited populations, against SciPy's optimisers and closed forms."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcens as jc

exhaustive = pytest.mark.exhaustive
RNG = np.random.default_rng(0)
LIVES = np.round(np.append(RNG.weibull(1.5, 40) * 10, RNG.weibull(4, 80) * 100), 1)
TWO = jc.Sample.from_times(np.minimum(LIVES, 110), LIVES < 110)
FAMILY = "mixture(weibull,weibull)"


def loglik(x):
    weights, each = (
        special.expit([x[0], -x[0]]),
        [stats.weibull_min(np.exp(a), scale=np.exp(b)) for a, b in (x[1:3], x[3:])],
    )
    return np.log(
        sum(w * np.where(LIVES < 110, law.pdf(LIVES), law.sf(110)) for w, law in zip(weights, each, strict=True))
    ).sum()


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FAMILY, TWO, interval="log-wald")


def test_the_best_maximum_has_its_parts_in_order(fit):
    best = optimize.minimize(lambda x: -loglik(x), [0, 0, 2, 1, 5])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.estimate("scale[1]") == pytest.approx(np.exp(best.x[2]), rel=1e-4)
    assert fit.estimate("weight[1]") + fit.estimate("weight[2]") == pytest.approx(1)


@exhaustive
def test_a_count_is_as_many_rows():
    times, counts = np.unique(np.ceil(LIVES / 5) * 5, return_counts=True)
    counted, listed = (
        jc.fit(FAMILY, x, interval="none")
        for x in (jc.Sample.from_times(times, count=counts), np.repeat(times, counts))
    )
    np.testing.assert_allclose(counted.to_pandas().value, listed.to_pandas().value, rtol=1e-7)


@exhaustive
def test_a_part_that_shrinks_on_to_ties_is_no_estimate():
    sample = jc.Sample.from_times([*stats.weibull_min.ppf(np.arange(1, 20) / 20, 2), 1.0], count=[1] * 19 + [50])
    found = jc.fit(FAMILY, sample, interval="none")
    assert max(found.estimate("shape[1]"), found.estimate("shape[2]")) < 20
    with pytest.raises(jc.NoEstimateError, match="shrinks a part") as refused:
        jc.fit(FAMILY, jc.Sample.from_times([1, 2, 3], count=[50, 1, 1]))
    assert refused.value.status == "degenerate"


@exhaustive
def test_a_mixture_that_is_not_needed_gives_the_simpler_family():
    with pytest.raises(jc.NoEstimateError, match=r"The best is the exponential with scale=1\.5") as refused:
        jc.fit("mixture(exponential,exponential)", np.linspace(1, 2, 20))
    assert refused.value.status == "best-is-a-limit"


def test_a_limited_population_watched_to_its_end_is_binomial():
    times = stats.expon.ppf(np.arange(1, 11) / 11)
    found = jc.fit(
        "limited(exponential)", jc.Sample.from_times([*times, 100], [1] * 10 + [0], [1] * 10 + [190]), interval="none"
    )
    values = [found.estimate("fraction"), found.se("fraction"), found.estimate("mean[affected]")]
    assert values == pytest.approx([0.05, (0.05 * 0.95 / 200) ** 0.5, times.mean()])
    assert found.estimate("quantile(0.1)") == np.inf
    assert found.to_dict()["b10_life"]["quantile(0.1)"]["never_reached"]
    assert found.estimate("quantile(0.025)") == pytest.approx(np.log(2) * times.mean())
    with pytest.raises(jc.NoEstimateError, match="The best is the exponential"):
        jc.fit("limited(exponential)", jc.Sample.from_times([*times, 0.1], [1] * 10 + [0]))


def test_a_limited_population_needs_a_scheme_that_ends():
    with pytest.raises(jc.InputError, match="might never end"):
        jc.simulate(0, jc.limited(jc.Weibull(2.0, 1.0), 0.1), jc.Type2(20, 5))
    inspected = jc.ProgressiveType1Interval(20, [1, 2])
    assert jc.simulate(0, jc.limited(jc.Weibull(2.0, 1.0), 0.1), inspected).stop == 2


def test_weights_must_add_up():
    with pytest.raises(jc.InputError, match="add up to 1"):
        jc.mixture(jc.Exponential(1.0), jc.Exponential(9.0), weights=[0.5, 0.6])


@exhaustive
def test_resamples_and_draws_keep_the_order():
    truth = jc.mixture(jc.Exponential(1.0), jc.Exponential(6.0), weights=[0.5, 0.5])
    family, tests = type(truth), jc.simulate(0, truth, jc.Complete(60), 64)
    batch = jc.fit(family, tests)
    found = batch.status == "converged"
    assert found.mean() > 0.8
    assert (batch.estimate("scale[1]") < batch.estimate("scale[2]"))[found].all()
    with pytest.raises(jc.InputError, match="needs proper priors"):
        jc.fit(family, tests[0], "nuts")
    drawn = jc.fit(
        family, tests[0], "nuts(draws=300,warmup=200)", prior=dict.fromkeys(["scale[1]", "scale[2]"], "lognormal(1,1)")
    )
    assert (drawn.draws("scale[1]") <= drawn.draws("scale[2]")).all()


@exhaustive
def test_three_parts():
    rng = np.random.default_rng(1)
    values = np.concatenate([rng.normal(centre, 1, size) for centre, size in ((30, 20), (0, 50), (15, 30))])
    found = jc.fit("mixture(normal,normal,normal)", values, interval="none")
    assert [found.estimate(f"weight[{j}]") for j in (1, 2, 3)] == pytest.approx([0.5, 0.3, 0.2], abs=1e-6)
    assert found.estimate("mu[3]") == pytest.approx(values[:20].mean())


@exhaustive
def test_compare_tests_one_part_against_two_by_simulation():
    rows = jc.compare(TWO, ["weibull", FAMILY], resamples=39).rows
    assert [row["distribution"] for row in rows] == [FAMILY, "weibull"]
    test = rows[0]["against_simpler"]
    assert (test["statistic"], test["p_value"]) == pytest.approx((2 * (rows[0]["loglik"] - rows[1]["loglik"]), 1 / 40))


@exhaustive
def test_the_fraction_can_follow_a_formula():
    lots = {
        "time": [1, 2, 99, 1, 2, 3, 99],
        "status": [1, 1, 0, 1, 1, 1, 0],
        "count": [2, 2, 96, 5, 5, 10, 80],
        "lot": list("aaabbbb"),
    }
    found = jc.fit("limited(exponential)", lots, model="fraction ~ lot", at={"lot": "a"})
    assert found.estimate("fraction.lot[b]") == pytest.approx(special.logit(0.2) - special.logit(0.04))
    assert "never" in repr(found)


@exhaustive
def test_the_probability_plot_has_each_part_and_the_whole(fit):
    labels = jc.plots.probability(fit).get_legend_handles_labels()[1]
    assert {"fit", "part 1, times its weight", "part 2, times its weight"} <= set(labels)
