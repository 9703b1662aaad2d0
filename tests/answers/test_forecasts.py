"""Forecasts for a fleet: each unit ages from where it is, and leaves at the warranty."""

import datetime

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc

pytestmark = pytest.mark.xdist_group("forecasts")
RNG = np.random.default_rng(7)
AGES, LIVES = np.repeat([20.0, 40, 60, 80], 30), 130 * RNG.weibull(2, 120)
TIMES, FAILED = np.minimum(AGES, LIVES), LIVES <= AGES


def expected(life, ages, wait, cover=np.inf):
    return (1 - life.sf(np.maximum(np.minimum(ages + wait, cover), ages)) / life.sf(ages)).sum()


def fitted(fit, label=""):
    return stats.weibull_min(fit.estimate(f"shape{label}"), scale=fit.estimate(f"scale{label}"))


def totals(prediction):
    return [row for row in prediction.rows if row["target"].endswith("-by")]


def test_units_age_from_where_they_are_and_leave_at_the_warranty():
    fit = jc.fit(jc.Weibull, jc.Sample.from_times(TIMES, FAILED), interval="none")
    found = totals(jc.predict(fit, periods=3, period=10, warranty=75, shipments=[0, 50], cost=40, resamples=499))
    for k, row in enumerate(found, 1):
        mean = expected(fitted(fit), AGES[~FAILED], 10 * k, 75) + 50 * fitted(fit).cdf(10 * (k - 1))
        assert row["at_estimate"] == pytest.approx(mean, rel=1e-9)
        assert row["lower"] < mean < row["upper"]
        assert row["cost"] == pytest.approx({x: 40 * row[x] for x in ("at_estimate", "lower", "upper")})


@pytest.mark.slow
def test_groups_make_one_fleet_in_which_each_keeps_its_own_life():
    group = np.array(["a", "b"] * 60)
    fit = jc.fit(jc.Weibull, {"time": TIMES, "status": FAILED, "group": group}, interval="none")
    mean = sum(expected(fitted(fit, f"[{g}]"), AGES[~FAILED & (group == g)], 20) for g in "ab")
    assert totals(jc.predict(fit, periods=2, period=10, resamples=199))[-1]["at_estimate"] == pytest.approx(mean)


@pytest.mark.slow
def test_failures_are_split_by_cause():
    cause = np.where(FAILED, np.where(np.arange(120) % 3, "wear", "seal"), "")
    fit = jc.fit("competing(weibull)", {"time": TIMES, "status": FAILED, "cause": cause}, interval="none")
    row, seal, wear = (
        totals(jc.predict(fit, periods=2, period=10, resamples=199))[-1],
        *(fitted(fit, f"[{x}]") for x in ("seal", "wear")),
    )
    for name, own, other in (("seal", seal, wear), ("wear", wear, seal)):
        density = lambda t, own=own, other=other: own.pdf(t) * other.sf(t)
        mean = sum(integrate.quad(density, a, a + 20)[0] / (seal.sf(a) * wear.sf(a)) for a in AGES[~FAILED])
        assert row["by_cause"][name] == pytest.approx(mean, rel=1e-5)


def test_dates_label_the_periods_and_the_past_holds_every_failure(command, write):
    today = datetime.date(2026, 6, 30)
    day = lambda ago: today - datetime.timedelta(int(ago))
    rows = [
        f"{day(age)},{day(age - np.ceil(life)) if life <= age else ''}" for age, life in zip(AGES, LIVES, strict=True)
    ]
    file = write("\n".join(["Installed,Failed", *rows]))
    found = command("predict", file, "--as-of", today, "--periods", 2, "--period", 10, "--json").json
    assert [row["ending"] for row in found["predictions"][::2]] == ["2026-07-10", "2026-07-20"]
    ago = (AGES - np.ceil(LIVES))[FAILED]
    assert [row["count"] for row in found["past"]][::-1] == np.bincount((ago // 10).astype(int)).tolist()


def test_a_forecast_far_beyond_the_data_says_so():
    fit = jc.fit(jc.Weibull, jc.Sample.from_times(TIMES, FAILED), interval="none")
    with pytest.warns(UserWarning, match="reaches the age 380"):
        jc.predict(fit, periods=3, period=100, resamples=499)
