"""The families made of families against every scheme, as the single ones are."""

import dataclasses

import jax
import numpy as np
import pytest
from oracles import SCHEMES, assert_within_errors, run_test
from scipy import stats
from test_conformance import PLAIN_TESTS, SIMULATED, as_samples, features

import jaxcens as jc

ONE, OTHER = stats.weibull_min(0.9, scale=2.0), stats.lognorm(0.4, scale=1.2)
PARTS = jc.Weibull(0.9, 2.0), jc.Lognormal(np.log(1.2), 0.4)
# Each with the way to make its lives from those of the parts and a uniform.
MEMBERS = {
    "competing": (jc.competing(a=PARTS[0], b=PARTS[1], masking=0.2), lambda a, b, u: np.minimum(a, b)),
    "mixture": (jc.mixture(*PARTS[::-1], weights=[0.7, 0.3]), lambda a, b, u: np.where(u < 0.3, a, b)),
    "limited": (jc.limited(PARTS[1], 0.6), lambda a, b, u: np.where(u < 0.6, b, 1e300)),
}


def pairs():
    """The quick suite has one scheme for each."""
    for name in MEMBERS:
        for scheme in (one for one in SCHEMES if name != "limited" or one.ends_by_the_clock):
            slow = [pytest.mark.exhaustive] * (scheme.name != "type1" or name != "competing" or bool(scheme.skip))
            yield pytest.param(name, scheme, marks=slow, id=f"{name}-{scheme}")


@pytest.mark.parametrize(("name", "scheme"), list(pairs()))
def test_simulation_is_the_plain_experiment_and_information_the_variance_of_its_score(name, scheme, x64):
    (dist, lives), rng = MEMBERS[name], np.random.default_rng(11)
    draws = lives(*(law.rvs((PLAIN_TESTS, 20), random_state=rng) for law in (ONE, OTHER, stats.uniform())))
    units, stops = map(np.array, zip(*(run_test(scheme, own, rng) for own in draws), strict=True))
    samples = jax.tree.map(np.asarray, jc.simulate(5, dist, scheme, SIMULATED))
    for ours, plain in zip([samples.stop, *features(samples)], [stops, *features(as_samples(units))], strict=True):
        assert stats.ks_2samp(ours.round(9), plain.round(9), method="asymp").pvalue > 1e-6
    scores = np.asarray(jc.score(dist, dataclasses.replace(samples, scheme=None, cases=())))
    checks = [(scores, 0)]
    if scheme.name in ("type1", "progressive-hybrid1", "progressive-type1-interval", "random-censoring"):
        checks.append((scores[:, :, None] * scores[:, None], jc.expected_information(dist, scheme)))
    for terms, mean in checks:
        assert_within_errors(terms.mean(0), mean, terms.std(0) / np.sqrt(SIMULATED))
