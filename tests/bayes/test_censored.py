"""`Censored` in NumPyro models, against the exponential's gamma posterior."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpyro import infer
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import jaxcens as jc

LIVES = np.random.default_rng(0).exponential(size=40)
TIME, FAILED = np.minimum(LIVES, 1.2), LIVES < 1.2
POSTERIOR = stats.gamma(2 + FAILED.sum(), scale=1 / (1 + TIME.sum()))
KEY = jax.random.key(0)


def model(time=None, failed=FAILED, mask=True, **marks):
    rate = numpyro.sample("rate", nd.Gamma(2, 1))
    with numpyro.plate("unit", 40), numpyro.handlers.mask(mask=mask):
        numpyro.sample("life", jc.Censored(jc.Exponential(1 / rate), failed, **marks), obs=time)


def test_nuts_predictions_and_pointwise_likelihoods():
    chain = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    chain.run(KEY, TIME)
    rate = np.asarray(chain.get_samples()["rate"])
    assert (
        abs(rate.mean() - POSTERIOR.mean())
        < 4 * POSTERIOR.std() / numpyro.diagnostics.effective_sample_size(rate[None]) ** 0.5
    )
    pointwise = infer.log_likelihood(model, {"rate": rate}, TIME)["life"]
    np.testing.assert_allclose(pointwise, FAILED * np.log(rate[:, None]) - rate[:, None] * TIME, atol=1e-5)
    lives = infer.Predictive(model, {"rate": rate})(KEY)["life"]
    assert stats.kstest(np.ravel(lives * rate[:, None]), "expon").pvalue > 1e-3


def test_svi_with_subsampling():
    def in_batches():
        rate = numpyro.sample("rate", nd.Gamma(2, 1))
        with numpyro.plate("unit", 40, subsample_size=20) as rows:
            life = jc.Censored(jc.Exponential(1 / rate), jnp.asarray(FAILED)[rows])
            numpyro.sample("life", life, obs=jnp.asarray(TIME)[rows])

    svi = infer.SVI(in_batches, guide := AutoNormal(in_batches), numpyro.optim.Adam(0.005), infer.Trace_ELBO())
    median = guide.median(svi.run(KEY, 3000, progress_bar=False).params)["rate"]
    assert median == pytest.approx(POSTERIOR.median(), abs=POSTERIOR.std() / 2)


def test_masked_units_may_hold_anything():
    kept = np.arange(40) % 2 == 0
    time, failed, entry = (np.where(kept, x, np.nan) for x in (TIME, FAILED, TIME / 2))

    def log_joint(rate):
        return infer.util.log_density(model, (time, failed, kept), {"entry": entry}, {"rate": rate})[0]

    count, total = 1 + FAILED[kept].sum(), 1 + TIME[kept].sum() / 2
    assert jax.value_and_grad(log_joint)(2.0) == pytest.approx((count * np.log(2) - 2 * total, count / 2 - total))
    with pytest.raises(jc.InputError, match=r"time\[1\] is nan"):
        infer.util.log_density(model, (time,), {}, {"rate": 2.0})


def test_it_draws_the_lives_that_would_be_on_record_and_is_a_pytree():
    life = jc.Censored(jc.Weibull(2.0, jnp.array([1.0, 2.0])), entry=0.5, right_truncation=jnp.array([1.5, np.inf]))
    lives = jax.jit(lambda life: life.expand((3, 2)).sample(KEY, (2000,)))(life).reshape(-1, 2)
    peers = stats.truncweibull_min(2, 0.5, 1.5), stats.truncweibull_min(2, 0.25, np.inf, scale=2)
    for own, peer in zip(lives.T, peers, strict=True):
        assert stats.kstest(own, peer.cdf).pvalue > 1e-3
    assert life.to_event(1).log_prob(1.0 * np.ones(2)) == pytest.approx(sum(x.logpdf(1) for x in peers), rel=1e-5)


def test_mistakes_are_named():
    with pytest.raises(jc.InputError, match="from_numpyro"):
        jc.Censored(nd.Weibull(1.0, 2.0))
    with pytest.raises(jc.InputError, match=r"scale has \(2,\), failed has \(3,\)"):
        jc.Censored(jc.Exponential(np.ones(2)), [1, 0, 1])


def test_numpyro_is_imported_only_for_censored():
    program = "import sys, jaxcens as jc; jc.log_prob, jc.from_numpyro, jc.fit; sys.exit('numpyro' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
