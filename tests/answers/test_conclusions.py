"""The sentences with which a report opens say what the data show."""

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from jaxcens.output.conclusions import conclusion
from jaxcens.support.units import unit_in

pytestmark = pytest.mark.xdist_group("conclusions")
SHARES = (np.arange(30) + 0.5) / 30


def said(times, **options):
    return tuple(map(" ".join, conclusion(jc.fit(jc.Weibull, times, **options), "hours")))


@pytest.mark.parametrize(
    ("shape", "verdict"), [(3, "are wearing out"), (1, "do not settle whether"), (0.5, "there is no wear-out")]
)
def test_wear_out_follows_the_shapes_limits(shape, verdict):
    findings, _ = said(stats.weibull_min.ppf(SHARES, shape, scale=100))
    assert verdict in findings
    assert "Nothing speaks against the weibull" in findings


def test_two_humps_are_called_a_misfit():
    assert "does not fit" in said(np.append(np.linspace(9, 11, 15), np.linspace(90, 110, 15)))[0]


def test_the_life_asked_about_has_only_the_digits_that_its_limits_support():
    times = stats.weibull_min.ppf(SHARES, 3, scale=12345)
    findings, doubts = said(times, quantities="mean")
    fit = jc.fit(jc.Weibull, times, quantities="mean")
    value, lower, upper = (f"{round(x, -2):,.0f}" for x in (fit.estimate("mean"), *fit.interval("mean")))
    assert f"mean life is about {value} hours. With 95% confidence it is between {lower} and {upper} hours." in findings
    assert not doubts


def test_an_age_beyond_the_data_is_doubted():
    assert "No unit was watched beyond 30 hours" in said(np.arange(1.0, 31), quantities="reliability(60)")[1]


@pytest.mark.parametrize(
    ("label", "unit"),
    [("Time (h)", "hours"), ("Kilocycles", "kilocycles"), ("Hours x 1000", ""), ("log hours", ""), ("Life", "")],
)
def test_a_label_gives_its_unit_only_when_it_leaves_no_doubt(label, unit):
    assert unit_in(label) == unit


@pytest.mark.parametrize(("sigma", "course"), [(0.2, "rises"), (3, "falls")])
def test_a_family_without_a_shape_is_judged_by_its_hazard(sigma, course):
    fit = jc.fit(jc.Lognormal, stats.lognorm.ppf(SHARES, sigma), interval="log-wald")
    assert f"rate of failure {course}" in conclusion(fit, "")[0][1]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "family", ["gamma", "normal", "exponential2", "chen", "limited(lognormal)", "mixture(weibull,weibull)"]
)
def test_each_kind_of_family_has_a_report(family, tmp_path):
    times = np.concatenate([stats.weibull_min.ppf(SHARES, 4, scale=x) for x in (1, 3)])
    sample = jc.Sample.from_times([*times, 9], [1] * 60 + [0], [1] * 60 + [20 * ("limited" in family)])
    jc.report(jc.fit(family, sample, interval="log-wald"), file := tmp_path / "fit.html")
    assert "B10 life, the age by which 10% fail, is about" in file.read_text()
