"""What a user asks is data: it compiles nothing, and no shared kernel changes an answer."""

import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.runtime.compiling import KERNELS, Effort
from jaxcens.studies import tasks
from jaxcens.support import progress

FIGURES = ["used", "mean", "mse", "coverage", "width"]
TIMES = np.array([1.0, 2.0, 3.0, 6.0])


def made():
    return KERNELS.compilations + KERNELS.loads


def test_another_time_or_level_needs_no_kernel_and_has_its_own_answer():
    fit = jc.fit("exponential", TIMES)
    fit.interval("reliability(1)", "log-wald")
    before = made()
    for time, level, z in ((2, 0.9, 1.6448536269514722), (5, 0.99, 2.5758293035489004)):
        expected = np.exp(-time / 3 * np.exp([z / 2, -z / 2]))
        np.testing.assert_allclose(fit.interval(f"reliability({time})", "log-wald", level=level), expected)
    assert made() == before


def test_another_constant_of_a_loss_or_a_prior_needs_no_kernel_and_has_its_own_answer():
    def estimate(a, b, c):
        options = {"prior": {"rate": f"gamma({a},{b})"}, "loss": f"linex({c})"}
        return jc.fit("exponential", TIMES, "quadrature", **options).estimate("rate")

    estimate(2, 1, 0.5)
    before = made()
    assert estimate(3, 4, 2) == pytest.approx((3 + 4) / 2 * np.log1p(2 / (4 + 12)), rel=1e-6)
    assert made() == before


@pytest.mark.slow
def test_bootstraps_that_share_their_resamples_give_what_each_gives_alone():
    fields = {"truth": "exponential(1)", "schemes": "type2(12,8)", "replicates": 40}
    kinds = ["bootstrap(percentile,99)", "bootstrap(studentised,99)", "bootstrap(bca,99)", "bootstrap(percentile,59)"]
    together = jc.study(**fields, estimators={"interval": kinds}).to_pandas()[FIGURES]
    assert together["width"].nunique() == 4
    for i, kind in enumerate(kinds):
        alone = jc.study(**fields, estimators={"interval": kind}).to_pandas()[FIGURES]
        assert_frame_equal(together[i : i + 1].reset_index(drop=True), alone, rtol=1e-9)


@pytest.mark.slow
def test_a_study_is_the_same_at_every_effort(monkeypatch):
    estimators = ["mle", {"method": "quadrature", "prior": "gamma(4,2)", "loss": "entropy(0.5)", "interval": "hpd"}]
    fields = {"truth": "weibull(2,1)", "schemes": "hybrid1(20,15,1.2)", "replicates": 100, "estimators": estimators}
    quick = jc.study(**fields).to_pandas()[FIGURES]
    monkeypatch.setattr(tasks, "effort_for", lambda *_, **__: Effort.WIDE)
    assert_frame_equal(jc.study(**fields).to_pandas()[FIGURES], quick, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "interval"), [("weibull(2,1)", "hpd"), ("chen(0.5,0.8)", "equal-tailed")])
def test_a_batchs_coarse_grid_keeps_the_promised_accuracy(family, interval):
    samples = jc.simulate(1, family, "type2(20,10)", 24)
    asked = ["shape", "reliability(0.5)", "hazard(0.5)"]
    options = {"prior": "gamma(4,2)", "loss": "linex(0.5)", "interval": interval, "quantities": asked[1:]}
    name, methods = family.partition("(")[0], ("quadrature", "quadrature(129)")
    coarse, fine = (jc.fit(name, samples, method, **options) for method in methods)
    for quantity in asked:
        np.testing.assert_allclose(coarse.estimate(quantity), fine.estimate(quantity), rtol=1e-5)
        found, expected = (np.array(one.interval(quantity)) for one in (coarse, fine))
        assert (np.abs(found - expected) < 5e-4 * expected[1]).all()


def test_a_long_wait_is_told_of_once_with_its_cure(monkeypatch):
    said, clock = [], iter([0, 1, 10, 20, 0, 4])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    with progress.telling_of_long_waits(said.append):
        advance = progress.paced(lambda _: None, 1000, "Ask for less.")
        for count in (1, 39, 40):
            advance(count)
    with progress.telling_of_long_waits(said.append):
        progress.paced(lambda _: None, 1000, "This one is short.")(100)
    assert said == ["This will take roughly 4 minutes. Ask for less."]


def test_resamples_sets_those_of_the_interval_or_says_why_not(command, write):
    data = write("time\n1\n2\n3\n6\n", "four.csv")
    fit = ["fit", data, "--dist", "exponential", "--json"]
    by_flag = command(*fit, "--interval", "bootstrap", "--resamples", "99").json
    assert by_flag == command(*fit, "--interval", "bootstrap(resamples=99)").json
    assert "calibrated(resamples=99)" in command(*fit[:-1], "--resamples", "99").out
    assert "are not simulated" in command(*fit, "--interval", "wald", "--resamples", "99").err
    assert "Give one" in command(*fit, "--interval", "bootstrap(resamples=199)", "--resamples", "99").err
    assert "has no effect" in command(*fit, "--resamples", "99").err


def test_a_study_takes_a_better_kernel_that_is_kept_and_a_checkpoint_keeps_to_its_own(monkeypatch, tmp_path):
    def efforts(name):
        rows = jc.study(
            truth=jc.Rayleigh(1.0), schemes="type2(n=9,r=4)", replicates=500, checkpoint=tmp_path / name
        ).rows
        return json.loads((tmp_path / name).read_text())["efforts"], rows[0]["mse"]

    monkeypatch.setenv("JAXCENS_CACHE", str(tmp_path / "cache"))
    quick = efforts("first")
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "effort_for", lambda *_, **__: Effort.WIDE)
        efforts("large")
    assert quick[0] == [[Effort.QUICK]]
    assert efforts("second") == ([[Effort.WIDE]], pytest.approx(quick[1], rel=1e-12))
    assert efforts("first") == quick
