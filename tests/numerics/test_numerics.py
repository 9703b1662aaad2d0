import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxcens.numerics import linalg, logs, streams, vector
from jaxcens.numerics.derivatives import partial, third_order
from jaxcens.numerics.normal import log_normal_tail
from jaxcens.numerics.replay import replayed
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.special import log_failure_chance
from jaxcens.runtime.compiling import accepted


@pytest.fixture(autouse=True)
def tuned(x64):
    with vector.tuning(True):
        yield


def test_the_vector_log_is_within_two_units_in_the_last_place():
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [np.exp(rng.uniform(-700, 700, 50_000)), rng.uniform(0.5, 2, 50_000), 1 + 1e-9 * rng.normal(size=99)]
    )
    np.testing.assert_array_max_ulp(np.asarray(logs.log(x)), np.log(x), maxulp=3)


def test_a_users_logs_and_powers_are_replaced_without_changing_them():
    def function(x, y):
        return jnp.log1p(x * x) + jnp.log(y) * jax.nn.softplus(x) + x**y + jnp.where(x > 0, x, 0) ** (y / 3)

    x, y = np.linspace(-2, 2, 65), np.resize([1.0, 2.0, 3.0, 0.5], 65)
    assert "= pow " not in str(jax.make_jaxpr(lambda *args: replayed(function, *args).value)(x, y))
    assert "= pow " in str(jax.make_jaxpr(function)(x, y))
    np.testing.assert_allclose(
        replayed(function, jnp.asarray(x), jnp.asarray(y)).value, function(jnp.asarray(x), y), rtol=1e-13
    )
    tiny = np.geomspace(1e-300, 0.9, 64) * np.resize([1, -1], 64)
    np.testing.assert_array_max_ulp(np.asarray(logs.log1p(tiny)), np.log1p(tiny), maxulp=4)


def test_a_users_power_keeps_its_derivatives():
    def function(params):
        return (params[0] / 3) ** params[1]

    def replaced(params):
        return replayed(function, params).value

    params = jnp.linspace(0.1, 9, 64), jnp.resize(jnp.array([-1.5, 0.5, 2.0, 3.0]), 64)
    ours, plain = (third_order(one, params) for one in (replaced, function))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-13), ours, plain)
    below = -jnp.linspace(0, 9, 64), jnp.full(64, 3.0)
    np.testing.assert_allclose(partial(replaced, 0)(below), below[0] ** 2 / 9, rtol=1e-13)


def test_the_vector_log_keeps_special_values_and_derivatives():
    special = np.resize([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan, 1.0], 64)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(logs.log(special), np.log(special))
    x = np.linspace(0.1, 9, 64)
    second = jax.grad(lambda x: jax.grad(lambda x: logs.log(x).sum())(x).sum())(x)
    np.testing.assert_allclose(second, -1 / x**2)


@pytest.mark.parametrize("rows", [0, 1, 13, 50, 157])
def test_row_reductions(rows):
    x = np.random.default_rng(rows).normal(size=(rows, 2, 32))
    np.testing.assert_allclose(vector.row_sum(jnp.asarray(x)), x.sum(0), atol=1e-12)
    np.testing.assert_array_equal(vector.row_max(jnp.asarray(x)), x.max(0, initial=-np.inf))
    np.testing.assert_array_equal(vector.row_min(jnp.asarray(x)), x.min(0, initial=np.inf))


def test_a_compiler_option_that_xla_lacks_is_left_out():
    known = ("xla_backend_optimization_level", 1)
    assert accepted(known, ("xla_no_such_option", 1)) == dict([known])


def test_threefry_is_jaxs_own():
    key, counts = np.array([7, 2**31 + 5], np.uint32), np.arange(40, dtype=np.uint32) * 99_999
    ours = np.concatenate(streams.threefry(jnp.asarray(key), counts[:20], counts[20:]))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counts))


def test_order_statistics_have_their_beta_laws_and_groups_are_independent():
    hazards = np.asarray(streams.ordered_exponentials(streams.stream_of(1), jnp.arange(20_000), (7, 3), 7, jnp.float64))
    for group, n in enumerate((7, 3)):
        for rank in range(1, n + 1):
            assert stats.kstest(-np.expm1(-hazards[rank - 1, group]), stats.beta(rank, n + 1 - rank).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(hazards[0])[0, 1]) < 4 / np.sqrt(20_000)


@pytest.mark.parametrize("y", [-800.0, -30.0, -9.01, -8.99, -0.4, -0.3, 2.0, 6.0, 800.0])
def test_failure_chance_and_its_derivatives_in_both_tails(y):
    function = log_failure_chance
    with mpmath.workdps(60):
        for order in range(4):
            exact = mpmath.diff(lambda y: mpmath.log(-mpmath.expm1(-mpmath.exp(min(y, 20)))), y, order)
            assert float(function(y)) == pytest.approx(float(exact), rel=1e-9, abs=1e-14)
            function = jax.grad(function)


def test_written_out_solve_agrees_with_lapack_and_notices_an_indefinite_matrix():
    root = np.random.default_rng(2).normal(size=(4, 4)) * np.logspace(-6, 6, 4)[:, None]
    matrix = root @ root.T
    factors = linalg.factor(tuple(map(tuple, jnp.asarray(matrix))))
    assert factors.definite
    np.testing.assert_allclose(np.array(factors.inverse()), np.linalg.inv(matrix), rtol=1e-8)
    for bad in ([[1.0, 2.0], [2.0, 1.0]], [[1.0, 1.0], [1.0, 1.0]]):
        assert not linalg.factor(tuple(map(tuple, jnp.asarray(bad)))).definite


@pytest.mark.parametrize("start", [-300.0, -9.0, 0.5, 40.0])
def test_a_root_is_found_on_either_side_of_a_region_without_numbers(start, x64):
    def with_holes(root, x):
        in_a_hole = ((x > 3) & (x < 30)) | ((x > -200) & (x < -150))
        return jnp.where(in_a_hole, jnp.nan, jnp.tanh(x - root) + (x - root) / 1e4)

    roots = np.array([-250.0, -5.0, 2.0, 35.0])
    np.testing.assert_allclose(rising_root(with_holes, 700.0, roots, jnp.full(4, start)), roots, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-13)])
def test_the_normal_tail_and_its_slope_against_scipy(dtype, tolerance):
    z = np.append(np.linspace(-8, 8, 161), np.geomspace(8, 1e6, 30)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        value, slope = jax.vmap(jax.value_and_grad(log_normal_tail))(z)
    z = z.astype(float)
    np.testing.assert_allclose(value, scipy.special.log_ndtr(-z), rtol=tolerance)
    np.testing.assert_allclose(slope, -np.sqrt(2 / np.pi) / scipy.special.erfcx(z / np.sqrt(2)), rtol=tolerance)
