"""The criteria, files and plots of a paper's real-data section."""

import csv

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc

TIMES = np.array([0.3, 0.5, 0.9, 1.4, 2.0, 2.2, 3.1, 4.0, 4.4, 6.0])


@pytest.fixture(scope="module")
def fit():
    return jc.fit("exponential", jc.Type2(n=10, r=8).observe(TIMES), interval="wald")


def test_the_criteria_are_saved_with_every_figure(tmp_path):
    jc.compare(TIMES, ["exponential"], resamples=0).save(tmp_path / "families.csv")
    (row,) = csv.DictReader((tmp_path / "families.csv").read_text().splitlines())
    deviance = -2 * stats.expon(scale=TIMES.mean()).logpdf(TIMES).sum()
    assert float(row["aicc"]) == pytest.approx(deviance + 2 + 4 / 8)
    assert float(row["hqic"]) == pytest.approx(deviance + 2 * np.log(np.log(10)))


def test_two_units_have_no_corrected_criterion():
    comparison = jc.compare([1, 2], ["exponential"], resamples=0)
    assert comparison.rows[0]["aicc"] is None
    assert "AICc" in str(comparison)


def test_the_pp_plot_has_the_fitted_shares(fit):
    x, y = jc.plots.pp(fit).lines[0].get_data()
    assert x == pytest.approx(stats.expon(scale=fit.estimate("scale")).cdf(TIMES[:8]))
    assert y == pytest.approx((np.arange(1, 9) - 0.3) / 10.4)


def test_time_on_test_is_the_sum_of_the_lives_so_far_and_an_exponential_follows_the_diagonal(fit):
    data, fitted, _ = jc.plots.total_time_on_test(fit).lines
    totals = np.array([np.minimum(TIMES, t).sum() for t in (0, *TIMES[:8])])
    assert data.get_ydata() == pytest.approx(totals / totals[-1])
    assert fitted.get_ydata() == pytest.approx(fitted.get_xdata(), abs=1e-4)


def test_a_histograms_area_is_the_share_that_failed(fit):
    ax = jc.plots.histogram(fit)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.8)
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(stats.expon(scale=fit.estimate("scale")).pdf(x))
