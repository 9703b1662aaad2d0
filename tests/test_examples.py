"""The examples run as they are written."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from jaxcens.studies.design import design_of
from jaxcens.studies.fields import fields_of

EXAMPLES = Path(__file__).parent.parent / "examples"
PRINTS = {"gradient_checked_mle.py": "Passed: autodiff agrees", "batched_simulation.py": "bias of the shape"}
PRINTS |= {"own_family.py": "coverage", "own_rule.py": "coverage"}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
@pytest.mark.exhaustive
def test_scripts(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert PRINTS[script.name] in capsys.readouterr().out


@pytest.mark.parametrize(
    "file", [*sorted(EXAMPLES.glob("studies/*.toml")), EXAMPLES / "paper/study.toml"], ids=lambda path: path.name
)
def test_study_files_are_valid(file):
    with fields_of(file, {}) as fields:
        assert design_of(fields).cells


def test_the_papers_tutorial_shows_its_files_as_they_are():
    page = (EXAMPLES.parent / "docs" / "simulation-section.md").read_text()
    assert [
        name for name in ("family.py", "study.toml", "plan.toml") if (EXAMPLES / "paper" / name).read_text() not in page
    ] == []
    assert len((EXAMPLES / "paper" / "study.toml").read_text().splitlines()) <= 40


@pytest.mark.parametrize(
    "page",
    [
        pytest.param("README.md", marks=pytest.mark.exhaustive),
        "docs/first-test.md",
        *(
            pytest.param(f"docs/{name}.md", marks=pytest.mark.exhaustive)
            for name in ("accelerated-test", "failure-modes", "simulation-section")
        ),
    ],
)
def test_the_code_in_the_readme_and_tutorials(page, tmp_path, monkeypatch, command):
    """A block after a line such as `pumps.csv`: is that file. Python blocks and jaxcens commands are run in order."""
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for file, language, code in re.findall(
        r"(?:`([\w.-]+)`:\n\n)?```(\w+)\n(.*?)```", (EXAMPLES.parent / page).read_text(), re.DOTALL
    ):
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(code, names)
        for line in re.findall(r"^jaxcens .*", code if language == "sh" else "", re.MULTILINE):
            done, ran = command(*shlex.split(line, comments=True)[1:]), ran + 1
            assert done.status == 0, done.err
            names["printed"] = names.get("printed", "") + done.out
        if language == "text":
            assert code.strip() in names["printed"]
    assert ran
