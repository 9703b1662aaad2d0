"""The examples run as they are written."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jaxcens.studies.design import design_of
from jaxcens.studies.fields import fields_of

EXAMPLES = Path(__file__).parent.parent / "examples"
PRINTS = {"gradient_checked_mle.py": "Passed: autodiff agrees", "batched_simulation.py": "bias of the shape"}
PRINTS |= {"hierarchical_weibull.py": "LOO: hierarchical", "life_network.py": "shape 2.0"}
PRINTS |= {"tuned_stopping_time.py": "mean cost of 14"}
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


def pages_with_commands():
    """The README, the tutorials that it lists, the questions, and two more pages."""
    tutorials = re.findall(r"\((docs/[\w/-]+\.md)\) \| \*\*Tutorial", (EXAMPLES.parent / "README.md").read_text())
    return ["docs/how-do-i.md", "README.md", *tutorials, "docs/failure-modes.md", "docs/systems.md"]


@pytest.mark.parametrize("page", pages_with_commands())
@pytest.mark.tutorial
def test_the_code_in_the_readme_and_tutorials_runs_twice(page, tmp_path):
    """Each time in a new process, as a user would run it: first from an empty cache, and then from what that left.

    A block after a line such as `pumps.csv`: is that file. A block of text must have been printed, and one
    marked `py` is from a script in `examples/`.
    """
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    env = os.environ | {"JAXCENS_CACHE": str(tmp_path / "cache"), "XLA_FLAGS": ""}
    script, printed, shown = "", "", []

    def twice(*arguments):
        command = [sys.executable, *arguments]
        first, second = (subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True) for _ in "12")
        assert (first.returncode, second.returncode) == (0, 0), (arguments, first.stderr, second.stderr)
        assert first.stdout == second.stdout, arguments
        return first.stdout

    for file, language, code in re.findall(
        r"(?:`([\w.-]+)`:\n\n)?```(\w+)\n(.*?)```", (EXAMPLES.parent / page).read_text(), re.DOTALL
    ):
        if file:
            (tmp_path / file).write_text(code)
        elif language == "python":
            script += code
        for line in re.findall(r"^jaxcens .*", code if language == "sh" else "", re.MULTILINE):
            printed += twice("-m", *shlex.split(line, comments=True))
        for file in re.findall(r"^python (.*)", code if language == "sh" else "", re.MULTILINE):
            printed += twice(file)
        if language == "py":
            assert any(code in file.read_text() for file in EXAMPLES.glob("*.py"))
        if language == "text":
            shown.append(code.strip())
    if script:
        printed += twice("-c", script)
    assert printed
    assert [text for text in shown if text not in printed] == []
