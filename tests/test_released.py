"""What a release exposed or stored still works. The files in `released/` are added to, and never rewritten.

`python tests/test_released.py` prints today's interface, for the file of a new release.
"""

import inspect
import json
import re
import shutil
from pathlib import Path

import pytest
import typer

import jaxcens as jc
from jaxcens.cli import app
from jaxcens.studies import run, running

RELEASED = Path(__file__).parent / "released"
REFERENCE = Path(__file__).parent.parent / "docs" / "reference"
MADE_BY_FUNCTIONS = (jc.Fit, jc.Study, jc.MLE, jc.Sample, jc.Status, jc.InputError, jc.NoEstimateError)
formats = pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-*")), ids=lambda path: path.name)


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in parameters if "VAR" not in p.kind.name]


def interface():
    """Each public name with its arguments, and each command with its flags. A star marks one without a position."""
    found = {}
    documented = set(re.findall(r"\b[a-z]\w*", " ".join(page.read_text() for page in REFERENCE.glob("*.md"))))
    for name in jc.__all__:
        thing = getattr(jc, name)
        if inspect.ismodule(thing):
            found |= {f"{name}.{member}": arguments(getattr(thing, member)) for member in thing.__all__}
            continue
        found[name] = [] if thing in MADE_BY_FUNCTIONS else arguments(thing)
        if inspect.isclass(thing) and issubclass(thing, jc.Family) and thing is not jc.Family:
            found[name] = list(thing.parameters)
        elif inspect.isclass(thing):
            ours = [base for base in thing.__mro__ if base.__module__.startswith("jaxcens")]
            named = documented | set(getattr(thing, "__dataclass_fields__", ())) | set(getattr(thing, "_fields", ()))
            members = {key: getattr(thing, key) for base in ours for key in vars(base) if key in named}
            found |= {f"{name}.{key}": arguments(x) if inspect.isroutine(x) else [] for key, x in members.items()}
    found |= {f"Status.{status.name}": [str(status.value)] for status in jc.Status}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"jaxcens {name}"] = [f"*{flag}" for p in command.params for flag in p.opts if flag.startswith("-")]
    return found


@pytest.mark.parametrize("file", sorted(RELEASED.glob("interface-*.txt")), ids=lambda path: path.name)
def test_every_released_name_argument_and_flag_is_still_there(file):
    today = interface()
    for name, _, listed in (line.partition(":") for line in file.read_text().splitlines()):
        placed = [word for word in listed.split() if word[0] != "*"]
        assert today[name][: len(placed)] == placed, name
        assert {word.lstrip("*") for word in listed.split()} <= {word.lstrip("*") for word in today[name]}, name


def test_the_reference_has_every_public_function_and_each_has_an_example():
    pages = " ".join(page.read_text() for page in REFERENCE.glob("*.md"))
    things = [getattr(jc, name) for name in jc.__all__]
    things += [getattr(module, name) for module in filter(inspect.ismodule, things) for name in module.__all__]
    for function in filter(inspect.isfunction, things):
        assert f"{function.__module__}.{function.__name__}\n" in pages
        assert {"Returns:", "Args:"} & set(function.__doc__.split()), function
        assert ">>>" in function.__doc__, function


def assert_holds(today, saved, place="", rel=1e-7):
    """Every saved field is still there with its value. Fields may have been added."""
    if isinstance(saved, dict):
        for key, value in saved.items():
            assert_holds(today[key], value, f"{place}.{key}", rel)
    elif isinstance(saved, list):
        for i, pair in enumerate(zip(today, saved, strict=True)):
            assert_holds(*pair, f"{place}[{i}]", rel)
    else:
        assert today == (pytest.approx(saved, rel=rel, abs=1e-12) if isinstance(saved, float) else saved), place


def assert_holds_as_corrected(today, saved):
    """Up to 0.3, the Monte Carlo errors of a study with controls were too small. All else is as it was saved."""
    for now, then in zip(today["rows"], saved["rows"], strict=True):
        for key in [key for key in then if key.endswith("_mcse") and saved["cells"][then["cell"]].get("controls")]:
            assert now[key] >= then.pop(key) * (1 - 1e-7), key
    assert_holds(today, saved)


@formats
def test_saved_files_load_and_their_inputs_give_them_again(folder):
    saved = {name: json.loads((folder / f"{name}.json").read_text()) for name in ("fit", "study", "plan")}
    assert_holds(jc.load(folder / "study.json").to_dict(), saved["study"])
    assert_holds(jc.study(folder / "study.toml").to_dict(), saved["study"])
    assert_holds(jc.plan(folder / "plan.toml").to_dict(), saved["plan"])
    fit = jc.load(folder / "fit.json")
    del saved["fit"]["data"]
    assert_holds(fit.to_dict(), saved["fit"])
    assert_holds(jc.fit(jc.Weibull, fit.sample, quantities="reliability(30)").to_dict(), saved["fit"])


@formats
def test_a_saved_checkpoint_is_extended(folder, tmp_path, monkeypatch):
    unbroken, firsts = jc.study(folder / "study.toml", replicates=3000), []
    monkeypatch.setattr(run, "run_task", lambda task: firsts.append(task.first) or running.run_task(task))
    checkpoint = shutil.copy(folder / "study.checkpoint", tmp_path)
    assert_holds(jc.study(folder / "study.toml", replicates=3000, checkpoint=checkpoint).to_dict(), unbroken.to_dict())
    assert min(firsts) > 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("file", sorted(RELEASED.glob("release-*/*.json")), ids=lambda path: path.stem)
def test_files_with_formulas_and_composite_families(file):
    saved, kind = json.loads(file.read_text()), file.stem.partition("-")[0]
    if kind == "fit":
        fit = jc.load(file)
        del saved["data"]
        assert_holds(fit.to_dict(), saved)
        # The table is the saved one, so the estimates show that the data and the model came back too.
        assert_holds({name: fit.estimate(name) for name in saved["parameters"]}, saved["parameters"], rel=1e-6)
    elif kind == "study":
        assert_holds(jc.load(file).to_dict(), saved)
        assert_holds_as_corrected(jc.study(file.with_suffix(".toml")).to_dict(), saved)
    else:  # a search by gradients stops within about this of the best plan
        assert_holds(jc.plan(file.with_suffix(".toml")).to_dict(), saved, rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("file", sorted(RELEASED.glob("release-*/*.checkpoint")), ids=lambda path: path.stem)
def test_their_checkpoints_hold_the_whole_result(file, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "run_task", lambda _: pytest.fail("the checkpoint was not used"))
    monkeypatch.setattr(run, "deciding_tasks", lambda *_: [])
    resumed = jc.study(file.with_suffix(".toml"), checkpoint=shutil.copy(file, tmp_path))
    assert_holds_as_corrected(resumed.to_dict(), json.loads(file.with_suffix(".json").read_text()))


def test_a_cell_whose_truth_was_missed_is_run_again(tmp_path):
    file = RELEASED / "release-0.2" / "corrected" / "study.toml"
    checkpoint = shutil.copy(file.with_suffix(".checkpoint"), tmp_path)
    with pytest.warns(UserWarning, match="1 of the checkpoint's cells"):
        resumed = jc.study(file, checkpoint=checkpoint)
    assert resumed == jc.study(file) == jc.study(file, checkpoint=checkpoint)
    assert resumed.rows[0]["truth"] == 2


if __name__ == "__main__":
    for name, words in interface().items():
        if not re.search(r"\.(_|term_roles)", name):  # a scheme's dataclass lists its workings too
            print(f"{name}:", *words)
