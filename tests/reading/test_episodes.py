"""Units whose lives are in several rows. Counts, resamples, residuals and forecasts go by unit."""

import numpy as np
import pandas as pd
import pytest

import jaxcens as jc


def _episodes(rng):
    """Each unit carries the load 1 from the age 1 until 2, which doubles its rate of failure."""
    for unit in range(60):
        for start, load in enumerate([0, 1, 0]):
            life = rng.exponential(4 / 2**load)
            yield f"U{unit}", start, start + min(life, 1), int(life < 1), load
            if life < 1:
                break


TABLE = pd.DataFrame(_episodes(np.random.default_rng(0)), columns=["id", "entry", "time", "status", "load"])
LAST = TABLE.groupby("id", sort=False).last()


@pytest.fixture(scope="module")
def fit():
    return jc.fit("exponential", jc.read(TABLE, specimen="id", covariates="load"), model="life ~ load", interval="wald")


def test_the_warning_leads_to_the_units_own_lives():
    with pytest.warns(UserWarning, match="give --specimen id"):
        jc.read(TABLE)
    joined, plain = jc.read(TABLE, specimen="id"), jc.Sample.from_times(LAST.time, LAST.status)
    assert (joined.n, joined.exact.entry, joined.exact.time.tolist()) == (60, None, plain.exact.time.tolist())


def test_counts_and_forecasts_go_by_unit(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for own in (fit, jc.load(tmp_path / "fit.json")):
        row, running = jc.predict(own, periods=1, resamples=99).rows[0], (LAST.status == 0).sum()
        assert (own.sample.n, own.to_dict()["n"], row["running"]) == (60, 60, running)
        assert row["at_estimate"] == pytest.approx(running * (1 - own.estimate("reliability(1)[load=0]")))


def test_a_units_residual_is_the_hazard_of_all_its_episodes(fit):
    hazard = (TABLE.time - TABLE.entry) / TABLE.load.map({x: fit.estimate(f"mean[load={x}]") for x in (0, 1)})
    found = fit.residuals()
    np.testing.assert_allclose(found["lower"], hazard.groupby(TABLE.id, sort=False).sum())
    np.testing.assert_array_equal(np.isfinite(found["upper"]), LAST.status == 1)


def test_the_bootstrap_draws_whole_units():
    # Every unit has the same history, so a resample of units, unlike one of rows, is the sample itself.
    alike = pd.DataFrame([(i, *row) for i in range(9) for row in ((0, 1, 0), (2, 5, 1))], columns=TABLE.columns[:4])
    fit = jc.fit("exponential", jc.read(alike, specimen="id"), interval="bootstrap(resamples=99)")
    assert fit.interval("scale") == pytest.approx((4, 4))
    with pytest.raises(jc.InputError, match="what episodes"):
        fit.interval("scale", "calibrated")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,0,2,1\na,2,3,0", "line 3: this unit has failed already"),
        ("a,0,2,0\na,1,3,0", "line 3: entry 1 lies before 2"),
    ],
)
def test_what_cannot_be_one_life_is_named(rows, message, write):
    with pytest.raises(jc.InputError, match=message):
        jc.read(write(f"id,entry,time,status\n{rows}\n"), specimen="id")
