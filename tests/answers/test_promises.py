"""Limits and quantities at the edges of what their methods promise."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc

pytestmark = pytest.mark.xdist_group("promises")
PUMPS = jc.Sample.from_times([312, 468, 605, 742, 851, 960, 1000], [1] * 6 + [0], [1] * 6 + [14])


@pytest.mark.parametrize(
    ("sample", "freedom"),
    [
        (jc.Sample.from_times([400, 900, 300, 200], [1, 1, 1, 0]), 8),
        (jc.Sample.from_times([400, 900, 300, 300], [1, 1, 1, 0]), 8),
        (jc.Sample.from_times([400, 900, 300, 900], [1, 1, 1, 0]), 6),
        (jc.Sample.from_times([400, 900, 300]), 6),
        (jc.Type1(4, 900).observe([400, 900, 300]), 8),
        (jc.ProgressiveType2(removals=[2, 0, 0]).observe([300, 400, 900]), 6),
    ],
    ids=["replaced", "a tie by chance", "survivors at the last failure", "complete", "timed", "progressive"],
)
def test_chi_square_takes_2r_only_where_a_failure_is_shown_to_have_stopped_the_test(sample, freedom):
    fit = jc.fit(jc.Exponential, sample, interval="chi-square", side="lower", level=0.9)
    assert fit.interval("scale").lower == pytest.approx(6 * fit.estimate("scale") / stats.chi2.ppf(0.9, freedom))
    assert fit.to_dict()["degrees_of_freedom"] == {"lower": freedom, "upper": 6}
    assert f"Degrees of freedom: {freedom} for the lower" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interval", "level"), [("calibrated(resamples=199)", 0.95), ("log-wald", 0.99), ("log-wald", 0.8), ("wald", 0.95)]
)
def test_the_best_age_is_unbounded_just_when_the_shape_may_be_1(interval, level):
    fit = jc.fit(jc.Weibull, PUMPS, interval=interval, level=level, seed=3)
    assert (fit.interval("replacement(1,10)").upper == np.inf) == (fit.interval("shape").lower < 1) == (level > 0.8)


@pytest.mark.parametrize("shape", [4, 15, 40])
def test_renewals_are_right_or_withheld(shape):
    gaps = jc.read({"time": np.random.default_rng(0).weibull(shape, 40)}, layout="repairs", gaps=True)
    fit = jc.fit("weibull", gaps, repair="perfect", fix={"shape": shape}, interval="none")
    mean, square = (math.gamma(1 + k / shape) for k in (1, 2))
    lives = np.random.default_rng(1).weibull(shape, (4000, 160)).cumsum(1)
    statuses = []
    for t in (3.4, 20.3, 56, 112, 125):
        statuses.append(fit.status_of(asked := f"repairs({t * fit.estimate('scale')})"))
        if statuses[-1] == "converged":
            error = np.sqrt(t * (square - mean**2) / mean**3 / 4000) + 0.005
            assert fit.estimate(asked) == pytest.approx((lives < t).sum(1).mean(), abs=0.003 * t + 3 * error)
    assert statuses[0] == "converged"
