"""`log_prob` beside NumPyro's own censored distribution: its speed on a million units, and its error in the tail."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from measuring import Figure, medians, require_agreement

import jaxcens as jc

_UNITS = 1_000_000
_PAIRS = {
    "Weibull": (jc.Weibull, lambda shape, scale: nd.Weibull(scale, shape, validate_args=False)),
    "lognormal": (
        lambda shape, scale: jc.Lognormal(jnp.log(scale), 1 / shape),
        lambda shape, scale: nd.LogNormal(jnp.log(scale), 1 / shape, validate_args=False),
    ),
}
# The classes that NumPyro has for our families, with the function from our parameters to theirs.
_IN_NUMPYRO = {
    "weibull": lambda shape, scale: nd.Weibull(scale, shape),
    "exponential": lambda scale: nd.Exponential(1 / scale),
    "lognormal": nd.LogNormal,
    "gamma": lambda shape, scale: nd.Gamma(shape, 1 / scale),
    "gompertz": lambda shape, scale: nd.Gompertz(shape, 1 / scale),
    "normal": nd.Normal,
    "logistic": nd.Logistic,
}


def _speed(name: str, dtype: type) -> float:
    rng, (ours, theirs) = np.random.default_rng(0), _PAIRS[name]
    scale = np.exp(0.2 * rng.normal(size=_UNITS))
    lives = scale * np.clip(rng.weibull(2, _UNITS), 0.01, None)
    args = *(jnp.asarray(x, dtype) for x in (2, scale, np.minimum(lives, 0.9))), jnp.asarray(lives < 0.9)
    totals = {
        "ours": lambda a, s, t, failed: jc.log_prob(ours(a, s), t, failed).sum(),
        "theirs": lambda a, s, t, failed: nd.RightCensoredDistribution(theirs(a, s), ~failed).log_prob(t).sum(),
    }
    compiled = {who: jax.jit(jax.value_and_grad(total, (0, 1))) for who, total in totals.items()}
    own, other = (np.hstack(jax.tree.leaves(one(*args))) for one in compiled.values())
    require_agreement("NumPyro", own, other, 1e-3 * (1 + np.abs(own)))

    def seconds(who: str) -> float:
        began = time.perf_counter()
        for _ in range(30):
            jax.block_until_ready(compiled[who](*args))
        return time.perf_counter() - began

    found = medians(ours=lambda: seconds("ours"), theirs=lambda: seconds("theirs"))
    return found["theirs"] / found["ours"]


def _errors() -> tuple[float, float]:
    """The worst relative error of the log-survival, over the families and over both tails."""
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    from oracles import MEMBERS, far_times, log_probs_in_mpmath, values_of

    ours, theirs = [], []
    for name, (dist, _) in MEMBERS.items():
        exact = log_probs_in_mpmath(dist, times := far_times(dist), times + np.inf)
        times, exact = times[exact < -1e-9], exact[exact < -1e-9]
        ours.append(np.abs(jc.log_prob(dist, times, False) / exact - 1).max())
        if name in _IN_NUMPYRO:
            censored = nd.RightCensoredDistribution(_IN_NUMPYRO[name](*values_of(dist)), True)
            theirs.append(np.abs(censored.log_prob(times) / exact - 1).max())
    return float(max(ours)), float(min(theirs))


def figures() -> Iterator[Figure]:
    for dtype in (np.float32, np.float64):
        for name in _PAIRS:
            with jax.enable_x64(dtype == np.float64):
                ratio = _speed(name, dtype)
            yield Figure(f"A million {name} units, {dtype.__name__}: times as fast as NumPyro", ratio, (">=", 1))
    with jax.enable_x64(True):
        ours, theirs = _errors()
    yield Figure("Relative error out to a log-survival of -10,000: the worst of all our families", ours, ("<=", 1e-10))
    yield Figure(f"The same for NumPyro: the best of its {len(_IN_NUMPYRO)}", theirs)
