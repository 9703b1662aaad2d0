"""The papers' estimators on the benchmark cell, beside the MLE and beside a loop over NumPyro's NUTS."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from measuring import Figure, jaxcens, medians, require_agreement, study
from peers import simulated_tests

import jaxcens as jc

PRIOR = {"shape": "gamma(0.9,0.8)", "rate": "gamma(1.05,1)"}
QUANTITIES = ["shape", "rate"]
DATA_SETS = 20


def nuts_rate() -> float:
    """One chain of 500 warm-up steps and 1,000 draws for each data set, all inside one compiled function."""
    import numpyro
    from numpyro import distributions, infer

    def model(times: jax.Array, failed: jax.Array) -> None:
        shape = numpyro.sample("shape", distributions.Gamma(0.9, 0.8))
        rate = numpyro.sample("rate", distributions.Gamma(1.05, 1.0))
        log_hazard = jax.numpy.log(shape * rate) + (shape - 1) * jax.numpy.log(times)
        numpyro.factor("life", (failed * log_hazard - rate * times**shape).sum())

    @jax.jit
    def shapes(key: jax.Array, times: jax.Array, failed: jax.Array) -> jax.Array:
        chain = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
        chain.run(key, times, failed)
        return chain.get_samples()["shape"]

    tests, fit = simulated_tests(jc.Weibull(1.0, 1.0), DATA_SETS)
    data = [(np.append(failed, running), np.arange(50) < len(failed)) for failed, running in tests]
    with jax.enable_x64(True):
        keys = list(jax.random.split(jax.random.key(0), DATA_SETS))
        shapes(keys[0], *data[0]).block_until_ready()
        began = time.perf_counter()
        means = [np.mean(np.asarray(shapes(key, *one))) for key, one in zip(keys, data, strict=True)]
        seconds = time.perf_counter() - began
    exact = jc.fit(jc.Weibull, fit.sample, "quadrature", prior=PRIOR)
    require_agreement("NUTS", exact.estimate("shape"), means, 0.25 * exact.se("shape"))
    return DATA_SETS / seconds


def figures() -> Iterator[Figure]:
    def rate(replicates: int, **estimator: object) -> float:
        return study(replicates, estimators=estimator, quantities=QUANTITIES).rate

    rates = medians(
        mle=lambda: rate(6_000_000, method="mle", interval="wald"),
        amle=lambda: rate(6_000_000, method="amle", interval="wald"),
        lindley=lambda: rate(2_000_000, method="lindley", interval="wald", prior=PRIOR),
    )
    yield Figure("`amle`: times the rate of `mle`", rates["amle"] / rates["mle"], (">=", 1))
    yield Figure("`lindley`: times the rate of `mle`", rates["lindley"] / rates["mle"], (">=", 0.2))
    quadrature = rate(100_000, method="quadrature", interval="hpd", prior=PRIOR)
    yield Figure("`quadrature` with HPD limits: data sets a second", quadrature)
    yield Figure("`quadrature`: times the rate of a loop over compiled NUTS", quadrature / nuts_rate(), (">=", 1000))


def paper_figures() -> Iterator[Figure]:
    yield Figure(
        "`jaxcens reproduce`, all five papers: seconds", jaxcens("reproduce", "--summary").seconds, ("<=", 300)
    )
