"""The traceable layer under the caller's jit, grad and vmap, in the caller's precision."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import SCHEMES, assert_within_errors
from scipy import optimize

import jaxcens as jc


def close(value, **tolerance):
    return pytest.approx(float(value), **tolerance)


TIMES = np.array([0.4, 0.9, 1.1, 1.7, 2.0, 2.6])
FAILED = np.array([1, 1, 0, 1, 1, 0])


def test_importing_changes_no_setting_and_help_needs_no_jax():
    program = """
import sys, jaxcens.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
import jaxcens as jc
[getattr(jc, name) for name in jc.__all__]
jc.fit("exponential", [1, 2])
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_grad_of_loglik_is_the_score_and_its_hessian_the_information(x64):
    sample = jc.Sample.from_intervals([0, 1, 1.5, 2], [0.5, 1, 2.5, np.inf], count=[2, 1, 3, 4])
    loglik = lambda values: jc.loglik(jc.Weibull(*values), sample)
    at = jnp.array([1.4, 2.0])
    np.testing.assert_allclose(jax.jit(jax.grad(loglik))(at), jc.score(jc.Weibull(*at), sample), rtol=1e-12)
    np.testing.assert_allclose(-jax.hessian(loglik)(at), jc.observed_information(jc.Weibull(*at), sample), rtol=1e-12)
    grid = np.array([[1.0, 1.0], [1.4, 2.0], [3.0, 0.5]])
    np.testing.assert_allclose(jax.vmap(loglik)(grid), jc.loglik(jc.Weibull(*grid.T), sample), rtol=1e-12)


def test_far_tails_keep_their_values_and_gradients(x64):
    survivor = jc.Sample.from_times([50.0], failed=False)
    assert (jc.loglik("exponential(1)", survivor), jc.score("exponential(1)", survivor)[0]) == (-50, 50)
    early, late = jc.Sample.from_intervals([0], [1e-5]), jc.Sample.from_intervals([900], [901])
    assert jc.loglik("weibull(100,1)", early) == close(100 * np.log(1e-5))
    assert jc.loglik("exponential(1)", late) == close(-900 + np.log(1 - np.exp(-1)))
    assert np.isfinite(jc.observed_information("weibull(100,1)", early)).all()


def test_groups_with_their_own_parameters_have_their_own_scores(x64):
    sample = jc.Sample.from_times(TIMES, FAILED, group=list("aabbbb"))
    parts = [jc.Sample.from_times(TIMES[:2], FAILED[:2]), jc.Sample.from_times(TIMES[2:], FAILED[2:])]
    own = [jc.score(jc.Weibull(shape, 2.0), part) for shape, part in zip((1.0, 3.0), parts, strict=True)]
    np.testing.assert_allclose(jc.score(jc.Weibull([1.0, 3.0], 2.0), sample), own)
    assert jc.check_gradients(jc.Weibull([1.0, 3.0], 2.0), sample).passed
    with pytest.raises(jc.InputError, match="one for each group"):
        jc.loglik(jc.Weibull([1.0, 2.0, 3.0], 2.0), sample)


def test_the_gradient_check_notices_a_wrong_derivative(monkeypatch):
    from jaxcens.checks import gradients

    monkeypatch.setattr(gradients, "score", lambda *args: jc.score(*args) * np.array([1, 1.001]))
    check = jc.check_gradients(jc.Weibull(1.4, 1.0), jc.Sample.from_times(TIMES, FAILED))
    assert not check
    assert "FAILED: score(scale) " in str(check)


@pytest.mark.exhaustive
def test_mle_is_differentiable_in_the_data_twice_and_in_both_modes(x64):
    @jax.jit
    def estimates(times):
        found = jc.mle(jc.Weibull, jc.Sample.from_times(times, FAILED))
        return found.distribution.shape + found.distribution.scale + found.covariance[0, 1]

    check_grads(estimates, (TIMES,), order=1, eps=1e-6)
    direction = np.arange(6.0)
    slope = jax.jit(lambda h: jax.jvp(estimates, (TIMES + h * direction,), (direction,))[1])
    assert jax.jvp(slope, (0.0,), (1.0,))[1] == close((slope(1e-6) - slope(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_mle_is_differentiable_in_intervals_and_fixed_values(x64):
    @jax.jit
    def scale(upper, shape):
        sample = jc.Sample.from_intervals(jnp.array([0, 1.0, 2.0]), jnp.append(upper, jnp.inf), jnp.array([2, 3, 4]))
        return jc.mle(jc.Weibull, sample, fix={"shape": shape}).distribution.scale

    check_grads(scale, (np.array([1.0, 2.0]), 1.5), order=1, modes=["rev"], eps=1e-6)


def test_vmap_of_mle_equals_the_batch_and_reports_failures_as_statuses(x64):
    samples = jc.simulate(jax.random.key(2), jc.Weibull(2.0, 1.0), jc.Type1(5, t=0.5), 16)
    mapped = jax.jit(jax.vmap(lambda sample: jc.mle(jc.Weibull, sample)))(samples)
    np.testing.assert_array_equal(mapped.status == jc.Status.NO_FAILURES, samples.failures == 0)
    assert 0 < mapped.converged.sum() < 16
    everyday = jc.fit(jc.Weibull, samples)
    np.testing.assert_allclose(mapped.distribution.shape, everyday.estimate("shape"), rtol=1e-9)
    np.testing.assert_allclose(mapped.covariance, everyday.covariance, rtol=1e-7)


def test_a_gradient_passes_through_simulation_and_fit_despite_failed_replicates(x64):
    def mean_estimate(scale):
        samples = jc.simulate(1, jc.Exponential(scale), jc.Type1(3, t=0.4), 16)
        found = jc.mle(jc.Exponential, samples)
        return jnp.where(found.converged, found.distribution.scale, 0).sum(), found.converged

    (_, converged), slope = jax.value_and_grad(mean_estimate, has_aux=True)(1.0)
    assert not converged.all()
    assert slope == close((mean_estimate(1 + 1e-6)[0] - mean_estimate(1 - 1e-6)[0]) / 2e-6, rel=1e-6)


def test_float32_callers_get_float32():
    samples = jc.simulate(0, jc.Weibull(2.0, 80.0), jc.Hybrid1(30, r=20, t=90.0, skip=2), 200)
    found = jc.mle(jc.Weibull, samples)
    assert found.converged.all()
    assert {leaf.dtype for leaf in jax.tree.leaves((samples, found.distribution, found.loglik))} == {
        np.dtype("float32")
    }
    np.testing.assert_allclose(found.distribution.shape, jc.fit(jc.Weibull, samples).estimate("shape"), rtol=1e-4)


def test_traced_data_that_nobody_could_check_get_a_status():
    status = jax.jit(lambda times: jc.mle("exponential", jc.Sample.from_times(times)).status)
    assert [status(jnp.array([x, 2.0])) for x in (1, -1, np.nan)] == [0, *[jc.Status.INVALID_DATA] * 2]


def test_a_replicate_does_not_depend_on_the_batch_size_and_thresholds_can_be_mapped(x64):
    dist, key = jc.Weibull(2.0, 1.0), jax.random.key(9)
    stops = jax.vmap(lambda t: jc.simulate(key, dist, jc.Hybrid1(10, r=5, t=t), 40).stop)(jnp.array([0.3, 9.0]))
    np.testing.assert_allclose(stops[0], np.minimum(stops[1], 0.3))
    assert jc.simulate(9, dist, jc.Type2(10, r=5)).stop == close(stops[1, 0], rel=1e-14)


@pytest.mark.slow
def test_expected_information_matches_closed_forms(x64):
    one = jc.Exponential(2.0)
    assert jc.expected_information(one, jc.Type2(5000, r=1234))[0, 0] == close(1234 / 4, rel=1e-8)
    by_time = lambda t: jc.expected_information(one, jc.Type1(20, t))[0, 0]
    times = np.array([0.01, 1.0, 30.0])
    np.testing.assert_allclose(jax.vmap(by_time)(times), 5 * -np.expm1(-times / 2), rtol=1e-8)
    assert jax.grad(by_time)(1.0) == close(2.5 * np.exp(-0.5), rel=1e-7)
    tail = 1 - np.euler_gamma
    complete = 7 * np.array([[(np.pi**2 / 6 + tail**2) / 9, -tail / 5], [-tail / 5, 9 / 25]])
    for scheme in (jc.Complete(7), jc.MultiplyType2(7, range(1, 8)), jc.JointType2([3, 4], 7)):
        np.testing.assert_allclose(jc.expected_information(jc.Weibull(3.0, 5.0), scheme), complete, rtol=1e-6)


@pytest.mark.parametrize("scheme", [SCHEMES[9], SCHEMES[10], SCHEMES[11]], ids=str)
@pytest.mark.exhaustive
def test_expected_information_has_a_gradient(scheme, x64):
    size = jax.jit(lambda shape: jc.expected_information(jc.Weibull(shape, 1.2), scheme).sum())
    assert jax.grad(size)(1.7) == close((size(1.7001) - size(1.6999)) / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    ("dist", "scheme"),
    [
        (jc.Weibull([0.7, 4.0, 2.0], [0.5, 0.7, 3.0]), jc.JointType2([15, 6, 9], r=14)),
        (jc.Weibull(2.0, 1.0), jc.Type1(10, t=0.6, skip=3)),
    ],
    ids=["unlike groups", "often nothing seen"],
)
@pytest.mark.slow
def test_expected_information_is_the_mean_observed_one(dist, scheme, x64):
    observed = np.asarray(jc.observed_information(dist, jc.simulate(3, dist, scheme, 40_000)))
    assert_within_errors(observed.mean(0), jc.expected_information(dist, scheme), observed.std(0) / 200)


def test_mle_shares_a_parameter_and_is_differentiable_there(x64):
    def shape(sample):
        return jc.mle(jc.Weibull, sample, share="shape").distribution.shape[0]

    def in_scipy(times):
        def score(a):
            spread = sum(FAILED[g::2].sum() * np.average(np.log(times[g::2]), weights=times[g::2] ** a) for g in (0, 1))
            return FAILED.sum() / a + FAILED @ np.log(times) - spread

        return optimize.brentq(score, 0.1, 20, xtol=1e-14)

    step = 1e-6 * np.eye(6)[1]
    value, slopes = jax.jit(jax.value_and_grad(shape))(jc.Sample.from_times(TIMES, FAILED, group=list("ababab")))
    assert value == close(in_scipy(TIMES), rel=1e-8)
    assert slopes.exact.time[1, 0] == close((in_scipy(TIMES + step) - in_scipy(TIMES - step)) / 2e-6, rel=1e-5)
