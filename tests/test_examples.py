"""The examples run as they are written."""

import runpy
from pathlib import Path

import pytest

from jaxcens.studies.design import design_of, read_fields

EXAMPLES = Path(__file__).parent.parent / "examples"
PRINTS = {"gradient_checked_mle.py": "Passed: autodiff agrees", "batched_simulation.py": "bias of the shape"}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_scripts(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert PRINTS[script.name] in capsys.readouterr().out


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("studies/*.toml")), ids=lambda path: path.name)
def test_study_files_are_valid(file):
    assert design_of(read_fields(file)).cells
