"""Calibrated limits without asking, the tests that they simulate, chi-square limits, and hard profile limits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcens as jc
from jaxcens.checks.goodness import goodness_of_fit
from jaxcens.data.observed import Observed
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.schemes.base import PLAIN_TIME
from jaxcens.schemes.cohorts import Cohorts, OneShot
from jaxcens.schemes.padding import rounded_up

PUMPS = "Hours,State,Qty\n312,F,1\n468,F,1\n605,F,1\n742,F,1\n851,F,1\n960,F,1\n1000,S,14\n"
LIFE, TRUTH, TESTS = stats.weibull_min(2, scale=3), jc.Weibull(2.0, 3.0), 20_000
pytestmark = pytest.mark.xdist_group("limits-that-hold")


def printed_limits(text, name):
    return [float(x) for x in re.search(rf"^{name}  .*", text, re.MULTILINE)[0].split()[-2:]]


def test_few_failures_print_calibrated_limits_and_json_keeps_its_own(command, write):
    file = write(PUMPS)
    shown, asked = command("fit", file).out, command("fit", file, "--interval", "calibrated", "--json").json
    shape = asked["estimates"]["shape"]
    assert printed_limits(shown, "shape") == pytest.approx([shape["lower"], shape["upper"]], rel=1e-4)
    assert "--interval calibrated" in " ".join(shown.split())
    released = command("fit", file, "--json").json
    assert released["interval"] == "profile"
    assert released["estimates"]["shape"]["lower"] > 1.05 * shape["lower"]
    assert "calibrated by" not in " ".join(command("fit", file, "--interval", "profile").out.split())


def test_one_sample_is_calibrated_as_the_first_of_a_batch_is():
    batch = jc.simulate(3, jc.Weibull(2.0, 1800.0), jc.Type1(20, 1000), 2)
    alone, together = (jc.fit(jc.Weibull, x, interval="calibrated(2499)") for x in (batch[0], batch))
    for quantity in ("shape", "reliability(250)"):
        assert alone.interval(quantity) == pytest.approx(np.array(together.interval(quantity))[:, 0], rel=1e-6)


def test_twenty_failures_keep_profile_limits_and_another_method_gets_a_remark(command, write):
    many = write("time\n" + "".join(f"{x}\n" for x in range(1, 21)))
    assert "calibrated" not in command("fit", many).out
    assert "may be too narrow" in " ".join(command("fit", write(PUMPS), "--method", "mps").out.split())


def resamples(scheme):
    """As a kernel draws them: from the scheme's padded form."""
    with jax.enable_x64(True):
        draw = lambda padded: padded.draw_tests(np.uint32([0, 1]), jnp.arange(TESTS), TRUTH, PLAIN_TIME)
        return jax.tree.map(np.transpose, jax.jit(draw)(rounded_up(scheme)))


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * np.std(values) / len(values) ** 0.5


def test_a_one_shot_test_has_binomial_failures():
    count, limit = np.array([5.0, 30, 8]), np.array([1.0, 2, 5])
    tests = resamples(OneShot(count, limit))
    for failed, units, chance in zip(np.asarray(tests.between.count).T[:3], count, LIFE.cdf(limit), strict=True):
        assert_mean(failed, units * chance)
        assert_mean((failed - units * chance) ** 2, units * chance * (1 - chance))


def test_cohorts_fail_as_units_drawn_one_by_one_do():
    count, entry, limit = np.array([6.0, 10]), np.array([0.0, 2]), np.array([1.5, 3])
    tests = resamples(Cohorts(count, limit, entry=entry))
    time, failed = np.asarray(tests.exact.time), np.asarray(tests.exact.count)
    for units, start, end in zip(count, entry, limit, strict=True):
        own, chance = failed * (time > start) * (time <= end), 1 - LIFE.sf(end) / LIFE.sf(start)
        assert_mean(own.sum(1), units * chance)
        assert_mean((own.sum(1) - units * chance) ** 2, units * chance * (1 - chance))
        assert_mean(time[own > 0], LIFE.expect(lb=start, ub=end, conditional=True))
    assert (failed.sum(1) + np.asarray(tests.right.count).sum(1) == 16).all()


def test_truncated_units_all_fail_by_their_truncation():
    sample = jc.Sample.from_times([0.5, 1, 1.5, 1.8], right_truncation=[2.0] * 4)
    tests = resamples(scheme_for_resamples(Observed(sample)))
    assert (np.asarray(tests.exact.count).sum(1) == 4).all()
    times = np.asarray(tests.exact.time)[np.asarray(tests.exact.count) > 0]
    assert stats.kstest(times, lambda t: LIFE.cdf(t) / LIFE.cdf(2)).pvalue > 0.001


def test_a_charts_lots_fail_between_its_inspections():
    scheme = Cohorts(np.array([9.0, 7]), np.array([1.0, 2]), inspections=np.array([1.0, 2]))
    rows = resamples(scheme).between
    for end, expected in ((1, 16 * LIFE.cdf(1)), (2, 7 * (LIFE.cdf(2) - LIFE.cdf(1)))):
        assert_mean((np.asarray(rows.count) * np.isclose(rows.upper, end)).sum(1), expected)


@pytest.mark.parametrize(("stop", "freedom"), [(9.0, 8), (12.0, 10)], ids=["by a failure", "by a time"])
@pytest.mark.parametrize("shape", [1, 2.5])
def test_chi_square_limits_are_those_of_the_standards(stop, freedom, shape):
    times = np.array([2, 3, 7, 9, stop, stop])
    sample, total = jc.Sample.from_times(times, [1, 1, 1, 1, 0, 0]), (times**shape).sum()
    fit = jc.fit(jc.Weibull, sample, fix={"shape": shape}, interval="chi-square", level=0.9, quantities="hazard(1)")
    powers = 2 * total / stats.chi2.ppf([0.95, 0.05], [freedom, 8])
    assert fit.interval("scale") == pytest.approx(powers ** (1 / shape), rel=1e-9)
    assert fit.interval("hazard(1)") == pytest.approx(shape / powers[::-1], rel=1e-9)


def test_chi_square_limits_are_refused_with_a_free_shape(command, write):
    assert "--fix shape" in command("fit", write(PUMPS), "--interval", "chi-square").err


def limited_loglik(fraction, shape, scale, times, running, end):
    life = stats.weibull_min(shape, scale=scale)
    return (np.log(fraction) + life.logpdf(times)).sum() + running * np.log1p(-fraction * life.cdf(end))


def best_with(place, value, estimate, data):
    """Nelder and Mead's search, from the estimate and from two starts along the ridge towards a plain Weibull."""

    def loss(free):
        x = np.insert(free, place, 0)
        point = [special.expit(x[0]), *np.exp(x[1:])]
        point[place] = value
        return np.nan_to_num(-limited_loglik(*point, *data), nan=np.inf, posinf=np.inf)

    own = np.array([special.logit(estimate[0]), *np.log(estimate[1:])])
    starts = [np.delete(own + step * np.array([2, -0.1, 1]), place) for step in (0, 1, 4)]
    with np.errstate(all="ignore"):
        return -min(optimize.minimize(loss, x, method="Nelder-Mead", options={"fatol": 1e-7}).fun for x in starts)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 7))
def test_each_profile_limit_of_a_limited_population_is_found_or_is_at_the_edge(seed):
    rng, end = np.random.default_rng(seed), 70.0
    lives = 50 * rng.weibull(1.5, rng.binomial(200, 0.15))
    times = lives[lives < end]
    sample = jc.Sample.from_times(np.append(times, [end] * (200 - len(times))), np.arange(200) < len(times))
    fit, names = jc.fit("limited(weibull)", sample), ("fraction", "shape", "scale")
    estimate, data = [fit.estimate(name) for name in names], (times, 200 - len(times), end)
    for place, name in enumerate(names):
        for limit in fit.interval(name):
            is_edge = name == "fraction" and limit == 1
            ratio = 2 * (fit.loglik - best_with(place, limit, estimate, data))
            assert ratio < 3.842 if is_edge else ratio == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_the_test_of_fit_does_not_depend_on_how_tied_rows_are_written():
    lower, upper, count = [0, 1, 2, 3], [1, 2, 3, np.inf], [3, 9, 7, 11]
    rows = jc.Sample.from_intervals(np.repeat(lower, count), np.repeat(upper, count))
    one, other = (
        goodness_of_fit(jc.fit(jc.Weibull, x, interval="none"), 199)["anderson_darling"]
        for x in (rows, jc.Sample.from_intervals(lower, upper, count))
    )
    assert one == pytest.approx(other)
