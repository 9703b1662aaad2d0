"""A user's file: the files beside it, and the arguments written after its name."""

import sys

import pytest

import jaxcens as jc
from jaxcens.support import user_code

TIMES = [1.0, 2.0, 3.0, 6.0]
FAMILY = """
import helper, jaxcens as jc
class Own(jc.Family):
    scale = jc.positive()
    def cumulative_hazard(self, t): return helper.RATE * t / self.scale
"""
FUNCTIONS = """
import jaxcens as jc
def shrunk(sample, w, Goal=1.0):
    return jc.Exponential(w * Goal + (1 - w) * (sample.exact.time * sample.exact.count).sum() / sample.failures)
def multiple(dist, by=1.0): return by * dist.scale
"""


@pytest.fixture
def folder(tmp_path):
    def folder(name, **files):
        for file, source in files.items():
            path = tmp_path / name / f"{file.replace('__in__', '/')}.py"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source)
        return tmp_path / name

    return folder


def test_each_folder_has_its_own_neighbour_and_an_edit_is_seen(folder):
    for name, rate in (("a", 2), ("b", 3), ("a", 4)):
        place = folder(name, family=FAMILY, helper=f"RATE = {rate}")
        assert jc.fit(f"{place}/family.py:Own", TIMES, interval="none").estimate("scale") == pytest.approx(3 * rate)
    assert "helper" not in sys.modules or not sys.modules["helper"].__file__.startswith(str(place))


def test_packages_relative_imports_and_imports_inside_a_function(folder):
    place = folder(
        "a",
        own="from tools.outer import twice\nimport json\ndef f():\n import late\n return json.dumps(twice(late.X))",
        late="X = 4",
        json="raise SystemExit('a neighbour must not hide a library')",
        tools__in__outer="from . import inner\ndef twice(x): return inner.TWO * x",
        tools__in__inner="TWO = 2",
    )
    assert user_code.load_function(f"{place}/own.py:f")() == "8"


def test_a_slip_in_a_neighbour_is_named_with_its_line(folder):
    place = folder("a", family=FAMILY, helper="\nRATE = 1 / 0")
    with pytest.raises(jc.InputError, match=r"line 2 of helper\.py: ZeroDivisionError"):
        jc.fit(f"{place}/family.py:Own", TIMES)


def test_a_checkpoint_refuses_a_study_whose_helper_has_changed(folder, tmp_path):
    def study(rate):
        place = folder("a", family=FAMILY, helper=f"RATE = {rate}")
        fields = {"truth": f"{place}/family.py:Own(2)", "schemes": "complete(5)", "replicates": 8}
        return jc.study(checkpoint=tmp_path / "kept", **fields)

    assert study(1.0) == study(1.0)
    with pytest.raises(jc.InputError, match="belongs to another study"):
        study(2.0)


def test_arguments_reach_an_estimator_and_a_quantity(folder, tmp_path):
    own = folder("a", own=FUNCTIONS) / "own.py"
    for written, expected in (("w=0.5", 2), ("0.5, Goal=5", 4)):
        fit = jc.fit("exponential", TIMES, f"{own}:shrunk({written})")
        assert fit.estimate("scale") == pytest.approx(expected)
    assert fit.estimate(f"{own}:multiple(by=10)") == pytest.approx(40)
    fit.save(tmp_path / "fit.json")
    with pytest.raises(jc.InputError, match=r"your own method.*method="):
        jc.load(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json", method=f"{own}:shrunk(0.5,5)").estimate("scale") == pytest.approx(4)


@pytest.mark.parametrize(("written", "message"), [("ww=1", "Did you mean 'w'"), ("Goal=2", "no value for w")])
def test_wrong_arguments_are_named(folder, written, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit("exponential", TIMES, f"{folder('a', own=FUNCTIONS)}/own.py:shrunk({written})")
