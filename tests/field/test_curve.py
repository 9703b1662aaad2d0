"""Curves without a model, and the tests between their groups."""

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc


def two_groups(rng, n=40, ratio=1.5):
    life, end = rng.weibull(1.5, 2 * n) * np.repeat([1, ratio], n), rng.uniform(0.3, 2.5, 2 * n)
    return np.ceil(10 * np.minimum(life, end)), life <= end, np.repeat(["a", "b"], n)


def test_the_curve_and_the_log_rank_test_agree_with_scipy():
    time, failed, group = two_groups(np.random.default_rng(1), ratio=2)
    found = jc.curve({"time": time, "status": failed * 1, "group": group})
    a, b = (stats.CensoredData.right_censored(time[group == x], ~failed[group == x]) for x in "ab")
    assert found.test["p_value"] == pytest.approx(stats.logrank(a, b).pvalue, rel=1e-9)
    rows, own = found.to_pandas().query("group == 'b' and survival > 0"), stats.ecdf(b).sf
    assert rows["survival"].tolist() == pytest.approx(own.evaluate(rows["time"]))
    limits = own.confidence_interval(method="log-log")
    assert rows["lower"].tolist() == pytest.approx(limits.low.evaluate(rows["time"]))
    assert "b lasts longer than a" in str(found)


def test_with_common_inspections_turnbulls_limits_are_greenwoods():
    counts = [3, 2, 5, 4, 6, 10]
    seen = jc.curve({"lower": [0, 1, 1, 2, 2, 3], "upper": [1, np.inf, 2, np.inf, 3, np.inf], "count": counts})
    exact = jc.curve({"time": [1, 1, 2, 2, 3, 3], "status": [1, 0] * 3, "count": counts})
    assert seen.method == "turnbull"
    for key in ("survival", "lower", "upper"):
        assert [x[key] for x in seen.rows] == pytest.approx([x[key] for x in exact.rows], rel=1e-5)


def test_short_intervals_give_nearly_the_log_rank_test():
    rng = np.random.default_rng(3)
    time, failed, group = two_groups(rng)
    time = time + rng.uniform(0, 0.9, len(time))
    exact = jc.curve({"time": time, "status": failed * 1, "group": group}).test
    seen = jc.curve({"lower": time - 1e-6, "upper": np.where(failed, time, np.inf), "group": group}).test
    assert (seen["name"], seen["statistic"]) == ("log-rank score", pytest.approx(exact["statistic"], rel=0.05))


def test_the_curve_is_not_given_where_the_data_do_not_show_it():
    found = jc.curve({"lower": [1, 2], "upper": [2, np.inf]}, ages=[0.5, 1.5, 2, 9])
    assert [x["survival"] for x in found.rows] == [1, None, pytest.approx(0.5), None]


def fleets(rng, systems, ratio):
    """Systems whose rates differ widely, which a test that assumed Poisson counts would take for a difference."""
    rows = []
    for i in range(2 * systems):
        end = rng.uniform(5, 10)
        ages = rng.uniform(0, end, rng.poisson(end * rng.gamma(1.5, 0.5) * (ratio if i % 2 else 1)))
        rows += [(i, age, 1, "ab"[i % 2]) for age in ages] + [(i, end, 0, "ab"[i % 2])]
    return jc.read(dict(zip(("unit", "time", "status", "group"), zip(*rows, strict=True), strict=True)), system="unit")


def test_the_test_between_fleets_keeps_its_level_and_finds_a_difference():
    rng = np.random.default_rng(4)
    statistics = [jc.curve(fleets(rng, 15, 1)).test["statistic"] for _ in range(100)]
    assert np.mean(statistics) == pytest.approx(1, abs=3 * (2 / 100) ** 0.5)
    assert "a needs fewer repairs than b" in str(jc.curve(fleets(rng, 40, 3)))


def test_late_entries_are_at_risk_only_from_then():
    table = {"time": [2, 3, 5, 6], "entry": [0, 0, 4, 0], "group": list("abab")}
    # At the ages 2, 3 and 5, the group a has 1 of 3, 0 of 2 and 1 of 2 of the units at risk.
    assert jc.curve(table).test["excess"]["a"] == pytest.approx(2 - 1 / 3 - 1 / 2)
