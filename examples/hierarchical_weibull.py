"""Do eight lots of parts differ? A hierarchical Weibull against a pooled one, by leave-one-out prediction."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
from numpyro.infer import MCMC, NUTS

import jaxcens as jc

rng, lot = np.random.default_rng(0), np.repeat(np.arange(8), 15)
lives = 100 * np.exp(0.5 * rng.normal(size=8))[lot] * rng.weibull(2.5, len(lot))
time, failed = np.minimum(lives, 120), lives < 120


def model(by_lot):
    shape = numpyro.sample("shape", nd.LogNormal(0, 1))
    log_scale = numpyro.sample("log_scale", nd.Normal(5, 2))
    if by_lot:
        spread = numpyro.sample("spread", nd.HalfNormal(1))
        with numpyro.plate("lot", 8):
            log_scale = numpyro.sample("lot_log_scale", nd.Normal(log_scale, spread))[lot]
    with numpyro.plate("unit", len(time)):
        numpyro.sample("life", jc.Censored(jc.Weibull(shape, jnp.exp(log_scale)), failed), obs=time)


fits = {}
for name, by_lot in {"pooled": False, "hierarchical": True}.items():
    chain = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0), by_lot)
    fits[name] = arviz.from_numpyro(chain, log_likelihood=True)
    print(f"{name}: shape {chain.get_samples()['shape'].mean():.1f}")
ranking = arviz.compare(fits)
print(f"best by LOO: {ranking.index[0]}, ahead by {abs(ranking.elpd_diff.iloc[1]):.0f} ± {ranking.dse.iloc[1]:.0f}")
