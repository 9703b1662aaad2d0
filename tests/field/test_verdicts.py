"""What a report concludes, and whether its plots can be read."""

import html
import re
import warnings

import numpy as np
import pytest
from figures import faults_of

import jaxcens as jc
from jaxcens.fitting.text import trend_verdict
from jaxcens.output import report
from jaxcens.plots import lettering, saving


@pytest.fixture
def text_of(tmp_path, monkeypatch):
    """Write a report, check each of its figures as it is drawn there, and return its text."""
    draw = report._picture

    def measured(name, figure, is_main):
        picture = draw(name, figure, is_main)
        assert not faults_of(figure), name
        return picture

    def text_of(result, **options):
        jc.report(result, path := tmp_path / "report.html", **options)
        page = re.sub(r"<style>.*?</style>", "", path.read_text(), flags=re.DOTALL)
        text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
        assert not re.search(r"--[a-z]|resamples=|\de\+0", text)
        return text

    monkeypatch.setattr(report, "_picture", measured)
    return text_of


def lives(scales, n=20):
    even = (-np.log1p(-(np.arange(n) + 0.5) / n)) ** (1 / 3)
    return {"time": np.outer(scales, even).ravel(), "group": np.repeat(["old", "new"], n)}


@pytest.mark.parametrize("quantities", [(), "quantile-ratio(0.5)"])
@pytest.mark.parametrize(
    ("scales", "said"),
    [
        ([2e4, 4e4], "new lasts longer than old"),
        ([4e4, 2e4], "old lasts longer than new"),
        ([2e4, 2.1e4], "cannot tell"),
    ],
)
def test_a_comparison_says_which_lasts_longer(scales, said, quantities):
    fit = jc.fit(jc.Weibull, lives(scales), interval="log-wald", quantities=quantities)
    assert said in report.conclusion(fit, "")[0][0]


def test_a_replacement_gives_its_saving(text_of):
    fit = jc.fit(jc.Weibull, lives([14100, 14100])["time"], interval="log-wald", quantities="replacement(1,10)")
    saving = 1 - fit.estimate("replacement-cost(1,10)") * fit.estimate("mean") / 10
    text = text_of(fit)
    assert f"running to failure. That is a saving of {saving:.0%}." in text
    assert f"shape {fit.estimate('shape'):.3g}, scale 14,100; 40 of 40 failed" in text


def test_an_accelerated_test_names_its_energy_and_is_legible(text_of):
    celsius = np.repeat([10, 40, 60, 80], 12)
    life = np.exp(-13 + 0.6 * 11604.5 / (celsius + 273.15) + np.tile(np.linspace(-1.6, 1.6, 12), 4))
    table = {"time": np.minimum(life, 5000), "status": 1 * (life < 5000), "celsius": celsius}
    fit = jc.fit(jc.Lognormal, table, model="life ~ arrhenius(celsius,C)", at="celsius=10", interval="log-wald")
    energy = fit.estimate("mu.arrhenius(celsius,C)")
    assert f"The activation energy for celsius is about {energy:.2f} eV." in text_of(fit)
    assert not faults_of(saving.figure_of(fit))


def test_a_forecast_shows_the_fit_that_it_rests_on(text_of):
    fit = jc.fit(jc.Exponential, [3, 5, 8, "9+", "9+"], interval="wald")
    text = text_of(jc.predict(fit, periods=2, period=4, replace=True, resamples=199))
    assert "The fit that it rests on Exponential fit" in text
    assert "Exponential probability plot" in text
    assert "A stock of" in text


def test_the_new_results_have_reports(text_of):
    assert "The part to improve first is pump" in text_of(jc.evaluate("series(pump=weibull(2,9),fan=exponential(80))"))
    assert "new lasts longer than old" in text_of(jc.curve(lives([2e5, 4e5])))


@pytest.mark.parametrize(
    ("p_values", "said"),
    [((0.79, 0.8, 0.4), "no clear trend"), ((0.01, 0.2, 0.01), "disagree"), ((0.01, 0.01, 0.01), "come more often")],
)
def test_the_trend_tests_say_whether_they_agree(p_values, said):
    names = "laplace", "lewis-robinson", "mil-hdbk-189"
    tests = {x: {"statistic": 1, "p_value": p, "degrees_of_freedom": 9} for x, p in zip(names, p_values, strict=True)}
    assert said in trend_verdict(tests)


def test_a_demonstration_has_a_cost_only_if_it_has_prices():
    asked = {"demonstration": {"reliability": 0.9, "time": 100, "confidence": 0.9}}
    assert "cost" not in str(jc.plan(**asked))
    assert "cost" in str(jc.plan(**asked, cost={"unit": 5}))


def test_the_measuring_finds_each_kind_of_fault():
    figure = saving.Figure((2, 2))
    ax = figure.subplots()
    ax.set(xticks=np.arange(9) / 8, xlabel="a title that is far too long for so small a figure")
    ax.legend(ax.plot([0, 1], [[0, 1], [1, 0]]), ["same", "same"])
    assert {word for x in faults_of(figure) for word in ("overlaps", "clipped", "twice") if word in x} == {
        "overlaps",
        "clipped",
        "twice",
    }


@pytest.mark.parametrize("has_fonts", [True, False])
def test_foreign_letters_get_a_font_or_one_warning(tmp_path, monkeypatch, has_fonts):
    lettering._fonts_for.cache_clear()
    if not has_fonts:
        monkeypatch.setattr(lettering.font_manager, "findSystemFonts", list)
    can_be_shown = not lettering._fonts_for(frozenset(map(ord, "寿命")))[1]
    figure = saving.labelled(saving.figure_of(jc.curve([1, 2, 3])), "寿命", "寿命")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        saving.save(figure, tmp_path / "plot.png")
        assert len(caught) == (not can_be_shown)
        figure.savefig(tmp_path / "again.png")  # Matplotlib itself now says whether letters are missing
        assert (len(caught) == 0) == can_be_shown
    lettering._fonts_for.cache_clear()
