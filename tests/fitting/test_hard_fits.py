"""Fits in which a number or a word could mislead."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import optimize

import jaxcens as jc


@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-4, 1e-7, 1e-12])
def test_a_narrow_interval_keeps_its_digits(width, x64):
    lower, upper = 4789.0, 4789.0 * (1 + width)
    with mpmath.workdps(50):
        exact = mpmath.log(mpmath.fsub(*(mpmath.exp(-((mpmath.mpf(t) / 9000) ** 1.75)) for t in (lower, upper))))
    found = jc.loglik(jc.Weibull(1.75, 9000.0), jc.Sample.from_intervals([lower], [upper]))
    assert found == pytest.approx(float(exact), abs=1e-11)


def test_a_fit_to_narrow_intervals_is_the_fit_to_exact_times():
    times = np.array([1185.0, 1847, 3775, 4789, 5444])
    narrow, exact = (jc.fit(jc.Weibull, jc.Sample.from_intervals(times, times + x), interval="wald") for x in (1e-7, 0))
    assert (narrow.estimate("shape"), narrow.se("scale")) == pytest.approx((exact.estimate("shape"), exact.se("scale")))


class Extended(jc.Family):
    """As papers print it. With a large and l small it turns into a Gompertz."""

    a = jc.positive()
    rate = jc.positive()

    def cumulative_hazard(self, t):
        return (1 + self.rate * t) ** self.a - 1


def profile(sample, a):
    """The best log-likelihood for this a, in a form that keeps its digits."""
    failed, running = sample.exact.time[sample.exact.count > 0], sample.right.time[0]

    def loss(log_slope):
        logs = np.log1p(np.exp(log_slope) / a * np.append(failed, running))
        hazards = np.expm1(a * logs)
        return -(log_slope + (a - 1) * logs[:-1] - hazards[:-1]).sum() + sample.right.count[0] * hazards[-1]

    return -optimize.minimize_scalar(loss, (-1, 0), tol=1e-12).fun


@pytest.mark.exhaustive
def test_a_search_that_runs_off_along_a_ridge_is_told_from_one_that_failed(x64):
    fit = jc.fit(Extended, jc.simulate(0, Extended(1.5, 1.0), jc.Type2(30, 20), 64))
    rising = [np.all(np.diff([profile(one, a) for a in np.geomspace(0.1, 1e4, 12)]) > 0) for one in fit.sample]
    assert 10 < sum(rising) < 40
    np.testing.assert_array_equal(fit.status, np.where(rising, "best-is-a-limit", "converged"))
    with pytest.raises(jc.NoEstimateError, match="a goes to infinity and rate goes to 0"):
        jc.fit(Extended, fit.sample[int(np.argmax(rising))])


@pytest.mark.exhaustive
def test_a_likelihood_that_is_merely_flat_is_not_said_to_rise():
    class Twice(jc.Family):
        a = jc.positive()
        b = jc.positive()

        def cumulative_hazard(self, t):
            return jnp.sqrt(self.a * self.b) * t

    with pytest.raises(jc.NoEstimateError) as refusal:
        jc.fit(Twice, [1.0, 2.0, 4.0])
    assert refusal.value.status == "not-converged"


def test_a_printed_fit_has_its_warnings(command, write):
    times = [54, 187, 216, 240, 244, 335]
    fit = jc.fit(jc.Weibull, times, interval="wald", quantities="reliability(40)")
    assert fit.interval("reliability(40)").upper > 1
    for shown in (" ".join(str(fit).split()), fit._repr_html_()):
        assert "only 6 failed" in shown
        assert "reliability(40) pass the values" in shown
    ran = command("fit", write("\n".join(map(str, times))))
    assert (ran.out + ran.err).count("only 6 failed") == 1


def test_a_search_never_starts_far_out_on_a_ridge():
    class WithARate(jc.Family):
        power = jc.positive()
        pace = jc.positive()

        def cumulative_hazard(self, t):
            return (1 + self.pace * t) ** self.power - 1

    times = ((1 - np.log(np.arange(1, 30) / 30)) ** (1 / 1.5) - 1) * np.array([[1.0], [1e-6], [1e4]])
    powers = [jc.fit(WithARate, row, interval="none").estimate("power") for row in times]
    assert powers == pytest.approx([powers[0]] * 3, rel=1e-7)
