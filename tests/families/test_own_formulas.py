"""The shorter ways in which a user's formula and its entropy are computed, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc
from scipy import integrate, special, stats

import jaxcens as jc
from jaxcens.numerics.special import chi_square_survival
from jaxcens.quantities.moments import entropy


class Maxwell(jc.Family):
    lam = jc.positive()

    def log_survival(self, t):
        return jnp.log(gammaincc(1.5, t**2 / self.lam))


class TwoHumps(jc.Family):
    scale = jc.positive()

    def log_survival(self, t):
        return jnp.logaddexp(jnp.log(0.8) - t / self.scale, jnp.log(0.2) - (t / (9 * self.scale)) ** 2)


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 39])
def test_a_chi_square_tail_and_its_slope(freedom, x64):
    half = np.geomspace(1e-8, 600, 40)
    value, slope = jax.jvp(lambda x: chi_square_survival(freedom, x), (half,), (np.ones(40),))
    np.testing.assert_allclose(value, special.gammaincc(freedom / 2, half), rtol=1e-12)
    np.testing.assert_allclose(slope, -stats.gamma(freedom / 2).pdf(half), rtol=1e-11)


def test_a_formula_with_a_gamma_tail_needs_no_general_gamma_function(x64):
    times = np.array([0.01, 1.0, 9.0])
    assert "igammac" not in str(jax.make_jaxpr(lambda t: jc.log_prob(Maxwell(0.75), t))(times))
    np.testing.assert_allclose(jc.log_prob(Maxwell(0.75), times), stats.maxwell(scale=0.375**0.5).logpdf(times), 1e-11)


def test_the_entropy_and_its_derivatives_without_a_quantile_formula(x64):
    lam = np.array([1e-6, 0.75, 1e40])
    np.testing.assert_allclose(entropy(Maxwell(lam)), stats.maxwell(scale=np.sqrt(lam / 2)).entropy(), atol=1e-8)
    assert jax.hessian(lambda x: entropy(Maxwell(x)))(0.75) == pytest.approx(-0.5 / 0.75**2, rel=1e-7)
    shapes = np.array([0.05, 0.3, 1, 5000])
    np.testing.assert_allclose(entropy(jc.Gamma(shapes, 2.0)), stats.gamma(shapes, scale=2).entropy(), rtol=1e-7)


def test_the_entropy_of_a_density_with_two_humps(x64):
    def term(t):
        return special.entr(0.8 * stats.expon.pdf(t) + 0.2 * stats.weibull_min.pdf(t, 2, scale=9))

    assert entropy(TwoHumps(1.0)) == pytest.approx(integrate.quad(term, 0, 100, limit=200)[0], rel=1e-8)


def test_a_hazard_that_jumps_still_has_a_rough_entropy(x64):
    class Step(jc.Family):
        scale = jc.positive()

        def log_survival(self, t):
            return -(t + 2 * jnp.maximum(t - 60, 0)) / self.scale

    scales = np.linspace(30, 300, 28)
    exact = 1 + np.log(scales) - np.exp(-60 / scales) * np.log(3)
    np.testing.assert_allclose(entropy(Step(scales)), exact, atol=0.015)
