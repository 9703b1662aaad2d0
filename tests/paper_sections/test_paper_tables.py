import csv
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcens as jc
from jaxcens.cli import main
from jaxcens.support.latex import as_latex
from jaxcens.support.tables import Table

WIDE = Table(
    ["n", "removals", *(f"quadrature shape=gamma({j},1),scale=gamma(2,1) linex(1)" for j in range(9))],
    [[str(i // 6), "0,1," * (i % 14) + "0", *(f"{i}.{j}123 (-1.23e-11)" for j in range(9))] for i in range(90)],
    left=2,
)


@pytest.fixture(scope="module")
def study():
    schemes = {"kind": "progressive-type2", "removals": ["first", "last"], "n": [8, 12], "m": 5}
    estimators = ["mle", {"method": "lindley", "prior": "centred(0.5)"}]
    return jc.study(truth=jc.Exponential(2.0), schemes=schemes, estimators=estimators, replicates=200)


def test_tables_group_by_size_show_the_short_form_and_own_up_to_the_prior(study):
    lines = [line.partition("$")[0] for line in study.to_latex().split("midrule\n")[1].splitlines()[:5]]
    assert lines == ["8 & 3,0{*}4 & ", " & 0{*}4,3 & ", r"\addlinespace", "12 & 7,0{*}4 & ", " & 0{*}4,7 & "]
    assert "removals=[3,0*4]" in repr(study)
    assert all("prior knew the truth" in text for text in (repr(study), study.to_latex(), study.to_markdown()))
    assert study.to_pandas()["prior_knew_the_truth"].eq(True).tolist() == [False, True] * 4
    assert len({len(row) for row in csv.reader(study.to_csv().splitlines())}) == 1


def test_a_split_table_keeps_every_number_once():
    text = as_latex([("Wide", WIDE)], grouped=1)
    assert sorted(re.findall(r"\$(\d+\.\d123)\$", text)) == sorted(x.split()[0] for row in WIDE.rows for x in row[2:])
    assert text.count(r"\begin{table}") > 4


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_split_tables_fit_the_page(study, tmp_path):
    body = as_latex([("Wide", WIDE)], grouped=1) + study.to_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    log = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    assert b"Overfull" not in log
    assert b"too large" not in log


def test_the_heat_map_holds_the_studys_figures(study):
    ax = jc.plots.heat_map(study, ax=Figure().subplots())
    np.testing.assert_array_equal(
        ax.images[0].get_array(), np.reshape([row["mse"] for row in study.rows], (4, 2))[[0, 2, 1, 3]]
    )
    assert ax.get_yticklabels()[1].get_text() == "n=8  removals=0*4,3"


def test_traces_and_densities_show_the_draws():
    fit = jc.fit("weibull", jc.datasets.bearings(), "gibbs")
    draws, lines = fit.draws("shape"), jc.plots.trace(fit, ax=Figure().subplots()).lines
    np.testing.assert_array_equal(lines[-1].get_ydata(), draws[-1][lines[-1].get_xdata() - 1])
    x, y = jc.plots.density(fit, "shape", ax=Figure().subplots()).lines[0].get_data()
    assert (y * x).sum() * (x[1] - x[0]) == pytest.approx(draws.mean(), rel=0.02)


def test_the_real_data_section_from_the_command_line(tmp_path, capsys):
    def run(*args):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, args)))
        assert not stop.value.code
        return capsys.readouterr().out

    (data := tmp_path / "all.csv").write_text("time\n" + "\n".join(map(str, jc.datasets.bearings().exact.time)))
    scheme, drawn = ["--scheme", "progressive-type2(removals=[11,0*11])"], tmp_path / "drawn.csv"
    run("censor", data, *scheme, "--seed", 1, "--out", drawn)
    asked = ["--method", "mle", "--method", "mps", "--interval", "wald", "--interval", "profile"]
    fits = json.loads(run("side-by-side", drawn, *scheme, *asked, "--json", "--out", tmp_path / "a.tex"))["fits"]
    assert [(one["method"], one["interval"]) for one in fits][:3] == [
        ("mle", "wald"),
        ("mle", "profile"),
        ("mps", "wald"),
    ]
    expected = jc.fit("weibull", jc.censor(jc.datasets.bearings(), scheme[1], 1)).interval("shape").lower
    assert fits[1]["estimates"]["shape"]["lower"] == pytest.approx(expected)
    assert f"${expected:.4g}$ to" in (tmp_path / "a.tex").read_text()
    with pytest.raises(jc.InputError, match="none of these methods has the interval hpd"):
        jc.side_by_side("weibull", drawn, "mle", "hpd")
