"""Each unit's log-likelihood, against mpmath, SciPy and the likelihood of a whole sample."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import MEMBERS, far_times, in_scipy, log_probs_in_mpmath
from scipy import stats

import jaxcens as jc

QUICK = ("weibull", "lognormal", "weibull3", "normal")
families = pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.exhaustive]) for name in MEMBERS]
)


class Chen(jc.Family):
    level = jc.positive()
    shape = jc.positive()

    def cumulative_hazard(self, t):
        return self.level * jnp.expm1(t**self.shape)


def every_kind(dist, times):
    """At each time: a failure, a running unit, a failure before it, and one in a wide and a narrow interval before."""
    origin, low = -np.inf if dist.traits.real_line else 0.0, max(float(dist.support()[0]), -1e3)
    before = [times - (times - low) * share for share in (0.1, 1e-7)]
    lower = np.concatenate([times, times, np.full_like(times, origin), *before])
    return lower, np.concatenate([times, times + np.inf, times, times, times])


def derivatives(dist, *args, **options):
    def total(dist):
        return jc.log_prob(dist, *args, **options).sum()

    both = jax.jit(lambda dist: (jax.grad(total)(dist), jax.hessian(total)(dist)))(dist)
    return np.hstack(list(map(np.ravel, jax.tree.leaves(both))))


@families
def test_both_tails_are_exact_for_every_kind_of_row(family, x64):
    dist = MEMBERS[family][0]
    lower, upper = every_kind(dist, far_times(dist))
    found = jc.log_prob(dist, lower, upper=upper)
    np.testing.assert_allclose(found, log_probs_in_mpmath(dist, lower, upper), rtol=1e-10, atol=1e-300)
    assert np.isfinite(derivatives(dist, lower, upper=upper)).all()


@families
@pytest.mark.slow
def test_float32_keeps_its_values_and_two_derivatives(family):
    dist = MEMBERS[family][0]
    times = far_times(dist, np.float32)
    lower, upper = (x[: 4 * len(times)].astype(np.float32) for x in every_kind(dist, times))
    found, slopes = jc.log_prob(dist, lower, upper=upper), derivatives(dist, lower, upper=upper)
    assert found.dtype == np.float32
    with jax.enable_x64(True):
        dist = jax.tree.map(lambda x: float(np.float32(x)), dist)
        lower, upper = lower.astype(float), upper.astype(float)
        np.testing.assert_allclose(found, jc.log_prob(dist, lower, upper=upper), rtol=1e-3, atol=1e-5)
        exact = derivatives(dist, lower, upper=upper)
    np.testing.assert_allclose(slopes, exact, rtol=0.02, atol=1e-3 * np.abs(exact).max())


@families
@pytest.mark.slow
def test_truncation_against_scipy(family, x64):
    dist, peer = MEMBERS[family][0], in_scipy(MEMBERS[family][0])
    entry, a, b, limit = peer.ppf([0.1, 0.3, 0.6, 0.9])
    origin, cdf = -np.inf if dist.traits.real_line else 0, peer.cdf
    rows = {
        (a, a, entry, np.inf): peer.pdf(a) / 0.9,
        (a, np.inf, entry, np.inf): 0.7 / 0.9,
        (a, b, origin, limit): 0.3 / 0.9,
        (a, a, entry, limit): peer.pdf(a) / 0.8,
        (a, np.inf, entry, limit): 0.6 / 0.8,
        (origin, b, entry, limit): 0.5 / 0.8,
        (origin, b, origin, np.inf): cdf(b),
        (origin, np.inf, origin, np.inf): 1,
    }
    time, upper, entry, limit = np.array(list(rows)).T
    marks = {"upper": upper, "entry": entry, "right_truncation": limit}
    np.testing.assert_allclose(np.exp(jc.log_prob(dist, time, **marks)), list(rows.values()), rtol=1e-7)
    assert np.isfinite(derivatives(dist, time, **marks)).all()


@pytest.mark.parametrize(
    "dist",
    [
        Chen(0.5, 0.8),
        jc.limited(jc.Weibull(2.0, 1.0), 0.3),
        jc.mixture(jc.Weibull(2.0, 1.0), jc.Lognormal(1.0, 0.5), weights=[0.3, 0.7]),
        jc.competing(a=jc.Weibull(2.0, 2.0), b=jc.Exponential(3.0)),
    ],
    ids=lambda dist: dist.name,
)
@pytest.mark.slow
def test_the_units_add_up_to_the_likelihood_of_their_sample(dist, x64):
    time, upper, entry = np.array([[0, 1, 2, 3, 0.5], [1, 2, 2, np.inf, 0.5], [0, 0.5, 0, 1, 0.2]])
    cause = {"cause": ["a", "b", "b", None, "unknown"]} if "competing" in dist.name else {}
    sample = jc.Sample.from_intervals(time, upper, entry=entry, **cause)
    own = jax.jit(jax.value_and_grad(lambda d: jc.log_prob(d, time, upper=upper, entry=entry, **cause).sum()))(dist)
    whole = jax.jit(jax.value_and_grad(jc.loglik))(dist, sample)
    np.testing.assert_allclose(jax.tree.leaves(own), jax.tree.leaves(whole), rtol=1e-10)


def test_each_unit_may_have_its_own_parameters_and_cause(x64):
    scales, time = np.array([[1.0], [2.0]]), np.array([0.5, 1.0, 4.0])
    causes = jc.competing(a=jc.Exponential(scales), b=jc.Exponential(3.0))
    found = jax.jit(lambda cause: jc.log_prob(causes, time, cause=cause))(np.array([0, 1, -1]))
    rate = 1 / scales + 1 / 3
    np.testing.assert_allclose(found, np.log(np.hstack([1 / scales, 0 * rate + 1 / 3, rate])) - rate * time)
    life = jc.Regression("weibull", "life ~ x", {"scale.intercept": 0, "scale.x": 1}, shape=2.0)
    expected = stats.weibull_min(2, scale=np.exp(time)).logsf(1)
    np.testing.assert_allclose(jc.log_prob(life.at(x=time), 1, False), expected)


def test_what_a_unit_does_not_need_cannot_spoil_its_gradient():
    """The density overflows at these times, or is 0 there, but the units are only running."""
    assert derivatives(jc.Weibull(30.0, 1e-3), 0.0, False).tolist() == [0] * 6
    assert derivatives(jc.InverseWeibull(20.0, 1.0), 1e-3, False).tolist() == [0] * 6
    assert derivatives(jc.Pareto(2.0, 1.0), 0.5, False).tolist() == [0] * 6
    assert jc.log_prob(jc.Pareto(2.0, 1.0), [0.5, 0.2], upper=0.5).tolist() == [-np.inf] * 2


def test_zero_is_an_ordinary_time_on_the_real_line():
    found = jc.log_prob(jc.Normal(0.0, 1.0), 0.0, upper=1.0, entry=0.0)
    assert found == pytest.approx(float(mp.log(2 * mp.ncdf(1) - 1)), rel=1e-5)


def test_invalid_traced_values_spoil_only_their_own_units():
    scale, time = jnp.array([1, -1, 1, 1, 1, 1, 1.0]), jnp.array([2, 2, -2, np.nan, 2, 2, 0])
    failed, entry = jnp.array([0, 0, 0, 0, 2, 0, 1]), jnp.array([0, 0, 0, 0, 0, 3, 0])

    def units(shape, scale, *data):
        return jc.log_prob(jc.Weibull(shape, scale), *data[:2], entry=data[2])

    found = jax.jit(units)(1.0, scale, time, failed, entry)
    np.testing.assert_allclose(found, [-2, *[np.nan] * 6])
    slope = jax.jit(jax.grad(lambda *args: jnp.nansum(units(*args))))(1.0, scale, time, failed, entry)
    assert slope == pytest.approx(-2 * np.log(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [1, -2]}, r"time\[1\] is -2, and must be at least 0"),
        ({"time": [1, np.nan]}, r"time\[1\] is nan"),
        ({"time": [1, 0]}, "above 0 for an exact failure"),
        ({"time": "soon"}, "time must be a number"),
        ({"time": [1, 2, 3]}, r"scale has \(2,\), time has \(3,\)"),
        ({"failed": [1, 2]}, r"failed\[1\] is 2"),
        ({"upper": [3, 1]}, r"upper\[1\] is 1, and must be at least the time"),
        ({"entry": 3}, "entry is 3, and must be from 0 to the time"),
        ({"right_truncation": 1}, "no earlier than the failure"),
        ({"cause": "a"}, "goes with competing causes"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.log_prob(jc.Weibull(2.0, np.ones(2)), **{"time": 2} | arguments)


def test_the_users_strict_settings_hold_and_are_left_alone():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jc.log_prob(jc.Exponential(jnp.ones(2)), jnp.ones((3, 2)), jnp.array([1, 0]))
        jax.hessian(lambda s: jc.log_prob(jc.Burr12(s[0], s[1], s), jnp.ones((3, 2)), jnp.array([1, 0])).sum())(
            jnp.ones(2)
        )
        assert jax.config.jax_numpy_rank_promotion == "raise"
    np.testing.assert_allclose(found, -np.ones((3, 2)))


def test_the_cdf_keeps_its_digits():
    assert jc.Weibull(2.0, 1.0).cdf(1e-10) == pytest.approx(1e-20, rel=1e-5, abs=0)


def test_long_arrays_give_the_same_in_tuned_operations(x64):
    rng, size = np.random.default_rng(0), 150_001
    scale, time, failed = rng.uniform(0.5, 2, size), rng.exponential(size=size), rng.random(size) < 0.5
    z = 1.5 * np.log(time / scale)

    def total(shape, scale):
        return jc.log_prob(jc.Weibull(shape, scale), time, failed).sum()

    value, (by_shape, by_scale) = jax.value_and_grad(total, (0, 1))(1.5, scale)
    assert value == pytest.approx((failed * (z + np.log(1.5 / time)) - np.exp(z)).sum(), rel=1e-12)
    assert by_shape == pytest.approx((failed * (1 + z) - z * np.exp(z)).sum() / 1.5, rel=1e-10)
    np.testing.assert_allclose(by_scale, 1.5 * (np.exp(z) - failed) / scale, rtol=1e-9, atol=1e-12)
    assert jax.grad(jax.grad(total))(1.5, scale) == pytest.approx(-(failed + z**2 * np.exp(z)).sum() / 1.5**2)
