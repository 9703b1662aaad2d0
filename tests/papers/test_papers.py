import csv
import tomllib

import pytest

from jaxcens.papers import PAPERS, reproduce
from jaxcens.papers.verdicts import known_reason, measured, verdict
from jaxcens.studies.design import design_of
from jaxcens.studies.fields import read_fields


@pytest.mark.parametrize(
    ("published", "ours", "error", "expected"),
    [
        (".5494", 0.54941, None, "agrees"),
        (".5393", 0.5456, None, "differs"),
        ("0", 0.3, None, "differs"),
        ("0.049", 0.0533, 0.001, "agrees"),
        ("0.049", 0.0537, 0.001, "differs"),
        ("2.1", None, None, "unstable"),
    ],
)
def test_verdicts(published, ours, error, expected):
    assert verdict(published, ours, error) == expected


def test_the_error_combines_both_runs():
    row = {"coverage": 0.95, "coverage_mcse": 0.001, "replicates": 3000}
    assert measured(row, "coverage-percent", 1000) == pytest.approx((95, 0.2))


@pytest.mark.parametrize("paper", PAPERS)
def test_each_published_figure_has_one_cell_and_each_known_reason_a_figure(paper):
    files = reproduce.study_files(paper)
    figures = list(csv.DictReader(files[0].with_name("published.csv").read_text().splitlines()))
    for file in files:
        cells = design_of(read_fields(file)).cells
        terms = [{**cell.scheme.term_values, **cell.truth.parameter_values} for cell in cells]
        terms = [{key: list(x) if isinstance(x, tuple) else x for key, x in one.items()} for one in terms]
        for figure in (figure for figure in figures if figure["source"] == file.stem):
            setting = reproduce.setting_of(figure)
            assert sum(all(one[key] == value for key, value in setting.items()) for one in terms) == 1
            assert figure["estimator"] in [analysis.label for analysis in cells[0].analyses]
    for known in tomllib.loads(files[0].with_name("paper.toml").read_text()).get("discrepancies", []):
        assert any(known_reason(figure | {"printed": figure["published"]}, [known]) for figure in figures)


def test_the_command_computes_its_verdicts(command, monkeypatch, tmp_path):
    """On the Rayleigh paper's first design, which keeps this to one compilation."""
    (study,) = reproduce.study_files("rayleigh-hybrid")
    blocks = study.read_text().split("\n\n")
    (tmp_path / study.name).write_text("\n\n".join(b for b in blocks if "[[schemes]]" not in b or "skip = 3" in b))
    (tmp_path / "paper.toml").write_text(study.with_name("paper.toml").read_text())
    (tmp_path / "published.csv").write_text("".join(study.with_name("published.csv").open().readlines()[:29]))
    monkeypatch.setattr(reproduce, "study_files", lambda _: [tmp_path / study.name])
    figures = command("reproduce", "rayleigh-hybrid", "--json").json["papers"][0]["figures"]
    differing = {figure["printed"]: figure["reason"] for figure in figures if figure["verdict"] != "agrees"}
    assert list(differing) == [".5393", "-.084"]
    assert f"[1] {differing['-.084']}" in command("reproduce", "rayleigh-hybrid").out


def test_study_files_are_copied_but_never_over_a_file(command, tmp_path):
    assert command("reproduce", "--copy", tmp_path).status == 0
    assert len(list(tmp_path.glob("*.toml"))) == 6
    assert "already there" in command("reproduce", "--copy", tmp_path).err
    assert "Did you mean 'joint-censored'" in command("reproduce", "joint-censord").err
