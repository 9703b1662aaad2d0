"""The plotting positions of drawn samples, whose copies of one time may differ by rounding."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcens as jc
from jaxcens.data.observations import Time, observations_of
from jaxcens.estimators.base import Experiment
from jaxcens.estimators.positions import positions

TRUTHS = [jc.Weibull(2.0, 1.0), jc.Normal(0.0, 1e-20)]


def positions_after_rounding(truth, scheme):
    data = observations_of(jc.simulate(0, truth, scheme, 16), jnp.float64, truth._real_line)
    rng = np.random.default_rng(0)

    def rounded(time):
        return Time.of(time.value * (1 + np.finfo(float).eps * rng.integers(-1, 2, time.value.shape)))

    data = data._replace(right=rounded(data.right), lower=rounded(data.lower), upper=rounded(data.upper))
    return positions(data, Experiment(scheme, None, None, drawn=True), type(truth))


def assert_in_every_lane(found, expected):
    assert_allclose(found, np.broadcast_to(np.array(expected)[:, None], found.shape), rtol=1e-12)


@pytest.mark.parametrize("truth", TRUTHS, ids=["logs", "tiny values"])
@pytest.mark.slow
def test_a_gap_lies_between_the_ranks_at_its_ends(truth, x64):
    found = positions_after_rounding(truth, jc.MultiplyType2(9, [1, 3, 6, 7]))
    assert_in_every_lane(found.exact, [0.1, 0.3, 0.6, 0.7])
    assert_in_every_lane(found.lower, [0.1, 0.3])
    assert_in_every_lane(found.upper, [0.3, 0.6])
    assert_in_every_lane(found.right, [0.7])


@pytest.mark.parametrize("truth", TRUTHS, ids=["logs", "tiny values"])
@pytest.mark.slow
def test_a_withdrawal_follows_its_failure(truth, x64):
    at_risk = np.array([10, 7, 4])
    found = positions_after_rounding(truth, jc.ProgressiveType2(10, [2, 2, 3]))
    assert_in_every_lane(found.exact, 1 - np.cumprod(at_risk / (at_risk + 1)))
