"""Gradients of means over simulated tests, against closed forms. Each tolerance is four standard errors."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc

BATCHES = 20


def failures(sample):
    return sample.failures.sum()


def duration(sample):
    return sample.stop


def time_to_failures(sample):
    return (sample.exact.time * sample.exact.count).sum()


def assert_unbiased(f, test, exact, x, replicates=3000):
    """`test(x)` gives the distribution and the scheme, and `exact(x)` the true mean."""
    of_seed = jax.value_and_grad(lambda x, seed: jc.expectation(seed, f, *test(x), replicates))
    found = np.array(jax.jit(lambda x: jax.lax.map(lambda seed: of_seed(x, seed), jnp.arange(BATCHES)))(x))
    truth, errors = np.array([exact(x), (exact(x + 1e-4) - exact(x - 1e-4)) / 2e-4]), stats.sem(found, axis=1)
    assert np.all(np.abs(found.mean(1) - truth) <= 4 * errors + 1e-5), (found.mean(1), truth, errors)
    assert errors[1] < 0.03 * abs(truth[1])


def weibull(scale=1.0):
    return stats.weibull_min(2, scale=scale)


def hybrid_duration(t, scale=1.0):
    return integrate.quad(lambda u: stats.binom.cdf(5, 10, weibull(scale).cdf(u)), 0, t)[0]


UNIT = jc.Weibull(2.0, 1.0)
slow = pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("f", "test", "exact", "x"),
    [
        (
            time_to_failures,
            lambda s: (jc.Weibull(2.0, s), jc.Type1(40, 0.8)),
            lambda s: 40 * weibull(s).expect(lambda t: t, ub=0.8),
            1.0,
        ),
        (failures, lambda t: (UNIT, jc.Type1(10, t)), lambda t: 10 * weibull().cdf(t), 0.8),
        (duration, lambda t: (UNIT, jc.Hybrid1(10, 6, t)), hybrid_duration, 0.8),
        (
            failures,
            lambda x: (jc.Exponential2(1.0, x), jc.Type1(10, 1.5)),
            lambda x: 10 * stats.expon(x).cdf(1.5),
            0.5,
        ),
        (
            lambda sample: sample.between.count[1],
            lambda t: (UNIT, jc.ProgressiveType1Interval(10, [t, 1.5])),
            lambda t: 10 * (weibull().cdf(1.5) - weibull().cdf(t)),
            0.8,
        ),
        pytest.param(
            lambda sample: sample.failures <= 3,
            lambda t: (UNIT, jc.Type1(10, t)),
            lambda t: stats.binom.cdf(3, 10, weibull().cdf(t)),
            0.6,
            marks=slow,
        ),
        pytest.param(
            lambda sample: sample.stop < 1,
            lambda s: (jc.Weibull(2.0, s), jc.Type2(10, 6)),
            lambda s: stats.binom.sf(5, 10, weibull(s).cdf(1)),
            1.0,
            marks=slow,
        ),
        pytest.param(
            duration, lambda t: (UNIT, jc.ProgressiveHybrid1(10, [0] * 5 + [4], t)), hybrid_duration, 0.8, marks=slow
        ),
        pytest.param(
            failures,
            lambda t: (jc.Normal(0.0, 1.0), jc.Type1(10, t)),
            lambda t: 10 * stats.norm.cdf(t),
            0.3,
            marks=slow,
        ),
        pytest.param(
            failures,
            lambda t: (jc.Kumaraswamy(2.0, 0.5), jc.Type1(10, t)),
            lambda t: 10 - 10 * (1 - t**2) ** 0.5,
            0.6,
            marks=slow,
        ),
        pytest.param(
            failures,
            lambda p: (jc.limited(UNIT, p), jc.Type1(10, 1.0)),
            lambda p: 10 * p * weibull().cdf(1),
            0.4,
            marks=slow,
        ),
        pytest.param(
            lambda sample: (sample.exact.count * (sample.exact.cause == 1)).sum(),
            lambda s: (jc.competing(a=jc.Exponential(s), b=jc.Exponential(1.0)), jc.Type2(10, 6)),
            lambda s: 6 / (1 + s),
            2.0,
            marks=slow,
        ),
        pytest.param(
            failures,
            lambda s: (jc.Exponential(s), jc.RandomCensoring(10, "exponential(1)")),
            lambda s: 10 / (1 + s),
            2.0,
            marks=slow,
        ),
        pytest.param(
            lambda sample: sample.exact.count[0].sum(),
            lambda s: (jc.Exponential(jnp.stack([s, 1.0])), jc.JointType2([5, 5], 1)),
            lambda s: 1 / (1 + s),
            2.0,
            marks=slow,
        ),
        pytest.param(
            lambda sample: failures(sample) + sample.stop,
            lambda t: (
                jc.Regression("weibull", "life ~ x", {"scale.intercept": 0, "scale.x": 1}, shape=2.0),
                jc.Levels({"kind": "type1", "n": 5}, [{"x": 0, "t": 0.5}, {"x": 0.3, "t": t}]),
            ),
            lambda t: 5 * weibull().cdf(0.5) + 5 * weibull(np.exp(0.3)).cdf(t) + t,
            0.8,
            marks=slow,
        ),
        pytest.param(
            failures,
            lambda t: (
                jc.Regression(
                    "exponential",
                    "life ~ on",
                    {"scale.intercept": 1, "scale.on": -1},
                    stress="steps(on,levels=[0,1],changes=[0.5])",
                ),
                jc.Type1(10, t),
            ),
            lambda t: 10 * stats.expon.cdf(0.5 / np.e + t - 0.5),
            1.0,
            marks=slow,
        ),
    ],
)
def test_the_gradient_is_unbiased(f, test, exact, x):
    assert_unbiased(f, test, exact, x)


def test_the_value_is_the_mean_over_the_simulated_tests_and_f_may_have_parameters():
    scheme = jc.Hybrid1(10, 6, 0.8)
    stops = jc.simulate(3, UNIT, scheme, 200).stop

    def cost(price):
        return jc.expectation(3, lambda sample: {"cost": price * sample.stop}, UNIT, scheme, 200)["cost"]

    np.testing.assert_allclose(jax.value_and_grad(cost)(2.0), [2 * stops.mean(), stops.mean()], rtol=1e-5)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (lambda p: (UNIT, jc.BinomialRemovals(10, 5, p)), "in a term of binomial-removals"),
        (lambda x: (jc.Exponential2(1.0, x), jc.RandomCensoring(10, "exponential(1)")), "in an end of the support"),
    ],
)
def test_a_gradient_that_would_be_biased_is_refused_but_the_value_is_given(test, message):
    mean = jax.jit(lambda x: jc.expectation(0, duration, *test(x), 10))
    assert mean(0.5) > 0
    with pytest.raises(jc.InputError, match=message):
        jax.eval_shape(jax.grad(mean), 0.5)


def test_only_a_gradient_that_misses_something_draws_a_warning():
    def stop(scheme):
        return jax.jit(lambda s: jc.simulate(0, jc.Weibull(2.0, s), scheme).stop)

    with warnings.catch_warnings(action="error"):
        jax.eval_shape(stop(jc.Hybrid1(10, 6, 0.8)), 1.0)
        jax.eval_shape(jax.grad(stop(jc.Type2(10, 6))), 1.0)
    with pytest.warns(UserWarning, match=r"hybrid1 misses.*jc\.expectation"):
        jax.eval_shape(jax.grad(stop(jc.Hybrid1(10, 6, 0.8))), 1.0)
