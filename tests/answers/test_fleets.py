"""Predictions for large fleets, for fleets that have lost units, and from saved fits."""

import io
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcens as jc
from jaxcens.planning import pooling

pytestmark = pytest.mark.xdist_group("fleets")
DATED = """Installed,Ended,Status,Qty,load
2024-01-01,2025-01-01,F,2,1
2024-01-01,2025-06-01,F,3,2
2024-01-01,2025-09-01,S,50,1
2024-01-01,2025-09-01,S,7,2
2024-10-29,,S,20,1
2024-06-01,,S,10,2
"""
LOG = """engine,Installed,Date,Status
A,2020-01-01,2020-09-01,1
A,2020-01-01,2021-05-01,1
A,2020-01-01,2022-01-01,0
B,2024-01-01,2024-12-01,1
B,2024-01-01,2026-02-01,1
B,2024-01-01,,0
"""


def dated(text, **options):
    return jc.read(io.StringIO(text), **{"as_of": "2026-06-30"} | options)


def saved_and_loaded(fit, folder):
    fit.save(folder / "fit.json")
    return jc.load(folder / "fit.json")


@pytest.mark.parametrize("model", [None, pytest.param("life ~ load", marks=pytest.mark.slow)])
def test_withdrawn_units_stay_out_of_every_prediction_and_of_a_saved_fits(model, tmp_path):
    fit = jc.fit(jc.Exponential, dated(DATED, covariates=["load"] * bool(model)), model=model, interval="none")
    means = np.array([fit.estimate(f"mean[load={x}]" if model else "mean") for x in (1, 2)])
    for own in (fit, saved_and_loaded(fit, tmp_path)):
        found = jc.predict(own, periods=1, period=365, resamples=199)
        assert found.rows[0]["at_estimate"] == pytest.approx(-np.expm1(-365 / means) @ [20, 10])
        assert (found.rows[0]["running"], found.rows[0]["ending"], found.left_service) == (30, "2027-06-30", 57)
        assert [row["count"] for row in found.past] == [5, 0]
    counts = [row for row in jc.predict(fit, failure=[], by=2000, resamples=199).rows if row["target"] == "count"]
    assert sum(row["running"] for row in counts) == 30


def test_a_fit_that_was_saved_without_its_dates_says_so(tmp_path):
    old = jc.load(Path(__file__).parents[1] / "released/release-0.3/corrected/fit-dated.json")
    for fit in (old, saved_and_loaded(old, tmp_path)):
        with pytest.warns(UserWarning, match="kept no dates, so all 70 units"):
            jc.predict(fit, periods=1, period=30, resamples=199)


def test_a_system_whose_record_has_ended_is_not_forecast(tmp_path):
    fit = jc.fit(jc.Exponential, dated(LOG, system="engine", since="Installed", until="Date"), interval="none")
    for own in (fit, saved_and_loaded(fit, tmp_path)):
        found = jc.predict(own, periods=1, period=365, resamples=199)
        assert found.rows[0]["at_estimate"] == pytest.approx(365 * 4 / (731 + 911))
        assert [row["count"] for row in found.past] == [2, 0, 0, 0, 1, 1]


def test_old_records_draw_a_warning_where_no_day_shows_that_they_ended():
    log = dated(LOG.replace(",,0", ",2026-06-30,0"), system="engine", since="Installed", until="Date", as_of=None)
    with pytest.warns(UserWarning, match="end as early as 2022-01-01.*--as-of"):
        jc.predict(jc.fit(jc.Exponential, log, interval="none"), periods=1, period=30, resamples=199)


def test_a_charts_calendar_is_saved(tmp_path):
    chart = "Month,Shipped,2026-02,2026-03,2026-04\n2026-01,400,3,9,11\n2026-02,450,,4,10\n2026-03,520,,,5\n"
    fit = jc.fit(jc.Exponential, jc.read(io.StringIO(chart), layout="warranty"), interval="none")
    direct, loaded = (jc.predict(x, periods=1, resamples=199).to_dict() for x in (fit, saved_and_loaded(fit, tmp_path)))
    assert (loaded["past"], loaded["predictions"][0]["ending"]) == (direct["past"], "2026-05")


def test_a_launch_among_many_old_units_keeps_its_own_age():
    """Nearly all of the units under cover are in one row, and the many other ages lie beyond it."""
    rng = np.random.default_rng(0)
    time = np.r_[1e4 * rng.weibull(0.5, 400), rng.uniform(5, 900, 1000), 0.01]
    sample = jc.Sample.from_times(time, np.arange(1401) < 400, np.r_[np.ones(1400), 5000])
    fit = jc.fit(jc.Weibull, sample, fix={"shape": 0.5}, interval="none")
    row = jc.predict(fit, periods=1, period=7, warranty=10).rows[0]
    chances = 1 - np.exp(
        (time[400:] ** 0.5 - np.clip(time[400:] + 7, 0, 10) ** 0.5).clip(None, 0) / fit.estimate("scale") ** 0.5
    )
    mean = chances @ np.r_[np.ones(1000), 5000]
    assert row["at_estimate"] == pytest.approx(mean)
    assert (row["lower"], row["upper"]) == pytest.approx(
        stats.nbinom.ppf([0.025, 0.975], 400, 400 / (400 + mean)), abs=2
    )


@pytest.mark.parametrize("seed", range(4))
def test_pools_keep_every_count_within_the_bound(seed):
    rng = np.random.default_rng(seed)
    age, scale, count = rng.lognormal(0, 2, (4000, 1)), rng.lognormal(3, 0.5, (4000, 1)), rng.zipf(2.5, 4000) * 1.0
    shapes = rng.uniform(0.5, 3) * rng.lognormal(0, 0.05, 24)

    def chances(rows):
        ends = (np.minimum(age[rows] + wait, 8) / scale[rows] for wait in (0, 1, 2))
        return (-np.expm1(a**shapes - b**shapes) for a, b in itertools.pairwise(ends))

    rows, totals = pooling.pooled(count, chances)
    assert totals.sum() == count.sum()
    assert len(rows) <= 1024
    for few, every in zip(chances(rows), chances(slice(None)), strict=True):
        mean = count @ every
        assert (np.abs(totals @ few - mean) <= 0.03 * np.sqrt(mean + mean.var())).all()


@pytest.mark.parametrize(
    "sample",
    [
        jc.Type2(40, 5).observe([3.0, 5, 8, 9, 10]),
        jc.Sample.from_times([3, 5, 8, 9, 4, 10], [1, 1, 1, 1, 0, 0], [1] * 4 + [30] * 2),
    ],
    ids=["one age", "mixed ages"],
)
def test_a_count_has_one_answer_however_it_is_asked(sample):
    fit = jc.fit(jc.Weibull, sample, interval="none", level=0.9)
    count = jc.predict(fit, failure=[], by=18 if sample.scheme else 8, resamples=999).rows[0]
    forecast = jc.predict(fit, periods=1, period=8, resamples=999)
    assert [count[x] for x in ("lower", "median", "upper")] == [
        forecast.rows[0][x] for x in ("lower", "median", "upper")
    ]
    assert count["method"] == forecast.method == ("calibrated" if sample.scheme else "bootstrap")


def test_counts_after_a_type2_test_have_the_exact_predictive_law():
    """With the rate integrated out, the survivors' further hazard in a wait w is w / T times a gamma."""
    fit = jc.fit(jc.Exponential, jc.Type2(200, 4).observe([1.0, 2, 3, 4]), interval="none", level=0.9)
    row, hazards = (
        jc.predict(fit, periods=1, period=30, resamples=9999).rows[0],
        stats.gamma.ppf(np.arange(0.5, 4000) / 4000, 4),
    )
    below = stats.binom.cdf(np.arange(197)[:, None], 196, -np.expm1(-hazards * 30 / 794)).mean(1)
    assert [row["lower"], row["median"], row["upper"]] == pytest.approx(
        np.searchsorted(below, [0.05, 0.5, 0.95]), abs=1.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["life ~ x", "life ~ (1|lot)"])
def test_thousands_of_running_rows_make_one_fleet(model):
    rng = np.random.default_rng(1)
    lot, age = rng.integers(30, size=2600), rng.uniform(0.05, 0.3, 2600)
    life = rng.exponential(np.exp(lot / 30))
    table = pd.DataFrame({"time": np.minimum(life, age), "status": life < age, "x": lot / 30, "lot": lot})
    fit = jc.fit(
        jc.Exponential, table[["time", "status", "x" if "x" in model else "lot"]], model=model, interval="none"
    )
    row, truth = jc.predict(fit, periods=1, period=0.1).rows[0], -np.expm1(-0.1 / np.exp(lot / 30))[life > age].sum()
    assert row["running"] == (life > age).sum() > 2000
    assert row["lower"] < truth < row["upper"] < 1.4 * truth
    count = jc.predict(fit, failure=[], by=0.1).rows[0]
    assert (count["lower"], count["upper"]) == (row["lower"], row["upper"])
