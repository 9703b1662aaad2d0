"""A joint scheme at each level of an accelerated test."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from jaxcens.data.observed import Observed
from jaxcens.planning.service import running_units

MODEL = "life ~ x + group"
TRUTH = jc.Regression("exponential", MODEL, {"scale.intercept": 2.0, "scale.x": -1.0, "scale.group[2]": 0.0})
SCHEME = jc.Levels("joint-type2(sizes=[6,4])", [{"x": 0, "r": 5}, {"x": 1, "r": 8}])


def test_each_level_stops_at_its_own_joint_rank():
    tests = jc.simulate(1, TRUTH, SCHEME, 4000)
    failures = np.asarray(tests.exact.count.sum(-1))
    assert (failures[:, :2].sum(1) == 5).all()
    assert (failures[:, 2:].sum(1) == 8).all()
    # The groups are alike, so the first one's share of a level's failures is hypergeometric.
    law = stats.hypergeom(10, 6, 5)
    assert abs(failures[:, 0].mean() - law.mean()) < 4 * law.std() / 4000**0.5
    stops, gaps = np.asarray(tests.right.time[:, 2, 0]), np.e / np.arange(10, 2, -1)
    assert abs(stops.mean() - gaps.sum()) < 4 * np.linalg.norm(gaps) / 4000**0.5


def test_the_expected_information_counts_each_levels_failures():
    assert float(jc.expected_information(TRUTH, SCHEME)[0, 0]) == pytest.approx(13, rel=1e-3)


def test_real_data_are_cut_fitted_saved_and_predicted(tmp_path):
    lives = np.random.default_rng(0).exponential(size=20)
    groups, x = np.tile(["1"] * 6 + ["2"] * 4, 2), np.repeat([0.0, 1.0], 10)
    sample = SCHEME.observe(jc.Sample.from_times(lives, group=groups, covariates={"x": x}))
    stops = np.sort(lives[:10])[4], np.sort(lives[10:])[7]
    record = Observed(sample).record
    assert set(record.lower[record.is_running]) == set(stops)
    traced = jax.jit(SCHEME.observe)(lives)
    np.testing.assert_allclose(traced.exact.count.sum(-1), sample.exact.count.sum(-1))
    fit = jc.fit("exponential", sample, model=MODEL, interval="wald")
    assert running_units(fit).units == 7
    fit.save(tmp_path / "fit.json")
    again = jc.load(tmp_path / "fit.json")
    assert str(again.sample.scheme) == str(SCHEME)
    assert again.loglik == pytest.approx(fit.loglik)
