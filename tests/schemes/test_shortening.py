"""A test that stops by the clock draws only the ranks that it is likely to see, and loses nothing by it."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxcens as jc
from jaxcens.schemes import likely_ranks, padding
from jaxcens.studies import tasks
from jaxcens.studies.design import design_of

exhaustive = pytest.mark.exhaustive
LEVELS = {
    "truth": {
        "distribution": "weibull",
        "model": "life ~ x",
        "shape": 2.0,
        "coefficients": {"scale.intercept": 0.0, "scale.x": -0.5},
    },
    "schemes": {"kind": "type1", "t": 0.2, "levels": [{"x": 0, "n": 300}, {"x": 1, "n": 100}]},
}


def three_ways(monkeypatch, run):
    """With all the ranks, with the usual guess, and with a guess that many tests outrun."""
    lengthened, lengthen = [], padding.Padded.lengthened
    monkeypatch.setattr(padding.Padded, "lengthened", lambda self: lengthened.append(self.rows) or lengthen(self))
    usual = run()
    assert not lengthened
    monkeypatch.setattr(likely_ranks, "_if_worth_it", lambda *_: None)
    whole = run()
    monkeypatch.setattr(likely_ranks, "_if_worth_it", lambda *_: 12)
    too_few = run()
    assert lengthened
    return whole, usual, too_few


@pytest.mark.parametrize(("units", "share"), [(4000, 0.003), (50, 0.55), (10**6, 0.5), (40, 0.999), (100, 1e-9)])
def test_the_guess_is_a_true_bound_and_not_far_above(units, share):
    count = likely_ranks.rarely_reached(units, share, 1e-6)
    least = stats.binom.isf(1e-6, units, share) + 1
    assert min(least, units) <= count <= least + 2 + 0.6 * np.sqrt(units * share)


@pytest.mark.parametrize(
    "fields",
    [
        {"schemes": "type1(n=300,t=0.2)"},
        pytest.param({"schemes": "unified-hybrid(n=300,k=14,r=200,t1=0.1,t2=0.2,skip=2)"}, marks=exhaustive),
        pytest.param({"schemes": ["hybrid2(n=200,r=5,t=0.25)", "type2(n=90,r=12)"]}, marks=exhaustive),
        pytest.param(LEVELS, marks=exhaustive),
        pytest.param(
            {"schemes": "type1(n=300,t=0.15)", "replicates": 40, "estimators": {"interval": "bootstrap(resamples=99)"}},
            marks=exhaustive,
        ),
    ],
    ids=["type1", "unified", "sweep", "levels", "bootstrap"],
)
def test_a_study_is_the_same_however_few_ranks_it_first_draws(fields, monkeypatch):
    fields = {"truth": "weibull(2,1)", "replicates": 300} | fields
    whole, *others = three_ways(monkeypatch, lambda: jc.study(**fields).to_pandas())
    for other in others:
        assert_frame_equal(other, whole, rtol=1e-6)


@exhaustive
def test_limits_and_p_values_are_the_same_too(monkeypatch):
    sample = jc.Type1(n=500, t=40).observe(np.linspace(12, 39, 24))

    def run():
        fit = jc.fit("weibull", sample, interval="calibrated(resamples=399)")
        return *fit.interval("shape"), jc.goodness_of_fit(fit, 199)["anderson_darling"]["p_value"]

    whole, *others = three_ways(monkeypatch, run)
    np.testing.assert_allclose(others, [whole] * 2, rtol=1e-6)


@exhaustive
def test_a_plan_is_the_same_too(monkeypatch):
    def run():
        (row,) = jc.plan(truth="weibull(2,1)", schemes="type1(n=300,t=0.2)", replicates=500).designs
        return [row[key] for key in ("precision", "mean_duration", "no_estimate")]

    whole, *others = three_ways(monkeypatch, run)
    np.testing.assert_allclose(others, [whole] * 2, rtol=1e-7)


def test_the_work_follows_the_failures_and_not_the_units():
    def rows(n):
        design = design_of({"truth": "exponential(1)", "schemes": f"type1(n={n},t={12 / n})", "replicates": 10**6})
        return tasks.whole_cells(design)[0].parts[0].call.scheme.units_on_test

    assert rows(1000) <= rows(10**6) <= 45
