"""Plots, reports, journal tables, and saved results."""

import html.parser
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcens as jc

AWKWARD = ["=1+1", "<b>", "_50%_a $x^2$"]
BEARINGS = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100).observe(jc.datasets.bearings())
pytestmark = pytest.mark.xdist_group("handing-on")


@pytest.fixture(scope="module")
def fit():
    return jc.fit("weibull", BEARINGS)


@pytest.fixture(scope="module")
def study():
    estimators = [{"label": label, "level": level} for label, level in zip(AWKWARD, (0.8, 0.9, 0.95), strict=True)]
    return jc.study(
        truth="exponential(1)", schemes={"kind": "type2", "n": 9, "r": [4, 8]}, estimators=estimators, replicates=4000
    )


def new_axes():
    return Figure().subplots()


def test_the_probability_plot_has_median_ranks_a_straight_fit_and_the_fits_own_band(fit):
    ax = new_axes()
    assert jc.plots.probability(fit, ax) is ax
    (x, y), (line_x, line_y) = (line.get_data() for line in ax.lines)
    ranks = (np.arange(1, 17) - 0.3) / 23.4
    np.testing.assert_allclose(y, np.log(fit.estimate("scale")) + np.log(-np.log1p(-ranks)) / fit.estimate("shape"))
    np.testing.assert_array_equal(x, BEARINGS.exact.time)
    np.testing.assert_allclose(line_y, np.log(line_x))
    band = jc.plots.survival(fit, new_axes()).collections[0].get_paths()[0].vertices
    time = band[10, 0]
    assert sorted(band[band[:, 0] == time, 1]) == pytest.approx(fit.interval(f"reliability({time})"))


def test_the_timeline_shows_the_rule_and_the_contours_the_likelihood(fit, x64):
    ax = jc.plots.timeline(fit, new_axes())
    assert {"t1 = 90", "t2 = 100", "k = 14", "r = 16"} <= {text.get_text() for text in ax.texts}
    shape, scale = jc.plots.contours(fit, new_axes()).collections[0].get_paths()[1].vertices[5]
    assert fit.loglik - float(jc.loglik(jc.Weibull(shape, scale), BEARINGS)) == pytest.approx(-np.log(0.05), abs=0.02)


def test_the_study_plot_has_the_rows_values(study):
    ax = jc.plots.study(study, "coverage", ax=new_axes())
    np.testing.assert_array_equal(
        ax.containers[0].lines[0].get_xydata(), [[4, study.rows[0]["coverage"]], [8, study.rows[3]["coverage"]]]
    )
    assert len(ax.get_legend().get_texts()) == 3


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plot_files(command, write, tmp_path, suffix, start):
    assert command("fit", write("time\n1\n2\n4\n"), "--plot", tmp_path / f"plot.{suffix}").status == 0
    assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(start)


def test_an_output_that_cannot_be_written_or_would_replace_the_data_is_found_first(command, write, tmp_path):
    file = write("not even data", "data.json")
    assert "cannot write" in command("fit", file, "--report", tmp_path / "missing" / "fit.html").err
    assert "would replace" in command("fit", file, "--out", file).err


def test_a_failed_write_leaves_the_old_file_whole(write, study, monkeypatch):
    file = write("old", "out.csv")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jc.InputError, match="No space"):
        study.save(file)
    assert [path.read_text() for path in file.parent.iterdir()] == ["old"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(command, write, tmp_path):
    rows = "".join(f"{time * (i + 1)},{label}\n" for i, label in enumerate(AWKWARD) for time in (1, 2, 4))
    options = "--dist", "exponential", "--title", "<script>Pumps", "--time-label", "<b>$hours$"
    assert command("fit", write(f"time,group\n{rows}"), *options, "--report", tmp_path / "fit.html").status == 0
    return tmp_path / "fit.html"


@pytest.mark.slow
def test_a_report_is_self_contained_and_labels_stay_text(report):
    page = Page(report.read_text())
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    assert [tag for tag, _ in page.tags].count("svg") == 5
    assert {x[0] for _, attrs in page.tags for name, x in attrs.items() if name.endswith(("src", "href"))} == {"#"}
    assert page.text.index("Conclusion") < page.text.index("Only 3 failed") < page.text.index("Results")
    for text in [
        *(f"scale[{label}]" for label in AWKWARD),
        "<script>Pumps",
        "<b>$hours$",
        "--dist exponential",
        jc.__version__,
        "seed",
    ]:
        assert text in page.text


@pytest.mark.skipif(not shutil.which("chromium") and "CI" not in os.environ, reason="needs Chromium")
@pytest.mark.slow
def test_a_real_browser_draws_the_plots_in_the_pages_font(report, tmp_path):
    probe = """<script>
        const font = x => getComputedStyle(x).fontFamily;
        const isRight = x => x.getBBox().width > 100 && font(x.querySelector("text")) == font(document.body);
        document.title = [...document.querySelectorAll("svg")].filter(isRight).length
    </script>"""
    report.write_text(report.read_text().replace("</body>", probe + "</body>"))
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", report.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "<title>5</title>" in shown.stdout


@pytest.mark.slow
@pytest.mark.parametrize("lower", [[0, 1, 2], [0, 0, 0]], ids=["readouts", "one-shot"])
def test_a_report_needs_no_exact_failure(lower, tmp_path):
    sample = jc.Sample.from_intervals([*lower, 1, 2, 4], [1, 2, 4, *[np.inf] * 3], [1, 3, 6, 9, 7, 4])
    jc.report(jc.fit(jc.Weibull, sample, interval="log-wald"), file := tmp_path / "fit.html")
    assert "likelihood regions" in Page(file.read_text()).text


def test_journal_tables_are_rounded_to_the_error_and_escaped(study):
    row, latex = study.rows[0], study.to_latex()
    assert 0.001 < row["mse_mcse"] < 0.01
    assert f"4 & ${row['mse']:.3f}$ (${row['bias']:.3f}$) &" in latex
    assert r"r & =1+1 & \textless{}b\textgreater{} & \_50\%\_a \$x\textasciicircum{}2\$ \\" in latex
    assert rf"| 4 | {row['mse']:.3f} ({row['bias']:.3f}) |" in study.to_markdown()
    assert re.search(r"\| \\<b\\> \| \\_50%\\_a", study.to_markdown())


def test_fits_and_studies_load_back_and_display_in_a_notebook(fit, study, tmp_path):
    for result in (fit, study):
        result.save(tmp_path / "saved.json")
        loaded = jc.load(tmp_path / "saved.json")
        assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
        assert ("table", {}) in Page(loaded._repr_html_()).tags
    fit.save(tmp_path / "fit.json")
    again = jc.load(tmp_path / "fit.json")
    assert (again.sample.scheme, again.interval("mean")) == (BEARINGS.scheme, fit.interval("mean"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 2}, "Upgrade"),
        ({"data": {}}, "not a whole saved"),
        ({"distribution": "own.py:Own"}, "Give that too"),
    ],
)
def test_a_saved_file_that_cannot_be_trusted_is_refused(fit, tmp_path, changes, message):
    fit.save(file := tmp_path / "fit.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))
    with pytest.raises(jc.InputError, match=message):
        jc.load(file)
