"""Residuals and pointwise log-likelihoods line up with the user's frame."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcens as jc

RNG = np.random.default_rng(0)
VOLTS, LIVES, KIND = (
    RNG.choice([10.0, 20.0, 40.0], 40),
    RNG.weibull(2, 40) + 0.1,
    RNG.choice(4, 40, p=[0.5, 0.2, 0.2, 0.1]),
)
LOWER, UPPER = LIVES * np.choose(KIND, [1, 1, 0.8, 0]), LIVES * np.choose(KIND, [1, np.inf, 1.1, 1])
FRAME = pd.DataFrame(
    {"lower": LOWER, "upper": UPPER, "count": RNG.integers(1, 4, 40), "entry": LOWER * RNG.choice([0, 0.5], 40)}
)


@pytest.mark.parametrize("column", [None, "group", "volts"])
def test_each_row_has_scipys_values_in_the_frames_order(column):
    frame = FRAME.assign(**{column: VOLTS}) if column else FRAME
    fit = jc.fit("weibull", frame, model="life ~ log(volts)" if column == "volts" else None, interval="wald")
    dist = fit.distribution.at(volts=VOLTS) if column == "volts" else fit.distribution
    own = np.unique(VOLTS, return_inverse=True)[1] if column == "group" else ()
    life = stats.weibull_min(np.asarray(dist.shape)[own], scale=np.asarray(dist.scale)[own])
    with np.errstate(divide="ignore"):
        seen = np.where(KIND == 0, life.logpdf(LOWER), np.log(life.sf(LOWER) - life.sf(UPPER)))
    found, at_entry = fit.residuals(), life.logsf(frame.entry)
    np.testing.assert_allclose(found.loglik, seen - at_entry, rtol=1e-9)
    np.testing.assert_allclose(found[["lower", "upper"]].T, at_entry - life.logsf([LOWER, UPPER]), rtol=1e-9)
    assert found.loglik @ found["count"] == pytest.approx(fit.loglik)


@pytest.mark.slow
def test_the_rows_add_up_with_causes_under_step_stress_and_with_zeros():
    table = {"time": np.r_[0, LIVES[1:]], "cause": np.where(KIND % 2, "a", "b")}
    options = {"model": "life ~ log(v)", "stress": "steps(v,levels=[1,2],changes=[0.9])", "zero_below": 0.05}
    fit = jc.fit("competing(exponential)", table, interval="wald", **options)
    assert fit.residuals().loglik.sum() == pytest.approx(fit.loglik)
