"""The paths that many coefficients take, against smaller models that must give the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcens as jc
from jaxcens.data.observations import observations_of
from jaxcens.families import as_family
from jaxcens.models import many_causes
from jaxcens.models.model import Model
from jaxcens.numerics import linalg

LATENT = np.random.default_rng(0).weibull([0.9, 1.3, 1.6, 2.0, 2.4], (120, 5))
CAUSES = pd.DataFrame({"time": LATENT.min(1), "cause": np.array(list("abcde"))[LATENT.argmin(1)]})
FIVE = "competing(a=weibull,b=weibull,c=weibull,d=weibull,e=weibull)"


def test_lapack_gives_the_factors_of_the_loop_even_where_a_matrix_is_not_definite(x64):
    root = np.random.default_rng(0).normal(size=(3, 30, 40))
    matrices = np.einsum("lik,ljk->ijl", root, root)
    for lowered in (0, 60):
        matrices[7, 7, 1] -= lowered
        ours, looped = linalg.factor(jnp.asarray(matrices)), linalg._looped(jnp.asarray(matrices), None)
        assert ours.definite.tolist() == looped.definite.tolist() == [True, not lowered, True]
        np.testing.assert_allclose(ours.solve(jnp.ones((30, 3))), looped.solve(jnp.ones((30, 3))), rtol=1e-6)
    np.testing.assert_allclose(linalg.gram(ours.inverse_root())[..., 0], np.linalg.inv(matrices[..., 0]), atol=1e-12)


@pytest.mark.slow
def test_a_factor_with_many_levels_has_the_limits_of_groups_that_share_a_shape():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"time": rng.weibull(2, 150), "maker": [f"M{i % 30:02}" for i in range(150)]})
    dense = jc.fit(jc.Weibull, frame, model="life ~ maker")
    apart = jc.fit(jc.Weibull, frame.rename(columns={"maker": "group"}), share="shape")
    np.testing.assert_allclose(dense.interval("shape"), apart.interval("shape"), rtol=1e-6)
    np.testing.assert_allclose(dense.interval("median[maker=M07]"), apart.interval("median[M07]"), rtol=1e-6)


def test_the_derivatives_of_many_causes_are_those_of_autodiff(x64):
    cause = np.where(np.arange(120) % 5, CAUSES.cause, np.where(np.arange(120) % 2, "a|d", "unknown"))
    failed, entry = np.arange(120) % 7 > 0, CAUSES.time * (np.arange(120) % 3) / 4
    sample = jc.Sample.from_times(CAUSES.time, failed, entry=entry, cause=cause)
    model = Model.of(as_family(FIVE))
    loglik = many_causes.fast_loglik(model, observations_of(sample, float, causes=tuple("abcde")))
    at, whole = jnp.linspace(-0.3, 0.6, 10), lambda x: loglik(tuple(x))
    expected = jax.jit(lambda x: (whole(x), jax.grad(whole)(x), jax.hessian(whole)(x)))(at)
    for ours, theirs in zip(jax.jit(loglik.stacked)(at), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.slow
def test_each_of_many_causes_has_the_limits_of_its_own_fit():
    fit = jc.fit("competing(weibull)", CAUSES)
    table, values = fit.to_dict(), fit.distribution.parameter_values
    alone = jc.fit(jc.Weibull, jc.Sample.from_times(CAUSES.time, CAUSES.cause == "d"))
    for name, entries in (("shape", table["estimates"]), ("quantile(0.1)", table["b10_life"])):
        own = [entries[f"{name}[d]"][x] for x in ("value", "se", "lower", "upper")]
        np.testing.assert_allclose(own, [alone.estimate(name), alone.se(name), *alone.interval(name)], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance[6:8, 6:8], alone.covariance, rtol=1e-6)

    def excess(t):
        return sum((t / values[f"scale[{x}]"]) ** values[f"shape[{x}]"] for x in "bcde") + np.log(0.9)

    assert table["b10_life"]["quantile(0.1)[without a]"]["value"] == pytest.approx(optimize.brentq(excess, 1e-6, 9))


@pytest.mark.exhaustive
def test_many_causes_go_with_groups_resamples_priors_and_studies():
    both = jc.fit("competing(weibull)", CAUSES.assign(group=np.arange(120) % 2), interval="log-wald")
    assert abs(both.estimate("outlives") - 0.5) < 3 * both.se("outlives") < 0.3
    fit = jc.fit("competing(weibull)", CAUSES, interval="log-wald")
    np.testing.assert_allclose(fit.interval("shape[a]", "calibrated(199)"), fit.interval("shape[a]"), rtol=0.15)
    bayes = jc.fit("competing(weibull)", CAUSES, "importance")
    assert bayes.estimate("shape[a]") == pytest.approx(fit.estimate("shape[a]"), rel=0.1)
    rows = jc.study(truth=fit, schemes="type2(n=200,r=190)", replicates=64, quantities=["shape[a]"]).rows
    assert rows[0]["mean"] == pytest.approx(rows[0]["truth"], rel=0.1)
